"""Multi-indices, the tables that order them, and the rearrangement formula."""

from __future__ import annotations

import functools
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._native.hermite_terms import MAX_DEGREE, MAX_ENTRIES, Terms

Index = tuple[int, ...]


@functools.lru_cache(maxsize=32)
def table(dims: int, degree: int) -> Terms:
    """All multi-indices of `dims` entries up to `degree`. Lower degrees come first."""
    if degree > MAX_DEGREE or count(dims, degree) * dims > MAX_ENTRIES:
        raise ValueError(
            f"order {degree} in {dims} dimensions is too large: the order must be at most "
            f"{MAX_DEGREE}, and the number of terms times the dimension at most {MAX_ENTRIES:,}"
        )
    return Terms(dims, degree)


def count(dims: int, degree: int) -> int:
    """How many multi-indices have at most this degree."""
    return math.comb(dims + degree, dims) if degree >= 0 else 0


def place(index: Index) -> int:
    """Where a multi-index stands in every table that has it."""
    tails = (sum(index[k:]) for k in range(len(index)))
    return sum(count(len(index) - k, tail - 1) for k, tail in enumerate(tails))


def multi_index(value: Any, name: str, dims: int | None = None) -> Index:
    """A tuple of whole numbers from 0 up. A lone number is a tuple of one."""
    entries = [value] if isinstance(value, numbers.Number) else value
    if not isinstance(entries, (tuple, list, np.ndarray)):
        raise TypeError(f"{name} must be a tuple of integers; got {value!r}")
    index = tuple(_checks.integer(entry, f"each entry of {name}") for entry in entries)
    if not index or dims not in (None, len(index)):
        raise ValueError(
            f"{name} must have one entry for each of {dims or 'the'} axes; got {index}"
        )
    return index


def by_index(terms: Terms, series: Array, first: int = 0) -> dict[Index, float]:
    """The non-zero entries of a series, from place `first` on."""
    places = first + np.flatnonzero(series[first:])
    return dict(
        zip(map(tuple, terms.powers[places].tolist()), series[places].tolist(), strict=True)
    )


def rearrange(index: int | Index, a: ArrayLike, B: ArrayLike) -> dict[Index, float]:
    """Rewrite a Hermite polynomial of y = a + B z in the Hermite polynomials of z.

    This is the rearrangement formula. It makes polynomials that are orthogonal under one
    Gaussian weight into those of another, which turns integrals of their products into sums::

        He_index(a + B z) = sum of sigma[m] He_m(z),  over |m| <= |index|

    He_m(z) is the product of the probabilists' polynomials He_m[k](z[k]).

    Parameters
    ----------
    index : tuple of r integers
    a, B : (r,), (r, n)

    Returns
    -------
    dict
        The non-zero sigma, keyed by m, a tuple of n integers.

    References
    ----------
    Horimoto, K., Mori, T., Okita, T. and Tanaka, S. A posteriori probability density of system
    described by functional expansion (in Japanese).

    Examples
    --------
    >>> from pysysid.hermite import rearrange
    >>> rearrange((2,), [1.0], [[2.0]])
    {(0,): 4.0, (1,): 4.0, (2,): 4.0}
    """
    index = multi_index(index, "index")
    a, B = _checks.vector(a, "a", len(index)), _checks.matrix(B, "B", len(index), None)
    if not B.size:
        raise ValueError(f"B must have at least one column; got shape {B.shape}")
    source, target = table(len(index), sum(index)), table(B.shape[1], sum(index))
    single = np.zeros(source.count)
    single[place(index)] = 1.0
    sigma = source.rearrange(single, a, B, target)
    if not np.isfinite(sigma).all():
        raise ValueError(f"a and B are too large: the coefficients of He_{index} overflow")
    return by_index(target, sigma)
