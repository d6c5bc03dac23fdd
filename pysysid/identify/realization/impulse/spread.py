"""How far the roots may lie from their estimates."""

import math
from dataclasses import replace

import numpy as np
import scipy

from ...._checks import Array
from ...estimation.descent import Quadratic
from ...estimation.uncertainty import Uncertainty
from .modes import CONSTANT, Mode
from .noise import Noise
from .projection import Candidate
from .terms import Terms

# The correlations that are averaged over, in standard errors from the estimate. A residual has
# lost its slowest parts to the modes, so most lie above.
SHIFTS = np.arange(-2.0, 7.0)
RESOLVED = 3.0  # standard errors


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
    weights = scipy.special.softmax([_restricted_loglik(fit) for fit in variants]) * _overlap(own)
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
    return Uncertainty.of(Quadratic.of_jacobian(jacobian), 1.0)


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


def _overlap(candidate: Candidate) -> float:
    """The most by which errors that the channels share can multiply a variance."""
    if (count := len(candidate.parts)) == 1:
        return 1.0
    errors = np.nan_to_num(candidate.innovations())
    errors /= np.sqrt([channel.count for channel in candidate.series.channels])
    by_chance = 1 + math.sqrt((count - 1) * count / candidate.series.count)
    return max(1.0, np.linalg.eigvalsh(errors.T @ errors)[-1] / by_chance)


def resolutions(candidate: Candidate) -> list[float]:
    """For each mode, how far from its root the roots that it stands for could lie unnoticed.

    Two roots at z +- g add g**2 (a[m-2] B[m] + a[m-1] B[m+1]) to a mode with weights a on the terms
    B, so g**2 has a standard error. The constant's root may move. A free simple root has 0.
    """
    modes = candidate.modes
    held = [i for i, mode in enumerate(modes) if mode.multiplicity > 1 or mode is CONSTANT]
    radii = [0.0] * len(modes)
    if not held:
        return radii
    rows, owners = _effects(candidate, held)
    for i in held:
        used, own = rows[:, :-1][:, (owners < 0) | (owners == i)], slice(-modes[i].copies, None)
        quadratic = Quadratic.of_jacobian(used, rows[:, -1])
        variances = Uncertainty.of(quadratic, _overlap(candidate)).least_covariance.diagonal()
        size = np.hypot.reduce(abs(quadratic.step()[own])) + RESOLVED * variances[own].max() ** 0.5
        radii[i] = float(size if modes[i] is CONSTANT else size**0.5)
    return radii


def _effects(candidate: Candidate, held: list[int]) -> tuple[Array, Array]:
    """Columns for moving each root, for freeing each mode in `held`, and for the residual.

    The coefficients are eliminated and the noise is 1. Also the mode that each column frees, or -1.
    """
    modes, weights = candidate.modes, candidate.weights()
    terms = Terms(tuple(Mode(root, m + 1) for root, m in modes))
    firsts = np.cumsum([0] + [mode.multiplicity + 2 for mode in modes])

    def directions(i: int, degree: int, values: list[complex]) -> list[Array]:
        combination = np.zeros(firsts[-1], complex)
        combination[firsts[i] + degree :][: len(values)] = values
        return [terms.real_weights(turn * combination) for turn in (1, 1j)[: modes[i].copies]]

    own = [d for i, (_, m) in enumerate(modes) for j in range(m) for d in directions(i, j, [1])]
    free = [i for i, mode in enumerate(modes) if mode.positions]
    blocks = []
    for c, deviation in enumerate(deviations(candidate)):
        changes = [directions(i, modes[i].multiplicity, list(weights[i][-1:, c])) for i in free]
        changes += [directions(i, modes[i].multiplicity, list(weights[i][-2:, c])) for i in held]
        columns, data, _ = candidate.series.channels[c].compressed(terms, candidate.noises[c])
        table = np.vstack([np.vstack([own, *changes]) @ columns, data]).T
        padded = np.vstack([table, np.zeros((table.shape[1],) * 2)])
        blocks.append(np.linalg.qr(padded, "r")[len(own) :, len(own) :] / deviation)
    owners = [-1] * candidate.n_positions + [i for i in held for _ in range(modes[i].copies)]
    return np.vstack(blocks), np.array(owners)
