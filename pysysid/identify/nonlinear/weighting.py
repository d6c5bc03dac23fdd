"""Each output's errors as white noise plus a first-order process, such as a drift.

A Kalman filter whitens them sample by sample. So gaps are exact, and derivatives are whitened a
small block at a time, for far less than a transform would cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _config
from ..._checks import Array
from ..._native import lure as native
from ..estimation.evidence import Evidence
from ..estimation.signals import EXCERPT

# The process has at most this many times the variance of the white noise. Errors of the model
# are smooth too, and a fit that discounted them wholly would predict well but simulate badly.
MOST_RATIO = 10.0
LEAST_RATIO = 0.03
ZOOMS = 4


class Weighting(NamedTuple):
    """For each output, the process's time constant in samples, and its relative variance."""

    memory: Array
    ratio: Array

    @classmethod
    def white(cls, p: int) -> "Weighting":
        return cls(np.ones(p), np.zeros(p))

    @classmethod
    def of(cls, errors: Sequence[Array]) -> "Weighting":
        """The likeliest for each run's errors (T, p), which are NaN where not measured."""
        channels = ([run[: 2 * EXCERPT, i] for run in errors] for i in range(errors[0].shape[1]))
        return cls(*np.array([_likeliest(runs) for runs in channels]).T)


class Whitener:
    """Whitens the rows of one run after another, and sums what the likelihood needs."""

    def __init__(self, weighting: Weighting, weights: Array | float = 1.0) -> None:
        self._ratio, pole = weighting.ratio, np.exp(-1 / weighting.memory)
        self._noise = noise = np.zeros((len(pole), 6))
        noise[:, 0], noise[:, 1], noise[:, 2] = pole, self._ratio * (1 - pole**2), weights
        self.squares, self.log_det = noise[:, 4], noise[:, 5]

    def start(self, width: int) -> None:
        """Begin a run, whose rows are that wide."""
        self._noise[:, 3], self._predicted = self._ratio, np.zeros((len(self._ratio), width))

    def whiten(self, rows: Array, y: Array) -> None:
        """The run's next rows, in place. Where `y` is NaN they become zero."""
        native.whiten(self._noise, y, self._predicted, rows, _config.simd)

    def add(self, errors: Array) -> None:
        """A whole run's errors (T, p)."""
        self.start(1)
        self.whiten(errors.reshape(-1, 1).copy(), errors)


def _likeliest(runs: list[Array]) -> tuple[float, float]:
    """One output's memory and ratio, by grids that close in on them."""
    evidence = Evidence.of(runs)
    power = sum(np.nansum(run**2) for run in runs)
    if evidence.values < 10 or not 0 < power < math.inf:
        return 1.0, 0.0
    low = np.log([0.5, LEAST_RATIO])
    high = np.log([max(map(len, runs)), MOST_RATIO])
    best, step = (low + high) / 2, (high - low) / 3
    moves = np.mgrid[-1:2, -1:2].reshape(2, -1).T
    tiled = [np.repeat(run[:, None], len(moves), axis=1) for run in runs]
    for _ in range(ZOOMS + 1):
        points = np.clip(best + moves * step, low, high)
        whitener = Whitener(Weighting(*np.exp(points).T))
        for errors in tiled:
            whitener.add(errors)
        scores = evidence.criterion(whitener.squares / power, 2) + whitener.log_det
        best, step = points[scores.argmin()], step * 0.45
    return (math.exp(best[0]), math.exp(best[1])) if scores.min() < 0 else (1.0, 0.0)
