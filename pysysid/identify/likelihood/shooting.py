"""Least squares on the simulation error over windows, each from a first state of its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import NumericalError
from ..estimation.descent import Quadratic, Trial, minimise
from ..estimation.evidence import EXACT
from ..matching import output_errors
from .differences import moved
from .responses import Responses, Window

# One step moves no parameter by more than this many times its size.
LONGEST_MOVE = 3.0
# A difference step changes the errors, and at most a parameter, by this share: the first for a
# linear model, and the second for one that may be rough. Known jumps take the third of the errors.
SMOOTH_STEP, ROUGH_STEP, JUMP_STEP = 1e-4, 3e-2, 3.0
# A window's state stays as it is in the directions that show less than this, squared.
UNSEEN = 1e-12
# The share by which jumps may roughen the cost, and the steps that are taken in spite of that.
ROUGHNESS, LEAPS = 0.1, 2


@dataclass(eq=False)
class Problem:
    """What all windows share. `x0` gives the first states (n_records, n), unless they are free."""

    responses: Responses
    theta0: Array
    low: Array
    high: Array
    x0: Callable[[Array], Array] | None
    angles: object  # anything with the outputs' `angles`
    tick: Callable[[], object] = lambda: None
    trials: int = 0
    rejected: int = 0
    last_error: str = ""
    # How far each parameter and state moves the errors by one, as last measured.
    reaches: Array = field(default_factory=lambda: np.empty(0))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def sizes(self, theta: Array) -> Array:
        """The parameters' magnitudes; infinite where a guess of zero tells none."""
        return np.where(self.theta0 != 0, np.maximum(abs(theta), abs(self.theta0)), math.inf)


class Point(NamedTuple):
    """`errors` (rows, p) are zero in gaps. `cost` is their number times their mean `variances`.

    That mean is geometric, which makes the minimum the most likely for independent sensors.
    """

    theta: Array
    states: Array
    outputs: Array
    errors: Array
    variances: Array
    cost: float


class Slopes(NamedTuple):
    """The weighted problem about a point, as (windows, rows * p, any), padded with zeros."""

    by_theta: Array
    by_state: Array
    errors: Array


