"""The verbs that every filter shares."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from threading import Event
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _limits
from .._base import Stored
from .._blueprint import Blueprint
from .._checks import Array
from .._native.base import FilterCore
from ..models import accuracy
from ..models.timeline import Timeline, require_clock
from ..records.record import Record, same_clock
from .many import run_many
from .memory import new_array
from .results import FilterResult, Forecast, SmoothResult

# Arrays for a run to fill, by result field, time first. A field that is not kept is absent.
HistoryArrays = dict[str, NDArray[Any]]

KEEP = ("all", "means", "loglik")
REPORT = ("innovation", "innovation_cov", "rejected")
BLOCK_SECONDS = 0.02


class Filter(FilterCore, Stored):
    """Whole-record verbs and storage. A filter derives from its compiled class, then this one.

    The per-sample verbs are compiled, so no Python frame sits in a step. Records run on a fork,
    so a failure or Ctrl-C changes nothing. The constructor sets `_model`, and the rest of its
    checked arguments in `_saved_arguments`.
    """

    _model: Any
    _saved_arguments: dict[str, Any]
    _state_names: ClassVar[tuple[str, ...]] = ("state",)  # the keys of `_state_fields`
    _result_type: ClassVar[type[FilterResult]] = FilterResult

    @property
    def model(self) -> Any:
        """The model that the filter runs."""
        return self._model

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
        t: ArrayLike | None = None,
    ) -> FilterResult:
        """Filter a whole record from the current estimate.

        Parameters
        ----------
        y, u : (T, n_outputs), (T, n_inputs)
            Measurements, NaN where missing, and inputs; or a `Record` as `y`.
        keep : {"all", "means", "loglik"}
            "means" stores no covariance, and "loglik" nothing per step.
        advance : bool
            Leave the filter where T calls of `step` would. By default it does not move.
        t : (T,), optional
            Sample times for a continuous model, in order; a `Record` brings its own, and its
            `hold`. The current estimate is for t[0], and on stamps `advance` leaves it at t[-1].
        """
        fork, y, u, t = self._fork_for(y, u, t, advance)
        history = fork._new_history((len(y),), _checks.choice(keep, "keep", KEEP))
        fork._run_in_blocks(y, u, history)
        result = self._result(history, fork.loglik, fork.model)
        fork._check_integration(result, u)
        if advance:
            self._implementation._adopt(fork)
            if len(y):
                self._implementation._report_from(fork)
        return result if t is None else replace(result, t=t)

    def forecast(
        self, steps: int, u: ArrayLike | None = None, *, dt: float | None = None
    ) -> Forecast:
        """Predict states and measurements for `steps` samples, with inputs `u` (steps, n_inputs).

        Row 0 is the current estimate: after `step` or ``filter(advance=True)``, that is the
        next sample. A continuous model needs `dt`, the time between rows. The filter does not
        move.
        """
        source, steps = self._implementation, _checks.integer(steps, "steps", 1, _limits.SAMPLES)
        dt = source._interval(dt)
        y, u = self._record_arrays(np.full((steps, self.model.n_outputs), np.nan), u)
        timeline = None if dt < 0 else Timeline.at(u, dt)
        fork, u = (source._fork(), u) if timeline is None else source._fork_timed(timeline)
        history = fork._new_history((steps,), "all") | {"y_pred": np.empty(y.shape)}
        fork._run_in_blocks(y, u, history)
        x, P, y_cov = history["x_pred"], history["P_pred"], history["innovation_cov"]
        t = None if timeline is None else timeline.t
        return Forecast(x=x, P=P, y=history["y_pred"], y_cov=y_cov, model=fork.model, t=t)

    def filter_many(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        keep: str = "means",
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> FilterResult:
        """Filter many series, each from the current estimate. The filter does not move.

        Parameters
        ----------
        Y, U : (N, T, n_outputs), (N, T, n_inputs)
            (N, T) is one channel. Pad shorter series with NaN in `Y`.
        keep : {"all", "means", "loglik"}
            As for `filter`. Every field of the result gains a leading axis of N.
        workers : int, optional
            How many threads to use; by default, one for each processor. With `executor`, how
            many of its workers to keep busy.
        executor : concurrent.futures.Executor, optional
            Runs the work in place of the threads, in other processes or on other machines.
        """
        keep = _checks.choice(keep, "keep", KEEP)
        if not self.model.dt:
            raise ValueError("filter_many needs a discrete model: use model.discretize(dt)")
        source = self._implementation._fork()
        return self._result(*run_many(source, Y, U, keep, workers, executor), self.model)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r})"

    def _restart_from(self, x0: Any, P0: Any) -> None:
        """`reset` with another prior."""
        given = {name: value for name, value in {"x0": x0, "P0": P0}.items() if value is not None}
        self._set_state(self._twin(self.model, **given)._get_state())

    def _twin(self, model: Any, **changes: Any) -> Self:
        """A new filter like this one. A user's subclass may take other arguments, so it is none."""
        kind: Any = next(
            cls
            for cls in type(self).__mro__
            if issubclass(cls, Filter) and cls.__module__.startswith("pysysid.")
        )
        return kind(model, **self._saved_arguments | changes)

    def _fork_for(
        self, y: Any, u: Any, t: Any, advance: bool
    ) -> tuple[Self, Array, Array, Array | None]:
        """A fork for a record, the checked y and u to run it on, and a continuous model's times."""
        source, record = self._implementation, y if isinstance(y, Record) else None
        y, u = self._record_arrays(y, u)
        source._require_steps(len(y), advance)
        if self.model.dt:
            if t is not None:
                raise ValueError(f"t needs a continuous model; this one has dt={self.model.dt:g}")
            return source._fork(), y, u, None
        if t is not None:
            timeline = Timeline.at(u, None, t, "zero" if record is None else record.hold)
        elif record is None:
            raise ValueError(
                "t is required, because the model is continuous; or pass a Record, or make the "
                "filter from model.discretize(dt)"
            )
        else:
            timeline = Timeline.of(record)
        fork, u = source._fork_timed(timeline)
        return fork, y, u, timeline.t if t is None else timeline.t.copy()

    def _fork_timed(self, timeline: Timeline) -> tuple[Self, Array]:
        """A fork of a continuous model for this timeline, and the inputs (T, any) that it takes."""
        raise NotImplementedError

    def _for_series(self, first: int) -> Self:
        """This fork, or another, from which to run the series of `filter_many` from `first` on."""
        return self

    def _block_rows(self) -> int:
        """How many steps are sure to take no more than a moment."""
        return max(1, 2**26 // (self.model.n_states + self.model.n_outputs + 8) ** 3)

    def _series_at_once(self, length: int) -> tuple[int, int]:
        """The fewest series that make `_run_together` efficient, and the most that it may take."""
        return 1, self._block_rows() // max(length, 1)

    def _run_together(
        self, Y: Array, U: Array, history: HistoryArrays, loglik: Array, stopped: Event
    ) -> None:
        """Run each series from this fork's estimate. A long run ends early once `stopped`."""
        self._run_series(Y, U, history, loglik)

    def _blocks(self, length: int) -> Iterator[slice]:
        """Slices that cover a record, each about BLOCK_SECONDS of work so that Ctrl-C acts."""
        start, rows = 0, self._block_rows()
        while start < length:
            began = time.perf_counter()
            yield slice(start, min(start + rows, length))
            start += rows
            seconds = max(time.perf_counter() - began, BLOCK_SECONDS / 4)
            rows = max(1, int(rows * BLOCK_SECONDS / seconds))

    def _run_in_blocks(self, y: Array, u: Array, history: HistoryArrays) -> None:
        for rows in self._blocks(len(y)):
            self._run(y[rows], u[rows], rows_of(history, rows), rows.start)

    def _with_advice(self, fault: str) -> str:
        has_diverged = "not finite" in fault and not fault.startswith(("Q(x, u)", "R(x, u)"))
        return fault + accuracy.advice(self.model) if has_diverged else fault

    def _check_integration(self, result: FilterResult | SmoothResult, u: Array) -> None:
        """After this fork's run. Inputs that end with an interval have had error control."""
        model = self.model
        if (
            accuracy.takes_equal_steps(model)
            and result.x is not None
            and u.shape[1] == model.n_inputs
        ):
            accuracy.check_estimates(model, result.x, u, self.P if result.P is None else result.P)

    def _record_arrays(self, y: Any, u: Any) -> tuple[Array, Array]:
        model = self.model
        if isinstance(y, Record):
            if u is not None:
                raise ValueError("u must be None when y is a Record, which has its own inputs")
            require_clock(model.dt, y)
            if model.dt and not same_clock(y.dt, model.dt):
                raise ValueError(f"the record has dt={y.dt:g} but the model has dt={model.dt:g}")
            y, u = y.y, y.u
        y = _checks.series(y, "y", model.n_outputs, nan_ok=True)
        return y, _checks.series(u, "u", model.n_inputs, len(y))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> HistoryArrays:
        """Arrays to fill; `shape` is (T,), or (N, T) for many series."""
        n, p = self.model.n_states, self.model.n_outputs
        fields: dict[str, tuple[int, ...]] = {}
        if keep != "loglik":
            fields |= {"x": (n,), "x_pred": (n,), "innovation": (p,)}
        if keep == "all":
            fields |= {"P": (n, n), "P_pred": (n, n), "innovation_cov": (p, p)}
        history: HistoryArrays = {name: new_array(shape + each) for name, each in fields.items()}
        if self._saved_arguments.get("gate") and keep != "loglik":
            history["rejected"] = np.empty((*shape, p), bool)
        return history

    def _result(self, history: HistoryArrays, loglik: float | Array, model: Any) -> FilterResult:
        absent = dict.fromkeys(("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov"))
        fields: dict[str, Any] = absent | history
        return self._result_type(**fields, loglik=loglik, model=model)

    def _state_fields(self) -> dict[str, Any]:
        """All that changes from sample to sample, as it is saved."""
        return {"state": self._get_state()}

    def _resume_from(self, fields: dict[str, Any]) -> None:
        """Check what `_state_fields` gave, and take it."""
        raise NotImplementedError

    def _to_fields(self) -> dict[str, Any]:
        if (source := self._implementation) is self:
            state = self._state_fields() | {"report": {key: getattr(self, key) for key in REPORT}}
        else:
            state = {"kalman_filter": source._to_fields()}
        return {"model": self.model, **self._saved_arguments, **state}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        state = ("kalman_filter", "report", *cls._state_names)
        self = cls(**{name: value for name, value in fields.items() if name not in state})
        if (source := self._implementation) is self:
            self._resume_from(fields)
            if "report" in fields:
                self._set_report(*_checked_report(**fields["report"]))
        else:
            self._delegate_to(source._from_fields(fields["kalman_filter"] | {"model": self.model}))
        return self

    def _blueprint(self) -> Blueprint:
        source = self._implementation
        return Blueprint(type(source), source._export_options(), source._get_state(), source._bytes)

    def _export_options(self) -> dict[str, Any]:
        return {"model": self.model, **self._saved_arguments}


class SmoothingFilter(Filter):
    """A filter that has a backward pass."""

    def smooth(
        self, y: ArrayLike | Record, u: ArrayLike | None = None, *, t: ArrayLike | None = None
    ) -> SmoothResult:
        """Estimate each state from the whole record. The filter does not move.

        `y` (T, n_outputs), `u` (T, n_inputs) and `t` (T,) are as for `filter`. This is the
        Rauch-Tung-Striebel smoother, on the filter's own approximation of a nonlinear step.
        """
        fork, y, u, t = self._fork_for(y, u, t, False)
        result = fork._smooth_record(y, u)
        fork._check_integration(result, u)
        return result if t is None else replace(result, t=t)

    def _smooth_record(self, y: Array, u: Array) -> SmoothResult:
        """Run this fork forward over checked arrays, then backward."""
        raise NotImplementedError


def proper_prior(x0: Any, P0: Any, n: int) -> tuple[Array, Array]:
    """Checked copies of `x0` (n,) and `P0` (n, n), for a filter that has no diffuse start."""
    if isinstance(P0, str) or P0 is None:
        raise ValueError(
            f"P0 must be a covariance; got {P0!r}. For a vague prior, give a large one"
        )
    x0, P0 = _checks.vector(x0, "x0", n), _checks.covariance(P0, "P0", n)
    return _checks.frozen(x0), _checks.frozen(P0)


def checked_gate(gate: Any) -> float | None:
    """A filter's `gate` argument."""
    if gate is not None and (gate := _checks.number(gate, "gate")) < 1:
        raise ValueError(
            f"gate is a number of standard deviations, at least 1 (4 is typical); got {gate:g}"
        )
    return gate


def _checked_report(innovation: Any, innovation_cov: Any, rejected: Any) -> tuple[Array, ...]:
    report = tuple(np.array(a, float, order="C") for a in (innovation, innovation_cov, rejected))
    p = report[0].size
    if not p or [array.shape for array in report] != [(p,), (p, p), (p,)]:
        raise ValueError("innovation, innovation_cov and rejected must be for the same outputs")
    return report


def rows_of(history: HistoryArrays, rows: Any) -> HistoryArrays:
    """The same index into every array."""
    return {name: array[rows] for name, array in history.items()}
