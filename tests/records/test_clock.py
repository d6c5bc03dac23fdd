import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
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
    record = stamped(3e-3 * (np.arange(400) + rng.uniform(-jitter, jitter, 400)))
    assert_array_equal(record.y[:, 0], np.arange(400))
    assert_allclose(record.dt, 3e-3, rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("length", [400, 4000])
@pytest.mark.parametrize("jitter", [0.01, 0.1, 0.2])
def test_jitter_that_adds_up_is_even_and_reported_once_it_passes_a_sample(seed, length, jitter):
    t = 3e-3 * np.cumsum(1 + np.random.default_rng(seed).uniform(-jitter, jitter, length))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = stamped(t)
    assert_array_equal(record.y[:, 0], np.arange(length))
    assert_allclose(record.dt, 3e-3, rtol=0.02)
    assert len(caught) == (abs(record.t - t).max() > record.dt)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:.*all rows are kept")
def test_late_stamps_make_up_no_dropped_samples(seed):
    stamps = np.sort(np.arange(1000) + np.random.default_rng(seed).exponential(0.1, 1000))
    assert len(stamped(stamps)) == 1000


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
        ([0, 3, 3, 3, 4, 5, 6], range(7), "all rows are kept.*2.0 sample.*line 3", range(7)),
        ([0, 1, 1, 3, 4], range(5), "repeated.*all rows are kept", range(5)),
        ([0, 2, 2, 3, 4], range(5), "repeated.*all rows are kept", range(5)),
        (np.repeat(range(20), 2), np.repeat(range(20), 2), "20 row.*joined", range(20)),
        ([2, 1, 0], [2, 1, 0], "reverse", [0, 1, 2]),
    ],
)
def test_faults_of_the_clock_are_mended_and_reported(stamps, values, message, expected):
    with pytest.warns(ps.IdentificationWarning, match=message) as caught:
        record = stamped(stamps, values)
    assert_array_equal(record.y[:, 0], expected)
    assert (record.dt, len(caught)) == (1, 1)
    assert caught[0].filename.endswith("logs.py")