class Shooting:
    """The problem on one set of windows."""

    def __init__(self, problem: Problem, windows: Sequence[Window]) -> None:
        self.problem, self.windows, records = problem, windows, problem.responses.records
        self.y = np.concatenate([records[i].y[first:end] for i, first, end in windows])
        self.measured = ~np.isnan(self.y)
        self.counts = self.measured.sum(axis=0)
        self.count = max(int(self.counts.sum()), 1)
        peak = np.fmax.reduce(abs(self.y), initial=0.0)
        self.floor = (EXACT * np.where(peak > 0, peak, 1.0)) ** 2
        self.lengths = lengths = np.array([end - first for _, first, end in windows])
        self.filled = np.arange(lengths.max()) < lengths[:, None]
        self._known: tuple[Point | None, object, Slopes | None] = None, None, None
        given = problem.x0 is not None
        self.pinned = np.array([given and not window.first for window in windows])
        self._pinned_records = [window.record for window in windows if given and not window.first]

    def point(self, theta: Array, states: Array) -> Point | None:
        """None where the model is invalid, or its simulation diverges."""
        problem = self.problem
        problem.tick()
        problem.trials += 1
        try:
            states = self._with_given(theta, states)
            outputs = problem.responses.outputs(theta, states, self.windows)
            errors = np.where(self.measured, output_errors(problem.angles, self.y, outputs), 0.0)
            variances = np.einsum("ij,ij->j", errors, errors) / np.maximum(self.counts, 1)
            if not variances.sum() < 1e250:
                raise NumericalError("the simulation diverges")
        except MemoryError:
            raise
        except Exception as error:  # `build` worked at theta0, so the fault lies with this point
            problem.rejected += 1
            problem.last_error = f"{type(error).__name__}: {error}"
            return None
        variances += self.floor
        cost = self.count * math.exp(self.counts @ np.log(variances) / self.count)
        return Point(theta, states, outputs, errors, variances, cost)

    def descend(
        self,
        point: Point,
        tolerance: float,
        steps: int,
        *,
        rough: bool = False,
        states_only: bool = False,
        in_proportion: bool = False,
    ) -> tuple[Point, bool]:
        """The point reached, and whether the descent ended there.

        Differences are one-sided if `rough`. `in_proportion` takes the steps in the logarithms of
        the parameters that are not zero.
        """
        linearise = partial(self._linearise, rough, states_only, in_proportion)
        return minimise(point, linearise, tolerance, steps)

    def leap(self, point: Point) -> Point:
        """Whole Gauss-Newton steps, which may raise the cost a little.

        A model that jumps has a rough cost, in whose small dips a descent ends. The differences
        span those dips, so their steps lead to the minimum of its trend.
        """
        ceiling = (1 + ROUGHNESS) * point.cost
        for _ in range(LEAPS):
            local = self._linearise(False, False, False, point)
            if (other := local[1](0.0) if local else None) is None or other.cost > ceiling:
                break
            point = other
        return point

    def _linearise(
        self, rough: bool, states_only: bool, in_proportion: bool, at: Point
    ) -> tuple[Quadratic, Trial[Point]] | None:
        problem = self.problem
        if self.is_exact(at) or (slopes := self.slopes(at, rough, states_only)) is None:
            return None
        theta, sizes = at.theta, problem.sizes(at.theta)
        is_scaled = (theta != 0) & (problem.theta0 != 0) & in_proportion
        sizes = np.where(is_scaled, abs(theta), sizes)
        free = self.free(theta, slopes) & (not states_only)
        local = Reduced(slopes, free, math.sqrt(at.cost) / sizes)

        def trial(damping: float) -> Point | None:
            move, shifts = local.step(damping)
            if (abs(move) > LONGEST_MOVE * sizes).any():
                return None
            target = np.where(is_scaled, theta * np.exp(move / theta), theta + move)
            target = np.clip(target, problem.low, problem.high)
            lost = np.where((target == problem.low) | (target == problem.high), 1.0, 0.0)
            move += lost * (target - theta - move)
            return self.point(target, at.states + shifts - local.following(move))

        return local.quadratic, trial

    def is_exact(self, point: Point) -> bool:
        """Whether the errors are only rounding."""
        return bool((point.variances < 2 * self.floor).all())

    def free(self, theta: Array, slopes: Slopes) -> NDArray[np.bool_]:
        """The parameters that no bound holds."""
        pull = np.einsum("wrk,wr->k", slopes.by_theta, slopes.errors)
        return ~(
            (theta <= self.problem.low) & (pull <= 0) | (theta >= self.problem.high) & (pull >= 0)
        )

    def slopes(self, point: Point, rough: bool = False, states_only: bool = False) -> Slopes | None:
        """None if they overflow. A descent ends with those that the next one begins with."""
        kind = self.problem.responses.has_exact_slopes or (rough, states_only)
        if self._known[0] is not point or self._known[1] != kind:
            self._known = point, kind, self._slopes(point, rough, states_only)
        return self._known[2]

    def _slopes(self, point: Point, rough: bool, states_only: bool) -> Slopes | None:
        problem, k = self.problem, len(point.theta)
        weights = self.measured * np.sqrt(point.cost / self.count / point.variances)
        if problem.responses.has_exact_slopes:
            try:
                J = self._exact(point) * weights[..., None]
            except NumericalError:
                return None
        else:
            J = self._differences(point, weights, k * states_only, rough)
        if not abs(J).max() < 1e140:
            return None
        J, errors = self._by_window(J), self._by_window((point.errors * weights)[..., None])
        by_state = J[..., k:] * ~self.pinned[:, None, None]
        return Slopes(J[..., :k], by_state, errors[..., 0])

    def _with_given(self, theta: Array, states: Array) -> Array:
        if self.problem.x0 is not None:
            states = states.copy()
            states[self.pinned] = self.problem.x0(theta)[self._pinned_records]
        return states

    def _by_window(self, rows: Array) -> Array:
        if not self.filled.all():
            padded = np.zeros((*self.filled.shape, *rows.shape[1:]))
            padded[self.filled] = rows
            rows = padded
        return rows.reshape(len(self.windows), -1, rows.shape[-1])

    def _exact(self, point: Point) -> Array:
        problem, (theta, states, *_), k = self.problem, point, len(point.theta)
        start = np.zeros((*states.shape, k))  # the derivatives of the given states
        for i in range(k if self.pinned.any() else 0):
            step = 1e-6 * min(problem.sizes(theta)[i], max(abs(theta[i]), 1.0))
            above, below = (
                np.clip(moved(theta, i, s), problem.low, problem.high) for s in (step, -step)
            )
            change = self._with_given(above, states) - self._with_given(below, states)
            start[..., i] = change / (above[i] - below[i] or 1.0)
        by_state = bool(start.any() or not self.pinned.all())
        J = problem.responses.exact_slopes(theta, states, self.windows, point.outputs, by_state)
        if not by_state:
            return np.concatenate([J, np.zeros((*J.shape[:2], states.shape[1]))], axis=2)
        if start.any():
            J[..., :k] += J[..., k:] @ np.repeat(start, self.lengths, axis=0)
        return J

    def _differences(self, point: Point, weights: Array, first: int, one_sided: bool) -> Array:
        """For the columns from `first` on. All windows' states move at once."""
        problem, (theta, states, *_), k = self.problem, point, len(point.theta)
        share = SMOOTH_STEP if problem.responses.is_linear else ROUGH_STEP
        values = np.append(abs(theta), abs(states).max(axis=0))
        sizes = np.append(problem.sizes(theta), np.full(states.shape[1], math.inf))
        sizes = np.where(sizes < math.inf, sizes, np.maximum(values, 1.0))
        if not problem.reaches.size:
            problem.reaches = np.full(len(values), math.nan)
        change = JUMP_STEP if problem.responses.has_jumps else share
        steps = change * problem.reaches * math.sqrt(point.cost / self.count)
        steps = np.minimum(steps, share * sizes)
        steps = np.where(np.isnan(steps), SMOOTH_STEP * sizes, np.maximum(steps, 1e-6 * values))
        J = np.zeros((*weights.shape, len(values)))

        def errors_after(i: int, step: float) -> tuple[float, Array]:
            if i < k:
                target = np.clip(moved(theta, i, step), problem.low, problem.high)
                step, shifted = target[i] - theta[i], states
            else:
                target, shifted = theta, states + step * np.eye(1, states.shape[1], i - k)
            other = self.point(target, shifted) if step else None
            return (0.0, point.errors) if other is None else (step, other.errors)

        for i in range(first, k if self.pinned.all() else len(values)):
            up, above = errors_after(i, steps[i])
            down, below = errors_after(i, 0.0 if one_sided and up else -steps[i])
            J[..., i] = output_errors(problem.angles, below, above) * weights / (up - down or 1.0)
            effect = np.linalg.norm(J[..., i]) / math.sqrt(self.count)
            problem.reaches[i] = 1 / effect if 0 < effect < math.inf else math.nan
        return J


