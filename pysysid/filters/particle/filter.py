"""The particle filter, for any sensor, any noise and any shape of density."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ..._native import particle as native
from ...hermite.density import HermiteDensity
from ...models.nonlinear import (
    NonlinearModel,
    checked_model,
    is_moving_input,
    needs_kalman,
    timed_inputs,
)
from ...models.sensor import Sensor, checked_sensor
from ...models.state_space import StateSpace
from ...models.timeline import Timeline
from ...noises.description import Noise
from ...noises.student import StudentT
from ...records.record import Record
from ..base import HistoryArrays, SmoothingFilter, checked_gate, proper_prior
from ..kalman import KalmanFilter
from ..many import checked_series
from ..results import FilterResult
from .parts import least_ess, parts_of
from .replay import Replay
from .results import (
    ParticleResult,
    ParticleSmoothResult,
    gaussian_particles,
    gaussian_quantiles,
    weighted_quantiles,
)

DENSITIES = (HermiteDensity, StudentT)
MAX_SEED = 2**64 - 1
MAX_VALUES = 2**28  # in the particles, with any covariances of their own

# A block of a run that is sure to be short has this many particles times a function's scratch.
BLOCK_WORK = 2**23


class ParticleFilter(native.ParticleCore, SmoothingFilter):
    """Tracks the posterior density as weighted samples, whatever its shape.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
        A `StateSpace` that is time-varying or has correlated noises or a dead time takes no
        densities: its posterior is the Kalman filter's Gaussian.
    x0, P0 : (n,), and a covariance
        The Gaussian prior, at the first measurement; or a `HermiteDensity` or a `StudentT` alone.
    particles : int
        How many. Four times as many halve the error, and take four times as long.
    seed : int
        The same seed and the same calls give the same bits.
    process_noise, measurement_noise : StudentT or HermiteDensity, optional
        The densities of w (n) and v (p), in place of the model's `Q` and `R`.
    gate : float, optional
        Treat an entry of y as missing if it is more than this many standard deviations from
        its prediction. `rejected`, here and in results, reports which.

    Warns
    -----
    IdentificationWarning
        When a step leaves too few particles with weight. `ess`, here and in results, is their
        effective number.

    Examples
    --------
    A sensor that sees only the square of the state leaves its sign open.

    >>> model = ps.NonlinearModel(lambda x, u: x, lambda x, u: x**2, n_states=1, dt=1, Q=1, R=0.1)
    >>> f = ps.ParticleFilter(model, 0, 4)
    >>> f.correct(4.0)
    >>> print(f.quantile([0.25, 0.75]).round(1).ravel())
    [-2.  2.]
    """

    _result_type = ParticleResult

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike | HermiteDensity | StudentT,
        P0: ArrayLike | None = None,
        *,
        particles: int = 1000,
        seed: int = 0,
        process_noise: StudentT | HermiteDensity | None = None,
        measurement_noise: StudentT | HermiteDensity | None = None,
        gate: float | None = None,
    ) -> None:
        n, p = checked_model(model).n_states, model.n_outputs
        particles = _checks.integer(particles, "particles", 2, native.MAX_PARTICLES)
        seed, gate = _checks.integer(seed, "seed", 0, MAX_SEED), checked_gate(gate)
        prior = _checked_prior(x0, P0, n)
        w = None if process_noise is None else Noise.of(process_noise, "process_noise", n)
        v = (
            None
            if measurement_noise is None
            else Noise.of(measurement_noise, "measurement_noise", p)
        )
        if w and not model.dt:
            raise ValueError(
                "process_noise is the noise of one sample, so it needs a discrete model; got dt=0. "
                "Pass model.discretize(dt)"
            )
        if not needs_kalman(model):
            _require_room(model, particles)
            self._setup(parts_of(model, prior, w, v, particles, seed, gate))
        elif w or v or not prior.is_gaussian:
            raise ValueError(
                "densities need a constant model with independent noises; this one is "
                "time-varying, or has a delay, S, or an input_cov that enters through both B and "
                "D. Leave out the densities, or change the model with replace()"
            )
        else:
            linear = cast(StateSpace, model)
            self._delegate_to(KalmanFilter(linear, prior.mean, prior.cov, gate=gate))
        self._model = model
        self._saved_arguments = {
            "x0": x0 if P0 is None else prior.mean,
            "P0": None if P0 is None else prior.cov,
            "particles": particles,
            "seed": seed,
            "process_noise": process_noise,
            "measurement_noise": measurement_noise,
            "gate": gate,
        }

    @property
    def n_particles(self) -> int:
        """How many particles it has."""
        return self._saved_arguments["particles"]

    @property
    def seed(self) -> int:
        """The seed of its random numbers."""
        return self._saved_arguments["seed"]

    @property
    def ess(self) -> float:
        """The effective sample size of the last correction."""
        return self._ess if self._implementation is self else float(self.n_particles)

    def particles(self) -> tuple[Array, Array]:
        """Points (N, n) and weights (N,) that stand for the current density.

        After `predict` or `step`, that is the prediction. The filter does not move.
        """
        count = self.n_particles
        if self._implementation is not self:
            return gaussian_particles(self.x, self.P, count, self.seed)
        points, weights = self._sample()
        return points[:, :count].T.copy(), weights[:count]

    def quantile(self, p: ArrayLike) -> Array:
        """Quantiles of each state now: (n,) for one `p`, and (k, n) for k of them."""
        p = _checks.probabilities(p, "p")
        if self._implementation is not self:
            return gaussian_quantiles(self.x, np.sqrt(self.P.diagonal()), p)
        return weighted_quantiles(*self._sample(), p)

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
        t: ArrayLike | None = None,
    ) -> ParticleResult:
        """Filter a record, `y` (T, n_outputs) and `u` (T, n_inputs), from the current estimate.

        The filter moves only if `advance`. `t` (T,) gives the times for a continuous model. Beside
        the usual fields the result has `ess`, unless `keep` is "loglik", and quantiles and
        particles if `keep` is "all".
        """
        replay = self._replay_of(*self._fork_for(y, u, t, advance)[:3]) if keep == "all" else None
        result = cast(ParticleResult, super().filter(y, u, keep=keep, advance=advance, t=t))
        return replace(result, _replay=replay) if replay else result

    def filter_many(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        keep: str = "means",
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> ParticleResult:
        """Filter many series, `Y` (N, T, n_outputs) and `U` (N, T, n_inputs), as any filter does.

        Each series has random numbers of its own, whatever the `workers` or the `executor`. The
        first has those of `filter`.
        """
        found = super().filter_many(Y, U, keep=keep, workers=workers, executor=executor)
        result = cast(ParticleResult, found)
        if keep != "all":
            return result
        replay = self._replay_of(self._implementation._fork(), *checked_series(self.model, Y, U))
        return replace(result, _replay=replay)

    def smooth(
        self, y: ArrayLike | Record, u: ArrayLike | None = None, *, t: ArrayLike | None = None
    ) -> ParticleSmoothResult:
        """Estimate each state from the whole record. The filter does not move.

        `y` (T, n_outputs), `u` (T, n_inputs) and `t` (T,) are as for `filter`. As many paths as
        there are particles are drawn backward through the filter's particles.
        """
        result = super().smooth(y, u, t=t)
        if isinstance(result, ParticleSmoothResult):
            return result
        return ParticleSmoothResult(
            **vars(result), **self._review(np.full(len(result.x), self.ess))
        )

    def __repr__(self) -> str:
        return f"ParticleFilter({self.model!r}, particles={self.n_particles}, seed={self.seed})"

    def _correct_with(self, y: Any, u: Any, sensor: Any, R: Any) -> None:
        if (source := self._implementation) is not self:
            return source.correct(y, u, sensor=sensor, R=R)
        owner = self.model if sensor is None else checked_sensor(sensor, self.model.n_states)
        R = None if R is None else _checks.covariance(R, "R", owner.n_outputs)
        self._correct_by(y, u, None if sensor is None else sensor._compile(0), R)

    def _predict_with(self, u: Any, dt: Any, Q: Any) -> None:
        self._predict_by(u, dt, _checks.covariance(Q, "Q", self.model.n_states))

    def _restart_from(self, x0: Any, P0: Any) -> None:
        if not isinstance(x0, DENSITIES):
            own, spread = self._saved_arguments["x0"], self._saved_arguments["P0"]
            if isinstance(own, DENSITIES):
                spread, own = own.cov, own.mean
            x0, P0 = own if x0 is None else x0, spread if P0 is None else P0
        state = self._twin(self.model, x0=x0, P0=P0)._get_state()
        self.reset()
        self._set_state(state)

    def _fork_for(
        self, y: Any, u: Any, t: Any, advance: bool
    ) -> tuple[Self, Array, Array, Array | None]:
        fork, outputs, inputs, times = super()._fork_for(y, u, t, advance)
        if is_moving_input(self.model, y):
            fork, inputs = fork._fork_timed(Timeline.of(y))
        return fork, outputs, inputs, times

    def _fork_timed(self, timeline: Timeline) -> tuple[Self, Array]:
        inputs = timed_inputs(timeline)
        return self._fork()._for_inputs(inputs.shape[1]), inputs

    def _for_inputs(self, length: int) -> Self:
        """This fork, made to run on rows of that many inputs, which may be `timed_inputs`."""
        if length > (m := self.model.n_inputs):
            self._rebuild(self._parts.timed((length - 1) // m - 1 if m else 0))
        return self

    def _for_series(self, first: int) -> Self:
        fork = self._fork()
        fork._set_stream(first)
        return fork

    def _replay_of(self, fork: Self, y: Array, u: Array) -> Replay | None:
        return Replay(fork, y.copy(), u.copy()) if self._implementation is self else None

    def _smooth_record(self, y: Array, u: Array) -> ParticleSmoothResult:
        steps, n = len(y), self.model.n_states
        history: HistoryArrays = {"x": np.empty((steps, n)), "P": np.empty((steps, n, n))}
        history["ess"] = np.empty(steps)
        if self._saved_arguments["gate"]:
            history["rejected"] = np.empty(y.shape, bool)
        replay = Replay(self._fork(), y.copy(), u.copy())
        for _ in replay.smooth(self, history):
            pass
        fields: dict[str, Any] = history | self._review(history["ess"])
        return ParticleSmoothResult(**fields, loglik=self.loglik, model=self.model, _replay=replay)

    def _block_rows(self) -> int:
        parts = self._parts
        if not parts.model.traced or not parts.dt:
            return 1
        work = parts.f.work * max(4 * parts.model.substeps, 1) + parts.h.work
        return max(1, BLOCK_WORK // (work * self.n_particles))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> HistoryArrays:
        return super()._new_history(shape, keep) | {"ess": np.empty(shape)}

    def _result(self, history: HistoryArrays, loglik: float | Array, model: Any) -> FilterResult:
        if "ess" in history:
            history |= self._review(history["ess"])
        elif "x" in history:  # a Kalman filter's
            history |= self._review(np.full(history["x"].shape[:-1], self.ess))
        return super()._result(history if "x" in history else {}, loglik, model)

    def _review(self, ess: Array) -> dict[str, Any]:
        """Warn of the degenerate steps of a record (T,), or of many (N, T); returns the fields."""
        degenerate = ess < least_ess(self.n_particles)
        if len(found := np.argwhere(degenerate)):
            *series, step = found[0]
            where = "".join(f" of series {i}" for i in series)
            others = f" (and at {len(found) - 1} more: see `degenerate`)" * (len(found) > 1)
            self._degenerated(f"{step}{where}{others}", ess[tuple(found[0])])
        return {"ess": ess, "degenerate": degenerate}

    def _degenerated(self, step: int | str, ess: float) -> None:
        warn(
            f"the particles degenerated at step {step}: {self.n_particles:,} were worth {ess:.1f}, "
            "so x may be wrong and P too small. Use more particles, or a narrower prior; for "
            "outliers, a gate or a StudentT measurement_noise; and give each state some noise"
        )

    def _with_advice(self, fault: str) -> str:
        if fault.startswith(("f(x, u)", "h(x, u)")):
            advice = ". If they have left the function's domain, give the model bounds"
            return super()._with_advice(fault + advice)
        return fault

    def _resume_from(self, fields: dict[str, Any]) -> None:
        state, n, width = fields["state"], self.model.n_states, self._width
        shapes = {"x": (n, width), "weights": (width,), "log_weights": (width,), "mean": (n,)}
        optional = {"noise": (n, n), "factors": (n, n, width)}
        shapes |= {name: shape for name, shape in optional.items() if state[name] is not None}
        checked: dict[str, Any] = dict.fromkeys(optional)
        for name, shape in shapes.items():
            checked[name] = np.array(state[name], float, order="C")  # the core checks the values
            if checked[name].shape != shape:
                raise ValueError(f"{name} must have shape {shape}; got {checked[name].shape}")
        checked |= {key: _checks.number(state[key], key) for key in ("ess", "variety", "loglik")}
        checked |= {key: _checks.integer(state[key], key, 0, 2**62) for key in ("draws", "steps")}
        self._set_state(checked | {"gaussian": _checks.flag(state["gaussian"], "gaussian")})

    def _with_room_for(self, sensors: Iterable[Sensor]) -> Self:
        """A copy with the memory that these sensors need."""
        if self._implementation is not self:
            raise ValueError(
                "sensors can be exported only with a constant model that has independent noises "
                "and no dead time"
            )
        copy = self._twin(self.model)
        copy._set_state(self._get_state())
        copy._rebuild(None, tuple(sensor._compile(0) for sensor in sensors))
        return copy

    def _export_options(self) -> dict[str, Any]:
        return {"parts": self._parts}


def _checked_prior(x0: Any, P0: Any, n: int) -> Noise:
    if not isinstance(x0, DENSITIES):
        return Noise(*proper_prior(x0, P0, n))
    if P0 is not None:
        raise ValueError("P0 must be left out when the prior is a density, which has its own")
    return Noise.of(x0, "the prior", n)


def _require_room(model: Any, particles: int) -> None:
    n = model.n_states
    each = n + model.n_outputs + n * n * (callable(model.Q) or not model.dt)
    if particles * each > MAX_VALUES:
        raise ValueError(
            f"particles must be at most {MAX_VALUES // each:,} for a model of this size; "
            f"got {particles:,}"
        )
