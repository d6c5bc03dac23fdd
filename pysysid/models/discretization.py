"""Exact sampling of continuous linear models.

A Taylor series covers a step short enough for it, and that step is then doubled. Nothing is
inverted and no exponential runs backward in time, so integrators and stiff systems need no
special care. Every operation commutes with a change of units.
"""

from functools import cache
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .._errors import NumericalError
from .factors import compress, covariance_factor, gram

# With |A h| <= 1/2, the first term left out is below 1e-18.
TERMS = 16


def sample_exactly(
    A: Array, B: Array, dt: ArrayLike, Q: Array | None = None, degree: int = 0
) -> tuple[Array, Array, Array | None]:
    """exp(A dt), the response to a held input, and the covariance that a density Q builds up.

    With a `degree`, the responses to the inputs s, s^2, ... follow as further columns, where s runs
    from 0 to 1 over the sample. Leading axes of A (n, n), B (n, m), Q (n, n) and dt broadcast.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        span = np.asarray(dt, dtype=float)[..., None, None]
        doublings = max(0, int(np.frexp(abs(A * span).sum(axis=-1).max(initial=0.0))[1]) + 1)
        h = np.ldexp(span, -doublings)
        terms = _taylor_terms(A * h)
        identity = np.eye(A.shape[-1])
        change = terms[:0:-1].sum(axis=0)
        transition = identity + change
        weights, halves = _power_tables(degree)
        driven = [h * np.tensordot(row, terms, 1) @ B for row in weights]
        noise = None if Q is None else _noise_factor(terms, np.sqrt(h) * covariance_factor(Q))
        excess = np.diagonal(change, axis1=-2, axis2=-1)[..., None]
        for _ in range(doublings):
            driven = [
                transition @ driven[j] / 2**j + sum(map(np.multiply, row, driven))
                for j, row in enumerate(halves)
            ]
            if noise is not None:
                noise = compress(np.concatenate([noise, transition @ noise], axis=-1))
            transition, excess = _square(transition, excess, identity)
        sampled = (
            transition,
            np.concatenate(driven, axis=-1),
            None if noise is None else gram(noise),
        )
    if not all(M is None or np.isfinite(M).all() for M in sampled):
        raise NumericalError(
            f"exp(A t) overflows within t = {np.max(span):g}: the model grows too fast"
        )
    return sampled


@cache
def _power_tables(degree: int) -> tuple[Array, list[list[float]]]:
    """For each s^j: the weights of the Taylor terms in its response, and ((1 + s) / 2)^j."""
    powers = range(degree + 1)
    weights = [[1 / ((k + j + 1) * comb(k + j, j)) for k in range(TERMS)] for j in powers]
    return np.array(weights), [[comb(j, i) / 2**j for i in range(j + 1)] for j in powers]


def _taylor_terms(M: Array) -> Array:
    """M^k / k!, along a new first axis."""
    terms = np.empty((TERMS, *M.shape))
    terms[0] = np.eye(M.shape[-1])
    for k in range(1, TERMS):
        terms[k] = terms[k - 1] @ M / k
    return terms


def _noise_factor(terms: Array, factor: Array) -> Array:
    """A factor of the integral of exp(M s) L L' exp(M s)' over s in [0, 1]."""
    at_nodes = np.tensordot(_quadrature(), terms, 1)
    return compress(np.concatenate([exponential @ factor for exponential in at_nodes], axis=-1))


@cache
def _quadrature() -> Array:
    """Powers of the Gauss-Legendre nodes on [0, 1], times the roots of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(TERMS)
    return np.sqrt(weights / 2)[:, None] * np.vander((nodes + 1) / 2, increasing=True)


def _square(F: Array, excess: Array, identity: Array) -> tuple[Array, Array]:
    """F @ F, and its diagonal less one, given that of F as a column.

    Beside a fast mode, a slow one moves by less than rounding in the first short step. Carrying
    the diagonal's distance from one keeps its digits through the doublings.
    """
    coupling = F * (1 - identity)
    loops = (coupling * coupling.swapaxes(-1, -2)).sum(axis=-1, keepdims=True)
    excess = excess * (excess + 2) + loops
    square = F @ F
    near_one = abs(excess) < 0.5
    diagonal = np.diagonal(square, axis1=-2, axis2=-1)[..., None]
    return (
        np.where(near_one & (identity == 1), 1 + excess, square),
        np.where(near_one, excess, diagonal - 1),
    )
