"""Bode, step and pole-zero plots of a linear model, with a fit's uncertainty if there is one."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..models.linear import LinearModel
from ..models.responses import frequency_points
from ..models.structure import ComplexArray
from .style import COLORS, MEASURED, literal, new_figure

if TYPE_CHECKING:
    from ..identify.estimation.fit import Fit
    from .spread import Spread

# A pole this much slower than the fastest is drawn as an integrator.
SLOWEST = 1e-8
# Up to this condition number of the eigenvectors, partial fractions are exact to the eye.
WELL_SEPARATED = 1e5


def plot_bode(model: LinearModel, omega: ArrayLike | None, spread: Spread | None = None) -> Any:
    p, m = _channels(model, "plot_bode()")
    omega = frequencies(model) if omega is None else np.sort(_checks.vector(omega, "omega"))
    if not omega.size or omega[0] <= 0:
        raise ValueError(f"omega must hold positive frequencies; got {omega[:1]}")
    gain, phase = bode_curves(model, omega, spread)
    outputs, inputs = channel_names(model, spread.fit if spread else None)

    figure, axes = new_figure(2, m, size=(5.5 + 2.5 * m, 5.6), sharex=True)
    for j, (top, bottom) in enumerate(axes.T):
        for i in range(p):
            draw_curve(top, omega, gain[:, :, i, j], label=outputs[i])
            draw_curve(bottom, omega, phase[:, :, i, j])
        bottom.yaxis.get_major_locator().set_params(steps=[1, 1.5, 3, 4.5, 9, 10])
        bottom.set(xscale="log", xlabel="frequency (radians per time unit)", xmargin=0)
        top.set_xmargin(0)
        if m > 1:
            top.set_title(f"from {inputs[j]}", fontsize="medium")
    axes[0, 0].set_ylabel("gain (dB)")
    axes[1, 0].set_ylabel("phase (degrees)")
    if p > 1:
        figure.legend(axes[0, 0].lines, outputs, loc="outside right center", frameon=False)
    return _titled(figure, "Frequency response", spread, "bands")


def plot_step(model: LinearModel, t: ArrayLike | None, spread: Spread | None = None) -> Any:
    p, m = _channels(model, "plot_step()")
    t = _times(model) if t is None else np.sort(_checks.vector(t, "t"))
    response = _with_band(model.step_response(t), spread, lambda each: each.step_response(t))
    final = model.dc_gain() if model.is_stable() else None
    outputs, inputs = channel_names(model, spread.fit if spread else None)
    figure, axes = new_figure(p, m, size=(5.0 + 2.5 * m, 2.5 + 1.5 * p), sharex=True)
    for (i, j), ax in np.ndenumerate(axes):
        draw_curve(ax, t, response[:, :, i, j], steps=bool(model.dt))
        if final is not None:
            ax.axhline(final[i, j], color=MEASURED, linestyle=":", linewidth=1)
        ax.set(xlabel="time" * (i == p - 1), ylabel=f"change in {outputs[i]}" * (j == 0), xmargin=0)
        if i == 0 and m > 1:
            ax.set_title(f"from {inputs[j]}", fontsize="medium")
    return _titled(figure, "Response to a unit step", spread, "bands")


def plot_poles(model: LinearModel, spread: Spread | None = None) -> Any:
    model._system("plot_poles()")
    figure, axes = new_figure(size=(6.0, 5.6))
    draw_poles(axes[0, 0], model, spread)
    if model.poles.size:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    title = f"Poles and zeros in the {'z' if model.dt else 's'}-plane"
    return _titled(figure, title, spread, "regions")


def draw_poles(ax: Any, model: LinearModel, spread: Spread | None, *, close: bool = False) -> None:
    """With `close`, the view is that of the poles alone, with the point of zero frequency."""
    poles, zeros = model.poles, model.zeros
    if model.dt:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 1441))
        ax.plot(circle.real, circle.imag, color=MEASURED, linewidth=1)
        ax.set_aspect("equal", adjustable="box" if close else "datalim")
    else:
        ax.axvline(0.0, color=MEASURED, linewidth=1)
    style = {"mfc": "none", "ms": 6, "mew": 1.2} if spread else {"mfc": "none", "ms": 9, "mew": 1.8}
    for roots, marker, color, label in zip(
        (poles, zeros), "xo", COLORS, ("poles", "zeros"), strict=False
    ):
        if roots.size:
            ax.plot(roots.real, roots.imag, marker, color=color, label=label, zorder=3, **style)
    ax.set(xlabel="real part", ylabel="imaginary part")
    points = np.append(poles, float(bool(model.dt)))
    if spread and spread.models and poles.size:
        drawn = np.concatenate([each.poles for each in spread.models])
        dots = {"color": MEASURED, "ms": 3, "mew": 0, "alpha": 0.45, "label": "sampled poles"}
        ax.plot(drawn.real, drawn.imag, ".", **dots)
        # A vast region must not shrink all else to a point.
        reach = 0.5 * abs(points - points[-1]).max()
        for outline in spread.pole_regions():
            ax.fill(
                outline.real,
                outline.imag,
                color=COLORS[0],
                alpha=0.3,
                lw=1 if outline.imag.any() else 6,
            )
            points = np.append(outline[abs(outline - outline.mean()) < reach], points)
    if close or (spread and spread.models):
        _frame(ax, points if close else np.r_[points, zeros, [-1, 1j] * bool(model.dt)], model.dt)


def draw_curve(ax: Any, x: Array, rows: Array, *, steps: bool = False, **style: Any) -> None:
    """`rows` is a curve (1, k), or (3, k) with the edges of its band."""
    (line,) = ax.plot(x, rows[0], drawstyle="steps-post" if steps else "default", **style)
    if len(rows) > 1 and np.isfinite(rows).all(axis=0).any():
        # Draws that diverge would flatten the curve, so their band runs off the axes.
        low, high = np.nanmin(rows[0]), np.nanmax(rows[0])
        span = max(high - low, np.nanquantile(rows[2] - rows[1], 0.1))
        edges = np.clip(rows[1:], low - 100 * span, high + 100 * span)
        seen = np.clip(edges, low - span, high + span)
        limits = ax.dataLim.frozen()
        shade = {"color": line.get_color(), "alpha": 0.22, "linewidth": 0}
        ax.fill_between(x, *edges, step="post" if steps else None, **shade)
        ax.dataLim.set(limits)
        ax.update_datalim(np.column_stack([np.tile(x, 2), seen.ravel()]))


def bode_curves(
    model: LinearModel, omega: Array, spread: Spread | None, *, phase: bool = True
) -> tuple[Array, Array]:
    """Gain in dB and phase in degrees, each (rows, F, p, m) with rows as for `draw_curve`.

    Without `phase`, no time is spent on its band.
    """
    # A delay turns the phase too fast to unwrap, so it is taken out and put back.
    response = model.frequency_response(omega)
    shown = np.isfinite(response) & (response != 0)
    response = np.where(shown, response, 1.0) * np.exp(1j * _lag(model, omega))
    turned = np.unwrap(np.angle(response), axis=0)
    turned -= 2 * np.pi * (turned[0] > np.pi / 2 + 0.3)

    def curves(each: LinearModel, value: ComplexArray) -> Array:
        with np.errstate(all="ignore"):
            rows = [20 * np.log10(abs(value))]
            if phase:
                rows.append(np.degrees(turned + np.angle(value / response) - _lag(each, omega)))
        return np.where(shown[..., None], np.stack(rows, axis=-1), np.nan)

    both = _with_band(
        curves(model, response), spread, lambda each: curves(each, _undelayed_response(each, omega))
    )
    return both[..., 0], np.where(np.isnan(both[..., 0]), np.nan, both[..., -1])


def channel_names(model: Any, fit: Fit | None) -> tuple[list[str], list[str]]:
    """Of the outputs and the inputs, ready to draw: the record's if there is one."""
    if fit is not None and fit._records:
        record = fit._records[0]
        return list(map(literal, record.output_names)), list(map(literal, record.input_names))
    p, m = getattr(model, "n_outputs", 1), getattr(model, "n_inputs", 1)
    return [f"y{i + 1}" for i in range(p)], [f"u{j + 1}" for j in range(m)]


