"""The input that reaches a model behind its dead time.

In discrete time that is the input shifted. In continuous time it changes its polynomial where each
sample arrives, and takes a row at each of those times. Either way, it is an ordinary input to the
model without its delay.

The inputs that are still in the delay are *waiting*. They are listed input by input, oldest first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _limits
from .._checks import Array
from ..records.record import Record
from .factors import EPS
from .hold import part_of
from .responses import whole_samples
from .structure import System
from .timeline import Timeline

if TYPE_CHECKING:
    from .state_space import StateSpace

# A sample that arrives within this share of its delay from a row arrives on that row.
ON_TIME = 1e-10

Indices = NDArray[np.intp]


def split_delay(delay: float, dt: float) -> tuple[int, float]:
    """The delay rounded up to whole samples, and the time that this adds."""
    if math.isinf(float(delay) / dt):
        raise ValueError(f"delay must be a finite number of samples; got {delay:g} with dt={dt:g}")
    count, rest = whole_samples(np.array(delay), dt)
    lag = math.ceil(count + rest)
    return lag, lag * dt - delay if rest else 0.0


def require_whole_samples(delay: float, dt: float) -> None:
    """Refuse a fraction of a sample in a discrete model."""
    if dt and split_delay(delay, dt)[1]:
        raise ValueError(
            f"delay is in time units and must be a multiple of dt={dt:g}; got {delay:g}. "
            "For a fraction of a sample, discretize a continuous model"
        )


def count_waiting(lags: Sequence[int], ceiling: int = _limits.SAMPLES) -> int:
    """How many samples the delays hold, for a caller that is about to store them all."""
    return _checks.integer(sum(lags), "the delay in samples", 0, ceiling)


def shifted(u: Array, lags: Sequence[int], before: Any) -> Array:
    """Each input of `u` (T, m) so many samples late, led by a constant or its waiting ones."""
    late, length = np.empty(u.shape), len(u)
    for j, (lag, first) in enumerate(zip(lags, before, strict=True)):
        count = min(lag, length)
        late[:count, j] = first[:count] if np.ndim(first) else first
        late[count:, j] = u[: length - count, j]
    return late


def with_delay_states(system: System, lags: Sequence[int]) -> System:
    """The discrete system with a further state for each waiting input."""
    n, (p, m) = len(system.A), system.D.shape
    size = n + count_waiting(lags, _limits.DELAY_STATES)
    whole = np.zeros((size + p, size + m))
    own = np.r_[:n, size : size + p]
    whole[own, :n] = np.vstack([system.A, system.C])
    for j, (lag, end) in enumerate(zip(lags, n + np.cumsum(lags), strict=True)):
        chain = np.r_[end - lag : end, size + j]
        whole[own, chain[0]] = np.concatenate([system.B[:, j], system.D[:, j]])
        whole[chain[:-1], chain[1:]] = 1.0
    states, signals = slice(size), slice(size, None)
    return System(*(whole[i, j] for i in (states, signals) for j in (states, signals)))


class Past(NamedTuple):
    """The input up to now, in K pieces: their negative `starts`, and `polynomials` (K, any, m)."""

    starts: Array
    polynomials: Array

    @classmethod
    def at_rest(cls, model: StateSpace) -> Past:
        return cls(-model.delay.max(keepdims=True), model.u0[None, None])

    def joined(self, timeline: Timeline) -> tuple[Array, Array]:
        """The starts and polynomials of these pieces, and then of a timeline that begins now."""
        count, terms, m = self.polynomials.shape
        polynomials = np.zeros((count + len(timeline), max(terms, timeline.degree + 1), m))
        polynomials[:count, :terms] = self.polynomials
        polynomials[count:, : timeline.degree + 1] = timeline.polynomials
        return np.concatenate([self.starts, timeline.t - timeline.t[0]]), polynomials

    def after(self, timeline: Timeline, longest: float) -> Past:
        """The past at the end of a timeline that begins now, as far back as `longest`."""
        starts, polynomials = self.joined(timeline)
        starts -= starts[-1] + timeline.intervals[-1]
        ends = np.append(starts[1:], 0.0)
        kept = (ends > starts) & (ends > -longest)
        terms = 1 + np.flatnonzero(polynomials[kept].any(axis=(0, 2))).max(initial=0)
        return Past(starts[kept], polynomials[kept, :terms])


class Arrivals(NamedTuple):
    """The delayed input on a `timeline` with added rows, among which the old ones are `rows`.

    `pieces` (T, m) says where each input comes from: a piece of the past, and after those a row.
    """

    timeline: Timeline
    rows: Indices
    pieces: Indices


def arrivals(timeline: Timeline, model: StateSpace, past: Past) -> Arrivals:
    """What reaches a continuous model from a timeline that follows `past`."""
    (starts, polynomials), delay = past.joined(timeline), model.delay
    t = starts[len(past.starts) :]
    edges = np.append(t, t[-1] + timeline.intervals[-1])
    times = starts + delay[:, None]
    rounding = ON_TIME * delay[:, None] + 8 * EPS * abs(timeline.t[[0, -1]]).max()
    nearest = edges[np.minimum(np.searchsorted(edges, times - rounding), len(t))]
    on_a_row = (abs(nearest - times) <= rounding) | (delay[:, None] == 0)
    times = np.where(on_a_row, nearest, times)

    added = np.unique(times[~on_a_row & (times > 0) & (times < edges[-1])])
    if len(added) and model.n_steps:
        raise ValueError(
            "a time-varying model needs a delay that takes each sample to the time of another"
        )
    grid, rows = np.sort(np.concatenate([t, added])), np.arange(len(t)) + np.searchsorted(added, t)
    intervals = np.diff(grid, append=edges[-1]) if len(added) else timeline.intervals
    lengths = np.concatenate([np.diff(past.starts, append=0.0), timeline.intervals])
    lengths[lengths <= 0] = 1.0
    parts = np.empty((len(grid), *polynomials.shape[1:]))
    pieces = np.empty((len(grid), len(delay)), np.intp)
    for j, arrived in enumerate(times):
        if delay[j]:
            piece = np.maximum(np.searchsorted(arrived, grid, "right") - 1, 0)
        else:  # rows that share a stamp keep their own inputs
            piece = len(past.starts) + np.searchsorted(rows, np.arange(len(grid)), "right") - 1
        span = (grid - arrived[piece]) / lengths[piece], intervals / lengths[piece]
        parts[..., j, None], pieces[:, j] = part_of(polynomials[piece, :, j, None], *span), piece
    y = None if timeline.y is None else with_added_rows(timeline.y, rows, len(grid))
    dt = None if len(added) else timeline.dt
    return Arrivals(Timeline(timeline.t[0] + grid, intervals, parts, dt, y), rows, pieces)


def acting_inputs(model: Any, record: Record) -> Array:
    """The inputs (T, m) that have reached any model by each row of a record, starting at rest."""
    if getattr(model, "_delay", None) is None:
        return record.u
    if model.dt:
        return shifted(record.u, model._lags, model.u0)
    timeline, rows, _ = arrivals(Timeline.of(record), model, Past.at_rest(model))
    return timeline.u[rows]


def rows_in_dead_time(model: Any, record: Record) -> int:
    """How many leading rows of a record are reached by inputs from before it."""
    if getattr(model, "_delay", None) is None:
        return 0
    if model.dt:
        return min(max(model._lags), len(record))
    return int(np.searchsorted(record.t - record.t[0], model._delay.max() * (1 - ON_TIME)))


def with_added_rows(y: Array, rows: Indices, length: int) -> Array:
    """The outputs `y` at `rows` of so many, with nothing measured on the others."""
    spread = np.full((length, y.shape[1]), np.nan)
    spread[rows] = y
    return spread


class DelayedInput:
    """What the undelayed `model` gets on one record, whatever inputs were waiting at its start.

    `counts` is how many of each input wait, a `step` apart. `rows` picks the record's rows from its
    own.
    """

    model: StateSpace
    counts: Sequence[int]
    step: float
    rows: Any

    def inputs(self, waiting: Array | None) -> Any:
        """Given the waiting inputs less `u0`, which None puts at rest."""
        raise NotImplementedError

    def acting(self) -> Indices:
        """Which waiting input acts on each leading row, (any, m); -1 once none does."""
        raise NotImplementedError

    def split(self, x0: ArrayLike | None) -> tuple[Array, Array | None]:
        """A start as the model's state, and the waiting inputs that may follow it."""
        n, total = self.model.n_states, sum(self.counts)
        start = np.zeros(n) if x0 is None else _checks.vector(x0, "x0")
        if len(start) not in (n, n + total):
            raise ValueError(
                f"x0 must have shape ({n},), or ({n + total},) with the inputs that are still in "
                f"the delay; got shape {start.shape}"
            )
        return start[:n], start[n:] if len(start) > n else None

    def _numbered(self, ages: Indices) -> Indices:
        """`acting`, from each row's place (any, m) in its own input's queue."""
        waits = ages < self.counts
        numbers = np.where(waits, ages + np.cumsum(self.counts) - self.counts, -1)
        return numbers[: np.count_nonzero(waits.any(axis=1))]


