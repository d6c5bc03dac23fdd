"""A nonlinear filter's gradient and Fisher information, from differences of its innovations.

That takes one more run for each parameter, where a Hessian from values takes one for each pair.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._checks import Array
from .differences import Differencer
from .gradient import Local


class InnovationSlopes:
    """`run` gives the filter's result for each record, and raises if theta is invalid."""

    def __init__(self, run: Callable[[Array], list[Any]], theta0: Array) -> None:
        self._run, self._differencer = run, Differencer(theta0)

    def local(self, theta: Array, low: Array, high: Array) -> Local | None:
        """None where it cannot be had. No model is built outside the bounds."""
        with suppress(Exception):
            entries = self._entries(theta)
            slopes = self._differencer.slopes(self._entries, theta, entries, low, high)
            whiten = np.linalg.inv(np.linalg.cholesky(entries[..., 1:]))
            errors, slopes = whiten @ entries[..., :1], whiten @ slopes
            by_error, by_spread = slopes[..., 0], slopes[..., 1:] @ whiten.swapaxes(1, 2)
            surprise = np.eye(errors.shape[1]) - errors * errors.swapaxes(1, 2)
            first, second = (each.reshape(len(theta), -1) for each in (by_error, by_spread))
            gradient = first @ errors.ravel() + second @ surprise.ravel() / 2
            information = first @ first.T + second @ second.T / 2
            if np.isfinite(information).all():
                self._differencer.adapt(information)
                return Local(gradient, information)
        return None

    def _entries(self, theta: Array) -> Array:
        """(T, p, 1 + p): each innovation beside its covariance. A gap has 0, of variance 1."""
        runs = self._run(theta)
        v = np.concatenate([run.innovation for run in runs])[..., None]
        F = np.concatenate([run.innovation_cov for run in runs])
        gaps = np.isnan(v)
        F = np.where(gaps | gaps.swapaxes(1, 2), np.eye(F.shape[1]), F)
        return np.concatenate([np.where(gaps, 0.0, v), F], axis=2)
