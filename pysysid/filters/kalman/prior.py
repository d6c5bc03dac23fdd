"""The covariance of the state at the first measurement."""

from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ...models.factors import MAX_DOUBLINGS
from ...models.state_space import StateSpace


def prior_covariance(P0: Any, model: StateSpace) -> Array | None:
    """The `P0` argument as a matrix, or None for the diffuse start."""
    if not isinstance(P0, str):
        return _checks.frozen(_partly_diffuse(P0, model.n_states))
    if P0 == "diffuse":
        return None
    if P0 == "stationary":
        return _stationary_covariance(model)
    raise ValueError(f"P0 must be a covariance, 'diffuse' or 'stationary'; got {P0!r}")


def _partly_diffuse(P0: Any, n: int) -> Array:
    """A covariance in which the variance of a diffuse state is infinite."""
    given = _checks._as_floats(P0, "P0")
    infinite = given == np.inf
    if not infinite.any():
        return _checks.covariance(given, "P0", n)
    if given.shape not in ((), (n,), (n, n)):
        _checks.covariance(np.zeros(given.shape), "P0", n)
    diffuse = np.broadcast_to(infinite.diagonal() if given.ndim == 2 else infinite, n)
    if given.ndim == 2 and given[(diffuse | diffuse[:, None]) & ~np.eye(n, dtype=bool)].any():
        raise ValueError("P0 must be zero in the rest of an infinite variance's row and column")
    finite = np.where(np.diag(diffuse) if given.ndim == 2 else infinite, 0.0, given)
    return np.where(np.diag(diffuse), np.inf, _checks.covariance(finite, "P0", n))


def _stationary_covariance(model: StateSpace) -> Array:
    """Doubles P itself: a likelihood search asks at every trial, and factors take twice as long."""
    if any(M is not None and M.ndim > 2 for M in (model.A, model.B, model.Q, model.input_cov)):
        raise ValueError("P0='stationary' needs constant A, B, Q and input_cov")
    poles = np.linalg.eigvals(model.A)
    worst = poles[np.argmax(abs(poles) if model.dt else poles.real)]
    unstable = ValueError(f"P0='stationary' needs a stable model; it has a pole at {worst:.6g}")
    margin = 1 - abs(worst) if model.dt else -worst.real / (abs(poles).max() or 1)
    if margin < 1e-14:
        raise unstable
    if not model.dt:
        if model.input_cov is not None:
            raise ValueError("P0='stationary' with input_cov needs a discrete model")
        model = StateSpace(model.A, dt=0, Q=model.Q).discretize(-1 / worst.real)

    power, P = model.A, np.zeros(model.A.shape) if model.Q is None else model.Q
    if model.input_cov is not None:
        P = P + model.B @ model.input_cov @ model.B.T
    with np.errstate(all="ignore"):
        for _ in range(MAX_DOUBLINGS):
            P, before, power = P + power @ P @ power.T, P, power @ power
            if np.array_equal(P, before) and np.isfinite(P).all():
                return (P + P.T) / 2
    raise unstable
