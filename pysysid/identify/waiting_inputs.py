"""The inputs from before a record, still in a dead time at its start, that fit it best.

This is least squares over the leading rows, with each row's state and waiting inputs as unknowns
and the dynamics as constraints. Its optimality conditions are banded, so the cost grows only in
proportion to the delay.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Array
from .._errors import NumericalError
from ..models.dead_time import Indices
from ..models.factors import EPS, spectral_radius
from ..models.state_space import StateSpace

# Many starts may fit equally well. A weight on a start's size, beside its effect, picks the
# smallest, and centring it on the last solution takes away its bias. Rounding disturbs that choice
# in inverse proportion to the weight, so a firm one is tried if rounding keeps the start moving.
SLIGHT, FIRM = 1e-13, 1e-5
ROUNDING = 10 * EPS / SLIGHT
REFINEMENTS = 4
CONVERGED = 1e-9


def fit_waiting_inputs(
    model: StateSpace,
    u: Array,
    y: Array,
    weights: Array,
    acting: Indices,
    later: Array,
    units: Array,
) -> Array:
    """The waiting inputs less `u0` on each row (K, m), for a discrete model without its delay.

    `acting` (K, m) says which of them adds to the first m of `u` on each of the K rows of `y`.
    `later` holds the `start_equations` of the state that follows those rows, and `units` are
    from `start_units`.
    """
    (length, m), n = acting.shape, model.n_states
    A, B, C, D = (
        M[:length] if M.ndim == 3 else M[None] for M in (model.A, model.B, model.C, model.D)
    )
    u, measured = (u - model.u0)[..., None], ~np.isnan(y)[..., None]
    errors = np.where(measured, weights[:, None] * ((y - model.y0)[..., None] - D @ u), 0.0)
    motion, sensor = _beside(A, B[..., :m]), weights[:, None] * _beside(C, D[..., :m])

    # z = [x, waiting] / units on each row and the next. A waiting input is free on its first row,
    # and then keeps its value; after the last of them it is zero.
    acting = np.concatenate([acting, np.full((1, m), -1)])
    lasts = (acting[1:] == acting[:-1]) & (acting[1:] >= 0)
    free = np.zeros((length + 1, n + m), bool)
    free[0, :n], free[:, n:] = True, acting >= 0
    free[1:, n:] &= ~lasts
    transitions, forced = np.zeros((length, n + m, n + m)), np.zeros(free.shape)
    transitions[:, :n] = motion * units / units[:n, None]
    transitions[:, np.arange(n, n + m), np.arange(n, n + m)] = lasts
    forced[1:, :n] = (B @ u)[..., 0] / units[:n]

    sensor, final = sensor * units * measured, later[:, :n] * units[:n]
    curvature, pull = np.zeros((length + 1, n + m, n + m)), np.zeros(free.shape)
    curvature[:-1], pull[:-1] = np.einsum("kij,kil->kjl", sensor, sensor), (sensor * errors).sum(1)
    curvature[-1, :n, :n], pull[-1, :n] = final.T @ final, final.T @ later[:, n]

    z = _constrained_minimum(curvature, pull, transitions, forced, free)
    waiting = z[:-1, n:] * units[n:]
    if not np.isfinite(waiting).all():
        raise NumericalError("the model's response overflows, so no initial state can be fitted")
    return waiting


def _beside(left: Array, right: Array) -> Array:
    """Two stacks of matrices side by side; a stack of one stands for any length."""
    both = np.empty((max(len(left), len(right)), left.shape[1], left.shape[2] + right.shape[2]))
    both[..., : left.shape[2]], both[..., left.shape[2] :] = left, right
    return both


def start_units(model: StateSpace, weights: Array, m: int, length: int) -> Array:
    """The size of each state, and of the first m inputs, that has an effect of about one.

    That is over `length` samples of a discrete model. A state's is larger, so that a record which
    begins at rest is explained by its state rather than by waiting inputs.
    """
    A, B, C, D = (
        M if M.ndim == 2 else abs(M).mean(axis=0) for M in (model.A, model.B, model.C, model.D)
    )
    n, sensor = len(A), weights[:, None] * np.hstack([C, D[:, :m]])
    power = np.zeros((n + m, n + m))
    power[:n] = np.hstack([A, B[:, :m]]) / max(1.0, spectral_radius(A))
    gramian = sensor.T @ sensor
    for _ in range((length + n).bit_length()):
        gramian, power = gramian + power.T @ gramian @ power, power @ power
    effect = np.diagonal(gramian)
    return np.repeat([4.0, 1.0], [n, m]) / np.sqrt(np.where(effect > 0, effect, 1.0))


def _constrained_minimum(
    curvature: Array, pull: Array, transitions: Array, forced: Array, free: NDArray[np.bool_]
) -> Array:
    """The z that minimises the sum of z' curvature z / 2 - pull z over the rows k.

    Except where it is `free`, z[k] is transitions[k - 1] z[k - 1] + forced[k]. In the banded
    system, each row's multipliers come before its z.
    """
    z, changes = _with_ridge(SLIGHT, curvature, pull, transitions, forced, free)
    if changes[-1] <= CONVERGED or max(changes) > ROUNDING:
        return z
    steadier, changes = _with_ridge(FIRM, curvature, pull, transitions, forced, free)
    return steadier if changes[-1] <= CONVERGED else z


def _with_ridge(
    ridge: float,
    curvature: Array,
    pull: Array,
    transitions: Array,
    forced: Array,
    free: NDArray[np.bool_],
) -> tuple[Array, list[float]]:
    """That minimum for one weight on the size of z, and the relative change in each refinement."""
    length, size = free.shape
    width, each = 2 * size - 1, np.arange(size)
    i, j, middle = each[:, None], each, 2 * width
    band = np.zeros((length, 2 * size, 3 * width + 1))  # entry (r, c) is at [c, middle + r - c]
    band[:, size + j, middle + i - j] = curvature
    band[:, size:, middle] += ridge * free
    band[:, :size, middle] = free
    band[:, :size, middle + size] = band[:, size:, middle - size] = ~free
    band[:-1, size + j, middle + size + i - j] = band[1:, i, middle - size - i + j] = -transitions
    lapack, columns = scipy.linalg.lapack, band.reshape(2 * size * length, -1).T
    factors, pivots, _ = lapack.dgbtrf(columns, width, width, overwrite_ab=True)

    def solve(centre: Array) -> Array:
        right = np.hstack([forced, pull + ridge * free * centre]).ravel()
        return lapack.dgbtrs(factors, width, width, right, pivots)[0].reshape(length, -1)[:, size:]

    z, changes = solve(np.zeros(free.shape)), [1.0]
    for _ in range(REFINEMENTS):
        before, z = z, solve(z)
        changes.append(abs(z - before).max() / (abs(z).max() or 1.0))
        if not CONVERGED < changes[-1] <= changes[-2] / 4:
            break
    return z, changes[1:]
