"""Whether a model's errors still depend on the inputs, in which case it is an approximation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.arma import Arma, unbroken
from ..estimation.descent import Quadratic
from ..estimation.disturbance import stretches
from ..estimation.evidence import EXACT, Colour
from ..predictor import Predictor

# The errors of this many samples of each run are enough to test.
TESTED = 20_000
LAGS = 12
# Time constants, in samples, of the lags through which older inputs are looked at.
MEMORIES = (6.0, 18.0, 54.0, 162.0)
SAMPLES_PER_REGRESSOR = 5
# How often the errors of a right model may pass for dependent.
FALSE_ALARM = 1e-3


class Dependence(NamedTuple):
    """For each output, the RMS of the errors that the inputs explain; 0 if chance would as well."""

    linear: Array
    curved: Array

    @property
    def is_found(self) -> bool:
        return bool(self.linear.any() or self.curved.any())


def dependence(
    inputs: Sequence[Array], outputs: Sequence[Array] | None, errors: Sequence[Array]
) -> Dependence:
    """Regress each run's whitened errors on its earlier inputs, and on powers of the signals.

    `outputs` are the model's; without them, powers are not tried. All are standardised, with time
    first, and errors are NaN in gaps. Only earlier inputs count, so feedback does not show.
    """
    p, m = errors[0].shape[1], inputs[0].shape[1]
    sizes = np.zeros((2, p))
    room = sum(map(len, inputs)) // (SAMPLES_PER_REGRESSOR * max(m, 1))
    pasts = [_past(u, room) for u in inputs]
    squares = [_past(u * u, 4) for u in inputs] if outputs else []
    for i in range(p if m and room else 0):
        own = [run[:, i] for run in errors]
        if not max(np.nanmax(abs(run), initial=0.0) for run in own) > 1e3 * EXACT:
            continue
        colour = Colour.of(own)
        curves = [
            np.c_[y[:, i] ** 2, y[:, i] ** 3, square]
            for y, square in zip(outputs or [], squares, strict=True)
        ]
        for kind, regressors in enumerate(filter(None, (pasts, curves))):
            sizes[kind, i] = _explained(own, regressors, colour, FALSE_ALARM / (2 * p))
    return Dependence(*sizes)


def _past(u: Array, count: int) -> Array:
    """At most `count` views of each input's past: its last values, and means over longer times."""
    rest = u - u[0]
    memories = np.array([memory for memory in MEMORIES if 4 * memory < len(u)][: count // 2])
    m, kept = u.shape[1], min(LAGS, count - len(memories))
    views = np.zeros((len(u), min(count, LAGS + len(MEMORIES)), m))
    for lag in range(1, min(kept, len(u) - 1) + 1):
        views[lag:, lag - 1] = rest[:-lag]
    if k := len(memories):
        lags = Predictor.of(
            np.diag(1 - 1 / memories), 1 / memories[:, None], np.eye(k), np.zeros((k, 1))
        )
        for j in range(m):
            views[:, kept : kept + k, j] = lags.run(
                rest[:, [j]].copy(), np.zeros((len(u), k)), np.zeros(k)
            )
    return views.reshape(len(u), views[0].size)


def _explained(errors: list[Array], regressors: list[Array], colour: Colour, level: float) -> float:
    """The RMS of what the regressors explain, if a test at that `level` finds it."""
    pairs = zip(regressors, errors, strict=True)
    tables = [np.c_[X, e][stretch] for X, e in pairs for stretch in stretches(e)]
    if not tables:
        return 0.0
    # The first samples of a run answer to inputs from before it.
    skipped = colour.order + LAGS * (max(map(len, tables)) > 8 * LAGS)
    process = Arma.autoregression(colour.polynomial)
    white = np.vstack([process.innovations(t.T, unbroken(len(t)))[0].T[skipped:] for t in tables])
    if len(white) <= white.shape[1] + 1:
        return 0.0
    white = white - white.mean(axis=0)
    gram = white.T @ white
    quadratic = Quadratic.of_gram(gram[:-1, :-1], gram[:-1, -1])
    weights, rank = quadratic.step(), len(quadratic.values)
    share = weights @ gram[:-1, -1] / (gram[-1, -1] or 1.0)
    if any(np.isnan(run).any() for run in errors):
        # Errors vary in size around gaps, and this form of the test, though weaker, allows that.
        scores = white[:, :-1] * white[:, -1:]
        total = scores.sum(axis=0)
        share = Quadratic.of_gram(scores.T @ scores, total).step() @ total / len(white)
    share = np.clip(share, 0, 1)
    if not rank or scipy.special.betaincc(rank / 2, (len(white) - rank - 1) / 2, share) > level:
        return 0.0
    joined = np.vstack(tables)
    return float(min(np.std(joined[:, :-1] @ weights), np.std(joined[:, -1])))
