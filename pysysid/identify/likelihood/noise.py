"""Maximum-likelihood noise covariances for a model whose dynamics are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...models.linear import LinearModel
from ...models.state_space import StateSpace
from ...models.timeline import Timeline, is_plain
from ...models.transfer_function import TransferFunction
from ...records.record import Record, experiments
from ..estimation.fit import with_findings
from ..matching import on_clock, records_for
from ..starts import likely_start
from .differences import moved, probe
from .family import Family
from .noise_structure import NoiseStructure
from .objective import Objective
from .result import LikelihoodFit, conclude
from .scoring import find_minimum, score
from .search import COARSE, Minimum, minimize, within
from .uncertainty import Observed, measure_uncertainty

# How often "auto" may take chance for evidence of a correlation.
FALSE_ALARM = 1e-3
# The starts that are tried: multiples of all the guessed variances, and of those in Q besides.
LEVELS, RATIOS = (1e-6, 1e-3, 1.0), np.array([1e-6, 1e-4, 1e-2, 1.0, 1e2])
# A search with more states than this for a dead time takes long enough to say so first.
MANY_DELAY_STATES = 100


@with_findings
def fit_noise(
    model: Any,
    data: Record | Sequence[Record],
    *,
    P0: ArrayLike | str = "diffuse",
    x0: ArrayLike | None = None,
    correlations: str = "auto",
    max_iterations: int = 500,
) -> LikelihoodFit:
    """Estimate `Q` and `R` by maximum likelihood, keeping the rest of the model.

    Parameters
    ----------
    model : a linear model or a NonlinearModel
        It needs no `Q` or `R`. If it has them they give the structure, at any scale: a state
        with no noise in a nonzero `Q` stays without, and the correlations are the starting ones.
        For a continuous model, `Q` is estimated as a spectral density. A `TransferFunction` on
        even records with held inputs gets a state for each sample of its dead time; any other
        dead time is the `delay` of the result.
    data : Record, or a list of them
        Separate experiments. Their outputs may have gaps.
    P0, x0 : a covariance, "diffuse" or "stationary"; and (n,) or (n_records, n)
        The prior of the first state.
    correlations : {"auto", "keep", "estimate"}
        "keep" estimates the variances alone, and "estimate" all of `Q` and `R`. "auto" keeps
        the correlations unless the data clearly reject them. It looks at those of `Q` only if
        there are as many outputs as noisy states, and at none if the model has `S`.
    max_iterations : int

    Returns
    -------
    Fit
        `model` has the estimates. `parameters` and `std` (k,) are the variances in `Q`, those in
        `R`, and then any covariances, as `parameter_names` says. The other fields are those of
        `fit_parameters`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> level = np.cumsum(0.5 * rng.normal(size=2000))
    >>> record = ps.Record(level + 2 * rng.normal(size=2000), dt=1)
    >>> fit = ps.fit_noise(ps.StateSpace(1.0, dt=1), record)
    >>> bool((abs(fit.parameters - [0.5**2, 2**2]) < 3 * fit.std).all())
    True
    """
    records = experiments(data)
    _checks.choice(correlations, "correlations", ("auto", "keep", "estimate"))
    max_iterations = _checks.integer(max_iterations, "max_iterations", 1)
    records = records_for(model, records)
    on_clock(model, records[0], "model")
    if isinstance(model, LinearModel):
        model = _state_space_for(model, records)
    step = model.dt or Timeline.of(records[0]).usual_step
    noise = NoiseStructure.of(model)
    if correlations == "estimate" and noise.has_cross_term:
        raise ValueError('correlations="estimate" needs a model without S: use replace(S=None)')
    prior = None if isinstance(P0, str) and P0 == "diffuse" else P0
    guess = _variance_guess(model, step, records)[noise.noisy]
    objective = Objective(noise.build, guess, records, x0, prior, None)

    with objective.searching():
        minimum = _fit_variances(objective, noise, guess, max_iterations)
        wider = noise.with_free_correlations(everywhere=correlations == "estimate")
        if correlations != "keep" and wider.has_angles and not noise.has_cross_term:
            start = np.concatenate([minimum.x, wider.starting_angles()])
            freed = objective.with_build(wider.build, start)
            if correlations == "estimate" or _wants_to_move(freed, start, len(minimum.x)):
                noise, objective = wider, freed
                minimum = find_minimum(freed, freed.slopes, start, *wider.bounds(), max_iterations)
        uncertainty = measure_uncertainty(within(objective, *noise.bounds()), minimum)
    return conclude(
        "Maximum-likelihood noise covariances",
        objective,
        minimum,
        noise.entries(minimum.x),
        noise.names(),
        _of_entries(noise, minimum, uncertainty),
        several=not isinstance(data, Record),
        family=Family(noise.build, minimum.x, uncertainty.covariance, noise.bounds()),
    )


def _state_space_for(model: LinearModel, records: list[Record]) -> StateSpace:
    """The model to fit. States that hold a dead time are free of noise."""
    held = model.dt or all(map(is_plain, records))
    if isinstance(model, TransferFunction) and model.delay and held:
        sampled = model._sampled(records[0].dt)
        if (lag := sampled._lags[0]) > MANY_DELAY_STATES:
            warn(
                f"the dead time becomes {lag} states, which makes the fit and its filter slow: "
                "pass model.to_state_space(keep_delay=True)"
            )
        longer = sampled._with_delay_states()
        return longer.replace(Q=np.arange(longer.n_states) < sampled.n_states)
    return model._realization()


def _variance_guess(model: Any, step: float, records: list[Record]) -> Array:
    """Variances (n + p,) with which each noise alone would explain the outputs' jitter."""
    sampled = model if model.dt else model.discretize(step)
    jitter = np.ones(sampled.n_outputs)
    for i in range(len(jitter)):
        columns = [record.y[~np.isnan(record.y[:, i]), i] for record in records]
        changes = np.concatenate([column[1:] - column[:-1] for column in columns])
        jitter[i] = changes @ changes / max(2 * len(changes), 1) or 1.0
    if isinstance(sampled, StateSpace):
        A, C = (M if M.ndim == 2 else abs(M).mean(axis=0) for M in (sampled.A, sampled.C))
    else:
        A, C = sampled.jacobians(likely_start(model, records[0]), records[0].u[0])
    effect, seen = np.zeros(len(A)), C / np.sqrt(jitter)[:, None]
    with np.errstate(all="ignore"):
        for _ in A:
            effect, seen = effect + (seen**2).sum(axis=0), seen @ A
    process = 1 / np.where((effect > 0) & np.isfinite(effect), effect, 1.0)
    return np.concatenate([process / (1.0 if model.dt else step), jitter])


