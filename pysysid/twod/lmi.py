"""Stabilisation by linear matrix inequalities.

A model is stable if X - A X A' is positive definite for some X = diag(Xh, Xv) that is too. For
A + B K that is linear in X and Y = K X. An observer's gain solves the dual problem, and no linear
output feedback of any order has such an X unless both problems can be solved.
"""

from __future__ import annotations

import functools
import warnings
from dataclasses import replace

import numpy as np

from .. import _checks, _limits
from .._checks import Array
from .._errors import DesignError, import_extra
from . import torus
from .base import Model, require_model
from .connect import feed_back, with_state_feedback, with_state_output
from .placement.blocks import mismatch
from .placement.design import Placement
from .polynomials import multiply
from .roesser import Roesser
from .scaling import equilibrate, power_of_two
from .stability import is_stable

# Each further round works in states that make the last X the identity, but for its eigenvalues
# below this share of the largest. So X may have a range beyond the solver's accuracy.
_ROUNDS, _RANGE = 3, 1e-4


def stabilize(plant: Model, *, feedback: str = "output", radius: float = 1.0) -> Placement:
    """A feedback that makes the loop stable, from linear matrix inequalities. Needs CVXPY.

    It takes any number of inputs and outputs, and any D. Among the gains that the inequalities
    allow, it takes those that least let noise into the states and the inputs, in balanced units.

    Parameters
    ----------
    plant : a two-dimensional model
        The states are those of ``plant.to_roesser()``.
    feedback : "output" or "state"
        "output" gives u = K z + v, where z is the estimate of x from an observer of the plant's
        order. "state" gives u = K x + v.
    radius : float
        At most 1. The loop's impulse response falls faster than ``radius ** (i + j)``.

    Returns
    -------
    Placement

    Raises
    ------
    DesignError
        With the reason "infeasible" or "ill_conditioned". The inequalities are only sufficient, so
        a plant that is refused may still have a stabilising feedback.

    Examples
    --------
    >>> plant = ps.twod.Roesser([[0.5, 0.4], [0.3, 1.1]], B=[0, 1], C=[0, 1], n_h=1)
    >>> design = ps.twod.stabilize(plant, radius=0.9)
    >>> print(plant.is_stable(), design.closed_loop.is_stable())
    False True
    """
    plant = require_model(plant, "plant").to_roesser()
    _checks.choice(feedback, "feedback", ("output", "state"))
    radius = _checks.number(radius, "radius", above=0)
    if radius > 1:
        raise ValueError(f"radius must be at most 1; got {radius:g}")
    A, B, C, n_h, n = plant.A, plant.B, plant.C, plant.n_h, len(plant.A)
    _checks.integer(n, "the number of the plant's states", 1, _limits.LMI_STATES)

    scaled = equilibrate(A, B, C)
    K = _gain(scaled.A, scaled.B, n_h, radius, "state feedback", "inputs")
    K = scaled.inputs[:, None] * K / scaled.states
    if feedback == "state":
        none = np.zeros((0, n))
        law = none[:, :0], none, none @ B, K[:, :0], K
        design = _close(with_state_output(plant), law, 0, K, none, [A + B @ K], radius)
        return replace(design, closed_loop=with_state_feedback(plant, K))

    L = _gain(scaled.A.T, scaled.C.T, n_h, radius, "observer", "outputs").T
    L = scaled.states[:, None] * L / scaled.outputs
    law = A + L @ C, -L, B + L @ plant.D, K, np.zeros_like(plant.D.T)
    return _close(plant, law, n_h, K, np.eye(n), [A + B @ K, A + L @ C], radius)


def _gain(A: Array, B: Array, n_h: int, radius: float, name: str, channels: str) -> Array:
    """K for which (A + B K) / radius is stable. Eigenvalues decide that, not the solver."""
    T = np.eye(len(A))
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(T)
        units = power_of_two(abs(inverse @ B).max(axis=0)) / radius
        found = _solve(inverse @ A @ T / radius, inverse @ B / units / radius, n_h)
        if found is None:
            break
        X, Y = found
        K = np.linalg.lstsq(X, Y.T)[0].T / units[:, None] @ inverse
        if is_stable((A + B @ K) / radius, n_h):
            return K
        X = X / np.linalg.norm(X, 2) + _RANGE * np.eye(len(X))
        T = T @ np.linalg.cholesky(X)
    if is_stable(A / radius, n_h):  # a stable model need not have such an X
        return np.zeros_like(B.T)
    raise DesignError(
        f"the inequalities give no {name} that is stable within the radius {radius:g}. They are "
        f"only sufficient; more {channels} may meet them"
        + (", or a larger radius" if radius < 1 else ""),
        "infeasible",
    )


def _solve(A: Array, B: Array, n_h: int) -> tuple[Array, Array] | None:
    """X and Y = K X, with the widest margin for a given trace of X and K X K'.

    Divided by the margin, X bounds the covariance of x under unit noise on every state.
    """
    cp = import_extra("cvxpy", "lmi")
    n, q = B.shape
    parts = [part for part in np.split(np.eye(n), [n_h]) if len(part)]
    X = cp.sum([part.T @ cp.Variable((len(part),) * 2, symmetric=True) @ part for part in parts])
    Y, effort, margin = cp.Variable((q, n)), cp.Variable((q, q), symmetric=True), cp.Variable()
    step = A @ X + B @ Y
    constraints = [
        cp.bmat([[X - margin * np.eye(n), step], [step.T, X]]) >> 0,
        cp.bmat([[effort, Y], [Y.T, X]]) >> 0,
        cp.trace(X) + cp.trace(effort) == n,
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            cp.Problem(cp.Maximize(margin), constraints).solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    if Y.value is None or not np.linalg.eigvalsh(X.value)[0] > -_RANGE * X.value.max() / 2:
        return None
    return X.value, Y.value


def _close(
    plant: Roesser,
    law: tuple[Array, Array, Array, Array, Array],
    order_h: int,
    K: Array,
    T: Array,
    factors: list[Array],
    radius: float,
) -> Placement:
    """The loop, if its characteristic polynomial is the product of those of the `factors`."""
    controller, loop, terms = feed_back(plant, *law, n_h=order_h)
    parts = [Roesser(A, plant.B, plant.C, n_h=plant.n_h) for A in factors]
    on_torus = torus.product_error(loop, terms, parts, radius)
    if not on_torus <= torus.LIMIT:
        raise DesignError(
            f"rounding may make the loop unstable: on the torus its characteristic polynomial has "
            f"the relative error {on_torus:.3g}. The plant can barely be stabilised",
            "ill_conditioned",
        )
    wanted = functools.reduce(multiply, (part.characteristic_polynomial() for part in parts))
    error = mismatch(loop.characteristic_polynomial(), wanted)
    return Placement(controller, loop, error, "lmi", *law, K, T, on_torus)
