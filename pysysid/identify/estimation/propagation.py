"""Carrying the covariance of a fit's parameters over to what depends on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.modes import nearest
from ...models.structure import ComplexArray

# The step of a difference, in standard deviations, and the least relative change that it makes.
STEP, LEAST_CHANGE = 1e-4, 1e-10
# How many invalid draws to put up with for each valid one.
MOST_REFUSED = 100


def principal_moves(covariance: Array) -> Array:
    """Rows (r, k) whose outer products add up to the covariance of the determined parameters."""
    std = np.sqrt(covariance.diagonal())
    varies = np.isfinite(std) & (std > 0)
    correlation = covariance[np.ix_(varies, varies)] / std[varies] / std[varies, None]
    values, vectors = np.linalg.eigh(correlation)
    moves = np.zeros((len(values), len(std)))
    moves[:, varies] = (vectors * np.sqrt(abs(values))).T * std[varies]
    return moves[values > 0]


def slopes_along(function: Callable[[Array], Any], parameters: Array, moves: Array) -> Array:
    """The change in `function` for each of `moves`, to first order: shape (r, ...).

    A ValueError marks parameters as invalid, and the difference is then one-sided.
    """
    centre = np.asarray(function(parameters))
    slopes = np.zeros((len(moves), *centre.shape), np.result_type(centre, float))
    for i, move in enumerate(moves):
        relative = abs(move[move != 0]) / (abs(parameters) + abs(move))[move != 0]
        step = max(STEP, LEAST_CHANGE / relative.max())
        ends = [_attempt(function, parameters + side * step * move) for side in (1, -1)]
        span = step * sum(end is not None for end in ends)
        ahead, behind = (centre if end is None else end for end in ends)
        with np.errstate(all="ignore"):
            slopes[i] = np.where(ahead == behind, 0, ahead - behind) / span if span else math.inf
    return slopes


def depends_on(function: Callable[[Array], Any], parameters: Array, chosen: Any) -> Any:
    """Which entries of `function` change, beyond rounding, with the `chosen` parameters."""
    centre = np.asarray(function(parameters))
    largest = np.max(abs(centre), where=np.isfinite(centre), initial=0.0)
    changes = np.zeros(centre.shape, bool)
    for i in np.flatnonzero(chosen):
        move = 0.01 * (abs(parameters[i]) or 1.0) * (np.arange(len(parameters)) == i)
        for end in (_attempt(function, parameters + side * move) for side in (1, -1)):
            if end is not None:
                changes |= ~np.isclose(end, centre, rtol=1e-10, atol=1e-14 * largest)
    return changes


def linearised_std(function: Callable[[Array], Any], parameters: Array, covariance: Array) -> Array:
    """The standard error of each entry of `function`; infinite where the data leave it open."""
    slopes = slopes_along(function, parameters, principal_moves(covariance))
    std = np.hypot.reduce(abs(slopes), axis=0, initial=0.0)
    is_open = depends_on(function, parameters, np.isinf(covariance.diagonal()))
    return np.where(is_open | np.isnan(std), math.inf, std)


def tracked_poles(model: Any, poles: ComplexArray) -> ComplexArray:
    """Where `poles`, those of a model close by, lie in `model`. Equal ones move as one."""
    values = np.linalg.eigvals(model._system("modes()").A).astype(complex)
    same = poles[:, None] == poles
    centres = same @ values[nearest(values, poles)] / same.sum(axis=1)
    return np.where(poles.imag == 0, centres.real, centres)


def draw_models(model_at: Callable[[Array], Any], moves: Array, count: int, rng: Any) -> list[Any]:
    """Models at Gaussian offsets along `moves`, passing over those that raise a ValueError."""
    models: list[Any] = []
    refused = 0
    while len(models) < count:
        try:
            models.append(model_at(rng.standard_normal(len(moves)) @ moves))
        except ValueError as error:
            refused += 1
            if refused > MOST_REFUSED * (len(models) + 10):
                raise ValueError(
                    f"hardly any draw makes a valid model: {refused} were refused, the last "
                    f"because {error}"
                ) from error
    return models


def _attempt(function: Callable[[Array], Any], parameters: Array) -> Any:
    try:
        return np.asarray(function(parameters))
    except ValueError:
        return None
