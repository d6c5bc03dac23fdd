"""System identification and state estimation, with a C core.

The names in ``__all__``, here and in `pysysid.twod`, are the public API. Each loads on first
use, which keeps ``import pysysid`` fast.
"""

import sys as _sys
from importlib import import_module as _import_module

from . import _config

__version__ = _config.VERSION


def _read_homes() -> dict[str, str]:
    """The module of each public name, from the lines "from .a.b import c as c" of the stub."""
    with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as stub:
        words = stub.read().replace("(", " ").split()
    return {words[i + 1]: words[i - 1] for i, word in enumerate(words) if word == "import"}


_HOMES = _read_homes()

__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name == "twod":
        return _import_module(".twod", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'pysysid' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _FormerNames:
    """Lets pickles import what has moved, without loading the table before it is needed."""

    def find_spec(self, name: str, path: object, target: object = None) -> object:
        if name.startswith("pysysid.") and name != "pysysid._moved":
            return _import_module("._moved", __name__).find_spec(name, path, self)
        return None


_sys.meta_path.insert(0, _FormerNames())
