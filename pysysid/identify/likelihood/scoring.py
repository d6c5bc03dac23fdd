"""Fisher's method of scoring, for a cost with an exact gradient.

The information stands in for the Hessian, and near the minimum BFGS updates correct it. It says
nothing about a saddle, a plateau or a ridge. So the search vouches only for a regular minimum, and
leaves any other to the search on values.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from .differences import Cost, blocked_sides
from .gradient import Local
from .search import COARSE, Minimum, Newton, bfgs, box_newton, minimize, positive_definite, solve

Slopes = Callable[[Array, Array, Array], Local | None]  # of a point and the bounds

# Gains in log-likelihood. A step that expects less than the first is near the minimum, and less
# than the second is left to the measured Hessian. One that fails short of the third met rounding.
NEAR, SETTLED, ROUNDED = 1.0, 2e-7, 1e-4
# Until it is near, a step goes only this share of the way to a bound, where it might be trapped.
TO_BOUND = 0.9
# The first step's damping keeps it out of the directions that a poor guess hides. Each step
# leaves this share of it for the next, and none is left once a step expects little.
FIRST_DAMPING, EASING, LEAST_DAMPING = 0.03, 0.1, 1e-10
MOST_STEPS = 100
# The Hessian is the change in the gradient over this share of a standard error.
HESSIAN_STEP = 5e-4
# At a regular minimum, the scaled information has no eigenvalue below the first. In its units, the
# Hessian is symmetric to within the second, and has none below that or above its inverse.
SINGULAR, REGULAR = 1e-8, 0.02


def find_minimum(
    cost: Cost, slopes: Slopes | None, x: Array, low: Array, high: Array, max_iterations: int
) -> Minimum:
    """By scoring if that succeeds, and otherwise as `minimize` does."""
    found = score(cost, slopes, x, low, high, max_iterations)
    return found or minimize(cost, x, low, high, max_iterations)


def score(
    cost: Cost, slopes: Slopes | None, x: Array, low: Array, high: Array, max_iterations: int
) -> Minimum | None:
    """A regular minimum with its `spread`, or None."""
    if slopes is None:
        return None
    search = _Scoring(cost, x, low, high, min(max_iterations, MOST_STEPS), 0.0)
    with np.errstate(all="ignore"):
        local = search.settle(slopes)
        return None if local is None else search.finish(slopes, local)


class _Scoring(Newton):
    def settle(self, slopes: Slopes) -> Local | None:
        """Step until next to nothing is left to gain; returns the slopes there, or None."""
        previous: tuple[Array, Array, Array] | None = None
        damping = FIRST_DAMPING
        while (local := slopes(x := self.x, self.low, self.high)) is not None:
            (gradient, H), value = local, self.value
            if previous is not None:
                H = bfgs(previous[2], x - previous[0], gradient - previous[1])
            expected = self._advance(x, value, gradient, H, damping)
            if (expected < SETTLED or self.value == value) and damping > LEAST_DAMPING:
                expected = self._advance(x, value, gradient, H, damping := LEAST_DAMPING)
            damping = max(EASING * damping * (expected > NEAR), LEAST_DAMPING)
            gain = value - self.value
            if expected < SETTLED or (not gain and expected < ROUNDED):
                self.x, self.value = x, value
                return local
            self.iterations += 1
            if self.iterations > self.max_iterations or not (gain or previous):
                break
            previous = (x, gradient, H) if 0 < gain < NEAR else None
        return None

    def _advance(self, x: Array, value: float, gradient: Array, H: Array, damping: float) -> float:
        """Take the whole step or a shorter one, or else a damped one; returns its promise."""
        unit = _units(H)
        gradient, H = gradient * unit, H * (unit[:, None] * unit)
        H.flat[:: len(H) + 1] = 1 + damping
        ends = (self.low - x) / unit, (self.high - x) / unit
        step = -solve(H, gradient)
        if not (inside := ((ends[0] < step) & (step < ends[1])).all()):
            step = box_newton(gradient, H, *ends)
        expected = -float(step @ (gradient + H @ step / 2))
        if not expected >= SETTLED:
            return expected if expected > -SETTLED else math.inf
        if not inside and expected > NEAR:
            step = box_newton(gradient, H, TO_BOUND * ends[0], TO_BOUND * ends[1])
        point = x + step * unit
        if not inside:
            point = np.where(step <= ends[0], self.low, np.where(step >= ends[1], self.high, point))
        reached, slope = self.cost(point), float(gradient @ step)
        if value - reached > 1.1 * expected > NEAR:
            self.extend(lambda stretch: x + stretch * (point - x), reached)
        elif value <= reached < math.inf:  # to the least of the parabola along the step
            self.cost(x + max(slope / (slope + value - reached) / 2, 0.1) * (point - x))
        if self.value < value:
            return expected
        self.steps = math.sqrt(COARSE) * unit
        return self.step(x, value, gradient, positive_definite(H), unit)

    def finish(self, slopes: Slopes, local: Local) -> Minimum | None:
        """Measure the Hessian, and take one step on it. None if the minimum is not regular."""
        x, low, high, unit = self.x, self.low, self.high, _units(local.information)
        scaled, inner = local.information * (unit[:, None] * unit), (low < x) & (x < high)
        self.steps = math.sqrt(COARSE) * unit
        for i in np.flatnonzero(inner).tolist() if self.has_walls else ():
            inner[i] = not any(blocked_sides(self.bounded, x, i, self.steps[i]))
        if not inner.all() and not _is_firm(np.linalg.eigvalsh(_part(scaled, low < high))):
            return None
        values, vectors = np.linalg.eigh(_part(scaled, inner))
        if not _is_firm(values):
            return None
        axes = np.zeros((len(x), len(values)))
        axes[inner] = unit[inner, None] * vectors / np.sqrt(values)
        changes, points = np.empty(axes.T.shape), x + HESSIAN_STEP * axes.T
        if not ((low <= points) & (points <= high)).all():
            return None
        for change, point in zip(changes, points, strict=True):
            if (other := slopes(point, low, high)) is None:
                return None
            change[:] = other.gradient
        H = (changes - local.gradient) @ axes / HESSIAN_STEP
        values, vectors = np.linalg.eigh((H + H.T) / 2)
        if not (
            (abs(H - H.T) < REGULAR).all() and (abs(np.log(values)) < -math.log(REGULAR)).all()
        ):
            return None
        spread = axes @ (vectors / np.sqrt(values))
        self.cost(x - spread @ (local.gradient @ spread))
        return Minimum(self.x, self.value, self.steps, self.iterations, True, spread)


def _units(H: Array) -> Array:
    """Each parameter's standard error with the others held; 1 if it has no effect."""
    own = H.diagonal()
    return np.where(own > 0, own, 1.0) ** -0.5


def _part(H: Array, kept: NDArray[np.bool_]) -> Array:
    return H[kept][:, kept]


def _is_firm(eigenvalues: NDArray[np.floating]) -> bool:
    return bool((eigenvalues > SINGULAR).all())
