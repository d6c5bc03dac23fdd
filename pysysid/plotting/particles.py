"""Pictures of the densities that particles stand for."""

from typing import Any

import numpy as np

from .density import MAX_STEPS
from .style import COLORS, MEASURED, new_figure

SLICES = 40  # of equal probability, each shaded by its own density


def plot_history(result: Any, state: int) -> Any:
    """One state's marginal density at each step as shading, with its mean and 90% interval."""
    steps = np.arange(len(result.x))[:: -(-len(result.x) // MAX_STEPS)]
    levels = np.linspace(0, 1, SLICES + 1).clip(0.002, 0.998)
    quantiles = result.quantile(np.append(levels, [0.05, 0.95]))[:, steps, state].T
    slices, interval = quantiles[:, :-2], quantiles[:, -2:]
    low, high = slices.min(), slices.max()
    margin = 0.03 * (high - low) or abs(high) or 1.0
    edges = np.linspace(low - margin, high + margin, 151)
    shading = np.diff([np.interp(edges, each, levels, 0, 1) for each in slices])

    times = np.arange(len(result.x)) * result.model.dt if result.t is None else result.t
    t = times[steps]
    middles = (t[1:] + t[:-1]) / 2 if len(t) > 1 else t + 0.5
    columns = [2 * t[0] - middles[0], *middles[: len(t) - 1], t[-1] + abs(t[-1] - middles[-1])]

    figure, axes = new_figure(size=(9.0, 3.8))
    ax = axes[0, 0]
    ax.pcolormesh(columns, edges, shading.T / shading.max(axis=1), cmap="Blues", vmin=0, vmax=1.2)
    ax.plot(t, result.x[steps, state], color="black", linewidth=1.0, label="mean")
    bounds = ax.plot(t, interval, color=MEASURED, linewidth=0.6, drawstyle="steps-mid")
    bounds[0].set_label("5% and 95%")
    if (marked := np.flatnonzero(result.degenerate)).size:
        ax.plot(times[marked], result.x[marked, state], "x", color=COLORS[1], label="degenerate")
    ax.set(xlabel="time", ylabel=f"x{state + 1}")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure
