"""Runs a continuous model with a dead time over a timeline.

The delayed input changes its polynomial where each sample arrives. With a row added at each of
those times, it is an ordinary input to the model without its delay.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..records.record import Record
from .factors import EPS
from .hold import part_of
from .motion import Motion, about, outputs
from .responses import whole_samples
from .timeline import Timeline

if TYPE_CHECKING:
    from .state_space import StateSpace

BLOCK_ROWS = 4096

Indices = NDArray[np.intp]


class DelayedRun:
    """`model` behind a `delay`, on one timeline.

    A start has `n_states` entries: the model's state, then the inputs that are still in the delay,
    less `u0` and oldest first.
    """

    def __init__(self, model: StateSpace, delay: float, timeline: Timeline) -> None:
        self.model = model
        finer, self._rows, self._waiting = _delayed(timeline, delay, model.u0)
        self.n_states = model.n_states + _waiting_inputs(timeline, delay)[0] * model.n_inputs
        self._coefficients, self._motion = finer.coefficients, Motion(model.A, model.B, finer)

    def response(self, start: Array) -> Array:
        """The outputs less `y0`, (T, p). `start` may end after the model's own state."""
        x, coefficients = self._states(start, self._coefficients.copy())
        return outputs(self.model, x[self._rows], coefficients[self._rows])

    def free_responses(self) -> Iterator[Array]:
        """The outputs' derivatives by the start, in consecutive blocks (rows, p, n_states).

        Once the delay has emptied, a start acts only through the state that it has led to.
        """
        n, p = self.model.n_states, self.model.n_outputs
        emptied = min(len(self._waiting), len(self._coefficients) - 1)
        early, late = np.split(self._rows, [np.searchsorted(self._rows, emptied, "right")])
        first, reached = np.empty((len(early), p, self.n_states)), np.empty((n, self.n_states))
        for i in range(self.n_states):
            idle = np.zeros(self._coefficients[: emptied + 1].shape)
            x, coefficients = self._states(np.eye(1, self.n_states, i)[0], idle)
            first[..., i], reached[:, i] = outputs(self.model, x[early], coefficients[early]), x[-1]
        yield first
        idle, free = np.zeros(self._coefficients[emptied:].shape), np.empty((len(late), p, n))
        for i, unit in enumerate(np.eye(n)):
            free[..., i] = self._motion.states(unit, idle, emptied)[late - emptied] @ self.model.C.T
        for block in range(0, len(late), BLOCK_ROWS):
            yield free[block : block + BLOCK_ROWS] @ reached

    def _states(self, start: Array, coefficients: Array) -> tuple[Array, Array]:
        """The states, and `coefficients` with the waiting inputs written into it."""
        n, m = self.model.n_states, self.model.n_inputs
        if len(start) > n:
            coefficients[: len(self._waiting), :m] = start[n:].reshape(-1, m)[self._waiting]
        return self._motion.states(start[:n], coefficients), coefficients


def delayed_record(record: Record, delay: float, u0: Array) -> tuple[Record, Indices]:
    """The record that the model sees behind its delay, from `u0` on, and where the old rows are."""
    finer, rows, _ = _delayed(Timeline.of(record), delay, u0)
    y, polynomials = np.full((len(finer), record.n_outputs), np.nan), finer.polynomials.copy()
    y[rows] = record.y
    polynomials[:, 0] += u0
    delayed = record._replace(y=y, u=polynomials[:, 0], t=record.t[0] + finer.t)
    replace(finer, t=delayed.t, polynomials=polynomials, y=delayed.y).stand_for(delayed)
    return delayed, rows


def _waiting_inputs(timeline: Timeline, delay: float) -> tuple[int, float]:
    """How many inputs from before the record the delay holds, and for how long each acts.

    That is the usual step, unless it would give far more inputs than measurements to tell them by.
    """
    step, early = timeline.usual_step, timeline.measured_times < timeline.t[0] + delay
    count, most = math.ceil(sum(whole_samples(np.array(delay), step))), 4 * (int(early.sum()) + 1)
    return (count, step) if count <= most else (most, delay / most)


def _delayed(timeline: Timeline, delay: float, u0: Array) -> tuple[Timeline, Indices, Indices]:
    """The delayed input less `u0`; the old rows; and which waiting input each first row gets."""
    (waiting, step), t = _waiting_inputs(timeline, delay), timeline.t - timeline.t[0]
    arrivals = np.concatenate([delay - step * np.arange(waiting, 0, -1), t + delay])
    lengths = np.concatenate([np.full(waiting, step), timeline.intervals])
    rounding = 1e-9 * timeline.usual_step + 8 * EPS * abs(timeline.t[[0, -1]]).max()
    nearest = t[np.minimum(np.searchsorted(t, arrivals - rounding), len(t) - 1)]
    on_a_row = abs(nearest - arrivals) <= rounding
    arrivals = np.where(on_a_row, nearest, arrivals)

    added = arrivals[~on_a_row & (arrivals > 0) & (arrivals < t[-1])]
    grid = np.sort(np.concatenate([t, added]))
    intervals = np.diff(grid, append=grid[-1])
    source = np.maximum(np.searchsorted(arrivals, grid, "right") - 1, 0)
    known = about(u0, timeline).reshape(timeline.polynomials.shape)
    known = np.concatenate([np.zeros((waiting, *known.shape[1:])), known])[source]
    length = np.where(lengths > 0, lengths, 1.0)[source]
    parts = part_of(known, (grid - arrivals[source]) / length, intervals / length)
    rows = np.arange(len(t)) + np.searchsorted(added, t)
    return Timeline(grid, intervals, parts, None), rows, source[source < waiting]
