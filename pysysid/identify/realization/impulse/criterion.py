"""Whether a structure with more parameters has earned them.

The shared criterion does not serve here: it takes errors for noise, and these sequences are often
exact but for rounding, which is smooth, and may leave only a few values spare.
"""

import math

from .projection import LEAST_FREEDOM, Candidate

# A rival that loses by less than this is worth a closer look.
CLOSE_RIVAL = 30.0
# A misfit this many times the rounding level is not rounding, however few values are spare.
CLEARLY_INEXACT = 1e3
# A misfit below this may be the rounding of a recursion, which is smooth and mimics more poles.
COMPUTED = 1e-8
# Between structures with as many parameters, this favours the one with fewer states.
STATE_PRICE = 4.0


def parameter_price(candidate: Candidate) -> float:
    """Twice the log of the factor by which the data pin down one more parameter.

    That is the signal-to-noise ratio, as in Hansen and Yu's gMDL. It never falls below the
    price under BIC.
    """
    series = candidate.series
    spare = max(series.count - candidate.n_parameters, 1)
    variance = max(candidate.rss, series.floor) / spare
    return math.log(max(series.energy / (candidate.n_parameters * variance), series.count, 8))


def advantage(a: Candidate, b: Candidate) -> float:
    """Twice the log of the odds for `a` against `b`."""
    if (a.n_parameters, b.rss) < (b.n_parameters, a.rss):
        return -advantage(b, a)
    fall, price = _fall_and_price(a, b)
    spare = a.series.count - a.n_parameters
    is_conclusive = a.is_exact and fall > 2 * math.log(CLEARLY_INEXACT)
    if is_conclusive and 0 < spare < LEAST_FREEDOM and not a.has_faint_mode:
        return max(spare * fall - price, fall)
    at_most = max(spare, 0 if fall > 0 else 1) * fall - price
    if fall <= 0 or at_most < -2 * CLOSE_RIVAL:
        return at_most  # `a` loses, whatever its residual looks like
    if b.order < a.series.least_order and a.order <= a.series.least_order:
        return at_most  # known modes are left out, so the residual is no noise to be wary of
    # With a parameter for each sample that holds any error, `a` could match the errors too.
    is_suspect = b.misfit < COMPUTED or a.n_parameters - b.n_parameters > b.extent
    return (min(a.freedom, LEAST_FREEDOM) if is_suspect else a.freedom) * fall - price


def adds_nothing(a: Candidate, b: Candidate) -> bool:
    """Whether the higher order of `a` gains too little over `b`, even if the noise is white."""
    fall, price = _fall_and_price(a, b)
    return a.order > b.order and a.series.count * fall < price


def _fall_and_price(a: Candidate, b: Candidate) -> tuple[float, float]:
    """From `b` to `a`: the log of the fall in the residual sum of squares, and the price."""
    floor = a.series.floor
    price = (a.n_parameters - b.n_parameters) * parameter_price(b) + (
        a.order - b.order
    ) * STATE_PRICE
    return math.log(max(b.rss, floor) / max(a.rss, floor)), price


def is_only_noise(candidate: Candidate) -> bool:
    """Whether the candidate explains no more than it could of white noise."""
    count = candidate.series.count
    fall = -2 * math.log(max(candidate.misfit, 1e-100))
    return count * fall < candidate.n_parameters * math.log(count) + STATE_PRICE * candidate.order


def rss_to_match(candidate: Candidate, rival: Candidate) -> float:
    """A generous bound on the residual at which `candidate` would beat `rival`."""
    saving = (rival.n_parameters - candidate.n_parameters + 0.5) * parameter_price(rival)
    freedom = rival.freedom if saving > 0 else rival.series.count
    return max(rival.rss, rival.series.floor) * math.exp(min(saving / max(freedom, 1), 100))
