"""Inverses of systems with one input and one output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import Result
from .._checks import Array
from .._errors import DesignError, warn
from .base import Model, grid_shape, require_model
from .simulation import as_image
from .stability import Stability
from .transfer_function import TransferFunction


@dataclass(frozen=True, eq=False, repr=False)
class Inverse(Result):
    """The inverse of a system H, up to a delay: its product with H is z1**-M z2**-N.

    Attributes
    ----------
    delay : (int, int)
        (M, N), the first term of H: the least i, and for that i the least j.
    shear : int
        q. With q = 0 the inverse is causal. Otherwise it is weakly causal: for each step back
        in i it looks q steps ahead in j.
    model : TransferFunction
        The inverse as a causal system on the sheared grid (i, j + q i).
    threshold : float
        Numerator coefficients of H up to this size were taken as zero.
    """

    delay: tuple[int, int]
    shear: int
    model: TransferFunction
    threshold: float

    def is_stable(self) -> bool:
        """Whether errors in y stay bounded in the recovered input."""
        return self.model.is_stable()

    def stability(self) -> Stability:
        """The verdict of `is_stable` with its evidence, on the sheared grid."""
        return self.model.stability()

    def apply(self, y: ArrayLike) -> tuple[Array, NDArray[np.bool_]]:
        """Recover the input from the output `y`, (I, J) or (I, J, 1), of a system at rest.

        Returns ``(u, valid)``. `u` has the shape of `y`, with the delay taken out, so that
        ``u[i, j]`` is the input at (i, j). `valid` (I, J) marks the samples that `y` determines:
        i <= I - 1 - M and j + N + q i <= J - 1. The others are zero.
        """
        image, flat = as_image(_checks.real_array(y, "y"), 1, "y")
        (M, N), (rows, columns) = self.delay, image.shape[:2]
        starts = self.shear * np.arange(max(rows - M, 0))
        starts = starts[starts + N < columns]

        sheared = np.zeros((len(starts), columns, 1))
        for i, start in enumerate(starts):
            sheared[i, start:] = image[M + i, : columns - start]
        response = self.model.simulate(sheared)

        u, valid = np.zeros_like(image), np.zeros((rows, columns), dtype=bool)
        for i, start in enumerate(starts + N):
            u[i, : columns - start] = response[i, start:]
            valid[i, : columns - start] = True
        return (u[:, :, 0] if flat else u), valid

    def output_shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        """How much output it takes to recover the whole of an input of `shape` (I, J)."""
        rows, columns = grid_shape(shape)
        return rows + self.delay[0], columns + self.delay[1] + self.shear * max(rows - 1, 0)


def invert(model: Model, *, tolerance: float = 1e-12) -> Inverse:
    """The inverse of a system with one input and one output. Warns if it is unstable.

    The delay and the shear depend on which coefficients are zero. Those of the numerator that
    are at most `tolerance` times the largest count as zero; 0 takes them exactly as they are.
    """
    require_model(model, "model")
    tolerance = _checks.number(tolerance, "tolerance", minimum=0)
    if tolerance >= 1:
        raise ValueError(f"tolerance must be less than 1; got {tolerance:g}")
    if (model.n_inputs, model.n_outputs) != (1, 1):
        raise DesignError(
            f"invert needs one input and one output; the model has {model.n_inputs} and "
            f"{model.n_outputs}",
            "not_scalar",
        )
    tf = model.to_transfer_function()
    threshold = tolerance * float(abs(tf.num).max())
    num = np.where(abs(tf.num) > threshold, tf.num, 0.0)
    if not num.any():
        raise DesignError("the model's transfer function is zero, which has no inverse", "zero")

    terms = np.argwhere(num).tolist()
    M, N = terms[0]
    shear = max([0, *(-((j - N) // (i - M)) for i, j in terms if i > M)])
    top, bottom = _sheared(tf.den, shear, 0, 0), _sheared(num, shear, M, N)
    inverse = TransferFunction(top / bottom[0, 0], bottom / bottom[0, 0])
    if not inverse.is_stable():
        warn(
            "the inverse is unstable: rounding errors and noise in y will grow across the image. "
            "See the inverse's stability()"
        )
    return Inverse((M, N), shear, inverse, threshold)


def _sheared(c: Array, shear: int, M: int, N: int) -> Array:
    """The coefficients counted from (M, N), with each row moved `shear` further than the last."""
    i, j = np.nonzero(c)
    rows, columns = i - M, j - N + shear * (i - M)
    result = np.zeros((rows.max() + 1, columns.max() + 1))
    result[rows, columns] = c[i, j]
    return result
