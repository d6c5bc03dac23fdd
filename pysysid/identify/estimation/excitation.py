"""Whether the inputs of a record vary enough to determine a model, and as its hold says."""

from collections.abc import Callable, Iterable, Sequence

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
# By chance, a wrong hold gains this much in twice the log-likelihood at most once in 700 times.
CLEAR_GAIN = 9.0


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
    records: Sequence[Record], order: int, *, feedthrough: bool = False, only: int | None = None
) -> str | None:
    """What the inputs, or `only` one, lack for `order` poles, in words; None if nothing."""
    chosen = range(records[0].n_inputs) if only is None else [only]
    names = [records[0].input_names[i] for i in chosen]
    channels = [[record.u[:, i] for record in records] for i in chosen]
    for name, runs in zip(names, channels, strict=True):
        if is_constant(min(run.min() for run in runs), max(run.max() for run in runs)):
            return (
                f"input {name!r} is constant, so its effect cannot be told from the operating "
                "point; if it is a step, include samples from before the step"
            )
    if only is None and (tied := tied_inputs(records)):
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


def hold_problem(records: Sequence[Record], gain: Callable[[list[Record]], float]) -> str | None:
    """In words, the evidence that a continuous fit held an input that moved on; None if none.

    ``gain(others)`` is by how much the fit's criterion, or twice its log-likelihood, improves on
    the same records with another hold. It is called only if an input looks smooth, and it decides:
    a smooth sequence may well have been held, as by a converter.
    """
    suspects = [record.hold == "zero" and _looks_smooth(record.u) for record in records]
    if not any(suspects):
        return None

    def gain_with(hold: str) -> float:
        pairs = zip(records, suspects, strict=True)
        return gain([record._replace(hold=hold) if odd else record for record, odd in pairs])

    # Straight lines are cheap, and come close enough to a smooth curve to rule it out.
    if not (linear := gain_with("linear")) > -CLEAR_GAIN:
        return None
    try:
        smooth = gain_with("smooth")
    except ValueError:  # no smooth curve suits the samples
        smooth = linear
    if max(linear, smooth) <= CLEAR_GAIN:
        return None
    better = "smooth" if smooth > linear else "linear"
    return (
        f"the input looks smooth and the record's hold is 'zero', but hold={better!r} explains the "
        "data clearly better: pass it to Record or read_csv, or the model is biased. If the input "
        "really was held, the model lacks a fast mode"
    )


def _looks_smooth(u: Array) -> bool:
    """Whether some input moves at many samples, and its neighbours tell more than its mean."""
    if len(u) < 3:
        return False
    moves = np.count_nonzero(np.diff(u, axis=0), axis=0) > len(u) / 4
    u = (u - u.mean(axis=0)) / np.where(moves, np.ptp(u, axis=0), np.inf)
    return bool((np.mean((np.diff(u, 2, axis=0) / 2) ** 2, axis=0) < np.mean(u**2, axis=0)).any())


def tied_inputs(records: Sequence[Record]) -> list[int]:
    """The inputs, none of them constant, that take part in a fixed linear relation."""
    if records[0].n_inputs < 2:
        return []
    centred = np.hstack([record.u.T for record in records])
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


def count_moves(inputs: Iterable[Array]) -> Array:
    """How many steps of equal size each input's changes amount to, over the runs (T, m) or (T,)."""
    squares = np.concatenate([np.diff(u, axis=0) for u in inputs]) ** 2
    return squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + np.finfo(float).tiny)
