"""Signals that are sampled far faster than they move, and models of their block means."""

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.signals import Signals


def oversampling(signals: Signals) -> int:
    """The factor to decimate by so that the slowest output fills a third of the band."""
    y = max((run.y for run in signals.excerpt().runs), key=len)
    return _factor(len(y), 3 * min(_bandwidths(y, 0.9), default=len(y)))


def empty_band(signals: Signals) -> int:
    """The factor by which every input and output can be decimated with next to no loss."""
    run = max(signals.excerpt().runs, key=lambda run: len(run.y))
    widths = _bandwidths(np.hstack([run.u[:, :-1], run.y]), 0.999)
    return _factor(len(run.y), 1.25 * max(widths, default=len(run.y)))


def root(A: Array, degree: int) -> Array:
    """A real matrix whose power `degree` is A, but for the sign of negative real poles."""
    poles, modes = np.linalg.eig(A)
    poles = np.where(poles.imag == 0, np.abs(poles), poles)
    return (modes * poles ** (1 / degree) @ np.linalg.pinv(modes)).real


def _bandwidths(signal: Array, share: float) -> list[int]:
    """For each channel, the half cycles that hold that share of its power above the noise."""
    if len(signal) < 4:
        return []
    power = scipy.fft.dct(signal, axis=0)[1:] ** 2
    noise = 2.2 * np.median(power[len(power) // 2 :], axis=0)  # from a median to a mean
    totals = np.cumsum(power - noise, axis=0).T
    return [int(np.argmax(each >= share * each.max())) + 1 for each in totals if each.max() > 0]


def _factor(length: int, width: float) -> int:
    """A power of two that leaves some samples; 1 if decimating is not worth while."""
    factor = length / max(width, 64)
    return 2 ** int(np.log2(factor)) if factor >= 4 else 1
