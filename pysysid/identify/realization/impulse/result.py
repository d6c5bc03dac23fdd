"""The fit that the three front ends return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._checks import Array
from ....models.modal import ModalModel
from ...estimation.fit import Fit
from ..hankel_svd import Complex, HankelSVD
from .forms import Form
from .model import with_poles
from .projection import Noises, Series

RIVALS_SHOWN = 4
PAIR_FIGURES = ("frequency", ".6g"), ("damping", ".3g")
REAL_FIGURES = (("time_constant", ".6g"),)


class Structure(NamedTuple):
    """A set of multiplicities that was fitted, and how it fared."""

    multiplicities: tuple[int, ...]
    misfit: float
    score: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModalFit(Fit):
    """The `Fit` from `realize_impulse`, `realize_derivatives` or `realize_moments`.

    Its model is a `ModalModel`. `parameters` and `std` line up with ``model.poles``: a real pole is
    one parameter, and a conjugate pair is its real part followed by its imaginary part. `std` is
    None if no value was spare to measure the noise. It holds for the chosen structure, and is 0 for
    a constant.

    Attributes
    ----------
    misfit : float
        The norm of the residual over that of the data, each channel on the scale of its peak.
    resolution : (n_poles,)
        How far from each of ``model.poles`` the poles that it stands for could lie unnoticed:
        close ones with residues in a ratio of up to 4, or a slow one for the constant. None if
        `std` is.
    candidates : tuple of (multiplicities, misfit, score)
        The chosen structure, then the others tried, closest first. The score is twice the log of
        the odds against a structure: below about 6, the data hardly tell it from the chosen one.

    Examples
    --------
    A double pole at -1 is found as one, in spite of the noise:

    >>> t = 0.05 * np.arange(200)
    >>> w = (1 + 2 * t) * np.exp(-t) + np.random.default_rng(0).normal(0, 0.001, 200)
    >>> fit = ps.realize_impulse(w, dt=0.05)
    >>> print(fit.parameters.round(2), fit.model.multiplicities, f"{fit.misfit:.3f}")
    [-1.] [2] 0.002
    """

    misfit: float
    candidates: tuple[Structure, ...]
    _form: Form
    _values: Array
    _residual: Array
    _svd: HankelSVD
    resolution: Array | None = None
    _noises: Noises | None = None
    _channel_names: tuple[str, ...] = ()
    _doubts: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_series"}

    def plot(self) -> Any:  # type: ignore[override]
        """Draw the data, the model and the residual; returns the matplotlib figure."""
        from ....plotting.realization import plot_modal_fit

        x, x_label, y_label = self._form.abscissa(len(self._values))
        title = f"Order {self.order}, multiplicities {tuple(self.model.multiplicities.tolist())}"
        values, residual = (each.reshape(len(x), -1) for each in (self._values, self._residual))
        count = values.shape[1]
        names = self._channel_names or [f"y{i + 1}" if count > 1 else y_label for i in range(count)]
        return plot_modal_fit(x, values, residual, names, x_label, title)

    def plot_stabilization(self) -> Any:
        """Draw the poles found at each order: those of the system stay put, and noise wanders.

        Returns the matplotlib figure.
        """
        from ....plotting.realization import plot_stabilization

        ladder = [self._poles(roots) for roots in self._svd.ladder(self.order)]
        return plot_stabilization(ladder, self.model.poles)

    def _poles(self, roots: Complex) -> Complex:
        return np.array([self._form.pole(root) for root in roots if root])

    @cached_property
    def _series(self) -> Series:
        return Series(self._values.reshape(len(self._values), -1), getattr(self._form, "start", 0))

    def _model_at(self, parameters: Array, rng: np.random.Generator | None = None) -> ModalModel:
        return with_poles(self.model, parameters, self._series, self._noises, self._form, rng)

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Callable[[Array], Any]:
        return lambda offset: self._model_at(centre + offset, rng)

    def _examine(self) -> list[str]:
        return list(self._doubts)

    def _mode_lines(self) -> list[str]:
        """A row for each distinct pole, with the digits that exact data deserve."""
        model, modes, lines = self.model, self.modes(), [""]
        for i in np.flatnonzero(model.poles.imag >= 0):
            pole, m = model.poles[i], model.multiplicities[i]
            k = np.argmin(abs(modes.pole - pole))
            parts = [
                f"{name.replace('_', ' ')} {getattr(modes, name)[k]:{form}}"
                + ("" if (std := getattr(modes, f"{name}_std")) is None else f" +- {std[k]:.2g}")
                for name, form in (PAIR_FIGURES if pole.imag else REAL_FIGURES)
            ]
            if not pole and m == 1:
                parts = ["constant"]
            parts += [f"multiplicity {m}"] * int(m > 1) + ["unstable"] * int(pole.real > 0)
            parts.append(f"pole {pole.real:.6g}" + f" +- {pole.imag:.6g}i" * bool(pole.imag))
            if self.resolution is not None:
                parts.append(f"resolution {self.resolution[i]:.2g}")
            lines.append("  " + ", ".join(parts))
        return lines

    def _evidence(self) -> list[tuple[str, str]]:
        rows = [("misfit", f"{self.misfit:.3g} of the data's norm")]
        if self.model.delay:
            rows.append(("delay", f"{self.model.delay:.6g}"))
        if self._noises and any(noise.n_parameters for noise in self._noises):
            rows.append(("noise", "; ".join(map(str, self._noises))))
        for i, rival in enumerate(self.candidates[1 : 1 + RIVALS_SHOWN]):
            text = f"{rival.multiplicities}: misfit {rival.misfit:.3g}, score {rival.score:.1f}"
            rows.append(("" if i else "rivals", text))
        return rows
