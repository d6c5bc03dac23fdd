"""Turns arguments into checked numbers and C-contiguous float64 arrays.

Results may share memory with the argument; `frozen` makes the copy that an object keeps.
"""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._native import core

Array = NDArray[np.float64]

# Asymmetry or negative eigenvalue that a correlation matrix may owe to rounding.
COVARIANCE_TOLERANCE = 1e-9


def frozen(array: Any) -> NDArray[Any]:
    """A read-only, C-contiguous copy."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def _as_floats(value: Any, name: str) -> Array:
    if value is None:
        raise TypeError(f"{name} must be an array of real numbers; got None")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _as_floats(value.data, name))
    if isinstance(value, (list, tuple)) and np.ma.MaskedArray in map(type, value):
        value = [_as_floats(row, name) for row in value]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; its rows differ") from error
    if array.dtype.kind == "O":
        if hasattr(value, "isna"):  # pandas, whose nullable columns hold NA objects
            array = np.where(np.asarray(value.isna()), np.nan, array)
        for item in array.flat:
            if isinstance(item, (str, bytes, complex)) or not hasattr(item, "__float__"):
                raise TypeError(f"{name} must hold real numbers; got {type(item).__name__}")
    elif array.dtype.kind not in "fiub":
        kind = {"c": "complex values", "U": "text", "S": "text"}.get(array.dtype.kind, array.dtype)
        raise TypeError(f"{name} must hold real numbers; got {kind}")
    return np.asarray(array, dtype=np.float64, order="C")


def real_array(value: Any, name: str, *, nan_ok: bool = False) -> Array:
    """Any shape. Masked entries become NaN; infinity is refused, and NaN unless `nan_ok`."""
    array = _as_floats(value, name)
    if not array.flags.aligned:
        array = array.copy()
    if core.surely_finite(array, nan_ok):
        return array
    if (faults := np.isinf(array) if nan_ok else ~np.isfinite(array)).any():
        index = np.argwhere(faults)[0].tolist()
        place = f"{name}{index}" if index else name
        expected = "finite, or NaN where not measured" if nan_ok else "finite"
        raise ValueError(f"{name} must be {expected}; {place} is {array[tuple(index)]}")
    return array


def vector(value: Any, name: str, size: int | None = None, *, nan_ok: bool = False) -> Array:
    """Shape (size,). A scalar is a vector of one."""
    if value is None and size is not None:
        if size == 0:
            return np.empty(0)
        raise ValueError(f"{name} is required, with shape ({size},); got None")
    array = real_array(value, name, nan_ok=nan_ok)
    if array.ndim > 1 or size not in (None, array.size):
        expected = "be one-dimensional" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} must {expected}; got shape {array.shape}")
    return array.reshape(-1)


def series(
    value: Any,
    name: str,
    channels: int | None = None,
    length: int | None = None,
    *,
    nan_ok: bool = False,
) -> Array:
    """Shape (length, channels), time first. A 1-D array is one channel; None is no channels."""
    expected = f"({'T' if length is None else length}, {'n' if channels is None else channels})"
    if value is None and length is not None:
        if not channels:
            return np.empty((length, 0))
        raise ValueError(f"{name} is required, with shape {expected}; got None")
    array = real_array(value, name, nan_ok=nan_ok)
    table = array[:, None] if array.ndim == 1 else array
    if (
        table.ndim != 2
        or length not in (None, len(table))
        or channels not in (None, table.shape[1])
    ):
        raise ValueError(f"{name} must have shape {expected}, time first; got shape {array.shape}")
    return table


def matrix(
    value: Any, name: str, rows: int | None, columns: int | None, *, varying: bool = False
) -> Array:
    """Shape (rows, columns), where None is any number; with `varying`, also (T, rows, columns).

    A scalar is 1 x 1, and a 1-D array is the one row or column that fits.
    """
    given = array = real_array(value, name)
    if array.ndim < 2:
        is_row = rows in (None, 1) and columns == array.size
        array = array.reshape((1, -1) if is_row else (-1, 1))
    fits = rows in (None, array.shape[-2]) and columns in (None, array.shape[-1])
    if not fits or array.ndim > 2 + varying or (array.ndim == 3 and len(array) == 0):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"{name} must have shape ({expected}); got shape {given.shape}")
    return array


def covariance(value: Any, name: str, size: int, *, varying: bool = False) -> Array:
    """A symmetric positive semidefinite (size, size) matrix, from a scalar, diagonal or matrix."""
    array = real_array(value, name)
    if array.shape in ((), (size,)):
        variances, array = array, np.zeros((size, size))
        array.ravel()[:: size + 1] = variances
    elif array.shape[-2:] != (size, size) or array.ndim > 2 + varying or (size and not array.size):
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}); "
            f"got shape {array.shape}"
        )
    require_semidefinite(array, name)
    transposed = array.swapaxes(-1, -2)
    if array.tobytes() == transposed.tobytes():
        return array.copy()
    return np.where(array == transposed, array, array / 2 + transposed / 2)


def require_semidefinite(array: Array, name: str) -> None:
    """Check a matrix, or a stack of them, as correlations, so that units do not matter."""

    def refuse(faults: NDArray[np.bool_], problem: str) -> None:
        if faults.any():
            place = f"{name}[{np.argwhere(faults)[0, 0]}]" if array.ndim == 3 else "it"
            raise ValueError(f"{name} must be symmetric positive semidefinite; {place} {problem}")

    if core.surely_semidefinite(array):
        return
    variances = np.diagonal(array, axis1=-2, axis2=-1)
    refuse(variances < 0, "has a negative variance")
    scale = np.sqrt(variances)
    bound = scale[..., :, None] * scale[..., None, :]
    refuse(abs(array - array.swapaxes(-1, -2)) > COVARIANCE_TOLERANCE * bound, "is not symmetric")
    indefinite = "is indefinite: it has a negative eigenvalue"
    refuse(abs(array) > (1 + COVARIANCE_TOLERANCE) * bound, indefinite)
    correlation = array / np.where(bound > 0, bound, 1.0)
    refuse(np.linalg.eigvalsh(correlation) < -COVARIANCE_TOLERANCE * array.shape[-1], indefinite)


def integer(value: Any, name: str, minimum: int = 0, maximum: int | None = None) -> int:
    """A whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}; got {value}")
    return int(value)


def number(
    value: Any, name: str, *, minimum: float | None = None, above: float | None = None
) -> float:
    """A finite real scalar, at least `minimum` and greater than `above`."""
    if value is None:
        raise TypeError(f"{name} must be a number; got None")
    array = real_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number; got shape {array.shape}")
    scalar = float(array)
    if minimum is not None and scalar < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}; got {scalar}")
    if above is not None and scalar <= above:
        raise ValueError(f"{name} must be greater than {above:g}; got {scalar}")
    return scalar


def probabilities(value: Any, name: str) -> Array:
    """Any shape, with entries from 0 to 1."""
    p = real_array(value, name)
    if p.size and not 0 <= p.min() <= p.max() <= 1:
        raise ValueError(f"{name} must lie in [0, 1]; got {p.min() if p.min() < 0 else p.max()}")
    return p


def flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """One of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value
