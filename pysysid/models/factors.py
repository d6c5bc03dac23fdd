"""Covariances as factors L, with P = L L'. Leading axes are stacks of matrices."""

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Array

EPS = float(np.finfo(float).eps)
MAX_DOUBLINGS = 64  # 2^64 steps outlast any pole that can be told from 1


def covariance_factor(P: Array) -> Array:
    """A square factor of a positive semidefinite matrix, which may be singular.

    It comes from the correlations, whose eigenvalues at rounding level are zero in any units.
    """
    std = np.sqrt(np.maximum(np.diagonal(P, axis1=-2, axis2=-1), 0.0))[..., None]
    unit = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(P / unit / unit.swapaxes(-1, -2))
    values = np.where(values > 4 * EPS * P.shape[-1], values, 0.0)
    return std * vectors * np.sqrt(values)[..., None, :]


def compress(L: Array) -> Array:
    """A factor of the same covariance with no more columns than rows."""
    return np.asarray(np.linalg.qr(L.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


def gram(L: Array) -> Array:
    """L L', exactly symmetric."""
    # The squares of smaller entries underflow, which would leave a covariance without its variance.
    L = np.where(abs(L).max(axis=-1, keepdims=True, initial=0.0) < 1e-154, 0.0, L)
    P = L @ L.swapaxes(-1, -2)
    return P / 2 + P.swapaxes(-1, -2) / 2


def poles_of(A: Array) -> NDArray[np.complex128]:
    """The eigenvalues of a finite matrix; for a small one, NumPy's checks would cost more."""
    real, imaginary = scipy.linalg.lapack.dgeev(A, compute_vl=False, compute_vr=False)[:2]
    return real + 1j * imaginary


def spectral_radius(A: Array) -> float:
    """The largest modulus of a pole; infinite for a matrix that has overflowed."""
    if not np.isfinite(A).all():
        return np.inf
    return float(np.abs(poles_of(A)).max()) if len(A) else 0.0


def balance_matrix(A: Array, *, permute: bool = False) -> tuple[Array, Array]:
    """T^-1 A T with rows and columns of like size, and T, which is diagonal unless it permutes."""
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and discards them
        return scipy.linalg.matrix_balance(A, permute=permute)


def stationary_factor(F: Array, L: Array) -> Array | None:
    """A wide factor of P = F P F' + L L' for a stable F, by doubling; None if that diverges."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(MAX_DOUBLINGS):
            later, variances = F @ L, np.vecdot(L, L)
            if (np.vecdot(later, later) <= EPS**2 * variances).all():
                return L if np.isfinite(variances).all() else None
            L, F = np.concatenate([L, later], axis=1), F @ F
            if L.shape[1] > len(L) + 128:  # a product with a wide factor costs less than a QR
                L = compress(L)
    return None
