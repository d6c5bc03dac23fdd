"""What oscilloscopes, serial terminals, cyclers and dashboards do to a table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.text_logs import read

import pysysid as ps

K = np.arange(8)
Y = K + 10.25
WARNING = ps.IdentificationWarning


def rows(form, k=K):
    return "".join(form.format(k=i, y=Y[i]) + "\n" for i in k)


@pytest.mark.parametrize(
    "head",
    ["n,v,Start,Increment\nSample,V,-0.5,0.125\n", "Start,-0.5\nX Increment (s),0.125\nn,v\n"],
)
def test_a_stated_increment_scales_a_column_that_only_counts(head):
    record = read(head + rows("{k},{y}"), time="n", outputs="v")
    assert (record.t0, record.dt) == (-0.5, 0.125)
    assert read(head + rows("0.{k},{y}"), time="n", outputs="v").dt == 0.1


@pytest.mark.parametrize("stamp", ["08:15:0{k}.250 -> ", "[2024-05-06 08:15:0{k}.250] "])
@pytest.mark.parametrize("header", ["", "duty,speed\n"])
def test_the_stamp_of_a_terminal_is_a_column(stamp, header):
    text = (header and stamp.format(k=0) + header) + rows(stamp + "7{k},3{k}")
    record = read(text, time=0, inputs=1, outputs="speed" if header else 2)
    assert record.dt == 1
    assert_array_equal(np.c_[record.u, record.y], np.c_[70 + K, 30 + K])


def test_settings_with_numbers_above_a_table_with_an_empty_first_column():
    text = "Count\t8\t8\nStep\t0.5\t0.5\nX\tu\ty\n" + rows("\t{k}\t{y}")
    assert_array_equal(read(text, outputs=2, dt=1).y[:, 0], Y)


def test_a_header_that_comes_again():
    head = "Block\t4\nt\ty\ns\tV\n"
    text = head + rows("{k}\t{y}", K[:4]) + head + rows("{k}\t{y}", K[4:])
    with pytest.warns(WARNING, match="header comes again from line 8; left out 3"):
        assert_array_equal(read(text, time="t", outputs="y").y[:, 0], Y)
    with pytest.raises(ValueError, match=r"skip_lines=\[8, 9, 10\]"):
        read(text, dt=1, outputs="y")
    assert_array_equal(read(text, dt=1, outputs="y", skip_lines=[8, 9, 10]).y[:, 0], Y)


@pytest.mark.parametrize("marked", [K[:2], K[3:5], K[6:]])
def test_rows_that_begin_with_a_comment_mark(marked):
    def table(form):
        return "".join(rows("#" * int(k in marked) + form, [k]) for k in K)

    with pytest.warns(WARNING, match=f"2 whole row.*line {marked[0] + 2}"):
        record = read("id,y\n" + table("s{k},{y}"), dt=1, outputs="y")
    assert_array_equal(record.y[:, 0], Y)
    with pytest.warns(WARNING, match=f"left out 2 row.*comments.*line {marked[0] + 2}"):
        record = read("k,y\n" + table("{k},{y}"), dt=1, outputs="y")
    assert_array_equal(record.y[:, 0], np.delete(Y, marked))


@pytest.mark.parametrize("cut", [2, 3, 4, 5])
def test_a_last_number_that_was_cut_off(cut):
    text = rows("{k},{y}")
    assert len(read(text[:-1], time=0, outputs=1)) == len(read(text[:-cut], dt=1, outputs=0)) == 8
    with pytest.warns(WARNING, match="line 8.*skip_footer=1"):
        read(text[:-cut], time=0, outputs=1, delimiter=",")
    assert_array_equal(read(text[:-cut], time=0, outputs=1, skip_footer=1).y[:, 0], Y[:-1])


@pytest.mark.parametrize("unit", [" °C", "%", "V", " m/s2", " kWh", " µA"])
def test_a_unit_that_all_cells_share(unit):
    text = "k;t;y\n" + rows("{k};{k}0 ms;{y}" + unit)
    for same in (text, text.replace(".", ",")):
        record = read(same, time="t", outputs="y")
        assert record.dt == 10 and record.y[:, 0].tolist() == Y.tolist()
    with pytest.raises(ValueError, match="line 2.*unit"):
        read(text + "8;80 ms;950 mW\n", time="t", outputs="y")


def test_row_names_are_named_as_a_cause():
    text = "t y\n" + rows('"r{k}" {k} {y}')
    with pytest.raises(ValueError, match="row names.*2 for 'y', 1 for 't'"):
        read(text, time="t", outputs="y")
    assert_array_equal(read(text, time=1, outputs=2).y[:, 0], Y)


@pytest.mark.parametrize("form", ["  1d 02:03:{k}", "2:3:{k}"])
def test_elapsed_times_with_no_leading_zeros(form):
    record = read("t\ty\n" + rows(form + "\t{y}"), time="t", outputs="y")
    assert (record.dt, record.origin) == (1, None)


def test_a_cycler_keeps_its_pulses(data_dir):
    (path,) = (data_dir / "hppc").glob("*.csv")
    record = ps.read_csv(path, time="time", inputs="current", outputs="voltage")
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 8, 9))
    assert_array_equal(np.c_[record.t, record.u, record.y], expected)
    assert_allclose(np.diff(record.t)[record.u[1:, 0] < -29].sum(), 300)


def test_an_input_that_ended_at_its_stamp():
    t, u = np.array([0, 1, 1.5, 4, 9]), np.array([0, 2, 2, -1, 3])
    y = np.cumsum(u * np.diff(t, prepend=0)) + 0.5 * u  # a capacitor and a resistor
    text = "".join(f"{a},{b},{c}\n" for a, b, c in zip(t, u, y, strict=True))
    record = read(text, time=0, inputs=1, outputs=2, input_applies="before")
    measured = ~np.isnan(record.y[:, 0])
    assert_array_equal(np.c_[record.t, record.u, record.y][measured], np.c_[t, u, y])
    simulated = ps.StateSpace(0, 1, 1, 0.5, dt=0).simulate(record.u, t=record.t)
    assert_allclose(simulated[measured, 0], y)
    with pytest.raises(ValueError, match="held input"):
        read(text, time=0, inputs=1, outputs=2, input_applies="before", hold="linear")
