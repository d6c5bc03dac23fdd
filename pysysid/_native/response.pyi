import numpy as np
from numpy.typing import NDArray

from .._checks import Array

def respond(E: Array, signals: Array) -> None: ...
def respond_at(
    a: Array,
    rate: float,
    knots: Array,
    derivatives: Array,
    start: Array,
    at: Array,
    origins: NDArray[np.intp],
) -> Array: ...
def whiten(
    c: Array, d: Array, white: float, steps: NDArray[np.intp], rows: Array
) -> tuple[Array, float]: ...
