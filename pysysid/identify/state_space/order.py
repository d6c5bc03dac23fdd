"""Choosing the number of states."""

from dataclasses import replace

import numpy as np

from ..estimation.evidence import climb
from .problem import Estimate, Problem
from .search import rank, refilled, search
from .subspace import Subspace

# The orders to climb through. Those in between are tried afterwards, around the best.
ORDERS = (*range(1, 11), 12, 14, 17, 20, 23, 26, 30)
# Orders tried beyond the best so far: a resonance needs two more states, and a delay several.
PATIENCE = 3
MOST_STEPS = 10
# Multiplications that the refinement at one order may take. Only an order whose steps take far
# fewer gets a wide search.
WORK, CHEAP = 5e8, 7e6


def choose_order(problem: Problem, subspace: Subspace) -> int:
    """The order that the criterion prefers."""
    # Rough fits will do: a state must gain far more than this to be kept.
    problem = replace(problem, negligible_gain=0.5)
    scores: dict[int, float] = {}

    def challenge(order: int, best: Estimate | None) -> Estimate | None:
        if best is not None and not is_possible(problem, subspace, order):
            return None
        steps = min(int(WORK / problem.step_work(order)), MOST_STEPS)
        is_cheap = problem.step_work(order) < CHEAP
        source = refilled(problem, best) if best and problem.signals.has_gaps else subspace
        starts = rank(problem, source.estimates(order, few=not is_cheap))
        rival = problem.adapted(
            search(problem, starts, steps, 1 + is_cheap, thorough=is_cheap).best
        )
        scores[order] = problem.criterion(rival)
        return rival if best is None or scores[order] < scores[best.order] else best

    best = climb(ORDERS, challenge, PATIENCE, _largest_drop(subspace))
    assert best is not None
    for direction in (-1, 1):
        while (order := best.order + direction) not in scores and 1 <= order <= ORDERS[-1]:
            winner = None if direction > 0 and best.is_exact else challenge(order, best)
            if winner is None or winner is best:
                break
            best = winner
    return best.order


def is_possible(problem: Problem, subspace: Subspace, order: int) -> bool:
    """Whether the data are enough to try that order."""
    signals = problem.signals
    return (
        2 * problem.n_parameters(order) <= signals.measured
        and 2 * (order + signals.m) <= signals.counts.min()
        and bool(subspace.horizons(order))
    )


def _largest_drop(subspace: Subspace) -> int:
    """The order after which the singular values last fall by half; the search goes that far."""
    values = subspace.longest_singular_values()
    values = values[: min(len(values) * 3 // 4, ORDERS[-1] + 1)]
    drops = (values[1:] < values[:-1] / 2) & (values[:-1] > 1e-6 * values[:1])
    last = int(np.flatnonzero(drops).max(initial=0)) + 1
    return next(order for order in ORDERS if order >= last)
