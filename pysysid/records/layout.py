"""Finds where a table begins among titles and remarks, and what shape its rows have."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .cells import VALUES, Kind, excerpt, filled_width, is_comment, kind_of, split_line
from .header import FRACTION, Header, find_header, named_in, readings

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
    given = Header()
    if header:
        index = next((i for i, line in enumerate(head) if line.strip("# \t")), 0)
        rows = [row for row in rows if row.index > index]
        width = _find_shape(rows).width
        options = readings(head[index], delimiter)
        given = Header(index, next((o for o in options if len(o) == width), options[0]))
    elif header is None and names:
        rows = _below_names(rows, head, delimiter, names, notes)
    shape = _find_shape(rows)

    first = next((i for i, row in enumerate(rows) if shape.fits(row)), 0)
    if header is False:
        start, found = rows[0].index, given
    else:
        above = head[: rows[first].index]
        found = given if header else find_header(above, delimiter, shape.width, names)
        start = _first_data_line(rows[: first + 1], shape, found, head)
    layout = Layout(delimiter, shape, found, start, [row for row in rows if row.index >= start])
    if header is None and not found.names:
        _require_no_header(layout, [row for row in rows if row.index < start], head)
    return layout


def _below_names(
    rows: list[Row], head: Sequence[str], delimiter: str, names: Sequence[str], notes: list[str]
) -> list[Row]:
    """The rows under the first line that has all the names."""
    index = next((i for i, line in enumerate(head) if named_in(line, delimiter, names)), -1)
    below = [row for row in rows if row.index > index]
    if not any(kind in VALUES for row in below for kind in row.kinds):
        return rows
    shape = _find_shape(below)
    if early := [row for row in rows if row.index < index and shape.fits(row)]:
        notes.append(
            f"left out {len(early)} row(s) of numbers above the header on line {index + 1}; "
            f"pass skip_rows={index} to confirm that"
        )
    return below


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
            "found no rows of numbers. If the file has some, pass its delimiter=..., "
            f"or skip_rows=... where they begin after line {HEAD_LINES}"
        )
    count, columns = weights.most_common(1)[0][0]
    typical = [
        row
        for row in rows
        if len(row.cells) == count
        and any(row.kinds[i] in VALUES for i in columns)
        and not any(row.kinds[i] is Kind.TEXT for i in columns)
    ]
    values = {}
    for column in range(count):
        kinds = Counter(row.kinds[column] for row in typical)
        kind = max(VALUES, key=kinds.__getitem__)
        usual = column in columns or kinds[kind] > len(typical) / 2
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
        apart = not head[row.index + 1].strip() and not header.names
        if not any(row.cells):
            start = row.index if header.names else start
        elif shape.is_labelled(row) and (apart or filled_width(row.cells) != shape.width):
            if not header.names:
                break
        elif header.names and shape.has_values(row) and not shape.is_labelled(row):
            start = row.index
        elif shape.has_values(row) or any(map(FRACTION.search, row.cells)):
            remedy = "" if header.names else f"skip_rows={row.index} and header=True, or "
            raise ValueError(
                f"line {row.index + 1}, {excerpt(head[row.index])}, may be a heading or a flawed "
                f"row of data; pass {remedy}skip_lines=[{row.index + 1}] to leave it out"
            )
        elif not header.names:
            break
    return start


def _require_no_header(layout: Layout, above: list[Row], head: Sequence[str]) -> None:
    """Refuse a table that seems to have no header only because it is being misread."""
    first = layout.sample[0]
    if len(layout.sample) > 1 and _numbers_the_columns(first.cells, layout.sample[1].cells):
        raise ValueError(
            f"line {first.index + 1}, {excerpt(head[first.index])}, may be data or the numbers of "
            "the columns; pass header=True or header=False"
        )
    points = any("." in cell for row in layout.sample for cell in row.cells)
    if above and layout.delimiter == "," and not points and filled_width(above[-1].cells) > 1:
        index = above[-1].index
        raise ValueError(
            f"line {index + 1} has {filled_width(above[-1].cells)} names but the rows have "
            f"{layout.width} cells, as when commas are both delimiter and decimal mark. "
            f"If the cells are right, pass skip_rows={layout.start}"
        )


def _numbers_the_columns(first: list[str], second: list[str]) -> bool:
    """Whether two lines look like the start of what pandas writes for unnamed columns."""
    numbered = [str(i) for i in range(len(first))]
    if first == ["", *numbered[:-1]]:
        return second[0] == "0"
    fractional = not any(cell.lstrip("-").isdigit() for cell in second)
    return first == numbered and len(first) > 2 and fractional
