"""Errors as white noise through C(q) / D(q): their exact whitening, and the fit of C and D.

Whitening uses only the past. So it keeps a mode a mode, and under feedback it leaves innovations
that owe nothing to the input. Polynomials are held as reflection coefficients, which make a
stationary process that can be inverted whenever they lie between -1 and 1.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._native.response import whiten
from .descent import Quadratic, Trial, minimise
from .evidence import Colour, Evidence, climb

# 1 / D leaves at least this share of the variance, so that whitening keeps its digits.
LEAST_SHARE = 1e-11
# A step takes a reflection at most this share of the way to -1 or 1, and no nearer than the margin.
APPROACH, MARGIN = 0.9, 1e-8
# The step of a difference, as a share of a reflection's distance from -1 or 1.
DIFFERENCE = 1e-5
# The least gain worth a step, in twice the log-likelihood.
TOLERANCE, MAX_ITERATIONS = 0.02, 30
HIGHEST_CHOSEN = 4

# How many samples each value comes after the one before; 0 where the process starts afresh.
Steps = NDArray[np.intp]


@dataclass(frozen=True)
class Arma:
    """The reflections of D and of C. A `floor` of white noise is added, as a share of 1 / D's."""

    d: tuple[float, ...] = ()
    c: tuple[float, ...] = ()
    floor: float = 0.0

    @classmethod
    def autoregression(cls, polynomial: Array, floor: float = 0.0) -> "Arma":
        """1 / `polynomial`, as far as rounding allows."""
        return cls(_bounded(_reflections(polynomial)), floor=floor)

    @property
    def order(self) -> int:
        """The number of coefficients."""
        return len(self.d) + len(self.c)

    @property
    def share(self) -> float:
        """Of the variance of 1 / D, what its past leaves."""
        return math.prod(1 - k * k for k in self.d)

    @property
    def polynomials(self) -> tuple[Array, Array]:
        """C and D, each with its leading 1."""
        return _polynomial(self.c), _polynomial(self.d)

    def innovations(self, rows: Array, steps: Steps) -> tuple[Array, float]:
        """Along the last axis, scaled to the variance of e; and the log determinant of that."""
        if not self.order:
            return rows, 0.0
        flat = np.ascontiguousarray(rows).reshape(math.prod(rows.shape[:-1]), len(steps))
        result, log_determinant = whiten(*self._padded, self.floor / self.share, steps, flat)
        return result.reshape(rows.shape), log_determinant

    def whitened(self, rows: Array, steps: Steps) -> Array:
        """The innovations, scaled so that their sum of squares ranks processes by likelihood."""
        result, log_determinant = self.innovations(rows, steps)
        if log_determinant:
            result *= math.exp(log_determinant / (2 * len(steps)))
        return result

    def slopes(self, whitened: "Whitened") -> Array:
        """Rows of derivatives of the `whitened` errors: by `c`, then by `d`."""
        rows = np.empty((self.order, len(here := whitened(self))))
        for i, k in enumerate(values := self.c + self.d):
            move = -math.copysign(DIFFERENCE * (1 - abs(k) + 1e-3), k)
            nearby = self._with((*values[:i], k + move, *values[i + 1 :]))
            rows[i] = (whitened(nearby) - here) / move
        return rows

    def coefficient_slopes(self) -> Array:
        """Derivatives of [C[1:], D[1:]], a row each, by `c` and then `d`."""
        values = np.array(self.c + self.d)
        ends = [self._with(values + move) for move in np.eye(self.order + 1, self.order, -1)]
        table = np.array([[k for p in end.polynomials for k in p[1:]] for end in ends])
        return (table[1:] - table[0]).T  # exact, since they are linear in each reflection

    def moved(self, step: Array) -> "Arma":
        """After a step in `c` and `d`, cut short where it would leave their range."""
        values = np.array(self.c + self.d)
        low, high = values - APPROACH * (1 + values), values + APPROACH * (1 - values)
        moved = self._with((values + step).clip(low, high).clip(MARGIN - 1, 1 - MARGIN))
        return replace(moved, d=_bounded(moved.d))

    def padded(self, nc: int, nd: int) -> "Arma":
        """The same process with more coefficients, or its first ones."""
        return Arma((*self.d, *[0.0] * nd)[:nd], (*self.c, *[0.0] * nc)[:nc])

    def _with(self, values: Iterable[float]) -> "Arma":
        values = tuple(map(float, values))
        return Arma(values[len(self.c) :], values[: len(self.c)], self.floor)

    @cached_property
    def _padded(self) -> tuple[Array, Array]:
        c, d = np.zeros((2, max(len(self.d), len(self.c) + 1)))
        c[: len(self.c)], d[: len(self.d)] = self.c, self.d
        return c, d


WHITE = Arma()
# Some errors under a process, scaled so that their sum of squares ranks processes.
Whitened = Callable[[Arma], Array]


def unbroken(length: int, breaks: Iterable[int] = ()) -> Steps:
    """The steps of consecutive values, whose process starts afresh at each of `breaks`."""
    steps = np.ones(length, np.intp)
    steps[[start for start in breaks if start < length]] = 0
    return steps


