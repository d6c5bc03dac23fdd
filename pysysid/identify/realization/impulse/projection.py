"""Least squares over roots of fixed multiplicity, by variable projection.

The coefficients of a sequence's terms are linear, so only the roots are searched for. Channels
share the roots, and each has its own coefficients and noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ...._checks import Array
from ....models.factors import EPS
from ...estimation.descent import Quadratic, Trial, minimise
from ...estimation.evidence import Evidence
from ...estimation.signals import interpolate_gaps
from ..hankel_svd import Complex
from .channel import Channel
from .criterion import (
    COMPUTED_VALUES,
    MARKED_GROWTH,
    STATE_PRICE,
    UNLIKELY_PRICE,
    channel_score,
    computed_level,
)
from .modes import CONSTANT, Mode, Modes, reach
from .noise import WHITE, Noise
from .terms import Terms

# A mode may grow by this power of e over the sequence, and by the second in one step.
LOG_GROWTH, LOG_STEP = 680.0, 40.0
FAINT = 1e-4
# No root moves further in one step than this many times its `reach`.
LONGEST_STEP = 2.0
# With fewer values to spare, a channel's noise is taken to be white.
SPARE_FOR_NOISE = 30
# A residual sum of squares under this share of the energy is nil.
NIL = 1e-4 * EPS**2

Noises = tuple[Noise, ...]


class Part(NamedTuple):
    """One channel's share of a `Candidate`. `triangle` is the R of its whitened terms."""

    coefficients: Array
    rss: float
    jacobian: Array
    gap: Array
    triangle: Array


