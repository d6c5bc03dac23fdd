"""The Hermite filter, which carries the whole posterior density."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _config
from .._checks import Array
from .._native import hermite as native
from ..hermite.density import HermiteDensity
from ..hermite.terms import count
from ..models.nonlinear import (
    NonlinearModel,
    as_nonlinear,
    checked_model,
    is_moving_input,
    needs_kalman,
)
from ..models.sensor import checked_sensor
from ..models.state_space import StateSpace
from ..records.record import Record
from .base import Filter, HistoryArrays, checked_gate, proper_prior
from .hermite_result import HermiteResult
from .kalman import KalmanFilter
from .results import FilterResult

HERMITE_METHODS = ("fused", "series")
DENSITY_NAMES = ("process_noise", "measurement_noise")

# An h that was not traced passes for affine if its second differences are this small.
AFFINE_TOLERANCE = 1e-9


class HermiteFilter(native.HermiteCore, Filter):
    """Tracks the posterior density of a nonlinear or non-Gaussian model as a `HermiteDensity`.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
        Discrete, with h affine in x. A `StateSpace` that is time-varying or has correlated
        noises takes no noise densities: its posterior is the Kalman filter's Gaussian.
    x0, P0 : (n,), and a covariance
        The Gaussian prior, at the first measurement.
    order : int or "auto"
        The highest degree of the series, from 2 to 10. "auto" keeps, at each step, the terms
        that add enough divergence without making the density negative. The filter needs
        ``(order + 1) ** n <= 120_000``.
    method : {"fused", "series"}
        "fused" takes any f and truncates once a step. "series" is the analytic recursion for
        a polynomial f, which also truncates each prediction and is far less accurate.
    process_noise, measurement_noise : HermiteDensity, optional
        The densities of w (n) and v (p), in place of the model's `Q` and `R`.
    nodes : int, optional
        Quadrature nodes along each axis, from order + 1 to 128.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.

    A half step whose series breaks down is repeated at a lower order. `fallbacks` counts
    those, and the `fell_back` of a result marks them.
    """

    _result_type = HermiteResult

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        order: int | str = 4,
        method: str = "fused",
        process_noise: HermiteDensity | None = None,
        measurement_noise: HermiteDensity | None = None,
        nodes: int | None = None,
        gate: float | None = None,
    ) -> None:
        gate = checked_gate(gate)
        method = _checks.choice(method, "method", HERMITE_METHODS)
        n = checked_model(model, discrete=True).n_states
        if isinstance(model, NonlinearModel) and (extras := model._extras()):
            raise ValueError(
                f"HermiteFilter does not take a model with {' or '.join(extras)}: use the "
                "extended, second-order or unscented filter"
            )
        is_kalman = process_noise is None and measurement_noise is None and needs_kalman(model)
        order, nodes = _check_size(1 if is_kalman else n, order, nodes)  # Kalman's needs no grid
        prior = HermiteDensity(*proper_prior(x0, P0, n))
        if is_kalman:
            linear = cast(StateSpace, model)
            self._delegate_to(KalmanFilter(linear, prior.mean, prior.cov, gate=gate))
        else:
            noises = _split_noise(model, process_noise, measurement_noise)
            self._build(*noises, prior, order, method, nodes, gate)
        self._model = model
        self._saved_arguments = {
            "x0": prior.mean,
            "P0": prior.cov,
            "order": order,
            "method": method,
            "process_noise": process_noise,
            "measurement_noise": measurement_noise,
            "nodes": nodes,
            "gate": gate,
        }

    def _record_arrays(self, y: Any, u: Any) -> tuple[Array, Array]:
        if is_moving_input(self.model, y):
            raise ValueError(
                f"HermiteFilter holds each input over its sample, but the record has "
                f"hold={y.hold!r}: use the extended, second-order or unscented filter"
            )
        return super()._record_arrays(y, u)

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

        The filter moves only if `advance`. Beside the usual fields the result has `order` and
        `fell_back`, unless `keep` is "loglik", and `density(k)` if `keep` is "all". `t` is for
        continuous models, which this filter does not take.
        """
        return cast(HermiteResult, super().filter(y, u, keep=keep, advance=advance, t=t))

    def __repr__(self) -> str:
        return f"HermiteFilter({self.model!r}, order={self.order!r}, method={self.method!r})"

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        """The tables are for one sensor and one noise, so another filter makes this correction."""
        model, w = self.model, self._saved_arguments["process_noise"]
        if (source := self._implementation) is not self:
            return source.correct(y, u, sensor=sensor, R=R)
        if sensor is not None:
            C, y0, own = checked_sensor(sensor, model.n_states)._as_linear(
                self.x, u, "HermiteFilter"
            )
            plain, w, _ = _split_noise(model, w, None)
            model = plain.replace(h=lambda x, _: y0 + C @ x, R=own, angles=sensor.angles)
            u = None
        if R is not None:
            model = model.replace(R=_checks.covariance(R, "R", model.n_outputs))
        twin = self._twin(model, process_noise=w, measurement_noise=None)
        twin._set_state(self._get_state())
        twin.correct(y, u)
        self._set_state(twin._get_state())
        self._report_from(twin)

    def _predict_with(self, u: Any, dt: Any, Q: Any) -> None:
        Q = _checks.covariance(Q, "Q", self.model.n_states)
        twin = self._twin(self.model.replace(Q=Q), process_noise=None)
        twin._set_state(self._settled_state())
        twin.predict(u, dt=dt)
        self._set_state(twin._settled_state())

    def _settled_state(self) -> Any:
        """The state with a fused prediction truncated, so that it depends on no noise."""
        fork = self._fork()
        fork.x = fork.x
        return fork._get_state() | {"loglik": self.loglik}

    def _build(
        self,
        plain: NonlinearModel,
        w: HermiteDensity,
        v: HermiteDensity,
        prior: HermiteDensity,
        order: int | str,
        method: str,
        nodes: int | None,
        gate: float | None,
    ) -> None:
        _require_affine_output(plain, prior)
        degree = _polynomial_degree(plain) if method == "series" else 1
        options = method == "series", 0 if order == "auto" else int(order), degree, nodes or 0
        if not self._setup(plain, prior, w, v, *options, gate or 0.0, _config.simd):
            raise ValueError(
                f"this filter is too large: its tables must fit in {native.MAX_BYTES >> 20} MiB; "
                f"got {plain.n_states} states, {plain.n_outputs} outputs, order {order!r}, "
                f"noises of order {w.order} and {v.order}"
                + (f", and f of degree {degree}. Try method='fused'" if degree > 1 else "")
            )

    def _block_rows(self) -> int:
        if not getattr(self.model, "traced", True):
            return 1
        n, p, order = self.model.n_states, self.model.n_outputs, self._max_order
        nodes = (self._saved_arguments["nodes"] or max(order + 1, 20 // n)) ** n
        noises = [self._saved_arguments[name] for name in DENSITY_NAMES]
        noise_degree = sum(noise.order for noise in noises if noise and noise.order > 2)
        terms = count(n + p, order + noise_degree) if noise_degree else count(n, order) + p * p
        return max(1, 2**21 // (nodes * terms))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> HistoryArrays:
        history = super()._new_history(shape, keep)
        if keep != "loglik":
            history |= {"order": np.empty(shape, np.intc), "fell_back": np.empty(shape, bool)}
        if keep == "all":
            terms = count(self.model.n_states, self._max_order)
            history["_coefficients"] = np.empty((*shape, terms))
        return history

    def _result(self, history: HistoryArrays, loglik: float | Array, model: Any) -> FilterResult:
        if "x" in history and "order" not in history:  # a Kalman filter's, so all Gaussians
            steps = history["x"].shape[:-1]
            history |= {"order": np.full(steps, 2, np.intc), "fell_back": np.zeros(steps, bool)}
            if "P" in history:
                history["_coefficients"] = np.ones((*steps, 1))
        return super()._result(history, loglik, model)

    def _export_options(self) -> dict[str, Any]:
        given = self._saved_arguments
        plain, *noises = _split_noise(self.model, *(given[name] for name in DENSITY_NAMES))
        degree = _polynomial_degree(plain) if self.method == "series" else 1
        derived = {"model": plain, "max_order": self._max_order, "degree": degree}
        return given | derived | {"noises": [(e.mean, e.cov, e.order, e._series) for e in noises]}

    def _resume_from(self, fields: dict[str, Any]) -> None:
        state = fields["state"]
        n, order = self.model.n_states, _checks.integer(state["order"], "order", 2)
        if order > self._max_order:
            raise ValueError(f"order must be at most {self._max_order}; got {order}")
        factor = _checks.matrix(state["factor"], "factor", n, n)
        if np.triu(factor, 1).any() or factor.diagonal().min() < 0:
            raise ValueError("factor must be lower triangular, with no negative diagonal entry")
        u, terms = state["input"], count(n, order) - count(n, 2)
        if u is not None and self.method == "series":
            raise ValueError("input must be None for method='series'")
        checked = {
            "mean": _checks.vector(state["mean"], "mean", n),
            "factor": factor,
            "order": order,
            "coefficients": _checks.vector(state["coefficients"], "coefficients", terms),
            "input": None if u is None else _checks.vector(u, "input", self.model.n_inputs),
            "fell_back": bool(state["fell_back"]),
            "steps": _checks.integer(state["steps"], "steps"),
            "fallbacks": _checks.integer(state["fallbacks"], "fallbacks"),
            "loglik": _checks.number(state["loglik"], "loglik"),
        }
        self._set_state(checked)


def _split_noise(
    model: Any, w: Any, v: Any
) -> tuple[NonlinearModel, HermiteDensity, HermiteDensity]:
    """The model as two functions, and the densities of its two noises."""
    changes = {}
    if w is not None:
        changes["Q"] = _check_noise(w, "process_noise", model.n_states).cov
    if v is not None:
        changes["R"] = _check_noise(v, "measurement_noise", model.n_outputs).cov
    if needs_kalman(model):
        raise ValueError(
            "noise densities need a constant model with independent noises; this one is "
            "time-varying, or has a delay, S, or an input_cov that enters through both B and D. "
            "Leave out the densities, or change the model with replace()"
        )
    plain = as_nonlinear(model.replace(**changes) if changes else model)
    return plain, _with_cov(w, plain.Q), _with_cov(v, plain.R)


def _check_noise(noise: Any, name: str, dims: int) -> HermiteDensity:
    if not isinstance(noise, HermiteDensity):
        raise TypeError(f"{name} must be a HermiteDensity or None; got {type(noise).__name__}")
    if noise.n_dims != dims:
        raise ValueError(f"{name} must have {dims} dimensions; got {noise.n_dims}")
    if noise.order > native.MAX_ORDER:
        raise ValueError(f"{name} must have order at most {native.MAX_ORDER}; got {noise.order}")
    return noise


def _with_cov(noise: HermiteDensity | None, cov: Array) -> HermiteDensity:
    """The noise, with the Gaussian error that a model's `input_cov` adds to it."""
    if noise is None:
        return HermiteDensity(np.zeros(len(cov)), cov)
    return noise if np.array_equal(noise.cov, cov) else noise._image(list(range(len(cov))), cov)


def _check_size(n: int, order: Any, nodes: Any) -> tuple[int | str, int | None]:
    if isinstance(order, str):
        _checks.choice(order, "order, if not an integer,", ["auto"])
        highest = native.automatic_order(n)
    else:
        highest = order = _checks.integer(order, "order", 2)
    if highest > native.MAX_ORDER:
        raise ValueError(f"order must be at most {native.MAX_ORDER}; got {order}")
    if (highest + 1) ** n > native.MAX_GRID:
        raise ValueError(
            f"order {highest} is past the limit for {n} states: (order + 1) ** n_states must be at "
            f"most {native.MAX_GRID:,}. Lower the order, or use UnscentedKalmanFilter"
        )
    if nodes is not None:
        nodes = _checks.integer(nodes, "nodes", highest + 1)
        if nodes > native.MAX_NODES or nodes**n > native.MAX_GRID:
            raise ValueError(
                f"nodes must be at most {native.MAX_NODES}, and nodes ** n_states at most "
                f"{native.MAX_GRID:,}; got {nodes} for {n} states"
            )
    return order, nodes


def _polynomial_degree(model: NonlinearModel) -> int:
    degree = model._degrees()[0]
    if degree is None:
        cause = "is not one" if model.traced else "is not one, or was not traced"
        raise ValueError(
            f"method='series' needs f to be a polynomial in x; this f {cause}. Use method='fused'"
        )
    return min(max(degree, 1), 2**30)


def _require_affine_output(model: NonlinearModel, prior: HermiteDensity) -> None:
    degree = model._degrees()[1]
    if degree is None and not model.traced and _looks_affine(model, prior):
        return
    if degree is None or degree > 1:
        raise ValueError(
            "HermiteFilter needs h to be affine (linear plus a constant) in x; this h is not. "
            "Make the measured quantity a state, or use UnscentedKalmanFilter"
        )


def _looks_affine(model: NonlinearModel, prior: HermiteDensity) -> bool:
    """Try h on lines through the prior's mean, near and far: all that a callback allows."""
    rng = np.random.default_rng(0)
    scale = np.sqrt(prior.cov.diagonal()) + abs(prior.mean)
    reach = np.repeat([0.1, 1.0, 10.0, 1000.0], 3)[:, None] * np.where(scale > 0, scale, 1.0)
    steps = reach * rng.standard_normal(reach.shape)
    u = rng.uniform(0.5, 1.0, (len(steps), model.n_inputs))
    try:
        with np.errstate(all="ignore"):
            back, middle, ahead = (model.h(prior.mean + t * steps, u) for t in (-1, 0, 2))
            bend, size = 2 * back - 3 * middle + ahead, abs(back) + abs(middle) + abs(ahead)
    except (ArithmeticError, ValueError):  # an affine function is defined everywhere
        return False
    return bool(np.isfinite(size).all() and (abs(bend) <= AFFINE_TOLERANCE * size).all())
