"""The terms binom(k, j) z**(k - j) of which every sequence is made.

A root z of multiplicity m contributes the terms j < m. The derivative of term j with respect to z
is j + 1 times term j + 1, so the one extra term j = m gives the Jacobian.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._checks import Array
from ..hankel_svd import Complex
from .modes import CONSTANT, Modes

# Powers stop decaying here, so that their products stay clear of slow subnormal numbers.
LOG_SMALLEST = -150.0
LEAST_BLOCK = 200


class _Layout(NamedTuple):
    order: int
    owners: NDArray[np.int_]  # of each complex term, its mode
    degrees: NDArray[np.int_]  # and its j
    rows: NDArray[np.int_]  # of each real term, its complex term
    parts: NDArray[np.int_]  # and 0 for the real part or 1 for the imaginary


@lru_cache(maxsize=256)
def _layout(structure: tuple[tuple[int, int], ...]) -> _Layout:
    terms = [(i, j) for i, (m, _) in enumerate(structure) for j in range(m + 1)]
    model: list[tuple[int, int]] = []
    extra: list[tuple[int, int]] = []
    for row, (i, j) in enumerate(terms):
        m, copies = structure[i]
        (model if j < m else extra).extend((row, part) for part in range(copies))
    return _Layout(len(model), *np.array(terms).T, *np.array(model + extra).T)


@lru_cache(maxsize=32)
def _first_binomials(count: int, degree: int) -> Array:
    return _binomials(np.arange(count), degree)


def _binomials(k: NDArray[np.int_], degree: int) -> Array:
    """binom(k, j), with a row for each j up to `degree`."""
    table = np.ones((degree + 1, len(k)))
    for j in range(1, degree + 1):
        table[j] = table[j - 1] * (k - j + 1) / j
    return table


class Terms:
    """Terms 0 to m of each mode: the complex ones in that order, and real ones made of them.

    The real terms begin with the model's `order` (each j < m: the real part and then, for a
    pair, the imaginary part) and end with the extra ones.
    """

    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self.order, self._owners, self._degrees, self._rows, self._parts = _layout(
            tuple((mode.multiplicity, mode.copies) for mode in modes)
        )
        self._top = max(mode.multiplicity for mode in modes)
        self._logs = np.log([mode.root or 1e-300 + 0j for mode in modes])
        self._first = np.empty((len(self._degrees), 0), complex)

    def first(self, count: int) -> Complex:
        """The complex terms at k = 0 to count - 1, one term a row."""
        if count <= self._first.shape[1]:
            return self._first[:, :count]
        powers = _powers(self._logs[:, None], np.arange(count))
        terms = np.zeros((len(self._degrees), count), complex)
        for term, i, j in zip(terms, self._owners.tolist(), self._degrees.tolist(), strict=True):
            term[j:] = powers[i, : max(count - j, 0)]
        terms *= _first_binomials(count, self._top)[self._degrees]
        self._first = terms
        return terms

    def at(self, k: NDArray[np.int_]) -> Complex:
        """The complex terms at the increasing indices `k`."""
        if (count := int(k[-1]) + 1) <= 2 * len(k):
            return self.first(count) if count == len(k) else self.first(count).take(k, axis=1)
        exponents = np.maximum(k - self._degrees[:, None], 0)
        terms = _powers(self._logs[self._owners, None], exponents)
        terms *= _binomials(k, self._top)[self._degrees]
        return terms

    def sequence(self, coefficients: Array, count: int) -> Array:
        """The model with these coefficients, at k = 0 to count - 1."""
        weights, block = self.complex_weights(coefficients), math.isqrt(count) + LEAST_BLOCK
        if count <= 4 * block:
            return (weights @ self.first(count)).real
        first, rest = self.first(block), count % block
        later = self.sums(self.at(np.arange(rest, count, block)), np.eye(len(first)))
        blocks = np.tensordot(weights, later, 1)
        blocks = np.hstack([blocks.real, -blocks.imag]) @ np.vstack([first.real, first.imag])
        return np.concatenate([(weights @ first[:, :rest]).real, blocks.ravel()])

    def sums(self, at_starts: Complex, at_offsets: Array | Complex) -> Complex:
        """The terms at start + offset, shape (terms, starts, offsets), by Vandermonde's identity.

        Each argument holds the terms at its indices, or any linear map of them along each row.
        """
        degrees = self._degrees
        firsts = np.arange(len(degrees)) - degrees
        total = at_starts[firsts, :, None] * at_offsets[:, None]
        for j in range(1, self._top + 1):
            rows = np.flatnonzero(degrees >= j)
            total[rows] += at_starts[firsts[rows] + j, :, None] * at_offsets[rows - j, None]
        return total

    def real(self, terms: Complex) -> Array:
        """The real terms, from rows of complex ones."""
        return terms.view(float).reshape(*terms.shape, 2)[self._rows, :, self._parts]

    def complex_weights(self, coefficients: Array) -> Complex:
        """One weight for each complex term, such that the model is the real part of the sum."""
        parts = np.zeros((len(self._degrees), 2))
        parts[self._rows[: self.order], self._parts[: self.order]] = coefficients
        return parts[:, 0] - 1j * parts[:, 1]

    def real_weights(self, weights: Complex) -> Array:
        """The inverse of `complex_weights`, for the extra terms too."""
        return np.where(self._parts, -weights.imag[self._rows], weights.real[self._rows])

    def root_derivatives(self, coefficients: Array) -> Array:
        """The model's derivatives by the roots' real and imaginary parts, on the extra terms.

        What lies along the model's own terms is left out, since the coefficients absorb it.
        """
        size = len(self._rows) - self.order
        matrix, values, end, i, j = np.zeros((size, size)), coefficients.tolist(), 0, 0, 0
        for mode in self.modes:
            root, m = mode
            if mode is CONSTANT:
                end, i = end + 1, i + 1
            elif root.imag:
                end += 2 * m
                a, b = m * values[end - 2], m * values[end - 1]
                matrix[i : i + 2, j : j + 2] = (a, b), (b, -a)
                i, j = i + 2, j + 2
            else:
                end += m
                matrix[i, j] = m * values[end - 1]
                i, j = i + 1, j + 1
        return matrix[:, :j]


def _powers(logs: Complex, exponents: NDArray[np.int_]) -> Complex:
    products = logs * exponents
    np.maximum(products.real, LOG_SMALLEST, out=products.real)
    return np.exp(products, out=products)
