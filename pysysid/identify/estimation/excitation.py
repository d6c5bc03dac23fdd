"""Whether the inputs of a record vary enough to determine a model."""

from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from ..._errors import warn
from ...records.record import Record
from .signals import is_constant

# A component with less than this share of the strongest one's power excites nothing.
NEGLIGIBLE_POWER = 1e-5
# Inputs that are this close to a fixed combination of each other cannot be told apart.
COLLINEAR_POWER = 1e-8
MAX_ROWS = 10_000
GOLDEN = (5**0.5 - 1) / 2


def check_excitation(
    records: Sequence[Record], order: int, *, feedthrough: bool = False
) -> str | None:
    """Warn if the inputs cannot determine a model with `order` poles; returns the warning."""
    problem = excitation_problem(records, order, feedthrough=feedthrough)
    if problem is None:
        return None
    message = f"poor excitation: {problem}"
    warn(message)
    return message


def excitation_problem(
    records: Sequence[Record], order: int, *, feedthrough: bool = False
) -> str | None:
    """What the inputs lack for a model with `order` poles, in words; None if nothing."""
    names = records[0].input_names
    channels = [[record.u[:, i] for record in records] for i in range(len(names))]
    for name, runs in zip(names, channels, strict=True):
        if is_constant(min(run.min() for run in runs), max(run.max() for run in runs)):
            return (
                f"input {name!r} is constant, so its effect cannot be told from the operating "
                "point; if it is a step, include samples from before the step"
            )
    if len(names) > 1 and (tied := _collinear(channels)):
        listed = " and ".join(repr(names[i]) for i in tied)
        return f"inputs {listed} move together, so their effects cannot be told apart"
    needed = 2 * order + feedthrough
    for name, runs in zip(names, channels, strict=True):
        # A small sample nearly always shows that the input is rich.
        if _excitation_order(runs, needed, needed + 2, 3 * needed + 16) >= needed:
            continue
        if any(_is_step_test(run, needed) for run in runs):
            continue
        if (found := _excitation_order(runs, needed, 2 * needed + 8, MAX_ROWS)) < needed:
            return (
                f"input {name!r} is persistently exciting of order {found} only (a sine counts "
                f"2), and a model of order {order} needs {needed}; many models fit equally well"
            )
    return None


def _collinear(channels: list[list[Array]]) -> list[int]:
    """The channels that take part in a fixed linear relation."""
    centred = np.array([np.concatenate(runs) for runs in channels])
    centred -= centred.mean(axis=1, keepdims=True)
    centred /= np.abs(centred).max(axis=1, keepdims=True)
    gram = centred @ centred.T
    scale = np.sqrt(np.diag(gram))
    powers, directions = np.linalg.eigh(gram / np.outer(scale, scale))
    if powers[0] > COLLINEAR_POWER * powers[-1]:
        return []
    return np.flatnonzero(np.abs(directions[:, 0]) > 1e-3).tolist()


def _excitation_order(runs: list[Array], needed: int, n_shifts: int, max_rows: int) -> int:
    """The rank of one input's shifted copies, or `needed` if it is at least that.

    The shifts spread irregularly over a third of the record. Neighbouring shifts would make
    any oversampled signal look poor, and regular ones would alias.
    """
    span = max(map(len, runs)) // 3
    if span < 2 * needed:
        return needed
    spread = np.arange(n_shifts) * GOLDEN % 1.0
    shifts = np.unique(
        np.concatenate([np.arange(min(n_shifts - needed, span)), (spread * span).astype(int)])
    )
    rows = []
    for run in (run for run in runs if len(run) > span):
        starts = np.arange(len(run) - span)
        if len(starts) > max_rows:
            starts = (np.arange(max_rows) * GOLDEN % 1.0 * len(starts)).astype(int)
        rows.append(run[starts[:, None] + shifts])
    copies = np.concatenate(rows)
    copies -= copies.mean(axis=0)
    copies /= np.abs(copies).max() or 1.0
    powers = np.linalg.eigvalsh(copies.T @ copies)
    return min(needed, int(np.count_nonzero(powers > NEGLIGIBLE_POWER * powers[-1])))


def _is_step_test(run: Array, needed: int) -> bool:
    """A few steps or pulses hold every frequency, wherever in the record they fall."""
    return 0 < int(np.count_nonzero(np.diff(run))) <= max(needed, len(run) // 100)
