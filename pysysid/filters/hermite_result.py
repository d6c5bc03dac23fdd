"""What the Hermite filter returns."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..hermite.density import HermiteDensity
from .results import FilterResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HermiteResult(FilterResult):
    """A `FilterResult` that also holds the density after each measurement.

    Attributes
    ----------
    order : (T,) of int
        The order of that density; 2 is a Gaussian.
    fell_back : (T,) of bool
        Where the correction, or the prediction before it, broke down and used a lower order.
    flagged : (T,) of bool
        Where a short series cannot hold the posterior, so that the estimates there and soon after
        may be wrong. It is any of the next three.
    bad_shape : (T,) of bool
        The posterior has separate modes, or tails far from a Gaussian's.
    far_out : (T,) of bool
        The measurement pulled the state far into the tail of the last series.
    collapsed : (T,) of bool
        The posterior is too thin for the nodes, and has been left too wide.

    Examples
    --------
    A sensor that saturates leaves a skewed posterior:

    >>> model = ps.NonlinearModel(
    ...     lambda x, u: x, lambda x, u: np.tanh(x), n_states=1, dt=1, Q=0.01, R=0.2
    ... )
    >>> result = ps.HermiteFilter(model, 0, 0.3, order=4).filter([0.5, 0.7])
    >>> print(result.order, result.flagged)
    [4 4] [False False]
    >>> print(result.x[1].round(2), result.density(1).quantile([0.05, 0.95]).round(2))
    [0.52] [0.01 1.11]
    """

    order: NDArray[np.intc] | None = None
    fell_back: NDArray[np.bool_] | None = None
    flagged: NDArray[np.bool_] | None = None
    bad_shape: NDArray[np.bool_] | None = None
    far_out: NDArray[np.bool_] | None = None
    collapsed: NDArray[np.bool_] | None = None
    _coefficients: Array | None = None

    def density(self, k: int, *, series: int | None = None) -> HermiteDensity:
        """The density of the state after y[k]. A result of `filter_many` needs `series` too."""
        if self._coefficients is None:
            raise ValueError('this result holds no densities: run it with keep="all"')
        if (series is None) != (self.x.ndim == 2):
            raise ValueError(
                f"series must be given for a result of filter_many, and only then; got {series!r}"
            )
        at: tuple[int, ...] = (_position(k, "k", self.x.shape[-2]),)
        if series is not None:
            at = (_position(series, "series", len(self.x)), *at)
        return HermiteDensity._from_series(self.x[at], self.P[at], self._coefficients[at])

    def plot_density(self, state: int = 0) -> Any:
        """Draw how the density of one state moves over time; returns the matplotlib figure."""
        from ..plotting.density import plot_history

        self._require_one_series()
        if not len(self.x):
            raise ValueError("this result has no steps to plot")
        return plot_history(self, _position(state, "state", self.x.shape[1]))

    def _columns(self) -> dict[str, Array | None]:
        extra = {name: getattr(self, name) for name in ("order", "fell_back", "flagged")}
        kept = {name: values[:, None] for name, values in extra.items() if values is not None}
        return super()._columns() | kept


def _position(value: Any, name: str, length: int) -> int:
    """An index that may count from the end."""
    try:
        position = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}") from None
    if not -length <= position < length:
        raise IndexError(f"{name} must be from {-length} to {length - 1}; got {position}")
    return position % length
