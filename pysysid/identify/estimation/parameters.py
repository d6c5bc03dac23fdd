"""A user's bounds and names for the parameters of a fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import Array


def checked_bounds(bounds: Any, theta0: Array) -> tuple[Array, Array]:
    """The lows and highs, from None, pairs or a ``scipy.optimize.Bounds``."""
    k = len(theta0)
    if bounds is None:
        return np.full(k, -math.inf), np.full(k, math.inf)
    try:
        if hasattr(bounds, "lb"):
            bounds = zip(np.broadcast_to(bounds.lb, k), np.broadcast_to(bounds.ub, k), strict=True)
        pairs = [
            (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) != k:
        raise ValueError(
            f"bounds must be {k} pair(s) (low, high), one for each parameter, or a "
            f"scipy.optimize.Bounds(lows, highs); got {bounds!r}"
        )
    for i, (low, high) in enumerate(pairs):
        if not low <= high:
            raise ValueError(f"bounds[{i}] must be (low, high) with low <= high; got {pairs[i]}")
        if not low <= theta0[i] <= high:
            raise ValueError(f"theta0[{i}] must lie in bounds[{i}], {pairs[i]}; got {theta0[i]:g}")
    lows, highs = np.array(pairs).T
    return lows, highs


def checked_names(names: Sequence[str] | None, count: int) -> list[str]:
    """The names, or theta[0], theta[1] and so on."""
    if names is None:
        return [f"theta[{i}]" for i in range(count)]
    labels = [names] if isinstance(names, str) else list(names)
    if len(labels) != count or not all(isinstance(label, str) for label in labels):
        raise ValueError(f"names must be {count} string(s), one for each parameter; got {names!r}")
    return labels
