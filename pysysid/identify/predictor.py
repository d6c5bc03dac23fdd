"""A linear model in innovation form, run over a record in C."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import _config
from .._checks import Array
from .._native import predictor as native

# Multiplications between returns to Python, where Ctrl-C is noticed.
BLOCK_WORK = 1 << 26
# Derivatives are handed out in blocks that stay in the processor's cache.
BLOCK_DOUBLES = 1 << 15
BLOCK_ROWS = 512


@dataclass(frozen=True, eq=False)
class Predictor:
    """``yhat = C x + D u`` and ``x <- A x + B u + K (y - yhat)``; with K = 0, a simulation.

    `theta` is ``[[A, B, K], [C, D, 0]]``, and the five matrices are views of it. An output that
    was not measured corrects nothing. Signals are C-contiguous, time first.
    """

    theta: Array
    n: int

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array, K: Array | None = None) -> "Predictor":
        n, (p, m) = len(A), D.shape
        model = cls(np.zeros((n + p, n + m + p)), n)
        model.A[:], model.B[:], model.C[:], model.D[:] = A, B, C, D
        if K is not None:
            model.K[:] = K
        return model

    @property
    def p(self) -> int:
        return len(self.theta) - self.n

    @property
    def A(self) -> Array:
        return self.theta[: self.n, : self.n]

    @property
    def B(self) -> Array:
        return self.theta[: self.n, self.n : -self.p]

    @property
    def K(self) -> Array:
        return self.theta[: self.n, -self.p :]

    @property
    def C(self) -> Array:
        return self.theta[self.n :, : self.n]

    @property
    def D(self) -> Array:
        return self.theta[self.n :, self.n : -self.p]

    @property
    def closed_loop(self) -> Array:
        """A - K C, which decides whether the recursion forgets its start."""
        return self.A - self.K @ self.C

    def copy(self) -> "Predictor":
        return Predictor(self.theta.copy(), self.n)

    def run(self, u: Array, y: Array, x0: Array, states: Array | None = None) -> Array:
        """yhat, shaped like `y`. `states`, if given, receives x before each sample."""
        x, yhat = np.array(x0, dtype=float), np.empty(y.shape)
        block = max(1, BLOCK_WORK // self.theta.size)
        for part in (slice(k, k + block) for k in range(0, len(y), block)):
            kept = None if states is None else states[part]
            native.run(self.theta, u[part], y[part], x, yhat[part], kept, _config.simd)
        return yhat

    def jacobian(
        self, u: Array, y: Array, x0: Array, entries: NDArray[np.intp], weights: Array
    ) -> Iterator[Array]:
        """Blocks of weighted rows, one for each sample and output; a block is then overwritten.

        The columns are the derivatives of yhat by the `entries` of theta (as from
        ``np.argwhere(mask).T``) and by x0, then padding, and last the error y - yhat.
        """
        count = entries.shape[1]
        width = -(-(count + self.n + 1) // native.TILE) * native.TILE
        x, dx = np.array(x0, dtype=float), np.eye(self.n, width, count)
        block = -(-max(BLOCK_ROWS, BLOCK_DOUBLES // width) // self.p)
        buffer = np.empty((min(block, len(y)) * self.p, width))
        entries = np.ascontiguousarray(entries)
        for part in (slice(k, k + block) for k in range(0, len(y), block)):
            rows = buffer[: y[part].size]
            native.jacobian(
                self.theta, u[part], y[part], x, entries, weights, dx, rows, _config.simd
            )
            yield rows


def spectral_radius(A: Array) -> float:
    """The largest modulus of a pole; infinite for a matrix that has overflowed."""
    if not np.isfinite(A).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))
