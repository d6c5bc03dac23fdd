"""When the test of the innovations fails: words for it, and a search for a new start."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._native.online import CORRELATED, FOLLOWS_INPUT, LARGE, MISLED, MOVED, NEVER
from . import start_up
from .prior import Prior
from .setting import Setting
from .start_up import first_due

# A fit that fails the test is tried again on this many times as many new samples.
GROWTH = 2.5
# The test passes a new start if no statistic is above this many standard deviations.
CALM = 3.0
# The test looks back about this far, so a fit to as many samples has been tested as hard.
TESTED_SAMPLES = 4096
# A fall in the sum of squares, in noise variances, that shows another plant.
DECISIVE = 50.0

DOUBTS = {
    MOVED: "the coefficients or the offset move more than their std allows, as when the plant has "
    "changed or initial was too far off (call restart, or give more drift)",
    FOLLOWS_INPUT: "the errors follow the input, as with too few poles or zeros or a wrong delay "
    '(fit_transfer_function finds it with delay="auto")',
    CORRELATED: "the errors are correlated, as with a wrong model or with coloured noise, which "
    "makes std too small and biases a closed loop (Q models a disturbance)",
    LARGE: "the errors are larger than R allows",
    MISLED: "the filter has settled on wrong values, which an offline fit refutes, so initial was "
    "too far off (call restart, or leave initial out)",
}


def described(doubts: int) -> str:
    """A status for a sum of doubts."""
    return "in doubt: " + "; ".join(text for doubt, text in DOUBTS.items() if doubts & doubt)


class Verdict(NamedTuple):
    """A new start, if there is one; whether to go on holding the samples; and the next `due`."""

    prior: Prior | None
    keep: bool
    due: int


def after_failure(setting: Setting, due: int, count: int) -> Verdict:
    """No single plant explains `count` samples, so only later ones can give a new start."""
    if due >= start_up.longest(setting):
        return Verdict(None, False, NEVER)
    longer = setting.lag + int(GROWTH * (min(due, count) - setting.lag))
    return Verdict(None, False, min(max(longer, first_due(setting)), start_up.longest(setting)))


def review(setting: Setting, held: Array, due: int, behind: float) -> Verdict:
    """Fit the rows [y, u, error] that a doubted filter holds; it has used `behind` outputs in all.

    A short record passes the test more easily than a long one. So its fit replaces the filter's
    estimate only if it also explains those samples far better than the filter did.
    """
    if len(held) < first_due(setting):
        return Verdict(None, True, first_due(setting))
    y, u, errors = np.ascontiguousarray(held.T)
    prior, obstacle = start_up.attempt(setting, y, u)
    if prior is not None and prior.doubts:
        return after_failure(setting, due, len(y))
    if prior is not None and obstacle is None and prior.level < CALM:
        count = np.count_nonzero(~np.isnan(y))
        gain = np.nansum(errors[setting.lag :] ** 2) / prior.error_variance - count
        if count >= min(behind - count, TESTED_SAMPLES) or gain > DECISIVE:
            return Verdict(prior, True, 0)
    if len(y) >= start_up.longest(setting):
        return Verdict(None, False, len(y))
    return Verdict(None, True, start_up.grown(setting, len(y)))
