"""A measured frequency response, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import import_extra
from .record import HOLDS, _names

# Frequencies that were rounded when written may pass the Nyquist frequency by this share.
ROUNDING = 1e-6
_BY_LINE = ("omega", "H", "std", "distortion", "coherence", "independence")
_OTHERS = ("dt", "hold", "u0", "y0", "output_names", "input_names")


class FrequencyResponse(Immutable, Stored):
    """Complex gains measured at any frequencies, such as an impedance spectrum or a modal test.

    `fit_transfer_function`, `fit_state_space` and `compare` take it in place of a record.
    ``response[rows]`` picks rows by a slice, a mask or indices, and ``len(response)`` is F.

    Parameters
    ----------
    omega : (F,)
        In radians per time unit: 2 pi times the frequency in Hz. The rows are sorted by it, and
        it may repeat.
    H : (F,) or (F, n_outputs, n_inputs) complex
        NaN marks an entry that was not measured. It is kept with all three axes.
    std : scalar, (F,) or the shape of H, optional
        The root of the mean of ``abs(error)**2``, so the real and imaginary parts each have
        ``std / sqrt(2)``. A circle of radius ``1.73 * std`` holds the truth 95% of the time.
    dt : float
        0 for the response of a continuous plant. Otherwise the sample time of a sampled one.
    hold : {"zero", "linear", "smooth"}
        With `dt`: what the input did between samples. A continuous model is sampled with it.
    output_names, input_names : sequence of str, optional
        Labels for reports and plots.

    Other Parameters
    ----------------
    distortion : as `std`, optional
        The part of `std` that is due to nonlinearity.
    coherence : (F, n_outputs), optional
        The share of each output's power that the inputs explain.
    independence : (F, n_outputs), optional
        How many independent measurements a row counts as: 1 / k where k rows share their error.
    u0, y0 : (n_inputs,), (n_outputs,), optional
        The operating point of the measurement, which a fitted model takes over.

    Examples
    --------
    >>> omega = np.array([10.0, 1.0, 0.1])
    >>> response = ps.FrequencyResponse(omega, 1 / (1 + 1j * omega), std=0.01)
    >>> response[response.omega <= 1].H[:, 0, 0].round(2)
    array([0.99-0.1j, 0.5 -0.5j])
    """

    omega: Array
    H: NDArray[np.complex128]
    std: Array | None
    distortion: Array | None
    coherence: Array | None
    independence: Array | None
    dt: float
    hold: str
    u0: Array
    y0: Array
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    _field_names = (*_BY_LINE, *_OTHERS)

    def __init__(
        self,
        omega: ArrayLike,
        H: ArrayLike,
        *,
        std: ArrayLike | None = None,
        dt: float = 0,
        hold: str = "zero",
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        distortion: ArrayLike | None = None,
        coherence: ArrayLike | None = None,
        independence: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
    ) -> None:
        dt = _checks.number(dt, "dt", minimum=0)
        omega = _frequencies(omega, dt)
        gains = _gains(H, len(omega))
        _, p, m = gains.shape
        lines: dict[str, Any] = {
            "omega": omega,
            "H": gains,
            "std": _deviations(std, "std", gains),
            "distortion": _deviations(distortion, "distortion", gains),
            "coherence": _shares(coherence, "coherence", gains),
            "independence": _shares(independence, "independence", gains),
        }
        order = np.argsort(omega, kind="stable")
        self._set(
            **{name: None if rows is None else rows[order] for name, rows in lines.items()},
            dt=dt,
            hold=_checks.choice(hold, "hold", HOLDS),
            u0=np.zeros(m) if u0 is None else _checks.vector(u0, "u0", m),
            y0=np.zeros(p) if y0 is None else _checks.vector(y0, "y0", p),
            output_names=_names(output_names, "output_names", "y", p),
            input_names=_names(input_names, "input_names", "u", m),
        )

    @classmethod
    def from_control(cls, frd: Any, *, std: ArrayLike | None = None) -> FrequencyResponse:
        """From python-control's `FrequencyResponseData`. Its ``dt=True`` is taken as 1."""
        if not isinstance(frd, import_extra("control", "control").FrequencyResponseData):
            raise TypeError(
                f"frd must be python-control's FrequencyResponseData; got {type(frd).__name__}"
            )
        gains = frd.frdata if hasattr(frd, "frdata") else frd.fresp
        return cls(
            frd.omega,
            np.moveaxis(gains, -1, 0),
            std=std,
            dt=float(frd.dt or 0),
            output_names=frd.output_labels,
            input_names=frd.input_labels,
        )

    def to_control(self) -> Any:
        """As python-control's `FrequencyResponseData`, which has no place for `std`."""
        if not np.diff(self.omega).all():
            raise ValueError(
                "python-control needs each frequency once, and omega repeats "
                f"{self.omega[np.argmin(np.diff(self.omega))]:g}: pick or average the rows first"
            )
        outputs, inputs = (
            [name.replace(".", "_") for name in names]  # a dot there parts a system from a signal
            for names in (self.output_names, self.input_names)
        )
        gains, control = np.moveaxis(self.H, 0, -1), import_extra("control", "control")
        return control.frd(gains, self.omega, dt=self.dt, outputs=outputs, inputs=inputs)

    @property
    def frequency(self) -> Array:
        """`omega` in cycles per time unit, which is Hz if that is the second."""
        return self.omega / (2 * np.pi)

    @property
    def noise_std(self) -> Array | None:
        """The part of `std` that is due to noise, if `distortion` tells the two apart."""
        if self.std is None or self.distortion is None:
            return None
        return np.sqrt(np.maximum(self.std**2 - self.distortion**2, 0.0))

    @property
    def n_outputs(self) -> int:
        """The length of the second axis of `H`."""
        return self.H.shape[1]

    @property
    def n_inputs(self) -> int:
        """The length of the third axis of `H`."""
        return self.H.shape[2]

    def plot(self, model: Any = None, *, unit: str = "rad/s") -> Any:
        """The same as `plot_bode`."""
        return self.plot_bode(model, unit=unit)

    def plot_bode(self, model: Any = None, *, unit: str = "rad/s") -> Any:
        """Draw gain and phase in their 95% band, over "rad/s" or "Hz"; returns the figure.

        A linear `model` is drawn beside the data, and a `Fit` also with its own band.
        """
        from ..plotting.frequency import plot_bode

        return plot_bode(self, model, unit)

    def plot_nyquist(
        self, model: Any = None, *, unit: str = "rad/s", impedance: bool = False
    ) -> Any:
        """As `plot_bode`, in the complex plane. `impedance` turns the imaginary axis down."""
        from ..plotting.frequency import plot_nyquist

        return plot_nyquist(self, model, unit, impedance)

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, rows: Any) -> FrequencyResponse:
        if isinstance(rows, tuple) or (picked := np.arange(len(self))[rows]).ndim != 1:
            raise TypeError(
                "a FrequencyResponse takes a slice, a mask or indices of its rows, as in "
                f"response[response.omega < 10]; got {rows!r}"
            )
        fields = self._to_fields()
        lines = {name: fields[name][picked] for name in _BY_LINE if fields[name] is not None}
        return FrequencyResponse(**fields | lines)

    def __repr__(self) -> str:
        return (
            f"FrequencyResponse({len(self)} frequencies, omega {self.omega[0]:g} to "
            f"{self.omega[-1]:g}, dt={self.dt:g}, outputs={list(self.output_names)}, "
            f"inputs={list(self.input_names)})"
        )


