"""The course of an online estimator's coefficients."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from ..online.base import History
from .style import COLORS, MEASURED, literal, new_figure

MAX_PANELS = 24
MAX_POINTS = 4000


def plot_history(history: History, truth: Array | None) -> Any:
    length, total = history.theta.shape
    if not length:
        raise ValueError("the history must hold at least one sample; got none")
    count = min(total, MAX_PANELS)
    columns = math.ceil(count / 6) if count > 6 else 1 + (count > 3)
    figure, axes = new_figure(math.ceil(count / columns), columns, sharex=True)
    shown = np.unique(np.linspace(0, length - 1, MAX_POINTS).astype(int))
    t = shown * (history.dt or 1)
    for i, ax in enumerate(axes.flat[:count]):
        estimate = history.theta[shown, i]
        if history.std is not None:
            std = history.std[shown, i]
            estimate = np.where(np.isfinite(std) | np.isinf(std).all(), estimate, np.nan)
            band = 2 * np.where(np.isfinite(std), std, np.nan)
            ax.fill_between(t, estimate - band, estimate + band, alpha=0.2, lw=0, label="2 std")
        ax.plot(t, estimate, color=COLORS[0], linewidth=1.3, label="estimate")
        # The first estimates are wild, and would flatten all the rest.
        settled = [estimate[len(t) // 20 :]]
        if truth is not None:
            ax.plot(t, truth[shown, i], "--", color=MEASURED, linewidth=1.1, label="true")
            settled.append(truth[shown, i])
        low, high = np.nanmin(np.concatenate(settled)), np.nanmax(np.concatenate(settled))
        margin = 0.3 * (high - low) + 1e-6 * abs(high) or 1.0
        ax.set(ylabel=literal(history.parameter_names[i]), ylim=(low - margin, high + margin))
        if i >= count - columns:
            ax.set_xlabel("time" if history.dt else "sample")
            ax.tick_params(labelbottom=True)
    for ax in axes.flat[count:]:
        ax.remove()
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("Coefficients" + f" (the first {count} of {total})" * (count < total))
    return figure
