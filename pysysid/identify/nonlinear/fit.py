"""`fit_nonlinear`: its arguments, its threads and its report."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from ... import _checks, _limits
from ..._checks import Array
from ..._errors import heard_warnings, warn
from ..._progress import progress
from ...filters.many import processors
from ...filters.nonlinear import ExtendedKalmanFilter
from ...records.even import on_even_clock
from ...records.record import Record, experiments
from ..estimation.excitation import check_excitation
from ..estimation.fit import with_findings
from ..estimation.signals import Signals
from ..state_space import StateSpaceFit, fit_state_space
from ..validation.findings import too_few_samples
from .model import Frame, linear_model, loglik, nonlinear_model, standard_system
from .problem import Estimate, Problem
from .result import CURVE_POINTS, NonlinearFit, curves_of
from .search import Runner
from .solve import Solution, drifts, solve
from .system import System

METHODS = {
    "polynomial": "Linear dynamics with polynomials in feedback",
    "network": "Linear dynamics with tanh units in feedback",
    "spline": "Linear dynamics with splines in feedback",
    "hammerstein": "Hammerstein model: a curve on each input, then linear dynamics",
    "wiener": "Wiener model: linear dynamics, then a curve on each output",
}
KINDS = ("auto", *METHODS)
LINEAR = (
    "the data support no nonlinear model, so this is the linear fit: to reveal a nonlinearity, "
    "record for longer or over a wider range"
)


@with_findings
def fit_nonlinear(
    data: Record | Sequence[Record],
    order: int | None = None,
    *,
    kind: str = "auto",
    seed: int = 0,
    workers: int | None = None,
) -> NonlinearFit:
    """Identify a discrete nonlinear model, ready to simulate, filter, save and export.

    The model is a linear system with static units in feedback::

        r = (x, u, 1)        w = phi(W r)        x+ = [A B b] r + E w        y = [C D d] r + F w

    It grows from the fit of `fit_state_space`, a unit or a state at a time, while the evidence
    rises. Each structure is fitted to the simulation error. One that runs away on shuffled or
    amplified copies of the inputs is never returned.

    Parameters
    ----------
    data : Record, or a list of them
        A list holds separate experiments, each with its own initial state. Outputs may have gaps.
    order : int, optional
        The number of states. By default the data choose it, and states may be added so that a
        filter can follow a drift in the outputs.
    kind : {"auto", "polynomial", "network", "spline", "hammerstein", "wiener"}
        Units in feedback that are polynomials, tanh or splines; or a spline on each input, or on
        each output. "auto" tries all five, and keeps the linear fit if none is supported.
    seed : int
        Of the random starts. The same seed gives the same model, whatever `workers` is.
    workers : int, optional
        The number of threads; by default one for each processor.

    Returns
    -------
    NonlinearFit
        Its `model` is a traced `NonlinearModel` with `Q`, `R`, a `prior` and the ranges of the
        data. Also `kind`, `x0`, `P0`, `linear`, `summary`, `plot` and `plot_curve`.

    Warns
    -----
    IdentificationWarning
        Of poor excitation, few samples, or nonlinear models that all ran away.

    Examples
    --------
    >>> import scipy.signal
    >>> rng = np.random.default_rng(0)
    >>> u = rng.normal(size=300)
    >>> y = np.tanh(scipy.signal.lfilter([0, 1], [1, -0.7], u)) + 0.01 * rng.normal(size=300)
    >>> record = ps.Record(y, u, dt=0.1)
    >>> fit = ps.fit_nonlinear(record, 1, kind="wiener")
    >>> bool(ps.compare(fit.model, record).fit[0] > 98)
    True
    >>> ps.ExtendedKalmanFilter(fit.model, *fit.model.prior).filter(record).x.shape
    (300, 1)
    """
    records = on_even_clock(experiments(data), "fit_nonlinear")
    order = None if order is None else _checks.integer(order, "order", 1, _limits.NONLINEAR_STATES)
    kind = _checks.choice(kind, "kind", KINDS)
    rng = np.random.default_rng(_checks.integer(seed, "seed"))
    workers = processors() if workers is None else _checks.integer(workers, "workers", 1)

    with heard_warnings(muted=True) as doubts:
        linear = fit_state_space(records[0] if isinstance(data, Record) else records, order)
    signals, n = Signals.of(records), linear.order - linear.drift_states
    starts = np.atleast_2d(np.asarray(linear.x0))
    solution, stopped = None, threading.Event()
    if signals.is_driven:
        with progress("fit_nonlinear") as tick, _runner(workers, stopped) as run:
            problem = Problem(signals, bool(linear.model.D.any()), tick=tick, stopped=stopped)
            system = standard_system(linear.model, n, signals)
            kinds = list(METHODS) if kind == "auto" else [kind]
            solution = solve(problem, system, starts[:, :n], kinds, order is None, rng, run)

    fields: dict[str, Any]
    if solution is None or solution.best is None:
        for message in (*(reasons := _reasons_for_linear(solution, kind)), *doubts):
            warn(message)
        fields = _linear_fields(linear, starts, records) | {"_notes": () if reasons else (LINEAR,)}
    else:
        fields = _nonlinear_fields(solution, solution.best, records, order is None)
    model, starts = fields["model"], fields.pop("x0")
    return NonlinearFit(
        **fields,
        order=model.n_states,
        x0=starts[0] if isinstance(data, Record) else starts,
        P0=model.prior[1],
        loglik=lambda: loglik(ExtendedKalmanFilter(model, *model.prior), records),
        linear=linear,
        _rows=tuple(_describe(signals, solution, records[0].output_names, fields["drift_states"])),
        _records=tuple(records),
    )


@contextmanager
def _runner(workers: int, stopped: threading.Event) -> Iterator[Runner]:
    """Jobs on threads, which see `stopped` and end early if the caller is interrupted."""
    if workers == 1:
        yield lambda jobs: [job() for job in jobs]
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            yield lambda jobs: list(pool.map(lambda job: job(), jobs))
        finally:
            stopped.set()


def _reasons_for_linear(solution: Solution | None, kind: str) -> list[str]:
    """Those that call for a warning."""
    if solution is None:
        return ["a nonlinear fit needs an input that varies, so the model is linear"]
    if solution.ran_away:
        return [
            "nonlinear models fit these data better, but ran away on similar inputs, so the model "
            "is linear: record for longer, over the whole range of use"
        ]
    if kind != "auto":
        return [f"no {kind} model could be fitted to these data, so the model is linear"]
    return []


def _linear_fields(linear: StateSpaceFit, starts: Array, records: list[Record]) -> dict[str, Any]:
    return {
        "model": linear_model(linear.model, starts, records),
        "method": "Linear model, as the data support no nonlinear one",
        "kind": "linear",
        "units": 0,
        "x0": starts,
        "drift_states": linear.drift_states,
        "parameters": lambda: linear.parameters,
        "parameter_names": lambda: linear.parameter_names,
        "covariance": lambda: linear.covariance,
        "converged": linear.converged,
        "curves": np.empty((0, 2, CURVE_POINTS)),
    }


def _nonlinear_fields(
    solution: Solution, best: Estimate, records: list[Record], may_drift: bool
) -> dict[str, Any]:
    problem, system, signals = solution.problem, best.system, solution.problem.signals
    drifting = np.flatnonzero(drifts(best) & may_drift)
    poles = np.exp(-1 / best.weighting.memory[drifting])
    frame = Frame(signals.input_units, signals.output_units, drifting, poles)
    entries = np.flatnonzero(problem.free(system))
    for message in too_few_samples(signals.measured, round(best.freedom)):
        warn(message)
    check_excitation(records, system.n, feedthrough=problem.feedthrough)
    doubt = f"the data do not favour this {system.kind} model over the linear one, which is simpler"
    return {
        "model": nonlinear_model(problem, best, frame, records),
        "method": METHODS[system.kind],
        "kind": system.kind,
        "units": system.h,
        "x0": np.pad(best.starts, [(0, 0), (0, len(drifting))]),
        "drift_states": len(drifting),
        "parameters": system.theta[entries],
        "parameter_names": tuple(_names(system)[entries]),
        "covariance": lambda: problem.covariance(best),
        "converged": best.converged,
        **curves_of(problem, best, records[0].input_names, records[0].output_names),
        "_notes": () if solution.is_supported else (doubt,),
        "_system": system,
        "_frame": frame,
        "_entries": entries,
    }


def _names(system: System) -> Any:
    """Of the entries of theta."""
    names = np.empty(len(system.theta), object)
    for letter, part in zip("MWc", system.split(names), strict=True):
        for i, j in np.ndindex(part.shape):
            part[i, j] = f"{letter}[{i},{j}]"
    return names


def _describe(
    signals: Signals, solution: Solution | None, names: tuple[str, ...], drift_states: int
) -> list[tuple[str, str]]:
    """The rows of the summary."""

    def fits(estimate: Estimate) -> str:
        pairs = zip(names, 100 * (1 - np.sqrt(estimate.variances)), strict=True)
        return ", ".join(f"{name} {fit:.1f}%" for name, fit in pairs)

    amount = f"{signals.samples} samples"
    if len(signals.runs) > 1:
        amount += f" in {len(signals.runs)} experiments"
    if signals.has_gaps:
        amount += f", {signals.samples * signals.p - signals.measured} values missing"
    rows = [("data", amount)]
    if solution is None or not np.isfinite(solution.linear.deviance):
        return rows
    if (best := solution.best) is not None:
        rows.append(("size", _size(best.system)))
        rows.append(("parameters", f"{best.freedom:.0f} that the data determine"))
        rows.append(("training fit", f"{fits(best)} (simulated)"))
    rows.append(("linear fit", f"{fits(solution.linear)} (simulated)"))
    if drift_states:
        rows.append(("drift", f"the last {drift_states} state(s) follow it, for the filter"))
    for i, rival in enumerate(solution.rivals):
        structure = f"{rival.system.kind}, order {rival.system.n}, {_size(rival.system)}"
        rows.append(("" if i else "tried", f"{structure}: {fits(rival)}"))
    return rows


def _size(system: System) -> str:
    if system.kind == "network":
        return f"{system.h} tanh unit(s)"
    if system.kind == "polynomial":
        return f"{system.h} unit(s) of degree {system.terms - 1}"
    return f"{system.h} unit(s) of {system.terms - 3} cubic pieces"
