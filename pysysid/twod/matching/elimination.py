"""Proper solutions of Q(w) x = t(w), by fraction-free elimination.

A polynomial with integer coefficients is held as one integer, its value at w = 2**bits. With
enough bits the coefficients never meet, and Python's integers do the polynomial arithmetic.
"""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from ..._errors import DesignError

# Free unknowns take the values k / STEPS with |k| < STEPS.
STEPS = 16


class Elimination:
    """Triangular form of independent, consistent equations; `DesignError` if none is proper.

    `table` is [Q t] in fractions, of shape (equations, powers of w, unknowns + 1). Each pivot is
    the entry that vanishes least at w = 0 in all that remains of Q. Its row divided by it is then
    proper in Q, so a proper solution exists exactly if that holds for every t as well.
    """

    def __init__(self, table: NDArray[Any]) -> None:
        count = table.shape[2] - 1
        whole = [row * math.lcm(*(c.denominator for c in row.flat)) for row in table]
        # No coefficient of a minor exceeds the product of the rows' sums.
        bound = STEPS * (count + 1) * math.prod(int(abs(row).sum()) for row in whole)
        self._bits = bound.bit_length() + 1
        rows = [[self._pack(entry) for entry in row.T] for row in whole]

        self._pivots: list[tuple[int, list[int]]] = []
        self._determinant = 1
        while rows:
            order, column, index = min(
                (self._order(entry), column, index)
                for index, row in enumerate(rows)
                for column, entry in enumerate(row[:count])
                if entry
            )
            chosen = rows.pop(index)
            if chosen[-1] and (excess := order - self._order(chosen[-1])) > 0:
                raise DesignError(
                    f"every solution is improper (by degree {excess} or more)", "improper"
                )
            pivot, before = chosen[column], self._determinant
            rows = [
                [(pivot * a - row[column] * b) // before for a, b in zip(row, chosen, strict=True)]
                for row in rows
            ]
            self._pivots.append((column, chosen))
            self._determinant = pivot

    def solve(self, steps: Sequence[int]) -> tuple[list[list[int]], list[int]]:
        """Ascending coefficients (e, d) of x = e / d, where a free x[k] is steps[k] / STEPS."""
        d = STEPS * self._determinant
        e = [k * self._determinant for k in steps]
        for column, row in reversed(self._pivots):
            known = sum(row[k] * e[k] for k in range(len(e)) if k != column)
            e[column] = (row[-1] * d - known) // row[column]
        return [self._unpack(entry) for entry in e], self._unpack(d)

    def _pack(self, coefficients: NDArray[Any]) -> int:
        return sum(int(c) << (self._bits * k) for k, c in enumerate(coefficients))

    def _unpack(self, value: int) -> list[int]:
        coefficients, half = [], 1 << (self._bits - 1)
        while value:
            value, digit = divmod(value + half, 2 * half)
            coefficients.append(digit - half)
        return coefficients

    def _order(self, value: int) -> int:
        """The lowest power of w in a nonzero polynomial."""
        return ((value & -value).bit_length() - 1) // self._bits
