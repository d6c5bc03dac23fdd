"""Sample correlations of signals with gaps, and their spread under chance."""

from collections.abc import Sequence

import numpy as np
import scipy

from ..._checks import Array

# Long runs are correlated in pieces of this many samples, which bounds the memory.
PIECE = 1 << 16


class Channel:
    """One channel, centred and scaled to unit power, with zeros in its gaps (NaN).

    It is `flat` if it varies by no more than `floor`. Its `values` are then all zero.
    """

    def __init__(self, samples: Array, floor: float) -> None:
        seen = ~np.isnan(samples)
        self.mask, self.count = seen.astype(float), int(np.count_nonzero(seen))
        self.values = np.zeros(len(samples))
        centred = samples[seen] - samples[seen].mean() if self.count else np.zeros(1)
        self.flat = bool(abs(centred).max() <= floor)
        if not self.flat:
            centred /= abs(centred).max()
            self.values[seen] = centred / np.sqrt(np.mean(centred**2))

    def pairs(self, other: "Channel", lags: int) -> Array:
        """How many products `lagged_sums` has at each lag."""
        return np.rint(lagged_sums(self.mask, other.mask, lags))


def lagged_sums(a: Array, b: Array, lags: int) -> Array:
    """The sum over t of a[t] b[t - k], for k from -lags to lags."""
    if lags < 64:
        return np.correlate(np.concatenate([np.zeros(lags), a, np.zeros(lags)]), b)
    size = scipy.fft.next_fast_len(len(a) + lags, real=True)
    circular = np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size).conj(), size)
    return np.concatenate([circular[-lags:], circular[: lags + 1]])


def autocorrelations(runs: Sequence[Array], lags: int) -> Array:
    """Of each channel of some runs (T, p), about zero, at lags 1 to `lags`. Gaps count as 0."""
    sums = np.zeros((lags + 1, runs[0].shape[1]))
    for run in runs:
        for start in range(0, len(run), PIECE):
            for total, piece in zip(sums.T, run[start : start + PIECE].T, strict=True):
                piece = np.where(np.isnan(piece), 0.0, piece)
                total += lagged_sums(piece, piece, lags)[lags:]
    return sums[1:] / np.where(sums[0] > 0, sums[0], np.inf)


def autocorrelation(e: Channel, lags: int) -> tuple[Array, Array]:
    """At lags 0 to `lags`: the correlation, and its standard deviation if `e` is white."""
    n = max(e.count, 1)
    correlation = lagged_sums(e.values, e.values, lags)[lags:] / n
    return correlation, np.sqrt(abs(e.pairs(e, lags)[lags:]) / (n * (n + 2)))


def whiteness(correlation: Array, std: Array, count: int) -> float:
    """The p-value of Ljung and Box's test, from `autocorrelation` of `count` samples.

    In a short record the statistic varies more than a chi-squared one, which would reject too
    often. A gamma distribution with the right variance takes its place.
    """
    used = np.flatnonzero(std[1:] > 0) + 1
    if not used.size:
        return 1.0
    statistic = np.sum((correlation[used] / std[used]) ** 2)
    excess = max(1.0, 1 + (2 * len(used) - 5) / count)
    return float(scipy.special.gammaincc(len(used) / (2 * excess), statistic / (2 * excess)))


def cross_correlation(e: Channel, u: Channel, lags: int) -> tuple[Array, Array]:
    """Of e[t] with u[t - k], k from -lags to lags: the correlation, and its spread by chance.

    The spread is Bartlett's, which grows when both signals are coloured.
    """
    n = max(e.count, 1)
    correlation = lagged_sums(e.values, u.values, lags) / n
    if e.flat or u.flat:
        return correlation, np.zeros(len(correlation))
    memory = _autocovariance(e)
    # The input as e sees it: only where e was measured, and without the mean that e has lost.
    seen = e.mask * (u.values - u.values @ e.mask / n)
    size = scipy.fft.next_fast_len(len(seen) + len(memory), real=True)
    spectrum = np.maximum(2 * np.fft.fft(memory, size).real - memory[0], 0.0)
    variance = np.mean(spectrum * abs(np.fft.fft(seen, size)) ** 2)
    return correlation, np.sqrt(variance * abs(e.pairs(u, lags)) / n) / n


def _autocovariance(e: Channel) -> Array:
    """From lag 0 for as long as it stands out from chance, and tapered to zero after that."""
    most = len(e.values) // 3
    sums, pairs = lagged_sums(e.values, e.values, most)[most:], e.pairs(e, most)[most:]
    squares = (sums / e.count) ** 2
    chance = 4 * (2 * np.cumsum(squares) - 2 * squares - 1) / e.count
    stands_out = np.pad(squares > chance, (0, 5)).astype(float)
    reach = int(np.argmax(np.correlate(stands_out, np.ones(5)) == 0)) - 1
    taper = np.clip(2 - np.arange(most + 1) / (2 * reach + 0.5), 0.0, 1.0)
    return (sums / np.maximum(pairs, 1) * taper)[taper > 0]
