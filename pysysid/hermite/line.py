"""Integrals of a standardised density along one axis: N(z; 0, 1) sum c[k] He_k(z)."""

import numpy as np
import scipy
from numpy.polynomial import hermite_e

from .._checks import Array

# Beyond this the normal density underflows, whatever polynomial multiplies it.
REACH = 39.0


def normal_pdf(z: Array) -> Array:
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)


def partial_integrals(z: Array, degree: int) -> Array:
    """The integral of N He_k up to z, for k = 0 ... degree along a new last axis."""
    z = np.clip(z, -REACH, REACH)
    polynomials = hermite_e.hermevander(z, degree).reshape(*z.shape, degree + 1)[..., :-1]
    tails = -normal_pdf(z)[..., None] * polynomials
    return np.concatenate([scipy.special.ndtr(z)[..., None], tails], axis=-1)


def cdf(series: Array, z: Array) -> Array:
    return partial_integrals(z, len(series) - 1) @ series


def _knots(series: Array) -> Array:
    """Ascending points between which the density keeps its sign."""
    # A leading term too small to matter within reach would spoil the other roots.
    weights = abs(series) * REACH ** np.arange(len(series))
    degree = np.flatnonzero(weights > np.finfo(float).eps)[-1]
    roots = hermite_e.hermeroots(series[: degree + 1]).real
    return np.unique(np.clip([-REACH, *roots, REACH], -REACH, REACH))


def negative_mass(series: Array) -> float:
    knots = _knots(series)
    # Integrate the upper tail from above, so that a tiny mass is not lost beside 1.
    mirrored = series * (-1.0) ** np.arange(len(series))
    rising, falling = np.diff(cdf(series, knots)), -np.diff(cdf(mirrored, -knots))
    return float(np.maximum(-np.where(knots[:-1] > 0, falling, rising), 0.0).sum())


def quantile(series: Array, p: Array) -> Array:
    """The least z at which the distribution function reaches p."""
    knots = _knots(series)
    reached = np.maximum.accumulate(cdf(series, knots))
    piece = np.clip(np.searchsorted(reached, p), 1, len(knots) - 1)
    low, high = knots[piece - 1], knots[piece]
    for _ in range(60):
        middle = (low + high) / 2
        below = cdf(series, middle) < p
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(p == 0, -np.inf, np.where(p == 1, np.inf, high))
