"""Covariances of sliding windows: all that subspace methods need of a record.

A window of length L is the vector [u0, y0, u1, y1, ...] of L consecutive samples. Its
covariance is the Gram matrix of the block Hankel matrix, found here without forming that.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import NumericalError
from .signals import Signals

# Added to the diagonal of a covariance, since exact data make it singular.
RIDGE = 1e-13
# Samples whose lagged products are summed while they are in the processor's cache.
BLOCK = 8192


class Windows:
    """The windows of signals without gaps."""

    def __init__(self, signals: Signals) -> None:
        self.m, self.p = signals.m, signals.p
        self.channels = self.m + self.p
        self._series = [
            np.ascontiguousarray(np.hstack([run.u[:, :-1], run.y])) for run in signals.runs
        ]
        self._products: list[list[Array]] = [[] for _ in self._series]
        self._covariances: dict[int, Array] = {}

    def count(self, length: int) -> int:
        """How many windows of that length there are."""
        return sum(max(len(z) - length + 1, 0) for z in self._series)

    def inputs(self, first: int, last: int) -> NDArray[np.intp]:
        """Where the inputs of samples first to last - 1 are in a window."""
        return (self.channels * np.arange(first, last)[:, None] + np.arange(self.m)).ravel()

    def outputs(self, first: int, last: int) -> NDArray[np.intp]:
        """Where the outputs of samples first to last - 1 are in a window."""
        starts = self.channels * np.arange(first, last)[:, None] + self.m
        return (starts + np.arange(self.p)).ravel()

    def covariance(self, length: int) -> Array:
        """The covariance of the windows about their mean, which removes the operating point."""
        if length not in self._covariances:
            self._covariances[length] = self._covariance(length)
        return self._covariances[length]

    def _covariance(self, length: int) -> Array:
        size = length * self.channels + 1
        moments = np.zeros((size, size))
        for z, products in zip(self._series, self._products, strict=True):
            if len(z) >= 3 * length:
                _extend_products(products, z, length)
                moments += _moments(z, products[:length])
            elif len(z) >= length:
                rows = _windows(z, length)
                moments += rows.T @ rows
        moments /= self.count(length)
        return moments[1:, 1:] - moments[1:, :1] * moments[0, 1:]


def cholesky(covariance: Array) -> Array:
    """The lower factor of a covariance, which may be singular, from its upper triangle."""
    ridge = RIDGE * max(1.0, covariance.diagonal().max())
    while ridge < np.inf:
        shifted = covariance.T.copy("F")
        shifted.flat[:: len(shifted) + 1] += ridge
        L, failed = scipy.linalg.lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return L
        ridge *= 100
    raise NumericalError("the covariance of the data's windows is not finite")


def regress(covariance: Array, sources: int) -> tuple[Array, Array]:
    """Explain the later variables by the first `sources`: coefficients, and what is left."""
    L = cholesky(covariance)
    left = L[sources:, sources:]
    return divide(L[sources:, :sources], L[:sources, :sources]), left @ left.T


def divide(M: Array, lower: Array) -> Array:
    """M times the inverse of a lower triangular matrix."""
    return scipy.linalg.blas.dtrsm(1.0, lower, M, side=True, lower=True)


def _windows(z: Array, length: int) -> Array:
    """The windows of `z` as rows, each after a 1, whose products are the sums and the count."""
    count, size = len(z) - length + 1, length * z.shape[1]
    rows = np.ones((count, 1 + size))
    rows[:, 1:] = np.ndarray((count, size), buffer=z, strides=(z.itemsize * z.shape[1], z.itemsize))
    return rows


def _extend_products(products: list[Array], z: Array, length: int) -> None:
    """Append the sums of z[k] z[k + lag]' over the whole run, up to lag `length` - 1."""
    lags = range(len(products), length)
    sums = np.zeros((len(lags), z.shape[1], z.shape[1]))
    for start in range(0, len(z) if lags else 0, BLOCK):
        block = z[start : start + BLOCK].T.copy()
        for total, lag in zip(sums, lags, strict=True):
            later = z[start + lag : start + lag + BLOCK]
            total += block[:, : len(later)] @ later
    products.extend(sums)


def _moments(z: Array, products: list[Array]) -> Array:
    """The Gram matrix of `_windows`.

    With zeros around the run it would be block Toeplitz in the lagged products, so it is that
    less the few windows that hang over either end.
    """
    length, channels = len(products), z.shape[1]
    ahead = np.array(products)
    by_lag = np.concatenate([ahead[:0:-1].transpose(0, 2, 1), ahead])
    strip = by_lag.transpose(1, 0, 2).reshape(channels, -1)
    size = length * channels
    gram = np.full((size + 1, size + 1), len(z) + length - 1.0)
    gram[0, 1:] = gram[1:, 0] = np.tile(np.ones(len(z)) @ z, length)
    for row in range(0, size, channels):
        gram[1 + row : 1 + row + channels, 1:] = strip[:, size - channels - row :][:, :size]
    ends = np.vstack([z[len(z) + 1 - length :], np.zeros((length - 1, channels)), z[: length - 1]])
    overhanging = _windows(ends, length)
    return gram - overhanging.T @ overhanging