def _with_band(curve: Array, spread: Spread | None, curve_of: Any) -> Array:
    band = None if spread is None else spread.band(curve_of)
    return curve[None] if band is None else np.concatenate([curve[None], band])


def _lag(model: LinearModel, omega: Array) -> Array:
    return omega[:, None, None] * (0.0 if model._delay is None else model._delay)


def _longest_delay(model: LinearModel) -> float:
    return 0.0 if model._delay is None else float(model._delay.max())


def _undelayed_response(model: LinearModel, omega: Array) -> ComplexArray:
    """By partial fractions where they hold: hundreds of draws cannot each afford a solve."""
    A, B, C, D = model._system("plot_bode()")
    poles, vectors = np.linalg.eig(A)
    if not len(A) or not np.linalg.cond(vectors) < WELL_SEPARATED:
        return model.frequency_response(omega) * np.exp(1j * _lag(model, omega))
    residues = (C @ vectors).T[:, :, None] * np.linalg.solve(vectors, B)[:, None]
    with np.errstate(all="ignore"):
        return D + np.tensordot(
            1 / (frequency_points(omega, model.dt)[:, None] - poles), residues, 1
        )


def _frame(ax: Any, points: ComplexArray, dt: float) -> None:
    """Show `points` and their mirror images, in a square if the model is discrete."""
    left, right, top = points.real.min(), points.real.max(), abs(points.imag).max()
    width = right - left or 2 * top or 1.0
    height = 2 * top or width
    if dt:
        width = height = max(width, height)
    middle = (left + right) / 2
    ax.set(
        xlim=(middle - 0.58 * width, middle + 0.58 * width), ylim=(-0.58 * height, 0.58 * height)
    )
    ax.set_adjustable("box")


