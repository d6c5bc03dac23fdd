"""Makes a record from columns of numbers, whether they came from a file or a frame."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .clock import Clock, Place, fit_clock
from .columns import Selection
from .record import Record

MISSING_INPUTS = ("refuse", "hold")


def assemble(
    values: Array,
    stamps: Array | None,
    selection: Selection,
    labels: Sequence[str],
    missing_inputs: str,
    place: Place,
    notes: list[str],
) -> Record:
    """`values` has the outputs, then the inputs. Without `stamps`, rows are `selection.dt` apart.

    `place` names a row for a message. What had to be mended is added to `notes`.
    """
    p, channels = len(selection.outputs), values.shape[1]
    for column in np.flatnonzero(np.isnan(values).all(axis=0))[:1]:
        raise ValueError(f"column {labels[column]!r} holds no numbers")
    if stamps is None:
        assert selection.dt is not None
        clock = Clock(0.0, selection.dt, np.arange(len(values)), np.arange(len(values)))
    else:
        clock = fit_clock(stamps, values, place, notes)

    unknown = np.argwhere(np.isnan(values[clock.rows, p:]))
    if len(unknown):
        row, column = unknown[0]
        first = f"input {labels[p + column]!r} has no value at {place(clock.rows[row])}"
        if missing_inputs != "hold":
            raise ValueError(
                f'{first}, and only outputs may be missing; pass missing_inputs="hold" to keep '
                "an input at its last value"
            )
        notes.append(f"{first}; held the last value in {len(unknown)} such cell(s)")

    table = np.full((clock.slots[-1] + 1, channels), np.nan)
    table[clock.slots] = values[clock.rows]
    for column in range(p, channels):
        _hold(table[:, column])
    return Record(
        table[:, :p],
        table[:, p:],
        dt=clock.dt,
        t0=clock.t0,
        output_names=labels[:p],
        input_names=labels[p:channels],
    )


def _hold(signal: Array) -> None:
    """Fill each NaN with the value before it; those at the start, with the first value."""
    known = ~np.isnan(signal)
    if not known.all():
        latest = np.where(known, np.arange(len(signal)), known.argmax())
        signal[:] = signal[np.maximum.accumulate(latest)]
