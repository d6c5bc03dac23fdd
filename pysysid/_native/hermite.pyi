from .._checks import Array
from ..hermite.density import HermiteDensity
from ..models.nonlinear import NonlinearModel
from .base import FilterCore

MAX_ORDER: int
MAX_NODES: int
MAX_GRID: int
MAX_BYTES: int

def automatic_order(n_states: int) -> int: ...

class HermiteCore(FilterCore):
    @property
    def fallbacks(self) -> int: ...
    @property
    def _max_order(self) -> int: ...
    def _setup(
        self,
        model: NonlinearModel,
        prior: HermiteDensity,
        process_noise: HermiteDensity,
        measurement_noise: HermiteDensity,
        series: bool,
        order: int,
        degree: int,
        nodes: int,
        gate: float,
        simd: int,
    ) -> bool: ...
    def _coefficients(self) -> Array: ...
