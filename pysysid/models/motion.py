"""Runs a continuous linear model over a timeline.

The coefficients of the inputs' polynomials count as so many more inputs. On an even clock that
gives an ordinary discrete model; on stamps the core tabulates one for each interval.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import _config
from .._checks import Array
from .._native import stamps as native
from . import responses
from .discretization import sample_exactly
from .structure import System
from .timeline import Timeline

if TYPE_CHECKING:
    from .state_space import StateSpace


def with_polynomial_inputs(model: StateSpace, degree: int) -> StateSpace:
    """`B` repeated for each power. The powers above zero have no feedthrough and no error."""
    if not degree:
        return model
    more = degree * model.n_inputs

    def padded(M: Array, axes: int) -> Array:
        wide = np.zeros((*M.shape[:-axes], *(size + more for size in M.shape[-axes:])))
        wide[tuple(map(slice, M.shape))] = M
        return wide

    return model._copy_with(
        B=np.tile(model.B, degree + 1),
        D=padded(model.D, 1),
        u0=padded(model.u0, 1),
        input_cov=None if model.input_cov is None else padded(model.input_cov, 2),
    )


def sampled_over(model: StateSpace, timeline: Timeline) -> StateSpace:
    """The discrete model for `timeline.coefficients`. On stamps it is time-varying."""
    model._refuse_cross_term()
    if timeline.dt is None:
        covered = {name: getattr(model, name)[: len(timeline)] for name in model._time_axes()}
        model = model._copy_with(**covered)
    spans = timeline.dt or timeline.intervals
    A, B, Q = sample_exactly(model.A, model.B, spans, model.Q, timeline.degree)
    wide = with_polynomial_inputs(model, timeline.degree)
    return wide._copy_with(A=A, B=B, Q=Q, dt=timeline.dt or 1.0)


def tabulate(A: Array, B: Array, Q: Array | None, timeline: Timeline, simd: int) -> NDArray[Any]:
    """The core's table of a constant model's motions over the timeline's intervals."""
    A, B = np.ascontiguousarray(A), np.ascontiguousarray(B)
    return native.tabulate(A, B, Q, timeline.degree, timeline.distinct, simd)


class Motion:
    """The states of ``dx/dt = A x + B u`` on a timeline's rows, for any inputs of its shape."""

    def __init__(self, A: Array, B: Array, timeline: Timeline) -> None:
        self._intervals = np.ascontiguousarray(timeline.intervals)
        self._table = tabulate(A, B, None, timeline, _config.simd) if len(A) else None
        self._block = max(1, responses.BLOCK_WORK // (len(A) + 8) ** 3)

    def states(self, x0: Array, coefficients: Array, first: int = 0) -> Array:
        """The response to as many rows as `coefficients` has, from `x0` at the row `first`."""
        x = np.empty((len(coefficients), len(x0)))
        x[:1] = x0
        self._move(x[:-1], coefficients, x[1:], first)
        return x

    def following(self, x: Array, coefficients: Array) -> Array:
        """Where each row of `x` (T, n) but the last leads by the next, (T - 1, n)."""
        moved = np.empty(x[1:].shape)
        self._move(x[:-1], coefficients, moved, 0)
        return moved

    def _move(self, start: Array, coefficients: Array, end: Array, first: int) -> None:
        if self._table is None:
            return
        intervals = self._intervals[first:]
        for block in range(0, len(start), self._block):
            rows = slice(block, min(block + self._block, len(start)))
            inputs = np.ascontiguousarray(coefficients[rows])
            done = block + native.move(self._table, intervals[rows], inputs, start[rows], end[rows])
            if done < rows.stop:
                raise responses.overflow(first + done)


def about(u0: Array, timeline: Timeline) -> Array:
    """The timeline's coefficients, less the operating point."""
    coefficients = timeline.coefficients
    if u0.any():
        coefficients = coefficients.copy()
        coefficients[:, : len(u0)] -= u0
    return coefficients


def outputs(model: StateSpace, x: Array, coefficients: Array) -> Array:
    """C x + D u (T, p) of a constant model, for coefficients about its operating point."""
    with np.errstate(over="ignore", invalid="ignore"):
        y = x @ model.C.T
        if model.D.any():
            y += coefficients[:, : model.n_inputs] @ model.D.T
    if not np.isfinite(y).all():
        raise responses.overflow(int(np.argmin(np.isfinite(y).all(axis=1))))
    return y


def ready(model: StateSpace, drive: Any) -> tuple[StateSpace, Any]:
    """A discrete model and inputs (T, m), unless a continuous one needs a table of its timeline."""
    if model.dt or (drive.dt is None and model.n_steps is None):
        return model, drive
    return sampled_over(model, drive), drive.coefficients


def from_step(model: StateSpace, first: int) -> StateSpace:
    """The model for the rows from `first` on, which differs if it is time-varying."""
    later = {name: getattr(model, name)[first:] for name in model._time_axes()} if first else {}
    return model._copy_with(**later) if later else model


def simulate(model: StateSpace, drive: Any, x0: Array) -> Array:
    """The outputs (T, p) of a model without a delay, on inputs (T, m) or a timeline."""
    model, drive = ready(model, drive)
    if model.dt:
        system = System(model.A, model.B, model.C, model.D)
        return responses.simulate(system, drive, x0, model.u0, model.y0)
    coefficients = about(model.u0, drive)
    x = Motion(model.A, model.B, drive).states(x0, coefficients)
    return model.y0 + outputs(model, x, coefficients)
