"""SciPy's interpolants as tables.

Unlike NumPy, SciPy hands no call over to the type of its argument, and an interpolant may be kept
anywhere or built inside the function. So while a function is recorded, each class's `__call__` is
wrapped. A call without symbols, from any thread, passes straight through.
"""

import copy
import itertools
import math
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np
import scipy

from .._checks import Array
from . import tables
from .arrays import wrapped
from .symbol import Symbol, Untraceable

# One value of an interpolant, at a point with a symbol for each axis.
Component = Callable[[Sequence[Symbol]], Symbol]


def _cells(taylor: Callable[[tuple[int, ...]], Array], starts: list[Array], degree: int) -> Any:
    """The components of a spline, given its derivatives of each order at the cells' starts."""
    orders = list(itertools.product(range(degree + 1), repeat=len(starts)))
    terms = np.array([taylor(nu) / math.prod(map(math.factorial, nu)) for nu in orders])

    def component(values: Array) -> Component:
        coefficients = values.reshape(*[degree + 1] * len(starts), -1)
        return lambda point: tables.polynomial(*tables.locate(point, starts), coefficients)

    return _components(component, terms, 1 + len(starts))


def _components(make: Callable[[Array], Component], values: Array, leading: int) -> np.ndarray:
    """An array of components, one for each index into the axes after the `leading` ones."""
    if np.iscomplexobj(values):
        raise Untraceable("it interpolates complex values")
    made = np.empty(values.shape[leading:], object)
    for index in np.ndindex(made.shape):
        made[index] = make(values[(..., *index)])
    return made


def _evaluate(
    components: Any, points: np.ndarray, box: Any = (), fill: Any = None, axis: int = 0
) -> Any:
    """At `points` (..., axes), whose shape goes at `axis` of the result.

    `fill` is what lies below and above the `box`, which has a pair of limits for each axis.
    """
    lift = next(item for item in points.flat if isinstance(item, Symbol)).lift
    shape = points.shape[:-1]
    result = np.empty(shape + components.shape, object)
    for at, index in itertools.product(np.ndindex(shape), np.ndindex(components.shape)):
        point = [lift(item) for item in points[at]]
        value = components[index](point)
        if fill is not None:
            ends = [np.broadcast_to(end, components.shape)[index] for end in fill]
            for x, (low, high) in zip(point, box, strict=True):
                value = tables.within(x, low, high, value, *ends)
        result[at + index] = value
    return wrapped(np.moveaxis(result, range(len(shape)), range(axis, axis + len(shape))))


def _column(x: Any) -> np.ndarray:
    return np.asarray(x, dtype=object)[..., None]


def _curve(spline: Any, knots: Array, degree: int, nu: int) -> np.ndarray:
    """The components of derivative `nu` of a spline in one variable."""
    if knots[0] > knots[-1]:
        raise Untraceable("it calls a spline whose knots descend")
    starts, axis = np.unique(knots[:-1]), getattr(spline, "axis", 0)

    def taylor(order: tuple[int, ...]) -> Array:
        values = spline(starts, nu + order[0]) if nu <= degree else 0 * spline(starts)
        return np.moveaxis(values, axis, 0)

    return _cells(taylor, [starts], max(degree - nu, 0))


def _extrapolated(spline: Any, knots: Array, degree: int, x: Any, nu: int, mode: Any) -> Any:
    mode, (low, high) = spline.extrapolate if mode is None else mode, knots[[0, -1]].tolist()
    if mode == "periodic":
        x = low + (wrapped(np.asarray(x, dtype=object)) - low) % (high - low)
    fill = None if mode else (np.nan, np.nan)
    return _evaluate(
        _curve(spline, knots, degree, nu), _column(x), [(low, high)], fill, spline.axis
    )


