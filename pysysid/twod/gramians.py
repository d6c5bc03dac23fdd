"""Gramians of a separable Roesser model, computed as square-root factors.

Forming a Gramian and then factoring it squares the condition number, which a narrow-band filter
of order 8 in companion form does not survive.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import Result
from .._checks import Array
from .._errors import DesignError, NumericalError
from ..models.factors import EPS, compress, spectral_radius, stationary_factor
from .roesser import Roesser
from .stability import MARGIN

_MAX_SWEEPS = 50
_CONTRACTION = 1 + 1e-6  # balanced blocks and delay lines have a norm of at most 1


@dataclass(frozen=True, eq=False, repr=False)
class Gramians(Result):
    """The Gramians of a stable, separable model, from `Roesser.gramians`.

    Attributes
    ----------
    W_h, W_v : (n_h, n_h), (n_v, n_v)
        Controllability: the covariances of xh and xv under white input of unit variance.
    K_h, K_v : (n_h, n_h), (n_v, n_v)
        Observability: x' K x is the output energy that an error x in xh or xv causes.
    noise_gain : float
        Output variance per unit variance of rounding in every state, once each state is scaled
        to unit variance: the sum of W[k, k] K[k, k] over both directions.

    Examples
    --------
    >>> model = ps.twod.Roesser([[0.5, 0], [1, 0.6]], B=[1, 0], C=[0, 1], n_h=1)
    >>> found = model.gramians()
    >>> print(found.W_h.round(3), found.W_v.round(3), f"{found.noise_gain:.2f}")
    [[1.333]] [[2.083]] 6.03
    """

    W_h: Array
    K_h: Array
    W_v: Array
    K_v: Array
    noise_gain: float


class Factors(NamedTuple):
    """For one direction, W = reach reach' and K = sight sight'."""

    reach: Array
    sight: Array


def gramians(model: Roesser) -> Gramians:
    W_h, K_h, W_v, K_v = (Z @ Z.T for pair in factors(model) for Z in pair)
    gain = np.diag(W_h) @ np.diag(K_h) + np.diag(W_v) @ np.diag(K_v)
    return Gramians(W_h, K_h, W_v, K_v, float(gain))


def factors(model: Roesser) -> tuple[Factors, Factors]:
    """The horizontal and the vertical factors, or a `DesignError` if there are none."""
    A, n = model.A, model.n_h
    if not model.is_separable():
        raise DesignError(
            "Gramians and balancing need a separable model, with A12 = 0 or A21 = 0; their norms "
            f"are {np.linalg.norm(A[:n, n:]):.3g} and {np.linalg.norm(A[n:, :n]):.3g}",
            "not_separable",
        )
    for name, block in (("A11", A[:n, :n]), ("A22", A[n:, n:])):
        if (radius := spectral_radius(block)) >= 1 - MARGIN:
            raise DesignError(
                f"Gramians and balancing need a stable model; {name} has spectral radius "
                f"{radius:.6g}",
                "unstable",
            )
    if A[:n, n:].any():
        return factors(model.swap())[::-1]
    reach_h, reach_v = _reach(A, model.B, n)
    backwards = np.roll(np.arange(len(A)), -n)
    sight_v, sight_h = _reach(A.T[np.ix_(backwards, backwards)], model.C.T[backwards], model.n_v)
    return Factors(reach_h, sight_h), Factors(reach_v, sight_v)


def impulse_norm(model: Roesser) -> float:
    """The root of the summed squares of the impulse response of a stable, separable model."""
    if model.A[: model.n_h, model.n_h :].any():
        model = model.swap()
    n = model.n_h
    reach_h, reach_v = _reach(model.A, model.B, n)
    parts = np.hstack([model.D, model.C[:, :n] @ reach_h, model.C[:, n:] @ reach_v])
    return float(np.hypot.reduce(abs(parts).ravel()))


def _reach(A: Array, B: Array, n: int) -> tuple[Array, Array]:
    """Controllability factors of the first n states, which feel no others, and of the rest."""
    first = _factor(A[:n, :n], B[:n])
    return first, _factor(A[n:, n:], np.hstack([B[n:], A[n:, :n] @ first]))


def _factor(A: Array, B: Array) -> Array:
    """A square Z for which X = Z Z' solves X = A X A' + B B'."""
    Z = compress(np.hstack([np.zeros_like(A), B]))
    if not Z.any():
        return Z
    # Doubling is quick, but accurate only if the powers of A do not swell.
    doubled = stationary_factor(A, Z) if np.linalg.norm(A, 2) <= _CONTRACTION else None
    return _by_poles(A, B) if doubled is None else compress(doubled)


def _by_poles(A: Array, B: Array) -> Array:
    """The factor for any stable A, one pole at a time.

    For any |a| < 1 and S = (I - conj(a) A)^-1 B, X is (1 - |a|^2) S S* plus the solution for
    the new B = (A - a I) S. Taking a through the eigenvalues of A brings B to zero, however
    close to the unit circle they are; further sweeps collect what rounding left.
    """
    Z, I = np.zeros_like(A), np.eye(len(A))
    poles = sorted(np.linalg.eigvals(A), key=abs)
    for _ in range(_MAX_SWEEPS):
        for a in poles:
            S = np.linalg.solve(I - np.conj(a) * A, B)
            B = A @ S - a * S
            Z = compress(np.hstack([Z, np.sqrt(1 - abs(a) ** 2) * np.hstack([S.real, S.imag])]))
        if (abs(B).max(axis=1) <= EPS * abs(Z).max(axis=1)).all():
            return Z
    raise NumericalError("a Gramian does not converge: the realization is too ill-conditioned")
