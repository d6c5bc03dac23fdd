import numpy as np
from numpy.typing import NDArray

from .._checks import Array

TILE: int
TANH: int
POLYNOMIAL: int
SPLINE: int

def run(
    theta: Array,
    units: tuple[int, int, int, float],
    u: Array,
    x: Array,
    yhat: Array,
    states: Array | None,
    simd: int,
) -> None: ...
def jacobian(
    theta: Array,
    units: tuple[int, int, int, float],
    u: Array,
    y: Array,
    x: Array,
    entry: NDArray[np.intp],
    dx: Array,
    rows: Array,
    simd: int,
) -> None: ...
def whiten(noise: Array, y: Array, predicted: Array, rows: Array, simd: int) -> None: ...
