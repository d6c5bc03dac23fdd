"""Splitting lines into cells, and telling what a cell holds."""

import contextlib
import csv
import enum
import re
from collections.abc import Collection, Sequence
from itertools import repeat

SPACES = " "  # as a delimiter: any run of spaces and tabs
COMMENT_MARKS = ("#", "%", "//")
LONGEST_VALUE = 400  # characters: the largest float in full, with room for its decimals

# Words that a program writes for "not measured", in lower case. Excel translates #N/A.
MISSING_WORDS = frozenset(
    {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind", "nat"}
    | {"na", "n/a", "<na>", "null", "none", "#n/a", "#na", "#nv", "#n/d", "#n/b"}
)
# These also stand for "no unit" under a header, so they do not show that a row is data.
PLACEHOLDERS = frozenset({"", "-", "--", "---", ".", "?", "\N{EN DASH}", "\N{EM DASH}"})

# Between groups of three digits, and never a decimal mark.
GROUP_MARKS = "'\N{RIGHT SINGLE QUOTATION MARK}\xa0\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}"
# Not NFKC, which would turn a superscript into one more digit.
_TO_ASCII = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x2212: ord("-")}

_NUMBER = re.compile(
    rf"[-+]?(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?"
    rf"|\d{{1,3}}([.,{GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)[.,]\d+)?)"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?:\d{1,4}[-/.年]\d\d?[-/.月]\d{1,4}日?|\d{4}[-/]\d\d?|\d{4}-?[qm]\d\d?|\d+ days?|\d+d(?= )"
    rf"|\d\d?[-. ]*{_MONTH}[-. ]*\d{{2,4}}|{_MONTH}\.? +\d\d?(?:, *\d{{4}}| +\d{{4}})?)"
)
_CLOCK = r"\d+:(?:\d\d?:\d\d?|\d\d)(?:[.,:]\d+)?(?: ?[ap]m)?(?: ?[a-z]{1,4})?(?: ?[-+]\d\d?:?\d*)?"
DATE = re.compile(_DATE, re.I)
CLOCK = re.compile(_CLOCK, re.I)
_STAMP = re.compile(rf"{_DATE}(?:(?:t|_|,? +){_CLOCK}(?: \d{{4}})?)?|{_CLOCK}")
# 20240301, 20240301T235950, 2024-03-01_23-59-50: without colons, as file names have them.
PACKED_STAMP = re.compile(
    r"^ *((?:19|20)\d\d)-?(0[1-9]|1[0-2])-?([0-2]\d|3[01])"
    r"(?:[T_ -]?([01]\d|2[0-3])[-.]?([0-5]\d)(?:[-.]?([0-5]\d(?:[.,]\d+)?))?)?Z? *$",
    re.M | re.I,
)
_SPACED_CELL = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')


class Kind(enum.Enum):
    NUMBER = enum.auto()
    STAMP = enum.auto()
    MISSING = enum.auto()
    EMPTY = enum.auto()
    TEXT = enum.auto()


VALUES = (Kind.NUMBER, Kind.STAMP)


def plain(text: str) -> str:
    """With full-width characters and the typographic minus sign in ASCII."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def kind_of(cell: str, missing: Collection[str] = ()) -> Kind:
    """What a cell holds, under either decimal mark. `missing` has more words for no value."""
    cell = plain(cell).strip().lower()
    if len(cell) > LONGEST_VALUE:
        return Kind.TEXT
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if cell in PLACEHOLDERS:
        return Kind.EMPTY
    if cell in MISSING_WORDS or cell in missing:
        return Kind.MISSING
    return Kind.STAMP if _STAMP.fullmatch(cell) or PACKED_STAMP.fullmatch(cell) else Kind.TEXT


def is_comment(line: str) -> bool:
    """Whether a line is a remark. A spreadsheet's #N/A or #DIV/0! is a cell."""
    line = line.lstrip()
    if not line.startswith(COMMENT_MARKS):
        return False
    first = re.split(r"[,;|\s]", line, maxsplit=1)[0]
    return first.lower() not in MISSING_WORDS and not re.fullmatch(r"#[A-Z/0]+[!?]", first)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, unquoted and trimmed."""
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the csv module's size limit
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def split_lines(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """The same for many lines at once, and much faster; cells may keep spaces around them."""
    block = "".join(lines)
    if delimiter == SPACES:
        if '"' not in block and block.isascii():
            return list(map(str.split, lines))
    elif '"' not in block:
        return [line.split(delimiter) for line in lines]
    else:
        with contextlib.suppress(csv.Error):
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            if len(rows) == len(lines):  # or else a stray quote has run on into the next line
                return rows
    return [split_line(line, delimiter) for line in lines]


def split_evenly(lines: Sequence[str], delimiter: str, count: int) -> list[str] | None:
    """Faster still: all cells in one list, if each line has `count` and none is quoted."""
    if delimiter == SPACES or set(map(str.count, lines, repeat(delimiter))) != {count - 1}:
        return None
    block = delimiter.join(lines)
    return None if '"' in block else block.split(delimiter)


def filled_width(cells: Sequence[str]) -> int:
    """How many cells there are, leaving out empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def excerpt(text: str) -> str:
    """A line or a cell as a message quotes it."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
