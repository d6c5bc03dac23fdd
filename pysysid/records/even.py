"""Gives an even clock to the methods that need one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

import numpy as np

from .._errors import warn
from .record import Record, same_clock

# Resampling at the usual step may multiply the samples by this much, and no more.
_MOST_GROWTH = 20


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
        step = dt or _common_step(records)
        records = [r if same_clock(r.dt, step) else r.resample(step) for r in records]
        missing = sum(np.isnan(r.y).sum() for r in records) / sum(r.y.size for r in records)
        warn(
            f"{purpose} needs an even clock, so the uneven record is resampled at dt = {step:.6g}"
            + (f", where {missing:.0%} of the outputs are missing" if missing > 0.5 else "")
            + ("" if dt else "; to choose dt, use record.resample(dt)")
        )
    return records[0] if isinstance(data, Record) else records


def _common_step(records: Sequence[Record]) -> float:
    """The median step of the output that is measured most often, to three digits."""
    span = sum(record.t[-1] - record.t0 for record in records)
    if not span:
        raise ValueError("the record has only one time, so it gives no sample time")
    medians = []
    for output in range(records[0].n_outputs):
        steps = np.concatenate([np.diff(r.t[~np.isnan(r.y[:, output])]) for r in records])
        if steps.any():
            medians.append(np.median(steps[steps > 0]))
    mean = span / sum(map(len, records))
    return float(f"{max(min(medians, default=mean), mean / _MOST_GROWTH):.3g}")
