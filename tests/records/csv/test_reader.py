"""One log, saved in the ways that people save it, must always give the same record."""

import io
import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.text_logs import read

import pysysid as ps

T = [0, 0.5, 1, 1.5, 2, 2.5]
U = [0, 1500, 50, 12500, -3, 7.25]
Y = [1020.5, 21.25, -22.125, 0.5, 3e-07, 19]
ROWS = [[str(value) for value in row] for row in zip(T, U, Y, strict=True)]
BY_NAME = {"outputs": "temp", "inputs": "power", "time": "time"}
BY_INDEX = {"outputs": 2, "inputs": 1, "time": 0}
NO_CLOCK = {"outputs": 2, "inputs": 1, "dt": 0.5}


def table(delimiter=",", header=("time", "power", "temp"), decimal=".", end="", quote=""):
    rows = [[cell.replace(".", decimal) for cell in row] for row in ROWS]
    lines = ([header] if header else []) + rows
    return "".join(delimiter.join(quote + c + quote for c in row) + end + "\n" for row in lines)


def insert(text, index, line):
    lines = text.split("\n")
    return "\n".join([*lines[:index], line, *lines[index:]])


def assert_is_the_log(record):
    assert_array_equal(record.y[:, 0], Y)
    assert_array_equal(record.u[:, 0], U)
    assert record.dt == 0.5


PLAIN = table()
SAME = {
    "semicolons": table(";"),
    "tabs": table("\t"),
    "bars": table("|"),
    "spaces": table("   "),
    "comma and space": table(", "),
    "comma and tab": table(",\t"),
    "decimal comma": table(";", decimal=","),
    "decimal comma, tabs": table("\t", decimal=","),
    "decimal comma, spaces": table(" ", decimal=","),
    "decimal comma, quoted": table(",", decimal=",", quote='"'),
    "quoted": table(quote='"'),
    "quoted, spaces": table(" ", quote='"'),
    "trailing separators": table(end=",,"),
    "trailing separator below the header": "time,power,temp\n" + table(header=None, end=","),
    "trailing separator in the header": "time,power,temp,\n" + table(header=None),
    "no last newline": PLAIN.rstrip(),
    "blank lines": "\n\n" + PLAIN.replace("\n", "\n \n"),
    "title": "Rig 3, test of 2024-03-01\n\n" + PLAIN,
    "padded title": "Rig 3,,\n,,\n" + PLAIN + ",,\n,,\n",
    "title of three parts": "Rig,heater,Monday\n" + PLAIN,
    "title over spaces": "Test 12 of 30\n" + table(" "),
    "title over semicolons": "Gain 1,5, offset 2,25\n" + table(";", decimal=","),
    "many settings": "".join(f"Setting {i},{i}.5\n" for i in range(40)) + PLAIN,
    "settings as wide as the table": "Range,5,10\nOffset,0.5,0.25\n" + PLAIN,
    "comments": "# a, b; c\n% 1,2,3\n" + insert(PLAIN, 3, "# paused, 3 s") + "// end\n",
    "comment under the header": insert(PLAIN, 1, "# one, two, three"),
    "commented header": "# " + PLAIN,
    "savetxt header": "# time, power, temp\n" + table(" ", header=None),
    "labelled header": "Data:  " + table("  "),
    "units": insert(PLAIN, 1, "s,W,°C"),
    "bracketed units": insert(table(" "), 1, "[s] [W] [deg C]"),
    "unit of one": insert(PLAIN, 1, "s,1,V"),
    "header lined up with tabs": "time\t\tpower\t\ttemp\n" + table("\t", header=None),
    "date as a title": "2024-03-01\n" + PLAIN,
    "sparse units": insert(PLAIN, 1, ",-,-"),
    "rule": insert(table("  "), 1, "----  -----  ----"),
    "group names": "Clock,Signals,\n" + PLAIN,
    "declared separator": "sep=;\n" + table(";"),
    "code fence": f"```csv\n{PLAIN}```\n",
    "closing words": PLAIN + "\nEnd of log\n",
    "padding after a power cut": PLAIN + "\0" * 500,
    "notes": table(header=("time", "power", "temp", "note"), end=',"run 1, 2; 3"'),
    "notes after tabs": table("\t", end="\tstep 12345"),
    "note of two lines": PLAIN.replace("temp", "temp,note").replace("21.25", '21.25,"a\nb"'),
    "stray quotes": PLAIN.replace("temp", "temp,note")
    .replace("21.25", '21.25,"5 inch')
    .replace(",19", ',19,pipe"'),
    "thousands": PLAIN.replace("1020.5", '"1,020.5"').replace("12500", '"12,500"'),
    "thousands points": table(";", decimal=",").replace("1020", "1.020").replace("1500", "1.500"),
    "thousands spaces": table(";", decimal=",").replace("1020", "1\xa0020"),
    "typography": PLAIN.replace("-22", "\u221222").replace("19", "\uff11\uff19"),
    "Fortran": PLAIN.replace("3e-07", "0.3D-06"),
}