def _fit_variances(
    objective: Objective, noise: NoiseStructure, guess: Array, limit: int
) -> Minimum:
    """With the model's own correlations, from the best of some orders of magnitude."""
    own = np.diagonal(noise.own)[noise.noisy]
    given = np.where(own > 0, own, guess)
    shapes = guess * np.where(noise.noisy < noise.model.n_states, RATIOS[:, None], 1.0)
    if (linear := objective.linear) is not None:
        if noise.is_uncorrelated:
            linear.take_as_affine()
        starts = map(linear.rescaled, [given, *shapes] if own.any() else shapes)
        cost, start = min(starts, key=lambda pair: pair[0])
        slopes = objective.slopes if cost < math.inf else None
        if found := score(objective, slopes, start, *noise.bounds(), limit):
            return found
    start = min([given, *(each for level in LEVELS for each in level * shapes)], key=objective)
    slopes = objective.slopes if linear is None else None
    if found := score(objective, slopes, start, *noise.bounds(), limit):
        return found
    # Logarithms come first, before any variance can be trapped at zero.
    ends = np.full(len(guess), math.inf)
    rough = minimize(
        lambda x: objective(np.exp(x)), np.log(start), -ends, ends, limit, polish=False
    )
    return minimize(objective, np.exp(rough.x), *noise.bounds(), limit)


def _wants_to_move(objective: Objective, theta: Array, first: int) -> bool:
    """A score test: would any one angle, from index `first` on, raise the likelihood much?"""
    count = len(theta) - first
    threshold, value = scipy.special.ndtri(FALSE_ALARM / count / 2) ** 2, objective(theta)
    for axis in range(first, len(theta)):
        found = probe(objective, theta, value, axis, 0.01, COARSE)
        if found.step < 1 and found.slope**2 > threshold * abs(found.curvature):
            return True
    return False


def _of_entries(noise: NoiseStructure, minimum: Minimum, observed: Observed) -> Observed:
    """The uncertainty of theta, carried over to the entries of Q and R."""
    if len(minimum.x) == len(noise.noisy):
        return observed
    theta, jacobian = minimum.x, np.eye(len(minimum.x))
    first = len(noise.noisy)
    for i in range(len(theta)):
        if step := 1e-7 * (theta[i] if i < first else 1.0):
            change = noise.entries(moved(theta, i, step)) - noise.entries(theta)
            jacobian[first:, i] = change[first:] / step
    return Observed(observed.uncertainty.mapped(jacobian), observed.on_boundary)
