"""The course of a fit: assumptions, order, search, and the guard against overfitting."""

from dataclasses import dataclass, replace

import numpy as np

from ..predictor import spectral_radius
from .feedback import has_feedback, predicts_like_long_arx
from .problem import Estimate, Problem
from .refine import fit_linear
from .search import MAX_LOG_GROWTH, Candidate, log_growth, refined, search
from .selection import choose_order, is_justified, stop_early
from .subspace import Subspace

ITERATIONS = 100
# Orders and subspace estimates are compared on this many samples; the winner then sees them all.
EXCERPT = 10_000
# Growth over a record that noise alone does not put into a subspace estimate.
CLEAR_LOG_GROWTH = 8.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate kept, at `step` of the candidate's path, and the problem that it solves."""

    problem: Problem
    candidate: Candidate
    step: int
    feedback: bool = False
    looks_unstable: bool = False

    @property
    def estimate(self) -> Estimate:
        return self.candidate.path[self.step]


def solve(
    problem: Problem, subspace: Subspace, order: int | None, refine: bool, feedthrough: bool | None
) -> Solution:
    """Fit under the assumptions of `problem`, unless the data call for others."""
    iterations = ITERATIONS if refine else 0
    feedback = has_feedback(subspace.windows)
    if feedback:
        # The inputs depend on the noise, which biases a simulation; and a loop holds a delay,
        # without which D would pick up the inverse of the controller.
        looped = replace(problem, predicts=True, feedthrough=bool(feedthrough), stable=False)
        found = _solve(looped, subspace, order, iterations)
        model = found.estimate.model
        unstable = log_growth(looped, model.A) > CLEAR_LOG_GROWTH
        if predicts_like_long_arx(subspace.windows, found.estimate) or (
            unstable and _looks_unstable(problem, subspace, model.n, CLEAR_LOG_GROWTH)
        ):
            if problem.stable and spectral_radius(model.A) > 1 - problem.margin / 2:
                found = _solve(replace(looped, stable=True), subspace, model.n, iterations)
            return replace(found, feedback=True, looks_unstable=unstable)

    if not problem.stable and _looks_unstable(problem, subspace, order or 2, MAX_LOG_GROWTH):
        problem = replace(problem, predicts=True)
    found = _prefer_rest(_solve(problem, subspace, order, iterations), iterations)
    unstable = _looks_unstable(problem, subspace, found.estimate.model.n, CLEAR_LOG_GROWTH)
    return replace(found, feedback=feedback, looks_unstable=unstable)


def _solve(problem: Problem, subspace: Subspace, order: int | None, iterations: int) -> Solution:
    brief = replace(problem, signals=problem.signals.excerpt(EXCERPT))
    candidate = search(brief, subspace, order or choose_order(brief, subspace), iterations)
    if brief.signals is not problem.signals or not iterations:
        candidate = _restart(problem, candidate, candidate.best, iterations)
    return Solution(problem, candidate, stop_early(problem, candidate))


def _restart(problem: Problem, candidate: Candidate, start: Estimate, iterations: int) -> Candidate:
    """The candidate from the dynamics of `start`, on other signals or assumptions."""
    candidate = replace(candidate, path=[fit_linear(problem, start.model, passes=2)])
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
    if is_justified(free.problem, candidate.best, start, start.starts.size):
        return free
    return Solution(problem, candidate, stop_early(problem, candidate))


def _looks_unstable(problem: Problem, subspace: Subspace, order: int, threshold: float) -> bool:
    """Whether most subspace estimates grow by more than exp(`threshold`) over the record."""
    growths = [log_growth(problem, dynamics.A) for dynamics in subspace.estimates(order)]
    return bool(growths) and bool(np.quantile(growths, 0.25) > threshold)
