"""Functions that the core calls back: Python that cannot be traced, and compiled code."""

import re
from typing import Any

import numpy as np
import scipy

from .. import _checks
from .._checks import Array
from .._native import function as native
from .trace import flattened

SIGNATURE = "int (double *, double *, double *, void *)"


def is_compiled(function: Any) -> bool:
    """Whether this is a scipy.LowLevelCallable."""
    return isinstance(function, scipy.LowLevelCallable)


def checked_result(result: Any, name: str, size: int | None) -> Array:
    """What a function returned, as a vector. NaN and infinity are for its caller to judge."""
    name = f"the result of {name}(x, u)"
    if result is None:
        raise TypeError(f"{name} must be an array of real numbers; got None")
    array = _checks._as_floats(flattened(result), name)
    if array.ndim != 1 or not array.size or size not in (None, array.size):
        raise ValueError(f"{name} must have shape ({size or 'p'},); got shape {np.shape(array)}")
    return np.require(array, requirements="A")


class Callback:
    """The counterpart of an `Expression`, with derivatives by finite differences."""

    degree, uses_input = None, True

    def __init__(self, target: Any, name: str, n_states: int, n_inputs: int, n_values: int) -> None:
        if is_compiled(target) and _bare(target.signature) != _bare(SIGNATURE):
            raise ValueError(
                f"a compiled {name} must have the signature {SIGNATURE!r}, for x, u, the result "
                f"and user data; got {target.signature!r}"
            )
        self.target, self.name = target, name
        self.n_states, self.n_inputs, self.n_values = n_states, n_inputs, n_values

    def function(self, order: int, angles: tuple[int, ...] = ()) -> native.Function:
        """The compiled function, with derivatives up to `order`. Values in `angles` may wrap."""
        # A LowLevelCallable is a tuple that starts with a capsule, which SciPy's C code reads too.
        target = tuple.__getitem__(self.target, 0) if is_compiled(self.target) else self.target
        sizes = self.n_states, self.n_inputs, self.n_values
        return native.CallbackFunction(target, self._convert, sizes, order, angles)

    def _convert(self, result: Any) -> Array:
        return checked_result(result, self.name, self.n_values)


def _bare(signature: str) -> str:
    return re.sub(r"\bconst\b|\s", "", signature)
