"""Keeps importable the private modules and classes that released pickles name."""

import sys
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from typing import Any

# The released name of a package, module or class, and its name now, both without "pysysid.".
# The longest match decides: "a.b": "c.d" moves all of a.b, and "a.b.Old": "e.New" one class of it.
MOVED: dict[str, str] = {
    "identify.arx._ARXFit": "identify.arx.ARXFit",
    "identify.compare": "identify.validation.compare",
    "identify.fit": "identify.estimation.fit",
    "identify.hankel_svd": "identify.realization.hankel_svd",
    "identify.impulse": "identify.realization.impulse",
    "identify.markov": "identify.realization.markov",
    "identify.residuals": "identify.validation.residuals",
}


def _new_name(name: str) -> str | None:
    name = name.removeprefix("pysysid.")
    old = max((old for old in MOVED if f"{name}.".startswith(f"{old}.")), key=len, default=None)
    return old and f"pysysid.{MOVED[old]}{name.removeprefix(old)}"


def find_spec(name: str, path: Any, finder: Any) -> ModuleSpec | None:
    """For a module that something left: itself, or an empty one, forwarding the names it lacks."""
    if not _new_name(name) and not any(f"pysysid.{old}".startswith(f"{name}.") for old in MOVED):
        return None
    others = sys.meta_path[sys.meta_path.index(finder) + 1 :]
    found = filter(None, (other.find_spec(name, path) for other in others))
    spec = next(found, ModuleSpec(name, None, is_package=True))
    spec.loader = _Forwarder(spec.loader)  # type: ignore[assignment]
    return spec


class _Forwarder:
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        def forward(name: str) -> Any:
            if name.startswith("__") or not (new := _new_name(f"{module.__name__}.{name}")):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return resolve_name(new)

        module.__getattr__ = forward
        if self.loader:
            module.__loader__ = module.__spec__.loader = self.loader
            self.loader.exec_module(module)
