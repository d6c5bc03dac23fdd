"""What loggers put among the rows of a table: a header again, a remark, half a last line."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import chain

from .cells import COMMENT_MARKS, Kind, excerpt, is_comment, split_line
from .layout import Layout, Row
from .text import Text

_COMPARED_ROWS = range(5, 50)


def skip_repeated_headers(
    lines: list[str], layout: Layout, missing: Collection[str], timed: bool, notes: list[str]
) -> None:
    """Blank out each later copy of the header, with the settings and units around it.

    Only a time column can show whether the rows below it go on from those above.
    """

    def is_heading(index: int) -> bool:
        row = Row.of(index, lines[index], layout.delimiter, missing)
        return layout.is_setting(row) or not layout.shape.has_values(row)

    if not layout.header.names:
        return
    header, skipped = lines[layout.header.index], list[int]()
    for copy in [i for i in range(layout.start, len(lines)) if lines[i] == header]:
        if is_comment(header) or (skipped and copy <= skipped[-1]):
            continue
        first, last = copy, copy
        while copy - first < layout.header.index and first > layout.start and is_heading(first - 1):
            first -= 1
        below = min(layout.start - layout.header.index, len(lines) - copy)
        while last + 1 - copy < below and is_heading(last + 1):
            last += 1
        skipped += range(first, last + 1)
    if not skipped or not any(line.strip() for line in lines[layout.start : skipped[0]]):
        return
    found = f"the header comes again from line {skipped[0] + 1}"
    if not timed and any(line.strip() for line in lines[skipped[-1] + 1 :]):
        numbers = ", ".join(str(i + 1) for i in skipped[:40]) + ", ..." * (len(skipped) > 40)
        raise ValueError(
            f"{found}. If the rows below it go on without a pause, pass skip_lines=[{numbers}]; "
            "if not, read each part by itself, with skip_rows and skip_footer"
        )
    notes.append(f"{found}; left out {len(skipped)} such line(s)")
    for index in skipped:
        lines[index] = "#"


def unmask_labels(text: Text, layout: Layout, missing: Collection[str]) -> list[int]:
    """Make rows of the remarks that are whole rows under a label such as #12; list their lines."""
    if 0 in layout.shape.values or not layout.header.names:
        return []
    if any(mark in text.middle for mark in COMMENT_MARKS):
        text.split_all()
    lines = text.lines
    among = chain(
        range(layout.top, text.unsplit.start), range(max(layout.top, text.unsplit.stop), len(lines))
    )
    found = [
        row.index
        for row in _remarks_like_rows(lines, among, layout, missing, "")
        if len(row.cells[0].split()) == 1
    ]
    for index in found:
        lines[index] = "_" + lines[index].lstrip()
    return found


def note_hidden_rows(
    lines: Sequence[str],
    among: Sequence[int],
    layout: Layout,
    missing: Collection[str],
    notes: list[str],
) -> None:
    """Report remarks that would be whole rows of data without their mark."""
    if rows := _remarks_like_rows(lines, among, layout, missing, "".join(COMMENT_MARKS) + " "):
        number = rows[0].index + 1
        notes.append(
            f"left out {len(rows)} row(s) that are marked as comments, first line {number}: "
            f"{excerpt(lines[number - 1])}. Remove the mark to read them, or confirm with "
            "skip_lines=..."
        )


def _remarks_like_rows(
    lines: Sequence[str], among: Iterable[int], layout: Layout, missing: Collection[str], strip: str
) -> list[Row]:
    rows = (
        Row.of(i, lines[i].lstrip(strip), layout.delimiter, missing)
        for i in among
        if lines[i].startswith(COMMENT_MARKS) and is_comment(lines[i])
    )
    shape = layout.shape
    return [
        r for r in rows if len(r.cells) == shape.count and shape.fits(r) and shape.has_values(r)
    ]


def note_cut_number(
    text: Text, layout: Layout, positions: Collection[int], notes: list[str]
) -> None:
    """For a file with no last line break: report a last number with fewer digits than all above."""
    lines = text.lines
    above = lines[max(layout.start, len(lines) - _COMPARED_ROWS.stop) : -1]
    last = split_line(lines[-1], layout.delimiter)
    column = len(last) - 1
    if column not in positions or layout.shape.values.get(column) is not Kind.NUMBER:
        return
    rows = (split_line(line, layout.delimiter) for line in above)
    cells = [row[column] for row in rows if len(row) > column and re.search(r"\d", row[column])]
    if len(cells) not in _COMPARED_ROWS or not re.search(r"\d", last[column]):
        return
    whole, rest = zip(*map(_lengths, cells), strict=True)
    last_whole, last_rest = _lengths(last[column])
    if last_rest < min(rest) == max(rest) or (not last_rest and last_whole < min(whole) - 1):
        notes.append(
            f"line {len(lines)}, {excerpt(lines[-1])}, has no line break and its last number is "
            "shorter than those above. If it was cut off, pass skip_footer=1"
        )


def _lengths(cell: str) -> tuple[int, int]:
    """Of a number's whole part, and of the rest as far as a format would fix it."""
    digits = cell.lstrip("+-")
    rest = len(digits.lstrip("0123456789"))
    return len(digits) - rest, min(rest, 8)
