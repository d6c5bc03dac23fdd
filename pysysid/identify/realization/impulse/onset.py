"""Finds the sample at which a late response starts.

Until then each channel rests at one level, and may at last be driven, as under a hammer. The end of
the rest and each driven sample are parameters under the criterion, found only where they pay.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._checks import Array
from ...estimation.evidence import Evidence
from . import modes as moves
from .criterion import DOUBT, STATE_PRICE, computed_level, parameter_price, variance
from .modes import CONSTANT, Modes
from .noise import Noise
from .projection import Candidate, Series, refine
from .search import GLANCE, PoleSearch

# The first search begins at a likely start if the response then jumps this many times the scatter
# before it. That saves time and decides nothing.
CLEAR_JUMP = 8.0
# Samples rest if their errors' sum of squares, in variances, is under this much each and in all.
REST_EACH, REST_IN_ALL = 3.0, 30.0
FEWEST_AFTER = 4
MOST_SEARCHES, REFINED = 4, 2
# The moves of the start that are tried. A later one needs a sign: rest, errors of this many
# deviations, or a root this small.
STEPS, LARGE_ERROR, FLEETING = (1, 2, 4, 8, 16), 4.0, 0.4


class Opening(NamedTuple):
    """The score of all the samples, and how many of those before the start are driven."""

    score: float
    driven: int


def search_from_onset(
    record: Array, order: int | None, new_search: Callable[[Series], PoleSearch]
) -> tuple[PoleSearch, Candidate | None]:
    """A free search on `record` (T, p) from the start that scores best, and its winner."""
    needed = max(FEWEST_AFTER, 2 * (order or 0))
    usable = [*(~np.isnan(record).T), (abs(record) > 0).any(axis=1)]
    latest = min(int(np.flatnonzero(each)[-needed:][0]) for each in usable)
    picks = [(k, is_clear) for k, is_clear in map(_pick, record.T) if k <= latest]
    search = new_search(Series(record, max((k for k, clear in picks if clear), default=0)))
    search.start()
    for searches_left in reversed(range(MOST_SEARCHES)):
        # A wrong start buys pole after pole, so it is looked at early, and again at the end.
        for work in (GLANCE, None):
            moved = best = search.free(work)
            if best is not None and searches_left:
                # Skipping samples would flatter a model that leaves out modes.
                limit = latest if search.noise else best.series.start
                moved = _best_start(record, search, best, {k for k, _ in picks}, limit)
            if moved is not best or not search.is_cut_short:
                break
        if moved is None or moved is best:
            break
        search = new_search(moved.series)
        search.start([moved], hankel=searches_left == MOST_SEARCHES - 1)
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
    structures = [c.modes for c in sorted(simpler, key=lambda c: c.score)[:2]]
    scaled, tried = record / best.series.scales, {best.series.start}

    def score(fit: Candidate) -> float:
        """A move must matter. Back more so: too early a start biases the poles, a late one not."""
        hurdle = DOUBT * (best.series.redundancy - 1) * (fit is not best)
        return opening(fit).score + hurdle + DOUBT / 3 * (fit.series.start < best.series.start)

    while True:
        here, unsettled, fits = best.series.start, _unsettled(best), []
        nearby = (here + side * step for step in STEPS for side in (-1, 1))
        for start in sorted(
            k for k in {0, here + unsettled, *picks, *nearby} - tried if 0 <= k <= latest
        ):
            if start <= here + 2 * unsettled or (start > 1 and _rests(scaled[:start], best)):
                tried.add(start)
                series, starts = Series(record, start), [best.modes]
                if start > here:
                    starts += [*structures, *_without_faded(best.modes, start - here)]
                series.redundancy = best.series.redundancy
                fits += [fit for modes in starts if (fit := series.project(modes, best.noises))]
        leader = best
        for fit in sorted(fits, key=score)[:REFINED]:
            fit = refine(fit, 8, 0.5 / fit.series.count)[0]
            fit = fit.with_own_noise() if search.noise and fit.noises != fit.series.white else fit
            leader = min(leader, fit, key=score)
        if leader is best:
            return best
        best = leader


def _without_faded(modes: Modes, elapsed: int) -> list[Modes]:
    """The modes with the fastest reduced, and without all that fade within `elapsed` samples."""
    fastest_last = tuple(sorted(modes, key=lambda mode: -abs(mode.root)))
    lasting = tuple(mode for mode in modes if abs(mode.root) > FLEETING ** (1 / elapsed))
    reduced = list(moves.reductions(fastest_last, len(modes) - 1))
    return reduced + [lasting] * (0 < len(lasting) < len(modes) and lasting not in reduced)


def _unsettled(candidate: Candidate) -> int:
    """Over how many samples large errors or a fleeting mode show that it may start too early."""
    is_large = (abs(candidate.innovations()[: STEPS[-1]]) > LARGE_ERROR).any(axis=1)
    fleeting = sum(mode.order for mode in candidate.modes if abs(mode.root) < FLEETING)
    return max(fleeting, int(np.flatnonzero(is_large).max(initial=-1)) + 1)


def _rests(head: Array, candidate: Candidate) -> bool:
    """Whether `head` (k, p) could be a level and the candidate's noise."""
    if all(part.rss <= computed_level(channel) for channel, part, _ in candidate.each()):
        return False  # it has no noise, so its modes hold there as well
    for column, (channel, part, noise) in zip(head.T, candidate.each(), strict=True):
        if len(values := column[~np.isnan(column)]):
            spread = variance(channel, part.rss, candidate.parameters_each)
            errors = channel.weight_at_rest(noise) * noise.whitened(values - values.mean())
            if errors @ errors > spread * (REST_EACH * len(values) + REST_IN_ALL):
                return False
    return True


def opening(candidate: Candidate) -> Opening:
    """How best to account for the samples before the candidate's start."""
    if not candidate.series.start:
        return Opening(candidate.score, 0)
    score, driven, prices = candidate.score + STATE_PRICE, 0, [0.0]
    constants = (w[0].real for mode, w in candidate.weighted_modes() if mode is CONSTANT)
    offsets = next(constants, np.zeros(len(candidate.parts)))
    for offset, (channel, part, noise) in zip(offsets, candidate.each(), strict=True):
        if not (count := len(channel.before)):
            continue
        price = parameter_price(channel, part.rss, candidate.parameters_each)
        price += (candidate.series.redundancy - 1) * Evidence(channel.count).price
        spread = variance(channel, part.rss, candidate.parameters_each)
        spread /= channel.weight_at_rest(noise) ** 2
        resting = _costs_of_rest(channel.before, noise, spread, offset, price)
        costs = np.append(0.0, resting) + price * np.arange(count, -1, -1)
        rested = int(np.argmin(costs))
        score += costs[rested] + count * (math.log(spread) - 1) + noise.log_determinant([count])
        driven, prices = max(driven, count - rested), [*prices, price * bool(rested)]
    return Opening(score + max(prices), driven)


def _costs_of_rest(
    values: Array, noise: Noise, spread: float, offset: float, price: float
) -> Array:
    """Of the first 1, 2, ... values: at zero, at the `offset`, or at a level that has a `price`."""
    data, ones = noise.whitened(np.array([values - values[0], np.ones(len(values))]))
    squares, products, weights = np.cumsum([data**2, data * ones, ones**2], axis=1) / spread
    level = values[0] + products / weights
    known = weights * np.minimum(level**2, (level - offset) ** 2)
    return np.maximum(squares - products**2 / weights, 0.0) + np.minimum(known, price)
