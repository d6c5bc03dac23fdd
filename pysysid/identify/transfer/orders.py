"""Chooses the orders, the delay and the kind of start of one input's path."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._progress import progress
from ..estimation.arma import Arma
from ..estimation.evidence import climb
from ..estimation.excitation import CLEAR_GAIN
from . import starts
from .data import Data
from .misfit import fits_a_disturbance
from .path import STRONG_GROWTH, Point, Shape
from .problem import BY_CRITERION, Noise, Problem, Solution
from .refine import best_from, likeliest, slide_delays

MAX_POLES = 8


class Wanted(NamedTuple):
    """What is known of a path; None is to be chosen. The delay is in the data's time."""

    n_poles: int | None
    n_zeros: int | None
    delay: float | None
    integrators: int | None

    @property
    def fewest_poles(self) -> int:
        return self.n_poles or max(self.n_zeros or 0, self.integrators or 0, 1)


@dataclass(frozen=True)
class PathSearch:
    """For data with one input. Each order starts under the disturbance `colour`."""

    data: Data
    wanted: Wanted
    surely_at_rest: bool
    colour: Arma
    noise: Noise
    points: dict[int, list[Point]] = field(default_factory=dict)  # the starts at each order
    _delays: list[float] = field(default_factory=list)  # of the best so far, at each order

    def run(self) -> Solution | None:
        """The likeliest path; None if the data are too few for any."""
        if self.wanted.delay is not None:
            return self._over_orders(self.wanted.delay)
        best = self._over_orders(0)
        if best is None or self.surely_at_rest:
            return best
        if best.path.shape.at_rest and not _starts_badly(best):
            return best
        # Only now is it known how many samples answer to inputs from before the record. Further
        # poles may have taken over a delay, as their initial state can fit those samples.
        delay = min(max(self._delays), best.path.delay + best.order - self.wanted.fewest_poles)
        return (self._over_orders(math.ceil(delay) + 1, best) or best) if delay else best

    def _over_orders(self, skip: float, hint: Solution | None = None) -> Solution | None:
        first = self.wanted.fewest_poles
        last = self.wanted.n_poles or max(first, MAX_POLES)

        def challenge(n: int, best: Solution | None) -> Solution | None:
            winner = self._of_order(n, skip, best, hint)
            self._delays.extend([winner.path.delay] if winner else [])
            advance()
            return winner

        with progress("orders") as advance:
            return climb(range(first, last + 1), challenge, 2)

    def _of_order(
        self, n: int, skip: float, lower: Solution | None, hint: Solution | None
    ) -> Solution | None:
        """The best of `lower` and the models with n poles; None if the data are too few."""
        wanted, fits_delay = self.wanted, self.wanted.delay is None
        counts = [wanted.n_zeros] if wanted.n_zeros is not None else [*range(n - 1, -1, -1), n]
        shapes = (
            Shape(count, wanted.integrators or 0, at_rest, skip, fits_delay)
            for count in counts
            for at_rest in ([True] if self.surely_at_rest else [False, True])
        )
        problems = [Problem(self.data, (shape,), self.colour, self.noise) for shape in shapes]
        problems = [each for each in problems if each.can_determine(n)]
        if not problems:
            return None
        points = [hint.path.point] if hint is not None and hint.order == n else []
        points += starts.points(problems[0], n, wanted.delay)
        if lower is not None:
            points += starts.with_more_poles(lower.path, n)
        plain = _widely(problems[0], points)
        self.points[n] = [plain.path.point, *points]
        first, width = plain, 1 + fits_delay
        if self.colour.order or self.noise:
            first = likeliest(plain)
        elif plain.colour.order:
            # These errors may lack a drift on which a pole was spent. A lower order's have it.
            colours = [each.colour for each in (plain, lower) if each and each.colour.order]
            coloured = (replace(plain.problem, colour=colour) for colour in colours)
            trials = (likeliest(best_from(each, self.points[n], width)) for each in coloured)
            first = min(plain, *trials, key=BY_CRITERION)
        # The first structure did the wide search, and the others profit from its result.
        found, best = [first], _better(lower or first, first, lower)
        margin = 3 * self.data.evidence.price * fits_delay  # what another delay may yet gain
        for problem in problems[1:]:
            if _cannot_beat(best.criterion + margin * (best is not lower), problem, found):
                continue
            problem = replace(problem, colour=first.problem.colour)
            known = [each.path.point for each in (first, *found[1:][-1:])]
            others = points if problem.shape.n_zeros < n or len(counts) == 1 else []
            growth = first.path.shape.growth
            found.append(best_from(problem.reshaped(growth=growth), known + others, width))
            best = _better(best, found[-1], lower)
        close = [each for each in found if each.criterion < best.criterion + margin]
        for each in sorted(close, key=BY_CRITERION)[: 2 * fits_delay]:
            best = _better(best, slide_delays(each), lower)
        return best if best in (first, lower) else _better(best, likeliest(best), lower)


def _better(best: Solution, rival: Solution, lower: Solution | None) -> Solution:
    """The likelier of the two, where `rival` may add poles to those of `lower`."""
    if rival.criterion >= best.criterion or lower is None:
        return min(best, rival, key=BY_CRITERION)
    # An autoregression only approximates a disturbance, so beside one a pole must win clearly.
    is_rough = rival.problem.colour.order and not rival.problem.noise
    is_close = is_rough and rival.criterion > lower.criterion - CLEAR_GAIN
    return best if is_close or fits_a_disturbance(rival, lower) else rival


def _widely(problem: Problem, points: list[Point]) -> Solution:
    """The best fit from several of the points, which may be unstable."""
    shape, data = problem.shape, problem.data
    best = best_from(problem, points, 4 if shape.fits_delay else 2)
    plain = shape._replace(integrators=0)
    unstable = [each for each in points if not np.array_equal(plain.confine(each.a, data), each.a)]
    if not unstable and best.path.growth <= 0:
        return best
    # A pole and a zero that nearly cancel can fit a disturbance with a growing mode, so
    # instability has to explain half of what is left.
    rival = best_from(problem.reshaped(growth=STRONG_GROWTH), [*unstable, best.path.point], 1)
    return rival if rival.cost < best.cost / 2 else best


def _starts_badly(solution: Solution) -> bool:
    """Whether the residuals stand out where inputs from before the record would show."""
    runs = solution.problem.data.experiments
    waiting = np.concatenate([run.t <= 2 * solution.path.delay for run in runs])
    early = solution.residual[waiting[solution.problem.samples.used]]
    return bool(early @ early > 2 * len(early) * solution.residual_variance)


def _cannot_beat(criterion: float, problem: Problem, found: list[Solution]) -> bool:
    """Whether a structure would lose even if it fitted as well as one that contains it."""
    shape = problem.shape
    for wider in found:
        if wider.path.shape.n_zeros >= shape.n_zeros and wider.path.shape.at_rest <= shape.at_rest:
            saved = wider.n_parameters - problem.n_parameters(wider.order)
            if wider.criterion - saved * problem.data.evidence.price > criterion:
                return True
    return False
