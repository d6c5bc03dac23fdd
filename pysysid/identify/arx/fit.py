"""ARX models by least squares, and ARMAX models by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import scipy

from ..._checks import Array
from ..._errors import NumericalError, warn
from ...filters.kalman import KalmanFilter
from ...models.state_space import StateSpace
from ...records.even import on_even_clock
from ...records.record import Record, experiments
from ..estimation.descent import Quadratic
from ..estimation.evidence import EXACT, Evidence
from ..estimation.excitation import excitation_problem
from ..estimation.fit import Fit, with_findings
from ..estimation.signals import Units
from ..estimation.uncertainty import Uncertainty
from ..validation.findings import examine, on_loop, on_poles, too_few_samples
from .structure import ARXStructure, Orders

# Scaled regressors that are this close to dependent determine nothing; the second figure is for
# derivatives found by differences.
RANK_TOLERANCE, DIFFERENCED = 1e-11, 1e-6

# The scaled output (T,) and inputs (T, n_inputs) of one experiment.
Run = tuple[Array, Array]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ARXFit(Fit):
    """A `Fit` of a difference equation, from `fit_arx`.

    Attributes
    ----------
    noise_variance : float
        The variance of the one-step prediction error e.

    Examples
    --------
    An autoregression, y[k] = 0.8 y[k-1] + e[k], with noise of unit variance:

    >>> e = np.random.default_rng(0).standard_normal(2000)
    >>> y = ps.TransferFunction([1, 0], [1, -0.8], dt=1).simulate(e)
    >>> fit = ps.fit_arx(ps.Record(y, dt=1), na=1, nb=0)
    >>> print(fit.parameter_names, fit.parameters.round(2), fit.std.round(2))
    ('a1',) [-0.8] [0.01]
    >>> print(f"{fit.noise_variance:.1f}")
    1.0
    """

    noise_variance: float
    _orders: tuple[Any, ...] = ()  # of its `ARXStructure`

    def _model_at(self, parameters: Array) -> StateSpace:
        if not self._orders:
            return super()._model_at(parameters)
        model = ARXStructure(*self._orders).model(parameters, self.noise_variance, self.model.dt)
        return model._copy_with(u0=self.model.u0, y0=self.model.y0)

    def _examine(self) -> list[str]:
        measured = Evidence.of(record.y for record in self._records).values
        exact = (
            self.noise_variance <= (EXACT * Units.of([r.y for r in self._records]).scale[0]) ** 2
        )
        few = too_few_samples(measured, len(self._names) + 1, exact)
        advice = "try higher orders, or nc for the noise"
        return few + on_loop(self) + examine(self, 1, advice, on_poles(self))

    def _evidence(self) -> list[tuple[str, str]]:
        return [("one-step error std", f"{math.sqrt(self.noise_variance):.4g}")]


@dataclass(frozen=True)
class _Estimate:
    """`theta` ends with the constant term. The likelihood is that of errors of `mean_square`."""

    theta: Array
    uncertainty: Uncertainty
    variance: float
    evidence: Evidence
    mean_square: float
    converged: bool = True


@with_findings
def fit_arx(
    data: Record | Sequence[Record], na: int, nb: Orders, nk: Orders = 1, *, nc: int = 0
) -> ARXFit:
    """Fit an ARX or ARMAX model, about an estimated operating point.

    The model is the difference equation::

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
    ARXFit
        `model` is a `StateSpace` that carries the noise, ready for a `KalmanFilter`.
        `parameters` is [a, b input by input, c], with `std` and `covariance`. `noise_variance`
        is that of e.

    References
    ----------
    Ljung, L. (1999). *System Identification: Theory for the User*, 2nd edition. Prentice Hall.

    Examples
    --------
    Recover y[k] - 0.8 y[k-1] = 0.5 u[k-1] + e[k]:

    >>> rng = np.random.default_rng(0)
    >>> u, y = rng.standard_normal(500), np.zeros(500)
    >>> for k in range(1, 500):
    ...     y[k] = 0.8 * y[k - 1] + 0.5 * u[k - 1] + rng.normal(0, 0.02)
    >>> fit = ps.fit_arx(ps.Record(y, u, dt=1), na=1, nb=1)
    >>> print(fit.parameter_names, fit.parameters.round(2))
    ('a1', 'b1') [-0.8  0.5]
    """
    records = on_even_clock(experiments(data), "fit_arx")
    if records[0].n_outputs != 1:
        raise ValueError(
            f"data must have one output; got {records[0].n_outputs}. Fit each by itself, or use "
            "fit_state_space"
        )
    structure = ARXStructure.checked(na, nb, nk, nc, records[0].n_inputs)
    outputs, inputs = _units(records)
    p, oldest = structure.n_parameters + 1, max(structure.na, structure.oldest_input)
    if p > (samples := sum(map(len, records))) or oldest >= max(map(len, records)):
        raise ValueError(
            f"too few samples: {samples} cannot give {p} unknowns, the operating point included, "
            f"with lags up to {oldest}"
        )
    runs = [(outputs.standardised(r.y)[:, 0], inputs.standardised(r.u)) for r in records]
    estimate = _regress(replace(structure, nc=0), runs)
    if structure.nc:
        estimate = _maximize_likelihood(structure, runs, estimate)

    unit = outputs.scale[0]
    ratios = [unit / inputs.scale[i] for i, _ in structure.input_terms]
    units = np.concatenate([np.ones(structure.na), ratios, np.ones(structure.nc)])
    theta, variance = estimate.theta[:-1] * units, estimate.variance * unit**2
    covariance = estimate.uncertainty.mapped(np.diag(np.append(units, 0.0))[:-1]).covariance
    u0, y0 = structure.operating_point(estimate.theta, estimate.theta[-1])
    model = structure.model(theta, variance, records[0].dt).replace(
        u0=inputs.centre + inputs.scale * u0, y0=outputs.centre + unit * y0
    )
    if lack := input_problem(structure, records):
        warn(f"poor excitation: {lack}")
    elif np.isinf(covariance).any():
        warn("the data do not determine every coefficient: the orders are too high for them")
    if np.abs(model.poles).max() > 1 + 1 / max(map(len, records)):
        warn("the fitted model is unstable")
    return ARXFit(
        model=model,
        order=model.n_states,
        method="ARMAX, by maximum likelihood" if structure.nc else "ARX, by least squares",
        parameters=theta,
        parameter_names=structure.names(),
        covariance=covariance,
        converged=estimate.converged,
        loglik=estimate.evidence.loglik(estimate.mean_square * unit**2),
        noise_variance=variance,
        _orders=astuple(structure),
        _records=tuple(records),
    )


def input_problem(structure: ARXStructure, records: list[Record]) -> str | None:
    """What the inputs that the model uses lack, in words; None if nothing."""
    used = np.flatnonzero(structure.nb)
    if not used.size:
        return None
    names = [records[0].input_names[i] for i in used]
    narrowed = [Record(r.y, r.u[:, used], dt=r.dt, input_names=names) for r in records]
    return excitation_problem(narrowed, structure.excitation_order)


def _units(records: list[Record]) -> tuple[Units, Units]:
    """Of the output and of the inputs. An input that passes through zero keeps that origin."""
    outputs, inputs = Units.of([r.y for r in records]), Units.of([r.u for r in records])
    if not (count := Evidence.of(r.y for r in records).values):
        raise ValueError("too few samples: every output is missing")
    if not outputs.varies[0]:
        raise ValueError(f"the output must vary; got {count} sample(s), all {outputs.centre[0]:g}")
    u = np.concatenate([r.u for r in records])
    crosses = (u.min(axis=0) <= 0) & (u.max(axis=0) >= 0)
    return outputs, inputs._replace(centre=np.where(crosses, 0.0, inputs.centre))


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
    # The signals are scaled already, and a column of rounding errors must not be magnified.
    quadratic = Quadratic.of_jacobian(stacked[:, :-1], stacked[:, -1], np.ones(p), RANK_TOLERANCE)
    theta = quadratic.step()
    squares = float(np.sum((stacked[:, -1] - stacked[:, :-1] @ theta) ** 2))
    variance = squares / (count - p)
    uncertainty = Uncertainty.of(quadratic, variance)
    return _Estimate(theta, uncertainty, variance, Evidence(count), squares / count)


def _maximize_likelihood(structure: ARXStructure, runs: list[Run], plain: _Estimate) -> _Estimate:
    first = np.insert(plain.theta, [-1] * structure.nc, 0.0)
    if plain.variance <= EXACT**2:
        # Without noise there is nothing to show its polynomial.
        is_c = np.insert(np.zeros(len(plain.theta), bool), [-1] * structure.nc, True)
        factor, loose = plain.uncertainty.mapped(np.eye(len(first))[:, ~is_c])
        uncertainty = Uncertainty(factor, np.column_stack([loose, is_c]))
        return replace(plain, theta=first, uncertainty=uncertainty)

    def errors(theta: Array) -> Array:
        """Their sum of squares falls as the likelihood rises, with the noise level left free."""
        standardized, spread = _innovations(structure, runs, theta, 1e4 / plain.variance)
        return standardized * spread / math.sqrt(plain.variance)

    start = min([first, *_two_stage(structure, runs)], key=lambda t: float(np.sum(errors(t) ** 2)))
    if (count := len(errors(start))) <= len(start):
        raise ValueError(f"too few samples: {count} innovations cannot give {len(start)} unknowns")
    # The filter gives no derivatives, and SciPy differences it well.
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
    squares = float(standardized @ standardized)
    variance = squares / (count - len(theta))
    quadratic = Quadratic.of_jacobian(jacobian, floor=DIFFERENCED)
    uncertainty = Uncertainty.of(quadratic, variance * spread**2 / plain.variance)
    mean_square = squares * spread**2 / count
    return _Estimate(
        theta, uncertainty, variance, Evidence(count), mean_square, bool(search.success)
    )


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
