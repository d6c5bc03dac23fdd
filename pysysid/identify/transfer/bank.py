"""Inputs, and their responses through 1 / A and 1 / A^2, from which a fit takes all its signals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..._checks import Array
from ..._native.response import respond, respond_at
from ...models.hold import input_polynomials

# Below this many samples, finding the poles costs more than running a transient to the end.
WORTH_SETTLING = 2000


@dataclass(frozen=True)
class Input:
    """An input from time zero on, and its `level` before then.

    Row k of `derivatives` has its value and derivatives just after ``stamps[k]``. Without
    `stamps`, the rows are one time unit apart, and each value is held.
    """

    derivatives: Array
    level: float = 0.0
    stamps: Array | None = None

    @classmethod
    def between(cls, u: Array, t: Array, hold: str, level: float = 0.0, degree: int = 0) -> "Input":
        """The samples `u` at times `t`, joined as `hold` says, with at least that `degree`."""
        c = input_polynomials(u[:, None], t, hold)[:, :, 0]
        intervals = np.diff(t, append=t[-1])
        derivatives = np.zeros((len(u), max(degree + 1, c.shape[1])))
        derivatives[:, 0], scale = u, np.ones(len(u))
        for j in range(1, c.shape[1]):
            scale = scale * j / np.where(intervals, intervals, np.inf)
            derivatives[:, j] = c[:, j] * scale
        return cls(derivatives, level, t)

    @property
    def u(self) -> Array:
        """The samples."""
        return self.derivatives[:, 0]

    @property
    def degree(self) -> int:
        return self.derivatives.shape[1] - 1

    @cached_property
    def t(self) -> Array:
        return np.arange(len(self.u), dtype=float) if self.stamps is None else self.stamps

    def less(self, value: float) -> "Input":
        """This input, lowered by a constant."""
        shift = value * np.eye(1, self.degree + 1)
        return Input(self.derivatives - shift, self.level - value, self.stamps)

    def delayed(self, delay: float) -> Array:
        """The latest sample that has arrived by each of the stamps."""
        arrived = np.searchsorted(self.t + delay, self.t + 1e-9)
        return np.append(self.level, self.u)[arrived]

    def constant(self, value: float) -> "Input":
        """A step from zero to `value`, on this clock."""
        return Input(np.full((len(self.u), 1), value) * np.eye(1, self.degree + 1), 0, self.stamps)

    @cached_property
    def with_level(self) -> Array:
        """`derivatives`, after a row for the time before zero."""
        return np.vstack([self.level * np.eye(1, self.degree + 1), self.derivatives])


class FilterBank:
    """Two copies of 1 / A in series.

    Signals are [x, z, u]: x_j = s^j u / A, z_j = x_j / A, and u with `degree` derivatives.
    """

    def __init__(self, a: Array, continuous: bool, degree: int = 0) -> None:
        self._a, self._continuous = a, continuous
        n = len(a)
        self.matrix = matrix = np.eye(2 * n + 1 + degree, k=1)
        matrix[n - 1, :n] = matrix[2 * n - 1, n : 2 * n] = -a
        matrix[n - 1, n] = matrix[2 * n - 1, 2 * n] = 0.0
        matrix[n - 1, 2 * n] = matrix[2 * n - 1, 0] = 1.0
        # Row j picks s^j u / A out of the signals, up to j = n.
        self.powers = np.vstack([np.eye(n, len(matrix)), matrix[n - 1]])

    def run(
        self, source: Input, delay: float = 0.0, start: Array | None = None, at: Array | None = None
    ) -> Array:
        """The signals (rows, T) at the input's own times, or `at` others on the same clock.

        The input arrives `delay` late. `start` (2 n,) is the state at time zero, zero by default.
        """
        start = np.zeros(2 * len(self._a)) if start is None else start
        if source.stamps is None:
            return self._run_evenly(source, delay, start)
        knots = np.append(0.0, source.stamps + delay)
        if at is None and not delay:  # rows that share a stamp each see their own input
            at, origins = source.stamps, np.arange(1, len(knots))
        else:
            at = source.stamps if at is None else at
            # The response may jump when an input arrives, so rounding must not delay that.
            origins = np.searchsorted(knots, at + (1e-9 + 1e-15 * knots[-1]), "right") - 1
        rate = 2 * max(self._speed, 1 / max(at[-1], 1.0))
        return respond_at(self._a, rate, knots, source.with_level, start, at, origins)

    def step_response(self, step: Input) -> Array:
        """`run` for a constant input. It stops once the transient is below rounding."""
        count = len(step.u)
        if self._continuous and count > WORTH_SETTLING:
            decay = -np.linalg.eigvals(self.matrix[: len(self._a), : len(self._a)]).real.max()
            if decay > 0:  # in the second stage a pole may repeat 2 n times
                count = int(np.searchsorted(step.t, (40 + 10 * len(self._a)) / decay)) + 1
        if count >= len(step.u):
            return self.run(step)
        stamps = None if step.stamps is None else step.stamps[:count]
        head = self.run(Input(step.derivatives[:count], 0.0, stamps))
        return np.pad(head, ((0, 0), (0, len(step.u) - count)), "edge")

    def equilibrium(self, level: float) -> Array:
        """The state (2 n,) under a constant input; zero for an integrator."""
        state = np.zeros(2 * len(self._a))
        if level and self._a[0]:
            state[[0, len(self._a)]] = level / self._a[0], level / self._a[0] ** 2
        return state

    def sensitivities(self, b: Array) -> Array:
        """Rows that pick -s^i B u / A^2, the derivative of B u / A by a_i, for i below n."""
        n = len(self._a)
        second_stage = np.vstack([np.eye(n, len(self.matrix), n), self.matrix[2 * n - 1]])
        rows = [-b @ second_stage[: len(b)]]
        for _ in range(n - 1):
            rows.append(rows[-1] @ self.matrix)
        return np.array(rows)

    def _run_evenly(self, source: Input, delay: float, start: Array) -> Array:
        signals, shift = np.empty((len(self.matrix), len(source.u))), math.ceil(delay)
        signals[-1, :shift], signals[-1, shift:] = source.level, source.u[: -shift or None]
        signals[:-1, 0] = start
        respond(self._transition[:-1], signals)
        return self._advance(shift - delay) @ signals if shift > delay else signals

    @cached_property
    def _speed(self) -> float:
        """At least half the size of every pole."""
        return float((np.abs(self._a) ** (1 / np.arange(len(self._a), 0, -1))).max())

    @cached_property
    def _transition(self) -> Array:
        return self._advance(1.0) if self._continuous else np.eye(len(self.matrix)) + self.matrix

    def _advance(self, time: float) -> Array:
        """The matrix that takes the signals `time` ahead under a constant input."""
        n = len(self._a)
        # In these units the entries are alike, so the small ones keep their digits.
        powers = np.concatenate([np.arange(-n, 0), np.arange(-2 * n, -n), [0]])
        units = (self._speed or 1.0) ** powers
        ratios = units[:, None] / units
        return scipy.linalg.expm(self.matrix / ratios * time) * ratios
