"""Series that are probability densities: how far one is from that, and the fit of one that is."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from .. import _config
from .._checks import Array
from .._native.hermite_terms import Terms
from .cubature import wide_points
from .terms import count

if TYPE_CHECKING:
    from .density import HermiteDensity

# A series with more negative mass than this does not pass for a density.
MOST_NEGATIVE_MASS = 0.01
BLEND_NEGATIVE_MASS = 0.9 * MOST_NEGATIVE_MASS

# The fit keeps the series positive at this many points, in a cloud this wide. Together they weigh
# this much beside the samples, in turn: from a light barrier at once, Newton's method would crawl.
BARRIER_POINTS = 4096
BARRIER_SPREAD = 2.0
BARRIER_SHARES = np.geomspace(1e3, 1e-3, 13)

MOST_TERMS = 300
MOST_SAMPLES = 20_000  # more are thinned
MOST_ITERATIONS = 50
CONVERGED = 0.1  # the gain that is left, over the weight of a point of the barrier


def excess_negative_mass(density: "HermiteDensity") -> float:
    """The negative mass if it is too much, and otherwise 0."""
    divergence = density._terms.factorials[1:] @ density._series[1:] ** 2
    if divergence / 4 <= MOST_NEGATIVE_MASS:  # as -(1 + s) <= s**2 / 4 for every s
        return 0.0
    mass = density.negative_mass()
    return mass if mass > MOST_NEGATIVE_MASS else 0.0


def likeliest_series(terms: Terms, z: Array, share: Array) -> Array:
    """The positive series under which standardised samples (N, dims), so weighted, are likeliest.

    The log-likelihood is concave in the coefficients. A cloud of further samples is a
    logarithmic barrier, and Newton's method climbs from the Gaussian.
    """
    first = count(terms.dims, 2)
    if terms.count > MOST_TERMS:
        raise ValueError(
            f"a positive series can be fitted with at most {MOST_TERMS} terms; order "
            f"{terms.degree} in {terms.dims} dimensions has {terms.count}. Lower the order"
        )
    z, share = _thinned(z, share, MOST_SAMPLES)
    z = np.vstack([z, wide_points(terms.dims, BARRIER_POINTS, BARRIER_SPREAD)])
    units = np.eye(terms.count)[first:] / np.sqrt(terms.factorials)
    basis = np.array([terms.evaluate(unit, z, _config.simd) for unit in units])

    c = np.zeros(len(basis))
    for weight in BARRIER_SHARES / BARRIER_POINTS:
        c = _climb(basis, np.append(share, np.full(BARRIER_POINTS, weight)), c, CONVERGED * weight)
    return np.eye(terms.count)[0] + c @ units


def usable_series(terms: Terms, z: Array, share: Array, matched: Array, mass: float) -> Array:
    """The likeliest positive series or, if it is likelier, its blend with one of negative `mass`.

    A positive series is all but Gaussian if its order is odd or the samples have short tails.
    Negative mass is convex in the coefficients, so that the blend passes for a density.
    """
    positive = likeliest_series(terms, z, share)
    blend = positive + (matched - positive) * BLEND_NEGATIVE_MASS / mass

    def loglik(series: Array) -> float:
        values = terms.evaluate(series, z, _config.simd)
        return float(share @ np.log(np.maximum(values, np.finfo(float).tiny)))

    return max(positive, blend, key=loglik)


def _climb(basis: Array, share: Array, c: Array, tolerance: float) -> Array:
    """The maximum of ``share @ log(1 + c @ basis)``, from a start where that is finite."""
    for _ in range(MOST_ITERATIONS):
        slopes = basis / (1 + c @ basis)
        gradient = slopes @ share
        step = scipy.linalg.lstsq((slopes * share) @ slopes.T, gradient)[0]
        if gradient @ step < tolerance:
            break
        change = step @ slopes  # of the series at each point, as a share of it
        length = 0.5 / max(-change.min(), 0.5)
        while share @ np.log1p(length * change) < 0:
            length /= 2
        c = c + length * step
    return c


def _thinned(z: Array, share: Array, most: int) -> tuple[Array, Array]:
    """The samples that have weight, or `most` of them by systematic resampling."""
    if np.count_nonzero(share) <= most:
        return z[share > 0], share[share > 0]
    order = np.argsort(z[:, 0])  # so that no period in the samples can beat with the stride
    picks = np.searchsorted(np.cumsum(share[order]), (np.arange(most) + 0.5) / most)
    return z[order[picks]], np.full(most, 1 / most)
