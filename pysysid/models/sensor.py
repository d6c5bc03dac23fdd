"""A sensor that is no part of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Immutable, Stored
from .._checks import Array
from .._native import function as native
from ..tracing.adopt import ModelFunction, adopt, restore, stored
from . import parts
from .nonlinear import _angles, _size, warn_if_untraced


class CompiledSensor(NamedTuple):
    """What the core's psi_sensor points to."""

    h: native.Function
    R: Array | None
    varying_R: native.Function | None
    angles: bytes
    idle_input: list[float] | None  # stands for a u that it does not use


class Sensor(Immutable, Stored):
    """A sensor ``y = h(x, u) + v`` with p outputs, for a filter's ``correct(y, u, sensor=...)``.

    Its functions are traced once, as a `NonlinearModel`'s are, and any filter with n states can
    use it.

    Parameters
    ----------
    h : function of x (n,) and u (m,), which returns (p,)
        `u` is the sensor's own data for one call, such as the position of a landmark.
    n_states, n_inputs : int
        n and m.
    R : covariance of v (p), or a function of x and u that gives one
        A scalar, a diagonal or a matrix.
    angles : sequence of int
        The outputs that are angles in radians, for which a whole turn makes no difference.
    n_outputs : int, optional
        p. Needed only if `R` does not show it and `h` cannot be tried out.
    trace : bool
        False calls Python at every correction, without the warning.

    Examples
    --------
    A range of 4 to a landmark at (5, 0) moves the estimate towards it:

    >>> def distance(x, landmark):
    ...     return np.linalg.norm(x - landmark)
    >>> ranger = ps.Sensor(distance, n_states=2, n_inputs=2, R=0.01)
    >>> ekf = ps.ExtendedKalmanFilter(ps.StateSpace(np.eye(2), dt=1, Q=0, R=1), [0, 1], P0=1)
    >>> ekf.correct(4.0, [5, 0], sensor=ranger)
    >>> print(ekf.x.round(2))
    [1.07 0.79]
    """

    n_states: int
    n_inputs: int
    n_outputs: int
    R: Any
    angles: tuple[int, ...]
    _h: ModelFunction
    _compiled: dict[int, CompiledSensor]

    def __init__(
        self,
        h: Any,
        *,
        n_states: int,
        n_inputs: int = 0,
        R: ArrayLike | Callable[[Any, Any], Any],
        angles: Sequence[int] = (),
        n_outputs: int | None = None,
        trace: bool = True,
    ) -> None:
        n, m = _size(n_states, "n_states", 1), _size(n_inputs, "n_inputs", 0)
        p = None if n_outputs is None else _size(n_outputs, "n_outputs", 1)
        trace = _checks.flag(trace, "trace")
        h, reason = adopt(h, "h", n, m, p, trace=trace, presumed=parts.size_shown_by(R, "R"))
        p = _size(h.n_values, "the number of outputs", 1)
        self._set(n_states=n, n_inputs=m, n_outputs=p, angles=_angles(angles, p))
        self._set(R=parts.checked_noise(R, "R", p, n, m, trace), _h=h, _compiled={})
        warn_if_untraced("sensor", [reason, *parts.reasons_untraced(self.R)])

    @property
    def traced(self) -> bool:
        """Whether its functions were traced, so that the sensor can be saved and exported."""
        return parts.all_traced(self._h, self.R)

    def h(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The outputs: (p,) for `x` (n,) and `u` (m,), or (T, p) if both have T rows."""
        return parts.evaluate(self._h.function(0), x, u, self.n_states, self.n_inputs)

    def replace(self, **changes: Any) -> Sensor:
        """A copy with the named constructor arguments changed. Only new functions are traced."""
        kept: dict[str, Any] = {"h": self._h, "n_outputs": None}
        return Sensor(**self._settings() | kept | changes)

    def __repr__(self) -> str:
        return (
            f"Sensor(n_states={self.n_states}, n_inputs={self.n_inputs}, "
            f"n_outputs={self.n_outputs}, traced={self.traced})"
        )

    def __copy__(self) -> Sensor:
        return self

    def __deepcopy__(self, memo: Any) -> Sensor:
        return self

    def _compile(self, order: int) -> CompiledSensor:
        """With derivatives of h up to `order`, made on first use."""
        if order not in self._compiled:
            varying = parts.compiled(self.R, 0)
            self._compiled[order] = CompiledSensor(
                self._h.function(order, self.angles),
                None if varying else self.R,
                varying,
                bytes([i in self.angles for i in range(self.n_outputs)]),
                None if parts.uses_input(self._h, self.R) else [0.0] * self.n_inputs,
            )
        return self._compiled[order]

    def _as_linear(self, x: Array, u: Any) -> tuple[Array, Array, Array]:
        """C, y0 and R of ``y = y0 + C x + v``, for a filter that is at `x` and takes no other."""
        if self._h.degree not in (0, 1):
            raise ValueError(
                "KalmanFilter takes only a sensor whose h is traced and linear in x. Use "
                "ExtendedKalmanFilter or UnscentedKalmanFilter, which take the same model"
            )
        compiled, origin = self._compile(1), np.zeros(self.n_states)
        u = _checks.vector(compiled.idle_input if u is None else u, "u", self.n_inputs)
        R = self.R(x, u) if compiled.R is None else compiled.R
        return compiled.h.derivatives(origin, u)[0], self.h(origin, u), R

    def _settings(self) -> dict[str, Any]:
        names = ("n_states", "n_inputs", "n_outputs", "R")
        return {name: getattr(self, name) for name in names} | {"angles": list(self.angles)}

    def _to_fields(self) -> dict[str, Any]:
        return {"h": stored(self._h), **parts.stored_parts(self._settings())}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Sensor:
        n, m = _size(fields["n_states"], "n_states", 1), _size(fields["n_inputs"], "n_inputs", 0)
        p = _size(fields["n_outputs"], "n_outputs", 1)
        fields = parts.restored_parts(fields, n, m, p)
        return cls(restore(fields.pop("h"), "h", n, m, p), **fields)


def checked_sensor(sensor: Any, n_states: int, name: str = "sensor") -> Sensor:
    """The `sensor` argument of a filter with that many states."""
    if not isinstance(sensor, Sensor):
        raise TypeError(f"{name} must be a Sensor; got {type(sensor).__name__}")
    if sensor.n_states != n_states:
        raise ValueError(f"{name} must be for {n_states} states; got one for {sensor.n_states}")
    return sensor
