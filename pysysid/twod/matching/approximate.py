"""Model matching for rounded data, by least squares on the coefficients."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from ..._errors import DesignError
from ..base import Model
from ..realization import without_idle_states
from ..roesser import Roesser
from ..scaling import power_of_two
from ..transfer_function import TransferFunction
from .equations import (
    Compensators,
    Ratio,
    coefficient_equations,
    equations,
    joined,
    split_unknowns,
)
from .steadiest import steadiest

DEFAULT_MAX_DEGREE = 16
_DRAWS = 4
# Higher degrees to try after the first that fits, in case its loop is unsound.
_SPARE_DEGREES = 2
# A row is scaled up by at most this much, since a very small one may hold only rounding.
_ROW_RANGE = 1e3


def candidates(
    plant: Model, target: Model, max_degree: int | None, tolerance: float
) -> Iterator[Compensators]:
    """Proper solutions of rising degree that fit to `tolerance`; `DesignError` if there is none."""
    problem = _Problem(plant, target, tolerance)
    problem.require_consistent()
    limit = DEFAULT_MAX_DEGREE if max_degree is None else max_degree
    closest, fitted = np.inf, 0
    for degree in range(limit + 1):
        residual, least, free = problem.fit(degree)
        closest = min(closest, residual)
        if residual > tolerance:
            continue
        draws = np.random.default_rng(0).standard_normal((_DRAWS if len(free) else 0, len(free)))
        for unknowns in (least, *(least + draws @ free / 2)):
            yield problem.compensators(unknowns, degree)
        fitted += 1
        if fitted > _SPARE_DEGREES:
            return
    if not fitted:
        raise DesignError(
            f"no proper compensators of degree up to {limit} solve the equations (relative "
            f"residual {closest:.3g})",
            "improper" if max_degree is None else "degree",
        )


def searched(
    plant: Model, realized: Roesser, target: Model, max_degree: int | None, tolerance: float
) -> Iterator[Compensators]:
    """If the solution is not unique, the member of each degree that is nearest to stable."""
    problem = _Problem(plant, target, tolerance)
    if problem.is_determined():
        return
    if max_degree is None:
        max_degree = realized.n_v + target.to_roesser().n_v + _SPARE_DEGREES
    for degree in range(min(max_degree, DEFAULT_MAX_DEGREE) + 1):
        residual, least, free = problem.fit(degree)
        if residual > tolerance or not len(free):
            continue
        members = np.vstack([least, free])
        num, den = problem.coefficients(members, degree)
        weights = steadiest(realized, num[..., target.n_inputs :], den)
        yield problem.compensators(weights @ members, degree)


def family(plant: Model, target: Model, degree: int, tolerance: float) -> tuple[Array, Array]:
    """`num` and `den` of a `MatchFamily`."""
    problem = _Problem(plant, target, tolerance)
    problem.require_consistent()
    residual, least, free = problem.fit(degree)
    if residual > tolerance:
        raise DesignError(
            f"no proper compensators of degree {degree} solve the equations (relative residual "
            f"{residual:.3g})",
            "degree",
        )
    return problem.coefficients(np.vstack([least, free]), degree)


def separated(both: TransferFunction, commands: int, tolerance: float) -> Compensators:
    """G and K from [G K], each without the poles that only the other needs."""
    parts = (TransferFunction(num, both.den) for num in np.split(both._num, [commands], axis=3))
    G, K = (without_idle_states(part.to_roesser(), tolerance) for part in parts)
    return Compensators(G.to_transfer_function(), K.to_transfer_function(), both)


class _Problem:
    """The equations, with the channels and the rows scaled."""

    def __init__(self, plant: Model, target: Model, tolerance: float) -> None:
        (Np, a), (Nm, am) = _ratio(plant), _ratio(target)
        outputs = _sizes(Np, (0, 1, 3))[:, None]
        inputs, commands = _sizes(Np / outputs, (0, 1, 2)), _sizes(Nm / outputs, (0, 1, 2))
        table = equations(Ratio(Np / outputs / inputs, a), Ratio(Nm / outputs / commands, am))
        sizes = abs(table).max(axis=(1, 2), keepdims=True, initial=0)
        self.table = table / np.maximum(sizes, sizes.max(initial=0) / _ROW_RANGE)
        units = np.append(np.outer(1 / inputs, commands), np.outer(1 / inputs, 1 / outputs))
        self.units, self.tolerance = units[:, None], tolerance
        self.q, self.in_G = plant.n_inputs, plant.n_inputs * target.n_inputs

    def require_consistent(self) -> None:
        """If any functions solve the equations, numbers do at each frequency."""
        for Q, t in self._samples():
            residual = np.linalg.norm(Q @ np.linalg.lstsq(Q, t, rcond=None)[0] - t)
            if residual > self.tolerance * (size := np.linalg.norm(self.table[..., -1])):
                raise DesignError(
                    f"the equations are inconsistent (relative residual {residual / size:.3g})",
                    "inconsistent",
                )

    def is_determined(self) -> bool:
        """Whether the equations leave no unknown function free."""
        sigmas = (np.linalg.svd(Q, compute_uv=False) for Q, _ in self._samples())
        return any(self._rank(np.asarray(sigma, float)) == len(self.units) for sigma in sigmas)

    def fit(self, degree: int) -> tuple[float, Array, Array]:
        """The relative residual, the least solution, and rows that may be added to it."""
        system = coefficient_equations(self.table, degree)
        M, b = system[:, :-1], system[:, -1]
        U, sigma, Vt = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])
        rank = self._rank(sigma)
        x = Vt[:rank].T @ (U[:, :rank].T @ b / sigma[:rank])
        residual = float(np.linalg.norm(M @ x - b) / np.linalg.norm(b)) if b.any() else 0.0
        return residual, x, Vt[rank:]

    def compensators(self, unknowns: Array, degree: int) -> Compensators:
        e, d = self._polynomials(unknowns, degree)
        return separated(joined(e, d, self.q, self.in_G), self.in_G // self.q, self.tolerance)

    def coefficients(self, members: Array, degree: int) -> tuple[Array, Array]:
        """Those of [G K], for a solution and then for each row that may be added to it."""
        e, den = zip(*(self._polynomials(x, degree) for x in members), strict=True)
        num = [joined(each, den[0], self.q, self.in_G)._num[0] for each in e]
        return np.array(num), np.array([den[0], *(np.append(0.0, d[1:]) for d in den[1:])])

    def _polynomials(self, unknowns: Array, degree: int) -> tuple[Array, Array]:
        """e, in the user's units and without its rounding noise, and d."""
        e, d = split_unknowns(unknowns, degree)
        return np.where(abs(e) > 1e-3 * self.tolerance * abs(e).max(), e, 0.0) * self.units, d

    def _rank(self, sigma: Array) -> int:
        return int(np.sum(sigma > 1e-3 * self.tolerance * sigma.max(initial=0)))

    def _samples(self) -> Iterator[tuple[Array, Array]]:
        for angle in (0.7, 1.9, 2.6):
            system = np.exp(-1j * angle * np.arange(self.table.shape[1])) @ self.table
            yield system[:, :-1], system[:, -1]


def _ratio(model: Model) -> Ratio:
    tf = model.to_transfer_function()
    return Ratio(tf._num / tf.den[0, 0], tf.den / tf.den[0, 0])


def _sizes(num: Array, axes: tuple[int, ...]) -> Array:
    return power_of_two(abs(num).max(axis=axes))
