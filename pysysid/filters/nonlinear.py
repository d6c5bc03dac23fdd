"""The extended, second-order and unscented Kalman filters."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _config
from .._checks import Array
from .._native.nonlinear import NonlinearCore
from ..models import parts
from ..models.nonlinear import (
    NonlinearModel,
    as_nonlinear,
    checked_model,
    is_moving_input,
    needs_kalman,
    timed_inputs,
)
from ..models.sensor import Sensor, checked_sensor
from ..models.state_space import StateSpace
from ..models.timeline import Timeline
from .base import SmoothingFilter, checked_gate, proper_prior
from .kalman import KalmanFilter
from .results import SmoothResult

# Roughly how many traced evaluations one call of Python, with its finite differences, is worth.
CALLBACK_COST = 1000
# How many times its fewest steps a continuous model is assumed to need, until that is measured.
REFINEMENT = 16
# And how many explicit steps an implicit one is worth, with the halvings that a stiff model needs.
IMPLICIT_COST = 500
MAX_ITERATIONS = 1000  # one step cannot be interrupted


class _NonlinearFilter(NonlinearCore, SmoothingFilter):
    """What the three filters share.

    On a linear model each of them is the Kalman filter, so a `StateSpace` is handed to a
    `KalmanFilter`, which also knows correlated noises and time-varying matrices.
    """

    _method: ClassVar[int]  # a psi_nonlinear_method
    _order: ClassVar[int] = 1
    _state_names = ("x", "factor", "loglik", "steps")
    _corrector: Any  # takes the sensors for a Kalman filter that does the rest

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        gate: float | None = None,
        iterations: int = 1,
    ) -> None:
        self._start(checked_model(model), x0, P0, gate, iterations, {})

    def _start(
        self, model: Any, x0: Any, P0: Any, gate: Any, iterations: Any, spread: dict[str, float]
    ) -> None:
        x0, P0 = proper_prior(x0, P0, model.n_states)
        gate = checked_gate(gate)
        iterations = _checks.integer(iterations, "iterations", 1, MAX_ITERATIONS)
        self._model, self._corrector = model, None
        self._saved_arguments = {"x0": x0, "P0": P0, **spread}
        self._saved_arguments |= {"gate": gate, "iterations": iterations}
        if isinstance(model, StateSpace):
            self._delegate_to(KalmanFilter(model, x0, P0, gate=gate))
        else:
            self._compile(timed=not model.dt)

    def _compile(self, *, timed: bool) -> None:
        """Start from the prior. If `timed`, each step's inputs end with its interval."""
        given = self._saved_arguments
        options = {
            "method": self._method,
            "sigma_points": (given.get("alpha", 0), given.get("beta", 0), given.get("kappa", 0)),
            "gate": given["gate"] or 0.0,
            "iterations": given["iterations"],
            "simd": _config.simd,
        }
        self._setup(options | _parts(self.model, self._order, timed), given["x0"], given["P0"])

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        if sensor is None:
            return self._correct_by(y, u, None, R)
        n, source = self._model.n_states, self._implementation
        compiled = checked_sensor(sensor, n)._compile(self._order)
        if source is self:
            return self._correct_by(y, u, compiled, R)
        if self._corrector is None:
            still = NonlinearModel(lambda x, u: x, lambda x, u: x[0], n_states=n, dt=1, Q=0, R=1)
            self._corrector = self._twin(still)
        self._corrector._correct_other(source, y, u, compiled, R)

    def _fork_for(
        self, y: Any, u: Any, t: Any, advance: bool
    ) -> tuple[Self, Array, Array, Array | None]:
        fork, outputs, inputs, times = super()._fork_for(y, u, t, advance)
        if is_moving_input(self.model, y):
            state = fork._get_state()
            fork._compile(timed=True)
            fork._set_state(state)
            fork, inputs = fork._fork_timed(Timeline.of(y))
        return fork, outputs, inputs, times

    def _fork_timed(self, timeline: Timeline) -> tuple[Self, Array]:
        fork, inputs = self._fork(), timed_inputs(timeline)
        fork._take_inputs(inputs.shape[1])
        return fork, inputs

    def _smooth_record(self, y: Array, u: Array) -> SmoothResult:
        steps, n = len(y), self.model.n_states
        links = np.empty((steps, self._link_size))
        x, P = np.empty((steps, n)), np.empty((steps, n, n))
        gated = {"rejected": np.empty(y.shape, bool)} if self._saved_arguments["gate"] else {}
        self._run_in_blocks(y, u, {"links": links, **gated})
        for block in self._blocks(steps):
            rows = slice(steps - block.stop, steps - block.start)
            self._run_back(links[rows], x[rows], P[rows], rows.start)
        rejected = gated.get("rejected")
        return SmoothResult(x=x, P=P, loglik=self.loglik, rejected=rejected, model=self.model)

    def _block_rows(self) -> int:
        model = self.model
        length = sum(function.work for function in model._functions(self._order))
        cost = (1 + length // 1000) * max(4 * model.substeps, 1) * (1 if model.dt else REFINEMENT)
        cost *= model.n_states ** (self._order - 1) * (1 if model.traced else CALLBACK_COST)
        cost *= self._saved_arguments["iterations"] + (model.input_cov is not None)
        cost *= IMPLICIT_COST if model.method == "implicit" else 1
        return max(1, super()._block_rows() // cost)

    def _state_fields(self) -> dict[str, Any]:
        return self._get_state()

    def _resume_from(self, fields: dict[str, Any]) -> None:
        n = self.model.n_states
        state = {
            "x": _checks.vector(fields["x"], "x", n),
            "factor": _checks.matrix(fields["factor"], "factor", n, n),
            "loglik": _checks.number(fields["loglik"], "loglik"),
            "steps": _checks.integer(fields["steps"], "steps"),
        }
        self._set_state(state)

    def _with_room_for(self, sensors: Iterable[Sensor]) -> Self:
        """A copy that runs its own kernels, with the memory that these sensors need."""
        if self._implementation is self:
            copy = self._twin(self.model)
            copy._set_state(self._get_state())
        elif needs_kalman(self.model):
            raise ValueError(
                "sensors can be exported only with a constant model that has independent noises "
                "and no dead time"
            )
        else:
            plain = as_nonlinear(self.model.replace(input_cov=None))
            copy = self._twin(plain.replace(input_cov=self.model.input_cov), x0=self.x, P0=self.P)
            copy._set_state(copy._get_state() | {"loglik": self.loglik})
        for sensor in sensors:
            copy._make_room(sensor._compile(self._order))
        return copy

    def _export_options(self) -> dict[str, Any]:
        return super()._export_options() | {"method": self._method, "derivatives": self._order}


def _parts(model: NonlinearModel, order: int, timed: bool) -> dict[str, Any]:
    """A model as the members of psi_nonlinear_options and psi_nonlinear_extras."""
    f, h = model._functions(order)
    found: dict[str, Any] = {
        "f": f,
        "h": h,
        "Q": model.Q,
        "R": model.R,
        "angles": model.angles,
        "bounds": model.bounds,
        "input_cov": model.input_cov,
        "dt": model.dt,
        "n_inputs": model.n_inputs,
        "traced": model._traced,
        "measures_input": parts.uses_input(model._h, model.R),
    }
    for name, size in (("Q", model.n_states), ("R", model.n_outputs)):
        if callable(noise := found[name]):
            found |= {name: np.zeros((size, size)), f"varying_{name}": parts.compiled(noise, 0)}
    if timed:
        builds_up = not model.dt and found["Q"].any()
        found["f"] = model._timed(order, 0, found["Q"] if builds_up else None)
    if model.normalize is not None:
        found["normalize"] = parts.compiled(model.normalize, 1)
    if model.input_cov is not None:
        f, h = model._by_input._functions(1)
        found["f_by_input"] = f if model.dt else model._by_input._timed(1, 0)
        found["h_by_input"] = h if model._h.uses_input else None
    return found


class ExtendedKalmanFilter(_NonlinearFilter):
    """The Kalman filter on a model linearised about the current estimate.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
    x0, P0 : (n_states,), and a covariance
        The state at the first measurement. `P0` is a scalar, a diagonal or a matrix.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.
    iterations : int
        The most times that a correction linearises h, each time about its last result. More
        than 1 helps where a precise sensor meets an uncertain estimate.

    References
    ----------
    Bell, B. M. and Cathey, F. W. (1993). The iterated Kalman filter update as a Gauss-Newton
    method. *IEEE Transactions on Automatic Control* 38(2), 294-297.

    Examples
    --------
    A pendulum that starts at 1 radian, seen through the sine of its angle:

    >>> model = ps.NonlinearModel(
    ...     lambda x, u: [x[1], -9.81 * np.sin(x[0])], lambda x, u: np.sin(x[0]),
    ...     n_states=2, dt=0.02, continuous=True, Q=1e-8, R=1e-4,
    ... )
    >>> x = model.simulate_states(x0=[1, 0], steps=100)
    >>> y = model.h(x) + np.random.default_rng(0).normal(0, 0.01, (100, 1))
    >>> result = ps.ExtendedKalmanFilter(model, x0=[0.8, 0], P0=0.1).filter(y)
    >>> print(result.x[-1].round(2), x[-1].round(2))  # the estimate, and the truth
    [0.89 1.27] [0.9  1.28]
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
    gate, iterations
        As for `ExtendedKalmanFilter`.

    References
    ----------
    Athans, M., Wishner, R. P. and Bertolini, A. (1968). Suboptimal state estimation for
    continuous-time nonlinear systems from discrete noisy measurements. *IEEE Transactions on
    Automatic Control* 13(5), 504-514.

    Kawazoe, Y. (1971). Estimation of transfer function using state estimation theory (in Japanese).

    Examples
    --------
    The square of a state of mean 1 and variance 0.5 has the mean 1.5 and the variance 2.5. The
    extended filter would give 1 and 2.

    >>> model = ps.NonlinearModel(lambda x, u: x**2, lambda x, u: x, n_states=1, dt=1, Q=0, R=1)
    >>> second = ps.SecondOrderFilter(model, x0=[1], P0=0.5)
    >>> second.predict()
    >>> print(second.x.round(3), second.P.round(3))
    [1.5] [[2.5]]
    """

    _method = 1
    _order = 2


class UnscentedKalmanFilter(_NonlinearFilter):
    """A Kalman filter that takes its means and covariances from 2 n + 1 sigma points.

    The points lie along the columns of the lower Cholesky factor of P, and are drawn afresh
    for each correction and each prediction.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
    x0, P0 : (n_states,), and a covariance
        The state at the first measurement. `P0` is a scalar, a diagonal or a matrix.
    alpha, beta, kappa : float
        Those of the scaled unscented transform: the points lie ``alpha * sqrt(n + kappa)``
        standard deviations out, and ``beta=2`` suits a Gaussian. ``n * beta + alpha**2 * kappa``
        must not be negative, so that no covariance can be.
    gate, iterations
        As for `ExtendedKalmanFilter`.

    References
    ----------
    Wan, E. A. and van der Merwe, R. (2000). The unscented Kalman filter for nonlinear estimation.
    *IEEE Adaptive Systems for Signal Processing, Communications, and Control Symposium*, 153-158.

    Examples
    --------
    A fixed point at (3, 4), from its ranges to two beacons:

    >>> def ranges(x, u):
    ...     return [np.hypot(x[0], x[1]), np.hypot(x[0] - 10, x[1])]
    >>> model = ps.NonlinearModel(lambda x, u: x, ranges, n_states=2, dt=1, Q=1e-4, R=0.01)
    >>> y = model.h([3, 4]) + np.random.default_rng(0).normal(0, 0.1, (100, 2))
    >>> ukf = ps.UnscentedKalmanFilter(model, x0=[4, 3], P0=1)
    >>> print(ukf.filter(y).x[-1].round(1))
    [3. 4.]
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
        gate: float | None = None,
        iterations: int = 1,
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
        self._start(model, x0, P0, gate, iterations, {"alpha": alpha, "beta": beta, "kappa": kappa})
