"""How much a record can tell, and so which of several fits to believe."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy

from ..._checks import Array

# Residuals of this size, relative to the outputs, are rounding: no reason to prefer a model.
EXACT = 1e-9
LONGEST_AUTOREGRESSION = 12
# Errors count as white if their past leaves this share of their variance unexplained.
WHITE_ENOUGH = 0.9


class Evidence(NamedTuple):
    """A number of independent measured values, and the criterion that follows from it."""

    values: float

    @classmethod
    def of(cls, runs: Iterable[Array]) -> "Evidence":
        """The measured values of some outputs or errors. A gap is no evidence."""
        return cls(sum(run.size - int(np.count_nonzero(np.isnan(run))) for run in runs))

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
        """Of one channel (T,) of each run, with the gaps closed up, by Burg's method."""
        runs = [run[~np.isnan(run)] for run in runs]
        evidence, best, model = Evidence.of(runs), WHITE, WHITE
        mean = sum(run.sum() for run in runs) / max(evidence.values, 1)
        forward, backward = [run[1:] - mean for run in runs], [run[:-1] - mean for run in runs]
        most = min(LONGEST_AUTOREGRESSION, int(evidence.values) // 10)
        while model.order < min(most, best.order + 4):
            pairs = list(zip(forward, backward, strict=True))
            if not (power := sum(f @ f + b @ b for f, b in pairs)) > 0:
                break
            reflection = float(-2 * sum(f @ b for f, b in pairs) / power) * (1 - 1e-12)
            forward = [f[1:] + reflection * b[1:] for f, b in pairs]
            backward = [b[:-1] + reflection * f[:-1] for f, b in pairs]
            longer = np.append(model.polynomial, 0.0)
            model = cls(longer + reflection * longer[::-1], model.share * (1 - reflection**2))
            if evidence.criterion(model.share / best.share, model.order - best.order) < 0:
                best = model
        return best

    @property
    def order(self) -> int:
        return len(self.polynomial) - 1

    def tinted(self, rows: Array) -> Array:
        """Rows whose Gram matrix is ``rows @ C @ rows.T``, for the errors' correlation C."""
        if not self.order:
            return rows
        return scipy.signal.lfilter([math.sqrt(self.share)], self.polynomial, rows[:, ::-1])


WHITE = Colour(np.ones(1), 1.0)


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
    best, failures = None, 0
    for order in orders:
        if best is not None and (best.is_exact or (failures >= patience and order > reach)):
            break
        if (winner := challenge(order, best)) is None:
            break
        best, failures = winner, 0 if winner.order == order else failures + 1
    return best