RNG = np.random.default_rng(0)
UNEVEN = {
    "a repeat": [0, 0, 1, 2],
    "a few odd steps": [0, 1, 1.5, 4, 9],
    "a repeat in a long log": np.sort(np.append(np.arange(300), 150)),
    "a row between two samples": np.sort(np.append(np.arange(300), 150.5)),
    "a repeat before each pause": np.cumsum(([1] * 30 + [0, 60]) * 5),
    "a repeat at each switch": np.cumsum(([1] * 99 + [0]) * 20),
    "a slower rate": np.cumsum([1.0] * 100 + [1.2] * 100),
    "briefly slower": np.cumsum([1.0] * 2000 + [1.25] * 12 + [1.0] * 2000),
    "half the rate": np.cumsum([1] * 200 + [2] * 20 + [1] * 200),
    "twice the rate": np.cumsum([1] * 200 + [0.5] * 20 + [1] * 200),
    "growing steps": np.logspace(0, 1.5, 40),
    "random times": np.cumsum(RNG.exponential(size=200)),
    "random steps": np.cumsum(RNG.uniform(0.7, 1.3, 2000)),
    "a slower rate under jitter": np.cumsum([1] * 200 + [1.03] * 200) + RNG.uniform(0, 0.2, 400),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_stamps_that_no_even_clock_explains_are_kept(name):
    t = UNEVEN[name]
    record = stamped(t)
    assert_array_equal(np.c_[record.t, record.y, record.u], np.c_[t, *[range(len(t))] * 2])
    with pytest.raises(ValueError, match=r"no even clock.*line \d+.*resample"):
        stamped(t, clock="even")


def test_stamps_are_kept_and_sorted_on_request():
    assert_array_equal(stamped([0, 1.01, 2, 4], clock="stamps").t, [0, 1.01, 2, 4])
    with pytest.warns(ps.IdentificationWarning, match="line 4.*sorted"):
        record = stamped([0, 2, 1, 3], clock="stamps")
    assert record.dt == 1 and record.y[:, 0].tolist() == [0, 2, 1, 3]


def test_a_pause_far_longer_than_the_log_is_reported():
    with pytest.warns(ps.IdentificationWarning, match="jumps by 1e\\+12 at line 5"):
        assert stamped([0, 1, 2, 1e12]).t[-1] == 1e12


@pytest.mark.parametrize("tick", [1.1, 1.5, 2, 3.7, 10])
def test_a_clock_coarser_than_the_sampling(tick):
    with pytest.warns(ps.IdentificationWarning, match="all rows are kept.*moves them"):
        record = stamped(tick * np.floor(np.arange(600) / tick))
    assert_array_equal(record.y[:, 0], np.arange(600))
    assert_allclose(record.dt, 1, rtol=2e-3)


def test_slow_wander_is_reported():
    k = np.arange(5000)
    with pytest.warns(ps.IdentificationWarning, match="wander.*up to 2.0 sample"):
        assert stamped(k + 2 * np.sin(np.pi * k / k[-1])).dt == pytest.approx(1)


def test_sensors_that_write_in_turn_share_a_row():
    text = "t,a,b\n" + "".join(f"{k},{k},\n{k},,{-k}\n" for k in range(30))
    with pytest.warns(ps.IdentificationWarning, match="30 row.*joined"):
        record = read(text, time="t", outputs=["a", "b"])
    assert record.dt == 1 and record.y.tolist() == [[k, -k] for k in range(30)]


@pytest.mark.parametrize(("hold", "filled"), [("zero", 1), ("linear", 2)])
def test_inputs_follow_their_hold_across_a_gap(hold, filled):
    with pytest.warns(ps.IdentificationWarning, match="dropped"):
        record = stamped([0, 1, 3, 4], [0, 1, 3, 4], hold=hold)
    assert (record.hold, record.u[2, 0]) == (hold, filled)


def random_stamps(rng):
    """A clock with some of the faults that real ones have."""
    t = np.cumsum(np.repeat(rng.choice([1, 1, 1, 1, 1, 1, 0.5, 1.1, 3], 3), rng.integers(2, 60, 3)))
    t = t + rng.choice([0, 0, 0.05, 0.3, 0.8]) * rng.uniform(-1, 1, len(t))
    t = np.append(t, rng.choice(t, rng.choice([0, 0, 0, 1, 9])))
    t = t[rng.random(len(t)) >= rng.choice([0, 0, 0.03, 0.2])]
    return np.sort(np.round(t, rng.choice([0, 1, 6])))


def test_no_measurement_is_lost_or_moved_in_silence():
    kinds = set()
    for seed in range(300):
        t = random_stamps(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            record = stamped(t)
        measured = ~np.isnan(record.y[:, 0])
        assert_array_equal(record.y[measured, 0], np.arange(len(t)))
        said = any("moves them" in str(warning.message) for warning in caught)
        assert said or abs(record.t[measured] - t).max() <= (record.dt or 0)
        kinds.add((record.is_even, said))
    assert len(kinds) == 3


@pytest.mark.filterwarnings("ignore::pysysid.IdentificationWarning")
@pytest.mark.parametrize("seed", range(40))
def test_rows_with_no_value_displace_nothing(seed):
    rng = np.random.default_rng(seed)
    t = random_stamps(rng) if seed % 2 else np.arange(50.0)
    events = np.append(rng.uniform(t[0], t[-1], seed % 3), rng.choice(t, seed % 4))
    order = np.argsort(np.append(t, events), kind="stable")
    values = np.array([*range(len(t)), *[""] * len(events)], object)[order]
    plain, noisy = stamped(t), stamped(np.append(t, events)[order], values)
    for name in ("t", "y", "u"):
        assert_array_equal(getattr(noisy, name), getattr(plain, name))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0], "never moves"),
        ([4, 4, 4], "never moves"),
        ([0, 1, 2, 0, 1], "back by 2 at line 5"),
        ([0, 1, "", 3], "line 4.*gives no time"),
    ],
)
def test_stamps_that_give_no_clock(stamps, message):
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
    with pytest.raises(ValueError, match="line 3.*time_zone="):
        stamped(named := ["2024-03-31 01:00 CET", "2024-03-31 03:00 CEST"])
    assert stamped(named, time_zone="Europe/Berlin").dt == 3600


@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-30"),
        ("Europe/Berlin", "2024-10-26"),
        ("America/Chicago", "2023-11-04"),
        ("Australia/Sydney", "2024-04-06"),
    ],
)
def test_the_advice_on_daylight_saving_leads_to_the_true_times(zone, day, minutes):
    true = pd.date_range(day, periods=40 * 60 // minutes, freq=f"{minutes}min", tz=zone)
    local = true.tz_localize(None)
    with pytest.raises((ValueError, ps.IdentificationWarning), match="time_zone="):
        stamped(local)
    frame = pd.DataFrame({"y": range(len(true))}, index=local)
    for record in (
        stamped(local, time_zone=zone),
        ps.Record.from_frame(frame, outputs="y", time_zone=zone),
        ps.Record.from_frame(frame.set_index(true), outputs="y"),
    ):
        assert (len(record), record.dt) == (len(true), 60 * minutes)
        assert record.origin == true[0].to_datetime64()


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
