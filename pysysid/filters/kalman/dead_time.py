"""How the Kalman filter runs a continuous model behind a dead time.

The filter keeps the recent input as a `Past`. A record, or a single step, runs on a fork that has
a row with no measurement wherever a sample arrives. A discrete model's delay line is compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import NumericalError
from ...models.dead_time import Indices, Past, with_added_rows
from ...models.hold import DEGREES
from ...models.timeline import Timeline
from ..base import Filter, HistoryArrays, rows_of
from ..results import SmoothResult
from .smoothing import smooth_record

if TYPE_CHECKING:
    from .filter import KalmanFilter


def run_rows(fork: KalmanFilter, rows: Indices, y: Array, u: Array, history: HistoryArrays) -> None:
    """Run over all of `u`, and fill the history of the `rows` that `y` is for."""
    y, end = with_added_rows(y, rows, len(u)), int(rows[-1]) + 1
    every = {name: np.empty((end, *a.shape[1:]), a.dtype) for name, a in history.items()}
    with renumbered(partial(_row_before, rows)):
        Filter._run_in_blocks(fork, y[:end], u[:end], every)
        fork._keep_report()
        fork._run(y[end:], u[end:], {}, end)
    fork._uncount(len(u) - len(rows))
    for name, values in rows_of(every, rows).items():
        history[name][:] = values


def smooth_rows(fork: KalmanFilter, rows: Indices, y: Array, u: Array) -> SmoothResult:
    """The same for the smoother."""
    with renumbered(partial(_row_before, rows)):
        result = smooth_record(fork, with_added_rows(y, rows, len(u)), u)
    rejected = None if result.rejected is None else result.rejected[rows]
    return replace(result, x=result.x[rows], P=result.P[rows], rejected=rejected)


@contextmanager
def renumbered(number: Callable[[int], int]) -> Iterator[None]:
    """Has the error of a fork's row name the step that the user knows it as."""
    try:
        yield
    except NumericalError as error:
        step = number(error.step or 0)
        raise NumericalError(f"step {step}:{str(error).partition(':')[2]}", step) from None


def _row_before(rows: Indices, row: int) -> int:
    return int(np.searchsorted(rows, row, "right")) - 1


def one_sample(u: Array, interval: float) -> Timeline:
    """The timeline of a single step."""
    return Timeline(np.zeros(1), np.array([interval]), u[None, None], None)


def checked_past(fields: dict[str, Any], m: int) -> Past:
    """A saved `Past` of m inputs."""
    starts = _checks.vector(fields["starts"], "starts")
    polynomials = _checks.real_array(fields["polynomials"], "polynomials")
    shapes = [(len(starts), degree + 1, m) for degree in range(max(DEGREES.values()) + 1)]
    if not len(starts) or (np.diff(starts, append=0) <= 0).any() or polynomials.shape not in shapes:
        raise ValueError("waiting must hold negative starts that ascend, and a polynomial for each")
    return Past(starts.copy(), polynomials.copy())
