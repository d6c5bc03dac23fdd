"""Reads a column of dates and times of day as seconds since its first row."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..local_time import ZONE_ADVICE
from ..stamps import Stamps, date_time
from .body import Cells
from .cells import PACKED_STAMP

DAY = 86400
_BLOCK_ROWS = 1 << 14
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
# The date, hours, minutes, seconds, their fraction, and what follows; with every digit a 0.
_FORM = re.compile(
    r"([^:]*?)(?:(0+):(00|0(?=:))(?::(00?))?(?:(?:[.,]|:(?=000(?!0)))(0+))?(?![0:.,])(.*))?"
)
_LONGEST_STAMP = 80
_SUFFIX = re.compile(r"([ap]m)? *([a-z]{1,4})? *(?:([-+])(\d\d?):?(\d\d)?)? *(\d{4})?")
_DURATION = re.compile(r"(\d{1,6}) ?d(?:ays?)?")
_PERIOD = re.compile(r"\s*(\d{4})-?(?:q([1-4])|m(0?[1-9]|1[0-2]))\s*", re.I)


class _Unreadable(ValueError):
    """Carries the row of a stamp that makes no sense."""


def read_dates(
    cells: Cells, day_first: bool | None, time_format: str | None, has_zone: bool
) -> Stamps:
    """Seconds since the first row; or years, for quarters and months written as 1960q1, 1960m1.

    With `has_zone`, the caller knows the zone, and a name such as CEST after a stamp is ignored.
    """
    items = cells.split()
    try:
        if time_format is not None:
            return _by_format(items, time_format)
        if _PERIOD.fullmatch(items[0]):
            return Stamps(_years(items))
        return _seconds(cells, items, day_first, has_zone)
    except _Unreadable as error:
        row = error.args[0]
        expected = f"does not match {time_format!r}" if time_format else "is no valid time"
        raise ValueError(
            f"{cells.describe(row)} {expected}; pass the right time_format=... (as for strptime), "
            f"or skip_lines=[{cells.lines[row]}] to leave the line out"
        ) from None


def unpacked(cells: Cells) -> Cells:
    """In ISO 8601, if every cell is such a stamp: as numbers, they would jump at each carry."""
    if not PACKED_STAMP.match(cells.text):
        return cells
    found = PACKED_STAMP.findall(cells.text)
    if len(found) < len(cells.lines):
        return cells
    stamps = (f"{y}-{m}-{d} {H or '00'}:{M or '00'}:{S or '00'}" for y, m, d, H, M, S in found)
    return Cells(cells.name, "\n".join(stamps), cells.lines)


def _by_format(items: list[str], time_format: str) -> Stamps:
    moments = []
    for row, item in enumerate(items):
        try:
            moments.append(datetime.datetime.strptime(item.strip(), time_format))
        except (ValueError, re.error):
            raise _Unreadable(row) from None
    seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    if re.search("%[dmYyjbBcx]", time_format):
        origin = date_time(moments[0], "time") if re.search("%[Yycx]", time_format) else None
        return Stamps(seconds, origin, zoned=moments[0].tzinfo is not None)
    return Stamps(_unwrapped(seconds, DAY if re.search("%[HIX]", time_format) else 3600))


def _years(items: list[str]) -> Array:
    years = np.empty(len(items))
    for row, item in enumerate(items):
        if not (period := _PERIOD.fullmatch(item)):
            raise _Unreadable(row)
        year, quarter, month = period.groups()
        years[row] = int(year) + ((int(quarter) - 1) / 4 if quarter else (int(month) - 1) / 12)
    return years


def _unwrapped(seconds: Array, period: float) -> Array:
    """A clock without a date starts again at midnight, or on the hour."""
    turns = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -period / 2)
    return seconds + period * turns


def _seconds(cells: Cells, items: list[str], day_first: bool | None, has_zone: bool) -> Stamps:
    # What surrounds the time of day seldom changes, so each distinct context is read once.
    contexts: dict[tuple[str, str], int] = {}
    table = np.full((5, len(items)), -1.0)
    for start in range(0, len(items), _BLOCK_ROWS):
        _fill_fields(table[:, start:], items[start : start + _BLOCK_ROWS], contexts)
    _refuse_rows(table[0] < 0)
    context = table[0].astype(np.intp)
    first_rows = np.unique(context, return_index=True)[1].tolist()
    dates, meridiem, offsets, zones = _read_contexts(list(contexts), first_rows)
    # The offset of a named zone is unknown, so only one zone can be used throughout.
    for zone, row in zip(zones, first_rows, strict=True):
        if zone != zones[context[0]] and not (zone and zones[context[0]]):
            raise _Unreadable(row)
        if zone != zones[context[0]] and (not has_zone or "utc" in zones):
            raise ValueError(f"{cells.describe(row)} is in another zone than above. {ZONE_ADVICE}")

    dated = any(dates)
    has_hours, has_seconds, has_fraction = table[1] >= 0, table[3] >= 0, table[4] >= 0
    hour, minute, second, fraction = np.maximum(table[1:], 0)
    unreadable = (minute > 59) | (second > 60)
    if not dated and not meridiem.any() and not has_seconds.any():
        _refuse_rows(unreadable | ~has_hours)
        if not has_fraction.any():
            raise ValueError(
                f"{cells.describe(0)} is hours and minutes, or minutes and seconds; "
                'pass time_format="%H:%M" or time_format="%M:%S"'
            )
        elapsed = (hour - hour[0]) * 60 + minute - minute[0] + (fraction - fraction[0])
        return Stamps(_unwrapped(elapsed, 3600))
    _refuse_rows(unreadable | (has_fraction & ~has_seconds) | (hour > 24 if dated else ~has_hours))

    half = meridiem[context]
    hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
    whole = hour * 3600 + minute * 60 + second - offsets[context]
    if not dated:
        return Stamps(_unwrapped((whole - whole[0]) + (fraction - fraction[0]), DAY))
    within_days = bool(np.ptp(whole)) and len(items) >= 2 * len(set(dates))
    whole += DAY * _day_numbers(cells, dates, first_rows, day_first, within_days)[context]
    origin = None
    if not _DURATION.fullmatch(dates[0]):
        origin = np.datetime64("0000-12-31") + np.timedelta64(int(whole[0]), "s")
        origin += np.timedelta64(round(fraction[0] * 1e6), "us")
    return Stamps((whole - whole[0]) + (fraction - fraction[0]), origin, zoned="utc" in zones)


def _fill_fields(table: Array, items: list[str], contexts: dict[tuple[str, str], int]) -> None:
    """Write each stamp's context, hour, minute, second and fraction, where it has them.

    Stamps that differ only in their digits have their fields in the same places, so each such
    group is cut up at once, as an array of characters.
    """
    forms = "\n".join(items).translate(_DIGITS_TO_ZERO).split("\n")
    groups: dict[str, list[int]] = defaultdict(list)
    for form, run in groupby(range(len(items)), forms.__getitem__):
        groups[form] += run
    for form, members in groups.items():
        if not 0 < len(form) <= _LONGEST_STAMP or not (parts := _FORM.fullmatch(form)):
            continue
        stamps, rows = [items[row] for row in members], np.array(members)
        chars = np.frombuffer("".join(stamps).encode("utf-32-le", "replace"), "<i4").reshape(
            len(rows), -1
        )
        for field in (1, 2, 3, 4):
            if digits := len(parts[field + 1] or ""):
                powers = 10.0 ** np.arange(digits)[::-1]
                value = (chars[:, slice(*parts.span(field + 1))] - ord("0")) @ powers
                table[field, rows] = value / 10.0**digits if field == 4 else value
        date, suffix = slice(*parts.span(1)), slice(*parts.span(6))
        around = np.hstack([chars[:, date], chars[:, suffix]])
        changes = np.append(True, (around[1:] != around[:-1]).any(axis=1))
        seen = [(stamps[i][date], stamps[i][suffix]) for i in np.flatnonzero(changes)]
        numbers = np.array([contexts.setdefault(pair, len(contexts)) for pair in seen])
        table[0, rows] = numbers[np.cumsum(changes) - 1]


def _refuse_rows(unreadable: NDArray[np.bool_]) -> None:
    if unreadable.any():
        raise _Unreadable(int(unreadable.argmax()))


def _read_contexts(
    contexts: list[tuple[str, str]], rows: list[int]
) -> tuple[list[str], Array, Array, list[str]]:
    """For each: the date, 1 for AM or 2 for PM or else 0, the offset in seconds, and the zone."""
    dates, meridiem, offsets, zones = [], [], [], []
    for (date, suffix), row in zip(contexts, rows, strict=True):
        if not (found := _SUFFIX.fullmatch(suffix.strip().lower())):
            raise _Unreadable(row)
        half, zone, sign, hours, minutes, year = found.groups("")
        zones.append("utc" if sign or zone in ("z", "utc", "gmt") else zone)
        dates.append(f"{date.lower().strip().rstrip('t_, ')} {year}".strip())
        meridiem.append({"": 0, "am": 1, "pm": 2}[half])
        offsets.append(int(sign + "1") * (int(hours or 0) * 3600 + int(minutes or 0) * 60))
    return dates, np.array(meridiem, float), np.array(offsets, float), zones


def _day_numbers(
    cells: Cells, dates: Sequence[str], rows: list[int], day_first: bool | None, within_days: bool
) -> Array:
    """Each date's ordinal, if every order of day, month and year that fits spaces them alike.

    A log sampled `within_days` has an even clock only under an order that leaves out no day.
    """
    fields = [re.findall(r"\d+", date) for date in dates]
    if day_first is not None:
        orders = ["dmy" if day_first else "mdy"]
    else:
        orders = ["dmy"] if "." in dates[0] else ["dmy", "mdy"]
        # In 24/01/15, 24/01/16 the field that counts the days is the last.
        if len({tuple(f[:1]) for f in fields}) < len({tuple(f[-1:]) for f in fields}):
            orders.append("ymd")
    readings, failures = [], []
    for order in orders:
        days = [_day_number(date, order) for date in dates]
        if None in days:
            failures.append(rows[days.index(None)])
        else:
            readings.append(np.array(days, float))
    if not readings:
        raise _Unreadable(max(failures))
    if within_days:
        readings = [days for days in readings if (abs(np.diff(days)) <= 1).all()] or readings
    for other in readings[1:]:
        for i in np.flatnonzero(other - other[0] != readings[0] - readings[0][0])[:1]:
            raise ValueError(
                f"{cells.describe(rows[i])} does not show which number is the day; pass "
                "day_first=True or day_first=False, or time_format=... if the year is first"
            )
    return readings[0]


def _day_number(date: str, order: str) -> int | None:
    """`order` applies only where the date does not show its own."""
    if duration := _DURATION.fullmatch(date):
        return int(duration[1])
    numbers, words = re.findall(r"\d+", date), re.findall(r"[a-z]+", date)
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    if months and len(numbers) == 2:
        numbers.insert(1, str(months[0]))
        order = "dmy"
    elif words:
        return None
    if numbers and len(numbers[0]) == 4:
        numbers, order = [*numbers, "1"] if len(numbers) == 2 else numbers, "ymd"
    if len(numbers) != 3:
        return None
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    # Two digits mean 1969 to 2068, as in POSIX.
    century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None
