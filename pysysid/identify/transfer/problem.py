"""The likelihood of a path for each input beside a disturbance, by variable projection.

Given the denominators, the delays and the disturbance's colour, the output is linear in the
numerators, the offset and the initial conditions, so only the first three are searched for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal

import numpy as np
import scipy

from ..._checks import Array
from ..estimation import evidence
from ..estimation.arma import WHITE, Arma, Steps, fit_arma
from ..estimation.descent import Quadratic
from ..estimation.evidence import EXACT, Colour
from .data import Data, Samples, in_turn
from .path import Path, Point, Shape

# The orders (nc, nd) of a noise model, "auto" to choose them, or None for no such model.
Noise = tuple[int, int] | Literal["auto"] | None
# Without a noise model, this share of white noise is added to the disturbance. The smooth errors
# of a wrong model would otherwise give some frequencies all the weight.
FLOOR = 1e-3
WELL_CONDITIONED = 1e10


@dataclass(frozen=True)
class Problem:
    """The data, a shape for each input's path, and the `colour` of the disturbance.

    The colour is held, and only weights the errors, unless a descent `fits_noise` too. `noise` says
    what kind it is to be. With None it is an autoregression from one measurement to the next.
    """

    data: Data
    shapes: tuple[Shape, ...]
    colour: Arma = WHITE
    noise: Noise = None
    fits_noise: bool = False

    @property
    def shape(self) -> Shape:
        """Of the only path."""
        (only,) = self.shapes
        return only

    @cached_property
    def skip(self) -> float:
        return max(0.0 if shape.at_rest else shape.skip for shape in self.shapes)

    @cached_property
    def samples(self) -> Samples:
        return self.data.samples(self.skip)

    @property
    def steps(self) -> Steps:
        return self.samples.in_ticks if self.noise else self.samples.closed_up

    def whitened(self, rows: Array) -> Array:
        """Errors or their derivatives, time last, made uncorrelated."""
        return self.colour.whitened(rows, self.steps) if self.colour.order else rows

    @cached_property
    def white_given(self) -> Array:
        """The rows beside the paths, and last the output."""
        return self.whitened(np.vstack([self.samples.beside, self.samples.y]))

    def n_parameters(self, *orders: int) -> int:
        """For paths with so many poles, with the offset. The colour's are apart."""
        own = (
            shape.n_parameters(n, self.data) for shape, n in zip(self.shapes, orders, strict=True)
        )
        return sum(own) + 1 + len(self.samples.beside)

    def can_determine(self, *orders: int) -> bool:
        """Whether there are more samples than unknowns, for paths with so many poles."""
        noise = sum(self.noise) if isinstance(self.noise, tuple) else 0
        return len(self.samples.y) > self.n_parameters(*orders) + noise

    def reshaped(self, index: int | None = None, **changes: Any) -> "Problem":
        """With those changes to the shape of one path, or of all."""
        pairs = enumerate(self.shapes)
        shapes = (each._replace(**changes) if index in (None, j) else each for j, each in pairs)
        return replace(self, shapes=tuple(shapes))

    def path(self, index: int, point: Point) -> Path:
        """That input's path at the point, or as near as its shape admits."""
        shape = self.shapes[index]
        return Path(self.data, index, shape, Point(shape.confine(point.a, self.data), point.delay))

    def at(self, *points: Point) -> "Solution":
        return Solution(self, [self.path(j, point) for j, point in enumerate(points)])


