"""The joint filter's first state: from a user's guess, or from a fit to the samples so far."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._base import unpack
from ..._checks import Array
from ..._errors import NumericalError
from ..._native.online import TransferCore
from ...identify.estimation.descent import Quadratic, Trial, minimise
from ...identify.estimation.evidence import Colour
from .setting import Setting

# Standard deviations as shares of each parameter's scale: that of a guess without P0, the widest
# that the filter is given unasked, and one at which its second-order terms swamp the data.
GUESS_SPREAD = 0.3
WIDEST_SPREAD = 0.5
USELESS_SPREAD = 2.0
# The least noise level that the filter can resolve, next to the output.
RESOLUTION = 1e-7
MAX_ITERATIONS = 20
# With process noise, a fit is only a guess for the filter, with this many times its variance.
GUESS_INFLATION = 5.0
# After this many samples, the filter's estimate of the noise is as slow as it gets.
LONG_MEMORY = 4000.0
# Of two estimates, one has failed if its errors have this many times the variance of the other's.
FAILED = 2.0
# The filter goes over held samples in blocks, between which Ctrl-C acts.
BLOCK = 256


@dataclass(frozen=True)
class Prior:
    """The parts of the filter's state, by name, and where its offset acts.

    A prior from a fit also has the mean square of the filter's errors on the fitted samples.
    """

    state: dict[str, Any]
    offset_at_input: bool
    error_variance: float = math.nan

    @property
    def is_finite(self) -> bool:
        """Whether nothing in it has overflowed."""
        return all(np.isfinite(part).all() for part in self.state.values())

    @property
    def doubts(self) -> int:
        """What the test holds against it."""
        return int(self.state["monitor"][0])

    @property
    def level(self) -> float:
        """The test's greatest statistic, in standard deviations."""
        return float(self.state["monitor"][1])


def from_guess(setting: Setting, theta: Array, P0: Array | None, origin: Array) -> Prior | None:
    """None if `P0` is too wide to expand about, unless the paper's own rule was asked for.

    The state and the offset stay open until the first error shows how large they may be.
    """
    form, n = setting.form, setting.form.n
    speeds = np.abs(np.roots(form.polynomials(theta)[1]))
    moving = speeds[speeds > 1e-6 * speeds.max()]
    integrates = len(moving) < n
    slowest = (moving.min() if moving.size else 0.1 / setting.dt) / (10 if integrates else 1)
    scales = form.scales(theta, slowest)
    P = np.diag((GUESS_SPREAD * scales) ** 2) if P0 is None else P0
    if not setting.euler and np.any((np.diag(P) > (USELESS_SPREAD * scales) ** 2) & (scales > 0)):
        return None

    ceiling = np.maximum((WIDEST_SPREAD * scales) ** 2, np.diag(P))
    state = {
        "mean": np.append(np.zeros(n + 1), theta),
        "covariance": scipy.linalg.block_diag(np.zeros((n + 1, n + 1)), P),
        "noise_variance": setting.R or 0.0,
        "least_noise_variance": 0.0,
        "noise_samples": 0.0,
        "origin": origin,
        "vague_variances": _vague_variances(setting, theta, slowest, integrates),
        "drift": scipy.linalg.block_diag(0.0, setting.drift),
        "drift_ceiling": np.append(0.0, ceiling),
    }
    return Prior(state, integrates)


def _vague_variances(setting: Setting, theta: Array, slowest: float, at_input: bool) -> Array:
    """For each state and the offset, the variance at which it explains an error of 2."""
    n, system = setting.form.n, setting.system(theta)
    idle = np.zeros(1 + int(np.clip(1 / slowest / setting.dt, n + 1, 1e4)))
    peaks = [np.abs(setting.response(system, e, idle, at_input)[0]).max() for e in np.eye(n + 1)]
    return np.array([(2 / peak) ** 2 if 1e-150 < peak < 1e150 else 0.0 for peak in peaks])


class _Point(NamedTuple):
    """[first state, offset, theta], with the residuals and their sum of squares."""

    unknowns: Array
    residuals: Array
    cost: float


