"""Records that carry their own time stamps."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import pysysid as ps
from pysysid.records.record import experiments
from pysysid.records.stamps import seconds

T = np.array([0.0, 0.25, 0.25, 1.0, 3.5])
START = np.datetime64("2024-03-31T00:59:59.000000001")
DURATIONS = (T * 1e9).astype("timedelta64[ns]")


def test_an_uneven_record_keeps_its_stamps_and_hold(tmp_path):
    record = ps.Record(np.arange(5), np.arange(5), t=T + 7, hold="linear")
    ps.save(record, tmp_path / "record.json")
    for same in (record, ps.load(tmp_path / "record.json"), pickle.loads(pickle.dumps(record))):
        assert (same.is_even, same.dt, same.t0, same.hold) == (False, None, 7, "linear")
        assert same.t.tolist() == (T + 7).tolist()
    assert record[1:4].t.tolist() == [7.25, 7.25, 8] and record[1:4].hold == "linear"
    assert len(experiments([record, ps.Record([1, 2], [1, 2], dt=0.1)])) == 2


@pytest.mark.parametrize(
    "t",
    [
        DURATIONS,
        START + DURATIONS,
        pd.TimedeltaIndex(DURATIONS),
        pd.Series(START + DURATIONS),
        pd.DatetimeIndex(START + DURATIONS, tz="UTC").tz_convert("Europe/Berlin"),
        list(pd.DatetimeIndex(START + DURATIONS)),
        [datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=s) for s in T],
    ],
)
def test_times_of_every_kind_become_seconds(t):
    assert seconds(t).tolist() == T.tolist()


def test_date_times_keep_their_nanoseconds_and_origin():
    record = ps.Record([1, 2, 3], t=START + np.array([0, 1, 3]))
    assert record.t.tolist() == [0, 1e-9, 3e-9]
    assert pickle.loads(pickle.dumps(record[1:])).origin == START


@pytest.mark.parametrize(
    "t",
    [
        0.01 * np.arange(5000),
        1.7e9 + 0.01 * np.arange(5000),
        np.cumsum(np.full(5000, 0.01)),
        np.float32(0.01) * np.arange(5000, dtype="float32"),
        START + np.arange(5000) * np.timedelta64(10, "ms"),
    ],
)
def test_stamps_that_are_even_but_for_rounding_make_an_even_record(t):
    assert ps.Record(np.ones(5000), t=t).dt == pytest.approx(0.01, rel=1e-7)


def test_slight_jitter_is_kept():
    t = 0.01 * np.arange(50) + 1e-9 * np.sin(np.arange(50))
    assert ps.Record(np.ones(50), t=t).t.tolist() == t.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give dt"),
        ({"t": [0, 2, 1]}, r"t\[2\] is 1 before t\[1\]"),
        ({"t": [0, 1]}, r"shape \(3,\)"),
        ({"t": [0, 1, np.nan]}, "finite"),
        ({"t": np.array(["2024", "NaT", "2025"], "datetime64")}, "finite"),
        ({"t": [0, 1, 2], "dt": 1}, "neither dt nor t0"),
        ({"dt": 1, "hold": "cubic"}, "hold must be one of"),
        ({"dt": 1, "origin": 3}, "origin must be a date-time"),
    ],
)
def test_bad_clocks_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.Record([1, 2, 3], **options)