@pytest.mark.parametrize("form", SAME)
def test_layouts_give_the_same_record(form):
    for columns in (BY_NAME, BY_INDEX, NO_CLOCK):
        record = read(SAME[form], **columns)
        assert_is_the_log(record)
        assert (record.output_names, record.input_names) == (("temp",), ("power",))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("above", ["", "Heater test\n", "# rate: 2 Hz\n", "Run 1 of 3\n\n"])
def test_no_header(delimiter, above):
    record = read(above + table(delimiter, header=None), **BY_INDEX)
    assert_is_the_log(record)
    assert record.output_names == ("y1",)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *itertools.product(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"], ["温度 °C"]
        ),
        *itertools.product(["cp1252"], ["Température", "T (°C)", "µm", "Größe", "Joe\u2019s"]),
        *itertools.product(["shift_jis"], ["温度", "T(℃)", "力", "センサA", "表示", "T[秒]"]),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, name, newline):
    raw = PLAIN.replace("temp", name).replace("\n", newline).encode(encoding)
    for outputs in (name, 2):
        record = read(raw, **BY_NAME | {"outputs": outputs})
        assert_is_the_log(record)
        assert record.output_names == (name,)


@pytest.mark.parametrize(("encoding", "name"), [("gbk", "温度"), ("cp1251", "Температура")])
def test_other_code_pages_are_found_by_name_or_asked_for(encoding, name):
    raw = PLAIN.replace("temp", name).encode(encoding)
    assert_is_the_log(read(raw, **BY_NAME | {"outputs": name}))
    with pytest.raises(ValueError, match="line 1 .*encoding="):
        read(raw, **BY_INDEX)
    assert read(raw, **BY_INDEX, encoding=encoding).output_names == (name,)


def test_names_ignore_case_spacing_and_units():
    text = table(header=(" TIME (s)", "Heater  Power ", "Tempe\u0301rature [K]"))
    record = read(text, outputs="température", inputs="heater power", time="Time")
    assert_is_the_log(record)
    assert record.output_names == ("température",)
    assert read(text, **BY_INDEX).input_names == ("Heater  Power",)


@pytest.mark.parametrize("header", ["Time (s) Power (W) Temp (C)", "Time  Power 1   Temp  "])
def test_names_with_spaces_between_spaces(header):
    record = read(header + "\n" + table(" ", header=None), outputs="temp", inputs=1, time="time")
    assert_is_the_log(record)


def test_exact_name_wins_over_another_case():
    record = read(table(header=("t", "u", "T")), outputs="T", inputs="u", time="t")
    assert_is_the_log(record)


def test_names_that_look_like_units_or_numbers():
    assert read(insert(table(header=("t", "V", "A")), 1, "s,V,A"), **BY_INDEX).input_names == ("V",)
    assert_is_the_log(read(table(header=("time", "1", "2")), outputs="2", inputs="1", time=0))


@pytest.mark.parametrize("marker", ["", " ", "NaN", "nan", "#N/A", "NA", "n/a", "null", "-", "."])
@pytest.mark.parametrize("row", [0, 2, 5])
@pytest.mark.parametrize("header", ["y;t\n", ""])
def test_cells_that_were_not_measured(marker, row, header):
    cells = ["1,5"] * 6
    cells[row] = marker
    text = header + "".join(f"{cell};{k}\n" for k, cell in enumerate(cells))
    expected = np.where(np.arange(6) == row, np.nan, 1.5)
    assert_array_equal(read(text, outputs=0, dt=1).y[:, 0], expected)


def test_markers_of_the_users_own():
    text = "t,y\n0,OVER\n1,-9999.0\n2,inf\n3,4\n"
    record = read(text, outputs="y", time="t", missing=["over", -9999, "inf", 0])
    assert_array_equal(record.y[:, 0], [np.nan, np.nan, np.nan, 4])


