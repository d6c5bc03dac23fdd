"""Places a log's rows in time: on an even clock if one explains them, or at their stamps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .clock import Clock, Indices, bursty_clock, steady_clock, usual_step
from .local_time import ZONE_ADVICE, clock_change
from .stamps import Stamps

Place = Callable[[int], str]

CLOCKS = ("auto", "even", "stamps")
_EVENLY = "To take the rows as evenly spaced, pass dt=... and no time column"


@dataclass(frozen=True)
class Rows:
    """Rows in order of time, with the `index` that each has in the log."""

    t: Array
    values: Array
    index: Indices

    def __getitem__(self, kept: slice | Indices | NDArray[np.bool_]) -> "Rows":
        return Rows(self.t[kept], self.values[kept], self.index[kept])


def place_rows(
    stamps: Stamps, values: Array, choice: str, place: Place, notes: list[str]
) -> tuple[Rows, Clock | None]:
    """The rows of `values` (T, n) that the record takes, and their clock unless it is uneven.

    `choice` is one of CLOCKS, and `place` names a row for a message. Whatever is done to a
    measurement is added to `notes`.
    """
    rows = _in_order(stamps, values, choice == "stamps", place, notes)
    if (change := clock_change(stamps)) is not None:
        notes.append(f"the stamps are an hour out of step at {place(change)}. {ZONE_ADVICE}")
    clock = None
    if choice != "stamps":
        if rows.t[0] == rows.t[-1]:
            raise ValueError(
                f"the time column never moves on from {place(0)}, so it gives no sample time. "
                + _EVENLY
            )
        rows, clock = _explain(rows, place, notes)
    if clock is not None:
        _note_changes(rows, clock, place, notes)
    elif choice == "even":
        row, step, usual = _oddest_step(rows)
        raise ValueError(
            f"no even clock explains the stamps: the step to {place(row)} is {step:.6g}, and the "
            f'usual one {usual:.6g}. Read them as they are, with clock="auto", and resample'
        )
    elif choice == "auto" and len(rows.t) > 3:
        steps = np.diff(rows.t)
        if steps.max() > 0.8 * steps.sum() and np.count_nonzero(steps) > 2:
            notes.append(
                f"time jumps by {steps.max():.6g} at {place(rows.index[steps.argmax() + 1])}, "
                "far longer than the rest of the log. Read separate experiments separately, or "
                'pass clock="stamps" if this is one'
            )
    return rows, clock


def _in_order(stamps: Stamps, values: Array, sort: bool, place: Place, notes: list[str]) -> Rows:
    rows, steps = Rows(stamps.t, values, np.arange(len(values))), np.diff(stamps.t)
    if not (steps < 0).any():
        return rows
    if (steps <= 0).all():
        notes.append("time runs backwards throughout, so the rows are taken in reverse order")
        return rows[::-1]
    row = int((steps < 0).argmax()) + 1
    fault = f"time goes back by {-steps[row - 1]:.6g} at {place(row)}"
    if (change := clock_change(stamps)) is not None and steps[change - 1] < 0:
        raise ValueError(f"time goes back an hour at {place(change)}. {ZONE_ADVICE}")
    if not sort:
        raise ValueError(
            f"{fault}. Read separate experiments separately; or, if the rows are only out of "
            f'order, pass clock="stamps" to sort them. {_EVENLY}'
        )
    notes.append(f"{fault}, so the rows are sorted by time")
    return rows[np.argsort(stamps.t, kind="stable")]


def _explain(rows: Rows, place: Place, notes: list[str]) -> tuple[Rows, Clock | None]:
    """The first clock that holds every measurement. Empty rows stay only if they are on it."""
    clock = steady_clock(rows.t)
    if np.isnan(rows.values[:, 0]).any() and (empty := _is_empty(rows)).any():
        measured = rows[~empty]
        own = steady_clock(measured.t)
        if clock is None or (own is not None and not _is_finer(clock.slots[~empty], own.slots)):
            rows, clock = measured, own
    if clock is not None and not clock.crowded:
        return rows, clock
    joined = _joined(rows)
    if len(joined.t) < len(rows.t) and clock is None and (clock := steady_clock(joined.t)):
        first = np.setdiff1d(rows.index, joined.index)[0]
        notes.append(
            f"repeated time stamp(s), first at {place(first)}; {len(rows.t) - len(joined.t)} "
            "row(s) copy or complete the row before them, and are joined to it"
        )
        return joined, clock
    # Rows that share a stamp but not their columns come from several sensors, not in a batch.
    known = ~np.isnan(rows.values)
    in_turn = (known[1:] != known[:-1]).any(axis=1).sum() > len(known) / 2
    return rows, clock or (None if in_turn or len(known) < 2 else bursty_clock(rows.t))


def _is_empty(rows: Rows) -> NDArray[np.bool_]:
    return np.asarray(np.isnan(rows.values).all(axis=1))


def _is_finer(slots: Indices, coarse: Indices) -> bool:
    """Whether two clocks space the same rows alike."""
    slots = slots - slots[0]
    return bool((slots * coarse[-1] == coarse * slots[-1]).all())


def _joined(rows: Rows) -> Rows:
    """One row for each stamp whose rows are copies, or fill different columns."""
    first = np.append(True, np.diff(rows.t) > 0)
    starts, group = np.flatnonzero(first), np.cumsum(first) - 1
    lowest, highest = (pick.reduceat(rows.values, starts) for pick in (np.fmin, np.fmax))
    agree = np.count_nonzero(lowest < highest, axis=1)[group] == 0
    values = np.where(agree[:, None], lowest[group], rows.values)
    return Rows(rows.t, values, rows.index)[first | ~agree]


def _note_changes(rows: Rows, clock: Clock, place: Place, notes: list[str]) -> None:
    if clock.slots[-1] >= len(rows.t):
        gaps = np.flatnonzero(np.diff(clock.slots) > 1)
        notes.append(
            f"{clock.slots[-1] + 1 - len(rows.t)} dropped sample(s) in {len(gaps)} gap(s), first "
            f"before {place(rows.index[gaps[0] + 1])}; outputs are NaN there, and inputs follow "
            "their hold"
        )
    shifts = abs(clock.shifts(rows.t))
    if clock.crowded or shifts.max() > 1:
        cause = "stamps are repeated or come in bursts" if clock.crowded else "the stamps wander"
        notes.append(
            f"{cause}; all rows are kept, on an even clock with dt = {clock.dt:.6g}, which moves "
            f"them by up to {shifts.max():.1f} sample(s), at {place(rows.index[shifts.argmax()])}. "
            'Pass clock="stamps" to leave them at their stamps'
        )


def _oddest_step(rows: Rows) -> tuple[int, float, float]:
    """The row whose step is farthest from the usual one, that step, and the usual one."""
    steps = np.diff(rows.t, prepend=rows.t[0])
    usual = usual_step(rows.t) if steps.any() else 0.0
    odd = int(np.append(-1, abs(steps[1:] - usual)).argmax())
    return rows.index[odd], steps[odd], usual
