"""Puts logs that have their own clocks into one record."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._checks import Array
from .._errors import warn
from .clock import Indices
from .interpolation import input_at
from .record import HOLDS, Record


def merge(records: Any, inputs: Any, hold: Any) -> Record:
    if not isinstance(records, (list, tuple)) or not all(isinstance(r, Record) for r in records):
        raise TypeError(f"records must be a list of Records; got {records!r:.80}")
    if not records:
        raise ValueError("records must hold at least one Record; got an empty list")
    output_names = _distinct([record.output_names for record in records], "y")
    input_names = _distinct([record.input_names for record in records], "u")
    moved = [inputs] if isinstance(inputs, str) else list(inputs)
    if not set(moved) < set(output_names) or len(set(moved)) < len(moved):
        raise ValueError(f"inputs must name some of {output_names}, and not all; got {moved}")
    origin, times = _on_one_axis(records)
    t, rows = _common_rows(times)

    # Each channel by name: its record, its rows in the result, and its values.
    sources = list(zip(records, rows, strict=True))
    outputs = [(r, at, column) for r, at in sources for column in r.y.T]
    measured = dict(zip(output_names, outputs, strict=True))
    driving = [(r, at, column) for r, at in sources for column in r.u.T]
    driving += [measured.pop(name) for name in moved]
    input_names += moved
    hold = _common_hold([record.hold for record, _, _ in driving], hold)

    y = np.full((len(t), len(measured)), np.nan)
    for column, (_, at, values) in zip(y.T, measured.values(), strict=True):
        column[at] = values
    u = np.empty((len(t), len(driving)))
    for column, (_, at, values), name in zip(u.T, driving, input_names, strict=True):
        known = ~np.isnan(values)
        column[:] = _input(t, at[known], values[known], hold, name)
    names: dict[str, Any] = {"output_names": list(measured), "input_names": input_names}
    return Record(y, u, t=t, hold=hold, origin=origin, **names)


def _distinct(groups: Sequence[Sequence[str]], letter: str) -> list[str]:
    """Default names are numbered anew, and one that several records use gets their numbers."""
    names = [(name, i) for i, group in enumerate(groups, 1) for name in group]
    names = [
        (f"{letter}{k}" if re.fullmatch(rf"{letter}\d+", name) else name, i)
        for k, (name, i) in enumerate(names, 1)
    ]
    uses = Counter(name for name, _ in names)
    distinct = [name if uses[name] == 1 else f"{name}_{i}" for name, i in names]
    if len(set(distinct)) < len(distinct):
        raise ValueError(f"the channels of each record must have distinct names; got {distinct}")
    return distinct


def _common_hold(holds: Sequence[str], chosen: Any) -> str:
    if chosen is not None:
        return _checks.choice(chosen, "hold", HOLDS)
    if len(set(holds)) > 1:
        raise ValueError(
            f"a record has one hold, but the inputs have {sorted(set(holds))}; choose with hold=..."
        )
    return holds[0] if holds else "zero"


def _on_one_axis(records: Sequence[Record]) -> tuple[np.datetime64 | None, list[Array]]:
    origins = [record.origin for record in records if record.origin is not None]
    if not origins:
        return None, [record.t for record in records]
    if len(origins) < len(records):
        bare = next(i for i, record in enumerate(records) if record.origin is None)
        raise ValueError(
            f"records[{bare}] has no date while others do, so their times cannot be compared; "
            "make it with Record(..., origin=...), the date-time at which its time is zero"
        )
    offsets = [(origin - min(origins)) / np.timedelta64(1, "s") for origin in origins]
    return min(origins), [r.t + offset for r, offset in zip(records, offsets, strict=True)]


def _common_rows(times: Sequence[Array]) -> tuple[Array, list[Indices]]:
    """All the stamps, and each record's rows among them. Equal stamps share a row if they can."""
    stamps = np.unique(np.concatenate(times))
    stamps = stamps[np.diff(stamps, prepend=-np.inf) > 4 * np.spacing(abs(stamps).max())]
    places = [np.searchsorted(stamps, t, side="right") - 1 for t in times]
    repeats: NDArray[np.intp] = np.max([np.bincount(p, minlength=len(stamps)) for p in places], 0)
    starts = np.cumsum(repeats) - repeats
    rows = [starts[p] + np.arange(len(p)) - np.searchsorted(p, p) for p in places]
    return np.repeat(stamps, repeats), rows


def _input(t: Array, rows: Indices, values: Array, hold: str, name: str) -> Array:
    if not len(rows):
        raise ValueError(f"input {name!r} has no values")
    own = t[rows]
    beyond = max(own[0] - t[0], t[-1] - own[-1])
    if beyond > 1.5 * np.diff(own).max(initial=0):
        warn(
            f"input {name!r} is logged from t = {own[0]:.12g} to {own[-1]:.12g}, but the records "
            f"span {t[0]:.12g} to {t[-1]:.12g}; outside, it keeps its first and its last value"
        )
    if hold == "zero":
        return input_at(np.arange(len(t), dtype=float), rows.astype(float), values, hold)
    result = input_at(t, own, values, hold)
    result[rows] = values
    return result
