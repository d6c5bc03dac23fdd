"""Bode and Nyquist plots of a measured response, beside a model and the uncertainty of each."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..identify.estimation.fit import Fit
from ..identify.frequency.comparison import as_measured
from ..models.structure import ComplexArray
from ..records.frequency_response import FrequencyResponse
from .fit_page import LINE_HEIGHT, MOST_OUTPUTS, WIDTH, _draw_text, _findings, _table
from .linear import _lag, _undelayed_response, draw_curve
from .spread import LEVEL, Spread
from .style import COLORS, MEASURED, literal, new_figure, styled

UNITS = {"rad/s": 1.0, "Hz": 2 * np.pi}
# The radius that holds `LEVEL` of a circular complex error, in its `std`.
RADIUS = math.sqrt(-math.log(1 - LEVEL))
MOST_CIRCLES, LABELS = 150, 5


class Scene:
    """A response, and optionally a model or a fit, as the curves to draw."""

    def __init__(
        self, data: FrequencyResponse, model: Any, unit: str, omega: ArrayLike | None = None
    ) -> None:
        self.unit = _checks.choice(unit, "unit", UNITS)
        if not data.omega[-1]:
            raise ValueError("a plot needs a frequency above zero; omega holds only 0")
        self.data = data = data[data.omega > 0]
        self.outputs = list(range(min(data.n_outputs, MOST_OUTPUTS)))
        self.radius = None if data.std is None else RADIUS * data.std
        self.model = model.model if isinstance(model, Fit) else model
        self.spread = Spread(model) if isinstance(model, Fit) and model._is_linear else None
        if model is None:
            return
        self.errors = data.H - self.response(self.model, data.omega)
        self.omega = self._grid() if omega is None else np.sort(_checks.vector(omega, "omega"))
        if not self.omega.size or self.omega[0] <= 0:
            raise ValueError(f"omega must hold positive frequencies; got {self.omega[:1]}")
        self._curves: dict[Any, ComplexArray] = {}
        self.curve = self._drawn(self.model)
        sizes = [np.nansum(abs(each) ** 2, axis=(0, 2)) for each in (self.errors, data.H)]
        self.ranking = np.argsort(-sizes[0] / (sizes[1] + 1e-300))
        self.outputs = sorted(self.ranking[:MOST_OUTPUTS])

    def response(self, model: Any, omega: Array) -> ComplexArray:
        model = as_measured(model, self.data)
        return _undelayed_response(model, omega) * np.exp(-1j * _lag(model, omega))

    def with_band(self, quantity: Any) -> Array:
        """``quantity(response)`` along the model's curve, in rows as for `draw_curve`."""
        with np.errstate(all="ignore"):
            centre = quantity(self.curve)
            band = self.spread and self.spread.band(lambda m: quantity(self._drawn(m)))
        return centre[None] if band is None else np.concatenate([centre[None], band])

    def title(self, text: str) -> str:
        if self.radius is not None or (self.spread and self.spread.models):
            text += ", with 95% bands"
        if len(self.outputs) < self.data.n_outputs:
            which = "the first" if self.model is None else "the worst"
            text += f": {which} {len(self.outputs)} of {self.data.n_outputs} outputs"
        return text

    def _drawn(self, model: Any) -> ComplexArray:
        """The curve of the model or of one drawn from the fit, kept for the next panel."""
        if model not in self._curves:
            self._curves[model] = self.response(model, self.omega)
        return self._curves[model]

    def _grid(self) -> Array:
        low, high = self.data.omega[[0, -1]]
        grids = np.geomspace(low, high, 250), np.linspace(low, high, 250)
        # Evenly around the circle that each resonance draws.
        modes, angles = self.model.modes(), np.tan(np.linspace(-1.45, 1.45, 48))[:, None]
        sharp = (modes.pole.imag > 0) & (abs(modes.damping) < 0.2)
        circles = 2 * np.pi * modes.frequency[sharp] * (1 + modes.damping[sharp] * angles)
        omega = np.unique(np.concatenate([*grids, circles.ravel()]))
        return omega[(low <= omega) & (omega <= high)]


def plot_bode(
    data: FrequencyResponse, model: Any, unit: str, omega: ArrayLike | None = None
) -> Any:
    scene, m = Scene(data, model, unit, omega), data.n_inputs
    figure, axes = new_figure(2, m, size=(5.5 + 2.5 * m, 5.8), sharex=True, sharey="row")
    _draw_bode(axes, scene)
    return _finished(figure, axes[0, 0], scene.title("Frequency response"))


