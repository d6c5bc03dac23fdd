"""The variable in which a model is fitted, and the responses of fractions in it.

Every fit works in a variable w whose left half-plane is stable: s itself, or (z - 1) / (z + 1).
Polynomials descend in w and are homogeneous, so a pole at infinity is as ordinary as one at zero.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.dead_time import split_delay
from ...models.structure import ComplexArray

# Poles stay within these multiples of the lowest and the highest frequency.
SLOWEST, FASTEST = 1e-9, 1e6
LEAST_DAMPING = 1e-9
DIFFERENCE = 1e-5


class Axis:
    """The points ``w = top / bottom`` of the frequencies `omega`, for a model with that `dt`."""

    def __init__(self, omega: Array, dt: float, band: tuple[float, float] | None = None) -> None:
        self.omega, self.dt = omega, dt
        self.top = 1j * (np.sin(omega * dt / 2) if dt else omega)
        self.bottom = np.cos(omega * dt / 2) if dt else np.ones(len(omega))
        # What each missing zero multiplies a fraction by.
        self.lag = self.bottom - self.top * bool(dt)
        self.rates = self.top.imag / np.maximum(self.bottom, 1e-3)
        self.band = band or (self.rates[self.rates > 0].min(), self.rates.max())
        self._powers = {0: np.ones((1, len(omega)), complex)}

    def at(self, rows: np.ndarray) -> "Axis":
        return Axis(self.omega[rows], self.dt, self.band)

    @property
    def rational(self) -> "Axis":
        """The axis on which the data are a ratio of polynomials."""
        return self

    def from_rational(self, poles: ComplexArray) -> ComplexArray:
        """Poles on that axis, as poles on this one."""
        return poles

    def admissible(self, poles: ComplexArray, stable: bool) -> ComplexArray:
        """The nearest poles within the bounds."""
        slowest, fastest = SLOWEST * self.band[0], FASTEST * self.band[1]
        poles = poles * fastest / np.maximum(abs(poles), fastest)
        if stable:
            edge = -np.maximum(slowest, LEAST_DAMPING * abs(poles.imag))
            return np.minimum(poles.real, edge) + 1j * poles.imag
        return np.where(abs(poles) < slowest, -slowest + 1j * poles.imag, poles)

    def at_bounds(self, poles: ComplexArray) -> np.ndarray:
        """Which coefficients of the polynomial with these roots cannot fall any further."""
        bounded = np.zeros(len(poles) + 1, bool)
        bounded[: np.count_nonzero(abs(poles) > 0.99 * FASTEST * self.band[1])] = True
        bounded[::-1][: np.count_nonzero(abs(poles) < 2 * SLOWEST * self.band[0])] = True
        if len(poles) == 2:
            bounded[1] |= abs(poles[0].real) < 2 * LEAST_DAMPING * abs(poles[0].imag)
        return bounded

    def powers(self, degree: int) -> ComplexArray:
        """The monomials (degree + 1, F)."""
        if degree not in self._powers:
            lower = self.powers(degree - 1)
            self._powers[degree] = np.vstack([lower * self.top, lower[-1] * self.bottom])
        return self._powers[degree]

    def fractions(self, dens: Sequence[Array], degree: int, delay: Array) -> ComplexArray:
        """Each monomial of that `degree` over the product of `dens`: (degree + 1, F, inputs).

        Without dead times the inputs do not differ, and the last axis has one entry.
        """
        rows = self.powers(degree) * self.lag ** (sum(len(den) - 1 for den in dens) - degree)
        rows /= math.prod(den @ self.powers(len(den) - 1) for den in dens)
        return rows[..., None] * self.turn(delay) if delay.any() else rows[..., None]

    def slopes(self, dens: Sequence[Array], degree: int, delay: Array) -> list[ComplexArray]:
        """For each of `dens`, the derivatives of `fractions` by its coefficients."""
        fractions = self.fractions(dens, degree, delay)
        powers = [self.powers(len(den) - 1) for den in dens]
        pairs = zip(dens, powers, strict=True)
        return [-(each / (den @ each))[:, None, :, None] * fractions for den, each in pairs]

    def turn(self, delay: Array) -> ComplexArray:
        """The response (F, inputs) of the dead times."""
        return np.exp(-1j * self.omega[:, None] * delay)

    def polynomial(self, coefficients: Array) -> Array:
        """A polynomial in w as one in s or z."""
        if not self.dt:
            return coefficients
        degree = len(coefficients) - 1
        terms = [np.poly([1.0] * (degree - k) + [-1.0] * k) for k in range(degree + 1)]
        return coefficients @ np.reshape(terms, (degree + 1, -1)) / 2**degree


class HeldAxis(Axis):
    """For a continuous model of samples `step` apart, whose input was held or ran straight."""

    def __init__(
        self, omega: Array, step: float, hold: str, band: tuple[float, float] | None = None
    ) -> None:
        super().__init__(omega, 0.0, band)
        self.step, self.hold = step, hold
        self.rise = np.expm1(1j * omega * step)  # z - 1

    def at(self, rows: np.ndarray) -> Axis:
        return HeldAxis(self.omega[rows], self.step, self.hold, self.band)

    @property
    def rational(self) -> Axis:
        return Axis(self.omega, self.step)

    def from_rational(self, poles: ComplexArray) -> ComplexArray:
        rates = np.log((1 + poles) / (1 - poles) + 1e-300) / self.step
        return np.where(poles.imag == 0, rates.real - abs(rates.imag), rates)

    def fractions(self, dens: Sequence[Array], degree: int, delay: Array) -> ComplexArray:
        """By partial fractions. A ramp between samples is the integral of a held difference."""
        is_straight = self.hold == "linear"
        poles: Any = np.concatenate([*map(roots, dens), np.zeros(int(is_straight))])
        # Repeated poles are parted by less than shows in the response, and more than rounding.
        apart = 1e-6 * np.maximum(abs(poles), self.band[0])
        poles -= apart * np.tril(abs(poles[:, None] - poles) < apart / 2, -1).sum(axis=1)
        lead = math.prod(den[0] for den in dens)
        residues = np.vander(poles, degree + 1).T / lead
        residues /= np.prod(poles[:, None] - poles + np.eye(len(poles)), axis=1)

        whole = np.array([split_delay(each, self.step)[0] if each else 0 for each in delay])
        early, rates = whole * self.step - delay, poles[:, None, None]
        memory = np.exp(rates * early) * _ramp(rates, self.step)
        memory = memory / (self.rise[:, None] - np.expm1(rates * self.step))
        rows = np.tensordot(residues, memory + _ramp(rates, early), 1)
        rows[0] += (degree == len(poles)) / lead
        if is_straight:
            rows *= self.rise[:, None] / self.step
        return rows * self.turn(whole * self.step)

    def slopes(self, dens: Sequence[Array], degree: int, delay: Array) -> list[ComplexArray]:
        def slope(k: int, move: Array) -> ComplexArray:
            ahead, behind = (
                self.fractions([*dens[:k], dens[k] + side, *dens[k + 1 :]], degree, delay)
                for side in (move, -move)
            )
            return (ahead - behind) / (2 * move.sum())

        slopes = []
        for k, den in enumerate(dens):
            powers = self.powers(len(den) - 1)
            steps = DIFFERENCE / abs(powers / (den @ powers)).max(axis=1)
            steps[0] = min(steps[0], abs(den[0]) / 10)
            slopes.append(np.array([slope(k, move) for move in np.diag(steps)]))
        return slopes


def roots(den: Array) -> ComplexArray:
    """Each to its own relative accuracy, for the degrees 1 and 2."""
    if len(den) != 3:
        return np.roots(den).astype(complex) if len(den) != 2 else np.array([-den[1] / den[0] + 0j])
    half, product = den[1] / den[0] / 2, den[2] / den[0]
    if (square := half**2 - product) < 0:
        return -half + np.array([1j, -1j]) * math.sqrt(-square)
    far = -half - math.copysign(math.sqrt(square), half)
    return np.array([far, product / far if far else 0.0], complex)


def product(dens: Sequence[Array]) -> Array:
    return reduce(np.convolve, dens, np.ones(1))


def _ramp(rates: ComplexArray, time: Array | float) -> ComplexArray:
    """The step response of 1 / (s - rate)."""
    return np.where(rates == 0, time, np.expm1(rates * time) / np.where(rates == 0, 1, rates))
