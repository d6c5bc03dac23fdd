"""Correlations of a model's errors, in the bands that chance explains."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..identify.validation.lists import listed
from ..identify.validation.residuals import Residuals
from .style import COLORS, MEASURED, literal, new_figure


def plot_residuals(result: Residuals) -> Any:
    record = listed(result.record)[0]
    rows, columns = record.n_outputs, 1 + record.n_inputs
    figure, axes = new_figure(
        rows, columns, size=(3.0 + 3.3 * columns, 1.5 + 2.0 * rows), sharex="col"
    )
    for i, (row, name) in enumerate(zip(axes, record.output_names, strict=True)):
        draw_correlation(
            row[0],
            result.lags[1:],
            result.autocorrelation[1:, i],
            result.autocorrelation_band[1:, i],
        )
        row[0].set_title(f"with itself: p = {result.output_p_values[i]:.2g}", fontsize="medium")
        row[0].set_ylabel(f"error in {literal(name)}")
        for j, ax in enumerate(row[1:]):
            values, band = result.cross_correlation, result.cross_correlation_band
            draw_correlation(ax, result.cross_lags, values[:, i, j], band[:, i, j])
            ax.set_title(f"with {literal(record.input_names[j])}", fontsize="medium")
    for ax in axes[-1]:
        ax.set_xlabel("lag (samples)")
    errors = "innovations" if result.kind == "innovation" else "simulation errors"
    title = f"Correlation of the {errors}, with {100 * result.confidence:g}% bands"
    figure.suptitle(title, fontweight="bold")
    figure.align_ylabels()
    return figure


def draw_correlation(ax: Any, lags: NDArray[np.intp], values: Array, band: Array) -> None:
    edges, heights = np.append(lags - 0.5, lags[-1] + 0.5), np.append(band, band[-1])
    ax.fill_between(edges, -heights, heights, step="post", color=COLORS[5], alpha=0.25, linewidth=0)
    colors = np.where(abs(values) > band, COLORS[1], COLORS[0])
    ax.vlines(lags, 0, values, colors=colors, linewidth=1.1)
    ax.scatter(lags, values, s=9, c=colors, zorder=3)
    ax.axhline(0, color=MEASURED, linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.margins(x=0)
