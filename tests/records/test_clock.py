from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.text_logs import read

import pysysid as ps

nan = np.nan


def stamped(stamps, values=None, **options):
    """A log whose output and input both count its rows, unless `values` are given."""
    values = range(len(stamps)) if values is None else values
    rows = (f"{stamp};{value};{value}\n" for stamp, value in zip(stamps, values, strict=True))
    return read("t;u;y\n" + "".join(rows), outputs="y", inputs="u", time="t", **options)


@pytest.mark.parametrize(("t0", "dt"), [(0, 0.1), (-3e-9, 1e-9), (1.7e9, 0.01), (5e12, 1e6)])
def test_an_even_clock_gives_its_exact_step(t0, dt):
    record = stamped(t0 + dt * np.arange(300))
    assert (record.t0, record.dt) == (t0, dt)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("jitter", [0.02, 0.2, 0.4])
def test_jitter_is_accepted_in_silence(seed, jitter):
    rng = np.random.default_rng(seed)
    around = np.arange(400) + rng.uniform(-jitter, jitter, 400)
    adding_up = np.cumsum(1 + rng.uniform(-jitter, jitter, 400) / 2)
    for stamps in (around, adding_up):
        record = stamped(3e-3 * stamps)
        assert_array_equal(record.y[:, 0], np.arange(400))
        assert_allclose(record.dt, 3e-3, rtol=0.02)


def test_stamps_rounded_to_few_digits():
    record = stamped(np.round(np.arange(300) / 30, 2))
    assert len(record) == 300
    assert_allclose(record.dt, 1 / 30, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_dropped_samples_keep_their_place(scale, jitter):
    rng = np.random.default_rng(3)
    slots = np.delete(np.arange(200), [7, 50, 51, 52, 198, *range(100, 130)])
    with pytest.warns(ps.IdentificationWarning, match=r"35 dropped .* 4 gap.*line 9;"):
        record = stamped(scale * (slots + rng.uniform(-jitter, jitter, len(slots))), slots)
    assert_array_equal(np.flatnonzero(~np.isnan(record.y)), slots)
    assert_array_equal(record.y[slots, 0], slots)
    assert_array_equal(record.u[49:54, 0], [49, 49, 49, 49, 53])
    assert_allclose(record.dt, scale, rtol=1e-3)


@pytest.mark.parametrize(
    ("stamps", "values", "message", "expected"),
    [
        ([0, 1, 3], [0, 1, 3], "dropped.*line 4", [0, 1, nan, 3]),
        ([0, 1, 3, 4], [0, 1, 3, 4], "dropped", [0, 1, nan, 3, 4]),
        ([0, 1, 1, 2], [0, 1, 1, 2], "repeated.*line 4", [0, 1, 2]),
        ([0, 0, 1, 2], [0, 5, 1, 2], "repeated.*line 3.*last", [5, 1, 2]),
        ([0, 1, 2, 2], [0, 1, 2, 5], "repeated.*line 5.*last", [0, 1, 5]),
        ([0, 1, 1, 3, 4], range(5), "repeated.*all are kept", range(5)),
        ([0, 2, 2, 3, 4], range(5), "repeated.*all are kept", range(5)),
        (np.repeat(range(20), 2), np.repeat(range(20), 2), "left out 20", range(20)),
        ([2, 1, 0], [2, 1, 0], "reverse", [0, 1, 2]),
    ],
)
def test_faults_of_the_clock_are_mended_and_reported(stamps, values, message, expected):
    with pytest.warns(ps.IdentificationWarning, match=message) as caught:
        record = stamped(stamps, values)
    assert_array_equal(record.y[:, 0], expected)
    assert (record.dt, len(caught)) == (1, 1)
    assert caught[0].filename.endswith("logs.py")


def test_a_change_of_rate_is_reported():
    with pytest.warns(ps.IdentificationWarning, match="rate changes: line 101"):
        stamped(np.cumsum([1.0] * 100 + [1.2] * 100))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0], "never moves"),
        ([4, 4, 4], "never moves"),
        ([0, 1, 2, 0, 1], "back by 2 at line 5"),
        ([0, 1, 2, 1e12], "jumps by 1e\\+12 at line 5"),
        (np.arange(100) // 10, "coarser.*dt="),
        (np.logspace(0, 1.5, 40), "dt="),
        (np.cumsum(np.random.default_rng(0).exponential(size=200)), "dt="),
        ([0, 1, "", 3], "line 4.*gives no time"),
    ],
)
def test_clocks_that_cannot_be_made_uniform(stamps, message):
    with pytest.raises(ValueError, match=message):
        stamped(stamps)


