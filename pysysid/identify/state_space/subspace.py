"""First estimates of the dynamics, by several subspace methods and horizons."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.signals import Signals, interpolate_gaps
from ..estimation.windows import Windows, cholesky, divide, regress
from ..pairs import pairing_basis, pairs_of
from .sampling import oversampling, root

METHODS = ("MOESP", "CVA", "SSARX")
# Horizons double up to this, or further for a high order.
LONGEST_HORIZON = 32
QUICK_HORIZON = 16
# The most entries in a window, unless the order needs more.
LARGEST_WINDOW = 600
# A horizon needs this many windows for each variable that it regresses on.
WINDOWS_PER_REGRESSOR = 1.5


@dataclass(frozen=True, eq=False)
class Dynamics:
    """An estimate of A and C, with the covariance of (w, v) if the method gives one."""

    A: Array
    C: Array
    noise: Array | None
    origin: str
    ignores_drift: bool = False

    def paired(self) -> "Dynamics":
        """The same in a basis of pairs, if that pays."""
        if (T := pairing_basis(self.A)) is None:
            return self
        inverse = np.linalg.inv(T)
        A = scipy.linalg.block_diag(*(inverse[k] @ self.A @ T[:, k] for k in pairs_of(len(T))))
        change = scipy.linalg.block_diag(inverse, np.eye(len(self.C)))
        noise = None if self.noise is None else change @ self.noise @ change.T
        return replace(self, A=A, C=self.C @ T, noise=noise)


class Basis(NamedTuple):
    """States in order of importance: ``x = from_past @ past window``."""

    from_past: Array
    observability: Array | None = None


class Subspace:
    """The subspace estimates of any order that one set of signals allows."""

    def __init__(self, signals: Signals) -> None:
        if signals.has_gaps:
            signals = signals.with_outputs([interpolate_gaps(run.y) for run in signals.runs])
        self._signals, self.windows = signals, Windows(signals)
        self._projections: dict[int, Projection] = {}

    def quick_estimates(self, order: int) -> Iterator[Dynamics]:
        """Two estimates that share neither method nor, if possible, horizon."""
        short, long = self._quick_horizons(order)
        yield self._projection(long).estimate(order, "MOESP")
        yield self._projection(short).estimate(order, "SSARX")

    def estimates(self, order: int, *, few: bool = False) -> list[Dynamics]:
        """One for each method and horizon; with `few`, for the longest horizon alone.

        More come from coarser samples, if these are too fine, and from the signals' differences,
        as the others may spend a pole on a drift.
        """
        found = [
            self._projection(horizon).estimate(order, method)
            for horizon, method in product(self.horizons(order)[-1 if few else 0 :], METHODS)
        ]
        for factor, coarse in self._coarse:
            for horizon, method in product(coarse.horizons(order)[-1 if few else -3 :], METHODS):
                slow = coarse._projection(horizon).estimate(order, method)
                origin = f"{slow.origin}, on means of {factor} samples"
                found.append(Dynamics(root(slow.A, factor), slow.C, None, origin))
        return found + list(islice(self.differenced_estimates(order), 2 - few))

    def differenced_estimates(self, order: int) -> Iterator[Dynamics]:
        """The `quick_estimates` of the differences, if inputs drive the signals."""
        if self._signals.is_driven and self._differenced.horizons(order):
            for made in self._differenced.quick_estimates(order):
                yield Dynamics(made.A, made.C, None, f"{made.origin}, on differences", True)

    def singular_values(self, order: int) -> Array:
        """Those of the part of the future outputs that the past explains."""
        return self._projection(self._quick_horizons(order)[1]).moesp[0]

    def longest_singular_values(self) -> Array:
        """The same at the longest horizon, where high orders show."""
        return self._projection(self.horizons(1)[-1]).moesp[0]

    def horizons(self, order: int) -> list[int]:
        """The lengths of past and future to try; none if the runs are too short."""
        windows, shortest = self.windows, -(-order // self.windows.p)

        def has_data(horizon: int) -> bool:
            regressors = horizon * (windows.channels + windows.m)
            return windows.count(2 * horizon) >= WINDOWS_PER_REGRESSOR * regressors

        longest = min(LONGEST_HORIZON, LARGEST_WINDOW // (2 * windows.channels))
        longest = max(longest, 3 * shortest)
        doubling = [2**k for k in range(1, longest.bit_length())]
        if usable := [h for h in doubling if h > shortest and has_data(h)]:
            return usable
        return [h for h in (shortest, shortest + 1) if windows.count(2 * h) > (h > shortest)]

    def _quick_horizons(self, order: int) -> tuple[int, int]:
        horizons = self.horizons(order)
        wanted = max(QUICK_HORIZON, 4 * order // self.windows.p)
        kept = [horizon for horizon in horizons if horizon <= wanted] or horizons[:1]
        return kept[-2:][0], kept[-1]

    @cached_property
    def _coarse(self) -> list[tuple[int, "Subspace"]]:
        factor = oversampling(self._signals)
        return [(factor, Subspace(self._signals.decimated(factor)))] if factor > 1 else []

    @cached_property
    def _differenced(self) -> "Subspace":
        return Subspace(self._signals.excerpt().differenced())

    def _projection(self, horizon: int) -> "Projection":
        if horizon not in self._projections:
            self._projections[horizon] = Projection(self.windows, horizon)
        return self._projections[horizon]


class Projection:
    """The future outputs explained by the past, for windows of two horizons."""

    def __init__(self, windows: Windows, horizon: int) -> None:
        self.windows, self.horizon = windows, horizon
        self.covariance = windows.covariance(2 * horizon)
        self.n_past = horizon * windows.channels

    def estimate(self, order: int, method: str) -> Dynamics:
        basis = (
            self.moesp[1] if method == "MOESP" else self._cva if method == "CVA" else self._ssarx
        )
        A, C, noise = self._regress_states(basis.from_past[:order])
        p, observability = self.windows.p, basis.observability
        if observability is not None and len(observability) >= order + p:
            C = observability[:p, :order]
            upper, lower = observability[:-p, :order], observability[p:, :order]
            A = np.asarray(np.linalg.lstsq(upper, lower)[0], float)
        return Dynamics(A, C, noise, f"{method}, horizon {self.horizon}").paired()

    @cached_property
    def L(self) -> Array:
        """The factor of the covariance of (past, future outputs), given the future inputs.

        It is the L of the usual LQ factorization of the Hankel matrices.
        """
        future = self.horizon, 2 * self.horizon
        inputs = self.windows.inputs(*future)
        ordered = np.concatenate([inputs, np.arange(self.n_past), self.windows.outputs(*future)])
        return cholesky(self.covariance[ordered][:, ordered])[len(inputs) :, len(inputs) :]

    @cached_property
    def moesp(self) -> tuple[Array, Basis]:
        """The singular values of the explained future, and their directions."""
        past = slice(self.n_past)
        U, values, Vt = np.linalg.svd(self.L[self.n_past :, past], full_matrices=False)
        scale = np.sqrt(values + 1e-14 * values[0] + 1e-30)
        return values, Basis(scale[:, None] * divide(Vt, self.L[past, past]), U * scale)

    @cached_property
    def _cva(self) -> Basis:
        return _canonical_variates(self.L, self.n_past)

    @cached_property
    def _ssarx(self) -> Basis:
        """Canonical variates of the future less what a long ARX model owes to the future itself.

        Nothing is projected along future inputs, so feedback does not bias it.
        """
        n_past, channels, m, p = self.n_past, self.windows.channels, self.windows.m, self.windows.p
        arx = regress(self.covariance[: n_past + channels, : n_past + channels], n_past + m)[0]
        taps = np.hstack([-arx, np.eye(p)])
        to_errors = np.zeros((self.horizon * p, n_past))
        for k in range(1, self.horizon + 1):
            to_errors[(k - 1) * p : k * p, : k * channels] = taps[:, -k * channels :]
        past, mixed = self.covariance[:n_past, :n_past], to_errors @ self.covariance[n_past:]
        joint = np.zeros((n_past + len(mixed),) * 2)  # only the upper triangle is read
        joint[:n_past, :n_past], joint[:n_past, n_past:] = past, mixed[:, :n_past].T
        joint[n_past:, n_past:] = mixed[:, n_past:] @ to_errors.T
        return _canonical_variates(cholesky(joint), n_past)

    def _regress_states(self, from_past: Array) -> tuple[Array, Array, Array]:
        """A, C and the noise covariance, from regressing (next x, y) on (x, u)."""
        n, n_past, channels, m = len(from_past), self.n_past, self.windows.channels, self.windows.m
        size = n_past + channels
        pick = np.zeros((2 * n + channels, size))
        pick[:n, :n_past] = pick[n + m : 2 * n + m, channels:] = from_past
        pick[n : n + m, n_past : n_past + m] = np.eye(m)
        pick[2 * n + m :, n_past + m :] = np.eye(channels - m)
        coefficients, noise = regress(pick @ self.covariance[:size, :size] @ pick.T, n + m)
        return coefficients[:n, :n], coefficients[n:, :n], noise


def _canonical_variates(L: Array, n_past: int) -> Basis:
    """The combinations of the past that correlate most with the future; L factors both."""
    past, future = slice(n_past), slice(n_past, None)
    # Whitening by the unexplained part orders the directions as the correlations do, and still
    # tells them apart when these all round to 1.
    ratio = scipy.linalg.blas.dtrsm(1.0, L[future, future], L[future, past], lower=True)
    Vt = np.linalg.svd(ratio, full_matrices=False)[2]
    return Basis(divide(Vt, L[past, past]))
