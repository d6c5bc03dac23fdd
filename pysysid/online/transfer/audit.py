"""Checks the filter against an offline fit to the same samples.

The filter expands the model about each estimate in turn, and cannot take back what it learnt about
a poor one. That can leave it biased and too sure, while its errors still pass their test.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from . import start_up
from .prior import FAILED, USELESS_SPREAD, WIDEST_SPREAD, BatchFit, Prior
from .setting import Setting

# Whether to fit is asked each time that the samples held have grown by this factor,
GROWTH = 1.2
# and the answer is yes if the filter claims to have divided some variance by this since the last.
GAIN = 2.0
# The filter agrees with a fit if it is within one std, and its own std is at least this share.
AGREEMENT = 0.75
# Once it agrees with a fit whose std are this share of their scales, it needs no more audits.
SETTLED = 0.03
# A filter is misled if it is significantly far from the fit, or if its std is under this share.
TOO_SURE = 0.5
# A guess that is this many std from the fit is no excuse for either.
REFUTED = 3.0
# An error of this many standard deviations is a spike, which the fit must not see.
SPIKE = 5.0
# A difference of this share of a parameter's scale is too slight to matter.
SLIGHT = 1e-4


class Estimate(NamedTuple):
    """`theta` and its covariance."""

    theta: Array
    covariance: Array

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Estimate":
        """From the parts of a filter's state."""
        p = len(state["drift"]) - 1
        return cls(state["mean"][-p:], state["covariance"][-p:, -p:])

    @property
    def variances(self) -> Array:
        """Of each parameter."""
        return np.diag(self.covariance)


def next_due(rows: Array) -> int:
    """How many rows the next audit waits for."""
    return math.ceil(GROWTH * len(rows))


def refit(
    setting: Setting, rows: Array, state: dict[str, Any], spread: float = WIDEST_SPREAD
) -> Prior | None:
    """The fit to the rows [y, u, error] that is nearest the filter's `state`, if it is sound."""
    y, u, errors = np.array(rows.T, order="C")
    sizes = np.abs(errors[~np.isnan(errors)])
    if len(sizes) < 5 * len(setting.drift):
        return None
    limit = SPIKE * max(1.5 * np.median(sizes), np.sqrt(state["noise_variance"]))
    y[np.abs(errors) > limit] = np.nan
    variance = float(np.mean(sizes[sizes <= limit] ** 2))
    try:
        with np.errstate(all="ignore"):
            batch = BatchFit(setting, y, u, Estimate.of(state).theta, variance, spread)
            prior = batch.prior()
    except ValueError:  # an unstable estimate overflows
        return None
    reached = batch.variance if setting.Q is None else prior.error_variance
    return prior if prior.is_finite and not prior.doubts and reached <= FAILED * variance else None


def agrees(setting: Setting, filtered: Estimate, fit: Estimate) -> bool:
    """Whether the fit would add nothing to a filter that had the same samples, and no guess."""
    slight = (SLIGHT * _scales(setting, fit.theta, start_up.LONGEST_RECORD)) ** 2
    is_near = (filtered.theta - fit.theta) ** 2 <= fit.variances + slight
    return bool(np.all(is_near & (filtered.variances + slight >= AGREEMENT**2 * fit.variances)))


def is_settled(setting: Setting, fit: Estimate) -> bool:
    """Whether the model is as good as linear within the fit's uncertainty."""
    scales = _scales(setting, fit.theta, start_up.LONGEST_RECORD)
    return bool(np.all(fit.variances <= (SETTLED * scales) ** 2))


def is_misled(setting: Setting, rows: Array, guess: Estimate, state: dict[str, Any]) -> bool:
    """Whether the rows [y, u, error] refute the `state` that they led to from `guess`."""
    filtered, last = Estimate.of(state), rows[-start_up.longest(setting) :]
    fit_can_tell = not (setting.euler or setting.drift.any()) and setting.Q is None
    if not fit_can_tell or len(rows) < start_up.first_due(setting):
        return False
    scales = _scales(setting, filtered.theta, len(last))
    if np.all(np.abs(filtered.theta - guess.theta) <= start_up.PRECISION * scales):
        return False
    if (prior := refit(setting, last, state, USELESS_SPREAD)) is None:
        return False
    fit = Estimate.of(prior.state)
    # The fit differs from an exact filter by what it lacks: the guess, and any earlier samples.
    lack = fit.variances if len(last) < len(rows) else _pull_variances(fit, guess)
    variances = filtered.variances + (SLIGHT * scales) ** 2
    is_far = (filtered.theta - fit.theta) ** 2 > start_up.SIGNIFICANT * (variances + lack)
    is_too_sure = variances < TOO_SURE**2 * (fit.variances - lack)
    return bool(np.any((is_far | is_too_sure) & (scales > 0)))


def _scales(setting: Setting, theta: Array, count: int) -> Array:
    return setting.form.scales(theta, 1 / (count * setting.dt))


def _pull_variances(fit: Estimate, guess: Estimate) -> Array:
    """Of how far a guess moves the fit, if it is as good as it claims; zeros if it is not."""
    total = fit.covariance + guess.covariance
    is_refuted = (fit.theta - guess.theta) ** 2 > REFUTED**2 * np.diag(total)
    if np.any(is_refuted & (guess.variances > 0)):
        return np.zeros(len(total))
    units = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1.0))
    scaled = fit.covariance / units
    return np.diag(scaled @ np.linalg.pinv(total / np.outer(units, units)) @ scaled.T)