def plot_nyquist(data: FrequencyResponse, model: Any, unit: str, impedance: bool) -> Any:
    scene, impedance = Scene(data, model, unit), _checks.flag(impedance, "impedance")
    p, m = len(scene.outputs), data.n_inputs
    figure, axes = new_figure(p, m, size=(3.5 + 3 * m, 2.6 + 2.6 * p))
    _draw_nyquist(
        dict(zip(((i, j) for i in scene.outputs for j in range(m)), axes.flat, strict=True)),
        scene,
        impedance,
    )
    return _finished(figure, axes[0, 0], scene.title("Impedance" if impedance else "Nyquist plot"))


def plot_page(fit: Any, unit: str) -> Any:
    """A `FrequencyFit`'s Bode plot, errors, worst Nyquist plot, modes and findings."""
    scene, m = Scene(fit.data, fit, unit), fit.data.n_inputs
    notes = [scene.spread.note] if scene.spread and scene.spread.note else []
    table, findings = _table(fit), _findings(fit, notes)
    heights = [6.8, 0.4 + LINE_HEIGHT * max(len(table), len(findings))]
    figure, _ = new_figure(size=(WIDTH, 0.4 + sum(heights)))
    figure.clear()
    plots, text = figure.subfigures(2, height_ratios=heights)
    left, right = plots.subfigures(1, 2, width_ratios=[1 + 0.5 * m, 1])
    axes = styled(left.subplots(3, m, sharex=True, sharey="row", squeeze=False))
    _draw_bode(axes, scene)
    _draw_errors(axes[2], scene)
    _finished(left, axes[0, 0], scene.title("Frequency response"), "normal")
    i = scene.ranking[0]
    j = np.argmax(np.nansum(abs(scene.errors[:, i]) ** 2, axis=0))
    _draw_nyquist({(i, j): styled(right.subplots(squeeze=False))[0, 0]}, scene, False)
    right.suptitle("Nyquist plot" + " of the worst channel" * (fit.data.H[0].size > 1))
    _draw_text(text, table, findings)
    figure.suptitle(f"{fit.method}: order {fit.order}", fontweight="bold")
    return figure


def _draw_bode(axes: Any, scene: Scene) -> None:
    data, scale = scene.data, UNITS[scene.unit]
    phase = _unwrapped(data.H)
    if scene.model is not None:
        # A delay turns the phase too fast to unwrap, so it is taken out and put back.
        lag = _lag(scene.model, scene.omega)
        turned = _unwrapped(scene.curve * np.exp(1j * lag)) - lag
        curves = scene.with_band(
            lambda H: np.stack([_decibels(H), np.degrees(turned + np.angle(H / scene.curve))], -1)
        )
        nearest = turned[np.minimum(np.searchsorted(scene.omega, data.omega), len(turned) - 1)]
        phase = nearest + np.angle(data.H * np.exp(-1j * nearest))
    for j, (top, bottom, *_) in enumerate(axes.T):
        for k, i in enumerate(scene.outputs):
            H, angle, x = data.H[:, i, j], np.degrees(phase[:, i, j]), data.omega / scale
            colour, name = _look(scene, k)
            top.plot(x, _decibels(H), label=name, **_dots(len(H), colour))
            bottom.plot(x, angle, **_dots(len(H), colour))
            if scene.radius is not None:
                share = scene.radius[:, i, j] / np.maximum(abs(H), 1e-300)
                swing = np.degrees(np.where(share < 1, np.arcsin(np.minimum(share, 1)), np.pi))
                shade = {"color": colour, "alpha": 0.18, "linewidth": 0}
                top.fill_between(
                    x, *_decibels(H * [np.maximum(1 - share, 0.1), 1 + share]), **shade
                )
                bottom.fill_between(x, angle - swing, angle + swing, **shade)
            if scene.model is not None:
                line: Any = {
                    "color": COLORS[0] if colour == MEASURED else "black",
                    "linewidth": 1.0,
                }
                label = "model" if k == len(scene.outputs) - 1 else None
                draw_curve(top, scene.omega / scale, curves[:, :, i, j, 0], label=label, **line)
                draw_curve(bottom, scene.omega / scale, curves[:, :, i, j, 1], **line)
        bottom.yaxis.get_major_locator().set_params(steps=[1, 1.5, 3, 4.5, 9, 10])
        axes[-1, j].set(xscale=_scale(scene), xlabel=f"frequency ({scene.unit})")
        if data.n_inputs > 1:
            top.set_title(f"from {literal(data.input_names[j])}", fontsize="medium")
    axes[0, 0].set_ylabel("gain (dB)")
    axes[1, 0].set_ylabel("phase (degrees)")


def _draw_errors(axes: Any, scene: Scene) -> None:
    x = scene.data.omega / UNITS[scene.unit]
    for j, ax in enumerate(axes):
        for k, i in enumerate(scene.outputs):
            colour = _look(scene, k)[0]
            ax.plot(x, _decibels(scene.errors[:, i, j]), **_dots(len(x), colour))
            if scene.radius is not None:
                ax.plot(x, _decibels(scene.radius[:, i, j]), color=colour, linewidth=0.8)
    axes[0].set_ylabel("error" + " and its 95% bound" * (scene.radius is not None) + " (dB)")


