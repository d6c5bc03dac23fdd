"""What `fit_transfer_function` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.modes import Modes
from ...models.transfer_function import TransferFunction
from ..estimation.evidence import Evidence
from ..estimation.fit import Fit
from ..validation.findings import examine, on_innovations, on_loop, on_poles, too_few_samples
from .states import joined, noise_filter, side_by_side

PLAIN = "not modelled: the fit is least squares"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransferFit(Fit):
    """A `Fit` of a transfer function for each input. Its `order` and modes are theirs.

    Attributes
    ----------
    paths : tuple of TransferFunction
        One for each input, with its dead time and the operating point.
    noise_model : TransferFunction or None
        C / D, in z at the usual interval between measurements; None if `model` carries no noise.
    noise_variance : float
        Of the white noise that drives `noise_model`; without one, of the residuals.
    at_rest : bool
        Whether the plant started in equilibrium.
    surplus : (k, 2)
        The [pole, zero] pairs that cancel within the uncertainty.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u = np.repeat(rng.standard_normal(30), 10)
    >>> y = ps.TransferFunction(3, [1, 2], dt=0).simulate(u, dt=0.1) + rng.normal(0, 0.1, (300, 1))
    >>> fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), n_poles=1)
    >>> print(fit.parameter_names, fit.parameters.round(1))
    ('den[1]', 'num[0]') [2.  3.1]
    >>> print(f"{fit.noise_variance:.2f}", len(fit.paths))
    0.01 1
    """

    noise_variance: float
    noise_model: TransferFunction | None = None
    surplus: Array
    at_rest: bool
    _explained: float
    _predicted: float | None = None
    _disturbance: str = PLAIN
    _paths: tuple[TransferFunction, ...] = ()
    _integrators: tuple[int, ...] = (0,)  # of each path
    _known_integrators: tuple[int, ...] = (0,)
    _delay_stds: tuple[float | None, ...] = (None,)  # of those that were chosen in whole samples

    @property
    def paths(self) -> tuple[TransferFunction, ...]:
        """A `TransferFunction` for each input."""
        return self._paths or (self.model,)

    @cached_property
    def _kinds(self) -> Any:
        """Of each parameter: den, num, delay, c or d."""
        return np.array([name.rpartition(" ")[2].partition("[")[0] for name in self._names])

    @cached_property
    def _places(self) -> list[slice]:
        """Of each path's parameters. Those of the noise follow."""
        is_den, end = self._kinds == "den", np.count_nonzero(~np.isin(self._kinds, ["c", "d"]))
        firsts = np.flatnonzero(is_den & ~np.append(False, is_den[:-1]))
        return [slice(*ends) for ends in pairwise([*firsts, end])]

    def _model_at(self, parameters: Array) -> Any:
        paths = [self._path_at(j, parameters) for j in range(len(self.paths))]
        if (noise := self.noise_model) is None:
            return side_by_side(paths) if len(paths) > 1 else paths[0]
        if self._places[-1].stop < len(parameters):
            c, d = (np.append(1.0, parameters[self._kinds == kind]) for kind in "cd")
            noise = noise_filter(c, d, noise.dt)
        return joined(paths, noise, self.noise_variance, self._measured)

    def _path_at(self, j: int, parameters: Array) -> TransferFunction:
        path, own, kinds = self.paths[j], parameters[self._places[j]], self._kinds[self._places[j]]
        den, num, delay = (own[kinds == kind] for kind in ("den", "num", "delay"))
        rest, factor = _less_integrators(np.append(1.0, den), self._integrators[j], path.dt)
        changes = {"num": num, "den": np.convolve(rest, factor)}
        if delay.size:
            changes["delay"] = delay[0]
        return TransferFunction(**path._to_fields() | changes)

    @cached_property
    def _plant(self) -> TransferFit:
        return self if self.noise_model is None else self._of_inputs(0, len(self.paths))

    def _of_inputs(self, first: int, end: int) -> TransferFit:
        """The fit of those paths, without noise."""
        own = slice(self._places[first].start, self._places[end - 1].stop)
        paths = self.paths[first:end]
        return replace(
            self,
            model=side_by_side(paths) if len(paths) > 1 else paths[0],
            parameters=np.asarray(self.parameters)[own],
            parameter_names=tuple(self._names[own]),
            covariance=np.asarray(self.covariance)[own, own],
            std=None,
            noise_model=None,
            _paths=paths,
            _integrators=self._integrators[first:end],
            _known_integrators=self._known_integrators[first:end],
            _delay_stds=self._delay_stds[first:end],
        )

    def __getstate__(self) -> dict[str, Any]:
        caches = ("_plant", "_places", "_kinds")
        return {name: value for name, value in super().__getstate__().items() if name not in caches}

    @property
    def _measured(self) -> int:
        return int(Evidence.of(record.y for record in self._records).values)

    def _examine(self) -> list[str]:
        found = too_few_samples(self._measured, len(self._names) + 1, self._explained > 99.9999)
        # Under feedback, only the innovations of a right model owe nothing to the input.
        predicts = self._places[-1].stop < len(self._names)
        advice = "try more poles or zeros, or a delay"
        found += on_loop(self) + examine(self, 1 if predicts else None, advice, self._on_poles())
        if predicts and not found:
            return on_innovations(self, "try a noise model of higher orders, or noise='auto'")
        return found

    def _on_poles(self) -> list[str]:
        names, several = self._records[0].input_names, len(self.paths) > 1
        return [
            f"from {names[j]!r}, " * several + finding
            for j, known in enumerate(self._known_integrators)
            for finding in on_poles(self._of_inputs(j, j + 1), known)
        ]

    def _evidence(self) -> list[tuple[str, str]]:
        rows, several = [], len(self.paths) > 1
        for j, path in enumerate(self.paths):
            title = f"from {self._records[0].input_names[j]}" if several else "model"
            figures = self._of_inputs(j, j + 1)._figures()
            rows += [(title, repr(path)), *((f"  {label}", text) for label, text in figures)]
        rows.append(("disturbance", self._disturbance))
        spread = f"{math.sqrt(self.noise_variance):.3g}"
        if self.noise_model is not None:
            rows.append(("noise model", f"{self.noise_model!r}, on white noise of std {spread}"))
        explained = f"{self._explained:.1f}%"
        if self._predicted is None:
            explained += f" (residual std {spread})"
        else:
            explained += f" simulated, {self._predicted:.1f}% one step ahead"
        rows += [
            ("start", "at rest" if self.at_rest else "from an estimated state"),
            ("fit", explained),
        ]
        return rows + [
            ("surplus", f"the pole {pole:.4g} and the zero {zero:.4g} may cancel, within error")
            for pole, zero in self.surplus
        ]

    def _figures(self) -> list[tuple[str, str]]:
        """The one path as a gain, lags, leads and a dead time, each with its standard error."""
        count, dt = self._integrators[0], self.model.dt

        def lags(path: TransferFunction) -> TransferFunction:
            return TransferFunction(1.0, _less_integrators(path.den, count, dt)[0], dt=dt)

        def leads(path: TransferFunction) -> TransferFunction:
            return TransferFunction(1.0, path.num, dt=dt)

        def gain(path: TransferFunction) -> Any:
            top, bottom = (np.polyval(p, float(bool(dt))) for p in (path.num, lags(path).den))
            with np.errstate(all="ignore"):
                return top / bottom / (dt or 1.0) ** count

        per = {0: "", 1: " per time unit (it integrates)"}.get(
            count, f" per time unit^{count} (it integrates {count} times)"
        )
        rows = [("gain", _with_error(gain(self.model), self._std_of(gain)) + per)]
        rows += _factor_rows(self._modes_of(lags), "")
        if not dt and self.model.num.any():  # sampling adds zeros that mean little
            rows += _factor_rows(self._modes_of(leads), "zero: ")
        delay = self.model.delay
        if self._kinds[-1] == "delay":
            rows.append(("dead time", _with_error(delay, np.asarray(self.std)[-1])))
        elif (std := self._delay_stds[0]) is not None:
            rows.append(
                ("dead time", f"{_with_error(delay, round(std / dt, 2) * dt)} (in whole samples)")
            )
        elif delay:
            rows.append(("dead time", f"{delay:.5g} (given)"))
        return rows


def _less_integrators(den: Array, count: int, dt: float) -> tuple[Array, Array]:
    """A denominator's other factor, and that of so many integrators."""
    factor = np.atleast_1d(np.poly([float(bool(dt))] * count)).astype(float)
    return (np.polydiv(den, factor)[0] if count else den), factor


def _factor_rows(modes: Modes, prefix: str) -> list[tuple[str, str]]:
    def figure(name: str, i: int) -> str:
        std = getattr(modes, f"{name}_std")
        return _with_error(getattr(modes, name)[i], math.inf if std is None else std[i])

    rows = []
    for i, damping in enumerate(modes.damping):
        if abs(damping) == 1 or not modes.frequency[i]:
            rows.append((f"{prefix}time constant", figure("time_constant", i)))
        else:
            text = f"{figure('frequency', i)} cycles per time unit, damping {figure('damping', i)}"
            rows.append((f"{prefix}frequency", text))
    return rows


def _with_error(value: Any, std: Any) -> str:
    return f"{float(value):.5g} +- {float(std):.2g}"
