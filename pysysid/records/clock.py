"""Finds the even clock that explains a log's time stamps, if there is one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .stamps import sample_time

Indices = NDArray[np.intp]

# A step this far from a whole number of samples is not jitter; a tenth of the steps may be.
_JITTER = 0.35
_ODD_SHARE = 0.1
# Errors in the steps that add up, rather than cancel: a steady one, and one that is random.
_RATE_TOLERANCE, _WANDER = 0.01, 0.04
_LOOP_JITTER = 0.15  # the largest deviation of a step in a loop that aims at one rate
_GAIN = 0.9  # samples that any stretch of a log may gain or lose on its clock
# Bursts are a habit of the clock if there are this many, and they even out over twice as many.
_BURSTS = 8


@dataclass(frozen=True)
class Clock:
    """Each row has a sample of its own: row i is at ``t0 + slots[i] * dt``.

    `crowded` says that some stamps were too close together to tell their samples apart.
    """

    t0: float
    dt: float
    slots: Indices
    crowded: bool = False

    def shifts(self, t: Array) -> Array:
        """How far each stamp lies from its sample, in samples."""
        return (t - self.t0) / self.dt - self.slots


def steady_clock(t: Array) -> Clock | None:
    """For sorted stamps that keep one rate, but for jitter, dropped samples and late rows."""
    steps = np.diff(t)
    if not steps.any():
        return None
    if np.ptp(steps) * len(steps) < steps.min():
        return Clock(float(t[0]), sample_time(t, len(steps)), np.arange(len(t)))
    usual = usual_step(t)
    with np.errstate(over="ignore"):
        ratio = steps / steps[abs(steps - usual) < usual / 2].mean()
    rounded = np.rint(ratio)
    if np.maximum(rounded - 1, 0).sum() > max(4 * len(t), 100):
        return None
    counts, placed = rounded.astype(np.intp), np.ones(len(t), bool)
    odd = abs(ratio - counts) > _JITTER
    if odd.any() or (counts != 1).any():
        # Jitter can stretch a step as a dropped sample does, but leaves no lasting shift behind.
        even = _misfit(t, np.arange(len(t)))
        if abs(even).max() < 1 and even.std() <= _misfit(t, _slots(counts)).std():
            counts[:], placed[1:] = 1, steps > 0
        elif odd.mean() > _ODD_SHARE:
            return None
    if not _spread_into_gaps(counts, placed) or _is_slower_for_a_while(counts > 1):
        return None
    slots = _slots(counts)
    clock = Clock(float(t[0]), sample_time(t, slots[-1]), slots, not placed.all())
    shifts = clock.shifts(t)[placed]
    # Where steps are neither whole nor gaps, rounding them may have made up a dropped sample.
    if odd.any() and slots[-1] >= len(t) and np.ptp(shifts) > _GAIN:
        return None
    return clock if _keeps_its_rate(shifts, slots[placed]) else None


def bursty_clock(t: Array) -> Clock | None:
    """For even samples that were stamped in batches, or by a clock coarser than the sampling."""
    steps, slots = np.diff(t), np.arange(len(t))
    if (steps <= steps.mean() / 4).sum() < _BURSTS or not steps.any():
        return None
    # The stamps are the regressor, so that the rows of a batch count at its middle.
    x = (t - t[0]) / (t[-1] - t[0])
    x -= x.mean()
    dt = float(f"{(t[-1] - t[0]) * (x @ x) / (x @ slots):.12g}")
    clock = Clock(float(t[0]), dt, slots, True)
    shifts = clock.shifts(t)
    shifts -= shifts.mean()
    batch = max(float(np.median(steps[steps > steps.mean() / 4])) / dt, 1.0)
    window = min(round(2 * _BURSTS * batch), len(t) // 4)
    sums = np.cumsum(shifts)
    lasting = abs(sums[window:] - sums[:-window]).max() / window
    return clock if abs(shifts).max() < batch and lasting < batch / 5 else None


def usual_step(t: Array) -> float:
    """The median of the steps in which sorted stamps move on. There must be one."""
    steps = np.diff(t)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def _slots(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])


def _misfit(t: Array, slots: Indices) -> Array:
    """How far each stamp lies from the best uniform clock through `slots`, in samples."""
    x, y = slots - slots.mean(), (t - t[0]) / (t[-1] - t[0])
    y -= y.mean()
    return y * (x @ x) / (x @ y) - x


def _runs(flags: NDArray[np.bool_]) -> Indices:
    """The start and the end of each run of True, shape (n, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _spread_into_gaps(counts: Indices, placed: NDArray[np.bool_]) -> bool:
    """Give rows that share a sample the gap beside them, as in 0, 1, 1, 3 or 0, 3, 3, 3, 4.

    `placed` is cleared for the rows that move. False if some rows have no gap that they just fill.
    """
    for start, end in _runs(counts == 0).tolist():
        if start and counts[start - 1] == end - start + 1:
            counts[start - 1 : end], placed[start:end] = 1, False
        elif end < len(counts) and counts[end] == end - start + 1:
            counts[start : end + 1], placed[start + 1 : end + 1] = 1, False
        else:
            return False
    return True


def _is_slower_for_a_while(gaps: NDArray[np.bool_]) -> bool:
    """Whether long steps are the rule, or follow one another more than chance would have them."""
    longest, share = np.diff(_runs(gaps)).max(initial=0), gaps.mean()
    return bool(share > 0.5 or (longest > 3 and len(gaps) * share**longest < 0.01))


def _keeps_its_rate(shifts: Array, slots: Indices) -> bool:
    """Whether no stretch gains a sample on the clock, beyond what slight jitter adds up to."""
    if (spread := np.ptp(shifts)) < _GAIN:
        return True
    # The deviation of a step, from nine in ten of them: the rest may be the very fault.
    jitter = np.quantile(abs(np.diff(shifts, 2)), 0.9) / 2.3 if len(shifts) > 2 else 0.0
    # Errors in the stamps cancel from one step to the next. The rest add up, as a random walk.
    errors = np.diff(shifts)
    walk = np.sqrt(max(float(errors @ errors + 2 * errors[1:] @ errors[:-1]), 0) / len(errors))
    wander = max(_WANDER, 2 * min(walk, jitter) * (jitter < _LOOP_JITTER))
    if abs(shifts).max() > max(1, wander * np.sqrt(slots[-1])):
        return False
    rows = 2
    while rows < min(len(shifts), spread / _RATE_TOLERANCE):
        gained = abs(shifts[rows:] - shifts[:-rows])
        allowed = (
            _GAIN + 5 * jitter * np.sqrt(rows) + _RATE_TOLERANCE * (slots[rows:] - slots[:-rows])
        )
        if (gained > allowed).any():
            return False
        rows *= 2
    return True
