"""Makes a record from columns of numbers, whether they came from a file or a frame."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .clock import Clock
from .columns import Selection
from .interpolation import input_at
from .local_time import in_utc, time_zone
from .record import HOLDS, Record
from .stamps import Stamps
from .timeline import CLOCKS, Place, Rows, place_rows

INPUT_APPLIES = ("after", "before")


@dataclass(frozen=True)
class Timing:
    """The checked options of a reader that say how rows and inputs lie in time."""

    clock: str
    hold: str
    input_applies: str
    missing_inputs: str
    zone: datetime.tzinfo | None

    @classmethod
    def of(cls, clock: Any, hold: Any, applies: Any, missing_inputs: Any, zone: Any) -> "Timing":
        if applies == "before" and (hold != "zero" or clock == "even"):
            raise ValueError(
                'input_applies="before" describes a held input and repeats stamps, so it goes '
                'with neither another hold nor clock="even"'
            )
        return cls(
            _checks.choice(clock, "clock", CLOCKS),
            _checks.choice(hold, "hold", HOLDS),
            _checks.choice(applies, "input_applies", INPUT_APPLIES),
            _checks.choice(missing_inputs, "missing_inputs", ("refuse", "hold")),
            None if zone is None else time_zone(zone),
        )


def assemble(
    values: Array,
    stamps: Stamps | None,
    selection: Selection,
    labels: Sequence[str],
    timing: Timing,
    place: Place,
    notes: list[str],
) -> Record:
    """`values` has the outputs, then the inputs. Without `stamps`, rows are `selection.dt` apart.

    `place` names a row for a message. What had to be mended is added to `notes`.
    """
    p, channels = len(selection.outputs), values.shape[1]
    for column in range(channels):
        if np.isnan(values[:, column]).all():
            raise ValueError(f"column {labels[column]!r} holds no numbers")
    clock: Clock | None
    if stamps is None:
        if timing.clock == "stamps" or timing.zone is not None:
            raise ValueError('clock="stamps" and time_zone need a time column; got dt')
        assert selection.dt is not None
        index = np.arange(len(values))
        rows, clock = Rows(index.astype(float), values, index), Clock(0.0, selection.dt, index)
    else:
        stamps = stamps if timing.zone is None else in_utc(stamps, timing.zone)
        rows, clock = place_rows(stamps, values, timing.clock, place, notes)
    _check_inputs(rows, p, labels, timing, place, notes)

    table, t = rows.values, rows.t
    if clock is not None and clock.slots[-1] >= len(table):
        table, t = (
            np.full((clock.slots[-1] + 1, channels), np.nan),
            np.arange(clock.slots[-1] + 1.0),
        )
        table[clock.slots] = rows.values
    when: dict[str, Any] = {"t": t} if clock is None else {"dt": clock.dt, "t0": clock.t0}
    order = slice(None, None, -1 if timing.input_applies == "before" else 1)
    record = Record(
        table[:, :p],
        _filled(table[order, p:], t, timing.hold)[order],
        **when,
        hold=timing.hold,
        origin=None if stamps is None else stamps.origin,
        output_names=labels[:p],
        input_names=labels[p:channels],
    )
    return _switched_early(record) if timing.input_applies == "before" else record


def _switched_early(record: Record) -> Record:
    """Each new input starts at the stamp before its own, in a row after that stamp's outputs."""
    rows = np.flatnonzero((record.u[1:] != record.u[:-1]).any(axis=1)) + 1
    if not len(rows):
        return record
    return record._replace(
        y=np.insert(record.y, rows, np.nan, axis=0),
        u=np.insert(record.u, rows, record.u[rows], axis=0),
        t=np.insert(record.t, rows, record.t[rows - 1]),
    )


def _check_inputs(
    rows: Rows, p: int, labels: Sequence[str], timing: Timing, place: Place, notes: list[str]
) -> None:
    if not (unknown := np.isnan(rows.values[:, p:])).any():
        return
    row, column = np.argwhere(unknown)[0]
    first = f"input {labels[p + column]!r} has no value at {place(rows.index[row])}"
    if timing.missing_inputs != "hold":
        raise ValueError(
            f'{first}, and only outputs may be missing; pass missing_inputs="hold" to keep '
            "an input at its last value"
        )
    neighbour = "next" if timing.input_applies == "before" else "last"
    action = f"held the {neighbour} value" if timing.hold == "zero" else "interpolated"
    notes.append(f"{first}; {action} in {unknown.sum()} such cell(s)")


def _filled(u: Array, t: Array, hold: str) -> Array:
    """Inputs with each NaN replaced as `hold` says; those at the start, by the first value."""
    u = u.copy()
    for signal in u.T:
        if (unknown := np.isnan(signal)).any():
            # Rows that share a stamp keep their order, which only their index shows.
            at = np.arange(len(t), dtype=float) if hold == "zero" else t
            signal[unknown] = input_at(at[unknown], at[~unknown], signal[~unknown], hold)
    return u
