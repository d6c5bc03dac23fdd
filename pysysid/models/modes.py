"""A linear model's poles as frequencies, damping ratios, time constants and shapes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from .._base import Result
from .._checks import Array
from .factors import EPS
from .structure import CANCELLATION, ComplexArray, System

# Eigenvalues within this many times their rounding error are one repeated pole.
BLUR = 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Modes(Result):
    """The modes of a linear model or a fit, from its `modes` method. It prints as a table.

    There is one entry for each real pole or conjugate pair, slowest first. A repeated pole has as
    many entries as its multiplicity. A discrete pole z counts as s = log(z) / dt, so a negative one
    oscillates at the Nyquist frequency.

    Attributes
    ----------
    frequency : (k,)
        The undamped natural frequency ``abs(s) / (2 pi)``, in cycles per time unit. It is 0 for an
        integrator and infinite for z = 0.
    damping : (k,)
        The ratio ``-Re(s) / abs(s)``: 1 for a real pole that decays, 0 for an integrator or an
        undamped pair, and negative if the mode grows.
    time_constant : (k,)
        -1 / Re(s), the time in which the mode decays by a factor of e. It is negative if the
        mode grows, and infinite if it does neither.
    shape : (k, n_outputs) complex
        How each output moves in the mode, with the largest scaled to 1; zero if none sees it.
    pole : (k,) complex
        In s or z. Of a pair, the one above the real axis.
    frequency_std, damping_std, time_constant_std : (k,) or None
        Standard errors, from a fit that has a covariance.

    Examples
    --------
    A resonance at 2 Hz with 5% damping:

    >>> omega = 2 * np.pi * 2
    >>> modes = ps.TransferFunction(1, [1, 2 * 0.05 * omega, omega**2], dt=0).modes()
    >>> print(modes.frequency.round(2), modes.damping.round(2), modes.time_constant.round(2))
    [2.] [0.05] [1.59]
    """

    frequency: Array
    damping: Array
    time_constant: Array
    shape: ComplexArray
    pole: ComplexArray
    frequency_std: Array | None = None
    damping_std: Array | None = None
    time_constant_std: Array | None = None

    def __len__(self) -> int:
        return len(self.pole)

    def __repr__(self) -> str:
        if not len(self):
            return "no modes"
        columns = [
            _column("frequency", self.frequency, self.frequency_std, ".5g"),
            _column("damping", self.damping, self.damping_std, ".4g"),
            _column("time constant", self.time_constant, self.time_constant_std, ".5g"),
            ["pole", *map(self._pole_text, range(len(self)))],
        ]
        return "\n".join("   ".join(row) for row in zip(*columns, strict=True))

    def _pole_text(self, i: int) -> str:
        z = self.pole[i]
        text = f"{z.real:.5g} +- {z.imag:.5g}i" if z.imag else f"{z.real:.5g}"
        return (
            text
            + " (unstable)" * int(self.damping[i] < 0)
            + " (integrator)" * (not self.frequency[i])
        )


def _column(title: str, values: Array, std: Array | None, form: str) -> list[str]:
    """The title and the cells, all of one width, with the errors lined up."""
    cells = [format(value, form) for value in values]
    width = max(map(len, cells))
    errors = np.zeros(len(values)) if std is None else std
    cells = [
        f"{cell:{width}} +- {error:.2g}" if error else cell
        for cell, error in zip(cells, errors, strict=True)
    ]
    width = max(map(len, [title, *cells]))
    return [text.ljust(width) for text in (title, *cells)]


def modes_of(system: System, dt: float) -> Modes:
    """The modes of a constant model."""
    poles, undamped = _resolved_poles(system.A, bool(dt))
    figures = _figures(poles, dt)
    figures[1:, undamped] = [[0.0], [math.inf]]
    kept = np.lexsort((-figures[1], figures[0]))
    kept = kept[poles[kept].imag >= 0]
    frequency, damping, time_constant = figures[:, kept]
    return Modes(
        frequency=frequency,
        damping=damping,
        time_constant=time_constant,
        shape=_shapes(system, poles[kept]),
        pole=poles[kept],
    )


def figure_changes(poles: ComplexArray, changes: ComplexArray, dt: float) -> Array:
    """To first order, what `changes` in the poles do to frequency, damping and time constant."""
    with np.errstate(all="ignore"):
        s, ds = (np.log(poles) / dt, changes / (poles * dt)) if dt else (poles, changes)
        angle = np.angle(s)
        rows = [
            (ds * np.exp(-1j * angle)).real / (2 * np.pi),
            np.where(s.imag == 0, 0.0, np.sin(angle) * (ds / s).imag),
            ds.real / s.real**2,
        ]
    return np.where(changes == 0, 0.0, rows)


def _figures(poles: ComplexArray, dt: float) -> Array:
    """Rows of frequency, damping and time constant, shape (3, k)."""
    with np.errstate(all="ignore"):
        decay = -np.log(abs(poles)) / dt if dt else -poles.real
        swing = np.angle(poles) / dt if dt else poles.imag
        rate = np.hypot(decay, swing)
        damping = np.where(np.isinf(rate), 1.0, decay / np.where(rate > 0, rate, 1.0))
        return np.array([rate / (2 * np.pi), damping + 0.0, 1 / (decay + 0.0)])


def nearest(candidates: ComplexArray, poles: ComplexArray) -> np.ndarray:
    """For each of `poles`, the index of a candidate of its own that lies close to it."""
    return scipy.optimize.linear_sum_assignment(abs(poles[:, None] - candidates))[1]


def _resolved_poles(A: Array, discrete: bool) -> tuple[ComplexArray, np.ndarray]:
    """The eigenvalues with rounding undone, and which of them lie on the edge of stability.

    Groups of states that do not feed back into each other are solved apart, which keeps a chain
    of delays or a Jordan block exact.
    """
    poles, error = np.zeros(len(A), complex), np.zeros(len(A))
    count, groups = scipy.sparse.csgraph.connected_components(A != 0, connection="strong")
    for group in (groups == k for k in range(count)):
        poles[group], error[group] = _gathered_eigenvalues(A[np.ix_(group, group)])
    for special in (0.0, 1.0)[: 1 + discrete]:
        poles[abs(poles - special) <= error] = special
    undamped = abs(abs(poles) - 1 if discrete else poles.real) <= error
    if not discrete:
        poles.real[undamped] = 0.0
    return poles, undamped


def _gathered_eigenvalues(A: Array) -> tuple[ComplexArray, Array]:
    """Rounding scatters a repeated pole on a circle, whose centre is accurate. Also the errors."""
    values, left, right = scipy.linalg.eig(A, left=True)
    slack = abs(A @ right - right * values) + EPS * abs(A) @ abs(right)
    distances = abs(values[:, None] - values)
    with np.errstate(all="ignore"):
        error = np.sum(abs(left) * slack, axis=0) / abs(np.sum(left.conj() * right, axis=0))
        # That first-order bound is far too large for poles that happened not to scatter.
        gaps = np.min(distances + np.diag(np.full(len(A), math.inf)), axis=1)
        error = BLUR * np.nan_to_num(np.fmin(error, np.sqrt(error * gaps)), posinf=0.0)
    linked = distances <= np.minimum(error, error[:, None])
    _, labels = scipy.sparse.csgraph.connected_components(linked)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        circle = values[labels == label]
        centre = (
            circle.mean().real if circle.imag.min() <= 0 <= circle.imag.max() else circle.mean()
        )
        values[labels == label] = centre
        error[labels == label] = 1e-3 * abs(circle - centre).max() + CANCELLATION * abs(centre)
    return values, error


def _shapes(system: System, poles: ComplexArray) -> ComplexArray:
    values, vectors = np.linalg.eig(system.A)
    vectors = vectors[:, nearest(values, poles)]
    shapes = (system.C @ vectors).T.astype(complex)
    shapes[abs(shapes) <= CANCELLATION * (abs(system.C) @ abs(vectors)).T] = 0.0
    for shape, pole in zip(shapes, poles, strict=True):
        if shape.any():
            peak = np.argmax(abs(shape))
            shape /= shape[peak]
            shape.imag *= bool(pole.imag)
            shape[peak] = 1.0
    return shapes
