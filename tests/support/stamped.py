"""Continuous models, records on stamps, and their motion by SciPy's matrix exponential."""

import math

import numpy as np
import scipy.linalg

import pysysid as ps
from pysysid.models.hold import input_polynomials

HOLDS = ("zero", "linear", "smooth")


def random_model(rng, n=3, m=2, p=2, **noise):
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)
    G = rng.normal(size=(n, n))
    B, C, D = (rng.normal(size=shape) for shape in ((n, m), (p, n), (p, m)))
    noise = {"Q": 0.1 * G @ G.T, "R": 0.05} | noise
    return ps.StateSpace(A, B, C, D, dt=0, u0=rng.normal(size=m), y0=rng.normal(size=p), **noise)


def by_stamps(record):
    """The same data, made to take the route of an uneven record though its stamps are even."""
    twin = record[:]
    twin._set(dt=None, _stamps=record.t)
    assert not twin.is_even
    return twin


def with_empty_rows(record, rng, count=25):
    """The record with rows added that measure nothing, and where its own rows went."""
    t, c = record.t, input_polynomials(record.u, record.t, record.hold)
    rows = np.sort(rng.choice(len(t) - 1, count, replace=False))
    s = rng.uniform(0.1, 0.9, count) * (np.arange(count) % 5 > 0)  # every fifth repeats a stamp
    u = np.einsum("kjm,kj->km", c[rows], np.vander(s, c.shape[1], increasing=True))
    added = (t, t[rows] + s * np.diff(t)[rows]), (record.u, u), (record.y, np.nan)
    t, u, y = (np.insert(own, rows + 1, new, axis=0) for own, new in added)
    own = np.delete(np.arange(len(t)), rows + 1 + np.arange(count))
    return ps.Record(y, u, t=t, hold=record.hold), own


def exact_step(model, h, c):
    """F, the drive of the input polynomial `c` (degree + 1, m), and Q, over an interval."""
    n, terms = model.n_states, len(c)
    c = np.vstack([c[:1] - model.u0, c[1:]])
    M = np.diag(np.r_[np.zeros(n), np.ones(terms - 1)], 1)
    M[:n, :n] = model.A * h
    M[:n, n:] = h * model.B @ c.T * [math.factorial(j) for j in range(terms)]
    M[n:, n:] = np.eye(terms, k=-1)
    step = scipy.linalg.expm(M)
    F, drive = step[:n, :n], step[:n, n]
    if model.Q is None:
        return F, drive, None
    both = np.zeros((n * n + 1, n * n + 1))
    both[:-1, :-1] = np.kron(model.A, np.eye(n)) + np.kron(np.eye(n), model.A)
    both[:-1, -1] = model.Q.ravel()
    Q = scipy.linalg.expm(both * h)[:-1, -1].reshape(n, n)
    return F, drive, (Q + Q.T) / 2


def unrolled(model, record):
    """The time-varying discrete model, and its inputs, that SciPy gives for a record."""
    c = input_polynomials(record.u, record.t, record.hold)
    intervals = np.diff(record.t, append=record.t[-1])
    steps = [exact_step(model, *each) for each in zip(intervals, c, strict=True)]
    F, drive, Q = zip(*steps, strict=True)
    direct = model.y0 + (record.u - model.u0) @ model.D.T
    noise = {} if model.Q is None else {"Q": np.array(Q), "R": model.R}
    B, D = np.array(drive)[..., None], direct[..., None]
    return ps.StateSpace(np.array(F), B, model.C, D, dt=1, **noise), np.ones(len(record))
