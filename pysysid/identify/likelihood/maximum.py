"""Keeps the search for a likelihood's maximum out of spikes, and out of poor local maxima."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ..estimation.evidence import WHITE_ENOUGH, Colour
from .differences import moved
from .horizons import ROUGH_STEPS, search
from .objective import Objective
from .scoring import find_minimum
from .search import Minimum, minimize, within
from .simulation import pose

# A search is climbing a spike once the first samples alone have added this much log-likelihood.
RUNAWAY = 10.0


def maximize(
    objective: Objective, start: Array, bounds: tuple[Array, Array], x0: Any, limit: int
) -> Minimum:
    """Search from `start`, and if that ends in doubt, from the fit of the simulation error too.

    That fit gets through guesses and dead times that trap this search, and costs far less.
    """

    @cache
    def simulated() -> Array:
        is_series = objective.is_linear and not objective.records[0].n_inputs
        if is_series or limit < ROUGH_STEPS:
            return start
        given = x0 if callable(x0) else None
        try:
            return search(
                pose(objective.model, start, objective.records, bounds, given)
            ).point.theta
        except NumericalError:
            return start

    def likelier(theta: Array) -> Array:
        """The simulation's estimates, with the noise of `theta`, if they beat it."""
        rival = np.where(simulated() == start, theta, simulated())
        return rival if objective(rival) < objective(theta) - 1 else theta

    minimum = _past_spikes(objective, start, bounds, limit, likelier)
    if _is_in_doubt(objective, minimum) and (other := likelier(minimum.x)) is not minimum.x:
        minimum = _past_spikes(objective, other, bounds, limit, likelier)
    while objective.make_room_for_delay(minimum.x):
        minimum = _past_spikes(objective, minimum.x, bounds, limit, likelier)
    return minimum


def _is_in_doubt(objective: Objective, minimum: Minimum) -> bool:
    if not minimum.converged or objective.moves_delay:
        return True
    return any(
        Colour.of([each]).share < WHITE_ENOUGH for each in objective.innovations(minimum.x).T
    )


def _past_spikes(
    objective: Objective,
    start: Array,
    bounds: tuple[Array, Array],
    limit: int,
    likelier: Callable[[Array], Array],
) -> Minimum:
    """Search, and keep out of the spikes that a diffuse start can put in the likelihood.

    That likelihood is infinite at any theta that hides a state from the outputs, whatever the
    data. The likelihood given the first samples has no such spikes, so it leads the search out;
    if no ordinary maximum lies nearby, it also gives the answer.
    """

    def ordinary(theta: Array) -> Minimum | None:
        objective.conditional = False
        try:
            minimum = find_minimum(_Watched(objective), objective.slopes, theta, *bounds, limit)
        except _RanAway:
            return None
        return None if _is_spike(objective, minimum, *bounds) else minimum

    if not objective.is_diffuse:
        return find_minimum(objective, objective.slopes, start, *bounds, limit)
    if (minimum := ordinary(start)) is None:
        objective.conditional = True
        sound = minimize(objective, likelier(start), *bounds, limit)
        minimum = ordinary(sound.x)
    objective.conditional = minimum is None
    return minimum or sound


class _RanAway(Exception):
    pass


class _Watched:
    """The objective, which gives up when its gains keep coming from the first samples alone."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.value, self.first, self.owed = objective, np.inf, 0.0, 0.0

    def __call__(self, theta: Array) -> float:
        value = self.objective(theta)
        if (gain := self.value - value) > 1:
            first = self.objective.loglik_of_first_samples(theta)
            self.owed += gain if first - self.first > 0.9 * gain else 0.0
            self.value, self.first = value, first
            if self.owed > RUNAWAY:
                raise _RanAway
        return value


def _is_spike(objective: Objective, minimum: Minimum, low: Array, high: Array) -> bool:
    """Whether the first samples alone hold some parameter where it is."""
    cost, x = within(objective, low, high), minimum.x
    if minimum.spread is not None and minimum.spread[low < high].any(axis=1).all():
        return False  # a spike has no regular top
    points = [moved(x, i, side * step) for i, step in enumerate(minimum.steps) for side in (-1, 1)]
    changes = []
    for conditional in (True, False):
        objective.conditional = conditional
        change = abs(np.array([cost(point) for point in points]) - cost(x))
        changes.append(np.where(np.isfinite(change), change, 0.0).reshape(-1, 2).max(axis=1))
    later, whole = changes
    return bool(np.any((whole > 1e-3) & (later < 0.01 * whole)))
