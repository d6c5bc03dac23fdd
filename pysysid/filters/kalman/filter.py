"""The linear Kalman filter."""

from __future__ import annotations

import sys
from operator import attrgetter
from threading import Event
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _config
from ..._checks import Array
from ..._native.kalman import KalmanCore, ManySeries
from ...models.dead_time import Indices, Past, arrivals, count_waiting
from ...models.motion import tabulate, with_polynomial_inputs
from ...models.state_space import MATRICES, StateSpace
from ...models.timeline import Timeline
from ...records.record import Record
from ..base import HistoryArrays, SmoothingFilter, checked_gate
from ..results import SmoothResult
from . import dead_time, saved_state
from .prior import prior_covariance
from .smoothing import smooth_record

KALMAN_FORMS = ("auto", "covariance", "sqrt")  # in the order of psi_kalman_form
TEAMS_OF_SERIES = 128  # enough to fill the lanes, and to share a covariance widely


class KalmanFilter(KalmanCore, SmoothingFilter):
    """The Kalman filter for a `StateSpace` with n states and a noise model.

    Parameters
    ----------
    model : StateSpace
        With `Q` and `R`, which may be singular. It may be time-varying, and may be continuous:
        then each prediction is told how much time passes. With a `delay`, the filter takes the
        inputs as they are applied and holds them back itself; they were `u0` before its start.
    x0 : (n,), optional
        The mean of the state at the first measurement; zero by default.
    P0 : covariance (n), "diffuse" or "stationary"
        "diffuse" assumes nothing about that state, exactly: `P` is infinite wherever the data
        have not yet determined it. An infinite variance makes that one state diffuse.
        "stationary" is the stationary covariance of a stable model's state.
    form : {"auto", "covariance", "sqrt"}
        "sqrt" carries factors of P, and stays accurate with vague priors and exact sensors.
        "covariance" carries P, and is faster. "auto" uses factors only while they are needed.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.

    References
    ----------
    Kalman, R. E. (1960). A new approach to linear filtering and prediction problems. *Journal of
    Basic Engineering* 82(1), 35-45.

    Nishiya, T. (1983). An approach to the Kalman estimation problem by the least square method (in
    Japanese). *Bulletin of the Faculty of Engineering, Hosei University* 19, 93-109.
    https://doi.org/10.15002/00004089

    Durbin, J. and Koopman, S. J. (2012). *Time Series Analysis by State Space Methods*, 2nd
    edition. Oxford University Press.

    Examples
    --------
    Position and speed from positions alone, one of which is missing:

    >>> cart = ps.StateSpace([[1, 1], [0, 1]], C=[1, 0], dt=1, Q=[0, 0.01], R=0.25)
    >>> y = [0.1, 1.9, 4.2, np.nan, 7.9, 10.1]
    >>> kf = ps.KalmanFilter(cart)
    >>> result = kf.filter(y)
    >>> print(result.x[-1].round(2), result.std[-1].round(2))
    [10.03  2.  ] [0.39 0.19]

    The same, one sample at a time. The filter is left at its prediction for the next:

    >>> for measured in y:
    ...     x = kf.step(measured)
    >>> print(x.round(2), kf.x.round(2))
    [10.03  2.  ] [12.03  2.  ]
    """

    _model: StateSpace
    _state_names = ("state", "waiting")
    _rows: Indices | None = None  # in a fork with rows added for a dead time, the record's own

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
        gate = checked_gate(gate)
        form = _checks.choice(form, "form", KALMAN_FORMS)
        x0 = _checks.frozen(np.zeros(n) if x0 is None else _checks.vector(x0, "x0", n))
        prior = prior_covariance(P0, model)
        matrices = attrgetter(*MATRICES)(model)
        u0, y0, code = model.u0, model.y0, KALMAN_FORMS.index(form)
        lags = None if model._delay is None else _checked_lags(model)
        self._setup(matrices, u0, y0, model.dt, x0, prior, code, gate or 0.0, _config.simd, lags)
        self._model, P0 = model, "diffuse" if prior is None else prior
        self._saved_arguments = {"x0": x0, "P0": P0, "form": form, "gate": gate}

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        from ...models.sensor import checked_sensor  # a linear filter does not load the tracer

        model, x = self._model, self.x
        C, y0, own = checked_sensor(sensor, model.n_states)._as_linear(x, u)
        y, angles = _checks.vector(y, "y", len(C), nan_ok=True).copy(), list(sensor.angles)
        y[angles] -= 2 * np.pi * np.round((y - y0 - C @ x)[angles] / (2 * np.pi))
        D = np.zeros((len(C), model.n_inputs))
        self.correct(y, model.u0, C=C, D=D, R=own if R is None else R, y0=y0)

    def __repr__(self) -> str:
        form, gate = self._saved_arguments["form"], self._saved_arguments["gate"]
        gated = "" if gate is None else f", gate={gate:g}"
        return f"KalmanFilter({self._model!r}, form={form!r}{gated})"

    @property
    def _has_line(self) -> bool:
        """Whether there is a dead time of whole samples."""
        return self._model._delay is not None and self._model.dt > 0

    def _fork_timed(
        self, timeline: Timeline, model: StateSpace | None = None, *, table: bool = True
    ) -> tuple[Self, Array]:
        """Another `model` takes the place of the filter's. A `table` pays for many intervals."""
        model, past, rows = model or self._model, self._past, None
        if model._delay is not None and len(timeline):
            before = past or Past.at_rest(model)
            past = before.after(timeline, model._delay.max())
            timeline, rows, _ = arrivals(timeline, model, before)
        fork = self._fork(timeline.intervals)
        if timeline.degree or model is not self._model:
            wide = with_polynomial_inputs(model, timeline.degree)
            fork._take_polynomials(attrgetter(*MATRICES)(wide), wide.u0, timeline.degree)
        if table and timeline.dt is None and model._time_axes().keys().isdisjoint(("A", "B", "Q")):
            Q = np.zeros(model.A.shape) if model.Q is None else model.Q
            fork._take_table(tabulate(model.A, model.B, Q, timeline, fork._simd))
        fork._past, fork._rows = past, rows
        return fork, timeline.coefficients

    def _fork_stepped(
        self, y: Array | None, u: Array, interval: float, dynamics: dict[str, Any], step: int
    ) -> tuple[Self, Array]:
        """Behind a continuous delay: a fork that has made one step, and its corrected state."""
        given = {name: matrix for name, matrix in dynamics.items() if matrix is not None}
        model = self._model.replace(**given) if given else self._model
        if given and (model.n_steps or model.B.shape != self._model.B.shape):
            raise ValueError("A, B and Q must be constant matrices, for a constant model")
        fork, inputs = self._fork_timed(dead_time.one_sample(u, interval), model, table=False)
        x, y = np.empty((1, model.n_states)), np.full(model.n_outputs, np.nan) if y is None else y
        with dead_time.renumbered(lambda _: step):
            fork._run_in_blocks(y[None], inputs, {"x": x})
        return fork, x[0]

    def _arrive(self, u: Array) -> None:
        """Behind a continuous delay: overwrite the input that is applied with the one that acts."""
        if np.isfinite(u).all():
            past = self._past or Past.at_rest(self._model)
            u[:] = arrivals(dead_time.one_sample(u, 0.0), self._model, past).timeline.u[0]

    def _pass_over(self, record: Record) -> None:
        """Take a record's inputs into the dead time, with the estimate standing for its end."""
        if self._has_line:
            self._push(record.u)
        elif self._model._delay is not None:
            past = self._past or Past.at_rest(self._model)
            self._past = past.after(Timeline.of(record), self._model._delay.max())
        if self._model.n_steps:
            state = saved_state.to_fields(self._get_state(), self._model)
            state["step"] = state.get("step", 0) + len(record)
            self._set_state(saved_state.from_fields(state, self._model))

    def _run_in_blocks(self, y: Array, u: Array, history: HistoryArrays) -> None:
        if self._rows is None:
            super()._run_in_blocks(y, u, history)
        else:
            dead_time.run_rows(self, self._rows, y, u, history)

    def _series_at_once(self, length: int) -> tuple[int, int]:
        return super()._series_at_once(length) if self._has_line else (TEAMS_OF_SERIES, sys.maxsize)

    def _run_together(
        self, Y: Array, U: Array, history: HistoryArrays, loglik: Array, stopped: Event
    ) -> None:
        if self._has_line:
            return super()._run_together(Y, U, history, loglik, stopped)
        series = ManySeries(self, Y, U, history, loglik)
        while series.run(8 * self._block_rows()) and not stopped.is_set():
            pass

    def _smooth_record(self, y: Array, u: Array) -> SmoothResult:
        if self._rows is not None:
            return dead_time.smooth_rows(self, self._rows, y, u)
        return smooth_record(self, y, self._take_line_away(u) if self._has_line else u)

    def _restart_from(self, x0: Any, P0: Any) -> None:
        super()._restart_from(x0, P0)
        self._come_to_rest()

    def _state_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"state": saved_state.to_fields(self._get_state(), self._model)}
        if self._has_line:
            fields["waiting"] = self._waiting_inputs
        elif self._past:
            fields["waiting"] = self._past._asdict()
        return fields

    def _resume_from(self, fields: dict[str, Any]) -> None:
        model = self._model
        self._set_state(saved_state.from_fields(fields["state"], model))
        if self._has_line:
            self._waiting_inputs = _checks.vector(fields["waiting"], "waiting", sum(model._lags))
        elif "waiting" in fields:
            self._past = dead_time.checked_past(fields["waiting"], model.n_inputs)

    def _export_options(self) -> dict[str, Any]:
        waiting = {"waiting": self._waiting_inputs} if self._has_line else {}
        return super()._export_options() | waiting


def _checked_lags(model: StateSpace) -> tuple[int, ...]:
    """A dead time in samples; none for a continuous model."""
    model._refuse_delayed_input_errors()
    lags = model._lags if model.dt else ()
    count_waiting(lags)
    return lags


def _require_noise_model(model: StateSpace) -> None:
    if not isinstance(model, StateSpace):
        kind = f"{type(model).__module__.partition('.')[0]}.{type(model).__name__}"
        raise TypeError(
            f"model must be a StateSpace; got {kind}. Convert a linear model with "
            "as_model(model).to_state_space().replace(Q=..., R=...), or use ExtendedKalmanFilter"
        )
    if not model._can_filter:
        raise ValueError(
            f"model must have the noise covariances Q and R; its {'R' if model.R is None else 'Q'} "
            "is None. Set them with model.replace(Q=..., R=...), or estimate them with fit_noise"
        )
    if not model.dt and model.S is not None and model.S.any():
        raise ValueError("a continuous model cannot have S: it has no meaning between samples")
