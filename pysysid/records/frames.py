"""Records from the tables of pandas, polars and Arrow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._errors import warn
from .assemble import Timing, assemble
from .columns import Selection
from .record import Record
from .stamps import Stamps, read_stamps


class _Table(NamedTuple):
    """The labels of a table's columns, the column at a position, and the index if it has one."""

    labels: list[Any]
    column: Callable[[int], Any]
    index: Any = None


def record_from_frame(frame: Any, selection: Selection, timing: Timing) -> Record:
    table = _table(frame, selection)
    if len(frame) == 0:
        raise ValueError("frame must have at least one row; got none")
    header = [str(label).strip() for label in table.labels]
    _require_unambiguous(selection, table.labels)
    positions = selection.positions(header, len(header))
    labels = selection.labels(header, positions)
    columns = [table.column(position) for position in positions]
    stamps = None
    if selection.time is not None:
        stamps = _stamps(columns.pop(), f"column {labels[-1]!r}")
    elif selection.dt is None:
        if table.index is None:
            raise ValueError("give time (a column) or dt: the table has no index")
        # 0, 1, 2, ... with no name is what pandas makes up where there is no index.
        if table.index.dtype.kind in "iu" and table.index.name is None:
            raise ValueError("give time (a column) or dt: the frame's index only counts its rows")
        stamps = _stamps(table.index, "the index")
    values = [
        _checks.real_array(_without_nulls(column), f"column {label!r}", nan_ok=True)
        for column, label in zip(columns, labels, strict=False)
    ]
    notes: list[str] = []
    record = assemble(
        np.column_stack(values), stamps, selection, labels, timing, "row {}".format, notes
    )
    for note in notes:
        warn(note)
    return record


def _table(frame: Any, selection: Selection) -> _Table:
    """Told by the names of its classes, so that none of the three libraries is imported."""
    kinds = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(frame).__mro__}
    if ("pandas", "DataFrame") in kinds:
        time = selection.time
        if time in frame.index.names and time not in (None, *frame.columns):
            frame = frame.assign(**{str(time): frame.index.get_level_values(time)})
        return _Table(list(frame.columns), lambda i: frame.iloc[:, i], frame.index)
    if ("polars", "DataFrame") in kinds and hasattr(frame, "to_series"):
        return _Table(frame.columns, frame.to_series)
    if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        return _Table(frame.schema.names, frame.column)
    raise TypeError(
        "frame must be an Arrow Table, or a pandas or polars DataFrame; got "
        f"{type(frame).__name__}, from {type(frame).__module__}"
    )


def _without_nulls(column: Any) -> Any:
    if hasattr(column, "isna") or (array := np.asarray(column)).dtype.kind != "O":
        return column
    return np.array([np.nan if item is None else item for item in array.tolist()], object)


def _require_unambiguous(selection: Selection, labels: list[Any]) -> None:
    for column in selection.columns:
        if isinstance(column, int) and column in labels and labels.index(column) != column:
            raise ValueError(
                f"{column} is both the label of one column and the position of another; "
                f"give the label as text, as in {str(column)!r}"
            )


def _stamps(times: Any, name: str) -> Stamps:
    try:
        stamps = read_stamps(times, name)
    except TypeError as error:
        raise TypeError(
            f"{error}. Convert dates first, as with pandas.to_datetime, or give dt"
        ) from None
    _checks.real_array(stamps.t, name)
    return stamps
