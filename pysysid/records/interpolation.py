"""A sampled signal between its samples."""

import numpy as np

from .._checks import Array

_DEGREE = 7  # of the spline through even samples, which is close to band-limited
_PADDING = 4 * _DEGREE
# A cubic spline overshoots where steps differ by more than this factor.
_STEP_RATIO = 4


def input_at(times: Array, t: Array, u: Array, hold: str) -> Array:
    """The input with the samples `u` at `t`, at other `times`. Beyond its ends it is constant."""
    if hold == "zero":
        return u[np.maximum(np.searchsorted(t, times, side="right") - 1, 0)]
    return np.interp(times, t, u) if hold == "linear" else curve_at(times, t, u)


def curve_at(times: Array, t: Array, values: Array) -> Array:
    """The smoothest curve through the samples that their spacing makes safe, at other `times`."""
    from scipy import interpolate

    t, values = averaged(t, values)
    if len(t) < 3:
        return np.interp(times, t, values)
    times, steps = np.clip(times, t[0], t[-1]), np.diff(t)
    nearest = np.minimum(np.searchsorted(t, times - 1e-9 * steps.min()), len(t) - 1)
    between = abs(t[nearest] - times) > 1e-9 * steps.min()
    result = values[nearest]
    if not between.any():
        return result
    x, level = (t - t[0]) / steps.mean(), values[0]
    if len(t) > _PADDING and np.ptp(steps) < 0.01 * steps.min():
        x, padded = (np.pad(each, _PADDING, "reflect", reflect_type="odd") for each in (x, values))
        curve = interpolate.make_interp_spline(x, padded - level, _DEGREE)
    elif steps.max() < _STEP_RATIO * steps.min():
        curve = interpolate.CubicSpline(x, values - level)
    else:
        curve = interpolate.PchipInterpolator(x, values - level)
    result[between] = level + curve((times[between] - t[0]) / steps.mean())
    return result


def averaged(t: Array, values: Array) -> tuple[Array, Array]:
    """Each distinct time once, with the mean of its values."""
    starts = np.flatnonzero(np.append(True, t[1:] > t[:-1]))
    if len(starts) == len(t):
        return t, values
    return t[starts], np.add.reduceat(values, starts) / np.diff(starts, append=len(t))
