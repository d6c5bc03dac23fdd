"""One score for a model and its noise: minus twice the log of their odds. Lower is better.

It is Hansen and Yu's gMDL, in which a parameter costs the log of the signal-to-noise ratio.
Schwarz's criterion, which prices the noise's parameters here, is too lenient for poles: these
sequences are often nearly exact, and may leave only a few values spare.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...._checks import Array
from ...estimation.evidence import Evidence
from .channel import Channel
from .noise import WHITE, Noise

# A misfit below this may be the rounding of a recursion, which is smooth and mimics more poles.
# What a model gains below it counts as that many values.
COMPUTED, COMPUTED_VALUES = 1e-8, 10
# Between structures with as many parameters, this favours the one with fewer states.
STATE_PRICE = 4.0
# The price of a mode that samples are unlikely to hold: one whose root is negative, which no pole
# gives, or one that grows by more than that factor in a response that dies down.
UNLIKELY_PRICE, MARKED_GROWTH = 30.0, 1.5
# A rival that loses by less than the first is worth a closer look. One that loses by less than the
# second, which is odds of 20 to 1, leaves the choice in doubt.
CLOSE_RIVAL, DOUBT = 30.0, 6.0
# Gaussian noise has a kurtosis of 3, and in a sample seldom more than this.
GAUSSIAN_KURTOSIS = 4.0
FEW_LAGS = 4


def redundancy(innovations: Array, noises: Sequence[Noise]) -> float:
    """How many of these (T, p) make one independent value; 1 for independent Gaussian noise.

    Errors that gather in a few samples hold fewer (Satterthwaite), as do channels that share them,
    and errors with more structure than a short autoregression has, which is then a rough guide.
    """
    measured = ~np.isnan(innovations)
    errors, counts = np.where(measured, innovations, 0.0), np.maximum(measured.sum(axis=0), 1)
    errors /= np.sqrt(np.einsum("kc,kc->c", errors, errors)) + 1e-300
    squares = errors**2
    kurtosis = np.mean(counts * np.einsum("kc,kc->c", squares, squares))
    shared = np.linalg.eigvalsh(errors.T @ errors)[-1]
    by_chance = 1 + math.sqrt((len(counts) - 1) / counts.mean())
    lags = np.mean([noise.order for noise in noises])
    alone = max(1, kurtosis / GAUSSIAN_KURTOSIS, (lags / FEW_LAGS) ** 2)
    return float(alone * max(1, shared / by_chance))


def computed_level(channel: Channel) -> float:
    """The residual sum of squares below which errors are no longer taken for noise."""
    return max(COMPUTED**2 * channel.energy, channel.floor)


def variance(channel: Channel, rss: float, n_parameters: float) -> float:
    """Of the whitened errors, as the score sees it."""
    return max(rss, computed_level(channel)) / max(channel.count - n_parameters, 1)


def parameter_price(channel: Channel, rss: float, n_parameters: float) -> float:
    """Twice the log of the factor by which the data pin down a parameter; at least Schwarz's."""
    ratio = channel.variation / (max(n_parameters, 1) * variance(channel, rss, n_parameters))
    return max(math.log(max(ratio, 8)), Evidence(channel.count).price)


def channel_score(
    channel: Channel, rss: float, n_parameters: float, noise: Noise, is_proven: bool = False
) -> float:
    """For a whitened residual sum of squares and the channel's share of the parameters.

    An exact model `is_proven` if a single spare value is enough to bear it out.
    """
    score = Evidence(channel.count).criterion(
        variance(channel, rss, n_parameters), noise.n_parameters
    ) + n_parameters * parameter_price(channel, rss, n_parameters)
    if noise == WHITE and rss < (level := computed_level(channel)):
        spare = COMPUTED_VALUES if is_proven else max(channel.count - n_parameters, 0)
        score += min(spare, COMPUTED_VALUES) * math.log(max(rss, channel.floor) / level)
    return float(score)
