"""The result of `fit_state_space`: how the model was found, and what speaks against it."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._checks import Array
from ..._errors import warn
from ...models.state_space import StateSpace
from ...records.record import Record
from ..estimation.basis import straightener
from ..estimation.excitation import check_excitation, count_moves
from ..estimation.feedback import ONLY_CONTROLLER
from ..estimation.fit import Fit
from ..validation.findings import examine, on_poles, too_few_samples
from .solve import Solution

# Rivals that part by these shares of an output's spread are worth a finding, and a warning.
APART, FAR_APART = 0.15, 0.75
# A record is short with fewer measured values than this for each parameter.
SHORT = 10

Rows = list[tuple[str, str]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateSpaceFit(Fit):
    """The `Fit` from `fit_state_space`, whose model is a discrete `StateSpace` with its noises.

    Attributes
    ----------
    drift_states : int
        How many of the model's states, at the end, follow a drift in the outputs. The inputs do
        not drive them, and `order` counts them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u = rng.standard_normal(400)
    >>> y = ps.StateSpace(0.8, 1, dt=1).simulate(u) + rng.normal(0, 0.1, (400, 1))
    >>> fit = ps.fit_state_space(ps.Record(y, u, dt=1), order=1)
    >>> print(fit.model.A.round(2), fit.model.R.round(2), fit.drift_states, fit.converged)
    [[0.8]] [[0.01]] 0 True
    >>> kf = ps.KalmanFilter(fit.model)  # ready to run
    """

    drift_states: int = 0
    _rows: tuple[tuple[str, str], ...]
    _predicts: bool
    _notes: tuple[str, ...] = ()

    def _examine(self) -> list[str]:
        horizon = 1 if self._predicts else None
        poles = on_poles(self, self.drift_states)
        return [*self._notes, *examine(self, horizon, "try a higher order", poles)]

    def _horizon(self, record: Record) -> int | None:
        return 1 if self._predicts else None

    def _model_at(self, parameters: Array) -> StateSpace:
        matrices = {name: getattr(self.model, name).copy() for name in "ABCD"}
        for (name, i, j), value in zip(self._places, parameters, strict=True):
            matrices[name][i, j] = value
        return self.model._copy_with(**matrices)

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Callable[[Array], StateSpace]:
        straightened = straightener(self.model, self._records)
        return lambda offset: straightened(self._model_at(centre + offset))

    @cached_property
    def _places(self) -> list[tuple[str, int, int]]:
        """The matrix, row and column of each parameter, from a name such as "A[0,1]"."""
        parts = (re.split(r"[\[,\]]", name) for name in self._names)
        return [(name, int(i), int(j)) for name, i, j, _ in parts]

    def _evidence(self) -> Rows:
        return list(self._rows)

    def _parameter_lines(self) -> list[str]:
        return []  # they hang on a basis that means nothing to the reader


def describe(solution: Solution, records: list[Record], drift_states: int) -> Rows:
    """The rows of the summary."""
    problem, refinement, signals = solution.problem, solution.refinement, solution.problem.signals
    amount = f"{signals.samples} samples"
    if len(records) > 1:
        amount += f" in {len(records)} experiments"
    if signals.has_gaps:
        amount += f", {signals.samples * signals.p - signals.measured} values missing"
    names = records[0].output_names
    fits = zip(names, 100 * (1 - np.sqrt(solution.unweighted.variances)), strict=True)
    kind = "one step ahead" if problem.predicts else "simulated"
    rows = [
        ("data", amount),
        ("training fit", ", ".join(f"{name} {fit:.1f}%" for name, fit in fits) + f" ({kind})"),
        ("subspace", refinement.dynamics.origin),
    ]
    if orders := [each.colour.order for each in solution.estimate.disturbances]:
        text = "an autoregression of order " + ", ".join(map(str, orders))
        rows.append(("disturbance", text if any(orders) else "white"))
    if solution.departure is not None:
        rows.append(("weighting", "the median of several, as no model of this order is exact"))
    if drift_states:
        rows.append(("drift", f"the last {drift_states} state(s) follow it, for the filter"))
    if solution.is_at_edge:
        rows.append(("stability", "enforced: a pole is held just inside the unit circle"))
    elif refinement.reflected:
        rows.append(("stability", "enforced: the first estimate's unstable poles were reflected"))
    if problem.settles:
        rows.append(("slow modes", "made to die out within the record, as the data allow"))
    if problem.at_rest:
        rows.append(("start", "at rest before the first step, as the data allow"))
    if solution.feedback:
        rows.append(("feedback", "found" + ", so D = 0" * (not problem.feedthrough)))
    return rows


def warn_and_note(solution: Solution, records: list[Record]) -> tuple[str, ...]:
    """Warn of what seriously speaks against the model, and return the lesser findings."""
    problem, estimate = solution.problem, solution.estimate
    notes: list[str] = []
    needed = problem.n_parameters(estimate.order)
    serious = too_few_samples(problem.signals.measured, needed, estimate.is_exact)
    # An error that its own past foretells is no further evidence of a model that is not exact.
    shares = [each.colour.share for each in estimate.disturbances] or [1.0]
    fresh = round(problem.signals.measured * float(np.mean(shares)))
    is_short = problem.signals.measured < SHORT * needed and not (serious or estimate.is_exact)
    if is_short and too_few_samples(fresh, needed) and _may_mislead(solution, needed, fresh):
        notes.append(
            f"few samples for the order: the errors are so smooth that {problem.signals.measured} "
            f"measured values count as about {fresh}, for {needed} parameters; check the model on "
            "other data, or use a lower order"
        )
    if solution.only_controller:
        serious.append(ONLY_CONTROLLER)
    if solution.radius > 1 + problem.margin:
        serious.append(f"the model is unstable: it has a pole of modulus {solution.radius:.6g}")
    if solution.looks_unstable:
        serious.append(
            "the data point to an unstable plant, but the model was made stable; "
            "pass stable=False to allow for it"
        )
    apart = np.zeros(1) if solution.departure is None else np.mean(solution.departure**2, 0) ** 0.5
    if apart.max() > APART:
        (serious if apart.max() > FAR_APART and not serious else notes).append(
            f"rival models fit these data alike, but differ by {apart.max():.0%} of the spread of "
            f"{records[0].output_names[apart.argmax()]!r} when the record is carried on: check "
            "the model on other data, or record more"
        )
    for message in serious:
        warn(message)
    check_excitation(records, estimate.order, feedthrough=problem.feedthrough)
    return tuple(notes)


def _may_mislead(solution: Solution, needed: int, fresh: int) -> bool:
    """Whether errors that count as `fresh` values could be taken up by `needed` parameters."""
    if np.sqrt(solution.unweighted.variances.max() * needed / max(fresh, 1)) > APART:
        return True
    # Small errors mislead too, if an input moves so seldom that they can pass for its effect.
    moves = count_moves(run.u[:, :-1] for run in solution.problem.signals.runs)
    return bool((moves < solution.estimate.order).any())
