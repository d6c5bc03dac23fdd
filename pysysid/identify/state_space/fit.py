"""`fit_state_space`: its arguments, its diagnostics and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _limits
from ..._checks import Array
from ..._progress import progress
from ...filters.kalman import KalmanFilter
from ...records.even import on_even_clock
from ...records.frequency_response import FrequencyResponse
from ...records.record import Record, experiments
from ..estimation.disturbance import Allowance
from ..estimation.fit import with_findings
from ..estimation.signals import Signals
from ..frequency.fit import refuse_options, state_space_of
from .assumptions import solve_as_data_allow
from .drift import WORTHWHILE, needs_drift, with_drift
from .noise import noise_of
from .problem import Estimate, Problem
from .report import StateSpaceFit, describe, warn_and_note
from .solve import Solution, without_inputs
from .subspace import Subspace
from .units import in_raw_units


@with_findings
def fit_state_space(
    data: Record | Sequence[Record] | FrequencyResponse,
    order: int | None = None,
    *,
    refine: bool = True,
    focus: str = "simulation",
    stable: bool = True,
    feedthrough: bool | None = None,
    disturbance: str = "coloured",
    drift_states: bool | None = None,
    continuous: bool | None = None,
    delay: ArrayLike | str = 0.0,
) -> StateSpaceFit:
    """Identify a discrete state-space model, with its operating point and noise model.

    Subspace methods give first estimates. The best are refined by maximum likelihood, beside a
    disturbance on each output that has dynamics of its own. If the errors then still depend on the
    inputs, no model of this order is right, and the median of several weightings is taken.

    Parameters
    ----------
    data : Record, a list of them, or FrequencyResponse
        A list holds separate experiments, each with its own initial state. Outputs may have
        gaps, and there need be no inputs. A `FrequencyResponse` is weighted by its `std`, and
        gives a `FrequencyFit`, whose model has no noises.
    order : int, optional
        The number of states. By default, an information criterion chooses it, up to 30.
    refine : bool
        False keeps the best subspace estimate.
    focus : "simulation" or "prediction"
        The error to minimise: that of running on the inputs alone, or that of predicting one
        step ahead. Data with no varying input are fitted by prediction.
    stable : bool
        Keep the poles inside the unit circle. The summary says when this limit acted.
    feedthrough : bool, optional
        Whether D is estimated or zero. By default it is estimated, except in closed loop.
    disturbance : "coloured" or "white"
        "white" takes the errors of a simulation for white, which gives plain least squares.
    drift_states : bool, optional
        Whether states may be added to the plant's, so that a filter can follow a drift in the
        outputs. By default they may, unless `order` is given.
    continuous : bool, optional
        For a frequency response: a model in s, or one in z. By default it is in z if the response
        has a `dt`.
    delay : float, (n_inputs,) or "auto"
        For a frequency response: the inputs' dead times, in time units; "auto" estimates them.

    Returns
    -------
    StateSpaceFit
        `model` is a `StateSpace` with `Q`, `R`, `S`, `u0` and `y0`, ready for `KalmanFilter`
        and raw data. `x0` is (order,), or (n_experiments, order) for a list. `parameters` are the
        entries of A, B, C and D, less the ``order**2`` that fix the basis of the states. `loglik`
        is that of ``KalmanFilter(model)``.

    Warns
    -----
    IdentificationWarning
        Of poor excitation, few samples, instability, data that show only a controller, or very
        different models that fit about as well. The fit's `findings` hold these and lesser doubts.

    References
    ----------
    Van Overschee, P. and De Moor, B. (1996). *Subspace Identification for Linear Systems: Theory,
    Implementation, Applications*. Kluwer.

    Ljung, L. (1999). *System Identification: Theory for the User*, 2nd edition. Prentice Hall.

    Examples
    --------
    Find the order and the model from 400 samples, and check it on the other 200:

    >>> rng = np.random.default_rng(0)
    >>> plant = ps.TransferFunction([1, 0.5], [1, -1.5, 0.7], dt=0.1)
    >>> u = rng.standard_normal(600)
    >>> record = ps.Record(plant.simulate(u) + rng.normal(0, 0.1, (600, 1)), u, dt=0.1)
    >>> fit = ps.fit_state_space(record[:400])
    >>> print(fit.order, fit.model.to_transfer_function().den.round(2))
    2 [ 1.  -1.5  0.7]
    >>> print(ps.compare(fit.model, record[400:]).fit.round())  # percent
    [97.]
    """
    if isinstance(data, FrequencyResponse):
        refuse_options("FrequencyResponse", focus=focus != "simulation", drift_states=drift_states)
        return state_space_of(data, order, delay, continuous, stable, feedthrough, refine)
    refuse_options("Record", continuous=continuous, delay=np.any(np.asarray(delay, object) != 0))
    records = on_even_clock(experiments(data), "fit_state_space")
    order = None if order is None else _checks.integer(order, "order", 1, _limits.STATES)
    predicts = _checks.choice(focus, "focus", ("simulation", "prediction")) == "prediction"
    refine, stable = _checks.flag(refine, "refine"), _checks.flag(stable, "stable")
    feedthrough = None if feedthrough is None else _checks.flag(feedthrough, "feedthrough")
    coloured = _checks.choice(disturbance, "disturbance", ("coloured", "white")) == "coloured"
    drifts = order is None if drift_states is None else _checks.flag(drift_states, "drift_states")
    _require_outputs(records)

    signals = Signals.of(records)
    subspace = Subspace(signals)
    problem = Problem(signals, predicts or not signals.is_driven, stable, feedthrough is not False)
    if coloured and refine and not problem.predicts:
        problem = replace(problem, allowance=Allowance())
    _require_samples(problem, subspace, order or 1)
    with progress("fit_state_space") as tick:
        solution = solve_as_data_allow(
            replace(problem, tick=tick), subspace, order, refine, feedthrough
        )
        if coloured and refine and not (predicts or signals.is_driven):
            solution = without_inputs(solution, subspace)
        estimate, noise = _with_noise(solution, refine, drifts)
    model, starts = in_raw_units(solution.problem.signals, estimate, noise, records[0].dt)

    rows = describe(solution, records, n_drifts := estimate.order - solution.estimate.order)
    if order is None:
        rows.insert(0, ("chosen by", "the Bayesian information criterion"))
    error = "prediction" if solution.problem.predicts else "simulation"
    return StateSpaceFit(
        model=model,
        order=model.n_states,
        method="Subspace identification" + f", refined on the {error} error" * refine,
        x0=starts[0] if isinstance(data, Record) else starts,
        parameters=solution.entries.values,
        parameter_names=solution.entries.names,
        covariance=solution.entries.covariance,
        converged=solution.refinement.converged if refine else None,
        loglik=lambda: sum(KalmanFilter(model).filter(r, keep="loglik").loglik for r in records),
        singular_values=subspace.singular_values(model.n_states),
        drift_states=n_drifts,
        _notes=warn_and_note(solution, records),
        _rows=tuple(rows),
        _records=tuple(records),
        _predicts=solution.problem.predicts,
    )


def _with_noise(solution: Solution, refine: bool, drifts: bool) -> tuple[Estimate, Array]:
    """The estimate, with states for drift if they are allowed and needed, and its noise."""
    problem, estimate = solution.problem, solution.unweighted
    added = solution.likely_errors
    noise, variances = noise_of(
        problem, estimate, added, solution.refinement.dynamics.noise, refine
    )
    if (
        drifts
        and not problem.predicts
        and (outputs := needs_drift(problem, estimate, variances)).any()
    ):
        larger = with_drift(problem, estimate, outputs)
        larger_noise, smaller_variances = noise_of(problem, larger, added, None, refine)
        if (smaller_variances < WORTHWHILE * variances).any():
            return larger, larger_noise
    return estimate, noise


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
