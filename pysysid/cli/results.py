"""The files that commands write. They are checked first, so that no long job ends in vain."""

import errno
import io
import os
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import import_extra
from .._files import FilePath, write_atomically

PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp")


def check_destinations(by_flag: Mapping[str, str | None], sources: Iterable[str]) -> None:
    """Refuse a destination with no folder to go in, or that would overwrite another file in use."""
    taken = list(sources)
    for flag, path in by_flag.items():
        if path is None:
            continue
        if not path:
            raise ValueError(f"{flag} needs a file name; got an empty one")
        if os.path.isdir(path):
            raise IsADirectoryError(errno.EISDIR, f"{flag} needs a file, not a folder", path)
        if not os.path.isdir(os.path.dirname(path) or os.curdir):
            raise FileNotFoundError(errno.ENOENT, "its folder does not exist", path)
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"{flag} {path} would overwrite a file that this command uses")
        taken.append(path)


def _same_file(path: str, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


def prepare_picture(path: FilePath) -> None:
    """Check that a picture of this type can be drawn, and draw without a display."""
    if _picture_format(path) not in PICTURE_FORMATS:
        raise ValueError(f"a picture's name must end in .png, .pdf or .svg; got {path}")
    import_extra("matplotlib", "plot").use("Agg")


def save_picture(figure: Any, path: FilePath) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=_picture_format(path), dpi=150)
    import_extra("matplotlib.pyplot", "plot").close(figure)
    write_atomically(path, content.getvalue())


def _picture_format(path: FilePath) -> str:
    return os.path.splitext(path)[1].removeprefix(".").lower()
