"""The fit that the three front ends return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._checks import Array
from ...estimation.fit import Fit
from ..hankel_svd import Complex, HankelSVD
from .forms import Form

RIVALS_SHOWN = 4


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

    def plot(self) -> Any:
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

    def _pole_rows(self) -> list[tuple[str, str]]:
        model = self.model
        rows: list[tuple[str, str]] = []
        for i in np.flatnonzero(model.poles.imag >= 0):
            pole, m = model.poles[i], model.multiplicities[i]
            text = f"{pole.real:.6g}"
            if pole.imag:
                text += f" +- {pole.imag:.6g}i"
                text += f" (frequency {model.frequencies[i]:.6g}, damping {model.damping[i]:.3g})"
            text += f", multiplicity {m}" * int(m > 1) + ", unstable" * int(pole.real > 0)
            rows.append(("" if rows else "poles", text))
        return rows

    def _evidence(self) -> list[tuple[str, str]]:
        rows = [("misfit", f"{self.misfit:.3g} of the data's norm")]
        for i, rival in enumerate(self.candidates[1 : 1 + RIVALS_SHOWN]):
            text = f"{rival.multiplicities}: misfit {rival.misfit:.3g}, score {rival.score:.1f}"
            rows.append(("" if i else "rivals", text))
        return rows
