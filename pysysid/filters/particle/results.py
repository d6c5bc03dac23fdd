"""What the particle filter and its smoother return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...hermite.density import HermiteDensity
from ..hermite_result import _position
from ..results import FilterResult, SmoothResult, StateEstimate
from .replay import Clouds, Replay


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _FromParticles(StateEstimate):
    """Without a replay, covariances come from a Kalman filter, and the densities are Gaussian."""

    ess: Array | None = None
    degenerate: NDArray[np.bool_] | None = None
    _replay: Replay | None = None

    def quantile(self, p: ArrayLike, *, series: int | None = None) -> Array:
        """Quantiles of each state at each step: (T, n) for one `p`, and (k, T, n) for k of them.

        A result of `filter_many` needs `series` too. The particles are not stored, so each call
        runs the filter again: ask for all the levels at once.
        """
        p = _checks.probabilities(p, "p")
        at, replay = self._series(series)
        if replay is None:
            return gaussian_quantiles(self.x[at], self.std[at], p)
        found = np.empty((*p.shape, *self.x[at].shape))
        for rows, points, weights in self._clouds(replay, at):
            found[..., rows, :] = weighted_quantiles(points, weights[:, None], p)
        return found

    def particles(self, k: int, *, series: int | None = None) -> tuple[Array, Array]:
        """The particles (N, n) of step `k` and their weights (N,), by running the filter again."""
        at, replay = self._series(series)
        k = _position(k, "k", self.x.shape[-2])
        if replay is None:
            P, ess = cast(Array, self.P), cast(Array, self.ess)
            return gaussian_particles(self.x[at][k], P[at][k], int(ess[at][k]), seed=k)
        clouds = self._clouds(replay, at)
        rows, points, weights = next(c for c in clouds if c[0].start <= k < c[0].stop)
        return points[k - rows.start].T.copy(), weights[k - rows.start].copy()

    def plot_density(self, state: int = 0) -> Any:
        """Draw how the density of one state moves over time; returns the matplotlib figure."""
        from ...plotting.particles import plot_history

        self._require_one_series()
        if not len(self.x):
            raise ValueError("this result has no steps to plot")
        return plot_history(self, _position(state, "state", self.x.shape[1]))

    def _clouds(self, replay: Replay, at: Any) -> Iterator[Clouds]:
        """The effective sample sizes tell whether the run repeats."""
        expected = cast(Array, self.ess)[at]
        ess, repeats = expected.copy(), True
        for clouds in self._rerun(replay, ess):
            if repeats and not (repeats := np.allclose(ess[clouds[0]], expected[clouds[0]])):
                warn(
                    "the filter did not repeat its run, so these are not this result's particles. "
                    "A function that is not traced has changed or is random, or the result comes "
                    "from another processor: filter the record again"
                )
            yield clouds

    def _rerun(self, replay: Replay, ess: Array) -> Iterator[Clouds]:
        return replay.filtered(ess)

    def _series(self, series: Any) -> tuple[Any, Replay | None]:
        """The index of one series in the fields, and its replay."""
        if self.P is None:
            raise ValueError('this result holds no densities: run it with keep="all"')
        if (series is None) != (self.x.ndim == 2):
            raise ValueError(
                f"series must be given for a result of filter_many, and only then; got {series!r}"
            )
        if series is None:
            return ..., self._replay
        at = _position(series, "series", len(self.x))
        return at, self._replay and self._replay.series(at)

    def _columns(self) -> dict[str, Array | None]:
        return super()._columns() | {"ess": None if self.ess is None else self.ess[:, None]}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleResult(_FromParticles, FilterResult):
    """A `FilterResult` that also gives the density after each measurement.

    Attributes
    ----------
    ess : (T,)
        The effective sample size: how many equally weighted particles the step's are worth.
    degenerate : (T,) of bool
        Where that is too few.

    Examples
    --------
    >>> model = ps.StateSpace(0.9, dt=1, Q=1, R=1)
    >>> result = ps.ParticleFilter(model, 0, 1).filter([0.5, 1.0, 0.2])
    >>> low, high = result.quantile([0.05, 0.95])
    >>> bool(((low < result.x) & (result.x < high)).all())
    True
    """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleSmoothResult(_FromParticles, SmoothResult):
    """A `SmoothResult` that also gives the density of each state, given the whole record.

    Attributes
    ----------
    ess, degenerate : (T,)
        Those of the forward pass, as in `ParticleResult`.

    Examples
    --------
    >>> model = ps.StateSpace(0.9, dt=1, Q=1, R=1)
    >>> ps.ParticleFilter(model, 0, 1).smooth([0.5, 1.0, 0.2]).quantile(0.5).shape
    (3, 1)
    """

    def _rerun(self, replay: Replay, ess: Array) -> Iterator[Clouds]:
        return replay.smoothed(ess)


def weighted_quantiles(points: Array, weights: Array, p: Array) -> Array:
    """The least point, along the last axis, at which the weight reaches p: (*p.shape, ...)."""
    order = points.argsort(axis=-1)
    reached = np.take_along_axis(np.broadcast_to(weights, points.shape), order, -1).cumsum(axis=-1)
    levels = np.maximum(p, np.finfo(float).tiny)  # a point without weight is no quantile
    found = np.empty((*p.shape, *points.shape[:-1]))
    for at in np.ndindex(points.shape[:-1]):
        places = reached[at].searchsorted(levels * reached[at][-1])
        found[..., *at] = points[at][order[at][places]]
    return found


def gaussian_quantiles(mean: Array, std: Array, p: Array) -> Array:
    """Likewise for Gaussians."""
    z = scipy.special.ndtri(p).reshape(p.shape + (1,) * mean.ndim)
    return mean + np.where(std > 0, z, 0.0) * std


def gaussian_particles(mean: Array, cov: Array, count: int, seed: int) -> tuple[Array, Array]:
    """Points (count, n) and their weights."""
    return HermiteDensity(mean, cov).sample(count, seed), np.full(count, 1 / count)
