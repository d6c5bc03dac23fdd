"""The Hermite filter, which carries the whole posterior density."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import heard_warnings
from .._native import hermite as native
from ..hermite.density import HermiteDensity
from ..hermite.terms import count
from ..models.nonlinear import NonlinearModel, checked_model, is_moving_input, timed_inputs
from ..models.sensor import CompiledSensor, Sensor, checked_sensor
from ..models.state_space import StateSpace
from ..models.timeline import Timeline
from ..noises.student import StudentT
from ..records.record import Record
from . import hermite_flags, hermite_parts
from .base import HistoryArrays, SmoothingFilter, checked_gate, rows_of
from .hermite_result import HermiteResult
from .kalman import KalmanFilter
from .results import FilterResult, SmoothResult

HERMITE_METHODS = ("fused", "series")
DENSITY_NAMES = ("process_noise", "measurement_noise")

# Roughly how many closed-form steps one is worth that integrates a likelihood, or a rate.
INTEGRATION_COST = 32


class HermiteFilter(native.HermiteCore, SmoothingFilter):
    """Tracks the posterior density of a nonlinear or non-Gaussian model as a `HermiteDensity`.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
        Any f and h, and an R that may depend on the state. A `StateSpace` that is time-varying
        or has correlated noises takes no densities: its posterior is the Kalman filter's Gaussian.
    x0, P0 : (n,), and a covariance
        The prior, at the first measurement. Or give a `HermiteDensity` as `x0`, and no `P0`.
    order : int or "auto"
        The highest degree of the series, from 2 to 10. "auto" keeps, at each step, the terms
        that add enough divergence without making the density negative. The filter needs
        ``(order + 1) ** n <= 120_000``.
    method : {"fused", "series"}
        "fused" takes any f and truncates once a step. "series" is the analytic recursion for
        a polynomial f, which also truncates each prediction and is far less accurate.
    process_noise, measurement_noise : HermiteDensity or StudentT, optional
        The densities of w (n) and v (p), in place of the model's `Q` and `R`.
    nodes : int, optional
        Quadrature nodes along each axis, from order + 1 to 128.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.

    Notes
    -----
    A step whose posterior a short series cannot hold is `flagged`, here and in results. That gives
    one warning for each record, and one for all the calls of `step` and `correct` since `reset`.

    A correction or prediction whose series breaks down is repeated at a lower order. `fallbacks`
    counts those, and the `fell_back` of a result marks them.

    References
    ----------
    Horimoto, K., Mori, T., Okita, T. and Tanaka, S. A posteriori probability density of system
    described by functional expansion (in Japanese).

    Examples
    --------
    Stochastic volatility, where the state is the logarithm of the variance of y:

    >>> model = ps.NonlinearModel(
    ...     lambda x, u: 0.97 * x, lambda x, u: 0 * x, n_states=1, dt=1, Q=0.04,
    ...     R=lambda x, u: np.exp(x),
    ... )
    >>> result = ps.HermiteFilter(model, 0, 0.5).filter([0.3, -2.5, 1.9])
    >>> print(result.x[:, 0].round(2), result.flagged.any())
    [-0.21  0.55  0.68] False
    """

    _result_type = HermiteResult

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike | HermiteDensity,
        P0: ArrayLike | None = None,
        *,
        order: int | str = 4,
        method: str = "fused",
        process_noise: HermiteDensity | StudentT | None = None,
        measurement_noise: HermiteDensity | StudentT | None = None,
        nodes: int | None = None,
        gate: float | None = None,
    ) -> None:
        gate = checked_gate(gate)
        method = _checks.choice(method, "method", HERMITE_METHODS)
        n = checked_model(model).n_states
        is_gaussian = process_noise is measurement_noise is None and getattr(x0, "order", 2) == 2
        is_continuous = isinstance(model, StateSpace) and not model.dt
        is_kalman = is_gaussian and (is_continuous or hermite_parts.is_kalman_only(model))
        order, nodes = hermite_parts.checked_size(1 if is_kalman else n, order, nodes)
        prior = hermite_parts.checked_prior(x0, P0, n)
        settings: dict[str, Any] = {
            "x0": prior if P0 is None else prior.mean,
            "P0": None if P0 is None else prior.cov,
            "order": order,
            "method": method,
            "process_noise": process_noise,
            "measurement_noise": measurement_noise,
            "nodes": nodes,
            "gate": gate,
        }
        if is_kalman:
            linear = cast(StateSpace, model)
            self._delegate_to(KalmanFilter(linear, prior.mean, prior.cov, gate=gate))
        else:
            parts = hermite_parts.parts_of(model, prior, settings)
            hermite_parts.warn_of_negative_mass(settings)
            _require_room(self._setup(parts), parts)
        self._model, self._saved_arguments = model, settings

    @property
    def order(self) -> int | str:
        """The order that was asked for: a number, or "auto"."""
        return self._saved_arguments["order"]

    @property
    def method(self) -> str:
        """Either "fused" or "series"."""
        return self._saved_arguments["method"]

    @property
    def density(self) -> HermiteDensity:
        """The current density of the state: a prediction after `predict` or `step`."""
        return HermiteDensity._from_series(self.x, self.P, self._coefficients())

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
        t: ArrayLike | None = None,
    ) -> HermiteResult:
        """Filter a record, `y` (T, n_outputs) and `u` (T, n_inputs), from the current estimate.

        The filter moves only if `advance`. Beside the usual fields the result has `order`,
        `fell_back` and the flags, unless `keep` is "loglik", and `density(k)` if `keep` is "all".
        `t` (T,) is the time of each row, for a continuous model.
        """
        return cast(HermiteResult, super().filter(y, u, keep=keep, advance=advance, t=t))

    def __repr__(self) -> str:
        return f"HermiteFilter({self.model!r}, order={self.order!r}, method={self.method!r})"

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        if (source := self._implementation) is not self:
            return source.correct(y, u, sensor=sensor, R=R)
        n, compiled = self.model.n_states, None
        if sensor is not None:
            compiled = checked_sensor(sensor, n)._compile(1)
        if R is not None:
            R = _checks.covariance(R, "R", (sensor or self.model).n_outputs)
        if compiled is not None:
            self._make_room(compiled)
        self._correct_by(y, u, compiled, R)

    def _make_room(self, compiled: CompiledSensor) -> None:
        if not self._has_room_for(compiled):
            _require_room(self._rebuild({}, compiled), self._parts)

    def _predict_with(self, u: Any, dt: Any, Q: Any) -> None:
        Q = _checks.covariance(Q, "Q", self.model.n_states)
        if self._interval(dt) < 0:
            return self._predict_by(u, Q)
        fork = self._fork()  # a spectral density is part of the compiled f
        fork._rebuild(hermite_parts.timed_parts(self._parts["model"].replace(Q=Q), 0))
        fork.predict(u, dt=dt)
        self._adopt(fork)

    def _restart_from(self, x0: Any, P0: Any) -> None:
        """What is not given is the constructor's, but only a Gaussian takes a new P0."""
        prior = self._saved_arguments["x0"]
        if P0 is None and not isinstance(x0, HermiteDensity):
            if isinstance(prior, HermiteDensity):
                mean = _checks.vector(x0, "x0", prior.n_dims)
                x0 = HermiteDensity._from_series(mean, prior.cov, prior._series)
            else:
                P0 = self._saved_arguments["P0"]
        elif x0 is None:
            x0 = prior.mean if isinstance(prior, HermiteDensity) else prior
        with heard_warnings(muted=True):  # of the noises, which the constructor has given
            twin = self._twin(self.model, x0=x0, P0=P0)
        hermite_parts.warn_of_negative_mass({"x0": x0})
        native.HermiteCore.reset(self)
        self._set_state(twin._get_state())

    def _fork_for(
        self, y: Any, u: Any, t: Any, advance: bool
    ) -> tuple[Self, Array, Array, Array | None]:
        fork, outputs, inputs, times = super()._fork_for(y, u, t, advance)
        if is_moving_input(self.model, y):
            fork.x = fork.x  # which truncates a prediction that was made with the input held
            fork, inputs = fork._fork_timed(Timeline.of(y))
        return fork, outputs, inputs, times

    def _fork_timed(self, timeline: Timeline) -> tuple[Self, Array]:
        fork = self._fork()
        if timeline.degree or self.model.dt:
            changes = hermite_parts.timed_parts(self._parts["model"], timeline.degree)
            _require_room(fork._rebuild(changes), self._parts)
        return fork, timed_inputs(timeline)

    def _run_in_blocks(self, y: Array, u: Array, history: HistoryArrays) -> None:
        """Flags are watched even where the history does not keep them."""
        tally = hermite_flags.Tally()
        for rows in self._blocks(len(y)):
            part = {"_flags": np.empty(len(y[rows]), np.uint8)} | rows_of(history, rows)
            self._run(y[rows], u[rows], part, rows.start)
            tally.add(part["_flags"], rows.start)
        tally.warn()

    def _warn(self, flags: int, where: str) -> None:
        hermite_flags.warn_of(flags, where)

    def _smooth_record(self, y: Array, u: Array) -> SmoothResult:
        steps, history = len(y), self._new_history((len(y),), "all")
        x, P, series = history["x"], history["P"], history["_coefficients"]
        self._run_in_blocks(y, u, history)
        for block in self._blocks(steps - 1):
            rows = slice(steps - 1 - block.stop, steps - block.start)
            self._run_back(u[rows], x[rows], P[rows], series[rows], rows.start)
        rejected = history.get("rejected")
        return SmoothResult(x=x, P=P, loglik=self.loglik, rejected=rejected, model=self.model)

    def _block_rows(self) -> int:
        parts, order = self._parts, self._max_order
        if not parts["model"].traced:
            return 1
        n, p = self.model.n_states, self.model.n_outputs
        nodes = (parts["nodes"] or max(order + 1, 20 // n)) ** n
        noise_degree = sum(parts[name].order for name in DENSITY_NAMES if parts[name].order > 2)
        terms = count(n + p, order + noise_degree) if noise_degree else count(n, order) + p * p
        cost = INTEGRATION_COST ** (hermite_parts.integrates(parts) + parts["timed"])
        return max(1, 2**21 // (nodes * terms * cost))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> HistoryArrays:
        history = super()._new_history(shape, keep)
        if keep != "loglik" or len(shape) > 1:
            history["_flags"] = np.empty(shape, np.uint8)
        if keep != "loglik":
            history["order"] = np.empty(shape, np.intc)
        if keep == "all":
            terms = count(self.model.n_states, self._max_order)
            history["_coefficients"] = np.empty((*shape, terms))
        return history

    def _result(self, history: HistoryArrays, loglik: float | Array, model: Any) -> FilterResult:
        if "x" in history and "order" not in history:  # a Kalman filter's, so all Gaussians
            steps = history["x"].shape[:-1]
            history |= {"order": np.full(steps, 2, np.intc), "_flags": np.zeros(steps, np.uint8)}
            if "P" in history:
                history["_coefficients"] = np.ones((*steps, 1))
        if (flags := history.get("_flags")) is not None:
            if flags.ndim > 1:
                hermite_flags.warn_of_series(flags)
            history = {name: array for name, array in history.items() if array is not flags}
            history |= hermite_flags.fields(flags) if "x" in history else {}
        return super()._result(history, loglik, model)

    def _with_room_for(self, sensors: Iterable[Sensor]) -> Self:
        """A copy with the memory that these sensors need."""
        if self._implementation is not self:
            raise ValueError(
                "sensors cannot be exported with a model that HermiteFilter leaves to the Kalman "
                "filter. Use ExtendedKalmanFilter"
            )
        copy = self._fork()
        copy._set_state(self._get_state())
        for sensor in sensors:
            copy._make_room(sensor._compile(1))
        return copy

    def _export_options(self) -> dict[str, Any]:
        derived = {
            "max_order": self._max_order,
            "integrates": hermite_parts.integrates(self._parts),
        }
        return self._parts | derived

    def _resume_from(self, fields: dict[str, Any]) -> None:
        state = fields["state"]
        n, order = self.model.n_states, _checks.integer(state["order"], "order", 2)
        if order > self._max_order:
            raise ValueError(f"order must be at most {self._max_order}; got {order}")
        factor = _checks.matrix(state["factor"], "factor", n, n)
        if np.triu(factor, 1).any() or factor.diagonal().min() < 0:
            raise ValueError("factor must be lower triangular, with no negative diagonal entry")
        u, terms = state["input"], count(n, order) - count(n, 2)
        if u is not None and (self.method == "series" or not self.model.dt):
            raise ValueError("input must be None for method='series' or a continuous model")
        checked = {
            "mean": _checks.vector(state["mean"], "mean", n),
            "factor": factor,
            "order": order,
            "coefficients": _checks.vector(state["coefficients"], "coefficients", terms),
            "input": None if u is None else _checks.vector(u, "input", self.model.n_inputs),
            "fell_back": bool(state["fell_back"]),
            "flags": _checks.integer(state.get("flags", 0), "flags", 0, 255),
            "steps": _checks.integer(state["steps"], "steps"),
            "fallbacks": _checks.integer(state["fallbacks"], "fallbacks"),
            "loglik": _checks.number(state["loglik"], "loglik"),
        }
        self._set_state(checked)


def _require_room(has_fitted: bool, parts: dict[str, Any]) -> None:
    if not has_fitted:
        model, degree = parts["model"], parts["degree"]
        w, v = (parts[name].order for name in DENSITY_NAMES)
        raise ValueError(
            f"this filter is too large: its tables must fit in {native.MAX_BYTES >> 20} MiB; "
            f"got {model.n_states} states, {model.n_outputs} outputs, "
            f"order {parts['order'] or 'auto'!r}, noises of order {w} and {v}"
            + (f", and f of degree {degree}. Try method='fused'" if degree > 1 else "")
        )
