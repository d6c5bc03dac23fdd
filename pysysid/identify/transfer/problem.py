"""The output-error problem of a transfer function beside a disturbance, by variable projection.

Time is in typical sample intervals. Polynomials ascend, in s or, for a discrete model, in z - 1:
powers of z lose all accuracy when poles crowd near 1. Given the denominator A and the delay, the
output is linear in the numerator, the offset and the initial conditions, so only the first two
are searched for.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from ..estimation.descent import Quadratic, Trial, minimise
from ..estimation.disturbance import Allowance, Disturbance, measured_parts
from ..estimation.evidence import EXACT, WHITE, Colour, Evidence
from .bank import FilterBank, Input

# A continuous pole beyond this many radians a sample leaves no trace in the samples.
FASTEST_POLE = 30.0
# The logarithm of how much a mode may grow over an experiment. A little growth is always allowed,
# since an integrator's estimated pole falls on either side of the boundary.
SLIGHT_GROWTH = 0.5
STRONG_GROWTH = 20.0
# The least gain in cost worth a step, in noise variances: 1 is a step of one standard error.
TOLERANCE = 1e-3
MAX_ITERATIONS = 60
# Fits of the disturbance, and the steps between two of them.
ROUNDS, ROUND = 4, 5
# The smooth errors of a wrong model would otherwise give some frequencies all the weight.
QUIETEST = Allowance(floor=1e-3)


@dataclass(frozen=True)
class Experiment:
    """One record, scaled to about one."""

    y: Array
    input: Input

    @cached_property
    def step(self) -> Input:
        return self.input.constant(1.0)


@dataclass(frozen=True)
class Problem:
    """A model structure and its data.

    `at_rest` says that each experiment starts in equilibrium with its earlier input. If not, the
    initial conditions are free, and the samples before the time `skip`, which answer to inputs
    from before the record, are left out. `finest` is the length of the short intervals. The errors
    are whitened for a disturbance of that `colour`.
    """

    experiments: list[Experiment]
    n_zeros: int
    continuous: bool
    at_rest: bool = False
    skip: float = 0.0
    fits_delay: bool = False
    growth: float = SLIGHT_GROWTH
    finest: float = 1.0
    colour: Colour = WHITE

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """Which samples of the joined experiments count: a mask."""
        skip = 0 if self.at_rest else self.skip
        return np.concatenate(
            [~np.isnan(run.y) & (run.input.t >= skip - 1e-9) for run in self.experiments]
        )

    @cached_property
    def y(self) -> Array:
        """The samples that count."""
        return np.concatenate([run.y for run in self.experiments])[self.used]

    @cached_property
    def evidence(self) -> Evidence:
        """With any skipped samples, so that rival structures are judged on one count."""
        return Evidence.of(run.y for run in self.experiments)

    @cached_property
    def length(self) -> float:
        """The duration of the longest experiment, with one interval for its last sample."""
        return max(float(run.input.t[-1]) for run in self.experiments) + 1

    def by_experiment(self, values: Array) -> list[Array]:
        """One value for each sample that counts, as a run for each experiment with NaN between."""
        joined = np.full(len(self.used), np.nan)
        joined[self.used] = values
        return np.split(joined, np.cumsum([len(run.y) for run in self.experiments])[:-1])

    @cached_property
    def stretches(self) -> list[slice]:
        """The parts of `y` that are whitened each by itself."""
        ends = np.cumsum([len(part) for part in measured_parts(self.by_experiment(self.y))])
        return [slice(*pair) for pair in pairwise([0, *ends])]

    @cached_property
    def disturbance(self) -> Disturbance:
        counts = [part.stop - part.start for part in self.stretches]
        return Disturbance(self.colour, QUIETEST, counts)

    def whitened(self, rows: Array, *, in_time: bool = False) -> Array:
        """Errors or their derivatives, time last, made uncorrelated."""
        if not self.colour.order:
            return rows
        own = partial(self.disturbance.filtered, power=1) if in_time else self.disturbance.whitened
        return _joined([own(rows[..., part].T).T for part in self.stretches])

    @cached_property
    def white_y(self) -> Array:
        return self.whitened(self.y)

    def bank(self, a: Array) -> FilterBank:
        """The filters for a denominator."""
        return FilterBank(a, self.continuous, self.experiments[0].input.degree)

    def select(self, rows: Array) -> Array:
        """The columns of `rows` that count."""
        return rows if len(self.y) == rows.shape[1] else rows.compress(self.used, axis=1)

    def n_parameters(self, n_poles: int) -> int:
        """Coefficients, offset, initial conditions and the delay if it is fitted."""
        initial = 0 if self.at_rest else n_poles * len(self.experiments)
        return n_poles + self.n_zeros + 2 + initial + self.fits_delay

    def confine(self, a: Array) -> Array:
        """The denominator, with poles that grow or decay too fast moved to the limit."""
        poles, limit = roots(a).astype(complex), self.growth / self.length
        if self.continuous:
            decay, turn = FASTEST_POLE / self.finest, np.pi / self.finest
            inside = poles.real.clip(-decay, limit) + 1j * poles.imag.clip(-turn, turn)
        else:
            excess = np.maximum(np.abs(1 + poles) / math.exp(limit), 1.0)
            inside = np.where(excess > 1, (1 + poles) / excess - 1, poles)
        return a if np.array_equal(inside, poles) else from_roots(inside)


class Solution:
    """The best numerator, offset and initial conditions for one denominator and delay.

    `linear` holds them in that order, and `basis` the responses that they multiply. With free
    initial conditions, the offset enters as a constant input to 1 / A, which still makes sense
    for an integrator. `cost` is the sum of squares of the `innovations`, the whitened `residual`.
    """

    def __init__(self, problem: Problem, a: Array, delay: float) -> None:
        self.problem, self.a, self.delay = problem, a, delay
        self.converged = False
        self._bank = bank = problem.bank(a)
        runs = problem.experiments
        starts = [bank.equilibrium(run.input.level * problem.at_rest) for run in runs]
        self._forced = _joined(
            [bank.run(run.input, delay, start) for run, start in zip(runs, starts, strict=True)]
        )
        forced = bank.powers[: problem.n_zeros + 1] @ self._forced
        if problem.at_rest:
            others = np.ones((1, forced.shape[1]))
        else:
            self._steps = [bank.step_response(run.step) for run in runs]
            others = _free_basis([bank.powers @ step for step in self._steps])
        self.basis = problem.select(np.vstack([forced, others]))
        self.white_basis = basis = problem.whitened(self.basis)
        self._inverse, y = gram_inverse(basis), problem.white_y
        self.linear = self._inverse @ (basis @ y)
        # One round of refinement wins back what the normal equations lose.
        self.linear += self._inverse @ (basis @ (y - self.linear @ basis))
        self.innovations = y - self.linear @ basis
        self.cost = max(float(self.innovations @ self.innovations), len(y) * EXACT**2)

    @cached_property
    def residual(self) -> Array:
        if not self.problem.colour.order:
            return self.innovations
        return self.problem.y - self.linear @ self.basis

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def n_parameters(self) -> int:
        return self.problem.n_parameters(self.order)

    @cached_property
    def colour(self) -> Colour:
        """Of the residuals. Rounding has none."""
        if self.is_exact:
            return WHITE
        return Colour.of([self.residual[part] for part in self.problem.stretches])

    @property
    def criterion(self) -> float:
        """The one score by which orders, delays and starts are ranked. Lower is better."""
        problem, variance = self.problem, self.cost / len(self.innovations)
        score = problem.evidence.criterion(variance, self.n_parameters + problem.colour.order)
        return float(score + problem.fits_delay * math.log1p(self.delay))

    def under(self, **changes: Any) -> "Solution":
        """The same denominator and delay in a problem with those changes."""
        return Solution(replace(self.problem, **changes), self.a, self.delay)

    @property
    def b(self) -> Array:
        """The numerator."""
        return self.linear[: self.problem.n_zeros + 1]

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left."""
        return self.cost <= len(self.innovations) * EXACT**2

    @property
    def variance(self) -> float:
        """Of the innovations."""
        return self.cost / max(len(self.innovations) - self.n_parameters, 1)

    @property
    def residual_variance(self) -> float:
        return self.variance * (self.is_exact or float(self.residual @ self.residual) / self.cost)

    def project_out(self, rows: Array) -> Array:
        """What is left of each of the whitened `rows` after its best fit by the basis."""
        return rows - rows @ self.white_basis.T @ self._inverse @ self.white_basis

    def sensitivities(self) -> Array:
        """Derivatives of the output by `a` and, if it is fitted continuously, by the delay."""
        problem, bank, n = self.problem, self._bank, len(self.a)
        rows = bank.sensitivities(self.b) @ self._forced
        if not problem.at_rest:
            offset, initial = np.split(self.linear[len(self.b) :], [1])
            rows += _joined(
                [
                    bank.sensitivities(np.append(offset, own)) @ step
                    for step, own in zip(self._steps, initial.reshape(-1, n), strict=True)
                ]
            )
        if problem.fits_delay and problem.continuous:
            slope = self.b @ bank.powers[: len(self.b)] @ bank.matrix
            rows = np.vstack([rows, -slope @ self._forced])
        return problem.select(rows)

    @property
    def growth(self) -> float:
        """The logarithm of how much the least stable mode grows over the longest experiment."""
        poles = roots(self.a)
        rate = poles.real.max() if self.problem.continuous else np.abs(1 + poles).max() - 1
        return float(rate * self.problem.length)


