"""Minimises a negative log-likelihood within bounds, around points where it is invalid.

The cost is no sum of squares, so the shared descent does not apply, and here only its values are
used. This is a damped Newton method: measured Hessians alternate with runs of cheaper BFGS
updates. Progress is judged in log-likelihood, so no tolerance depends on a parameter's units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from .differences import Cost, hessian, moved, probe_all

# How much the cost bends over a difference step: a tenth of a standard error sees past rounding
# and kinks, and far less then polishes the answer. A whole one gets off a rough patch.
COARSE, FINE, ROUGH = 1e-2, 1e-5, 1.0
# A search has converged if it expects to gain less log-likelihood than this.
CONVERGED = 0.02
DAMPINGS = (0.0, *(10.0 ** (k / 2) for k in range(-14, 28)))


class Minimum(NamedTuple):
    """Where a search ended. `steps` are difference steps that suit the place.

    A search that has measured the covariance gives a factor of it as `spread` (k, any). Its rows
    are zero for the parameters that a boundary holds.
    """

    x: Array
    value: float
    steps: Array
    iterations: int
    converged: bool
    spread: Array | None = None


def within(cost: Cost, low: Array, high: Array) -> Cost:
    """`cost`, never called outside the bounds."""
    return lambda x: cost(x) if np.count_nonzero((low <= x) & (x <= high)) == len(x) else math.inf


def minimize(
    cost: Cost, x: Array, low: Array, high: Array, max_iterations: int, *, polish: bool = True
) -> Minimum:
    """Search from `x`, where the cost must be finite. Without `polish` it ends once it is near."""
    search = Newton(cost, x, low, high, max_iterations, 1e-3 if polish else 1.0)
    with np.errstate(all="ignore"):
        expected = search.descend(COARSE)
        for _ in range(3):
            if expected < CONVERGED:
                break
            search.descend(ROUGH)
            expected = search.descend(COARSE)
        steps, value = search.steps, search.value
        if polish:
            remaining = search.descend(FINE)
            expected = remaining if value - search.value > CONVERGED else min(expected, remaining)
    return Minimum(search.x, search.value, steps, search.iterations, expected < CONVERGED)


class Newton:
    """`x` and `value` are the best point so far. A gain under `stall` times the bend is none."""

    def __init__(
        self, cost: Cost, x: Array, low: Array, high: Array, max_iterations: int, stall: float
    ) -> None:
        self.bounded = within(cost, low, high)
        self.low, self.high, self.stall = low, high, stall
        self.x, self.value = x, cost(x)
        self.steps = 1e-3 * np.where(x != 0, abs(x), 1.0)
        self.iterations, self.max_iterations = 0, max_iterations
        self.has_walls = False  # whether a step has met invalid points within the bounds

    def cost(self, x: Array) -> float:
        value = self.bounded(x)
        if value < self.value:
            self.x, self.value = x, value
        return value

    def descend(self, bend: float) -> float:
        """Iterate until a measured Hessian gains next to nothing; returns what it expected."""
        updates, previous = 0, None
        while self.iterations < self.max_iterations:
            self.iterations += 1
            x, value = self.x, self.value
            resolution = bend + 1e-9 * abs(value)
            probes = probe_all(self.cost, x, value, self.steps, resolution)
            self.steps = np.array([each.step for each in probes])
            gradient = np.array([each.slope for each in probes])
            unit = self.steps / math.sqrt(resolution)  # about a standard error
            if previous is None:
                H, updates = hessian(self.cost, x, value, probes), 0
            else:
                H, updates = bfgs(H, x - previous[0], gradient - previous[1]), updates + 1
            scaled = positive_definite(H * unit[:, None] * unit)
            H = scaled / unit[:, None] / unit
            expected = self.step(x, value, gradient * unit, scaled, unit)
            stalled = value - self.value < self.stall * resolution
            if stalled and not updates:
                return expected
            previous = None if stalled or updates >= len(x) else (x, gradient)
        return math.inf

    def step(self, x: Array, value: float, gradient: Array, H: Array, unit: Array) -> float:
        """Try ever more damped steps until one descends; returns the first one's promise."""
        low, high = self.low.copy(), self.high.copy()

        def target(damping: float) -> Array:
            ends = (low - x) / unit, (high - x) / unit
            step = box_newton(gradient, H + damping * np.eye(len(x)), *ends)
            inside = np.clip(x + step * unit, low, high)
            return np.where(step <= ends[0], low, np.where(step >= ends[1], high, inside))

        point = target(0.0)
        reached = self.cost(point)
        if reached == math.inf:
            self._find_walls(x, point, low, high)
            point = target(0.0)
            reached = self.cost(point)
        step = (point - x) / unit
        expected, length = -float(gradient @ step + step @ H @ step / 2), np.linalg.norm(step)
        for damping in DAMPINGS:
            if reached < value or length < 1e-6:
                break
            point = target(damping)
            if (shorter := np.linalg.norm((point - x) / unit)) < length / 2:
                length, reached = shorter, self.cost(point)
        if value - reached > 1.1 * expected > 0:
            self.extend(lambda stretch: np.clip(x + stretch * (point - x), low, high), reached)
        return expected

    def extend(self, point_at: Callable[[float], Array], reached: float) -> None:
        """Far from the optimum Newton's step can be much too short: double it while that pays."""
        for doubling in range(1, 40):
            further = self.cost(point_at(2.0**doubling))
            if further > reached - COARSE:
                return
            reached = further

    def _find_walls(self, x: Array, point: Array, low: Array, high: Array) -> None:
        """Tighten the bounds on each parameter that alone makes the move to `point` invalid."""
        self.has_walls = True
        for i, move in enumerate(point - x):
            if not move or self.cost(moved(x, i, move)) < math.inf:
                continue
            valid, invalid, hair = 0.0, move, math.copysign(1e-6 * self.steps[i], move)
            if x[i] * point[i] <= 0 and self.cost(moved(x, i, -x[i])) < math.inf:
                valid = -x[i]  # most walls stand at zero, which bisection would never reach
            if self.cost(moved(x, i, valid + hair)) == math.inf:
                invalid = valid + hair
            for _ in range(int(np.clip(np.log2(abs((invalid - valid) / hair)), 0, 40))):
                middle = (valid + invalid) / 2
                if self.cost(moved(x, i, middle)) < math.inf:
                    valid = middle
                else:
                    invalid = middle
            (high if move > 0 else low)[i] = x[i] + valid


