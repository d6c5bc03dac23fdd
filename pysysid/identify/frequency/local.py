"""The local rational method: a response from the spectra of its inputs and outputs.

Over a few neighbouring lines, ``Y = (N U + T) / D + noise`` with low-order polynomials. T is the
transient of each experiment, which is all that leakage is, and D holds any resonance that is too
sharp for N alone. With D = 1 it is the local polynomial method of Schoukens and Pintelon.

Windows overlap by half, and double in width. One is sound if it fits as well as its two halves. A
line takes the widest sound window that lies in a sound one, so the bias is small beside the noise.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...models.structure import ComplexArray

TERMS, MOST_POLES, POLE_STEPS = 3, 2, 4
# The fewest lines that the narrowest window keeps for estimating the noise.
SPARE = 12
# About how often noise alone passes for a pole in a window, and makes a window look too wide.
FALSE_POLE, FALSE_MISFIT = 1e-3, 0.02
# Estimates come from windows so narrow that this many fit side by side, if the record allows it.
PIECES, MOST_WIDTHS = 12, 6
RIDGE = 1e-13
BATCH_ENTRIES = 2**16


class Lines(NamedTuple):
    """The spectra of one experiment: `omega` (L,), `U` (L, m) and `Y` (L, p).

    A transient is a smooth function times `transient` (L,), which is 0 in steady state.
    """

    omega: Array
    U: ComplexArray
    Y: ComplexArray
    transient: Array


class Local(NamedTuple):
    """`H` and its `variance` (F, p, m); the power (F, p) of the `noise` and of the `signal`."""

    H: ComplexArray
    variance: Array
    noise: Array
    signal: Array
    independence: Array

    def pick(self, rows: Any) -> "Local":
        return Local._make(field[rows] for field in self)


def narrowest(experiments: Sequence[Lines], poles: int = MOST_POLES, spare: int = SPARE) -> int:
    """How many lines of the longest experiment a window needs, as a multiple of four."""
    lengths = np.array([len(lines.omega) for lines in experiments])
    own = (TERMS + poles) * bool(experiments[0].transient.any())
    needed, width = (TERMS + poles) * experiments[0].U.shape[1] + poles + spare, 8
    while np.maximum(width * lengths // lengths.max() - own, 0).sum() < needed:
        width += 4
    return width


def estimate_locally(experiments: Sequence[Lines], oversampling: int = 1) -> Local:
    """At the lines of the longest experiment, of which `oversampling` share one value of noise."""
    spectra = _Spectra(experiments, oversampling)
    parts = [spectra.estimate(i) for i in range(experiments[0].Y.shape[1])]
    return Local(*(np.stack(field, axis=1) for field in zip(*parts, strict=True)))


class _Windows(NamedTuple):
    """The lines (n, experiments, width) of n windows, at `r` from -1 to 1; 0 where not `used`."""

    r: Array
    used: Array
    transient: Array
    U: ComplexArray
    Y: ComplexArray

    def pick(self, rows: Any) -> "_Windows":
        return _Windows(*(field[rows] for field in self))

    def regress(
        self, den: ComplexArray, targets: ComplexArray, further: ComplexArray | None = None
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Explain `targets` (n, e, w, t) over a given denominator, and by `further` columns.

        Gives the coefficients, the residuals, and the inverse of the regressors' Gram matrix.
        """
        terms = _terms(self.r, den) * self.used[..., None]
        inputs = (self.U[..., None] * terms[..., None, :]).reshape(*self.r.shape, -1)
        columns = np.concatenate([inputs, *([] if further is None else [further]), targets], -1)
        if self.transient.any():
            own = terms * self.transient[..., None]
            columns -= own @ (_inverse_gram(own) @ (_adjoint(own) @ columns))
        X, rest = np.split(
            columns.reshape(len(den), -1, columns.shape[-1]), [-targets.shape[-1]], 2
        )
        inverse = _inverse_gram(X)
        coefficients = inverse @ (_adjoint(X) @ rest)
        return coefficients, rest - X @ coefficients, inverse

    def cost(self, den: ComplexArray) -> Array:
        return np.sum(abs(self.regress(den, self.Y[..., None])[1]) ** 2, axis=(1, 2))

    def relocated(self, den: ComplexArray) -> tuple[ComplexArray, Array]:
        """A better denominator, and about the cost that it leaves.

        It is Sanathanan and Koerner's step, scaled to keep the noise's power so as not to favour
        denominators that are merely small.
        """
        ratios = _terms(self.r, den)[..., : den.shape[1]] * self.used[..., None]
        left = self.regress(den, ratios * self.Y[..., None])[1]
        flat = ratios.reshape(left.shape)
        values, vectors = np.linalg.eigh(_inverse_gram(flat))
        root = vectors * np.sqrt(abs(values))[:, None]
        costs, choices = np.linalg.eigh(_adjoint(left @ root) @ (left @ root))
        better = (root @ choices[..., :1])[..., 0]
        better /= np.linalg.norm(better, axis=1, keepdims=True)
        return better, costs[:, 0] * self.used.sum(axis=(1, 2))

    def free(self, poles: Any, oversampling: int) -> Array:
        """The residuals' degrees of freedom."""
        each = self.transient.any(axis=2).sum(axis=1) + self.U.shape[-1]
        return self.used.sum(axis=(1, 2)) / oversampling - each * (TERMS + poles) - poles


