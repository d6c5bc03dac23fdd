"""Smooths a record in pieces, so that the backward pass needs little memory."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array
from ..base import rows_of
from ..results import SmoothResult

if TYPE_CHECKING:
    from .filter import KalmanFilter

TAPE_DOUBLES = 2**16  # small enough to stay in cache


def smooth_record(forward: "KalmanFilter", y: Array, u: Array) -> SmoothResult:
    """Run the fork `forward` over the record, then smooth backward.

    The backward pass needs each step's prior. Only the filter's state at the start of each piece
    is kept, and the piece is filtered again when its turn comes.
    """
    length, n = len(y), forward.model.n_states
    row_doubles, carry_doubles = forward._smoother_lengths()
    size = max(TAPE_DOUBLES // row_doubles, math.isqrt(length), 1)
    pieces = [slice(start, min(start + size, length)) for start in range(0, length, size)]
    tape = {"tape": np.empty((min(size, length), row_doubles))}
    gated = {"rejected": np.empty(y.shape, bool)} if forward._saved_arguments["gate"] else {}

    starts = []
    for piece in pieces:
        starts.append(forward._get_state())
        wanted = rows_of(gated, piece) | (tape if piece is pieces[-1] else {})
        forward._run(y[piece], u[piece], wanted, piece.start)
    loglik = forward.loglik

    smoothed = {"x": np.empty((length, n)), "P": np.empty((length, n, n))}
    backward, carry = forward._fork(), np.zeros(carry_doubles)
    for piece, start in zip(reversed(pieces), reversed(starts), strict=True):
        if piece is not pieces[-1]:
            forward._set_state(start)
            forward._run(y[piece], u[piece], tape, piece.start)
        backward._run_back(y[piece], u[piece], rows_of(smoothed, piece) | tape, piece.start, carry)
    return SmoothResult(
        x=smoothed["x"],
        P=smoothed["P"],
        loglik=loglik,
        rejected=gated.get("rejected"),
        model=forward.model,
    )
