import numpy as np
from numpy.typing import NDArray

from .._checks import Array

TILE: int

def run(
    theta: Array, u: Array, y: Array, x: Array, yhat: Array, states: Array | None, simd: int
) -> None: ...
def jacobian(
    theta: Array,
    u: Array,
    y: Array,
    x: Array,
    source: NDArray[np.intp],
    driven: Array,
    weight: Array,
    dx: Array,
    rows: Array,
    paired: bool,
    simd: int,
) -> None: ...
