"""The linear Kalman filter."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _config
from ..._checks import Array
from ..._native.kalman import KalmanCore
from ...models.state_space import MATRICES, StateSpace
from ...records.record import Record
from ..base import Filter, History
from ..results import FilterResult, Forecast, SmoothResult
from . import saved_state
from .prior import prior_covariance
from .smoothing import smooth_record

FORMS = ("auto", "covariance", "sqrt")  # in the order of psi_kalman_form


class KalmanFilter(KalmanCore, Filter):
    """The Kalman filter for a `StateSpace` with n states and a noise model.

    Parameters
    ----------
    model : StateSpace
        With `Q` and `R`, which may be singular. It may be time-varying, and may be continuous:
        then each prediction is told how much time passes.
    x0 : (n,), optional
        The mean of the state at the first measurement; zero by default.
    P0 : covariance (n), "diffuse" or "stationary"
        "diffuse" assumes nothing about that state, exactly: `P` is infinite wherever the data
        have not yet determined it. "stationary" is the spread of a stable model's state.
    form : {"auto", "covariance", "sqrt"}
        "sqrt" carries factors of P, and stays accurate with vague priors and exact sensors.
        "covariance" carries P, and is faster. "auto" uses factors only while they are needed.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.
    """

    _model: StateSpace
    _intervals: Array | None = None  # on a fork of a continuous model: the time after each row

    def __init__(
        self,
        model: StateSpace,
        x0: ArrayLike | None = None,
        P0: ArrayLike | str = "diffuse",
        *,
        form: str = "auto",
        gate: float | None = None,
    ) -> None:
        _require_noise_model(model)
        n = model.n_states
        if gate is not None and (gate := _checks.number(gate, "gate")) < 1:
            raise ValueError(
                f"gate is a number of standard deviations, at least 1 (4 is typical); got {gate:g}"
            )
        self._form, self._gate = _checks.choice(form, "form", FORMS), gate
        self._x0 = _checks.frozen(np.zeros(n) if x0 is None else _checks.vector(x0, "x0", n))
        self._P0 = prior_covariance(P0, model)
        self._model = model
        self._setup(
            tuple(getattr(model, name) for name in MATRICES),
            model.u0,
            model.y0,
            model.dt,
            self._x0,
            self._P0,
            FORMS.index(form),
            gate or 0.0,
            _config.simd,
        )

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
        t: ArrayLike | None = None,
    ) -> FilterResult:
        """Filter a whole record from the current estimate.

        Parameters
        ----------
        y, u : (T, n_outputs), (T, n_inputs)
            Measurements, NaN where missing, and inputs; or a `Record` as `y`.
        keep : {"all", "means", "loglik"}
            "means" stores no covariance, and "loglik" nothing per step.
        advance : bool
            Leave the filter where T calls of `step` would. By default it does not move.
        t : (T,), optional
            Sample times for a continuous model, in order; a `Record` brings its own. The
            current estimate is for t[0], and `advance` leaves it at t[-1].
        """
        fork, y, u = self._fork_for(y, u, t, advance)
        return self._filter_on(fork, y, u, keep, advance)

    def smooth(
        self, y: ArrayLike | Record, u: ArrayLike | None = None, *, t: ArrayLike | None = None
    ) -> SmoothResult:
        """Estimate each state from the whole record. The filter does not move.

        `y` (T, n_outputs), `u` (T, n_inputs) and `t` (T,) are as for `filter`.
        """
        return smooth_record(*self._fork_for(y, u, t, False))

    def forecast(
        self, steps: int, u: ArrayLike | None = None, *, dt: float | None = None
    ) -> Forecast:
        """Predict states and measurements for `steps` samples, with inputs `u` (steps, n_inputs).

        Row 0 is the current estimate: after `step` or ``filter(advance=True)``, that is the
        next sample. A continuous model needs `dt`, the time between rows. The filter does not
        move.
        """
        fork, interval = self._fork(), self._interval(dt)
        if interval >= 0:
            fork._intervals = np.full(_checks.integer(steps, "steps", 1), interval)
        return fork._forecast(steps, u)

    def __repr__(self) -> str:
        gate = "" if self._gate is None else f", gate={self._gate:g}"
        return f"KalmanFilter({self._model!r}, form={self._form!r}{gate})"

    def _fork(self) -> Self:
        fork = type(self).__new__(type(self))
        fork.__dict__.update(self.__dict__)
        fork._copy_from(self)
        return fork

    def _fork_for(self, y: Any, u: Any, t: Any, advance: bool) -> tuple[Self, Array, Array]:
        """A fork that knows the record's sample times, and the record as checked arrays."""
        record = y if isinstance(y, Record) else None
        y, u = self._record_arrays(y, u)
        fork = self._fork()
        fork._require_steps(len(y), advance)
        if self._model.dt:
            if t is not None:
                raise ValueError(f"t needs a continuous model; this one has dt={self._model.dt:g}")
        elif t is not None:
            fork._intervals = _intervals(t, len(y))
        elif record is not None:
            fork._intervals = np.full(len(y), record.dt)
        else:
            raise ValueError("t is required, because the model is in continuous time")
        return fork, y, u

    def _run(self, y: Array, u: Array, history: History, first: int) -> None:
        self._require_steps(len(y), False)
        self._run_rows(y, u, self._intervals_from(first), history, first)

    def _intervals_from(self, first: int) -> Array | None:
        return None if self._intervals is None else self._intervals[first:]

    def _new_history(self, shape: tuple[int, ...], keep: str) -> History:
        if len(shape) > 1 and not self._model.dt:
            raise ValueError("filter_many needs a discrete model: use model.discretize(dt)")
        history = super()._new_history(shape, keep)
        if self._gate and keep != "loglik":
            history["rejected"] = np.empty((*shape, self._model.n_outputs), bool)
        return history

    def _to_fields(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "x0": self._x0,
            "P0": "diffuse" if self._P0 is None else self._P0,
            "form": self._form,
            "gate": self._gate,
            "state": saved_state.to_fields(self._get_state(), self._model),
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        self = cls.__new__(cls)
        KalmanFilter.__init__(self, **{name: v for name, v in fields.items() if name != "state"})
        self._set_state(saved_state.from_fields(fields["state"], self._model))
        return self

    __reduce__ = Filter.__reduce__


def _require_noise_model(model: StateSpace) -> None:
    if not isinstance(model, StateSpace):
        kind = f"{type(model).__module__.partition('.')[0]}.{type(model).__name__}"
        raise TypeError(
            f"model must be a StateSpace; got {kind}. Convert a linear model with "
            "as_model(model).to_state_space().replace(Q=..., R=...), or use ExtendedKalmanFilter"
        )
    if model.R is None or (model.Q is None and model.input_cov is None):
        raise ValueError(
            f"model must have the noise covariances Q and R; its {'R' if model.R is None else 'Q'} "
            "is None. Set them with model.replace(Q=..., R=...), or estimate them with fit_noise"
        )
    if not model.dt and model.S is not None and model.S.any():
        raise ValueError("a continuous model cannot have S: it has no meaning between samples")


def _intervals(t: Any, length: int) -> Array:
    times = _checks.vector(t, "t", length)
    with np.errstate(over="ignore"):
        intervals = np.diff(times, append=times[-1:])
    if (faults := np.flatnonzero((intervals < 0) | np.isinf(intervals))).size:
        k = faults[0]
        raise ValueError(
            f"t must not decrease; t[{k}] is {times[k]} and t[{k + 1}] is {times[k + 1]}"
        )
    return intervals
