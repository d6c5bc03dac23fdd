"""Whether a better fit to the training data is worth having.

The errors of a simulation are seldom white, so a record holds fewer independent samples than it
has rows. Everything here counts in independent samples.
"""

import numpy as np
import scipy

from ..._checks import Array
from .problem import Estimate, Problem, spread_of

# Errors below this, relative to the outputs' spread, leave nothing to improve.
NOISE_FREE = 1e-7
# The largest share of the loss that is ever put down to overfitting.
MOST_OVERFIT = 0.1
LONGEST_CORRELATION = 2000


def is_justified(
    problem: Problem, smaller: Estimate, larger: Estimate, extra: int, least_gain: float = 0.0
) -> bool:
    """Whether `larger` earns its `extra` parameters over `smaller`, which solves `problem`.

    If `smaller` is right, its errors are the noise, so they give the number of independent samples.
    """
    if smaller.variances.max() < NOISE_FREE**2:
        return False
    gain = problem.signals.shares @ np.log(
        spread_of(smaller.variances) / spread_of(larger.variances)
    )
    independent = max(problem.signals.measured / correlation_length(problem, smaller), 8.0)
    return bool(gain > max(extra * np.log(independent) / (2 * independent), least_gain))


def first_adequate(problem: Problem, estimates: list[Estimate]) -> int:
    """The first estimate that the best beats by no more than fitting the noise would.

    Against white errors least squares is efficient, and only the best will do. Correlated errors
    lend each parameter a whole correlation length, by which the loss falls for nothing.
    """
    best, allowance = min(estimates, key=lambda estimate: estimate.loss), 0.0
    if len(estimates) > 1 and NOISE_FREE < best.loss < np.inf:
        lent = best.model.n * best.model.p * (correlation_length(problem, best) - 1)
        allowance = min(lent / (2 * problem.signals.measured), MOST_OVERFIT)
    return next(i for i, other in enumerate(estimates) if other.loss <= best.loss * (1 + allowance))


def correlation_length(problem: Problem, estimate: Estimate) -> float:
    """Samples per independent error: the sum of its squared autocorrelations."""
    correlations = autocorrelations(problem.errors(estimate.model, estimate.starts))
    raw = 1 + 2 * (correlations**2).sum(axis=0)
    # Each estimated correlation carries a variance of the length sought over the sample count.
    return max(float(np.mean(raw / (1 + 2 * len(correlations) / problem.signals.samples))), 1.0)


def autocorrelations(runs: list[Array]) -> Array:
    """Of each channel, (lags, p), from lag 1 to an eighth of the longest run; gaps count as 0."""
    lags = min(max(max(map(len, runs)) // 8, 1), LONGEST_CORRELATION)
    products = np.zeros((lags + 1, runs[0].shape[1]))
    for run in runs:
        for start in range(0, len(run), 16 * lags):
            piece = np.nan_to_num(run[start : start + 16 * lags])
            size = scipy.fft.next_fast_len(len(piece) + lags, real=True)
            power = np.abs(np.fft.rfft(piece, size, axis=0)) ** 2
            products += np.fft.irfft(power, size, axis=0)[: lags + 1]
    return products[1:] / np.where(products[0] > 0, products[0], np.inf)
