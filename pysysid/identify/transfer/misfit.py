"""Telling a plant's response from a disturbance, where the likelihood cannot.

What belongs to the plant comes back with every move of the input. What happens only a few times
in a record may be either, and real disturbances are seldom the stationary noise that would decide.
"""

import numpy as np

from ..._checks import Array
from ..estimation.excitation import CLEAR_GAIN, count_moves
from ..validation.dependence import TESTED, dependence
from .problem import Problem, Solution, roots

# What recurs no more often than this cannot be told from a disturbance.
FEWEST_INDEPENDENT = 8.0
# A zero nearly cancels a pole within this share of the pole's size.
NEAR = 0.25
# Poles that leave no more than this share of the errors' variance are kept, whatever they fit.
DECISIVE = 0.01
# A mode outlasts a record that is shorter than this many of its time constants.
LASTING = 2.0


def can_be_right(solution: Solution) -> bool:
    """Whether the errors are seen to owe nothing to the input."""
    problem = solution.problem
    if _moves_seldom(problem):
        return False
    inputs = [run.input.delayed(solution.delay)[:TESTED, None] for run in problem.experiments]
    errors = [run[:TESTED, None] for run in problem.by_experiment(solution.residual)]
    return not dependence(inputs, None, errors).is_found


def fits_a_disturbance(rival: Solution, lower: Solution) -> bool:
    """Whether `rival` gains on `lower` by a mode that a zero all but cuts off from the input.

    Such a mode is little more than a free curve, unless the record sees it come and go.
    """
    if rival.residual_variance < DECISIVE * lower.residual_variance:
        return False
    problem, poles, decays = rival.problem, roots(rival.a), _decays(rival)
    reach = np.maximum(NEAR * abs(poles), 2 / problem.length)
    cut_off = (abs(poles - np.roots(rival.b[::-1])[:, None]) < reach).any(axis=0)
    is_coloured = bool(rival.colour.order)
    if not _moves_seldom(problem):
        return is_coloured and bool((decays[cut_off] < 3 * FEWEST_INDEPENDENT).any())
    # After a few steps, any further mode that outlasts the record may as well be a drift.
    drifts = np.count_nonzero(decays < LASTING) > np.count_nonzero(_decays(lower) < LASTING)
    return bool(drifts or (is_coloured and cut_off.any()))


def _decays(solution: Solution) -> Array:
    """How many of each pole's time constants the longest experiment lasts."""
    poles, problem = roots(solution.a), solution.problem
    return problem.length * (-poles.real if problem.continuous else 1 - abs(1 + poles))


def starts_falsely(solution: Solution) -> bool:
    """Whether a free initial state claims a motion that the samples before the first step deny.

    It can mimic a lag that the model lacks, at the cost of the gain. A few noisy samples can
    hide a true motion, so the denial must be clear.
    """
    problem, excess = solution.problem, 0.0
    if problem.at_rest or solution.is_exact or not _moves_seldom(problem):
        return False
    for run, errors in zip(
        problem.experiments, problem.by_experiment(solution.residual), strict=True
    ):
        still = np.logical_and.accumulate(run.input.delayed(solution.delay) == run.input.level)
        if (waiting := still & ~np.isnan(errors)).any():
            excess += waiting.sum() * (errors[waiting].var() - run.y[waiting].var())
    return excess > CLEAR_GAIN * solution.variance


def _moves_seldom(problem: Problem) -> bool:
    """Whether a few steps make up most of the input's changes."""
    inputs = (np.append(run.input.level, run.input.u) for run in problem.experiments)
    return bool(count_moves(inputs) <= FEWEST_INDEPENDENT)
