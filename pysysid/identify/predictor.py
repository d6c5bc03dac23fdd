"""A linear model in innovation form, run over a record in C."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import _config
from .._checks import Array
from .._native import predictor as native
from .estimation.disturbance import NO_COLOUR, Disturbance, segments, stretches
from .pairs import is_paired

# Multiplications between returns to Python, where Ctrl-C is noticed.
BLOCK_WORK = 1 << 26
# Derivatives are handed out in blocks that stay in the processor's cache.
BLOCK_DOUBLES = 1 << 15
BLOCK_SAMPLES = 128

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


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

    def without_gain(self) -> "Predictor":
        """The same model as a simulation."""
        return Predictor.of(self.A, self.B, self.C, self.D)

    def run(self, u: Array, y: Array, x0: Array, states: Array | None = None) -> Array:
        """yhat, shaped like `y`. `states`, if given, receives x before each sample."""
        x, yhat = np.array(x0, dtype=float), np.empty(y.shape)
        block = max(1, BLOCK_WORK // self.theta.size)
        for part in (slice(k, k + block) for k in range(0, len(y), block)):
            kept = None if states is None else states[part]
            native.run(self.theta, u[part], y[part], x, yhat[part], kept, _config.simd)
        return yhat

    def gram(
        self,
        u: Array,
        y: Array,
        x0: Array,
        mask: Mask,
        weights: Array,
        disturbances: Sequence[Disturbance] = (),
    ) -> Array:
        """J' J, where J has a row for each measured value, times its output's weight.

        The columns of J are the derivatives of yhat by ``theta[mask]`` and by x0, and last the
        error y - yhat. Each output's rows are whitened by its entry of `disturbances`, if any.
        """
        n, p, (rows, columns) = self.n, self.p, np.nonzero(mask)
        slots, owned = np.arange(len(rows)), rows >= n
        # In a simulation a row of [C, D] moves one output only, so all rows can share columns.
        shared = p > 2 and owned.any() and not self.K.any()
        if shared:
            slots[owned] = np.argmax(owned) + np.unique(columns[owned], return_inverse=True)[1]
        coloured = not all(each.is_white for each in disturbances)
        blocks = self._jacobian(u, y, x0, rows, columns, slots, weights, coloured)
        used = slots.max(initial=-1) + 1
        width = _padded(used + n + 1)
        slots = np.concatenate([slots, np.arange(used, used + n), [width - 1]])
        if not (shared or coloured):
            return np.asarray(sum(J.T @ J for _, J in blocks))[slots[:, None], slots]
        by_output = np.zeros((p if shared else 1, width, width))
        for part, J in blocks:
            for i, disturbance in enumerate(disturbances or [NO_COLOUR] * p):
                for stretch in stretches(y[part, i]) if coloured else [slice(None)]:
                    own = disturbance.whitened(J[i::p][stretch])
                    by_output[i * shared] += own.T @ own
        if not shared:
            return by_output[0][slots[:, None], slots]
        gram, owners = np.zeros((len(slots), len(slots))), np.append(rows - n, np.full(n + 1, -1))
        for i, total in enumerate(by_output):
            felt = np.flatnonzero((owners < 0) | (owners == i))
            gram[felt[:, None], felt] += total[slots[felt, None], slots[felt]]
        return gram

    def derivatives(
        self, u: Array, y: Array, x0: Array, mask: Mask, weights: Array
    ) -> Iterator[tuple[slice, Array]]:
        """The J of `gram` for each segment, (samples, p, columns), without the errors."""
        rows, columns = np.nonzero(mask)
        for part, J in self._jacobian(u, y, x0, rows, columns, np.arange(len(rows)), weights, True):
            yield part, J.reshape(-1, self.p, J.shape[1])[..., : len(rows) + self.n]

    def _jacobian(
        self,
        u: Array,
        y: Array,
        x0: Array,
        rows: Indices,
        columns: Indices,
        slots: Indices,
        weights: Array,
        by_segment: bool,
    ) -> Iterator[tuple[slice, Array]]:
        """Blocks of J, each overwriting the last. Entry (row, column) of theta goes in its slot."""
        used = slots.max(initial=-1) + 1
        width = _padded(used + self.n + 1)
        source, driven = np.zeros(width, np.intp), np.zeros((len(self.theta), width))
        source[slots], driven[rows, slots], dx = columns, 1.0, np.eye(self.n, width, used)
        x, block = np.array(x0, float), max(BLOCK_SAMPLES, BLOCK_DOUBLES // (self.p * width))
        blocks = [slice(k, k + block) for k in range(0, len(y), block)]
        parts = segments(len(y)) if by_segment else blocks
        buffer = np.empty((max(y[part].size for part in parts), width))
        paired = is_paired(self.A)
        for part in parts:
            J = buffer[: y[part].size]
            signals = u[part], y[part], x
            native.jacobian(
                self.theta, *signals, source, driven, weights, dx, J, paired, _config.simd
            )
            yield part, J


def _padded(width: int) -> int:
    return -(-width // native.TILE) * native.TILE
