"""Changes of units that make norms and ranks meaningful.

All factors are powers of two, so scaling rounds nothing.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array

# Channels and states are scaled in turn. More rounds would let loosely coupled parts drift apart.
_ROUNDS = 4


class Scaled(NamedTuple):
    """A system in the variables x / states, u / inputs and y / outputs."""

    A: Array
    B: Array
    C: Array
    states: Array
    inputs: Array
    outputs: Array


def power_of_two(values: Array) -> Array:
    """The nearest powers of two, with 1 in place of 0."""
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def state_scales(A: Array) -> Array:
    """The diagonal of the similarity that balances `A`."""
    if not len(A):  # LAPACK prints a complaint
        return np.ones(0)
    coupling = A - np.diag(np.diag(A))
    return scipy.linalg.lapack.dgebal(coupling, scale=1, permute=0)[3]


def balanced_matrix(A: Array) -> Array:
    """A diagonal similarity of `A` whose rows and columns have like norms."""
    scales = state_scales(A)
    return A * scales / scales[:, None]


def equilibrate(A: Array, B: Array, C: Array) -> Scaled:
    """Give B's columns and C's rows a size near 1, and each state like weights in and out."""
    n = len(A)
    states = np.ones(n)
    for remaining in range(_ROUNDS, -1, -1):
        As, Bs, Cs = A * states / states[:, None], B / states[:, None], C * states
        inputs = 1 / power_of_two(abs(Bs).max(axis=0, initial=0))
        outputs = power_of_two(abs(Cs).max(axis=1, initial=0))
        Bs, Cs = Bs * inputs, Cs / outputs[:, None]
        if not remaining or not n:
            break
        bordered = np.zeros((n + 1, n + 1))
        bordered[:n, :n], bordered[:n, n], bordered[n, :n] = As, abs(Bs).max(1), abs(Cs).max(0)
        scales = state_scales(bordered)
        states = states * scales[:n] / scales[n]
    return Scaled(As, Bs, Cs, states, inputs, outputs)
