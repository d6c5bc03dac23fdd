"""The parameters of any model that a function builds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...records.record import Record, experiments
from ..estimation.fit import with_findings
from ..estimation.parameters import checked_bounds, checked_names
from .aliases import alias_problem
from .family import Family
from .maximum import maximize
from .objective import Objective
from .result import LikelihoodFit, conclude
from .search import within
from .simulation import fit_simulation
from .uncertainty import measure_uncertainty


@with_findings
def fit_parameters(
    build: Callable[[Array], Any],
    theta0: ArrayLike,
    data: Record | Sequence[Record],
    *,
    bounds: Any = None,
    x0: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    P0: ArrayLike | str | Callable[[Array], ArrayLike] | None = None,
    filter: Callable[..., Any] | None = None,
    names: Sequence[str] | None = None,
    max_iterations: int = 500,
    focus: str = "likelihood",
) -> LikelihoodFit:
    """Find the parameters under which a model makes the data most likely, or simulates them best.

    Parameters
    ----------
    build : callable
        ``build(theta)`` gives a `StateSpace` with `Q` and `R`, or a `NonlinearModel`; a
        continuous one runs on each record's stamps, with its `hold`. It must work at `theta0`.
        Anywhere else, an exception from it or from the filter marks that theta as invalid, and the
        search goes around.
    theta0 : (k,)
        Where the search starts. The parameters need no scaling.
    data : Record, or a list of them
        Separate experiments. Their outputs may have gaps.
    bounds : k pairs (low, high), or a ``scipy.optimize.Bounds``, optional
        None leaves a side open, and equal ends fix a parameter. `build` never sees a theta
        outside them.
    x0, P0 : (n,) or (n_records, n), and a covariance, optional
        The prior of the first state, vague by default. Either may be a function of theta: with
        ``P0=0``, the initial state is then estimated. For a linear model, `P0` may also be
        "diffuse" or "stationary". With a dead time, a diffuse start leaves out the outputs that
        inputs from before the record reach; any other takes those inputs to be `u0`.
    filter : callable, optional
        ``filter(model, x0, P0)`` makes the filter that gives the likelihood, such as
        `UnscentedKalmanFilter`. By default it is the Kalman filter, extended if need be.
    names : k strings, optional
        Labels for the summary and for warnings.
    max_iterations : int
    focus : {"likelihood", "simulation"}
        "simulation" minimises the simulation error, by Gauss-Newton. It uses no `Q`, `R`, `P0` or
        `filter`, and estimates each record's first state unless `x0` gives it.

    Returns
    -------
    Fit
        With `model`, `parameters` and `std` (k,), `covariance` (k, k), `on_boundary` (k,),
        `loglik`, `converged`, and `x0`, the smoothed first state. An `IdentificationWarning`
        says if the search did not converge or the data do not determine a parameter.

    Examples
    --------
    >>> def heater(theta):
    ...     lag, gain = theta
    ...     return ps.StateSpace(-1 / lag, gain / lag, dt=0)
    >>> t = np.arange(100.0)
    >>> y = 3 * (1 - np.exp(-t / 20)) + 0.01 * np.random.default_rng(0).normal(size=100)
    >>> record = ps.Record(y, np.ones(100), dt=1)
    >>> fit = ps.fit_parameters(heater, [5, 1], record, names=["lag", "gain"], focus="simulation")
    >>> fit.parameters.round().tolist()
    [20.0, 3.0]
    """
    if not callable(build):
        raise TypeError(f"build must be a function of theta; got {type(build).__name__}")
    if filter is not None and not callable(filter):
        raise TypeError(f"filter must be a class such as UnscentedKalmanFilter; got {filter!r}")
    start = _checks.vector(theta0, "theta0").copy()
    if not start.size:
        raise ValueError("theta0 must hold at least one parameter; got none")
    low, high = checked_bounds(bounds, start)
    labels = checked_names(names, len(start))
    max_iterations = _checks.integer(max_iterations, "max_iterations", 1)
    records, several = experiments(data), not isinstance(data, Record)
    if _checks.choice(focus, "focus", ("likelihood", "simulation")) == "simulation":
        if filter is not None or P0 is not None:
            raise ValueError(
                'P0 and filter must be None with focus="simulation", which has no filter'
            )
        return fit_simulation(
            build, start, records, (low, high), x0, labels, max_iterations, several=several
        )
    objective = Objective(build, start, records, x0, P0, filter, trace=True)
    with objective.searching():
        minimum, delays = maximize(objective, start, (low, high), x0, max_iterations)
        held = delays.held(minimum.x)
        uncertainty = measure_uncertainty(within(objective, *held), minimum, held[0] == held[1])
    if problem := alias_problem(objective.model, minimum.x, (low, high), objective.records):
        warn(problem)
    method = "Maximum likelihood" + ", given the first samples" * objective.conditional
    family = Family(build, minimum.x, uncertainty.covariance, (low, high))
    whole = uncertainty.beside(delays.std) if delays.units else uncertainty
    return conclude(
        method, objective, minimum, minimum.x, labels, whole, several=several, family=family
    )
