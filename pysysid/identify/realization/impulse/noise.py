"""The errors of one channel: an autoregression, whose innovations may grow with the response.

Whitening by a short filter, and not in a transform, keeps a mode a mode. That is what lets a long
sequence be fitted block by block.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._checks import Array
from ...estimation.arma import Arma, unbroken
from ...estimation.evidence import Colour
from .modes import Modes

# An autoregression leaves at least this share of the variance, so that whitening keeps its digits.
LEAST_SHARE = 1e-8
# What rings for longer is a mode, and no noise: a resonance of the noise must fade by the first
# share in a sample, or by the second in a radian.
LEAST_FADING, LEAST_DAMPING = 0.03, 0.1


@dataclass(frozen=True)
class Noise:
    """An autoregression by its `reflections`, and the `growth` of its innovations.

    Their variance is in proportion to 1 + (growth * size)**2, where the response has that size.
    """

    reflections: tuple[float, ...] = ()
    growth: float = 0.0

    @classmethod
    def of(cls, runs: Sequence[Array], modes: Modes, growth: float = 0.0) -> "Noise":
        """The autoregression of some stretches of errors, which are of one size throughout."""
        reflections = Arma.autoregression(_broadened(Colour.of(runs).polynomial, modes)).d
        kept = np.count_nonzero(np.cumprod(1 - np.square(reflections)) >= LEAST_SHARE)
        return cls(reflections[:kept], growth)

    @property
    def order(self) -> int:
        """How many earlier errors predict the next."""
        return len(self.reflections)

    @property
    def n_parameters(self) -> int:
        """Growth counts twice, so that the trace of a missing mode seldom passes for it."""
        return self.order + 2 * bool(self.growth)

    def __str__(self) -> str:
        colour = f"autoregression of order {self.order}" if self.order else "white"
        return colour + ", growing with the response" * bool(self.growth)

    @cached_property
    def _process(self) -> Arma:
        return Arma(self.reflections)

    @cached_property
    def taps(self) -> Array:
        """The weights that take `order` + 1 errors in a row to the last one's innovation."""
        return self._process.polynomials[1][::-1]

    def whitened(self, rows: Array, breaks: Iterable[int] = ()) -> Array:
        """The innovations along the last axis. The process starts afresh at each of `breaks`."""
        if not self.order:
            return rows
        return self._process.innovations(rows, unbroken(rows.shape[-1], breaks))[0]

    def log_determinant(self, lengths: Sequence[int]) -> float:
        """Of the covariance of stretches with these lengths, for innovations of variance 1."""
        logs = [math.log(1 - k * k) for k in self.reflections]
        return -sum(min(i, length) * log for length in lengths for i, log in enumerate(logs, 1))


WHITE = Noise()


def _broadened(polynomial: Array, modes: Modes) -> Array:
    """An autoregression with no resonance so sharp that it could stand for a missing mode.

    One beside a mode stays. It is that mode's wander, as when its frequency follows its amplitude.
    """
    if len(polynomial) < 3:
        return polynomial
    roots = np.roots(polynomial)
    limits = 1 - np.minimum(LEAST_FADING, LEAST_DAMPING * abs(np.angle(roots)))
    for root, _ in modes:
        limits[abs(roots.real + 1j * abs(roots.imag) - root) < LEAST_FADING] = 1.0
    excess = np.maximum(abs(roots) / limits, 1.0)
    return np.poly(roots / excess).real.astype(float) if excess.max() > 1 else polynomial
