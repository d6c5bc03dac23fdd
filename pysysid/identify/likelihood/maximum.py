"""Keeps the search for a likelihood's maximum out of spikes, and out of poor local maxima."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ..estimation.evidence import WHITE_ENOUGH, Colour
from . import horizons
from .aliases import PREFERENCE, below_nyquist
from .delays import WholeSamples
from .differences import Cost, moved
from .horizons import ROUGH_STEPS
from .objective import Objective
from .scoring import find_minimum
from .search import Minimum, within
from .simulation import pose

# A search is climbing a spike once the first samples alone have added this much log-likelihood.
RUNAWAY = 10.0


def maximize(
    objective: Objective, start: Array, bounds: tuple[Array, Array], x0: Any, limit: int
) -> tuple[Minimum, WholeSamples]:
    """Search from `start`, and if that ends in doubt, from the fit of the simulation error too.

    That fit gets through guesses and dead times that trap this search, and costs far less.
    """
    search = _Search(objective, start, bounds, x0, limit)
    minimum, delays = search.past_spikes(start), search.delays
    is_in_doubt = delays.units or _is_in_doubt(objective, minimum)
    if is_in_doubt and (other := search.likelier(minimum.x)) is not minimum.x:
        minimum = search.past_spikes(other)
    if (slower := below_nyquist(objective.model, minimum.x, bounds, objective.records)) is not None:
        minimum = search.preferring(slower, minimum)
    while True:
        if delays.units:
            minimum, objective.conditional = delays.choose(search.refit, minimum.x)
        if not objective.make_room_for_delay(minimum.x):
            return minimum, delays
        minimum = search.past_spikes(minimum.x)


def _is_in_doubt(objective: Objective, minimum: Minimum) -> bool:
    if not minimum.converged or objective.moves_delay:
        return True
    return any(
        Colour.of([each]).share < WHITE_ENOUGH for each in objective.innovations(minimum.x).T
    )


@dataclass
class _Search:
    objective: Objective
    start: Array
    bounds: tuple[Array, Array]
    x0: Any
    limit: int

    @cached_property
    def delays(self) -> WholeSamples:
        return WholeSamples(self.objective.model, self.start, self.bounds)

    @cached_property
    def _simulated(self) -> Array:
        objective, start = self.objective, self.start
        is_series = objective.is_linear and not objective.records[0].n_inputs
        if is_series or self.limit < ROUGH_STEPS:
            return start
        given = self.x0 if callable(self.x0) else None
        try:
            problem = pose(objective.model, start, objective.records, self.bounds, given)
            return horizons.search(problem).point.theta
        except NumericalError:
            return start

    def likelier(self, theta: Array) -> Array:
        """The simulation's estimates, with the noise of `theta`, if they beat it."""
        rival = np.where(self._simulated == self.start, theta, self._simulated)
        return rival if self.objective(rival) < self.objective(theta) - 1 else theta

    def refit(self, start: Array) -> tuple[float, Array, tuple[Minimum, bool]] | None:
        """As `WholeSamples.choose` takes it. The fit says if it is given the first samples."""
        if self.objective(start) == np.inf:
            return None
        minimum = self.past_spikes(start)
        return minimum.value, minimum.x, (minimum, self.objective.conditional)

    def preferring(self, start: Array, known: Minimum) -> Minimum:
        """The minimum that is found from `start`, unless the `known` one is clearly better."""
        objective, fit = self.objective, (known, self.objective.conditional)
        if found := self.refit(start):
            # The diffuse likelihood also holds the states' units, which differ between aliases.
            objective.conditional = objective.is_diffuse
            if objective(found[1]) < objective(known.x) + PREFERENCE:
                fit = found[2]
        minimum, objective.conditional = fit
        return minimum

    def past_spikes(self, start: Array) -> Minimum:
        """Search, and keep out of the spikes that a diffuse start can put in the likelihood.

        That likelihood is infinite at any theta that hides a state from the outputs, whatever the
        data. The likelihood given the first samples has no such spikes, so it leads the search
        out; if no ordinary maximum lies nearby, it also gives the answer.
        """
        objective = self.objective
        if not objective.is_diffuse:
            return self._descend(objective, start)
        if (minimum := self._ordinary(start)) is None:
            objective.conditional = True
            sound = self._descend(objective, self.likelier(start))
            minimum = self._ordinary(sound.x)
        objective.conditional = minimum is None
        return minimum or sound

    def _ordinary(self, start: Array) -> Minimum | None:
        self.objective.conditional = False
        try:
            minimum = self._descend(_Watched(self.objective), start)
        except _RanAway:
            return None
        return None if _is_spike(self.objective, minimum, *self.delays.held(start)) else minimum

    def _descend(self, cost: Cost, start: Array) -> Minimum:
        return find_minimum(
            cost, self.objective.slopes, start, *self.delays.held(start), self.limit
        )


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
