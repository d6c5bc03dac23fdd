"""Roesser models read off the coefficients of a transfer matrix."""

import numpy as np

from .. import _checks, _limits
from .._checks import Array
from . import polynomials
from .roesser import Roesser


def companion(monic: Array) -> Array:
    """Ones above the diagonal, and the (descending) coefficients reversed in the last row."""
    matrix = np.eye(len(monic) - 1, k=1)
    matrix[-1:] = -monic[:0:-1]
    return matrix


def realize_fraction(num: Array, den: Array) -> Roesser:
    """num (I, J, p, q) over den (K, L), both in the delays."""
    num, den = polynomials.trimmed(num) / den[0, 0], polynomials.trimmed(den) / den[0, 0]
    rows, columns, p, q = np.maximum(num.shape, (*den.shape, 1, 1)).tolist()
    order = (rows - 1) * q + (columns - 1) * p
    _checks.integer(order, "the order of a transfer function", 0, _limits.GRID_STATES)
    separable = polynomials.factors(den)
    return _separable(num, *separable) if separable else _general(num, den)


def _separable(num: Array, den_h: Array, den_v: Array) -> Roesser:
    """Controller form along i, once for each input; observer form along j, for each output."""
    p, q = num.shape[2:]
    n, m = max(len(num), len(den_h)) - 1, max(num.shape[1], len(den_v)) - 1
    den_h, den_v = polynomials.padded(den_h, (n + 1,)), polynomials.padded(den_v, (m + 1,))
    ascending = polynomials.padded(num, (n + 1, m + 1))[::-1, ::-1]

    # Block (j, i) multiplies z1**i z2**j. Dividing by each denominator leaves the remainders.
    R = ascending.transpose(1, 2, 0, 3).reshape((m + 1) * p, (n + 1) * q).copy()
    h, v = n * q, m * p
    R[:, :h] -= np.kron(den_h[:0:-1], R[:, h:])
    R[:v] -= np.kron(den_v[:0:-1, None], R[v:])

    A11, A22 = np.kron(companion(den_h), np.eye(q)), np.kron(companion(den_v).T, np.eye(p))
    A = np.block([[A11, np.zeros((h, v))], [R[:v, :h], A22]])
    B = np.vstack([np.eye(h, q, k=q - h), R[:v, h:]])
    C = np.hstack([R[v:, :h], np.eye(p, v, k=v - p)])
    return Roesser(A + 0.0, B, C, R[v:, h:], n_h=h)  # adding zero turns -0.0 into 0.0


def _general(num: Array, den: Array) -> Roesser:
    """A delay line of s = u / den along i, and two chains along j that sum den and num."""
    p, q = num.shape[2:]
    n = max(len(num), len(den)) - 1
    h, f, g = n * q, (den.shape[1] - 1) * q, (num.shape[1] - 1) * p
    size = h + f + g

    def taps(c: Array) -> Array:
        """Block (l, k) is the coefficient of z1**-k z2**-l."""
        return polynomials.padded(c, (n + 1,)).transpose(1, 2, 0, 3).reshape(-1, h + q)

    # Each signal is a matrix that acts on [x; u].
    delayed, den_chain, num_chain, u = np.split(np.eye(size + q), [h, h + f, size])
    a, b = taps(den[:, :, None, None] * np.eye(q)), taps(num)
    line = np.vstack([u - a[:q, q:] @ delayed - den_chain[:q], delayed])
    den_sums = a[q:] @ line + polynomials.padded(den_chain[q:], (f,))
    num_sums = b @ line + polynomials.padded(num_chain, (g + p,))
    step, y = np.vstack([line[:h], den_sums, num_sums[p:]]), num_sums[:p]
    return Roesser(step[:, :size], step[:, size:], y[:, :size], y[:, size:], n_h=h)
