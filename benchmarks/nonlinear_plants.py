"""Seeded plants of many kinds, each with a noisy record to learn from and a fresh one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

import pysysid as ps

Response = Callable[[np.ndarray], np.ndarray]  # from inputs (T, m) to outputs (T, p)
Rng = np.random.Generator
SETTLING, FRESH = 200, 2000


def dynamics(rng: Rng, order: int) -> Response:
    """A stable filter whose response to low-pass noise has a spread near 1."""
    poles: list[complex] = []
    while len(poles) < order:
        if order - len(poles) > 1 and rng.random() < 0.6:
            pole = rng.uniform(0.7, 0.95) * np.exp(1j * rng.uniform(0.1, 1.0))
            poles += [pole, pole.conjugate()]
        else:
            poles.append(rng.uniform(0.3, 0.95))
    b, a = np.append(0, rng.normal(size=order)), np.poly(poles).real
    b /= np.linalg.norm(scipy.signal.lfilter(0.6 * b, np.convolve(a, [1, -0.8]), np.eye(1, 500)))
    return lambda u: scipy.signal.lfilter(b, a, u, axis=0)


def static(rng: Rng) -> Response:
    a = rng.uniform(0.4, 1.2)
    curves = [
        lambda v: np.clip(v, -a, 1.5 * a),
        lambda v: v - np.clip(v, -0.7 * a, 0.7 * a),
        lambda v: np.tanh(1.5 * a * v),
        lambda v: v + 0.3 * a * v**2,
        lambda v: v + 0.15 * a * v**3,
        lambda v: np.exp(0.6 * a * v),
        lambda v: np.abs(v + a),
        lambda v: v + 0.05 * np.sin(2 * v),
    ]
    return curves[rng.integers(len(curves))]


def flow(rate: Callable[..., tuple], x0: tuple, step: float, output: int = 0) -> Response:
    """The response of dx/dt = rate(*x, u), by the midpoint rule, four times a sample."""

    def respond(u: np.ndarray) -> np.ndarray:
        x, y, h = x0, [], step / 4
        for value in u[:, 0].tolist():
            y.append(x[output])
            for _ in range(4):
                half = [a + h / 2 * b for a, b in zip(x, rate(*x, value), strict=True)]
                x = [a + h * b for a, b in zip(x, rate(*half, value), strict=True)]
        return np.array(y)[:, None]

    return respond


def linear(rng: Rng) -> Response:
    return dynamics(rng, rng.integers(1, 6))


def hammerstein(rng: Rng) -> Response:
    curve, after = static(rng), dynamics(rng, rng.integers(1, 5))
    return lambda u: after(curve(u))


def wiener(rng: Rng) -> Response:
    before, curve = dynamics(rng, rng.integers(1, 5)), static(rng)
    return lambda u: curve(before(u))


def wiener_hammerstein(rng: Rng) -> Response:
    before, curve, after = dynamics(rng, 2), static(rng), dynamics(rng, rng.integers(1, 4))
    return lambda u: after(curve(before(u)))


def two_by_two(rng: Rng) -> Response:
    """A curve on one input, and a product of two responses in one output."""
    curve, paths, mix = (
        static(rng),
        [dynamics(rng, 1 + i % 2) for i in range(3)],
        rng.normal(size=2),
    )

    def respond(u: np.ndarray) -> np.ndarray:
        a, b, c = paths[0](curve(u[:, 0])), paths[1](u[:, 1]), paths[2](u @ mix)
        return np.column_stack([a + 0.5 * b, c + 0.2 * mix[0] * b * c])

    return respond


def duffing(rng: Rng) -> Response:
    damping, cubic = rng.uniform(0.2, 0.6), rng.uniform(0.03, 0.3)
    step = rng.uniform(0.3, 0.7)
    return flow(lambda x, v, u: (v, u - damping * v - x - cubic * x**3), (0, 0), step)


def bouc_wen(rng: Rng) -> Response:
    beta, gamma = rng.uniform(0.5, 1.5), rng.uniform(-0.4, 0.4)

    def rate(x: float, v: float, z: float, u: float) -> tuple:
        return v, 0.4 * u - 0.1 * v - 0.5 * (x + z), v - beta * abs(v) * z - gamma * v * abs(z)

    return flow(rate, (0, 0, 0), rng.uniform(0.3, 0.6))


def motor(rng: Rng) -> Response:
    """The speed of a motor with a lag in its current, and Coulomb friction."""
    friction, lag = rng.uniform(0.15, 0.6), rng.uniform(0.2, 0.6)

    def rate(speed: float, current: float, u: float) -> tuple:
        return current - 0.5 * speed - friction * max(min(10 * speed, 1), -1), (u - current) / lag

    return flow(rate, (0, 0), rng.uniform(0.15, 0.3))


def tanks(rng: Rng) -> Response:
    """Two tanks in series, which overflow."""
    swing, full = rng.uniform(0.2, 0.35), rng.uniform(1.25, 1.6)

    def rate(upper: float, lower: float, u: float) -> tuple:
        first, second = max(upper, 0) ** 0.5, max(lower, 0) ** 0.5
        spill, loss = 8 * max(upper - full, 0), 8 * max(lower - full, 0)
        return max(1 + swing * u, 0) - first - spill, first + spill / 2 - second - loss

    return flow(rate, (1, 1), rng.uniform(0.1, 0.3), output=1)


KINDS = (
    *(linear, hammerstein, wiener, wiener_hammerstein, duffing),
    *(linear, bouc_wen, motor, tanks, two_by_two),
)


def excitation(rng: Rng, slow: bool) -> Callable[[int, int], np.ndarray]:
    """Draws inputs (T, m) of one sort and of spread 1: steps, or noise of one bandwidth."""
    hold, sort = rng.integers(3, 12) * (1 + 2 * slow), rng.integers(3)
    b, a = scipy.signal.butter(1 + 3 * (sort == 2), 1.5 / hold)
    b /= np.linalg.norm(scipy.signal.lfilter(b, a, np.eye(1, 2000)))

    def draw(length: int, m: int) -> np.ndarray:
        if sort:
            return scipy.signal.lfilter(b, a, rng.normal(size=(length, m)), axis=0)
        return np.repeat(rng.uniform(-1.7, 1.7, (length // hold + 1, m)), hold, axis=0)[:length]

    return draw


class Case(NamedTuple):
    """`fresh` has other inputs of the same sort, and no noise."""

    kind: str
    noise: str
    level: float
    record: ps.Record
    fresh: ps.Record


def case(seed: int) -> Case:
    """A fifth are linear. Records have odd units and offsets, and a fifth have gaps."""
    rng, make = np.random.default_rng([17, seed]), KINDS[seed % len(KINDS)]
    respond, draw = make(rng), excitation(rng, make is tanks)
    lengths, m = (rng.choice([300, 600, 1000, 2000]), FRESH), 1 + (make is two_by_two)
    u, fresh_u = (draw(SETTLING + length, m) for length in lengths)
    y, fresh_y = respond(u)[SETTLING:], respond(fresh_u)[SETTLING:]

    noise = str(rng.choice(["white", "white", "coloured", "drifting"]))
    level, errors = 10 ** rng.uniform(-2, -0.5), rng.normal(size=y.shape)
    if noise == "coloured":
        errors = scipy.signal.lfilter([1], [1, -1.5, 0.6], errors, axis=0)
    elif noise == "drifting":
        errors += np.cumsum(rng.normal(size=y.shape), axis=0) * 4 / len(y) ** 0.5
    y = y + level * fresh_y.std(axis=0) * errors / errors.std(axis=0)
    if rng.random() < 0.2:
        y[rng.random(y.shape) < 0.1] = y[len(y) // 2 : len(y) // 2 + 30] = np.nan
    (u_unit, y_unit), (u_offset, y_offset) = 10 ** rng.uniform(-4, 4, 2), rng.normal(0, 10, 2)
    records = (
        ps.Record(y_unit * (outputs + y_offset), u_unit * (inputs[SETTLING:] + u_offset), dt=0.1)
        for outputs, inputs in ((y, u), (fresh_y, fresh_u))
    )
    return Case(make.__name__.replace("_", " "), noise, level, *records)
