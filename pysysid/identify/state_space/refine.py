"""Least squares for the linear parameters, and Levenberg-Marquardt for all."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from ..._checks import Array
from ..predictor import Mask, Predictor
from .problem import EXACT, Estimate, Problem, Quadratic
from .stability import escaping_poles

FIRST_DAMPING = 1e-4
LAST_DAMPING = 1e4
CLOSE_FIT = 1e-4
PROJECTIONS = 6


def fit_linear(problem: Problem, model: Predictor, variances: Array | None = None) -> Estimate:
    """The best B, D, offsets and initial states for the A, C and K of `model`.

    `variances`, from an earlier fit, weight the outputs.
    """
    starts = np.zeros((len(problem.signals.runs), model.n))
    best = Estimate(model, starts, np.ones(model.p) if variances is None else variances, np.inf)
    mask = problem.linear_entries(model)
    for _ in range(2):
        try:
            quadratic = Quadratic(problem, best, mask, problem.weights(best))
        except OverflowError:
            break
        trial = problem.evaluate(*quadratic.moved(quadratic.step(quadratic.inverse_root(0))))
        best = min(best, trial, key=lambda estimate: estimate.loss)
        # Only a close fit feels the digits that normal equations lose; a second pass regains them.
        if not EXACT < best.loss < CLOSE_FIT:
            break
    return best


def descend(
    problem: Problem,
    estimate: Estimate,
    free_entries: Callable[[Predictor], Mask] | None = None,
    damping: float = FIRST_DAMPING,
) -> Iterator[Estimate]:
    """Estimates of ever lower loss, until the gains are negligible."""
    small_gains = 0
    for iteration in count():
        if estimate.loss < EXACT or not np.isfinite(estimate.loss):
            return
        if iteration % (1 if estimate.model.n <= 12 else 8) == 0:
            mask = (free_entries or problem.free_entries)(estimate.model)
        try:
            quadratic = Quadratic(problem, estimate, mask, problem.weights(estimate))
        except OverflowError:
            return
        trial, damping = _search_damping(problem, quadratic, damping)
        if trial is None:
            return
        gain = problem.signals.measured * np.log(estimate.loss / trial.loss)
        yield (estimate := trial)
        small_gains = small_gains + 1 if gain < problem.negligible_gain else 0
        if small_gains == 2:
            return


def _search_damping(
    problem: Problem, quadratic: Quadratic, damping: float
) -> tuple[Estimate | None, float]:
    """The best step found by moving the damping from its last value.

    A trial costs far less than new derivatives, so it pays to look in both directions.
    """
    best, factor = _trial(problem, quadratic, damping), 5.0
    if best is None:
        while best is None and damping < LAST_DAMPING:
            damping *= factor
            best, factor = _trial(problem, quadratic, damping), 1.5 * factor
        return best, damping
    for _ in range(3):
        bolder = _trial(problem, quadratic, damping / factor)
        if bolder is None or bolder.loss >= best.loss:
            break
        best, damping = bolder, damping / factor
    return best, max(damping / 2, 1e-16)


def _trial(problem: Problem, quadratic: Quadratic, damping: float) -> Estimate | None:
    """The estimate after a damped step, if it is admissible and better."""
    root = quadratic.inverse_root(damping)
    step = quadratic.step(root)
    for _ in range(PROJECTIONS):
        model, starts = quadratic.moved(step)
        excess, gradients = _violations(problem, model, quadratic.mask)
        if not len(excess):
            trial = problem.evaluate(model, starts)
            return trial if trial.loss < quadratic.estimate.loss else None
        # Bring the poles back by the change that costs the least loss, so that the search
        # slides along the edge of stability rather than stopping at it.
        step = step - root @ np.linalg.lstsq(gradients @ root, excess, rcond=1e-10)[0]
    return None


def _violations(problem: Problem, model: Predictor, mask: Mask) -> tuple[Array, Array]:
    """How far poles must move to be stable by the margin, and their moduli's gradients."""
    found = []
    if problem.stable:
        found += escaping_poles(model, problem.radius, closed_loop=False)
    if problem.predicts:
        found += escaping_poles(model, 1 - problem.margin, closed_loop=True)
    return np.array([excess for excess, _ in found]), np.array([slope[mask] for _, slope in found])
