"""What a continuous model needs to run over a record: the intervals, and the input on each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import _checks
from .._checks import Array
from ..records.record import Record
from ..records.stamps import seconds
from .hold import DEGREES, input_polynomials, part_of

_OF_RECORD: WeakKeyDictionary[Record, Timeline] = WeakKeyDictionary()  # a fit asks at every trial


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of T rows, the interval after each, and the inputs' `polynomials` over it.

    Those are (T, degree + 1, m), as `input_polynomials` gives them. `dt` is the sample time of an
    even clock, which also follows the last row. On stamps it is None, and no time follows the last
    row. `y` is the outputs, if there are any.
    """

    t: Array
    intervals: Array
    polynomials: Array
    dt: float | None
    y: Array | None = None

    @classmethod
    def of(cls, record: Record) -> Timeline:
        if (known := _OF_RECORD.get(record)) is None:
            t = None if record.is_even else record.t
            known = cls.at(record.u, record.dt, t, record.hold)
            known = _OF_RECORD[record] = replace(known, t=record.t, y=record.y)
        return known

    @classmethod
    def at(cls, u: Array, dt: float | None, t: Any = None, hold: str = "zero") -> Timeline:
        """For checked inputs (T, m) at the times `t`, of any kind, or else `dt` apart."""
        hold = _checks.choice(hold, "hold", DEGREES)
        if t is None:
            intervals = np.full(len(u), dt)
        else:
            t, dt = seconds(t, "t", len(u)), None
            with np.errstate(over="ignore"):
                intervals = np.diff(t, append=t[-1:])
            if np.isinf(intervals).any():
                raise ValueError(f"t must have finite intervals; it runs from {t[0]} to {t[-1]}")
        held = hold == "zero" or not u.size
        polynomials = u[:, None] if held else input_polynomials(u, t, hold)
        return cls(np.arange(len(u)) * intervals if t is None else t, intervals, polynomials, dt)

    def stand_for(self, record: Record) -> None:
        """Be the timeline of a private record, whose samples alone do not give this input."""
        _OF_RECORD[record] = self

    def __len__(self) -> int:
        return len(self.intervals)

    def __getitem__(self, rows: slice) -> Timeline:
        """Consecutive rows, with the input that the whole record gives them."""
        y = None if self.y is None else self.y[rows]
        return Timeline(self.t[rows], self.intervals[rows], self.polynomials[rows], self.dt, y)

    def idle(self) -> Timeline:
        """The same times, with inputs of zero."""
        return replace(self, polynomials=np.zeros((len(self), 1, self.polynomials.shape[2])))

    def reversed(self) -> Timeline:
        """The same stamps and input, with time running backward."""
        ahead = self[:-1]
        ones = np.ones(len(ahead))
        mirrored = np.concatenate(
            [part_of(ahead.polynomials, ones, -ones)[::-1], self.polynomials[:1]]
        )
        return Timeline(-self.t[::-1], np.append(ahead.intervals[::-1], 0.0), mirrored, None)

    @property
    def degree(self) -> int:
        return self.polynomials.shape[1] - 1

    @property
    def u(self) -> Array:
        """The inputs at the rows, (T, m)."""
        return self.polynomials[:, 0]

    @property
    def coefficients(self) -> Array:
        """The polynomials as rows of (degree + 1) m inputs, of which the first m are `u`."""
        length, terms, m = self.polynomials.shape
        return self.polynomials.reshape(length, terms * m)

    @cached_property
    def distinct(self) -> Array:
        """Each length of interval once, in order."""
        ordered = np.sort(self.intervals)
        return ordered[np.diff(ordered, prepend=-1.0) > 0]

    @property
    def measured_times(self) -> Array:
        """The times of the rows that measure something; of all, if there are no outputs."""
        return self.t if self.y is None else self.t[~np.isnan(self.y).all(axis=1)]

    @cached_property
    def usual_step(self) -> float:
        """`dt`, or the median interval. Rows with nothing measured count only if they must."""
        if self.dt:
            return self.dt
        for steps in (np.diff(self.measured_times), self.intervals):
            if steps.any():
                return float(np.median(steps[steps > 0]))
        return 1.0


def excerpt(record: Record, rows: slice) -> Record:
    """Consecutive rows that keep the whole record's input, and the interval after the last."""
    part = record[rows]
    if not is_plain(record):
        Timeline.of(record)[rows].stand_for(part)
    return part


def is_plain(record: Record) -> bool:
    """Whether a continuous model's zero-order-hold equivalent is exact on the record."""
    return record.is_even and (record.hold == "zero" or not record.n_inputs)


def require_clock(dt: float, record: Record) -> None:
    """Refuse an uneven record for a model whose sample time is `dt`, unless that is zero."""
    if dt and not record.is_even:
        raise ValueError(
            f"the record is uneven but the model is discrete, with dt={dt:g}: use "
            f"record.resample({dt:g}), or a continuous model"
        )
