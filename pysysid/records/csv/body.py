"""Collects the cells of chosen columns from the rows of a table, checking each row's length."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import compress, repeat

import numpy as np
from numpy.typing import NDArray

from .cells import (
    COMMENT_MARKS,
    SPACES,
    VALUES,
    Kind,
    excerpt,
    filled_width,
    is_comment,
    kind_of,
    plain,
    split_evenly,
    split_lines,
)
from .layout import Layout, Row
from .text import Text

# Few enough that a block's cells stay in the processor's cache.
_BLOCK_LINES = 2048
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|min(imum)?|max(imum)?|std):?", re.I)


@dataclass(frozen=True)
class Cells:
    """One column: its cells, one to a line of `text`, and the line of the file that each is on."""

    name: str
    text: str
    lines: NDArray[np.int64]

    def split(self) -> list[str]:
        return self.text.split("\n")

    def describe(self, row: int) -> str:
        """Where a cell is and what it holds, to begin a message."""
        return f"line {self.lines[row]}, column {self.name!r}: {excerpt(self.split()[row])}"

    def describe_match(self, match: re.Match[str]) -> str:
        return self.describe(self.text.count("\n", 0, match.start()))


@dataclass(frozen=True)
class Body:
    """The text of each chosen column, the rows' line numbers, and which rows hold nothing."""

    texts: list[str]
    lines: NDArray[np.int64]
    empty: NDArray[np.bool_]


def find_end(text: Text, layout: Layout, missing: Collection[str], notes: list[str]) -> int:
    """The 0-based line after the last row of data: totals and closing words are left out."""
    lines, shape, dropped = text.lines, layout.shape, []
    summaries_are_data = any(map(_is_summary, layout.sample[: len(layout.sample) // 2 + 1]))
    end = len(lines)
    while end > layout.start + 1:
        text.require(end - 1, end)
        row = Row.of(end - 1, lines[end - 1], layout.delimiter, missing)
        if (any(row.cells) or '"' in lines[end - 1]) and not is_comment(lines[end - 1]):
            cut_short = end == len(lines) and len(row.cells) < layout.shortest
            summary = _is_summary(row) and not summaries_are_data
            if not (cut_short or summary or shape.is_labelled(row)):
                break
            full = len(row.cells) == shape.count and filled_width(row.cells) == shape.width
            if re.search(r"\d", lines[end - 1]) or (full and layout.delimiter != SPACES):
                dropped.append(row.index)
        end -= 1
    if dropped:
        first = dropped[-1]
        if len(dropped) > (end - layout.start) / 2 + 1:
            raise ValueError(
                f"from line {first + 1}, {excerpt(lines[first])}, the rows are unlike those above; "
                f"pass skip_footer={len(lines) - end} to leave them out"
            )
        notes.append(
            f"left out {len(dropped)} line(s) at the end that are not whole rows of data, "
            f"from line {first + 1}: {excerpt(lines[first])}"
        )
    return end


def _is_summary(row: Row) -> bool:
    return any(_SUMMARY.fullmatch(cell) for cell in row.cells)


def read_body(lines: Sequence[str], end: int, layout: Layout, positions: Sequence[int]) -> Body:
    """Take the columns at `positions` from every line up to `end` but comments."""
    texts: list[list[str]] = [[] for _ in positions]
    numbers, empties = [], []
    for start in range(layout.start, end, _BLOCK_LINES):
        block = lines[start : min(start + _BLOCK_LINES, end)]
        number = np.arange(start + 1, start + 1 + len(block))
        joined = "".join(block)
        if any(mark in joined for mark in COMMENT_MARKS):
            kept = [not is_comment(line) for line in block]
            block, number = list(compress(block, kept)), number[kept]
        if not block:
            continue
        padding = f' \t"\xa0\u3000{layout.delimiter}'
        empty = np.fromiter(map(len, map(str.strip, block, repeat(padding))), int, len(block)) == 0
        count = layout.shape.count
        if max(positions) < count and (cells := split_evenly(block, layout.delimiter, count)):
            columns = [cells[position::count] for position in positions]
        else:
            rows = split_lines(block, layout.delimiter)
            _square_up(rows, block, number, empty, layout, max(positions) + 1)
            columns = [[row[position] for row in rows] for position in positions]
        for text, column in zip(texts, columns, strict=True):
            text.append("\n".join(column))
        numbers.append(number)
        empties.append(empty)
    joined_texts = [plain("\n".join(text)) for text in texts]
    return Body(joined_texts, np.concatenate(numbers), np.concatenate(empties))


def _square_up(
    rows: list[list[str]],
    block: Sequence[str],
    numbers: NDArray[np.int64],
    empty: NDArray[np.bool_],
    layout: Layout,
    wanted: int,
) -> None:
    """Pad rows to `wanted` cells, refusing any whose cells may have moved to other columns."""
    shape = layout.shape
    counts = np.fromiter(map(len, rows), np.int64, len(rows))
    for i in np.flatnonzero((counts != shape.count) | (counts < wanted)).tolist():
        row = rows[i]
        if not empty[i] and (len(row) < layout.shortest or _overflows(row, layout)):
            remedy = (
                'short_rows="pad" if the absent cells are the last ones'
                if len(row) < shape.needed
                else "the right delimiter=..."
            )
            raise ValueError(
                f"line {numbers[i]}, {excerpt(block[i])}, has {len(row)} cell(s) where the other "
                f"rows have {shape.count}; pass skip_lines=[{numbers[i]}] to leave it out, or "
                + remedy
            )
        row += [""] * (wanted - len(row))


def _overflows(row: list[str], layout: Layout) -> bool:
    """Whether a long row has more values than the table has columns. A remark may follow."""
    if len(row) <= layout.shape.count:
        return False
    extra = [kind_of(cell) for cell in row[layout.width :] if cell.strip()]
    if layout.delimiter == SPACES:
        extra = [kind_of(cell) for cell in row[layout.shape.needed :][:1]]
    # A number split in two pushes a number into the column that follows the values.
    pushed = layout.shape.needed < layout.width and kind_of(row[layout.shape.needed]) in VALUES
    return bool(extra) and (extra[0] is not Kind.TEXT or pushed)
