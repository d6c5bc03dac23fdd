import numpy as np
from numpy.typing import NDArray

from .._checks import Array

MAX_DEGREE: int
MAX_ENTRIES: int

def cholesky(P: Array) -> Array | None: ...

class Terms:
    dims: int
    degree: int
    count: int
    powers: NDArray[np.uint8]
    factorials: Array
    def __init__(self, dims: int, degree: int) -> None: ...
    def evaluate(self, c: Array, z: Array, simd: int) -> Array: ...
    def project(self, z: Array, weights: Array, simd: int) -> Array: ...
    def substitute(self, c: Array, F: Array, to: Terms, a: Array, C: Array) -> Array: ...
    def rearrange(self, c: Array, a: Array, B: Array, to: Terms) -> Array: ...
