"""Finite differences of a negative log-likelihood, with steps set by its own curvature.

A cost is infinite wherever the model is invalid. Each step is sized so that the cost bends by a
given amount over it. That makes the step a fixed fraction of a standard error, in any units.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._checks import Array

Cost = Callable[[Array], float]

# How far from a parameter's own size, or from 1, its step may have to be sought.
WIDEST_STEP = 1e12
SMALLEST_STEP = 1e-14
# A difference of a model's own numbers spans this share of a parameter, or of its standard error.
NARROW_STEP = 1e-6


class Probe(NamedTuple):
    """The cost's rises at two offsets along one axis, and the parabola through them."""

    offsets: tuple[float, float]
    rises: tuple[float, float]

    @property
    def step(self) -> float:
        return abs(self.offsets[0])

    @property
    def curvature(self) -> float:
        (a, b), (rise_a, rise_b) = self
        return 2 * (rise_a / a - rise_b / b) / (a - b)

    @property
    def slope(self) -> float:
        return self.rises[0] / self.offsets[0] - self.curvature * self.offsets[0] / 2


def moved(x: Array, axis: int, offset: float) -> Array:
    """A copy of `x` with one entry shifted."""
    point = x.copy()
    point[axis] += offset
    return point


def blocked_sides(cost: Cost, x: Array, axis: int, step: float) -> list[bool]:
    """Whether the cost is invalid just below `x` along one axis, and just above."""
    return [cost(moved(x, axis, side * 1e-3 * step)) == math.inf for side in (-1, 1)]


def probe(cost: Cost, x: Array, value: float, axis: int, step: float, bend: float) -> Probe:
    """Probe one axis, with `step` adjusted until the cost bends by about `bend` over it."""
    size = abs(float(x[axis]))
    short, long = SMALLEST_STEP * max(size, 1e-130), WIDEST_STEP * max(size, 1.0)
    step = min(max(float(step), 2 * short), long)
    found = Probe((step, -step), (0.0, 0.0))  # stands if the cost is invalid on both sides
    for _ in range(30):
        trial = _stencil(cost, x, value, axis, step)
        if trial is None:
            long, factor = step, 0.1
        else:
            found = trial
            # The slope counts too, or the step would grow without limit at an inflection.
            rise = trial.slope * step
            change = max(abs(trial.curvature) * step * step, rise * rise / (1e3 + abs(value)))
            if bend / 4 <= change <= 4 * bend:
                break
            short, long = (step, long) if change < bend else (short, step)
            factor = min(max(math.sqrt(bend / change), 1e-3), 1e2) if change else 1e2
        if long < 1.5 * short:
            break
        step = step * factor if short < step * factor < long else math.sqrt(short * long)
    return found


def _stencil(cost: Cost, x: Array, value: float, axis: int, step: float) -> Probe | None:
    """A central probe, or a one-sided one at an edge; None if there is no room for either."""
    start = float(x[axis])

    def rise(offset: float) -> tuple[float, float]:
        offset = (start + offset) - start
        return offset, cost(moved(x, axis, offset)) - value

    points = [point for point in (rise(step), rise(-step)) if point[1] < math.inf]
    if len(points) == 1:
        points.append(rise(2 * points[0][0]))
    if not points:
        return None
    found = Probe(*zip(*points, strict=True))
    return found if math.isfinite(found.curvature) else None


def probe_all(cost: Cost, x: Array, value: float, steps: Array, bend: float) -> list[Probe]:
    """A probe of each axis."""
    return [probe(cost, x, value, axis, step, bend) for axis, step in enumerate(steps)]


def hessian(cost: Cost, x: Array, value: float, probes: list[Probe]) -> Array:
    """Second derivatives, from the probes and two more points for each pair of axes."""
    H = np.diag([each.curvature for each in probes])
    for (i, first), (j, second) in combinations(enumerate(probes), 2):
        estimates: list[float] = []
        for corners in (((0, 0), (1, 1)), ((0, 1), (1, 0))):
            for s, t in corners:
                a, b = first.offsets[s], second.offsets[t]
                rise = cost(moved(moved(x, i, a), j, b)) - value
                if rise < math.inf:
                    estimates.append((rise - first.rises[s] - second.rises[t]) / a / b)
            if estimates:
                H[i, j] = H[j, i] = sum(estimates) / len(estimates)
                break
    return H


class Differencer:
    """First derivatives of arrays that depend on theta smoothly, and are exact to rounding."""

    def __init__(self, theta0: Array) -> None:
        self.sizes = self._spreads = np.where(theta0 != 0, abs(theta0), 1.0)

    def adapt(self, information: Array) -> None:
        """Learn the standard errors, which set the steps of parameters near zero."""
        self._spreads = np.fmin(self.sizes, abs(information.diagonal()) ** -0.5)

    def slopes(
        self, function: Callable[[Array], Array], x: Array, values: Array, low: Array, high: Array
    ) -> Array:
        """(k, ...); zero where the bounds, or errors of `function`, allow no step."""
        slopes = np.zeros((len(x), *values.shape))
        for i, step in enumerate(NARROW_STEP * np.maximum(abs(x), self._spreads)):
            for point in (moved(x, i, step), moved(x, i, -step)):
                if low[i] <= point[i] <= high[i]:
                    with suppress(Exception):  # the user's code may refuse in any way
                        slopes[i] = (function(point) - values) / (point[i] - x[i])
                        break
        return slopes
