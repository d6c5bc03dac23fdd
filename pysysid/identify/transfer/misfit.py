"""Telling a plant's response from a disturbance, where the likelihood cannot.

What belongs to the plant comes back with every move of the input. What happens only a few times
in a record may be either, and real disturbances are seldom the stationary noise that would decide.
"""

import math

import numpy as np

from ..._checks import Array
from ..estimation.excitation import CLEAR_GAIN, count_moves
from ..validation.dependence import TESTED, dependence
from .data import Data
from .path import Path, roots
from .problem import Solution

# What recurs no more often than this cannot be told from a disturbance.
FEWEST_INDEPENDENT = 8.0
# A zero nearly cancels a pole within this share of the pole's size.
NEAR = 0.25
# Poles that leave no more than this share of the errors' variance are kept, whatever they fit.
DECISIVE = 0.01
# A mode outlasts a record that is shorter than this many of its time constants.
LASTING = 2.0
# An output has gone far at this share of its range, and set off slowly at this share of its speed.
FAR, SLOW = 0.15, 2 / 3


def can_be_right(solution: Solution) -> bool:
    """Whether the errors are seen to owe nothing to the inputs."""
    if _moves_seldom(solution.problem.data):
        return False
    inputs = [run[:TESTED] for run in _arrived(solution)]
    errors = [
        run[:TESTED, None] for run in solution.problem.samples.by_experiment(solution.residual)
    ]
    return not dependence(inputs, None, errors).is_found


def fits_a_disturbance(rival: Solution, lower: Solution) -> bool:
    """Whether `rival` gains on `lower` by a mode that a zero all but cuts off from the one input.

    Such a mode is little more than a free curve, unless the record sees it come and go.
    """
    if rival.residual_variance < DECISIVE * lower.residual_variance:
        return False
    path, data = rival.path, rival.problem.data
    poles, decays = roots(path.a), _decays(path)
    reach = np.maximum(NEAR * abs(poles), 2 / data.length)
    cut_off = (abs(poles - np.roots(rival.b(path)[::-1])[:, None]) < reach).any(axis=0)
    is_coloured = bool(rival.colour_of(rival.residual).order)
    if not _moves_seldom(data):
        return is_coloured and bool((decays[cut_off] < 3 * FEWEST_INDEPENDENT).any())
    # After a few steps, any further mode that outlasts the record may as well be a drift.
    drifts = np.count_nonzero(decays < LASTING) > np.count_nonzero(_decays(lower.path) < LASTING)
    return bool(drifts or (is_coloured and cut_off.any()))


def _decays(path: Path) -> Array:
    """How many of each pole's time constants the longest experiment lasts."""
    poles = roots(path.a)
    return path.data.length * (-poles.real if path.data.continuous else 1 - abs(1 + poles))


def starts_falsely(solution: Solution) -> bool:
    """Whether a free initial state claims a motion that the samples before the first step deny.

    It can mimic a lag that the model lacks, at the cost of the gain. A few noisy samples can
    hide a true motion, so the denial must be clear.
    """
    data, excess = solution.problem.data, 0.0
    if solution.lead is None or solution.is_exact or not _moves_seldom(data):
        return False
    residuals = solution.problem.samples.by_experiment(solution.residual)
    for run, u, errors in zip(data.experiments, _arrived(solution), residuals, strict=True):
        still = np.logical_and.accumulate((u == [each.level for each in run.inputs]).all(axis=1))
        if (waiting := still & ~np.isnan(errors)).any():
            excess += waiting.sum() * (errors[waiting].var() - run.y[waiting].var())
    return excess > CLEAR_GAIN * solution.variance


def begins_at_a_step(solution: Solution) -> bool:
    """Whether a free initial state, beside errors that it could fit, stands in for an early step.

    The output then goes far before any input moves, and is slow to set off. A plant that was
    already on its way would be fastest at first.
    """
    if solution.lead is None or solution.problem.colour.order:
        return False
    if not (colour := solution.colour_of(solution.residual)).order:
        return False
    doubt = math.sqrt(2 * CLEAR_GAIN * colour.share * solution.residual_variance)  # of a change
    for run in solution.problem.data.experiments:
        held = np.logical_and.accumulate(np.all([u.u == u.level for u in run.inputs], axis=0))
        t, y = (each[held & ~np.isnan(run.y)] for each in (run.t, run.y))
        gone, time = np.maximum.accumulate(abs(y - y[:1])), t - t[:1]
        far = (gone > FAR * np.ptp(run.y[~np.isnan(run.y)])) & (time > 0)
        if far.any():
            top = np.argmax(speeds := (gone[far] - doubt) / time[far])
            early = time < time[far][top]
            if (gone[early] + doubt < SLOW * speeds[top] * time[early]).any():
                return True
    return False


def _arrived(solution: Solution) -> list[Array]:
    """The inputs (T, m) of each experiment, behind their delays."""
    late = [[u.delayed(path.delay) for u in path.inputs] for path in solution.paths]
    return [np.column_stack(run) for run in zip(*late, strict=True)]


def _moves_seldom(data: Data) -> bool:
    """Whether a few steps make up most of each input's changes."""
    runs = (np.array([np.append(u.level, u.u) for u in run.inputs]).T for run in data.experiments)
    return bool((count_moves(runs) <= FEWEST_INDEPENDENT).all())
