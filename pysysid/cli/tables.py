"""Writes columns of numbers as CSV."""

import re
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from .._checks import Array

_BLOCK_ROWS = 4096


def write_csv(stream: TextIO, t: Array, names: Sequence[str], blocks: Sequence[Array]) -> None:
    """A time column, then the columns of `blocks` (T, k) under `names`, to full precision."""
    stream.write(",".join(map(_heading, ["time", *names])) + "\n")
    # Fifteen digits hide the rounding in t0 + k dt, but a fast clock far from zero needs all.
    form = ".15g" if np.diff(np.unique(t)).min(initial=np.inf) > 1e-11 * abs(t).max() else ".17g"
    for start in range(0, len(t), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        values = np.hstack([block[rows] for block in blocks]).tolist()
        lines = zip(t[rows].tolist(), values, strict=True)
        stream.write("".join(f"{time:{form}},{','.join(map(repr, row))}\n" for time, row in lines))


def _heading(name: str) -> str:
    """A name that a spreadsheet shows as text, whether it splits at commas, semicolons or tabs."""
    name = re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", " ".join(name.split()))
    return '"' + name.replace('"', '""') + '"' if re.search('[,;"]', name) else name
