"""The course of a fit: assumptions, order, search, and the guard against overfitting."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import NumericalError
from ...models.factors import spectral_radius
from .feedback import causal_windows, has_feedback, predicts_like_long_arx
from .order import choose_order
from .overfit import first_adequate, is_justified
from .problem import Estimate, Problem
from .refine import fit_linear
from .search import (
    FIRST_STEPS,
    MAX_LOG_GROWTH,
    Refinement,
    log_growth,
    quick_search,
    refined,
    search,
)
from .stability import reflect_poles
from .subspace import Subspace
from .windows import Windows

ITERATIONS = 100
# Growth over a record that noise alone does not put into a subspace estimate.
CLEAR_LOG_GROWTH = 3.0
# Under feedback a simulation error rewards bias, so an unbiased model may have this much more.
LOOP_HANDICAP = 1.5
# Beyond this loss, a simulation explains too little to be worth any bias.
POOR_SIMULATION = 0.4
# Time constants after which a mode has died out, to 5%.
FADING = 3.0
# A loss that is this many times another's after a few steps will not catch up with it.
HOPELESS = 1.5


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate kept, at `step` of the candidate's path, and the problem that it solves."""

    problem: Problem
    candidate: Refinement
    step: int
    feedback: bool = False
    looks_unstable: bool = False

    @property
    def estimate(self) -> Estimate:
        return self.candidate.path[self.step]

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.estimate.model.A)

    @property
    def is_at_edge(self) -> bool:
        """Whether the demand for stability holds a pole back."""
        return self.problem.stable and self.radius > 1 - 2 * self.problem.margin

    @property
    def was_stabilised(self) -> bool:
        return self.is_at_edge or self.candidate.reflected


def solve(
    problem: Problem, subspace: Subspace, order: int | None, refine: bool, feedthrough: bool | None
) -> Solution:
    """Fit under the assumptions of `problem`, unless the data call for others."""
    iterations = ITERATIONS if refine else 0
    windows = causal_windows(problem.signals) if problem.signals.has_gaps else subspace.windows
    feedback, looped, unstable = has_feedback(windows), None, False
    if feedback:
        # The inputs depend on the noise, which biases a simulation; and a loop holds a delay,
        # without which D would pick up the inverse of the controller.
        in_loop = replace(problem, predicts=True, feedthrough=bool(feedthrough))
        looped, unstable = _solve_closed_loop(in_loop, subspace, windows, order, iterations)
    if looped is not None and (problem.predicts or (unstable and not problem.stable)):
        return replace(looped, feedback=True, looks_unstable=unstable)

    if not problem.stable and _looks_unstable(problem, subspace, order or 2, MAX_LOG_GROWTH):
        problem = replace(problem, predicts=True)
    found = _prefer_rest(_solve(problem, subspace, order, iterations), iterations)
    if looped is not None and _is_worth_its_error(looped, found):
        found = looped
    if found.was_stabilised:
        unstable |= _looks_unstable(problem, subspace, found.estimate.model.n, CLEAR_LOG_GROWTH)
    return replace(_prefer_fading(found, iterations), feedback=feedback, looks_unstable=unstable)


def _solve_closed_loop(
    problem: Problem, subspace: Subspace, windows: Windows, order: int | None, iterations: int
) -> tuple[Solution | None, bool]:
    """The fit, unless it fails to explain the data; and whether the plant is clearly unstable."""
    found = _solve(replace(problem, stable=False), subspace, order, iterations)
    model = found.estimate.model
    unstable = log_growth(problem, model.A) > CLEAR_LOG_GROWTH
    if not predicts_like_long_arx(windows, found.estimate) and not (
        unstable and _looks_unstable(problem, subspace, model.n, CLEAR_LOG_GROWTH)
    ):
        return None, False
    if problem.stable and found.radius > 1 - problem.margin / 2:
        found = _solve(problem, subspace, model.n, iterations)
    return found, unstable


