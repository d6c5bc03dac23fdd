"""Transfer functions and transfer matrices in two variables."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import brief
from .._checks import Array
from . import canonical, polynomials
from .base import ComplexArray, Model
from .roesser import Roesser


class TransferFunction(Model):
    """H = num / den, where a coefficient ``c[i][j]`` multiplies ``z1**-i z2**-j``.

    Parameters
    ----------
    num : (I, J) or (I, J, p, q)
        With four axes, each coefficient is a matrix for q inputs and p outputs.
    den : (K, L)
        One denominator for all entries. ``den[0][0]`` must not be zero.

    Notes
    -----
    A scalar is a constant. The coefficients are kept as given, not normalised; `num` has two
    axes whenever there is one input and one output.

    Examples
    --------
    The recursion y(i, j) = 0.5 y(i-1, j) + 0.2 y(i, j-1) + u(i, j):

    >>> tf = ps.twod.TransferFunction(1, [[1, -0.2], [-0.5, 0]])
    >>> print(tf.impulse((2, 3)).round(2))
    [[1.   0.2  0.04]
     [0.5  0.2  0.06]]
    >>> print(abs(tf.frequency_response([0], [0])).round(2), tf.is_stable())
    [[3.33]] True
    """

    num: Array
    den: Array
    _num: Array  # always with the axes (p, q)
    _field_names = ("num", "den")

    def __init__(self, num: ArrayLike, den: ArrayLike) -> None:
        num, den = _coefficients(num, den)
        if den[0, 0] == 0:
            raise ValueError(
                "den[0][0] must not be zero: the output would depend on later samples. "
                "For coefficients that ascend in z, use TransferFunction.from_z"
            )
        if float(max(abs(num).max(), abs(den).max())) / abs(float(den[0, 0])) == np.inf:
            raise ValueError(f"den[0][0] is too small: dividing by {den[0, 0]:g} overflows")
        self._set(_num=num, den=den, n_outputs=num.shape[2], n_inputs=num.shape[3])
        self._set(num=self._drop_single_channels(num))

    @classmethod
    def from_z(cls, num: ArrayLike, den: ArrayLike) -> Self:
        """From coefficients that ascend in z: ``c[i][j]`` multiplies z1**i z2**j.

        The shapes are as for the constructor. The system must be causal: `den` has a term with
        both of its highest powers, and `num` has no higher power.
        """
        top, bottom = map(polynomials.trimmed, _coefficients(num, den))
        degrees = len(bottom) - 1, bottom.shape[1] - 1
        if bottom[-1, -1] == 0:
            raise ValueError(
                f"den must have a term in z1**{degrees[0]} z2**{degrees[1]}, its highest powers, "
                "for the system to be causal; that coefficient is 0"
            )
        if len(top) > len(bottom) or top.shape[1] > bottom.shape[1]:
            raise ValueError(
                f"num must have degrees of at most {degrees}, those of den, for the system to be "
                f"causal; got {(len(top) - 1, top.shape[1] - 1)}"
            )
        return cls(polynomials.padded(top, bottom.shape)[::-1, ::-1], bottom[::-1, ::-1])

    def to_roesser(self) -> Roesser:
        """The canonical realization, as from `realize`."""
        return self._realization

    def to_transfer_function(self) -> Self:
        """The transfer function itself."""
        return self

    def characteristic_polynomial(self) -> Array:
        """``den / den[0, 0]``."""
        return self.den / self.den[0, 0]

    @property
    def poles(self) -> tuple[ComplexArray, ComplexArray]:
        """The roots of the two factors of `den`, and a zero for each further delay in `num`.

        Raises `DesignError` if `den` has no such factors.
        """
        one_channel = abs(self._num).max(axis=(2, 3))
        return TransferFunction(one_channel, self.den).to_roesser().poles

    def swap(self) -> TransferFunction:
        """H(z2, z1), which does the same to transposed images."""
        return TransferFunction(self.num.swapaxes(0, 1), self.den.T)

    def is_separable(self) -> bool:
        """Whether `den` is, to rounding, a polynomial in z1 times one in z2."""
        return polynomials.factors(self.den) is not None

    def __repr__(self) -> str:
        return (
            f"TransferFunction(num={brief(self.num)}, den={brief(self.den)}, "
            f"n_inputs={self.n_inputs}, n_outputs={self.n_outputs})"
        )

    @cached_property
    def _realization(self) -> Roesser:
        return canonical.realize_fraction(self._num, self.den)

    def _dynamics(self) -> tuple[Array, int]:
        recursion = canonical.realize_fraction(np.ones((1, 1, 1, 1)), self.den)
        return recursion.A, recursion.n_h

    def _evaluate(self, z1: ComplexArray, z2: ComplexArray) -> ComplexArray:
        den = self.den[:, :, None, None]
        if self.is_separable():  # a narrow passband survives in the factors, not in their product
            below = polynomials.evaluate(den[:, :1], z1, z2) / den[0, 0]
            below = below * polynomials.evaluate(den[:1], z1, z2)
        else:
            below = polynomials.evaluate(den, z1, z2)
        return polynomials.evaluate(self._num, z1, z2) / below


def _coefficients(num: Any, den: Any) -> tuple[Array, Array]:
    """Shapes (I, J, p, q) and (K, L)."""
    num, den = _checks.real_array(num, "num"), _checks.real_array(den, "den")
    hint = "a polynomial in z1 alone is a column, and one in z2 a row"
    if num.size == 0 or (num.ndim not in (2, 4) and num.size > 1) or num.ndim > 4:
        raise ValueError(f"num must have shape (I, J) or (I, J, p, q) ({hint}); got {num.shape}")
    if den.size == 0 or (den.ndim != 2 and den.size > 1) or den.ndim > 2:
        raise ValueError(f"den must have shape (K, L) ({hint}); got {den.shape}")
    if not den.any():
        raise ValueError("den must not be zero")
    return num.reshape(num.shape + (1,) * (4 - num.ndim)), np.atleast_2d(den)
