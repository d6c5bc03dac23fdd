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

    From `filter_many`, every field has a leading axis of series.

    Attributes
    ----------
    x, P : (T, n), (T, n, n)
        The estimate after y[k].
    x_pred, P_pred : (T, n), (T, n, n)
        The estimate before y[k].
    innovation, innovation_cov : (T, p), (T, p, p)
        y[k] less its prediction, NaN where not measured; and its covariance, for all outputs.
    loglik : float
        The log-likelihood of this record.
    rejected : (T, p) of bool
        With a gate, the measurements that it rejected.
    model : StateSpace or NonlinearModel
        The filter's model, with n states and p outputs.
    t : (T,) or None
        The time of each row, if that model is continuous.

    Examples
    --------
    >>> level = ps.StateSpace(1, dt=1, Q=0.01, R=0.04)
    >>> result = ps.KalmanFilter(level, gate=4).filter([1.0, 1.2, 9.0, 1.1])
    >>> print(result.x[:, 0].round(2), result.std[:, 0].round(2))
    [1.   1.11 1.11 1.11] [0.2  0.15 0.18 0.14]
    >>> print(result.rejected[:, 0])
    [False False  True False]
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
    """States estimated from the whole record, by a filter's `smooth`.

    Attributes
    ----------
    x, P : (T, n), (T, n, n)
        The states and their covariances.
    loglik : float
        The log-likelihood of the record.
    rejected : (T, p) of bool
        With a gate, the measurements that it rejected.
    model : StateSpace or NonlinearModel
        The filter's model, with n states and p outputs.
    t : (T,) or None
        The time of each row, if that model is continuous.

    References
    ----------
    Rauch, H. E., Tung, F. and Striebel, C. T. (1965). Maximum likelihood estimates of linear
    dynamic systems. *AIAA Journal* 3(8), 1445-1450.

    Examples
    --------
    Smoothing fills a gap from both sides, and is least certain in its middle:

    >>> level = ps.StateSpace(1, dt=1, Q=1, R=0.01)
    >>> result = ps.KalmanFilter(level).smooth([1, np.nan, np.nan, np.nan, 5])
    >>> print(result.x[:, 0].round(1))
    [1. 2. 3. 4. 5.]
    >>> print(result.std[:, 0].round(1))
    [0.1 0.9 1.  0.9 0.1]
    """

    loglik: float
    rejected: NDArray[np.bool_] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(StateEstimate):
    """Predicted states and measurements, from a filter's `forecast`.

    Attributes
    ----------
    x, P : (steps, n), (steps, n, n)
        The states and their covariances. Row 0 is the filter's current estimate.
    y, y_cov : (steps, p), (steps, p, p)
        The measurements and their covariances, which include the measurement noise.
    model : StateSpace or NonlinearModel
        The filter's model, with n states and p outputs.
    t : (steps,) or None
        The time of each row, if that model is continuous.

    Examples
    --------
    >>> decay = ps.StateSpace(0.5, dt=1, Q=1, R=0.25)
    >>> ahead = ps.KalmanFilter(decay, x0=[8], P0=0).forecast(3)
    >>> print(ahead.y[:, 0].round(2), ahead.y_cov[:, 0, 0].round(2))
    [8. 4. 2.] [0.25 1.25 1.5 ]
    """

    y: Array
    y_cov: Array

    def _columns(self) -> dict[str, Array | None]:
        y_std = np.sqrt(np.diagonal(self.y_cov, axis1=1, axis2=2))
        return super()._columns() | {"y{}": self.y, "y{}_std": y_std}
