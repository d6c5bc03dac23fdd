"""Experiments made fit for a spectrum: without their offsets, their gaps and their dead times."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from ..._checks import Array
from ...models.structure import ComplexArray
from ..estimation.signals import Run, Signals, interpolate_gaps
from ..estimation.windows import Windows, regress

LONGEST_PAST, WINDOWS_PER_REGRESSOR, REFILLS = 30, 10, 12
# A dead time counts from this many samples, and if its correlation is this many standard errors.
LONG, CLEAR = 10, 6.0


def centred(signals: Signals) -> Signals:
    """Each experiment about its own means."""

    def about_mean(signal: Array) -> Array:
        counts = np.count_nonzero(~np.isnan(signal), axis=0)
        return signal - np.nansum(signal, axis=0) / np.maximum(counts, 1)

    runs = [
        Run(np.hstack([about_mean(u[:, :-1]), u[:, -1:]]), about_mean(y)) for u, y in signals.runs
    ]
    return replace(signals, runs=runs)


def filled(signals: Signals) -> Signals:
    """With the missing outputs that a long ARX model finds most likely.

    The model and the values are fitted in turn. The first model is of the complete stretches, if
    they suffice, and otherwise of straight lines across the gaps.
    """
    if not signals.has_gaps:
        return signals
    outputs = [interpolate_gaps(run.y) for run in signals.runs]
    affordable = min(signals.longest // 2, signals.samples // WINDOWS_PER_REGRESSOR)
    past = min(LONGEST_PAST, affordable // (signals.m + 1))
    windows = Windows(replace(signals, runs=_stretches(signals, past + 1)))
    for refill in range(REFILLS):
        if refill or 2 * windows.count(past + 1) < signals.samples:
            windows = Windows(signals.with_outputs(outputs))
        for i in np.flatnonzero(signals.counts < signals.samples):
            own = np.append(
                windows.inputs(0, past + 1), windows.outputs(0, past + 1)[i :: signals.p]
            )
            taps, left = regress(windows.covariance(past + 1)[np.ix_(own, own)], len(own) - 1)
            b, a = np.split(np.append(-taps, 1.0), [signals.m * (past + 1)])
            for run, y in zip(signals.runs, outputs, strict=True):
                if (gaps := np.flatnonzero(np.isnan(run.y[:, i]))).size and len(y) > past:
                    inputs = zip(run.u.T[:-1], b.reshape(past + 1, -1).T, strict=True)
                    errors = np.correlate(y[:, i], a) + sum(np.correlate(*each) for each in inputs)
                    y[gaps, i] += _corrections(errors - errors.mean(), a, gaps, left.item())
    return signals.with_outputs(outputs)


def _stretches(signals: Signals, length: int) -> list[Run]:
    """Those without gaps that have at least that `length`."""
    stretches = []
    for u, y in signals.runs:
        edges = pairwise([-1, *np.flatnonzero(np.isnan(y).any(axis=1)), len(y)])
        stretches += [Run(u[a + 1 : b], y[a + 1 : b]) for a, b in edges if b - a > length]
    return stretches


def _corrections(errors: Array, a: Array, gaps: Any, variance: float) -> Array:
    """The changes at the `gaps` that best cancel an ARX model's `errors`, if about 1 is likely."""
    rows = gaps[:, None] - np.arange(len(a))
    inside = (rows >= 0) & (rows < len(errors))
    columns, lags = np.nonzero(inside)
    J = scipy.sparse.csc_array((a[lags], (rows[inside], columns)), (len(errors), len(gaps)))
    curvature = J.T @ J + variance * scipy.sparse.identity(len(gaps))
    return -scipy.sparse.linalg.spsolve(curvature.tocsc(), J.T @ errors, "NATURAL")


def aligned(signals: Signals, from_rest: bool) -> tuple[Signals, Any]:
    """Filled, and with each input moved later by its dead time; and those (m,) in samples.

    Experiments `from_rest` are taken about their rest, which is known to have lasted.
    """
    size, lead = scipy.fft.next_fast_len(signals.longest, real=True), LONGEST_PAST * from_rest

    def moved(lags: Any) -> Signals:
        most = lags.max()
        runs = [_about_rest(run, most + lead) if from_rest else run for run in signals.runs]
        if most:
            runs = [Run(_later(u, lags), y[most:]) for u, y in runs if len(y) > most + LONG]
        runs = filled(replace(signals, runs=runs)).runs
        return replace(signals, runs=[Run(u[lead:], y[lead:]) for u, y in runs])

    def spectrum(signal: Array) -> ComplexArray:
        """Of the changes, so that the jump from the end to the start does not count."""
        return scipy.fft.rfft(np.diff(signal, axis=0), size, axis=0)

    unmoved = moved(np.zeros(signals.m, int))
    pairs = ((spectrum(u[:, :-1]), spectrum(y)) for u, y in unmoved.runs)
    lags = dead_times(sum(Y[..., None] * U[:, None].conj() for U, Y in pairs), size)
    return moved(lags) if lags.any() else unmoved, lags


def dead_times(cross: Any, size: int) -> Any:
    """For each input, the least clear one, from cross spectra (lines, p, m) that are 0 if unknown.

    A dead time turns the phase faster than a local model can follow. It is read from the
    correlation of the phases alone, to which the gains of the input and the plant add no width.
    """
    phases = np.exp(1j * np.angle(cross)) * (cross != 0)
    peaks = abs(scipy.fft.irfft(phases, size, axis=0)[: size // 3 + 1])
    is_clear = size * peaks.max(axis=0) > CLEAR * np.sqrt(2 * np.count_nonzero(cross, axis=0))
    lags = np.min(peaks.argmax(axis=0), axis=0, where=is_clear, initial=size)
    return np.where((lags >= LONG) & (lags < size), lags, 0)


def _later(u: Array, lags: Any) -> Array:
    """From the sample at which every input's past is known."""
    pairs = zip(u.T, [*lags, 0], strict=True)
    return np.column_stack([each[lags.max() - lag : len(u) - lag] for each, lag in pairs])


def _about_rest(run: Run, before: int) -> Run:
    """With the levels before the burst as zero, and that many samples of them `before` it all."""
    u, y = run.u, interpolate_gaps(run.y)
    moves = np.linalg.norm(np.diff(u, axis=0), axis=1)
    onset = 1 + int(np.argmax(moves > 0.02 * moves.max()))
    if onset == 1 and np.linalg.norm(u[0] - np.median(u, axis=0)) > 0.02 * moves.max():
        rest = np.median(u, axis=0), np.median(y, axis=0)  # a pulse in the very first sample
    else:
        rest = u[:onset].mean(axis=0), y[:onset].mean(axis=0)
    y = np.vstack([y[:onset], run.y[onset:]])  # a gap in the rest needs no model
    pairs = zip((u, y), rest, strict=True)
    return Run(*(np.pad(signal - level, ((before, 0), (0, 0))) for signal, level in pairs))
