"""The moments of a sampled impulse response."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .... import _checks, _limits
from ...._checks import Array
from ...._errors import NumericalError, warn
from ....models.factors import EPS
from .data import one_channel
from .forms import levelled

# The most samples at each end whose weights are corrected; with more, some turn negative.
END_SAMPLES = 8
# What this last part of the record adds to a moment stands for what lies beyond the end.
TAIL = 0.05
TOLERANCE = 1e-3
# Zeros of G(s) at the origin make the first moments vanish, through no fault of the data.
MAY_VANISH = 4


def impulse_moments(w: ArrayLike, *, dt: float, count: int) -> Array:
    """The moments ``c[k] = (-1)**k / k! * integral of w(t) t**k``, as `realize_moments` takes.

    Parameters
    ----------
    w : (T,)
        The impulse response at 0, dt, 2 dt, ...
    dt : float
        The sample time.
    count : int
        How many moments. A model of order n needs 2n, and more to show that n is right.

    Returns
    -------
    (count,) array
        Integrals over the record, by Gregory's rule of order 8. An `IdentificationWarning`
        names the first moment for which the response has not decayed enough.

    Examples
    --------
    For exp(-2 t) they are the Taylor coefficients of 1 / (s + 2):

    >>> t = 0.01 * np.arange(2000)
    >>> print(ps.impulse_moments(np.exp(-2 * t), dt=0.01, count=4).round(4))
    [ 0.5    -0.25    0.125  -0.0625]
    """
    samples = one_channel(w, "w")
    dt = _checks.number(dt, "dt", above=0)
    count = _checks.integer(count, "count", 1, _limits.COEFFICIENTS)
    if not samples.any():
        raise ValueError("w is all zeros, so it has no moments to realize")
    t = dt * np.arange(len(samples))
    tail = max(1, round(TAIL * len(samples)))
    integrand = dt * _gregory_weights(len(samples)) * samples
    moments, sizes, errors = np.empty((3, count))
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(count):
            moments[k], sizes[k] = integrand.sum(), abs(integrand).sum()
            if not np.isfinite(sizes[k]):
                raise NumericalError(f"moment {k} overflows; use a longer unit of time", k)
            errors[k] = abs(integrand[-tail:]).sum() + EPS * sizes[k]
            integrand *= -t / (k + 1)
        # An oscillation cancels most of a high moment, and leaves less for the error to hide in.
        level, growth = levelled(moments)
        envelope = abs(level).max() * growth ** np.arange(count)
        sizes[MAY_VANISH:] = np.minimum(sizes, envelope)[MAY_VANISH:]
    if (errors > TOLERANCE * sizes).any():
        first = int(np.argmax(errors > TOLERANCE * sizes))
        warn(
            f"w has not decayed enough for moment {first} and those after it, which may be wrong "
            f"by more than {TOLERANCE:.1%}. Ask for fewer, record for longer or, if the end is "
            "noise, cut it off; realize_impulse needs no decay"
        )
    return moments


def _gregory_weights(count: int) -> Array:
    """Equal weights, corrected at both ends so as to cancel the Euler-Maclaurin terms."""
    ends = min(END_SAMPLES, count)
    degrees = np.arange(ends)
    errors = scipy.special.bernoulli(ends)[1:] / (degrees + 1)
    corrections = np.linalg.solve(np.vander(degrees, increasing=True).T, errors)
    weights = np.ones(count)
    weights[:ends] += corrections
    weights[::-1][:ends] += corrections
    return weights
