"""Picks the line of column names from the lines above a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..columns import matches
from .cells import SPACES, VALUES, filled_width, is_comment, kind_of, split_line

_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:s|m|g|V|A|W|N|Pa|Hz|bar|J|K|L|l|Ω|Wh|Nm|mol|rad)|[°º]?[CF]|[°℃%]"
    r"|(?i:deg ?[CF]?|sec(?:ond)?s?|min|h|hr|rpm|psi|ppm|ohms?|volts?|amps?|pct|percent|counts?))"
    r"(?:\^?-?\d|[²³])?"
)
_BRACKETS = r"(?:\([^)]{0,80}\)|\[[^\]]{0,80}\])"
_UNIT = re.compile(rf"[-=_ ]*|{_BRACKETS}|(?:1|{_SYMBOL})(?:[/*·. ]{_SYMBOL})*|[秒分度]")
# Text that is more likely a flawed number than a name or a unit: "about 1.5", "12x", not "1/min".
FLAWED_NUMBER = re.compile(r"(?<!\w)\d+[.,]\d|^[-+]?\d+(?![\d/])")


@dataclass(frozen=True)
class Header:
    """Column names and the 0-based line that holds them; no names where there is no header."""

    index: int = -1
    names: Sequence[str] = ()


def readings(line: str, delimiter: str) -> list[list[str]]:
    """The ways to read a line as names, the likeliest first."""
    bare = re.sub(r"^\s*(#+|%+|//) *", "", line)
    cells = split_line(bare, delimiter)
    # A lone # can also be the name of a column that counts the rows.
    options = [cells, split_line(line, delimiter)] if bare != line else [cells]
    if delimiter == SPACES:
        options += [
            re.split(r"\s{2,}|\t", bare.strip()),
            re.findall(rf"{_BRACKETS}|\S+(?: {_BRACKETS})?", bare),  # Time (s)
        ]
        if cells and cells[0].endswith(":"):  # Data: y x
            options.insert(0, cells[1:])
        if "," in bare:  # numpy.savetxt(..., header="t, u, y")
            options.insert(0, split_line(bare, ","))
    elif len(cells) == 1:  # typed by hand, with another delimiter than the program's
        options += [split_line(bare, other) for other in (",", SPACES)]
    elif delimiter == "\t":  # lined up by hand
        options.append([cell for cell in cells if cell])
    return options


def _plain_readings(line: str, delimiter: str) -> list[list[str]]:
    """With no names to confirm it, a line that lacks the delimiter is a title."""
    options = readings(line, delimiter)
    return options[:1] if delimiter != SPACES and len(options[0]) == 1 else options


def named_in(line: str, delimiter: str, names: Sequence[str]) -> list[list[str]]:
    """The readings of a line that hold all of `names`."""
    return [o for o in readings(line, delimiter) if all(matches(name, o) for name in names)]


def find_header(above: Sequence[str], delimiter: str, width: int, names: Sequence[str]) -> Header:
    """The header of a table of `width` columns, which holds `names` if any line does."""
    nearest_first = [(i, line) for i, line in enumerate(above) if line.strip()][::-1]

    def spans(cells: Sequence[str]) -> bool:
        if delimiter == SPACES:
            return len(cells) == width
        pushed_right = delimiter == "\t" and filled_width(cells) > width and not all(cells[1:width])
        return len(cells) >= width and not pushed_right

    named = [
        Header(i, cells)
        for i, line in (nearest_first if names else ())
        for cells in named_in(line, delimiter, names)
    ]
    if spanning := [header for header in named if spans(header.names)]:
        return min(spanning, key=lambda header: is_comment(above[header.index]))
    if named:
        index, cells = named[0].index, named[0].names
        split = delimiter == "," and len(cells) < width
        cause = ", as when commas are both delimiter and decimal mark," if split else ","
        last = ""
        if len(cells) == width - 1:
            shifted = ", ".join(f"{matches(name, cells)[0] + 1} for {name!r}" for name in names)
            last = f". If the first column holds row names, as R writes them, give {shifted}"
        raise ValueError(
            f"line {index + 1} has {len(cells)} name(s) but the rows have {width} cells{cause} so "
            "the names cannot be matched to columns. If they name the first columns, pass "
            f"{as_header(index)}; or give columns by index, with "
            f"skip_rows={len(above)}{last}"
        )

    candidates = [
        Header(i, cells)
        for i, line in nearest_first
        for cells in [next(filter(spans, _plain_readings(line, delimiter)), [])]
        if _may_be_names(cells, width)
    ]
    return min(candidates, key=lambda each: _rank(each, above, width), default=Header())


def as_header(index: int) -> str:
    """The options that make a 0-based line the header."""
    return f"skip_rows={index} and header=True" if index else "header=True"


def are_units(cells: Sequence[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) / 2


def _may_be_names(cells: list[str], width: int) -> bool:
    """Words in most columns; a title that a spreadsheet padded with separators has only one."""
    kinds = [kind_of(cell) for cell in cells[: filled_width(cells)] if cell]
    return len(kinds) >= min(width, 2) and not any(kind in VALUES for kind in kinds)


def _rank(header: Header, above: Sequence[str], width: int) -> tuple[int, ...]:
    """Lowest for the nearest full line that is not flawed data, units or a remark."""
    cells = header.names[:width]
    units = are_units(cells)
    sparse = not all(cells[1:])
    # Where every line looks like units (t, V, A), the names are the upper one.
    order = header.index if units else -header.index
    return (
        all(map(FLAWED_NUMBER.search, cells)),
        units,
        is_comment(above[header.index]),
        sparse,
        order,
    )
