"""Bode, step and pole-zero plots of a linear model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..models.linear import LinearModel
from ..models.structure import ComplexArray
from .style import COLORS, MEASURED, new_figure

# A pole this much slower than the fastest is drawn as an integrator.
SLOWEST = 1e-8


def plot_bode(model: LinearModel, omega: ArrayLike | None) -> Any:
    p, m = _channels(model, "plot_bode()")
    omega = _frequencies(model) if omega is None else np.sort(_checks.vector(omega, "omega"))
    if not omega.size or omega[0] <= 0:
        raise ValueError(f"omega must hold positive frequencies; got {omega[:1]}")
    response = model.frequency_response(omega)
    shown = np.isfinite(response) & (response != 0)
    response = np.where(shown, response, 1.0)
    # A delay turns the phase too fast to unwrap, so it is taken out and put back.
    lag = getattr(model, "delay", 0.0) * omega[:, None, None]
    phase = np.unwrap(np.angle(response * np.exp(1j * lag)), axis=0)
    phase -= lag + 2 * np.pi * (phase[0] > np.pi / 2 + 0.3)
    gain, phase = (np.where(shown, v, np.nan) for v in (20 * np.log10(abs(response)), phase))

    figure, axes = new_figure(2, m, size=(4.0 + 4.0 * m, 5.6), sharex=True)
    for j, (top, bottom) in enumerate(axes.T):
        top.semilogx(omega, gain[:, :, j], label=[f"y{i + 1}" for i in range(p)])
        bottom.semilogx(omega, np.degrees(phase[:, :, j]))
        bottom.yaxis.get_major_locator().set_params(steps=[1, 1.5, 3, 4.5, 9, 10])
        bottom.set_xlabel("frequency (radians per time unit)")
        top.margins(x=0)
        bottom.margins(x=0)
        if m > 1:
            top.set_title(f"from u{j + 1}", fontsize="medium")
    axes[0, 0].set_ylabel("gain (dB)")
    axes[1, 0].set_ylabel("phase (degrees)")
    if p > 1:
        axes[0, 0].legend(frameon=False)
    figure.suptitle("Frequency response", fontweight="bold")
    figure.align_ylabels()
    return figure


def plot_step(model: LinearModel, t: ArrayLike | None) -> Any:
    p, m = _channels(model, "plot_step()")
    t = _times(model) if t is None else np.sort(_checks.vector(t, "t"))
    response = model.step_response(t)
    final = model.dc_gain() if model.is_stable() else None
    style = "steps-post" if model.dt else "default"
    figure, axes = new_figure(p, m, size=(4.0 + 3.5 * m, 2.0 + 2.0 * p), sharex=True)
    for (i, j), ax in np.ndenumerate(axes):
        ax.plot(t, response[:, i, j], drawstyle=style)
        if final is not None:
            ax.axhline(final[i, j], color=MEASURED, linestyle=":", linewidth=1)
        ax.margins(x=0)
        ax.set(xlabel="time" * (i == p - 1), ylabel=f"change in y{i + 1}" * (j == 0))
        if i == 0 and m > 1:
            ax.set_title(f"from u{j + 1}", fontsize="medium")
    figure.suptitle("Response to a unit step", fontweight="bold")
    figure.align_ylabels()
    return figure


def plot_poles(model: LinearModel) -> Any:
    poles, zeros = model.poles, model.zeros
    figure, axes = new_figure(size=(6.0, 5.6))
    ax = axes[0, 0]
    if model.dt:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        ax.plot(circle.real, circle.imag, color=MEASURED, linewidth=1)
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0.0, color=MEASURED, linewidth=1)
    for roots, marker, color, label in zip(
        (poles, zeros), "xo", COLORS, ("poles", "zeros"), strict=False
    ):
        if roots.size:
            ax.plot(
                roots.real, roots.imag, marker, color=color, mfc="none", ms=9, mew=1.8, label=label
            )
    if poles.size:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    ax.set(xlabel="real part", ylabel="imaginary part")
    figure.suptitle(f"Poles and zeros in the {'z' if model.dt else 's'}-plane", fontweight="bold")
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


def _frequencies(model: LinearModel) -> Array:
    poles, zeros = _rates(model, model.poles), _rates(model, model.zeros)
    delay = getattr(model, "delay", 0.0)
    corners = abs(np.concatenate([poles, zeros]))
    if not corners.size:
        corners = np.array([1 / (delay or 10 * model.dt or 1.0)])
    high = np.pi / model.dt if model.dt else 20 * corners.max()
    low = min(corners.min() / 20, high / 100)
    # A sharp resonance would slip between evenly spread points.
    widths = np.linspace(-4, 4, 32)[:, None] * np.maximum(abs(poles.real), 1e-4 * abs(poles))
    omega = np.concatenate([np.geomspace(low, high, 600), (abs(poles.imag) + widths).ravel()])
    return np.unique(omega[(low <= omega) & (omega <= high)])


def _times(model: LinearModel) -> Array:
    rates, delay = _rates(model, model.poles), getattr(model, "delay", 0.0)
    # Time for each mode to settle, to grow clearly, or to swing fifty times.
    with np.errstate(divide="ignore"):
        spans = np.minimum(np.where(rates.real < 0, 7, 3) / abs(rates.real), 314 / abs(rates.imag))
    growing = rates.real > 0
    span = spans[growing].min() if growing.any() else spans.max(initial=0.0)
    if not model.dt:
        return np.linspace(0, delay + (span or delay or 10.0), 1500)
    samples = int((delay + span) / model.dt) + len(model.poles) + 8
    return model.dt * np.arange(0, samples, 1 + samples // 5000, dtype=float)
