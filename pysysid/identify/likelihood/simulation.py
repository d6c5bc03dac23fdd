"""The parameters whose simulation follows the data most closely, and their uncertainty."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError, warn
from ..._progress import progress
from ...models.timeline import excerpt
from ...records.record import Record
from ..estimation.descent import Quadratic
from ..estimation.evidence import WHITE_ENOUGH, Colour, Evidence
from ..estimation.excitation import CLEAR_GAIN, hold_problem
from ..estimation.uncertainty import Uncertainty
from ..matching import records_for
from .aliases import alias_problem
from .delays import WholeSamples
from .family import Family
from .horizons import ROUGH_STEPS, ROUGHLY, Solution, search
from .objective import first_states, require_measurements
from .responses import Responses
from .result import LikelihoodFit, report
from .shooting import ROUGHNESS, Point, Problem, Reduced, Shooting, Slopes

# The search ends within about this many standard errors of its minimum, if the errors are white.
CLOSELY = 3e-3
# The steps on a rough cost keep a scatter, so that this many standard errors may be left.
ROUGH_REST = 3.0
# The steps in which the estimates adapt to another hold.
HOLD_STEPS = 4
# The rows over which the accuracy of the fitted model's integration is checked.
CHECKED = 500


def fit_simulation(
    build: Callable[[Array], Any],
    theta0: Array,
    records: list[Record],
    bounds: tuple[Array, Array],
    x0: Any,
    names: Sequence[str],
    max_iterations: int,
    *,
    several: bool,
) -> LikelihoodFit:
    """`fit_parameters` with ``focus="simulation"``, for checked arguments."""
    problem = pose(build, theta0, records, bounds, x0)
    with progress("simulations") as problem.tick, np.errstate(all="ignore"):
        shooting, point = search(problem, thorough=max_iterations >= ROUGH_STEPS)
        point, ended = _polished(shooting, point, max_iterations)
        delays = WholeSamples(problem.responses.model, point.theta, bounds)
        if delays.units:
            refit = partial(_refit, shooting, point.states, max_iterations)
            point, ended = delays.choose(refit, point.theta)
        if (slopes := shooting.slopes(point)) is None:
            raise NumericalError("the simulation is too sensitive to the parameters to be fitted")
        covariance, remaining = _covariance(Solution(shooting, point), slopes)
    theta, (low, high), records = point.theta, bounds, problem.responses.records
    allowed = (ROUGH_REST if problem.responses.has_jumps else 1.0) ** 2 * covariance.diagonal()
    converged = ended and bool(shooting.is_exact(point) or (remaining**2 <= allowed).all())
    drawn = covariance.copy()  # a draw of a delay would be no whole number of samples
    for i in delays.units:
        covariance[i, i], drawn[i, i] = delays.std[i] ** 2, 0.0
    on_boundary = ((theta == low) | (theta == high)) & (low < high)
    notes = [("error", ", ".join(f"{each:.4g}" for each in np.sqrt(point.variances)) + " (rms)")]
    notes += report(problem, converged, names, on_boundary, covariance, simulates=True)
    for doubt in filter(None, _doubts(Solution(shooting, point))):
        warn(doubt)
    method = "Least simulation error"
    if len(shooting.windows) > len(records):
        method += (
            f", over {len(shooting.windows)} windows, since the model does not forget an error"
        )
    states = point.states[[not window.first for window in shooting.windows]]
    model = problem.responses.model(theta)
    if not problem.responses.is_linear:  # it warns if the model's steps are too long
        model.simulate(excerpt(records[0], slice(min(shooting.windows[0].end, CHECKED))), states[0])
    pairs = zip(shooting.counts.tolist(), point.variances, strict=True)
    return LikelihoodFit(
        model=model,
        order=problem.responses.n_states,
        method=method,
        x0=states if several else states[0],
        parameters=theta.copy(),
        parameter_names=tuple(names),
        loglik=sum(Evidence(count).loglik(variance) for count, variance in pairs),
        covariance=covariance,
        on_boundary=on_boundary,
        converged=converged,
        _simulates=True,
        _notes=tuple(notes),
        _family=Family(build, theta, drawn, bounds),
        _records=tuple(records),
    )


def _polished(shooting: Shooting, point: Point, limit: int) -> tuple[Point, bool]:
    """The minimum near a rough one, and whether the descent ended."""
    if not shooting.problem.responses.has_jumps:
        return shooting.descend(point, CLOSELY**2 / shooting.count, limit)
    point, ended = shooting.descend(point, ROUGHLY, limit, rough=True)
    return shooting.leap(point), ended


def _refit(
    shooting: Shooting, states: Array, limit: int, theta: Array
) -> tuple[float, Array, tuple[Point, bool]] | None:
    """As `WholeSamples.choose` takes it."""
    if (point := shooting.point(theta, states)) is None:
        return None
    point, ended = _polished(shooting, point, limit)
    return shooting.count * math.log(point.cost) / 2, point.theta, (point, ended)


def _doubts(solution: Solution) -> Iterator[str | None]:
    """What a search that has converged may still have wrong."""
    problem, theta = solution.shooting.problem, solution.point.theta
    responses, records = problem.responses, problem.responses.records
    yield alias_problem(responses.model, theta, problem.bounds, records)
    is_driven = any(np.ptp(record.u, axis=0).any() for record in records)
    if is_driven and min(solution.shares, default=0.0) > WHITE_ENOUGH:
        yield (
            "the simulation follows the outputs hardly better than their means do: the search may "
            "have ended in a local minimum, or the structure be wrong. Try other starting values"
        )
    elif responses.is_continuous and not solution.shooting.is_exact(solution.point):
        with np.errstate(all="ignore"):
            doubt = hold_problem(records, partial(_gain_from, solution))
        yield doubt


def _gain_from(solution: Solution, records: list[Record]) -> float:
    """Twice the log-likelihood that other `records` add, for errors of their own colour."""
    shooting, (theta, states, *_) = solution
    responses = shooting.problem.responses
    other = Shooting(replace(shooting.problem, responses=responses.on(records)), shooting.windows)
    if (point := other.point(theta, states)) is None:
        return -math.inf
    point = other.descend(point, CLEAR_GAIN / 10 / other.count, HOLD_STEPS, rough=True)[0]

    def criterion(each: Solution) -> float:
        shares = [Colour.of(errors).share for errors in each.channels(each.point.errors)]
        return float(shooting.counts @ np.log(each.point.variances * shares))

    chance = ROUGHNESS * shooting.count * responses.has_jumps
    return criterion(solution) - criterion(Solution(other, point)) - chance


def pose(
    build: Callable[[Array], Any],
    theta0: Array,
    records: list[Record],
    bounds: tuple[Array, Array],
    x0: Any,
) -> Problem:
    """Any fault of `build` or `x0` at `theta0` is raised here, as it is."""
    require_measurements(records)
    model = build(theta0.copy())
    responses = Responses(build, theta0, model, records_for(model, records))

    def given(theta: Array) -> Array:
        states = x0(theta.copy()) if callable(x0) else x0
        return first_states(states, len(records), responses.n_states)

    if x0 is not None:
        given(theta0)
    return Problem(responses, theta0, *bounds, None if x0 is None else given, model)


def _covariance(solution: Solution, slopes: Slopes) -> tuple[Array, Array]:
    """The sandwich estimate for errors of their own colour, and the step that is left to take."""
    (shooting, point), k = solution, len(solution.point.theta)
    problem = shooting.problem
    local = Reduced(slopes, problem.low < problem.high, np.zeros(k))
    rows = local.jacobian.reshape(*shooting.filled.shape, -1, k)[shooting.filled]
    J, scatter = rows.reshape(-1, k), np.zeros((k, k))
    for errors, runs in zip(solution.channels(point.errors), solution.channels(rows), strict=True):
        colour = Colour.of(errors)
        for tinted in (colour.tinted(run.T) for run in runs if len(run)):
            scatter += tinted @ tinted.T
    # Differences keep fewer digits, so a direction must stand further above them to count.
    blur = 1.0 if problem.responses.has_exact_slopes or problem.responses.is_linear else 1e4
    variance = point.cost / max(shooting.count - k - local.n_seen, 1)
    inner = shooting.free(point.theta, slopes)

    def covariance_of(kept: Any) -> Array:
        both = np.ix_(kept, kept)
        quadratic = Quadratic.of_gram((J.T @ J)[both], own=np.full(kept.sum(), blur))
        units = np.where(local.units > 0, local.units, 1.0)
        return (
            Uncertainty.of(quadratic, variance, scatter[both])
            .mapped(np.diag(units)[:, kept])
            .covariance
        )

    # One on a bound is held there for the others, and has the variance that it would have if free.
    inner |= (problem.low < point.theta) & (point.theta < problem.high)
    covariance = covariance_of(inner)
    if (held := np.flatnonzero(~inner & (problem.low < problem.high))).size:
        covariance[held, held] = covariance_of(problem.low < problem.high)[held, held]
    return covariance, Reduced(slopes, inner, np.zeros(k)).step(0.0)[0]
