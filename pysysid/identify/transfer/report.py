"""A solution in the user's units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..._checks import Array
from ...models.transfer_function import TransferFunction
from ...records.record import Record
from ..estimation.arma import WHITE, fit_arma
from ..estimation.evidence import Evidence
from .operating_point import operating_point
from .orders import Wanted
from .path import Path
from .problem import Solution
from .result import PLAIN, TransferFit
from .scales import Scales
from .states import joined, noise_filter
from .uncertainty import surplus_pairs, uncertainty_of, whole_delay_std


def report(
    best: Solution,
    records: list[Record],
    units: Scales,
    wanted: Sequence[Wanted],
    delays: Sequence[Any],
    with_noise: bool,
) -> TransferFit:
    """`delays` are as the user gave them. `with_noise` says that a noise model was asked for."""
    problem, several = best.problem, len(best.paths) > 1
    dt = 0.0 if units.continuous else units.dt
    uncertainty = uncertainty_of(best)
    # Rows that pick what moves each path, the noise's reflections, and the linear parameters.
    counts = [*(path.n_moves for path in best.paths), problem.fits_noise * problem.colour.order]
    *moves, reflections, linear = np.split(np.eye(len(uncertainty.factor)), np.cumsum(counts))
    point, states = operating_point(best)
    y0 = point[-1] * units.y_scale + units.y_origin

    paths, values, slopes, x0, surplus = [], [], [], [], []
    names: list[str] = []
    delay_stds: list[float | None] = []
    for j, path in enumerate(best.paths):
        n, k, b, timed = path.order, path.shape.integrators, best.b(path), int(path.moves_delay)
        to_den = _to_user(path, units.dt)
        to_num = to_den[n + 1 - len(b) :, : len(b)] * units.y_scale / units.u_scale[j]
        den, num = to_den @ np.append(path.a, 1.0), to_num @ b
        delay = path.delay * units.dt if path.shape.fits_delay else delays[j]
        is_whole = path.shape.fits_delay and not timed
        delay_stds.append(units.dt * whole_delay_std(best, j) if is_whole else None)
        u0 = point[j] * units.u_scale[j] + units.u_origin[j]
        paths.append(TransferFunction(num, den, dt=dt, delay=delay, u0=u0, y0=y0))
        ratio = [to_den[1:, k:n] @ moves[j][: n - k], to_num @ linear[best.numerator_rows(path)]]
        values += [*den[1:], *num, *[delay] * timed]
        slopes += [*ratio, units.dt * moves[j][n - k :]]
        own = [*_indexed("den", 1, n), *_indexed("num", 0, len(b)), *["delay"] * timed]
        names += [f"{records[0].input_names[j]} " * several + name for name in own]
        spread = uncertainty.mapped(np.vstack(ratio)).least_covariance
        surplus.append(surplus_pairs(num, den, spread, dt))
        # States are powers of the variable times u / A, so they change units against polynomials.
        x0.append(units.u_scale[j] * np.linalg.solve(to_den[1:, :n].T, states[j].T).T)

    model: Any = paths[0]
    noise, variance = None, best.residual_variance * units.y_scale**2
    if with_noise or several:
        noise, variance = _noise_model(best, units, with_noise)
        model = joined(paths, noise, variance, len(problem.samples.y))
        x0.append(np.zeros((len(records), model.n_states - best.order)))
    if problem.fits_noise:
        c, d = (polynomial[1:] for polynomial in problem.colour.polynomials)
        values += [*c, *d]
        slopes.append(problem.colour.coefficient_slopes() @ reflections)
        names += _indexed("c", 1, len(c)) + _indexed("d", 1, len(d))

    y = problem.samples.y
    spread_of_y = y.std() or 1.0
    kind = f"{'Discrete' if dt else 'Continuous'} transfer function{'s' * several}"
    method = "with a Box-Jenkins noise model" if problem.fits_noise else "by output error"
    return TransferFit(
        model=model,
        order=best.order,
        method=f"{kind}, {method}",
        x0=np.hstack(x0),
        parameters=np.array(values, dtype=float),
        parameter_names=tuple(names),
        covariance=uncertainty.mapped(np.vstack(slopes)).covariance,
        converged=best.converged,
        loglik=Evidence.of([y]).loglik(best.cost / len(y) * units.y_scale**2),
        noise_variance=variance,
        noise_model=noise,
        surplus=np.vstack(surplus),
        at_rest=best.lead is None,
        _records=tuple(records),
        _paths=tuple(paths),
        _integrators=tuple(path.shape.integrators for path in best.paths),
        _known_integrators=tuple(own.integrators or 0 for own in wanted),
        _delay_stds=tuple(delay_stds),
        _disturbance=_disturbance(best),
        _explained=100 * (1 - math.sqrt(np.mean(best.residual**2)) / spread_of_y),
        _predicted=None
        if noise is None
        else 100 * (1 - variance**0.5 / units.y_scale / spread_of_y),
    )


def _indexed(name: str, first: int, count: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(first, first + count)]


def _to_user(path: Path, dt: float) -> Array:
    """From ascending coefficients, in the fit's variable, to descending ones in s or z."""
    if path.data.continuous:
        return np.diag(dt ** -np.arange(path.order, -1, -1.0))[::-1]
    return scipy.linalg.invpascal(path.order + 1, kind="upper", exact=False)[::-1]  # (z - 1)^j


def _noise_model(best: Solution, units: Scales, is_fitted: bool) -> tuple[TransferFunction, float]:
    """C / D and the variance of e. If the fit had none, the one that its residual shows."""
    samples, process, variance = best.problem.samples, best.problem.colour, best.variance
    if not is_fitted:
        process = WHITE if best.is_exact else fit_arma(best.residual, samples.in_ticks)
    if not best.is_exact:
        shocks = process.innovations(best.residual, samples.in_ticks)[0]
        variance = float(shocks @ shocks) / max(len(shocks) - best.n_parameters - process.order, 1)
    return noise_filter(*process.polynomials, samples.tick * units.dt), variance * units.y_scale**2


def _disturbance(best: Solution) -> str:
    colour = best.problem.colour
    if best.problem.fits_noise:
        return f"Box-Jenkins, noise=({len(colour.c)}, {len(colour.d)})"
    return f"an autoregression of order {colour.order}" if colour.order else PLAIN
