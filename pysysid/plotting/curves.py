"""The static curves of a nonlinear fit."""

from collections.abc import Sequence
from typing import Any

from .._checks import Array
from .style import MEASURED, literal, new_figure

MOST_COLUMNS = 4


def plot_curves(
    curves: Array, arguments: Array, labels: Sequence[tuple[str, str]], title: str
) -> Any:
    """`curves` is (units, 2, points), and `arguments` has a sample of each unit's in a row."""
    rows = -(-len(curves) // MOST_COLUMNS)
    columns = -(-len(curves) // rows)
    figure, axes = new_figure(rows, columns, size=(max(6.5, 3.4 * columns), 1.2 + 2.8 * rows))
    for ax, curve, seen, (across, up) in zip(axes.flat, curves, arguments, labels, strict=False):
        below = ax.inset_axes((0, 0, 1, 0.15), sharex=ax, zorder=1)
        below.hist(seen, 40, color=MEASURED, alpha=0.3, label="where the data lay")
        below.set_axis_off()
        ax.plot(*curve, linewidth=1.8, label="fitted curve")
        low, high = ax.get_ylim()
        ax.set(xlabel=literal(across), ylabel=literal(up), ylim=(low - 0.18 * (high - low), high))
    for ax in axes.flat[len(curves) :]:
        ax.set_visible(False)
    figure.legend(
        handles=[axes[0, 0].lines[0], below.patches[0]],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    figure.suptitle(title)
    return figure
