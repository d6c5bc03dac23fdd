"""Reads the chosen columns of a text table as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..columns import Selection
from ..stamps import Stamps
from .body import Body, Cells, find_end, read_body
from .cells import CLOCK, DATE, PACKED_STAMP, SPACES, Kind, excerpt, kind_of, plain, split_line
from .clean import read_clean_body
from .dates import read_dates, unpacked
from .delimiter import find_delimiter
from .header import readings
from .interruptions import note_cut_number, note_hidden_rows, skip_repeated_headers, unmask_labels
from .layout import HEAD_LINES, Layout, find_layout
from .numerals import NumberStyle, read_numbers, without_unit
from .stated import with_stated_clock
from .text import Text

_ABSENT = (Kind.EMPTY, Kind.MISSING)
# What a serial terminal puts before each line that it receives.
_PREFIX = re.compile(r"\[([-\d :.]{8,30})\] ?|(\d\d:\d\d:\d\d(?:\.\d{1,9})?) -?> ")


@dataclass(frozen=True)
class Dialect:
    """The checked options of `read_csv` that say how a table is written; None is to find out."""

    delimiter: str | None
    decimal: str | None
    header: bool | None
    missing: frozenset[str]
    empty_rows: str | None
    short_rows: str
    day_first: bool | None
    time_format: str | None
    has_zone: bool


@dataclass(frozen=True)
class Table:
    """Outputs then inputs as `values` (T, n), with their `labels`, `stamps` and line numbers."""

    values: Array
    labels: list[str]
    stamps: Stamps | None
    lines: NDArray[np.int64]


def read_table(text: Text, selection: Selection, dialect: Dialect, notes: list[str]) -> Table:
    """What was left out or assumed is added to `notes`."""
    lines, layout = text.lines, _lay_out(text, selection, dialect, notes)
    positions, labels = _find_columns(layout, selection, text.doubtful)
    if selection.time is not None:
        positions[-1:] = _date_and_clock(layout, positions[-1])
    if marked := unmask_labels(text, layout, dialect.missing):
        layout = replace(layout, start=min(layout.start, marked[0]))
        notes.append(
            f"{len(marked)} whole row(s), first line {marked[0] + 1}, begin with a comment mark, "
            "which is taken as part of their label; pass skip_lines=... if they are comments"
        )
    table = _read_rows(text, layout, positions, labels, selection, dialect, notes)
    if not text.ended and table.lines[-1] == len(lines):
        note_cut_number(text, layout, positions, notes)
    if table.stamps is None:
        return table
    return replace(table, stamps=with_stated_clock(table.stamps, lines, layout))


def _read_rows(
    text: Text,
    layout: Layout,
    positions: list[int],
    labels: list[str],
    selection: Selection,
    dialect: Dialect,
    notes: list[str],
) -> Table:
    channels, style = len(selection.outputs) + len(selection.inputs), _number_style(layout, dialect)
    lines, end = text.lines, find_end(text, layout, dialect.missing, notes)
    if table := _read_clean(text, end, layout, positions, channels, labels, style, dialect):
        around = [*range(layout.top, layout.start), *range(end, len(lines))]
        note_hidden_rows(lines, around, layout, dialect.missing, notes)
        return table

    text.split_all()
    note_hidden_rows(lines, range(layout.top, len(lines)), layout, dialect.missing, notes)
    skip_repeated_headers(lines, layout, dialect.missing, selection.time is not None, notes)
    body = read_body(lines, end, layout, positions)
    kept = _rows_to_keep(body, lines, layout, selection, dialect.empty_rows, notes)
    columns = zip(labels[:channels], body.texts, strict=False)
    values = np.column_stack([read_numbers(Cells(*each, body.lines), style) for each in columns])
    if selection.time is None:
        return Table(values[kept], labels, None, body.lines[kept])

    times = Cells(labels[-1], _side_by_side(body.texts[channels:]), body.lines)
    # A row with neither time nor values belongs to other, longer columns.
    if len(unmeasured := np.flatnonzero(np.isnan(values).all(axis=1))):
        items = times.split()
        kept[unmeasured] &= [kind_of(items[row]) not in _ABSENT for row in unmeasured]
        times = Cells(times.name, "\n".join(compress(items, kept)), body.lines[kept])
    if not kept.any():
        raise ValueError(f"column {labels[0]!r} holds no numbers")
    return Table(values[kept], labels, _read_times(times, style, dialect), times.lines)


def _read_clean(
    text: Text,
    end: int,
    layout: Layout,
    positions: list[int],
    channels: int,
    labels: list[str],
    style: NumberStyle,
    dialect: Dialect,
) -> Table | None:
    """The same table, sooner, if the rows need no thought. The time follows the `channels`."""
    first = split_line(text.lines[layout.start], layout.delimiter)
    times = positions[channels:]
    counted = len(times) == 1 and _is_count("".join(first[times[0] :][:1]), dialect)
    numeric = channels + counted
    body = read_clean_body(
        text.blocks(layout.start, end), layout, style, positions[:numeric], positions[numeric:]
    )
    if body is None or np.isnan(body.values[:, channels:]).any():
        return None
    lines = np.arange(layout.start + 1, end + 1)
    stamps = Stamps(body.values[:, channels].copy()) if counted else None
    if body.texts:
        stamps = _read_times(Cells(labels[-1], _side_by_side(body.texts), lines), style, dialect)
    return Table(body.values[:, :channels], labels, stamps, lines)


def _is_count(cell: str, dialect: Dialect) -> bool:
    """Whether a time column that begins so can only be plain numbers."""
    number = kind_of(cell) is Kind.NUMBER and not PACKED_STAMP.match(cell)
    return number and dialect.time_format is None


def _side_by_side(columns: list[str]) -> str:
    if len(columns) == 1:
        return columns[0]
    return "\n".join(map(" ".join, zip(*(text.split("\n") for text in columns), strict=True)))


def _lay_out(text: Text, selection: Selection, dialect: Dialect, notes: list[str]) -> Layout:
    """Stamps that the delimiter alone would not make one cell are rewritten in `text`."""
    lines = text.lines
    length = next((i for i, line in enumerate(lines) if line), 0) + HEAD_LINES
    text.require(0, length)
    delimiter = dialect.delimiter
    if inner := _delimiter_after_prefix(lines[:length], dialect):
        text.split_all()
        lines[:], delimiter = [_prefix_as_cell(line, inner) for line in lines], inner
    delimiter = delimiter or find_delimiter(lines[:length], selection, dialect.decimal)
    if delimiter == SPACES and (pattern := _split_stamp(lines[:length])):
        text.split_all()
        lines[:] = [pattern.sub(r'"\g<0>"', line, count=1) for line in lines]
    layout = find_layout(
        lines[:length], delimiter, selection.names, dialect.header, dialect.missing, notes
    )
    return replace(layout, pads_short_rows=dialect.short_rows == "pad")


def _delimiter_after_prefix(head: Sequence[str], dialect: Dialect) -> str | None:
    """The delimiter of lines that a terminal has stamped, unless spaces part them throughout."""
    rest = [line[found.end() :] for line in head if (found := _PREFIX.match(line))]
    if len(rest) <= sum(map(bool, head)) / 2 or not any(line[:1].isalnum() for line in rest):
        return None
    delimiters = dialect.delimiter or ";|" + "," * (dialect.decimal != ",")
    usual = (each for each in delimiters if sum(each in line for line in rest) > len(rest) / 2)
    return next((each for each in usual if each != SPACES), None)


def _prefix_as_cell(line: str, delimiter: str) -> str:
    """The stamp before a line of names becomes the name "time"."""
    if not (found := _PREFIX.match(line)):
        return line
    rest = line[found.end() :]
    if rest[:1].isalpha() and all(kind_of(cell) is Kind.TEXT for cell in rest.split(delimiter)):
        return f"time{delimiter}{rest}"
    return f"{found[1] or found[2]}{delimiter}{rest}"


def _split_stamp(head: Sequence[str]) -> re.Pattern[str] | None:
    """Matches a date and time with a space between them, if the header has one name for both."""
    pattern = re.compile(rf"(?<!\S)(?:{DATE.pattern}) (?:{CLOCK.pattern})(?!\S)", re.I)
    filled = [line for line in head if line.strip()]
    for (above, line), following in zip(pairwise(filled), filled[2:], strict=False):
        if pattern.search(line) and pattern.search(following):
            widths = {len(names) for names in readings(above, SPACES)}
            joined = len(pattern.sub("stamp", line, count=1).split())
            return pattern if joined in widths and len(line.split()) not in widths else None
    return None


def _find_columns(
    layout: Layout, selection: Selection, doubtful: bool
) -> tuple[list[int], list[str]]:
    header = layout.header
    encoding = f"line {header.index + 1} is in a code page that cannot be told; pass encoding=..."
    try:
        positions = selection.positions(header.names[: layout.width], layout.width)
    except ValueError as error:
        if doubtful and not "".join(header.names).isascii():
            raise ValueError(f"{error}. It seems that {encoding}") from None
        raise
    labels = selection.labels(header.names, positions)
    for column, label in zip(selection.columns, labels, strict=True):
        if doubtful and isinstance(column, int) and not label.isascii():
            raise ValueError(f"the name {excerpt(label)} on {encoding}")
    return positions, labels


def _date_and_clock(layout: Layout, position: int) -> list[int]:
    """The time column, with its neighbour where one has the date and the other the time of day."""
    cells = [plain(cell) for cell in next((r.cells for r in layout.sample if any(r.cells)), [])]
    for i in (position, position - 1):
        if 0 <= i < len(cells) - 1 and DATE.fullmatch(cells[i]) and CLOCK.fullmatch(cells[i + 1]):
            return [i, i + 1]
    return [position]


def _rows_to_keep(
    body: Body,
    lines: Sequence[str],
    layout: Layout,
    selection: Selection,
    empty_rows: str | None,
    notes: list[str],
) -> NDArray[np.bool_]:
    """Without a time column, it matters whether a row that holds nothing is a sample."""
    kept = ~body.empty
    if selection.time is not None or empty_rows == "skip":
        return kept
    rows = np.flatnonzero(body.empty)
    blank = np.array([not lines[number - 1].strip() for number in body.lines[rows]], bool)
    # A blank line stands for an empty cell only where there is a single column.
    doubtful = rows if layout.shape.count == 1 else rows[~blank]
    if empty_rows == "missing":
        kept[doubtful] = True
    elif len(doubtful):
        samples = rows[:0] if selection.inputs else rows[~blank]
        kept[samples] = True
        notes.append(
            f"{len(doubtful)} empty row(s), first on line {body.lines[doubtful[0]]}, are "
            + ("taken as samples that were not measured" if len(samples) else "left out")
            + '; pass empty_rows="skip" or empty_rows="missing" to say what they mean'
        )
    return kept


def _number_style(layout: Layout, dialect: Dialect) -> NumberStyle:
    numbers = (
        cell
        for row in layout.sample
        for column, cell in enumerate(row.cells)
        if layout.shape.values.get(column) is Kind.NUMBER
    )
    sample = plain("\n".join(numbers))
    return NumberStyle(dialect.decimal, dialect.missing, layout.delimiter, sample)


def _read_times(times: Cells, style: NumberStyle, dialect: Dialect) -> Stamps:
    if dialect.time_format is None:
        times = without_unit(unpacked(times), ())
    first = kind_of(times.text.partition("\n")[0])
    if dialect.time_format is not None or first in (Kind.STAMP, Kind.TEXT):
        return read_dates(times, dialect.day_first, dialect.time_format, dialect.has_zone)
    # Missing-value markers are for measurements: -1 or 0 is a perfectly good time.
    stamps = read_numbers(times, NumberStyle(style.decimal, (), style.delimiter, style.sample))
    for row in np.flatnonzero(np.isnan(stamps))[:1]:
        raise ValueError(
            f"{times.describe(row)} gives no time; pass skip_lines=[{times.lines[row]}] to leave "
            "the line out"
        )
    return Stamps(stamps)
