"""Smooths a record in pieces, so that the backward pass needs little memory."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array
from ..base import rows_of
from ..memory import new_array
from ..results import SmoothResult

if TYPE_CHECKING:
    from .filter import KalmanFilter

TAPE_DOUBLES = 2**16  # small enough to stay in cache


def smooth_record(forward: "KalmanFilter", y: Array, u: Array) -> SmoothResult:
    """Run the fork `forward` over the record, then smooth backward.

    The backward pass needs each step's prior, which waits where the smoothed estimate will go. The
    factors of a prior do not fit there: a piece that has any is filtered again, onto a tape. The
    last piece goes onto the tape at once, so a short record is filtered only once.
    """
    length, n = len(y), forward.model.n_states
    row_doubles, carry_doubles = forward._smoother_lengths()
    size = max(TAPE_DOUBLES // row_doubles, math.isqrt(length), 1)
    pieces = [slice(start, min(start + size, length)) for start in range(0, length, size)]
    tape = {"tape": np.empty((min(size, length), row_doubles))}
    gated = {"rejected": np.empty(y.shape, bool)} if forward._saved_arguments["gate"] else {}
    smoothed = {"x": new_array((length, n)), "P": new_array((length, n, n))}
    priors = {"x_pred": smoothed["x"], "P_pred": smoothed["P"]}

    first_step, factored_starts = forward._counts[0], []
    for piece in pieces:
        start, factored = forward._get_state(), forward._counts[1]
        kept = tape if piece is pieces[-1] else rows_of(priors, piece)
        forward._run(y[piece], u[piece], kept | rows_of(gated, piece), piece.start)
        factored_starts.append(start if forward._counts[1] > factored else None)
    loglik = forward.loglik

    backward, carry = forward._fork(), np.zeros(carry_doubles)
    for piece, start in zip(reversed(pieces), reversed(factored_starts), strict=True):
        history = rows_of(smoothed, piece)
        if piece is pieces[-1]:
            history |= tape
        elif start is not None:
            forward._set_state(start)
            forward._run(y[piece], u[piece], tape, piece.start)
            history |= tape
        backward._run_back(
            y[piece], u[piece], history, piece.start, carry, first_step + piece.start
        )
    return SmoothResult(
        x=smoothed["x"],
        P=smoothed["P"],
        loglik=loglik,
        rejected=gated.get("rejected"),
        model=forward.model,
    )