def behind_delay(model: StateSpace, drive: Array | Timeline) -> DelayedInput:
    """For a discrete model and inputs (T, m), or a continuous one and a timeline."""
    if model._delay is None:
        return _Undelayed(model, drive)
    if isinstance(drive, Timeline):
        return DelayedTimeline(model, drive)
    return DelayedSamples(model, drive)


class _Undelayed(DelayedInput):
    counts, rows = (), slice(None)

    def __init__(self, model: StateSpace, drive: Array | Timeline) -> None:
        self.model, self._drive = model, drive

    def inputs(self, waiting: Array | None) -> Array | Timeline:
        return self._drive

    def split(self, x0: ArrayLike | None) -> tuple[Array, None]:
        n = self.model.n_states
        return np.zeros(n) if x0 is None else _checks.vector(x0, "x0", n), None


class DelayedSamples(DelayedInput):
    """For a discrete model and inputs (T, m)."""

    def __init__(self, model: StateSpace, u: Array) -> None:
        self.model, self.counts, self.step = model._undelayed, model._lags, model.dt
        self.rows, self._u = slice(None), u

    def inputs(self, waiting: Array | None) -> Array:
        before: Any = self.model.u0
        if waiting is not None:
            queues = np.split(waiting, np.cumsum(self.counts)[:-1])
            before = [queue + level for queue, level in zip(queues, before, strict=True)]
        return shifted(self._u, self.counts, before)

    def acting(self) -> Indices:
        return self._numbered(np.arange(min(max(self.counts), len(self._u)))[:, None])


