"""The `record` argument of `compare` and `residuals`, which may be a list."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...records.record import Record


def listed(record: Record | Sequence[Record]) -> list[Record]:
    """Each record is matched to the model by itself, so their clocks may differ."""
    records = list(record) if isinstance(record, (list, tuple)) else [record]
    if not records:
        raise ValueError("record must hold at least one Record; got an empty list")
    checked = [each for each in records if isinstance(each, Record)]
    if len(checked) < len(records):
        other = next(each for each in records if not isinstance(each, Record))
        raise TypeError(
            f"record must be a Record or a list of them; got {type(other).__name__}. "
            "Wrap arrays as Record(y, u, dt=...)"
        )
    return checked


def start_of_each(x0: Any, count: int) -> list[Any]:
    """From None, one state for all, or a row for each record."""
    if not (np.iterable(x0) and any(np.iterable(row) for row in x0)):
        return [x0] * count
    if len(rows := list(x0)) != count:
        raise ValueError(
            f"x0 must be one state, or have a row for each of the {count} records; got {len(rows)}"
        )
    return rows
