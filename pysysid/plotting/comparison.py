"""Measured outputs against a model's, over the inputs that drove them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from ..identify.validation.compare import Comparison
from ..records.record import Record
from .style import COLORS, MEASURED, broken_at_gaps, literal, new_figure

PANELS_PER_COLUMN = 5
# Up to this many inputs have a panel each; more share one.
INPUT_PANELS = 3
# Up to this many samples are drawn as dots.
DOTS = 400
HELD_BACK = "#F3F3F3"


def plot_comparison(parts: Sequence[Comparison], title: str | None) -> Any:
    """`parts` is one comparison, or those of the training and the held-back samples."""
    record = parts[0].record
    t = np.concatenate([part.record.t for part in parts])
    y = np.concatenate([part.record.y for part in parts])
    u = np.concatenate([part.record.u for part in parts])
    inputs = list(range(record.n_inputs))
    groups = [[i] for i in inputs] if len(inputs) <= INPUT_PANELS else [inputs]

    columns = min(-(-record.n_outputs // PANELS_PER_COLUMN), 4)
    rows = -(-record.n_outputs // columns)
    heights = [1.9] * rows + [0.85 if len(group) == 1 else 1.5 for group in groups]
    size = (4.0 + 5.0 * columns, max(1.3 + sum(heights), 4.0))
    figure, axes = new_figure(len(heights), columns, size=size, sharex=True, height_ratios=heights)

    for i, ax in enumerate(axes[:rows].T.flat):
        if i < record.n_outputs:
            draw_output(ax, t, y, parts, i)
        else:
            ax.set_visible(False)
    for row, group in zip(axes[rows:], groups, strict=True):
        for ax in row:
            _draw_inputs(ax, t, u[:, group], [record.input_names[i] for i in group], record.hold)
    for ax in axes.flat:
        ax.margins(x=0)
        if len(parts) == 2:
            ax.axvspan(parts[1].record.t0, t[-1], color=HELD_BACK, zorder=0)
            ax.axvline(parts[1].record.t0, color=MEASURED, linestyle=":", linewidth=1)
    for ax in axes[-1]:
        ax.set_xlabel("time")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(literal(title or "Model against measurement"), fontweight="bold")
    figure.align_ylabels()
    return figure


def plot_end_to_end(pooled: Comparison, title: str | None) -> Any:
    """A list of records, one after the other."""
    records = pooled.record
    joined = Record(
        np.concatenate([record.y for record in records]),
        np.concatenate([record.u for record in records]),
        dt=1,
        output_names=records[0].output_names,
        input_names=records[0].input_names,
    )
    figure = plot_comparison([replace(pooled, record=joined)], title)
    for ax in figure.axes:
        for end in np.cumsum([len(record) for record in records[:-1]]):
            ax.axvline(end - 0.5, color=MEASURED, linestyle=":", linewidth=1)
        if ax.get_xlabel():
            ax.set_xlabel(f"sample, with the {len(records)} records end to end")
    return figure


def draw_output(ax: Any, t: Array, y: Array, parts: Sequence[Comparison], i: int) -> None:
    # A line would hide a sample that stands between two gaps.
    if len(t) <= DOTS or np.isnan(y).any():
        size = 3.5 if len(t) <= DOTS else 1.5
        ax.plot(t, y[:, i], ".", color=MEASURED, markersize=size, alpha=0.7, label="measured")
    else:
        ax.plot(
            *broken_at_gaps(t, y[:, i]), color=MEASURED, linewidth=1.1, alpha=0.6, label="measured"
        )
    horizon = parts[0].horizon
    kind = (
        "simulated" if horizon is None else f"predicted {horizon} step{'s' * (horizon > 1)} ahead"
    )
    names = [""] if len(parts) == 1 else ["training", "held back"]
    for part, name, color, side in zip(parts, names, COLORS, ("left", "right"), strict=False):
        label = f"{kind}, {name}" if name else kind
        width = 1.6 if len(t) <= DOTS else 1.0
        ax.plot(
            *broken_at_gaps(part.record.t, part.y[:, i]), color=color, linewidth=width, label=label
        )
        text = f"fit {part.fit[i]:.1f}%" if np.isfinite(part.fit[i]) else "fit undefined"
        ax.set_title(f"{name}: {text}" if name else text, loc=side, color=color, fontsize="medium")
    ax.set_ylabel(literal(parts[0].record.output_names[i]))


def _draw_inputs(ax: Any, t: Array, u: Array, names: list[str], hold: str) -> None:
    lines = ax.plot(t, u, drawstyle="steps-post" if hold == "zero" else "default", linewidth=1.1)
    if len(names) == 1:
        lines[0].set_color(COLORS[2])
        ax.set_ylabel(literal(names[0]))
    else:
        ax.set_ylabel("inputs")
        ax.legend(lines, map(literal, names), ncols=6, fontsize="small", loc="upper right")
