"""Chooses the orders, the delay and the kind of start of a transfer function."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ..._progress import progress
from . import starts
from .problem import Problem, Solution, from_roots, refine, roots
from .uncertainty import inflation

MAX_POLES = 8


@dataclass(frozen=True)
class Search:
    """What is known of the model; None is to be chosen. The delay is in samples."""

    data: Problem
    n_poles: int | None
    n_zeros: int | None
    delay: float | None
    surely_at_rest: bool

    def run(self) -> list[Solution]:
        """Every structure tried, the best first."""
        if self.delay is not None:
            return self._over_orders(math.ceil(self.delay))
        found = self._over_orders(0)
        if found[0].problem.at_rest or not found[0].delay:
            return found
        # Only now is it known how many samples answer to inputs from before the record.
        return self._over_orders(math.ceil(found[0].delay) + 1, found[0]) or found

    def _over_orders(self, skip: int, hint: Solution | None = None) -> list[Solution]:
        first = self.n_poles or max(self.n_zeros or 0, 1)
        last = self.n_poles or max(first, MAX_POLES)
        found: list[Solution] = []
        with progress("orders") as advance:
            for n in range(first, last + 1):
                lower = [each for each in found if len(each.a) == n - 1][:1]
                found = _ranked(found + self._of_order(n, skip, lower + [hint] * bool(hint)))
                advance()
                if not found or found[0].is_exact or len(found[0].a) <= n - 2:
                    break
        return found

    def _of_order(self, n: int, skip: int, hints: list[Solution]) -> list[Solution]:
        """The best model with n poles for each number of zeros and kind of start."""
        counts = [self.n_zeros] if self.n_zeros is not None else [*range(n - 1, -1, -1), n]
        base = replace(self.data, n_zeros=counts[0], skip=skip, fits_delay=self.delay is None)
        problems = [
            replace(base, n_zeros=count, at_rest=at_rest)
            for count in counts
            for at_rest in ([True] if self.surely_at_rest else [False, True])
        ]
        problems = [each for each in problems if len(each.y) > each.n_parameters(n)]
        if not problems:
            return []
        points = self._starting_points(problems[0], n, hints)
        found: list[Solution] = []
        for problem in problems:
            trials = _solutions(problem, points + [(each.a, each.delay) for each in found])
            # The first structure does the wide search, and the others profit from its result.
            width = 3 + 2 * problem.fits_delay if not found else 1 + problem.fits_delay
            best = min(map(refine, trials[:width]), key=_criterion)
            if problem.fits_delay and (not found or best.cost < 2 * found[0].cost):
                best = _slide_delay(best)
            found.append(best)
        return found

    def _starting_points(
        self, problem: Problem, n: int, hints: list[Solution]
    ) -> list[tuple[Array, float]]:
        points = [
            (a, hint.delay)
            for hint in hints
            if len(hint.a) in (n - 1, n)
            for a in ([hint.a] if len(hint.a) == n else _with_another_pole(hint))
        ]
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
                points += [(a, float(delay)) for a in chains + estimates]
                candidates = candidates + estimates
        return points


def _solutions(problem: Problem, points: Iterable[tuple[Array, float]]) -> list[Solution]:
    """The admissible points, the best first, without near repeats."""
    trials = [Solution(problem, a, delay) for a, delay in points if problem.admits(a)]
    trials.sort(key=_criterion)
    gaps = np.diff([each.cost for each in trials], prepend=-np.inf)
    return [each for each, gap in zip(trials, gaps, strict=True) if abs(gap) > 1e-3 * each.variance]


def _with_another_pole(lower: Solution) -> list[Array]:
    rates = starts.bandwidths(lower.problem)
    extra = -2 * rates if lower.problem.continuous else np.expm1(-2 * rates)
    return [from_roots(np.append(roots(lower.a), pole)) for pole in extra]


def _slide_delay(best: Solution) -> Solution:
    """Try delays nearby. Zeros and fast poles mimic a delay, which makes local minima."""
    tried = {round(best.delay)}
    while not best.is_exact:
        centre = round(best.delay)
        strides = {1, 2, max(1, centre // 8), max(1, centre // 3)}
        delays = {centre + sign * stride for stride in strides for sign in (-1, 1)} - tried
        tried |= delays
        inside = (delay for delay in sorted(delays) if 0 <= delay < best.problem.length)
        trials = [refine(Solution(best.problem, best.a, float(delay))) for delay in inside]
        rival = min(trials, key=_criterion, default=best)
        if _criterion(rival) > _criterion(best) - 0.1:
            break
        best = rival
    return best


def _criterion(solution: Solution, noise_factor: float = 1.0) -> float:
    """Schwarz's criterion, with the evidence discounted by `noise_factor` for coloured noise."""
    problem = solution.problem
    count = len(problem.used)
    misfit = count * math.log(solution.cost / len(problem.y)) / noise_factor
    penalty = problem.n_parameters(len(solution.a)) * math.log(count)
    return misfit + penalty + problem.fits_delay * math.log1p(solution.delay)


def _ranked(found: list[Solution]) -> list[Solution]:
    if len(found) < 2:
        return found
    noise_factor = inflation(min(found, key=_criterion))
    return sorted(found, key=lambda each: _criterion(each, noise_factor))
