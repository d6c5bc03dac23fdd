"""One page to judge a fit by: its data, its errors, its poles and response, and its findings."""

import textwrap
from typing import Any

import numpy as np

from .._errors import heard_warnings
from ..identify.estimation.fit import Fit
from ..identify.validation.compare import Comparison, compare
from ..identify.validation.residuals import Residuals, residuals
from ..models.linear import LinearModel
from .comparison import draw_output
from .linear import bode_curves, channel_names, draw_curve, draw_poles, frequencies
from .residuals import draw_correlation
from .spread import Spread
from .style import COLORS, MEASURED, literal, new_figure, styled

MOST_OUTPUTS, MOST_TABLE_LINES = 6, 10
WIDTH, LINE_HEIGHT = 13.0, 0.17  # inches


def plot_page(fit: Fit, experiment: int | None) -> Any:
    """`experiment` is None for a fit that has no records."""
    with heard_warnings(muted=True):
        comparison, tests, notes = _evidence(fit, experiment)
    shown = list(range(len(channel_names(fit.model, fit)[0])))
    if len(shown) > MOST_OUTPUTS:
        notes.append(f"Only {MOST_OUTPUTS} of the {len(shown)} outputs are drawn")
        if comparison is not None:
            shown, notes[-1] = list(np.argsort(comparison.fit)), f"{notes[-1]}: those fitted worst"
        shown = sorted(shown[:MOST_OUTPUTS])
    spread = Spread(fit._plant) if fit._is_linear else None
    notes += [spread.note] if spread and spread.note else []
    table, findings = _table(fit), _findings(fit, notes)

    heights = {
        "data": 0.0 if comparison is None else 1.0 + len(shown) * (1.7 if len(shown) < 3 else 1.15),
        "model": 0.0 if spread is None else 3.9,
        "text": 0.4 + LINE_HEIGHT * max(len(table), len(findings)),
    }
    heights = {name: height for name, height in heights.items() if height}
    figure, _ = new_figure(size=(WIDTH, 0.4 + sum(heights.values())))
    figure.clear()
    figure.get_layout_engine().set(w_pad=0.1)
    grid = figure.subfigures(len(heights), height_ratios=list(heights.values()), squeeze=False)
    parts = dict(zip(heights, grid.flat, strict=True))
    if comparison is not None:
        _draw_data(parts["data"], comparison, tests, shown)
    if spread is not None:
        _draw_model(parts["model"], spread, shown)
    _draw_text(parts["text"], table, findings)
    which = f", on experiment {experiment}" * (len(fit._records) > 1)
    figure.suptitle(f"{fit.method}: order {fit.order}{which}", fontweight="bold")
    return figure


def _evidence(
    fit: Fit, experiment: int | None
) -> tuple[Comparison | None, Residuals | None, list[str]]:
    """What can be had of the comparison and the tests, and why the rest cannot."""
    if experiment is None:
        return None, None, ["This fit does not hold its data"]
    record, comparison = fit._records[experiment], None
    try:
        comparison = compare(fit.model, record, horizon=fit._horizon(record))
        return comparison, residuals(fit.model, record), []
    except ValueError as error:
        lacking = "No comparison" if comparison is None else "No residual tests"
        return comparison, None, [f"{lacking}: {error}"]


def _draw_data(
    part: Any, comparison: Comparison, tests: Residuals | None, shown: list[int]
) -> None:
    record = comparison.record
    widths = [2.6, 1.0, 1.2][: 1 if tests is None else 2 + bool(record.n_inputs)]
    axes = styled(
        part.subplots(len(shown), len(widths), sharex="col", squeeze=False, width_ratios=widths)
    )
    for row, i in zip(axes, shown, strict=True):
        draw_output(row[0], record.t, record.y, [comparison], i)
        row[0].margins(x=0)
        if tests is not None:
            _draw_tests(row[1:], tests, i)
    labels = ["time", "lag (samples)", "lag after the input (samples)"]
    for ax, label in zip(axes[-1], labels, strict=False):
        ax.set_xlabel(label, fontsize="small")
    entries = [ax.get_legend_handles_labels() for ax in axes[0]]
    handles, labels = ([item for entry in entries for item in entry[k]] for k in (0, 1))
    part.legend(handles, labels, loc="outside upper center", ncols=7, frameon=False)
    part.align_ylabels()


def _draw_tests(axes: Any, tests: Residuals, i: int) -> None:
    errors = "innovations" if tests.kind == "innovation" else "errors"
    own, band = tests.autocorrelation[1:, i], tests.autocorrelation_band[1:, i]
    draw_correlation(axes[0], tests.lags[1:], own, band)
    axes[0].set_title(f"{errors} white? p = {tests.output_p_values[i]:.2g}", fontsize="medium")
    names = tests.record.input_names
    cross, band = tests.cross_correlation[:, i], tests.cross_correlation_band[:, i]
    if len(names) == 1:
        draw_correlation(axes[1], tests.cross_lags, cross[:, 0], band[:, 0])
        axes[1].set_title(f"correlation with {literal(names[0])}", fontsize="medium")
    elif names:  # each input has a band of its own
        axes[1].axhspan(-1, 1, color=COLORS[5], alpha=0.25, linewidth=0)
        scaled = cross / np.where(band > 0, band, np.nan)
        axes[1].plot(tests.cross_lags, scaled, linewidth=0.9, label=list(map(literal, names)))
        axes[1].set_title("correlation with inputs / its 95% band", fontsize="medium")
        axes[1].margins(x=0)


