"""Finds the basin of the least simulation error, and the windows over which to measure it.

Gauss-Newton over whole records comes first. If that leaves errors that are not white, it may be
in a local minimum, and the search starts again by multiple shooting: on short windows, where the
cost is nearly quadratic, which are then joined. A plant that never forgets an error cannot be
followed for long. It starts with the windows, and keeps them if its errors build up.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ..estimation.evidence import WHITE_ENOUGH, Colour, Evidence
from .aliases import PREFERENCE, below_nyquist
from .responses import Window
from .scans import delay_starts, rescaled_start, scattered_starts
from .shooting import Point, Problem, Shooting

# A descent on the way ends once it gains less than this share of the cost, or after so many steps.
ROUGHLY, ROUGH_STEPS = 3e-3, 40
# A fit is poor if it leaves this share of an output's variance, in errors that are not white.
POOR = 0.05
# One that leaves less than this is not in a local minimum, whatever their colour.
NEARLY_ALL = 1e-4
# The shortest windows have this many measured rows for each state, but are no more than so many.
ROWS_PER_STATE, MOST_WINDOWS = 10, 1024
# How many times an error in the state grows over half a window, if it lasts and if the model is
# unstable. A chain of four integrators stays below the second.
LASTING, UNSTABLE = 0.9, 15.0
# Errors build up if joining the windows multiplies their variance by this.
BUILD_UP = 4.0


class Solution(NamedTuple):
    shooting: Shooting
    point: Point

    @property
    def criterion(self) -> float:
        count = self.shooting.count
        return float(Evidence(count).criterion(self.point.cost / count, self.point.states.size))

    def descended(self, **options: bool) -> "Solution":
        point = self.shooting.descend(self.point, ROUGHLY, ROUGH_STEPS, rough=True, **options)[0]
        return Solution(self.shooting, point)

    @property
    def in_windows(self) -> bool:
        return any(window.first for window in self.shooting.windows)

    def growth(self) -> float:
        """How many times a small error in the first state grows over half a typical window."""
        shooting, (theta, states, base, *_) = self
        nudge = 1e-7 * np.maximum(abs(states), 1.0) * np.sqrt(1 + np.arange(states.shape[1]))
        try:
            other = shooting.problem.responses.outputs(theta, states + nudge, shooting.windows)
        except NumericalError:
            return math.inf
        logs = []
        for change in np.split(abs(other - base), np.cumsum(shooting.lengths)[:-1]):
            first, second, _, last = (q.max(axis=0, initial=0.0) for q in np.array_split(change, 4))
            is_felt = (last > 1e-3 * first) & (second > 0)  # and not the rounding that is left
            logs.append(np.log1p(np.where(is_felt, last / second, 0.0).max()))
        return float(np.expm1(np.mean(logs)))

    def channels(self, rows: Array) -> Iterator[list[Array]]:
        """For each output, the measured ones among `rows` (rows, p, ...) of each record."""
        shooting = self.shooting
        ends = np.cumsum([len(record) for record in shooting.problem.responses.records])[:-1]
        for j, measured in enumerate(shooting.measured.T):
            runs = zip(np.split(rows[:, j], ends), np.split(measured, ends), strict=True)
            yield [run[kept] for run, kept in runs]

    @property
    def shares(self) -> list[float]:
        """The share of each varying output's variance that is left in the errors."""
        outputs = (np.concatenate(runs) for runs in self.channels(self.shooting.y))
        pairs = zip(self.point.variances, outputs, strict=True)
        return [left / y.var() for left, y in pairs if len(y) and np.ptp(y)]

    @property
    def unexplained(self) -> float:
        return max(self.shares, default=0.0)

    @property
    def is_settled(self) -> bool:
        """Whether the errors leave nothing to explain, and the outputs did."""
        if self.shooting.is_exact(self.point):
            return True
        if self.unexplained < NEARLY_ALL and not self.in_windows and self.growth() < LASTING:
            return True
        colours = map(Colour.of, self.channels(self.point.errors))
        return self.unexplained < WHITE_ENOUGH and all(c.share > WHITE_ENOUGH for c in colours)


def search(problem: Problem, *, thorough: bool = True) -> Solution:
    """The best of the rough minima. Unless `thorough`, just a point from which to descend."""
    whole = _start(problem, problem.theta0, None)
    if whole is not None and not thorough:
        return whole
    found: list[Solution] = []
    attempts = (_attempts(problem, *start) for start in _starts(problem, whole, found))
    if not _gather(chain.from_iterable(attempts), found):
        raise NumericalError(
            "the model cannot be simulated from the starting values, even over a few samples "
            f"({problem.last_error}): try others, or pass x0"
        )
    best, responses = _best(found), problem.responses
    if not responses.is_linear:
        return best
    theta = below_nyquist(responses.model, best.point.theta, problem.bounds, responses.records)
    if theta is not None:
        slower = _gather(_attempts(problem, theta, _start(problem, theta, None)), [])
        margin = 2 * (PREFERENCE + ROUGHLY * best.shooting.count)
        if slower and _best(slower).criterion < best.criterion + margin:
            return _best(slower)
    return best


