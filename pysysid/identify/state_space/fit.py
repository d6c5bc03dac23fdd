"""`fit_state_space`: its arguments, its diagnostics and its result."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import _checks, _limits
from ..._checks import Array
from ..._errors import warn
from ..._progress import progress
from ...filters.kalman import KalmanFilter
from ...models.state_space import StateSpace
from ...records.even import on_even_clock
from ...records.record import Record, experiments
from ..estimation.basis import straightener
from ..estimation.excitation import check_excitation
from ..estimation.fit import Fit, with_findings
from ..estimation.signals import Signals
from .noise import noise_of
from .problem import NOISE_FREE, Problem
from .solve import Solution, solve
from .subspace import Subspace
from .uncertainty import Entries
from .units import in_raw_units

# With fewer measured values than this for each parameter, an inexact fit is doubtful.
VALUES_PER_PARAMETER = 3
# A search that still gains this share of the loss over its last steps has not converged.
STILL_FALLING = 0.02

Rows = list[tuple[str, str]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateSpaceFit(Fit):
    """A `Fit` that also tells how the model was found, and draws it against its data."""

    _rows: tuple[tuple[str, str], ...]
    _predicts: bool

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


@with_findings
def fit_state_space(
    data: Record | Sequence[Record],
    order: int | None = None,
    *,
    refine: bool = True,
    focus: str = "simulation",
    stable: bool = True,
    feedthrough: bool | None = None,
) -> StateSpaceFit:
    """Identify a discrete state-space model, with its operating point and noise model.

    Several subspace methods and horizons give first estimates. The best on the training data
    are refined by Levenberg-Marquardt, up to where further gains look like overfitting.

    Parameters
    ----------
    data : Record, or a list of them
        A list holds separate experiments, each with its own initial state. Outputs may have
        gaps, and there need be no inputs.
    order : int, optional
        The number of states. By default, an information criterion chooses it.
    refine : bool
        False keeps the best subspace estimate.
    focus : "simulation" or "prediction"
        The error to minimise: that of running on the inputs alone, or that of predicting one
        step ahead. Data with no varying input, or taken in closed loop, are fitted by prediction.
    stable : bool
        Keep the poles inside the unit circle. The summary says when that took a hand.
    feedthrough : bool, optional
        Whether D is estimated or zero. By default it is estimated, except in closed loop.

    Returns
    -------
    StateSpaceFit
        `.model` is a `StateSpace` with `Q`, `R`, `S`, `u0` and `y0`, ready for `KalmanFilter`
        and raw data. `.x0` is (order,), or (n_experiments, order) for a list.
        `.parameters` are the entries of A, B, C and D but for order**2 that fix the states' basis,
        and `.loglik` is that of ``KalmanFilter(model)``. Also
        `.singular_values`, `.summary()`, `.plot()` and `.plot_singular_values()`.

    Warns
    -----
    IdentificationWarning
        Of poor excitation, few samples, instability, or a search that did not converge.
    """
    records = on_even_clock(experiments(data), "fit_state_space")
    order = None if order is None else _checks.integer(order, "order", 1, _limits.STATES)
    predicts = _checks.choice(focus, "focus", ("simulation", "prediction")) == "prediction"
    refine, stable = _checks.flag(refine, "refine"), _checks.flag(stable, "stable")
    feedthrough = None if feedthrough is None else _checks.flag(feedthrough, "feedthrough")
    _require_outputs(records)

    signals = Signals.of(records)
    subspace = Subspace(signals)
    problem = Problem(signals, predicts or not signals.is_driven, stable, feedthrough is not False)
    _require_samples(problem, subspace, order or 1)
    with progress("fit_state_space") as tick:
        solution = solve(replace(problem, tick=tick), subspace, order, refine, feedthrough)
        hint = solution.candidate.dynamics.noise
        noise = noise_of(solution.problem, solution.estimate, hint, refine)
    model, starts = in_raw_units(solution.problem.signals, solution.estimate, noise, records[0].dt)

    rows = _describe(solution, records, refine)
    if order is None:
        rows.insert(0, ("chosen by", "the Bayesian information criterion"))
    _warn(solution, records, stable)
    error = "prediction" if solution.problem.predicts else "simulation"
    entries = Entries(solution.problem, solution.estimate)
    return StateSpaceFit(
        model=model,
        order=model.n_states,
        method="Subspace identification" + f", refined on the {error} error" * refine,
        x0=starts[0] if isinstance(data, Record) else starts,
        parameters=entries.values,
        parameter_names=entries.names,
        covariance=lambda: entries.covariance,
        converged=solution.candidate.converged if refine else None,
        loglik=lambda: sum(KalmanFilter(model).filter(r, keep="loglik").loglik for r in records),
        singular_values=subspace.singular_values(model.n_states),
        _rows=tuple(rows),
        _records=tuple(records),
        _predicts=solution.problem.predicts,
    )


def _require_outputs(records: list[Record]) -> None:
    unmeasured = np.all([[np.isnan(y).all() for y in record.y.T] for record in records], axis=0)
    if unmeasured.any():
        name = records[0].output_names[np.argmax(unmeasured)]
        raise ValueError(f"data must hold a measurement of each output; {name!r} is all NaN")


def _require_samples(problem: Problem, subspace: Subspace, order: int) -> None:
    signals, needed = problem.signals, problem.n_parameters(order)
    if not any((run.y > 0).any() for run in signals.runs):
        raise ValueError("data must hold an output that varies; every output is constant")
    if signals.measured < needed:
        raise ValueError(
            f"too few samples for order {order}: the model has {needed} parameters, with its "
            f"offsets and initial states, and data hold {signals.measured} measured values"
        )
    if not subspace.horizons(order):
        raise ValueError(
            f"too few samples for order {order}: data must hold an experiment of at least "
            f"{2 * -(-order // signals.p)} samples; the longest has {signals.longest}"
        )


def _describe(solution: Solution, records: list[Record], refine: bool) -> Rows:
    problem, candidate, estimate = solution.problem, solution.candidate, solution.estimate
    signals, steps = problem.signals, len(candidate.path) - 1
    amount = f"{signals.samples} samples"
    if len(records) > 1:
        amount += f" in {len(records)} experiments"
    if signals.has_gaps:
        amount += f", {signals.samples * signals.p - signals.measured} values missing"
    fits = zip(records[0].output_names, 100 * (1 - np.sqrt(estimate.variances)), strict=True)
    kind = "one step ahead" if problem.predicts else "simulated"
    rows = [
        ("data", amount),
        ("training fit", ", ".join(f"{name} {fit:.1f}%" for name, fit in fits) + f" ({kind})"),
        ("subspace", candidate.dynamics.origin),
    ]
    if refine:
        kept = f"; kept step {solution.step}, as later gains were within the noise"
        rows.append(("refinement", f"{steps} step(s)" + kept * (solution.step < steps)))
    if solution.is_at_edge:
        rows.append(("stability", "enforced: a pole is held just inside the unit circle"))
    elif candidate.reflected:
        rows.append(
            ("stability", "enforced: the subspace estimate's unstable poles were reflected")
        )
    if problem.fading:
        rows.append(("slow modes", "made to die out within the record, as the data allow"))
    if problem.at_rest:
        rows.append(("start", "at rest before the first step, as the data allow"))
    if solution.feedback and problem.predicts and not problem.feedthrough:
        rows.append(("feedback", "found, so the prediction error was used, with D = 0"))
    elif solution.feedback:
        rows.append(
            (
                "feedback",
                "past outputs help predict the inputs: in closed loop, try focus='prediction'",
            )
        )
    return rows


def _warn(solution: Solution, records: list[Record], stable: bool) -> None:
    """Warn of what speaks against the model."""
    problem, estimate, path = solution.problem, solution.estimate, solution.candidate.path
    order, inexact, messages = estimate.model.n, estimate.loss > NOISE_FREE, []
    measured, needed = problem.signals.measured, problem.n_parameters(order)
    if measured == needed or (inexact and measured < VALUES_PER_PARAMETER * needed):
        messages.append(
            f"few samples: {measured} measured values for {needed} parameters, so the model may "
            "be fitting noise; use a longer record or a lower order"
        )
    if solution.radius > 1 + problem.margin:
        messages.append(f"the model is unstable: it has a pole of modulus {solution.radius:.6g}")
    if stable and solution.looks_unstable:
        messages.append(
            "the data point to an unstable plant, but the model was made stable; "
            "pass stable=False to allow for it"
        )
    falling = path[-1].loss < (1 - STILL_FALLING) * path[max(len(path) - 4, 0)].loss
    if not solution.candidate.converged and inexact and falling:
        messages.append("the refinement did not converge; the order may be too high for the data")
    for message in messages:
        warn(message)
    check_excitation(records, order, feedthrough=problem.feedthrough)
