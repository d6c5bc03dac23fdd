"""States in pairs, each pair with two poles of its own.

In such a basis a derivative costs n products a sample and not n^2, which pays at high orders.
"""

import numpy as np

from .._checks import Array

FEWEST_STATES = 9
# Poles that nearly repeat cannot be parted: their basis would be more skewed than this.
MOST_SKEW = 1e4


def pairs_of(n: int) -> list[slice]:
    """The states of each pair. An odd one comes last."""
    return [slice(first, min(first + 2, n)) for first in range(0, n, 2)]


def is_paired(A: Array) -> bool:
    """Whether a large A has nothing but rounding outside 2 x 2 blocks on its diagonal."""
    if len(A) < FEWEST_STATES:
        return False
    pair = np.arange(len(A)) // 2
    return bool(abs(A[pair != pair[:, None]]).max() < 1e-11 * abs(A).max())


def pairing_basis(A: Array) -> Array | None:
    """T for which ``inv(T) @ A @ T`` is paired; None if A is small or there is no sound one."""
    if len(A) < FEWEST_STATES or not np.isfinite(A).all():
        return None
    poles, vectors = np.linalg.eig(A)
    upper, real = vectors[:, poles.imag > 0], np.flatnonzero(poles.imag == 0)
    # Neighbours on the real axis share a pair, in which they can meet and leave it.
    real = real[np.argsort(-poles[real].real)]
    T = np.hstack([np.dstack([upper.real, upper.imag]).reshape(len(A), -1), vectors[:, real].real])
    for pair in pairs_of(len(A)):
        T[:, pair] = np.linalg.qr(T[:, pair])[0]
    return T if np.linalg.cond(T) < MOST_SKEW else None
