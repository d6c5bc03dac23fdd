"""A stand-in for a number, which records in a graph whatever is done with it."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .graph import ARITY, Graph


class Untraceable(TypeError):
    """A function does something that a graph cannot record. The message says what."""


class Recording(Graph):
    """A graph under trace. It remembers a refusal, in case the function catches the error."""

    refusal: Untraceable | None = None


class Symbol:
    """One node of a graph. `is_condition` marks what NumPy would hold as a boolean."""

    __slots__ = ("graph", "is_condition", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, node: int, is_condition: bool = False) -> None:
        self.graph, self.node, self.is_condition = graph, node, is_condition

    def refuse(self, reason: str) -> NoReturn:
        """Give up the trace."""
        error = Untraceable(reason)
        if isinstance(self.graph, Recording):
            self.graph.refusal = error
        raise error

    def lift(self, value: Any) -> "Symbol":
        """A number or a symbol, as a symbol of this one's graph."""
        if isinstance(value, Symbol):
            if value.graph is not self.graph:
                self.refuse("it keeps values from one call to the next")
            return value
        if not isinstance(value, (float, int, numbers.Real, np.bool_)):
            self.refuse(f"it combines the state with a {type(value).__name__}")
        is_condition = isinstance(value, (bool, np.bool_))
        return Symbol(self.graph, self.graph.constant(float(value)), is_condition)

    def apply(self, name: str, *others: Any) -> "Symbol":
        """One of the tape's operations, with this symbol as its first operand."""
        nodes = [self.lift(other).node for other in others]
        return Symbol(self.graph, self.graph.apply(name, self.node, *nodes))

    def __repr__(self) -> str:
        return "<traced value>"

    def __bool__(self) -> bool:
        self.refuse("it branches on the state or the input (if, while, and, or, min, max)")

    def __float__(self) -> float:
        self.refuse(
            "it needs the state as a plain number (math.sin, float(), compiled code, or storing "
            "it in an array of floats, for which np.zeros_like(x) is the cure)"
        )

    def __index__(self) -> int:
        self.refuse("it turns the state or the input into an integer")

    def __round__(self, digits: int | None = None) -> int:
        self.refuse("it calls round() on the state or the input; use np.round")

    def __copy__(self) -> "Symbol":
        return self

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from .arrays import call_ufunc

        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from .arrays import call_function

        return call_function(function, args, options)

    # The operators are attached below, from the table of rules.
    __add__: Any
    __radd__: Any
    __sub__: Any
    __rsub__: Any
    __mul__: Any
    __rmul__: Any
    __truediv__: Any
    __rtruediv__: Any
    __pow__: Any
    __neg__: Any
    __lt__: Any
    __le__: Any
    __hash__ = None  # type: ignore[assignment]


def _condition(value: Symbol) -> Symbol:
    return Symbol(value.graph, value.node, True)


def _negation(a: Symbol) -> Symbol:
    return _condition(a.apply("equal", 0))


def _truth(a: Symbol) -> Symbol:
    return a if a.is_condition else _negation(_negation(a))


def _closed(name: str) -> Callable[..., Symbol]:
    """An operation that takes booleans to a boolean."""

    def rule(*operands: Symbol) -> Symbol:
        result = operands[0].apply(name, *operands[1:])
        result.is_condition = all(each.is_condition for each in operands[name == "where" :])
        return result

    return rule


def _add(a: Symbol, b: Symbol) -> Symbol:
    if a.is_condition and b.is_condition:  # NumPy's + is "or" here, but its sum() counts
        a.refuse("it adds two comparisons; multiply one of them by 1.0")
    return a.apply("add", b)


def _bitwise(name: str) -> Callable[..., Symbol]:
    def rule(*operands: Symbol) -> Symbol:
        if not all(each.is_condition for each in operands):
            operands[0].refuse("it applies &, |, ^ or ~ to something other than comparisons")
        return RULES[name](*operands)

    return rule


def _remainder(a: Symbol, b: Symbol) -> Symbol:
    rest = a.apply("fmod", b)
    return (rest.apply("sign") * b < 0).apply("where", rest + b, rest)


