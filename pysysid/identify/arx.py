"""ARX models by least squares, and ARMAX models by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._checks import Array
from .._errors import NumericalError, warn
from ..filters.kalman import KalmanFilter
from ..records.record import Record, experiments
from .arx_structure import ARXStructure, Orders
from .excitation import excitation_problem, is_constant
from .fit import Fit

# Scaled regressors that are this close to dependent determine nothing.
RANK_TOLERANCE = 1e-11
# Residuals of this relative size are rounding, and show no noise polynomial.
ROUNDING = 1e-10

# The scaled output (T,) and inputs (T, n_inputs) of one experiment.
Run = tuple[Array, Array]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ARXFit(Fit):
    covariance: Array
    noise_variance: float

    def _evidence(self) -> list[tuple[str, str]]:
        return [("one-step error std", f"{math.sqrt(self.noise_variance):.4g}")]


@dataclass(frozen=True)
class _Estimate:
    """`theta` ends with the constant term. `inverse` is the covariance per unit of noise."""

    theta: Array
    inverse: Array
    variance: float
    determined: bool


def fit_arx(
    data: Record | Sequence[Record], na: int, nb: Orders, nk: Orders = 1, *, nc: int = 0
) -> Fit:
    """Fit a difference equation, about an estimated operating point::

        y[k] + a1 y[k-1] + ... = b1 u[k-nk] + b2 u[k-nk-1] + ... + e[k] + c1 e[k-1] + ...

    Parameters
    ----------
    data : Record or list of Record
        One output, NaN where not measured, and any number of inputs. Records in a list are
        separate experiments.
    na, nb, nc : int
        How many coefficients a, b and c. `nb` may be a sequence, one for each input.
    nk : int or sequence of int
        The lag of each input's first term, in samples.

    Returns
    -------
    Fit
        `model` is a `StateSpace` that carries the noise, ready for a `KalmanFilter`.
        `parameters` is [a, b input by input, c], with `std` and `covariance`. `noise_variance`
        is that of e.
    """
    records = experiments(data)
    if records[0].n_outputs != 1:
        raise ValueError(
            f"data must have one output; got {records[0].n_outputs}. Fit each by itself, or use "
            "fit_state_space"
        )
    structure = ARXStructure.checked(na, nb, nk, nc, records[0].n_inputs)
    origin, scale = _origin_and_scale(records)
    runs = [((r.y[:, 0] - origin[0]) / scale[0], (r.u - origin[1:]) / scale[1:]) for r in records]
    estimate = _regress(replace(structure, nc=0), runs)
    if structure.nc:
        estimate = _maximize_likelihood(structure, runs, estimate)

    ratios = [scale[0] / scale[1 + i] for i, _ in structure.input_terms]
    units = np.concatenate([np.ones(structure.na), ratios, np.ones(structure.nc)])
    theta, variance = estimate.theta[:-1] * units, estimate.variance * scale[0] ** 2
    covariance = estimate.variance * estimate.inverse[:-1, :-1] * np.outer(units, units)
    u0, y0 = structure.operating_point(estimate.theta, estimate.theta[-1])
    model = structure.model(theta, variance, records[0].dt).replace(
        u0=origin[1:] + scale[1:] * u0, y0=origin[0] + scale[0] * y0
    )
    if lack := input_problem(structure, records):
        warn(f"poor excitation: {lack}")
    elif not estimate.determined:
        warn("the data do not determine every coefficient: the orders are too high for them")
    if np.abs(model.poles).max() > 1 + 1 / max(map(len, records)):
        warn("the fitted model is unstable")
    return _ARXFit(
        model=model,
        order=model.n_states,
        method="ARMAX, by maximum likelihood" if structure.nc else "ARX, by least squares",
        parameters=theta,
        std=np.sqrt(np.diag(covariance)),
        parameter_names=structure.names(),
        covariance=covariance,
        noise_variance=variance,
    )


def input_problem(structure: ARXStructure, records: list[Record]) -> str | None:
    """What the inputs that the model uses lack, in words; None if nothing."""
    used = np.flatnonzero(structure.nb)
    if not used.size:
        return None
    names = [records[0].input_names[i] for i in used]
    narrowed = [Record(r.y, r.u[:, used], dt=r.dt, input_names=names) for r in records]
    return excitation_problem(narrowed, structure.excitation_order)


def _origin_and_scale(records: list[Record]) -> tuple[Array, Array]:
    """Of the output and then each input. An input that passes through zero keeps that origin."""
    y = np.concatenate([r.y[~np.isnan(r.y)] for r in records])
    u = np.concatenate([r.u for r in records])
    if not y.size:
        raise ValueError("too few samples: every output is missing")
    low, high = np.append(y.min(), u.min(axis=0)), np.append(y.max(), u.max(axis=0))
    constant = is_constant(low, high)
    if constant[0]:
        raise ValueError(f"the output must vary; got {len(y)} sample(s), all {y[0]:g}")
    means = np.where((low[1:] <= 0) & (high[1:] >= 0), 0.0, u.mean(axis=0))
    origin = np.where(constant, low, np.append(y.mean(), means))
    return origin, np.where(constant, np.abs(high) + (high == 0), high - low)


def _lagged(values: Array, lag: int) -> Array:
    return np.concatenate([np.full(lag, np.nan), values])[: len(values)]


def _equations(structure: ARXStructure, run: Run, e: Array) -> Array:
    """A row [regressors, 1, y] for each sample, with NaN where a value is not known."""
    y, u = run
    return np.column_stack(
        [
            *(-_lagged(y, j + 1) for j in range(structure.na)),
            *(_lagged(u[:, i], lag) for i, lag in structure.input_terms),
            *(_lagged(e, j + 1) for j in range(structure.nc)),
            np.ones(len(y)),
            y,
        ]
    )


def _regress(
    structure: ARXStructure, runs: list[Run], noise: list[Array] | None = None
) -> _Estimate:
    """Least squares over the complete equations; `noise` stands in for e."""
    count, triangle, p = 0, [], structure.n_parameters + 1
    for run, e in zip(runs, noise or [np.empty(0)] * len(runs), strict=True):
        rows = _equations(structure, run, e)
        rows = rows[~np.isnan(rows).any(axis=1)]
        count += len(rows)
        triangle.append(np.linalg.qr(rows, mode="r"))
    if count <= p:
        raise ValueError(
            f"too few samples: {p} unknowns, the operating point included, need more than {p} "
            f"equations, and the data give {count} in which no value is missing"
        )
    stacked = np.vstack(triangle)
    theta, _, rank, _ = np.linalg.lstsq(stacked[:, :-1], stacked[:, -1], rcond=RANK_TOLERANCE)
    variance = float(np.sum((stacked[:, -1] - stacked[:, :-1] @ theta) ** 2)) / (count - p)
    return _Estimate(theta, _spread(stacked[:, :-1]), variance, bool(rank == p))


def _spread(jacobian: Array) -> Array:
    """(J' J)^-1, in which what J does not determine is vast rather than absent."""
    _, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    factor = directions.T / np.maximum(values, 1e-20 * values[0])
    return factor @ factor.T


def _maximize_likelihood(structure: ARXStructure, runs: list[Run], plain: _Estimate) -> _Estimate:
    first = np.insert(plain.theta, [-1] * structure.nc, 0.0)
    if plain.variance <= ROUNDING**2:
        places = [-1] * structure.nc
        inverse = np.insert(np.insert(plain.inverse, places, 0.0, 0), places, 0.0, 1)
        inverse[range(-1 - structure.nc, -1), range(-1 - structure.nc, -1)] = 1e40
        return _Estimate(first, inverse, plain.variance, determined=False)

    def errors(theta: Array) -> Array:
        """Their sum of squares falls as the likelihood rises, with the noise level left free."""
        standardized, spread = _innovations(structure, runs, theta, 1e4 / plain.variance)
        return standardized * spread / math.sqrt(plain.variance)

    start = min([first, *_two_stage(structure, runs)], key=lambda t: float(np.sum(errors(t) ** 2)))
    if (count := len(errors(start))) <= len(start):
        raise ValueError(f"too few samples: {count} innovations cannot give {len(start)} unknowns")
    search = scipy.optimize.least_squares(errors, start, x_scale="jac", ftol=1e-9, max_nfev=100)
    if not search.success:
        warn("the search for the noise polynomial did not converge; try lower orders")
    theta, jacobian = search.x, search.jac
    # C and its mirror image in the unit circle are equally likely; only one can be inverted.
    c = theta[-1 - structure.nc : -1]
    zeros = np.roots(np.append(1.0, c))
    if np.abs(zeros).max() > 1:
        c[:] = np.poly(zeros / np.maximum(np.abs(zeros), 1) ** 2).real[1:]
        jacobian = scipy.optimize.approx_fprime(theta, errors)
    standardized, spread = _innovations(structure, runs, theta, 1e4 / plain.variance)
    variance = float(standardized @ standardized) / (count - len(theta))
    jacobian = jacobian * math.sqrt(plain.variance) / spread
    is_determined = np.linalg.matrix_rank(jacobian, rtol=RANK_TOLERANCE) == len(theta)
    return _Estimate(theta, _spread(jacobian), variance, is_determined)


def _two_stage(structure: ARXStructure, runs: list[Run]) -> list[Array]:
    """Hannan and Rissanen's estimate, if the data allow: a long ARX model's residuals are e."""
    extra = 2 * structure.nc + 6
    nb = tuple(count and count + extra for count in structure.nb)
    long = replace(structure, na=structure.na + extra, nb=nb, nc=0)
    try:
        weights = np.append(-_regress(long, runs).theta, 1.0)
        noise = [_equations(long, run, np.empty(0)) @ weights for run in runs]
        return [_regress(structure, runs, noise).theta]
    except ValueError:
        return []


def _innovations(
    structure: ARXStructure, runs: list[Run], theta: Array, vague: float
) -> tuple[Array, float]:
    """Prediction errors scaled to the variance of e, and the geometric mean of the scales.

    A Kalman filter makes them, so gaps and unknown initial conditions are treated exactly.
    """
    a, b, c, constant = structure.split(theta)
    driven = ARXStructure(structure.na, (1,), (0,), structure.nc)
    model = driven.model(np.concatenate([a, [1.0], c]), 1.0, dt=1.0)
    kalman, first = KalmanFilter(model, P0=vague), structure.oldest_input
    errors, variances = [np.empty(0)], [np.empty(0)]
    for y, u in (run for run in runs if len(run[0]) > first):
        forcing = np.full(len(y) - first, constant)
        for (i, lag), value in zip(structure.input_terms, b, strict=True):
            forcing += value * u[first - lag : len(u) - lag, i]
        # The first errors only locate the state.
        counted = np.flatnonzero(~np.isnan(y[first:]))[model.n_states :]
        try:
            result = kalman.filter(y[first:], forcing)
            errors.append(result.innovation[counted, 0])
            variances.append(result.innovation_cov[counted, 0, 0])
        except NumericalError:  # a trial step went far astray: the search takes a shorter one
            errors.append(np.full(len(counted), 1e50))
            variances.append(np.ones(len(counted)))
    scales = np.sqrt(np.concatenate(variances))
    return np.concatenate(errors) / scales, math.exp(np.log(scales).sum() / max(len(scales), 1))
