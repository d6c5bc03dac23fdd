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
from .dead_time import behind_delay, with_delay_states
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
    _delay: Array | None = None  # the dead time of each input, if any has one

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
            The first state, as `to_state_space` numbers them; at rest by default. With a dead
            time it may go on with the inputs still in the delay, as `compare` reports them: less
            `u0`, input by input, oldest first. Without them, the input was `u0` until the start.
        dt, t : float, or (T,)
            The spacing of the samples or their times. A continuous model needs one of the two.
        hold : {"zero", "linear", "smooth"}
            What the inputs of a continuous model do between samples; by default they stay.
        steps : int
            In place of `u`: run this many samples with the inputs at the operating point.

        Raises
        ------
        NumericalError
            With the step, if the response overflows.
        """
        model, timeline = self._realization(), None
        if isinstance(u, Record):
            for name, value in {"dt": dt, "t": t, "hold": hold}.items():
                if value is not None:
                    raise ValueError(f"{name} must be None when u is a Record, which has its own")
            require_clock(self.dt, u)
            timeline = None if self.dt or is_plain(u) else Timeline.of(u)
            dt, u = u.dt, u.u
        steps = None if steps is None else _checks.integer(steps, "steps", 0, _limits.SAMPLES)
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
            model = model._sampled(self._sample_time(dt))
        elif not len(timeline):
            return np.empty((0, model.n_outputs))
        delayed = behind_delay(model, inputs if timeline is None else timeline)
        start, waiting = delayed.split(x0)
        return motion.simulate(delayed.model, delayed.inputs(waiting), start)[delayed.rows]

    def impulse(self, t: ArrayLike) -> Array:
        """The impulse response at the times `t` (T,), shape (T, n_outputs, n_inputs).

        For a discrete model, `t` holds multiples of `dt` and the input is a pulse of height one,
        not scaled by `dt`. For a continuous one, the impulse that passes through D is left out.
        """
        return self._time_response(self._system("impulse()"), t, step=False)

    def step_response(self, t: ArrayLike) -> Array:
        """The change in the outputs after a unit step at time 0, shape (T, n_outputs, n_inputs).

        `t` (T,) is in time units: multiples of `dt` for a discrete model.
        """
        return self._time_response(self._system("step_response()"), t, step=True)

    def frequency_response(self, omega: ArrayLike) -> ComplexArray:
        """The complex gain at `omega`, in radians per time unit: (len(omega), n_outputs, n_inputs).

        It includes the dead time, and is infinite at a pole.
        """
        omega, delay = _checks.vector(omega, "omega"), self._delay
        gain = self._rational_response(omega)
        if delay is not None:
            turn = np.exp(-1j * omega[:, None, None] * delay)
            np.multiply(gain, turn, out=gain, where=np.isfinite(gain))
        return gain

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
        """The `TransferFunction` from one input to one output, with its operating point and delay.

        With several channels, `output` and `input` pick one by index. No pole is cancelled, and
        a noise model is left behind.
        """
        from .transfer_function import TransferFunction

        system, model = self._system("to_transfer_function()"), self._realization()
        i = channel_index(output, "output", model.n_outputs)
        j = channel_index(input, "input", model.n_inputs)
        num, den = structure.polynomials(system.channel(i, j))
        if self.is_stable() and _rounding_effect(den, model.poles, self.dt) > 0.01:
            warn(
                f"polynomials of degree {len(den) - 1} cannot hold these poles: rounding may "
                "change the response by more than 1%. Keep the model in state-space form"
            )
        delay, u0, y0 = model.delay[j], model.u0[j], model.y0[i]
        return TransferFunction(num, den, dt=self.dt, delay=delay, u0=u0, y0=y0)

    def to_scipy(self) -> Any:
        """A ``scipy.signal`` system. It has no place for the noise or the operating point.

        A discrete delay becomes further states; a continuous one is refused.
        """
        matrices = (np.array(M) for M in self._finite_system("to_scipy()"))
        return scipy.signal.StateSpace(*matrices, **({"dt": self.dt} if self.dt else {}))

    def to_control(self) -> Any:
        """A python-control system. It has no place for the noise or the operating point.

        A discrete delay becomes further states; a continuous one is refused.
        """
        if not self._realization().n_inputs:
            raise ValueError("python-control cannot hold a model with no inputs: give it a zero B")
        return import_extra("control", "control").ss(*self._finite_system("to_control()"), self.dt)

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
        model = self._realization()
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

    def _realization(self) -> StateSpace:
        """The state-space form, with any dead time as its `delay` and not as states."""
        return self.to_state_space()

    def _finite_system(self, purpose: str) -> System:
        """As `_system`, with a state for each sample of dead time."""
        system, lags = self._system(purpose), self._finite_lags(purpose)
        return with_delay_states(system, lags) if any(lags) else system

    def _finite_lags(self, purpose: str) -> tuple[int, ...]:
        """The dead time in samples, for a form that has no place for a continuous one."""
        model = self._realization()
        if model._delay is not None and not self.dt:
            raise ValueError(
                f"a continuous delay (here {model.delay.max():g}) has no finite form for "
                f"{purpose}: call discretize(dt) first, which is exact for any delay"
            )
        return model._lags

    def _rational_response(self, omega: Array) -> ComplexArray:
        """The frequency response without the dead time."""
        return responses.frequency_response(self._system("frequency_response()"), self.dt, omega)

    def _time_response(self, system: System, t: ArrayLike, *, step: bool) -> Array:
        times, delays = response_times(t), self._delay
        if delays is None:
            return responses.time_response(system, self.dt, times, step=step)
        response = np.empty((len(times), *system.D.shape))
        for j, delay in enumerate(delays):
            # The response may jump on arrival, so rounding must not put that instant before it.
            elapsed = np.where(abs(times - delay) <= 8 * EPS * delay, 0.0, times - delay)
            path = system._replace(B=system.B[:, [j]], D=system.D[:, [j]])
            response[..., [j]] = responses.time_response(path, self.dt, elapsed, step=step)
        return response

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

    def _sampled(self, dt: float) -> StateSpace:
        """The discrete `StateSpace` for data spaced by `dt`."""
        return self._realization().discretize(self._sample_time(dt))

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
