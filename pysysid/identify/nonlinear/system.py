"""A linear system with static units in feedback, run over a record in C."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ... import _config
from ..._checks import Array
from ..._native import lure as native
from ..predictor import BLOCK_DOUBLES, BLOCK_SAMPLES, BLOCK_WORK, Indices

# The shape of each kind's units.
SHAPES = {
    "linear": native.TANH,
    "polynomial": native.POLYNOMIAL,
    "network": native.TANH,
    "spline": native.SPLINE,
    "hammerstein": native.SPLINE,
    "wiener": native.SPLINE,
}
# The kinds whose units are in series with the linear part, one for each input or output.
IN_SERIES = ("hammerstein", "wiener")


class Path(NamedTuple):
    """A simulation's signals, with the runs end to end. `lengths` are those of the runs."""

    r: Array
    z: Array
    w: Array
    following: Array
    y: Array
    lengths: list[int]


@dataclass(frozen=True, eq=False)
class System:
    """With ``r = (x, u)``, ``z = W r`` and w the units' values at z: ``(x+, y) = M (r, w)``.

    The last of the m inputs is 1. `theta` holds M, W and the h units' coefficients, which are
    views of it. A unit with coefficients is constant where ``|z|`` exceeds `reach`.
    """

    kind: str
    theta: Array
    n: int
    m: int
    p: int
    h: int
    terms: int
    reach: float = math.inf

    @classmethod
    def of(
        cls, kind: str, n: int, M: Array, W: Array, curves: Array, reach: float = math.inf
    ) -> "System":
        theta = np.concatenate([M.ravel(), W.ravel(), curves.ravel()])
        return cls(kind, theta, n, W.shape[1] - n, len(M) - n, len(W), curves.shape[1], reach)

    @classmethod
    def linear(cls, n: int, M: Array) -> "System":
        return cls.of("linear", n, M, np.empty((0, M.shape[1])), np.empty((0, 0)))

    @property
    def q(self) -> int:
        """The length of r."""
        return self.n + self.m

    def split(self, values: Any) -> tuple[Any, Any, Any]:
        """Views of a vector like `theta`, shaped as M, W and the coefficients."""
        first = (self.n + self.p) * (self.q + self.h)
        second = first + self.h * self.q
        return (
            values[:first].reshape(self.n + self.p, -1),
            values[first:second].reshape(self.h, self.q),
            values[second:].reshape(self.h, self.terms),
        )

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.split(self.theta)

    @property
    def A(self) -> Array:
        return self.parts[0][: self.n, : self.n]

    def copy(self, **changes: Any) -> "System":
        return replace(self, theta=self.theta.copy(), **changes)

    def unit(self, j: int, z: Any) -> Any:
        """The value of unit j at z, which may be a symbol."""
        if SHAPES[self.kind] == native.TANH:
            return np.tanh(z)
        if self.reach < math.inf:
            z = np.clip(z, -self.reach, self.reach)
        return curve(self.kind, self.parts[2][j], z)

    def units(self, z: Array) -> Array:
        """w (T, h) at z (T, h)."""
        return np.array([self.unit(j, z[:, j]) for j in range(self.h)]).reshape(-1, len(z)).T

    def slopes(self, z: Array) -> Array:
        """The units' derivatives (T, h) at z (T, h)."""
        return (self.units(z + 1e-4) - self.units(z)) / 1e-4

    def run(self, u: Array, x0: Array, states: Array | None = None) -> Array:
        """The outputs (T, p). `states`, if given, receives x before each sample."""
        x, y = np.array(x0, dtype=float), np.empty((len(u), self.p))
        block = max(1, BLOCK_WORK // self.theta.size)
        for part in (slice(k, k + block) for k in range(0, len(u), block)):
            kept = None if states is None else states[part]
            native.run(self.theta, self._units, u[part], x, y[part], kept, _config.simd)
        return y

    def path(self, inputs: Sequence[Array], starts: Array) -> Path:
        states = [np.empty((len(u), self.n)) for u in inputs]
        y = [self.run(*each) for each in zip(inputs, starts, states, strict=True)]
        r, (M, W, _) = np.hstack([np.vstack(states), np.vstack(inputs)]), self.parts
        w = self.units(z := r @ W.T)
        following = r @ M[: self.n, : self.q].T + w @ M[: self.n, self.q :].T
        return Path(r, z, w, following, np.vstack(y), [len(u) for u in inputs])

    def width(self, count: int) -> int:
        """The columns that `jacobian` gives for that many entries."""
        return -(-(count + self.n + 1) // native.TILE) * native.TILE

    def jacobian(
        self, u: Array, y: Array, x0: Array, entries: Indices, longest: int
    ) -> Iterator[tuple[slice, Array]]:
        """Blocks of at most `longest` samples, each overwriting the last.

        A block has a row for each sample and output. It holds the outputs' derivatives by
        ``theta[entries]`` and by x0, then padding, and last the error.
        """
        width = self.width(len(entries))
        entry = np.append(entries, np.full(width - len(entries), -1))
        x, dx = np.array(x0, float), np.eye(self.n, width, len(entries))
        block = min(max(BLOCK_SAMPLES, 2 * BLOCK_DOUBLES // (self.p * width)), longest, len(y))
        buffer = np.empty((block * self.p, width))
        for part in (slice(k, k + block) for k in range(0, len(y), block)):
            J = buffer[: y[part].size]
            native.jacobian(
                self.theta, self._units, u[part], y[part], x, entry, dx, J, _config.simd
            )
            yield part, J

    @property
    def _units(self) -> tuple[int, int, int, float]:
        return self.h, self.terms, SHAPES[self.kind], self.reach


def curve(kind: str, coefficients: Array, z: Any) -> Any:
    """A polynomial or a spline at z, as lure.h defines them."""
    if SHAPES[kind] == native.POLYNOMIAL:
        cubic, higher = coefficients[:4], np.append(np.zeros(4), coefficients[4:])
        value = _legendre(cubic, z)
        return value + _legendre(higher, np.clip(z, -1, 1)) if higher.any() else value
    spline = scipy.interpolate.BSpline(_knots(len(coefficients)), coefficients, 3)
    low, high = spline([-1.0, 1.0], 1)
    return spline(np.clip(z, -1, 1)) + low * np.minimum(z + 1, 0) + high * np.maximum(z - 1, 0)


def _legendre(coefficients: Array, z: Any) -> Any:
    value = 0 * z
    for coefficient in np.polynomial.legendre.leg2poly(coefficients)[::-1]:
        value = value * z + coefficient
    return value


def refitted(kind: str, terms: int, z: Array, values: Array) -> Array:
    """The coefficients (terms, curves) that come closest to `values` (points, curves) at z."""
    if SHAPES[kind] == native.POLYNOMIAL:
        basis = np.polynomial.legendre.legvander(z, terms - 1)
    else:
        basis = scipy.interpolate.BSpline.design_matrix(z, _knots(terms), 3, True).toarray()
    return np.asarray(np.linalg.lstsq(basis, values)[0], float)


def _knots(terms: int) -> Array:
    return np.arange(-3, terms + 1) * 2 / (terms - 3) - 1


def line(kind: str, terms: int) -> Array:
    """The coefficients (2, terms) of the curves 1 and z."""
    if SHAPES[kind] == native.POLYNOMIAL:
        return np.eye(2, terms)
    return np.array([np.ones(terms), _knots(terms)[2:-2]])
