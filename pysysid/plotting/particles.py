"""Pictures of the densities that particles stand for."""

from typing import Any

import numpy as np

from .density import cell_edges, draw_history, shown_steps

SLICES = 40  # of equal probability, each shaded by its own density


def plot_history(result: Any, state: int) -> Any:
    levels = np.linspace(0, 1, SLICES + 1).clip(0.002, 0.998)
    quantiles = result.quantile(np.append(levels, [0.05, 0.95]))[:, shown_steps(result), state].T
    slices, interval = quantiles[:, :-2], quantiles[:, -2:]
    edges = cell_edges(slices, 150)
    shading = np.diff([np.interp(edges, each, levels, 0, 1) for each in slices])
    return draw_history(result, state, edges, shading, interval, {"degenerate": result.degenerate})
