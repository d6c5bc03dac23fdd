"""Stamps in local time, which daylight saving sets forward and back."""

import datetime
from typing import Any

import numpy as np

from .stamps import Stamps

ZONE_ADVICE = (
    'If daylight saving began or ended there, pass the zone, as in time_zone="Europe/Berlin"; '
    'if not, time_zone="UTC"'
)
_HOUR = 3600
# Clocks are changed on a quarter of an hour, in the night from a Saturday to a Sunday or, in a
# few countries, on a Friday.
_QUARTER = 900
_MONTHS, _WEEKDAYS, _HOURS = (3, 4, 9, 10, 11), (4, 5, 6), (23, 0, 1, 2, 3, 4)


def time_zone(name: Any) -> datetime.tzinfo:
    """The zone that a `time_zone` argument names."""
    import zoneinfo

    if not isinstance(name, str):
        raise TypeError(f"time_zone must be a string or None; got {name!r}")
    try:
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'time_zone must name a zone that this system knows, such as "Europe/Berlin"; got '
            f"{name!r}. The tzdata package has them all"
        ) from None


def clock_change(stamps: Stamps) -> int | None:
    """The first row at which local stamps slip by an hour, at a time when clocks are changed."""
    if stamps.origin is None or stamps.zoned or len(stamps.t) < 3:
        return None
    steps = np.diff(stamps.t)
    if np.ptp(steps) < _HOUR / 2 or not 0 < (usual := np.median(steps)) <= _HOUR:
        return None
    start = stamps.origin.astype("datetime64[us]").item()
    for step in np.flatnonzero(abs(abs(steps - usual) - _HOUR) < max(usual / 2, 2)).tolist():
        when = start + datetime.timedelta(seconds=stamps.t[step])
        if when.month in _MONTHS and when.weekday() in _WEEKDAYS and when.hour in _HOURS:
            return int(step) + 1
    return None


def in_utc(stamps: Stamps, zone: datetime.tzinfo) -> Stamps:
    """Local stamps as true times. The order of the rows tells the two passes of an hour apart."""
    if stamps.origin is None:
        raise ValueError("time_zone needs a time column with dates")
    if stamps.zoned:
        return stamps
    midnight = stamps.origin.astype("datetime64[D]")
    local = stamps.t + (stamps.origin - midnight) / np.timedelta64(1, "s")
    quarters, quarter = np.unique((local + 1e-6) // _QUARTER, return_inverse=True)
    start = midnight.astype("datetime64[s]").item().replace(tzinfo=zone)
    moments = [start + datetime.timedelta(seconds=_QUARTER * q) for q in quarters.tolist()]
    first, second = (
        np.array([moment.replace(fold=fold).utcoffset().total_seconds() for moment in moments])
        for fold in (0, 1)
    )
    offsets, later = first[quarter], second[quarter]
    twice = np.flatnonzero(offsets > later)
    for rows in np.split(twice, np.flatnonzero(abs(np.diff(local[twice])) > 2 * _HOUR) + 1):
        rows = rows[::-1] if local[-1] < local[0] - _HOUR else rows
        if len(steps := np.diff(local[rows])) and steps.min() <= 0:
            again = rows[steps.argmin() + 1 :]
            offsets[again] = later[again]
    origin = stamps.origin - np.timedelta64(int(offsets[0]), "s")
    return Stamps(stamps.t - (offsets - offsets[0]), origin, stamps.tick, zoned=True)
