"""The way from one input to the output: its structure, its poles and delay, and its signals.

Polynomials ascend, in s or, for a discrete model, in z - 1: powers of z lose all accuracy when
poles crowd near 1. In either, an integrator is a root at zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from .bank import FilterBank
from .data import Data

# A continuous pole beyond this many radians a sample leaves no trace in the samples.
FASTEST_POLE = 30.0
# The logarithm of how much a mode may grow over an experiment. A little growth is always allowed,
# since an integrator's estimated pole falls on either side of the boundary.
SLIGHT_GROWTH = 0.5
STRONG_GROWTH = 20.0


class Point(NamedTuple):
    """The lower coefficients of a monic denominator A, and a delay."""

    a: Array
    delay: float


class Shape(NamedTuple):
    """The structure of a path, but for its number of poles. `integrators` of them are at zero.

    `at_rest` says that each experiment starts in equilibrium with its earlier input. If not, the
    initial conditions are free, and the samples before the time `skip`, which answer to inputs
    from before the record, are left out.
    """

    n_zeros: int = 0
    integrators: int = 0
    at_rest: bool = False
    skip: float = 0.0
    fits_delay: bool = False
    growth: float = SLIGHT_GROWTH

    def n_parameters(self, n_poles: int, data: Data) -> int:
        """Coefficients, initial conditions and the delay if it is fitted."""
        initial = 0 if self.at_rest else n_poles * len(data.experiments)
        return n_poles - self.integrators + self.n_zeros + 1 + initial + self.fits_delay

    def confine(self, a: Array, data: Data) -> Array:
        """The denominator, with poles that grow or decay too fast moved to the limit.

        Its slowest ones become the integrators.
        """
        k, limit = self.integrators, self.growth / data.length
        if a[:k].any():
            poles = roots(a)
            a = np.append(np.zeros(k), from_roots(poles[np.argsort(abs(poles))[k:]]))
        poles = roots(a[k:]).astype(complex)
        if data.continuous:
            decay, turn = FASTEST_POLE / data.finest, np.pi / data.finest
            inside = poles.real.clip(-decay, limit) + 1j * poles.imag.clip(-turn, turn)
        else:
            excess = np.maximum(np.abs(1 + poles) / math.exp(limit), 1.0)
            inside = np.where(excess > 1, (1 + poles) / excess - 1, poles)
        return a if (inside == poles).all() else np.append(a[:k], from_roots(inside))


class Path:
    """Input `index` through 1 / A, as rows over the joined experiments.

    The numerator multiplies the rows `forced`, and the initial conditions the rows `free`.
    """

    def __init__(self, data: Data, index: int, shape: Shape, point: Point) -> None:
        self.data, self.index, self.shape, self.point = data, index, shape, point
        self.a, self.delay = point
        self.inputs = [run.inputs[index] for run in data.experiments]
        self.bank = bank = FilterBank(self.a, data.continuous, self.inputs[0].degree)
        self._signals = _joined(
            [
                bank.run(u, self.delay, bank.equilibrium(u.level * shape.at_rest))
                for u in self.inputs
            ]
        )
        self.forced = bank.powers[: shape.n_zeros + 1] @ self._signals
        self.free = self.forced[:0]
        if not shape.at_rest:
            self._steps = [bank.step_response(run.step) for run in data.experiments]
            own = [bank.powers[1:] @ step for step in self._steps]
            self.free = own[0] if len(own) == 1 else scipy.linalg.block_diag(*own)

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def step(self) -> Array:
        """The row by which an offset enters here: the response to a constant input."""
        return _joined([step[:1] for step in self._steps])

    @property
    def moves_delay(self) -> bool:
        """Whether the delay is among the parameters of a descent."""
        return self.shape.fits_delay and self.data.continuous

    @property
    def n_moves(self) -> int:
        """How many parameters the output is not linear in."""
        return self.order - self.shape.integrators + self.moves_delay

    @property
    def growth(self) -> float:
        """The logarithm of how much the least stable mode grows over the longest experiment."""
        poles = roots(self.a[self.shape.integrators :])
        rates = poles.real if self.data.continuous else np.abs(1 + poles) - 1
        return float(rates.max(initial=-math.inf) * self.data.length)

    def sensitivities(self, b: Array, initial: Array, offset: float) -> Array:
        """Derivatives of the output by the free part of `a`, and by the delay if it moves."""
        bank, k = self.bank, self.shape.integrators
        rows = bank.sensitivities(b)[k:] @ self._signals
        if not self.shape.at_rest:
            pairs = zip(self._steps, initial.reshape(-1, self.order), strict=True)
            rows += _joined(
                [bank.sensitivities(np.append(offset, own))[k:] @ step for step, own in pairs]
            )
        if self.moves_delay:
            slope = b @ bank.powers[: len(b)] @ bank.matrix
            rows = np.vstack([rows, -slope @ self._signals])
        return rows

    def moved(self, step: Array) -> Point:
        """The point after a step in the parameters of `sensitivities`."""
        k, a = self.shape.integrators, self.a.copy()
        a[k:] += step[: self.order - k]
        delay = self.delay + step[self.order - k :].sum()
        return Point(a, min(max(delay, 0.0), self.data.length - 1))


def roots(a: Array) -> NDArray[Any]:
    """The roots of the monic polynomial with lower coefficients `a`."""
    if len(a) < 2:
        return -a
    if len(a) == 2:  # the usual case, in a tenth of the time
        half, product = float(a[1]) / 2, float(a[0])
        if (spread := half * half - product) < 0:
            return -half + math.sqrt(-spread) * np.array([1j, -1j])
        far = -half - math.copysign(math.sqrt(spread), half)
        return np.array([far, product / far if far else 0.0])
    companion = np.eye(len(a), k=1)
    companion[-1] = -a
    return np.linalg.eigvals(companion)


def from_roots(values: NDArray[Any]) -> Array:
    """The lower coefficients of the monic polynomial with these roots."""
    return np.array(np.atleast_1d(np.poly(values)).real[:0:-1], dtype=float)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)
