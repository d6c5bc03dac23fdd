"""The origins and scales that bring a fit's signals and sample intervals to about one."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...models.hold import DEGREES
from ...records.record import Record
from ..estimation.evidence import Evidence
from ..estimation.signals import Units
from .bank import Input
from .data import Data, Experiment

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
    u_origin: Array
    u_scale: Array
    y_origin: float
    y_scale: float

    @classmethod
    def of(cls, records: list[Record], levels: Array, continuous: bool) -> "Scales":
        for i, record in enumerate(records):
            if np.isnan(record.y).all():
                place = f"data[{i}]" if len(records) > 1 else "data"
                raise ValueError(f"too few samples: every output in {place} is missing")
        u = Units.of([levels, *(record.u for record in records)], by_range=True)
        y = Units.of([record.y for record in records], by_range=True)
        # With a lone input of zero, the output is a free response, which still shows the poles.
        several = len(u.varies) > 1
        for j in np.flatnonzero(~u.varies & (several | (levels[0] != 0))):
            name = f"input {records[0].input_names[j]!r}" if several else "the input"
            raise ValueError(
                f"poor excitation: {name} is constant at {levels[0, j]:g}, so its effect cannot be "
                "told from the operating point. If it is a step, give its earlier value as u_before"
                + "; if not, leave it out"
                * several
            )
        if not y.varies[0]:
            count = Evidence.of(record.y for record in records).values
            raise ValueError(f"the output must vary; got {count} sample(s), all {y.centre[0]:g}")
        dt, finest = records[0].dt, 1.0
        if dt is None or (continuous and not all(_has_step(record, dt) for record in records)):
            dt, finest = _intervals(records)
        return cls(dt, finest, continuous, levels[0], u.scale, y.centre[0], y.scale[0])

    def data(self, records: list[Record], levels: Array) -> Data:
        """The records in these units. `levels` are their inputs before the first sample."""
        degree = max(DEGREES[record.hold] for record in records)
        even = all(_has_step(record, self.dt) for record in records)
        runs = []
        for record, before in zip(records, (levels - self.u_origin) / self.u_scale, strict=True):
            channels = zip(((record.u - self.u_origin) / self.u_scale).T, before, strict=True)
            if not self.continuous or (even and not degree):
                inputs = [Input(u[:, None].copy(), level) for u, level in channels]
            else:
                t = (
                    np.arange(len(record), dtype=float)
                    if even
                    else (record.t - record.t0) / self.dt
                )
                inputs = [Input.between(u, t, record.hold, level, degree) for u, level in channels]
            runs.append(Experiment((record.y[:, 0] - self.y_origin) / self.y_scale, tuple(inputs)))
        return Data(runs, self.continuous, self.finest)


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
