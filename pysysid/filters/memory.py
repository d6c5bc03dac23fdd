"""Arrays for a filter's results."""

import math
import sys

import numpy as np

from .._checks import Array

HUGE_PAGE = 2**21
LEAST_ADVISED = 2**22  # bytes from which NumPy asks Linux for huge pages


def new_array(shape: tuple[int, ...]) -> Array:
    """An empty array that, if it is large, lies on whole huge pages.

    The first write to an ordinary page can cost as much as the steps that fill it.
    """
    size = 8 * math.prod(shape)
    if size < HUGE_PAGE // 2 or sys.platform != "linux":
        return np.empty(shape)
    block = np.empty(max(LEAST_ADVISED, size + -size % HUGE_PAGE + HUGE_PAGE), np.uint8)
    start = -block.ctypes.data % HUGE_PAGE
    return block[start : start + size].view(np.float64).reshape(shape)
