"""Grows structures of each kind side by side, a change at a time, while the evidence rises.

Each round, every line of growth proposes a few changes. All get a few steps of descent, and the
best of each line gets many more. Limits are counts of work and random draws belong to their line,
so neither the clock nor the number of threads has any say in the result.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from . import moves
from .probes import Probes
from .problem import EXACT, Estimate, Problem
from .system import IN_SERIES

# Runs functions that take no arguments, perhaps on threads, and gives their results in order.
Runner = Callable[[Iterable[Callable[[], Any]]], list[Any]]

# The steps of descent for each proposal, and for each of the two legs that the best one goes on.
SHORT, LONG = 7, 20
# Multiplications in a step, below which more rivals are tried, and above which only the best is.
CHEAP, COSTLY = 3e7, 1e9
# A change must gain this much evidence, and this share of the variance, to be progress.
WORTHWHILE, WORTHWHILE_SHARE = 2.0, 0.005
# Rounds without progress that end a line of units in feedback. Other lines have fewer options.
PATIENCE = 2
# A line ends if it would need this many rounds like its latest to catch up with the leader.
HOPELESS = 3
# With more lines than this, only the best of each kind outlasts the second round.
FEW_LINES = 4
MOST_ROUNDS, MOST_UNITS, MOST_STATES = 24, 24, 30
# Measured values that a structure needs for each of its parameters.
VALUES_PER_PARAMETER = 3
# While a model grows, its errors are mostly its own and overstate the noise. So the search takes
# their inflation only to this power.
EAGER = 0.5


@dataclass(eq=False)
class Line:
    """A line of growth: its best estimate so far, and those on the way that passed the probes."""

    kind: str
    tip: Estimate
    rng: np.random.Generator
    sound: list[Estimate] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    failures: int = 0

    @property
    def has_begun(self) -> bool:
        return self.tip.system.kind == self.kind

    @property
    def adds_units(self) -> bool:
        return self.kind not in (*IN_SERIES, "linear")


@dataclass(eq=False)
class Search:
    """`work` is what may still be spent. Without `resizes`, the order stays as it is."""

    problem: Problem
    probes: Probes
    run: Runner
    resizes: bool
    work: float

    def grow(self, lines: list[Line]) -> None:
        """Carry the lines on until each has ended, or the work is spent."""
        active = lines
        for done in range(MOST_ROUNDS):
            if not active or self.work <= 0:
                return
            active = self._round(active)
            tips = [line.tip for line in lines]
            leader = ranked([o.tip for o in lines if o.tip in o.sound] or tips, EAGER)[0]
            if (leader.variances < 10 * EXACT**2).all():
                return
            self._share(lines, active)
            active = [line for line in active if self._goes_on(line, leader)]
            if done and len(lines) > FEW_LINES:
                active = [line for line in active if _leads_its_kind(line, active)]

    def simplified(self, estimate: Estimate) -> list[Estimate]:
        """The sound polynomial models near a spline one, which their own line may have missed."""
        if estimate.system.kind != "spline" or self.problem.step_work(estimate.system) > COSTLY:
            return []
        starts = moves.as_polynomials(self.problem, estimate)
        finished = self.run(partial(self._finished, each) for each in starts)
        return [each for each, passes, _ in finished if passes]

    def _round(self, lines: list[Line]) -> list[Line]:
        """Advance the lines, and return those that were worth their longer descent."""
        problem = self.problem
        proposals = self.run(partial(self._proposals, line) for line in lines)
        owners = [line for line, own in zip(lines, proposals, strict=True) for _ in own]
        outcomes = self.run(partial(self._tried, each) for own in proposals for each in own)
        tried, sound = [each for each, _ in outcomes], [each for each, passes in outcomes if passes]
        self.work -= sum(5 * problem.step_work(line.tip.system) for line in lines)
        self.work -= sum((SHORT + 2) * problem.step_work(each.system) for each in tried)

        chosen: dict[Line, Estimate] = {}
        for each in sorted(ranked(tried, EAGER), key=lambda each: each not in sound):
            line = owners[tried.index(each)]
            if self._rivals(line) > 1 or not chosen:
                chosen.setdefault(line, each)
            line.sound += [each] * (each in sound)
        finished = self.run(partial(self._finished, each) for each in chosen.values())
        for line, (estimate, passes, work) in zip(chosen, finished, strict=True):
            self.work -= work
            line.sound += [estimate] * passes
            self._advance(line, estimate if passes or chosen[line] not in sound else chosen[line])
        return [line for line in lines if line in chosen]

    def _tried(self, proposal: Estimate) -> tuple[Estimate, bool]:
        """After a short descent, and whether it passes the probes."""
        estimate = self.problem.refined(proposal, SHORT)
        return estimate, estimate.deviance < math.inf and self.probes.passes(estimate)

    def _finished(self, estimate: Estimate) -> tuple[Estimate, bool, float]:
        """After a longer descent; whether it passes the probes; and the work that this took."""
        work, spent = self.problem.step_work(estimate.system), 0.0
        for steps in [LONG // 2] if work > COSTLY else [LONG] * (2 - estimate.converged):
            further, spent = self.problem.refined(estimate, steps), spent + steps * work
            if not further.deviance < math.inf or (estimate := further).converged:
                break
        return estimate, self.probes.passes(estimate), spent

    def _advance(self, line: Line, estimate: Estimate) -> None:
        is_setback = estimate not in line.sound and line.tip in line.sound
        gain = 0.0 if is_setback else lead(estimate, line.tip, EAGER)
        if gain > 0 or not line.has_begun:
            line.tip = estimate
        needed = WORTHWHILE_SHARE * self.problem.signals.measured / line.tip.inflation**EAGER
        line.failures = 0 if gain > max(WORTHWHILE, needed) else line.failures + 1
        line.gains.append(max(gain, 0.0))

    def _share(self, lines: list[Line], active: list[Line]) -> None:
        """A curve in series is a good start for curves in feedback."""
        splines = [line for line in active if line.kind == "spline"]
        in_series = [line.tip for line in lines if line.kind in IN_SERIES and line.has_begun]
        if splines and in_series:
            best = ranked([*in_series, *(line.tip for line in splines)], EAGER)[0]
            if best in in_series and best.system.terms <= moves.MOST_TERMS["spline"]:
                freed = self.problem.assessed(moves.released(best))
                splines[0].tip = freed if freed.deviance < math.inf else splines[0].tip

    def _goes_on(self, line: Line, leader: Estimate) -> bool:
        patience = PATIENCE if line.adds_units else 1
        if line.failures >= patience + (line.tip is leader and line.kind != "linear"):
            return False
        behind = lead(leader, line.tip, EAGER)
        return len(line.gains) < 2 or behind <= HOPELESS * max(line.gains[-2:])

    def _rivals(self, line: Line) -> int:
        work = self.problem.step_work(line.tip.system)
        return 1 + int(work < COSTLY) + int(work < CHEAP)

    def _proposals(self, line: Line) -> list[Estimate]:
        try:
            with np.errstate(all="ignore"):
                found = self._changes(line)
        except np.linalg.LinAlgError:
            return []
        room = self.problem.signals.measured / VALUES_PER_PARAMETER
        return [each for each in found if np.count_nonzero(self.problem.free(each.system)) <= room]

    def _changes(self, line: Line) -> list[Estimate]:
        problem, tip, rivals = self.problem, line.tip, self._rivals(line)
        system, found = tip.system, []
        if line.kind in IN_SERIES and not line.has_begun:
            return [moves.in_series(problem, tip, line.kind)]
        if line.adds_units and system.h < MOST_UNITS:
            count = max(1, system.n // 8) + line.failures
            if line.kind == "network":  # a tanh has far less to give than a curve
                count = max(count + (not system.h), system.h // 3)
            found += moves.more_units(problem, tip, line.kind, count, rivals, line.rng)
        if not line.has_begun:
            return found
        if self.resizes and system.n < MOST_STATES:
            count = 1 + line.failures % 2
            found += moves.more_states(problem, tip, count, min(rivals, 2), line.rng)
        # The other changes draw nothing, so once is enough. Higher powers are a last resort.
        if line.failures == (line.kind == "polynomial"):
            found += moves.finer(tip)
        if not line.failures:
            orders = [n for n in (system.n - 1, system.n - 2)[:rivals] if n > 0 and self.resizes]
            found += [moves.fewer_states(problem, tip, n) for n in orders]
        return found + [tip] * (not tip.converged and rivals > 1)


def ranked(estimates: Sequence[Estimate], caution: float = 1.0) -> list[Estimate]:
    """Those that are finite, by their evidence, best first."""
    finite = [each for each in estimates if each.deviance < math.inf]
    inflation = _inflation(finite, caution) if finite else 1.0
    return sorted(finite, key=lambda each: each.score(inflation))


def lead(estimate: Estimate, other: Estimate, caution: float = 1.0) -> float:
    """Twice the logarithm of the ratio of their evidence."""
    inflation = _inflation([estimate, other], caution)
    return other.score(inflation) - estimate.score(inflation)


def _inflation(estimates: list[Estimate], caution: float) -> float:
    """That of the closest fit, whose errors are most like the noise, to the power `caution`."""
    return min(estimates, key=lambda each: each.deviance).inflation ** caution


def _leads_its_kind(line: Line, lines: list[Line]) -> bool:
    tips = [other.tip for other in lines if other.kind == line.kind]
    return ranked(tips, EAGER)[0] is line.tip
