"""The four systems of Horimoto et al., and exact filters for them on fine grids."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from numpy.typing import NDArray

import pysysid as ps

Array = NDArray[np.float64]

STEPS = 15
BOUND = 5.0  # the systems escape to infinity in some runs; those are left out


@dataclass(frozen=True)
class System:
    """x+ = f(x) + w and y = the first `outputs` states + v, from x ~ N(0, q I)."""

    f: Callable[[Any], list[Any]]
    states: int
    outputs: int
    q: float = 0.36
    r: float = 0.36
    series: tuple[float, ...] = (1.0,)  # the Hermite coefficients of both noises, by degree

    def model(self) -> ps.NonlinearModel:
        return ps.NonlinearModel(
            lambda x, u: self.f(x),
            lambda x, u: x[: self.outputs],
            n_states=self.states,
            dt=1,
            Q=self.q,
            R=self.r,
        )

    def noise(self, variance: float, dims: int) -> ps.HermiteDensity:
        terms = {(k,): c for k, c in enumerate(self.series) if k > 2}
        return ps.HermiteDensity(np.zeros(dims), variance, terms)

    def hermite(self, **options: Any) -> ps.HermiteFilter:
        return ps.HermiteFilter(
            self.model(),
            np.zeros(self.states),
            self.q,
            process_noise=self.noise(self.q, self.states),
            measurement_noise=self.noise(self.r, self.outputs),
            **options,
        )

    def unscented(self) -> ps.UnscentedKalmanFilter:
        return ps.UnscentedKalmanFilter(self.model(), np.zeros(self.states), self.q)

    def noise_pdf(self, error: Array, variance: float) -> Array:
        """The positive part of one coordinate's density, not quite normalised."""
        z = error / np.sqrt(variance)
        gaussian = np.exp(np.maximum(-z * z / 2, -200))  # denormals are slow
        return gaussian * np.maximum(hermite_e.hermeval(z, self.series), 0.0)

    def runs(self, count: int, seed: int) -> tuple[Array, Array]:
        """States (count, STEPS, states) and measurements of runs that stay within BOUND."""
        rng, tried = np.random.default_rng(seed), 12 * count + 50
        x = np.empty((tried, STEPS, self.states))
        x[:, 0] = np.sqrt(self.q) * rng.standard_normal((tried, self.states))
        for k in range(1, STEPS):
            held = np.clip(x[:, k - 1], -2 * BOUND, 2 * BOUND)
            x[:, k] = np.transpose(self.f(held.T)) + self.noise(self.q, self.states).sample(
                tried, rng
            )
        x = x[abs(x).max(axis=(1, 2)) <= BOUND][:count]
        v = self.noise(self.r, self.outputs).sample(count * STEPS, rng)
        return x, x[..., : self.outputs] + v.reshape(count, STEPS, -1)


def parabola(x: Any) -> Any:
    return -0.5 * x + 0.8 * x * x


SYSTEMS = {
    1: System(lambda x: [parabola(x[0])], 1, 1),
    2: System(lambda x: [parabola(x[0]) - 0.2 * x[1], 0.9 * x[0]], 2, 1),
    3: System(lambda x: [parabola(x[0]), parabola(x[1])], 2, 2),
    4: System(
        lambda x: [-0.8 * x[0] + 1.1 * x[0] * x[0]],
        1,
        1,
        q=0.35,
        r=0.30,
        series=(1.0, 0.0, 0.0, 0.0610, 0.0117, 0.00311),
    ),
}


def scalar_posteriors(system: System, y: Array) -> tuple[Array, Array]:
    """A grid, and the probability of each of its points (runs, steps, points), for one state."""
    grid = np.arange(-9.0, 14.0, min(0.04, np.sqrt(system.r) / 1.5))
    transition = system.noise_pdf(grid - system.f([grid])[0][:, None], system.q)
    belief = np.exp(-(grid**2) / (2 * system.q))
    posteriors = np.empty((*y.shape[:2], len(grid)))
    for k in range(y.shape[1]):
        belief = belief * system.noise_pdf(y[:, k] - grid, system.r)
        belief /= belief.sum(axis=1, keepdims=True)
        posteriors[:, k] = belief = np.where(belief < 1e-100, 0.0, belief)
        belief = belief @ transition
    return grid, posteriors


def _coupled_means(system: System, y: Array) -> Array:
    """System 2, whose next second state depends on the first alone."""
    ends = min(y.min() - 3, -5.0), max(y.max() + 3, 5.0)
    first, second = np.arange(*ends, min(0.1, np.sqrt(system.r) / 1.3)), np.arange(*ends, 0.4)
    to_first, to_second = system.f([first[:, None], second])
    first_kernel = system.noise_pdf(first - to_first[..., None], system.q)
    second_kernel = system.noise_pdf(second - to_second, system.q)
    # Axes: first state, run, second state.
    belief = np.exp(-(first[:, None, None] ** 2 + second**2) / (2 * system.q))
    means = np.empty((*y.shape[:2], 2))
    for k in range(y.shape[1]):
        belief = belief * system.noise_pdf(y[:, k] - first[:, None, None], system.r)
        belief = belief / belief.sum(axis=(0, 2), keepdims=True) + 1e-100
        means[:, k, 0], means[:, k, 1] = first @ belief.sum(axis=2), belief.sum(axis=0) @ second
        belief = np.tensordot(belief @ first_kernel, second_kernel, (0, 0)).swapaxes(0, 1)
    return means


def exact_means(system: System, y: Array) -> Array:
    """The posterior means (runs, steps, states) of any of the four systems."""
    if system.states == 1:
        grid, posteriors = scalar_posteriors(system, y)
        return (posteriors @ grid)[..., None]
    if system.outputs == 1:
        return _coupled_means(system, y)
    half = replace(SYSTEMS[1], q=system.q, r=system.r)
    return np.concatenate([exact_means(half, y[..., [i]]) for i in range(2)], axis=-1)


def distance(estimates: Array, exact: Array) -> float:
    """The squared distance between two sets of means, averaged over runs and steps."""
    return float(np.square(estimates - exact).sum(axis=-1).mean())