BY_CRITERION = attrgetter("criterion")


def refine(best: Solution) -> Solution:
    """Levenberg-Marquardt over the denominator and delay, within what the problem admits."""
    best, best.converged = improve(best, MAX_ITERATIONS)
    if not best.converged:  # a slow crawl that is well within the noise has arrived too
        best.converged = best.cost - minimise(best, _linearise, 0, 1)[0].cost < 0.1 * best.variance
    return best


def likeliest(start: Solution) -> Solution:
    """The maximum of the likelihood near `start`, by fitting disturbance and plant in turn."""
    best = start
    for _ in range(ROUNDS):
        if not (best.colour.order or best.problem.colour.order):
            break
        adapted = best.under(colour=best.colour)
        fitted, ended = improve(adapted, ROUND)
        fitted.converged = ended
        gain, best = best.criterion - fitted.criterion, min(best, fitted, key=BY_CRITERION)
        if gain < 1:
            break
    return best


def improve(start: Solution, steps: int) -> tuple[Solution, bool]:
    """At most that many steps of the descent, and whether it has ended."""
    return minimise(start, _linearise, TOLERANCE * start.variance / start.cost, steps)


def _linearise(about: Solution) -> tuple[Quadratic, Trial[Solution]] | None:
    problem, n = about.problem, about.order
    if about.is_exact:
        return None
    jacobian = about.project_out(problem.whitened(about.sensitivities()))
    if len(jacobian) > n and about.delay == 0 and jacobian[n] @ about.innovations <= 0:
        jacobian = jacobian[:n]
    quadratic = Quadratic.of_gram(jacobian @ jacobian.T, jacobian @ about.innovations)

    def trial(damping: float) -> Solution:
        step = quadratic.step(damping)
        delay = min(max(about.delay + step[n:].sum(), 0.0), problem.length - 1)
        return Solution(problem, problem.confine(about.a + step[:n]), delay)

    return quadratic, trial


def companion(a: Array) -> Array:
    """The state matrix of 1 / A, for the monic A with lower coefficients `a`."""
    matrix = np.eye(len(a), k=1)
    matrix[-1] = -a
    return matrix


def roots(a: Array) -> NDArray[Any]:
    """The roots of the monic polynomial with lower coefficients `a`."""
    return np.linalg.eigvals(companion(a))


def from_roots(values: NDArray[Any]) -> Array:
    """The lower coefficients of the monic polynomial with these roots."""
    return np.array(np.poly(values).real[:0:-1], dtype=float)


def gram_inverse(rows: Array) -> Array:
    """The inverse of ``rows @ rows.T``, leaving out directions that are lost in rounding."""
    root = Quadratic.of_gram(rows @ rows.T).inverse_root()
    return root @ root.T


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _free_basis(steps: list[Array]) -> Array:
    """The step response of 1 / A, shared, then its n derivatives, for each experiment apart."""
    if len(steps) == 1:
        return steps[0]
    shared = np.concatenate([step[0] for step in steps])
    return np.vstack([shared, scipy.linalg.block_diag(*(step[1:] for step in steps))])
