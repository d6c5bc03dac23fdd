import numpy as np
from numpy.typing import NDArray

from .._checks import Array

class Scorer:
    squares: float
    def __init__(
        self,
        y: Array,
        u: Array,
        diffuse: NDArray[np.uint8],
        steps_M: int,
        steps_W: int,
        first: int,
        index: int,
    ) -> None: ...
    def cost(self, entries: Array) -> float: ...
    def add_slopes(
        self, entries: Array, slopes: Array, gradient: Array, information: Array
    ) -> float: ...
