"""From subspace estimates to the best model of one order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ...models.factors import poles_of, spectral_radius
from ..estimation.disturbance import Allowance
from ..estimation.feedback import predicts_like_long_arx
from ..estimation.signals import interpolate_gaps
from ..predictor import Predictor
from .noise import kalman_gain
from .problem import Estimate, Problem, spread_of
from .refine import fit_linear, improve
from .stability import reflect_poles
from .subspace import Dynamics, Subspace

# How many of the best subspace estimates are refined, and for how long before one is picked.
RIVALS = 3
FIRST_STEPS = 5
# Growth over a record beyond which a simulation is lost in rounding.
MAX_LOG_GROWTH = 12.0
# Two estimates agree if their losses differ by a small share, or amount.
AGREEMENT = 0.03
CLOSE_ENOUGH = 0.002
# Poles are alike, or the same, within these shares of their distance from the unit circle.
ALIKE = 0.25
SAME = 0.1


@dataclass(frozen=True, eq=False)
class Refinement:
    """The estimate that a subspace estimate led to."""

    best: Estimate
    dynamics: Dynamics
    reflected: bool
    converged: bool = False


def search(
    problem: Problem,
    starts: list[Refinement],
    steps: int,
    width: int = RIVALS,
    thorough: bool = True,
) -> Refinement:
    """The best that comes of some of the `starts` in that many steps, which may be none."""
    if not steps:
        return starts[0]
    width = min(width, 1 + problem.affordable_steps(starts[0].best.order) // (3 * FIRST_STEPS))
    first = min(FIRST_STEPS, steps)
    starts = [
        each for i, each in enumerate(starts) if i < 2 * RIVALS or each.dynamics.ignores_drift
    ]
    if problem.allowance is not None:
        plain = (
            [_without_disturbance(problem, starts, first)] if thorough or problem.in_loop else []
        )
        if plain and plain[0].best.is_exact:
            return plain[0]
        adapted = [replace(start, best=admitted(problem, start.best)) for start in starts]
        starts = plain + sorted(adapted, key=lambda start: _score(problem, start.best))
    rivals = [refined(problem, start, first) for start in _distinct(starts)[:width]]
    winner = min(rivals, key=lambda rival: _score(problem, rival.best))
    return winner if winner.converged or steps == first else refined(problem, winner, steps - first)


def search_through_gaps(
    problem: Problem, subspace: Subspace, order: int, steps: int, rounds: int
) -> Refinement:
    """`search` from all the subspace estimates, made again with the model's outputs in any gaps."""
    best = search(problem, rank(problem, subspace.estimates(order)), steps)
    for _ in range(rounds if problem.signals.has_gaps else 0):
        starts = rank(problem, refilled(problem, best.best).estimates(order))
        rival = search(problem, starts, steps)
        if rival.best.loss > (1 - 1e-3) * best.best.loss:
            break
        best = rival
    return best


def quick_search(problem: Problem, subspace: Subspace, order: int) -> Refinement | None:
    """A subspace estimate that the rest are unlikely to beat, if one of the first two is that.

    The first is, if it simulates as well as a long ARX model predicts. Otherwise two very
    different estimates must have the same poles, or fit alike.
    """
    if problem.signals.has_gaps:
        return None
    estimates = subspace.quick_estimates(order)
    first = _complete(problem, next(estimates))
    if not (problem.predicts or first.reflected) and predicts_like_long_arx(
        subspace.windows, spread_of(first.best.variances) ** 2
    ):
        return first
    second = next(estimates)
    if not first.reflected and _repeats(second.A, first.dynamics.A, SAME):
        return first
    pair = first, _complete(problem, second)
    better, worse = sorted(pair, key=lambda candidate: candidate.best.loss)
    if worse.best.loss > (1 + AGREEMENT) * better.best.loss + CLOSE_ENOUGH:
        return None
    return next((candidate for candidate in (better, worse) if not candidate.reflected), None)


def unanimous_start(problem: Problem, subspace: Subspace, order: int) -> Refinement | None:
    """A subspace estimate, if very different ones have the same poles, so one start will do."""
    first, *others = chain(
        subspace.quick_estimates(order), islice(subspace.differenced_estimates(order), 1)
    )
    if len(others) < 2 or not all(
        _repeats(each.A, first.A, SAME) and _repeats(first.A, each.A, SAME) for each in others
    ):
        return None
    return None if (start := _complete(problem, first)).reflected else start


