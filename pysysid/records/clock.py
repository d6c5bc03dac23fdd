"""Puts rows with time stamps on a uniform clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .stamps import sample_time

Indices = NDArray[np.intp]
Place = Callable[[int], str]

# A step this far from a whole number of samples is not jitter; a tenth of the steps may be.
_JITTER = 0.35
_ODD_SHARE = 0.1
_EVENLY = "To take the rows as evenly spaced, pass dt=... and no time column"


@dataclass(frozen=True)
class Clock:
    """Row ``rows[i]`` is sample ``slots[i]``, at time ``t0 + slots[i] * dt``."""

    t0: float
    dt: float
    rows: Indices
    slots: Indices


def fit_clock(stamps: Array, values: Array, place: Place, notes: list[str]) -> Clock:
    """The uniform clock behind `stamps` (T,), for rows of `values` (T, n).

    `place` names a row for a message. What had to be mended is added to `notes`.
    """
    rows = _in_order(stamps, place, notes)
    repeats = rows[1:][np.diff(stamps[rows]) == 0]
    if len(repeats):
        rows = _without_copies(rows, stamps, values)
    t = stamps[rows]
    counts = _samples_per_step(t, lambda step: place(rows[step + 1]))
    slots = np.concatenate([[0], np.cumsum(counts)])
    dt = sample_time(t, slots[-1])

    # Of rows that share a sample the last is kept: it has the input that then applied.
    kept = np.append(counts > 0, True)
    if len(repeats) or not kept.all():
        first = repeats[0] if len(repeats) else rows[kept.argmin() + 1]
        left_out = len(stamps) - kept.sum()
        action = (
            f"kept the last row for each time and left out {left_out}"
            if left_out
            else "the rows fill a gap beside them, so all are kept"
        )
        notes.append(f"repeated time stamp(s), first at {place(first)}; {action}")
    if len(gaps := np.flatnonzero(counts > 1)):
        notes.append(
            f"{(counts[gaps] - 1).sum()} dropped sample(s) in {len(gaps)} gap(s), first before "
            f"{place(rows[gaps[0] + 1])}; missing outputs are NaN and inputs hold their last value"
        )
    _note_drift(t, slots, dt, lambda row: place(rows[row]), notes)
    return Clock(float(t[0]), dt, rows[kept], slots[kept])


def _in_order(stamps: Array, place: Place, notes: list[str]) -> Indices:
    rows, steps = np.arange(len(stamps)), np.diff(stamps)
    if not steps.any():
        raise ValueError(
            f"the time column never moves on from {place(0)}, so it gives no sample time. {_EVENLY}"
        )
    if (steps <= 0).all():
        notes.append("time runs backwards throughout, so the rows are taken in reverse order")
        return rows[::-1]
    if (steps < 0).any():
        row = int((steps < 0).argmax()) + 1
        raise ValueError(
            f"time goes back by {-steps[row - 1]:.6g} at {place(row)}. Sort the rows, or read "
            f"separate experiments separately. {_EVENLY}"
        )
    return rows


def _without_copies(rows: Indices, stamps: Array, values: Array) -> Indices:
    """Drop each row that the next one repeats, stamp and values alike."""
    table = np.column_stack([stamps, values])[rows]
    same = (table[1:] == table[:-1]) | (np.isnan(table[1:]) & np.isnan(table[:-1]))
    return rows[np.append(~same.all(axis=1), True)]


def _samples_per_step(t: Array, place: Place) -> Indices:
    """How many sample times each step spans: 0 for a repeat, and more than 1 across a gap."""
    steps = np.diff(t)
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    with np.errstate(over="ignore"):
        ratio = steps / steps[abs(steps - usual) < usual / 2].mean()
    counts = np.rint(ratio)
    if (counts == 1).all() and (abs(ratio - 1) <= _JITTER).all():
        return counts.astype(np.intp)

    if np.maximum(counts - 1, 0).sum() > max(4 * len(t), 100):
        step = int(steps.argmax())
        raise ValueError(
            f"time jumps by {steps[step]:.6g} at {place(step)}, where the usual step is "
            f"{usual:.6g}: most samples would be missing. Read separate experiments separately. "
            f"{_EVENLY}"
        )
    # Jitter can stretch a step as a dropped sample does, but leaves no lasting shift behind.
    even = _misfit(t, np.arange(len(t)))
    if abs(even).max() < 0.5 and even.std() <= _misfit(t, np.cumsum([0, *counts])).std():
        return np.ones(len(steps), np.intp)

    allowed = max(2, _ODD_SHARE * len(steps))
    odd = abs(ratio - counts) > _JITTER
    counts = _without_late_stamps(counts.astype(np.intp))
    if (counts == 0).sum() > 2 * allowed:
        raise ValueError(
            f"{(counts == 0).sum()} rows repeat a time stamp with other values, first at "
            f"{place(int((counts == 0).argmax()))}: the clock is coarser than the sampling, or "
            f"series are interleaved. {_EVENLY}; the mean step is {steps.mean():.6g}"
        )
    if odd.sum() > allowed or (counts == 1).sum() < len(steps) / 2:
        step = int((odd if odd.any() else counts != 1).argmax())
        raise ValueError(
            f"the samples are not evenly spaced: the step to {place(step)} is {steps[step]:.6g}, "
            f"and the usual one {usual:.6g}. {_EVENLY}"
        )
    return counts


def _misfit(t: Array, slots: NDArray[np.number]) -> Array:
    """How far each stamp lies from the best uniform clock through `slots`, in samples."""
    x, y = slots - slots.mean(), (t - t[0]) / (t[-1] - t[0])
    y -= y.mean()
    return y * (x @ x) / (x @ y) - x


def _without_late_stamps(counts: Indices) -> Indices:
    """A gap beside a repeat is one row with a wrong stamp, as in 0, 1, 1, 3 or 0, 2, 2, 3."""
    for step in np.flatnonzero(counts == 0).tolist():
        for beside in (step - 1, step + 1):
            if counts[step] == 0 and 0 <= beside < len(counts) and counts[beside] > 1:
                counts[beside] -= 1
                counts[step] = 1
    return counts


def _note_drift(t: Array, slots: Indices, dt: float, place: Place, notes: list[str]) -> None:
    """Report a rate that changes by more than jitter, added up from step to step, explains."""
    error = (t - t[0]) / dt - slots
    row = int(abs(error).argmax())
    if abs(error[row]) > max(0.5, 0.005 * slots[-1]):
        jitter = np.median(abs(np.diff(error, 2)))
        if abs(error[row]) > 2.5 * jitter * np.sqrt(len(t)):
            notes.append(
                f"the sample rate changes: {place(row)} is {abs(error[row]):.1f} samples away "
                f"from the uniform clock (dt = {dt:.6g}) that the record is given"
            )
