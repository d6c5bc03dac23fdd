"""Models and plain NumPy references for the tests of the nonlinear filters."""

import numpy as np

import pysysid as ps

FILTERS = [ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter]
DT = 0.05


def pendulum(x, u):
    return np.array([x[0] + DT * x[1], x[1] + DT * (u[0] - 9.81 * np.sin(x[0]))])


def pendulum_model(**changes):
    settings = {"n_states": 2, "n_inputs": 1, "dt": DT, "Q": [1e-4, 1e-3], "R": 0.01}
    functions = {"f": pendulum, "h": lambda x, u: np.sin(x[0])}
    return ps.NonlinearModel(**functions | settings | changes)


def linear_model(A=1.0, C=1.0, B=None, *, Q=1.0, R=1.0, dt=1.0, **options):
    """A linear system written as functions, so that it runs on the nonlinear kernels."""
    A, C = np.atleast_2d(A), np.atleast_2d(C)
    B = np.zeros((len(A), 0)) if B is None else np.reshape(B, (len(A), -1))
    return ps.NonlinearModel(
        lambda x, u: A @ x + B @ u,
        lambda x, u: C @ x,
        **{"n_states": len(A), "n_inputs": B.shape[1], "dt": dt, "Q": Q, "R": R} | options,
    )


def random_covariance(rng, size, rank=None):
    factor = rng.standard_normal((size, size if rank is None else rank))
    return factor @ factor.T / size


def noisy_record(model, x0, steps, seed):
    """States, outputs and inputs."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((steps, model.n_inputs))
    w = rng.multivariate_normal(np.zeros(model.n_states), model.Q, steps)
    x = np.empty((steps, model.n_states))
    x[0] = x0
    for k in range(steps - 1):
        x[k + 1] = model.f(x[k], u[k]) + w[k]
    return x, model.h(x, u) + rng.multivariate_normal(np.zeros(model.n_outputs), model.R, steps), u
