"""The result of `fit_nonlinear`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.nonlinear import NonlinearModel
from ..estimation.fit import Fit
from ..state_space import StateSpaceFit
from ..validation.findings import on_innovations, on_loop
from .model import Frame, plain_linear
from .problem import Estimate, Problem
from .system import System

CURVE_POINTS = 201


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearFit(Fit):
    """A `Fit` whose model is a linear system with static units, or the linear system alone.

    Attributes
    ----------
    kind : str
        "polynomial", "network", "spline", "hammerstein" or "wiener"; or "linear" if the data
        support none of them.
    units : int
        The number of static units.
    P0 : (n_states, n_states)
        The states' covariance over the data. ``model.prior`` holds it too, with their mean.
    curves : (units, 2, points)
        Each unit's argument and value, over the range that the data reached. A Hammerstein curve
        maps an input to what drives the dynamics, and a Wiener curve maps their response to an
        output. The data cannot tell the scale of the signal in between, so it is given the mean
        and spread of the measured one. Units in feedback have no physical scale.
    linear : StateSpaceFit
        The linear fit that the search began from.
    drift_states : int
        How many of the last states follow a drift in the outputs. `order` counts them.

    Examples
    --------
    >>> import scipy.signal
    >>> rng = np.random.default_rng(0)
    >>> u = rng.uniform(-2, 2, 300)
    >>> y = scipy.signal.lfilter([0, 1], [1, -0.7], np.tanh(2 * u)) + 0.02 * rng.normal(size=300)
    >>> fit = ps.fit_nonlinear(ps.Record(y, u, dt=1), 1, kind="hammerstein")
    >>> given, acting = fit.curves[0]
    >>> bool(np.corrcoef(acting, np.tanh(2 * given))[0, 1] > 0.999)
    True
    """

    kind: str
    units: int
    P0: Array
    curves: Array
    linear: StateSpaceFit
    drift_states: int = 0
    _rows: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...]
    _arguments: Any = None  # quantiles of each unit's argument
    _curve_labels: tuple[tuple[str, str], ...] = ()
    _system: System | None = None
    _frame: Frame | None = None
    _entries: Any = None  # where the parameters lie in the system's theta

    def plot_curve(self) -> Any:
        """Draw each unit's curve, over a histogram of where the data lay; returns the figure."""
        if not self.units:
            raise ValueError("this fit is linear, so it has no curve; kind= asks for one")
        from ...plotting.curves import plot_curves

        return plot_curves(self.curves, self._arguments, self._curve_labels, self.method)

    def _examine(self) -> list[str]:
        if not self.units:
            return [*self._notes, *self.linear.findings]
        advice = "the errors are coloured, so take a filter's covariances as a rough guide"
        return [*self._notes, *on_loop(self), *on_innovations(self, advice)]

    def _evidence(self) -> list[tuple[str, str]]:
        return list(self._rows)

    def _parameter_lines(self) -> list[str]:
        return []  # they hang on a basis that means nothing to the reader

    def _model_at(self, parameters: Array) -> NonlinearModel:
        if self._system is None or self._frame is None:
            return self._as_own(self.linear._model_at(parameters))
        system = self._system.copy()
        system.theta[self._entries] = parameters
        return self.model.replace(**self._frame.functions(system))

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Any:
        if self.units:
            return super()._sampler(centre, rng)
        draw = self.linear._sampler(centre, rng)
        return lambda offset: self._as_own(draw(offset))

    def _as_own(self, linear: Any) -> NonlinearModel:
        plain = plain_linear(linear)
        return self.model.replace(f=plain._f, h=plain._h)


def curves_of(
    problem: Problem, estimate: Estimate, inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> dict[str, Any]:
    """The fields of a `NonlinearFit` that describe its units."""
    system, path, signals = estimate.system, problem.path(estimate), problem.signals
    grid = np.linspace(path.z.min(axis=0), path.z.max(axis=0), CURVE_POINTS)
    curves, z = np.array([grid, system.units(grid)]).transpose(2, 0, 1).copy(), path.z.copy()
    labels = [(f"argument of unit {j + 1}", "value") for j in range(system.h)]
    if system.kind == "hammerstein":
        used, (centre, scale, _) = np.flatnonzero(signals.input_units.varies), signals.input_units
        u = centre + scale * path.r[:, system.n : -1]
        for j, i in enumerate(used):
            sign = np.copysign(1.0, np.cov(path.w[:, j], u[:, i])[0, 1])
            curves[j, 0] = _matched(curves[j, 0], z[:, j], u[:, i])
            curves[j, 1] = _matched(sign * curves[j, 1], sign * path.w[:, j], u[:, i])
            z[:, j], labels[j] = u[:, i], (inputs[i], f"{inputs[i]} as it acts")
    elif system.kind == "wiener":
        centre, scale, _ = signals.output_units
        for j, y in enumerate((centre + scale * path.y).T):
            curves[j] = _matched(curves[j, 0], z[:, j], y), centre[j] + scale[j] * curves[j, 1]
            z[:, j] = _matched(z[:, j], z[:, j], y)
            labels[j] = f"linear response behind {outputs[j]}", outputs[j]
    arguments = np.quantile(z, np.linspace(0, 1, 1000), axis=0).T
    return {"curves": curves, "_arguments": arguments, "_curve_labels": tuple(labels)}


def _matched(values: Array, signal: Array, target: Array) -> Array:
    """`values` under the shift and scale that give `signal` the mean and spread of `target`."""
    return target.mean() + (values - signal.mean()) * (target.std() / (signal.std() or 1.0))
