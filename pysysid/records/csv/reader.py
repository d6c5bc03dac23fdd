"""`read_csv`: a record from a text file, as loggers, instruments and spreadsheets write them."""

from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from ... import _checks
from ..._errors import warn
from ..._files import FilePath, file_name
from ..assemble import Timing, assemble
from ..columns import Column, Columns, Selection
from ..record import Record
from .table import Dialect, read_table
from .text import Text, read_lines


def read_csv(
    path: FilePath | IO[Any],
    *,
    outputs: Columns,
    inputs: Columns = (),
    time: Column | None = None,
    dt: float | None = None,
    clock: str = "auto",
    hold: str = "zero",
    input_applies: str = "after",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int = 0,
    skip_lines: Iterable[int] = (),
    missing: str | float | Iterable[str | float] = (),
    missing_inputs: str = "refuse",
    empty_rows: str | None = None,
    short_rows: str = "refuse",
    day_first: bool | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
) -> Record:
    """Read a text table as a `Record`, with `y` (T, n_outputs) and `u` (T, n_inputs).

    The encoding, delimiter, decimal mark and header are found from the file. Where it can be
    read in two ways, a ValueError names the line and the option that settles it. Whatever is
    left out, filled in or moved is reported by an `IdentificationWarning`.

    Parameters
    ----------
    path : file name, or open file
    outputs, inputs : column or list of columns
        By name (case, spacing and a trailing unit do not matter) or by 0-based index.
    time : column, optional
        Numbers, whose unit `dt` keeps; or dates and times, which become seconds from 0.
    dt : float, optional
        The sample time, where there is no time column. Give `time` or `dt`.
    clock : {"auto", "even", "stamps"}
        "auto" makes an even record where an even clock explains the stamps, allowing for jitter
        and dropped samples, and keeps the stamps otherwise. "even" refuses such other logs.
        "stamps" keeps every row at its stamp, and sorts them if need be.
    hold : {"zero", "linear", "smooth"}
        What the inputs do between samples, as for `Record`.
    input_applies : {"after", "before"}
        Whether a row's held input starts at its stamp, or ends there as a battery cycler's does.
        For "before", each switch of the input gets a row of its own, with no outputs.

    Other Parameters
    ----------------
    encoding : str, optional
        Any codec that Python knows.
    delimiter : str, optional
        One character; " " is any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other may then stand between thousands.
    header : bool, optional
        Whether the first line, after `skip_rows`, holds the names or already data.
    skip_rows, skip_footer : int
        How many lines to ignore at the top and at the bottom.
    skip_lines : list of int
        Lines to ignore, numbered from 1 as in messages and editors.
    missing : list of str or float
        More cells that mean "not measured", such as "OVER" or -9999.
    missing_inputs : {"refuse", "hold"}
        Whether an input without a value is an error, or follows its `hold`.
    empty_rows : {"skip", "missing"}, optional
        With `dt`: whether a row of empty cells is spacing, or a sample that was not measured.
    short_rows : {"refuse", "pad"}
        Whether a row with too few cells is an error, or lacks only its last ones.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    time_format : str, optional
        The format of the time column, as for `datetime.datetime.strptime`.
    time_zone : str, optional
        The zone of stamps in local time, such as "Europe/Berlin", to undo daylight saving.

    Examples
    --------
    >>> with open("oven.csv", "w") as file:
    ...     for line in ["Time;Power (W);Temp (C)", "0;0;20,1", "2;50;#N/A", "4;50;21,5"]:
    ...         print(line, file=file)
    >>> record = ps.read_csv("oven.csv", time="time", inputs="power", outputs="temp")
    >>> print(record.dt, record.u[:, 0], record.y[:, 0])
    2.0 [ 0. 50. 50.] [20.1  nan 21.5]
    """
    selection = Selection.of(outputs, inputs, time, dt)
    if time is None and dt is None:
        raise ValueError("give time (a column) or dt (the sample time); got neither")
    dialect = Dialect(
        delimiter=_delimiter(delimiter),
        decimal=_optional_choice(decimal, "decimal", (".", ",")),
        header=_optional(header, "header", bool),
        missing=_markers(missing),
        empty_rows=_optional_choice(empty_rows, "empty_rows", ("skip", "missing")),
        short_rows=_checks.choice(short_rows, "short_rows", ("refuse", "pad")),
        day_first=_optional(day_first, "day_first", bool),
        time_format=_optional(time_format, "time_format", str),
        has_zone=time_zone is not None,
    )
    timing = Timing.of(clock, hold, input_applies, missing_inputs, time_zone)
    name, content = _read(path)
    notes: list[str] = []
    try:
        text = read_lines(content, _optional(encoding, "encoding", str), selection.names)
        del content
        _skip(text, skip_rows, skip_footer, skip_lines)
        table = read_table(text, selection, dialect, notes)
        record = assemble(
            table.values,
            table.stamps,
            selection,
            table.labels,
            timing,
            lambda row: f"line {table.lines[row]}",
            notes,
        )
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    for note in notes:
        warn(f"{name}: {note}")
    return record


def _read(path: Any) -> tuple[str, bytes | str]:
    if hasattr(path, "read"):
        return str(getattr(path, "name", "<stream>")), path.read()
    name = file_name(path)
    with open(name, "rb") as stream:
        return name, stream.read()


def _skip(text: Text, top: Any, bottom: Any, numbers: Any) -> None:
    """Overwrite the lines rather than remove them, so that messages count as an editor does."""
    top, bottom = _checks.integer(top, "skip_rows"), _checks.integer(bottom, "skip_footer")
    lines = text.lines
    text.require(0, top)
    text.require(len(lines) - bottom, len(lines))
    if top + bottom >= len(lines):
        raise ValueError(f"skip_rows and skip_footer leave none of the file's {len(lines)} lines")
    for number in numbers if isinstance(numbers, Iterable) else [numbers]:
        if _checks.integer(number, "each of skip_lines", 1) > len(lines):
            raise ValueError(f"skip_lines has {number}, but the file has {len(lines)} lines")
        text.require(number - 1, number)
        lines[number - 1] = "#"
    lines[:top] = [""] * top
    del lines[len(lines) - bottom :]
    text.ended |= bottom > 0


def _optional(value: Any, name: str, kind: type) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is not None and not isinstance(value, kind):
        expected = "True, False" if kind is bool else "a string"
        raise TypeError(f"{name} must be {expected} or None; got {value!r}")
    return value


def _optional_choice(value: Any, name: str, options: tuple[str, ...]) -> str | None:
    return None if value is None else _checks.choice(value, name, options)


def _delimiter(value: Any) -> str | None:
    if _optional(value, "delimiter", str) is not None and (len(value) != 1 or value in '"\r\n'):
        raise ValueError(f"delimiter must be one character, other than a quote; got {value!r}")
    return value


def _markers(missing: Any) -> frozenset[str]:
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    return frozenset(str(item).strip().lower() for item in (missing if several else [missing]))
