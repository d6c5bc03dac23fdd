import numpy as np
from numpy.typing import NDArray

from .._checks import Array

def tabulate(
    A: Array, B: Array, Q: Array | None, degree: int, intervals: Array, simd: int
) -> NDArray[np.uint8]: ...
def move(table: NDArray[np.uint8], intervals: Array, u: Array, start: Array, end: Array) -> int: ...
