"""Finds where a table begins among titles and remarks, and what shape its rows have."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .cells import VALUES, Kind, excerpt, filled_width, is_comment, kind_of, split_line
from .header import FLAWED_NUMBER, Header, are_units, as_header, find_header, named_in, readings

# A table must begin within this many lines, unless the caller skips some.
HEAD_LINES = 1000


@dataclass(frozen=True)
class Row:
    """A line that is neither blank nor a comment, with its 0-based place in the file."""

    index: int
    cells: list[str]
    kinds: list[Kind]

    @classmethod
    def of(cls, index: int, line: str, delimiter: str, missing: Collection[str]) -> "Row":
        cells = split_line(line, delimiter)
        return cls(index, cells, [kind_of(cell, missing) for cell in cells])

    def kind(self, column: int) -> Kind:
        return self.kinds[column] if column < len(self.kinds) else Kind.EMPTY


@dataclass(frozen=True)
class Shape:
    """What a typical row of data looks like.

    It has `count` cells, those after a trailing separator included. No such row has anything
    beyond the first `width`, nor fewer than `needed`. `values` gives the columns of numbers and
    of date-times.
    """

    count: int
    width: int
    needed: int
    values: dict[int, Kind]

    def fits(self, row: Row) -> bool:
        """Whether a row is plainly data."""
        kinds = [(row.kind(column), kind) for column, kind in self.values.items()]
        return (
            len(row.cells) >= self.needed
            and not any(kind in VALUES for kind in row.kinds[self.count :])
            and all(kind in (expected, Kind.MISSING, Kind.EMPTY) for kind, expected in kinds)
            and any(kind is not Kind.EMPTY for kind, _ in kinds)
        )

    def has_values(self, row: Row) -> bool:
        return any(row.kind(column) in VALUES for column in self.values)

    def is_labelled(self, row: Row) -> bool:
        """Whether a row has words where the first value belongs, as settings and totals do."""
        return row.kind(min(self.values)) is Kind.TEXT


@dataclass(frozen=True)
class Layout:
    """A table whose data begin at the 0-based line `start`; `sample` has its first rows."""

    delimiter: str
    shape: Shape
    header: Header
    start: int
    sample: list[Row]
    pads_short_rows: bool = False

    @property
    def shortest(self) -> int:
        """The fewest cells that a row may have."""
        return 0 if self.pads_short_rows else self.shape.needed

    @property
    def top(self) -> int:
        """The first line that could be a row of the table."""
        return self.header.index + 1 if self.header.names else self.start

    def is_setting(self, row: Row) -> bool:
        """Whether a row begins with a label, where the rows of data do not."""
        return row.kind(0) is Kind.TEXT and self.sample[0].kind(0) is not Kind.TEXT

    @property
    def width(self) -> int:
        return max(self.shape.width, filled_width(self.header.names))


def find_layout(
    head: Sequence[str],
    delimiter: str,
    names: Sequence[str],
    header: bool | None,
    missing: Collection[str],
    notes: list[str],
) -> Layout:
    """Lay out a file from its first lines. `names` are the columns asked for by name."""
    rows = [
        Row.of(i, line, delimiter, missing)
        for i, line in enumerate(head)
        if line.strip() and not is_comment(line)
    ]
    everything, given = rows, Header()
    if header:
        index = next((i for i, line in enumerate(head) if line.strip("# \t")), 0)
        rows = [row for row in rows if row.index > index]
        width = _find_shape(rows).width
        options = readings(head[index], delimiter)
        given = Header(index, next((o for o in options if len(o) == width), options[0]))
    elif header is None and names:
        rows = _below_names(rows, head, delimiter, names)
    shape = _find_shape(rows)

    first = _first_plain_row(rows, shape)
    if header is False:
        start, found = rows[0].index, given
    else:
        above = head[: rows[first].index]
        found = given if header else find_header(above, delimiter, shape.width, names)
        start = _first_data_line(rows[: first + 1], shape, found, head)
    layout = Layout(delimiter, shape, found, start, [row for row in rows if row.index >= start])
    preamble = [row for row in everything if row.index < start and row.index != found.index]
    if header is None:
        _refuse_numbered_columns(layout, head)
        _refuse_split_decimals(layout, preamble)
    preamble = [row for row in preamble if not layout.is_setting(row)]
    if numeric := [row for row in preamble if shape.fits(row) or _is_all_numbers(row)]:
        notes.append(
            f"left out {len(numeric)} row(s) of numbers above the table, from line "
            f"{numeric[0].index + 1}; pass skip_rows={numeric[-1].index + 1} to confirm that"
        )
    return layout


def _first_plain_row(rows: Sequence[Row], shape: Shape) -> int:
    """Labelled rows are settings if words part them from rows with no label, and else data."""
    fitting = [i for i, row in enumerate(rows) if shape.fits(row)] or [0]
    bare = next((i for i in fitting if rows[i].kind(0) is not Kind.TEXT), fitting[0])
    names = (
        i
        for i in range(fitting[0], bare)
        if all(rows[i].kind(column) is Kind.TEXT for column in (0, *shape.values))
    )
    below = max(names, default=-1)
    return next(i for i in fitting if i > below)


def _is_all_numbers(row: Row) -> bool:
    return Kind.TEXT not in row.kinds and row.kinds.count(Kind.NUMBER) > 1


def _below_names(
    rows: list[Row], head: Sequence[str], delimiter: str, names: Sequence[str]
) -> list[Row]:
    """The rows under the first line that has all the names."""
    index = next((i for i, line in enumerate(head) if named_in(line, delimiter, names)), -1)
    below = [row for row in rows if row.index > index]
    return below if any(kind in VALUES for row in below for kind in row.kinds) else rows


def _find_shape(rows: Sequence[Row]) -> Shape:
    """From the pattern of cells that holds the most values."""
    weights: Counter[tuple[int, tuple[int, ...]]] = Counter()
    for row in rows:
        if columns := tuple(i for i, kind in enumerate(row.kinds) if kind in VALUES):
            # A list of settings, each a label and some numbers, may be longer than the table.
            weights[len(row.cells), columns] += len(columns) * (
                1 if row.kinds[0] is Kind.TEXT else 10
            )
    if not weights:
        raise ValueError(
            "found no rows of numbers. If the file has some, pass its delimiter=..., or "
            f"skip_rows=... where they begin after line {HEAD_LINES}. If every cell has a unit, "
            "remove the units from the time column"
        )
    count, columns = weights.most_common(1)[0][0]
    typical = [
        row
        for row in rows
        if len(row.cells) == count
        and any(row.kinds[i] in VALUES for i in columns)
        and not any(row.kinds[i] is Kind.TEXT for i in columns)
    ]
    values, usual_columns = {}, set(columns)
    for column in range(count):
        kinds = Counter(row.kinds[column] for row in typical)
        kind = max(VALUES, key=kinds.__getitem__)
        usual = column in usual_columns or kinds[kind] > len(typical) / 2
        if usual or (kinds[kind] and not kinds[Kind.TEXT]):
            values[column] = kind
    width = max(filled_width(row.cells) for row in typical)
    return Shape(count, width, max(columns) + 1, values)


def _first_data_line(rows: list[Row], shape: Shape, header: Header, head: Sequence[str]) -> int:
    """`rows` end with the first plain row of data. Those just above may be flawed data."""
    start = rows[-1].index
    for row in reversed(rows[:-1]):
        if row.index <= header.index:
            break
        apart = not head[row.index + 1].strip()
        if not any(row.cells):
            start = row.index if header.names else start
        elif _is_remark(row, shape, header, apart):
            if not header.names:
                break
        elif header.names and shape.has_values(row) and not shape.is_labelled(row):
            start = row.index
        elif shape.has_values(row) or any(map(FLAWED_NUMBER.search, row.cells)):
            remedy = "" if header.names else f"{as_header(row.index)}, or "
            raise ValueError(
                f"line {row.index + 1}, {excerpt(head[row.index])}, may be a heading or a flawed "
                f"row of data; pass {remedy}skip_lines=[{row.index + 1}] to leave it out"
            )
        elif not header.names:
            break
    return start


def _is_remark(row: Row, shape: Shape, header: Header, apart: bool) -> bool:
    """Whether a row just above the data is surely a setting, a title or a line of units."""
    if not shape.is_labelled(row):
        return False
    if not header.names:
        return apart or filled_width(row.cells) != shape.width
    numbers = {cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind in VALUES}
    return len(row.cells) != shape.count or (numbers == {"1"} and are_units(row.cells))


def _refuse_numbered_columns(layout: Layout, head: Sequence[str]) -> None:
    """pandas names unnamed columns 0, 1, 2, which makes a header look like data."""
    if layout.header.names or len(layout.sample) < 2:
        return
    first, second = (row.cells for row in layout.sample[:2])
    numbered = [str(i) for i in range(len(first))]
    after_index = first == ["", *numbered[:-1]] and second[0] == "0"
    fractional = not any(cell.lstrip("-").isdigit() for cell in second)
    if after_index or (first == numbered and len(first) > 2 and fractional):
        raise ValueError(
            f"line {layout.start + 1}, {excerpt(head[layout.start])}, may be data or the numbers "
            "of the columns; pass header=True or header=False"
        )


def _refuse_split_decimals(layout: Layout, preamble: list[Row]) -> None:
    """More whole numbers than names may be decimal commas that were taken for delimiters."""
    line = layout.header
    if not line.names and preamble:
        line = Header(preamble[-1].index, preamble[-1].cells)
    count = filled_width(line.names)
    points = any("." in cell for row in layout.sample for cell in row.cells)
    if layout.delimiter == "," and not points and 1 < count < layout.shape.needed:
        raise ValueError(
            f"line {line.index + 1} has {count} names but the rows have {layout.shape.width} "
            "cells, as when commas are both delimiter and decimal mark. If the cells are right, "
            f"give columns by index, with skip_rows={layout.start}"
        )
