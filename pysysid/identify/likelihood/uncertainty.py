"""Standard errors from the curvature of the log-likelihood at its maximum."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..estimation.uncertainty import Uncertainty
from .differences import Cost, blocked_sides, hessian, moved, probe, probe_all
from .search import COARSE, Minimum

# Differences find a direction to about this share, which bounds what they can say of a flat one.
RESOLUTION = 0.02
SECANTS = 8


@dataclass(frozen=True)
class Observed:
    """The uncertainty at a maximum, and which parameters ended on a boundary."""

    uncertainty: Uncertainty
    on_boundary: NDArray[np.bool_]

    @cached_property
    def covariance(self) -> Array:
        return self.uncertainty.covariance

    def beside(self, std: Array) -> "Observed":
        """With further, independent errors, which may be infinite."""
        (factor, loose), is_open = self.uncertainty, np.isinf(std)
        factor = np.hstack([factor, np.diag(np.where(is_open, 0.0, std))])
        return Observed(Uncertainty(factor, np.hstack([loose, np.diag(is_open)])), self.on_boundary)


def measure_uncertainty(
    cost: Cost, minimum: Minimum, fixed: NDArray[np.bool_] | None = None
) -> Observed:
    """The inverse of the observed information, for the parameters to which it applies.

    A parameter on a boundary is held there for the others. Its own standard error is how far it
    can move inward, with the others following, before the log-likelihood falls by 1/2, as it
    does over one standard error of an ordinary parameter.
    """
    x, value, steps, spread = minimum.x, minimum.value, minimum.steps, minimum.spread
    if spread is not None and spread.shape[1] == len(x):
        return Observed(Uncertainty(spread, spread[:, :0]), np.zeros(len(x), bool))
    inward, alone_std = np.zeros((2, len(x)))
    inner = []
    with np.errstate(all="ignore"):
        for i, step in enumerate(steps):
            if (fixed is not None and fixed[i]) or (spread is not None and spread[i].any()):
                continue
            if any(blocked := blocked_sides(cost, x, i, step)):
                inward[i] = step if blocked[0] else -step
            elif _is_parabolic(cost, x, value, i, step):
                inner.append(i)
            else:
                alone_std[i] = math.inf
        axes, joint = np.diag(steps)[:, inner], Uncertainty(np.zeros((0, 0)), np.zeros((0, 0)))
        if spread is not None:
            share, size = math.sqrt(COARSE), spread.shape[1]
            axes, joint = share * spread, Uncertainty(np.eye(size) / share, np.zeros((size, 0)))
        elif inner:
            joint = _inverse_information(lambda z: cost(x + axes @ z), value, len(inner))
        for i in np.flatnonzero(inward).tolist():
            alone = moved(np.zeros(len(x)), i, inward[i])
            pull = _slopes(cost, x + alone, axes) - _slopes(cost, x, axes)
            followed = alone - axes @ np.nan_to_num(joint.covariance, posinf=0.0) @ pull
            reach = max(_reach(cost, x, value, move) for move in (alone, followed))
            alone_std[i] = steps[i] * reach
    return Observed(joint.mapped(axes), inward != 0).beside(alone_std)


def _slopes(cost: Cost, x: Array, axes: Array) -> Array:
    """The change in the cost over each column of `axes`; zero where it cannot be measured."""
    slopes = np.array([(cost(x + axis) - cost(x - axis)) / 2 for axis in axes.T])
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _reach(cost: Cost, x: Array, value: float, move: Array) -> float:
    """The multiple of `move` that raises the cost by 1/2.

    The rise goes roughly as a power of the distance, so secants are taken in logarithms. Bisection
    takes over where they leave the bracket, or if they are slow.
    """
    near, far, power, last = -60.0, 60.0, 0.0, None  # powers of two
    for count in itertools.count():
        rise = cost(x + move * 2**power) - value
        near, far = (power, far) if rise < 0.5 else (near, power)
        excess = math.log2(2 * rise) if rise > 0 else -math.inf
        if abs(excess) < 0.003:
            return 2**power
        if far - near < 0.005:
            break
        slope = 1.0 if last is None else (excess - last[1]) / (power - last[0])
        last, power = (power, excess), power - excess / (slope or math.nan)
        if count > SECANTS or not near < power < far:
            power = (near + far) / 2
    return math.inf if far == 60 else 2**near


def _is_parabolic(cost: Cost, x: Array, value: float, axis: int, step: float) -> bool:
    """Whether two step lengths agree on a positive curvature.

    They do not on a plateau, or along the tangent of a curved ridge. A longer step has its
    say too, since rounding or kinks can spoil a shorter one.
    """
    middle = probe(cost, x, value, axis, step, COARSE)
    if middle.curvature * middle.step * middle.step < COARSE / 100:
        return False
    for bend in (COARSE / 100, COARSE * 100):
        other = probe(cost, x, value, axis, middle.step * math.sqrt(bend / COARSE), bend)
        if other.step != middle.step and 0.4 < other.curvature / middle.curvature < 2.5:
            return True
    return False


def _inverse_information(cost: Cost, value: float, size: int) -> Uncertainty:
    """The uncertainty of z, for a cost with its minimum at z = 0 and difference steps near 1.

    The Hessian is measured again along its own eigenvectors, where strong correlations no longer
    magnify the error of the differences.
    """

    def curvatures(basis: Array, steps: Array, bend: float) -> Array:
        def along(w: Array) -> float:
            return cost(basis @ w)

        origin = np.zeros(len(steps))
        return hessian(along, origin, value, probe_all(along, origin, value, steps, bend))

    values, basis = np.linalg.eigh(curvatures(np.eye(size), np.ones(size), COARSE))
    steps = np.sqrt(COARSE / np.maximum(abs(values), 1e-6 * COARSE))
    firm = np.array(
        [
            _is_parabolic(lambda w: cost(basis @ w), np.zeros(size), value, i, step)
            for i, step in enumerate(steps)
        ]
    )
    loose, basis = basis[:, ~firm], basis[:, firm]
    H = curvatures(basis, steps[firm], COARSE / 4)
    scale = np.sqrt(abs(np.diagonal(H)))
    values, vectors = np.linalg.eigh(H / np.outer(scale, scale))
    basis, firm = basis / scale @ vectors, values > 1e-3
    loose = np.hstack([loose, basis[:, ~firm] / np.linalg.norm(basis[:, ~firm], axis=0)])
    factor = basis[:, firm] / np.sqrt(values[firm])
    # A part in a flat direction that the differences can resolve outweighs any standard error.
    loose[np.linalg.norm(loose, axis=1) <= RESOLUTION] = 0.0
    return Uncertainty(factor, loose * (1 + abs(factor).sum()) / RESOLUTION)
