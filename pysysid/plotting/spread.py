"""A fit's uncertainty, as bands around curves and regions around poles."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import NumericalError, heard_warnings
from ..identify.estimation.fit import Fit
from ..identify.estimation.propagation import (
    depends_on,
    principal_moves,
    slopes_along,
    tracked_poles,
)
from ..models.structure import ComplexArray

DRAWS, LEVEL = 200, 0.95
# The reach of a region that holds `LEVEL`, in standard deviations: on a line, and in the plane.
ON_LINE, IN_PLANE = 1.96, math.sqrt(-2 * math.log(1 - LEVEL))


class Spread:
    """Models drawn from a fit, the same ones each time. `note` says what a figure leaves out."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.note = fit, ""
        try:
            with heard_warnings(muted=True):
                self.models = fit.sample(DRAWS, seed=0, undetermined="hold")
        except ValueError as error:
            self.models, self.note = [], f"No uncertainty is drawn: {error}"
        if self.models and fit._open_names:
            self.note = f"No band or region for what hangs on the undetermined {fit._open_names}"

    def band(self, curve: Callable[[Any], Array]) -> Array | None:
        """The edges (2, ...) that hold 95% of ``curve(model)``; NaN where it is undetermined."""
        if not self.models:
            return None
        centre = curve(self.fit.model)
        offsets = np.empty((len(self.models), *centre.shape), np.float32)
        unit = np.max(abs(centre), axis=0, where=np.isfinite(centre), initial=1e-300)
        with np.errstate(all="ignore"):
            for i, model in enumerate(self.models):
                try:
                    offsets[i] = np.clip((curve(model) - centre) / unit, -1e30, 1e30)
                except NumericalError:  # a draw that overflows lies outside, on either side
                    offsets[i] = (-1) ** i * 1e30
            tails = (1 - LEVEL) / 2, (1 + LEVEL) / 2
            edges = centre + unit * np.quantile(offsets, tails, axis=0, method="weibull")
        return np.where(self._is_open(curve).any(axis=0), np.nan, edges)

    def pole_regions(self) -> list[ComplexArray]:
        """The outline of each determined pole's linearised region; for a real pole, a segment."""
        if not self.models:
            return []
        poles, (centre, covariance) = self.fit.modes().pole, self._estimate

        def track(model: Any) -> ComplexArray:
            return tracked_poles(model, poles)

        moves = principal_moves(covariance)
        slopes = slopes_along(lambda values: track(self.fit._model_at(values)), centre, moves)
        turn, regions = np.linspace(0, 2 * np.pi, 61), []
        for i in np.flatnonzero(~self._is_open(track) & np.isfinite(slopes).all(axis=0)):
            parts = np.array([slopes[:, i].real, slopes[:, i].imag])
            values, axes = np.linalg.eigh(parts @ parts.T)
            ring = [1, 1j] @ (axes * np.sqrt(abs(values))) @ [np.cos(turn), np.sin(turn)]
            if poles[i].imag:
                regions += [poles[i] + IN_PLANE * ring, np.conj(poles[i] + IN_PLANE * ring)]
            else:
                regions.append(poles[i] + ON_LINE * ring)
        return regions

    @cached_property
    def _estimate(self) -> tuple[Array, Array]:
        return self.fit._estimate()

    def _is_open(self, function: Callable[[Any], Any]) -> Any:
        centre, covariance = self._estimate
        is_open = np.isinf(covariance.diagonal())
        return depends_on(lambda values: function(self.fit._model_at(values)), centre, is_open)
