"""Seeded linear models for tests."""

import numpy as np

import pysysid as ps


def stable_model(seed, n, m=1, p=1, *, dt, **options):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    A = 0.9 * A / abs(poles).max() if dt else A - (poles.real.max() + 0.3) * np.eye(n)
    B, C, D = rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.normal(size=(p, m))
    return ps.StateSpace(A, B, C, D, dt=dt, **options)


def in_basis(model, T):
    """The same model with the states T x."""
    inverse = np.diag(1 / T) if T.ndim == 1 else np.linalg.inv(T)
    T = np.diag(T) if T.ndim == 1 else T
    return model.replace(
        A=T @ model.A @ inverse,
        B=T @ model.B,
        C=model.C @ inverse,
        Q=None if model.Q is None else T @ model.Q @ T.T,
        S=None if model.S is None else T @ model.S,
    )


def wild_units(seed, n):
    return 10.0 ** np.random.default_rng(seed).uniform(-8, 8, n)


def noisy_record(model, steps, seed, *, u=None, x0=None):
    """A record drawn from a discrete model with Q and R."""
    rng = np.random.default_rng(seed)
    n, p = model.n_states, model.n_outputs
    S = np.zeros((n, p)) if model.S is None else model.S
    joint = np.block([[model.Q, S], [S.T, model.R]])
    noise = rng.multivariate_normal(np.zeros(n + p), joint, steps)
    u = rng.normal(size=(steps, model.n_inputs)) if u is None else u
    driven = ps.StateSpace(model.A, np.eye(n, n + p), model.C, np.eye(p, n + p, n), dt=model.dt)
    return ps.Record(model.simulate(u, x0) + driven.simulate(noise), u, dt=model.dt)