def _titled(figure: Any, title: str, spread: Spread | None, marks: str) -> Any:
    if spread and spread.models:
        title += f", with 95% {marks}"
    if spread and spread.note:
        title += "\n" + textwrap.fill(literal(spread.note), 60)
    figure.suptitle(title, fontweight="bold")
    figure.align_ylabels()
    return figure


def _channels(model: LinearModel, purpose: str) -> tuple[int, int]:
    p, m = model._system(purpose).D.shape
    if not m:
        raise ValueError(f"{purpose} needs a model with inputs; this one has none")
    return p, m


def _rates(model: LinearModel, roots: ComplexArray) -> ComplexArray:
    """Roots in the s-plane, without those at zero or infinity, which set no time scale."""
    if model.dt:
        rates = np.asarray(np.log(roots[abs(roots) > 1e-6]) / model.dt, complex)
        return rates[abs(rates) * model.dt > SLOWEST]
    return roots[abs(roots) > SLOWEST * abs(model.poles).max(initial=0.0)]


def frequencies(model: LinearModel, highest: float = np.inf) -> Array:
    """A grid that spans the poles and zeros, but ends by `highest`."""
    poles, zeros = _rates(model, model.poles), _rates(model, model.zeros)
    delay = _longest_delay(model)
    corners = abs(np.concatenate([poles, zeros]))
    if not corners.size:
        corners = np.array([1 / (delay or 10 * model.dt or 1.0)])
    high = np.pi / model.dt if model.dt else min(20 * corners.max(), highest)
    low = min(corners.min() / 20, high / 100)
    # A sharp resonance would slip between evenly spread points.
    widths = np.linspace(-4, 4, 32)[:, None] * np.maximum(abs(poles.real), 1e-4 * abs(poles))
    omega = np.concatenate([np.geomspace(low, high, 600), (abs(poles.imag) + widths).ravel()])
    return np.unique(omega[(low <= omega) & (omega <= high)])


def _times(model: LinearModel) -> Array:
    rates, delay = _rates(model, model.poles), _longest_delay(model)
    # Time for each mode to settle, to grow clearly, or to swing fifty times.
    with np.errstate(divide="ignore"):
        spans = np.minimum(np.where(rates.real < 0, 7, 3) / abs(rates.real), 314 / abs(rates.imag))
    growing = rates.real > 0
    span = spans[growing].min() if growing.any() else spans.max(initial=0.0)
    if not model.dt:
        return np.linspace(0, delay + (span or delay or 10.0), 1500)
    samples = int((delay + span) / model.dt) + len(model.poles) + 8
    return model.dt * np.arange(0, samples, 1 + samples // 5000, dtype=float)
