"""Filters that between them have every feature of a float32 export."""

import numpy as np

import pysysid as ps
from pysysid.models.nonlinear import as_nonlinear
from support.c_exports import linear, turning_model
from support.nonlinear_models import pendulum_model

CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "C": [[1, 0]], "dt": 0.1}


def cart(**changes):
    return ps.StateSpace(**CART | {"Q": [1e-5, 1e-3], "R": 0.01} | changes)


def spring(**changes):
    """Continuous, and stiff enough to need several steps."""
    A, B, C = [[0, 1, 0], [-4, -0.5, 1], [0, 0, -30]], [[0], [0], [30]], [[1, 0, 0], [0, 1, 1]]
    return ps.StateSpace(A, B, C, dt=0, **{"Q": [0, 0.1, 3], "R": [0.01, 0.1]} | changes)


def swing(**changes):
    return ps.NonlinearModel(
        lambda x, u: [x[1], u[0] - 4 * np.sin(x[0]) - x[1]],
        lambda x, u: [np.sin(x[0]), x[1] + 0.2 * u[0] * x[0]],
        **{"n_states": 2, "n_inputs": 1, "dt": 0, "Q": [1e-3, 0.1], "R": [0.01, 0.1]} | changes,
    )


def battery():
    """With a table, bounds that the state meets, and noises that vary."""
    return ps.NonlinearModel(
        lambda x, u: [0.95 * x[0] + 0.03 * u[0] + 0.03, 0.8 * x[1] + 0.1 * np.tanh(u[0])],
        lambda x, u: np.interp(x[0], [-9, 0.3, 0.7, 9], [-6, 3.3, 3.71, 12]) - x[1],
        **{"n_states": 2, "n_inputs": 1, "dt": 1, "bounds": [(0.4, 0.8), (None, 0.1)]},
        Q=lambda x, u: [1e-3 * (1 + u[0] ** 2), 1e-3],
        R=lambda x, u: 0.01 * np.exp(x[0]),
    )


def heading():
    """A unit vector that a noisy gyro turns."""
    return ps.NonlinearModel(
        lambda x, u: [x[0] - 0.1 * u[0] * x[1], x[1] + 0.1 * u[0] * x[0]],
        lambda x, u: [np.arctan2(x[1], x[0])],
        **{"n_states": 2, "n_inputs": 1, "dt": 0.1, "Q": 1e-4, "R": 0.01, "input_cov": 0.1},
        angles=[0],
        normalize=lambda x: x / np.sqrt(x @ x),
    )


def innovation_form():
    """As a fit gives it: the process noise is all made of the measurement's."""
    K, R = np.array([[0.5], [0.3]]), np.array([[0.01]])
    return cart(A=[[0.9, 0.1], [0, 0.8]], Q=K @ R @ K.T, S=K @ R)


def under_way(flt, steps, *, half=False):
    for k in range(steps):
        flt.step(np.full(flt.model.n_outputs, 0.1 * k), np.full(flt.model.n_inputs, 0.2 * k))
    if half:
        flt.correct(np.r_[np.nan, np.ones(flt.model.n_outputs - 1)], np.ones(flt.model.n_inputs))
    return flt


BEACON = ps.Sensor(
    lambda x, u: [np.hypot(x[0] - u[0] - 5, 1), x[1], x[0] + x[1]],
    **{"n_states": 2, "n_inputs": 1, "R": [[0.1, 0.05, 0], [0.05, 0.2, 0], [0, 0, 0.3]]},
)
EKF, UKF = ps.ExtendedKalmanFilter, ps.UnscentedKalmanFilter
SPRUNG = [[1, 0.1], [-0.1, 0.9]]
TWINS = {"A": SPRUNG, "C": [[1, 0], [1, 0], [0, 1]], "R": [0, 0, 0.01]}

