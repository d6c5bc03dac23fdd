"""The result of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import warn
from ..estimation.fit import Fit
from .objective import Objective
from .search import Minimum
from .uncertainty import Observed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodFit(Fit):
    """A `Fit` that maximises a likelihood.

    Attributes
    ----------
    on_boundary : (k,) of bool
        The parameters that ended on a bound, or at the edge of the valid models.
    """

    on_boundary: NDArray[np.bool_]
    _notes: tuple[tuple[str, str], ...]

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
) -> LikelihoodFit:
    """Warn of what is doubtful, and gather the fit. `several` says that data was a list."""
    covariance, on_boundary = observed.covariance, observed.on_boundary
    exact = ", ".join(objective.exact_outputs(minimum.x))
    converged = bool(minimum.converged) and not exact
    outcome = "converged" if converged else "did not converge"
    notes = [("search", f"{outcome} after {objective.trials} trials")]
    if objective.rejected:
        notes.append(("invalid trials", f"{objective.rejected}, the last: {objective.last_error}"))
    if bounded := ", ".join(compress(names, on_boundary)):
        notes.append(("on a boundary", f"{bounded} (std is one-sided)"))
    if loose := ", ".join(compress(names, np.isinf(covariance.diagonal()))):
        notes.append(("not determined", loose))
    if exact:
        warn(
            f"the model reproduces {exact} to within rounding, so the likelihood has no maximum "
            "and the standard errors mean nothing: is that output constant, or free of noise?"
        )
    elif not converged:
        cause = f". The last invalid trial raised {objective.last_error}" * bool(objective.rejected)
        warn(
            f"the likelihood search did not converge in {minimum.iterations} iterations, so the "
            "estimates and their standard errors are doubtful: try other starting values, bounds "
            f"or a larger max_iterations{cause}"
        )
    elif loose:
        warn(
            f"the data do not determine {loose}: the likelihood is flat there, so std is "
            "infinite. The input may excite too little, or the model have too many parameters"
        )
    model, states = objective.model(minimum.x), objective.initial_states(minimum.x)
    return LikelihoodFit(
        model=model,
        order=model.n_states,
        method=method,
        x0=states if several or states is None else states[0],
        parameters=parameters.copy(),
        parameter_names=tuple(names),
        loglik=-minimum.value,
        covariance=covariance,
        on_boundary=on_boundary,
        converged=converged,
        _notes=tuple(notes),
        _records=tuple(objective.records),
    )
