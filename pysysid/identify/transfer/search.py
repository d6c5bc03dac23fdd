"""Chooses the orders, the delay and the kind of start of a transfer function."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ..._progress import progress
from ..estimation.evidence import climb
from ..estimation.excitation import CLEAR_GAIN
from . import starts
from .problem import (
    STRONG_GROWTH,
    Experiment,
    Problem,
    Solution,
    from_roots,
    improve,
    refine,
    roots,
)
from .uncertainty import inflation

MAX_POLES = 8
RIVAL_ITERATIONS = 2

# A denominator and a delay.
Point = tuple[Array, float]


@dataclass(frozen=True)
class StructureSearch:
    """What is known of the model; None is to be chosen. The delay is in the problem's time."""

    data: Problem
    n_poles: int | None
    n_zeros: int | None
    delay: float | None
    surely_at_rest: bool

    def run(self) -> Solution | None:
        """The model that the data support best; None if they are too few for any."""
        best = self._best()
        return None if best is None else _preferably_stable(best)

    def _best(self) -> Solution | None:
        if self.delay is not None:
            return self._over_orders(self.delay)
        best = self._over_orders(0)
        if best is None or self.surely_at_rest or not best.delay:
            return best
        if best.problem.at_rest and not _starts_badly(best):
            return best
        # Only now is it known how many samples answer to inputs from before the record.
        return self._over_orders(math.ceil(best.delay) + 1, best) or best

    def _over_orders(self, skip: float, hint: Solution | None = None) -> Solution | None:
        first = self.n_poles or max(self.n_zeros or 0, 1)
        found: list[Solution] = []

        def challenge(n: int, best: Solution | None) -> Solution | None:
            models = self._of_order(n, skip, best, hint)
            found.extend(models)
            advance()
            return _choose(found) if models else None

        with progress("orders") as advance:
            return climb(range(first, (self.n_poles or max(first, MAX_POLES)) + 1), challenge, 2)

    def _of_order(
        self, n: int, skip: float, lower: Solution | None, hint: Solution | None
    ) -> list[Solution]:
        """Models with n poles, for each number of zeros and kind of start that has a chance."""
        counts = [self.n_zeros] if self.n_zeros is not None else [*range(n - 1, -1, -1), n]
        base = replace(self.data, skip=skip, fits_delay=self.delay is None)
        problems = [
            replace(base, n_zeros=count, at_rest=at_rest)
            for count in counts
            for at_rest in ([True] if self.surely_at_rest else [False, True])
        ]
        problems = [each for each in problems if len(each.y) > each.n_parameters(n)]
        if not problems:
            return []
        permissive = replace(problems[0], growth=STRONG_GROWTH)
        points = self._starting_points(permissive, n, hint)
        if lower is not None:
            points += [(a, lower.delay) for a in _with_more_poles(lower, n)]
        width = 4 if base.fits_delay else 2
        found = [_best_from(problems[0], points, width)]
        # A pole and a zero that nearly cancel can fit a disturbance with a growing mode, so
        # instability has to explain half of what is left.
        unstable = [(a, d) for a, d in points if not np.array_equal(base.confine(a), a)]
        if unstable or found[0].growth > 0:
            rival = _best_from(permissive, [*unstable, (found[0].a, found[0].delay)], 1)
            if rival.cost < found[0].cost / 2:
                found = [rival]
        # The first structure did the wide search, and the others profit from its result.
        to_beat = math.inf if lower is None else _criterion(lower)
        for problem in problems[1:]:
            if _cannot_beat(to_beat, problem, found):
                continue
            problem = replace(problem, growth=found[0].problem.growth)
            known = [(each.a, each.delay) for each in (found[0], found[-1])]
            others = points if problem.n_zeros < n or len(counts) == 1 else []
            found.append(_best_from(problem, known + others, 2 if problem.fits_delay else 1))
        if base.fits_delay:
            found.sort(key=_criterion)
            margin = 3 * base.evidence.price
            found[:2] = (
                _slide_delay(each) if lower is None or _criterion(each) < to_beat + margin else each
                for each in found[:2]
            )
        return found

    def _starting_points(self, problem: Problem, n: int, hint: Solution | None) -> list[Point]:
        points = [(hint.a, hint.delay)] if hint is not None and len(hint.a) == n else []
        chains = starts.lag_chains(problem, n)
        if self.delay is not None:
            candidates = chains + starts.denominators(problem, n, self.delay)
            return points + [(a, self.delay) for a in candidates]
        tried: set[int] = set()
        candidates = chains
        # Better poles sharpen the scan for the delay, and a better delay improves the poles.
        for _ in range(2):
            delays = {0, *starts.likely_delays(problem, candidates, 2)} - tried
            tried |= delays
            for delay in sorted(delays):
                estimates = starts.denominators(problem, n, delay)
                plain = min(chains, key=lambda a: Solution(problem, a, delay).cost)
                points += [(a, float(delay)) for a in (plain, *estimates)]
                candidates = candidates + estimates
        return points


