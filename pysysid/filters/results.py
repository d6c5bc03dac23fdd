"""What filtering, smoothing and forecasting return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import Result
from .._checks import Array
from .._errors import import_extra
from ..records.record import Record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateEstimate(Result):
    """States over time: `x` is (T, n) and `P` is (T, n, n), from `model`.

    `t` (T,) is the time of each row if the filter's model is continuous, and otherwise None.
    """

    x: Array
    P: Array
    model: Any = field(repr=False)
    t: Array | None = field(default=None, repr=False)

    @property
    def std(self) -> Array:
        """Standard deviations of the states, shape (T, n)."""
        if self.P is None:
            raise ValueError('this result holds no covariances: run it with keep="all"')
        return np.sqrt(np.maximum(np.diagonal(self.P, axis1=-2, axis2=-1), 0.0))

    def plot(self, record: Record | None = None) -> Any:
        """Draw the estimate with its 2-sigma band; returns the matplotlib figure.

        Shows the states or, given the `record` that was filtered, the estimated outputs
        over the measurements. A forecast shows its outputs, after those of `record` if given.
        """
        from ..plotting.estimate import plot_estimate

        self._require_one_series()
        return plot_estimate(self, record)

    def to_frame(self, index: Any = None) -> Any:
        """A pandas frame with a row for each step: x1, x2, ..., then x1_std, ... and the rest."""
        pandas = import_extra("pandas", "pandas")
        self._require_one_series()
        columns = {
            pattern.format(i + 1): values[:, i]
            for pattern, values in self._columns().items()
            if values is not None
            for i in range(values.shape[1])
        }
        return pandas.DataFrame(columns, index=index)

    def _columns(self) -> dict[str, Array | None]:
        return {"x{}": self.x, "x{}_std": None if self.P is None else self.std}

    def _require_one_series(self) -> None:
        if self.x is None or self.x.ndim != 2:
            raise ValueError('this needs the result of one series, with keep="all" or "means"')


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterResult(StateEstimate):
    """A filtered record. Fields that `keep` left out are None.

    Attributes
    ----------
    x, P : (T, n), (T, n, n)
        The estimate after y[k].
    x_pred, P_pred : (T, n), (T, n, n)
        The estimate before y[k].
    innovation, innovation_cov : (T, p), (T, p, p)
        y[k] less its prediction, NaN where not measured; and its covariance, always whole.
    loglik : float
        The log-likelihood of this record.
    rejected : (T, p) of bool
        With a gate, the measurements that it refused.

    From `filter_many`, every field has a leading axis of series.
    """

    x_pred: Array
    P_pred: Array
    innovation: Array
    innovation_cov: Array
    loglik: Any
    rejected: NDArray[np.bool_] | None = None

    def _columns(self) -> dict[str, Array | None]:
        return super()._columns() | {"innovation{}": self.innovation}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothResult(StateEstimate):
    """States given the whole record: `x` (T, n), `P` (T, n, n), and the record's `loglik`.

    With a gate, `rejected` (T, p) marks the measurements that it refused.
    """

    loglik: float
    rejected: NDArray[np.bool_] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(StateEstimate):
    """States `x` (steps, n) and measurements `y` (steps, p), with covariances `P` and `y_cov`."""

    y: Array
    y_cov: Array

    def _columns(self) -> dict[str, Array | None]:
        y_std = np.sqrt(np.diagonal(self.y_cov, axis1=1, axis2=2))
        return super()._columns() | {"y{}": self.y, "y{}_std": y_std}
