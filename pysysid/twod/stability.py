"""Stability of a Roesser model, decided by eigenvalues rather than on a grid.

The model is stable if and only if A22 is, and so is

    A(z) = A11 + A12 (z I - A22)^-1 A21

for every z on the unit circle. The z at which the spectral radius of A(z) crosses a level are
among the eigenvalues of a pencil, and between two crossings one sample tells the side.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from .. import _checks, _limits
from .._base import Result
from .._checks import Array
from ..models.factors import spectral_radius
from .scaling import balanced_matrix

# A spectral radius this close to 1 is marginal, and does not count as stable.
MARGIN = 1e-10
_PEAK_TOLERANCE = 1e-11
_MAX_CLIMBS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Result):
    """The result of a two-dimensional model's `stability`. It is true when the model is stable.

    Attributes
    ----------
    stable : bool
    marginal : bool
        The larger of `radius_v` and `peak` is within 1e-10 of 1. This is not stable.
    radius_h, radius_v : float
        The spectral radii of A11 and A22.
    peak, angle : float or None
        The largest spectral radius of A11 + A12 (z2 I - A22)^-1 A21 on the unit circle, and the
        vertical frequency in [0, pi] at which it occurs. A wave of that frequency grows by the
        factor `peak` from each i to the next. None if A22 is not stable.

    Examples
    --------
    Each direction is stable alone, but together they are not:

    >>> model = ps.twod.Roesser([[0.8, 1], [-0.5, -0.8]], [1, 0], [1, 0], n_h=1)
    >>> found = model.stability()
    >>> print(found.stable, f"{found.radius_h:.1f} {found.radius_v:.1f}")
    False 0.8 0.8
    >>> print(f"{found.peak:.2f} at {found.angle:.2f}")
    3.30 at 3.14
    """

    stable: bool
    marginal: bool
    radius_h: float
    radius_v: float
    peak: float | None
    angle: float | None

    def __bool__(self) -> bool:
        return self.stable


def is_stable(A: Array, n_h: int) -> bool:
    limit = 1 - MARGIN
    if max(spectral_radius(A[:n_h, :n_h]), spectral_radius(A[n_h:, n_h:])) >= limit:
        return False
    return all(radius < limit for loop in _loops(A, n_h) for radius, _ in loop.climb(limit))


def examine(A: Array, n_h: int) -> Stability:
    radius_h, radius_v = spectral_radius(A[:n_h, :n_h]), spectral_radius(A[n_h:, n_h:])
    peak = angle = None
    if radius_v < 1 - MARGIN:
        # By the maximum principle no peak is below radius_h, the value at z = infinity.
        found = [sample for loop in _loops(A, n_h) for sample in loop.climb(radius_h)]
        peak, angle = max([(radius_h, 0.0), *found])
    worst = max(radius_v, peak or 0.0)
    return Stability(worst < 1 - MARGIN, abs(worst - 1) <= MARGIN, radius_h, radius_v, peak, angle)


def _loops(A: Array, n_h: int) -> Iterator["_Loop"]:
    """The sets of states that feed each other through both directions.

    The characteristic polynomial is a product over such sets and over those within one
    direction, which A11 and A22 settle. A separable model has none.
    """
    if not (A[:n_h, n_h:].any() and A[n_h:, :n_h].any()):
        return
    count, labels = scipy.sparse.csgraph.connected_components(A != 0, connection="strong")
    for label in range(count):
        states = np.flatnonzero(labels == label)
        if states[0] < n_h <= states[-1]:
            yield _Loop(balanced_matrix(A[np.ix_(states, states)]), int(np.sum(states < n_h)))


class _Loop:
    """The function A(z) of one such set, whose A22 is stable."""

    def __init__(self, A: Array, n: int) -> None:
        pencil = 2 * n * max(n, len(A) - n)
        _checks.integer(pencil, "2 n_h max(n_h, n_v), for a coupled model,", 0, _limits.GRID_STATES)
        self.A11, self.A12, self.A21, self.A22 = A[:n, :n], A[:n, n:], A[n:, :n], A[n:, n:]

    def climb(self, floor: float) -> Iterator[tuple[float, float]]:
        """Rising samples (radius, angle), which end at the peak unless it is below `floor`."""
        resonances = np.angle(np.linalg.eigvals(self.A22))
        best = self._highest(np.append(np.linspace(0, np.pi, 9), resonances))
        for _ in range(_MAX_CLIMBS):
            yield best
            level = max(best[0] * (1 + _PEAK_TOLERANCE), floor)
            higher = self._highest(self._crossings(level)) if level else best
            if higher[0] < level or higher[0] <= best[0]:
                yield higher
                return
            best = higher

    def _highest(self, angles: Array) -> tuple[float, float]:
        """The largest radius at these angles, at 0 and pi, and midway between them."""
        angles = np.unique(np.append(abs(angles), [0, np.pi]))
        angles = np.append(angles, (angles[1:] + angles[:-1]) / 2)
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(self.A22)) - self.A22
        values = self.A11 + self.A12 @ np.linalg.solve(shifted, self.A21)
        radii = abs(np.linalg.eigvals(values)).max(axis=1)
        return float(radii.max()), float(angles[radii.argmax()])

    def _crossings(self, level: float) -> Array:
        """Angles that include all at which A(z) has an eigenvalue of modulus `level`.

        There kron(A(z), A(1/z)) / level**2 has the eigenvalue 1, that is, with # for kron,

            v = (A11#I) y + (A12#I) e        z e = (A21#I) y + (A22#I) e
            y = (I#A11) v + (I#A12) f        f = z ((I#A21) v + (I#A22) f)

        The left pair gives v and y, which leaves a pencil in e and f.
        """
        A11, A12, I = self.A11 / level, self.A12 / level, np.eye(len(self.A11))
        one, half = np.eye(A11.size), A12.size
        closure = np.block([[one, -np.kron(A11, I)], [-np.kron(I, A11), one]])
        drive = scipy.linalg.block_diag(np.kron(A12, I), np.kron(I, A12))
        try:
            v, y = np.split(np.linalg.solve(closure, drive), 2)
        except np.linalg.LinAlgError:  # level is the radius of A11 itself
            return self._crossings(level * (1 + _PEAK_TOLERANCE))
        e, f = np.split(np.eye(2 * half), 2)
        left = np.vstack([np.kron(self.A21, I) @ y + np.kron(self.A22, I) @ e, f])
        right = np.vstack([e, np.kron(I, self.A21) @ v + np.kron(I, self.A22) @ f])
        alpha, beta = scipy.linalg.eigvals(left, right, homogeneous_eigvals=True)
        return np.angle(alpha * beta.conj())
