"""Covariances of sliding windows: all that subspace methods need of a record.

A window of length L is the vector [u0, y0, u1, y1, ...] of L consecutive samples. Its
covariance is the Gram matrix of the block Hankel matrix, found here without forming that.
"""

from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from .signals import Signals

# Added to the diagonal of a covariance, since exact data make it singular.
RIDGE = 1e-13
# Samples whose lagged products are summed while they are in the processor's cache.
BLOCK = 4096


class Windows:
    """The windows of signals without gaps."""

    def __init__(self, signals: Signals) -> None:
        self.m, self.p = signals.m, signals.p
        self.channels = self.m + self.p
        self._series = [np.hstack([run.u[:, :-1], run.y]) for run in signals.runs]
        self._products: list[list[Array]] = [[] for _ in self._series]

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
        size = length * self.channels
        gram, total = np.zeros((size, size)), np.zeros(size)
        for z, products, sums in zip(self._series, self._products, self._sums, strict=True):
            if len(z) >= 3 * length:
                _extend_products(products, z, length)
                gram += _gram(z, products[:length])
                total += _window_sums(z, sums, length)
            elif len(z) >= length:
                rows = _windows(z, length)
                gram += rows.T @ rows
                total += rows.sum(axis=0)
        count = self.count(length)
        return gram / count - np.outer(total / count, total / count)

    @cached_property
    def _sums(self) -> list[Array]:
        return [np.ones(len(z)) @ z for z in self._series]


def cholesky(covariance: Array) -> Array:
    """The lower factor of a covariance of standardised signals, which may be singular."""
    ridge = RIDGE * max(1.0, covariance.diagonal().max(initial=0.0))
    while True:
        shifted = covariance + ridge * np.eye(len(covariance))
        try:
            return scipy.linalg.cholesky(shifted, lower=True, overwrite_a=True)
        except np.linalg.LinAlgError:
            ridge *= 100


def regress(covariance: Array, sources: int) -> tuple[Array, Array]:
    """Explain the later variables by the first `sources`: coefficients, and what is left."""
    L = cholesky(covariance)
    left = L[sources:, sources:]
    return divide(L[sources:, :sources], L[:sources, :sources]), left @ left.T


def divide(M: Array, lower: Array) -> Array:
    """M times the inverse of a lower triangular matrix."""
    return scipy.linalg.solve_triangular(lower, M.T, lower=True, trans="T", check_finite=False).T


def _windows(z: Array, length: int) -> Array:
    size, channels = length * z.shape[1], z.shape[1]
    return np.lib.stride_tricks.sliding_window_view(z.ravel(), size)[::channels].copy()


def _extend_products(products: list[Array], z: Array, length: int) -> None:
    """Append the sums of z[k] z[k + lag]' over the whole run, up to lag `length` - 1."""
    lags = range(len(products), length)
    sums = np.zeros((len(lags), z.shape[1], z.shape[1]))
    for start in range(0, len(z), BLOCK):
        block = z[start : start + BLOCK].T.copy()
        for total, lag in zip(sums, lags, strict=True):
            later = z[start + lag : start + lag + BLOCK]
            total += block[:, : len(later)] @ later
    products.extend(sums)


def _gram(z: Array, products: list[Array]) -> Array:
    """The Gram matrix of the windows inside `z`.

    With zeros around the run it would be block Toeplitz in the lagged products, so it is that
    less the few windows that hang over either end.
    """
    length, channels = len(products), z.shape[1]
    ahead = np.array(products)
    by_lag = np.concatenate([ahead[:0:-1].transpose(0, 2, 1), ahead])
    lags = np.arange(length) - np.arange(length)[:, None] + length - 1
    gram = by_lag[lags].transpose(0, 2, 1, 3).reshape(length * channels, -1)
    overhanging = _overhanging(z, length)
    return gram - overhanging.T @ overhanging


def _window_sums(z: Array, sums: Array, length: int) -> Array:
    return np.tile(sums, length) - _overhanging(z, length).sum(axis=0)


def _overhanging(z: Array, length: int) -> Array:
    """The windows that reach beyond an end of `z`, with zeros there."""
    zeros = np.zeros((length - 1, z.shape[1]))
    return _windows(np.vstack([z[1 - length :], zeros, z[: length - 1]]), length)
