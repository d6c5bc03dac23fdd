"""One measured sequence, with its gaps, as a small whitened least-squares problem.

Within any block of a long sequence, a model lies in the span of its terms over the first block.
Projecting each block on that span loses nothing. Samples outside whole blocks are taken singly.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ...._checks import Array
from ....models.factors import EPS
from ...estimation.disturbance import stretches
from ...estimation.evidence import LONGEST_AUTOREGRESSION, Evidence
from ..hankel_svd import Complex
from .modes import Modes
from .noise import Noise
from .terms import Terms

# Shorter sequences are fitted as they stand, and longer ones block by block.
BLOCKED_FROM = 1000
# The growths of the noise to choose from, for a response whose peak is 1.
GROWTHS = np.array([0.0, 2.0, 5.0, 15.0, 50.0, 300.0, 1e4])
# The noise of a long sequence is estimated from this many pieces of this length.
PIECES, PIECE = 8, 2048


class Whitened(NamedTuple):
    """A channel's samples under one `Noise`, scaled so that whitening keeps the likelihood."""

    singles: Array
    blocks: Array
    single_weights: Array
    block_weights: Array
    block_energy: float
    gain: float  # the weight of an innovation where the response is nil


class Channel:
    """The samples of `record` (T,) from `start` on, at the `times` that were measured."""

    def __init__(self, record: Array, start: int = 0) -> None:
        sequence, measured = record[start:], record[~np.isnan(record)]
        self.before = record[:start][~np.isnan(record[:start])]
        self.times = np.flatnonzero(~np.isnan(sequence))
        self.values, self.count = sequence[self.times], len(self.times)
        self.energy = max(float(measured @ measured), 1.0)
        self.variation = float(measured.var()) * len(measured)
        # Term k of a computed sequence carries some k roundings; no fit can be asked for less.
        rounding = 16 * EPS * (self.times + 1) * self.values
        self.floor = max(float(rounding @ rounding), (16 * EPS) ** 2)
        self.lengths = [len(sequence[part]) for part in stretches(sequence)]
        self.breaks = np.cumsum(self.lengths)[:-1]
        self._divide(len(sequence))
        self._recent: dict[Noise, Whitened] = {}

    def _divide(self, length: int) -> None:
        """Find the blocks that have no gap, nor one among the samples that predict them."""
        self.block = block = math.isqrt(16 * length) if length >= BLOCKED_FROM else 0
        starts = np.arange(length % block, length, block) if block else np.arange(0)
        first, last = np.searchsorted(self.times, [starts - LONGEST_AUTOREGRESSION, starts + block])
        whole = last - first == block + LONGEST_AUTOREGRESSION
        self._starts = starts[whole]
        self._is_single, is_needed = np.ones((2, self.count), bool)
        for end in last[whole]:
            self._is_single[end - block : end] = False
            is_followed = end < self.count and self.times[end - 1] + 1 not in self._starts
            is_needed[end - block : end - LONGEST_AUTOREGRESSION * is_followed] = False
        self._needed = self.times[is_needed]
        self._singles_among_needed = self._is_single[is_needed]
        self._breaks_among_needed = np.searchsorted(self._needed, self.times[self.breaks])

    def compressed(self, terms: Terms, noise: Noise) -> tuple[Array, Array, float]:
        """The real terms and the data in a common basis, and the data's energy outside it."""
        data = self.whitened(noise)
        columns = noise.whitened(terms.real(terms.at(self._needed)), self._breaks_among_needed)
        if len(self._starts):
            columns = columns[:, self._singles_among_needed]
        if noise.n_parameters:
            columns = columns * data.single_weights
        if not len(self._starts):
            return columns, data.singles, 0.0
        first = terms.first(self.block)
        basis = _orthonormal(terms.real(first).T)
        inside = data.blocks @ basis
        outside = data.block_energy - float(np.vdot(inside, inside))
        if outside < 1e-7 * data.block_energy:  # the difference has lost its digits
            rest = inside @ basis.T
            rest -= data.blocks
            outside = float(np.vdot(rest, rest))
        offsets: Complex = first @ basis
        if noise.order:
            offsets = terms.sums((first[:, : noise.order + 1] @ noise.taps)[:, None], offsets)[:, 0]
        later = terms.sums(terms.at(self._starts - noise.order), offsets)
        later *= data.block_weights[:, None]
        columns = np.hstack([columns, terms.real(later.reshape(len(first), -1))])
        return columns, np.concatenate([data.singles, inside.ravel()]), outside

    def whitened(self, noise: Noise) -> Whitened:
        """The samples under that noise. The last two are remembered."""
        data = self._recent.pop(noise, None) or self._whiten(noise)
        if len(self._recent) > 1:
            del self._recent[next(iter(self._recent))]
        self._recent[noise] = data
        return data

    def _whiten(self, noise: Noise) -> Whitened:
        single, block = (self._weights(noise.growth, sizes) for sizes in self._sizes)
        logs = np.log(single).sum() + self.block * np.log(block).sum()
        gain = math.exp((noise.log_determinant(self.lengths) / 2 - logs) / self.count)
        values = noise.whitened(self.values, self.breaks)
        blocks = values[~self._is_single].reshape(len(block), self.block)
        blocks *= gain * block[:, None]
        singles, energy = gain * single * values[self._is_single], float(np.vdot(blocks, blocks))
        return Whitened(singles, blocks, gain * single, gain * block, energy, gain)

    def innovations(self, residual: Array, noise: Noise) -> Array:
        """The whitened `residual` (count,)."""
        weights = self.whitened(noise).gain * self._weights(noise.growth, self._size)
        return np.multiply(weights, noise.whitened(residual, self.breaks))

    def weight_at_rest(self, noise: Noise) -> float:
        """Of an innovation where the response is least. Nothing shows that noise falls further."""
        least = min(sizes.min(initial=1.0) for sizes in self._sizes)
        return self.whitened(noise).gain / math.hypot(1, noise.growth * least)

    @cached_property
    def after_gaps(self) -> np.ndarray:
        """The times that follow a gap. Whitening closes it up, so their innovations are large."""
        intervals = np.diff(self.times)
        return self.times[1:][intervals > np.median(intervals)]

    def noise_of(self, residual: Array, modes: Modes = ()) -> Noise:
        """The best noise for the `residual` (count,) of `modes`, by Schwarz's criterion."""
        chosen, breaks, precisions, means = self._survey
        errors, evidence = residual[chosen], Evidence(len(chosen))
        noise = Noise.of(np.split(errors, breaks), modes)
        variances = np.dot(precisions, noise.whitened(errors, breaks) ** 2) / means + 1e-300
        prices = Noise(growth=1.0).n_parameters * (GROWTHS > 0)
        if growth := float(GROWTHS[np.argmin(evidence.criterion(variances, prices))]):
            level = errors * self._weights(growth, self._size[chosen])
            noise = Noise.of(np.split(level, breaks), modes, growth)
        return noise

    @cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray, Array, Array]:
        """Some samples and their breaks; for each growth, their precisions and geometric mean."""
        chosen, breaks = np.arange(self.count), self.breaks
        if self.count > PIECES * PIECE:
            starts = np.linspace(0, self.count - PIECE, PIECES).astype(int)
            chosen = (starts[:, None] + np.arange(PIECE)).ravel()
            breaks = np.union1d(np.searchsorted(chosen, [*breaks, *starts[1:]]), []).astype(int)
        precisions = self._weights(GROWTHS[:, None], self._size[chosen]) ** 2
        return chosen, breaks, precisions, np.exp(np.log(precisions).mean(axis=1))

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """How far the response is from its last level: about each single sample, in each block."""
        size = abs(self.values - self.values[-1 - self.count // 10 :].mean())
        size /= size.max() or 1.0
        singles = np.lib.stride_tricks.sliding_window_view(np.pad(size, 2), 5)[self._is_single]
        blocks = size[~self._is_single].reshape(len(self._starts), self.block)
        return singles.max(axis=1), blocks.max(axis=1, initial=0.0)

    @cached_property
    def _size(self) -> Array:
        """The same for each sample."""
        size, (singles, blocks) = np.empty(self.count), self._sizes
        size[self._is_single], size[~self._is_single] = singles, np.repeat(blocks, self.block)
        return size

    @staticmethod
    def _weights(growth: float | Array, sizes: Array) -> Array:
        return 1 / np.sqrt(1 + (growth * sizes) ** 2)


def _orthonormal(columns: Array) -> Array:
    """A basis that spans the columns, even if they are dependent."""
    factored, scalars = scipy.linalg.lapack.dgeqrf(columns, 32 * columns.shape[1], True)[:2]
    return scipy.linalg.lapack.dorgqr(
        factored[:, : len(scalars)], scalars, 32 * len(scalars), True
    )[0]
