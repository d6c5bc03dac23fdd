"""Reads a column of numbers, with either decimal mark and with marks between thousands."""

import contextlib
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from .body import Cells
from .cells import GROUP_MARKS, MISSING_WORDS, PACKED_STAMP, PLACEHOLDERS

_OTHER = {".": ",", ",": "."}
SWAP_MARKS = str.maketrans(_OTHER)
_MARK_NAMES = {".": "point", ",": "comma"}


def _cell(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^[ \t]*[-+]?(?:{pattern})[ \t]*$", re.M)


# 1,234 alone could be either. These can only have the mark as their decimal mark...
_DECIMAL = {
    mark: _cell(rf"(?![1-9]\d{{0,2}}[{mark}]\d{{3}}[ \t]*$)\d*[{mark}]\d+(?:[eEdD][-+]?\d+)?")
    for mark in _OTHER
}
# ... and these show that the other one stands between thousands.
_GROUPED = {
    mark: _cell(
        rf"[1-9]\d{{0,2}}[{other}]\d{{3}}(?:[{other}]\d{{3}})*(?:[{other}]\d{{3}}|[{mark}]\d+)"
    )
    for mark, other in _OTHER.items()
}
_EITHER = {mark: _cell(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in _OTHER}
_THOUSANDS = re.compile(rf"[-+]?[1-9]\d{{0,2}}([,{GROUP_MARKS}])\d{{3}}(\1\d{{3}})*(\.\d*)?")
# A number, and a unit such as V, °C or m/s2 after it.
_WITH_UNIT = re.compile(
    r"^[ \t]*[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?+[ \xa0]?((?:[^\W\d_²³]|[°%℃])(?:[^\W\d_]|[°%/·^])*+"
    r"(?:(?<=/[a-z])[23]|(?<=\^)\d)?)[ \t]*$",
    re.M,
)
_BELOW_1000 = _cell(r"[1-9]\d{2}")


@dataclass(frozen=True)
class NumberStyle:
    """How a file writes numbers. `sample` holds cells of all its numeric columns, one to a line."""

    decimal: str | None
    missing: Collection[str]
    delimiter: str
    sample: str


def read_numbers(cells: Cells, style: NumberStyle) -> Array:
    """The column's values, NaN where there is none."""
    cells = without_unit(cells, style.missing)
    text, markers = cells.text, style.missing
    if (style.decimal or _decimal_mark(cells, style)) == ",":
        text = text.translate(SWAP_MARKS)
        markers = [*markers, *(marker.translate(SWAP_MARKS) for marker in markers)]
    values = _read_at_once(text)
    if values is None:
        absent = MISSING_WORDS | PLACEHOLDERS | {","} | set(markers)
        values = np.array([_read_cell(item, absent) for item in text.split("\n")])
    for marker in markers:
        with contextlib.suppress(ValueError):
            values[values == float(marker)] = np.nan

    for row in np.flatnonzero(np.isinf(values))[:1]:
        cell = cells.split()[row].strip()
        if np.isinf(values).sum() > 2 and _WITH_UNIT.match(cell):
            raise ValueError(
                f"{cells.describe(row)} has a unit that not all cells of the column share; "
                "export the numbers in one unit, or with none"
            )
        raise ValueError(
            f"{cells.describe(row)} is not a finite number; pass missing=[{cell[:40]!r}] if it "
            f"means not measured, or skip_lines=[{cells.lines[row]}] to leave the line out"
            + (", or another decimal=..." if style.decimal else "")
        )
    return values


def without_unit(cells: Cells, missing: Collection[str]) -> Cells:
    """Bare numbers, if every value in the column is followed by the same unit."""
    digit = re.search(r"\d", cells.text)
    first = digit and _WITH_UNIT.match(cells.text, cells.text.rfind("\n", 0, digit.start()) + 1)
    if not first or first[1].lower() in ("am", "pm") or PACKED_STAMP.match(first[0]):
        return cells
    absent, items = MISSING_WORDS | PLACEHOLDERS | set(missing), cells.split()
    for row, item in enumerate(items):
        if (found := _WITH_UNIT.match(item)) and found[1] == first[1]:
            items[row] = item[: found.start(1)].strip()
        elif item.strip().lower() not in absent:
            return cells
    return replace(cells, text="\n".join(items))


def certain_mark(style: NumberStyle) -> str | None:
    """The table's decimal mark, if every column that has no other mark is sure to be read so."""
    mark = "," if "," in style.sample else "."
    least_telling = Cells("", f"950\n1{mark}500", np.zeros(2, np.int64))
    try:
        return style.decimal or (mark if _decimal_mark(least_telling, style) == mark else None)
    except ValueError:
        return None


def _read_at_once(text: str) -> Array | None:
    """A column of ordinary numbers and gaps, in NumPy's compiled parser; None for any other."""
    if ";" in text:
        return None
    line = ";" + text.replace("\n", ";") + ";"
    for gap in (";;", ";NA;", ";#N/A;"):
        while gap in line:  # twice at most: neighbours share a separator
            line = line.replace(gap, ";nan;")
    try:
        return np.loadtxt([line[1:-1]], delimiter=";", comments=None, ndmin=1)
    except ValueError:
        return None


def _read_cell(cell: str, absent: Collection[str]) -> float:
    """A cell whose decimal mark is a point. Infinity stands for one that cannot be read."""
    try:
        # Python alone takes 1_000 for a number.
        return math.inf if "_" in cell and cell.strip().lower() not in absent else float(cell)
    except ValueError:
        cell = cell.strip().lower()
    if cell in absent:
        return math.nan
    if cell in ("true", "false"):
        return float(cell == "true")
    if grouped := _THOUSANDS.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    try:
        return float(cell.replace("d", "e"))  # Fortran writes 1.5D+00
    except ValueError:
        return math.inf


def _decimal_mark(cells: Cells, style: NumberStyle) -> str:
    """From the column if it shows one, or else from the rest of the table."""
    text = cells.text
    present = [mark for mark in _OTHER if mark in text]
    shown = {m: found for m in present if (found := _DECIMAL[m].search(text))}
    if len(shown) == 2:
        first, second = sorted(shown.values(), key=lambda match: match.start())
        raise ValueError(
            f"{cells.describe_match(second)} has another decimal mark than {first[0].strip()!r} "
            "above it; correct the file, or pass skip_lines=... to leave lines out"
        )
    if len(present) == len(shown):
        return next(iter(shown), ".")

    for mark in _OTHER:
        if _GROUPED[mark].search(text) or _GROUPED[mark].search(style.sample):
            return mark
    doubtful = next(mark for mark in present if mark not in shown)
    example = _EITHER[doubtful].search(text)
    if example is None:  # the mark stands beside other group marks, or in a word
        return next(iter(shown), doubtful)
    elsewhere = {mark for mark in _OTHER if _DECIMAL[mark].search(style.sample)}
    if not shown and elsewhere == {doubtful}:
        return doubtful
    if not shown and not elsewhere:
        # Semicolons are what a spreadsheet writes where the comma is the decimal mark. Points
        # are decimal by default, except there, in a column such as 950, 1.020.
        european = style.delimiter == ";"
        if doubtful == "," and european:
            return ","
        if doubtful == "." and not (european and _BELOW_1000.search(text)):
            return "."
    raise ValueError(
        f"{cells.describe_match(example)} has a {_MARK_NAMES[doubtful]} that is either a decimal "
        'mark or a mark between thousands; pass decimal="." or decimal=","'
    )