def _logaddexp(a: Symbol, b: Symbol) -> Symbol:
    # One comparison picks both terms, so their kinks cancel exactly at a == b.
    high, low = ((a < b).apply("where", *pair) for pair in ((b, a), (a, b)))
    return high + (low - high).apply("exp").apply("log1p")


def _sinc(a: Symbol) -> Symbol:
    # Near zero the quotient's derivatives cancel, and seven terms of its series are exact.
    angle, series = math.pi * a, a.lift(1)
    for k in range(14, 0, -2):
        series = 1 - angle * angle * series * (1 / (k * (k + 1)))
    return (angle.apply("absolute") < 0.25).apply("where", series, angle.apply("sin") / angle)


def _direct(name: str) -> Callable[..., Symbol]:
    return lambda a, *others: a.apply(name, *others)


# What each ufunc does to symbols, by its name in NumPy or scipy.special.
RULES: dict[str, Callable[..., Symbol]] = {name: _direct(name) for name in ARITY} | {
    **{name: _closed(name) for name in ("multiply", "minimum", "maximum", "absolute", "where")},
    "add": _add,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": _direct("absolute"),
    "float_power": _direct("power"),
    "square": lambda a: RULES["multiply"](a, a),
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: a.lift(2) ** a,
    "log2": lambda a: a.apply("log") / math.log(2),
    "log10": lambda a: a.apply("log") / math.log(10),
    "logaddexp": _logaddexp,
    "sinc": _sinc,
    "expit": lambda a: (-_logaddexp(a.lift(0), -a)).apply("exp"),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "ceil": lambda a: -(-a).apply("floor"),
    "trunc": lambda a: a.apply("absolute").apply("floor").apply("copysign", a),
    "remainder": _remainder,
    "floor_divide": lambda a, b: ((a - _remainder(a, b)) / b).apply("rint"),
    "clip": lambda a, low, high: a.apply("maximum", low).apply("minimum", high),
    "fmin": lambda a, b: ((a < b) | (b != b)).apply("where", a, b),
    "fmax": lambda a, b: ((a > b) | (b != b)).apply("where", a, b),
    "heaviside": lambda a, b: (a == 0).apply("where", b, a.apply("sign").apply("maximum", 0)),
    "less": lambda a, b: _condition(a.apply("less", b)),
    "less_equal": lambda a, b: _condition(a.apply("less_equal", b)),
    "greater": lambda a, b: _condition(b.apply("less", a)),
    "greater_equal": lambda a, b: _condition(b.apply("less_equal", a)),
    "equal": lambda a, b: _condition(a.apply("equal", b)),
    "not_equal": lambda a, b: _negation(a.apply("equal", b)),
    "isnan": lambda a: a != a,
    "isfinite": lambda a: a.apply("absolute") < math.inf,
    "logical_not": _negation,
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: RULES["maximum"](_truth(a), _truth(b)),
    "logical_xor": lambda a, b: RULES["not_equal"](_truth(a), _truth(b)),
    "invert": _bitwise("logical_not"),
    "bitwise_and": _bitwise("logical_and"),
    "bitwise_or": _bitwise("logical_or"),
    "bitwise_xor": _bitwise("logical_xor"),
}

UNARY_OPERATORS = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
COMPARISONS = {
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal"},
}
BINARY_OPERATORS = {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"},
    **{"mod": "remainder", "floordiv": "floor_divide"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"},
}


def _operator(name: str, *, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    rule, order = RULES[name], -1 if reflected else 1

    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, (np.ndarray, list, tuple)):
            return getattr(np, name)(*(self, other)[::order])
        return rule(*(self, self.lift(other))[::order])

    return method


def _attach_methods() -> None:
    for short, name in UNARY_OPERATORS.items():
        setattr(Symbol, f"__{short}__", RULES[name])
    for short, name in (COMPARISONS | BINARY_OPERATORS).items():
        setattr(Symbol, f"__{short}__", _operator(name))
    for short, name in BINARY_OPERATORS.items():
        setattr(Symbol, f"__r{short}__", _operator(name, reflected=True))
    # On a plain array of objects, np.sin(a) calls the method sin() of each.
    for name, rule in RULES.items():
        ufunc = getattr(np, name, None)
        if isinstance(ufunc, np.ufunc):
            setattr(Symbol, name, rule if ufunc.nin == 1 else _operator(name))


_attach_methods()
