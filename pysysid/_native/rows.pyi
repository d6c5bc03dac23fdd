import numpy as np
from numpy.typing import NDArray

from .._checks import Array

def parse(
    text: str,
    delimiter: int,
    mark: int,
    targets: NDArray[np.intp],
    values: Array,
    texts: list[list[str]],
) -> bool: ...
