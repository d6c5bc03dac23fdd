"""Least squares over roots of fixed multiplicity, by variable projection.

The coefficients of a sequence's terms are linear, so only the roots are searched for.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...._checks import Array
from ....models.factors import EPS
from ...estimation.descent import Quadratic, Trial, minimise
from ...estimation.uncertainty import Uncertainty
from ..hankel_svd import Complex
from .modes import Mode, Modes, reach
from .terms import Terms

# Shorter sequences are fitted as they stand, and longer ones block by block.
BLOCKED_FROM = 1000
# A mode may grow by this power of e over the sequence, and by the second in one step.
LOG_GROWTH, LOG_STEP = 680.0, 40.0
# However smooth or spiky an error is, it counts as this many independent values.
LEAST_FREEDOM = 10
FAINT = 1e-4
# No root moves further in one step than this many times its `reach`.
LONGEST_STEP = 2.0


class Series:
    """A sequence to be fitted, scaled to a largest magnitude of 1.

    Within any block of a long sequence, a model lies in the span of its terms over the first
    block. Projecting each block on that span loses nothing and leaves a small problem.

    `least_order` is a number of states that the sequence is known to hold.
    """

    def __init__(self, values: Array, least_order: int = 0) -> None:
        self.least_order = least_order
        self.scale = float(abs(values).max())
        self.values = values / self.scale
        self.count = count = len(values)
        self.energy = float(self.values @ self.values)
        # Term k of a computed sequence carries some k roundings; no fit can be asked for less.
        self.floor = float(np.sum((16 * EPS * np.arange(1, count + 1) * self.values) ** 2))
        self.block = math.isqrt(16 * count) if count >= BLOCKED_FROM else 0
        self.head = count % self.block if self.block else count
        self.starts = range(self.head, count, self.block or 1)

    def project(self, modes: Modes) -> "Candidate | None":
        """The best coefficients for these roots; None if their terms overflow or coincide."""
        if max(abs(mode.root) for mode in modes) > math.exp(min(LOG_GROWTH / self.count, LOG_STEP)):
            return None
        terms = Terms(modes)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            columns, target, outside = self._compressed(terms)
            sizes = np.maximum(abs(columns).max(axis=1), 1e-300)
        if not math.isfinite(sizes.sum()):
            return None
        n, width = terms.order, len(sizes) + 1
        stacked = np.zeros((width, max(width, len(target))))
        np.divide(columns, sizes[:, None], out=stacked[:-1, : len(target)])
        stacked[-1, : len(target)] = target
        R = scipy.linalg.lapack.dgeqrf(stacked.T, 32 * width, overwrite_a=True)[0][:width]
        if abs(R.diagonal()[:n]).min() < 64 * EPS:
            return None
        coefficients = scipy.linalg.lapack.dtrtrs(R[:n, :n], R[:n, -1])[0] / sizes[:n]
        derivatives = sizes[n:, None] * terms.root_derivatives(coefficients)
        jacobian = scipy.linalg.blas.dtrmm(1.0, R[n:-1, n:-1], derivatives)
        rss = float(R[n:, -1] @ R[n:, -1]) + outside
        return Candidate(self, modes, coefficients, rss, jacobian, R[n:-1, -1].copy())

    def evaluate(self, modes: Modes, coefficients: Array) -> Array:
        """A model's sequence."""
        terms = Terms(modes)
        weights, first = terms.complex_weights(coefficients), terms.first(self.block or self.count)
        head = (weights @ first[:, : self.head]).real
        if not self.block:
            return head
        blocks = np.tensordot(weights, terms.later(self.starts, np.eye(len(first))), 1) @ first
        return np.concatenate([head, blocks.real.ravel()])

    def _compressed(self, terms: Terms) -> tuple[Array, Array, float]:
        """The terms and the data in a common basis, and the data's energy outside it."""
        if not self.block:
            return terms.real(terms.first(self.count)), self.values, 0.0
        first = terms.first(self.block)
        basis = scipy.linalg.qr(terms.real(first).T, mode="economic", check_finite=False)[0]
        blocks = self.values[self.head :].reshape(-1, self.block)
        inside = blocks @ basis
        outside = inside @ basis.T
        outside -= blocks
        later = terms.later(self.starts, first @ basis).reshape(len(first), -1)
        columns = terms.real(np.hstack([first[:, : self.head], later]))
        target = np.concatenate([self.values[: self.head], inside.ravel()])
        return columns, target, float(np.vdot(outside, outside))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of a `Series`. Moving its roots by d leaves about ``gap - jacobian @ d``."""

    series: Series
    modes: Modes
    coefficients: Array
    rss: float
    jacobian: Array
    gap: Array

    @property
    def cost(self) -> float:
        """The residual sum of squares, by the name that the descent knows."""
        return self.rss

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.coefficients)

    @cached_property
    def n_parameters(self) -> int:
        """A coefficient for each state, and a position for each distinct root."""
        return self.order + len(self.gap)

    @property
    def is_exact(self) -> bool:
        """Whether it fits to rounding error."""
        return self.rss <= self.series.floor

    @property
    def misfit(self) -> float:
        """The norm of the residual over that of the data."""
        return math.sqrt(self.rss / self.series.energy)

    @cached_property
    def has_faint_mode(self) -> bool:
        """Whether some mode is so small beside the data that it may only patch their errors."""
        parts = np.split(self.coefficients, np.cumsum([mode.order for mode in self.modes])[:-1])
        each = (self.series.evaluate((m,), part) for m, part in zip(self.modes, parts, strict=True))
        return any(abs(values).max() < FAINT for values in each)

    def uncertainty(self) -> Uncertainty:
        """Of the roots' parts, under white noise that is never less than the rounding."""
        spare = max(self.series.count - self.n_parameters, 1)
        variance = max(self.rss, self.series.floor) / spare
        return Uncertainty.of(Quadratic.of_jacobian(self.jacobian), variance)

    def residual(self) -> Array:
        """The data less the model, shape (count,)."""
        return self.series.values - self.series.evaluate(self.modes, self.coefficients)

    def weights(self) -> list[Complex]:
        """For each mode, a[j] such that it adds the real part of sum a[j] binom(k, j) z**(k-j)."""
        weights = Terms(self.modes).complex_weights(self.coefficients)
        ends = np.cumsum([mode.multiplicity + 1 for mode in self.modes])
        return [part[:-1] for part in np.split(weights, ends[:-1])]

    @property
    def freedom(self) -> float:
        """The residual's effective degrees of freedom.

        A residual that gathers in a few samples or a few frequencies, as relative, coloured and
        rounding errors do, holds fewer independent values than white noise (Satterthwaite).
        """
        spare = self.series.count - self.n_parameters
        if self.is_exact or spare <= LEAST_FREEDOM:
            return spare
        return max(LEAST_FREEDOM, spare * math.prod(self._coverage))

    @property
    def extent(self) -> float:
        """The effective number of samples that the residual occupies."""
        return max(LEAST_FREEDOM, self.series.count * self._coverage[0])

    @cached_property
    def _coverage(self) -> tuple[float, float]:
        """The shares of time and of frequency that the residual fills; 1 for Gaussian noise."""
        residual = self.residual()
        in_time, in_frequency = residual**2, abs(scipy.fft.rfft(residual)) ** 2
        return 3 / max(3, _unevenness(in_time)), 2 / max(2, _unevenness(in_frequency))


