"""A private copy of a function, in which NumPy's new arrays can hold symbols.

``out = np.zeros(2); out[0] = x[1]`` cannot be traced as it stands: an array of floats takes
only floats. The copy runs the same code, but its globals name a stand-in for NumPy. Neither
NumPy nor the user's module is changed.
"""

import functools
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .arrays import SymbolArray, is_double, wrapped
from .symbol import Symbol

CONSTRUCTORS = frozenset(
    {"array", "asarray", "asanyarray", "ascontiguousarray", "zeros", "ones", "empty", "full"}
    | {"eye", "identity", "diag", "zeros_like", "ones_like", "empty_like", "full_like"}
)
STAND_INS = ("numpy", "numpy.linalg")


def rebound(
    function: Callable[..., Any], stand_in: Callable[[Any], Any] = lambda value: value
) -> Callable[..., Any]:
    """The copy of `function`, and of the Python functions that it names.

    Anything else that they name is replaced by its `stand_in`.
    """
    call = type(function).__call__
    is_callable_object = isinstance(call, FunctionType)
    target = MethodType(call, function) if is_callable_object else function
    return _Rebinder(stand_in).convert(target)


class _Rebinder:
    def __init__(self, stand_in: Callable[[Any], Any]) -> None:
        self.stand_in = stand_in
        self.copies: dict[FunctionType, FunctionType] = {}

    def convert(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return _Owner(value, self) if value.__name__ in STAND_INS else self.stand_in(value)
        if _is_numpy_function(value):
            return _Function(value)
        if isinstance(value, FunctionType):
            return self.copies.get(value) or self._copy(value)
        if isinstance(value, MethodType):
            return MethodType(self.convert(value.__func__), _Owner(value.__self__, self))
        if isinstance(value, functools.partial):
            return functools.partial(self.convert(value.func), *value.args, **value.keywords)
        return self.stand_in(value)

    def _copy(self, function: FunctionType) -> FunctionType:
        if is_library_function(function):
            return function
        scope, originals = dict(function.__globals__), function.__closure__ or ()
        cells = tuple(CellType() for _ in originals)
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        copy.__dict__.update(function.__dict__)
        self.copies[function] = copy  # before going deeper: it may call itself
        for name in names_in(function.__code__) & scope.keys():
            scope[name] = self.convert(scope[name])
        for cell, original in zip(cells, originals, strict=True):
            if original != CellType():
                cell.cell_contents = self.convert(original.cell_contents)
        return copy


def is_library_function(function: FunctionType) -> bool:
    """Whether a function is no part of the user's model."""
    return (function.__module__ or "").partition(".")[0] in ("numpy", "scipy", "pysysid")


def names_in(code: CodeType) -> set[str]:
    """The global and attribute names in some code, and in the functions that it defines."""
    inner = (names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _is_numpy_function(value: Any) -> bool:
    is_numpy = isinstance(value, np.ufunc) or getattr(value, "__module__", None) in STAND_INS
    return is_numpy and callable(value) and not isinstance(value, type)


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_holds_symbols, value))
    return isinstance(value, Symbol) or (isinstance(value, np.ndarray) and value.dtype == object)


class _Owner:
    """A module or an object, whose functions and methods are converted as they are asked for."""

    def __init__(self, original: Any, rebinder: _Rebinder) -> None:
        self.__original, self.__rebinder = original, rebinder

    def __getattr__(self, name: str) -> Any:
        return self.__rebinder.convert(getattr(self.__original, name))


class _Function:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._function.__name__ not in CONSTRUCTORS:
            return wrapped(self._function(*map(_as_traced, args), **options))
        if _holds_symbols(args):
            args = tuple(object if a is float or a is np.float64 else a for a in args)
            if is_double(options.get("dtype")):
                options["dtype"] = object
        result = self._function(*args, **options)
        if any(result is argument for argument in args):  # a copy would hide writes to it
            return result
        return wrapped(result.astype(object) if result.dtype == np.float64 else result)


def _as_traced(value: Any) -> Any:
    """A flat list or a plain array of symbols as a traced array, so that NumPy hands it over."""
    if isinstance(value, (list, tuple)) and _holds_symbols(value):
        is_flat = all(np.ndim(item) == 0 for item in value)
        return np.array(value, dtype=object).view(SymbolArray) if is_flat else value
    return wrapped(value)
