"""Whether a better fit to the training data is worth having.

The errors of a simulation are seldom white, so a record holds fewer independent samples than it
has rows. Everything here counts in independent samples.
"""

import numpy as np

from ..estimation.evidence import Evidence, correlation_length
from .problem import NOISE_FREE, Estimate, Problem, spread_of

# The largest share of the loss that is ever put down to overfitting.
MOST_OVERFIT = 0.1


def is_justified(
    problem: Problem, smaller: Estimate, larger: Estimate, extra: int, least_gain: float = 0.0
) -> bool:
    """Whether `larger` earns its `extra` parameters over `smaller`, which solves `problem`.

    If `smaller` is right, its errors are the noise, so they give the number of independent samples.
    """
    if smaller.is_exact:
        return False
    ratios = spread_of(larger.variances) / spread_of(smaller.variances)
    gain = -problem.signals.shares @ np.log(ratios)
    errors = problem.errors(smaller.model, smaller.starts)
    evidence = Evidence.of(errors).discounted(correlation_length(errors))
    return bool(gain > least_gain and evidence.criterion(np.exp(-2 * gain), extra) < 0)


def first_adequate(problem: Problem, estimates: list[Estimate]) -> int:
    """The first estimate that the best beats by no more than fitting the noise would.

    Against white errors least squares is efficient, and only the best will do. Correlated errors
    lend each parameter a whole correlation length, by which the loss falls for nothing.
    """
    best, allowance = min(estimates, key=lambda estimate: estimate.loss), 0.0
    if len(estimates) > 1 and NOISE_FREE < best.loss < np.inf:
        length = correlation_length(problem.errors(best.model, best.starts))
        lent = best.model.n * best.model.p * (length - 1)
        allowance = min(lent / (2 * problem.signals.measured), MOST_OVERFIT)
    return next(i for i, other in enumerate(estimates) if other.loss <= best.loss * (1 + allowance))
