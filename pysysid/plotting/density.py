"""Pictures of Hermite densities."""

from typing import Any

import numpy as np

from .._checks import Array
from ..filters.hermite_result import HermiteResult
from ..filters.results import FilterResult
from ..hermite.density import HermiteDensity
from .style import COLORS, MEASURED, new_figure

REACH = 4.0  # standard deviations shown on each side
MAX_DIMS = 10
MAX_STEPS = 400  # a longer history is thinned, since no figure has the pixels for it


def plot_density(density: HermiteDensity) -> Any:
    """A curve, contours, or a triangle of all the marginals of one and two coordinates."""
    n = density.n_dims
    if n > MAX_DIMS:
        raise ValueError(f"plot shows at most {MAX_DIMS} dimensions; got {n}. Plot a marginal")
    if n <= 2:
        figure, axes = new_figure(size=(6.0, 3.6) if n == 1 else (5.4, 4.8))
        ax = axes[0, 0]
        (draw_curve if n == 1 else draw_contours)(ax, density)
        ax.set(xlabel="x" if n == 1 else "x1", ylabel="density" if n == 1 else "x2")
        ax.legend(frameon=False)
        return figure

    figure, axes = new_figure(n, n, size=(2.1 * n, 2.0 * n), sharex="col")
    for row, column in np.ndindex(n, n):
        ax = axes[row, column]
        if column > row:
            ax.set_visible(False)
        elif column == row:
            draw_curve(ax, density.marginal(row))
            ax.set_yticks([])
        else:
            draw_contours(ax, density.marginal([column, row]))
    for k in range(n):
        axes[-1, k].set_xlabel(f"x{k + 1}")
        axes[k, 0].set_ylabel(f"x{k + 1}" if k else "density")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure


def draw_curve(ax: Any, density: HermiteDensity) -> None:
    label = f"order {density.order}"
    if not density.cov.any():
        ax.axvline(density.mean[0], color=COLORS[0], label="known exactly")
        return
    x = _span(density, 0, 400)
    values = density.pdf(x)
    ax.plot(x, values, color=COLORS[0], label=label)
    ax.fill_between(x, np.maximum(values, 0), color=COLORS[0], alpha=0.12, linewidth=0)
    if density.order > 2:
        gaussian = HermiteDensity(density.mean, density.cov).pdf(x)
        ax.plot(x, gaussian, "--", color=MEASURED, linewidth=1, label="Gaussian part")
    if _visibly_negative(values):
        ax.fill_between(x, np.minimum(values, 0), color=COLORS[1], linewidth=0, label="negative")


def draw_contours(ax: Any, density: HermiteDensity) -> None:
    if not density._factor.diagonal().all():
        reach = REACH * density._factor.sum(axis=1)  # along the one direction that varies
        ends = density.mean + np.outer([-1, 1], reach)
        ax.plot(*ends.T, ".-", color=COLORS[0], label="all probability")
        return
    points = np.stack(np.meshgrid(_span(density, 0, 121), _span(density, 1, 121)), axis=-1)
    x1, x2, values = points[..., 0], points[..., 1], density.pdf(points)
    levels = values.max() * np.array([0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 1.0])
    ax.contourf(x1, x2, values, levels, cmap="Blues")
    ax.fill([], [], color=COLORS[0], alpha=0.6, label=f"order {density.order}")
    if density.order > 2:
        gaussian = HermiteDensity(density.mean, density.cov).pdf(points)
        ax.contour(
            x1, x2, gaussian, levels[:-1:2], colors=MEASURED, linestyles="--", linewidths=0.8
        )
        ax.plot([], [], "--", color=MEASURED, linewidth=1, label="Gaussian part")
    if _visibly_negative(values):
        below = [values.min(), -1e-3 * values.max()]
        ax.contourf(x1, x2, values, below, colors=[COLORS[1]], alpha=0.5)
        ax.fill([], [], color=COLORS[1], alpha=0.5, label="negative")


def plot_history(result: HermiteResult, state: int) -> Any:
    marginals = [result.density(k).marginal(state) for k in shown_steps(result)]
    ends = np.array([each.quantile([0.001, 0.05, 0.95, 0.999]) for each in marginals])
    edges = cell_edges(ends, 300)
    shading = np.maximum([np.diff(each.cdf(edges)) for each in marginals], 0.0)
    marks = {"flagged": result.flagged, "fell back": result.fell_back}
    return draw_history(result, state, edges, shading, ends[:, 1:3], marks)


def shown_steps(result: FilterResult) -> Any:
    return np.arange(len(result.x))[:: -(-len(result.x) // MAX_STEPS)]


def cell_edges(values: Array, cells: int) -> Array:
    low, high = values.min(), values.max()
    margin = 0.03 * (high - low) or abs(high) or 1.0
    return np.linspace(low - margin, high + margin, cells + 1)


def draw_history(
    result: Any, state: int, edges: Array, shading: Array, interval: Array, marks: dict[str, Any]
) -> Any:
    """One state's marginal density at each step as shading, with its mean and 90% interval.

    `shading` and `interval` have a row for each of the `shown_steps`. `marks` are masks, by label.
    """
    steps, mean = shown_steps(result), result.x[:, state]
    times = np.arange(len(mean)) * result.model.dt if result.t is None else result.t
    t = times[steps]
    middles = (t[1:] + t[:-1]) / 2 if len(t) > 1 else t + 0.5
    columns = [2 * t[0] - middles[0], *middles[: len(t) - 1], t[-1] + abs(t[-1] - middles[-1])]

    figure, axes = new_figure(size=(9.0, 3.8))
    ax = axes[0, 0]
    ax.pcolormesh(columns, edges, shading.T / shading.max(axis=1), cmap="Blues", vmin=0, vmax=1.2)
    ax.plot(t, mean[steps], color="black", linewidth=1.0, label="mean")
    bounds = ax.plot(t, interval, color=MEASURED, linewidth=0.6, drawstyle="steps-mid")
    bounds[0].set_label("5% and 95%")
    for (label, marked), marker, color in zip(marks.items(), "x+", COLORS[1:], strict=False):
        if np.any(marked):
            ax.plot(times[marked], mean[marked], marker, color=color, label=label)
    ax.set(xlabel="time", ylabel=f"x{state + 1}")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return figure


def _span(density: HermiteDensity, axis: int, points: int) -> Array:
    return density.mean[axis] + np.sqrt(density.cov[axis, axis]) * np.linspace(
        -REACH, REACH, points
    )


def _visibly_negative(values: Array) -> bool:
    return bool(values.min() < -1e-3 * values.max())
