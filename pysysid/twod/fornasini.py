"""The two Fornasini-Marchesini models, which have one state vector for both directions."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .base import Model, channel_matrices, require_model, square_matrix
from .roesser import Roesser
from .simulation import as_image, edge_states

_CORNER_TOLERANCE = 1e-9


class _FornasiniMarchesini(Model):
    A1: Array
    A2: Array
    C: Array
    D: Array
    n_states: int

    def simulate(
        self, u: ArrayLike, xh0: ArrayLike | None = None, xv0: ArrayLike | None = None
    ) -> Array:
        """The response to an image.

        Parameters
        ----------
        u : (I, J) or (I, J, q)
        xh0, xv0 : (J, n), (I, n), optional
            The states x(0, j) and x(i, 0). If both are given they must agree on x(0, 0); if one
            is, the rest of the other edge is zero. With neither, the system starts from rest
            at negative indices, as its transfer function does.

        Returns
        -------
        (I, J, p) array
            Or (I, J), if `u` is two-dimensional and there is one output.
        """
        image, flat = as_image(_checks.real_array(u, "u"), self.n_inputs)
        top = edge_states(xh0, "xh0", image.shape[1], self.n_states)
        side = edge_states(xv0, "xv0", image.shape[0], self.n_states)
        if (xh0 is None and xv0 is None) or image.size == 0:
            return self.to_roesser().simulate(u)
        if xh0 is None:
            top[0] = side[0]
        elif xv0 is not None:
            scale = np.maximum(abs(top).max(axis=0), abs(side).max(axis=0))
            if (abs(top[0] - side[0]) > _CORNER_TOLERANCE * scale).any():
                raise ValueError(
                    f"xh0[0] and xv0[0] are both x(0, 0) and must agree; got {top[0]} and {side[0]}"
                )
        side[0] = top[0]
        y = self._from_boundary(image, top, side)
        return y[:, :, 0] if flat and self.n_outputs == 1 else y

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n_states={self.n_states}, n_inputs={self.n_inputs}, "
            f"n_outputs={self.n_outputs})"
        )

    def _from_boundary(self, u: Array, top: Array, side: Array) -> Array:
        """The response (I, J, p) with x(0, j) = top[j] and x(i, 0) = side[i]."""
        raise NotImplementedError

    def _set_shared(self, A1: Array, A2: Any, C: Array, D: Array) -> None:
        n = len(A1)
        self._set(A1=A1, A2=_checks.matrix(A2, "A2", n, n), C=C, D=D)
        self._set(n_states=n, n_inputs=D.shape[1], n_outputs=len(C))


class FornasiniMarchesini1(_FornasiniMarchesini):
    """The first Fornasini-Marchesini model.

    With n states, q inputs and p outputs::

        x(i+1, j+1) = A0 x(i, j) + A1 x(i+1, j) + A2 x(i, j+1) + B u(i, j)
            y(i, j) = C x(i, j) + D u(i, j)

    `A0`, `A1` and `A2` are (n, n), `B` is (n, q), `C` is (p, n) and `D`, zero by default, (p, q).

    References
    ----------
    Fornasini, E. and Marchesini, G. (1976). State-space realization theory of two-dimensional
    filters. *IEEE Transactions on Automatic Control* 21(4), 484-491.

    Examples
    --------
    >>> model = ps.twod.FornasiniMarchesini1(A0=-0.1, A1=0.5, A2=0.2, B=1, C=1)
    >>> print(model.impulse((3, 4)).round(2))
    [[0.   0.   0.   0.  ]
     [0.   1.   0.5  0.25]
     [0.   0.2  0.1  0.05]]
    """

    A0: Array
    B: Array
    _field_names = ("A0", "A1", "A2", "B", "C", "D")

    def __init__(
        self,
        A0: ArrayLike,
        A1: ArrayLike,
        A2: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
    ) -> None:
        A0 = square_matrix(A0, "A0")
        B, C, D = channel_matrices(len(A0), B, C, D)
        self._set(A0=A0, B=B)
        self._set_shared(_checks.matrix(A1, "A1", len(A0), len(A0)), A2, C, D)

    @classmethod
    def delayed_from(cls, model: Model) -> Self:
        """A model of H / (z1 z2), where H is the transfer function of `model`.

        H itself is out of reach: in this form a pulse cannot travel along either axis.
        """
        second = FornasiniMarchesini2.from_roesser(model)
        n, q = second.n_states, second.n_inputs
        below = np.zeros((q, n + q))
        A1, A2 = (
            np.block([[A, B], [below]]) for A, B in ((second.A1, second.B1), (second.A2, second.B2))
        )
        C = np.hstack([second.C, second.D])
        return cls(np.zeros_like(A1), A1, A2, np.eye(n + q, q, k=-n), C)

    def to_roesser(self) -> Roesser:
        """The model of order (n, n) with xh = x(i, j+1) - A1 x(i, j) and xv = x."""
        A = np.block([[self.A2, self.A0 + self.A2 @ self.A1], [np.eye(self.n_states), self.A1]])
        B = np.vstack([self.B, np.zeros_like(self.B)])
        C = np.hstack([np.zeros_like(self.C), self.C])
        return Roesser(A, B, C, self.D, n_h=self.n_states)

    def _from_boundary(self, u: Array, top: Array, side: Array) -> Array:
        xh = np.zeros_like(top)  # the last one affects only states beyond the image
        xh[:-1] = top[1:] - top[:-1] @ self.A1.T
        return self.to_roesser().simulate(u, xh, side)


class FornasiniMarchesini2(_FornasiniMarchesini):
    """The second Fornasini-Marchesini model.

    With n states, q inputs and p outputs::

        x(i+1, j+1) = A1 x(i+1, j) + A2 x(i, j+1) + B1 u(i+1, j) + B2 u(i, j+1)
            y(i, j) = C x(i, j) + D u(i, j)

    `A1` and `A2` are (n, n), `B1` and `B2` (n, q), `C` is (p, n) and `D`, zero by default, (p, q).

    References
    ----------
    Fornasini, E. and Marchesini, G. (1978). Doubly-indexed dynamical systems: state-space models
    and structural properties. *Mathematical Systems Theory* 12(1), 59-72.

    Examples
    --------
    Each point is the sum of its two predecessors, which makes Pascal's triangle:

    >>> model = ps.twod.FornasiniMarchesini2(A1=1, A2=1, B1=1, B2=1, C=1, D=1)
    >>> print(model.impulse((3, 4)))
    [[ 1.  1.  1.  1.]
     [ 1.  2.  3.  4.]
     [ 1.  3.  6. 10.]]
    """

    B1: Array
    B2: Array
    _field_names = ("A1", "A2", "B1", "B2", "C", "D")

    def __init__(
        self,
        A1: ArrayLike,
        A2: ArrayLike,
        B1: ArrayLike,
        B2: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
    ) -> None:
        A1 = square_matrix(A1, "A1")
        B1, C, D = channel_matrices(len(A1), B1, C, D, "B1")
        self._set(B1=B1, B2=_checks.matrix(B2, "B2", len(A1), B1.shape[1]))
        self._set_shared(A1, A2, C, D)

    @classmethod
    def from_roesser(cls, model: Model) -> Self:
        """The model with the state [xh; xv] and the transfer function of `model`."""
        model = require_model(model, "model").to_roesser()
        horizontal = (np.arange(len(model.A)) < model.n_h)[:, None]
        A1, B1 = (np.where(horizontal, 0.0, M) for M in (model.A, model.B))
        return cls(A1, model.A - A1, B1, model.B - B1, model.C, model.D)

    def to_roesser(self) -> Roesser:
        """The model of order (n, n) with x = xh + xv."""
        A = np.block([[self.A2, self.A2], [self.A1, self.A1]])
        B, C = np.vstack([self.B2, self.B1]), np.hstack([self.C, self.C])
        return Roesser(A, B, C, self.D, n_h=self.n_states)

    def _from_boundary(self, u: Array, top: Array, side: Array) -> Array:
        y = np.empty((*u.shape[:2], self.n_outputs))
        y[0] = top @ self.C.T + u[0] @ self.D.T
        y[:, 0] = side @ self.C.T + u[:, 0] @ self.D.T
        xh = top[1:] @ self.A2.T + u[0, 1:] @ self.B2.T
        xv = side[1:] @ self.A1.T + u[1:, 0] @ self.B1.T
        y[1:, 1:] = self.to_roesser().simulate(u[1:, 1:], xh, xv)
        return y
