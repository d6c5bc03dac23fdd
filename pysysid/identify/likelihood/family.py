"""The models near a maximum of the likelihood, as the user's function builds them."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.nonlinear import untraced_silently


class Family:
    """`build` within its bounds, with the estimate `theta` of its argument and its `covariance`.

    A fit must pickle whatever `build` is, and open where `build` cannot be imported. So the
    function travels as a pickle of its own, if it has one, which is opened on first use.
    """

    def __init__(
        self,
        build: Callable[[Array], Any] | bytes,
        theta: Array,
        covariance: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self.build, self.theta, self.covariance, self.bounds = build, theta, covariance, bounds

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            packed = self.build if isinstance(self.build, bytes) else pickle.dumps(self.build)
        except Exception:  # a user's object can refuse in any way
            packed = b""
        return Family, (packed, self.theta, self.covariance, self.bounds)

    def __deepcopy__(self, memo: object) -> "Family":
        return self

    def model(self, theta: Array) -> Any:
        """A ValueError says that `theta` is out of bounds, or that `build` refused it."""
        build, (low, high) = self._opened(), self.bounds
        if np.any((theta < low) | (theta > high)):
            raise ValueError("theta lies outside its bounds")
        try:
            with untraced_silently(), np.errstate(all="ignore"):
                return build(theta.copy())
        except MemoryError:
            raise
        except Exception as error:  # as in the search, the fault lies with this theta
            raise ValueError(f"build raised {type(error).__name__}: {error}") from error

    def inward(self, theta: Array) -> Array:
        """`theta`, mirrored in each bound that the estimate lies on."""
        low, high = self.bounds
        side = (self.theta == low).astype(float) - (self.theta == high)
        return np.where(side, self.theta + side * abs(theta - self.theta), theta)

    def _opened(self) -> Callable[[Array], Any]:
        if not isinstance(self.build, bytes):
            return self.build
        try:
            self.build = build = pickle.loads(self.build)
        except Exception as error:
            raise ValueError(
                "this fit lost its build function in a pickle, as a lambda or a function that "
                "cannot be imported does: draw the samples first, or define build in a module"
            ) from error
        return build
