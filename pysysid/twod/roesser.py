"""The Roesser model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import DesignError
from ..models.factors import spectral_radius
from ..models.linear import sorted_roots
from . import polynomials, simulation
from .base import ComplexArray, Model, channel_matrices, square_matrix
from .scaling import equilibrate
from .stability import MARGIN

if TYPE_CHECKING:
    from .gramians import Gramians
    from .transfer_function import TransferFunction

_RANK_TOLERANCE = 1e-12
_SOLVE_ENTRIES = 2**20  # matrix entries held at once while solving at many frequencies


class Roesser(Model):
    """Roesser's state-space model on a grid.

    With n states, q inputs and p outputs::

        [xh(i+1, j); xv(i, j+1)] = A x(i, j) + B u(i, j)        x = [xh; xv]
                         y(i, j) = C x(i, j) + D u(i, j)

    Parameters
    ----------
    A, B, C, D : (n, n), (n, q), (p, n), (p, q)
        `D` defaults to zero. A 1-D `B` is one input and a 1-D `C` is one output.
    n_h : int
        The first `n_h` states are horizontal, and the other ``n_v = n - n_h`` vertical.
        Either number may be zero. They split A into [[A11, A12], [A21, A22]].

    References
    ----------
    Roesser, R. P. (1975). A discrete state-space model for linear image processing. *IEEE
    Transactions on Automatic Control* 20(1), 1-10.

    Examples
    --------
    >>> model = ps.twod.Roesser([[0.5, 0.4], [0.3, 0.4]], B=[1, 0], C=[1, 1], n_h=1)
    >>> print(model.is_stable(), model.is_separable())
    True False
    >>> print(model.simulate(np.ones((3, 4))).round(2))
    [[0.   0.   0.   0.  ]
     [1.   1.3  1.42 1.47]
     [1.5  2.07 2.33 2.45]]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    n_h: int
    n_v: int
    _system: Array
    _field_names = ("A", "B", "C", "D", "n_h")

    def __init__(
        self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike | None = None, *, n_h: int
    ) -> None:
        A, n_h = square_matrix(A, "A"), _checks.integer(n_h, "n_h")
        if n_h > len(A):
            raise ValueError(f"n_h must be at most {len(A)}, the size of A; got {n_h}")
        B, C, D = channel_matrices(len(A), B, C, D)
        self._set(A=A, B=B, C=C, D=D, _system=np.block([[A, B], [C, D]]))
        self._set(n_h=n_h, n_v=len(A) - n_h, n_inputs=B.shape[1], n_outputs=len(C))

    def simulate(
        self, u: ArrayLike, xh0: ArrayLike | None = None, xv0: ArrayLike | None = None
    ) -> Array:
        """The response to an image.

        Parameters
        ----------
        u : (I, J) or (I, J, q)
        xh0, xv0 : (J, n_h), (I, n_v), optional
            The boundary states xh(0, j) and xv(i, 0); zero by default.

        Returns
        -------
        (I, J, p) array
            Or (I, J), if `u` is two-dimensional and there is one output.

        See Also
        --------
        RowSimulator : For an image that does not fit in memory.
        """
        image, flat = simulation.as_image(u, self.n_inputs)
        xh = simulation.edge_states(xh0, "xh0", image.shape[1], self.n_h)
        xv = simulation.edge_states(xv0, "xv0", image.shape[0], self.n_v)
        return simulation.advance(self, image, xh, xv, flat)

    def to_roesser(self) -> Roesser:
        """The model itself."""
        return self

    def to_transfer_function(self) -> TransferFunction:
        """The transfer function, over the characteristic polynomial. Nothing is cancelled.

        Both have (n_h + 1, n_v + 1) coefficients; those at rounding level are set to zero.
        """
        from .transfer_function import TransferFunction

        num = polynomials.numerator(self.A, self.B, self.C, self.D, self.n_h)
        return TransferFunction(num, self.characteristic_polynomial())

    def characteristic_polynomial(self) -> Array:
        """det(I - W A) with W = diag(I / z1, I / z2), of shape (n_h + 1, n_v + 1).

        ``c[i, j]`` multiplies z1**-i z2**-j.
        """
        return polynomials.characteristic(self.A, self.n_h)

    @property
    def poles(self) -> tuple[ComplexArray, ComplexArray]:
        """The eigenvalues of A11 and of A22, if they make up the characteristic polynomial.

        Otherwise the poles of each direction vary with the other, and `DesignError` is raised.
        """
        from .torus import LIMIT, pole_error

        A, n = self.A, self.n_h
        along_h, along_v = (sorted_roots(np.linalg.eigvals(M)) for M in (A[:n, :n], A[n:, n:]))
        if not self.is_separable() and (
            polynomials.factors(self.characteristic_polynomial()) is None
            or pole_error(self, abs(A), along_h, along_v, MARGIN) > LIMIT
        ):
            raise DesignError(
                "the model is not separable, so the poles of each direction vary with the "
                "frequency in the other; see its stability()",
                "not_separable",
            )
        return np.asarray(along_h, complex), np.asarray(along_v, complex)

    def swap(self) -> Roesser:
        """The model with its directions exchanged: it does the same to transposed images."""
        order = np.roll(np.arange(len(self.A)), self.n_v)
        return self._select(order, self.n_v)

    def is_separable(self) -> bool:
        """Whether A12 or A21 is zero, so that one direction does not feel the other."""
        n = self.n_h
        return not (self.A[:n, n:].any() and self.A[n:, :n].any())

    def local_controllability_rank(self) -> int:
        """How many dimensions of x(i, j) the inputs reach from rest.

        The model is locally controllable if this is n_h + n_v. It does not test minimality.
        """
        A, B, _ = self._normalized()
        n = self.n_h
        terms = _powers(A, n, np.zeros_like(B), kick=B)
        return _rank(np.hstack(terms))

    def local_observability_rank(self) -> int:
        """How many dimensions of x(0, 0) the outputs show, when no other state enters.

        The model is locally observable if this is n_h + n_v. It does not test minimality.
        """
        A, _, C = self._normalized()
        terms = _powers(A, self.n_h, np.eye(len(A)), kick=np.zeros_like(A))
        return _rank(np.vstack([C @ term for term in terms]))

    def gramians(self) -> Gramians:
        """The Gramians and round-off noise gain of a stable, separable model."""
        from .gramians import gramians

        return gramians(self)

    def __repr__(self) -> str:
        return (
            f"Roesser(n_h={self.n_h}, n_v={self.n_v}, n_inputs={self.n_inputs}, "
            f"n_outputs={self.n_outputs})"
        )

    def _select(self, states: ArrayLike, n_h: int) -> Roesser:
        """The model on these states, in this order."""
        keep = np.asarray(states, dtype=np.intp)
        return Roesser(self.A[np.ix_(keep, keep)], self.B[keep], self.C[:, keep], self.D, n_h=n_h)

    def _normalized(self) -> tuple[Array, Array, Array]:
        """A, B and C, scaled so that ranks keep but powers of A stay in range."""
        A, B, C = equilibrate(self.A, self.B, self.C)[:3]
        growth = max(spectral_radius(A), min(float(np.linalg.norm(A, 2)), 1.0)) if A.any() else 1.0
        return A / growth, B, C

    def _evaluate(self, z1: ComplexArray, z2: ComplexArray) -> ComplexArray:
        A, B, C, n = self.A, self.B, self.C, self.n_h
        if not A[:n, n:].any():  # each direction needs solving only at its own frequencies
            xh = _resolvent(A[:n, :n], B[:n], z1[..., None])
            seen = _resolvent(A[n:, n:].T, C[:, n:].T, z2[..., None]).swapaxes(-1, -2)
            through = np.einsum("...pk,...kq->...pq", seen, A[n:, :n] @ xh + B[n:])
            return self.D + C[:, :n] @ xh + through
        if self.is_separable():
            return self.swap()._evaluate(z2, z1)
        z = np.where(np.arange(len(A)) < n, z1[..., None], z2[..., None])
        return self.D + C @ _resolvent(A, B, z)