def positive_definite(H: Array) -> Array:
    """Negative curvature is mirrored, so that a saddle repels."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(H), H, 0.0))
    return vectors * np.maximum(abs(values), 1e-10 * max(1.0, abs(values).max())) @ vectors.T


def bfgs(H: Array, move: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    predicted = H @ move
    modelled, measured = move @ predicted, move @ change
    if measured < 0.2 * modelled:
        change = predicted + 0.8 * modelled / (modelled - measured) * (change - predicted)
    added = change[:, None] * (change / (move @ change))
    return H + added - predicted[:, None] * (predicted / modelled)


def box_newton(gradient: Array, H: Array, low: Array, high: Array) -> Array:
    """The step between `low` and `high` that minimises the quadratic model, by active sets."""
    target = -solve(H, gradient)
    if ((low < target) & (target < high)).all():
        return target
    step, slope = np.zeros(len(H)), gradient
    held = (low >= 0) & (slope >= 0) | (high <= 0) & (slope <= 0)
    for _ in range(4 * len(H)):
        move, free = np.zeros(len(H)), ~held
        move[free] = -solve(H[free][:, free], slope[free])
        ends = np.where(move > 0, high, low)
        shares = np.where(move != 0, (ends - step) / move, math.inf)
        share = shares[first := shares.argmin()]
        step += min(share, 1.0) * move
        slope = gradient + H @ step
        if share < 1:
            step[first], held[first] = ends[first], True
            continue
        inward = np.where(step <= low, -slope, slope) * (held & (low < high))
        if not inward.max() > 0:
            break
        held[inward.argmax()] = False
    return step


def solve(H: Array, right: Array) -> Array:
    """LAPACK's own routine, as NumPy's checks take longer than a small system does."""
    return scipy.linalg.lapack.dgesv(H, right)[2] if len(H) else right
