"""What a plant does not explain, as a process with dynamics of its own.

Errors are whitened in the basis of the cosine transform, in which a stationary process and a
random walk are both close to uncorrelated. That takes any spectrum, and needs no initial state.
Short gaps are closed up, so an output that is measured now and then is a process at its own rate.
Across a long gap, nothing is assumed.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from .evidence import WHITE, Colour

# Long runs are whitened in segments of about this many samples.
SEGMENT = 8192
# A gap is long if it is this many times the usual interval, and among the longest few.
LONG_GAP, MOST_GAPS = 6, 8


def segments(length: int) -> list[slice]:
    """The parts of a run that are whitened each by itself."""
    starts = range(0, max(length - SEGMENT // 2, 1), SEGMENT)
    return [slice(*ends) for ends in pairwise([*starts, length])]


def stretches(channel: Array) -> list[slice | NDArray[np.intp]]:
    """Where a segment (T,) was measured, in parts that no long gap breaks."""
    if not (gaps := np.isnan(channel)).any():
        return [slice(None)]
    if len(known := np.flatnonzero(~gaps)) < 2:
        return [known] * len(known)
    intervals = np.diff(known)
    longest = np.sort(np.argsort(intervals)[-MOST_GAPS:])
    return list(np.split(known, longest[intervals[longest] >= LONG_GAP * np.median(intervals)] + 1))


def measured_parts(runs: Sequence[Array]) -> list[Array]:
    """The stretches of every segment of one channel (T,) of each run."""
    parts = (run[part] for run in runs for part in segments(len(run)))
    return [part[stretch] for part in parts for stretch in stretches(part)]


class Allowance(NamedTuple):
    """What is added to a disturbance's fitted spectrum, for errors that it does not describe.

    `floor` is white noise, in units of the errors' variance. It limits the weight of frequencies
    at which the errors happen to be small. `drift` is the number of cycles a stretch below which
    the spectrum rises as a random walk's does. With neither, the fit is maximum likelihood.
    """

    floor: float = 0.0
    drift: float = 0.0


class Disturbance:
    """The spectrum of one output's errors, scaled so that whitening keeps the likelihood."""

    def __init__(self, colour: Colour, allowance: Allowance, counts: Sequence[int]) -> None:
        self.colour, self.is_white = colour, not (colour.order or allowance.drift)
        self._weights: dict[int, Array] = {}
        if self.is_white:
            return
        spectra = {count: _spectrum(colour, allowance, count) for count in set(counts)}
        logs = {count: np.log(spectrum).sum() for count, spectrum in spectra.items()}
        level = np.exp(sum(logs[count] for count in counts) / sum(counts))
        self._weights = {count: np.sqrt(level / spectrum) for count, spectrum in spectra.items()}

    @classmethod
    def of(cls, errors: Sequence[Array], allowance: Allowance) -> "Disturbance":
        """From one channel (T,) of each run's errors, NaN where not measured."""
        parts = measured_parts(errors)
        return cls(Colour.of(parts), allowance, [len(part) for part in parts])

    def whitened(self, rows: Array) -> Array:
        """A stretch of errors or their derivatives, time first, made uncorrelated."""
        if self.is_white:
            return rows
        return (scipy.fft.dct(rows, axis=0, norm="ortho").T * self._weights[len(rows)]).T

    def filtered(self, rows: Array, power: int) -> Array:
        """`rows` in time again, after that many whitenings; a negative number colours them."""
        if self.is_white:
            return rows
        parts = scipy.fft.dct(rows, axis=0, norm="ortho").T * self._weights[len(rows)] ** power
        return scipy.fft.idct(parts.T, axis=0, norm="ortho")


NO_COLOUR = Disturbance(WHITE, Allowance(), ())


def _spectrum(colour: Colour, allowance: Allowance, count: int) -> Array:
    """At the frequencies of the cosine transform. The mean stands for half the lowest one."""
    half_cycles = np.maximum(np.arange(count), 0.5)
    delay, response = np.exp(-1j * np.pi / count * half_cycles), np.zeros(count, complex)
    for coefficient in colour.polynomial[::-1]:
        response *= delay
        response += coefficient
    fitted = colour.share / (response.real**2 + response.imag**2 + 1e-30)
    return (fitted + allowance.floor) * (1 + (2 * allowance.drift / half_cycles) ** 2)
