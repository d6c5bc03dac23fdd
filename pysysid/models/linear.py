"""The methods that every linear model shares."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import import_extra, warn
from ..records.record import Record, same_clock
from ..records.stamps import read_stamps, seconds
from . import motion, responses, structure
from .dead_time import DelayedRun
from .factors import EPS
from .modes import Modes, modes_of
from .structure import CANCELLATION, ComplexArray, System
from .timeline import Timeline, is_plain, require_clock

if TYPE_CHECKING:
    from .state_space import StateSpace
    from .transfer_function import TransferFunction


class LinearModel(Immutable, Stored):
    """Analysis, simulation and conversion, all in terms of `to_state_space`.

    A subclass gives `dt`, `to_state_space` and `_to_fields`. One that knows its `poles` or
    `zeros` exactly may set them with `_set`.
    """

    dt: float

    def to_state_space(self) -> StateSpace:
        """The same model as a `StateSpace`."""
        raise NotImplementedError

    @cached_property
    def poles(self) -> ComplexArray:
        """The poles, in s or in z: a complex array of shape (n_states,)."""
        return sorted_roots(np.linalg.eigvals(self._system("poles").A))

    @cached_property
    def zeros(self) -> ComplexArray:
        """The finite zeros, a complex 1-D array; for several channels, the invariant zeros."""
        return sorted_roots(structure.invariant_zeros(self._system("zeros")))

    def modes(self) -> Modes:
        """The frequency, damping, time constant and shape of each real pole or conjugate pair."""
        return modes_of(self._system("modes()"), self.dt)

    def is_stable(self) -> bool:
        """Whether every mode decays. A pole on the boundary, to within rounding, does not."""
        A, poles = self._system("is_stable()").A, self.poles
        margins = 1 - abs(poles) if self.dt else -poles.real
        decaying = bool(np.all(margins > CANCELLATION * abs(poles)))
        return decaying and not structure.has_integrator(A, bool(self.dt))

    def dc_gain(self) -> Array:
        """The gain at zero frequency, shape (n_outputs, n_inputs).

        A channel that integrates has an infinite gain, with the sign of its drift.
        """
        return structure.dc_gain(self._system("dc_gain()"), bool(self.dt))

    def simulate(
        self,
        u: ArrayLike | Record | None = None,
        x0: ArrayLike | None = None,
        *,
        dt: float | None = None,
        t: ArrayLike | None = None,
        hold: str | None = None,
        steps: int | None = None,
    ) -> Array:
        """The outputs without noise, shape (T, n_outputs), operating point included.

        Parameters
        ----------
        u : (T, n_inputs), or a Record
            The inputs. A record also gives its times and its `hold`.
        x0 : (n_states,), optional
            The first state, as `to_state_space` numbers them; at rest by default.
        dt, t : float, or (T,)
            The spacing of the samples or their times. A continuous model needs one of the two.
        hold : {"zero", "linear", "smooth"}
            What the inputs of a continuous model do between samples; by default they stay.
        steps : int
            In place of `u`: run this many samples with the inputs at the operating point.

        Raises `NumericalError`, with the step, if the response overflows.
        """
        model, delay = self._without_delay()
        timeline = None
        if isinstance(u, Record):
            for name, value in {"dt": dt, "t": t, "hold": hold}.items():
                if value is not None:
                    raise ValueError(f"{name} must be None when u is a Record, which has its own")
            require_clock(self.dt, u)
            timeline = None if self.dt or is_plain(u) else Timeline.of(u)
            dt, u = u.dt, u.u
        steps = None if steps is None else _checks.integer(steps, "steps")
        if u is None:
            if steps is None and t is None:
                raise ValueError("simulate needs the inputs u, or steps= for a free response")
            u = np.tile(model.u0, (len(seconds(t)) if steps is None else steps, 1))
        inputs = _checks.series(u, "u", model.n_inputs, steps)
        if len(inputs) > (model.n_steps or math.inf):
            raise ValueError(
                f"u must have at most the {model.n_steps} steps that the time-varying model "
                f"covers; got {len(inputs)}"
            )
        if t is not None or hold not in (None, "zero"):
            if self.dt:
                raise ValueError(f"t and hold need a continuous model; this one has dt={self.dt:g}")
            if t is not None and dt is not None:
                raise ValueError("t gives the time of each sample, so dt must be None")
            spacing = self._sample_time(dt) if t is None else None
            timeline = Timeline.at(inputs, spacing, t, "zero" if hold is None else hold)
        if timeline is None:
            return self._simulate_held(inputs, x0, self._sample_time(dt))
        if not len(timeline):
            return np.empty((0, model.n_outputs))
        start = np.zeros(model.n_states) if x0 is None else _checks.vector(x0, "x0")
        if not delay:
            return motion.simulate(model, timeline, _checks.vector(start, "x0", model.n_states))
        run = DelayedRun(model, delay, timeline)
        size = run.n_states if len(start) == run.n_states else model.n_states
        return model.y0 + run.response(_checks.vector(start, "x0", size))

    def impulse(self, t: ArrayLike) -> Array:
        """The impulse response at the times `t` (T,), shape (T, n_outputs, n_inputs).

        For a discrete model, `t` holds multiples of `dt` and the input is a pulse of height one,
        not scaled by `dt`. For a continuous one, the impulse that passes through D is left out.
        """
        system = self._system("impulse()")
        return responses.time_response(system, self.dt, self._since_arrival(t), step=False)

    def step_response(self, t: ArrayLike) -> Array:
        """The change in the outputs after a unit step at time 0, shape (T, n_outputs, n_inputs).

        `t` (T,) is in time units: multiples of `dt` for a discrete model.
        """
        system = self._system("step_response()")
        return responses.time_response(system, self.dt, self._since_arrival(t), step=True)

    def frequency_response(self, omega: ArrayLike) -> ComplexArray:
        """The complex gain at `omega`, in radians per time unit: (len(omega), n_outputs, n_inputs).

        It is infinite at a pole.
        """
        system = self._system("frequency_response()")
        return responses.frequency_response(system, self.dt, _checks.vector(omega, "omega"))

    def discretize(self, dt: float, method: str = "zoh") -> LinearModel:
        """The discrete model for samples `dt` apart, by "zoh", "foh" or "tustin"."""
        return self.to_state_space().discretize(dt, method)

    def to_continuous(self, method: str = "zoh") -> LinearModel:
        """The continuous model that `discretize` with this `method` takes to this one."""
        converted = self.to_state_space().to_continuous(method)
        return converted if self.dt else self

    def to_transfer_function(
        self, *, output: int | None = None, input: int | None = None
    ) -> TransferFunction:
        """The `TransferFunction` from one input to one output, with its operating point.

        With several channels, `output` and `input` pick one by index. No pole is cancelled, and
        a noise model is left behind.
        """
        from .transfer_function import TransferFunction

        system, model = self._system("to_transfer_function()"), self.to_state_space()
        i = channel_index(output, "output", model.n_outputs)
        j = channel_index(input, "input", model.n_inputs)
        num, den = structure.polynomials(system.channel(i, j))
        if self.is_stable() and _rounding_effect(den, model.poles, self.dt) > 0.01:
            warn(
                f"polynomials of degree {len(den) - 1} cannot hold these poles: rounding may "
                "change the response by more than 1%. Keep the model in state-space form"
            )
        return TransferFunction(num, den, dt=self.dt, u0=model.u0[j], y0=model.y0[i])

    def to_scipy(self) -> Any:
        """A ``scipy.signal`` system. It has no place for the noise or the operating point."""
        matrices = (np.array(M) for M in self._system("to_scipy()"))
        return scipy.signal.StateSpace(*matrices, **({"dt": self.dt} if self.dt else {}))

    def to_control(self) -> Any:
        """A python-control system. It has no place for the noise or the operating point."""
        return import_extra("control", "control").ss(*self._system("to_control()"), self.dt)

    def plot_bode(self, omega: ArrayLike | None = None) -> Any:
        """Draw gain and phase over `omega` (k,), by default around the poles and zeros.

        Returns the matplotlib figure.
        """
        from ..plotting.linear import plot_bode

        return plot_bode(self, omega)

    def plot_step(self, t: ArrayLike | None = None) -> Any:
        """Draw the step response at the times `t` (T,), by default until it settles.

        Returns the matplotlib figure.
        """
        from ..plotting.linear import plot_step

        return plot_step(self, t)

    def plot_poles(self) -> Any:
        """Draw the poles, the zeros and the edge of stability; returns the matplotlib figure."""
        from ..plotting.linear import plot_poles

        return plot_poles(self)

    def _system(self, purpose: str) -> System:
        """The constant matrices, without any delay. `purpose` names the caller in the error."""
        model = self.to_state_space()
        system = System(model.A, model.B, model.C, model.D)
        if varying := [name for name, M in zip("ABCD", system, strict=True) if M.ndim == 3]:
            raise ValueError(
                f"{purpose} needs a constant model; got time-varying {', '.join(varying)}"
            )
        return system

    @property
    def _can_filter(self) -> bool:
        """Whether it has the noises that a filter needs."""
        return False

    def _without_delay(self) -> tuple[StateSpace, float]:
        """The state-space form, and the dead time before it."""
        return self.to_state_space(), 0.0

    def _simulate_held(self, inputs: Array, x0: ArrayLike | None, dt: float) -> Array:
        """`simulate` for checked inputs that are held for `dt` each."""
        model, lag = self._sampled_parts(dt)
        if lag and x0 is not None and _checks.vector(x0, "x0").size == model.n_states + lag:
            model, lag = self._sampled(model.dt), 0
        if lag:
            waiting = np.tile(model.u0, (min(lag, len(inputs)), 1))
            inputs = np.vstack([waiting, inputs[: len(inputs) - len(waiting)]])
        start = np.zeros(model.n_states) if x0 is None else _checks.vector(x0, "x0", model.n_states)
        system = System(model.A, model.B, model.C, model.D)
        return responses.simulate(system, inputs, start, model.u0, model.y0)

    def _since_arrival(self, t: ArrayLike) -> Array:
        """The times `t`, counted from when an input given at time zero reaches `_system`."""
        return response_times(t)

    def _sample_time(self, dt: float | None) -> float:
        """The sample time at which to run on data spaced by `dt`."""
        if dt is None:
            if not self.dt:
                raise ValueError("a continuous model needs dt=, the spacing of the samples, or t=")
            return self.dt
        dt = _checks.number(dt, "dt", above=0)
        if self.dt and not same_clock(dt, self.dt):
            raise ValueError(f"the data have dt={dt:g} but the model has dt={self.dt:g}")
        return self.dt or dt

    def _sampled_parts(self, dt: float) -> tuple[StateSpace, int]:
        """A discrete model, and the whole samples by which its input is delayed."""
        return self.to_state_space().discretize(dt), 0

    def _sampled(self, dt: float) -> StateSpace:
        """The discrete `StateSpace` for data spaced by `dt`. States for a delay come last."""
        model, lag = self._sampled_parts(self._sample_time(dt))
        if not lag:
            return model
        _checks.integer(lag, "the delay in samples", 0, _limits.DELAY_STATES)
        n = model.n_states
        A, C = np.eye(n + lag, k=1), np.zeros((1, n + lag))
        A[:n, : n + 1], C[:, : n + 1] = np.hstack([model.A, model.B]), np.hstack([model.C, model.D])
        return model.replace(A=A, B=np.eye(n + lag)[-1], C=C, D=None)

    def _is_sampled_at(self, dt: float) -> bool:
        """Whether `discretize` has nothing to do. Another sample time is an error."""
        if self.dt and not math.isclose(dt, self.dt, rel_tol=1e-9):
            raise ValueError(
                f"discretize needs a continuous model; this one already has dt={self.dt:g}, "
                f"and dt={dt:g} was asked for"
            )
        return bool(self.dt)


def response_times(t: Any) -> Array:
    """Times (T,) in any order. Durations become seconds, and date-times count from the earliest."""
    return _checks.vector(read_stamps(t, "t").t, "t")


def sorted_roots(roots: ArrayLike) -> ComplexArray:
    """Roots as a read-only complex array, by real and then imaginary part."""
    return _checks.frozen(np.sort_complex(np.asarray(roots, complex)))


def channel_index(index: int | None, name: str, count: int) -> int:
    """The channel that `index` picks; it may be None when there is only one."""
    if not count:
        raise ValueError(f"a transfer function needs an {name}; this model has none")
    if index is None and count > 1:
        raise ValueError(
            f"a TransferFunction has one {name} but this model has {count}: "
            f"pick one with {name}=0 to {count - 1}"
        )
    index = 0 if index is None else _checks.integer(index, name)
    if index >= count:
        raise ValueError(f"{name} must be less than {count}; got {index}")
    return index


def _rounding_effect(den: Array, poles: ComplexArray, dt: float) -> float:
    """The relative change in the frequency response that rounding in `den` may cause."""
    nearest = np.exp(1j * np.angle(poles)) if dt else 1j * poles.imag
    with np.errstate(all="ignore"):
        values = abs(nearest[:, None] - poles).prod(axis=1)
        return float(np.max(EPS * np.polyval(abs(den), abs(nearest)) / values, initial=0.0))
