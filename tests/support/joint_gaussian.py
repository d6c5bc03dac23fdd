"""The filter's answers by brute force: one Gaussian of all states and measurements."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np

import pysysid as ps


def random_covariance(rng, size, rank=None):
    factor = rng.normal(size=(size, size + 2 if rank is None else rank))
    return factor @ factor.T / (size + 2)


def random_model(rng, n, p, m=0, *, correlated=False, steps=None, **more):
    def draw():
        A = rng.normal(size=(n, n))
        joint = random_covariance(rng, n + p)
        return {
            "A": 0.95 * A / abs(np.linalg.eigvals(A)).max(),
            "B": rng.normal(size=(n, m)),
            "C": rng.normal(size=(p, n)),
            "D": rng.normal(size=(p, m)),
            "Q": joint[:n, :n],
            "R": joint[n:, n:],
        } | ({"S": joint[:n, n:]} if correlated else {})

    matrices = draw()
    if steps:
        draws = [draw() for _ in range(steps)]
        matrices = {name: np.array([each[name] for each in draws]) for name in matrices}
    offsets = {"u0": rng.normal(size=m), "y0": rng.normal(size=p)}
    return ps.StateSpace(**matrices | offsets | more, dt=1.0)


def random_record(rng, model, length, missing=0.2):
    y = rng.normal(size=(length, model.n_outputs)) + model.y0
    y[rng.random(y.shape) < missing] = np.nan
    return y, rng.normal(size=(length, model.n_inputs))


def condition(model, x0, P0, y, u=None, *, exact=False):
    """Filtered, predicted and smoothed moments and the log-likelihood.

    With `exact`, in rational arithmetic, so that no prior is too vague.
    """
    cast = np.vectorize(Fraction, otypes=[object]) if exact else np.asarray
    T, n, m, p = len(y), model.n_states, model.n_inputs, model.n_outputs
    u = np.zeros((T, 0)) if u is None else u

    def at(name, k, shape):
        M = getattr(model, name)
        return cast(np.zeros(shape) if M is None else M[min(k, len(M) - 1)] if M.ndim == 3 else M)

    # All the states, then all the measurements, filled in step by step.
    mean, cov = cast(np.zeros(T * (n + p))), cast(np.zeros((T * (n + p),) * 2))
    X = [slice(k * n, k * n + n) for k in range(T)]
    Y = [slice(T * n + k * p, T * n + k * p + p) for k in range(T)]
    mean[X[0]], cov[X[0], X[0]] = cast(np.asarray(x0, float)), cast(np.asarray(P0, float))
    for k in range(T):
        A, B, C, D = (at(name, k, None) for name in "ABCD")
        E, du = at("input_cov", k, (m, m)), cast(u[k]) - cast(model.u0)
        mean[Y[k]] = cast(model.y0) + C @ mean[X[k]] + D @ du
        cov[Y[k]] = C @ cov[X[k]]
        cov[:, Y[k]] = cov[:, X[k]] @ C.T
        cov[Y[k], Y[k]] += at("R", k, None) + D @ E @ D.T
        if k + 1 < T:
            mean[X[k + 1]] = A @ mean[X[k]] + B @ du
            cov[X[k + 1]] = A @ cov[X[k]]
            cov[:, X[k + 1]] = cov[:, X[k]] @ A.T
            cov[X[k + 1], X[k + 1]] += at("Q", k, (n, n)) + B @ E @ B.T
            cov[X[k + 1], Y[k]] += at("S", k, (n, p)) + B @ E @ D.T
            cov[Y[k], X[k + 1]] = cov[X[k + 1], Y[k]].T

    rows, loglik = [], 0.0
    for k in range(T):
        row = {"x_pred": mean[X[k]], "P_pred": cov[X[k], X[k]], "innovation_cov": cov[Y[k], Y[k]]}
        row["innovation"] = y[k] - mean[Y[k]].astype(float)
        for i in np.flatnonzero(~np.isnan(y[k])):
            j = Y[k].start + i
            error, variance = (Fraction(y[k, i]) if exact else y[k, i]) - mean[j], cov[j, j]
            loglik -= (np.log(2 * np.pi * float(variance)) + float(error * error / variance)) / 2
            gain = cov[j] / variance
            mean, cov = mean + gain * error, cov - np.outer(gain, cov[j])
        rows.append(row | {"x": mean[X[k]], "P": cov[X[k], X[k]]})
    fields = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    return SimpleNamespace(
        **fields,
        x_smooth=np.array([mean[s] for s in X], float),
        P_smooth=np.array([cov[s, s] for s in X], float),
        loglik=loglik,
    )
