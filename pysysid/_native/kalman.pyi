from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array
from .base import Core, FilterCore

class KalmanCore(FilterCore):
    def correct(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        sensor: Any = None,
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
        lags: tuple[int, ...] | None = None,
    ) -> None: ...
    _past: Any
    _waiting_inputs: Array
    def _come_to_rest(self) -> None: ...
    def _push(self, u: Array) -> None: ...
    def _take_line_away(self, u: Array) -> Array: ...
    def _keep_report(self) -> None: ...
    def _uncount(self, rows: int) -> None: ...
    @property
    def _simd(self) -> int: ...
    def _take_polynomials(
        self, matrices: tuple[Array | None, ...], u0: Array, degree: int
    ) -> None: ...
    def _take_table(self, table: NDArray[np.uint8]) -> None: ...
    def _smoother_lengths(self) -> tuple[int, int]: ...
    def _run_back(
        self, y: Array, u: Array, history: dict[str, Any], first: int, carry: Array, step: int
    ) -> None: ...
    @property
    def _counts(self) -> tuple[int, int]: ...

class ManySeries:
    def __init__(
        self, source: KalmanCore, y: Array, u: Array, history: dict[str, Any], loglik: Array
    ) -> None: ...
    def run(self, rows: int) -> bool: ...

class FixedLagCore(Core):
    _window: Any
    _filter: Any
    _y: Array
    _u: Array
    _waiting: int
    @property
    def P(self) -> Array | None: ...
    def step(
        self, y: ArrayLike, u: ArrayLike | None = None, *, dt: float | None = None
    ) -> Array | None: ...
    def _setup(
        self, source: KalmanCore, lag: int, y: Array, u: Array, covariance: Array | None
    ) -> None: ...
