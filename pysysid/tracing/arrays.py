"""Arrays of symbols, and what NumPy's functions do with them.

An array of objects already knows how to be indexed, joined, summed and multiplied. This module
adds the functions that would otherwise ask a symbol for its value or its truth.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import tables
from .symbol import RULES, Symbol, Untraceable


class SymbolArray(np.ndarray):
    """An array of symbols and numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call_function(function, args, options)

    def __setitem__(self, index: Any, value: Any) -> None:
        """``x[x < 0] = 0`` is recorded as a choice at every entry."""
        if _is_mask(index) and index.shape == self.shape and np.ndim(value) == 0:
            index, value = ..., _where(index, value, self)
        super().__setitem__(index, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if not is_double(dtype):
            return super().astype(dtype, *args, **options)
        return self * 1.0


def is_double(dtype: Any) -> bool:
    """Whether a dtype argument asks for float64, which is what a symbol stands for."""
    return dtype is not None and np.dtype(dtype) == np.float64


def wrapped(value: Any) -> Any:
    """Mark the arrays of objects in a result as traced; a 0-d one becomes its item."""
    if type(value) in (tuple, list):
        return type(value)(wrapped(item) for item in value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        is_item = value.ndim == 0 and value.item() is not None  # None: np.empty, still unfilled
        return value.item() if is_item else value.view(SymbolArray)
    return value


def _is_mask(index: Any) -> bool:
    """Whether an index is an array of traced comparisons."""
    return isinstance(index, SymbolArray) and all(
        item.is_condition if isinstance(item, Symbol) else isinstance(item, (bool, np.bool_))
        for item in index.flat
    )


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _elementwise(name: str, on_numbers: Callable[..., Any], count: int, **identity: Any) -> Any:
    def each(*items: Any) -> Any:
        for item in items:
            if isinstance(item, Symbol):
                return RULES[name](*map(item.lift, items))
        return np.asarray(on_numbers(*items))[()]

    return np.frompyfunc(each, count, 1, **identity)


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """A ufunc, or its reduce, accumulate or outer, on anything that holds symbols."""
    name = ufunc.__name__
    (out,) = options.pop("out", (None,))
    dtype = options.pop("dtype", None)
    options.pop("casting", None)
    logical = name in ("logical_and", "logical_or")
    if not (dtype is None or is_double(dtype) or np.dtype(dtype) == object or logical):
        raise Untraceable(f"it asks np.{name} for dtype {np.dtype(dtype)}")
    if options.pop("where", True) is not True or method == "at":
        raise Untraceable(f"it applies np.{name} to a selection")

    if ufunc.signature:  # matmul and its kin need only + and *
        result = ufunc(*map(_plain, inputs), **options)
    elif name not in RULES:
        raise Untraceable(f"it calls {name}, which has no traced form")
    elif method == "__call__" and all(isinstance(item, (Symbol, float, int)) for item in inputs):
        symbol = next(item for item in (*inputs, None) if not isinstance(item, (float, int)))
        result = RULES[name](*map(symbol.lift, inputs)) if symbol is not None else ufunc(*inputs)
    else:
        reducible = {"identity": ufunc.identity} if method == "reduce" else {}
        traced = _elementwise(name, ufunc, ufunc.nin, **reducible)
        result = getattr(traced, method)(*map(_plain, inputs), **options)
    if out is None:
        return wrapped(result)
    out[...] = result
    return out


def call_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Any other NumPy function: the traced form if there is one, or else NumPy's own code."""
    if function in FUNCTIONS:
        return wrapped(FUNCTIONS[function](*args, **options))
    args = tuple(_plain(a).view(SymbolArray) if isinstance(a, Symbol) else a for a in args)
    if is_double(options.get("dtype")):
        options = options | {"dtype": object}
    return wrapped(np.empty(0).__array_function__(function, (np.ndarray,), args, options))


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise Untraceable("it asks np.where for indices")
    return _elementwise("where", np.where, 3)(*map(_plain, (condition, *choices)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = np.atleast_1d(_plain(x)).view(SymbolArray)
    is_vector = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (is_vector and ord == 2):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    if not is_vector or ord == 0:
        raise Untraceable(f"it takes a norm with ord={ord!r}, which has no traced form")
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    return (abs(x) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)


def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination, with the row exchanges recorded as `where`."""
    a, b = _plain(a), _plain(b)
    size = len(a)
    if a.shape != (size, size) or b.ndim > 2:
        raise Untraceable("it solves something other than one square system")
    rows = list(np.column_stack([a, b]).view(SymbolArray))
    for i in range(size):
        for j in range(i + 1, size):
            larger = abs(rows[j][i]) > abs(rows[i][i])
            pair = np.array([rows[i], rows[j]])
            rows[i], rows[j] = wrapped(_where(larger, pair[::-1], pair))
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return np.array(rows)[:, size:].reshape(b.shape)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = np.asarray(xp, dtype=float), _plain(fp)
    np.interp(0.0, xp, np.zeros(fp.shape), period=period)  # for NumPy's own errors
    if period is not None:
        x, period, left, right = wrapped(_plain(x)) % abs(period), abs(period), None, None
        order = np.argsort(xp % period)
        xp, fp = xp[order] % period, fp[[order[-1], *order, order[0]]]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
    ends = fp[0] if left is None else left, fp[-1] if right is None else right
    symbols = [item for item in (*ends, *_plain(x).flat, *fp) if isinstance(item, Symbol)]
    if not symbols:
        return np.interp(_plain(x).astype(float), xp, fp.astype(float), *ends)

    def each(item: Any) -> Symbol:
        at = symbols[0].lift(item)
        return tables.within(at, xp[0], xp[-1], tables.broken_line(at, xp, fp), *ends)

    return np.frompyfunc(each, 1, 1)(_plain(x))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.interp: _interp,
    np.sinc: lambda x: _elementwise("sinc", np.sinc, 1)(_plain(x)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
}
