"""The part of the C core that an export needs, joined into one text."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from .paths import core_directory

_INCLUDE = re.compile(r'^#\s*include "(.+)".*\n', re.MULTILINE)


def core_text(patterns: Iterable[str], taken: Iterable[str]) -> str:
    """The files whose names match `patterns`, in order, with their headers written out once.

    A header that is listed stands where it is listed. That suits X_kernels.h, which a file for
    each instruction path includes, though only one of them is ever switched on.
    Any of the core's own identifiers that are among `taken` get another name.
    """
    core = core_directory()
    files = [path for name in patterns for path in sorted(core.glob(f"src/*/{name}"))]
    placed = set(files)

    def expand(path: Path) -> str:
        def include(line: re.Match[str]) -> str:
            places = (folder / line[1] for folder in (path.parent, core / "include"))
            header = Path(os.path.normpath(next(place for place in places if place.is_file())))
            if header in placed:
                return ""
            placed.add(header)
            return expand(header)

        title = f"\n/* ======== {path.relative_to(core).as_posix()} ======== */\n"
        return title + _INCLUDE.sub(include, path.read_text(encoding="utf-8"))

    return re.sub(rf"\b({'|'.join(taken)})\b", r"psi_own_\1", "".join(map(expand, files)))
