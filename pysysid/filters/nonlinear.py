"""The extended, second-order and unscented Kalman filters."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _config
from .._checks import Array
from .._native.nonlinear import NonlinearCore
from ..models.nonlinear import NonlinearModel, checked_model
from ..models.state_space import StateSpace
from ..records.record import Record
from .base import Filter, proper_prior
from .kalman import KalmanFilter
from .results import FilterResult, Forecast, SmoothResult

# Roughly how many traced evaluations one call of Python, with its finite differences, is worth.
CALLBACK_COST = 1000

NO_SAMPLE_TIME = (
    "the model has dt=0, so this needs a sample time: make the filter from "
    "model.discretize(dt), pass a Record, or pass dt= to predict, step or forecast"
)


class _NonlinearFilter(NonlinearCore, Filter):
    """What the three filters share.

    On a linear model each of them is the Kalman filter, so a `StateSpace` is handed to a
    `KalmanFilter`, which also knows correlated noises and time-varying matrices.
    """

    _method: ClassVar[int]  # a psi_nonlinear_method
    _order: ClassVar[int] = 1
    _options: dict[str, float]
    _last_sampled: Any = None

    def __init__(self, model: NonlinearModel | StateSpace, x0: ArrayLike, P0: ArrayLike) -> None:
        self._start(checked_model(model), x0, P0, {})

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
    ) -> FilterResult:
        interval = self._interval_of(y)
        if self._stand_in is not None:
            return self._stand_in.filter(y, u, keep=keep, advance=advance)
        if self.model.dt:
            return super().filter(y, u, keep=keep, advance=advance)
        sampled = self._sampled(interval)
        result = sampled.filter(y, u, keep=keep, advance=advance)
        if advance:
            self._restore(*sampled._state())
        return result

    def smooth(self, y: ArrayLike | Record, u: ArrayLike | None = None) -> SmoothResult:
        """Estimate each state from the whole record. The filter does not move.

        `y` is (T, n_outputs), NaN where missing, and `u` is (T, n_inputs); or `y` is a `Record`.
        This is the Rauch-Tung-Striebel smoother, on the filter's own approximation of each step.
        """
        interval = self._interval_of(y)
        if self._stand_in is not None:
            return self._stand_in.smooth(y, u)
        if not self.model.dt:
            return self._sampled(interval).smooth(y, u)
        y, u = self._record_arrays(y, u)
        steps, n, fork = len(y), self.model.n_states, self._fork()
        links = np.empty((steps, self._link_size))
        x, P = np.empty((steps, n)), np.empty((steps, n, n))
        fork._run_in_blocks(y, u, {"links": links})
        for block in self._blocks(steps):
            rows = slice(steps - block.stop, steps - block.start)
            fork._smooth_back(links[rows], x[rows], P[rows], rows.start)
        return SmoothResult(x=x, P=P, loglik=fork.loglik, model=self.model)

    def forecast(
        self, steps: int, u: ArrayLike | None = None, *, dt: float | None = None
    ) -> Forecast:
        """Predict states and measurements for `steps` samples, with inputs `u` (steps, n_inputs).

        Row 0 is the current estimate: after `step` or ``filter(advance=True)``, that is the
        next sample. A continuous model needs `dt`, the time between rows. The filter does not
        move.
        """
        if self._stand_in is not None:
            return self._stand_in.forecast(steps, u, dt=dt)
        fork = self._fork() if self.model.dt and dt is None else self._sampled(dt)
        return fork._forecast(steps, u)

    filter.__doc__ = Filter.filter.__doc__

    __reduce__ = Filter.__reduce__  # not the one that Cython gives the compiled class

    def _start(self, model: Any, x0: Any, P0: Any, options: dict[str, float]) -> None:
        x0, P0 = proper_prior(x0, P0, model.n_states)
        if isinstance(model, StateSpace):
            self._stand_in = KalmanFilter(model, x0, P0)
        else:
            functions, sigma_points = model._functions(self._order), (*options.values(), 0, 0, 0)
            self._set_up(model, self._method, functions, x0, P0, sigma_points[:3], _config.simd)
        self._model, self._x0, self._P0, self._options = model, x0, P0, options

    def _interval_of(self, y: Any) -> float:
        """The time between the rows of `y`."""
        if isinstance(y, Record):
            return y.dt
        if not self.model.dt:
            raise ValueError(NO_SAMPLE_TIME)
        return self.model.dt

    def _sampled(self, dt: float | None) -> Self:
        """A filter in this one's state, on the continuous model sampled every `dt`."""
        if self.model.dt:
            raise ValueError(f"dt is for a model with dt=0; this one has dt={self.model.dt:g}")
        if dt is None:
            raise ValueError(NO_SAMPLE_TIME)
        template = self._last_sampled
        if template is None or template.model.dt != dt:
            template = type(self).__new__(type(self))
            template._start(self.model.discretize(dt), self._x0, self._P0, self._options)
            self._last_sampled = template
        sampled = template._fork()
        sampled._restore(*self._state())
        return sampled

    def _step_over(self, dt: float | None, y: Any, u: Any) -> Array:
        """`step`, for a continuous model."""
        if self._is_instant(dt):
            self.correct(y, u)
            return self.x
        sampled = self._sampled(dt)
        x = sampled.step(y, u)
        self._restore(*sampled._state())
        return x

    def _predict_over(self, dt: float | None, u: Any) -> None:
        """`predict`, for a continuous model."""
        if not self._is_instant(dt):
            sampled = self._sampled(dt)
            sampled.predict(u)
            self._restore(*sampled._state())

    def _is_instant(self, dt: float | None) -> bool:
        return dt is not None and _checks.number(dt, "dt", minimum=0) == self.model.dt == 0

    def _fork(self) -> Self:
        fork = self._clone()
        vars(fork).update(vars(self))
        fork._restore(*fork._state()[:2], 0.0, self._steps)
        return fork

    def _adopt(self, fork: Self) -> None:
        x, factor, loglik, steps = fork._state()
        self._restore(x, factor, self.loglik + loglik, steps)

    def _block_rows(self) -> int:
        model = self.model
        length = sum(function.work for function in model._functions(self._order))
        cost = (1 + length // 1000) * max(4 * model.substeps, 1)
        cost *= model.n_states ** (self._order - 1) * (1 if model.traced else CALLBACK_COST)
        return max(1, super()._block_rows() // cost)

    def _to_fields(self) -> dict[str, Any]:
        fields = {"model": self.model, "x0": self._x0, "P0": self._P0, **self._options}
        if self._stand_in is not None:
            return fields | {"kalman_filter": self._stand_in._to_fields()}
        return fields | dict(zip(("x", "factor", "loglik", "steps"), self._state(), strict=True))

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        fields = dict(fields)
        if "kalman_filter" in fields:
            inner = fields.pop("kalman_filter")
            self = cls(**fields)
            self._stand_in = KalmanFilter._from_fields(inner | {"model": self.model})
            return self
        x, factor, loglik, steps = (fields.pop(name) for name in ("x", "factor", "loglik", "steps"))
        self = cls(**fields)
        n = self.model.n_states
        x, factor = _checks.vector(x, "x", n), _checks.matrix(factor, "factor", n, n)
        self._restore(x, factor, _checks.number(loglik, "loglik"), _checks.integer(steps, "steps"))
        return self


class ExtendedKalmanFilter(_NonlinearFilter):
    """The Kalman filter on a model linearised about the current estimate.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
    x0, P0 : (n_states,), and a covariance
        The state at the first measurement. `P0` is a scalar, a diagonal or a matrix.
    """

    _method = 0


class SecondOrderFilter(_NonlinearFilter):
    """The extended filter with the terms that the curvature of f and h adds.

    Its means and covariances are exact for quadratic functions of a Gaussian state.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
    x0, P0 : (n_states,), and a covariance
        The state at the first measurement. `P0` is a scalar, a diagonal or a matrix.
    """

    _method = 1
    _order = 2


class UnscentedKalmanFilter(_NonlinearFilter):
    """A Kalman filter that takes its means and covariances from 2 n + 1 sigma points.

    The points lie along the columns of the lower Cholesky factor of P, and are drawn afresh
    for each half step.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
    x0, P0 : (n_states,), and a covariance
        The state at the first measurement. `P0` is a scalar, a diagonal or a matrix.
    alpha, beta, kappa : float
        Those of the scaled unscented transform: the points lie ``alpha * sqrt(n + kappa)``
        standard deviations out, and ``beta=2`` suits a Gaussian. ``n * beta + alpha**2 * kappa``
        must not be negative, so that no covariance can be.
    """

    _method = 2

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        n = checked_model(model).n_states
        alpha = _checks.number(alpha, "alpha", above=0)
        kappa = _checks.number(kappa, "kappa", above=-n)
        beta = _checks.number(beta, "beta")
        if n * beta + alpha * alpha * kappa < 0:
            raise ValueError(
                f"beta must be at least -alpha**2 * kappa / n = {-alpha * alpha * kappa / n:g}, "
                f"or covariances could turn negative; got {beta:g}"
            )
        self._start(model, x0, P0, {"alpha": alpha, "beta": beta, "kappa": kappa})
