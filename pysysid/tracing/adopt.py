"""Decides how a user's function will run: as a tape if it can be traced, or as a callback."""

import pickle
from typing import Any

from . import trace as tracer
from .callback import Callback, checked_result, is_compiled
from .expression import Expression
from .symbol import Untraceable

ModelFunction = Expression | Callback


def adopt(
    function: Any,
    name: str,
    n_states: int,
    n_inputs: int,
    n_values: int | None,
    *,
    trace: bool,
    presumed: int | None = None,
) -> tuple[ModelFunction, str | None]:
    """The function ready to run, and the reason if it was to be traced and is not.

    It must have `n_values` values, if that is given. `presumed` stands in where the function
    cannot be tried out.
    """
    adopted, failure = None, None
    if isinstance(function, (Expression, Callback)):
        adopted = function
    elif not (callable(function) or is_compiled(function)):
        raise TypeError(f"{name} must be a function of (x, u); got {type(function).__name__}")
    elif not is_compiled(function):
        if not n_inputs and _expects_none(function, n_states):
            function = WithoutInput(function)
        try:
            adopted = tracer.trace(function, n_states, n_inputs) if trace else None
        except Untraceable as error:
            failure = error
    if adopted is None:
        size = _tried_size(function, name, n_states, n_inputs, n_values, failure)
        size = size or n_values or presumed
        if size is None:
            raise ValueError(
                f"the length of {name}(x, u) is unknown, because it could not be tried out: "
                "pass n_outputs="
            )
        adopted = Callback(function, name, n_states, n_inputs, size)

    if n_values not in (None, adopted.n_values):
        raise ValueError(
            f"the result of {name}(x, u) must have shape ({n_values},); "
            f"got shape ({adopted.n_values},)"
        )
    if (adopted.n_states, adopted.n_inputs) != (n_states, n_inputs):
        raise ValueError(f"changing n_states or n_inputs needs a new {name} as well")
    return adopted, None if failure is None else f"{name} cannot be traced: {failure}"


class WithoutInput:
    """Passes None for an empty u. Pickles refer to this class by name: it cannot move."""

    def __init__(self, function: tracer.UserFunction) -> None:
        self.function = function

    def __call__(self, x: Any, u: Any) -> Any:
        return self.function(x, None)


def _expects_none(function: tracer.UserFunction, n_states: int) -> bool:
    """Whether the function gives values only if it learns of no inputs by ``u is None``."""
    return not tracer.gives_values(function, n_states, 0) and tracer.gives_values(
        WithoutInput(function), n_states, 0
    )


def _tried_size(
    function: Any,
    name: str,
    n_states: int,
    n_inputs: int,
    n_values: int | None,
    failure: Untraceable | None,
) -> int | None:
    """How many values the function gives on numbers; None if no probe is in its domain."""
    if is_compiled(function):
        return None
    for outcome in tracer.probe(function, n_states, n_inputs):
        if not isinstance(outcome, Exception):
            return len(checked_result(outcome, name, n_values))
        error = outcome
    if failure is not None and type(failure.__cause__) is type(error):
        # The same error on symbols and on numbers is a fault of the function, not of the trace.
        error.add_note(f"raised by {name}(x, u), with x ({n_states},) and u ({n_inputs},)")
        raise error
    return None


def stored(function: ModelFunction) -> Any:
    """The tape of a traced function. A callback can only be pickled."""
    return function.to_fields() if isinstance(function, Expression) else UntracedFunction(function)


def restore(field: Any, name: str, n_states: int, n_inputs: int, n_values: int) -> ModelFunction:
    """The inverse of `stored`."""
    if isinstance(field, UntracedFunction):
        return Callback(field.target, name, n_states, n_inputs, n_values)
    if not isinstance(field, dict):
        raise ValueError(f"{name} must be a tape; got {type(field).__name__}")
    return Expression.from_fields(field, n_states, n_inputs)


class UntracedFunction:
    """A callback among stored fields. Pickles refer to this class by name: it cannot move."""

    def __init__(self, callback: Callback) -> None:
        self.name, self.target = callback.name, callback.target

    def __getstate__(self) -> dict[str, Any]:
        if is_compiled(self.target):
            raise pickle.PicklingError(f"cannot pickle {self.name}, a compiled callback")
        return vars(self)