class _Level(NamedTuple):
    """The fits of windows of one `width` that begin at `starts`, with their denominators."""

    width: int
    starts: Any
    poles: Any
    den: ComplexArray
    cost: Array
    free: Array

    def serving(self, lines: Any) -> Any:
        """For each line, the window whose centre is nearest."""
        centres = self.starts + (self.width - 1) / 2
        return np.searchsorted((centres[1:] + centres[:-1]) / 2, lines)


class _Spectra:
    """The experiments, as windows on the grid of the longest."""

    def __init__(self, experiments: Sequence[Lines], oversampling: int) -> None:
        self.experiments, self.oversampling = experiments, oversampling
        self.grid = max((lines.omega for lines in experiments), key=len)
        self.m = experiments[0].U.shape[1]
        self.widths = [min(oversampling * narrowest(experiments), len(self.grid))]
        while (4 if len(self.widths) < 3 else PIECES) * self.widths[-1] <= len(self.grid):
            self.widths.append(2 * self.widths[-1])
        del self.widths[MOST_WIDTHS:]

    def estimate(self, output: int) -> Local:
        """For one output, so without that axis."""
        lines = np.arange(len(self.grid))
        levels = [self._fit(output, width) for width in self.widths]
        chosen, narrower = np.zeros(len(lines), int), np.ones(len(lines), bool)
        for k, (level, sound) in enumerate(zip(levels[1:], _soundness(levels), strict=True)):
            wider = sound[level.serving(lines)]
            chosen[narrower & wider], narrower = k, wider
        shape = len(lines), self.m
        result = Local(np.zeros(shape, complex), np.zeros(shape), *np.zeros((3, len(lines))))
        for k, level in enumerate(levels):
            serving = level.serving(lines)
            for poles in range(MOST_POLES + 1):
                wanted = (chosen == k) & (level.poles[serving] == poles)
                for batch in self._batches(np.unique(serving[wanted]), level.width):
                    rows = np.flatnonzero(wanted & np.isin(serving, batch))
                    which = np.searchsorted(batch, serving[rows])
                    fields = self._evaluate(output, level, batch, poles)
                    for whole, part in zip(result, fields, strict=True):
                        whole[rows] = part[which, rows - level.starts[batch][which]]
        return result

    def _fit(self, output: int, width: int) -> _Level:
        starts = self._starts(width)
        den = np.zeros((len(starts), MOST_POLES + 1), complex)
        level = _Level(width, starts, np.zeros(len(starts), int), den, *np.zeros((2, len(starts))))
        for batch in self._batches(np.arange(len(starts)), width):
            windows = self._windows(output, starts[batch], width)
            den[batch, 0] = 1.0
            level.cost[batch] = windows.cost(den[batch, :1])
            level.free[batch] = windows.free(0, self.oversampling)
            for poles in range(1, MOST_POLES + 1):
                batch, windows = self._try_poles(level, batch, windows, poles)
        return level

    def _try_poles(
        self, level: _Level, rows: Any, windows: _Windows, poles: int
    ) -> tuple[Any, _Windows]:
        """Give that many `poles` to the windows that need them. Returns those that came close."""

        def evidence(cost: Array) -> Array:
            """Above 1 if noise could not have lowered the cost so far."""
            free = windows.free(poles, self.oversampling)
            spent, free = level.free[rows] - free, np.where(free >= SPARE / 2, free, np.nan)
            chance = -np.log(scipy.special.betaincinv(free, spent, FALSE_POLE / level.width))
            return np.log((level.cost[rows] + 1e-300) / (abs(cost) + 1e-300)) / chance

        den = np.eye(1, poles + 1, dtype=complex).repeat(len(rows), axis=0)
        for step in range(POLE_STEPS):
            if rows.size:
                den, cost = windows.relocated(den)
                close = evidence(cost) > (0.7 if step else 0.45)
                rows, windows, den = rows[close], windows.pick(close), den[close]
        if rows.size:
            better = evidence(cost := windows.cost(den)) > 1
            won = rows[better]
            level.poles[won], level.cost[won] = poles, cost[better]
            level.den[won, : poles + 1] = den[better]
            level.free[won] = windows.free(poles, self.oversampling)[better]
        return rows, windows

    def _evaluate(self, output: int, level: _Level, rows: Any, poles: int) -> Local:
        """At every line of the grid within the windows `rows`: each field is (n, width, ...)."""
        starts, den = level.starts[rows], level.den[rows, : poles + 1]
        windows = self._windows(output, starts, level.width)
        Y = windows.Y[..., None]
        coefficients, residual, inverse = windows.regress(den, Y)
        if poles:  # the denominator's own uncertainty
            fitted = Y - residual.reshape(Y.shape)
            inverse = windows.regress(den, Y, fitted * _terms(windows.r, den)[..., :poles])[2]
        omega = self.grid[starts[:, None] + np.arange(level.width)]
        terms = _terms(_position(omega, omega[:, :1], omega[:, -1:]), den)
        H = terms @ coefficients.reshape(len(rows), self.m, -1).mT
        spread = np.empty(H.shape)
        for j in range(self.m):
            own = np.r_[j * terms.shape[2] + np.arange(terms.shape[2]), -poles:0]
            slopes = np.concatenate([terms, H[..., j, None] * terms[..., :poles]], axis=-1)
            spread[..., j] = np.vecdot(slopes, slopes @ inverse[:, own][:, :, own]).real
        spread = self.oversampling * abs(spread)

        counts = windows.used.sum(axis=(1, 2))[:, None]
        U = windows.U.reshape(len(rows), -1, self.m)
        signal = np.vecdot(H, H @ (U.mT @ U.conj())).real / counts
        noise = (level.cost / level.free)[rows, None] / self.oversampling
        # The spread that one line would have by itself.
        alone = level.width * np.diagonal(_inverse_gram(U), axis1=1, axis2=2).real[:, None]
        independence = np.minimum(spread / alone / self.oversampling, 1 / self.oversampling)
        # The noise is itself estimated, so the 95% radius is that of an F distribution.
        variance = (noise * (1 + 1.5 / level.free[rows, None]))[..., None] * spread
        return Local(H, variance, noise + 0 * signal, signal, independence.mean(axis=2))

    def _starts(self, width: int) -> Any:
        """They include the halves of every window that is twice as wide."""
        last = len(self.grid) - width
        return np.unique(np.r_[0 : last : width // 2, max(last - width, 0), last])

    def _batches(self, rows: Any, width: int) -> list[Any]:
        size = 1 + BATCH_ENTRIES // (width * len(self.experiments) * (self.m + 2) * TERMS)
        return [rows[i : i + size] for i in range(0, len(rows), size)]

    def _windows(self, output: int, starts: Any, width: int) -> _Windows:
        low, high = self.grid[starts, None], self.grid[starts + width - 1, None]
        parts = []
        for lines in self.experiments:
            rows = np.searchsorted(lines.omega, low) + np.arange(width)
            inside = rows < np.searchsorted(lines.omega, high, "right")
            rows = np.minimum(rows, len(lines.omega) - 1)
            # An experiment with so few lines here has none to spare from its own transient.
            used = inside * (inside.sum(axis=1, keepdims=True) > TERMS + MOST_POLES) * 1.0
            r = _position(lines.omega[rows], low, high)
            U, Y = used[..., None] * lines.U[rows], used * lines.Y[rows, output]
            parts.append((used * r, used, used * lines.transient[rows], U, Y))
        return _Windows(*(np.stack(field, axis=1) for field in zip(*parts, strict=True)))


def _soundness(levels: Sequence[_Level]) -> list[Any]:
    """For each level but the first, which windows do as well as the best of their parts."""
    cost, free, verdicts = levels[0].cost + 1e-300, levels[0].free, []
    for narrow, wide in pairwise(levels):
        halves = np.searchsorted(narrow.starts, [wide.starts, wide.starts + narrow.width])
        costs, frees, own = cost[halves], free[halves], wide.cost + 1e-300
        cost, free = costs.sum(axis=0), frees.sum(axis=0)
        saved = np.maximum(wide.free - free, TERMS)
        fits = scipy.special.betainc(free, saved, np.minimum(cost / own, 1)) > FALSE_MISFIT
        # One variance must also serve for the noise in both.
        tilt = scipy.special.betainc(*frees, costs[0] / cost)
        verdicts.append(sound := fits & (np.minimum(tilt, 1 - tilt) > FALSE_MISFIT / 20))
        cost, free = np.where(sound, own, cost), np.where(sound, wide.free, free)
    return verdicts


def _position(omega: Array, low: Array, high: Array) -> Array:
    return (2 * omega - low - high) / (high - low)


def _terms(r: Array, den: ComplexArray) -> ComplexArray:
    """The powers of `r` (n, ...) over the denominators (n, poles + 1), on a last axis."""
    powers = np.ones((*r.shape, TERMS + den.shape[1] - 1))
    for k in range(1, powers.shape[-1]):
        powers[..., k] = powers[..., k - 1] * r
    values: Any = powers.reshape(len(r), -1, powers.shape[-1])[..., : den.shape[1]] @ den[..., None]
    values[values == 0] = RIDGE
    return powers / values.reshape(*r.shape, 1)


def _adjoint(M: ComplexArray) -> ComplexArray:
    return M.conj().mT


def _inverse_gram(X: ComplexArray) -> ComplexArray:
    """Vast, but finite, in the directions that the columns leave open."""
    gram = _adjoint(X) @ X
    sizes = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1).real + 1e-100)
    scale = sizes[..., None] * sizes[..., None, :]
    return np.linalg.inv(gram / scale + RIDGE * np.eye(X.shape[-1])) / scale
