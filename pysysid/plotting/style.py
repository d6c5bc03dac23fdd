"""The look that all figures share."""

from typing import Any

import numpy as np

from .._checks import Array
from .._errors import import_extra

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MEASURED = "#555555"


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """A pyplot figure and its (rows, columns) array of axes; `options` go to ``subplots``."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=size or (9.0, 1.4 + 2.1 * rows),
        dpi=120,
        layout="constrained",
        squeeze=False,
        **options,
    )
    return figure, styled(axes)


def styled(axes: Any) -> Any:
    """Give an array of axes the shared look; returns it."""
    for ax in axes.flat:
        ax.set_prop_cycle(color=COLORS)
        ax.grid(color="#E4E4E4", linewidth=0.7)
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def literal(label: str) -> str:
    """A user's channel name, escaped so that matplotlib does not read it as mathematics."""
    return label.replace("$", r"\$")


def broken_at_gaps(t: Array, *signals: Array) -> tuple[Array, ...]:
    """Times and signals (T,) with a NaN in each long gap, where a line would claim too much.

    A gap is wide enough to see, and ten times as long as the intervals on either side.
    """
    steps = np.diff(t)
    beside = np.pad(steps, 1)
    long = (steps > 10 * np.maximum(beside[:-2], beside[2:])) & (steps > np.ptp(t) / 50)
    gaps = np.flatnonzero(long & (len(steps) > 1)) + 1
    return np.insert(t, gaps, t[gaps]), *(np.insert(values, gaps, np.nan) for values in signals)
