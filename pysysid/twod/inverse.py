"""Inverses of systems with one input and one output."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import Result
from .._checks import Array
from .._errors import DesignError, warn
from . import torus
from .base import Model, grid_shape, require_model
from .simulation import as_image
from .stability import Stability
from .transfer_function import TransferFunction


@dataclass(frozen=True, eq=False, repr=False)
class Inverse(Result):
    """The inverse of a system H, up to a delay: its product with H is ``z1**-M z2**-N``.

    `invert` returns it.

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
    direction : "horizontal" or "vertical"
        The direction of the outer recursion. If "vertical", i and j, and M and N, exchange their
        parts in all that is said here: the sheared grid is (i + q j, j).

    Examples
    --------
    This system's inverse looks ahead, so the output leaves a wedge of the input undetermined:

    >>> system = ps.twod.TransferFunction([[0, 1], [0.5, 0]], 1)
    >>> inverse = ps.twod.invert(system)
    >>> print(inverse.delay, inverse.shear, inverse.output_shape((3, 5)))
    (0, 1) 1 (3, 8)
    >>> u, valid = inverse.apply(system.simulate(np.ones((3, 5))))
    >>> print(valid.astype(int))
    [[1 1 1 1 0]
     [1 1 1 0 0]
     [1 1 0 0 0]]
    """

    delay: tuple[int, int]
    shear: int
    model: TransferFunction
    threshold: float
    direction: str = "horizontal"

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
        if self.direction == "vertical":
            u, valid = self._swap().apply(image.swapaxes(0, 1))
            return (u[:, :, 0].T if flat else u.swapaxes(0, 1)), valid.T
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
        if self.direction == "vertical":
            return self._swap().output_shape((columns, rows))[::-1]
        return rows + self.delay[0], columns + self.delay[1] + self.shear * max(rows - 1, 0)

    def _swap(self) -> Inverse:
        """The inverse of the swapped system."""
        other = "horizontal" if self.direction == "vertical" else "vertical"
        return replace(self, delay=self.delay[::-1], model=self.model.swap(), direction=other)


def invert(model: Model, *, tolerance: float = 1e-12, direction: str = "auto") -> Inverse:
    """The inverse of a system with one input and one output. Warns if it is unsound.

    The recursion's outer loop runs in `direction`, "horizontal" or "vertical". "auto" takes the
    first unless only the second is stable. It warns if the inverse is unstable, or if its
    product with the model is more than 1% from a pure delay on the unit torus.

    The delay and the shear depend on which coefficients are zero. Those of the numerator that
    are at most `tolerance` times the largest count as zero; 0 takes them exactly as they are.

    Returns
    -------
    Inverse

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 6. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> system = ps.twod.TransferFunction([[1, 0.3], [0.2, 0]], [[1, -0.5]])
    >>> image = np.arange(1.0, 7.0).reshape(2, 3)
    >>> u, valid = ps.twod.invert(system).apply(system.simulate(image))
    >>> print(u.round(6))
    [[1. 2. 3.]
     [4. 5. 6.]]
    """
    require_model(model, "model")
    tolerance = _checks.number(tolerance, "tolerance", minimum=0)
    _checks.choice(direction, "direction", ("auto", "horizontal", "vertical"))
    if tolerance >= 1:
        raise ValueError(f"tolerance must be less than 1; got {tolerance:g}")
    if (model.n_inputs, model.n_outputs) != (1, 1):
        raise DesignError(
            f"invert needs one input and one output; the model has {model.n_inputs} and "
            f"{model.n_outputs}. twod.deconvolve takes several",
            "not_scalar",
        )
    tf = model.to_transfer_function()
    threshold = tolerance * float(abs(tf.num).max())
    num = np.where(abs(tf.num) > threshold, tf.num, 0.0)
    if not num.any():
        raise DesignError("the model's transfer function is zero, which has no inverse", "zero")

    inverses = []
    if direction != "vertical":
        inverses.append(_horizontal(num, tf.den, threshold))
    if direction != "horizontal":
        inverses.append(_horizontal(num.T, tf.den.T, threshold)._swap())
    inverse = next((each for each in inverses if each.is_stable()), None)
    if inverse is None:
        warn(
            "the inverse is unstable: rounding errors and noise in y will grow across the image. "
            "See the inverse's stability(). twod.deconvolve restores a finite image without it"
        )
        return inverses[0]
    if not (error := _round_trip_error(model, TransferFunction(num, tf.den))) <= torus.LIMIT:
        warn(
            f"the inverse undoes the model only to the relative error {error:.3g}: polynomials "
            "cannot hold its poles and zeros, or tolerance drops coefficients that matter"
        )
    return inverse


def _horizontal(num: Array, den: Array, threshold: float) -> Inverse:
    terms = np.argwhere(num).tolist()
    M, N = terms[0]
    shear = max([0, *(-((j - N) // (i - M)) for i, j in terms if i > M)])
    top, bottom = _sheared(den, shear, 0, 0), _sheared(num, shear, M, N)
    inverse = TransferFunction(top / bottom[0, 0], bottom / bottom[0, 0])
    return Inverse((M, N), shear, inverse, threshold)


def _round_trip_error(model: Model, inverted: TransferFunction) -> float:
    """How far the model, divided by the fraction that was inverted, is from 1 on the torus."""
    angles = []
    for num, den in ((inverted.num, inverted.den), (inverted.num.T, inverted.den.T)):
        slices = (c @ z ** np.arange(c.shape[1]) for c in (num, den) for z in (1, -1))
        angles.append(torus.probes_inside(np.concatenate([np.roots(c) for c in slices])))
    ratio = model.frequency_response(*angles) / inverted.frequency_response(*angles)
    return float(abs(ratio - 1).max())


def _sheared(c: Array, shear: int, M: int, N: int) -> Array:
    """The coefficients counted from (M, N), with each row moved `shear` further than the last."""
    i, j = np.nonzero(c)
    rows, columns = i - M, j - N + shear * (i - M)
    result = np.zeros((rows.max() + 1, columns.max() + 1))
    result[rows, columns] = c[i, j]
    return result
