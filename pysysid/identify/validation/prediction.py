"""Outputs predicted several steps ahead by a model's filter."""

from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ...models import motion
from ...models.nonlinear import NonlinearModel
from ...models.state_space import StateSpace
from ...models.timeline import Timeline
from ...records.record import Record
from ..matching import sample_noise


def settled_covariance(model: StateSpace, dt: float) -> Array:
    """The prior (n, n) that starts a filter at its steady gain; zero if there is none."""
    if model.n_steps is None:
        try:
            return model.discretize(dt).steady_state().P_pred
        except NumericalError:
            pass
    return np.zeros((model.n_states, model.n_states))


def predict_linear(
    model: StateSpace,
    u: Array | Timeline,
    y: Array,
    x0: Array,
    P0: Array,
    horizon: int,
    rows: Any = slice(None),
) -> Array:
    """Each y[t] given the outputs up to t - `horizon`, shape (T, p).

    A constant continuous model takes a timeline as `u`. Only its `rows` count toward the horizon.
    """
    from ...filters.kalman import KalmanFilter  # slow to import, and a simulation needs none

    kalman, further = KalmanFilter(model, x0, P0), range(min(horizon, len(y)) - 1)
    if isinstance(u, Timeline):
        (fork, inputs), history = kalman._fork_timed(u), kalman._new_history((len(y),), "means")
        fork._run_in_blocks(y, inputs, history)
        x, inputs = history["x_pred"], motion.about(model.u0, u)
        if further:
            moving = motion.Motion(model.A, model.B, u)
            order = np.arange(len(y))
            between, longest = np.delete(order, rows), np.diff(order[rows]).max(initial=1)
            for _ in further:
                for _ in range(longest - 1):
                    x[between] = moving.following(x, inputs)[between - 1]
                x[1:] = moving.following(x, inputs)
        return model.y0 + motion.outputs(model, x, inputs)
    x = np.array(kalman.filter(y, u, keep="means").x_pred)
    u = u - model.u0
    driven = _apply(model.B, u[:-1])
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in further:
            x[1:] = _apply(model.A, x[:-1]) + driven
        return model.y0 + _apply(model.C, x) + _apply(model.D, u)


def predict_nonlinear(model: NonlinearModel, record: Record, x0: Array, horizon: int) -> Array:
    """Each y[t] given the outputs up to t - `horizon`, shape (T, p)."""
    from ...filters.nonlinear import ExtendedKalmanFilter

    kalman = ExtendedKalmanFilter(model, x0, sample_noise(model, record, x0))
    u, y, states = model._drive(record), record.y, kalman.filter(record, keep="means").x_pred
    outputs = np.empty(y.shape)
    outputs[:horizon] = model._outputs(u[:horizon], x0)
    for k in range(1, len(y) - horizon + 1):
        outputs[k + horizon - 1] = model._outputs(u[k : k + horizon], states[k])[-1]
    return outputs


def _apply(M: Array, rows: Array) -> Array:
    """M times each row, where M may vary with time."""
    return rows @ M.T if M.ndim == 2 else np.einsum("kij,kj->ki", M[: len(rows)], rows)
