"""Turns times of any kind into checked seconds, and finds the even clock that they may be."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array

Duration = float | datetime.timedelta | np.timedelta64

_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Stamps:
    """Times `t` in seconds after the date-time `origin`, if any, stored in steps of `tick`.

    `zoned` says that the date-times had a zone, so that `origin` is in UTC and no hour is skipped.
    """

    t: Array
    origin: np.datetime64 | None = None
    tick: float = 0.0
    zoned: bool = False


def seconds(t: Any, name: str = "t", length: int | None = None) -> Array:
    """Any `t` argument as finite, non-decreasing seconds, shape (length,).

    Numbers stay as they are, durations become seconds, and date-times seconds since the first.
    """
    return ordered_stamps(t, name, length).t


def ordered_stamps(t: Any, name: str = "t", length: int | None = None) -> Stamps:
    """As `seconds`, with what else the times tell."""
    stamps = read_stamps(t, name)
    times = _checks.vector(stamps.t, name, length)
    if (back := times[1:] < times[:-1]).any():
        k = int(back.argmax()) + 1
        raise ValueError(
            f"{name} must not decrease; {name}[{k}] is {times[k - 1] - times[k]:.6g} before "
            f"{name}[{k - 1}]. Sort the rows by time"
        )
    return replace(stamps, t=times)


def read_stamps(t: Any, name: str) -> Stamps:
    """Times in any order, NaN where there is none. Date-times count from the earliest."""
    array = _as_numpy(t, name)
    if array is None or array.dtype.kind not in "mM":
        times = _checks.real_array(t, name, nan_ok=True)
        if array is not None and array.dtype.kind == "f" and array.itemsize < 8 and array.size:
            return Stamps(times, tick=float(np.spacing(abs(array).max())))
        return Stamps(times)
    unit = np.datetime_data(array.dtype)[0]
    if unit in ("Y", "M") and array.dtype.kind == "M":
        array = array.astype("datetime64[D]")
    elif unit in ("Y", "M", "generic"):
        raise ValueError(f"{name} must have a unit of fixed length; got {array.dtype}")
    origin = None
    if array.dtype.kind == "M":
        known = array[~np.isnat(array)]
        # Subtracted as integers: seconds since 1970 have no room for nanoseconds in a float.
        origin = known.min() if known.size else None
        array = array - (array if origin is None else origin)
    tick = float(np.ones((), array.dtype) / _SECOND)
    return Stamps(np.asarray(array / _SECOND), origin, tick, _has_zone(t))


def _has_zone(t: Any) -> bool:
    """Whether a column of pandas, polars or Arrow has a time zone."""
    kind = getattr(t, "dtype", getattr(t, "type", None))
    return any(getattr(kind, name, None) is not None for name in ("tz", "time_zone"))


def _as_numpy(t: Any, name: str) -> np.ndarray[Any, Any] | None:
    """`t` with NumPy's types for date-times, in UTC if they have a zone, and for durations."""
    values = getattr(t, "array", t)  # what a pandas index or series holds
    if hasattr(values, "to_timestamp"):
        t = values = values.to_timestamp()
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        t = values.tz_convert(None)
    try:
        array = np.asarray(t)
    except ValueError:
        return None
    if array.dtype.kind == "O" and array.size:
        items = array.ravel().tolist()
        if all(isinstance(item, (datetime.date, datetime.timedelta)) for item in items):
            if len({getattr(item, "tzinfo", None) is None for item in items}) > 1:
                raise ValueError(f"{name} mixes date-times with and without a time zone")
            return np.array([_numpy_time(item) for item in items]).reshape(array.shape)
    return array


def _numpy_time(item: Any) -> Any:
    if hasattr(item, "to_numpy"):  # pandas' scalars, which hold nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def date_time(value: Any, name: str) -> np.datetime64:
    """One date-time, from NumPy's, pandas' or Python's type or from ISO text."""
    try:
        found = read_stamps([np.datetime64(value) if isinstance(value, str) else value], name)
    except (TypeError, ValueError):
        found = Stamps(np.empty(0))
    if found.origin is None:
        raise TypeError(f"{name} must be a date-time; got {value!r}")
    return found.origin


def duration(value: Any, name: str) -> float:
    """A length of time above zero: a number as it is, or a duration in seconds."""
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        value = read_stamps([value], name).t[0]
    return _checks.number(value, name, above=0)


def even_step(t: Array, tick: float = 0.0) -> float | None:
    """The sample time of stamps that are even but for their rounding, or else None."""
    if len(t) < 2 or not ((steps := np.diff(t)) > 0).all():
        return None
    dt = sample_time(t, len(t) - 1)
    rounding = min(4 * np.spacing(max(abs(t[0]), abs(t[-1]))), dt / 10) + min(tick, dt / 1000)
    if abs(steps - dt).max() > rounding:
        return None
    # Stamps that were made by adding up steps gather the rounding of each sum.
    gathered = len(t) * np.spacing(t[-1] - t[0])
    return dt if abs(t - t[0] - dt * np.arange(len(t))).max() <= rounding + gathered else None


def sample_time(t: Array, count: int) -> float:
    """The mean of `count` steps, as the shortest decimal that the rounding of `t` allows."""
    dt = float((t[-1] - t[0]) / count)
    slack = 2 * (np.spacing(max(abs(t[0]), abs(t[-1]))) / count + np.spacing(dt))
    rounded = (float(f"{dt:.{digits}e}") for digits in range(17))
    return next(value for value in rounded if abs(value - dt) <= slack)
