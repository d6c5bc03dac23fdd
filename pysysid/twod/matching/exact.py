"""Model matching decided in rational arithmetic, with each float read as a decimal or a ratio.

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
from .elimination import STEPS, Elimination
from .equations import (
    Compensators,
    Ratio,
    coefficient_equations,
    compensator,
    equations,
    joined,
    split_unknowns,
)

_DRAWS = 8
# So few ratios have terms this small that a rounded float all but never equals one.
_LARGEST_TERM = 100_000
# Up to this degree, solving for coefficients is quick, and gives the simplest solution.
_QUICK_DEGREE = 4
# Ranks over the functions show at this w, unless a solution has a pole at exactly 1 / w.
_PROBE = 2**31 - 1


def candidates(plant: Model, target: Model, max_degree: int | None) -> Iterator[Compensators]:
    """Proper solutions, those of low degree first; `DesignError` if there is none."""
    table = equations(_exact_ratio(plant), _exact_ratio(target))
    q, in_G = plant.n_inputs, plant.n_inputs * target.n_inputs
    found = False
    for x in _solutions(table, _QUICK_DEGREE if max_degree is None else max_degree):
        if max_degree is not None and _degree(x) > max_degree:
            if found:
                return
            raise DesignError(f"every solution exceeds max_degree = {max_degree}", "degree")
        found = True
        joint = joined(*_coefficients(x), q, in_G)
        yield Compensators(_to_floats(x[:in_G], q), _to_floats(x[in_G:], q), joint)


def _solutions(table: NDArray[Any], limit: int) -> Iterator[list[Any]]:
    """Vectors x of proper functions with Q x = t: of the least degree, if within `limit`, first."""
    sympy = import_extra("sympy", "exact")
    QQ, count = sympy.QQ, table.shape[2] - 1
    field = sympy.field("w", QQ)[0]

    probed = np.array([_PROBE**k for k in range(table.shape[1])], dtype=object) @ table
    columns = [column for column, _ in _echelon(QQ, probed)]
    if count in columns:
        ranks = f"Q has rank {len(columns) - 1}, and [Q t] rank {len(columns)}"
        raise DesignError(f"the equations are inconsistent ({ranks})", "inconsistent")
    table = table[[row for row, _ in _echelon(QQ, probed.T)]]  # the others follow from these

    simple = _least_degree(field, table, min(limit, _QUICK_DEGREE))
    yield from simple
    unique = len(columns) == count
    if simple and unique:
        return
    triangular = Elimination(table)
    found = (_functions(field, *triangular.solve(steps)) for steps in _choices(count, len(columns)))
    first = next(found)
    if not simple and not unique and limit > _QUICK_DEGREE:
        yield from _least_degree(field, table, min(limit, _degree(first)))
    yield first
    yield from found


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
    """Whether a float has digits to spare, and so stands for a number that is known exactly."""
    return _short_fraction(value) is not None


def _short_fraction(value: float) -> Fraction | None:
    """The number behind a float such as 2**-30, 0.1 or 1 / 3."""
    if math.ldexp(math.frexp(value)[0], 32).is_integer():
        return Fraction(value)
    if float(decimal := f"{value:.14g}") == value:
        return Fraction(decimal)
    ratio = Fraction(value).limit_denominator(_LARGEST_TERM)
    return ratio if abs(ratio.numerator) <= _LARGEST_TERM and float(ratio) == value else None


def _fractions(values: Array) -> NDArray[Any]:
    """Each float as the decimal that prints it, unless a shorter fraction lies behind it."""
    numbers = [_short_fraction(x) or Fraction(repr(x)) for x in values.ravel().tolist()]
    return np.array(numbers, dtype=object).reshape(values.shape)


def _functions(field: Any, e: Any, d: Any) -> list[Any]:
    """Each e[k] / d in its lowest terms, from ascending coefficients."""
    below, *above = (field.ring.from_list(list(c[::-1])) for c in (d, *e))
    return [field.new(numerator, below) for numerator in above]


def _choices(count: int, rank: int) -> list[list[int]]:
    """Values for `count` unknowns, in 1 / STEPS: zeros, then others if any unknown is free."""
    draws = np.random.default_rng(0).integers(1 - STEPS, STEPS, (_DRAWS * (rank < count), count))
    return [[0] * count, *draws.tolist()]


def _echelon(QQ: Any, system: NDArray[Any]) -> list[tuple[int, list[Any]]]:
    """Each pivot's column and row in the reduced echelon form of a matrix of fractions."""
    entries = [[QQ(c.numerator, c.denominator) for c in row] for row in system]
    matrix = import_extra("sympy.polys.matrices", "exact").DomainMatrix(entries, system.shape, QQ)
    reduced, columns = matrix.to_sparse().rref()
    return list(zip(columns, reduced.to_dense().to_list(), strict=False))


def _least_degree(field: Any, table: NDArray[Any], limit: int) -> list[list[Any]]:
    """Solutions over a common denominator of the least degree, if that is within `limit`."""
    QQ, solutions = field.domain, []
    for degree in range(limit + 1):
        system = coefficient_equations(table, degree)
        pivots, count = _echelon(QQ, system), system.shape[1] - 1
        if any(column == count for column, _ in pivots):
            continue
        for steps in _choices(count, len(pivots)):
            x = [QQ(k, STEPS) for k in steps]
            for column, row in pivots:
                x[column] += row[-1] - sum(a * b for a, b in zip(row, x, strict=False) if a)
            solutions.append(_functions(field, *split_unknowns(np.array(x, dtype=object), degree)))
        break
    return solutions


def _common_denominator(x: list[Any]) -> tuple[list[Any], Any]:
    """The numerators over the least common denominator, and that, which starts with 1."""
    d = functools.reduce(lambda a, b: a.lcm(b), (f.denom for f in x))
    d = d.quo_ground(d(0))
    return [f.numer * d.quo(f.denom) for f in x], d


def _degree(x: list[Any]) -> int:
    numerators, d = _common_denominator(x)
    return max(polynomial.degree() for polynomial in (*numerators, d))


def _coefficients(x: list[Any]) -> tuple[Array, Array]:
    """e and d of x = e / d, ascending."""
    numerators, d = _common_denominator(x)
    shape = (_degree(x) + 1,)
    *e, below = (padded(np.array(f.to_dense()[::-1], dtype=float), shape) for f in (*numerators, d))
    return np.array(e), below


def _to_floats(x: list[Any], rows: int) -> TransferFunction:
    return compensator(*_coefficients(x), rows)
