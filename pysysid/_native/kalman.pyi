from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array

class KalmanCore:
    @property
    def x(self) -> Array: ...
    @property
    def P(self) -> Array: ...
    loglik: float
    @property
    def rejected(self) -> NDArray[np.bool_]: ...
    def step(
        self, y: ArrayLike, u: ArrayLike | None = None, *, dt: float | None = None
    ) -> Array: ...
    def correct(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        R: ArrayLike | None = None,
        y0: ArrayLike | None = None,
    ) -> None: ...
    def predict(
        self,
        u: ArrayLike | None = None,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        dt: float | None = None,
    ) -> None: ...
    def reset(self) -> None: ...
    def _setup(
        self,
        matrices: tuple[Array | None, ...],
        u0: Array,
        y0: Array,
        dt: float,
        x0: Array,
        P0: Array | None,
        form: int,
        gate: float,
        simd: int,
    ) -> None: ...
    def _require_steps(self, count: int, predicting: bool) -> None: ...
    def _interval(self, dt: float | None) -> float: ...
    def _copy_from(self, other: KalmanCore) -> None: ...
    def _adopt(self, fork: Self) -> None: ...
    def _get_state(self) -> Array: ...
    def _set_state(self, state: Array) -> None: ...
    def _bytes(self, lanes: int) -> int: ...
    def _smoother_lengths(self) -> tuple[int, int]: ...
    def _run_rows(
        self,
        y: Array,
        u: Array,
        intervals: Array | None,
        history: dict[str, NDArray[Any]],
        first: int,
        carry: Array | None = None,
    ) -> None: ...
    def _run_series(
        self, Y: Array, U: Array, history: dict[str, NDArray[Any]], loglik: Array
    ) -> None: ...

class FixedLagCore:
    _filter: Any
    _y: Array
    _u: Array
    _waiting: int
    @property
    def P(self) -> Array | None: ...
    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Array | None: ...
    def _setup(
        self, source: KalmanCore, lag: int, y: Array, u: Array, covariance: Array | None
    ) -> None: ...
