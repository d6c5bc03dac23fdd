"""Integrals of a standardised density in several dimensions that have no closed form."""

import numpy as np
import scipy

from .. import _config
from .._checks import Array
from .._native.hermite_terms import Terms
from . import line
from .terms import place, table

# Points for the negative mass, and how much wider than z they spread.
LATTICE_POINTS = 2**18
LATTICE_SPREAD = 1.5

# Points for the distribution function: a product rule over up to three axes, or else a lattice.
CDF_NODES = {1: 2048, 2: 256, 3: 48}
CDF_POINTS = 2**17
# The double-exponential rule ends here, where its weights have fallen below rounding.
RULE_REACH = 3.2


def wide_points(dims: int, count: int, spread: float) -> Array:
    """Evenly spread points (count, dims) of a Gaussian with that standard deviation."""
    return spread * scipy.special.ndtri(_lattice(dims, count))


def negative_mass(terms: Terms, series: Array) -> float:
    z = wide_points(terms.dims, LATTICE_POINTS, LATTICE_SPREAD)
    ratio = np.exp(np.square(z).sum(axis=1) * (LATTICE_SPREAD**-2 - 1) / 2)
    negative = np.maximum(-terms.evaluate(series, z, _config.simd), 0.0)
    return float(np.mean(negative * ratio) * LATTICE_SPREAD**terms.dims)


def cdf(terms: Terms, series: Array, factor: Array, corners: Array) -> Array:
    """The integral over ``factor @ z <= corner``, for each row of `corners` (N, n).

    As `factor` is triangular, the bound on each z[k] depends on the earlier ones alone. Each in
    turn is drawn below its bound, as in Genz's method, and the last is integrated exactly.
    """
    last = terms.dims - 1
    fractions, weights = _cube_rule(last)
    leading = table(last, terms.degree)
    # Row j holds the series in the leading axes that multiplies He_j of the last.
    parts = np.zeros((terms.degree + 1, leading.count))
    for term in np.flatnonzero(series):
        *powers, power = terms.powers[term].tolist()
        parts[power, place(tuple(powers))] = series[term]

    totals, z = np.zeros(len(corners)), np.zeros(fractions.shape)
    for i, corner in enumerate(corners):
        mass = weights
        for k in range(last):
            below = scipy.special.ndtr((corner[k] - z[:, :k] @ factor[k, :k]) / factor[k, k])
            z[:, k] = np.clip(scipy.special.ndtri(fractions[:, k] * below), -line.REACH, line.REACH)
            mass = mass * below
        bound = (corner[last] - z @ factor[last, :last]) / factor[last, last]
        for part, integral in zip(
            parts, line.partial_integrals(bound, terms.degree).T, strict=True
        ):
            totals[i] += (mass * integral) @ leading.evaluate(part, z, _config.simd)
    return totals


def _cube_rule(dims: int) -> tuple[Array, Array]:
    """Points (N, dims) and weights (N,) in the unit cube, for an integrand wild at its faces."""
    if dims not in CDF_NODES:
        points = _lattice(dims, CDF_POINTS // 2)  # with their mirrors, odd terms cancel
        return np.vstack([points, 1 - points]), np.full(CDF_POINTS, 1 / CDF_POINTS)
    t = np.linspace(-RULE_REACH, RULE_REACH, CDF_NODES[dims])
    nodes = scipy.special.expit(np.pi * np.sinh(t))
    weights = np.cosh(t) * nodes * nodes[::-1]
    index = np.indices([len(t)] * dims).reshape(dims, -1).T.copy()
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def _lattice(dims: int, count: int) -> Array:
    """Points that fill the unit cube more evenly than random ones."""
    ratio = 2.0  # becomes the golden ratio's kin for this dimension: ratio^(dims + 1) = ratio + 1
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dims + 1))
    steps = ratio ** -np.arange(1.0, dims + 1)
    return np.mod(0.5 + np.outer(np.arange(count), steps), 1, dtype=float)
