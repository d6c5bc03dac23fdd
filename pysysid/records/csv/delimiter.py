"""Finds what separates the cells of a table."""

import re
from collections.abc import Sequence

from ..columns import Selection
from .cells import SPACES, VALUES, Kind, excerpt, is_comment, kind_of, split_line
from .header import named_in

# In order of trust: commas and spaces also occur inside cells.
CANDIDATES = (";", "\t", "|", ",", SPACES)
ONE_COLUMN = "\x1f"  # a delimiter that no line holds
_SAMPLE_LINES = 60
_RUN_OF_NUMBERS = re.compile(r"(?=.*\d)(?=.*[,;|\s])[-+\d.eE,;|\s]+")


def find_delimiter(head: Sequence[str], selection: Selection, decimal: str | None) -> str:
    """The delimiter under which most digits of the first lines fall in whole numbers or dates."""
    rows = [(i, line) for i, line in enumerate(head) if line.strip() and not is_comment(line)]
    if rows and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', rows[0][1], re.I)):
        return declared[1]
    sample = [line for _, line in rows if re.search(r"\d", line)][-_SAMPLE_LINES:]
    scores = {each: sum(_score(line, each) for line in sample) for each in CANDIDATES}
    whole = sum(_digits(line) for line in sample if kind_of(line.strip('" ')) is Kind.NUMBER)
    enough = max(scores.values()) / 2
    delimiter = next((each for each in CANDIDATES if scores[each] > enough), ONE_COLUMN)
    if whole >= scores.get(delimiter, 0) * (2 if delimiter == "," else 1):
        return ONE_COLUMN
    if delimiter == SPACES and decimal != "," and _has_comma_header(rows, sample):
        return ","
    if delimiter == "," and decimal != "." and _may_be_one_column(head, selection):
        return _comma_or_decimal_mark(rows, decimal)
    return delimiter


def _has_comma_header(rows: list[tuple[int, str]], sample: list[str]) -> bool:
    """Whether a line of bare names has the commas of every row, as t,y above 2024-03-01 06,1."""
    lines = [line for _, line in rows]
    names = next((line for line in lines if re.fullmatch(r"[^\s\d][^\s,]*(,[^\s,]+)+", line)), "")
    return bool(names) and {line.count(",") for line in sample[-5:]} == {names.count(",")}


def _may_be_one_column(head: Sequence[str], selection: Selection) -> bool:
    if len(selection.columns) == 1 and selection.names:
        return not any("," in line and named_in(line, ",", selection.names) for line in head)
    return selection.columns == (0,)


def _digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def _score(line: str, delimiter: str) -> float:
    cells = split_line(line, delimiter)
    if len(cells) < 2:
        return 0.0
    kinds = [(cell, kind_of(cell)) for cell in cells]
    digits = sum(_digits(cell) for cell, kind in kinds if kind in VALUES)
    # A cell that still holds several numbers shows that something else separates them.
    unsplit = any(kind is Kind.TEXT and _RUN_OF_NUMBERS.fullmatch(cell) for cell, kind in kinds)
    return digits / 10 if unsplit else digits


def _comma_or_decimal_mark(rows: list[tuple[int, str]], decimal: str | None) -> str:
    """Lines such as 21,5 are two whole numbers or one fraction; a header tells which."""
    numeric = [(i, line) for i, line in rows if kind_of(split_line(line, ",")[0]) is Kind.NUMBER]
    if not numeric or any("." in line or kind_of(line) is not Kind.NUMBER for _, line in numeric):
        return ","
    above = [line for i, line in rows if i < numeric[0][0]]
    if decimal == "," or (above and len(split_line(above[-1], ",")) == 1):
        return ONE_COLUMN
    if above:
        return ","
    index, line = next((i, line) for i, line in numeric if "," in line)
    raise ValueError(
        f"line {index + 1}, {excerpt(line)}, is two columns or one number with a decimal comma; "
        'pass delimiter="," or decimal=","'
    )
