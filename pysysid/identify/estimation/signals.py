"""Records in the units that fits work in, centred and scaled, and ways to fill their gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ...records.record import Record

# Inputs that change at no more than this share of the samples make a step test.
STEP_TEST_SHARE = 0.05
# Orders and first estimates are compared on this many samples; the winner then sees them all.
EXCERPT = 10_000


class Run(NamedTuple):
    """One experiment. The last column of `u` is 1, and carries the offsets."""

    u: Array
    y: Array


class Units(NamedTuple):
    """A raw signal is ``centre + scale * standardised``. A constant one has its size as scale."""

    centre: Array
    scale: Array
    varies: NDArray[np.bool_]

    @classmethod
    def of(cls, runs: Sequence[Array], *, by_range: bool = False) -> "Units":
        """Each channel's mean, and its standard deviation or its range, over what was measured."""
        centre, scale = np.zeros(runs[0].shape[1]), np.ones(runs[0].shape[1])
        varies = np.zeros(len(scale), bool)
        for i in range(len(scale)):
            values = np.concatenate([run[:, i] for run in runs])
            if not len(values := values[~np.isnan(values)]):
                continue
            low, high = values.min(), values.max()
            if is_constant(low, high):
                centre[i], scale[i] = low, abs(low) or 1.0
                continue
            centre[i], scale[i], varies[i] = values.mean(), high - low, True
            if not by_range:
                values = (values - centre[i]) / scale[i]  # so that no square overflows
                scale[i] *= np.sqrt(values @ values / len(values))
        return cls(centre, scale, varies)

    def standardised(self, raw: Array) -> Array:
        """`raw` (T, channels) in these units; a constant channel is exactly zero."""
        return (raw - self.centre) / np.where(self.varies, self.scale, np.inf)


@dataclass(frozen=True, eq=False)
class Signals:
    """Standardised experiments. A constant channel is exactly zero."""

    runs: list[Run]
    input_units: Units
    output_units: Units

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Signals":
        input_units = Units.of([record.u for record in records])
        output_units = Units.of([record.y for record in records])
        runs = [
            Run(
                np.hstack([input_units.standardised(record.u), np.ones((len(record), 1))]),
                output_units.standardised(record.y),
            )
            for record in records
        ]
        return cls(runs, input_units, output_units)

    @property
    def m(self) -> int:
        """The number of inputs, without the constant."""
        return len(self.input_units.scale)

    @property
    def p(self) -> int:
        return len(self.output_units.scale)

    @cached_property
    def samples(self) -> int:
        return sum(len(run.y) for run in self.runs)

    @cached_property
    def longest(self) -> int:
        return max(len(run.y) for run in self.runs)

    @cached_property
    def counts(self) -> Array:
        """How often each output was measured."""
        gaps = [[np.count_nonzero(np.isnan(y)) for y in run.y.T] for run in self.runs]
        return self.samples - np.sum(gaps, axis=0)

    @cached_property
    def measured(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def shares(self) -> Array:
        """Each output's share of the measured values."""
        return self.counts / self.measured

    @property
    def has_gaps(self) -> bool:
        return self.measured < self.samples * self.p

    @cached_property
    def is_driven(self) -> bool:
        """Whether any input varies."""
        return any(channel.any() for run in self.runs for channel in run.u.T[:-1])

    def with_outputs(self, outputs: Sequence[Array]) -> "Signals":
        runs = [Run(run.u, y) for run, y in zip(self.runs, outputs, strict=True)]
        return replace(self, runs=runs)

    def excerpt(self, samples: int = EXCERPT) -> "Signals":
        """About that many samples, from where the outputs move most; all, if there are few more."""
        if self.samples <= 1.5 * samples:
            return self
        pieces = [
            Run(run.u[start : start + samples], run.y[start : start + samples])
            for run in self.runs
            for start in range(0, max(len(run.y) - samples // 2, 1), samples // 2)
        ]
        pieces.sort(key=lambda piece: -_movement(piece.y))
        count = np.searchsorted(np.cumsum([len(piece.y) for piece in pieces]), samples) + 1
        excerpt = replace(self, runs=pieces[:count])
        return excerpt if excerpt.counts.all() else self

    def decimated(self, factor: int) -> "Signals":
        """The means of blocks of `factor` samples."""

        def means(signal: Array) -> Array:
            blocks = len(signal) // factor
            return signal[: blocks * factor].reshape(blocks, factor, -1).mean(axis=1)

        runs = [Run(means(run.u), means(run.y)) for run in self.runs if len(run.y) >= factor]
        return replace(self, runs=runs)

    def differenced(self) -> "Signals":
        """The changes from sample to sample, which obey the same dynamics and do not drift."""
        runs = [Run(np.diff(run.u, axis=0), np.diff(run.y, axis=0)) for run in self.runs]
        return replace(self, runs=runs)

    def from_rest(self) -> "Signals | None":
        """For step tests that start at one input level, the signals with that level as zero."""
        inputs = [run.u[:, :-1] for run in self.runs]
        changes = sum(np.count_nonzero(np.diff(channel)) for u in inputs for channel in u.T)
        if not 0 < changes <= max(2 * self.m * len(inputs), STEP_TEST_SHARE * self.samples):
            return None
        centre, scale, varies = self.input_units
        # An input that is zero from its second sample on is a pulse, not a step down to zero.
        levels = [np.where((u[1:] == -centre / scale).all(axis=0), u[-1], u[0]) for u in inputs]
        if np.ptp(levels, axis=0).any():
            return None
        runs = [Run(run.u - np.append(levels[0], 0.0), run.y) for run in self.runs]
        return replace(
            self, runs=runs, input_units=Units(centre + scale * levels[0], scale, varies)
        )


def interpolate_gaps(y: Array) -> Array:
    """`y` with straight lines across its gaps; zero for a channel that is all gaps."""
    if not np.isnan(y).any():
        return y
    filled = y.copy()
    for channel in filled.reshape(len(y), -1).T:
        gaps = np.isnan(channel)
        known = np.flatnonzero(~gaps)
        channel[gaps] = np.interp(np.flatnonzero(gaps), known, channel[known]) if len(known) else 0
    return filled


def hold_gaps(y: Array) -> Array:
    """`y` with each gap holding the value before it, so that no sample tells of a later one."""
    latest = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.nan_to_num(np.take_along_axis(y, latest, axis=0))


def is_constant(low: float | Array, high: float | Array) -> Array:
    """Whether values between `low` and `high` differ by rounding alone."""
    return np.asarray(high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high)))


def _movement(y: Array) -> float:
    """The summed squares of the measured values about their means."""
    gaps = np.isnan(y.T)
    values = np.where(gaps, 0.0, y.T) if gaps.any() else y.T
    counts = np.maximum(len(y) - gaps.sum(axis=1), 1) if gaps.any() else len(y)
    return float(np.vdot(values.T, values.T) - ((values @ np.ones(len(y))) ** 2 / counts).sum())
