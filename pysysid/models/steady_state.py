"""The limit of the Kalman filter for a constant model.

Newton's method on the Riccati equation alternates between the error covariance of a fixed gain
and the best gain for that covariance. From any stabilising gain it descends to the filter's
limit, even with singular noises or undriven integrators, where eigenvector methods fail.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from .._base import Result
from .._checks import Array
from .._errors import NumericalError
from .factors import EPS, compress, gram, spectral_radius, stationary_factor

MAX_ITERATIONS = 300


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SteadyState(Result):
    """The constant gains and covariances that a Kalman filter settles to.

    `StateSpace.steady_state` returns it, for a model with n states and p outputs.

    Attributes
    ----------
    gain : (n, p)
        The gain of the correction: ``x = x_pred + gain @ innovation``.
    P_pred, P : (n, n)
        The covariance of the state before and after a measurement.
    innovation_cov : (p, p)
        The covariance of a measurement less its prediction.
    predictor_gain : (n, p)
        K in ``x_pred[k+1] = A x_pred + B (u - u0) + K innovation``. It is ``A @ gain`` unless
        the noises are correlated.

    Examples
    --------
    >>> steady = ps.StateSpace(1, dt=1, Q=1, R=2).steady_state()
    >>> print(steady.gain.round(3), steady.P_pred.round(3), steady.P.round(3))
    [[0.5]] [[2.]] [[1.]]
    """

    gain: Array
    P_pred: Array
    P: Array
    innovation_cov: Array
    predictor_gain: Array


def solve_steady_state(A: Array, C: Array, noise: Array) -> SteadyState:
    """`noise` is a factor of the joint covariance of (w, v)."""
    n = len(A)
    w, v = noise[:n], noise[n:]
    K, L = _first_gain(A, C, w, v)
    lowest = (L**2).sum(axis=1)
    for _ in range(MAX_ITERATIONS):
        # As a change to K, so that directions with no innovation keep their stabilising gain.
        K = K + _regression(np.hstack([(A - K @ C) @ L, w - K @ v]), np.hstack([C @ L, v]))
        better = _error_factor(A - K @ C, w - K @ v)
        if better is None:  # the limit has a pole on the unit circle, and rounding has reached it
            break
        L, variances = better, (better**2).sum(axis=1)
        if np.all(variances >= lowest * (1 - 1e-12)):
            break
        lowest = np.minimum(lowest, variances)
    innovation = np.hstack([C @ L, v])
    error = np.hstack([L, np.zeros_like(w)])
    gain = _regression(error, innovation)
    return SteadyState(
        gain=gain,
        P_pred=gram(L),
        P=gram(error - gain @ innovation),
        innovation_cov=gram(innovation),
        predictor_gain=_regression(np.hstack([A @ L, w]), innovation),
    )


def _regression(target: Array, source: Array) -> Array:
    """The K that minimises the covariance of target - K source, both given as factors."""
    std = np.linalg.norm(source, axis=1)
    std[std == 0] = np.inf
    return target @ np.linalg.pinv(source / std[:, None], rtol=1e3 * EPS) / std


def _error_factor(F: Array, drive: Array) -> Array | None:
    """A factor of the error covariance of a predictor; None unless it is stable."""
    L = stationary_factor(F, drive) if spectral_radius(F) < 1 - 4 * EPS else None
    return None if L is None else compress(L)


def _first_gain(A: Array, C: Array, w: Array, v: Array) -> tuple[Array, Array]:
    """A gain that makes the predictor stable, and the factor of its error covariance."""
    for choose in (_designed_gain, lambda *_: np.zeros(C.T.shape)):
        try:
            K = choose(A, C, w, v)
        except ValueError:  # includes LinAlgError
            continue
        L = _error_factor(A - K @ C, w - K @ v)
        if L is not None:
            return K, L
    raise NumericalError(
        "the filter has no steady state: a mode of A that does not decay is hidden from the "
        "outputs, so (A, C) is not detectable"
    )


def _designed_gain(A: Array, C: Array, w: Array, v: Array) -> Array:
    """The Kalman gain for unit noises, in units that let the outputs see all states alike."""
    links = abs(A) / max(1.0, spectral_radius(abs(A)))
    spread, reach = np.linalg.norm(v, axis=1), np.linalg.norm(w, axis=1)
    for _ in A:
        spread, reach = spread + abs(C) @ reach, links @ reach
    spread = np.where(spread > 0, spread, abs(C).sum(axis=1))
    spread[spread == 0] = 1.0
    weights = sight = abs(C / spread[:, None]).sum(axis=0)
    for _ in A:
        sight = sight @ links
        weights = np.maximum(weights, sight)
    seen = weights > 0
    K = np.zeros(C.T.shape)
    if not seen.any():
        return K
    weights = weights[seen]
    F = A[seen][:, seen] * weights[:, None] / weights
    H = C[:, seen] / spread[:, None] / weights
    P = scipy.linalg.solve_discrete_are(F.T, H.T, np.eye(len(F)), np.eye(len(H)))
    K[seen] = np.linalg.solve(H @ P @ H.T + np.eye(len(H)), H @ P @ F.T).T
    K[seen] /= weights[:, None] * spread
    return K
