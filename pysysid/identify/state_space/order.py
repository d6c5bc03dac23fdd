"""Choosing the number of states."""

from dataclasses import replace

import numpy as np

from ...models.factors import poles_of
from ..estimation.evidence import climb
from .overfit import is_justified
from .problem import Estimate, Problem
from .search import search
from .subspace import Subspace

HIGHEST_ORDER = 30
# Orders tried beyond the best so far: a resonance needs two more states, and a delay several.
LOOKAHEAD = 3
ITERATIONS = 25
# The share of the error that a further state must remove, however long the record.
WORTHWHILE = 0.01
SLIGHT_GROWTH = 0.01


def choose_order(problem: Problem, subspace: Subspace) -> int:
    """The order that the Bayesian information criterion prefers, each fitted in turn."""
    # Rough fits will do: a state must gain far more than this to be kept.
    problem = replace(problem, negligible_gain=max(0.5, WORTHWHILE / 20 * problem.signals.measured))
    # An integrator held inside the unit circle leaks, and a further state would make up for that.
    problem = replace(problem, fading=-SLIGHT_GROWTH)

    def challenge(order: int, best: Estimate | None) -> Estimate | None:
        if best is not None and (
            2 * problem.n_parameters(order) > problem.signals.measured
            or 2 * (order + problem.signals.m) > problem.signals.counts.min()
            or not subspace.horizons(order)
        ):
            return None
        larger = search(problem, subspace, order, ITERATIONS, gap_rounds=1).best
        if best is None:
            return larger
        extra = problem.n_parameters(order) - problem.n_parameters(best.order)
        extra += (order - best.order) * problem.signals.p * problem.predicts
        # The frequency of a lasting tone is picked from many, which is worth two more parameters.
        extra += 2 * max(_tones(problem, larger) - _tones(problem, best), 0)
        least_gain = WORTHWHILE * (order - best.order)
        return larger if is_justified(problem, best, larger, extra, least_gain) else best

    best = climb(range(1, HIGHEST_ORDER + 1), challenge, LOOKAHEAD, _largest_drop(subspace))
    return best.order if best else 1


def _tones(problem: Problem, estimate: Estimate) -> int:
    """How many oscillations barely decay over the record."""
    poles = poles_of(estimate.model.A)
    lasting = (1 - np.abs(poles)) * problem.signals.longest < 2
    return int(np.count_nonzero(lasting & (poles.imag > 0)))


def _largest_drop(subspace: Subspace) -> int:
    """The order after which the singular values last fall by half; the search goes that far."""
    values = subspace.longest_singular_values()
    values = values[: min(len(values) * 3 // 4, HIGHEST_ORDER + 1)]
    drops = (values[1:] < values[:-1] / 2) & (values[:-1] > 1e-6 * values[:1])
    return int(np.flatnonzero(drops).max(initial=0)) + 1
