"""Whether the data were taken in a loop, and whether the plant is unstable."""

from dataclasses import replace

import numpy as np

from ..estimation.evidence import Evidence
from ..estimation.feedback import Loop
from .order import is_possible
from .problem import Problem
from .search import MAX_LOG_GROWTH, log_growth, rank
from .solve import STEPS, Solution, solve
from .subspace import Subspace

# Growth over a record that noise alone does not put into an estimate.
CLEAR_LOG_GROWTH = 3.0
# Under feedback a simulation error rewards bias, so an unbiased model may have this much more.
LOOP_HANDICAP = 1.5
# The orders at which a feedthrough is looked for, if none is given.
PROBING_ORDERS = (1, 3, 12)
OTHER_SYSTEM = 0.5


def solve_as_data_allow(
    problem: Problem, subspace: Subspace, order: int | None, refine: bool, feedthrough: bool | None
) -> Solution:
    """Fit under the assumptions of `problem`, unless the data call for others."""
    steps = STEPS if refine else 0
    loop = Loop(problem.signals, subspace.windows)
    feedback, only_controller = loop.has_feedback, loop.shows_only_controller()
    # A loop holds a delay, without which D would pick up the inverse of the controller.
    assumed = replace(problem, in_loop=True, feedthrough=bool(feedthrough)) if feedback else problem
    if not problem.stable and (feedback or _starts_grow(problem, subspace, order or 2)):
        found = _unstable(assumed, subspace, order, steps)
        if found and (feedback or log_growth(problem, found.estimate.model.A) > MAX_LOG_GROWTH):
            return replace(found, feedback=feedback, only_controller=only_controller)

    if feedback and feedthrough is None and _needs_feedthrough(assumed, subspace, loop, order):
        assumed, feedback, only_controller = problem, False, False
    found = solve(assumed, subspace, order, steps)
    order = found.estimate.order
    is_suspect = feedback or found.is_at_edge or found.refinement.reflected
    unstable = (
        problem.stable
        and is_suspect
        and _starts_grow(problem, subspace, order)
        and _unstable(found.problem, subspace, order, steps)
    )
    # In a loop the right model may well simulate worse than the mean does.
    is_lost = found.unweighted.loss > 1 and (not feedback or found.dependence.is_found)
    if problem.allowance is not None and (unstable or is_lost):
        # No stable model is right, or the disturbance has taken over a slow mode of the plant.
        # Least squares still gives the nearest simulation.
        plain = solve(replace(problem, allowance=None), subspace, order, steps)
        found = min(found, plain, key=lambda each: each.unweighted.loss)
    return replace(
        found, feedback=feedback, only_controller=only_controller, looks_unstable=bool(unstable)
    )


def _needs_feedthrough(problem: Problem, subspace: Subspace, loop: Loop, order: int | None) -> bool:
    """Whether the plant has a D, although earlier outputs help to predict the inputs.

    The likelihood cannot tell. But a plant's D is needed to simulate it with few states, and
    does not turn it into another system.
    """
    if loop.feedthrough_effect() > OTHER_SYSTEM:
        return False
    brief = replace(problem, signals=problem.signals.excerpt(), predicts=False, stable=True)
    for n in [order] if order else [n for n in PROBING_ORDERS if is_possible(problem, subspace, n)]:
        estimates = subspace.estimates(n)
        delayed, direct = (rank(replace(brief, feedthrough=d), estimates)[0] for d in (False, True))
        if delayed.best.loss > LOOP_HANDICAP * direct.best.loss:
            return True
    return False


def _unstable(
    problem: Problem, subspace: Subspace, order: int | None, steps: int
) -> Solution | None:
    """The fit of a predictor with no bound on its poles, if the data reject a stable one."""
    problem = replace(problem, predicts=True, stable=False, allowance=None)
    free = solve(problem, subspace, order, steps)
    if log_growth(problem, free.estimate.model.A) < CLEAR_LOG_GROWTH:
        return None
    stable = solve(replace(problem, stable=True), subspace, free.estimate.order, steps)
    price = 2 * Evidence(problem.signals.measured).price
    return free if free.criterion + price < stable.criterion else None


def _starts_grow(problem: Problem, subspace: Subspace, order: int) -> bool:
    """Whether most subspace estimates are clearly unstable."""
    growths = [log_growth(problem, dynamics.A) for dynamics in subspace.estimates(order)]
    return bool(growths and np.median(growths) > CLEAR_LOG_GROWTH)
