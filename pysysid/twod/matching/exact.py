"""Model matching decided in rational arithmetic, with each float read as its decimal.

In w = 1 / z2, a function is proper if it has no pole at w = 0.
"""

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import DesignError, import_extra
from ..base import Model
from ..polynomials import padded
from ..transfer_function import TransferFunction
from .equations import (
    Candidate,
    Ratio,
    coefficient_equations,
    compensator,
    equations,
    split_unknowns,
)

_DRAWS = 8
# Up to this degree, solving for coefficients is much quicker than elimination over functions.
_QUICK_DEGREE = 4
# Ranks over the functions show at this w, unless a solution has a pole at exactly 1 / w.
_PROBE = 2**31 - 1


def candidates(plant: Model, target: Model, max_degree: int | None) -> Iterator[Candidate]:
    """Proper solutions, those of least degree first; `DesignError` if there is none."""
    table = equations(_exact_ratio(plant), _exact_ratio(target))
    q, in_G = plant.n_inputs, plant.n_inputs * target.n_inputs
    least = math.inf
    for x in _solutions(table):
        degree = _degree(x)
        least = min(least, degree)
        if max_degree is None or degree <= max_degree:
            yield Candidate(_to_floats(x[:in_G], q), _to_floats(x[in_G:], q))
        elif least > max_degree:
            raise DesignError(
                f"the compensators need degree {least}, above max_degree = {max_degree}", "degree"
            )


def _solutions(table: NDArray[Any]) -> Iterator[list[Any]]:
    """Vectors x of proper functions with Q x = t. The first has the least degree."""
    sympy = import_extra("sympy", "exact")
    QQ, count = sympy.QQ, table.shape[2] - 1
    field = sympy.field("w", QQ)[0]

    powers = np.array([_PROBE**k for k in range(table.shape[1])], dtype=object)
    columns = [column for column, _ in _echelon(QQ, powers @ table)]
    if count in columns:
        raise _inconsistent(len(columns) - 1)
    simple = _least_degree(field, table, range(_QUICK_DEGREE + 1))
    yield from simple
    if simple and len(columns) == count:
        return

    pivots = _eliminate([[_function(field, entry) for entry in row.T] for row in table], count)
    found = [_substitute(pivots, list(map(field, free))) for free in _choices(QQ, count, pivots)]
    if len(pivots) < count and not simple:  # of many solutions, these need not be the simplest
        yield from _least_degree(field, table, range(_degree(found[0])))
    yield from found


def _inconsistent(rank: int) -> DesignError:
    return DesignError(
        f"the equations are inconsistent (Q has rank {rank}, and [Q t] rank {rank + 1})",
        "inconsistent",
    )


def _exact_ratio(model: Model) -> Ratio:
    if isinstance(model, TransferFunction):
        return Ratio(_fractions(model._num), _fractions(model.den))

    # Leverrier's recursion in two variables; `adjugate` is a coefficient of adj(I - W A) W.
    model = model.to_roesser()
    A, B, C, D = map(_fractions, (model.A, model.B, model.C, model.D))
    n, shape = model.n_h, (model.n_h + 1, model.n_v + 1)
    num, den = np.zeros(shape + D.shape, dtype=object), np.zeros(shape, dtype=object)
    terms: dict[tuple[int, int], NDArray[Any]] = {}
    zero = np.zeros_like(A)
    for i, j in np.ndindex(shape):
        before_h, before_v = terms.get((i - 1, j), zero), terms.get((i, j - 1), zero)
        adjugate = np.hstack([before_h[:, :n], before_v[:, n:]])
        product = adjugate @ A
        den[i, j] = Fraction(-np.trace(product), i + j) if i + j else Fraction(1)
        terms[i, j] = product + den[i, j] * np.eye(len(A), dtype=object)
        num[i, j] = C @ adjugate @ B + den[i, j] * D
    return Ratio(num, den)


def is_short(value: float) -> bool:
    """Whether a float has digits to spare, as a decimal or in binary, and so is not rounded."""
    return float(f"{value:.14g}") == value or _is_short_binary(value)


def _is_short_binary(value: float) -> bool:
    return math.ldexp(math.frexp(value)[0], 32).is_integer()


def _fractions(values: Array) -> NDArray[Any]:
    """Each float as the decimal that prints it, unless it is exact in binary, like 2**-30."""
    numbers = [Fraction(x if _is_short_binary(x) else repr(x)) for x in values.ravel().tolist()]
    return np.array(numbers, dtype=object).reshape(values.shape)