class Solution:
    """The best numerators, offset and initial conditions for some paths.

    `linear` holds them in that order, and `basis` the responses that they multiply. The weights of
    any rows beside them come last. With free initial conditions, the offset enters as a constant
    input to 1 / A of the `lead` path, which still makes sense for an integrator. `cost` is the sum
    of squares of the `innovations`, the whitened `residual`.
    """

    def __init__(self, problem: Problem, paths: Sequence[Path]) -> None:
        self.problem, self.paths, self.converged = problem, paths, False
        moving = (path for path in paths if not path.shape.at_rest)
        self.lead = min(moving, key=lambda p: (-p.shape.integrators, abs(p.a[0])), default=None)
        constant = self.lead.step if self.lead else np.ones((1, len(problem.samples.used)))
        blocks = [*(path.forced for path in paths), constant, *(path.free for path in paths)]
        self._parts = in_turn(map(len, blocks))
        self.basis = problem.samples.of(np.concatenate(blocks))
        basis, y = problem.whitened(self.basis), problem.white_given[-1]
        beside = problem.white_given[:-1]
        self.white_basis = basis = np.vstack([basis, beside]) if len(beside) else basis
        self._inverse = gram_inverse(basis)
        self.linear = self._inverse @ (basis @ y)
        # One round of refinement wins back what the normal equations lose.
        self.linear += self._inverse @ (basis @ (y - self.linear @ basis))
        self.innovations = y - self.linear @ basis
        self.cost = max(float(self.innovations @ self.innovations), len(y) * EXACT**2)

    @cached_property
    def residual(self) -> Array:
        samples, count = self.problem.samples, len(self.basis)
        if not self.problem.colour.order:
            return self.innovations
        return samples.y - self.linear[:count] @ self.basis - self.linear[count:] @ samples.beside

    @property
    def path(self) -> Path:
        """The only one."""
        (only,) = self.paths
        return only

    @property
    def points(self) -> list[Point]:
        return [path.point for path in self.paths]

    @property
    def order(self) -> int:
        return sum(path.order for path in self.paths)

    @cached_property
    def n_parameters(self) -> int:
        return self.problem.n_parameters(*(path.order for path in self.paths))

    def colour_of(self, errors: Array) -> Colour:
        """An autoregression of the residual or the innovations. Rounding has none."""
        if self.is_exact:
            return evidence.WHITE
        return Colour.of(np.split(errors, self.problem.samples.breaks))

    @cached_property
    def colour(self) -> Arma:
        """The one that the residual shows, of the problem's kind."""
        if (noise := self.problem.noise) is None:
            return Arma.autoregression(self.colour_of(self.residual).polynomial, FLOOR)
        orders = None if noise == "auto" else noise
        if self.is_exact:
            return WHITE.padded(*orders or (0, 0))
        return fit_arma(self.residual, self.problem.steps, orders)

    @cached_property
    def criterion(self) -> float:
        """The one score by which orders, delays and starts are ranked. Lower is better."""
        problem, variance = self.problem, self.cost / len(self.innovations)
        score = problem.data.evidence.criterion(variance, self.n_parameters + problem.colour.order)
        return float(score + sum(p.shape.fits_delay * math.log1p(p.delay) for p in self.paths))

    def under(self, **changes: Any) -> "Solution":
        """The same paths beside another disturbance."""
        return Solution(replace(self.problem, **changes), self.paths)

    def moved(self, index: int, point: Point) -> "Solution":
        """With one path at another point."""
        paths = list(self.paths)
        paths[index] = self.problem.path(index, point)
        return Solution(self.problem, paths)

    def b(self, path: Path) -> Array:
        """Its numerator."""
        return self.linear[self.numerator_rows(path)]

    def numerator_rows(self, path: Path) -> slice:
        return self._parts[path.index]

    def initial(self, path: Path) -> Array:
        """The weights of its `free` rows."""
        return self.linear[self._parts[len(self.paths) + 1 + path.index]]

    @property
    def offset(self) -> float:
        return float(self.linear[self._parts[len(self.paths)].start])

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left."""
        return self.cost <= len(self.innovations) * EXACT**2

    @property
    def variance(self) -> float:
        """Of the innovations."""
        used = self.n_parameters + self.problem.fits_noise * self.problem.colour.order
        return self.cost / max(len(self.innovations) - used, 1)

    @property
    def residual_variance(self) -> float:
        return self.variance * (self.is_exact or float(self.residual @ self.residual) / self.cost)

    def project_out(self, rows: Array) -> Array:
        """What is left of each of the whitened `rows` after its best fit by the basis."""
        return rows - rows @ self.white_basis.T @ self._inverse @ self.white_basis

    def sensitivities(self, path: Path) -> Array:
        """Derivatives of the output on every row, by the parameters that move that path."""
        offset = self.offset * (path is self.lead)
        return path.sensitivities(self.b(path), self.initial(path), offset)

    def jacobian(self) -> Array:
        """How the innovations fall with what moves each path, and then with any noise model."""
        problem = self.problem
        rows = np.concatenate([self.sensitivities(path) for path in self.paths])
        rows = problem.whitened(problem.samples.of(rows))
        if problem.fits_noise:
            slopes = problem.colour.slopes(lambda each: each.whitened(self.residual, problem.steps))
            rows = np.vstack([rows, -slopes])
        return rows


BY_CRITERION = attrgetter("criterion")


def gram_inverse(rows: Array) -> Array:
    """The inverse of ``rows @ rows.T``, leaving out directions that are lost in rounding."""
    gram = rows @ rows.T
    factor, failed = scipy.linalg.lapack.dpotrf(gram)
    if not failed:  # the usual case, in a third of the time
        root, own = scipy.linalg.lapack.dtrtri(factor)[0], gram.diagonal()
        inverse = root @ root.T
        if inverse.diagonal() @ own < WELL_CONDITIONED and own.min() > 1e-20 * own.max():
            return inverse
    root = Quadratic.of_gram(gram).inverse_root()
    return root @ root.T
