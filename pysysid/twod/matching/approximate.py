"""Model matching for rounded data, by least squares on the coefficients."""

from collections.abc import Iterator

import numpy as np

from ..._checks import Array
from ..._errors import DesignError
from ..base import Model
from ..realization import without_idle_states
from ..scaling import power_of_two
from ..transfer_function import TransferFunction
from .equations import (
    Compensators,
    Ratio,
    coefficient_equations,
    compensator,
    equations,
    split_unknowns,
)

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
    (Np, a), (Nm, am) = _ratio(plant), _ratio(target)
    outputs = _sizes(Np, (0, 1, 3))[:, None]
    inputs, commands = _sizes(Np / outputs, (0, 1, 2)), _sizes(Nm / outputs, (0, 1, 2))
    table = equations(Ratio(Np / outputs / inputs, a), Ratio(Nm / outputs / commands, am))
    sizes = abs(table).max(axis=(1, 2), keepdims=True, initial=0)
    table = table / np.maximum(sizes, sizes.max(initial=0) / _ROW_RANGE)
    units = np.append(np.outer(1 / inputs, commands), np.outer(1 / inputs, 1 / outputs))
    _require_consistent(table, tolerance)

    q, in_G = plant.n_inputs, plant.n_inputs * target.n_inputs
    limit = DEFAULT_MAX_DEGREE if max_degree is None else max_degree
    closest, fitted = np.inf, 0
    for degree in range(limit + 1):
        residual, solutions = _fit(coefficient_equations(table, degree), tolerance)
        closest = min(closest, residual)
        if residual > tolerance:
            continue
        for unknowns in solutions:
            e, d = split_unknowns(unknowns, degree)
            e = np.where(abs(e) > 1e-3 * tolerance * abs(e).max(), e, 0.0) * units[:, None]
            parts = (compensator(part, d, q) for part in np.split(e, [in_G]))
            yield Compensators(*(_lowest_terms(part, tolerance) for part in parts))
        fitted += 1
        if fitted > _SPARE_DEGREES:
            return
    if not fitted:
        raise DesignError(
            f"no proper compensators of degree up to {limit} solve the equations (relative "
            f"residual {closest:.3g})",
            "improper" if max_degree is None else "degree",
        )


def _ratio(model: Model) -> Ratio:
    tf = model.to_transfer_function()
    return Ratio(tf._num / tf.den[0, 0], tf.den / tf.den[0, 0])


def _sizes(num: Array, axes: tuple[int, ...]) -> Array:
    return power_of_two(abs(num).max(axis=axes))


def _require_consistent(table: Array, tolerance: float) -> None:
    """If any functions solve the equations, numbers do at each frequency."""
    for angle in (0.7, 1.9, 2.6):
        system = np.exp(-1j * angle * np.arange(table.shape[1])) @ table
        Q, t = system[:, :-1], system[:, -1]
        residual = np.linalg.norm(Q @ np.linalg.lstsq(Q, t, rcond=None)[0] - t)
        if residual > tolerance * (size := np.linalg.norm(table[..., -1])):
            raise DesignError(
                f"the equations are inconsistent (relative residual {residual / size:.3g})",
                "inconsistent",
            )


def _fit(system: Array, tolerance: float) -> tuple[float, list[Array]]:
    """The relative residual of [M b], its least solution, and others if there are many."""
    M, b = system[:, :-1], system[:, -1]
    U, sigma, Vt = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])
    rank = int(np.sum(sigma > 1e-3 * tolerance * sigma.max(initial=0)))
    x = Vt[:rank].T @ (U[:, :rank].T @ b / sigma[:rank])
    residual = float(np.linalg.norm(M @ x - b) / np.linalg.norm(b)) if b.any() else 0.0
    free = Vt[rank:]
    draws = np.random.default_rng(0).standard_normal((_DRAWS if len(free) else 0, len(free)))
    return residual, [x, *(x + draws @ free / 2)]


def _lowest_terms(tf: TransferFunction, tolerance: float) -> TransferFunction:
    """Cancel the poles of the common denominator that only the other compensator needs."""
    return without_idle_states(tf.to_roesser(), tolerance).to_transfer_function()
