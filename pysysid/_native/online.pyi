from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._checks import Array
from .base import Core

MAX_PARAMETERS: int
MAX_DELAY: int
MAX_POLES: int
MOVED: int
FOLLOWS_INPUT: int
CORRELATED: int
LARGE: int
MISLED: int
NEVER: int

class EstimatorCore(Core):
    _n_measured: int
    _n_given: int
    _n_parameters: int
    _samples: int
    def _theta(self) -> Array: ...
    def _std(self) -> Array: ...
    def _state(self) -> Array: ...
    def _set_state(self, state: Array) -> None: ...
    def _run(self, y: Array, u: Array, theta: Array, error: Array, std: Array | None) -> None: ...

class RegressionCore(EstimatorCore):
    @property
    def noise_variance(self) -> float: ...

class LeastSquaresCore(RegressionCore):
    def _build(
        self,
        forgetting: float,
        noise_variance: float,
        theta0: Array,
        prior: Array | None,
        drift: Array,
    ) -> None: ...
    def step(self, y: ArrayLike, regressor: ArrayLike) -> Array: ...

class ARXCore(RegressionCore):
    def _build(
        self,
        na: int,
        nb: Sequence[int],
        nk: Sequence[int],
        nc: int,
        offset: bool,
        forgetting: float,
    ) -> None: ...
    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Array: ...

class CoefficientCore(EstimatorCore):
    def _build(
        self,
        n_states: int,
        n_inputs: int,
        n_outputs: int,
        feedthrough: bool,
        regressions: list[tuple[float, Array, Array | None]],
        noise: Array | None,
    ) -> None: ...
    def step(
        self, x: ArrayLike, u: ArrayLike | None = None, y: ArrayLike | None = None
    ) -> Array: ...
    def _noise_variance(self, regression: int) -> float: ...

class TransferCore(EstimatorCore):
    _start_up: Any
    _n_held: int
    _due: int
    _audit_due: int
    def _build(
        self,
        form: int,
        n_poles: int,
        n_zeros: int,
        dt: float,
        euler: bool,
        adapts_noise: bool,
        offset_at_input: bool,
        delay: float,
        Q: Array | None,
    ) -> None: ...
    def _hold(self, rows: Array, count: int, due: int, audit_due: int) -> None: ...
    def _doubts(self) -> int: ...
    def _restart(self) -> None: ...
    def step(self, y: ArrayLike, u: ArrayLike) -> Array: ...
    def _system(self, theta: Array) -> Array: ...