class ArmaFit:
    """A process on some errors."""

    is_exact = False

    def __init__(self, process: Arma, whitened: Whitened) -> None:
        self.process, self._whitened = process, whitened
        self.order, self.innovations = process.order, whitened(process)
        self.cost = float(self.innovations @ self.innovations)

    @property
    def criterion(self) -> float:
        return float(Evidence(len(self.innovations)).criterion(self.cost, self.order))

    def refined(self) -> "ArmaFit":
        tolerance = TOLERANCE / len(self.innovations)
        return minimise(self, ArmaFit._linearise, tolerance, MAX_ITERATIONS * bool(self.order))[0]

    def _linearise(self) -> tuple[Quadratic, Trial["ArmaFit"]]:
        slopes = self.process.slopes(self._whitened)
        quadratic = Quadratic.of_gram(slopes @ slopes.T, -slopes @ self.innovations)

        def trial(damping: float) -> ArmaFit:
            return ArmaFit(self.process.moved(quadratic.step(damping)), self._whitened)

        return quadratic, trial


def restricted(errors: Array, regressors: Array, steps: Steps, near: Arma) -> Whitened:
    """For the likelihood of what no combination of the `regressors` can explain (REML).

    The plain likelihood overlooks that fitted slow responses take up part of a drift, and so finds
    too little of it. `near` is a process about as likely as those that will be tried.
    """
    white = near.whitened(regressors, steps)
    rows = np.vstack([Quadratic.of_gram(white @ white.T).inverse_root().T @ regressors, errors])
    spare = max(len(errors) - len(rows) + 1, 1)

    def whitened(process: Arma) -> Array:
        white, log_determinant = process.innovations(rows, steps)
        basis, gram = white[:-1], white[:-1] @ white.T
        left = white[-1] - np.linalg.solve(gram[:, :-1], gram[:, -1]) @ basis
        return left * math.exp((log_determinant + np.linalg.slogdet(gram[:, :-1])[1]) / (2 * spare))

    return whitened


def fit_arma(errors: Array, steps: Steps, orders: tuple[int, int] | None = None) -> Arma:
    """The likeliest process with the `orders` (nc, nd), which Schwarz's criterion may choose."""
    colour = Colour.of(np.split(errors, np.flatnonzero(steps == 0)))
    long = Arma.autoregression(colour.polynomial)

    def whitened(process: Arma) -> Array:
        return process.whitened(errors, steps)

    shocks = whitened(long)

    def fit(nc: int, nd: int, known: Sequence[Arma] = ()) -> ArmaFit:
        starts = [each.padded(nc, nd) for each in (long, *known)]
        starts += [_regressed(errors, shocks, nc, nd)] if nc and long.order else []
        trials = sorted((ArmaFit(each, whitened) for each in starts), key=attrgetter("cost"))
        return min((each.refined() for each in trials[: 1 + (not known)]), key=attrgetter("cost"))

    if orders is not None:
        return fit(*orders).process
    lower: list[Arma] = []

    def challenge(order: int, best: ArmaFit | None) -> ArmaFit:
        shares = range(max(order - HIGHEST_CHOSEN, 0), min(order, HIGHEST_CHOSEN) + 1)
        rivals = [fit(nc, order - nc, lower) for nc in shares]
        lower[:] = [each.process for each in rivals]
        return min([best, *rivals] if best else rivals, key=attrgetter("criterion"))

    best = climb(range(min(2 * HIGHEST_CHOSEN, len(errors) // 10) + 1), challenge, 2)
    return best.process if best else WHITE


def _regressed(errors: Array, shocks: Array, nc: int, nd: int) -> Arma:
    """Hannan and Rissanen's estimate: a long autoregression's innovations stand in for e."""
    past = np.zeros((nc + nd, len(errors)))
    for rows, signal in ((past[:nc], shocks), (past[nc:], -errors)):
        for lag, row in enumerate(rows, 1):
            row[lag:] = signal[:-lag]
    weights = Quadratic.of_gram(past @ past.T, past @ errors).step()
    c, d = (_reflections(mirrored(np.append(1.0, part))) for part in np.split(weights, [nc]))
    return Arma(_bounded(d), c)


def mirrored(polynomial: Array) -> Array:
    """With the roots outside the unit circle reflected in it, which keeps its spectrum's shape."""
    roots = np.roots(polynomial)
    return np.atleast_1d(np.poly(roots / np.maximum(abs(roots), 1.0) ** 2).real).astype(float)


def _polynomial(reflections: Iterable[float]) -> Array:
    polynomial = np.ones(1)
    for k in reflections:
        polynomial = np.append(polynomial, 0.0)
        polynomial = polynomial + k * polynomial[::-1]
    return polynomial


def _reflections(polynomial: Array) -> tuple[float, ...]:
    reflections: list[float] = []
    while len(polynomial) > 1:
        reflections.insert(0, last := min(max(float(polynomial[-1]), MARGIN - 1), 1 - MARGIN))
        polynomial = (polynomial - last * polynomial[::-1])[:-1] / (1 - last**2)
    return tuple(reflections)


def _bounded(reflections: Iterable[float]) -> tuple[float, ...]:
    """Each cut back as far as it takes to leave `LEAST_SHARE`."""
    share, kept = 1.0, []
    for k in reflections:
        kept.append(math.copysign(min(abs(k), math.sqrt(max(1 - LEAST_SHARE / share, 0.0))), k))
        share *= 1 - kept[-1] ** 2
    return tuple(kept)