def _draw_model(part: Any, spread: Spread, shown: list[int]) -> None:
    model = spread.fit.model
    left, right = part.subfigures(1, 2, width_ratios=[1, 2.3])
    ax = styled(left.subplots(squeeze=False))[0, 0]
    draw_poles(ax, model, spread, close=True)
    regions = ", with 95% regions" * bool(spread.models)
    left.suptitle(f"Poles in the {'z' if model.dt else 's'}-plane{regions}")

    outputs, inputs = channel_names(model, spread.fit)
    # The data say nothing beyond the Nyquist frequency.
    rates = [np.pi * (len(r) - 1) / span for r in spread.fit._records if (span := np.ptp(r.t))]
    omega = frequencies(model, max(rates, default=np.inf))
    if inputs:
        right.suptitle("Frequency response" + ", with 95% bands" * bool(spread.models))
        gain, phase = bode_curves(model, omega, spread, phase=len(shown) == 1)
        panels = [(f"{outputs[i]} (dB)", gain[:, :, i]) for i in shown]
        if len(shown) == 1:
            panels.append(("phase (degrees)", phase[:, :, shown[0]]))
    else:
        right.suptitle("Spectrum that the model's noise gives")
        power = _spectrum(model, omega)
        panels = [(f"{outputs[i]} (dB)", power[None, :, [i]]) for i in shown]
    columns = -(-len(panels) // 2)
    axes = styled(right.subplots(min(len(panels), 2), columns, sharex=True, squeeze=False))
    for ax, (label, curves) in zip(axes.flat, panels, strict=False):
        for j in range(curves.shape[2]):
            draw_curve(ax, omega / (2 * np.pi), curves[:, :, j], linewidth=1.1)
        ax.set(xscale=_scale(spread.fit), ylabel=label, xmargin=0)
    for ax in axes.flat[len(panels) :]:
        ax.set_visible(False)
    right.supxlabel("frequency (cycles per time unit)", fontsize="medium")


def _scale(fit: Fit) -> str:
    """A logarithmic axis would crowd a structure's many resonances into its last decade."""
    modes = fit.modes()
    peaks = modes.frequency[(modes.damping < 0.1) & (modes.pole.imag > 0)]
    return (
        "linear"
        if fit.model.dt and len(peaks) > 4 and np.median(peaks) * fit.model.dt > 0.05
        else "log"
    )


def _spectrum(model: LinearModel, omega: Any) -> Any:
    """Of each output (F, p), in dB; in continuous time, without the noise of the samples."""
    system = model._realization()._undelayed
    n, p = system.n_states, system.n_outputs
    Q, R, S = (
        np.zeros(shape) if M is None or M.ndim > 2 else M
        for M, shape in ((system.Q, (n, n)), (system.R, (p, p)), (system.S, (n, p)))
    )
    H = system.replace(B=np.eye(n), D=None, u0=None, input_cov=None).frequency_response(omega)
    with np.errstate(all="ignore"):
        power = np.sum((H @ Q + 2 * S.T) * H.conj(), axis=2).real + bool(model.dt) * R.diagonal()
        return 10 * np.log10(np.where(power > 0, power, np.nan))


def _table(fit: Fit) -> list[str]:
    """The modes, without their poles; or the parameters of a model that has none."""
    if fit._is_linear:
        title, lines = "Modes (frequency in cycles per time unit)", str(fit.modes()).splitlines()
        lines = [line[: lines[0].rfind("pole")] if len(lines) > 1 else line for line in lines]
    else:
        title, lines = "Parameters", [line[2:] for line in fit._parameter_lines()[1:]]
    if len(lines) > MOST_TABLE_LINES:
        more = len(lines) - MOST_TABLE_LINES + 1
        lines[-more:] = [f"and {more} more, in the summary"]
    return [title, *lines]


def _findings(fit: Fit, notes: list[str]) -> list[str]:
    lines = ["Findings" if fit.findings else "No findings"]
    for mark, sentences in (("- ", fit.findings), ("* ", notes)):
        for text in sentences:
            lines += textwrap.wrap(text, 92, initial_indent=mark, subsequent_indent="  ")
    return lines


def _draw_text(part: Any, table: list[str], findings: list[str]) -> None:
    axes = part.subplots(1, 2, width_ratios=[1, 1.35])
    for ax, (title, *lines) in zip(axes, (table, findings), strict=True):
        ax.set_axis_off()
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", color=MEASURED)
        text = ax.text(0, 1, literal("\n".join(lines)), va="top", family="monospace", fontsize=9)
        text.set_in_layout(False)