def _gather(attempts: Iterable[Solution | None], found: list[Solution]) -> list[Solution]:
    """Add to `found`, up to the first that is settled."""
    for solution in filter(None, attempts):
        found.append(solution)
        if solution.is_settled:
            break
    return found


def _best(found: list[Solution]) -> Solution:
    return min(found, key=lambda solution: solution.criterion)


def _starts(
    problem: Problem, whole: Solution | None, found: list[Solution]
) -> Iterator[tuple[Array, Solution | None]]:
    """Parameters, each with any first point over whole records. `found` grows as they are tried."""
    yield problem.theta0, whole
    if whole is None:
        return
    for theta in delay_starts(*whole):
        yield theta, _start(problem, theta, None)

    def is_poor() -> bool:
        return not found or _best(found).unexplained > POOR

    if is_poor() and ((theta := rescaled_start(*whole)) != problem.theta0).any():
        yield theta, _start(problem, theta, None)
    scattered = scattered_starts(*whole)
    while is_poor() and (other := next(scattered, None)) is not None:
        yield other, _start(problem, other, None)


def _attempts(problem: Problem, theta: Array, whole: Solution | None) -> Iterator[Solution | None]:
    if whole is None or whole.growth() > LASTING:
        yield (shot := _by_multiple_shooting(problem, theta, may_last=True))
        if whole is None or (shot and shot.in_windows):
            return
        yield whole.descended()
    else:
        yield (direct := whole.descended())
        yield _by_multiple_shooting(problem, theta, may_last=direct.growth() > LASTING)
    yield whole.descended(in_proportion=True).descended()


def _by_multiple_shooting(problem: Problem, theta: Array, *, may_last: bool) -> Solution | None:
    shortest = ROWS_PER_STATE * max(problem.responses.n_states, 1)
    length = max(shortest, sum(map(len, problem.responses.measured_rows)) // MOST_WINDOWS)
    solution = _start(problem, theta, length)
    while length > shortest / 2 and (solution is None or solution.growth() > UNSTABLE):
        length //= 2
        solution = _start(problem, theta, length)
    if solution is None:
        return None
    solution = solution.descended(in_proportion=True).descended()
    least = solution.point.cost
    while solution.in_windows and (growth := solution.growth()) < UNSTABLE:
        length *= 4 if growth < math.sqrt(UNSTABLE) else 2
        if (joined := _joined(solution, length)) is None:
            break
        joined = joined.descended()
        if may_last and joined.point.cost > BUILD_UP * least:
            whole = _joined(solution, None)
            if whole is None or whole.growth() > LASTING:
                break
        solution = joined
    return solution


def _joined(solution: Solution, length: int | None) -> Solution | None:
    """The same point on longer windows, each of which begins where a shorter one did."""
    shooting, point = solution
    longer = Shooting(shooting.problem, _windows(shooting.problem, length))
    known = {window[:2]: x for window, x in zip(shooting.windows, point.states, strict=True)}
    joined = longer.point(point.theta, np.array([known[each[:2]] for each in longer.windows]))
    return None if joined is None else Solution(longer, joined)


def _windows(problem: Problem, length: int | None) -> list[Window]:
    """Of `length` measured rows each, or whole records. A short rest joins the window before."""
    windows = []
    for i, rows in enumerate(problem.responses.measured_rows):
        cuts = rows[length : -(length // 2) or None : length] if length else []
        ends = [*cuts, len(problem.responses.records[i])]
        windows += [Window(i, *each) for each in zip([0, *cuts], ends, strict=True)]
    return windows


def _start(problem: Problem, theta: Array, length: int | None) -> Solution | None:
    """A first point, whose states explain each window's first sample, and then its first few."""
    measured, n = problem.responses.measured_rows, problem.responses.n_states
    shooting = Shooting(problem, _windows(problem, length))

    def heads(count: int) -> Iterator[Window]:
        for i, first, end in shooting.windows:
            last = bisect_left(measured[i], first) + count - 1
            yield Window(
                i, first, min(measured[i][last] + 1, end) if last < len(measured[i]) else end
            )

    for guess in (0.0, 1.0):
        states = np.full((len(shooting.windows), n), guess)
        for count in () if shooting.pinned.all() else (1, ROWS_PER_STATE * max(n, 1)):
            short = Shooting(problem, list(heads(count)))
            if (point := short.point(theta, states)) is not None:
                states = short.descend(point, 0.1, 3, rough=True, states_only=True)[0].states
        if (point := shooting.point(theta, states)) is not None:
            return Solution(shooting, point)
    return None
