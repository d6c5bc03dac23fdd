"""The paths and their noise model as one `StateSpace`, for a Kalman filter.

A discrete noise model is exact, in innovation form. A continuous one is a disturbance of some
spectral density plus noise on each sample, whose samples have the noise model's spectrum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...models.state_space import StateSpace
from ...models.transfer_function import TransferFunction

# Not every sampled spectrum has a continuous twin of its own order. So many lags are then added,
# at this rate in a sample. Faster poles of the noise model are left to them.
FURTHER_LAGS, FAST = (0, 2, 4, 6), 3.0
FREQUENCIES, NODES, MOST_ROUNDS = 64, 12, 60
# The least noise on a sample, as a share of the variance of e: rows may share a stamp.
LEAST_WHITE = 1e-6


class NoiseStates(NamedTuple):
    """The first state is seen in the output. The covariances are for e of variance 1."""

    A: Array
    Q: Array
    R: float
    S: Array | None = None


def noise_filter(c: Array, d: Array, dt: float) -> TransferFunction:
    """C / D, from coefficients that ascend in the shift 1 / z."""
    size = max(len(c), len(d))
    return TransferFunction(*(np.pad(p, (0, size - len(p))) for p in (c, d)), dt=dt)


def side_by_side(paths: Sequence[TransferFunction]) -> StateSpace:
    """The sum of the paths, with their states in turn."""
    parts = [path.to_state_space(keep_delay=True) for path in paths]
    A, B = (scipy.linalg.block_diag(*(getattr(part, M) for part in parts)) for M in "AB")
    C, D = (np.hstack([getattr(part, M) for part in parts]) for M in "CD")
    u0, delay = [path.u0 for path in paths], [path.delay for path in paths]
    return StateSpace(A, B, C, D, dt=paths[0].dt, u0=u0, y0=paths[0].y0, delay=delay)


def joined(
    paths: Sequence[TransferFunction], noise: TransferFunction, variance: float, samples: int
) -> StateSpace:
    """With further states for `noise`, which so many `samples` cannot tell from the given one."""
    plant = side_by_side(paths)
    own = _innovation_form(noise) if plant.dt else _continuous(noise, 1 / samples)
    n, k = plant.n_states, len(own.A)
    return plant.replace(
        A=scipy.linalg.block_diag(plant.A, own.A) if k else plant.A,
        B=np.pad(plant.B, ((0, k), (0, 0))),
        C=np.hstack([plant.C, np.eye(1, k)]),
        Q=variance * np.pad(own.Q, (n, 0)),
        R=variance * own.R,
        S=None if own.S is None or not k else variance * np.pad(own.S, (n, 0))[:, None],
    )


def _innovation_form(noise: TransferFunction) -> NoiseStates:
    gain = (noise.num - noise.den)[1:]
    A = np.eye(len(gain), k=1)
    A[:, :1] = -noise.den[1:, None]
    return NoiseStates(A, np.outer(gain, gain), 1.0, gain)


def _continuous(noise: TransferFunction, tolerance: float) -> NoiseStates:
    """The one with the fewest states whose spectrum has a relative mean square error that small."""
    if len(noise.den) == 1:
        return NoiseStates(np.empty((0, 0)), np.empty((0, 0)), 1.0)
    slow = noise.poles[(abs(noise.poles) > math.exp(-FAST)) & (noise.poles.imag >= 0)]
    rates = -abs(np.log(abs(slow))) + 1j * abs(np.angle(slow))
    even = np.pi * (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES
    lowest = np.geomspace(abs(rates).min(initial=1.0).clip(1e-9) / 3, 1.0, FREQUENCIES // 4)
    z = np.exp(1j * np.concatenate([even, lowest, rates.imag[rates.imag > 0]]))
    target = abs(np.polyval(noise.num, z) / np.polyval(noise.den, z)) ** 2
    target += LEAST_WHITE
    best, least = None, math.inf
    for count in FURTHER_LAGS:
        A = _chain([*rates, *[-FAST + 0j] * count])
        Q, R, errors = _nearest_spectrum(A, z, target, tolerance)
        if (error := float(np.mean(errors[:FREQUENCIES] ** 2))) < least / 2 or best is None:
            best, least = NoiseStates(A / noise.dt, Q / noise.dt, max(R, LEAST_WHITE)), error
        if least <= tolerance:
            break
    assert best is not None
    return best


def _chain(rates: Sequence[complex]) -> Array:
    """A state matrix with these poles and their conjugates, in which each state drives the last."""
    poles = [p for rate in rates for p in ([rate, rate.conjugate()] if rate.imag else [rate])]
    A = np.diag(np.real(poles)) + np.eye(len(poles), k=1)
    for i in np.flatnonzero(np.imag(poles) > 0):
        A[i + 1, i] = -(poles[i].imag ** 2)
    return A


def _nearest_spectrum(
    A: Array, z: Array, target: Array, tolerance: float
) -> tuple[Array, float, Array]:
    """Q and R for a sampled spectrum near `target` at the points `z`, and the relative errors.

    The spectrum is linear in both, so the problem is convex. Q is built up as a positive mixture
    of terms of rank one, each in the direction that lowers the error fastest.
    """
    n, columns = len(A), [1 / target]
    if not n:
        R = float(columns[0].sum() / (columns[0] @ columns[0]))
        return A, R, R / target - 1
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    within = scipy.linalg.expm(A * ((nodes + 1) / 2)[:, None, None])
    seen = np.linalg.inv(z[:, None, None] * np.eye(n) - scipy.linalg.expm(A))[:, 0]
    parts = np.einsum("fi,qij,q,f->fqj", seen, within, np.sqrt(weights / 2), target**-0.5)
    parts = np.hstack([parts.real, parts.imag])
    # In this basis every direction of Q is felt alike.
    _, gains, Vt = np.linalg.svd(parts.reshape(-1, n), full_matrices=False)
    basis = Vt.T / np.maximum(gains, 1e-12 * gains[0])
    parts = parts @ basis
    forms, directions = parts.transpose(0, 2, 1) @ parts, np.eye(n)
    for _ in range(MOST_ROUNDS):
        used = directions
        table = np.column_stack([*columns, np.einsum("ki,fij,kj->fk", used, forms, used)])
        sizes = np.linalg.norm(table, axis=0).clip(1e-300)
        mixture = scipy.optimize.nnls(table / sizes, np.ones(len(z)), maxiter=1000)[0] / sizes
        errors = table @ mixture - 1
        slopes, vectors = np.linalg.eigh(np.tensordot(errors, forms, 1))
        if np.mean(errors**2) < 0.01 * tolerance or slopes[0] > -1e-4 * np.mean(errors**2):
            break
        directions = np.vstack([used[mixture[1:] > 0], vectors.T[slopes < 0]])
    factor = basis @ used.T * np.sqrt(mixture[1:])
    return factor @ factor.T, float(mixture[0]), errors
