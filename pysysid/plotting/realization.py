"""A realized response beside its data, and the stabilization diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from ..models.structure import ComplexArray
from .style import COLORS, MEASURED, new_figure

# A pole has settled if it is this close, relative to its size, to one of the order before,
# and its damping has too if that has changed by no more than the second share.
SETTLED_POSITION, SETTLED_DAMPING = 0.01, 0.05
MOST_MARKERS = 300


def plot_modal_fit(
    x: Array, values: Array, residual: Array, names: Sequence[str], x_label: str, title: str
) -> Any:
    """`values` and `residual` are (T, p), with NaN where not measured or not modelled."""
    count = len(names)
    size = (9.0, 2.0 + 2.8 * count)
    figure, axes = new_figure(2 * count, size=size, sharex=True, height_ratios=[3, 1] * count)
    for i, (top, bottom) in enumerate(axes.reshape(count, 2)):
        _draw_pair(top, x, values[:, i], values[:, i] - residual[:, i])
        bottom.plot(x, residual[:, i], color=COLORS[1], linewidth=0.8)
        top.set_ylabel(names[i])
        bottom.set_ylabel("residual")
    axes[0, 0].set_title(title)
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    axes[-1, 0].set_xlabel(x_label)
    return figure


def plot_markov_fit(t: Array, measured: Array, fitted: Array, order: int) -> Any:
    _, p, m = measured.shape
    figure, axes = new_figure(p, m, size=(max(9.0, 3.0 * m), 2.0 + 2.0 * p), sharex=True)
    for i, j in np.ndindex(p, m):
        _draw_pair(axes[i, j], t, measured[:, i, j], fitted[:, i, j])
    for i in range(p):
        axes[i, 0].set_ylabel(f"y{i + 1}")
    for j in range(m):
        axes[0, j].set_title(f"from u{j + 1}", fontsize="medium")
        axes[-1, j].set_xlabel("time")
    axes[0, -1].legend(frameon=False, loc="upper right")
    figure.suptitle(f"Pulse response, order {order}")
    return figure


def _draw_pair(ax: Any, x: Array, measured: Array, fitted: Array) -> None:
    if len(x) <= MOST_MARKERS:
        ax.plot(x, measured, "o", color=MEASURED, markersize=3.5, mfc="none", label="data")
        ax.plot(x, fitted, color=COLORS[0], linewidth=1.3, label="model")
    else:
        ax.plot(x, measured, color=MEASURED, linewidth=1.6, alpha=0.5, label="data")
        ax.plot(x, fitted, color=COLORS[0], linewidth=0.6, label="model")


def plot_stabilization(ladder: list[ComplexArray], chosen: ComplexArray) -> Any:
    """`ladder` holds the continuous poles at orders 1, 2, ..., and `chosen` the model's."""
    figure, axes = new_figure(size=(9.0, 5.5))
    ax = axes[0, 0]
    kinds: list[list[tuple[float, int]]] = [[], [], []]
    before = np.empty(0, complex)
    for order, poles in enumerate(ladder, 1):
        for pole in poles[poles.imag >= 0]:
            kinds[_settled(pole, before)].append((abs(pole) / (2 * np.pi), order))
        before = poles
    styles: list[tuple[str, dict[str, Any]]] = [
        ("new", {"marker": "x", "color": "#999999", "markersize": 4}),
        ("frequency settled", {"marker": "o", "color": COLORS[4], "mfc": "none"}),
        ("frequency and damping settled", {"marker": "o", "color": COLORS[0]}),
    ]
    for points, (label, style) in zip(kinds, styles, strict=True):
        ax.plot(*np.reshape(points, (-1, 2)).T, linestyle="none", label=label, **style)
    frequencies = abs(chosen[chosen.imag >= 0]) / (2 * np.pi)
    ax.vlines(frequencies, 0, len(ladder) + 1, COLORS[1], linewidth=0.9, zorder=1, label="model")
    # Poles that fit noise lie far out, and would squeeze the model's into a corner.
    if frequencies.any() and ax.get_xlim()[1] > 2 * frequencies.max():
        ax.set_xlim(-0.04 * frequencies.max(), 2 * frequencies.max())
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(ylim=(0, len(ladder) + 1), ylabel="order", title="Stabilization diagram")
    ax.set_xlabel("natural frequency (cycles per unit of time)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _settled(pole: complex, before: ComplexArray) -> int:
    """0 for a new pole, 1 if the order before had its frequency, and 2 if its damping too."""
    alike = before[abs(abs(before) - abs(pole)) <= SETTLED_POSITION * abs(pole)]
    if not alike.size:
        return 0
    return 2 if abs(alike.real - pole.real).min() <= SETTLED_DAMPING * abs(pole.real) else 1