def rank(problem: Problem, estimates: Iterable[Dynamics]) -> list[Refinement]:
    """Subspace estimates, each with its least-squares B and D, in order of loss."""
    starts = [_complete(problem, dynamics) for dynamics in estimates]
    if not (usable := [start for start in starts if np.isfinite(start.best.loss)]):
        order = starts[0].best.order
        raise NumericalError(f"every subspace estimate of order {order} diverges on these data")
    return sorted(usable, key=lambda start: start.best.loss)


def refined(problem: Problem, start: Refinement, steps: int) -> Refinement:
    """After up to that many more steps, or fewer if they are very costly."""
    steps = min(steps, problem.affordable_steps(start.best.order))
    best, converged = improve(problem, start.best, steps)
    return replace(start, best=best, converged=converged)


def _without_disturbance(problem: Problem, starts: list[Refinement], steps: int) -> Refinement:
    """A start that owes nothing to a disturbance, which could stand in for a missing mode.

    In a loop least squares is biased, and a predictor is not.
    """
    problem = replace(problem, allowance=None, predicts=problem.in_loop)
    if not problem.in_loop:
        return refined(problem, starts[0], steps)
    found = refined(problem, rank(problem, [start.dynamics for start in starts])[0], steps)
    simulation = replace(problem, predicts=False)
    return replace(
        found, best=simulation.evaluate(found.best.model.without_gain(), found.best.starts)
    )


def admitted(problem: Problem, start: Estimate) -> Estimate:
    """`start` with no pole too slow for the problem, and with its disturbances."""
    if problem.slowest and abs(poles_of(start.model.A) - 1).min() < problem.slowest:
        model = start.model.copy()
        model.A[:] = reflect_poles(model.A, 1 - problem.margin, problem.slowest)
        start = fit_linear(replace(problem, allowance=None), model)
    return problem.adapted(start)


def _score(problem: Problem, estimate: Estimate) -> float:
    return problem.criterion(estimate) if problem.allowance == Allowance() else estimate.loss


def log_growth(problem: Problem, A: Array) -> float:
    """The logarithm of how much the fastest mode grows over the longest run."""
    return problem.signals.longest * float(np.log(max(spectral_radius(A), 1.0)))


def _complete(problem: Problem, dynamics: Dynamics) -> Refinement:
    A, C, (p, n), columns = dynamics.A, dynamics.C, dynamics.C.shape, problem.signals.m + 1
    if problem.stable:
        reflected = spectral_radius(A) > 1 - problem.margin
    else:
        reflected = not problem.predicts and log_growth(problem, A) > MAX_LOG_GROWTH
    if reflected:
        A = reflect_poles(A, 1 - problem.margin)
    K = kalman_gain(A, C, dynamics.noise) if problem.predicts else None
    model = Predictor.of(A, np.zeros((n, columns)), C, np.zeros((p, columns)), K)
    return Refinement(fit_linear(replace(problem, allowance=None), model), dynamics, reflected)


def _distinct(ranked: list[Refinement]) -> list[Refinement]:
    """Without those whose poles repeat a better one's, and that would end at the same minimum."""
    kept: list[Refinement] = []
    for candidate in ranked:
        if not any(_repeats(candidate.best.model.A, other.best.model.A, ALIKE) for other in kept):
            kept.append(candidate)
    return kept


def _repeats(A: Array, other: Array, share: float) -> bool:
    """Whether each pole of A has one of `other` within that share of its way to the unit circle."""
    poles = poles_of(A)
    distances = np.abs(poles - poles_of(other)[:, None]).min(axis=0)
    return bool((distances <= share * np.abs(1 - np.abs(poles))).all())


def refilled(problem: Problem, estimate: Estimate) -> Subspace:
    """Subspace estimates from the signals with the model's outputs in the gaps."""
    filled = []
    for run, x0 in zip(problem.signals.runs, estimate.starts, strict=True):
        modelled = estimate.model.run(run.u, run.y, x0)
        errors = run.y - modelled
        filled.append(modelled + (np.nan_to_num if problem.predicts else interpolate_gaps)(errors))
    return Subspace(problem.signals.with_outputs(filled))
