"""A short cut for the usual body: rows of one length, with bare numbers in the chosen columns.

It declines whatever `read_body` and `read_numbers` would have to think about, so that it can
change only how long reading takes. Both round each number correctly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._native import rows as native
from .delimiter import CANDIDATES, ONE_COLUMN
from .layout import Layout
from .numerals import NumberStyle, certain_mark


class CleanBody(NamedTuple):
    """The columns of numbers as `values` (T, n), and the others as text, a cell to a line."""

    values: Array
    texts: list[str]


def read_clean_body(
    blocks: Sequence[tuple[str, int]],
    layout: Layout,
    style: NumberStyle,
    numeric: Sequence[int],
    textual: Sequence[int],
) -> CleanBody | None:
    """The columns at the positions `numeric` and `textual`; None unless the rows are clean.

    Each of the `blocks` is some lines as one text, and their number.
    """
    mark, delimiter, positions = certain_mark(style), layout.delimiter, [*numeric, *textual]
    if mark is None or mark == delimiter or delimiter not in (*CANDIDATES, ONE_COLUMN):
        return None
    if style.missing or max(positions) >= layout.shape.count or set(numeric) & set(textual):
        return None
    targets = np.full(layout.shape.count, -1, np.intp)
    targets[positions] = range(len(positions))
    values, start = np.empty((sum(count for _, count in blocks), len(numeric))), 0
    texts: list[list[str]] = [[] for _ in textual]
    for text, count in blocks:
        part, start = values[start : start + count], start + count
        if not native.parse(text, ord(delimiter), ord(mark), targets, part, texts):
            return None
    # A row with no number may be spacing rather than a sample.
    if np.isnan(values[np.isnan(values[:, 0])]).all(axis=1).any():
        return None
    return CleanBody(values, ["\n".join(cells) for cells in texts])
