"""The three parametrizations of a transfer function; transfer.h describes their realizations."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..._checks import Array

THETA_FORMS = ("direct", "cascade", "factored")


@dataclass(frozen=True)
class ThetaForm:
    """One of `THETA_FORMS`, with n poles and m zeros."""

    name: str
    n: int
    m: int

    def names(self) -> tuple[str, ...]:
        """A label for each entry of theta."""

        def numbered(letter: str, count: int) -> list[str]:
            return [f"{letter}{i + 1}" for i in range(count)]

        if self.name == "cascade":
            return (*numbered("a", self.n), *numbered("b", self.m), *numbered("c", self.n - 1))
        if self.name == "factored":
            return ("gain", *numbered("zero", self.m), *numbered("pole", self.n))
        den = (f"den[{i + 1}]" for i in range(self.n))
        return (*den, *(f"num[{i}]" for i in range(self.m + 1)))

    def coefficients(self, theta: Array) -> Array:
        """[den[1:], num], which is the direct form's theta."""
        n, m = self.n, self.m
        if self.name == "direct":
            return theta
        if self.name == "cascade":
            a, b, c = np.split(theta, [n, n + m])
            num = _product([*np.column_stack([b, c[:m]]), *c[m:, None]])
        else:
            a, num = -theta[1 + m :], theta[0] * _product([[1, -z] for z in theta[1 : 1 + m]])
        return np.concatenate([_product([[1, value] for value in a])[1:], num])

    def polynomials(self, theta: Array) -> tuple[Array, Array]:
        """num and den."""
        den, num = np.split(self.coefficients(theta), [self.n])
        return num, np.append(1.0, den)

    def jacobian(self, theta: Array) -> Array:
        """Of `coefficients`. They are linear in each parameter, so an imaginary step is exact."""
        return np.column_stack([self.coefficients(theta + 1j * e).imag for e in np.eye(len(theta))])

    def is_real(self, num: Array, den: Array) -> bool:
        """Whether the form can hold these polynomials: the series forms have real roots only."""
        roots = np.concatenate([np.roots(num), np.roots(den)])
        # Rounding splits a repeated root by about this much.
        return self.name == "direct" or bool(np.all(np.abs(roots.imag) <= 1e-3 * np.abs(roots)))

    def nearest(self, num: Array, den: Array) -> Array:
        """The theta for these polynomials. A complex pair of roots becomes a close real pair."""
        n, m = self.n, self.m
        if self.name == "direct":
            return np.concatenate([den[1:], np.zeros(m + 1 - len(num)), num])
        poles, zeros = _real_roots(den), _real_roots(num)
        gain = num[-1 - len(zeros)]
        if self.name == "factored":
            if len(zeros) != m:
                raise ValueError(f"the factored form needs {m} finite zero(s); got {len(zeros)}")
            return np.concatenate([[gain], zeros, poles])
        # The first section takes the gain and the farthest zero, which may pass through infinity.
        absent = m - len(zeros)
        b = np.concatenate([np.zeros(absent), np.ones(len(zeros))])
        c = np.concatenate([np.ones(absent), -zeros[::-1], np.ones(n - 1 - m)])
        b[:1] *= gain
        c[0] *= gain
        return np.concatenate([-poles, b, c])

    def scales(self, theta: Array, slowest: float) -> Array:
        """For each parameter, the change that would alter the response as a whole.

        Poles count as no slower than `slowest`. In the cascade form only the first section's gain
        is free, and the parameter that fixes each other's has a scale of zero.
        """
        num, den = self.polynomials(theta)
        speeds = np.maximum(np.abs(np.roots(den)), slowest)
        direct = np.concatenate([_matters_at(den, speeds)[1:], _matters_at(num, speeds)])
        effects = np.abs(self.jacobian(theta) / direct[:, None]).max(axis=0)
        scales = np.divide(1, effects, out=np.zeros(len(theta)), where=effects > 0)
        if self.name == "cascade":
            n, m = self.n, self.m
            for i in range(1, n - 1):
                scales[n + i if i < m and theta[n + i] else n + m + i] = 0.0
        return scales


def _product(polynomials: list[Any]) -> Array:
    return reduce(np.convolve, polynomials, np.ones(1))


def _real_roots(polynomial: Array) -> Array:
    """The smallest first."""
    roots = np.roots(polynomial)
    real = np.where(
        roots.imag == 0, roots.real, np.copysign(abs(roots), roots.real) + roots.imag / 5
    )
    return real[np.argsort(np.abs(real))]


def _matters_at(polynomial: Array, speeds: Array) -> Array:
    """The size at which each coefficient's term is the largest at one of the frequencies."""
    powers = speeds[:, None] ** np.arange(len(polynomial) - 1, -1, -1)
    return ((np.abs(polynomial) * powers).max(axis=1, keepdims=True) / powers).min(axis=0)
