"""The three kinds of data, each a sequence c[k] = K P**k F B, and the way back from each to s.

=============  ==========  ==========================
Data           P           Pole from an eigenvalue z
=============  ==========  ==========================
samples        exp(A dt)   log(z) / dt
derivatives    A           z
moments        inv(A)      1 / z
=============  ==========  ==========================

A root z comes with weights a[j] on the terms binom(k, j) z**(k - j).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy
from numpy.polynomial import polynomial

from ...._checks import Array
from ...._errors import NumericalError, warn
from ..hankel_svd import Complex

# A root this close to zero leaves nothing after the first few terms, and one this large
# nothing before the last few.
VANISHING, EXPLODING = 1e-9, 1e6
# A pole this close to the imaginary axis, on the sequence's own scale, is on it.
ON_AXIS = 1e-13


class Form:
    """What the search needs to know about one kind of data."""

    argument: ClassVar[str] = "c"
    noun: ClassVar[str]
    # When values are few, a model is borne out by a relative misfit below the first figure, and
    # belied by one above the second.
    misfit_bounds: ClassVar[tuple[float, float]] = (1e-9, 1e-3)

    @property
    def delay(self) -> float:
        """The dead time, from whose end the residues count."""
        return 0.0

    def pole(self, root: complex) -> complex:
        """The pole for an eigenvalue of P."""
        raise NotImplementedError

    def root(self, pole: complex) -> complex:
        """The inverse of `pole`."""
        raise NotImplementedError

    def slope(self, root: complex) -> complex:
        """The derivative of `pole`."""
        raise NotImplementedError

    def residues(self, root: complex, weights: Complex) -> Complex:
        """The residues of that pole."""
        raise NotImplementedError

    def check(self, root: complex, multiplicity: int) -> None:
        """Refuse, or warn of, a root that this kind of data cannot have."""

    def abscissa(self, count: int) -> tuple[Array, str, str]:
        """For a plot: where the values lie, and the labels of both axes."""
        return np.arange(count, dtype=float), "k", f"{self.noun}, time rescaled"


@dataclass(frozen=True)
class Samples(Form):
    """w[k] = w(t0 + k dt). The modes hold from k = `start` on."""

    dt: float
    t0: float
    start: int = 0
    argument = "w"
    noun = "samples"
    misfit_bounds = (1e-2, 0.2)

    @property
    def delay(self) -> float:
        return max(self.t0 + self.start * self.dt, 0.0) if self.start else 0.0

    def pole(self, root: complex) -> complex:
        return _snapped(complex(np.log(root))) / self.dt

    def root(self, pole: complex) -> complex:
        root = complex(np.exp(pole * self.dt))
        return (
            complex(root.real)
            if math.isclose(pole.imag * self.dt, math.pi, rel_tol=1e-14)
            else root
        )

    def slope(self, root: complex) -> complex:
        return 1 / (root * self.dt)

    def residues(self, root: complex, weights: Complex) -> Complex:
        in_k = np.zeros(len(weights), complex)
        for j, weight in enumerate(weights):
            in_k[: j + 1] += (
                weight / root**j * polynomial.polyfromroots(range(j)) / math.factorial(j)
            )
        powers = np.arange(len(weights))
        at_start = in_k * scipy.special.factorial(powers) / self.dt**powers
        elapsed = self.t0 + self.start * self.dt - self.delay
        return _from_time_zero(self.pole(root), at_start, elapsed)

    def check(self, root: complex, multiplicity: int) -> None:
        if abs(root) < VANISHING:
            raise ValueError(
                f"w has a sampled pole at z = 0, which has no continuous counterpart: its first "
                f"{multiplicity} sample(s) do not follow the modes of the rest, as with a "
                "feedthrough. Leave them out and set t0, or use realize_markov"
            )
        if abs(root) > EXPLODING:
            raise ValueError(
                "w has a sampled pole at infinity, which has no continuous counterpart: its last "
                "sample(s) do not follow the modes of the rest. Leave them out"
            )
        if root.real < 0 and not root.imag:
            warn(
                f"the sampled pole z = {root.real:.4g} is negative and has no continuous "
                "counterpart; the model holds a pair at the Nyquist frequency in its place, which "
                "is right at the samples only. Sample faster, or use realize_markov"
            )

    def abscissa(self, count: int) -> tuple[Array, str, str]:
        return self.t0 + self.dt * np.arange(count, dtype=float), "time", "impulse response"


@dataclass(frozen=True)
class Derivatives(Form):
    """c[k] = (k-th derivative at t0) / growth**k."""

    growth: float
    t0: float
    noun = "derivatives"

    def pole(self, root: complex) -> complex:
        return _snapped(root) * self.growth

    def root(self, pole: complex) -> complex:
        return pole / self.growth

    def slope(self, root: complex) -> complex:
        return self.growth

    def residues(self, root: complex, weights: Complex) -> Complex:
        at_start = weights * self.growth ** np.arange(len(weights))
        return _from_time_zero(self.pole(root), at_start, self.t0)


@dataclass(frozen=True)
class Moments(Form):
    """c[k] = (coefficient of s**k in G(s)) / growth**k."""

    growth: float
    noun = "moments"

    def pole(self, root: complex) -> complex:
        return 1 / (root * self.growth)

    def root(self, pole: complex) -> complex:
        return 1 / (pole * self.growth)

    def slope(self, root: complex) -> complex:
        return -self.pole(root) / root

    def residues(self, root: complex, weights: Complex) -> Complex:
        # Term j sums to (growth s)**j / (1 - s / pole)**(j + 1); expand that about the pole.
        j = np.arange(len(weights))
        binomials = scipy.special.comb(j, j[:, None])
        return -(self.pole(root) ** (j + 1)) * (binomials @ (weights / (-root) ** j))

    def check(self, root: complex, multiplicity: int) -> None:
        if abs(root) < VANISHING:
            raise ValueError(
                f"c implies a pole at infinity: its first {multiplicity} moment(s) do not follow "
                "the modes of the rest, as with a feedthrough, which a ModalModel cannot hold"
            )
        if root.real >= 0:
            warn(
                f"c implies the unstable pole {self.pole(root):.4g}, but only a response that "
                "decays has moments: they are inexact, or the order is too high"
            )


def _snapped(exponent: complex) -> complex:
    return complex(0.0, exponent.imag) if abs(exponent.real) < ON_AXIS else exponent


def _from_time_zero(pole: complex, at_start: Complex, t0: float) -> Complex:
    """Residues for time counted from zero, given those for time counted from `t0`."""
    if abs(pole.real * t0) > 700:
        raise NumericalError(
            f"the residues of the pole {pole:.4g} leave the range of floating point when taken "
            f"back from t0={t0:g} to time zero; count time from the first value, with t0=0, "
            "or for a Record t0=-record.t0"
        )
    powers = np.arange(len(at_start))
    taylor = (-t0) ** powers / scipy.special.factorial(powers)
    moved = [at_start[i:] @ taylor[: len(at_start) - i] for i in powers]
    return np.exp(-pole * t0) * np.array(moved)


def levelled(c: Array) -> tuple[Array, float]:
    """``c[k] / growth**k`` and `growth`, chosen so that the sequence neither grows nor decays.

    That changes the unit of time. The growth is the slope, at its middle, of the concave envelope
    of log|c|, so terms that vanish or nearly cancel have no say.
    """
    k = np.flatnonzero(c)
    if len(k) < 2:
        return c, 1.0
    logs, middle = np.log2(abs(c[k])), (k[0] + k[-1]) / 2 - 0.25
    low, high = -1000.0, 1000.0
    for _ in range(32):
        slope = (low + high) / 2
        low, high = (slope, high) if k[np.argmax(logs - slope * k)] > middle else (low, slope)
    # The slope has few binary digits, so these exponents are exact and add no error.
    fractions, exponents = np.modf(-slope * np.arange(len(c)))
    return np.ldexp(c, exponents.astype(int)) * np.exp2(fractions), 2.0**slope