def _frequencies(value: ArrayLike, dt: float) -> Array:
    omega = _checks.vector(value, "omega")
    if not omega.size:
        raise ValueError("omega must hold at least one frequency; got none")
    if omega.min() < 0:
        raise ValueError(
            f"omega must not be negative; got {omega.min():g}. Keep the positive half of a spectrum"
        )
    if omega.max() * dt > np.pi * (1 + ROUNDING):
        raise ValueError(
            f"omega must end by the Nyquist frequency, pi / dt = {np.pi / dt:g} radians per time "
            f"unit; got {omega.max():g}"
        )
    return omega


def _gains(value: Any, count: int) -> NDArray[np.complex128]:
    try:
        given = np.ma.asarray(value)
    except ValueError as error:
        raise ValueError("H must be a rectangular array; its rows differ") from error
    if given.dtype.kind not in "cfiu":
        raise TypeError(f"H must hold complex numbers; got {given.dtype}")
    gains = np.ma.filled(given.astype(complex), np.nan)
    if gains.ndim not in (1, 3) or len(gains) != count or not gains.size:
        raise ValueError(
            f"H must have shape ({count},) or ({count}, n_outputs, n_inputs), frequency first; "
            f"got shape {gains.shape}"
        )
    _checks.real_array(abs(gains), "H", nan_ok=True)
    if np.isnan(gains).all():
        raise ValueError("H must hold a measured value; got only NaN")
    return gains.reshape(count, 1, 1) if gains.ndim == 1 else gains


def _deviations(value: ArrayLike | None, name: str, gains: NDArray[np.complex128]) -> Array | None:
    if value is None:
        return None
    given = _checks.real_array(value, name, nan_ok=True)
    if given.shape not in ((), gains.shape[:1], gains.shape):
        raise ValueError(
            f"{name} must be a scalar or have shape ({len(gains)},) or {gains.shape}; "
            f"got shape {given.shape}"
        )
    full = np.broadcast_to(given.reshape(-1, 1, 1) if given.ndim < 3 else given, gains.shape)
    if (faults := ~(full >= 0) & ~np.isnan(gains)).any():
        raise ValueError(
            f"{name} must be at least 0 wherever H is measured; in row "
            f"{np.argwhere(faults)[0, 0]} it is {full[faults][0]}"
        )
    return full


def _shares(value: ArrayLike | None, name: str, gains: NDArray[np.complex128]) -> Array | None:
    if value is None:
        return None
    shares = _checks.series(value, name, gains.shape[1], len(gains))
    if (faults := (shares < 0) | (shares > 1)).any():
        raise ValueError(f"{name} must lie between 0 and 1; got {shares[faults][0]:g}")
    return shares
