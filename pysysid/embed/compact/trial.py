"""An export's trial: the float32 code beside the float64 object, on data that the object expects.

The data are drawn from the object's own predictions, so they need no separate plant. Rounding
grows with the state, and nothing tells how far a real one will go. So a filter is brought back to
its exported state now and then, before an integrator or an unstable mode has taken it far away.
Nor does anything tell how large the inputs will be, so a linear model gets a modest step in each.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError, warn
from ..._native import compact as native
from ...filters.kalman import KalmanFilter
from ...models.factors import covariance_factor, spectral_radius
from ...models.sensor import Sensor
from ...models.state_space import StateSpace
from ...online.least_squares import RecursiveLeastSquares
from .estimators import UNBOUNDED, triangle_of
from .plan import Plan

STEPS = 1000
TOLERANCE = 0.01  # of a standard deviation
NUDGE = 1e-4
LONGEST_EXCURSION = 200  # steps
MOST_GROWTH = 10  # of an unstable mode, during an excursion
SWING = 100  # of an output under a step in an input, in standard deviations of its innovation
LEAST_VARIANCE = 1e-30
# A deviation that dies out counts as at least this share of what it was once past the prior.
FADED = 1e-3
EXACT = 1e-9  # a smaller share of an output is the rounding of doubles
ASSUMED_NOISE = 1e-3  # as a share of y, for an estimator whose data have been exact
WITH_STD = "[{}] or its standard deviation"


class Disagreement(NamedTuple):
    """The worst difference between the precisions, in standard deviations, and what it is in."""

    size: float  # infinite if float32 failed, and NaN if float64 did
    subject: str = ""


def warn_of(found: Disagreement, advice: str) -> None:
    if math.isnan(found.size):
        warn(
            "float32 could not be tried against float64, since the filter itself fails on data "
            "simulated from its state, with constant inputs. Compare the two on a record of yours"
        )
    elif found.size > TOLERANCE:
        what = f"{found.subject} was off by {found.size:.2g} standard deviations"
        what = what if math.isfinite(found.size) else "it broke down"
        warn(f"too ill-conditioned for float32: in a trial against float64, {what}. {advice}")


def try_filter(
    plan: Plan, source: Any, sensors: Iterable[Sensor], u0: Array | None
) -> Disagreement:
    """Neither filter has its gate, since rounding may decide a reading that is just at it.

    With no operating point `u0`, the inputs are zeros, or if the model fails on those, ones.
    """
    model, description = source.model, plan.description | {"gate": 0.0}
    for u in np.outer([0.0, 1.0], np.ones(model.n_inputs)) if u0 is None else [u0]:
        reference = source._twin(model, gate=None)
        reference._resume_from(source._state_fields())
        found = _try(native.Filter, description, plan.state, reference, u, list(sensors))
        if not math.isnan(found.size):
            break
    return found


def try_steady(plan: Plan, source: KalmanFilter) -> Disagreement:
    """The whole filter keeps its gains once it has the limiting covariance."""
    reference = copy.copy(source)
    reference.P = plan.description["P_pred"]
    return _try(native.Steady, plan.description, plan.state, reference, source.model.u0, [])


def try_regression(plan: Plan, source: Any) -> Disagreement:
    """On regressors with the second moments of those so far; if there are none, white ones."""
    rng, n = np.random.default_rng(0), len(source.theta)
    parts, U, lags = triangle_of(source)
    regressors, samples = rng.normal(size=(STEPS, n)), float(parts["degrees_of_freedom"])
    if samples >= 1:
        weights = np.where(parts["weights"] < UNBOUNDED, parts["weights"], 0.0)
        regressors = regressors * np.sqrt(weights / samples) @ U
    y, noise = regressors @ source.theta, math.sqrt(source.noise_variance)
    if not EXACT * y.std() < noise < math.inf:
        noise = ASSUMED_NOISE * y.std() or 1.0
    y += noise * rng.normal(size=STEPS)

    reference = copy.copy(source)
    if len(lags):
        reference = RecursiveLeastSquares(n, forgetting=plan.description["forgetting"])
        reference._set_state(source._state()[: -len(lags)])
    exact = reference.run(y, regressors, std=True)
    running, found = (
        native.Regression(plan.description, plan.state),
        _floats(np.zeros((STEPS, 2, n))),
    )
    for measured, regressor, row in zip(y, _floats(regressors), found, strict=True):
        if running.step(measured, regressor) or running.estimate(*row):
            return Disagreement(math.inf)
    # The first residuals are too few to give a standard deviation to judge by.
    wanted = np.stack([exact.theta, exact.std], axis=1)[_settling(n) :]
    return _worst(_sizes(found[_settling(n) :], wanted, wanted[:, 1]), f"theta{WITH_STD}")


def _try(
    kind: Any, description: Any, state: Array, reference: Any, u: Array, sensors: list[Sensor]
) -> Disagreement:
    model, running = reference.model, kind(description, state)
    timing, horizon = _pace(model, reference.x, u)
    found = _compare(running, reference, u, sensors, timing, min(horizon, LONGEST_EXCURSION))
    if not (found.size <= TOLERANCE and isinstance(model, StateSpace) and model.n_inputs):
        return found
    prompt = kind(description | {"lags": None}, running.state)  # a dead time rounds nothing
    variances = reference.innovation_cov.diagonal()
    return max(found, _drive(prompt, model.replace(delay=0), variances, timing, horizon))


def _drive(
    running: Any, model: StateSpace, variances: Array, timing: dict[str, float], steps: int
) -> Disagreement:
    """From rest, on the model's exact response to its inputs: so any innovation is rounding.

    That shows what noise alone does not, where the inputs move the state far more than it does.
    """
    model = model.discretize(timing["dt"]) if timing else model
    std = np.sqrt(np.where(variances > LEAST_VARIANCE, variances, np.inf))
    levels = _levels(model, std, steps)
    inputs = model.u0 + levels * np.random.default_rng(0).uniform(0.8, 1, (steps, len(levels)))
    outputs = _floats(model.simulate(inputs))

    innovations, cov = _floats(np.zeros((steps, len(std)))), _floats(np.diag(variances))
    status = running.set(_floats(np.zeros(model.n_states)))
    for y, u, row in zip(outputs, _floats(inputs), innovations, strict=True):
        status |= running.correct(y, u) | running.innovation(row, cov)
        status |= running.predict(u, **timing)
    if status:
        return Disagreement(math.inf)
    return _worst(abs(innovations) / std, "after a step in the inputs, the prediction of y[{}]")


def _levels(model: StateSpace, std: Array, steps: int) -> Array:
    """The step in each input that moves some output by SWING; zero if it moves none."""
    states, reach = np.zeros(model.B.shape), np.zeros(model.D.shape)
    for _ in range(steps):
        response = abs(model.C @ states + model.D)
        response[response < EXACT * (abs(model.C) @ abs(states))] = 0  # its terms cancel
        reach, states = np.maximum(reach, response), model.A @ states + model.B
    reach = (reach / std[:, None]).max(axis=0)
    return SWING / np.where(reach > 0, reach, np.inf)


def _compare(
    running: Any,
    reference: Any,
    u: Array,
    sensors: list[Sensor],
    timing: dict[str, float],
    excursion: int,
) -> Disagreement:
    model, n = reference.model, reference.model.n_states
    followers: list[Any] = [_Single(running, n)]
    if not isinstance(model, StateSpace):
        followers.append(_Nudged(reference))
    try:
        history = np.array([*_side_by_side(reference, followers, u, sensors, timing, excursion)])
    except NumericalError:
        return Disagreement(math.nan)

    # A state that the data or the model fix exactly is judged by the noise of a step.
    variances = abs(history[:, 0, 1])
    noise = np.zeros(n) if model.Q is None or callable(model.Q) else model.Q.diagonal()
    early = np.nan_to_num(variances[_settling(n)], posinf=0.0)
    scale = np.sqrt(variances + noise * timing.get("dt", 1) + FADED**2 * early)
    history[:, :, 1] = np.sqrt(abs(history[:, :, 1]))
    wanted, found, *nudged = history.swapaxes(0, 1)
    for other in nudged:  # once a filter is chaotic, no precision would follow it
        scale[np.maximum.accumulate(_sizes(other, wanted, scale).max(axis=1)) > TOLERANCE] = 0
    return _worst(_sizes(found, wanted, scale), f"x{WITH_STD}")


def _side_by_side(
    reference: Any,
    followers: list[Any],
    u: Array,
    sensors: list[Sensor],
    timing: dict[str, float],
    excursion: int,
) -> Iterator[list[tuple[Array, Array]]]:
    """At each step, the corrected state and variances of the reference, then of each follower."""
    rng, home = np.random.default_rng(0), reference.x
    channels: list[tuple[Any, Array]] = [(reference.model, u)]
    channels += [(sensor, rng.normal(size=sensor.n_inputs)) for sensor in sensors]
    spreads: list[Any] = [None] * len(channels)
    for k in range(STEPS):
        for i, (sensor, data) in enumerate(channels):
            is_linear, x = isinstance(sensor, StateSpace), reference.x
            y = sensor.y0 + sensor.C @ x if is_linear else sensor.h(x, data)
            if not np.isfinite(y).all():
                raise NumericalError("the expected output is not finite")
            innovation = np.zeros(len(y))
            if k > _settling(len(home)) and np.isfinite(spreads[i]).all():
                innovation = covariance_factor(spreads[i]) @ rng.normal(size=len(y))
            named = {"sensor": sensor} if i else {}
            reference.correct(y + innovation, data, **named)
            spreads[i] = reference.innovation_cov
            for follower in followers:
                follower.correct(y, innovation, data, i, named)
        yield [(reference.x, reference.P.diagonal()), *(each.estimate() for each in followers)]
        for each in (reference, *followers):
            each.predict(u, **timing)
        if (k + 1) % excursion == 0:
            for follower in followers:
                follower.move(home - reference.x)
            reference.x = home


class _Single:
    """The float32 code. Once a call has failed, its estimate is NaN."""

    def __init__(self, running: Any, n: int) -> None:
        self.running, self.status = running, 0
        self.x, self.P = _floats(np.zeros(n)), _floats(np.zeros((n, n)))

    def correct(self, y: Array, innovation: Array, u: Array, which: int, _: Any) -> None:
        sensor = [which] if which else []
        self.status |= self.running.correct(_floats(y + innovation), _floats(u), *sensor)

    def predict(self, u: Array, **timing: float) -> None:
        self.status |= self.running.predict(_floats(u), **timing)

    def estimate(self) -> tuple[Array, Array]:
        self.running.estimate(self.x, self.P)
        return self.x + np.float64(np.nan if self.status else 0), self.P.diagonal().astype(float)

    def move(self, shift: Array) -> None:
        self.running.set(_floats(self.estimate()[0] + shift))


class _Nudged:
    """A copy of the reference, whose readings are off by far less than the tolerance."""

    def __init__(self, reference: Any) -> None:
        self.twin = copy.copy(reference)
        self.predict = self.twin.predict

    def correct(self, y: Array, innovation: Array, u: Array, _: int, named: Any) -> None:
        self.twin.correct(y + (1 + NUDGE) * innovation, u, **named)

    def estimate(self) -> tuple[Array, Array]:
        return self.twin.x, self.twin.P.diagonal()

    def move(self, shift: Array) -> None:
        self.twin.x = self.twin.x + shift


def _settling(n: int) -> int:
    """The steps that n unknowns take to leave a vague prior behind."""
    return 2 * n + 10


def _pace(model: Any, x: Array, u: Array) -> tuple[dict[str, float], int]:
    """The `dt` to predict with, if the model takes one, and the steps that it can run freely."""
    slope = model.A if isinstance(model, StateSpace) else np.nan_to_num(model.jacobians(x, u)[0])
    poles, timing = np.linalg.eigvals(slope), {}
    if model.dt:
        growth = math.log(max(spectral_radius(slope), 1.0))
    else:
        timing["dt"] = float(np.float32(0.5 / max(abs(poles).max(), 0.5)))
        growth = poles.real.max() * timing["dt"]
    least = math.log(MOST_GROWTH) / STEPS
    return timing, math.ceil(math.log(MOST_GROWTH) / max(growth, least))


def _sizes(found: Any, wanted: Array, scale: Array) -> Array:
    """Each step has estimates and standard deviations. Those with no `scale` do not count."""
    with np.errstate(all="ignore"):
        sizes = np.where(
            np.isfinite(scale) & (scale > 0), abs(found - wanted).max(axis=1) / scale, 0
        )
    return np.where(np.isnan(sizes), np.inf, sizes)


def _worst(sizes: Array, subject: str) -> Disagreement:
    """`sizes` has a row for each step, and `subject` a place for the column."""
    return Disagreement(float(sizes.max()), subject.format(sizes.max(axis=0).argmax()))


def _floats(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.array(values, np.float32)
