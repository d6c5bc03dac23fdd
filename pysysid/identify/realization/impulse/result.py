"""The fit that the three front ends return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._checks import Array
from ....models.modal import ModalModel
from ...estimation.fit import Fit
from ..hankel_svd import Complex, HankelSVD
from .forms import Form
from .model import with_poles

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
    """A `Fit` whose model is a `ModalModel`.

    `parameters` and `std` line up with ``model.poles``: a real pole is one parameter, and a
    conjugate pair is its real part followed by its imaginary part. `std` is None if no value was
    spare to measure the noise.

    Attributes
    ----------
    misfit : float
        The norm of the residual over that of the data.
    candidates : tuple of (multiplicities, misfit, score)
        The chosen structure, then its rivals, closest first. The score is twice the log of the
        odds against the rival: below about 10, the data hardly tell the two apart.
    """

    misfit: float
    candidates: tuple[Structure, ...]
    _form: Form
    _values: Array
    _residual: Array
    _svd: HankelSVD

    def plot(self) -> Any:  # type: ignore[override]
        """Draw the data, the model and the residual; returns the matplotlib figure."""
        from ....plotting.realization import plot_modal_fit

        x, x_label, y_label = self._form.abscissa(len(self._values))
        title = f"Order {self.order}, multiplicities {tuple(self.model.multiplicities.tolist())}"
        return plot_modal_fit(x, self._values, self._residual, (x_label, y_label, title))

    def plot_stabilization(self) -> Any:
        """Draw the poles found at each order: those of the system stay put, and noise wanders.

        Returns the matplotlib figure.
        """
        from ....plotting.realization import plot_stabilization

        ladder = [self._poles(roots) for roots in self._svd.ladder(self.order)]
        return plot_stabilization(ladder, self.model.poles)

    def _poles(self, roots: Complex) -> Complex:
        return np.array([self._form.pole(root) for root in roots if root])

    def _model_at(self, parameters: Array) -> ModalModel:
        return with_poles(self.model, parameters, self._values, self._form)

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Callable[[Array], Any]:
        """Fresh noise on the values gives the residues their own scatter, given the poles."""
        count = len(self._values)
        noise = np.hypot.reduce(self._residual) / max(count - self.order - len(centre), 1) ** 0.5
        return lambda offset: with_poles(
            self.model, centre + offset, rng.normal(self._values, noise, count), self._form
        )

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
            parts += [f"multiplicity {m}"] * int(m > 1) + ["unstable"] * int(pole.real > 0)
            parts.append(f"pole {pole.real:.6g}" + f" +- {pole.imag:.6g}i" * bool(pole.imag))
            lines.append("  " + ", ".join(parts))
        return lines

    def _evidence(self) -> list[tuple[str, str]]:
        rows = [("misfit", f"{self.misfit:.3g} of the data's norm")]
        for i, rival in enumerate(self.candidates[1 : 1 + RIVALS_SHOWN]):
            text = f"{rival.multiplicities}: misfit {rival.misfit:.3g}, score {rival.score:.1f}"
            rows.append(("" if i else "rivals", text))
        return rows
