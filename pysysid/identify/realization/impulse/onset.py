"""Finds the sample at which a late response starts. Until then, each channel rests at one level.

The start is one more parameter under the criterion, so it is found only where it pays.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...._checks import Array
from . import modes as moves
from .channel import Channel
from .criterion import DOUBT, STATE_PRICE, parameter_price, variance
from .modes import CONSTANT
from .noise import Noise
from .projection import Candidate, Series, refine
from .search import PoleSearch

# The first search begins at a likely start if the response then jumps this many times the scatter
# before it. That saves time and decides nothing.
CLEAR_JUMP = 8.0
# Samples rest if their errors' sum of squares, in variances, is under this much each and in all.
REST_EACH, REST_IN_ALL = 3.0, 30.0
FEWEST_AFTER = 4
MOST_SEARCHES = 3


def search_from_onset(
    record: Array, order: int | None, new_search: Callable[[Series], PoleSearch]
) -> tuple[PoleSearch, Candidate | None]:
    """A free search on `record` (T, p) from the start that scores best, and its winner."""
    needed = max(FEWEST_AFTER, 2 * (order or 0))
    latest = min(np.flatnonzero(~np.isnan(y))[-needed:][0] for y in record.T)
    picks = [(k, is_clear) for k, is_clear in map(_pick, record.T) if k <= latest]
    search = new_search(Series(record, max((k for k, clear in picks if clear), default=0)))
    best = search.free()
    for _ in range(MOST_SEARCHES):
        if best is None:
            break
        # Skipping samples would flatter a model that leaves out modes.
        limit = latest if search.noise else best.series.start
        if (moved := _best_start(record, search, best, {k for k, _ in picks}, limit)) is best:
            break
        search = new_search(moved.series)
        best = search.free([moved])
    return search, best


def _pick(samples: Array) -> tuple[int, bool]:
    """Where the scatter about the first level most probably rises; and whether it jumps.

    This is Maeda's picker, on the samples up to half the largest excursion.
    """
    times = np.flatnonzero(~np.isnan(samples))
    rise = samples[times] - samples[times[0]]
    if not rise.any():
        return 0, False
    rise /= abs(rise).max()
    end = int(np.argmax(abs(rise) >= 0.5)) + 1
    if end < 3:
        return 0, False
    k, sums, squares = np.arange(2, end), np.cumsum(rise[:end]), np.cumsum(rise[:end] ** 2)
    level = sums[k - 1] / k
    before = np.maximum(squares[k - 1] / k - level**2, 1e-6)
    after = (squares[-1] - squares[k - 1] - 2 * level * (sums[-1] - sums[k - 1])) / (end - k)
    i = np.argmin(k * np.log(before) + (end - k) * np.log(np.maximum(after + level**2, 1e-6)))
    jump = abs(rise[k[i] : 2 * k[i]] - level[i]).max()
    return int(times[k[i]]), bool(jump > CLEAR_JUMP * math.sqrt(before[i]))


def _best_start(
    record: Array, search: PoleSearch, best: Candidate, picks: set[int], latest: int
) -> Candidate:
    """`best`, or else a model like it from a start that scores better."""
    simpler = (c for c in search.pool.values() if c.n_parameters < best.n_parameters)
    structures = [c.modes for c in sorted(simpler, key=lambda c: c.score)[:4]]
    scaled, tried = record / best.series.scales, {best.series.start}
    while True:
        here, leader = best.series.start, best
        for start in sorted({*picks, *_neighbours(here, latest)} - tried):
            if start > latest or (start > here and not _rests(scaled[:start], best)):
                continue
            tried.add(start)
            others = [*moves.reductions(best.modes), *structures] if start > here else []
            series = Series(record, start)
            fits = [fit for m in (best.modes, *others) if (fit := series.project(m, best.noises))]
            for fit in dict.fromkeys([*fits[:1], *sorted(fits, key=lambda fit: fit.score)[:2]]):
                fit = refine(fit, 8, 0.5 / series.count)[0]
                fit = fit.with_own_noise() if search.noise and fit.noises != series.white else fit
                # A sample too many biases the poles, and one too few does no harm.
                if _whole_score(fit) < _whole_score(leader) - DOUBT / 3 * (start < here):
                    leader = fit
        if leader is best:
            return best
        best = leader


def _neighbours(start: int, latest: int) -> Iterator[int]:
    yield 0
    for step in (1, 2, 3, 5, 9, 17, 33):
        yield from (k for k in (start - step, start + step) if 0 <= k <= latest)


def _rests(head: Array, candidate: Candidate) -> bool:
    """Whether `head` (k, p) could be a level and the candidate's noise."""
    for column, (channel, part, noise) in zip(head.T, candidate.each(), strict=True):
        if len(values := column[~np.isnan(column)]):
            spread = variance(channel, part.rss, candidate.parameters_each)
            errors = _weight(values, channel, noise) * noise.whitened(values - values.mean())
            if errors @ errors > spread * (REST_EACH * len(values) + REST_IN_ALL):
                return False
    return True


def _whole_score(candidate: Candidate) -> float:
    """The score of all the samples, those before the start included."""
    if not candidate.series.start:
        return candidate.score
    score, prices = candidate.score + STATE_PRICE, []
    constants = (w[0].real for mode, w in candidate.weighted_modes() if mode is CONSTANT)
    offsets = next(constants, np.zeros(len(candidate.parts)))
    for offset, (channel, part, noise) in zip(offsets, candidate.each(), strict=True):
        prices.append(parameter_price(channel, part.rss, candidate.parameters_each))
        if not (count := len(values := channel.before)):
            continue
        spread = variance(channel, part.rss, candidate.parameters_each)
        spread /= _weight(values, channel, noise) ** 2
        data, ones = noise.whitened(np.array([values, np.ones(count)]))
        levels = [(0.0, 0.0), (offset, 0.0)]
        if count > 1:
            levels.append((data @ ones / (ones @ ones), prices[-1]))
        score += min(np.sum((data - level * ones) ** 2) / spread + price for level, price in levels)
        score += count * (math.log(spread) - 1) + noise.log_determinant([count])
    return score + max(prices)


def _weight(values: Array, channel: Channel, noise: Noise) -> float:
    """Of the innovations of samples at rest."""
    return channel.whitened(noise).gain / math.hypot(1, noise.growth * abs(values).max())