def _piecewise(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    return _extrapolated(spline, spline.x, len(spline.c) - 1, x, nu, extrapolate)


def _b_spline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    knots = spline.t[spline.k : len(spline.t) - spline.k]
    return _extrapolated(spline, knots, spline.k, x, nu, extrapolate)


def _univariate(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    knots, ext = spline.get_knots(), spline.ext if ext is None else ext
    components = _curve(spline, knots, len(spline.get_coeffs()) - len(knots) + 1, nu)
    fill: Any = None
    if ext in (1, "zeros"):
        fill = 0.0, 0.0
    elif ext in (2, "raise"):
        fill = np.nan, np.nan
    elif ext in (3, "const"):
        if nu:
            raise Untraceable("it asks for a spline's derivative with ext='const'")
        fill = spline(knots[[0, -1]])
    return _evaluate(components, _column(x), [knots[[0, -1]]], fill)


def _interp1d(curve: Any, x: Any) -> Any:
    knots, kind = np.asarray(curve.x, float), curve._kind
    lenient = copy.copy(curve)
    lenient.bounds_error = False

    def sample(at: Any) -> Array:
        return np.moveaxis(lenient(np.asarray(at)), curve.axis, 0)

    if kind == "linear":
        components = _components(
            lambda values: lambda point: tables.broken_line(point[0], knots, values),
            np.moveaxis(curve.y, curve.axis, 0),
            1,
        )
    elif kind == "spline":
        if np.isnan(sample(knots[:1])).all():
            raise Untraceable("it calls a spline through NaN, which is NaN everywhere")
        spline, shape = curve._spline, sample(knots[:1]).shape[1:]
        breaks = spline.t[spline.k : len(spline.t) - spline.k]
        components = _curve(spline, breaks, spline.k, 0).reshape(shape)
    else:
        jumps = knots[:-1] / 2 + knots[1:] / 2 if kind.startswith("nearest") else knots
        if kind in ("nearest", "next"):
            jumps = np.nextafter(jumps, np.inf)
        first = np.nextafter(knots[0], -np.inf) if kind == "previous" else knots[0]
        starts = np.append(first, jumps)
        components = _steps(sample(starts), [starts])
    fill: Any = None
    if curve.bounds_error:
        fill = np.nan, np.nan
    elif not isinstance(curve.fill_value, str):
        fill = sample(np.nextafter(knots[[0, -1]], [-np.inf, np.inf]))
    return _evaluate(components, _column(x), [knots[[0, -1]]], fill, curve.axis)


def _steps(values: Array, starts: list[Array]) -> np.ndarray:
    """The components of a function that is constant on each cell."""
    return _cells(lambda order: values, starts, 0)


def _multilinear(values: Array, axes: list[Array]) -> Component:
    """It reads the corners of a cell, so that the values are the only large table."""

    def component(point: Sequence[Symbol]) -> Symbol:
        corner, shares = point[0].lift(0), []
        for x, axis in zip(point, axes, strict=True):
            piece, (offset,) = tables.locate([x], [axis[:-1]])
            corner = corner * len(axis) + piece
            shares.append(offset / tables.entry(piece, np.diff(axis)))

        def blend(place: Symbol, k: int) -> Symbol:
            if k == len(axes):
                return tables.entry(place, values)
            stride = math.prod(values.shape[k + 1 :])
            low, high = blend(place, k + 1), blend(place + stride, k + 1)
            return (1 - shares[k]) * low + shares[k] * high

        return blend(corner, 0)

    return component


def _grid(grid: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Any:
    method, axes = method or grid.method, [np.asarray(axis, float) for axis in grid.grid]
    values, degrees = np.asarray(grid.values), {"slinear": 1, "cubic": 3, "quintic": 5}
    if nu is not None or min(map(len, axes)) < 2:
        raise Untraceable("it calls RegularGridInterpolator with nu, or on an axis of one point")
    if method == "linear":
        components = _components(lambda each: _multilinear(each, axes), values, len(axes))
    elif method == "nearest":
        middles = [np.nextafter(axis[:-1] + np.diff(axis) / 2, np.inf) for axis in axes]
        components = _steps(
            values, [np.append(a[0], m) for a, m in zip(axes, middles, strict=True)]
        )
    elif method in degrees:
        starts = [axis[:-1] for axis in axes]
        corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1)
        shape = corners.shape[:-1] + values.shape[len(axes) :]
        components = _cells(
            lambda order: grid(corners, method, nu=order).reshape(shape), starts, degrees[method]
        )
    else:
        raise Untraceable(f"it calls RegularGridInterpolator with method={method!r}")

    if isinstance(xi, tuple) and len(xi) > 1:
        points = np.stack(np.broadcast_arrays(*(np.asarray(x, dtype=object) for x in xi)), axis=-1)
    else:
        points = np.asarray(xi[0] if isinstance(xi, tuple) else xi, dtype=object)
        points = points.reshape(-1, len(axes)) if points.ndim < 2 else points
    outside = np.nan if grid.bounds_error else grid.fill_value
    fill = None if outside is None else (outside, outside)
    return _evaluate(components, points, [axis[[0, -1]] for axis in axes], fill)


def _surface(spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    """Its pieces come from a twin, as FITPACK gives no derivative of the highest order."""
    (*knots, weights), degrees = spline.tck, spline.degrees
    axes = [t[k : len(t) - k] for t, k in zip(knots, degrees, strict=True)]
    weights = weights.reshape(len(knots[0]) - degrees[0] - 1, -1)
    twin = scipy.interpolate.NdBSpline(tuple(knots), weights, degrees)
    starts = [np.unique(axis)[:-1] for axis in axes]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1)
    components = _cells(lambda nu: twin(corners, nu=np.add(nu, (dx, dy))), starts, max(degrees))
    x, y = (
        np.clip(wrapped(np.array(at, dtype=object, ndmin=1)), *axis[[0, -1]]).reshape(np.shape(at))
        for at, axis in zip((x, y), axes, strict=True)
    )
    pairs = np.broadcast_arrays(*((x.reshape(-1, 1), y.ravel()) if grid else (x, y)))
    return _evaluate(components, np.stack(pairs, axis=-1))


# By the class's name in scipy.interpolate. CubicSpline, Pchip and Akima derive from PPoly,
# and RectBivariateSpline from BivariateSpline.
TRACED_CALLS: dict[str, Callable[..., Any]] = {
    "PPoly": _piecewise,
    "BPoly": _piecewise,
    "BSpline": _b_spline,
    "UnivariateSpline": _univariate,
    "BivariateSpline": _surface,
    "interp1d": _interp1d,
    "RegularGridInterpolator": _grid,
}


class _Wrapping:
    """Holds the wrappers in place from the first thread's entry until the last one's exit."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                for name, traced in TRACED_CALLS.items():
                    if kind := getattr(scipy.interpolate, name, None):
                        _wrap(kind, traced, self.undo)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


_WRAPPING = _Wrapping()


def taking_symbols() -> AbstractContextManager[None]:
    """Within this, SciPy's interpolants can be called on symbols."""
    return _WRAPPING if "scipy.interpolate" in sys.modules else nullcontext()


def _has_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    is_list = isinstance(value, (list, tuple))
    return any(map(_has_symbol, value)) if is_list else isinstance(value, Symbol)


def _wrap(kind: Any, traced: Callable[..., Any], stack: ExitStack) -> None:
    original = kind.__call__

    def call(self: Any, *args: Any, **options: Any) -> Any:
        if not _has_symbol([*args, *options.values()]):
            return original(self, *args, **options)
        if type(self).__call__ is not call:  # its pieces would be read through the subclass
            raise Untraceable(f"it calls a subclass of {kind.__name__} with its own __call__")
        return traced(self, *args, **options)

    if "__call__" in vars(kind):
        stack.callback(setattr, kind, "__call__", original)
    else:
        stack.callback(delattr, kind, "__call__")
    kind.__call__ = call