def _resolvent(A: Array, B: Array, z: ComplexArray) -> ComplexArray:
    """(diag(z) - A)^-1 B for each z along the last axis, which may have length 1."""
    points = z.reshape(-1, z.shape[-1])
    pieces = np.array_split(points, 1 + len(points) * A.size // _SOLVE_ENTRIES)
    solved = [np.linalg.solve(piece[:, None] * np.eye(len(A)) - A, B) for piece in pieces]
    return np.concatenate(solved).reshape(*z.shape[:-1], *B.shape)


def _powers(A: Array, n_h: int, start: Array, kick: Array) -> list[Array]:
    """x(i, j) for i <= n_h and j <= n_v, from x(0, 0) = start and B u(0, 0) = kick."""
    states = []
    following: dict[tuple[int, int], Array] = {}
    for i, j in np.ndindex(n_h + 1, len(A) - n_h + 1):
        x = start.copy() if i == j == 0 else np.zeros_like(start)
        if i:
            x[:n_h] = following[i - 1, j][:n_h]
        if j:
            x[n_h:] = following[i, j - 1][n_h:]
        following[i, j] = A @ x + (kick if i == j == 0 else 0.0)
        states.append(x)
    return states


def _rank(M: Array) -> int:
    return int(np.linalg.matrix_rank(M, rtol=_RANK_TOLERANCE)) if M.size else 0