class DelayedTimeline(DelayedInput):
    """For a continuous model. A waiting input is held for the usual step between measurements.

    They are fewer and longer if that would give far more of them than measurements to tell them by.
    """

    def __init__(self, model: StateSpace, timeline: Timeline) -> None:
        longest = float(model.delay.max())
        most = 4 * (np.count_nonzero(timeline.measured_times < timeline.t[0] + longest) + 1)
        step = max(timeline.usual_step, longest / int(most))
        self.model, self.step = model._undelayed, step
        self.counts = [split_delay(delay, step)[0] for delay in model.delay]
        count = max(*self.counts, 1)
        past = Past(np.arange(-count, 0.0) * step, np.tile(model.u0, (count, 1, 1)))
        self._timeline, self.rows, pieces = arrivals(timeline, model, past)
        self._ages = np.maximum(pieces - count + self.counts, 0)

    def inputs(self, waiting: Array | None) -> Timeline:
        timeline = self._timeline
        if waiting is None:
            return timeline
        acting, polynomials = self.acting(), timeline.polynomials.copy()
        polynomials[: len(acting), 0] += np.where(acting < 0, 0.0, waiting[acting])
        return Timeline(timeline.t, timeline.intervals, polynomials, timeline.dt, timeline.y)

    def acting(self) -> Indices:
        return self._numbered(self._ages)
