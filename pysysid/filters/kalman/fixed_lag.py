"""Online smoothing with a fixed delay."""

from typing import Any, Self

import numpy as np

from ... import _checks, _limits
from ..._base import Stored
from ..._native.kalman import FixedLagCore
from ..results import SmoothResult
from .filter import KalmanFilter


class FixedLagSmoother(FixedLagCore, Stored):
    """Estimates the state `lag` samples ago from everything measured since.

    Parameters
    ----------
    filter : KalmanFilter
        Gives the discrete model, the options and the starting estimate. It is copied.
    lag : int
        The delay in samples. The time that a step takes grows in proportion.
    """

    def __init__(self, filter: KalmanFilter, lag: int) -> None:
        if not isinstance(filter, KalmanFilter):
            raise TypeError(f"filter must be a KalmanFilter; got {type(filter).__name__}")
        if not filter.model.dt:
            raise ValueError("filter must have a discrete model: use model.discretize(dt)")
        self._start, self._lag = filter._fork(), _checks.integer(lag, "lag", 0, _limits.SAMPLES)
        self.reset()

    @property
    def lag(self) -> int:
        """The delay in samples."""
        return self._lag

    def reset(self) -> None:
        """Forget all samples, and go back to the starting estimate."""
        model = self._start.model
        y, u = np.empty((0, model.n_outputs)), np.empty((0, model.n_inputs))
        self._setup(self._start._fork(), self._lag, y, u, None)

    def remaining(self) -> SmoothResult:
        """The last `lag` states, which `step` has not returned yet, given all samples so far."""
        return self._filter.smooth(self._y[: self._waiting], self._u[: self._waiting])

    def __repr__(self) -> str:
        return f"FixedLagSmoother({self._start!r}, lag={self._lag})"

    def _to_fields(self) -> dict[str, Any]:
        return {
            "start": self._start,
            "lag": self._lag,
            "filter": self._filter._fork(),
            "y": self._y[: self._waiting].copy(),
            "u": self._u[: self._waiting].copy(),
            "P": self.P,
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        self, source = cls(fields["start"], fields["lag"]), cls(fields["filter"], 0)._filter
        y, u = source._record_arrays(fields["y"], fields["u"])
        if len(y) > self._lag:
            raise ValueError(f"y must have at most lag={self._lag} rows; got {len(y)}")
        P, n = fields["P"], source.model.n_states
        if P is not None and (np.shape(P) != (n, n) or np.isnan(P := np.array(P, float)).any()):
            raise ValueError(f"P must have shape ({n}, {n}) and no NaN")
        self._setup(source, self._lag, y, u, P)
        return self
