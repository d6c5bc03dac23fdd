"""A short cut for the usual body: rows of one length, with bare numbers in the chosen columns.

It declines whatever `read_body` and `read_numbers` would have to think about, so that it can
change only how long reading takes. They parse such numbers with the same `numpy.loadtxt`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from .cells import COMMENT_MARKS, SPACES
from .layout import Layout
from .numerals import SWAP_MARKS, NumberStyle, certain_mark

_BLOCK_LINES = 8192
_DELIMITERS = (",", ";", "\t", "|", SPACES)


class CleanBody(NamedTuple):
    """The columns of numbers as `values` (T, n), and the others as text, a cell to a line."""

    values: Array
    texts: list[str]


def read_clean_body(
    rows: Sequence[str],
    layout: Layout,
    style: NumberStyle,
    numeric: Sequence[int],
    textual: Sequence[int],
) -> CleanBody | None:
    """The columns at the positions `numeric` and `textual`; None unless the rows are clean."""
    mark, count = certain_mark(style), layout.shape.count
    if mark in (None, layout.delimiter) or layout.delimiter not in _DELIMITERS or style.missing:
        return None
    if max(*numeric, *textual, 0) >= count or set(numeric) & set(textual):
        return None
    # With a field for every column, loadtxt checks the length of each row.
    kinds = dict.fromkeys(numeric, "f8") | dict.fromkeys(textual, "O")
    dtype = np.dtype([(str(i), kinds.get(i, "U1")) for i in range(count)])

    values = np.empty((len(rows), len(numeric)))
    texts: list[list[str]] = [[] for _ in textual]
    for start in range(0, len(rows), _BLOCK_LINES):
        block = _parse(rows[start : start + _BLOCK_LINES], layout.delimiter, mark == ",", dtype)
        if block is None:
            return None
        for column, position in enumerate(numeric):
            values[start : start + len(block), column] = block[str(position)]
        for text, position in zip(texts, textual, strict=True):
            if "nan" in (cells := block[str(position)].tolist()):  # it may have been empty
                return None
            text.append("\n".join(cells))
    # A row with no number may be spacing rather than a sample.
    if not np.isfinite(values).all() and (np.isinf(values).any() or np.isnan(values).all(1).any()):
        return None
    joined = ["\n".join(text) for text in texts]
    return CleanBody(values, [t.translate(SWAP_MARKS) for t in joined] if mark == "," else joined)


def _parse(
    rows: Sequence[str], delimiter: str, decimal_comma: bool, dtype: np.dtype[Any]
) -> NDArray[Any] | None:
    text = "\n".join(rows)
    if not text.isascii() or not text.strip() or any(m in text for m in ('"', *COMMENT_MARKS)):
        return None
    if decimal_comma:
        text = text.translate(SWAP_MARKS)
        rows = text.split("\n")
    block = _load(rows, delimiter, dtype)
    if block is None and delimiter != SPACES:
        block = _load(_with_gaps_filled(text, delimiter).split("\n"), delimiter, dtype)
    return block


def _load(rows: Sequence[str], delimiter: str, dtype: np.dtype[Any]) -> NDArray[Any] | None:
    separator = None if delimiter == SPACES else delimiter
    try:
        block = np.loadtxt(rows, dtype, comments=None, delimiter=separator, ndmin=1)
    except ValueError:
        return None
    return block if len(block) == len(rows) else None  # it passes over blank lines


def _with_gaps_filled(text: str, delimiter: str) -> str:
    text = f"\n{text}\n"
    for gap in (2 * delimiter, 2 * delimiter, delimiter + "\n", "\n" + delimiter):
        text = text.replace(gap, "nan".join(gap))  # neighbouring gaps take two passes
    return text[1:-1]
