"""Records a Python function as an expression, and checks the record against the function."""

import functools
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .arrays import SymbolArray
from .expression import Expression
from .randomness import random_generators
from .rebind import rebound
from .splines import taking_symbols
from .symbol import Recording, Symbol, Untraceable

UserFunction = Callable[[Any, Any], Any]

# Far above the rounding that separates NumPy from the C library, far below a real difference.
RELATIVE_TOLERANCE = 1e-8
CANCELLATION_TOLERANCE = 1e-13


def trace(function: UserFunction, n_states: int, n_inputs: int) -> Expression:
    """The expression of function(x, u).

    Raises `Untraceable` if there is none. Its cause, if any, is an error of the function's own.
    """
    generators = random_generators(function)
    before = [state() for state in generators]
    outcomes = list(probe(function, n_states, n_inputs))
    if before != [state() for state in generators]:  # the values may show it only now and then
        raise Untraceable("it draws random numbers")
    # Before any symbol is passed, since a function with a memory would keep it.
    if not _agree(_numbers(next(probe(function, n_states, n_inputs))), _numbers(outcomes[0])):
        raise Untraceable("its values differ from call to call: it is random or keeps state")
    try:
        expression = _record(function, n_states, n_inputs)
    except Exception as first:
        try:
            expression = _record(rebound(function), n_states, n_inputs)
        except Exception as second:
            # The copy gets further, but any other error in it may be the copying's fault.
            error = second if _refusal(second) else first
            raise _explained(error) from (None if _refusal(error) else error)
    _verify(expression, outcomes)
    return expression


def flattened(result: Any) -> Any:
    """A function's result as a sequence. Items may be one-element arrays, as `x[0] + u` is."""
    if isinstance(result, (list, tuple)):
        return [v.item() if isinstance(v, np.ndarray) and v.size == 1 else v for v in result]
    if isinstance(result, np.ndarray) and result.ndim != 1 and result.shape[1:] in ((), (1,)):
        return np.asarray(result).reshape(-1)
    return result if np.ndim(result) else [result]


@functools.lru_cache(maxsize=16)
def probe_points(n_states: int, n_inputs: int) -> tuple[Array, Array]:
    """Rows of x and of u to try a function on. The first is inside most functions' domains."""
    rng, size = np.random.default_rng(0), n_states + n_inputs
    mixed = rng.standard_normal(size)
    points = np.array([rng.uniform(0.2, 0.9, size), mixed, -3 * mixed])
    return points[:, :n_states].copy(), points[:, n_states:].copy()


def probe(function: UserFunction, n_states: int, n_inputs: int) -> Iterator[Any]:
    """What the function returns, or the exception that it raises, at each probe point."""
    for x, u in zip(*probe_points(n_states, n_inputs), strict=True):
        try:
            with np.errstate(all="ignore"):
                outcome = function(x.copy(), u.copy())
            if isinstance(outcome, (np.ndarray, list)):  # it may be a buffer that is reused
                outcome = outcome.copy()
        except Exception as error:
            outcome = error
        yield outcome


def gives_values(function: UserFunction, n_states: int, n_inputs: int) -> bool:
    """Whether the function returns numbers at some probe point."""
    return any(map(_numbers, probe(function, n_states, n_inputs)))


def _record(function: UserFunction, n_states: int, n_inputs: int) -> Expression:
    graph = Recording(n_states, n_inputs)
    leaves = np.empty(n_states + n_inputs, dtype=object)
    leaves[:] = [Symbol(graph, node) for node in range(len(leaves))]
    x, u = (part.copy().view(SymbolArray) for part in (leaves[:n_states], leaves[n_states:]))
    with taking_symbols():
        result = function(x, u)
    if graph.refusal:
        raise graph.refusal
    return Expression(graph, [leaves[0].lift(item).node for item in flattened(result)])


def _verify(expression: Expression, outcomes: list[Any]) -> None:
    if not expression.values:
        raise Untraceable("it returns no values")
    sizes = expression.n_states, expression.n_inputs
    rows = expression.function(0).values(*probe_points(*sizes))
    for traced, outcome in zip(rows.tolist(), outcomes, strict=True):
        if not isinstance(outcome, Exception) and not _agree(traced, _numbers(outcome)):
            raise Untraceable(
                "it gives other values on numbers than when traced: it may test the type of its "
                "arguments, or keep state"
            )


def _numbers(outcome: Any) -> list[float]:
    """The values in a probe's outcome; none if it is an error or not a real vector."""
    try:
        items = list(flattened(outcome))
        return [] if any(isinstance(v, complex) for v in items) else [float(v) for v in items]
    except (TypeError, ValueError):
        return []


def _agree(traced: list[float], actual: list[float]) -> bool:
    # Outside the function's domain there is nothing to compare with.
    pairs = [(a, b) for a, b in zip(actual, traced, strict=False) if a - a == 0]
    floor = CANCELLATION_TOLERANCE * max((abs(a) for a, _ in pairs), default=0.0)
    close = all(abs(a - b) <= RELATIVE_TOLERANCE * abs(a) + floor for a, b in pairs)
    return close and len(actual) == len(traced)


def _refusal(error: BaseException | None) -> Untraceable | None:
    """The refusal behind an error: NumPy wraps some in errors of its own."""
    while error is not None and not isinstance(error, Untraceable):
        error = error.__cause__
    return error


def _explained(error: Exception) -> Untraceable:
    """Why the trace failed, and at which line of the user's code."""
    reason = _refusal(error) or f"on traced values it raised {type(error).__name__}: {error}"
    libraries = Path(__file__).parent, Path(np.__file__).parent
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not any(Path(frame.filename).is_relative_to(folder) for folder in libraries):
            return Untraceable(f"{reason}, at {Path(frame.filename).name}:{frame.lineno}")
    return Untraceable(str(reason))
