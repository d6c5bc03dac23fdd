"""The search for the best model of an order, and for the order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.evidence import climb
from .forms import Form, Modal, Poles, Ratio
from .problem import Problem, Solution
from .restraint import restrained
from .starts import likely_delays, next_pole, vector_fit

# Starts and orders are compared on about this many entries, but on no fewer rows than these.
EXCERPT_ENTRIES, EXCERPT_ROWS = 4000, 500
MOST_STATES, MOST_POLES, PATIENCE = 40, 20, 3
# The tolerance and the steps of a descent: to compare starts, and for the final model.
ROUGH, FINE = (2e-3, 10), (1e-5, 150)
# The steps for a model that is about to be cut down.
BRIEF = 4
RIVALS, EXCHANGES = 2, 4
# An unstable pole is believed if it leaves no more than this share of the cost.
UNSTABLE_SHARE = 0.5


def excerpt_of(problem: Problem) -> Problem:
    return problem.thinned(max(EXCERPT_ENTRIES / problem.H[0].size, EXCERPT_ROWS))


class Search:
    """Works in the modal form, where a pole can be added or dropped by itself."""

    def __init__(self, problem: Problem, feedthrough: bool = True, refine: bool = True) -> None:
        self.problem = problem.thinned()
        self.excerpt = excerpt_of(self.problem)
        self.form, self.refine = Modal(feedthrough), refine
        self._found: dict[int, Solution | None] = {}
        if problem.delay is None:
            self._delays = likely_delays(self.excerpt.axis.omega, self.excerpt.H)

    def state_space(self, order: int | None) -> Solution | None:
        if order is not None:
            return self.finished(self._thorough(order))
        best = climb(range(1, MOST_STATES + 1), self._challenge, PATIENCE)
        best = self.finished(best and self._thorough(best.order))
        # All the rows may show modes that are too weak for the excerpt.
        while best and self.refine and self.problem is not self.excerpt:
            if best.is_exact or best.order + 2 > MOST_STATES:
                break
            larger = self._best_of([self._grown(best, 2), self._grown(best, 1)])
            if larger is None or larger.criterion >= best.criterion:
                break
            best = self.finished(larger)
        return best

    def transfer_function(self, n_poles: int | None, n_zeros: int | None) -> Solution | None:
        """Given only `n_poles`, there is one zero fewer, unless the data need a feedthrough."""
        if n_poles is not None:
            for order in range(max(n_poles - 2, 1), n_poles):
                self._modal(order)
            self._thorough(n_poles)
            counts = [n_poles - 1, n_poles] if n_zeros is None else [n_zeros]
            return self.finished(reduce(_better, [self._ratio(n_poles, k) for k in counts]))

        def challenge(order: int, best: Solution | None) -> Solution | None:
            modal = self._modal(order)
            if n_zeros is None and modal:
                return self._fewest_zeros(modal, best)
            return _better(best, self._ratio(order, n_zeros or 0))

        first = max(n_zeros or 1, self.problem.integrators)
        return self.finished(climb(range(first, max(first, MOST_POLES) + 1), challenge, PATIENCE))

    def sketch(self, order: int) -> Solution | None:
        """A first model of that order."""
        return self._modal(order)

    def reweighted(self, problem: Problem) -> "Search":
        """For the same data under other weights, starting from what is found so far."""
        other = Search(problem, self.form.feedthrough, self.refine)
        for order, found in self._found.items():
            other._found[order] = other._best_of([found and found.on(other.excerpt)])
        return other

    def finished(self, best: Solution | None) -> Solution | None:
        """On all the data, and converged."""
        if best and best.problem is not self.problem:
            best = best.refined(*FINE) if self.refine and best.problem is self.excerpt else best
            best = best.on(self.problem)
        return restrained(best.refined(*FINE), *FINE) if best and self.refine else best

    def looks_unstable(self, best: Solution) -> bool:
        """Whether a model of the same form does clearly better with a growing pole in the band.

        Flaws in the data also draw such poles. So it must leave only noise, or gain much.
        """
        free, delay = Search(replace(self.excerpt, stable=False)), best.shape.delay
        poles = best.shape.poles()
        # A pole's mirror image has the same gain, and the opposite phase.
        starts = [
            free.excerpt.solve(best.form, poles.mirrored(which), delay)
            for which in np.eye(len(poles.values), dtype=bool)
        ]
        starts += free._vector_fits(best.order, best, best.form)
        stable, rival = best.on(self.excerpt), free._best_of(starts, 1)
        if not (stable and rival and rival.criterion < stable.criterion - 3 * rival.problem.price):
            return False
        values, (low, high) = rival.shape.poles().values, best.problem.axis.band
        # Far beyond the band, a pole on either side stands for the same slope.
        seen = values[(low / 3 < abs(values)) & (abs(values) < 3 * high)]
        is_plain = rival.inflation == 1 and not rival.undamped.any()
        is_believed = is_plain or rival.cost < UNSTABLE_SHARE * stable.cost
        return is_believed and bool((seen.real > 1e-6 * abs(seen)).any())

    def _challenge(self, order: int, best: Solution | None) -> Solution | None:
        return (rival := self._modal(order)) and _better(best, rival)

    def _modal(self, order: int) -> Solution | None:
        """From vector fitting, and from the models of the two orders below."""
        if order not in self._found:
            below = [self._found.get(order - degree) for degree in (1, 2)]
            starts = [self._grown(each, order - each.order) for each in below if each]
            starts += self._vector_fits(order, below[0])
            self._found[order] = self._best_of(starts)
        return self._found[order]

    def _thorough(self, order: int) -> Solution | None:
        """Also from a larger model cut down; then weak poles are exchanged for better ones."""
        best = self._modal(order)
        if best is None or best.is_exact or not self.refine:
            return best
        larger = reduce(_better, self._vector_fits(order + 2 + 2 * (order // 6), best))
        larger = larger and _roughly(larger, BRIEF)
        best = _better(best, self._best_of([self._resized(larger, order)])) or best
        for degrees in ([2], [1, 1]):
            for _ in range(EXCHANGES):
                if (rival := self._exchanged(best, degrees)) is None:
                    break
                best = rival
        self._found[order] = best
        return best

    def _exchanged(self, best: Solution, degrees: list[int]) -> Solution | None:
        """With new poles of those `degrees` in place of the weakest, if that is clearly better."""
        larger: Solution | None = None if best.is_exact else best
        for degree in degrees:
            larger = larger and self._grown(larger, degree)
        larger = larger and _roughly(larger, BRIEF)
        rival = self._best_of([self._resized(larger, best.order)])
        margin = max(2 * ROUGH[0] * best.problem.evidence.values, 1)
        return rival if rival and rival.criterion < best.criterion - margin else None

    def _ratio(self, order: int, n_zeros: int, like: Solution | None = None) -> Solution | None:
        """From the modal models. One of a lower order gains poles at the top of the band."""
        problem, form = self.excerpt, Ratio(n_zeros)
        starts = [like and like.on(problem, form)]
        for lacking, added in enumerate(([], [-1.0], [1j - 1.0])):
            if modal := self._found.get(order - lacking):
                fast = problem.axis.band[1] * np.array(added, complex)
                poles = modal.shape.poles().joined(Poles(fast, np.ones((len(fast), 1), complex)))
                starts.append(problem.solve(form, poles, modal.shape.delay))
        if n_zeros < order and like is None:
            starts += self._vector_fits(order, self._found.get(order), form)
        return self._best_of(starts, RIVALS + (like is None))

    def _fewest_zeros(self, modal: Solution, best: Solution | None) -> Solution | None:
        """The better of `best` and the ratios of that order. Fewer zeros cannot lower the cost."""
        latest, order, cost = None, modal.order, modal.cost
        for n_zeros in range(order, -1, -1):
            hope = replace(modal, linear=modal.linear[:, : n_zeros + 1], cost=cost)
            if best is None or hope.criterion < best.criterion:
                if (latest := self._ratio(order, n_zeros, latest)) is None:
                    continue
                best, cost = _better(best, latest), latest.cost
        return best

    def _vector_fits(
        self, order: int, like: Solution | None, form: Form | None = None
    ) -> list[Solution | None]:
        return [
            self.excerpt.solve(form or self.form, vector_fit(self.excerpt, order, delay)[0], delay)
            for delay in self._trial_delays(order, like)
        ]

    def _trial_delays(self, order: int, like: Solution | None) -> Iterable[Array]:
        """Down from the apparent delays, by as much as the poles could have added."""
        if self.problem.delay is not None:
            return [self.problem.delay]
        (apparent, step), dt = self._delays, self.problem.axis.dt
        if like is not None and order > 6:
            return [like.shape.delay]
        step = max(2 * step, dt)
        delays = np.maximum(apparent - step * np.arange(-1, min(order, 6) + 2)[:, None], 0.0)
        return np.unique(dt * np.rint(delays / dt) if dt else delays, axis=0)

    def _grown(self, solution: Solution, degree: int) -> Solution | None:
        poles = solution.shape.poles().joined(next_pole(solution, degree))
        return solution.problem.solve(solution.form, poles, solution.shape.delay)

    def _resized(self, solution: Solution | None, order: int) -> Solution | None:
        while solution and solution.order > order:
            poles = _without_weakest(solution)
            if not len(poles.values):
                return None
            solution = solution.problem.solve(solution.form, poles, solution.shape.delay)
        return self._grown(solution, 1) if solution and solution.order < order else solution

    def _best_of(self, starts: Iterable[Solution | None], rivals: int = RIVALS) -> Solution | None:
        """After a rough descent from the most promising ones."""
        valid = [s for s in starts if s and s.n_parameters <= s.problem.evidence.values]
        valid = sorted(valid, key=lambda each: each.criterion)[:rivals]
        if not (valid and self.refine):
            return next(iter(valid), None)
        return _with_best_lags(min(map(_roughly, valid), key=lambda each: each.criterion))


def _roughly(start: Solution, steps: int = ROUGH[1]) -> Solution:
    """Refined until a step gains less than chance would give a parameter."""
    return start.refined(max(ROUGH[0], 1 / start.problem.evidence.values), steps)


def _better(best: Solution | None, rival: Solution | None) -> Solution | None:
    return rival if best is None or (rival and rival.criterion < best.criterion) else best


def _without_weakest(solution: Solution) -> Poles:
    """The poles, less the section whose loss would raise the cost least for each of its states."""
    problem, sections = solution.problem, solution.shape.sections
    edges = np.cumsum([0, *(len(section.b) for section in sections)])
    losses = np.zeros(len(sections))
    for i, linear in enumerate(solution.linear):
        R = problem.factor(i, [solution.columns], len(linear))
        inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)))
        for k, own in enumerate(map(slice, edges, edges[1:])):
            losses[k] += np.sum(np.linalg.lstsq(inverse[own], linear[own])[0] ** 2)
    losses[solution.undamped] = 0.0
    return solution.shape.poles(without=int(np.argmin(losses / np.diff(edges))))


def _with_best_lags(best: Solution) -> Solution:
    """Dead times of whole samples are moved a sample at a time, for as long as that helps."""
    problem = best.problem
    if problem.delay is not None or problem.moves_delay:
        return best

    def neighbours(solution: Solution) -> Iterator[Solution]:
        poles, dt = solution.shape.poles(), problem.axis.dt
        lags = np.rint(solution.shape.delay / dt)
        for move in np.vstack([np.eye(len(lags)), -np.eye(len(lags))[lags > 0]]):
            if moved := problem.solve(solution.form, poles, dt * (lags + move)):
                yield _roughly(moved)

    while (rival := min(neighbours(best), key=lambda s: s.cost, default=best)).criterion < (
        best.criterion - 1
    ):
        best = rival
    return best
