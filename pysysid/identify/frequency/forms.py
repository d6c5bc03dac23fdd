"""Models whose numerators are linear unknowns, given their poles and dead times.

Poles are grouped into sections of the first and second degree. Their coefficients are well scaled
over any range of frequencies, and two close real poles can meet and turn into a pair.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...models.state_space import StateSpace
from ...models.structure import ComplexArray
from ...models.transfer_function import TransferFunction
from .axis import Axis, product, roots

# Real poles share a section if neither this ratio nor the cosine of their directions is less.
CLOSE = 0.5


class Poles(NamedTuple):
    """Real poles and the upper one of each pair (k,), and how the inputs drive each (k, m)."""

    values: ComplexArray
    directions: ComplexArray

    @property
    def degrees(self) -> Any:
        return 1 + (self.values.imag != 0)

    def with_integrators(self, count: int) -> "Poles":
        """With that many of the slowest poles at zero. Half a pair leaves a real pole."""
        if not count:
            return self
        order = np.argsort(abs(self.values))
        taken = order[: 1 + np.searchsorted(np.cumsum(self.degrees[order]), count)]
        left = [-abs(self.values[taken[-1]])] * (self.degrees[taken].sum() - count)
        values = np.concatenate([np.zeros(count), left, np.delete(self.values, taken)])
        return Poles(values, np.ones((len(values), 1), complex))

    def mirrored(self, which: Any) -> "Poles":
        """With some reflected in the imaginary axis."""
        return self._replace(values=np.where(which, -self.values.conj(), self.values))

    def joined(self, other: "Poles") -> "Poles":
        return Poles(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Section(NamedTuple):
    """``b / den``, with a column of `b` (degree, m) for each input.

    Scales are free, so the `anchor` of `den` and the column `leading` of `b` are held.
    """

    den: Array
    b: Array
    anchor: int
    leading: int

    @classmethod
    def of(cls, poles: ComplexArray, directions: ComplexArray, centre: float) -> "Section":
        """From one or two poles. A pole beyond `centre` moves by its time constant."""
        leading = int(np.argmax(abs(directions).min(axis=0)))
        b = directions / directions[:, [leading]]
        if len(poles) == 1:
            den = np.array([1.0, -poles[0].real])
        else:
            den = np.array([1.0, -poles.sum().real, poles.prod().real])
            slope = (b[0] - b[1]) / ((poles[0] - poles[1]) or np.inf)
            b = np.array([slope, b[0] - slope * poles[0]])
        return cls(den, b.real, len(poles) * int(abs(poles).min() > centre), leading)

    @property
    def free(self) -> Any:
        """A mask over `den` and then `b`."""
        free = np.ones(len(self.den) + self.b.size, bool)
        free[self.anchor] = free[len(self.den) + self.leading :: self.b.shape[1]] = False
        return free

    def poles(self) -> Poles:
        values = roots(self.den)
        values = values[values.imag >= 0]
        return Poles(values, np.vander(values, len(self.b)) @ self.b)


@dataclass(frozen=True, eq=False)
class Shape:
    """All that a model depends on nonlinearly."""

    sections: tuple[Section, ...]
    delay: Array

    @classmethod
    def of(cls, poles: Poles, delay: Array, centre: float) -> "Shape":
        order = np.argsort(abs(poles.values))
        values, directions = poles.values[order], poles.directions[order]
        units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        is_real = values.imag == 0
        near = is_real & ((values[:, None] / values).real > CLOSE) & (abs(units @ units.T) > CLOSE)
        sections, taken = [], set()
        for k, pole in enumerate(values):
            if pole.imag:
                both = np.array([directions[k], directions[k].conj()])
                sections.append(Section.of(np.array([pole, pole.conjugate()]), both, centre))
            elif k not in taken:
                rows: Any = [
                    k,
                    *[i for i in np.flatnonzero(near[k]) if i > k and i not in taken][:1],
                ]
                taken.update(rows)
                sections.append(Section.of(values[rows], directions[rows], centre))
        return cls(tuple(sections), delay)

    @property
    def dens(self) -> list[Array]:
        return [section.den for section in self.sections]

    @cached_property
    def order(self) -> int:
        return sum(len(den) - 1 for den in self.dens)

    @property
    def values(self) -> Array:
        """Each section's `den` and `b`, then the dead times."""
        return np.concatenate(
            [*(np.append(each.den, each.b) for each in self.sections), self.delay]
        )

    def with_values(self, values: Array) -> "Shape":
        sections = []
        for each in self.sections:
            den, rest = values[: len(each.den)], values[len(each.den) :]
            b, values = rest[: each.b.size], rest[each.b.size :]
            sections.append(each._replace(den=den, b=b.reshape(each.b.shape)))
        return Shape(tuple(sections), values)

    def poles(self, without: int | None = None) -> Poles:
        """Those of every section, or of all but one."""
        parts = [each.poles() for k, each in enumerate(self.sections) if k != without]
        none = Poles(np.empty(0, complex), np.empty((0, len(self.delay)), complex))
        return Poles(*map(np.concatenate, zip(none, *parts, strict=True)))


