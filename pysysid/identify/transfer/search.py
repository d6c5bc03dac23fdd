"""Chooses the orders, the delay and the kind of start of a transfer function."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._checks import Array
from ..._progress import progress
from ..estimation.evidence import WHITE, climb
from ..estimation.excitation import CLEAR_GAIN
from . import starts
from .misfit import can_be_right, fits_a_disturbance, starts_falsely
from .problem import (
    BY_CRITERION,
    STRONG_GROWTH,
    Experiment,
    Problem,
    Solution,
    from_roots,
    improve,
    likeliest,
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
    _points: dict[int, list[Point]] = field(default_factory=dict)  # the starts at each order

    def run(self, coloured: bool) -> Solution | None:
        """The model that the data support best; None if they are too few for any.

        The likelihood chooses the structure. Least squares then fits it if the errors are not to
        count as `coloured`, or if it may be an approximation: the likelihood would then trade the
        response that matters for detail at frequencies where the errors are small.
        """
        if (best := self._best()) is None:
            return None
        if starts_falsely(best):
            best = self._least_squares(best.under(at_rest=True))
        elif best.problem.colour.order and not (coloured and can_be_right(best := refine(best))):
            best = self._least_squares(best)
        return _preferably_stable(best)

    def _least_squares(self, like: Solution) -> Solution:
        problem = replace(like.problem, colour=WHITE)
        best = _best_from(problem, [(like.a, like.delay), *self._points[like.order]], 2)
        return _slide_delay(best) if problem.fits_delay else best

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

        def challenge(n: int, best: Solution | None) -> Solution | None:
            winner = self._of_order(n, skip, best, hint)
            advance()
            return winner

        with progress("orders") as advance:
            return climb(range(first, (self.n_poles or max(first, MAX_POLES)) + 1), challenge, 2)

    def _of_order(
        self, n: int, skip: float, lower: Solution | None, hint: Solution | None
    ) -> Solution | None:
        """The best of `lower` and the models with n poles; None if the data are too few."""
        counts = [self.n_zeros] if self.n_zeros is not None else [*range(n - 1, -1, -1), n]
        base = replace(self.data, skip=skip, fits_delay=self.delay is None)
        problems = [
            replace(base, n_zeros=count, at_rest=at_rest)
            for count in counts
            for at_rest in ([True] if self.surely_at_rest else [False, True])
        ]
        problems = [each for each in problems if len(each.y) > each.n_parameters(n)]
        if not problems:
            return None
        points = self._starting_points(replace(problems[0], growth=STRONG_GROWTH), n, hint)
        if lower is not None:
            points += [(a, lower.delay) for a in _with_more_poles(lower, n)]
        plain = _widely(problems[0], points)
        self._points[n] = [(plain.a, plain.delay), *points]
        first, width = plain, 1 + base.fits_delay
        if plain.colour.order:
            # These errors may lack a drift on which a pole was spent. A lower order's have it.
            colours = [each.colour for each in (plain, lower) if each and each.colour.order]
            coloured = (replace(plain.problem, colour=colour) for colour in colours)
            trials = (likeliest(_best_from(each, self._points[n], width)) for each in coloured)
            first = min(plain, *trials, key=BY_CRITERION)
        # The first structure did the wide search, and the others profit from its result.
        found, best = [first], _better(lower or first, first, lower)
        margin = 3 * base.evidence.price * base.fits_delay  # what another delay may yet gain
        for problem in problems[1:]:
            if _cannot_beat(best.criterion + margin * (best is not lower), problem, found):
                continue
            problem = replace(problem, growth=first.problem.growth, colour=first.problem.colour)
            known = [(each.a, each.delay) for each in (first, found[-1])]
            others = points if problem.n_zeros < n or len(counts) == 1 else []
            found.append(_best_from(problem, known + others, width))
            best = _better(best, found[-1], lower)
        close = [each for each in found if each.criterion < best.criterion + margin]
        for each in sorted(close, key=BY_CRITERION)[: 2 * base.fits_delay]:
            best = _better(best, _slide_delay(each), lower)
        return best if best in (first, lower) else _better(best, likeliest(best), lower)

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
    best, rivals = likeliest(best), []
    for count in range(best.problem.n_zeros, -1 if fewer_zeros else best.problem.n_zeros - 1, -1):
        problem = replace(best.problem, experiments=experiments, n_zeros=count)
        rivals.append(improve(Solution(problem, best.a, best.delay), RIVAL_ITERATIONS)[0])
    rival = min(rivals, key=BY_CRITERION)
    rival = likeliest(rival) if rival.criterion < best.criterion else rival
    saved = (best.n_parameters - rival.n_parameters) * best.problem.evidence.price
    gain = best.criterion - rival.criterion + saved
    if gain > CLEAR_GAIN:  # a mode that the model lacks can look the same, so try one more
        wider, n = replace(best.problem, n_zeros=best.problem.n_zeros + 1), best.order + 1
        if len(wider.y) > wider.n_parameters(n):
            richer = _best_from(wider, [(a, best.delay) for a in _with_more_poles(best, n)], 2)
            if likeliest(richer).criterion < rival.criterion:
                return 0.0
    return gain


def _best_from(problem: Problem, points: list[Point], width: int) -> Solution:
    """The best that comes of refining the `width` most promising points."""
    trials = (Solution(problem, problem.confine(a), delay) for a, delay in points)
    chosen: list[Solution] = []
    for trial in trials:
        if all(abs(trial.cost - other.cost) > 0.01 * trial.variance for other in chosen):
            chosen = sorted([*chosen, trial], key=BY_CRITERION)[:width]
    return min(map(refine, chosen), key=BY_CRITERION)


def _better(best: Solution, rival: Solution, lower: Solution | None) -> Solution:
    """The likelier of the two, where `rival` may add poles to those of `lower`."""
    if rival.criterion >= best.criterion or lower is None:
        return min(best, rival, key=BY_CRITERION)
    # An autoregression only approximates a disturbance, so beside one a pole must win clearly.
    is_close = rival.problem.colour.order and rival.criterion > lower.criterion - CLEAR_GAIN
    return best if is_close or fits_a_disturbance(rival, lower) else rival


def _widely(problem: Problem, points: list[Point]) -> Solution:
    """The least-squares fit from several of the points, which may be unstable."""
    best = _best_from(problem, points, 4 if problem.fits_delay else 2)
    unstable = [(a, d) for a, d in points if not np.array_equal(problem.confine(a), a)]
    if not unstable and best.growth <= 0:
        return best
    # A pole and a zero that nearly cancel can fit a disturbance with a growing mode, so
    # instability has to explain half of what is left.
    rival = _best_from(replace(problem, growth=STRONG_GROWTH), [*unstable, (best.a, best.delay)], 1)
    return rival if rival.cost < best.cost / 2 else best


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
    return bool(early @ early > 2 * len(early) * solution.residual_variance)


def _cannot_beat(criterion: float, problem: Problem, found: list[Solution]) -> bool:
    """Whether a structure would lose even if it fitted as well as one that contains it."""
    for wider in found:
        if wider.problem.n_zeros >= problem.n_zeros and wider.problem.at_rest <= problem.at_rest:
            saved = wider.n_parameters - problem.n_parameters(wider.order)
            if wider.criterion - saved * problem.evidence.price > criterion:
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
        rival = min(trials, key=BY_CRITERION, default=best)
        if rival.criterion > best.criterion - 0.1:
            break
        best = rival
    return best
