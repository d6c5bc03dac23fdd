"""The outputs that estimated states imply."""

from typing import Any

import numpy as np

from .._checks import Array
from ..models.state_space import StateSpace


def output_means(model: Any, x: Array, u: Array) -> Array:
    """The outputs without noise (T, p), for states `x` (T, n) and inputs `u` (T, m)."""
    if not isinstance(model, StateSpace):
        return model.h(x, u)
    C, D = (_at_steps(M, len(x)) for M in (model.C, model.D))
    return model.y0 + np.einsum("kij,kj->ki", C, x) + np.einsum("kij,kj->ki", D, u - model.u0)


def output_variances(model: Any, x: Array, P: Array, u: Array) -> Array:
    """Their variances (T, p), for covariances `P` (T, n, n); to first order if h is nonlinear.

    An output that involves a state of infinite variance is given an infinite variance too.
    """
    if isinstance(model, StateSpace):
        H = _at_steps(model.C, len(x))
    else:
        H = np.array([model.jacobians(*point)[1] for point in zip(x, u, strict=True)])
    diffuse = np.isinf(np.diagonal(P, axis1=1, axis2=2))
    if diffuse.any():
        P = np.where(np.isfinite(P), P, 0.0)
    variances = np.maximum(np.einsum("kij,kij->ki", H @ P, H), 0.0)
    variances[((H != 0) & diffuse[:, None, :]).any(axis=2)] = np.inf
    return variances


def _at_steps(matrix: Array, count: int) -> Array:
    """A constant or time-varying matrix at each of the first `count` steps."""
    return matrix[:count] if matrix.ndim == 3 else np.broadcast_to(matrix, (count, *matrix.shape))
