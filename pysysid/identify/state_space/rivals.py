"""Averaging models that are all approximations.

Maximum likelihood takes the errors for noise, and gives most weight to the frequencies at which
they are smallest. Where the errors are the plant's own doing, that buys fine detail with the
response that matters, and no one weighting is right. So the model is fitted under several. These
rivals are run on past the end of the record, where they part, and one model is fitted to their
median response.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...models.factors import poles_of
from ..estimation.disturbance import Allowance
from ..estimation.signals import Run
from .next_record import there_and_back
from .problem import Estimate, Problem
from .refine import improve
from .search import FIRST_STEPS, Refinement, search

ALLOWANCES = [Allowance(*each) for each in ((30, 0), (3, 3), (30, 3), (300, 8))]
STEPS = 12
# A fit whose errors are this many times the least is no rival; the second, if a bound holds it.
OUTCLASSED, PRESSED = 2.0, 1.25


class Consensus(NamedTuple):
    """The median model, under the assumptions of the rival nearest to it.

    `departure` (T, p) is the typical rival's response less its own, on and past the record.
    """

    problem: Problem
    refinement: Refinement
    departure: Array


def consensus(problem: Problem, likeliest: Refinement, starts: list[Refinement]) -> Consensus:
    """Of the maximum-likelihood fit, one for each allowance, and the best subspace estimate."""
    plain, fits = replace(problem, allowance=None), [(problem, likeliest)]
    steps = problem.affordable_steps(likeliest.best.order) // (3 * len(ALLOWANCES))
    steps = min(max(steps, 2), STEPS)
    for allowance in ALLOWANCES:
        rival = replace(problem, allowance=allowance, in_loop=False, negligible_gain=0.2)
        # Fits from separate starts are separate witnesses, but a costly one needs a head start.
        pool = starts if steps > FIRST_STEPS else [likeliest, fits[-1][1], starts[0]]
        fits.append((rival, search(rival, pool, steps, 1 + (steps == STEPS), thorough=False)))
    fits.append((plain, starts[0]))
    losses = [plain.evaluate(fit.best.model, fit.best.starts).loss for _, fit in fits]
    fits = [
        (own, fit)
        for (own, fit), loss in zip(fits, losses, strict=True)
        if loss <= _tolerance(own, fit.best) * min(losses)
    ]

    inputs = [there_and_back(run.u) for run in problem.signals.runs]
    responses = np.array([_response(fit.best, inputs) for _, fit in fits])
    median, distances = _geometric_median(responses)
    nearest, central = fits[int(distances.mean(axis=1).argmin())]
    runs = map(Run, inputs, np.split(median, np.cumsum([len(u) for u in inputs])[:-1]))
    signals = replace(problem.signals, runs=list(runs))
    reduction = replace(plain, signals=signals, negligible_gain=signals.measured / 500)
    start = reduction.evaluate(central.best.model, central.best.starts)
    reduced, converged = improve(reduction, start, steps)
    best = nearest.adapted(nearest.evaluate(reduced.model, reduced.starts))
    refinement = replace(central, best=best, converged=converged or central.converged)
    typical = np.argsort(distances.mean(axis=1))[len(fits) // 2]
    return Consensus(nearest, refinement, responses[typical] - median)


def _tolerance(problem: Problem, estimate: Estimate) -> float:
    """How many times the least errors a rival may have."""
    if problem.allowance is None or not problem.allowance.drift:
        return OUTCLASSED
    # One that sets drift aside has large errors by right, unless the data press a pole against
    # its bound: what it set aside may then be the plant's.
    is_free = abs(poles_of(estimate.model.A) - 1).min() > 1.5 * problem.slowest
    return np.inf if is_free else PRESSED


def _response(estimate: Estimate, inputs: list[Array]) -> Array:
    runs, p = zip(inputs, estimate.starts, strict=True), estimate.model.p
    return np.vstack([estimate.model.run(u, np.zeros((len(u), p)), x0) for u, x0 in runs])


def _geometric_median(responses: Array) -> tuple[Array, Array]:
    """By Weiszfeld's iteration; and each response's RMS distance from it, output by output."""
    weights = np.ones(len(responses))
    for _ in range(10):
        median = np.tensordot(weights / weights.sum(), responses, 1)
        distances = np.sqrt(np.mean((responses - median) ** 2, axis=1))
        weights = 1 / (distances.mean(axis=1) + 1e-12)
    return median, distances
