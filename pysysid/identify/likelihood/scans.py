"""Starting values from scans, for what no descent finds: a dead time, or a wrong order of size."""

import math
from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from ...models.timeline import Timeline
from .differences import moved
from .shooting import Point, Shooting

# A delay's scan has so many points at most, over this share of the shortest record.
SCAN_POINTS, LONGEST_SHARE = 200, 0.25
STARTS, NEIGHBOURS = 3, (-1, 1, -2, 2, -3, 3)
FACTORS, SWEEPS = (1, 1 / 30, 1 / 5, 5, 30), 2
# What a factor of e in a response's variance counts for, beside its squared correlation.
SIZE_WEIGHT = 0.1


def rescaled_start(shooting: Shooting, point: Point) -> Array:
    """The parameters of `point`, each in turn scaled to where the response has the best shape."""
    problem, theta = shooting.problem, point.theta
    for i in np.flatnonzero(theta).tolist() * SWEEPS:
        trials = [moved(theta, i, (factor - 1) * theta[i]) for factor in FACTORS]
        allowed = (trial.clip(problem.low, problem.high) for trial in trials)
        theta = max(allowed, key=lambda trial: _likeness(shooting, trial, point.states))
    return theta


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
        beside = np.pad(scores, 1, constant_values=-math.inf)
        peaks = np.flatnonzero((scores > beside[:-2]) & (scores >= beside[2:]))
        best = [trials[peak] for peak in peaks[np.argsort(-scores[peaks])][:STARTS]]
        yield from best
        theta = best[0] if best else theta
        if best and problem.responses.model(theta).dt:  # no descent moves it by a whole sample
            for samples in NEIGHBOURS:
                yield moved(theta, i, samples * step / rate).clip(problem.low, problem.high)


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
    """How alike the simulated and the measured outputs are in shape, and a little in size.

    The error itself would favour a model that does not move over one that moves wrongly.
    """
    if (point := shooting.point(theta, states)) is None:
        return -math.inf
    score = 0.0
    for y, output, kept in zip(shooting.y.T, point.outputs.T, shooting.measured.T, strict=True):
        if kept.any() and np.ptp(y[kept]):
            (own, shared), (_, other) = np.cov(y[kept], output[kept])
            score += shared**2 / own / other - SIZE_WEIGHT * abs(np.log(other / own))
    return -math.inf if math.isnan(score) else score