def test_three_decimals_between_semicolons_are_decimals():
    assert_array_equal(read("t;y\n0;1,500\n1;22,250\n", outputs=1, dt=1).y[:, 0], [1.5, 22.25])


def test_one_column():
    for text in ("Outlet temp\n1.5\n2\n", "Outlet temp\n1,5\n2\n", "Outlet temp\n1,5\n2,0\n"):
        record = read(text, outputs=0, dt=1)
        assert_array_equal(record.y[:, 0], [1.5, 2])
        assert record.output_names == ("Outlet temp",)
    assert_array_equal(read("NaN\n1\n2\n", outputs=0, dt=1).y[:, 0], [np.nan, 1, 2])


def test_a_shorter_column_ends_early():
    record = read("t,y,t2,y2\n0,1,0,5\n1,2,1,6\n,,2,7\n", outputs="y", time="t")
    assert_array_equal(record.y[:, 0], [1, 2])


def test_index_column_written_by_pandas():
    text = ",time,power,temp\n" + "".join(f"{k},{','.join(r)}\n" for k, r in enumerate(ROWS))
    assert_is_the_log(read(text, **BY_NAME))
    assert read(text, outputs=3, dt=1).output_names == ("temp",)


AMBIGUOUS = [
    # The file, what the message says, the option that it names, and the outputs given that option.
    ("1,5\n2,25\n", 0, "line 1.*decimal=", {"decimal": ","}, [1.5, 2.25]),
    ("1,5\n2,25\n", 0, "line 1.*delimiter=", {"delimiter": ","}, [1, 2]),
    ("t y\n0 1,500\n1 2,250\n", 1, "line 2.*'1,500'.*decimal=", {"decimal": ","}, [1.5, 2.25]),
    ('t,y\n0.5,"1,500"\n1,950\n', 1, "line 2.*decimal=", {"decimal": "."}, [1500, 950]),
    ("t;y\n0,5;950\n1;1.020\n", 1, "line 3.*decimal=", {"decimal": ","}, [950, 1020]),
    ("t;y\n0;950\n1;1.020\n", 1, "line 3.*decimal=", {"decimal": "."}, [950, 1.02]),
    ("t;y\n0;1,5\n1;2.5\n2;3,5\n", 1, "line 3.*decimal mark", {"skip_lines": [3]}, [1.5, 3.5]),
    ("t,1,2\n0,5,6\n1,7,8\n", 1, "line 1.*header=True", {"header": True}, [5, 7]),
    (",0,1\n0,5,6\n1,7,8\n", 1, "line 1.*header=True", {"header": True}, [5, 7]),
    ("0,1,2\n.5,.6,.7\n", 1, "line 1.*header=False", {"header": False}, [1, 0.6]),
    ("rate,100\n0,5\n1,7\n", 1, r"line 1.*skip_lines=\[1\]", {"skip_lines": [1]}, [5, 7]),
    ("t,y\ndt,0.1\n0,5\n1,7\n", 1, r"line 2.*skip_lines=\[2\]", {"skip_lines": 2}, [5, 7]),
    ("t,y\n0,x1\n1,5\n2,7\n", 1, "line 2.*'x1'.*missing=", {"missing": "x1"}, [np.nan, 5, 7]),
    ("y\nabout 1.5\n5\n7\n", 0, "line 2", {"skip_lines": [2]}, [5, 7]),
    ("t,y\n0,5\nt,y\n1,7\n", 1, r"line 3.*skip_lines=\[3\]", {"skip_lines": [3]}, [5, 7]),
    ("t,u,y\n0,1,5\n1,6\n2,1,7\n", 1, "line 3.*2 cell", {"skip_lines": [3]}, [1, 1]),
    ("t,y\n0,5\n1,6,5\n2,7\n3,8\n", 1, "line 3.*3 cell", {"skip_lines": [3]}, [5, 7, 8]),
    ("t,y,\n0,5,\n1,6,5,\n2,7,\n3,8,\n", 1, "line 3.*4 cell", {"skip_lines": [3]}, [5, 7, 8]),
    ("t,y,n\n0,5,a\n1,6,5,a\n2,7,a\n3,8,a\n", 1, "line 3", {"skip_lines": [3]}, [5, 7, 8]),
    (
        "t,y\n0,5\n1\n2,7\n3",
        1,
        "line 3.*short_rows=",
        {"short_rows": "pad"},
        [5, np.nan, 7, np.nan],
    ),
    ("t,y,\n0,1,5,\n1,2,5,\n", "y", "line 1 has 2 names", {"header": True}, [1, 2]),
    ("y\n12x\n5\n7\n", 0, "line 2", {"skip_lines": [2]}, [5, 7]),
    ("u,y,z\nERR,4,\n1,5,1\n1,7,1\n", "y", "line 2", {"skip_lines": [2]}, [5, 7]),
    ("0 1 5\n1 6\n2 1 7\n", 1, "line 2.*2 cell", {"skip_lines": [2]}, [1, 1]),
    ("t,y\n0,1,5\n1,2,5\n", 1, "line 1 has 2 names.*skip_rows=1", {"skip_rows": 1}, [1, 2]),
    ("t y\n0 1 5\n1 2 5\n", "y", "line 1 has 2 name.*header=True", {"header": True}, [1, 2]),
    ("0:1.5\n1:2.5\n", 1, "delimiter=", {"delimiter": ":"}, [1.5, 2.5]),
    ("x\n" * 1200 + "1\n2\n", 0, "skip_rows=", {"skip_rows": 1199}, [1, 2]),
]


