"""Singular values, with the order read from them."""

from typing import Any

import numpy as np

from .._checks import Array
from .style import COLORS, MEASURED, new_figure


def plot_singular_values(values: Array, order: int) -> Any:
    figure, axes = new_figure(size=(7.0, 4.0))
    ax = axes[0, 0]
    shown = np.maximum(values[: max(30, 3 * order)], values.max() * 1e-17)
    index = np.arange(1, len(shown) + 1)
    ax.semilogy(index[:order], shown[:order], "o", color=COLORS[0], label=f"kept: order {order}")
    ax.semilogy(index[order:], shown[order:], "o", color=MEASURED, mfc="none", label="left out")
    ax.axvline(order + 0.5, color=COLORS[1], linestyle="--", linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="index", ylabel="singular value", title="Hankel singular values")
    ax.legend(frameon=False)
    return figure
