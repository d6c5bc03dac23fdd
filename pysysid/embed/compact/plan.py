"""What the compact unit is to run: the same for an export and for its trial in the library."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ..._native.compact import MOST
from ...models.factors import covariance_factor
from ...tracing.expression import Tape

LONGEST_LAG = 2**24  # a float counts exactly this far
ROUNDING = 1e-13  # a smaller share of a standard deviation is the rounding of doubles


@dataclass(frozen=True)
class Plan:
    """`description` has the members of the C struct, of which those left out or None are zero.

    A struct is a dict, a list of structs is a list, a function is a tape, and an array's dtype
    tells its C type. `state` is the array that the calls work on, as its header lays it out.
    """

    description: dict[str, Any]
    state: Array
    capacities: dict[str, int]  # PSI_COMPACT_N and so on, by what follows that prefix


def require_room(**sizes: int) -> None:
    for what, size in sizes.items():
        if size > MOST:
            raise ValueError(
                f"a float32 or steady export takes at most {MOST} {what}; this one has {size}"
            )


def require_float_range(plan: Plan) -> None:
    largest = np.finfo(np.float32).max
    for values in _numbers([plan.description, plan.state]):
        if (beyond := values[np.isfinite(values) & (abs(values) > largest)]).size:
            raise ValueError(
                f"the number {beyond[0]:g} in this model or its state is beyond float32, which "
                f"ends at {largest:.2g}. Choose other units"
            )


def _numbers(member: Any) -> Iterator[Array]:
    if isinstance(member, Tape):
        member = [member.constants, *member.tables]
    if isinstance(member, (dict, list)):
        for each in member.values() if isinstance(member, dict) else member:
            yield from _numbers(each)
    elif member is not None:
        yield np.ravel(member).astype(float)


def packed_factor(covariance: Array) -> Array:
    """A covariance as compact_factor.h holds it."""
    return packed_product(covariance_factor(covariance))


def packed_product(root: Array) -> Array:
    """The same for ``root @ root.T``, by Gram-Schmidt. What is zero but for rounding is zero."""
    rows, columns = root.copy(), []
    least = ROUNDING * np.linalg.norm(root, axis=1)
    for k, row in enumerate(rows):
        column, std = np.zeros(len(rows) - k), np.linalg.norm(row)
        if std > least[k]:
            shared = rows[k + 1 :] @ row / std
            column[0], column[1:] = std**2, np.where(abs(shared) > least[k + 1 :], shared / std, 0)
            rows[k + 1 :] -= np.outer(shared / std, row)
        columns.append(column)
    return np.concatenate(columns)


def dead_time(options: dict[str, Any]) -> tuple[Any, Array]:
    """A Kalman filter's lags, and its line as compact_base.h lays it out."""
    if "waiting" not in options:
        return None, np.zeros(0)
    lags = np.array(options["model"]._lags, np.uintp)
    if lags.max() > LONGEST_LAG:
        raise ValueError(
            f"a float32 or steady export takes a dead time of at most {LONGEST_LAG:,} samples; "
            f"this one has {lags.max():,}"
        )
    return lags, np.insert(options["waiting"], (np.cumsum(lags) - lags).astype(int), 0.0)
