"""Starting values for a parameter that sets a dead time, in which the cost has many minima."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from ...models.timeline import Timeline
from .differences import moved
from .shooting import Point, Shooting

# The scan has so many points at most, over this share of the shortest record.
SCAN_POINTS, LONGEST_SHARE = 200, 0.25
STARTS = 3


def delay_starts(shooting: Shooting, point: Point) -> Iterator[Array]:
    """The parameters of `point`, with each delay in turn where the response has the best shape."""
    problem, theta = shooting.problem, point.theta
    records = problem.responses.records
    step = Timeline.of(records[0]).usual_step
    longest = LONGEST_SHARE * min(np.ptp(record.t) for record in records)
    stride = step * np.ceil(longest / step / SCAN_POINTS or 1.0)
    for i in range(len(theta) if problem.responses.is_linear else 0):
        if not (rate := _delay_rate(shooting, theta, i, step)):
            continue
        now = np.max(problem.responses.model(theta).delay)
        values = theta[i] + (np.arange(0.0, longest + now, stride) - now) / rate
        values = np.unique(np.clip(values, problem.low[i], problem.high[i]))
        trials = [
            moved(theta, i, value - theta[i]).clip(problem.low, problem.high) for value in values
        ]
        scores = np.array([_likeness(shooting, trial, point.states) for trial in trials])
        beside = np.pad(scores, 1)
        peaks = np.flatnonzero((scores > beside[:-2]) & (scores >= beside[2:]))
        best = [trials[peak] for peak in peaks[np.argsort(-scores[peaks])][:STARTS]]
        yield from best
        theta = best[0] if best else theta


def _delay_rate(shooting: Shooting, theta: Array, i: int, step: float) -> float:
    """The change in a delay for each unit of one parameter, which may count time or samples."""
    problem = shooting.problem
    before = problem.responses.model(theta).delay
    for change in (step, -step, 1.0, -1.0):
        if problem.low[i] <= theta[i] + change <= problem.high[i]:
            try:
                rises = np.ravel(problem.responses.model(moved(theta, i, change)).delay - before)
            except Exception:  # `build` refuses this theta
                continue
            if rises.any():
                return float(rises[np.argmax(abs(rises))] / change)
    return 0.0


def _likeness(shooting: Shooting, theta: Array, states: Array) -> float:
    """The squared correlations of the simulated and the measured outputs, which ignore a gain."""
    if (point := shooting.point(theta, states)) is None:
        return 0.0
    channels = zip(shooting.y.T, point.outputs.T, shooting.measured.T, strict=True)
    pairs = [(y[kept], output[kept]) for y, output, kept in channels if kept.sum() > 1]
    return float(np.nansum([np.corrcoef(*pair)[0, 1] ** 2 for pair in pairs]))
