"""Tests for data that were taken in closed loop."""

import numpy as np

from ..._checks import Array
from ..estimation.evidence import Evidence
from ..estimation.signals import Signals, hold_gaps
from .problem import Estimate, spread_of
from .windows import Windows, regress

LONGEST_PAST = 15
WINDOWS_PER_REGRESSOR = 4
# An input whose own past leaves less than this share of its variance is a programmed signal.
PREDICTABLE = 1e-9


def causal_windows(signals: Signals) -> Windows:
    """Windows of signals with gaps; interpolation would pass for feedback."""
    return Windows(signals.with_outputs([hold_gaps(run.y) for run in signals.runs]))


def has_feedback(windows: Windows) -> bool:
    """Whether past outputs help to predict the inputs, beyond the inputs' own past.

    The inputs get the longer past, since an output also remembers old inputs.
    """
    past = _affordable_past(windows)
    if not windows.m or past < 2:
        return False
    recent = max(past // 4, 1)
    covariance, now = windows.covariance(past + 1), windows.inputs(past, past + 1)
    own = windows.inputs(0, past)
    alone = _unexplained(covariance, own, now)
    helped = _unexplained(covariance, np.append(own, windows.outputs(past - recent, past)), now)
    evidence = Evidence(windows.count(past + 1) - len(own))
    ratios = (helped / alone)[alone > PREDICTABLE]
    return bool((evidence.criterion(ratios, recent * windows.p + 2) < 0).any())


def predicts_like_long_arx(windows: Windows, estimate: Estimate) -> bool:
    """Whether a predictor is, by Akaike's criterion, as good as a long ARX model.

    Under feedback, only a model whose noise part is right as well is free of bias.
    """
    past = _affordable_past(windows)
    if past < 2:
        return False
    regressors, count = past * windows.channels, windows.count(past + 1)
    reference = _unexplained(
        windows.covariance(past + 1), np.arange(regressors), windows.outputs(past, past + 1)
    )
    ratios = (spread_of(reference) / spread_of(estimate.variances)) ** 2
    return bool(Evidence(count).criterion(ratios, regressors, akaike=True).mean() > 0)


def _affordable_past(windows: Windows) -> int:
    past = LONGEST_PAST
    while past and windows.count(past + 1) < WINDOWS_PER_REGRESSOR * past * windows.channels:
        past -= 1
    return past


def _unexplained(covariance: Array, sources: np.ndarray, targets: np.ndarray) -> Array:
    """The variance that the `sources` leave in each of the `targets`."""
    both = np.append(sources, targets)
    return regress(covariance[both][:, both], len(sources))[1].diagonal()
