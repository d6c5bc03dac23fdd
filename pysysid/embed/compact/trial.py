"""An export's trial: the float32 code beside the float64 object, on data that the object expects.

The data are drawn from the object's own predictions, so they need no separate plant. Rounding
grows with the state, and nothing tells how far a real one will go. So a filter is brought back to
its exported state now and then, before an integrator or an unstable mode has taken it far away.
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
# A deviation that dies out counts as at least this share of what it was once past the prior.
FADED = 1e-3
# Residuals below the first share of y are those of exact data; the trial then uses the second.
EXACT, ASSUMED_NOISE = 1e-9, 1e-3


class Disagreement(NamedTuple):
    """The worst difference in an estimate or a standard deviation, in standard deviations."""

    size: float  # infinite if float32 failed, and NaN if float64 did
    entry: int = 0


def warn_of(found: Disagreement, vector: str, advice: str) -> None:
    """`vector` is "x" or "theta"."""
    if math.isnan(found.size):
        warn(
            "float32 could not be tried against float64, since the filter itself fails on data "
            "simulated from its state, with constant inputs. Compare the two on a record of yours"
        )
    elif found.size > TOLERANCE:
        what = f"{vector}[{found.entry}] or its standard deviation was off by {found.size:.2g}"
        what = f"{what} standard deviations" if math.isfinite(found.size) else "it broke down"
        warn(f"too ill-conditioned for float32: in a trial against float64, {what}. {advice}")


def try_filter(plan: Plan, source: Any, sensors: Iterable[Sensor] = ()) -> Disagreement:
    """Neither filter has its gate, since rounding may decide a reading that is just at it."""
    model = source.model
    inputs = (
        [model.u0] if isinstance(model, StateSpace) else np.eye(2, 1, -1) + [0] * model.n_inputs
    )
    for u in inputs:
        reference = source._twin(model, gate=None)
        reference._resume_from(source._state_fields())
        running = native.Filter(plan.description | {"gate": 0.0}, plan.state)
        if not math.isnan((found := _compare(running, reference, u, list(sensors))).size):
            break
    return found


def try_steady(plan: Plan, source: KalmanFilter) -> Disagreement:
    """The whole filter keeps its gains once it has the limiting covariance."""
    reference = copy.copy(source)
    reference.P = plan.description["P_pred"]
    return _compare(native.Steady(plan.description, plan.state), reference, source.model.u0, [])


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
    return _worst(found[_settling(n) :], wanted, wanted[:, 1])


def _compare(running: Any, reference: Any, u: Array, sensors: list[Sensor]) -> Disagreement:
    model, n = reference.model, reference.model.n_states
    timing, excursion = _pace(model, reference.x, u)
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
    return _worst(found, wanted, scale)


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
    """The `dt` to predict with, if the model takes one, and the steps in an excursion."""
    slope = model.A if isinstance(model, StateSpace) else np.nan_to_num(model.jacobians(x, u)[0])
    poles, timing = np.linalg.eigvals(slope), {}
    if model.dt:
        growth = math.log(max(spectral_radius(slope), 1.0))
    else:
        timing["dt"] = float(np.float32(0.5 / max(abs(poles).max(), 0.5)))
        growth = poles.real.max() * timing["dt"]
    least = math.log(MOST_GROWTH) / LONGEST_EXCURSION
    return timing, math.ceil(math.log(MOST_GROWTH) / max(growth, least))


def _sizes(found: Any, wanted: Array, scale: Array) -> Array:
    """Each step has estimates and standard deviations. Those with no `scale` do not count."""
    with np.errstate(all="ignore"):
        sizes = np.where(
            np.isfinite(scale) & (scale > 0), abs(found - wanted).max(axis=1) / scale, 0
        )
    return np.where(np.isnan(sizes), np.inf, sizes)


def _worst(found: Any, wanted: Array, scale: Array) -> Disagreement:
    sizes = _sizes(found, wanted, scale).max(axis=0)
    return Disagreement(float(sizes.max()), int(sizes.argmax()))


def _floats(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.array(values, np.float32)
