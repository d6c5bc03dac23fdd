"""The weight of each entry of a response: from its `std`, or from the noise that it shows."""

from dataclasses import replace
from itertools import product

import numpy as np
import scipy

from ..._checks import Array
from ...models.structure import ComplexArray
from ...records.frequency_response import FrequencyResponse
from ..estimation.evidence import Evidence
from .problem import EXCESS, Problem, Solution
from .starts import vector_fit

PILOT_ORDERS, ROWS_PER_POLE = (2, 4, 8, 16, 32), 3
# Relative errors below this tell of the pilot model, not of noise.
NOISELESS = 1e-6
# Plain least squares would ignore the low gains of an output that spans more than this ratio.
NARROW = 30.0


def has_std(data: FrequencyResponse) -> bool:
    return data.std is not None and bool((data.std > 0).any())


def stated_weights(data: FrequencyResponse, H: ComplexArray) -> Array:
    """No entry is known better than to rounding. A `std` of 0 must not drown all the others."""
    shares = np.asarray(data.std) / (sizes := _sizes(H))
    least = max(1e-2 * shares[shares > 0].min(), 1e-13)
    return 1 / (np.fmax(shares, least) * sizes)


def relative_weights(H: ComplexArray) -> Array:
    """Those of data whose noise is too small to see."""
    return 1 / (NOISELESS * _sizes(H))


def with_noise_weights(problem: Problem, excerpt: Problem, delays: list[Array]) -> Problem:
    """Relative weights, levelled off where a floor of noise shows.

    A channel's variance is taken as ``a + b * abs(H)**2``, with the `a` and `b` that best explain
    the errors of a pilot model on the `excerpt`. A pilot inherits the bias of its own weights, so
    one is fitted with relative weights and one with level ones, for each of the `delays`.
    """
    known, best, least = excerpt.weights > 0, problem, np.inf
    level: Array = np.sqrt(known * excerpt.independence / np.mean(_sizes(excerpt.H) ** 2, axis=0))
    for delay, weights in product(delays, (excerpt.weights, level)):
        errors = _pilot_errors(replace(excerpt, weights=weights, stable=False), delay)
        if errors is None:
            return problem
        variances, criterion = _noise(problem, excerpt, errors)
        if criterion < least:
            found = np.where(problem.weights > 0, np.sqrt(problem.independence / variances), 0.0)
            best, least = replace(problem, weights=found), criterion
    return best


def _noise(problem: Problem, excerpt: Problem, errors: ComplexArray) -> tuple[Array, float]:
    """The variance of each entry of the `problem`, and how ill that explains a pilot's errors."""
    # The pilot's gain, since weights that follow the noise would bias the model.
    variances, pilot, total = np.ones(problem.H.shape), _sizes(excerpt.H - errors), 0.0
    for i, j in np.ndindex(variances.shape[1:]):
        if not (known := excerpt.weights[:, i, j] > 0).any():
            continue
        power = pilot[known, i, j] ** 2
        squares = abs(errors[known, i, j]) ** 2 + NOISELESS**2 * power
        floors = np.append(0.0, np.geomspace(power.min(), 10 * power.max(), 40))[:, None]
        scales = np.mean(squares / (power + floors), axis=1)
        evidence = Evidence(2 * excerpt.independence[known, i, j].sum())
        typical = scales * np.exp(np.mean(np.log(power + floors), axis=1))
        best = np.argmin(criteria := evidence.criterion(typical, floors[:, 0] > 0))
        power = np.exp(np.interp(problem.axis.omega, excerpt.axis.omega[known], np.log(power)))
        variances[:, i, j], total = scales[best] * (power + floors[best]), total + criteria[best]
    return variances, total


def misfit(problem: Problem, errors: ComplexArray, n_parameters: int) -> float:
    """The RMS of the errors, in standard deviations of the noise."""
    spare = max(problem.evidence.values - n_parameters, 1)
    return float(np.sqrt(2 * np.sum(abs(problem.weights * errors) ** 2) / spare))


def is_beyond_noise(misfit: float, problem: Problem) -> bool:
    return misfit > EXCESS * (1 + 3 / np.sqrt(problem.evidence.values))


def with_model_error(problem: Problem, model: Solution | None) -> Problem:
    """Weights for a model that cannot be right: its own error is added to the noise.

    That error is taken as level, and as the same share of each output's RMS. So a poor model is
    fitted by least squares.
    """
    if model is None or model.is_exact or (model := model.on(problem)) is None:
        return problem
    if not is_beyond_noise(misfit(problem, model.errors, model.n_parameters), problem):
        return problem
    known = problem.weights > 0
    gains = np.where(known.any(axis=2), np.linalg.norm(problem.H, axis=2), np.nan)
    low, high = np.nanquantile(gains, [0.05, 0.95], axis=0)
    if (high > NARROW * low).any():
        return problem
    noise = problem.independence / np.where(known, problem.weights, 1.0) ** 2
    squares = abs(model.errors) ** 2 * known
    level = np.mean(abs(problem.H) ** 2, axis=(0, 2), where=known, keepdims=True)
    for _ in range(20):  # until the weighted errors have a mean square of one
        level *= np.mean(squares / (noise + level), where=known)
    return replace(problem, weights=known * np.sqrt(problem.independence / (noise + level)))


def _pilot_errors(excerpt: Problem, delay: Array) -> ComplexArray | None:
    """Those of the best vector fit; None if they are too small or too few to tell of the noise."""
    rows, best, least = np.count_nonzero(excerpt.weights, axis=0).max(), None, np.inf
    for order in (each for each in PILOT_ORDERS if each * ROWS_PER_POLE <= rows):
        errors = vector_fit(excerpt, order, delay)[1]
        if (cost := np.sum(abs(excerpt.weights * errors) ** 2)) < NOISELESS**2 * excerpt.total:
            return None
        spent = order * (1 + excerpt.H[0].size)
        if (criterion := excerpt.evidence.criterion(cost, spent)) < least:
            best, least = errors, criterion
        elif cost < 0.1 * excerpt.total:  # else there are many modes, and more poles may yet help
            break
    return best


def _sizes(H: ComplexArray) -> Array:
    """The gains, lifted out of exact notches and channels that hold nothing but rounding."""
    gains = abs(H)
    beside = np.minimum(gains.max(axis=1, keepdims=True), gains.max(axis=2, keepdims=True))
    nearby = scipy.ndimage.maximum_filter1d(gains, 3, axis=0)
    sizes = np.maximum(gains, np.maximum(1e-2 * nearby, 1e-5 * beside))
    return np.where(sizes > 0, sizes, gains.max())
