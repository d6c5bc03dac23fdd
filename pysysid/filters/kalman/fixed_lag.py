"""Online smoothing with a fixed delay."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ... import _checks, _limits
from ..._base import Stored
from ..._checks import Array
from ..._native.kalman import FixedLagCore
from ..._native.nonlinear import NonlinearCore, NonlinearWindow
from ..base import SmoothingFilter
from ..results import SmoothResult
from .filter import KalmanFilter


class FixedLagSmoother(FixedLagCore, Stored):
    """Estimates the state `lag` samples ago from everything measured since.

    Parameters
    ----------
    filter : a Kalman, extended, second-order or unscented filter
        Gives the model, the options and the starting estimate. It is copied. A linear model must
        be discrete.
    lag : int
        The delay in samples. The time that a step takes grows in proportion.

    Examples
    --------
    A level that jumps at sample 2. Each call returns the estimate for two samples before:

    >>> level = ps.StateSpace(1, dt=1, Q=1, R=0.1)
    >>> smoother = ps.FixedLagSmoother(ps.KalmanFilter(level), lag=2)
    >>> for y in [0.1, -0.1, 5.0, 5.2, 4.9]:
    ...     x = smoother.step(y)
    ...     print(None if x is None else x.round(2))
    None
    None
    [0.12]
    [0.31]
    [4.62]
    >>> print(smoother.remaining().x[:, 0].round(2))
    [5.13 4.92]
    """

    def __init__(self, filter: SmoothingFilter, lag: int) -> None:
        if not isinstance(filter, (KalmanFilter, NonlinearCore)):
            raise TypeError(
                "filter must be a KalmanFilter, or an extended, second-order or unscented filter; "
                f"got {type(filter).__name__}"
            )
        filter = filter._implementation
        if isinstance(filter, KalmanFilter) and not filter.model.dt:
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
        y, u = np.empty((0, model.n_outputs)), np.empty((0, _row_length(model)))
        self._begin(self._start._fork(), y, u, None)

    def remaining(self) -> SmoothResult:
        """The last `lag` states, which `step` has not returned yet, given all samples so far."""
        source, y, u = self._contents()
        if source.model.dt:
            return source.smooth(y, u)
        t = np.cumsum(u[:, -1]) - u[:, -1]
        return replace(source._fork()._smooth_record(y, u), t=t)

    def __repr__(self) -> str:
        return f"FixedLagSmoother({self._start!r}, lag={self._lag})"

    def _begin(self, source: Any, y: Array, u: Array, P: Array | None) -> None:
        """Take over a private filter, with checked rows waiting."""
        if isinstance(source, KalmanFilter):
            self._setup(source, self._lag, y, u, P)
            self._window = None
        else:
            self._window = NonlinearWindow(source, self._lag, y, u, P)

    def _contents(self) -> tuple[Any, Array, Array]:
        """The filter at the oldest sample, and the rows from there on."""
        window = self._window or self
        return window._filter, window._y[: window._waiting], window._u[: window._waiting]

    def _to_fields(self) -> dict[str, Any]:
        source, y, u = self._contents()
        return {
            "start": self._start,
            "lag": self._lag,
            "filter": source._fork(),
            "y": y.copy(),
            "u": u.copy(),
            "P": self.P,
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        self, source = cls(fields["start"], fields["lag"]), cls(fields["filter"], 0)._start
        y = _checks.series(fields["y"], "y", source.model.n_outputs, nan_ok=True)
        u = _checks.series(fields["u"], "u", _row_length(source.model), len(y))
        if len(y) > self._lag:
            raise ValueError(f"y must have at most lag={self._lag} rows; got {len(y)}")
        P, n = fields["P"], source.model.n_states
        if P is not None and (np.shape(P) != (n, n) or np.isnan(P := np.array(P, float)).any()):
            raise ValueError(f"P must have shape ({n}, {n}) and no NaN")
        self._begin(source, y, u, P)
        return self


def _row_length(model: Any) -> int:
    """A step's inputs, and for a continuous model its interval."""
    return model.n_inputs + (not model.dt)
