"""Covariances as factors L, with P = L L'. Leading axes are stacks of matrices."""

import numpy as np

from .._checks import Array

EPS = float(np.finfo(float).eps)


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
