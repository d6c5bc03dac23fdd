"""Any noise, in the form that the core takes."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..hermite.density import HermiteDensity
from .student import StudentT

MAX_ORDER = 10  # the core's PSI_DENSITY_MAX_ORDER


class Noise(NamedTuple):
    """The members of a psi_density, which `density_of` in pyx/psi_density.pxd gives to C.

    `cov` is always finite: for Student's t it is the shape matrix, not the covariance.
    """

    mean: Array
    cov: Array
    dof: float = 0.0
    order: int = 2
    coefficients: Array | None = None

    @classmethod
    def gaussian(cls, cov: Array) -> "Noise":
        """About zero, from a checked matrix."""
        return cls(np.zeros(len(cov)), cov)

    @classmethod
    def of(cls, given: Any, name: str, dims: int) -> "Noise":
        """A filter's argument `name`, which must be a density with that many dimensions."""
        if not isinstance(given, (HermiteDensity, StudentT)):
            raise TypeError(
                f"{name} must be a HermiteDensity, a StudentT or None; got {type(given).__name__}"
            )
        if given.n_dims != dims:
            advice = ". Give it a scale for each" * isinstance(given, StudentT)
            raise ValueError(f"{name} must have {dims} dimensions; got {given.n_dims}{advice}")
        if isinstance(given, StudentT):
            return cls(given.mean, given.scale @ given.scale.T, given.dof)
        if given.order > MAX_ORDER:
            raise ValueError(f"{name} must have order at most {MAX_ORDER}; got {given.order}")
        return cls(given.mean, given.cov, 0.0, given.order, given._series)

    @property
    def is_gaussian(self) -> bool:
        return not self.dof and self.order == 2
