"""The verbs that every filter shares."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import Stored
from .._checks import Array
from ..records.record import Record, same_clock
from .many import run_many
from .results import FilterResult, Forecast

# Arrays for a run to fill, by result field, time first. A field that is not kept is absent.
History = dict[str, NDArray[Any]]

KEEP = ("all", "means", "loglik")
BLOCK_SECONDS = 0.02


class Filter(Stored):
    """Whole-record verbs, built on three hooks: `_fork`, `_run` and `_adopt`.

    A filter derives from its compiled class and then from this one. The compiled class gives
    `correct`, `predict`, `step`, `reset`, `x`, `P` and `loglik`, so no Python frame sits in
    a per-sample call. Records run on a fork, so a failure or Ctrl-C changes nothing.
    """

    _model: Any
    _stand_in: Any = None  # a KalmanFilter that does the work, where its answer is the exact one
    _result_type: ClassVar[type[FilterResult]] = FilterResult
    loglik: float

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
        """
        return self._filter_on(self._fork(), *self._record_arrays(y, u), keep, advance)

    def forecast(self, steps: int, u: ArrayLike | None = None) -> Forecast:
        """Predict states and measurements for `steps` samples, with inputs `u` (steps, n_inputs).

        Row 0 is the current estimate: after `step` or ``filter(advance=True)``, that is the
        next sample. The filter does not move.
        """
        return (self._stand_in or self)._fork()._forecast(steps, u)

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
        source = (self._stand_in or self)._fork()
        return self._result(*run_many(source, Y, U, keep, workers, executor))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r})"

    def _fork(self) -> Self:
        """A private copy whose log-likelihood starts again from zero."""
        raise NotImplementedError

    def _adopt(self, fork: Self) -> None:
        """Take over a fork's estimate, and add its log-likelihood to this filter's."""
        raise NotImplementedError

    def _run(self, y: Array, u: Array, history: History, first: int) -> None:
        """Step through a block of rows without the GIL, filling `history`'s matching rows.

        `first` is the block's place in the record, for errors. "y_pred" (T, p), the predicted
        measurement, is asked for by `forecast`.
        """
        raise NotImplementedError

    def _run_series(self, Y: Array, U: Array, history: History, loglik: Array) -> None:
        """Run short series, each from the current estimate. Override to loop in C."""
        for i in range(len(Y)):
            fork = self._fork()
            fork._run(Y[i], U[i], rows_of(history, i), 0)
            loglik[i] = fork.loglik

    def _filter_on(self, fork: Self, y: Array, u: Array, keep: str, advance: bool) -> FilterResult:
        history = self._new_history((len(y),), _checks.choice(keep, "keep", KEEP))
        fork._run_in_blocks(y, u, history)
        if advance:
            self._adopt(fork)
        return self._result(history, fork.loglik)

    def _forecast(self, steps: int, u: Any) -> Forecast:
        steps = _checks.integer(steps, "steps", 1)
        y, u = self._record_arrays(np.full((steps, self.model.n_outputs), np.nan), u)
        history = self._new_history((steps,), "all") | {"y_pred": np.empty(y.shape)}
        self._run_in_blocks(y, u, history)
        return Forecast(
            x=history["x_pred"],
            P=history["P_pred"],
            y=history["y_pred"],
            y_cov=history["innovation_cov"],
            model=self.model,
        )

    def _block_rows(self) -> int:
        """How many steps are sure to take no more than a moment."""
        return max(1, 2**26 // (self.model.n_states + self.model.n_outputs + 8) ** 3)

    def _blocks(self, length: int) -> Iterator[slice]:
        """Slices that cover a record, each about BLOCK_SECONDS of work so that Ctrl-C acts."""
        start, rows = 0, self._block_rows()
        while start < length:
            began = time.perf_counter()
            yield slice(start, min(start + rows, length))
            start += rows
            seconds = max(time.perf_counter() - began, BLOCK_SECONDS / 4)
            rows = max(1, int(rows * BLOCK_SECONDS / seconds))

    def _run_in_blocks(self, y: Array, u: Array, history: History) -> None:
        for rows in self._blocks(len(y)):
            self._run(y[rows], u[rows], rows_of(history, rows), rows.start)

    def _record_arrays(self, y: Any, u: Any) -> tuple[Array, Array]:
        model = self.model
        if isinstance(y, Record):
            if u is not None:
                raise ValueError("u must be None when y is a Record, which has its own inputs")
            if model.dt and not same_clock(y.dt, model.dt):
                raise ValueError(f"the record has dt={y.dt:g} but the model has dt={model.dt:g}")
            y, u = y.y, y.u
        y = _checks.series(y, "y", model.n_outputs, nan_ok=True)
        return y, _checks.series(u, "u", model.n_inputs, len(y))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> History:
        """Arrays to fill; `shape` is (T,), or (N, T) for many series."""
        n, p = self.model.n_states, self.model.n_outputs
        fields: dict[str, tuple[int, ...]] = {}
        if keep != "loglik":
            fields |= {"x": (n,), "x_pred": (n,), "innovation": (p,)}
        if keep == "all":
            fields |= {"P": (n, n), "P_pred": (n, n), "innovation_cov": (p, p)}
        return {name: np.empty(shape + each) for name, each in fields.items()}

    def _result(self, history: History, loglik: float | Array) -> FilterResult:
        absent = dict.fromkeys(("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov"))
        fields: dict[str, Any] = absent | history
        return self._result_type(**fields, loglik=loglik, model=self.model)


def proper_prior(x0: Any, P0: Any, n: int) -> tuple[Array, Array]:
    """Checked copies of `x0` (n,) and `P0` (n, n), for a filter that has no diffuse start."""
    if isinstance(P0, str) or P0 is None:
        raise ValueError(
            f"P0 must be a covariance; got {P0!r}. For a vague prior, give a large one"
        )
    x0, P0 = _checks.vector(x0, "x0", n), _checks.covariance(P0, "P0", n)
    return _checks.frozen(x0), _checks.frozen(P0)


def rows_of(history: History, rows: Any) -> History:
    """The same index into every array."""
    return {name: array[rows] for name, array in history.items()}
