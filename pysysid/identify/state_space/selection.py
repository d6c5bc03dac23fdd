"""Whether a better fit to the training data is worth having: the order, and when to stop.

The errors of a simulation are seldom white, so a record holds fewer independent samples than it
has rows. Both decisions count in independent samples.
"""

import numpy as np
import scipy

from .problem import Estimate, Problem, spread_of
from .search import Candidate, search
from .subspace import Subspace

HIGHEST_ORDER = 30
# Orders tried beyond the best so far: a resonance needs two more states, and a delay several.
LOOKAHEAD = 3
ITERATIONS = 25
# The share of the error that a further state must remove, however long the record.
WORTHWHILE = 0.01
# Errors below this, relative to the outputs' spread, leave nothing for a further state.
NOISE_FREE = 1e-7
# The largest share of the loss that is ever put down to overfitting.
MOST_OVERFIT = 0.1
LONGEST_CORRELATION = 2000


def choose_order(problem: Problem, subspace: Subspace) -> int:
    """The order that the Bayesian information criterion prefers, each fitted in turn."""
    best = search(problem, subspace, 1, ITERATIONS).best
    hint = _largest_drop(subspace)
    for order in range(2, HIGHEST_ORDER + 1):
        if (
            order > max(best.model.n + LOOKAHEAD, hint)
            or best.variances.max() < NOISE_FREE**2
            or 2 * problem.n_parameters(order) > problem.signals.measured
            or not subspace.horizons(order)
        ):
            break
        larger = search(problem, subspace, order, ITERATIONS).best
        extra = problem.n_parameters(order) - problem.n_parameters(best.model.n)
        extra += (order - best.model.n) * problem.signals.p * problem.predicts
        if is_justified(problem, best, larger, extra, WORTHWHILE * (order - best.model.n)):
            best = larger
    return best.model.n


def is_justified(
    problem: Problem, smaller: Estimate, larger: Estimate, extra: int, least_gain: float = 0.0
) -> bool:
    """Whether `larger`, which solves `problem`, earns its `extra` parameters."""
    if smaller.variances.max() < NOISE_FREE**2:
        return False
    gain = np.log(spread_of(smaller.variances) / spread_of(larger.variances)).mean()
    independent = max(problem.signals.measured / correlation_length(problem, larger), 8.0)
    return bool(gain > max(extra * np.log(independent) / (2 * independent), least_gain))


def stop_early(problem: Problem, candidate: Candidate) -> int:
    """The first step on the path that the last one beats by no more than fitting noise would.

    Against white errors, least squares is efficient and the whole path is kept. Correlated
    errors lend themselves to each parameter for a correlation length, and the loss then falls
    below the true model's by about that much for nothing.
    """
    last = candidate.best
    if len(candidate.path) == 1 or last.loss < NOISE_FREE:
        return len(candidate.path) - 1
    nonlinear = last.model.n * last.model.p
    overfit = nonlinear * (correlation_length(problem, last) - 1) / (2 * problem.signals.measured)
    limit = last.loss * (1 + min(overfit, MOST_OVERFIT))
    return next(i for i, estimate in enumerate(candidate.path) if estimate.loss <= limit)


def correlation_length(problem: Problem, estimate: Estimate) -> float:
    """Samples per independent error: the sum of squared autocorrelations, over both signs of lag."""
    signals = problem.signals
    lags = min(max(signals.longest // 8, 1), LONGEST_CORRELATION)
    products = np.zeros((lags + 1, signals.p))
    for errors in problem.errors(estimate.model, estimate.starts):
        for start in range(0, len(errors), 16 * lags):
            piece = np.nan_to_num(errors[start : start + 16 * lags])
            size = scipy.fft.next_fast_len(len(piece) + lags, real=True)
            power = np.abs(np.fft.rfft(piece, size, axis=0)) ** 2
            products += np.fft.irfft(power, size, axis=0)[: lags + 1]
    correlations = products[1:] / np.where(products[0] > 0, products[0], np.inf)
    raw = 1 + 2 * (correlations**2).sum(axis=0)
    # Each estimated correlation carries a variance of the length sought over the sample count.
    return max(float(np.mean(raw / (1 + 2 * lags / signals.samples))), 1.0)


def _largest_drop(subspace: Subspace) -> int:
    """The order after which the singular values last fall by half; the search goes that far."""
    values = subspace.singular_values(1)
    values = values[: min(len(values) * 3 // 4, HIGHEST_ORDER + 1)]
    drops = (values[1:] < values[:-1] / 2) & (values[:-1] > 1e-6 * values[:1])
    return int(np.flatnonzero(drops).max(initial=0)) + 1