class Series:
    """The channels of `record` (T, p) from `start` on, each scaled to a largest magnitude of 1.

    Unless it `is_sampled`, it holds derivatives or moments, whose errors are taken to be white.
    """

    def __init__(self, record: Array, start: int = 0, *, is_sampled: bool = True) -> None:
        self.is_sampled = is_sampled
        peaks = np.nanmax(abs(record), axis=0)
        self.scales = np.where(peaks > 0, peaks, 1.0)
        scaled = record / self.scales
        self.start, self.values = start, scaled[start:]
        self.channels = [Channel(column, start) for column in scaled.T]
        self.length, self.count = len(self.values), sum(c.count for c in self.channels)
        self.shares = [channel.count / self.count for channel in self.channels]
        self.white: Noises = (WHITE,) * len(self.channels)
        self._largest_root = math.exp(min(LOG_GROWTH / self.length, LOG_STEP))
        self.work = 0.0  # so far, in projections on a few terms
        self.redundancy = 1.0  # of the errors that the best fit so far leaves

    @property
    def has_gaps(self) -> bool:
        return self.count < self.values.size

    @cached_property
    def dies_down(self) -> bool:
        """Whether no channel moves half as much in its last quarter as it does in all."""
        return all(
            np.ptp(c.values[3 * c.count // 4 :]) <= np.ptp(c.values) / 2 for c in self.channels
        )

    @property
    def most_order(self) -> int:
        """The highest order that the values determine."""
        return min(self.count // (len(self.channels) + 1), *(c.count for c in self.channels))

    def project(self, modes: Modes, noises: Noises | None = None) -> "Candidate | None":
        """The best coefficients for these roots; None if their terms overflow or coincide."""
        if any(abs(root) > self._largest_root for root, _ in modes):
            return None
        terms, noises, parts = Terms(modes), noises or self.white, []
        self.work += 1 + (terms.order / 12) ** 2
        for channel, noise in zip(self.channels, noises, strict=True):
            if (part := _solve(channel, terms, noise)) is None:
                return None
            parts.append(part)
        return Candidate(self, modes, noises, parts)

    def evaluate(self, modes: Modes, coefficients: Array) -> Array:
        """A model's sequences (length, p), from its `coefficients` (order, p)."""
        terms = Terms(modes)
        return np.column_stack([terms.sequence(each, self.length) for each in coefficients.T])

    def filled(self) -> Array:
        """The values (length, p), with straight lines across the gaps."""
        return interpolate_gaps(self.values)


def _solve(channel: Channel, terms: Terms, noise: Noise) -> Part | None:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        columns, target, outside = channel.compressed(terms, noise)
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
    rss = float(R[n:, -1] @ R[n:, -1]) + outside + NIL * channel.energy
    return Part(coefficients, rss, jacobian, R[n:-1, -1].copy(), R[:n, :n] * sizes[:n])


@dataclass(eq=False)
class Candidate:
    """A model of a `Series` and of its noise.

    Its `cost` is the geometric mean of the channels' whitened residual sums of squares, so the
    least cost is the greatest likelihood.
    """

    series: Series
    modes: Modes
    noises: Noises
    parts: list[Part]

    def __post_init__(self) -> None:
        self.cost = 1.0
        for part, share in zip(self.parts, self.series.shares, strict=True):
            self.cost *= part.rss**share
        self.order = len(self.parts[0].coefficients)
        self.n_positions = self.parts[0].jacobian.shape[1]
        self.n_parameters = self.order * len(self.parts) + self.n_positions

    @property
    def spare(self) -> int:
        """How many values are left to test it."""
        return self.series.count - self.n_parameters

    @property
    def parameters_each(self) -> float:
        """A channel's share of the parameters."""
        return self.n_parameters / len(self.parts)

    @property
    def coefficients(self) -> Array:
        """Shape (order, p)."""
        return np.column_stack([part.coefficients for part in self.parts])

    def each(self) -> "zip[tuple[Channel, Part, Noise]]":
        """Channel by channel."""
        return zip(self.series.channels, self.parts, self.noises, strict=True)

    @property
    def score(self) -> float:
        """By the criterion; lower is better. Redundant errors make every parameter dearer."""
        return self.plain_score + (self.series.redundancy - 1) * self.schwarz_price

    @cached_property
    def schwarz_price(self) -> float:
        """What it costs by Schwarz's criterion, its states and unlikely modes included."""
        return self.n_parameters * Evidence(self.series.count).price + self._prior

    @cached_property
    def n_growing(self) -> int:
        """How many modes grow markedly, though the response dies down."""
        limit = MARKED_GROWTH ** (1 / self.series.length)
        count = sum(abs(mode.root) > limit for mode in self.modes)
        return count if count and self.series.dies_down else 0

    @property
    def _prior(self) -> float:
        if not self.series.is_sampled:
            return STATE_PRICE * self.order
        negative = sum(m for root, m in self.modes if root.real < 0 and not root.imag)
        return STATE_PRICE * self.order + UNLIKELY_PRICE * (self.n_growing + negative)

    @cached_property
    def plain_score(self) -> float:
        """The score if the whitened errors are independent and Gaussian."""
        is_proven = 0 < self.spare < COMPUTED_VALUES and self.is_exact and not self.has_faint_mode
        return self._prior + sum(
            channel_score(channel, part.rss, self.parameters_each, noise, is_proven)
            for channel, part, noise in self.each()
        )

    @property
    def is_exact(self) -> bool:
        """Whether it fits to rounding error."""
        return all(noise == WHITE and part.rss <= c.floor for c, part, noise in self.each())

    @cached_property
    def misfit(self) -> float:
        """The norm of the residual over that of the data, each channel on its own scale."""
        is_white = self.noises == self.series.white
        rss = sum(p.rss for p in self.parts) if is_white else np.nansum(self.residual() ** 2)
        return math.sqrt(rss / sum(c.values @ c.values for c in self.series.channels))

    @cached_property
    def has_faint_mode(self) -> bool:
        """Whether some mode is so small beside the data that it may only patch their errors."""
        parts = np.split(self.coefficients, np.cumsum([mode.order for mode in self.modes])[:-1])
        each = (self.series.evaluate((m,), part) for m, part in zip(self.modes, parts, strict=True))
        return any(abs(values).max() < FAINT for values in each)

    def linearised(self) -> tuple[Array, Array]:
        """J and g, where moving the roots by d changes the cost as it does ``|g - J d|**2``."""
        if len(self.parts) == 1:
            return self.parts[0].jacobian, self.parts[0].gap
        pairs = zip(self.parts, self.series.shares, strict=True)
        weighted = [(math.sqrt(share * self.cost / part.rss), part) for part, share in pairs]
        return (
            np.vstack([weight * part.jacobian for weight, part in weighted]),
            np.concatenate([weight * part.gap for weight, part in weighted]),
        )

    def residual(self) -> Array:
        """The data less the model, shape (length, p), with NaN in the gaps."""
        return self.series.values - self.series.evaluate(self.modes, self.coefficients)

    def innovations(self) -> Array:
        """The whitened residual, with a mean square of 1 in each channel that is not exact."""
        errors = self.residual()
        for column, (channel, part, noise) in zip(errors.T, self.each(), strict=True):
            size = math.sqrt(max(part.rss, computed_level(channel)) / channel.count)
            column[channel.times] = channel.innovations(column[channel.times], noise) / size
            if noise.order and self.series.has_gaps:
                column[channel.after_gaps] = np.nan
        return errors

    def weights(self) -> list[Complex]:
        """For each mode, a[j] (p,) such that it adds the real part of sum a[j] times term j."""
        terms = Terms(self.modes)
        weights = np.column_stack([terms.complex_weights(p.coefficients) for p in self.parts])
        ends = np.cumsum([mode.multiplicity + 1 for mode in self.modes])
        return [part[:-1] for part in np.split(weights, ends[:-1])]

    def weighted_modes(self) -> "zip[tuple[Mode, Complex]]":
        """Each mode with its `weights`."""
        return zip(self.modes, self.weights(), strict=True)

    def with_own_noise(self) -> "Candidate":
        """The same roots under the noise that their residual shows, if that scores better."""
        if self.is_exact:
            return self
        noises = []
        for column, channel in zip(self.residual().T, self.series.channels, strict=True):
            errors = column[channel.times] if self.series.has_gaps else column
            can_tell = channel.count - self.parameters_each >= SPARE_FOR_NOISE
            is_noise = can_tell and errors @ errors > computed_level(channel)
            noises.append(channel.noise_of(errors, self.modes) if is_noise else WHITE)
        if tuple(noises) == self.noises:
            return self
        other = self.series.project(self.modes, tuple(noises))
        return other if other and other.score < self.score else self


def refine(
    candidate: Candidate, steps: int, tolerance: float, rival: float = math.inf
) -> tuple[Candidate, bool]:
    """Improve the roots in at most that many steps; also says whether they converged.

    It stops when a step promises less than the share `tolerance` of the cost, or too little of
    what is needed to reach the cost `rival`.
    """
    series = candidate.series
    units = np.array(
        [reach(mode.root, series.length) for mode in candidate.modes for _ in range(mode.positions)]
    )
    # Nothing is gained below the rounding, except for the last digits of the winner.
    nil = min(max(tolerance * channel.floor, NIL * channel.energy) for channel in series.channels)

    def linearise(about: Candidate) -> tuple[Quadratic, Trial[Candidate]] | None:
        negligible = max(tolerance * about.cost, nil, 0.1 * (about.cost - rival))
        jacobian, gap = about.linearised()
        if not units.size or gap @ gap <= negligible:
            return None
        quadratic = Quadratic.of_jacobian(jacobian, gap, units)
        if len(gap) > len(units) and quadratic.slopes**2 @ (1 / quadratic.values) <= negligible:
            return None
        return quadratic, lambda damping: series.project(
            _moved(about.modes, quadratic.step(damping)), about.noises
        )

    least_gain = max(tolerance, 0.02 * (1 - rival / candidate.cost))
    best, converged = minimise(candidate, linearise, least_gain, steps, LONGEST_STEP)
    return best, converged or best.is_exact


def _moved(modes: Modes, step: Array) -> Modes:
    parts = iter(step.tolist())

    def moved(root: complex, m: int) -> Mode:
        real = root.real + next(parts)
        return Mode(complex(real, max(abs(root.imag + next(parts)), 1e-100) if root.imag else 0), m)

    return tuple(mode if mode is CONSTANT else moved(*mode) for mode in modes)