class BatchFit:
    """Least squares over [first state, offset, theta] in the filter's own realization.

    It gives the joint density that an exact filter would have reached at the end of the samples.
    A prior of that `spread` about the first `theta` holds whatever the samples leave open.
    """

    def __init__(
        self,
        setting: Setting,
        y: Array,
        u: Array,
        theta: Array,
        variance: float,
        spread: float = WIDEST_SPREAD,
    ) -> None:
        self._samples = y, u
        y, u = y[setting.lag :], setting.arrivals(u)
        self._setting, self._known = setting, ~np.isnan(y)
        self._origin = np.array([u[:-1].mean(), y[self._known].mean()])
        self._u, self._y = u - self._origin[0], y[self._known] - self._origin[1]
        n, duration = setting.form.n, len(y) * setting.dt
        slowest = np.abs(np.roots(setting.form.polynomials(theta)[1])).min()
        self._at_input = bool(slowest * duration < 1)
        self._slowest = max(slowest, 1 / duration)
        self._scales = setting.form.scales(theta, 1 / duration)
        self._floor = (RESOLUTION * np.abs(self._y).max()) ** 2
        self._variance = max(setting.R or variance, self._floor)
        self._free = np.flatnonzero(np.append(np.ones(n + 1), self._scales))
        precisions = 1 / (spread * self._scales[self._scales > 0])
        self._pull = np.diag(np.append(np.zeros(n + 1), precisions))
        self._anchor = np.append(np.zeros(n + 1), theta)
        # The first step finds only the state and the offset, on which the other slopes depend.
        start = self._at(self._anchor)
        start = self._linearise(start, n + 1)[1](0.0) or start
        best, _ = minimise(start, self._linearise, 0.01 / len(self._y), MAX_ITERATIONS)
        self._point = best.unknowns

    @cached_property
    def errors(self) -> Array:
        """The residuals from sample `lag` on, and zero where there is no output."""
        errors = np.zeros(len(self._known))
        errors[self._known] = self._y - self._outcome(self._point)[: len(self._y)]
        return errors

    @property
    def variance(self) -> float:
        """Of the residuals."""
        return float(self.errors @ self.errors) / (len(self._y) - len(self._free))

    def prior(self) -> Prior:
        """The filter's state for the next sample, with its test run on the samples so far."""
        setting, n, count = self._setting, self._setting.form.n, len(self._y)
        self._variance = max(setting.R or self.variance, self._floor)
        jacobian = self._jacobian(self._point, len(self._free))
        root = self._quadratic(jacobian).inverse_root()
        if setting.form.name != "direct":
            root = self._narrowed(root, jacobian[:count])
        factor = np.eye(len(self._point))[:, self._free]
        first = self._state(self._point, factor @ root)
        if setting.Q is None:
            filtered, squares = self._filtered(first)
            factor[:n] = jacobian[count:]
            mean = np.append(self._outcome(self._point)[count:], self._point[n:])
            state = self._state(mean, factor @ root)
            state |= {name: filtered[name] for name in setting.blank()}
        else:
            # The fit took the noise for white. One pass finds R, and the next the estimate. That
            # one keeps R, since errors far below its wide prior would drive R to nothing.
            first["noise_samples"] = float(min(count, 20))
            first["noise_variance"] = self._filtered(first)[0]["noise_variance"]
            colour = Colour.of([self.errors[self._known]])
            inflation = max(colour.share / colour.polynomial.sum() ** 2, 1.0)
            first["covariance"] *= GUESS_INFLATION * inflation * self.variance / self._variance
            state, squares = self._filtered(first | {"noise_samples": LONG_MEMORY})
            state["noise_samples"] = float(count)
            if squares / count > FAILED * max(self._variance, self.variance, 1e-6 * self._y.var()):
                raise NumericalError("the filter has strayed from the fit")
        drift, ceiling = self._offset_drift()
        state["drift"] = scipy.linalg.block_diag(drift, setting.drift)
        state["drift_ceiling"] = np.append(ceiling, (WIDEST_SPREAD * self._scales) ** 2)
        state["vague_variances"] = _vague_variances(
            setting, self._point[n + 1 :], self._slowest, self._at_input
        )
        return Prior(state, self._at_input, max(squares / count, self._floor))

    def _narrowed(self, root: Array, slopes: Array) -> Array:
        """A factor of the covariance, with each axis cut short where curvature spoils the fit.

        Two equal poles can be pulled apart at no cost to first order, so slopes leave that open.
        """
        first, count, step = self._setting.form.n + 1, len(self._y), 0.01
        scaled = root[first:] / self._scales[self._scales > 0, None]
        root = root @ np.linalg.svd(scaled)[2].T
        effects, middle = slopes @ root, self._outcome(self._point)
        for i in range(len(scaled)):
            shift = step * np.eye(len(self._point))[:, self._free] @ root[:, i]
            sides = self._outcome(self._point + shift) + self._outcome(self._point - shift)
            bend, others = (sides / 2 - middle)[:count] / step**2, np.delete(effects, i, axis=1)
            # The other axes take up what they can.
            bend -= others @ np.linalg.lstsq(others, bend, rcond=1e-6)[0]
            root[:, i] /= max(float(bend @ bend) / self._variance, 1.0) ** 0.25
        return root

    def _state(self, mean: Array, factor: Array) -> dict[str, Any]:
        """Of a filter with no drift, whose covariance has that factor."""
        covariance = factor @ factor.T
        return {name: np.zeros(shape) for name, shape in self._setting.layout.items()} | {
            "mean": mean,
            "covariance": (covariance + covariance.T) / 2,
            "noise_variance": self._setting.R or self._variance,
            "least_noise_variance": self._floor,
            "noise_samples": float(len(self._y)),
            "origin": self._origin,
        }

    def _filtered(self, first: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """The state that the filter reaches from `first`, and the sum of its squared errors."""
        setting, (y, u) = self._setting, self._samples
        core = setting.build(TransferCore(), self._at_input)
        core._set_state(setting.packed(first))
        theta, errors = np.empty((len(y), len(self._scales))), np.empty((len(y), 1))
        for rows in (slice(start, start + BLOCK) for start in range(0, len(y), BLOCK)):
            core._run(y[rows, None], u[rows, None], theta[rows], errors[rows], None)
        return unpack(core._state(), setting.layout), float(np.nansum(errors**2))

    def _outcome(self, point: Array) -> Array:
        """The measured outputs, then the last state."""
        linear, theta = np.split(point, [self._setting.form.n + 1])
        y, x = self._setting.response(self._setting.system(theta), linear, self._u, self._at_input)
        return np.append(y[self._known], x)

    def _jacobian(self, point: Array, columns: int) -> Array:
        """Of `_outcome`, by the first `columns` free unknowns."""
        n, setting = self._setting.form.n, self._setting
        system, idle = setting.system(point[n + 1 :]), np.zeros(len(self._u))
        responses = (setting.response(system, e, idle, self._at_input) for e in np.eye(n + 1))
        slopes = [np.append(y[self._known], x) for y, x in responses]
        for i in self._free[n + 1 : columns]:
            step = 1e-5 * self._scales[i - n - 1]
            shift = step * np.eye(len(point))[i]
            change = self._outcome(point + shift) - self._outcome(point - shift)
            slopes.append(change / (2 * step))
        return np.column_stack(slopes)

    def _at(self, unknowns: Array) -> _Point:
        errors = (self._y - self._outcome(unknowns)[: len(self._y)]) / math.sqrt(self._variance)
        residuals = np.append(errors, self._pull @ (self._anchor - unknowns)[self._free])
        return _Point(unknowns, residuals, float(residuals @ residuals))

    def _quadratic(self, jacobian: Array, residuals: Array | None = None) -> Quadratic:
        weighted = jacobian[: len(self._y)] / math.sqrt(self._variance)
        stacked = np.vstack([weighted, self._pull[:, : jacobian.shape[1]]])
        if not np.isfinite(stacked).all():
            raise NumericalError("the model's response overflows")
        return Quadratic.of_jacobian(stacked, residuals, floor=1e-11)

    def _linearise(self, about: _Point, columns: int = 0) -> tuple[Quadratic, Trial[_Point]]:
        """In the first `columns` free unknowns, or in all."""
        free = self._free[: columns or None]
        quadratic = self._quadratic(self._jacobian(about.unknowns, len(free)), about.residuals)
        moves = np.eye(len(about.unknowns))[:, free]
        return quadratic, lambda damping: self._at(about.unknowns + moves @ quadratic.step(damping))

    def _offset_drift(self) -> tuple[float, float]:
        """The offset's drift and its ceiling.

        When the gain changes, the line of equilibria turns about some point that need not be the
        mean of the data, and that moves the offset too.
        """
        form, theta = self._setting.form, self._point[self._setting.form.n + 1 :]
        constants = [-1, form.n - 1]  # of num and den
        spreads = np.array([self._u[:-1].std(), self._y.std()])
        levers = np.clip(np.abs(self._origin), 0.3 * spreads, 5 * spreads)
        slopes = form.jacobian(theta)[constants] * levers[:, None]
        side = 0 if self._at_input else 1
        weight = form.coefficients(theta)[constants[side]] ** 2
        variance = np.trace(slopes @ self._setting.drift @ slopes.T)
        return min(variance / weight, spreads[side] ** 2) if weight else 0.0, spreads[side] ** 2
