"""How much a record can tell, and so which of several fits to believe."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy

from ..._checks import Array
from .correlation import autocorrelations

# Residuals of this size, relative to the outputs, are rounding: no reason to prefer a model.
EXACT = 1e-9
FEWEST_INDEPENDENT = 8.0
LONGEST_CORRELATION = 2000
LONGEST_AUTOREGRESSION = 12


class Evidence(NamedTuple):
    """A number of independent measured values, and the criterion that follows from it."""

    values: float

    @classmethod
    def of(cls, runs: Iterable[Array]) -> "Evidence":
        """The measured values of some outputs or errors. A gap is no evidence."""
        return cls(sum(run.size - int(np.count_nonzero(np.isnan(run))) for run in runs))

    def discounted(self, redundancy: float) -> "Evidence":
        """What is left if it takes that many values to make an independent one."""
        return Evidence(max(self.values / redundancy, min(self.values, FEWEST_INDEPENDENT)))

    @property
    def price(self) -> float:
        """What one parameter adds to the criterion."""
        return math.log(self.values)

    def criterion(self, variance: Any, n_parameters: Any, *, akaike: bool = False) -> Any:
        """Schwarz's criterion for errors of that `variance`, entry by entry. Lower is better.

        Schwarz's finds the true structure. With `akaike` it is the corrected Akaike criterion,
        which finds the best predictor among models that are all approximations.
        """
        price = self.price
        if akaike:
            price = 2 * self.values / np.maximum(self.values - n_parameters - 1, 0.5)
        return self.values * np.log(variance) + n_parameters * price

    def loglik(self, variance: float) -> float:
        """Of white Gaussian errors whose mean square is `variance`."""
        return -self.values * (math.log(2 * math.pi * variance) + 1) / 2 if variance else math.inf


class Colour(NamedTuple):
    """An autoregression of some errors, and the `share` of their variance that it leaves."""

    polynomial: Array
    share: float

    @classmethod
    def of(cls, runs: Sequence[Array]) -> "Colour":
        """Of one channel (T,) of each run, by Levinson's recursion and the criterion."""
        evidence, models = Evidence.of(runs), [cls(np.ones(1), 1.0)]
        lags = min(LONGEST_AUTOREGRESSION, int(evidence.values) // 10)
        correlation = autocorrelations([run[:, None] for run in runs], lags)[:, 0]
        for order in range(lags):
            polynomial, share = models[-1]
            reflection = -float(polynomial @ correlation[order::-1]) / share
            longer = np.append(polynomial, 0.0)
            models.append(cls(longer + reflection * longer[::-1], share * (1 - reflection**2)))
        return min(models, key=lambda model: evidence.criterion(model.share, model.order))

    @property
    def order(self) -> int:
        return len(self.polynomial) - 1

    def tinted(self, rows: Array) -> Array:
        """Rows whose Gram matrix is ``rows @ C @ rows.T``, for the errors' correlation C."""
        if not self.order:
            return rows
        return scipy.signal.lfilter([math.sqrt(self.share)], self.polynomial, rows[:, ::-1])


def long_autocorrelations(runs: Sequence[Array]) -> Array:
    """Of each channel, from lag 1 to an eighth of the longest run."""
    return autocorrelations(runs, min(max(max(map(len, runs)) // 8, 1), LONGEST_CORRELATION))


def correlation_length(runs: Sequence[Array]) -> float:
    """Samples for each independent error: the sum of the squared autocorrelations."""
    correlations = long_autocorrelations(runs)
    raw = 1 + 2 * (correlations**2).sum(axis=0)
    # Each estimated correlation carries a variance of the length sought over the sample count.
    return max(float(np.mean(raw / (1 + 2 * len(correlations) / sum(map(len, runs))))), 1.0)


class Ordered(Protocol):
    """A fit with an order."""

    @property
    def order(self) -> int: ...
    @property
    def is_exact(self) -> bool: ...


F = TypeVar("F", bound=Ordered)


def climb(
    orders: Iterable[int],
    challenge: Callable[[int, F | None], F | None],
    patience: int,
    reach: int = 0,
) -> F | None:
    """The best fit, from trying the `orders` in turn; None if not even the first can be fitted.

    ``challenge(order, best)`` gives the better of `best` and a fit of that order, or None if the
    data allow no such fit. The climb ends `patience` orders past the best, but not before `reach`.
    """
    best = None
    for order in orders:
        if best is not None and (best.is_exact or order > max(best.order + patience, reach)):
            break
        if (winner := challenge(order, best)) is None:
            break
        best = winner
    return best
