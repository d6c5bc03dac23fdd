"""Standard problems of non-Gaussian filtering, with exact filters and smoothers on fine grids.

    problem = PROBLEMS["volatility"]
    x, y, u = problem.runs(20, 100, seed=0)
    exact = problem.exact(y)
    found = ps.HermiteFilter(problem.model(), problem.x0, problem.P0, **problem.noises())
    distance(found.filter_many(y, u).x, exact.x)

The grids use nothing of the library. Every array has the axes (runs, steps, ...).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

import pysysid as ps

Array = NDArray[np.float64]

NEGLIGIBLE = 1e-100  # a smaller probability is raised to this, as denormal numbers are slow


class Exact(NamedTuple):
    """Each state's mean and variance (runs, steps, states), and each run's log-likelihood."""

    x: Array
    variance: Array
    loglik: Array


@dataclass(frozen=True)
class Problem:
    """x+ = move(x) + push(u) + w, state by state, and one output y = h(x, u) + v.

    `q` and `r` are variances or, where the noise has degrees of freedom, squared scales. `r` may
    be a function of x. The first state is N(0, P0 I), and each axis of the grid has `points`
    points from -`reach` to `reach`.
    """

    move: Callable[[Any], Any]
    h: Callable[[Any, Any], Any]
    q: float
    r: Any
    P0: float
    reach: float
    points: int
    states: int = 1
    q_dof: float | None = None  # for one state only
    r_dof: float | None = None
    signal: Callable[[Array], list[Array]] = lambda k: []  # the inputs at the steps k
    pushed: bool = False  # the first input is added to the next state

    @property
    def x0(self) -> Array:
        return np.zeros(self.states)

    def inputs(self, steps: int) -> Array:
        signals = self.signal(np.arange(float(steps)))
        return np.reshape(signals, (len(signals), steps)).T

    def model(self) -> ps.NonlinearModel:
        """Where a noise has heavy tails, the model has its variance, for a Gaussian filter."""
        return ps.NonlinearModel(
            lambda x, u: self.move(x) + u[0] if self.pushed else self.move(x),
            self.h,
            n_states=self.states,
            n_inputs=self.inputs(1).shape[1],
            dt=1,
            Q=_variance(self.q, self.q_dof),
            R=(lambda x, u: self.r(x)) if callable(self.r) else _variance(self.r, self.r_dof),
        )

    def noises(self) -> dict[str, Any]:
        """The arguments that give a Hermite or particle filter the true noises."""
        given = {"process_noise": (self.q_dof, self.q), "measurement_noise": (self.r_dof, self.r)}
        return {name: _student(dof, square) for name, (dof, square) in given.items() if dof}

    def runs(self, count: int, steps: int, seed: int) -> tuple[Array, Array, Array]:
        """The states, measurements and inputs of simulated runs."""
        rng, u = np.random.default_rng(seed), self.inputs(steps)
        x, y = np.empty((count, steps, self.states)), np.empty((count, steps, 1))
        now = np.sqrt(self.P0) * rng.standard_normal((self.states, count))
        for k in range(steps):
            x[:, k] = now.T
            y[:, k, 0] = self.h(now, u[k]) + _draw(rng, self._r_at(now), self.r_dof, count)
            now = self.move(now) + self._push(u[k]) + _draw(rng, self.q, self.q_dof, now.shape)
        return x, y, np.repeat(u[None], count, axis=0)

    def exact(self, y: Array, *, smooth: bool = False) -> Exact:
        """Filter or smooth `y`, in which NaN means not measured."""
        runs, steps = y.shape[:2]
        axis, spacing = np.linspace(-self.reach, self.reach, self.points, retstep=True)
        grid, u = np.array(np.meshgrid(*[axis] * self.states, indexing="ij")), self.inputs(steps)
        over_grid = tuple(range(-self.states, 0))

        def transition(k: int, belief: Array | None = None) -> Array:
            """From the points, if there is one state, at which `belief` is not negligible."""
            rows: Any = ...
            if belief is not None and self.states == 1:
                rows = belief.max(axis=0) > NEGLIGIBLE
            moved, matrix = self.move(axis[rows]) + self._push(u[k]), np.zeros((self.points,) * 2)
            matrix[rows] = spacing * _pdf(axis - moved[:, None], self.q, self.q_dof)
            return matrix

        def carry(belief: Array, matrix: Array) -> Array:
            for _ in over_grid:  # each pass takes the first axis of the grid, and puts it last
                belief = np.tensordot(belief, matrix, (1, 0))
            return belief

        def moments(belief: Array) -> tuple[Array, Array]:
            mean, square = (np.tensordot(belief, grid**k, (over_grid,) * 2) for k in (1, 2))
            return mean, square - mean**2

        constant = None if self.pushed else transition(0)
        prior = (spacing * _pdf(grid, self.P0, None)).prod(axis=0)
        belief, loglik = np.repeat(prior[None], runs, axis=0), np.zeros(runs)
        found, kept = np.empty((2, runs, steps, self.states)), []
        for k in range(steps):
            error = y[:, k].reshape(runs, *[1] * self.states) - self.h(grid, u[k])
            belief *= np.nan_to_num(_pdf(error, self._r_at(grid), self.r_dof), nan=1.0)
            evidence = belief.sum(axis=over_grid, keepdims=True)
            loglik += np.log(evidence).ravel()
            posterior = np.maximum(belief / evidence, NEGLIGIBLE)
            found[:, :, k] = moments(posterior)
            belief = carry(posterior, transition(k, posterior) if constant is None else constant)
            if smooth:
                kept.append((posterior, belief.copy()))
        for k in range(len(kept) - 2, -1, -1):
            matrix = transition(k, kept[k][0]) if constant is None else constant
            posterior = kept[k][0] * carry(posterior / kept[k][1], matrix.T)
            found[:, :, k] = moments(posterior)
        return Exact(found[0], found[1], loglik)

    def _push(self, u: Array) -> float:
        return u[0] if self.pushed else 0.0

    def _r_at(self, x: Array) -> Any:
        return self.r(x) if callable(self.r) else self.r


def _student(dof: float, square: float) -> Any:
    return ps.StudentT(dof, np.sqrt(square))


def _variance(square: float, dof: float | None) -> float:
    return square * dof / (dof - 2) if dof else square


def _draw(rng: np.random.Generator, square: Any, dof: float | None, size: Any) -> Array:
    return np.sqrt(square) * (rng.standard_t(dof, size) if dof else rng.standard_normal(size))


def _pdf(error: Array, square: Any, dof: float | None) -> Array:
    if dof:
        return scipy.stats.t.pdf(error, dof, scale=np.sqrt(square))
    exponent = np.maximum(-(error**2) / (2 * square), np.log(NEGLIGIBLE))
    return np.exp(exponent) / np.sqrt(2 * np.pi * square)


PROBLEMS = {
    "volatility": Problem(
        lambda x: 0.97 * x,
        lambda x, u: 0 * x[0],
        q=0.04,
        r=lambda x: np.exp(x[0]),
        P0=0.04 / (1 - 0.97**2),
        reach=7,
        points=141,
    ),
    "heavy tails": Problem(
        lambda x: 0.9 * x, lambda x, u: x[0], q=0.3, r=0.25, r_dof=3, P0=1, reach=10, points=201
    ),
    "saturation": Problem(
        lambda x: 0.7 * x + 0.3 * np.sin(x),
        lambda x, u: np.tanh(x[0]),
        q=0.3,
        r=0.01,
        P0=1,
        reach=8,
        points=321,
    ),
    "growth": Problem(
        lambda x: 0.5 * x + 25 * x / (1 + x * x),
        lambda x, u: x[0] ** 2 / 20,
        q=10,
        r=1,
        P0=5,
        reach=40,
        points=1001,
        signal=lambda k: [8 * np.cos(1.2 * (k + 1))],
        pushed=True,
    ),
    # A point that wanders in the plane, and its distance from an observer who circles it.
    "range only": Problem(
        lambda x: 0.95 * x,
        lambda x, u: np.sqrt((x[0] - u[0]) ** 2 + (x[1] - u[1]) ** 2),
        q=0.1,
        r=0.04,
        P0=1,
        reach=6.5,
        points=101,
        states=2,
        signal=lambda k: [5 * np.cos(0.3 * k), 5 * np.sin(0.3 * k)],
    ),
}


def distance(estimates: Array, exact: Array) -> float:
    """The squared distance between two sets of means, averaged over runs and steps."""
    return float(np.square(estimates - exact).sum(axis=-1).mean())
