"""Seeded plants and records with the faults of real logs, for the study of the linear fit.

They are simulated by SciPy. `case(kind, seed)` always gives the same one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

import pysysid as ps

Array = np.ndarray

# A model of the stated order can be right for these kinds, and only approximate for the others.
SOUND = ("white", "coloured", "process", "drift", "feedback", "gaps", "close modes", "short")
APPROXIMATE = ("nonlinear", "unmodelled", "all at once", "operating log")
KINDS = SOUND + APPROXIMATE


class Case(NamedTuple):
    """`fresh` is the undisturbed response to new inputs of the same kind, in open loop."""

    plant: ps.StateSpace
    record: ps.Record
    fresh: ps.Record


def case(kind: str, seed: int) -> Case:
    rng = np.random.default_rng([KINDS.index(kind), seed])
    faults = {kind}
    if kind in ("all at once", "operating log"):
        faults |= {"nonlinear", "unmodelled", "drift", "coloured"}
    m, p = (1, 1) if kind == "feedback" or rng.random() < 0.5 else rng.integers(1, 4, 2)
    n = int(rng.integers(4, 7) if kind == "close modes" else rng.integers(1, 5 + (p > 1)))
    length = int(_between(rng, 60, 200) if kind == "short" else _between(rng, 400, 3000))
    plant = _plant(rng, n, m, p, length, close=kind == "close modes")
    inputs, respond = (
        _inputs(rng, m, length * (kind == "operating log")),
        _response(rng, plant, faults),
    )
    u, fresh_u = inputs(length), inputs(max(length, 600))
    y = respond(u)
    noise = _between(rng, 0.03, 0.4) * _disturbance(rng, plant, len(y), faults) * y.std(axis=0)
    if kind == "feedback":
        u, y = _in_loop(rng, plant, u, noise)
    else:
        y = y + noise
    y = y[-length:]
    if kind == "gaps":
        y[rng.random(y.shape) < rng.uniform(0.05, 0.5)] = np.nan
        start = rng.integers(length // 2)
        y[start : start + length // 10] = np.nan
    settled = slice(len(fresh_u) // 2, None)
    fresh = ps.Record(respond(fresh_u)[settled], fresh_u[settled], dt=1)
    return Case(plant, ps.Record(y, u[-length:], dt=1), fresh)


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _run(A: Array, B: Array, C: Array, u: Array) -> Array:
    poles, modes = np.linalg.eig(A)
    drives = np.linalg.solve(modes, B) @ u.T
    states = [scipy.signal.lfilter([0, 1], [1, -z], w) for z, w in zip(poles, drives, strict=True)]
    return (C @ modes @ states).real.T


def _plant(
    rng: np.random.Generator, n: int, m: int, p: int, length: int, close: bool
) -> ps.StateSpace:
    """Lags and resonances that settle within the record, with no negligible state."""
    while True:
        blocks, frequency = [], _between(rng, 0.1, 1.0)
        while (left := n - sum(map(len, blocks))) > 0:
            if left == 1 or (not close and rng.random() < 0.6):
                blocks.append(np.array([[np.exp(-1 / _between(rng, 1, length / 20))]]))
                continue
            frequency = frequency * rng.uniform(1.05, 1.15) if close else _between(rng, 0.04, 1.5)
            damping = _between(rng, 0.01, 0.04) if close else _between(rng, 0.03, 0.8)
            z = np.exp(-max(damping * frequency, 20 / length * (not close)) + 1j * frequency)
            blocks.append(np.array([[z.real, z.imag], [-z.imag, z.real]]))
        A = scipy.linalg.block_diag(*blocks)
        B = rng.normal(size=(n, m)) * (1 - np.linalg.norm(A, axis=1, keepdims=True)) ** 0.75
        C = rng.normal(size=(p, n))
        reach = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        C /= np.sqrt(np.diag(C @ reach @ C.T))[:, None]
        squares = np.linalg.eigvals(reach @ scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C)).real
        if squares.min() > 0.05**2 * squares.max():
            return ps.StateSpace(A, B, C, dt=1)


def _inputs(rng: np.random.Generator, m: int, wandering: int) -> Callable[[int], Array]:
    """Held binary or Gaussian values, or smoothed noise; twice the length, for settling.

    They may ride on a set point that wanders, over about that many samples.
    """
    shape, hold = rng.integers(3), int(_between(rng, 1, 12))

    share = _between(rng, 0.1, 3) if wandering else 0.0

    def inputs(length: int) -> Array:
        if not wandering:
            return stationary(length)
        moves = rng.normal(size=(2 * length, m)) * (rng.random((2 * length, m)) < 10 / wandering)
        level = scipy.signal.lfilter([1], [1, 1 / wandering - 1], moves, axis=0) / np.sqrt(5)
        return (level + share * stationary(length)) / np.hypot(1, share)

    def stationary(length: int) -> Array:
        u = rng.normal(size=(2 * length, m))
        if shape == 2:
            u = scipy.signal.lfilter([1], [1, 1 / hold - 1], u, axis=0)
            return u * np.sqrt(1 - (1 - 1 / hold) ** 2)
        return np.repeat(np.sign(u) if shape else u, hold, axis=0)[: 2 * length]

    return inputs


def _response(
    rng: np.random.Generator, plant: ps.StateSpace, faults: set[str]
) -> Callable[[Array], Array]:
    """The plant, maybe with curved sensors and actuators, and with further lags and modes."""
    (p, m), bends = plant.D.shape, rng.uniform(-0.15, 0.15, 2) * ("nonlinear" in faults)
    lag = np.exp(-1 / _between(rng, 0.5, 3))
    minor = _plant(rng, 4, m, p, 3000, close=False), _between(rng, 0.05, 0.3)

    def linear(u: Array) -> Array:
        if "unmodelled" not in faults:
            return _run(plant.A, plant.B, plant.C, u)
        u = scipy.signal.lfilter([0, 1 - lag], [1, -lag], u, axis=0)
        extra = _run(minor[0].A, minor[0].B, minor[0].C, u)
        return _run(plant.A, plant.B, plant.C, u) + minor[1] * extra

    spread = linear(np.repeat(rng.normal(size=(1000, m)), 3, axis=0)).std(axis=0)

    def respond(u: Array) -> Array:
        y = linear(u + bends[0] * (u * u - 1))
        return y + 4 * bends[1] * spread * np.log(np.cosh(y / spread / 2))

    return respond


def _disturbance(
    rng: np.random.Generator, plant: ps.StateSpace, length: int, faults: set[str]
) -> Array:
    """Of about unit size in each output; a drift adds up to three times that."""

    def white(width: int = plant.n_outputs) -> Array:
        return rng.normal(size=(length, width))

    def unit(noise: Array) -> Array:
        late = noise[length // 2 :]
        return (noise - late.mean(axis=0)) / late.std(axis=0)

    noise = white()
    if faults & {"coloured", "feedback"} or (faults & {"gaps", "short"} and rng.random() < 0.5):
        z = np.exp(-1 / _between(rng, 2, 30) + 1j * _between(rng, 0.02, 0.5))
        poles = [z, z.conjugate()] if rng.random() < 0.5 else [abs(z)]
        coloured = scipy.signal.lfilter([1], np.poly(poles).real, white(), axis=0)
        noise = unit(coloured) + _between(rng, 0.02, 0.5) * noise
    if "process" in faults:
        n = plant.n_states
        noise = unit(_run(plant.A, np.eye(n), plant.C, white(n))) + _between(rng, 0.05, 1) * noise
    if "drift" in faults:
        drift = np.cumsum(white(), axis=0)
        if rng.random() < 0.5:
            drift = scipy.signal.lfilter([1], [1, 30 / length - 1], drift, axis=0)
        noise = _between(rng, 0.1, 1) * noise + rng.uniform(1, 3) * unit(drift)
    return noise


def _in_loop(
    rng: np.random.Generator, plant: ps.StateSpace, reference: Array, noise: Array
) -> tuple[Array, Array]:
    """The input and output under a proportional controller at half its stability limit or less."""
    A, B, C = plant.A, plant.B, plant.C
    gain = np.sign(plant.dc_gain().item()) * _between(rng, 0.3, 3) / abs(plant.dc_gain().item())
    while max(abs(np.linalg.eigvals(A - k * gain * B @ C)).max() for k in (1, 2)) >= 1:
        gain *= 0.8
    y = _run(A - gain * B @ C, B, C, reference - gain * noise) + noise
    return reference - gain * y, y
