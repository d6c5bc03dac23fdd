"""Weighted least squares on a frequency response, with the linear unknowns eliminated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy

from ..._checks import Array
from ...models.structure import ComplexArray
from ..estimation.descent import Quadratic, Trial, minimise
from ..estimation.evidence import EXACT, Evidence
from .axis import DIFFERENCE, FASTEST, Axis, roots
from .forms import Form, Poles, Shape

# Added to the unit columns of a linear problem, so that poles which coincide do no harm.
RIDGE = 1e-14
# Rows that share their error are thinned to this many for each independent one.
OVERSAMPLING = 4
# A resonance with this share of the rows' spacing as its width can fit a flaw in a single row.
# To be believed, it must lower the cost by this factor.
UNRESOLVED, UNDAMPED_HANDICAP = 0.01, 1.25
# Errors are too large for noise from this multiple of its standard deviation.
EXCESS = 1.5


@dataclass(frozen=True, eq=False)
class Problem:
    """`H` (F, p, m) with `weights` that are 0 where it is not measured.

    Each entry counts as `independence` measurements. A parameter has the `price` that all the
    entries give it, as each is a chance to fit noise. `delay` (m,) is None if it is to be fitted.
    """

    axis: Axis
    H: ComplexArray
    weights: Array
    independence: Array
    price: float
    stable: bool
    delay: Array | None
    integrators: int = 0

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(2 * float(np.sum(self.independence, where=self.weights > 0)))

    @cached_property
    def total(self) -> float:
        """The cost of no model at all."""
        return float(np.sum(abs(self.weights * self.H) ** 2))

    @property
    def moves_delay(self) -> bool:
        """Whether the descent varies the dead times, which it cannot in whole samples."""
        return self.delay is None and not self.axis.dt

    def thinned(self, most: float = np.inf) -> Problem:
        """On about the `most` rows or fewer, each weighted for those that it stands for."""
        density = np.minimum(OVERSAMPLING * self.independence.max(axis=(1, 2)), 1.0)
        density *= min(most / density.sum(), 1.0)
        # The lowest rows of an even grid hold whole decades.
        density = np.maximum(density, np.minimum(20 / np.arange(1, len(density) + 1), 1.0))
        if density.mean() > 2 / 3:
            return self
        rows = np.flatnonzero(np.diff(np.ceil(np.cumsum(density)), prepend=0))
        count = 1 / density[rows, None, None]
        return replace(
            self,
            axis=self.axis.at(rows),
            H=self.H[rows],
            weights=self.weights[rows] * np.sqrt(count),
            independence=np.minimum(self.independence[rows] * count, 1.0),
        )

    def solve(self, form: Form, poles: Poles, delay: Array) -> Solution | None:
        """The best numerators for the nearest admissible poles; None if they overflow."""
        with np.errstate(all="ignore"):
            if not np.isfinite(poles.values).all() or poles.degrees.sum() < self.integrators:
                return None
            poles = poles.with_integrators(self.integrators)
            poles = poles._replace(values=self.axis.admissible(poles.values, self.stable))
            shape = Shape.of(poles, np.maximum(delay, 0.0), np.sqrt(np.prod(self.axis.band)))
            columns = form.columns(self.axis, shape)
            if not np.isfinite(columns).all():
                return None
        sizes = abs(columns).max(axis=(1, 2), initial=1e-300)
        columns, k = columns / sizes[:, None, None], len(columns)
        factors = [self.factor(i, [columns, self.H[None, :, i]], k) for i in range(self.H.shape[1])]
        linear = [solved(R) / sizes for R in factors]
        cost = float(sum(R[k, k] ** 2 for R in factors))
        return Solution(self, form, shape, np.array(linear), cost)

    def factor(self, output: int, blocks: list[ComplexArray], damped: int = 0) -> Array:
        """The triangular factor of some columns (k, F, m), weighted as for that output."""
        return triangular(np.concatenate(blocks) * self.weights[:, output], damped)


@dataclass(frozen=True, eq=False)
class Solution:
    """A model: its `shape`, and the `linear` unknowns (p, k) that go best with it."""

    problem: Problem
    form: Form
    shape: Shape
    linear: Array
    cost: float
    converged: bool | None = None

    @property
    def order(self) -> int:
        return self.shape.order

    @property
    def n_parameters(self) -> int:
        m = len(self.shape.delay)
        return self.linear.size + self.order * m + m * (self.problem.delay is None)

    @cached_property
    def rounding(self) -> float:
        """The cost below which no model is better. A pole that is held at a bound raises it."""
        is_held = any(self.problem.axis.at_bounds(roots(den)).any() for den in self.shape.dens)
        return self.problem.total * (2 / FASTEST if is_held else EXACT) ** 2

    @property
    def is_exact(self) -> bool:
        return self.cost <= self.rounding

    @cached_property
    def undamped(self) -> Any:
        """Which sections hold a resonance far narrower than the rows are apart."""
        rates = self.problem.axis.rates
        poles = np.array([roots(den)[0] for den in self.shape.dens])
        above = np.clip(np.searchsorted(rates, poles.imag), 1, len(rates) - 1)
        return (poles.imag > 0) & (abs(poles.real) < UNRESOLVED * (rates[above] - rates[above - 1]))

    @cached_property
    def criterion(self) -> float:
        """With Schwarz's price for each parameter, raised as they come near to the values."""
        evidence, k = self.problem.evidence, self.n_parameters
        cost = self.problem.total * EXACT**2 if self.is_exact else self.cost
        cost *= 1.0 if self.is_exact else UNDAMPED_HANDICAP ** np.count_nonzero(self.undamped)
        crowding = evidence.values / max(evidence.values - k, 0.5)
        return float(evidence.criterion(cost, 0)) + k * crowding * self.problem.price

    @cached_property
    def columns(self) -> ComplexArray:
        return self.form.columns(self.problem.axis, self.shape)

    @cached_property
    def errors(self) -> ComplexArray:
        """The data less the model, unweighted: (F, p, m)."""
        return self.problem.H - np.tensordot(self.linear, self.columns, 1).swapaxes(0, 1)

    @cached_property
    def inflation(self) -> float:
        """Over how many times more rows the errors run together than the data say; or 1."""
        problem = self.problem
        errors = problem.weights * self.errors
        spectrum = abs(np.fft.fft(errors, 2 * len(errors), axis=0)) ** 2
        products = np.fft.ifft(spectrum.sum(axis=(1, 2)))[: len(errors) // 2 + 1].real
        lasting = np.cumprod(products[1:] > 0) @ products[1:] / (products[0] or 1.0)
        run = (1 + 2 * lasting) * problem.evidence.values / 2 / np.count_nonzero(problem.weights)
        return float(run) if run > EXCESS**2 else 1.0

    @cached_property
    def free(self) -> Any:
        """Which of the shape's values are unknowns."""
        delays = np.full(len(self.shape.delay), self.problem.moves_delay)
        return np.concatenate([*(section.free for section in self.shape.sections), delays])

    @cached_property
    def bounded(self) -> Any:
        """Which of them cannot fall any further."""
        masks = [
            np.append(self.problem.axis.at_bounds(roots(den)), np.zeros(b.size, bool))
            for den, b, *_ in self.shape.sections
        ]
        return np.concatenate([*masks, self.shape.delay == 0])[self.free]

    def on(self, problem: Problem, form: Form | None = None) -> Solution | None:
        """With the same poles and dead times, on other data or in another form."""
        return problem.solve(form or self.form, self.shape.poles(), self.shape.delay)

    def refined(self, tolerance: float, steps: int) -> Solution:
        best, converged = minimise(self, Solution._linearise, tolerance, steps)
        return replace(best, converged=converged or best.is_exact)

    def factors(self) -> Iterator[Array]:
        """For each output, the triangular factor of [linear unknowns, free values, errors]."""
        axis, shape, form = self.problem.axis, self.shape, self.form
        slopes = form.slopes(axis, shape)
        if self.problem.moves_delay:
            step = DIFFERENCE / axis.omega[-1]
            ends = np.maximum(shape.delay - step, 0.0), shape.delay + step
            early, late = (form.columns(axis, replace(shape, delay=end)) for end in ends)
            each_input = np.diag(1 / (ends[1] - ends[0]))[:, None, None]
            slopes.append((slice(None), each_input * (late - early)))
        for i, linear in enumerate(self.linear):
            moved = [
                (linear[own] @ block.reshape(*block.shape[:2], -1)).reshape(-1, *block.shape[2:])
                for own, block in slopes
            ]
            blocks = [self.columns, *moved, self.errors[None, :, i]]
            yield self.problem.factor(i, blocks, len(linear))

    def _linearise(self) -> tuple[Quadratic, Trial[Solution]] | None:
        """Kaufman's form of variable projection, with the values that press on a bound held."""
        if self.cost < 1e-28 * self.problem.total:
            return None
        k = self.linear.shape[1]
        with np.errstate(all="ignore"):
            factors = np.array([R[:, k:] for R in self.factors()])
        if not np.isfinite(factors).all():
            return None
        units = 1 / np.maximum(abs(factors[..., :-1]).max(axis=(0, 1)), 1e-150)
        both: Any = np.linalg.qr(factors[:, k:].reshape(-1, factors.shape[2]), mode="r")
        J, residual, moving = both[:, :-1], both[:, -1], np.ones(len(units), bool)
        if self.problem.integrators:
            moving[: self.shape.sections[0].free.sum()] = False
        while moving.any():
            quadratic = Quadratic.of_jacobian(J[:, moving], residual, units[moving], 1e-13)
            if not (pressing := self.bounded[moving] & (quadratic.step() < 0)).any():
                break
            moving[np.flatnonzero(moving)[pressing]] = False
        else:
            return None
        here, places = self.shape.values, np.flatnonzero(self.free)[moving]

        def trial(damping: float) -> Solution | None:
            values = here.copy()
            values[places] += quadratic.step(damping)
            shape = self.shape.with_values(values)
            for new, old in zip(shape.dens, self.shape.dens, strict=True):
                if self.problem.stable:  # a pole stops at a bound, and does not pass through it
                    np.maximum(new, 1e-20 * old, out=new)
            with np.errstate(all="ignore"):
                return self.problem.solve(self.form, shape.poles(), shape.delay)

        return quadratic, trial


def solved(R: Array) -> Array:
    """The least-squares coefficients of the last column, from the triangular factor."""
    return scipy.linalg.lapack.dtrtrs(R[:-1, :-1], R[:-1, -1])[0]


def triangular(columns: Any, damped: int = 0) -> Array:
    """R (k, k) of the real and imaginary parts of k columns. The first `damped` get a ridge."""
    k = len(columns)
    tall = np.ascontiguousarray(columns, complex).reshape(k, -1).view(float).T
    packed = scipy.linalg.lapack.dgeqrt(min(16, *tall.shape), tall, overwrite_a=True)[0][:k]
    R = np.zeros((k + damped, k))
    R[: len(packed)] = packed * _upper(k)[: len(packed)]
    if not damped:
        return R
    R[k:, :damped] = np.diag(RIDGE * abs(R[:, :damped]).max(axis=0) + 1e-150)
    return scipy.linalg.lapack.dgeqrf(R)[0][:k] * _upper(k)


@cache
def _upper(size: int) -> Array:
    return np.tri(size).T
