"""Writes a pendulum's extended Kalman filter, in single precision, into the folder named."""

import sys

import numpy as np

import pysysid as ps

DT = 0.02


def swing(x: np.ndarray, u: np.ndarray) -> list:
    rate = x[1] + DT * (u[0] - 9.81 * np.sin(x[0]) - 0.3 * x[1])
    return [x[0] + DT * rate, rate]


model = ps.NonlinearModel(
    swing, lambda x, u: x[0], n_states=2, n_inputs=1, dt=DT, Q=[1e-8, 1e-5], R=0.02**2
)
ps.export_c(
    ps.ExtendedKalmanFilter(model, [0, 0], 1), sys.argv[1], name="pendulum", dtype="float32"
)
