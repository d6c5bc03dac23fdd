"""File names, and writing a file so that a failure leaves the old one whole."""

import contextlib
import errno
import os
import stat
from typing import Any

FilePath = str | os.PathLike[str]


def file_name(path: Any, name: str = "path") -> str:
    """A path as text. Integers are refused: `open` would take them for file descriptors."""
    if not isinstance(path, (str, bytes, os.PathLike)):
        raise TypeError(f"{name} must be a file name or a Path; got {type(path).__name__}")
    return os.fsdecode(path)


def write_atomically(path: FilePath, content: bytes) -> None:
    """Put `content` in the file at `path`, all of it or none.

    A symbolic link is followed, an existing file keeps its permissions, and a read-only one is
    refused. Pipes and devices cannot be replaced, so they are written in place.
    """
    name = file_name(path)
    try:
        old = _status(name)
        if not os.path.basename(name) or (old and not stat.S_ISREG(old.st_mode)):
            with open(name, "wb") as stream:
                stream.write(content)
        elif old and not os.access(name, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        else:
            _replace(os.path.realpath(name), content, old)
    except OSError as error:
        # Name the file that the user asked for, not the draft.
        raise OSError(error.errno, error.strerror or str(error), name) from None


def _status(name: str) -> os.stat_result | None:
    try:
        return os.stat(name)
    except FileNotFoundError:
        return None


def _replace(target: str, content: bytes, old: os.stat_result | None) -> None:
    draft = os.path.join(os.path.dirname(target), f".pysysid-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as stream:
            if old:
                _inherit(draft, old)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(draft)
        raise


def _inherit(draft: str, old: os.stat_result) -> None:
    """Copy owner and mode, as far as this user and this file system allow."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))