@pytest.mark.parametrize(
    ("text", "column", "message", "option", "expected"), AMBIGUOUS, ids=range(len(AMBIGUOUS))
)
def test_the_option_that_an_error_names_settles_it(text, column, message, option, expected):
    with pytest.raises(ValueError, match=message):
        read(text, outputs=column, dt=1)
    assert_array_equal(read(text, outputs=column, dt=1, **option).y[:, 0], expected)


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "1_000", "5 V", "10²", "(5)", "5-", "0x1F", "#DIV/0!", "1.2.3", "5%"]
)
@pytest.mark.parametrize("line", [2, 4, 7])
def test_a_cell_that_is_no_number_is_never_read_as_one(cell, line):
    text = PLAIN.replace(f",{Y[line - 2]}\n", f",{cell}\n")
    with pytest.raises(ValueError, match=f"line {line}, column 'temp'"):
        read(text, **BY_NAME)


@pytest.mark.parametrize("last", ["Total,14054,1039", "3,1", ",14054,1039,Sum"])
def test_totals_and_half_written_lines_are_left_out_with_a_warning(last):
    with pytest.warns(ps.IdentificationWarning, match="from line 8"):
        assert_is_the_log(read(PLAIN + last, **NO_CLOCK))
    assert_is_the_log(read(PLAIN + last, **NO_CLOCK, skip_footer=1))


def test_rows_above_the_header_are_reported():
    with pytest.warns(ps.IdentificationWarning, match="1 row.*line 1.*skip_rows=1"):
        assert_is_the_log(read("9,9,9\n" + PLAIN, **BY_NAME))
    with pytest.warns(ps.IdentificationWarning, match="2 row.*line 2.*skip_rows=3"):
        assert_is_the_log(read("t,y\n0,5\n1,6\n\n" + PLAIN, **BY_INDEX))


def test_headers_in_another_style_than_their_rows():
    for text in ("# u,y\n1,2\n3,4\n", "# u y\n1.0,2\n3.0,4\n", "u y\n1\t2\n3\t4\n"):
        assert_array_equal(read(text, outputs="y", dt=1).y[:, 0], [2, 4])


def test_a_switch_logged_as_true_and_false():
    record = read("on,y\nTRUE,1\nFalse,2\n", outputs="y", inputs="on", dt=1)
    assert_array_equal(record.u[:, 0], [1, 0])


def test_empty_rows_without_a_clock():
    for text, default in (("a,b\n1,1\n,\n\n3,3\n", [1, np.nan, 3]), ("a\n1\n\n3\n", [1, 3])):
        with pytest.warns(ps.IdentificationWarning, match="line 3.*empty_rows="):
            assert_array_equal(read(text, outputs="a", dt=1).y[:, 0], default)
        assert_array_equal(read(text, outputs="a", dt=1, empty_rows="skip").y[:, 0], [1, 3])
        kept = read(text, outputs="a", dt=1, empty_rows="missing")
        assert_array_equal(kept.y[:, 0], [1, np.nan, 3])


