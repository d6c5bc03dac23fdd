"""Whether a record stays within the range of the data that a model was learnt from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import warn
from ...records.record import Record

# New data like the old pass its extremes now and then, by a little. A warning takes one sample that
# is FAR beyond, or the share OFTEN that are NEAR, in widths of the range.
FAR, NEAR, OFTEN = 0.15, 0.05, 0.05


def outside(model: Any, record: Record) -> NDArray[np.bool_] | None:
    """Which samples (T,) have an input or an output out of range; None if there is no range."""
    channels = _channels(model, [record])
    return np.any([excess > 0 for *_, excess in channels], axis=0) if channels else None


def warn_if_outside(model: Any, records: Sequence[Record]) -> None:
    """Name the channel that goes furthest, if any goes further than chance would take it."""
    beyond = [
        (excess.max(), name, values, limits, np.mean(excess > 0))
        for name, values, limits, excess in _channels(model, records)
        if excess.max() > FAR or np.mean(excess > NEAR) > OFTEN
    ]
    if beyond:
        _, name, values, (low, high), share = max(beyond, key=lambda each: each[0])
        warn(
            f"the data go outside the range that the model learnt: {name!r} spans "
            f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}, with {100 * share:.2g}% of its "
            f"samples beyond {low:.4g} to {high:.4g}. The model extrapolates there"
        )


def _channels(model: Any, records: Sequence[Record]) -> list[tuple[str, Array, Array, Array]]:
    """Each channel's name, values and range, and how far beyond it they lie, in its widths."""
    found = []
    for side, signal in (("input", "u"), ("output", "y")):
        if (ranges := getattr(model, f"{side}_range", None)) is None:
            continue
        names = getattr(records[0], f"{side}_names")
        columns = np.vstack([getattr(record, signal) for record in records]).T
        for name, values, (low, high) in zip(names, columns, ranges, strict=True):
            width = high - low or abs(high) or 1.0
            excess = np.nan_to_num(np.maximum(low - values, values - high) / width)
            found.append((name, values, np.array([low, high]), excess))
    return found