def _is_worth_its_error(looped: Solution, biased: Solution) -> bool:
    """Whether to prefer a closed-loop fit, although the biased one simulates the record better."""
    model = looped.estimate.model.without_gain()
    loss = replace(looped.problem, predicts=False).evaluate(model, looped.estimate.starts).loss
    little_to_lose = biased.estimate.loss > POOR_SIMULATION and not looped.was_stabilised
    return little_to_lose or loss < LOOP_HANDICAP * biased.estimate.loss


def _solve(problem: Problem, subspace: Subspace, order: int | None, iterations: int) -> Solution:
    brief = replace(problem, signals=problem.signals.excerpt())
    order = order or choose_order(brief, subspace)
    candidate = None if iterations else quick_search(brief, subspace, order)
    # Without refinement, only refilling the gaps can take out their bias.
    gap_rounds = 3 if iterations else 9
    candidate = candidate or search(brief, subspace, order, iterations, gap_rounds)
    if brief.signals is not problem.signals:
        candidate = _restart(problem, candidate, candidate.best, iterations)
    return Solution(problem, candidate, first_adequate(problem, candidate.path))


def _restart(
    problem: Problem, candidate: Refinement, start: Estimate, iterations: int
) -> Refinement:
    """The candidate from the dynamics of `start`, on other signals or assumptions."""
    model = start.model.copy()
    if not problem.predicts and log_growth(problem, model.A) > MAX_LOG_GROWTH:
        model.A[:] = reflect_poles(model.A, 1 - problem.margin)
        candidate = replace(candidate, reflected=True)
    candidate = replace(candidate, path=[fit_linear(problem, model, start.variances)])
    if not np.isfinite(candidate.best.loss):
        raise NumericalError(f"the best model of order {model.n} diverges on the whole record")
    return refined(problem, candidate, iterations) if iterations else candidate


def _prefer_rest(free: Solution, iterations: int) -> Solution:
    """Start a step test from rest, unless the data show that it did not.

    A free initial state can mimic the response to an early step, and leave the gain open.
    """
    signals = free.problem.signals.from_rest()
    if signals is None:
        return free
    problem, start = replace(free.problem, signals=signals, at_rest=True), free.candidate.best
    model = start.model.copy()
    model.B[:], model.D[:] = 0.0, 0.0
    candidate = _restart(problem, free.candidate, replace(start, model=model), iterations)
    if is_justified(problem, candidate.best, start, start.starts.size):
        return free
    return Solution(problem, candidate, first_adequate(problem, candidate.path))


def _prefer_fading(free: Solution, iterations: int) -> Solution:
    """Make every mode die out within the record, unless the data show that one does not.

    A mode that outlasts the record trades against the offsets and its own initial state. Noise
    then decides its pole, and with that where a simulation of new data drifts to.
    """
    problem, best = replace(free.problem, fading=FADING), free.candidate.best
    if free.radius <= problem.radius or problem.predicts or not (problem.stable and iterations):
        return free
    model = free.estimate.model.copy()
    model.A[:] = reflect_poles(model.A, problem.radius)
    candidate = _restart(problem, free.candidate, replace(free.estimate, model=model), FIRST_STEPS)
    if candidate.best.loss > HOPELESS * best.loss:
        return free
    if not candidate.converged:
        candidate = refined(problem, candidate, iterations - FIRST_STEPS)
    if is_justified(problem, candidate.best, best, 1):
        return free
    return Solution(problem, candidate, first_adequate(problem, candidate.path))


def _looks_unstable(problem: Problem, subspace: Subspace, order: int, threshold: float) -> bool:
    """Whether most subspace estimates grow by more than exp(`threshold`) over the record."""
    if not subspace.horizons(order):
        return False
    growths = [log_growth(problem, dynamics.A) for dynamics in subspace.estimates(order)]
    return bool(np.quantile(growths, 0.25) > threshold)