@dataclass(frozen=True)
class Ratio:
    """A transfer function: any numerator with `n_zeros`, over the product of the sections."""

    n_zeros: int

    def columns(self, axis: Axis, shape: Shape) -> ComplexArray:
        """What each linear unknown multiplies: (unknowns, F, m)."""
        return axis.fractions(shape.dens, self.n_zeros, shape.delay)

    def slopes(self, axis: Axis, shape: Shape) -> list[tuple[slice, ComplexArray]]:
        """For each section, the columns that it moves and their derivatives by its free values."""
        pairs = zip(shape.sections, axis.slopes(shape.dens, self.n_zeros, shape.delay), strict=True)
        return [(slice(None), slopes[each.free[: len(slopes)]]) for each, slopes in pairs]

    def for_sampling(self, axis: Axis, shape: Shape) -> Shape:
        """With one section, whose coefficients scatter linearly even where poles coincide."""
        den = product(shape.dens)
        terms = abs(den[:, None] * axis.powers(len(den) - 1))
        anchor = int(np.argmax(np.sum(terms / terms.max(axis=0), axis=1)))
        return replace(shape, sections=(Section(den, np.empty((0, 1)), anchor, 0),))

    def model(self, axis: Axis, shape: Shape, linear: Array, u0: Any, y0: Any) -> TransferFunction:
        num, den = axis.polynomial(linear[0]), product([*map(axis.polynomial, shape.dens)])
        return TransferFunction(num, den, dt=axis.dt, delay=shape.delay[0], u0=u0, y0=y0)

    def parameters(self, shape: Shape, model: Any) -> dict[str, float]:
        """The coefficients by name."""
        num = np.append(np.zeros(self.n_zeros + 1 - len(model.num)), model.num)
        den = {f"den[{i}]": value for i, value in enumerate(model.den) if i}
        return den | {f"num[{i}]": value for i, value in enumerate(num)}


@dataclass(frozen=True)
class Modal:
    """A state space with the sections in parallel, so that C and D are the linear unknowns."""

    feedthrough: bool = True

    def columns(self, axis: Axis, shape: Shape) -> ComplexArray:
        parts = [
            _mixed(_numerators(den, b), axis.fractions([den], len(b) - 1, shape.delay))
            for den, b, *_ in shape.sections
        ]
        if self.feedthrough:
            parts.append(np.eye(len(shape.delay))[:, None] * axis.fractions([], 0, shape.delay))
        return np.concatenate([np.empty((0, len(axis.omega), len(shape.delay))), *parts])

    def slopes(self, axis: Axis, shape: Shape) -> list[tuple[slice, ComplexArray]]:
        result, first = [], 0
        for section in shape.sections:
            den, b, degree = section.den, section.b, len(section.b)
            fractions = axis.fractions([den], degree - 1, shape.delay)
            (by_den,) = axis.slopes([den], degree - 1, shape.delay)
            free, of_den = section.free, section.free[: degree + 1]
            # The numerators are linear in each of `den` and `b`.
            changes = [
                _numerators(move, b) - _numerators(0 * den, b) for move in np.eye(degree + 1)
            ]
            changes += [_numerators(den, move.reshape(b.shape)) for move in np.eye(b.size)]
            blocks = _mixed(np.array(changes)[free], fractions)
            blocks[:degree] += _mixed(_numerators(den, b), by_den[of_den])
            result.append((slice(first, first := first + degree), blocks))
        return result

    def for_sampling(self, axis: Axis, shape: Shape) -> Shape:
        return shape

    def model(self, axis: Axis, shape: Shape, linear: Array, u0: Any, y0: Any) -> StateSpace:
        blocks, rows, scales = [], [], []
        for den, b, *_ in shape.sections:
            if len(b) == 1:
                blocks.append([[-den[1] / den[0]]])
                rows.append(b[0])
                scales.append(1 / den[0])
            else:
                unit = _unit(den)
                blocks.append([[0.0, unit], [-den[2] / den[0] / unit, -den[1] / den[0]]])
                rows += [b[0] * unit, b[1] - den[1] / den[0] * b[0]]
                scales += [1 / den[0] / unit, 1.0]
        A, n = scipy.linalg.block_diag(*blocks), len(rows)
        C, D = linear[:, :n] * scales, linear[:, n:] if self.feedthrough else None
        if axis.dt:
            inverse = np.linalg.inv(np.eye(n) - A)
            A, C = inverse + inverse @ A, 2 * C @ inverse
        return StateSpace(A, np.array(rows), C, D, dt=axis.dt, delay=shape.delay, u0=u0, y0=y0)

    def parameters(self, shape: Shape, model: Any) -> dict[str, float]:
        """The last row of each block of A, B but for one input in each block, C and D."""
        free = {name: np.ones(getattr(model, name).shape, bool) for name in "ABCD"}
        free["A"][:], free["D"][:], first = False, self.feedthrough, 0
        for section in shape.sections:
            states = slice(first, first := first + len(section.b))
            free["A"][first - 1, states], free["B"][states, section.leading] = True, False
        return {
            f"{name}[{i},{j}]": getattr(model, name)[i, j]
            for name in free
            for i, j in np.argwhere(free[name])
        }


Form = Ratio | Modal


def _numerators(den: Array, b: Array) -> Array:
    """Those (states, degree, m) of a section's states: b, then w b modulo `den`, times den[0]."""
    if len(b) == 1:
        return b[None]
    return np.array([b, [den[0] * b[1] - den[1] * b[0], -den[2] * b[0]]])


def _mixed(numerators: Array, fractions: ComplexArray) -> ComplexArray:
    """States (..., states, F, m), from fractions (..., degree, F, m) that broadcast with them."""
    if fractions.shape[-1] == 1:
        return fractions[..., None, :, :, 0].mT @ numerators
    return np.einsum("...sdj,...dfj->...sfj", numerators, fractions)


def _unit(den: Array) -> float:
    """A power of 16 near the natural frequency, which balances a block of A."""
    return 16.0 ** round(np.log2(abs(den[2] / den[0]) or 1.0) / 8)