def _unevenness(powers: Array) -> float:
    """The mean square of `powers` over their squared mean."""
    return float(np.mean((powers / (powers.mean() or 1.0)) ** 2))


def refine(
    candidate: Candidate, steps: int, tolerance: float, rival: float = math.inf
) -> tuple[Candidate, bool]:
    """Improve the roots in at most that many steps; also says whether they converged.

    It stops when a step promises less than the share `tolerance` of the residual, or too little
    of what is needed to reach the cost `rival`.
    """
    series = candidate.series
    units = np.array(
        [reach(mode.root, series.count) for mode in candidate.modes for _ in range(mode.copies)]
    )

    def linearise(about: Candidate) -> tuple[Quadratic, Trial[Candidate]] | None:
        negligible = max(tolerance * about.rss, 1e-4 * EPS**2 * series.energy)
        if about.gap @ about.gap <= max(negligible, 0.1 * (about.rss - rival)):
            return None
        quadratic = Quadratic.of_jacobian(about.jacobian, about.gap, units)
        return quadratic, lambda damping: series.project(
            _moved(about.modes, quadratic.step(damping))
        )

    least_gain = max(tolerance, 0.02 * (1 - rival / (candidate.rss or 1.0)))
    best, converged = minimise(candidate, linearise, least_gain, steps, LONGEST_STEP)
    return best, converged or best.is_exact


def _moved(modes: Modes, step: Array) -> Modes:
    parts = iter(step.tolist())
    moved = []
    for root, m in modes:
        real = root.real + next(parts)
        imag = max(abs(root.imag + next(parts)), 1e-100) if root.imag else 0.0
        moved.append(Mode(complex(real, imag), m))
    return tuple(moved)