def test_a_missing_input_is_refused_unless_held():
    text = "u,y\n,1\n2,2\n#N/A,3\n4,4\n"
    with pytest.raises(ValueError, match="'u' has no value at line 2.*missing_inputs="):
        read(text, outputs="y", inputs="u", dt=1)
    with pytest.warns(ps.IdentificationWarning, match="2 such cell"):
        record = read(text, outputs="y", inputs="u", dt=1, missing_inputs="hold")
    assert_array_equal(record.u[:, 0], [2, 2, 2, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n", "empty"),
        (b"time,power,temp\n", "no rows of numbers"),
        (b"time,power,temp\n0,1,\n1,1,\n", "'temp' holds no numbers"),
        (b"PK\x03\x04" + bytes(50), "spreadsheet"),
        (bytes(range(256)) * 4, "not text"),
        (PLAIN.encode("utf-16")[:-1], "line 7 is not valid utf-16"),
        (table(header=None), "no header.*by index"),
        (PLAIN.replace("temp", "tmep"), "did you mean 'tmep'"),
        (table(header=("time", "power", "temp", "temp"), end=",1"), r"\[2, 3\] are all named"),
    ],
    ids=range(10),
)
def test_files_that_hold_no_such_record(content, message):
    with pytest.raises(ValueError, match=message):
        read(content, **BY_NAME)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"time": None}, ValueError, "time .* or dt"),
        ({"dt": 1}, ValueError, "not both"),
        ({"time": None, "dt": 0}, ValueError, "dt must be greater"),
        ({"outputs": []}, ValueError, "at least one"),
        ({"outputs": 3}, ValueError, "no column 3.*0 to 2"),
        ({"outputs": -1}, ValueError, "at least 0"),
        ({"outputs": 1.0}, TypeError, "name or 0-based index"),
        ({"outputs": {1, 2}}, TypeError, "in order"),
        ({"outputs": 1}, ValueError, "twice"),
        ({"header": 0}, TypeError, "header must be True, False"),
        ({"delimiter": ", "}, ValueError, "one character"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"encoding": "klingon"}, ValueError, "encoding must"),
        ({"skip_rows": 7}, ValueError, "leave none"),
        ({"skip_lines": [8]}, ValueError, "has 7 lines"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        read(PLAIN, **BY_NAME | arguments)


def test_paths_and_streams(tmp_path):
    path = tmp_path / "測定 (copy).CSV"
    path.write_text(PLAIN)
    for source in (path, str(path), io.StringIO(PLAIN)):
        assert_is_the_log(ps.read_csv(source, **BY_NAME))
    with pytest.raises(ValueError, match="copy.*no column 'x'"):
        ps.read_csv(path, outputs="x", dt=1)
    with pytest.raises(FileNotFoundError):
        ps.read_csv(tmp_path / "absent.csv", **BY_NAME)
    with pytest.raises(TypeError, match="path must be"):
        ps.read_csv(0, **BY_NAME)


def test_a_long_file_is_exact_and_its_faults_are_placed():
    values = np.random.default_rng(0).standard_normal(6000) * np.logspace(-30, 30, 6000)
    lines = ["t,y", *(f"{k},{value!r}" for k, value in enumerate(values.tolist()))]
    lines[2500:2500] = ["", "# refilled"]
    assert_array_equal(read("\n".join(lines), outputs="y", time="t").y[:, 0], values)
    lines[5000] += "x"
    with pytest.raises(ValueError, match="line 5001,"):
        read("\n".join(lines), outputs="y", time="t")


@pytest.mark.filterwarnings("ignore::pysysid.IdentificationWarning")
def test_damaged_files_give_a_record_or_a_value_error():
    rng = np.random.default_rng(1)
    dated = "date time y\n" + "".join(f"13/01/24 10:00:0{k} {k}\n" for k in range(6))
    texts, outcomes = [dated] * 8 + list(SAME.values()), set()
    for _ in range(600):
        chars = list(texts[rng.integers(len(texts))])
        for _ in range(rng.integers(1, 6)):
            at = rng.integers(len(chars) + 1)
            chars[at : at + rng.choice([0, 1, 1, 30])] = rng.choice(list(',;\t "\n#.:/-e9'))
        columns = [BY_NAME, BY_INDEX, NO_CLOCK, {"outputs": 2, "time": 0}][rng.integers(4)]
        try:
            outcomes.add(type(read("".join(chars), **columns)))
        except ValueError as error:
            assert any(word in str(error) for word in ("line", "column", "no rows", "not text")), (
                error
            )
            outcomes.add(ValueError)
    assert outcomes == {ps.Record, ValueError}