FILTERS = {
    "plain": lambda: ps.KalmanFilter(linear(4, 1, 3), P0=1.0),
    "large": lambda: ps.KalmanFilter(linear(9, 2, 5), P0=1.0, gate=2.5),
    "diffuse": lambda: ps.KalmanFilter(linear(5, 0, 2)),
    "partly_diffuse": lambda: under_way(ps.KalmanFilter(linear(4, 1, 1), P0=[np.inf] * 3 + [1]), 1),
    "never_seen": lambda: ps.KalmanFilter(cart(A=np.eye(2), C=[[1, 3]])),
    "vague": lambda: ps.KalmanFilter(cart(), P0=1e8),
    "coupled": lambda: ps.KalmanFilter(linear(3, 2, 3, coupled=True), gate=2.0),
    "half_stepped": lambda: under_way(ps.KalmanFilter(linear(3, 2, 2, coupled=True)), 9, half=True),
    "innovation_form": lambda: ps.KalmanFilter(innovation_form()),
    "input_noise": lambda: ps.KalmanFilter(cart(input_cov=0.5), P0=1.0),
    "exact": lambda: ps.KalmanFilter(cart(A=SPRUNG, R=0), P0=1.0),
    "exact_twins": lambda: EKF(as_nonlinear(cart(**TWINS)), [0, 0], 1),
    "delayed": lambda: under_way(
        ps.KalmanFilter(linear(2, 3, 1, coupled=True).replace(delay=[0.7, 0, 0.2])), 4
    ),
    "timed": lambda: ps.KalmanFilter(spring(input_cov=0.1)),
    "timed_quiet": lambda: ps.KalmanFilter(cart(A=[[0, 1], [-9, 0]], B=[[0], [1]], dt=0, Q=0)),
    "extended": lambda: EKF(pendulum_model(), [0.3, 0], 0.1, gate=2.5),
    "unscented": lambda: UKF(pendulum_model(), [0.3, 0], 0.1, alpha=0.7, beta=1.5, kappa=1),
    "sampled": lambda: EKF(swing(dt=0.1, continuous=True, input_cov=0.2), [0.3, 0], 0.1),
    "sampled_unscented": lambda: UKF(swing(dt=0.1, continuous=True), [0.3, 0], 0.1),
    "angles": lambda: UKF(turning_model(), [1, 0, 0], 1),
    "flowing": lambda: EKF(swing(Q=lambda x, u: [1e-3, 0.1 + x[0] ** 2]), [0.3, 0], 0.1),
    "flowing_unscented": lambda: UKF(swing(input_cov=0.1), [0.3, 0], 0.1),
    "bounded": lambda: EKF(battery(), [0.5, 0], 0.01),
    "normalized": lambda: EKF(heading(), [-1, 0.01], 0.01),
    "normalized_unscented": lambda: UKF(heading(), [-1, 0.01], 0.01),
}


def calls_for(flt, steps, seed=0):
    """Rows of y, u and dt in float32, with gaps, that stay near what the filter expects."""
    rng, model, twin = np.random.default_rng(seed), flt.model, flt._twin(flt.model, gate=None)
    twin._resume_from(flt._state_fields())
    for _ in range(steps):
        u = rng.normal(size=model.n_inputs).astype(np.float32)
        timing = {} if model.dt else {"dt": float(np.float32(rng.uniform(0, 0.3)))}
        y = model.y0 + model.C @ twin.x if hasattr(model, "C") else model.h(twin.x, u)
        noise = 0.15 * rng.normal(size=len(y))
        if len(y) > 1 and not callable(model.R) and not model.R[0, 0]:  # twin sensors with no noise
            noise[1] = noise[0]
        y = y + noise
        for i in getattr(model, "angles", ()):
            y[i] = (y[i] + np.pi) % (2 * np.pi) - np.pi
        y = np.where(rng.random(len(y)) < 0.2, np.nan, y).astype(np.float32)
        twin.step(y, u, **timing)
        yield y, u, timing
