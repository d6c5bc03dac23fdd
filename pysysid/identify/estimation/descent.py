"""Levenberg-Marquardt, for every fit that minimises a sum of squares.

A fit supplies `linearise`, which gives the `Quadratic` about a point and a `trial` that takes a
damped step from it. Constraints, eliminated parameters and changes of basis all stay in those two.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np
import scipy

from ..._checks import Array

# Eigenvalues and singular values below this share of the greatest are lost in rounding.
FLAT = 1e-14
# The dampings to choose from, relative to the greatest curvature, and the first one's level.
DAMPINGS = np.append(0.0, np.geomspace(1e-28, 1e12, 161))
FIRST_DAMPING = 1e-4


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``|residual - J step|**2``, along the eigenvectors of J' J for scaled parameters.

    `vectors` (k, r) are those directions in the parameters' own units, with their curvatures
    `values` and their `slopes`, the parts of J' residual. `flat` (k, k - r) holds the directions
    whose curvature is lost in rounding, each divided by the root of the most that it could be.
    """

    values: Array
    vectors: Array
    slopes: Array
    flat: Array

    @classmethod
    def of_gram(cls, gram: Array, gradient: Array | None = None, own: Array | None = None) -> Self:
        """From J' J and J' residual. `own` is the diagonal before any elimination."""
        own = gram.diagonal() if own is None else own
        felt = own > 1e-26 * own.max(initial=0.0)
        units = 1 / np.sqrt(np.where(felt, own, 1.0))
        values, vectors = np.linalg.eigh(gram * (felt * units) * (felt * units)[:, None])
        vectors, floor = vectors * units[:, None], FLAT * len(values)
        slopes = np.zeros(len(values)) if gradient is None else gradient @ vectors
        return cls._above(floor, values, vectors, slopes)

    @classmethod
    def of_jacobian(
        cls,
        J: Array,
        residual: Array | None = None,
        units: Array | None = None,
        floor: float = FLAT,
    ) -> Self:
        """From J itself, which keeps twice the digits. `units` are the parameters' scales.

        Singular values under the share `floor` of the greatest count as none.
        """
        if units is None:
            sizes = abs(J).max(axis=0)
            units = 1 / np.where(sizes > 1e-150, sizes, 1.0)
        U, gains, Vt, failed = scipy.linalg.lapack.dgesvd(J * units, full_matrices=False)
        gains = np.zeros(len(gains)) if failed else gains
        slopes = 0 * gains if residual is None else gains * (residual @ U)
        least = (floor * gains[0]) ** 2 or floor**2
        return cls._above(least, gains**2, Vt.T * units[:, None], slopes)

    @classmethod
    def _above(cls, floor: float, values: Array, vectors: Array, slopes: Array) -> Self:
        kept = values > floor
        return cls(values[kept], vectors[:, kept], slopes[kept], vectors[:, ~kept] / floor**0.5)

    def inverse_root(self, damping: float = 0.0) -> Array:
        """W, where W W' is the inverse of the damped curvature."""
        return self.vectors / np.sqrt(self.values + damping)

    def step(self, damping: float = 0.0) -> Array:
        """The damped step; with no damping, the shortest that reaches the minimum."""
        return self.vectors @ (self.slopes / (self.values + damping))


class Point(Protocol):
    """Anything with a `cost` that falls as the `Quadratic` about it predicts."""

    @property
    def cost(self) -> float: ...


P = TypeVar("P", bound=Point)
# From a damping to the point after that step, or None if that is not admissible.
Trial = Callable[[float], P | None]
# None ends the descent.
Linearise = Callable[[P], tuple[Quadratic, Trial[P]] | None]


def descend(
    point: P, linearise: Linearise[P], tolerance: float, longest: float = math.inf
) -> Iterator[P]:
    """Points of ever lower cost, until a step gains less than the share `tolerance` of it.

    The damping follows from a trust region. No step is longer than `longest` in scaled units.
    """
    radius, slight_gains = None, 0
    while slight_gains < 2 and (local := linearise(point)) is not None:
        quadratic, trial = local
        dampings = DAMPINGS * quadratic.values.max(initial=0.0)
        moves = quadratic.slopes / (quadratic.values + dampings[:, None])
        lengths = np.sqrt(np.einsum("ij,ij->i", moves, moves))
        promises = moves @ quadratic.slopes + dampings * lengths**2
        # Steps shorten along the table. Those from `first` to `last` are allowed and worth a trial.
        negligible = tolerance * point.cost
        first, last = np.count_nonzero(lengths > longest), np.count_nonzero(promises > negligible)
        if first >= last:
            return
        if radius is None:
            radius = longest / 4 if longest < math.inf else lengths[dampings >= FIRST_DAMPING][0]
        chosen = min(max(np.count_nonzero(lengths > radius), first), last - 1)

        best, growth = trial(dampings[chosen]), 2
        while best is None or not best.cost < point.cost:
            chosen, growth = np.count_nonzero(lengths > lengths[chosen] / 3), 1
            if chosen >= last:
                return
            best = trial(dampings[chosen])
        # A trial seldom costs more than new derivatives, so a success is pressed while it pays.
        while growth > 1:
            further = max(np.count_nonzero(lengths > 3 * lengths[chosen]), first)
            if promises[further] < 1.1 * promises[chosen]:
                break
            if (bolder := trial(dampings[further])) is None or not bolder.cost < best.cost:
                growth = 1
            else:
                best, chosen = bolder, further
        radius = growth * lengths[chosen] if chosen else max(radius, growth * lengths[0])
        slight_gains = slight_gains + 1 if point.cost - best.cost < negligible else 0
        yield (point := best)


def minimise(
    point: P, linearise: Linearise[P], tolerance: float, steps: int, longest: float = math.inf
) -> tuple[P, bool]:
    """Where `descend` ends, or is after that many `steps`; and whether it ended."""
    path = descend(point, linearise, tolerance, longest)
    for _ in range(steps):
        if (better := next(path, None)) is None:
            return point, True
        point = better
    return point, False