@pytest.mark.parametrize(
    ("form", "dt"),
    [
        *[
            (form, 1800.25)
            for form in ("%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S,%f", "%H:%M:%S.%f")
        ],
        *[
            (form, 1800)
            for form in (
                "%Y-%m-%d %H:%M:%S",
                "%Y-%m-%dT%H:%M:%SZ",
                "%Y-%m-%d %H:%M:%S+05:30",
                "%Y-%m-%d %H:%M:%S CET",
                "%Y/%m/%d %H:%M",
                "%d/%m/%Y %H:%M",
                "%d/%m/%y %H:%M:%S",
                "%m/%d/%Y %I:%M:%S %p",
                "%d-%b-%Y %H:%M:%S",
                "%b %d, %Y %I:%M %p",
                "%a %b %d %H:%M:%S %Y",
                "%Y年%m月%d日 %H:%M",
                "%H:%M:%S",
                "%I:%M %p",
                "%Y-%m-%d;%H:%M:%S",
                "%Y%m%d%H%M%S",
                "%Y%m%d%H%M",
                "%Y%m%dT%H%M%SZ",
                "%Y-%m-%d_%H-%M-%S",
                "%Y-%m-%d %H.%M.%S",
            )
        ],
        ("%Y-%m-%d", 86400),
        ("%Y%m%d", 86400),
        ("%d %B %Y", 86400),
        ("%M:%S.%f", 60.5),
    ],
)
def test_date_times_across_midnight_and_a_leap_day(form, dt):
    start = datetime(2024, 2, 28, 22, 40)
    text = "".join(f"{k};{start + timedelta(seconds=k * dt):{form}}\n" for k in range(70))
    record = read(text, outputs=0, time=1)
    assert (len(record), record.t0, record.dt) == (70, 0, dt)


@pytest.mark.parametrize("header", ["when y", "date time y"])
def test_date_times_in_a_table_of_spaces(header):
    text = f"{header}\n2024-01-01 23:59:58 5\n2024-01-01 23:59:59 6\n2024-01-02 00:00:00 7\n"
    for outputs in ("y", len(header.split()) - 1):
        record = read(text, outputs=outputs, time=header.split()[-2])
        assert_array_equal(record.y[:, 0], [5, 6, 7])
        assert record.dt == 1


def test_zone_offsets_bridge_a_change_to_summer_time():
    stamps = ["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"]
    assert stamped(stamps).dt == 3600
    with pytest.raises(ValueError, match="line 3.*no valid time"):
        stamped(["2024-03-31 01:00 CET", "2024-03-31 03:00 CEST"])


def test_quarters_and_durations():
    quarters = stamped(["1960q3", "1960q4", "1961q1"])
    assert (quarters.t0, quarters.dt) == (1960.5, 0.25)
    assert stamped(["0 days 23:59:59", "1 days 00:00:00"]).dt == 1


@pytest.mark.parametrize(
    ("stamps", "option", "dt"),
    [
        (["01/03/2024", "02/03/2024"], {"day_first": True}, 86400),
        (["01/03/2024", "02/03/2024"], {"day_first": False}, 31 * 86400),
        (["24/01/15", "24/01/16"], {"time_format": "%y/%m/%d"}, 86400),
        (["10:58", "10:59"], {"time_format": "%H:%M"}, 60),
        (["59:59", "00:00"], {"time_format": "%M:%S"}, 1),
    ],
)
def test_ambiguous_stamps_name_their_option(stamps, option, dt):
    with pytest.raises(ValueError, match=f"line [23].*{next(iter(option))}="):
        stamped(stamps)
    assert stamped(stamps, **option).dt == dt


def test_the_order_of_day_and_month_does_not_matter_within_one_day():
    assert stamped(["01/03/2024 10:00:00", "01/03/2024 10:00:02"]).dt == 2


@pytest.mark.parametrize("tomorrow", ["02/03/2024", "01/04/2024"])
def test_midnight_shows_which_number_is_the_day(tomorrow):
    today = ["01/03/2024 23:59:56", "01/03/2024 23:59:58"]
    assert stamped([*today, f"{tomorrow} 00:00:00", f"{tomorrow} 00:00:02"]).dt == 2


def test_a_counter_that_begins_like_a_date_stays_a_number():
    assert stamped(20240101 + 50 * np.arange(20)).dt == 50


def test_two_columns_that_look_like_one_stamp():
    record = read("20240301 1000\n20240302 1015\n20240303 1030\n", time=0, outputs=1)
    assert (record.dt, record.y[2, 0]) == (86400, 1030)


def test_no_part_of_a_stamp_is_ignored():
    with pytest.raises(ValueError, match="line 2.*time_format"):
        read("t,y\n2024-03-01 06,1\n2024-03-02 12,2\n2024-03-03 18,3\n", time="t", outputs="y")


@pytest.mark.parametrize("bad", ["2024-02-30 10:00", "2024-02-01 10:61", "soon", "", "10:01"])
def test_a_stamp_that_is_no_date(bad):
    with pytest.raises(ValueError, match="line 3, column 't'"):
        stamped(["2024-02-01 10:00", bad, "2024-02-01 10:02"])
