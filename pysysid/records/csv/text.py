"""From the bytes of a file to its lines, whatever the encoding and the line endings."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ..columns import fold

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\x93NUMPY": "a NumPy file",
}
_CODE_PAGES = ("cp932", "cp1252", "gbk", "cp949", "big5", "euc_jp", "cp1251", "cp1250")
_HEAD_BYTES = 1 << 16
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_ALONE = re.compile(r"(?<![A-Za-z])[^\0-\x7f](?![A-Za-z])|[^\0-\x7f](?=[^\0-\x7f])")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_STARTS_A_ROW = re.compile(r"\s*[-+]?\d[-+\d.:/ eET]*[,;\t|]")
_LONGEST_CELL = 50  # lines
_END_CHARACTERS = 1 << 18  # at each end of a long text, which are split into lines at once


@dataclass
class Text:
    """A file's lines. `doubtful` says that letters outside ASCII may have been decoded wrongly.

    `ended` says that the last line has its line break, and so was written whole.

    Making a million lines takes longer than parsing them. So the lines `unsplit` of a long text
    are blank until `split_all`, and stand in `middle` instead.
    """

    lines: list[str]
    doubtful: bool
    ended: bool
    unsplit: range = range(0)
    middle: str = ""

    def split_all(self) -> None:
        if self.unsplit:
            self.lines[self.unsplit.start : self.unsplit.stop] = self.middle.split("\n")
            self.unsplit, self.middle = range(0), ""

    def require(self, start: int, stop: int) -> None:
        """Make sure of the lines from `start` up to `stop`."""
        if start < self.unsplit.stop and stop > self.unsplit.start:
            self.split_all()

    def blocks(self, start: int, stop: int) -> list[tuple[str, int]]:
        """Those lines, which must surround any unsplit ones, as texts with their line counts."""
        if not self.unsplit:
            return [("\n".join(self.lines[start:stop]), stop - start)]
        above, below = self.lines[start : self.unsplit.start], self.lines[self.unsplit.stop : stop]
        middle = (self.middle, len(self.unsplit))
        return [("\n".join(above), len(above)), middle, ("\n".join(below), len(below))]


def read_lines(content: bytes | str, encoding: str | None, names: Sequence[str]) -> Text:
    """Decode and split. `names`, which the header should hold, help to tell the code page."""
    text, doubtful = (
        (content, False) if isinstance(content, str) else _decode(content, encoding, names)
    )
    # A logger that loses power pads its file with NULs, and DOS ends one with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    if len(re.findall(r"[\0-\x08\x0e-\x1a]", text[:1000])) > len(text[:1000]) / 20:
        raise ValueError("the file is not text; if it is, pass its encoding=...")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    top, bottom = text.find("\n", _END_CHARACTERS), text.rfind("\n", 0, -_END_CHARACTERS)
    if 0 < top < bottom and text.find('"', top // 2) < 0:
        lines, middle = text[:top].split("\n"), text[top + 1 : bottom]
        unsplit = range(len(lines), len(lines) + middle.count("\n") + 1)
        quoted = len(lines)
        lines += [""] * len(unsplit)
        lines += text[bottom + 1 :].split("\n")
    else:
        lines, middle, unsplit = text.split("\n"), "", range(0)
        quoted = len(lines)
    if '"' in text:
        lines[:quoted] = _with_quoted_lines_joined(lines[:quoted])
    if ended := text.endswith("\n"):
        lines.pop()
    return Text(lines, doubtful, ended, unsplit, middle)


def _decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"the file is {kind}, not text; save or export it as CSV")
    encoding = encoding or _wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding must name a text encoding; got {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return _decode_code_page(raw, names)
        before = raw[: error.start].decode(encoding, "replace")
        line = max(before.count("\n"), before.count("\r")) + 1
        raise ValueError(
            f"line {line} is not valid {encoding} ({error.reason}); "
            "the file is damaged, or needs another encoding=..."
        ) from None


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte-order mark or from the zero byte beside every digit."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_code_page(raw: bytes, names: Sequence[str]) -> tuple[str, bool]:
    """Digits and separators are alike in all these code pages: only names can come out wrong."""
    head = raw[:_HEAD_BYTES]
    wanted = [fold(name) for name in names if not name.isascii()]
    for page in _CODE_PAGES if wanted else ():
        decoded = fold(head.decode(page, "replace"))
        if all(name in decoded for name in wanted):
            return raw.decode(page, "replace"), False
    if _is_shift_jis(head):
        return raw.decode("cp932", "replace"), False
    # Windows-1252, or UTF-8 in which an editor left a few such bytes.
    text = raw.decode("utf-8", "surrogateescape")
    # Western words seldom have three accented letters in a row; other scripts always do.
    runs = re.findall(rb"[\x80-\xff]{3,}", head)
    doubtful = any("\ufffd" in run.decode("utf-8", "replace") for run in runs)
    return re.sub("[\udc80-\udcff]", lambda byte: _STRAY_BYTES[ord(byte[0])], text), doubtful


def _is_shift_jis(head: bytes) -> bool:
    """Western text can be valid Shift-JIS too, but only as rare kanji inside Latin words."""
    try:
        text = codecs.getincrementaldecoder("cp932")().decode(head)
    except UnicodeDecodeError:
        return False
    common = any(b"\x81" <= char.encode("cp932") < b"\xa0" for char in _ALONE.findall(text))
    return common or any(symbol in text for symbol in "℃Ωμ")


def _with_quoted_lines_joined(lines: list[str]) -> list[str]:
    """Put a quoted cell with line breaks on one line, leaving blanks to keep the numbering."""
    unbalanced = [i for i, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(unbalanced):
        if last - first > _LONGEST_CELL or not _OPEN_QUOTE.search(lines[first]):
            continue
        # Two stray quotes must not swallow the rows between them.
        if not any(map(_STARTS_A_ROW.match, lines[first + 1 : last + 1])):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines
