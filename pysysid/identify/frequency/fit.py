"""`fit_transfer_function` and `fit_state_space` on a frequency response: their arguments."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import _checks, _limits
from ..._checks import Array
from ..._errors import NumericalError, warn
from ...models.dead_time import require_whole_samples
from ...records.frequency_response import FrequencyResponse
from ..estimation.evidence import Evidence
from .axis import Axis, HeldAxis
from .problem import Problem, Solution
from .result import FrequencyFit, report
from .search import Search, excerpt_of
from .starts import likely_delays
from .weights import has_std, relative_weights, stated_weights, with_model_error, with_noise_weights


def transfer_function_of(
    data: FrequencyResponse,
    n_poles: Any,
    n_zeros: Any,
    delay: Any,
    continuous: bool,
    stable: bool | None,
    integrator: Any,
) -> Any:
    """A `FrequencyFit`."""
    if data.H[0].size > 1:
        raise ValueError(
            f"data must have one output and one input; got {data.n_outputs} and {data.n_inputs}. "
            "fit_state_space takes other shapes"
        )
    if n_zeros is not None:
        n_zeros = _checks.integer(n_zeros, "n_zeros", 0, _limits.POLES)
    if n_poles is not None:
        n_poles = _checks.integer(n_poles, "n_poles", 1, _limits.POLES)
        if (n_zeros or 0) > n_poles:
            raise ValueError(f"n_zeros must be at most n_poles, {n_poles}; got {n_zeros}")
    integrator = int(integrator or 0) if isinstance(integrator, (bool, type(None))) else integrator
    integrators = _checks.integer(integrator, "integrator", 0, min(n_poles or 2, 2))
    order = n_poles or n_zeros or 1
    stable = True if stable is None else stable
    needed = order + (order if n_zeros is None else n_zeros + 1)
    problem = _problem(data, order, needed, delay, continuous, stable)
    problem = replace(problem, integrators=integrators)
    find = partial(Search.transfer_function, n_poles=n_poles, n_zeros=n_zeros)
    return _fit(data, problem, Search(problem), n_poles, find)


def state_space_of(
    data: FrequencyResponse,
    order: int | None,
    delay: Any,
    continuous: bool | None,
    stable: bool,
    feedthrough: bool | None,
    refine: bool,
) -> Any:
    """A `FrequencyFit`, by default in the time base of the data."""
    order = None if order is None else _checks.integer(order, "order", 1, _limits.POLES)
    feedthrough = feedthrough is None or _checks.flag(feedthrough, "feedthrough")
    continuous = not data.dt if continuous is None else continuous
    n, p, m = order or 1, data.n_outputs, data.n_inputs
    problem = _problem(data, n, n * (p + m) + p * m * feedthrough, delay, continuous, stable)
    search = Search(problem, feedthrough, _checks.flag(refine, "refine"))
    return _fit(data, problem, search, order, partial(Search.state_space, order=order))


def refuse_options(kind: str, **given: Any) -> None:
    """Raise for the first option that was `given`, as it means nothing for this kind of data."""
    for name in (name for name in given if given[name]):
        raise ValueError(f"{name} does not apply when data is a {kind}: leave it out")


def _problem(
    data: FrequencyResponse, order: int, needed: int, delay: Any, continuous: bool, stable: bool
) -> Problem:
    """The weighted data, if they can determine the `needed` parameters."""
    if not (_checks.flag(continuous, "continuous") or data.dt):
        raise ValueError(
            "a discrete model needs a sample time, and the response has dt=0: build it as "
            "FrequencyResponse(omega, H, dt=...)"
        )
    dt = 0.0 if continuous else data.dt
    delay = _delays(delay, data.n_inputs, dt)
    _require_values(data, order, needed + data.n_inputs * (delay is None))
    is_held = continuous and data.dt and data.hold != "smooth"
    axis = HeldAxis(data.omega, data.dt, data.hold) if is_held else Axis(data.omega, dt)

    H, measured = np.nan_to_num(data.H), ~np.isnan(data.H)
    shares = 1.0 if data.independence is None else data.independence[..., None]
    independence = np.broadcast_to(np.maximum(shares, 1e-9), H.shape)
    weights = stated_weights(data, H) if has_std(data) else relative_weights(H)
    weights *= np.sqrt(independence) * measured
    price = Evidence(2 * int(measured.sum())).price
    problem = Problem(axis, H, weights, independence, price, _checks.flag(stable, "stable"), delay)
    if has_std(data):
        return problem
    excerpt = excerpt_of(problem)
    # A dead time that the model lacks must not pass for noise.
    lags = [likely_delays(excerpt.axis.omega, excerpt.H)[0]]
    return with_noise_weights(problem, excerpt, lags if delay is None else [delay, *lags])


def _delays(delay: Any, count: int, dt: float) -> Array | None:
    if isinstance(delay, str):
        _checks.choice(delay, "delay", ["auto"])
        return None
    given = _checks.real_array(delay, "delay")
    delays = _checks.vector(given, "delay", count) if given.ndim else np.full(count, given)
    for each in delays:
        require_whole_samples(_checks.number(each, "delay", minimum=0), dt)
    return delays


def _require_values(data: FrequencyResponse, order: int, needed: int) -> None:
    measured = ~np.isnan(data.H)
    for names, axes in ((data.output_names, (0, 2)), (data.input_names, (0, 1))):
        if not (seen := measured.any(axis=axes)).all():
            raise ValueError(f"H is NaN throughout for {names[np.argmin(seen)]!r}: leave that out")
    if not np.nan_to_num(data.H).any():
        raise ValueError("H is zero at every frequency, so there is nothing to fit")
    distinct, starts = np.unique(data.omega, return_index=True)
    known = np.logical_or.reduceat(measured, starts).sum(axis=(1, 2))
    values = int(known @ (1 + (distinct > 0)))
    if values < needed or len(distinct) < 2:
        raise ValueError(
            f"too few frequencies for order {order}: the model has {needed} parameters, and "
            f"{np.count_nonzero(known)} distinct measured frequencies give {values} real values"
        )


def _fit(
    data: FrequencyResponse,
    problem: Problem,
    search: Search,
    order: int | None,
    find: Callable[[Search], Solution | None],
) -> FrequencyFit:
    """A `std` that the user states is obeyed. Other weights allow for the model's own error."""
    adapts = data.coherence is not None or not has_std(data)
    weighted = with_model_error(problem, search.sketch(order)) if adapts and order else problem
    best = find(search := search if weighted is problem else search.reweighted(weighted))
    final = with_model_error(problem, best) if adapts else problem
    if (final is problem) != (weighted is problem):  # the sketch misled
        best = Search(final, refine=search.refine).finished(best)
    if best is None:
        raise NumericalError(
            "no model of this order can be fitted: its powers of the frequency overflow, or the "
            "rows share their errors and count as too few. Use a lower order"
        )
    if problem.stable and not best.is_exact and search.looks_unstable(best):
        warn(
            "the data point to an unstable plant, but the model was made stable; pass "
            "stable=False to allow for it, or check the sign of the phase"
        )
    return report(best, data, problem, order is None)
