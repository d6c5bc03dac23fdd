"""Estimated states or outputs over time, with their uncertainty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..filters.outputs import output_means, output_variances
from ..filters.results import Forecast, SmoothResult, StateEstimate
from ..models.dead_time import acting_inputs
from ..models.state_space import StateSpace
from ..records.record import Record
from .style import COLORS, MEASURED, broken_at_gaps, literal, new_figure

PANELS_PER_COLUMN = 4
MOST_PANELS = 12
# A longer signal is drawn as the extremes of this many stretches, which looks the same.
STRETCHES = 2000
# A leading band this many times wider than usual still shows the prior, and may leave the axes.
SETTLING = 4.0


@dataclass(frozen=True)
class _Bands:
    """Means (T, k) at times `t`, with their deviations if known."""

    t: Array
    mean: Array
    std: Array | None


def plot_estimate(result: StateEstimate, record: Record | None) -> Any:
    """The states; or the outputs, over the `record` that was filtered or that led to a forecast."""
    model = result.model
    if len(result.x) == 0:
        raise ValueError("there is nothing to draw: the result has no steps")
    if record is not None:
        _require_match(result, record)
    steps = np.arange(len(result.x), dtype=float)
    t = steps * (model.dt or 1.0) if result.t is None else result.t
    if isinstance(result, Forecast):
        if record is not None:  # where `filter` with advance=True leaves the estimate
            t = t + record.t[-1] + (record.dt or 0.0)
        signals = _Bands(t, result.y, np.sqrt(np.diagonal(result.y_cov, axis1=1, axis2=2)))
        names, title = [f"y{i + 1}" for i in range(model.n_outputs)], "Forecast"
    else:
        verb = "Smoothed" if isinstance(result, SmoothResult) else "Filtered"
        if record is None:
            signals = _Bands(t, result.x, None if result.P is None else result.std)
            names, title = [f"x{i + 1}" for i in range(model.n_states)], f"{verb} states"
        else:
            signals, names, title = _outputs(result, record), [], f"{verb} outputs"
    names = names if record is None else list(record.output_names)
    is_timed = record or model.dt or result.t is not None
    return _draw(signals, record, names, title, "time" if is_timed else "step")


def _require_match(result: StateEstimate, record: Any) -> None:
    if not isinstance(record, Record):
        raise TypeError(
            f"record must be a Record; got {type(record).__name__}. "
            "Wrap arrays as Record(y, u, dt=...)"
        )
    model = result.model
    length = len(record) if isinstance(result, Forecast) else len(result.x)
    expected = length, model.n_outputs, model.n_inputs
    if (len(record), record.n_outputs, record.n_inputs) != expected:
        raise ValueError(
            f"record must be the one that was filtered, with {length} samples, "
            f"{model.n_outputs} output(s) and {model.n_inputs} input(s); got {record}"
        )


def _outputs(result: StateEstimate, record: Record) -> _Bands:
    model, std = result.model, None
    if result.P is not None:
        # Linearizing costs a call for each row, and no picture shows more rows than this.
        every = 1 if isinstance(model, StateSpace) else -(-len(record) // (4 * STRETCHES))
        variances = output_variances(model, result.x[::every], result.P[::every], record.u[::every])
        std = np.sqrt(np.repeat(variances, every, axis=0)[: len(record)])
    return _Bands(record.t, output_means(model, result.x, acting_inputs(model, record)), std)


def _draw(
    signals: _Bands, record: Record | None, names: list[str], title: str, x_label: str
) -> Any:
    count = min(len(names), MOST_PANELS)
    if count < len(names):
        title += f" (the first {count} of {len(names)})"
    columns = max(-(-count // PANELS_PER_COLUMN), 1)
    rows = max(-(-count // columns), 1)
    size = (4.5 + 4.5 * columns, max(1.4 + 1.9 * rows, 4.0))
    figure, axes = new_figure(rows, columns, size=size, sharex=True)
    for i, ax in enumerate(axes.T.flat):
        if i >= count:
            ax.set_visible(False)
            continue
        _draw_panel(ax, signals, record, i)
        ax.set_ylabel(literal(names[i]))
        if i % rows == rows - 1 or i == count - 1:
            ax.set_xlabel(x_label)
            ax.tick_params(labelbottom=True)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title, fontweight="bold")
    figure.align_ylabels()
    return figure


def _draw_panel(ax: Any, signals: _Bands, record: Record | None, i: int) -> None:
    t, mean = signals.t, signals.mean[:, i]
    reach = np.zeros(len(t)) if signals.std is None else 2 * signals.std[:, i]
    shown = _settled(mean, reach)
    extent = [(mean - reach)[shown], (mean + reach)[shown]] if shown.any() else [mean]
    if record is not None:
        extent.append(record.y[:, i])
        size = 3.5 if len(record) <= 400 else 1.5
        dots = _thinned(record.t, record.y[:, i])
        ax.plot(*dots, ".", color=MEASURED, markersize=size, alpha=0.6, label="measured")
    marker = "o" if len(t) == 1 else None
    ax.plot(*_thinned(t, mean), color=COLORS[0], linewidth=1.3, marker=marker, label="estimate")

    low, high = _limits(np.concatenate(extent))
    if signals.std is not None:
        # Cut off outside the axes: an infinite band then fills them.
        edges = np.clip([mean - reach, mean + reach], 2 * low - high, 2 * high - low)
        band = broken_at_gaps(*_envelope(t, *edges))
        ax.fill_between(*band, color=COLORS[0], alpha=0.22, linewidth=0, label="±2 std")
    ax.set_ylim(low, high)
    ax.margins(x=0)


def _settled(mean: Array, reach: Array) -> NDArray[np.bool_]:
    """The steps that set the axis limits: all that are determined, once the prior has worn off."""
    finite = np.isfinite(reach)
    if finite.any():
        wide = SETTLING * np.quantile(reach[finite], 0.5, method="lower")
        # A band that is narrow beside the signal's own swing does no harm either.
        wide = max(wide, np.ptp(mean[reach <= wide]) / SETTLING)
        finite[: np.argmax(reach <= wide)] = False
    return finite


def _limits(values: Array) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.06 * (max(high - low, 1e-9 * abs(high)) or 1.0)
    return low - margin, high + margin


def _envelope(t: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The least of `low` and the greatest of `high` in each stretch, ignoring NaN."""
    if len(t) <= 2 * STRETCHES:
        return t, low, high
    starts = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], STRETCHES)))
    return t[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _thinned(t: Array, values: Array) -> tuple[Array, Array]:
    times, low, high = broken_at_gaps(*_envelope(t, values, values))
    if len(t) <= 2 * STRETCHES:
        return times, low
    return np.repeat(times, 2), np.column_stack([low, high]).ravel()
