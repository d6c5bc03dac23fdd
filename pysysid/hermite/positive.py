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

# The fit keeps the series positive at this many points, which weigh this much beside the samples.
BARRIER_POINTS = 4096
BARRIER_SHARE = 1e-3
BARRIER_SPREAD = 2.0

MOST_TERMS = 300
MOST_ENTRIES = 2**22  # samples times terms; more samples are thinned
MOST_ITERATIONS = 200
CONVERGED = 1e-9  # the gain in the mean log-likelihood that is left


def excess_negative_mass(density: "HermiteDensity") -> float:
    """The negative mass if it is too much, and otherwise 0."""
    divergence = density._terms.factorials[1:] @ density._series[1:] ** 2
    if divergence / 4 <= MOST_NEGATIVE_MASS:  # as -(1 + s) <= s**2 / 4 for every s
        return 0.0
    mass = density.negative_mass()
    return mass if mass > MOST_NEGATIVE_MASS else 0.0


def likeliest_series(terms: Terms, z: Array, share: Array) -> Array:
    """The positive series under which standardised samples (N, dims), so weighted, are likeliest.

    The log-likelihood is concave in the coefficients. A faint cloud of further samples is a
    logarithmic barrier, and Newton's method climbs from the Gaussian.
    """
    first = count(terms.dims, 2)
    if terms.count > MOST_TERMS:
        raise ValueError(
            f"a positive series can be fitted with at most {MOST_TERMS} terms; order "
            f"{terms.degree} in {terms.dims} dimensions has {terms.count}. Lower the order"
        )
    z, share = _thinned(z, share, MOST_ENTRIES // terms.count)
    z = np.vstack([z, wide_points(terms.dims, BARRIER_POINTS, BARRIER_SPREAD)])
    share = np.append(share, np.full(BARRIER_POINTS, BARRIER_SHARE / BARRIER_POINTS))
    units = np.eye(terms.count)[first:] / np.sqrt(terms.factorials)
    basis = np.array([terms.evaluate(unit, z, _config.simd) for unit in units])

    c, values = np.zeros(len(basis)), np.ones(len(z))
    for _ in range(MOST_ITERATIONS):
        slopes = basis / values
        gradient = slopes @ share
        step = scipy.linalg.lstsq((slopes * share) @ slopes.T, gradient)[0]
        if gradient @ step < CONVERGED:
            break
        change = step @ slopes  # of each value, as a share of it
        length = 0.9 / max(-change.min(), 0.9)
        while share @ np.log1p(length * change) < 0:
            length /= 2
        c += length * step
        values *= 1 + length * change
    return np.eye(terms.count)[0] + c @ units


def _thinned(z: Array, share: Array, most: int) -> tuple[Array, Array]:
    """The samples that have weight, or `most` of them by systematic resampling."""
    if np.count_nonzero(share) <= most:
        return z[share > 0], share[share > 0]
    order = np.argsort(z[:, 0])  # so that no period in the samples can beat with the stride
    picks = np.searchsorted(np.cumsum(share[order]), (np.arange(most) + 0.5) / most)
    return z[order[picks]], np.full(most, 1 / most)
