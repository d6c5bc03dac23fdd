"""Base classes for what is immutable and what can be stored."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from ._checks import Array, frozen, real_array

FORMAT_VERSION = 2  # of the fields in saved files and in pickles
Layout = dict[str, tuple[int, ...]]  # the name and shape of each part of a state, in order


class Stored:
    """An object that `save`, `load`, pickle and copy all take apart in the same way.

    Fields are part of the file format: None, booleans, numbers, strings, arrays, lists,
    string-keyed dicts and other public `Stored` objects. `_from_fields` validates them as
    it would a user's arguments.
    """

    _field_names: ClassVar[tuple[str, ...]]  # attributes; or override `_to_fields`

    def _to_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._field_names}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(**fields)

    def __reduce__(self) -> tuple[Any, ...]:
        cls, fields = type(self), self._to_fields()
        base = next(
            c for c in cls.__mro__ if issubclass(c, Stored) and c.__module__.startswith("pysysid.")
        )
        if base in (cls, Stored):
            return _restore, (cls, fields, FORMAT_VERSION)
        # A user's subclass may take other arguments, and hold attributes of its own.
        own = vars(self).keys() - vars(base._from_fields(fields)).keys()
        attributes = {name: vars(self)[name] for name in own}
        return _restore_subclass, (cls, base, fields, attributes, FORMAT_VERSION)


def _restore(cls: type[Stored], fields: dict[str, Any], version: int = 1) -> Stored:
    """Pickles refer to this function and the next by name. Those of version 1 give no version."""
    if version != FORMAT_VERSION:
        from .storage import migrate

        fields = migrate(cls, fields, version)
    return cls._from_fields(fields)


def _restore_subclass(
    cls: type, base: type[Stored], fields: dict[str, Any], attributes: Any, version: int = 1
) -> Stored:
    restored = _restore(base, fields, version)
    object.__setattr__(restored, "__class__", cls)
    vars(restored).update(attributes)
    return restored


class Immutable:
    """Attributes are set once, through `_set`, which keeps read-only copies of arrays."""

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            self.__dict__[name] = frozen(value) if isinstance(value, np.ndarray) else value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; cannot set {name!r}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; cannot delete {name!r}")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Base of result dataclasses, which repeat this decorator.

    A result takes over the arrays it is given and makes them read-only, so never pass it one
    that the user or a mutable object holds.
    """

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for item in value if isinstance(value, (list, tuple)) else (value,):
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        Result.__post_init__(self)

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        values = ((name, getattr(self, name)) for name in shown if not name.startswith("_"))
        body = ", ".join(f"{name}={brief(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({body})"


def brief(value: Any) -> str:
    """A value on one line: small arrays in full, large ones by shape."""
    if isinstance(value, np.ndarray):
        if value.size > 9:
            return f"<array {value.shape}>"
        return " ".join(np.array2string(value, precision=5, separator=", ").split())
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def unpack(state: Array, layout: Layout) -> dict[str, Array]:
    """The parts of a compiled object's state, by name."""
    named, start = {}, 0
    for name, shape in layout.items():
        named[name] = state[start : start + math.prod(shape)].reshape(shape)
        start += named[name].size
    return named


def pack(named: dict[str, Any], layout: Layout, *, nan_ok: bool = False) -> Array:
    """The inverse of `unpack`, with checks."""
    parts = []
    for name, shape in layout.items():
        part = real_array(named[name], name, nan_ok=nan_ok)
        if part.shape != shape:
            raise ValueError(f"{name} must have shape {shape}; got shape {part.shape}")
        parts.append(part.ravel())
    return np.concatenate(parts)
