"""The result of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import warn
from ...records.record import Record
from ..estimation.excitation import hold_problem
from ..estimation.fit import Fit
from .differences import moved
from .family import Family
from .objective import Objective
from .search import Minimum
from .uncertainty import Observed

NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodFit(Fit):
    """A `Fit` that maximises a likelihood: a filter's, or that of white errors in a simulation.

    Attributes
    ----------
    on_boundary : (k,) of bool
        The parameters that ended on a bound, or at the edge of the valid models.

    Examples
    --------
    >>> record = ps.Record(0.9 ** np.arange(50) + 0.01 * np.sin(np.arange(50) ** 2), dt=1)
    >>> def decay(theta):
    ...     return ps.StateSpace(theta[0], dt=1, Q=0, R=1e-4)
    >>> fit = ps.fit_parameters(decay, [0.5], record, bounds=[(0, 0.8)])
    >>> fit.parameters.round(3).tolist(), fit.on_boundary.tolist()
    ([0.8], [True])
    """

    on_boundary: NDArray[np.bool_]
    _notes: tuple[tuple[str, str], ...]
    _family: Family | None = None
    _simulates: bool = False

    def __getstate__(self) -> dict[str, Any]:
        if self._is_linear:
            self.modes()  # their errors need `build`, which may not survive
        return super().__getstate__()

    def _horizon(self, record: Record) -> int | None:
        return 1 if self.model._can_filter and not self._simulates else None

    def _estimate(self) -> tuple[Array, Array]:
        if (family := self._family) is None:
            return super()._estimate()
        family.model(family.theta)
        return family.theta, family.covariance

    def _model_at(self, parameters: Array) -> Any:
        family = self._family
        return super()._model_at(parameters) if family is None else family.model(parameters)

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Callable[[Array], Any]:
        family = cast(Family, self._family)
        return lambda offset: family.model(family.inward(centre + offset))

    def _evidence(self) -> list[tuple[str, str]]:
        return [("log-likelihood", f"{self.loglik:.10g}"), *self._notes]


def conclude(
    method: str,
    objective: Objective,
    minimum: Minimum,
    parameters: Array,
    names: Sequence[str],
    observed: Observed,
    *,
    several: bool,
    family: Family,
) -> LikelihoodFit:
    """Warn of what is doubtful, and gather the fit. `several` says that data was a list."""
    covariance, on_boundary = observed.covariance, observed.on_boundary
    exact = ", ".join(objective.exact_outputs(minimum.x))
    converged = bool(minimum.converged) and not exact
    if exact:
        warn(
            f"the model reproduces {exact} to within rounding, so the likelihood has no maximum "
            "and the standard errors mean nothing: is that output constant, or free of noise?"
        )
    outcome = converged, names, on_boundary, covariance
    notes = report(objective, *outcome, simulates=False, warns=not exact)
    if objective.is_continuous and not exact:
        gain = partial(_gain_from, objective, family, minimum.value)
        if problem := hold_problem(objective.records, gain):
            warn(problem)
    model, smoothed = objective.model(minimum.x), objective.initial_states(minimum.x)

    def x0() -> Array | None:
        states = smoothed()
        return states if several or states is None else states[0]

    return LikelihoodFit(
        model=model,
        order=model.n_states,
        method=method,
        x0=x0 if objective.is_linear else x0(),  # a nonlinear filter may call the user's code
        parameters=parameters.copy(),
        parameter_names=tuple(names),
        loglik=-minimum.value,
        covariance=covariance,
        on_boundary=on_boundary,
        converged=converged,
        _notes=tuple(notes),
        _family=family,
        _records=tuple(objective.records),
    )


def report(
    tally: Any,
    converged: bool,
    names: Sequence[str],
    on_boundary: NDArray[np.bool_],
    covariance: Array,
    *,
    simulates: bool,
    warns: bool = True,
) -> list[tuple[str, str]]:
    """Warn of a doubtful search, and give the summary's rows. `tally` has counted the trials."""
    outcome = "converged" if converged else "did not converge"
    notes = [("search", f"{outcome} after {tally.trials} trials")]
    if tally.rejected:
        notes.append(("invalid trials", f"{tally.rejected}, the last: {tally.last_error}"))
    if bounded := ", ".join(compress(names, on_boundary)):
        notes.append(("on a boundary", bounded + " (std is one-sided)" * (not simulates)))
    if loose := ", ".join(compress(names, np.isinf(covariance.diagonal()))):
        notes.append(("not determined", loose))
    measure = "simulation error" if simulates else "likelihood"
    if warns and not converged:
        cause = f". The last invalid trial raised {tally.last_error}" * bool(tally.rejected)
        warn(
            f"the {measure} search did not converge, so the estimates and their standard errors "
            f"are doubtful: try other starting values, bounds or a larger max_iterations{cause}"
        )
    elif warns and loose:
        warn(
            f"the data do not determine {loose}: the {measure} is flat there, so std is infinite. "
            "The input may excite too little, or the model have too many parameters"
            + ", such as those of its noise"
            * simulates
        )
    return notes


def _gain_from(objective: Objective, family: Family, best: float, records: list[Record]) -> float:
    """Twice the log-likelihood that other `records` add, after Newton steps from the estimate."""
    other, theta = objective.on(records), family.theta
    std = np.sqrt(family.covariance.diagonal())
    free = np.flatnonzero(np.isfinite(std) & (std > 0)).tolist()
    covariance = family.covariance[np.ix_(free, free)]

    def cost(point: Array) -> float:
        return other(np.clip(point, *family.bounds))

    with np.errstate(all="ignore"):
        value = cost(theta)
        for _ in range(NEWTON_STEPS):
            rises = [cost(moved(theta, i, std[i])) - cost(moved(theta, i, -std[i])) for i in free]
            step = np.zeros(len(theta))
            step[free] = -covariance @ np.where(np.isfinite(rises), rises / (2 * std[free]), 0.0)
            trials = [np.clip(theta + share * step, *family.bounds) for share in (1.0, 0.5, 0.1)]
            lowest, point = min(((cost(each), each) for each in trials), key=lambda pair: pair[0])
            gained = value - lowest
            if gained > 0:
                value, theta = lowest, point
            if not gained > max(value - best, 1.0) / 4:  # settled, or too slow to catch up
                break
    return 2 * (best - value)
