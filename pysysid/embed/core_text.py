"""The part of the C core that an export needs, joined into one text."""

import re
from collections.abc import Iterable
from pathlib import Path

from .paths import core_directory

_INCLUDE = re.compile(r'^#\s*include "(.+)".*\n', re.MULTILINE)


def core_text(patterns: Iterable[str], taken: Iterable[str]) -> str:
    """The files of csrc/src that match `patterns`, in order, with their headers written out once.

    A header that is listed stands where it is listed. That suits X_kernels.h, which both
    X_baseline.c and X_avx2.c include, though only one of them is ever switched on.
    Any of the core's own identifiers that are among `taken` get another name.
    """
    core = core_directory()
    files = [path for pattern in patterns for path in sorted((core / "src").glob(pattern))]
    placed = set(files)

    def expand(path: Path) -> str:
        def include(line: re.Match[str]) -> str:
            places = (folder / line[1] for folder in (path.parent, core / "include"))
            header = next(place for place in places if place.is_file())
            if header in placed:
                return ""
            placed.add(header)
            return expand(header)

        title = f"\n/* ======== {path.relative_to(core).as_posix()} ======== */\n"
        return title + _INCLUDE.sub(include, path.read_text(encoding="utf-8"))

    return re.sub(rf"\b({'|'.join(taken)})\b", r"psi_own_\1", "".join(map(expand, files)))
