"""Records from pandas frames."""

from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import import_extra, warn
from .assemble import MISSING_INPUTS, assemble
from .columns import Selection
from .record import Record


def record_from_frame(frame: Any, selection: Selection, missing_inputs: str) -> Record:
    pandas = import_extra("pandas", "pandas")
    if not isinstance(frame, pandas.DataFrame):
        raise TypeError(f"frame must be a pandas DataFrame; got {type(frame).__name__}")
    if len(frame) == 0:
        raise ValueError("frame must have at least one row; got none")
    _checks.choice(missing_inputs, "missing_inputs", MISSING_INPUTS)
    if selection.time in frame.index.names and selection.time not in (None, *frame.columns):
        frame = frame.assign(**{str(selection.time): frame.index.get_level_values(selection.time)})

    header = [str(label).strip() for label in frame.columns]
    _require_unambiguous(selection, list(frame.columns))
    positions = selection.positions(header, len(header))
    labels = selection.labels(header, positions)
    columns = [frame.iloc[:, position] for position in positions]
    stamps = None
    if selection.time is not None:
        stamps = _stamps(columns.pop(), f"column {labels[-1]!r}")
    elif selection.dt is None:
        # 0, 1, 2, ... with no name is what pandas makes up where there is no index.
        if frame.index.dtype.kind in "iu" and frame.index.name is None:
            raise ValueError("give time (a column) or dt: the frame's index only counts its rows")
        stamps = _stamps(frame.index, "the index")
    values = [
        _checks.real_array(column, f"column {label!r}", nan_ok=True)
        for column, label in zip(columns, labels, strict=False)
    ]
    notes: list[str] = []
    record = assemble(
        np.column_stack(values), stamps, selection, labels, missing_inputs, "row {}".format, notes
    )
    for note in notes:
        warn(note)
    return record


def _require_unambiguous(selection: Selection, labels: list[Any]) -> None:
    for column in selection.columns:
        if isinstance(column, int) and column in labels and labels.index(column) != column:
            raise ValueError(
                f"{column} is both the label of one column and the position of another; "
                f"give the label as text, as in {str(column)!r}"
            )


def _stamps(times: Any, name: str) -> Array:
    """Numbers as they are, durations in seconds, and date-times in seconds since the earliest."""
    pandas = import_extra("pandas", "pandas")
    times = pandas.Index(times)
    if isinstance(times, pandas.PeriodIndex):
        times = times.to_timestamp()
    if times.dtype.kind == "M":
        times = times - times.min()
    if times.dtype.kind == "m":
        times = times / pandas.Timedelta(seconds=1)
    try:
        return _checks.real_array(times, name)
    except TypeError as error:
        raise TypeError(f"{error}. Convert dates with pandas.to_datetime, or give dt") from None
