"""Least squares for the linear parameters, and Levenberg-Marquardt for all."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from ..._checks import Array
from ..estimation.descent import Quadratic, Trial, minimise
from ..predictor import Mask, Predictor
from .problem import LEAST_LOSS, Estimate, Linearised, Problem
from .stability import escaping_poles

CLOSE_FIT = 1e-4
PROJECTIONS = 6
# Steps between two fits of the disturbances.
ROUND = 5


def fit_linear(problem: Problem, model: Predictor, variances: Array | None = None) -> Estimate:
    """The best B, D, offsets and initial states for the A, C and K of `model`.

    `variances`, from an earlier fit, weight the outputs.
    """
    starts = np.zeros((len(problem.signals.runs), model.n))
    best = Estimate(model, starts, np.ones(model.p) if variances is None else variances, np.inf)
    mask = problem.linear_entries(model)
    for _ in range(2):
        try:
            local = Linearised(problem, best, mask, problem.weights(best))
        except OverflowError:
            break
        trial = problem.evaluate(*local.moved(local.quadratic.step()))
        best = min(best, trial, key=lambda estimate: estimate.loss)
        # Only a close fit feels the digits that normal equations lose; a second pass regains them.
        if not LEAST_LOSS < best.loss < CLOSE_FIT:
            break
    return best


def improve(
    problem: Problem,
    estimate: Estimate,
    steps: int,
    free_entries: Callable[[Predictor], Mask] | None = None,
) -> tuple[Estimate, bool]:
    """The estimate after at most that many steps, and whether it has converged.

    The model and the disturbances are fitted in turn. Their estimates are nearly uncorrelated, so
    that takes few rounds.
    """
    iterations, mask = count(), np.zeros(0, bool)

    def linearise(about: Estimate) -> tuple[Quadratic, Trial[Estimate]] | None:
        nonlocal mask
        if not LEAST_LOSS < about.loss < np.inf:
            return None
        if next(iterations) % (1 if about.order <= 12 else 8) == 0:
            mask = (free_entries or problem.free_entries)(about.model)
        try:
            local = Linearised(problem, about, mask, problem.weights(about))
        except OverflowError:
            return None
        return local.quadratic, partial(_trial, problem, local)

    tolerance = 2 * problem.negligible_gain / problem.signals.measured
    if problem.allowance is None:
        return minimise(estimate, linearise, tolerance, steps)
    estimate = problem.adapted(estimate)
    for done in range(0, steps, ROUND):
        fitted, ended = minimise(estimate, linearise, tolerance, min(ROUND, steps - done))
        gain = problem.criterion(estimate) - problem.criterion(fitted)
        estimate = problem.adapted(fitted)
        moved = abs(problem.criterion(estimate) - problem.criterion(fitted))
        if ended and min(moved, gain) < 1:
            return estimate, True
    return estimate, False


def _trial(problem: Problem, local: Linearised, damping: float) -> Estimate | None:
    """The estimate after a damped step, if it is admissible."""
    root, step = local.quadratic.inverse_root(damping), local.quadratic.step(damping)
    for _ in range(PROJECTIONS):
        model, starts = local.moved(step)
        excess, gradients = _violations(problem, model, local.mask)
        if not len(excess):
            return problem.evaluate(model, starts, local.estimate.disturbances)
        # Bring the poles back by the change that costs the least loss, so that the search
        # slides along the edge of stability rather than stopping at it.
        step = step - root @ np.linalg.lstsq(gradients @ root, excess, rcond=1e-10)[0]
    return None


def _violations(problem: Problem, model: Predictor, mask: Mask) -> tuple[Array, Array]:
    """How far poles must move to be stable by the margin, and their moduli's gradients."""
    found = []
    if problem.stable:
        found += escaping_poles(model, 1 - problem.margin, problem.slowest, closed_loop=False)
    if problem.predicts:
        found += escaping_poles(model, 1 - problem.margin, closed_loop=True)
    return np.array([excess for excess, _ in found]), np.array([slope[mask] for _, slope in found])
