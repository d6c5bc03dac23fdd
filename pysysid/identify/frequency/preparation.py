"""Experiments made fit for a spectrum: without their offsets, their gaps and their dead times."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ..._checks import Array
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

    The model and the values are fitted in turn, starting from straight lines.
    """
    if not signals.has_gaps:
        return signals
    outputs = [interpolate_gaps(run.y) for run in signals.runs]
    affordable = min(signals.longest // 2, signals.samples // WINDOWS_PER_REGRESSOR)
    past = min(LONGEST_PAST, affordable // (signals.m + 1))
    for _ in range(REFILLS):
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


def _corrections(errors: Array, a: Array, gaps: Any, variance: float) -> Array:
    """The changes at the `gaps` that best cancel an ARX model's `errors`, if about 1 is likely."""
    rows = gaps[:, None] - np.arange(len(a))
    inside = (rows >= 0) & (rows < len(errors))
    columns, lags = np.nonzero(inside)
    J = scipy.sparse.csc_array((a[lags], (rows[inside], columns)), (len(errors), len(gaps)))
    curvature = J.T @ J + variance * scipy.sparse.identity(len(gaps))
    return -scipy.sparse.linalg.spsolve(curvature.tocsc(), J.T @ errors, "NATURAL")


def aligned(signals: Signals) -> tuple[Signals, Any]:
    """With each input moved later by its dead time, and those (m,) in samples.

    A dead time turns the phase faster than a local model can follow. It is read from the
    correlation of the phases alone, to which the spectra of the input and the plant add no width.
    """
    size = scipy.fft.next_fast_len(signals.longest, real=True)
    shortest, lags = min(len(run.y) for run in signals.runs), np.zeros(signals.m, int)
    for j in range(signals.m):
        cross = sum(
            scipy.fft.rfft(np.nan_to_num(y), size, axis=0)
            * scipy.fft.rfft(u[:, j], size)[:, None].conj()
            for u, y in signals.runs
        )
        peaks = abs(scipy.fft.irfft(np.exp(1j * np.angle(cross)), size, axis=0))[
            : shortest // 3 + 1
        ]
        found = peaks.argmax(axis=0)[peaks.max(axis=0) > CLEAR / np.sqrt(size)]
        if found.size and found.min() >= LONG:
            lags[j] = found.min()
    if not (most := lags.max()):
        return signals, lags

    def moved(u: Array) -> Array:
        pairs = zip(u.T, [*lags, 0], strict=True)
        return np.column_stack([each[most - lag : len(u) - lag] for each, lag in pairs])

    return replace(signals, runs=[Run(moved(u), y[most:]) for u, y in signals.runs]), lags
