"""The origins and scales that bring a fit's signals and sample intervals to about one."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...models.hold import DEGREES
from ...records.record import Record
from ..estimation.evidence import Evidence
from ..estimation.signals import Units
from .bank import Input
from .problem import Experiment

# The unit of time is at least this share of the mean interval: the delay is scanned in such units.
LEAST_UNIT = 1 / 8
# A pole shows if the clock resolves it over this many intervals.
TELLING_INTERVALS = 10
LEAST_INTERVAL = 1e-6


@dataclass(frozen=True)
class Scales:
    """`dt` is the typical interval, and `finest` the share of it that the short ones span."""

    dt: float
    finest: float
    continuous: bool
    u_origin: float
    u_scale: float
    y_origin: float
    y_scale: float

    @classmethod
    def of(cls, records: list[Record], levels: Array, continuous: bool) -> "Scales":
        for i, record in enumerate(records):
            if np.isnan(record.y).all():
                place = f"data[{i}]" if len(records) > 1 else "data"
                raise ValueError(f"too few samples: every output in {place} is missing")
        u = Units.of([levels[:, None], *(record.u for record in records)], by_range=True)
        y = Units.of([record.y for record in records], by_range=True)
        if not u.varies[0] and levels[0]:
            raise ValueError(
                f"poor excitation: the input is constant at {levels[0]:g}, so its effect cannot be "
                "told from the operating point. If it is a step, give its earlier value as u_before"
            )
        if not y.varies[0]:
            count = Evidence.of(record.y for record in records).values
            raise ValueError(f"the output must vary; got {count} sample(s), all {y.centre[0]:g}")
        dt, finest = records[0].dt, 1.0
        if dt is None or (continuous and not all(_has_step(record, dt) for record in records)):
            dt, finest = _intervals(records)
        return cls(dt, finest, continuous, levels[0], u.scale[0], y.centre[0], y.scale[0])

    def experiments(self, records: list[Record], levels: Array) -> list[Experiment]:
        """The records in these units. `levels` are their inputs before the first sample."""
        degree = max(DEGREES[record.hold] for record in records)
        even = all(_has_step(record, self.dt) for record in records)
        runs = []
        for record, level in zip(records, (levels - self.u_origin) / self.u_scale, strict=True):
            u = (record.u - self.u_origin) / self.u_scale
            if not self.continuous or (even and not degree):
                source = Input(u, level)
            else:
                t = np.arange(len(u), dtype=float) if even else (record.t - record.t0) / self.dt
                source = Input.between(u[:, 0], t, record.hold, level, degree)
            runs.append(Experiment((record.y[:, 0] - self.y_origin) / self.y_scale, source))
        return runs


def _has_step(record: Record, dt: float) -> bool:
    return record.dt is not None and abs(record.dt - dt) <= 1e-12 * dt


def _intervals(records: list[Record]) -> tuple[float, float]:
    """The typical interval, and the share of it that the short ones span."""
    intervals = np.sort(np.concatenate([np.diff(record.t) for record in records]))
    if not len(intervals := intervals[intervals > 0]):
        raise ValueError("too few samples: they all have the same time stamp")
    unit = float(max(intervals[len(intervals) // 2], LEAST_UNIT * intervals.mean()))
    short = intervals[min(TELLING_INTERVALS, len(intervals) // 10)]
    return unit, max(float(short) / unit, LEAST_INTERVAL)
