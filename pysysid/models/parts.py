"""What a nonlinear model or a sensor may have beside f and h."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._native import function as native
from ..tracing.adopt import ModelFunction, adopt, restore, stored
from ..tracing.callback import Callback, is_compiled
from ..tracing.expression import Expression


class Part:
    """One of the user's functions, ready to run. `_reason` says why it could not be traced."""

    def __init__(self, function: ModelFunction, reason: str | None = None) -> None:
        self._function, self._reason = function, reason

    def _values(self, x: Any, u: Any) -> Array:
        x = _checks.vector(x, "x", self._function.n_states)
        u = _checks.vector(u, "u", self._function.n_inputs)
        return self._function.function(0).values(x[None], u[None])[0]


class VaryingCovariance(Part):
    """A covariance that depends on x and u. Calling it gives the matrix."""

    def __init__(self, function: ModelFunction, size: int, reason: str | None = None) -> None:
        super().__init__(function, reason)
        self._size = size

    def __call__(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        values, size = self._values(x, u), self._size
        return values.reshape(size, size) if values.size == size * size else values * np.eye(size)

    def __mul__(self, factor: float) -> VaryingCovariance:
        g = self._function
        if isinstance(g, Callback):
            sizes = g.n_states, g.n_inputs, g.n_values
            return VaryingCovariance(Callback(Scaled(self, factor), g.name, *sizes), self._size)
        copy = Expression.from_fields(g.to_fields(), g.n_states, g.n_inputs)
        scaled = Expression(copy.graph, _times(copy, copy.values, factor))
        return VaryingCovariance(scaled, self._size)

    def __repr__(self) -> str:
        return f"<covariance ({self._size}, {self._size}), a function of x and u>"


class Normalizer(Part):
    """A model's `normalize`. Calling it on x (n,) gives the normal form of that state."""

    def __call__(self, x: ArrayLike) -> Array:
        return self._values(x, None)

    def __repr__(self) -> str:
        return "<a function of x>"


def checked_noise(given: Any, name: str, size: int, n: int, m: int, trace: bool) -> Any:
    """A covariance argument, as a matrix (size, size) or a `VaryingCovariance`."""
    if not _is_function(given):
        return _checks.covariance(given, name, size)
    if isinstance(given, VaryingCovariance):
        given = given._function
    elif not is_compiled(given):
        given = Entries(given, name, size)
    function, reason = adopt(given, name, n, m, None, trace=trace, presumed=size * size)
    if function.n_values not in (1, size, size * size):
        raise ValueError(_expected_entries(name, size, (function.n_values,)))
    if function.n_values > native.MAX_SIZE:
        raise ValueError(_expected_entries(name, size, (size, size)))
    return VaryingCovariance(function, size, reason)


def checked_normalizer(given: Any, n: int, trace: bool) -> Normalizer | None:
    """The `normalize` argument."""
    if given is None:
        return None
    if isinstance(given, Normalizer):
        given = given._function
    elif callable(given):
        given = OfStateAlone(given)
    elif not is_compiled(given):
        raise TypeError(f"normalize must be a function of x; got {type(given).__name__}")
    return Normalizer(*adopt(given, "normalize", n, 0, n, trace=trace))


def checked_bounds(given: Any, n: int) -> Array | None:
    """The `bounds` argument as (n, 2), infinite where there is none."""
    if given is None:
        return None
    expected = f"bounds must have a pair (low, high), or None, for each of the {n} states"
    try:
        pairs = [(None, None) if pair is None else pair for pair in given]
        bounds = np.array(
            [[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs], float
        )
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {given!r}") from None
    if bounds.shape != (n, 2):
        raise ValueError(f"{expected}; got {given!r}")
    for i, (low, high) in enumerate(bounds):
        if not low < high:
            raise ValueError(f"bounds[{i}] must have low < high; got ({low:g}, {high:g})")
    return bounds if np.isfinite(bounds).any() else None


def checked_prior(given: Any, n: int) -> tuple[Array, Array] | None:
    """The `prior` argument as a mean (n,) and a covariance (n, n)."""
    if given is None:
        return None
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise ValueError(f"prior must be a pair (x0, P0); got {given!r}")
    mean = _checks.vector(given[0], "the prior's x0", n)
    return _checks.frozen(mean), _checks.frozen(_checks.covariance(given[1], "the prior's P0", n))


def checked_range(given: Any, name: str, channels: int) -> Array | None:
    """A pair (low, high) for each channel."""
    if given is None:
        return None
    pairs = _checks.real_array(given, name)
    if pairs.shape != (channels, 2) or (pairs[:, 0] > pairs[:, 1]).any():
        raise ValueError(f"{name} must have {channels} pair(s) with low <= high; got {given!r}")
    return pairs


def size_shown_by(noise: Any, name: str) -> int | None:
    """The size of a covariance argument, unless it is a scalar or a function."""
    array = np.zeros(()) if _is_function(noise) else _checks.real_array(noise, name)
    return len(array) if array.ndim else None


def compiled(part: Any, order: int) -> native.Function | None:
    """A part's compiled function; None for a matrix, or for None."""
    return part._function.function(order) if isinstance(part, Part) else None


def evaluate(function: native.Function, x: Any, u: Any, n: int, m: int) -> Array:
    """The values at `x` (n,) and `u` (m,), or at each of their rows."""
    x = _checks.real_array(x, "x")
    if x.ndim > 1:
        rows = _checks.series(x, "x", n)
        return function.values(rows, _checks.series(u, "u", m, len(rows)))
    return function.values(_checks.vector(x, "x", n)[None], _checks.vector(u, "u", m)[None])[0]


def _is_function(value: Any) -> bool:
    return callable(value) or is_compiled(value)


def all_traced(*functions: Any) -> bool:
    """Whether none of these calls back. A matrix, or None, does not."""
    return not any(isinstance(getattr(g, "_function", g), Callback) for g in functions)


def uses_input(h: ModelFunction, R: Any) -> bool:
    """Whether a correction needs u."""
    return h.uses_input or (isinstance(R, Part) and R._function.uses_input)


def reasons_untraced(*parts: Any) -> list[str | None]:
    return [part._reason for part in parts if isinstance(part, Part)]


def stored_parts(settings: dict[str, Any]) -> dict[str, Any]:
    """Constructor arguments as stored fields."""
    return settings | {
        name: {"function": stored(part._function), "n_values": part._function.n_values}
        for name, part in settings.items()
        if isinstance(part, Part)
    }


def restored_parts(fields: dict[str, Any], n: int, m: int, p: int) -> dict[str, Any]:
    """The inverse of `stored_parts`, for n states, m inputs and p outputs."""

    def function(name: str, m: int) -> ModelFunction:
        n_values = _checks.integer(fields[name]["n_values"], "n_values", 1, native.MAX_SIZE)
        return restore(fields[name]["function"], name, n, m, n_values)

    parts: dict[str, Part] = {
        name: VaryingCovariance(function(name, m), size)
        for name, size in (("Q", n), ("R", p))
        if isinstance(fields.get(name), dict)
    }
    if fields.get("normalize") is not None:
        parts["normalize"] = Normalizer(function("normalize", 0))
    return fields | parts


def with_inputs_as_states(g: ModelFunction, slope: float | None = None) -> ModelFunction:
    """g as a function of the one vector (x, u). With a `slope`, its values end with slope * u."""
    n, m = g.n_states, g.n_inputs
    if isinstance(g, Callback):

        def call(both: Array, _: Array) -> Array:
            values = g.function(0).values(both[None, :n], both[None, n:])[0]
            return values if slope is None else np.append(values, slope * both[n:])

        return Callback(call, g.name, n + m, 0, g.n_values + m * (slope is not None))
    wide = Expression.from_fields(g.to_fields(), n + m, 0)
    if slope is None:
        return wide
    return Expression(wide.graph, wide.values + _times(wide, range(n, n + m), slope))


def _times(expression: Expression, nodes: Iterable[int], factor: float) -> list[int]:
    graph = expression.graph
    return [graph.apply("multiply", node, graph.constant(factor)) for node in nodes]


# Pickles of untraced models refer to the next three classes by name.


class Entries:
    """A function that gives a covariance, as one that gives a flat list."""

    def __init__(self, function: Any, name: str, size: int) -> None:
        self.function, self.name, self.size = function, name, size

    def __call__(self, x: Any, u: Any) -> Any:
        result = self.function(x, u)
        shape = np.shape(result) if isinstance(result, np.ndarray) else _nested_shape(result)
        if len(shape) < 2 or shape[1:] == (1,):
            return result
        if shape != (self.size, self.size) or self.size**2 > native.MAX_SIZE:
            raise ValueError(_expected_entries(self.name, self.size, shape))
        return [entry for row in result for entry in row]


class OfStateAlone:
    """A function of x, as one of x and u."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, x: Any, u: Any) -> Any:
        return self.function(x)


class Scaled:
    """A part's values times a number."""

    def __init__(self, part: Part, factor: float) -> None:
        self.part, self.factor = part, factor

    def __call__(self, x: Any, u: Any) -> Array:
        return self.factor * self.part._values(x, u)


def _nested_shape(value: Any) -> tuple[int, ...]:
    """The shape of a list of rows, which may hold symbols; () for anything else."""
    if not isinstance(value, (list, tuple)):
        return ()
    lengths = {len(row) if isinstance(row, (list, tuple)) else np.size(row) for row in value}
    return (len(value), *sorted(lengths))


def _expected_entries(name: str, size: int, shape: tuple[int, ...]) -> str:
    whole = f" or ({size}, {size})" if size * size <= native.MAX_SIZE else ""
    return (
        f"the result of {name}(x, u) must be a scalar or have shape ({size},){whole}; "
        f"got shape {shape}"
    )
