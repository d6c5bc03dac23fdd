"""Says when the equal Runge-Kutta steps of a sampled model are too long for it.

Those steps estimate no error, which keeps them quick. So once a record has been run, a few of its
samples are integrated again with error control: those where a state is most extreme or moves
fastest, and some spread evenly. Mostly it would shorten no step, and that ends the check.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import warn
from .._native import function as native

if TYPE_CHECKING:
    from .nonlinear import NonlinearModel

# One sample's error is suspect above this share of the state's largest move in a sample.
SUSPECT = 1e-4
# A simulation is wrong if it strays by this share of a state's range, within a stretch of the
# record: this many samples, or a sixteenth of it if that is more.
STRAY, STRETCH = 1e-2, 100
# An estimate is wrong if a suspect error is also above this share of its standard deviation.
BIAS = 0.25
# A relative change in the states whose effect is far above rounding, and far below any use.
NUDGE = 1e-9


def advice(model: Any) -> str:
    """A sentence to follow the news that a run has diverged; none if nothing was integrated."""
    if not getattr(model, "substeps", 0):
        return ""
    if model.method == "implicit":
        return ". If a state sticks at a jump in f, smooth the jump or pass method='rk4'"
    return f". If the true state stays finite, the steps are too long: {_cure(model)}"


def takes_equal_steps(model: Any) -> bool:
    """Whether this is a nonlinear model that integrates without error control."""
    return bool(getattr(model, "substeps", 0) and model.dt and model.method == "rk4")


def check_simulation(model: NonlinearModel, x: Array, u: Array) -> None:
    """Warn if the states (T, n) under the inputs (T, m) are far from the true solution."""
    if _passes_error_control(model, x, u):
        return
    rows, excess = _excess(model, x, u)
    if excess.max() <= 1:
        return
    # Errors may add up or die away, and only a longer run can tell.
    length, worst = max(STRETCH, len(x) // 16), int(rows[excess.max(axis=1).argmax()])
    first = max(0, min(worst - length // 4, len(x) - length))
    stretch = slice(first, first + length)
    error = abs(_controlled(model).orbit(x[first], u[stretch]) - x[stretch])
    allowed = STRAY * np.ptp(x, axis=0) + _rounding(model, x[rows], u[rows])
    k, i = _largest(_ratio(error, allowed))
    if not error[k, i] <= allowed[i]:
        _warn(model, f"the simulated x[{i}] is wrong{_by(error[k, i])} at step {first + k}")


def check_estimates(model: NonlinearModel, x: Array, u: Array, P: Array) -> None:
    """Warn if integration moves the estimates (T, n) by much, beside `P` (T, n, n) or (n, n)."""
    if _passes_error_control(model, x, u):
        return
    variances = np.broadcast_to(P.diagonal(0, -2, -1), x.shape)[1:]
    rows, excess = _excess(model, x, u, variances)
    k, i = _largest(excess)
    if excess[k, i] > 1:
        at = x[rows[k], None], u[rows[k], None]
        error = abs(model._functions(0)[0].values(*at) - _controlled(model).values(*at))[0, i]
        _warn(model, f"the prediction of x[{i}] from step {rows[k]} is wrong{_by(error)}")


def _passes_error_control(model: NonlinearModel, x: Array, u: Array) -> bool:
    if len(x) < 2:
        return True
    rows, steps = native.telling_rows(x), model.substeps + model.substeps % 2  # they come in pairs
    dt = model.dt * steps / model.substeps
    trial = native.TimedFunction(model._rate(0), steps, 0, equal=True, dt=dt)
    return math.isfinite(trial.values(x.take(rows, 0), u.take(rows, 0)).sum())


def _excess(
    model: NonlinearModel, x: Array, u: Array, variances: Array | None = None
) -> tuple[NDArray[np.intp], Array]:
    """The rows that were tried, and one sample's error from each over what is allowed."""
    rows = native.telling_rows(x)
    x, u = x[rows], u[rows]
    ahead = model._functions(0)[0].values(x, u)
    error = abs(ahead - _controlled(model).values(x, u))
    allowed = SUSPECT * abs(ahead - x).max(axis=0)
    if variances is not None:
        allowed = np.maximum(allowed, BIAS * np.sqrt(variances[rows]))
    if (error <= allowed).all():
        return rows, np.zeros(error.shape)
    return rows, _ratio(error, allowed + _rounding(model, x, u))


def _controlled(model: NonlinearModel) -> native.Function:
    return native.TimedFunction(model._rate(0), model.substeps, 0, dt=model.dt)


def _rounding(model: NonlinearModel, x: Array, u: Array) -> Array:
    """A floor for each state's error: at rest, its whole range may be rounding."""
    step = model._functions(0)[0]
    nudged = x * (1 + NUDGE * np.cos(np.arange(x.shape[1])))
    return np.nan_to_num(abs(step.values(nudged, u) - step.values(x, u))).max(axis=0)


def _ratio(error: Array, allowed: Array) -> Array:
    """Infinite where error control has failed as well."""
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0.0, np.nan_to_num(error / allowed, nan=np.inf))


def _largest(table: Array) -> tuple[int, int]:
    return divmod(int(table.argmax()), table.shape[1])


def _by(error: float) -> str:
    return f" by {error:.2g}" if np.isfinite(error) else ""


def _cure(model: NonlinearModel) -> str:
    return f"raise substeps from {model.substeps}, or pass method='implicit' if the model is stiff"


def _warn(model: NonlinearModel, what: str) -> None:
    warn(f"{what}, because the Runge-Kutta steps are too long: {_cure(model)}")
