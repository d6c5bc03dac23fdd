"""Polynomials in two delays: ``c[i, j]`` multiplies z1**-i z2**-j, and may be a matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import NumericalError
from ..models.structure import characteristic_1d
from .scaling import balanced_matrix, equilibrate, power_of_two

# The share of its largest coefficient by which a separable polynomial may miss being a product.
_SEPARABLE = 1e-13
# The rounding error of interpolation, per state, as a share of the largest value.
_NOISE = 2 * np.finfo(float).eps


def padded(c: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """`c` with zeros appended along its leading axes, up to `shape`."""
    result = np.zeros((*shape, *c.shape[len(shape) :]), dtype=c.dtype)
    result[tuple(slice(size) for size in c.shape)] = c
    return result


def trimmed(c: NDArray[Any]) -> NDArray[Any]:
    """`c` without trailing zero rows and columns."""
    rows, columns = np.nonzero(c)[:2]
    return c[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]


def multiply(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """The product of a scalar polynomial `a` and any `b`, in their own number type."""
    rows, columns = b.shape[:2]
    result = padded(0 * b, (len(a) + rows - 1, a.shape[1] + columns - 1))
    for i, j in np.argwhere(a):
        result[i : i + rows, j : j + columns] += a[i, j] * b
    return result


def evaluate(c: Array, z1: NDArray[Any], z2: NDArray[Any]) -> NDArray[np.complex128]:
    """A matrix polynomial at points that broadcast together; the matrix axes come last."""
    inner = np.tensordot(z1[..., None] ** -np.arange(len(c)), c, axes=1)
    return np.einsum("...j,...jpq->...pq", z2[..., None] ** -np.arange(c.shape[1]), inner)


def factors(den: Array) -> tuple[Array, Array] | None:
    """The factors in z1 and z2, each starting with 1, of den / den[0, 0]; None if it has none."""
    den = den / den[0, 0]
    separable = abs(den - np.outer(den[:, 0], den[0])).max() <= _SEPARABLE * abs(den).max()
    return (den[:, 0], den[0]) if separable else None


def characteristic(A: Array, n_h: int) -> Array:
    """det(I - W A)."""
    if not (A[:n_h, n_h:].any() and A[n_h:, :n_h].any()):
        with np.errstate(all="ignore"):
            blocks = A[:n_h, :n_h], A[n_h:, n_h:]
            return _require_finite(np.outer(*map(characteristic_1d, blocks)))
    result = _interpolate(balanced_matrix(A), n_h, len(A))
    result[0, 0] = 1.0
    return result


def numerator(A: Array, B: Array, C: Array, D: Array, n_h: int) -> Array:
    """The matrix polynomial det(I - W A) H, with the axes (p, q) last."""
    scaled, n = equilibrate(A, B, C), len(A)
    result = characteristic(A, n_h)[:, :, None, None] * D
    bordered = padded(scaled.A, (n + 1, n + 1))
    for row, column in np.ndindex(D.shape):
        bordered[:n, n], bordered[n, :n] = scaled.B[:, column], -scaled.C[row]
        part = _interpolate(bordered, n_h, n) * (scaled.outputs[row] / scaled.inputs[column])
        part[0, 0] = 0.0
        entry = result[:, :, row, column]
        entry += part
        entry[abs(entry) <= _NOISE * n * abs(part)] = 0.0
    return result


def _interpolate(M: Array, n_h: int, n: int) -> Array:
    """det(E - W M) from its values on two circles. Coefficients at rounding level become zero.

    E is the identity on the n states. Any further row has E = 0 and W = 1.
    """
    direction = np.repeat([0, 1, 2], [n_h, n - n_h, len(M) - n])
    E = np.diag(direction < 2).astype(float)
    powers = np.arange(n_h + 1), np.arange(n - n_h + 1)
    radii = _mean_growth(M[:n_h, :n_h]), _mean_growth(M[n_h:n, n_h:n])
    w1, w2 = (np.exp(-2j * np.pi * k / len(k)) / r for k, r in zip(powers, radii, strict=True))
    W = np.stack(np.broadcast_arrays(w1[:, None], w2, 1.0), axis=-1)[..., direction]
    with np.errstate(all="ignore"):
        values = np.array([np.linalg.det(E - line[..., None] * M) for line in W])
        result = np.fft.ifft2(values).real
        result[abs(result) <= _NOISE * n * abs(values).max()] = 0.0
        result *= np.outer(radii[0] ** powers[0], radii[1] ** powers[1])
    return _require_finite(result)


def _require_finite(c: Array) -> Array:
    if not np.isfinite(c).all():
        raise NumericalError("the coefficients of the model's polynomials overflow")
    return c


def _mean_growth(A: Array) -> float:
    """A radius at which large poles do not swamp the leading coefficients."""
    moduli = np.maximum(abs(np.linalg.eigvals(A)), 1.0)
    return float(power_of_two(np.exp(np.log(moduli).sum() / max(len(A), 1))))
