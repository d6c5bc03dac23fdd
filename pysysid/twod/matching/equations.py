"""The linear equations of model matching, in floats or in fractions.

With H = Np / a and the target Nm / am, (I - H K)^-1 H G is the target only if

    am Np G + Np K Nm = a Nm

G and K depend on z2 alone, so each power of z1 gives an equation Q(w) x = t(w) in w = 1 / z2.
x lists the entries of G and then those of K, row by row.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..polynomials import multiply, padded, trimmed
from ..transfer_function import TransferFunction


class Ratio(NamedTuple):
    """A transfer matrix in the delays: num (I, J, p, q) over den (K, L)."""

    num: NDArray[Any]
    den: NDArray[Any]


class Compensators(NamedTuple):
    """Compensators that solve the equations, each in its lowest terms, and [G K] over one d."""

    G: TransferFunction
    K: TransferFunction
    joint: TransferFunction


def equations(plant: Ratio, target: Ratio) -> NDArray[Any]:
    """[Q t], of shape (equations, powers of w, unknowns + 1)."""
    (Np, a), (Nm, am) = (map(trimmed, ratio) for ratio in (plant, target))
    (p, q), r = Np.shape[2:], Nm.shape[3]
    columns = []
    for row, column in np.ndindex(q, r):
        reach = multiply(am, Np[:, :, :, row])
        columns.append(reach[..., None] * (np.arange(r) == column).astype(int))
    for row, column in np.ndindex(q, p):
        loops = [multiply(Np[:, :, output, row], Nm[:, :, column]) for output in range(p)]
        columns.append(np.stack(loops, axis=2))
    columns.append(multiply(a, Nm))
    shape = tuple(np.max([column.shape[:2] for column in columns], axis=0))
    table = np.stack([padded(column, shape) for column in columns], axis=-1)
    table = table.transpose(0, 2, 3, 1, 4).reshape(-1, shape[1], len(columns))
    return table[(table != 0).any(axis=(1, 2))]


def coefficient_equations(table: NDArray[Any], degree: int) -> NDArray[Any]:
    """[M b] for x = e / d, of this degree in w with d(0) = 1: Q e = t d reads M unknowns = b.

    The unknowns are the coefficients of each entry of e in turn, then those of d after its 1.
    """
    count, powers, width = table.shape
    shifted = np.zeros((count, powers + degree, width, degree + 1), dtype=table.dtype)
    for k in range(degree + 1):
        shifted[:, k : k + powers, :, k] = table
    by_t = shifted[:, :, -1].copy()
    shifted[:, :, -1, :-1], shifted[:, :, -1, -1] = -by_t[..., 1:], by_t[..., 0]
    return shifted.reshape(-1, width * (degree + 1))


def split_unknowns(unknowns: NDArray[Any], degree: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """e (entries, degree + 1) and d (degree + 1,)."""
    count = len(unknowns) - degree
    return unknowns[:count].reshape(-1, degree + 1), np.append(1, unknowns[count:])


def compensator(e: NDArray[Any], d: NDArray[Any], rows: int) -> TransferFunction:
    """The matrix with this many rows whose entries, row by row, are e / d."""
    num = e.T.reshape(1, e.shape[1], rows, -1)
    return TransferFunction(num.astype(float), d[None].astype(float))


def joined(e: NDArray[Any], d: NDArray[Any], rows: int, in_G: int) -> TransferFunction:
    """[G K], where the first `in_G` entries are those of G."""
    G, K = (compensator(part, d, rows) for part in np.split(e, [in_G]))
    return TransferFunction(np.concatenate([G._num, K._num], axis=3), G.den)
