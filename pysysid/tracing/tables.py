"""Piecewise polynomials of a symbol: one search for the piece, then its entries in tables.

The search has no slope, so the derivatives are those of the piece. A knot belongs to the piece
that it starts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .symbol import Symbol


def search(x: Symbol, starts: Array) -> Symbol:
    """Which piece holds x. The first and the last go on for ever."""
    if not (starts[1:] >= starts[:-1]).all():
        x.refuse("it looks a value up in a table whose points do not ascend")
    return x.apply("search", Symbol(x.graph, x.graph.table(starts)))


def entry(place: Symbol, values: ArrayLike) -> Symbol:
    """``values.flat[place]``."""
    return place.apply("entry", Symbol(place.graph, place.graph.table(values)))


def within(x: Symbol, low: float, high: float, inside: Any, below: Any, above: Any) -> Symbol:
    """One of three values, by where x lies. Both ends count as inside."""
    return (x < low).apply(
        "where", below, x.lift(high).apply("less", x).apply("where", above, inside)
    )


def locate(point: Sequence[Symbol], starts: Sequence[Array]) -> tuple[Symbol, list[Symbol]]:
    """The flat index of the cell of a grid that holds a point, and the point's offsets in it."""
    cell, offsets = point[0].lift(0), []
    for x, axis in zip(point, starts, strict=True):
        piece = search(x, axis)
        cell = cell * len(axis) + piece
        offsets.append(x - entry(piece, axis))
    return cell, offsets


def polynomial(cell: Symbol, offsets: Sequence[Symbol], coefficients: Array) -> Symbol:
    """Horner's rule. `coefficients` has an axis of ascending powers for each offset, then cells."""
    if not offsets:
        return entry(cell, coefficients)
    total = cell.lift(0)
    for terms in coefficients[::-1]:
        total = total * offsets[0] + polynomial(cell, offsets[1:], terms)
    return total


def broken_line(x: Symbol, knots: Array, values: np.ndarray) -> Symbol:
    """Straight lines through the points, continued at both ends. `values` may hold symbols."""
    is_traced = any(isinstance(value, Symbol) for value in values)
    values = values if is_traced else values.astype(float)
    widths = np.diff(knots)
    slopes = np.diff(values) / np.where(widths > 0, widths, np.inf)
    # The last knot starts a piece too, so that its value is exact and its slope is not lost.
    slopes = np.append(slopes, slopes[-1:] if len(slopes) else 0.0)
    piece, (offset,) = locate([x], [knots])
    if not is_traced:
        return entry(piece, values) + offset.apply("chain", entry(piece, slopes))
    line = x.lift(np.nan)
    for i, (value, slope) in enumerate(zip(values, slopes, strict=True)):
        line = piece.apply("equal", i).apply("where", offset * slope + value, line)
    return line
