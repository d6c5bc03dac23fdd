"""Parameters that set a dead time, which in a discrete model moves by whole samples."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..._checks import Array
from ...models.linear import LinearModel
from .differences import moved

F = TypeVar("F")

# Delays are tried outward from the best until they lose this much log-likelihood, or are so many.
UNLIKELY, MOST_NEIGHBOURS = 8.0, 40


def delay_rate(
    model_at: Callable[[Array], Any], theta: Array, bounds: tuple[Array, Array], i: int, step: float
) -> float:
    """The change in a delay for each unit of one parameter, which may count time or samples."""
    before, rate = model_at(theta).delay, 0.0

    def rise(change: float) -> float:
        if not bounds[0][i] <= theta[i] + change <= bounds[1][i]:
            return math.nan
        try:
            rises = np.ravel(model_at(moved(theta, i, change)).delay - before)
        except Exception:  # `build` refuses this theta
            return math.nan
        return float(rises[np.argmax(abs(rises))])

    for change in dict.fromkeys((step, -step, 1.0, -1.0)) if np.size(before) else ():
        if abs(once := rise(change)) > 0:
            rate = once / change
            if rise(2 * change) != once:  # or else it has only crossed an edge in rounding
                break
    return rate


class WholeSamples:
    """The parameters that set a discrete model's delay. No derivative shows what they do."""

    def __init__(
        self, model_at: Callable[[Array], Any], theta: Array, bounds: tuple[Array, Array]
    ) -> None:
        self._model_at, self._bounds, model = model_at, bounds, model_at(theta)
        self.units: dict[int, float] = {}  # each one's change for a sample
        self.std = np.zeros(len(theta))
        if isinstance(model, LinearModel) and model.dt:
            for i in np.flatnonzero((theta == 0) | (model._delay is not None)).tolist():
                if rate := delay_rate(model_at, theta, bounds, i, model.dt):
                    self.units[i] = model.dt / abs(rate)

    def held(self, theta: Array) -> tuple[Array, Array]:
        """Bounds that keep them where they are."""
        is_held = np.isin(np.arange(len(theta)), list(self.units)) if self.units else False
        return np.where(is_held, theta, self._bounds[0]), np.where(is_held, theta, self._bounds[1])

    def choose(self, refit: Callable[[Array], tuple[float, Array, F] | None], theta: Array) -> F:
        """The best fit among the delays around those of `theta`. This sets `std`.

        ``refit(start)`` gives minus the log-likelihood, the parameters and the fit, with the delays
        held; or None if there is no such model. A standard error is the root mean square distance
        to the best delay, with each weighted by its likelihood.
        """
        for i, unit in self.units.items():
            centre = self._on_grid(theta, i)
            tried, wanted, fits = [0], [0], {}
            while wanted and len(tried) <= MOST_NEIGHBOURS:
                for count in wanted:
                    start = moved(centre, i, count * unit)
                    if self._allows(start) and (fit := refit(start)):
                        fits[count] = fit
                best = min(fits, key=lambda count: fits[count][0])
                likely = {count for count in fits if fits[count][0] < fits[best][0] + UNLIKELY}
                wanted = sorted({count + side for count in likely for side in (-1, 1)} - {*tried})
                tried += wanted
            least, theta, result = fits[best]
            weights = np.exp([least - fits[count][0] for count in likely])
            variance = np.average([(count - best) ** 2 for count in likely], weights=weights)
            self.std[i] = math.inf if wanted else unit * math.sqrt(variance)
        return result

    def _on_grid(self, theta: Array, i: int) -> Array:
        """The same delay from a whole number of samples, if `build` rounds."""
        unit, delay = self.units[i], self._model_at(theta).delay
        for count in (math.floor(theta[i] / unit), math.ceil(theta[i] / unit)):
            other = moved(theta, i, count * unit - theta[i])
            with suppress(Exception):  # `build` refuses this theta
                if self._allows(other) and np.allclose(self._model_at(other).delay, delay, 1e-9, 0):
                    return other
        return theta

    def _allows(self, theta: Array) -> bool:
        return bool(((self._bounds[0] <= theta) & (theta <= self._bounds[1])).all())
