"""A model's simulated outputs over windows of some records, and their derivatives."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ..._native import function as native
from ...models import motion
from ...models.dead_time import behind_delay
from ...models.nonlinear import NonlinearModel, timed_inputs, untraced_silently
from ...models.symbolic import try_tracing, tuned
from ...models.timeline import Timeline, is_plain
from ...records.record import Record
from ...tracing.parametric import Parametric
from ..matching import on_clock

# After so many samples, a run that has diverged ends, and what has died away is set to zero
# before it reaches the subnormal numbers, which are slow.
BLOCK, FADED = 512, 1e-150
# The share of an output's range by which fewer steps may miss it, and still serve for derivatives.
COARSE_ERROR = 1e-4


class Window(NamedTuple):
    """Rows of one record, which are simulated from a state of their own."""

    record: int
    first: int
    end: int


class Responses:
    """Outputs come as the windows' rows, one after another. `states` has a row for each window.

    Any error says that the parameters or the states are invalid.
    """

    def __init__(
        self, build: Callable[[Array], Any], theta0: Array, model: Any, records: list[Record]
    ) -> None:
        self.build, self.records, self.k = build, records, len(theta0)
        self.is_linear = not isinstance(model, NonlinearModel)
        self.is_continuous = getattr(model, "continuous", not getattr(model, "dt", True))
        for record in records:
            self.n_states = on_clock(model, record, "build(theta)").n_states
        self.traced = None if self.is_linear else try_tracing(build, theta0, model)
        self._first, self._wide = model, dict[int, tuple[Parametric, Parametric]]()
        self._last = theta0.tobytes(), model
        self._drives: dict[float, list[tuple[int | None, Array]]] = {}
        self._coarse = _in_single_steps(model, records) if self.traced else None

    def on(self, records: list[Record]) -> "Responses":
        """For the same samples under another hold."""
        other = copy.copy(self)
        other.records, other._drives = records, {}
        other._coarse = _in_single_steps(self._first, records) if self.traced else None
        return other

    @cached_property
    def measured_rows(self) -> list[list[int]]:
        """Those of each record that measure something."""
        return [np.flatnonzero(~np.isnan(each.y).all(axis=1)).tolist() for each in self.records]

    def model(self, theta: Array) -> Any:
        """What `build` gives. If it cannot be traced, the user was warned at `theta0`."""
        if self._last[0] != theta.tobytes():
            with untraced_silently():
                self._last = theta.tobytes(), self.build(theta.copy())
        return self._last[1]

    def outputs(self, theta: Array, states: Array, windows: Sequence[Window]) -> Array:
        """(rows, p)."""
        if self.is_linear:
            runs = [_linear_run(self.model(theta), record) for record in self.records]
            pairs = zip(states, windows, strict=True)
            return np.concatenate([runs[w.record](x, w.first, w.end) for x, w in pairs])
        if (traced := self.traced) is None:
            return self._nonlinear(self.model(theta), states, windows)
        return self._nonlinear(tuned(self._first, traced.f, traced.h, theta), states, windows)

    @cached_property
    def has_jumps(self) -> bool:
        """Whether f or h is known to jump, as dry friction does."""
        return self.traced is not None and self.traced.has_jumps

    @cached_property
    def has_exact_slopes(self) -> bool:
        """Derivatives miss what a jump does, and an implicit step on all of them is too costly."""
        if self.traced is None or self._first._is_implicit():
            return False
        size = max(self.n_states, self._first.n_outputs) * (1 + self.k + self.n_states)
        return size <= native.MAX_SIZE and not self.has_jumps

    def exact_slopes(
        self, theta: Array, states: Array, windows: Sequence[Window], outputs: Array, by_state: bool
    ) -> Array:
        """(rows, p, k), with n more columns if `by_state`, from the sensitivity equations.

        They take the fewest Runge-Kutta steps for as long as those reproduce the `outputs`.
        """
        assert self.traced is not None
        n, width = self.n_states, self.k + self.n_states * by_state
        if width not in self._wide:
            f, h = self.traced.f, self.traced.h
            self._wide[width] = f.with_sensitivities(width), h.with_sensitivities(width)
        wide = np.zeros((len(states), n, 1 + width))
        wide[..., 0], wide[..., 1:] = states, np.eye(n, width, self.k)

        def run(template: NonlinearModel) -> Array:
            model = tuned(template, *self._wide[width], theta)
            rows = self._nonlinear(model, wide.reshape(len(states), -1), windows)
            return rows.reshape(len(rows), -1, 1 + width)

        if self._coarse is not None:
            with suppress(NumericalError):
                rows = run(self._coarse)
                if (abs(rows[..., 0] - outputs) <= COARSE_ERROR * np.ptp(outputs, axis=0)).all():
                    return rows[..., 1:]
            self._coarse = None
        return run(self._first)[..., 1:]

    def _nonlinear(self, model: NonlinearModel, states: Array, windows: Sequence[Window]) -> Array:
        if model.dt not in self._drives:
            self._drives[model.dt] = [_steps_of(model, record) for record in self.records]
        (step, h), drives = model._functions(0), self._drives[model.dt]
        degrees = {degree for degree, _ in drives}
        steps = {each: step if each is None else model._timed(0, each) for each in degrees}
        outputs = []
        for x, (record, first, end) in zip(states, windows, strict=True):
            (degree, drive), u = drives[record], self.records[record].u
            for start in range(first, end, BLOCK):
                stop = min(start + BLOCK, end)
                path = steps[degree].orbit(x, drive[start : min(stop + 1, end)])
                outputs.append(h.values(path[: stop - start], u[start:stop]))
                if stop < end:
                    x = np.where(abs(path[-1]) < FADED, 0.0, path[-1])
                    if not np.isfinite(x).all():
                        raise NumericalError("the simulation diverges")
        return np.concatenate(outputs)


def _steps_of(model: NonlinearModel, record: Record) -> tuple[int | None, Array]:
    """The degree of the inputs, if the model's steps are timed; and each step's inputs."""
    drive = model._drive(record)
    return (drive.degree, timed_inputs(drive)) if isinstance(drive, Timeline) else (None, drive)


def _in_single_steps(model: NonlinearModel, records: list[Record]) -> NonlinearModel | None:
    """A continuous model with the fewest steps a sample; None if it takes no more than that."""
    if not model.continuous or (model.dt and model.substeps == 1):
        return None
    is_sampled = all(is_plain(each) and each.dt == records[0].dt for each in records)
    coarse = model._copy_with(Q=model.Q, R=model.R)
    coarse._set(substeps=1, dt=model.dt or (records[0].dt if is_sampled else 0.0))
    return coarse


def _linear_run(model: Any, record: Record) -> Callable[[Array, int, int], Array]:
    """What gives a linear model's outputs from a state, between two rows of a record."""
    model = on_clock(model, record, "build(theta)")
    delayed = behind_delay(model, record.u if model.dt else Timeline.of(record))
    model, drive = motion.ready(delayed.model, delayed.inputs(None))

    def outputs(x: Array, first: int, end: int) -> Array:
        kept: Any = slice(None)
        if not isinstance(delayed.rows, slice):  # the delay has added rows
            rows = delayed.rows[first:end]
            first, end, kept = rows[0], rows[-1] + 1, rows - rows[0]
        return motion.simulate(motion.from_step(model, first), drive[first:end], x)[kept]

    return outputs
