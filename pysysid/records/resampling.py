"""Puts a record on an even clock."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import warn
from .clock import usual_step
from .interpolation import averaged, curve_at, input_at
from .record import Record

_MOST_SAMPLES = 10**8
# The low-pass filter: flat to 0.8 of the new Nyquist frequency, and 60 dB down from there on.
_HALF_LENGTH, _CUTOFF, _KAISER_BETA = 20, 0.9, 6.0
# Outputs are interpolated between measurements that are at most this many new samples apart.
_WIDEST_STEP = 1.5
# A gap is this many times longer than the new step, and than the steps around it.
_GAP = 5


def resample(record: Record, dt: float, max_gap: float | None) -> Record:
    t = _in_samples(record, dt)
    count = int(t[-1]) + 1
    y = np.column_stack([_output(t, column, count) for column in record.y.T])
    u = np.empty((count, record.n_inputs))
    for new, old in zip(u.T, record.u.T, strict=True):
        if record.hold == "zero":
            new[:] = _interval_means(t, old, count)
        else:
            new[:] = _band_limited(partial(input_at, t=t, u=old, hold=record.hold), t, count)
    if record.n_inputs:
        _warn_of_gaps(record, dt, max_gap)
    return record._replace(y=y, u=u, dt=dt)


def _in_samples(record: Record, dt: float) -> Array:
    """The record's times on the new clock, as whole numbers where only rounding says otherwise."""
    span = record.t[-1] - record.t0
    if span > dt * max(_MOST_SAMPLES, len(record)):
        raise ValueError(
            f"dt = {dt:g} would make {span / dt:.3g} samples of a record that spans {span:g}; "
            "give a longer dt, in the record's unit of time"
        )
    if record.is_even:
        t, rounding = np.arange(len(record)) * (record.dt / dt), 0.0
    else:
        t, rounding = (record.t - record.t0) / dt, np.spacing(abs(record.t).max()) / dt
    whole = np.rint(t)
    return np.where(abs(t - whole) <= min(2 * rounding + 8 * np.spacing(t[-1]), 0.01), whole, t)


def _interval_means(t: Array, u: Array, count: int) -> Array:
    """The mean of a held input from each sample to the next, which keeps its integral."""
    grid = np.arange(count, dtype=float)
    # To the value at the start of an interval, each later jump adds its share.
    interval = t[1:].astype(np.intp)
    share = np.where(t[1:] > interval, interval + 1 - t[1:], 0.0)
    return input_at(grid, t, u, "zero") + np.bincount(interval, share * np.diff(u), count)


def _output(t: Array, y: Array, count: int) -> Array:
    known = ~np.isnan(y)
    if not known.any():
        return np.full(count, np.nan)
    t, y = averaged(t[known], y[known])
    values = _band_limited(partial(curve_at, t=t, values=y), t, count)
    return np.where(_is_measured(t, count), values, np.nan)


def _is_measured(t: Array, count: int) -> NDArray[np.bool_]:
    """Which new samples are the nearest to a measurement, or lie between two close ones."""
    ends = np.concatenate([[-np.inf], t, [np.inf]])
    measured = np.diff(ends)[np.searchsorted(t, np.arange(count))] <= _WIDEST_STEP
    nearest = np.floor(t + 0.5).astype(np.intp)
    measured[nearest[nearest < count]] = True
    return measured


def _band_limited(signal: Callable[[Array], Array], t: Array, count: int) -> Array:
    """A signal at 0, 1, ..., low-pass filtered wherever its samples `t` come faster than that."""
    grid = np.arange(count, dtype=float)
    values, t = signal(grid), np.unique(t)
    if len(t) < 3:
        return values
    steps = np.diff(t)
    nearby = np.searchsorted(t, grid + 2, side="right") - np.searchsorted(t, grid - 2)
    dense = (nearby > 5) | ((nearby > 3) & (np.median(steps) < 0.98))
    first, last = int(np.ceil(t[0])), min(int(t[-1]), count - 1)
    if not dense.any() or last < first:
        return values
    # A fine clock that has the samples on it if it can, and that resolves them if not.
    rate = 1 / np.quantile(steps, 0.1)
    factor = round(rate) if abs(rate - round(rate)) < 1e-6 * rate else int(4 * rate) + 1
    factor = max(2, min(factor, max(16, 5 * len(t) // count)))
    lead = int((first - t[0]) * factor + 1e-6)
    fine = first + np.arange(-lead, int((t[-1] - first) * factor + 1e-6) + 1) / factor
    inside = slice(first, last + 1)
    smooth = _decimated(signal(fine), factor, lead)[: last + 1 - first]
    values[inside] = np.where(dense[inside], smooth, values[inside])
    return values


def _decimated(fine: Array, factor: int, start: int) -> Array:
    """Every `factor`th sample from `start` on, after a low-pass filter with no delay."""
    from scipy import signal

    half, level = _HALF_LENGTH * factor, fine[0]
    fine = fine - level
    # Each end is mirrored in a point, which carries a trend on. The point must not be noise.
    for end in (fine, fine[::-1]):
        if len(near := end[: 2 * factor + 1]) > 3:
            end[0] = np.polyfit(np.linspace(0, 1, len(near)), near, 2)[-1]
    padded = np.pad(fine, half, "reflect", reflect_type="odd")
    taps = signal.firwin(2 * half + 1, _CUTOFF / factor, window=("kaiser", _KAISER_BETA))
    return level + signal.upfirdn(taps, padded[start:], down=factor)[2 * _HALF_LENGTH :]


def _warn_of_gaps(record: Record, dt: float, max_gap: float | None) -> None:
    from scipy import ndimage

    t = np.unique(record.t)
    if len(steps := np.diff(t)) == 0:
        return
    if max_gap is None:
        around = ndimage.median_filter(np.pad(steps, 2, constant_values=usual_step(t)), 5)[2:-2]
        gaps = steps > _GAP * np.maximum(around, dt)
    else:
        gaps = steps > max_gap
    if gaps.any():
        longest = int(np.where(gaps, steps, 0).argmax())
        warn(
            f"the record has {gaps.sum()} gap(s), the longest of {steps[longest]:.6g} after t = "
            f"{t[longest]:.12g}. Outputs are NaN there, but inputs are "
            f"{'held' if record.hold == 'zero' else 'interpolated'} across: if they moved "
            "meanwhile, split the record there"
        )