def _function(field: Any, coefficients: NDArray[Any]) -> Any:
    """The polynomial in w with these ascending rational coefficients."""
    QQ = field.domain
    return field(field.ring.from_list([QQ(c.numerator, c.denominator) for c in coefficients[::-1]]))


def _order(f: Any) -> int:
    """The degree of a nonzero function in z2, numerator less denominator."""
    return f.denom.tail_degree() - f.numer.tail_degree()


def _eliminate(rows: list[list[Any]], count: int) -> list[tuple[int, list[Any]]]:
    """Gaussian elimination on [Q t]: each pivot's column, and its row divided by it.

    The pivot is the entry of greatest degree in all that remains of Q. A row divided by it is
    then proper, and the solution is proper exactly if every such t is.
    """
    pivots = []
    while entries := [
        (-_order(row[column]), len(row[column].numer), column, index)
        for index, row in enumerate(rows)
        for column in range(count)
        if row[column]
    ]:
        *_, column, index = min(entries)
        chosen = rows.pop(index)
        chosen = [entry / chosen[column] for entry in chosen]
        pivots.append((column, chosen))
        rows = [
            [a - row[column] * b if b else a for a, b in zip(row, chosen, strict=True)]
            if row[column]
            else row
            for row in rows
        ]
    if any(row[-1] for row in rows):
        raise _inconsistent(len(pivots))
    excess = max((_order(row[-1]) for _, row in pivots if row[-1]), default=0)
    if excess > 0:
        raise DesignError(
            f"every solution is improper (a numerator exceeds its denominator by degree {excess})",
            "improper",
        )
    return pivots


def _choices(QQ: Any, count: int, pivots: Any) -> Iterator[list[Any]]:
    """Values for `count` unknowns: zeros, then some small constants if any of them is free."""
    yield [QQ(0)] * count
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS if len(pivots) < count else 0):
        yield [QQ(int(k), 16) for k in rng.integers(-15, 16, count)]


def _substitute(pivots: list[tuple[int, list[Any]]], x: list[Any]) -> list[Any]:
    """Complete `x`, which holds the free unknowns."""
    for column, row in reversed(pivots):
        x[column] = row[-1] - sum(row[k] * x[k] for k in range(len(x)) if k != column and row[k])
    return x


def _echelon(QQ: Any, system: NDArray[Any]) -> list[tuple[int, list[Any]]]:
    """The pivots of a matrix of fractions, as `_eliminate` lists them."""
    entries = [[QQ(c.numerator, c.denominator) for c in row] for row in system]
    matrix = import_extra("sympy.polys.matrices", "exact").DomainMatrix(entries, system.shape, QQ)
    reduced, columns = matrix.to_sparse().rref()
    return list(zip(columns, reduced.to_dense().to_list(), strict=False))


def _least_degree(field: Any, table: NDArray[Any], degrees: range) -> list[list[Any]]:
    """Solutions over a common denominator of the first of these degrees that has any."""
    for degree in degrees:
        system = coefficient_equations(table, degree)
        pivots, count = _echelon(field.domain, system), system.shape[1] - 1
        if all(column < count for column, _ in pivots):
            values = (_substitute(pivots, free) for free in _choices(field.domain, count, pivots))
            ratios = (split_unknowns(np.array(x, dtype=object), degree) for x in values)
            return [[_function(field, f) / _function(field, d) for f in e] for e, d in ratios]
    return []


def _common_denominator(x: list[Any]) -> tuple[list[Any], Any]:
    """The numerators over the least common denominator, and that, which starts with 1."""
    d = functools.reduce(lambda a, b: a.lcm(b), (f.denom for f in x))
    d = d.quo_ground(d(0))
    return [f.numer * d.quo(f.denom) for f in x], d


def _degree(x: list[Any]) -> int:
    numerators, d = _common_denominator(x)
    return max(polynomial.degree() for polynomial in (*numerators, d))


def _to_floats(x: list[Any], rows: int) -> TransferFunction:
    numerators, d = _common_denominator(x)
    shape = (_degree(x) + 1,)
    *e, below = (padded(np.array(f.to_dense()[::-1], dtype=float), shape) for f in (*numerators, d))
    return compensator(np.array(e), below, rows)
