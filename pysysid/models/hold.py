"""What an input does between its samples, as a polynomial on each interval.

"zero" keeps each value until the next stamp, and "linear" joins the samples by straight lines.
"smooth" is the natural spline of degree 7: of all curves through the samples, the one with the
least fourth derivative. On an even clock and away from the ends it is the band-limited signal,
to a relative error of about 2 (f / (1 - f))^8 at f cycles per sample. Under every hold, two
values at one stamp are a jump, and a further sample that lies on the curve leaves it as it was.
"""

from itertools import pairwise

import numpy as np
import scipy

from .._checks import Array

DEGREES = {"zero": 0, "linear": 1, "smooth": 7}
# A spline that strays by more than this many times its samples' range is not pinned down by them.
LARGEST_SWING = 4.0


def input_polynomials(u: Array, t: Array | None, hold: str) -> Array:
    """Coefficients c (T, degree + 1, m) for inputs `u` (T, m) at stamps `t`; None is an even clock.

    A fraction s of the way from sample k to the next, the input is ``sum(c[k, j] * s**j)``, so
    ``c[:, 0]`` is `u`. After the last sample the input stays where it is.
    """
    c = np.zeros((len(u), DEGREES[hold] + 1, u.shape[1]))
    c[:, 0] = u
    if hold == "linear":
        c[:-1, 1] = np.diff(u, axis=0)
    elif hold == "smooth" and len(u) > 1:
        t = np.arange(len(u), dtype=float) if t is None else t
        moves = np.flatnonzero(np.diff(t) > 0)
        for i, values in enumerate(u.T):
            jumps = np.flatnonzero(values[moves[:-1] + 1] != values[moves[1:]]) + 1
            for first, last in pairwise([0, *jumps, len(moves)] if len(moves) else []):
                rows = moves[first:last]
                knots = np.append(rows, rows[-1] + 1)
                c[rows, 1:, i] = _spline(t[knots], values[knots])
            _require_pinned_down(c[:, :, i], i)
    return c


def part_of(polynomials: Array, start: Array, length: Array) -> Array:
    """Each row's p(start + length s), as a polynomial in s; `start` and `length` are (T,)."""
    c, terms = np.array(polynomials), polynomials.shape[1]
    for done in range(terms - 1):
        for j in range(terms - 2, done - 1, -1):
            c[:, j] += start[:, None] * c[:, j + 1]
    return c * np.vander(length, terms, increasing=True)[..., None]


def _spline(t: Array, values: Array) -> Array:
    """The coefficients of s, s^2, ... on each interval between increasing stamps."""
    degree = DEGREES["smooth"]
    order = (degree + 1) // 2
    intervals = np.diff(t)
    unit = intervals.mean()
    x, rise = (t - t[0]) / unit, values - values[0]
    if len(t) <= order:  # one polynomial passes through them all
        curve = scipy.interpolate.make_interp_spline(x, rise, len(t) - 1)
    else:
        ends = [(j, 0.0) for j in range(order, degree)]
        # Knots spread out beyond the ends keep those conditions apart if an end interval is tiny.
        spread, spacing = np.arange(1, degree + 1), intervals / unit
        before, after = spacing[:degree].mean() * spread[::-1], spacing[-degree:].mean() * spread
        knots = np.concatenate([-before, x, x[-1] + after])
        curve = scipy.interpolate.make_interp_spline(x, rise, degree, knots, (ends, ends))
    c, scale = np.zeros((len(intervals), degree)), np.ones(len(intervals))
    for j in range(1, curve.k + 1):
        scale *= intervals / (unit * j)
        c[:, j - 1] = curve(x[:-1], j) * scale
    return c


def _require_pinned_down(c: Array, channel: int) -> None:
    swing = abs(c[:, 1:] @ 0.5 ** np.arange(1, c.shape[1]))
    row = int(np.argmax(swing))
    if not swing[row] <= LARGEST_SWING * np.ptp(c[:, 0]):
        raise ValueError(
            f"hold='smooth' does not suit input {channel}: between rows {row} and {row + 1} a "
            "smooth curve through its samples swings far outside their range. Split the record "
            "at a long gap, or use hold='linear'"
        )