def gain_from(experiments: list[Experiment], best: Solution, *, fewer_zeros: bool) -> float:
    """How much the criterion gains from another account of the same experiments.

    A zero can stand in for what the input does between samples. One that the other account does
    without would be a coincidence, so saving it counts twice.
    """
    rivals = []
    for count in range(best.problem.n_zeros, -1 if fewer_zeros else best.problem.n_zeros - 1, -1):
        problem = replace(best.problem, experiments=experiments, n_zeros=count)
        rivals.append(improve(Solution(problem, best.a, best.delay), RIVAL_ITERATIONS)[0])
    rival = min(rivals, key=_criterion)
    redundancy = inflation(rival) if _criterion(rival) < _criterion(best) else 1.0
    saved = (best.n_parameters - rival.n_parameters) * best.problem.evidence.price
    gain = _criterion(best, redundancy) - _criterion(rival, redundancy) + saved
    if gain > CLEAR_GAIN:  # a mode that the model lacks can look the same, so try one more
        wider, n = replace(best.problem, n_zeros=best.problem.n_zeros + 1), best.order + 1
        if len(wider.y) > wider.n_parameters(n):
            richer = _best_from(wider, [(a, best.delay) for a in _with_more_poles(best, n)], 2)
            if _criterion(richer, redundancy) < _criterion(rival, redundancy):
                return 0.0
    return gain


def _best_from(problem: Problem, points: list[Point], width: int) -> Solution:
    """The best that comes of refining the `width` most promising points."""
    trials = (Solution(problem, problem.confine(a), delay) for a, delay in points)
    chosen: list[Solution] = []
    for trial in trials:
        if all(abs(trial.cost - other.cost) > 0.01 * trial.variance for other in chosen):
            chosen = sorted([*chosen, trial], key=_criterion)[:width]
    return min(map(refine, chosen), key=_criterion)


def _preferably_stable(best: Solution) -> Solution:
    """A surplus pole may fall anywhere. If the data do not mind, let it decay."""
    if best.growth <= 0:
        return best
    rival = _best_from(replace(best.problem, growth=-1.0), [(best.a, best.delay)], 1)
    allowance = best.problem.evidence.price * best.variance * inflation(best)
    return rival if rival.cost < best.cost + allowance else best


def _starts_badly(solution: Solution) -> bool:
    """Whether the residuals stand out where inputs from before the record would show."""
    runs = solution.problem.experiments
    waiting = np.concatenate([run.input.t <= 2 * solution.delay for run in runs])
    early = solution.residual[waiting[solution.problem.used]]
    return bool(early @ early > 2 * len(early) * solution.variance)


def _cannot_beat(criterion: float, problem: Problem, found: list[Solution]) -> bool:
    """Whether a structure would lose even if it fitted as well as one that contains it."""
    for wider in found:
        if wider.problem.n_zeros >= problem.n_zeros and wider.problem.at_rest <= problem.at_rest:
            saved = wider.n_parameters - problem.n_parameters(wider.order)
            if _criterion(wider) - saved * problem.evidence.price > criterion:
                return True
    return False


def _with_more_poles(lower: Solution, n: int) -> list[Array]:
    chains = starts.lag_chains(lower.problem, n - len(lower.a))
    return [from_roots(np.append(roots(lower.a), roots(chain))) for chain in chains]


def _slide_delay(best: Solution) -> Solution:
    """Try delays nearby. Zeros and fast poles mimic a delay, which makes local minima."""
    tried = {round(best.delay)}
    while not best.is_exact:
        centre = round(best.delay)
        strides = {1, max(2, centre // 4)}
        delays = {centre + sign * stride for stride in strides for sign in (-1, 1)} - tried
        tried |= delays
        inside = (delay for delay in sorted(delays) if 0 <= delay < best.problem.length)
        trials = [refine(Solution(best.problem, best.a, float(delay))) for delay in inside]
        rival = min(trials, key=_criterion, default=best)
        if _criterion(rival) > _criterion(best) - 0.1:
            break
        best = rival
    return best


def _criterion(solution: Solution, redundancy: float = 1.0, *, whitened: bool = False) -> float:
    """The criterion, with coloured noise allowed for by discounting or by an autoregression."""
    problem, variance = solution.problem, solution.cost / len(solution.residual)
    count = solution.n_parameters
    if whitened:
        variance, count = variance * solution.colour.share, count + solution.colour.order
    score = problem.evidence.discounted(redundancy).criterion(variance, count)
    return score + problem.fits_delay * math.log1p(solution.delay)


def _choose(found: list[Solution]) -> Solution:
    """The simplest model that no other beats, however coloured noise is allowed for.

    Drift and slight nonlinearity leave smooth residuals, of which every further pole fits a little.
    """
    redundancy = inflation(min(found, key=_criterion))

    def scores(solution: Solution) -> Array:
        return np.array([_criterion(solution, redundancy), _criterion(solution, whitened=True)])

    best, *richer = sorted(found, key=lambda s: (s.n_parameters, _criterion(s)))
    for rival in richer:
        if (scores(rival) < scores(best)).all() and not _fits_a_disturbance(rival, best):
            best = rival
    return best


def _fits_a_disturbance(rival: Solution, best: Solution) -> bool:
    """Whether `rival` owes a modest gain to poles that zeros nearly cancel, in coloured noise."""
    if len(rival.a) <= len(best.a) or rival.cost < best.cost / 10 or not rival.colour.order:
        return False
    poles, zeros = roots(rival.a)[:, None], np.roots(rival.b[::-1])
    reach = np.maximum(0.25 * np.abs(poles), 2 / rival.problem.length)
    return bool((np.abs(poles - zeros) < reach).any())
