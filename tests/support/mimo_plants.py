"""Seeded plants and records with known truth, simulated by SciPy."""

import numpy as np
import scipy

import pysysid as ps

# (z - 0.5) / (z^2 - 1.5 z + 0.7), with poles 0.75 +- 0.370810i
NUM, DEN = [0.0, 1.0, -0.5], [1.0, -1.5, 0.7]
POLES = np.sort_complex(np.roots(DEN))


def random_plant(rng, n, m, p, weakest=0.05):
    """A stable plant whose every state matters: no Hankel singular value is negligible."""
    while True:
        blocks = [[[rng.uniform(-0.5, 0.95)]]] * (n % 2)
        for _ in range(n // 2):
            z = rng.uniform(0.6, 0.96) * np.exp(1j * rng.uniform(0.1, 2.0))
            blocks.append([[z.real, z.imag], [-z.imag, z.real]])
        A = scipy.linalg.block_diag(*blocks)
        B, C, D = rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.normal(size=(p, m))
        reach = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        sight = scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C)
        squares = np.linalg.eigvals(reach @ sight).real
        if squares.min() > weakest**2 * squares.max():
            return ps.StateSpace(A, B, C, D, dt=1.0)


def respond(plant, u, x0=None):
    return scipy.signal.dlsim((plant.A, plant.B, plant.C, plant.D, 1.0), u, x0=x0)[1]


def record_of(rng, plant, samples, noise=0.0, missing=0.0):
    """White inputs, a random start, and white output noise relative to each output's spread."""
    u = rng.normal(size=(samples, plant.n_inputs))
    y = respond(plant, u, rng.normal(size=plant.n_states))
    y += noise * y.std(axis=0) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < missing] = np.nan
    return ps.Record(y, u, dt=1.0)


def closed_loop(rng, num, den, gain, samples, noise, colour=(1.0,)):
    """den y = num u + colour e, under u = r - gain y with a white reference r."""
    r, e = rng.normal(size=samples), noise * rng.normal(size=samples)
    loop = np.add(den, gain * np.asarray(num))
    y = scipy.signal.lfilter(num, loop, r) + scipy.signal.lfilter(colour, loop, e)
    return ps.Record(y, r - gain * y, dt=1.0)


def response_error(model, plant):
    """The largest error in the frequency response, relative to its peak."""

    def response(system):
        z = np.exp(1j * np.linspace(0.01, np.pi, 100))[:, None, None]
        resolvent = np.linalg.inv(z * np.eye(system.n_states) - system.A)
        return system.C @ resolvent @ system.B + system.D

    truth = response(plant)
    return np.abs(response(model) - truth).max() / np.abs(truth).max()
