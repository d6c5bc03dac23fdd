"""What every two-dimensional model can do."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _limits
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import NumericalError
from .stability import Stability, examine, is_stable

if TYPE_CHECKING:
    from .roesser import Roesser
    from .transfer_function import TransferFunction

ComplexArray = NDArray[np.complex128]


class Model(Immutable, Stored):
    """A linear system on a grid (i, j), with q inputs and p outputs.

    i is the horizontal direction (z1) and j the vertical one (z2).
    """

    n_inputs: int
    n_outputs: int

    def to_roesser(self) -> Roesser:
        """A Roesser model with the same transfer function."""
        raise NotImplementedError

    def to_transfer_function(self) -> TransferFunction:
        """The transfer function, over the characteristic polynomial. Nothing is cancelled."""
        return self.to_roesser().to_transfer_function()

    def characteristic_polynomial(self) -> Array:
        """det(I - W A) with W = diag(I / z1, I / z2); ``c[i, j]`` multiplies z1**-i z2**-j."""
        return self.to_roesser().characteristic_polynomial()

    @property
    def poles(self) -> tuple[ComplexArray, ComplexArray]:
        """The poles in z1 and in z2, if the characteristic polynomial is a product of the two.

        Otherwise the poles of each direction vary with the other, and `DesignError` is raised.
        """
        return self.to_roesser().poles

    def simulate(self, u: ArrayLike) -> Array:
        """The response from rest to an image `u`, (I, J) or (I, J, q).

        Returns (I, J, p), or (I, J) if `u` is two-dimensional and there is one output.
        """
        return self.to_roesser().simulate(u)

    def impulse(self, shape: tuple[int, int]) -> Array:
        """The response to a unit pulse at (0, 0), on a grid of `shape` (I, J).

        Returns (I, J) for one input and one output, and otherwise (I, J, p, q).
        """
        rows, columns = grid_shape(shape)
        require_grid("shape", rows, columns)
        model = self.to_roesser()
        response = np.empty((rows, columns, self.n_outputs, self.n_inputs))
        for channel in range(self.n_inputs):
            pulse = np.zeros((rows, columns, self.n_inputs))
            pulse[:1, :1, channel] = 1.0
            response[..., channel] = model.simulate(pulse)
        return self._drop_single_channels(response)

    def frequency_response(self, w1: ArrayLike, w2: ArrayLike) -> ComplexArray:
        """H(z1, z2) at z1 = exp(1j w1), z2 = exp(1j w2), in radians per sample.

        Two vectors, (K,) and (L,), span a (K, L) grid. Any other shapes broadcast against each
        other. Axes (p, q) follow, unless there is one input and one output.
        """
        first, second = _checks.real_array(w1, "w1"), _checks.real_array(w2, "w2")
        if first.ndim == second.ndim == 1:
            first = first[:, None]
        try:
            shape = np.broadcast_shapes(first.shape, second.shape)
        except ValueError:
            raise ValueError(
                f"w1 and w2 must be vectors or broadcast together; got shapes {first.shape} "
                f"and {second.shape}"
            ) from None
        require_grid("w1 and w2", *shape)
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                response = self._evaluate(np.exp(1j * first), np.exp(1j * second))
        except (np.linalg.LinAlgError, FloatingPointError):
            raise NumericalError(
                "the frequency response is not finite: the model has a pole at one of the "
                "frequencies (w1, w2)"
            ) from None
        return self._drop_single_channels(response)

    def is_stable(self) -> bool:
        """Whether the characteristic polynomial has no zero with ``|z1|, |z2| >= 1``."""
        return is_stable(*self._dynamics())

    def stability(self) -> Stability:
        """The verdict of `is_stable`, with the worst frequency and the spectral radius there."""
        return examine(*self._dynamics())

    def plot_impulse(self, shape: tuple[int, int] = (32, 32)) -> Any:
        """Draw the impulse response on a grid of `shape`, and return the figure."""
        from ..plotting.twod import plot_impulse

        return plot_impulse(self, shape)

    def plot_response(self, u: ArrayLike, **boundary: ArrayLike) -> Any:
        """Draw the image `u` and the response to it, and return the figure.

        Keywords, such as `xh0`, go to `simulate`.
        """
        from ..plotting.twod import plot_response

        return plot_response(_checks.real_array(u, "u"), self.simulate(u, **boundary))

    def plot_frequency_response(self, points: int = 128) -> Any:
        """Draw the gain in decibels on `points` x `points` frequencies, and return the figure."""
        from ..plotting.twod import plot_frequency_response

        return plot_frequency_response(
            self, _checks.integer(points, "points", 2, _limits.PLOT_POINTS)
        )

    def _evaluate(self, z1: ComplexArray, z2: ComplexArray) -> ComplexArray:
        """H at points that broadcast together, with the axes (p, q) last."""
        return self.to_roesser()._evaluate(z1, z2)

    def _dynamics(self) -> tuple[Array, int]:
        """A matrix A with the model's characteristic polynomial, and its horizontal order."""
        model = self.to_roesser()
        return model.A, model.n_h

    def _drop_single_channels(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[..., 0, 0][()] if self.n_inputs == self.n_outputs == 1 else values


def require_model(value: object, name: str) -> Model:
    if not isinstance(value, Model):
        kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
        raise TypeError(
            f"{name} must be a two-dimensional model (twod.Roesser, twod.TransferFunction or a "
            f"Fornasini-Marchesini model); got {kind}"
        )
    return value


def grid_shape(shape: Any) -> tuple[int, int]:
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be a pair (I, J); got {shape!r}")
    return _checks.integer(shape[0], "shape[0]"), _checks.integer(shape[1], "shape[1]")


def require_grid(name: str, *sizes: int) -> None:
    """An empty grid still has edges, so each size counts as at least 1."""
    points = math.prod(max(size, 1) for size in sizes)
    _checks.integer(points, f"the number of points from {name}", 0, _limits.GRID_POINTS)


def square_matrix(value: Any, name: str) -> Array:
    """Shape (n, n). A scalar is 1 x 1."""
    array = _checks.real_array(value, name)
    if array.shape == (0,):
        return array.reshape(0, 0)
    if array.size > 1 and array.shape != (len(array), len(array)):
        raise ValueError(f"{name} must be square; got shape {array.shape}")
    size = len(array) if array.ndim else 1
    return _checks.matrix(array, name, size, size)


def channel_matrices(n: int, B: Any, C: Any, D: Any, name: str = "B") -> tuple[Array, Array, Array]:
    """B (called `name`), C and D for n states, checked against each other."""
    B, C = _checks.matrix(B, name, n, None), _checks.matrix(C, "C", None, n)
    p, q = len(C), B.shape[1]
    if not p or not q:
        raise ValueError(
            f"a model needs an input and an output; {name} has shape {B.shape} and C {C.shape}"
        )
    if D is None or (isinstance(D, (int, float)) and D == 0):
        return B, C, np.zeros((p, q))
    return B, C, _checks.matrix(D, "D", p, q)
