"""The clock that an oscilloscope states above a time column that only counts the samples."""

import contextlib
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..columns import matches
from ..stamps import Stamps
from .cells import split_line
from .layout import Layout


def with_stated_clock(stamps: Stamps, lines: Sequence[str], layout: Layout) -> Stamps:
    """Counts as times, if the lines above the data give an Increment; other stamps as they are."""
    rows = [split_line(line, layout.delimiter) for line in lines[: layout.start]]
    step = _setting(rows, ("increment", "x increment", "xincrement"))
    counts = stamps.origin is None and step is not None and stamps.t[0] == round(stamps.t[0])
    if step is None or step <= 0 or not counts or (np.diff(stamps.t) != 1).any():
        return stamps
    return Stamps((_setting(rows, ("start", "x start", "xstart")) or 0.0) + step * stamps.t)


def _setting(rows: list[list[str]], names: Sequence[str]) -> float | None:
    """The number beside one of the names, or else under it."""
    for row, below in pairwise([*rows, []]):
        for column in (column for name in names for column in matches(name, row)):
            for cell in (*row[column + 1 : column + 2], *below[column : column + 1]):
                with contextlib.suppress(ValueError):
                    if np.isfinite(value := float(cell.replace(",", "."))):
                        return value
    return None