class Reduced:
    """The Gauss-Newton model, with each window's state following the `free` parameters.

    That leaves the parameters and the states uncoupled, so the work grows only linearly with the
    number of windows. `restraint` (k,) is added to each parameter's effect when it is scaled, so
    that one of little effect is not thrown far.
    """

    def __init__(self, slopes: Slopes, free: NDArray[np.bool_], restraint: Array) -> None:
        by_theta, by_state, errors = slopes
        across = by_state.transpose(0, 2, 1)
        gram = across @ by_state
        own = np.einsum("wii->wi", gram)
        units = 1 / np.sqrt(np.where(own > 0, own, math.inf))
        values, vectors = np.linalg.eigh(gram * units[:, None] * units[..., None])
        seen = values > UNSEEN
        self._values = np.where(seen, values, 1.0)
        self._vectors = vectors * units[..., None] * seen[:, None]
        turned = self._vectors.transpose(0, 2, 1)
        self._slopes = (turned @ (across @ errors[..., None]))[..., 0]
        self._follow = self._vectors @ (turned @ (across @ by_theta) / self._values[..., None])
        self.n_seen = int(seen.sum())

        scales = np.hypot(np.sqrt(np.einsum("wrk,wrk->k", by_theta, by_theta)), restraint)
        self.units = free / np.where(scales > 0, scales, math.inf)
        # What the parameters do that the states cannot, in those units.
        self.jacobian = (by_theta - by_state @ self._follow) * self.units
        J = self.jacobian.reshape(-1, len(free))
        self.parameters = own_part = Quadratic.of_gram(
            J.T @ J, errors.ravel() @ J, np.ones(len(free))
        )
        self.quadratic = Quadratic(
            np.append(own_part.values, values[seen]),
            own_part.vectors,
            np.append(own_part.slopes, self._slopes[seen]),
            own_part.flat,
        )

    def step(self, damping: float) -> tuple[Array, Array]:
        """The move of the parameters (k,), and the states' own (windows, n)."""
        shifts = self._vectors @ (self._slopes / (self._values + damping))[..., None]
        return self.units * self.parameters.step(damping), shifts[..., 0]

    def following(self, move: Array) -> Array:
        """The change in the states that would do most nearly the same as `move`."""
        return self._follow @ move
