"""The linear Kalman filter."""

from __future__ import annotations

from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _config
from ..._checks import Array
from ..._native.kalman import KalmanCore
from ...models.motion import tabulate, with_polynomial_inputs
from ...models.state_space import MATRICES, StateSpace
from ...models.timeline import Timeline
from ..base import SmoothingFilter, checked_gate
from . import saved_state
from .prior import prior_covariance
from .smoothing import smooth_record

KALMAN_FORMS = ("auto", "covariance", "sqrt")  # in the order of psi_kalman_form


class KalmanFilter(KalmanCore, SmoothingFilter):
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
    _smooth_record = smooth_record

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
        self._setup(matrices, u0, y0, model.dt, x0, prior, code, gate or 0.0, _config.simd)
        self._model, P0 = model, "diffuse" if prior is None else prior
        self._saved_arguments = {"x0": x0, "P0": P0, "form": form, "gate": gate}

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        from ...models.sensor import checked_sensor  # a linear filter does not load the tracer

        model, x = self._model, self.x
        C, y0, own = checked_sensor(sensor, model.n_states)._as_linear(x, u, "KalmanFilter")
        y, angles = _checks.vector(y, "y", len(C), nan_ok=True).copy(), list(sensor.angles)
        y[angles] -= 2 * np.pi * np.round((y - y0 - C @ x)[angles] / (2 * np.pi))
        D = np.zeros((len(C), model.n_inputs))
        self.correct(y, model.u0, C=C, D=D, R=own if R is None else R, y0=y0)

    def __repr__(self) -> str:
        form, gate = self._saved_arguments["form"], self._saved_arguments["gate"]
        gated = "" if gate is None else f", gate={gate:g}"
        return f"KalmanFilter({self._model!r}, form={form!r}{gated})"

    def _fork_timed(self, timeline: Timeline) -> tuple[Self, Array]:
        fork, model = self._fork(timeline.intervals), self._model
        if timeline.degree:
            wide = with_polynomial_inputs(model, timeline.degree)
            fork._take_polynomials(attrgetter(*MATRICES)(wide), wide.u0, timeline.degree)
        if timeline.dt is None and model._time_axes().keys().isdisjoint(("A", "B", "Q")):
            Q = np.zeros(model.A.shape) if model.Q is None else model.Q
            fork._take_table(tabulate(model.A, model.B, Q, timeline, fork._simd))
        return fork, timeline.coefficients

    def _state_fields(self) -> dict[str, Any]:
        return {"state": saved_state.to_fields(self._get_state(), self._model)}

    def _resume_from(self, fields: dict[str, Any]) -> None:
        self._set_state(saved_state.from_fields(fields["state"], self._model))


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
