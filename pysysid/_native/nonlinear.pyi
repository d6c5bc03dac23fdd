from typing import Any

from .._checks import Array
from .base import FilterCore
from .function import Function

class NonlinearCore(FilterCore):
    @property
    def _link_size(self) -> int: ...
    def _setup(
        self,
        model: Any,
        method: int,
        functions: tuple[Function, Function],
        x0: Array,
        P0: Array,
        sigma_points: tuple[float, ...],
        simd: int,
    ) -> None: ...
    def _take_inputs(self, count: int, noise_from_f: bool) -> None: ...
    def _run_back(self, links: Array, x: Array, P: Array, first: int) -> None: ...
