import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysysid as ps
from pysysid.records.record import experiments

Y, U = [1, np.nan, 3, 4], [5, 6, 7, 8]
RECORD = ps.Record(Y, U, dt=0.5, t0=10, output_names="level", input_names=["flow"])
FRAME = pd.DataFrame({"Flow": U, "level": Y, "note": list("abcd")})


def assert_same(record, other):
    assert repr(record) == repr(other)
    for name in ("y", "u", "t"):
        assert_array_equal(getattr(record, name), getattr(other, name), strict=True)


def test_shapes_names_and_times():
    assert (RECORD.y.shape, RECORD.u.shape, len(RECORD)) == ((4, 1), (4, 1), 4)
    assert_array_equal(RECORD.t, [10, 10.5, 11, 11.5])
    alone = ps.Record([[1, 2]], dt=1)
    assert (alone.u.shape, alone.output_names, alone.input_names) == ((1, 0), ("y1", "y2"), ())


def test_a_record_never_changes():
    y = np.zeros(3)
    record = ps.Record(y, dt=1)
    y[0] = 1
    assert not record.y.any()
    with pytest.raises(AttributeError, match="immutable"):
        record.dt = 2
    for twin in (RECORD, copy.deepcopy(RECORD), pickle.loads(pickle.dumps(RECORD))):
        assert_same(twin, RECORD)
        assert not twin.y.flags.writeable


def test_slices_keep_their_times():
    assert_array_equal(RECORD[-2:].t, [11, 11.5])
    assert_same(
        RECORD[1::2],
        ps.Record([np.nan, 4], [6, 8], dt=1, t0=10.5, output_names="level", input_names="flow"),
    )
    for bad, error in ((0, TypeError), (slice(2, 2), ValueError), (np.s_[::-1], ValueError)):
        with pytest.raises(error, match="slice"):
            RECORD[bad]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "at least one sample"),
        ({"y": [1, 2, np.inf, 4]}, "y must be finite"),
        ({"u": Y}, "u must be finite"),
        ({"u": [U]}, r"u must have shape \(4, n\)"),
        ({"dt": 0}, "dt must be greater"),
        ({"output_names": ["a", "b"]}, "output_names must be 1"),
    ],
)
def test_bad_records(arguments, message):
    with pytest.raises(ValueError, match=message):
        ps.Record(**{"y": Y, "u": U, "dt": 1} | arguments)


def test_experiments_must_agree():
    assert len(experiments([RECORD, ps.Record(Y, U, dt=0.501)])) == 2
    for other in (ps.Record(Y, U, dt=1), ps.Record(Y, dt=0.5)):
        with pytest.raises(ValueError, match=r"data\[1\]"):
            experiments([RECORD, other])
    with pytest.raises(TypeError, match="Wrap arrays"):
        experiments(np.ones(3))


@pytest.mark.parametrize("clock", [{}, {"time": "time"}])
def test_to_a_frame_and_back(clock):
    frame = RECORD.to_frame()
    assert list(frame.columns) == ["level", "flow"]
    assert_same(ps.Record.from_frame(frame, outputs="level", inputs="flow", **clock), RECORD)
    frame.iloc[0, 0] = 9
    assert RECORD.y[0, 0] == 1


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (pd.date_range("2024-01-01", periods=4, freq="250ms"), 0.25),
        (pd.date_range("2024-01-01", periods=4, freq="100ns"), 1e-7),
        (pd.date_range("2024-01-01", periods=4, freq="D").as_unit("s"), 86400),
        (pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin"), 3600),
        (pd.timedelta_range(0, periods=4, freq="min"), 60),
        (pd.period_range("2024-01-01", periods=4, freq="h"), 3600),
        (pd.Index([0, 2, 4, 6], name="k"), 2),
    ],
)
def test_clocks_of_a_frame(times, dt):
    for frame, time in ((FRAME.set_index(times), None), (FRAME.assign(t=times), "t")):
        record = ps.Record.from_frame(frame, outputs=1, inputs="flow", time=time)
        assert (record.t0, record.dt, record.output_names) == (0, dt, ("level",))
        assert_array_equal(record.y[:, 0], Y)


def test_a_frames_clock_is_mended_as_a_files_is():
    frame = FRAME.assign(t=[0, 1, 3, 4]).convert_dtypes()
    with pytest.warns(ps.IdentificationWarning, match="1 dropped.*row 2"):
        record = ps.Record.from_frame(frame, outputs="level", inputs="Flow", time="t")
    assert_array_equal(record.u[:, 0], [5, 6, 6, 7, 8])


@pytest.mark.parametrize(
    ("frame", "arguments", "error", "message"),
    [
        (FRAME, {}, ValueError, "only counts its rows"),
        (FRAME[:0], {"dt": 1}, ValueError, "at least one row"),
        (FRAME["level"], {"dt": 1}, TypeError, "DataFrame; got Series"),
        (FRAME, {"dt": 1, "outputs": "note"}, TypeError, "'note' must hold real"),
        (FRAME, {"time": "note"}, TypeError, "to_datetime"),
        (FRAME, {"dt": 1, "outputs": 0, "inputs": 1}, ValueError, "no value at row 1"),
        (FRAME.assign(t=pd.to_datetime([0, None, 2, 3])), {"time": "t"}, ValueError, "finite"),
        (FRAME.set_axis([1, 2, 3], axis=1), {"dt": 1, "outputs": 1}, ValueError, "both the label"),
    ],
)
def test_bad_frames(frame, arguments, error, message):
    with pytest.raises(error, match=message):
        ps.Record.from_frame(frame, **{"outputs": "level"} | arguments)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_tables_of_other_libraries(library, zone):
    module = pytest.importorskip(library)
    times = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta([0, 1, 1, 7], "ms")
    columns = {"t": list(times.to_pydatetime()), "y": [1, None, 3, 4], "on": [True, False] * 2}
    columns["lit"] = [True, None, False, True]
    table = (module.table if library == "pyarrow" else module.DataFrame)(columns)
    record = ps.Record.from_frame(table, time="t", outputs=["y", "lit"], inputs="on", hold="linear")
    assert_array_equal(record.t, [0, 0.001, 0.001, 0.007])
    assert_array_equal(record.y.T, [[1, np.nan, 3, 4], [1, np.nan, 0, 1]])
    assert (record.hold, record.origin) == ("linear", times[0].to_datetime64())
    assert_array_equal(record.to_frame().index, record.t)


def test_a_list_of_masked_rows():
    record = ps.Record(list(np.ma.array([[1, 2], [3, 4]], mask=np.eye(2))), dt=1)
    assert_array_equal(record.y, [[np.nan, 2], [3, np.nan]])
