"""The transfer function of one input and one output, with a delay."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import import_extra
from .conversion import METHODS
from .dead_time import count_waiting, require_whole_samples
from .linear import LinearModel, channel_index, sorted_roots
from .responses import frequency_points
from .state_space import StateSpace
from .structure import ComplexArray

# A leading term of a numerator that is this small, at the sampling rate, comes from rounding.
SPURIOUS_ZEROS = 1e-9


class TransferFunction(LinearModel):
    """A ratio of polynomials, from one input to one output.

    With its dead time and operating point::

        y(t) = y0 + num / den (u(t - delay) - u0)

    Parameters
    ----------
    num, den : (n_zeros + 1,), (n_poles + 1,)
        Coefficients in descending powers of s or z, with no more zeros than poles. They are
        kept without leading zeros, and scaled so that ``den[0]`` is 1.
    dt : float
        Sample time; 0 is continuous time.
    delay : float
        In time units. In discrete time it is a whole number of samples.
    u0, y0 : float
        The operating point.

    Notes
    -----
    In `simulate`, the input is `u0` before the first sample, and `x0` (n_poles,) is the state of
    the model without its delay. It may go on with the inputs still in the delay, less `u0` and
    oldest first, as `compare` reports it; in an uneven record they are about a median interval
    apart.

    Examples
    --------
    A gain of 2, a time constant of 5 and a dead time of 1:

    >>> lag = ps.TransferFunction(2, [5, 1], dt=0, delay=1)
    >>> print(lag.step_response([0, 1, 6, 50])[:, 0, 0].round(2))
    [0.   0.   1.26 2.  ]
    >>> print(abs(lag.frequency_response([0.2]))[:, 0, 0].round(3))
    [1.414]
    >>> print(lag.discretize(1).den.round(3))
    [ 1.    -0.819]
    """

    num: Array
    den: Array
    delay: float
    u0: float
    y0: float
    n_inputs = n_outputs = 1
    _field_names = ("num", "den", "dt", "delay", "u0", "y0")

    def __init__(
        self,
        num: ArrayLike,
        den: ArrayLike,
        *,
        dt: float,
        delay: float = 0.0,
        u0: float = 0.0,
        y0: float = 0.0,
    ) -> None:
        top, bottom = _polynomial(num, "num"), _polynomial(den, "den")
        if not bottom[0]:
            raise ValueError("den must have a coefficient that is not zero; got only zeros")
        if len(top) > len(bottom):
            raise ValueError(
                f"num must not be of higher degree than den; got degrees {len(top) - 1} and "
                f"{len(bottom) - 1}. Coefficients descend in s or z"
            )
        with np.errstate(over="ignore"):
            self._set(
                num=_polynomial(top / bottom[0], "num / den[0]"),
                den=_polynomial(bottom / bottom[0], "den / den[0]"),
                dt=_checks.number(dt, "dt", minimum=0),
                delay=_checks.number(delay, "delay", minimum=0),
                u0=_checks.vector(u0, "u0", 1).item(),
                y0=_checks.vector(y0, "y0", 1).item(),
            )
        if self.delay:
            require_whole_samples(self.delay, self.dt)
            self._set(_delay=np.array([self.delay]))

    @cached_property
    def poles(self) -> ComplexArray:
        """The roots of `den`, a complex array of shape (n_poles,)."""
        return sorted_roots(np.roots(self.den))

    @cached_property
    def zeros(self) -> ComplexArray:
        """The roots of `num`, a complex array of shape (n_zeros,)."""
        return sorted_roots(np.roots(self.num))

    def discretize(self, dt: float, method: str = "zoh") -> TransferFunction:
        """The discrete `TransferFunction` for samples `dt` apart, by "zoh", "foh" or "tustin".

        The first two are exact for any delay: it becomes whole samples, and the ratio makes up the
        difference. "tustin" needs a delay of whole samples.
        """
        dt, method = _checks.number(dt, "dt", above=0), _checks.choice(method, "method", METHODS)
        if self._is_sampled_at(dt):
            return self
        return self._realization().discretize(dt, method).to_transfer_function()

    def to_continuous(self, method: str = "zoh") -> TransferFunction:
        """The continuous `TransferFunction` that `discretize` with this `method` takes to this one.

        The delay becomes dead time, and so do poles at zero that only delay the input. Raises
        `ValueError` for any other pole at zero or on the negative real axis, but for "tustin".
        """
        _checks.choice(method, "method", METHODS)
        if not self.dt:
            return self
        num, den, delay = self.num, self.den, self.delay
        while len(den) > 1 and not den[-1] and not num[-1]:
            num, den = num[:-1] if num.any() else num, den[:-1]
        while len(den) > len(num) and not den[-1]:
            den, delay = den[:-1], delay + self.dt
        rational = TransferFunction(num, den, dt=self.dt, u0=self.u0, y0=self.y0)
        model = rational.to_state_space().to_continuous(method).to_transfer_function()
        # Rounding leaves zeros so far out that they change nothing within the band.
        sizes = abs(model.num) * self.dt ** np.arange(len(model.num))
        num = model.num[np.argmax(sizes >= SPURIOUS_ZEROS * sizes.max()) :]
        return TransferFunction(num, model.den, dt=0, delay=delay, u0=self.u0, y0=self.y0)

    def to_state_space(self, *, keep_delay: bool = False) -> StateSpace:
        """The controllable canonical form, then one state for each sample of a discrete delay.

        A continuous delay, and with `keep_delay` a discrete one, becomes the result's `delay`.
        """
        model = self._realization()
        if _checks.flag(keep_delay, "keep_delay") or not (self.dt and self.delay):
            return model
        return model._with_delay_states()

    def to_transfer_function(
        self, *, output: int | None = None, input: int | None = None
    ) -> TransferFunction:
        """This model."""
        channel_index(output, "output", 1)
        channel_index(input, "input", 1)
        return self

    def to_scipy(self) -> Any:
        """A ``scipy.signal.TransferFunction``, without the operating point.

        A discrete delay becomes poles at z = 0; a continuous one is refused.
        """
        num, den = self._rational("to_scipy()")
        system = scipy.signal.TransferFunction(1.0, den, **({"dt": self.dt} if self.dt else {}))
        system.num = num  # the constructor would drop coefficients below 1e-14, in any units
        return system

    def to_control(self) -> Any:
        """A ``control.TransferFunction``, without the operating point.

        A discrete delay becomes poles at z = 0; a continuous one is refused.
        """
        control = import_extra("control", "control")
        return control.tf(*self._rational("to_control()"), self.dt)

    def __repr__(self) -> str:
        variable = "z" if self.dt else "s"
        ratio = " / ".join(_format(terms, variable) for terms in (self.num, self.den))
        options = {"delay": self.delay, "u0": self.u0, "y0": self.y0}
        extras = "".join(f", {name}={value:g}" for name, value in options.items() if value)
        return f"TransferFunction({ratio}, dt={self.dt:g}{extras})"

    @cached_property
    def _canonical(self) -> StateSpace:
        n = len(self.den) - 1
        num = np.concatenate([np.zeros(n + 1 - len(self.num)), self.num])
        A = np.eye(n, k=-1)
        A[:1] = -self.den[1:]
        C = (num[1:] - num[0] * self.den[1:])[None]
        options: dict[str, Any] = {"dt": self.dt, "u0": self.u0, "y0": self.y0, "delay": self.delay}
        return StateSpace(A, np.eye(n, 1), C, num[:1], **options)

    def _realization(self) -> StateSpace:
        return self._canonical

    def _rational_response(self, omega: Array) -> ComplexArray:
        points = frequency_points(omega, self.dt)
        with np.errstate(all="ignore"):
            gain = np.polyval(self.num, points) / np.polyval(self.den, points)
        # At a pole, or where the powers overflow, the state-space form finds the value.
        awkward = ~np.isfinite(gain) | (omega == 0)
        if awkward.any():
            gain[awkward] = super()._rational_response(omega[awkward])[:, 0, 0]
        return gain[:, None, None]

    def _rational(self, purpose: str) -> tuple[Array, Array]:
        lag = count_waiting(self._finite_lags(purpose))
        return np.array(self.num), np.concatenate([self.den, np.zeros(lag)])


def _polynomial(value: ArrayLike, name: str) -> Array:
    coefficients = _checks.vector(value, name)
    if not coefficients.size:
        raise ValueError(f"{name} must have at least one coefficient; got none")
    return np.trim_zeros(coefficients, "f") if coefficients.any() else np.zeros(1)


def _format(coefficients: Array, variable: str) -> str:
    """A polynomial as people write it, in brackets if it has several terms."""
    terms = []
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        symbol = {0: "", 1: variable}.get(power, f"{variable}^{power}")
        size = f"{abs(value):.6g}"
        size = "" if size == "1" and power else size
        if value:
            terms.append(("- " if value < 0 else "+ ") + f"{size} {symbol}".strip())
    text = " ".join(terms) or "+ 0"
    text = text[2:] if text[0] == "+" else "-" + text[2:]
    return f"({text})" if len(terms) > 1 else text
