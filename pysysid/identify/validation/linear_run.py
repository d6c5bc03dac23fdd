"""A linear model simulated or predicted over a record, from the start that fits best."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Array
from ...models.dead_time import DelayedInput, behind_delay, count_waiting
from ...models.factors import poles_of
from ...models.motion import from_step, ready, sampled_over, simulate
from ...models.state_space import StateSpace
from ...models.timeline import Timeline
from ...records.record import Record
from ..initial_state import (
    MAX_GROWTH,
    simulate_from_best_start,
    simulate_stamps_from_best_start,
    solve_start,
    start_equations,
)
from ..waiting_inputs import fit_waiting_inputs, start_units
from .prediction import predict_linear, settled_covariance

# A filter soon forgets its start, so that is fitted to this many leading samples.
FILTER_MEMORY = 5000
# A simulation has forgotten it after this many of its slowest time constants.
SIMULATION_MEMORY = 30


def follow_linear(
    model: StateSpace, record: Record, horizon: int | None, x0: ArrayLike | None, weights: Array
) -> tuple[Array, Array]:
    """The model's outputs (T, p) and its start, which is fitted unless `x0` gives it."""
    if horizon is not None:
        model._refuse_delayed_input_errors()
    delayed = behind_delay(model, record.u if model.dt else Timeline.of(record))

    def run_after(waiting: Array | None) -> _Run:
        inputs = delayed.inputs(waiting)
        y = record.y if model.dt else inputs.y
        return _Run(delayed.model, inputs, y, horizon, delayed.rows)

    given, waiting = (None, None) if x0 is None else delayed.split(x0)
    if x0 is None and model._delay is not None:
        waiting = run_after(None).best_waiting_inputs(delayed, weights)
    outputs, start = run_after(waiting).follow(given, weights)
    return outputs[delayed.rows], np.concatenate([start, [] if waiting is None else waiting])


class _Run:
    """A model without a delay, on inputs (T, m) or a timeline. A horizon counts only `rows`."""

    def __init__(self, model: StateSpace, u: Any, y: Array, horizon: int | None, rows: Any) -> None:
        (self.model, self.u), self.y, self.horizon, self.rows = ready(model, u), y, horizon, rows

    def follow(self, x0: Array | None, weights: Array) -> tuple[Array, Array]:
        """The outputs (T, p) from `x0`, or else from the best state; and that state."""
        model, u, y = self.model, self.u, self.y
        if x0 is None and self.horizon is None and model.n_steps is None:
            from_best = simulate_from_best_start if model.dt else simulate_stamps_from_best_start
            return from_best(model, u, y, weights)
        if x0 is None:
            x0 = solve_start(self._equations_from(0, weights))
        if self.horizon is None:
            return self._one_step(model, u, y, x0), x0
        return predict_linear(model, u, y, x0, self._P0, self.horizon, self.rows), x0

    def best_waiting_inputs(self, delayed: DelayedInput, weights: Array) -> Array:
        """For a run that takes them to be at rest."""
        waiting, acting = np.zeros(count_waiting(delayed.counts)), delayed.acting()
        length, m = acting.shape
        if not length:
            return waiting
        model = usual = self.model._copy_with(Q=None)
        u, y = self.u[:length], self.y[:length]
        if not model.dt:
            usual = model.discretize(delayed.step)
            model, u = sampled_over(model, u), u.coefficients
        units = start_units(usual, weights, m, min(max(delayed.counts), len(self.y[self.rows])))
        later = self._equations_from(length, weights)
        values = fit_waiting_inputs(model, u, y, weights, acting, later, units)
        waiting[acting[acting >= 0]] = values[acting >= 0]
        return waiting

    @cached_property
    def _P0(self) -> Array:
        return settled_covariance(self.model, self.model.dt or self.u.usual_step)

    def _one_step(self, model: StateSpace, u: Any, y: Array, x0: Array) -> Array:
        """The outputs that a start is judged by: simulated, or predicted one step ahead."""
        if self.horizon is None:
            return simulate(model, u, x0)
        return predict_linear(model, u, y, x0, self._P0, 1)

    def _equations_from(self, first: int, weights: Array) -> Array:
        """What the rows from `first` on say about the state there, as `start_equations`."""
        model, n = from_step(self.model, first), self.model.n_states
        rows = slice(first, self._end_of_memory(first))
        u, y = self.u[rows], self.y[rows]
        if not n or not len(y):
            return np.empty((0, n + 1))
        errors = y - self._one_step(model, u, y, np.zeros(n))
        # The outputs are affine in x0: on signals of zero, only its own effect is left.
        centred = model._copy_with(u0=0 * model.u0, y0=0 * model.y0)
        idle, responses = 0 * u if model.dt else u.idle(), np.empty((*errors.shape, n))
        for i, unit in enumerate(np.eye(n)):
            responses[..., i] = self._one_step(centred, idle, 0 * y, unit)
        return start_equations([responses], errors, weights)

    def _end_of_memory(self, first: int) -> int:
        """The row by which the state at `first` has faded, or has grown beyond use."""
        model, n = self.model, self.model.n_states
        if self.horizon is not None:
            measured = np.flatnonzero(~np.isnan(self.y[first:]).all(axis=1))[:FILTER_MEMORY]
            return first + int(measured.max(initial=-1)) + 1
        if model.n_steps or not n or first >= len(self.y):
            return len(self.y)
        poles = poles_of(model.A)
        rate = math.log(max(abs(poles).max(), 1e-300)) if model.dt else float(poles.real.max())
        span = max(math.log(MAX_GROWTH) / rate, -SIMULATION_MEMORY / rate) if rate else math.inf
        end = first + span if model.dt else np.searchsorted(self.u.t, self.u.t[first] + span)
        return int(min(end + n + 1, len(self.y)))
