"""Gives an even clock to the methods that need one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

import numpy as np

from .._errors import warn
from .record import Record


@overload
def on_even_clock(data: Record, purpose: str, dt: float | None = None) -> Record: ...
@overload
def on_even_clock(
    data: Sequence[Record], purpose: str, dt: float | None = None
) -> list[Record]: ...
def on_even_clock(
    data: Record | Sequence[Record], purpose: str, dt: float | None = None
) -> Record | list[Record]:
    """`data` itself if it is even, or else resampled, with a warning that names `purpose`.

    `dt` is the sample time that is needed, such as a discrete model's; by default the usual step.
    """
    records = [data] if isinstance(data, Record) else list(data)
    if not all(record.is_even for record in records):
        steps = np.concatenate([np.diff(record.t) for record in records])
        step = dt or float(np.median(steps[steps > 0]))
        warn(f"{purpose} needs an even clock, so the record is resampled at dt = {step:.6g}")
        records = [_resampled(record, step) for record in records]
    return records[0] if isinstance(data, Record) else records


def _resampled(record: Record, dt: float) -> Record:
    t = record.t
    grid = t[0] + dt * np.arange(int((t[-1] - t[0]) / dt + 1e-9) + 1)
    y = np.column_stack([np.interp(grid, t, column) for column in record.y.T])
    u = record.u[np.searchsorted(t, grid, side="right") - 1]
    return record._replace(y=y, u=u, t=None, dt=dt, t0=t[0])
