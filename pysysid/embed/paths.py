"""Where the C core's headers and sources are, for programs that compile it in."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def core_directory() -> Path:
    """The folder that holds include/ and src/: inside an installed package, beside a checkout's."""
    for directory in (_PACKAGE / "csrc", _PACKAGE.parent / "csrc"):
        if (directory / "include" / "pysysid" / "core.h").is_file():
            return directory
    raise FileNotFoundError(f"the C core is missing from {_PACKAGE / 'csrc'}; reinstall pysysid")


def get_include() -> str:
    """The directory to give a C compiler with ``-I``, for ``#include <pysysid/pysysid.h>``.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path(ps.get_include(), "pysysid", "pysysid.h").is_file()
    True
    """
    return str(core_directory() / "include")


def get_sources() -> list[str]:
    """The absolute paths of the core's C files, sorted.

    They need a C99 compiler, `get_include` on the include path, and the maths library.

    Examples
    --------
    The command that compiles your own program with the core:

    >>> command = ["cc", "-O2", f"-I{ps.get_include()}", "main.c", *ps.get_sources(), "-lm"]
    >>> any(path.endswith("kalman.c") for path in ps.get_sources())
    True
    """
    return sorted(str(path) for path in (core_directory() / "src").glob("*/*.c"))
