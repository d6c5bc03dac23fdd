"""Starting values from scans, for what no descent finds: a dead time, or a wrong order of size."""

import math
from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from ...models.timeline import Timeline
from .delays import delay_rate
from .differences import moved
from .shooting import Point, Shooting

# A delay's scan has so many points at most, over this share of the shortest record.
SCAN_POINTS, LONGEST_SHARE = 200, 0.25
STARTS = 3
FACTORS, SWEEPS = (1, 1 / 30, 1 / 5, 5, 30), 2
# The scatter has so many points for each parameter, within this factor of its guess.
SCATTER, WIDEST = 32, 60.0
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


def scattered_starts(shooting: Shooting, point: Point) -> Iterator[Array]:
    """The best in shape of a Latin hypercube of orders of size about `point`, each then rescaled.

    This finds what no single parameter can, as when friction and gain both hold a mass still.
    """
    theta, k = point.theta, len(point.theta)
    powers = np.tile(np.linspace(-1, 1, SCATTER * k), (k, 1))
    powers = np.random.default_rng(0).permuted(powers, axis=1).T
    trials = (theta * WIDEST**powers).clip(*shooting.problem.bounds)
    scores = np.array([_likeness(shooting, trial, point.states) for trial in trials])
    for best in np.argsort(-scores)[:STARTS]:
        trial = trials[best]
        for i in range(k):  # one without effect, such as a variance, keeps its guess
            kept = np.where(np.arange(k) == i, theta, trial)
            trial = kept if _likeness(shooting, kept, point.states) == scores[best] else trial
        if (trial != theta).any() and scores[best] > -math.inf:
            yield rescaled_start(shooting, point._replace(theta=trial))


def delay_starts(shooting: Shooting, point: Point) -> Iterator[Array]:
    """The parameters of `point`, with each delay in turn where the response has the best shape."""
    problem, theta = shooting.problem, point.theta
    records = problem.responses.records
    step = Timeline.of(records[0]).usual_step
    longest = LONGEST_SHARE * min(np.ptp(record.t) for record in records)
    stride = step * np.ceil(longest / step / SCAN_POINTS or 1.0)
    for i in range(len(theta) if problem.responses.is_linear else 0):
        if not (rate := delay_rate(problem.responses.model, theta, problem.bounds, i, step)):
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
