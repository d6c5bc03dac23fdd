"""How far the roots may lie from their estimates."""

import math
from dataclasses import replace

import numpy as np
import scipy

from ...._checks import Array
from ...estimation.descent import Quadratic
from ...estimation.uncertainty import Uncertainty
from ..hankel_svd import Complex
from .modes import CONSTANT, Mode
from .noise import Noise
from .projection import Candidate
from .terms import Terms

# The correlations that are averaged over, in standard errors from the estimate. A residual has
# lost its slowest parts to the modes, so most lie above.
SHIFTS = np.arange(-2.0, 7.0)
RESOLVED = 3.0  # standard errors
# Where one of two roots has four times the other's weight, the weaker lies this many times as far
# from their centre as roots of equal weight that show as much.
UNEVEN = 2.0


def root_uncertainty(best: Candidate, own: Candidate) -> Uncertainty:
    """Of the roots' parts. `own` has the same roots, and the noise that their residual shows.

    The noise's correlation is itself uncertain, so the covariance is averaged over it, by the
    restricted likelihood. If `best` was fitted under another noise, the pull of `own` is added.
    """
    if not own.n_positions:
        return Uncertainty(np.zeros((0, 0)), np.zeros((0, 0)))
    variants = [own]
    if any(noise.order for noise in own.noises):
        shifted = (tuple(_shifted(n, c.count, t) for c, _, n in own.each()) for t in SHIFTS)
        variants = [fit for noises in shifted if (fit := own.series.project(own.modes, noises))]
    weights = scipy.special.softmax([_restricted_loglik(fit) for fit in variants])
    given = [_given_noise(fit) for fit in variants]
    factors = [math.sqrt(weight) * each.factor for weight, each in zip(weights, given, strict=True)]
    if own is not best:
        factors.append(Quadratic.of_jacobian(*own.linearised()).step()[:, None])
    return Uncertainty(np.hstack(factors), given[np.argmax(weights)].loose)


def deviations(candidate: Candidate) -> list[float]:
    """Of each channel's whitened errors, which are never less than the rounding."""
    return [
        math.sqrt(max(part.rss, channel.floor) / max(channel.count - candidate.parameters_each, 1))
        for channel, part, _ in candidate.each()
    ]


def _given_noise(candidate: Candidate) -> Uncertainty:
    pairs = zip(candidate.parts, deviations(candidate), strict=True)
    jacobian = np.vstack([part.jacobian / deviation for part, deviation in pairs])
    return Uncertainty.of(Quadratic.of_jacobian(jacobian), candidate.series.redundancy)


def _shifted(noise: Noise, count: int, shift: float) -> Noise:
    if not noise.order:
        return noise
    first, *rest = noise.reflections
    step = min(1 / math.sqrt(count * (1 - first**2)), 0.5)
    return replace(noise, reflections=(math.tanh(math.atanh(first) - shift * step), *rest))


def _restricted_loglik(candidate: Candidate) -> float:
    """With the coefficients and the roots integrated out, and a flat prior on the correlation."""
    gains = scipy.linalg.svdvals(candidate.linearised()[0]) / math.sqrt(candidate.cost)
    total = -np.log(gains + 1e-300).sum()
    for channel, part, noise in candidate.each():
        total -= (channel.count - candidate.order) * math.log(part.rss) / 2
        total -= np.log(abs(part.triangle.diagonal())).sum()
        total += sum(math.log(1 - first**2) for first in noise.reflections[:1])
    return float(total)


def resolutions(candidate: Candidate) -> list[float]:
    """For each mode, how far from its root the roots that it stands for could lie unnoticed.

    Two roots at z +- g add g**2 (a[m-2] B[m] + a[m-1] B[m+1]) to a mode with weights a on the terms
    B, so g**2 has a standard error. For the constant, it is the root's position that has one.
    """
    table, moving, radii = _effects(candidate), candidate.n_positions, []
    ends = moving + np.cumsum([mode.copies for mode in candidate.modes])
    for mode, end in zip(candidate.modes, ends, strict=True):
        columns = np.hstack([table[:, :moving], table[:, end - mode.copies : end]])
        quadratic = Quadratic.of_jacobian(columns, table[:, -1])
        covariance = Uncertainty.of(quadratic, candidate.series.redundancy).least_covariance
        std = math.sqrt(covariance.diagonal()[moving:].max())
        size = float(np.linalg.norm(quadratic.step()[moving:])) + RESOLVED * std
        radii.append(size if mode is CONSTANT else UNEVEN * math.sqrt(size))
    return radii


def _effects(candidate: Candidate) -> Array:
    """Columns for moving each root, for splitting or freeing each, and for the residual.

    The coefficients are eliminated, and the noise is 1.
    """
    modes, weights = candidate.modes, candidate.weights()
    terms = Terms(tuple(Mode(root, m + 1) for root, m in modes))
    firsts = np.cumsum([0] + [mode.multiplicity + 2 for mode in modes])

    def directions(i: int, degree: int, values: Complex) -> list[Array]:
        """Of mode i's terms from that degree on, as weights on the real terms."""
        combination = np.zeros(firsts[-1], complex)
        combination[firsts[i] + degree :][: len(values)] = values
        return [terms.real_weights(turn * combination) for turn in (1, 1j)[: modes[i].copies]]

    one = np.ones(1, complex)
    own = [d for i, (_, m) in enumerate(modes) for j in range(m) for d in directions(i, j, one)]
    blocks = []
    for c, deviation in enumerate(deviations(candidate)):
        moves, splits = [], []
        for i, mode in enumerate(modes):
            m, last_two = mode.multiplicity, np.append(0, weights[i][:, c])[-2:]
            move = directions(i, m, last_two[1:])
            moves += [] if mode is CONSTANT else move
            splits += move if mode is CONSTANT else directions(i, m, last_two)
        columns, data, _ = candidate.series.channels[c].compressed(terms, candidate.noises[c])
        table = np.vstack([np.array(own + moves + splits) @ columns, data]).T
        padded = np.vstack([table, np.zeros((table.shape[1],) * 2)])
        blocks.append(np.asarray(np.linalg.qr(padded, "r"))[len(own) :, len(own) :] / deviation)
    return np.vstack(blocks)
