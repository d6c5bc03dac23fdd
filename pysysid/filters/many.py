"""Spreads many series over threads or an executor."""

import os
import threading
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import NumericalError
from .._native import function

if TYPE_CHECKING:
    from .base import Filter, HistoryArrays

PIECES_EACH = 8  # per worker, so that all finish at about the same time


def run_many(
    source: "Filter", Y: Any, U: Any, keep: str, workers: int | None, executor: Executor | None
) -> tuple["HistoryArrays", Array]:
    """Filter each series from the estimate of `source`, which nothing else may touch."""
    Y, U = checked_series(source.model, Y, U)
    workers = processors() if workers is None else _checks.integer(workers, "workers", 1)
    if executor is None:
        job = _Job(source, Y, U, keep, 0)
        job.run_on_threads(workers)
        return job.history, job.loglik

    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}")
    history, loglik = source._new_history(Y.shape[:2], keep), np.empty(len(Y))
    shares = _split(len(Y), -(-len(Y) // (PIECES_EACH * workers)))
    futures = [executor.submit(_run_share, source, Y[s], U[s], keep, s.start) for s in shares]
    try:
        for share, future in zip(shares, futures, strict=True):
            part, loglik[share] = future.result()
            for name, values in part.items():
                history[name][share] = values
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return history, loglik


def _run_share(
    source: "Filter", Y: Array, U: Array, keep: str, first: int
) -> tuple["HistoryArrays", Array]:
    job = _Job(source, np.ascontiguousarray(Y), np.ascontiguousarray(U), keep, first)
    job.run_on_threads(1)
    return job.history, job.loglik


class _Job:
    """Series cut into short pieces of work, which threads take in turn."""

    def __init__(self, source: "Filter", Y: Array, U: Array, keep: str, first: int) -> None:
        self.source, self.Y, self.U, self.first = source, Y, U, first
        self.history = source._new_history(Y.shape[:2], keep)
        self.loglik = np.empty(len(Y))
        self.stopped = threading.Event()

    def run_on_threads(self, workers: int) -> None:
        count, length = self.Y.shape[:2]
        pieces = 1 if workers == 1 else PIECES_EACH * workers
        fewest, most = self.source._series_at_once(length)
        fewest = min(fewest, -(-count // workers))
        shares = _split(count, min(most, max(fewest, -(-count // pieces))))
        queue = iter(shares)

        def work() -> None:
            try:
                while not self.stopped.is_set() and (share := next(queue, None)):
                    self._run(share)
            except function.Cancelled:
                pass
            except BaseException:
                self.stopped.set()
                raise

        helpers = min(workers, len(shares)) - 1
        if helpers < 1:
            return work()
        with ThreadPoolExecutor(helpers, "", function.cancel_on, (self.stopped,)) as pool:
            try:
                futures = [pool.submit(work) for _ in range(helpers)]
                work()
                for future in futures:
                    future.result()
            finally:
                self.stopped.set()

    def _run(self, share: slice) -> None:
        if share.stop - share.start > 1:
            source = self.source._for_series(self.first + share.start)
            part = {name: values[share] for name, values in self.history.items()}
            try:
                return source._run_together(
                    self.Y[share], self.U[share], part, self.loglik[share], self.stopped
                )
            except NumericalError:
                pass  # one at a time below, to name the series
        for i in range(share.start, share.stop):
            self._run_one(self.source._for_series(self.first + i)._fork(), i)

    def _run_one(self, fork: "Filter", i: int) -> None:
        try:
            for rows in fork._blocks(self.Y.shape[1]):
                if self.stopped.is_set():
                    return
                part = {name: values[i, rows] for name, values in self.history.items()}
                fork._run(self.Y[i, rows], self.U[i, rows], part, rows.start)
        except NumericalError as error:
            raise NumericalError(f"series {self.first + i}: {error}", error.step) from None
        self.loglik[i] = fork.loglik


def checked_series(model: Any, Y: Any, U: Any) -> tuple[Array, Array]:
    """The measurements and inputs of many series, each as (N, T, channels)."""
    Y = _stack(Y, "Y", model.n_outputs, None)
    return Y, _stack(U, "U", model.n_inputs, Y.shape[:2])


def _stack(value: Any, name: str, channels: int, shape: tuple[int, ...] | None) -> Array:
    """Series as (N, T, channels). `shape` is the (N, T) that inputs must match."""
    expected = f"({'N, T' if shape is None else ', '.join(map(str, shape))}, {channels})"
    if value is None and shape is not None:
        if channels:
            raise ValueError(f"{name} is required, with shape {expected}; got None")
        return np.empty((*shape, 0))
    array = _checks.real_array(value, name, nan_ok=shape is None)
    stack = array[..., None] if array.ndim == 2 else array
    if stack.ndim != 3 or stack.shape[2] != channels or shape not in (None, stack.shape[:2]):
        raise ValueError(f"{name} must have shape {expected}; got shape {array.shape}")
    return stack


def _split(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def processors() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
