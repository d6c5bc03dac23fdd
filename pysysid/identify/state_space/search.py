"""From subspace estimates to the best model of one order."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ...models.factors import poles_of, spectral_radius
from ..estimation.signals import interpolate_gaps
from ..predictor import Predictor
from .feedback import predicts_like_long_arx
from .noise import kalman_gain
from .overfit import first_adequate
from .problem import Estimate, Problem
from .refine import fit_linear, improvements
from .stability import reflect_poles
from .subspace import Dynamics, Subspace

# How many of the best subspace estimates are refined, and for how long before one is picked.
RIVALS = 3
FIRST_STEPS = 6
# Growth over a record beyond which a simulation is lost in rounding.
MAX_LOG_GROWTH = 12.0
# Multiplications that one refinement may spend on its normal equations.
WORK = 3e10
# Two estimates agree if their losses differ by a small share, or amount.
AGREEMENT = 0.03
CLOSE_ENOUGH = 0.002
# Poles are alike, or the same, within these shares of their distance from the unit circle.
ALIKE = 0.25
SAME = 0.1


@dataclass(frozen=True, eq=False)
class Refinement:
    """The estimates that one subspace estimate led to, in order of falling loss."""

    path: list[Estimate]
    dynamics: Dynamics
    reflected: bool
    converged: bool = True

    @property
    def best(self) -> Estimate:
        return self.path[-1]


def search(
    problem: Problem, subspace: Subspace, order: int, iterations: int, gap_rounds: int
) -> Refinement:
    """The best candidate after at most that many steps of refinement, which may be none."""
    best = _refine_rivals(problem, rank(problem, subspace, order), iterations)
    # Straight lines across the gaps distort the subspace estimates. The model fills them better.
    for _ in range(gap_rounds if problem.signals.has_gaps else 0):
        subspace = _refilled(problem, best.best)
        rival = _refine_rivals(problem, rank(problem, subspace, order), iterations)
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
        subspace.windows, first.best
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


def rank(problem: Problem, subspace: Subspace, order: int) -> list[Refinement]:
    """The subspace estimates, each with its best B and D, in order of loss."""
    candidates = [_complete(problem, dynamics) for dynamics in subspace.estimates(order)]
    usable = [candidate for candidate in candidates if np.isfinite(candidate.best.loss)]
    if not usable:
        raise NumericalError(f"every subspace estimate of order {order} diverges on these data")
    return sorted(usable, key=lambda candidate: candidate.best.loss)


def refined(problem: Problem, candidate: Refinement, iterations: int) -> Refinement:
    """The candidate after up to that many more steps, or fewer if they are very costly."""
    iterations = min(iterations, affordable_steps(problem, candidate.best.model.n))
    steps = list(islice(improvements(problem, candidate.best), iterations))
    return replace(candidate, path=candidate.path + steps, converged=len(steps) < iterations)


def affordable_steps(problem: Problem, order: int) -> int:
    signals = problem.signals
    width = (order + signals.p) * (signals.m + 1) + order * signals.p * (1 + problem.predicts)
    return max(int(WORK / (signals.samples * width * (signals.p * width + 2 * order**2))), 8)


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
    return Refinement([fit_linear(problem, model)], dynamics, reflected)


def _refine_rivals(problem: Problem, ranked: list[Refinement], iterations: int) -> Refinement:
    if not iterations:
        return ranked[0]
    first = min(FIRST_STEPS, affordable_steps(problem, ranked[0].best.model.n) // RIVALS)
    rivals = [refined(problem, rival, first) for rival in _distinct(ranked[: 3 * RIVALS])[:RIVALS]]
    winner = rivals[first_adequate(problem, [rival.best for rival in rivals])]
    return winner if winner.converged else refined(problem, winner, iterations - first)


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


def _refilled(problem: Problem, estimate: Estimate) -> Subspace:
    """Subspace estimates from the signals with the model's outputs in the gaps."""
    filled = []
    for run, x0 in zip(problem.signals.runs, estimate.starts, strict=True):
        modelled = estimate.model.run(run.u, run.y, x0)
        errors = run.y - modelled
        filled.append(modelled + (np.nan_to_num if problem.predicts else interpolate_gaps)(errors))
    return Subspace(problem.signals.with_outputs(filled))