def _draw_nyquist(axes: dict[tuple[Any, Any], Any], scene: Scene, impedance: bool) -> None:
    data = scene.data

    def parts(points: ComplexArray) -> tuple[Any, Any]:
        return points.real, -points.imag if impedance else points.imag

    if scene.model is not None:  # the band lies across the curve
        across = 1j * np.exp(1j * np.angle(np.gradient(scene.curve, axis=0)))
        reach = scene.with_band(lambda H: (H / across).real)
        edges = scene.curve + across * (reach - reach[0])
    for (i, j), ax in axes.items():
        H = data.H[:, i, j]
        ax.plot(*parts(H), label="measured", **_dots(len(H), MEASURED))
        path = np.nancumsum(abs(np.diff(H, prepend=H[0])))
        if scene.radius is not None:
            ring = np.exp(2j * np.pi * np.linspace(0, 1, 25))
            rows = _spaced(path, MOST_CIRCLES) if len(H) > MOST_CIRCLES else slice(None)
            rings = H[rows] + scene.radius[rows, i, j] * ring[:, None]
            ax.fill(*parts(rings), color=MEASURED, alpha=0.13, linewidth=0)
        for row in _apart(H, _spaced(path, LABELS)):
            label = f" {data.omega[row] / UNITS[scene.unit]:.4g} {scene.unit}"
            ax.plot(*parts(H[row]), ".", color=COLORS[1], zorder=3)
            ax.annotate(label, parts(H[row]), fontsize="small", color=COLORS[1], va="bottom")
        if scene.model is not None:
            ax.plot(*parts(scene.curve[:, i, j]), color=COLORS[0], linewidth=1.0, label="model")
            if len(edges) > 1:
                outline = np.append(edges[1, :, i, j], edges[2, ::-1, i, j])
                ax.fill(*parts(outline), color=COLORS[0], alpha=0.22, linewidth=0)
        ax.locator_params(axis="x", nbins=5)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set(xlabel="real part", ylabel="minus the " * impedance + "imaginary part")
        if data.H[0].size > 1:
            title = f"{data.output_names[i]} from {data.input_names[j]}"
            ax.set_title(literal(title), fontsize="medium")


def _finished(figure: Any, ax: Any, title: str, weight: str = "bold") -> Any:
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) > 1:
        figure.legend(
            handles, labels, loc="outside lower center", ncols=7, frameon=False, markerscale=2
        )
    figure.suptitle(title, fontweight=weight)
    figure.align_ylabels()
    return figure


def _look(scene: Scene, k: int) -> tuple[str, str]:
    """The colour and the name of the k-th output that is drawn."""
    if scene.data.n_outputs == 1:
        return MEASURED, "measured"
    return COLORS[k], literal(scene.data.output_names[scene.outputs[k]])


def _dots(count: int, colour: str) -> dict[str, Any]:
    size = 5 if count < 200 else 2.5
    return {"marker": ".", "linestyle": "", "markersize": size, "mew": 0, "color": colour}


def _scale(scene: Scene) -> str:
    """A logarithmic axis would crowd a narrow band, or a structure's resonances."""
    omega = scene.data.omega
    is_even = np.median(omega) > omega[-1] / 4
    has_peaks = (
        scene.model is not None and np.count_nonzero(abs(scene.model.modes().damping) < 0.1) > 1
    )
    return "linear" if is_even and (omega[-1] < 30 * omega[0] or has_peaks) else "log"


def _spaced(path: Any, count: int) -> Any:
    """About that many rows, evenly along a curve whose length up to each row is `path`."""
    return np.unique(np.searchsorted(path, np.linspace(0, 1, count) * path[-1]))


def _apart(H: ComplexArray, rows: Any) -> list[int]:
    """Those of the `rows` whose labels would not run into each other."""
    kept: list[int] = []
    for row in rows[np.isfinite(H[rows])]:
        if (abs(H[kept] - H[row]) > 0.1 * np.nanmax(abs(H - H[row]))).all():
            kept.append(row)
    return kept


def _decibels(H: Any) -> Any:
    return 20 * np.log10(np.where(np.isfinite(H) & (H != 0), abs(H), np.nan))


def _unwrapped(H: Any) -> Any:
    """The phase (F, p, m), across gaps, starting between -270 and 90 degrees or so."""
    phase = np.angle(H)
    for channel in phase.reshape(len(H), -1).T:
        if (known := np.isfinite(channel)).any():
            turned = np.unwrap(channel[known])
            channel[known] = turned - 2 * np.pi * (turned[0] > np.pi / 2 + 0.3)
    return phase
