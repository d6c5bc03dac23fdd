import csv
import inspect
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import pysysid as ps
from pysysid import cli
from pysysid.cli import demo, log_file
from pysysid.cli.tables import write_csv
from pysysid.cli.wording import in_flags

PLANT = ps.StateSpace(0.8, 0.4, 2, dt=0.5, Q=1e-4, R=1e-2, u0=1, y0=20)
COLUMNS = "--time t --input u --output y"


@pytest.fixture(autouse=True)
def record(tmp_path, monkeypatch):
    """A working directory with log.csv and model.json."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 2, 30), 5)
    record = ps.Record(PLANT.simulate(u)[:, 0] + rng.normal(0, 0.02, 150), u, dt=0.5)
    np.savetxt("log.csv", np.column_stack([record.t, u, record.y]), header="t u y")
    ps.save(PLANT, "model.json")
    return record


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        try:
            found = cli.main(line.split())
        except SystemExit as stop:
            found = stop.code
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


def parse(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def test_fit_checks_on_the_last_third_and_saves_a_model_of_the_whole_log(run, record):
    out = run(f"fit log.csv {COLUMNS} --save new.json --plot fit.png").out
    assert re.search(r"order +1\n", out) and re.search(r"pole\n.* 0\.(79|80)\d*\n", out)
    trial = ps.fit_state_space(record[:100]).model
    assert "last 50 held back" in out
    assert re.search(rf"y +\S+% +\S+ +{ps.compare(trial, record[100:]).fit[0]:.1f}%", out)
    assert_allclose(ps.load("new.json").A, ps.fit_state_space(record, 1).model.A, rtol=1e-12)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_fit_without_inputs_is_judged_by_prediction(run):
    out = run("fit log.csv --dt 1 --output 2 --order 2 --holdout 0").out
    assert "No samples were held back" in out and "predicted one step ahead" in out


def test_a_transfer_function_is_fitted_and_then_filters(run, record):
    run(f"fit log.csv {COLUMNS} --transfer-function --save tf.json")
    model = ps.load("tf.json")
    assert_allclose([*model.poles, model.dc_gain().item()], [np.log(0.8) / 0.5, 4], rtol=0.02)
    out, err = run(f"filter tf.json log.csv {COLUMNS}")
    assert err.startswith("pysysid: warning: a TransferFunction has no noise model")
    assert_allclose(parse(out)["y_filtered"][10:], PLANT.simulate(record.u)[10:, 0], atol=0.04)


def test_a_step_that_precedes_the_log(run):
    noise = np.random.default_rng(1).normal(0, 1e-3, 90)
    step = 6 * (1 - 0.9 ** np.maximum(np.arange(90) - 3, 0)) + noise
    np.savetxt("step.txt", np.column_stack([np.full(90, 2), step]))
    line = "fit step.txt --dt 1 --input 0 --output 1 --poles 1 --discrete --delay 3 --save tf.json"
    assert "--input-before" in run(line, 1).err
    assert "go by its RMS error" in run(line + " --input-before 0").out
    model = ps.load("tf.json")
    assert_allclose([*model.poles, model.dc_gain().item(), model.delay], [0.9, 3, 3], rtol=0.01)


@pytest.mark.parametrize(("flag", "verb"), [("", "filter"), ("--smooth", "smooth")])
def test_filter_writes_the_librarys_estimates_exactly(run, record, flag, verb):
    out, err = run(f"filter model.json log.csv {COLUMNS} --std {flag}")
    table, result = parse(out), getattr(ps.KalmanFilter(PLANT), verb)(record)
    assert table.dtype.names == ("time", f"y_{verb}ed", "x1", f"y_{verb}ed_std", "x1_std")
    assert_array_equal(table["time"], record.t)
    assert_array_equal(table["x1"], result.x[:, 0])
    assert_allclose(table[f"y_{verb}ed"], 20 + 2 * result.x[:, 0], rtol=1e-14)
    assert_allclose(table[f"y_{verb}ed_std"], 2 * result.std[:, 0], rtol=1e-14)
    assert not err


def test_filter_takes_input_errors_as_the_process_noise(run, record):
    ps.save(model := PLANT.replace(Q=None, input_cov=0.01), "model.json")
    out, err = run(f"filter model.json log.csv {COLUMNS}")
    same = model.replace(Q=0.4**2 * 0.01, input_cov=None)
    assert_allclose(parse(out)["x1"], ps.KalmanFilter(same).filter(record).x[:, 0], atol=1e-12)
    assert not err


def test_a_saved_filter_runs_from_its_own_prior(run, record):
    model = ps.NonlinearModel(
        lambda x, u: 0.8 * x + u, lambda x, u: np.exp(x), n_states=1, n_inputs=1, dt=0.5, Q=1, R=1
    )
    ps.save(model, "model.json")
    assert "needs a prior" in run(f"filter model.json log.csv {COLUMNS}", 1).err
    ps.save(extended := ps.ExtendedKalmanFilter(model, [3], 1), "model.json")
    table = parse(run(f"filter model.json log.csv {COLUMNS} --plot out.svg").out)
    assert_allclose(table["y_filtered"], np.exp(extended.filter(record).x[:, 0]), rtol=1e-13)
    assert b"<svg" in Path("out.svg").read_bytes()


def test_a_model_without_noise(run):
    ps.save(PLANT.replace(Q=None, R=None), "model.json")
    assert "--fit-noise" in run(f"filter model.json log.csv {COLUMNS}", 1).err
    assert len(parse(run(f"filter model.json log.csv {COLUMNS} --fit-noise").out)) == 150


def test_a_message_names_the_flag_that_settles_it_and_warnings_take_one_line(run):
    Path("odd.csv").write_text("t;u;y\n01/03/2024;1;OVER\n02/03/2024;1;2\n04/03/2024;1;3\n")
    ps.save(PLANT.replace(dt=86400), "model.json")
    line = f"filter model.json odd.csv {COLUMNS}"
    assert "--missing 'OVER'" in run(line, 1).err
    assert "--day-first or --month-first" in run(line + " --missing OVER", 1).err
    out, err = run(line + " --missing OVER --day-first")
    assert re.fullmatch(r"pysysid: warning: odd.csv: 1 dropped sample.*\n", err)
    assert len(parse(out)) == 4


def test_every_option_of_read_csv_has_a_flag():
    assert {"path", *log_file._OPTIONS} == set(inspect.signature(ps.read_csv).parameters)
    advice = 'skip_rows=2 and header=True, skip_lines=[4], decimal="," or encoding=...; dt=3'
    flags = '--skip-rows 2 and --header, --skip-lines 4, --decimal "," or --encoding; dt=3'
    assert in_flags(advice) == flags


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("fit log.csv --output y", 2, "--time --dt is required"),
        (f"fit log.csv {COLUMNS} --dt 1", 2, "not allowed with"),
        (f"fit log.csv {COLUMNS} --delay soon", 2, "a time or auto"),
        (f"fit absent.csv {COLUMNS}", 1, "absent.csv: No such file"),
        ("fit log.csv --time t --output z", 1, "no column 'z'"),
        ("fit log.csv --dt nan --output y", 1, "dt must be finite"),
        (f"fit log.csv {COLUMNS} --order 0 --save model.json", 1, "order must be at least 1"),
        (f"fit log.csv {COLUMNS} --order 90 --save model.json", 1, "too few samples"),
        (f"fit log.csv {COLUMNS} --holdout 1", 1, "--holdout must"),
        (f"fit log.csv {COLUMNS} --holdout 0.999", 1, "too few samples"),
        (f"fit log.csv {COLUMNS} --holdout 0.97", 1, "only in the held-back"),
        (f"fit log.csv {COLUMNS} --save ./log.csv", 1, "would overwrite"),
        (f"fit log.csv {COLUMNS} --save a.png --plot a.png", 1, "would overwrite"),
        (f"fit log.csv {COLUMNS} --save no/m.json", 1, "folder does not exist"),
        (f"fit log.csv {COLUMNS} --save .", 1, "not a folder"),
        (f"fit log.csv {COLUMNS} --save model.json --plot fit.doc", 1, "must end in .png"),
        (f"fit log.csv {COLUMNS} --poles 1 --zeros 2", 1, "--zeros must be at most --poles"),
        (f"fit log.csv {COLUMNS} --poles 1 --order 2", 1, "give one"),
        (f"fit log.csv {COLUMNS} --poles 1 --no-refine", 1, "--no-refine applies"),
        ("fit log.csv --dt 1 --output y --transfer-function", 1, "one --output and at least"),
        (f"filter log.csv model.json {COLUMNS}", 1, "not a file written by"),
        ("filter model.json log.csv --time t --output y", 1, "give 1 and 0"),
        ("filter model.json log.csv --dt 1 --input u --output y", 1, "dt = 0.5.*dt = 1"),
        ("demo --directory log.csv", 1, "log.csv: "),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, line, status, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(line, status)
    assert re.fullmatch(f"pysysid: error: .*{message}.*\n", err)
    assert not out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("delimiter", ",;\t")
def test_column_names_stay_text_in_a_spreadsheet(delimiter):
    names = ["=1+1", "+a", "-b", "@c", " \t=d", "e;=f", "g\n=h", "i,=j", 'k"l']
    write_csv(text := io.StringIO(), np.zeros(1), names, [np.ones((1, len(names)))])
    header, row = csv.reader(io.StringIO(text.getvalue()), delimiter=delimiter)
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in header)
    assert delimiter != "," or len(header) == len(row) == 10


def test_standard_input_and_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "pysysid", "filter", "model.json", "-", *COLUMNS.split()]
    log = Path("log.csv").read_bytes()
    done = subprocess.run(command, input=log, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_demo_recovers_its_plant_and_says_that_it_is_simulated(run):
    out, err = run("demo --directory a/b")
    assert out.startswith("SIMULATED") and not err
    assert out.startswith(Path("a/b/report.txt").read_text())
    assert_allclose(ps.load("a/b/model.json").poles, demo._plant().poles, atol=0.01)
    errors = np.array(re.findall(r"sensor (\S+) +filter (\S+)", out), float)
    assert errors.shape == (2, 2) and (errors[:, 1] < errors[:, 0] / 1.5).all()
    assert {path.name for path in Path("a/b").glob("*.png")} == {"fit.png", "filter.png"}


def test_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "No pictures" in run("demo").out
    assert "'plot' extra" in run(f"fit log.csv {COLUMNS} --plot fit.png", 1).err


def test_a_real_heater_log_from_fit_to_filter(run, data_dir):
    log = (data_dir / "step_tclab_apmonitor" / "data.txt").read_bytes()
    Path("heater.txt").write_bytes(log)
    columns = "heater.txt --time 0 --input 1 2 --output 3 4"
    run(f"fit {columns} --save heater.json")
    estimates = np.loadtxt(run(f"filter heater.json {columns}").out.splitlines()[1:], delimiter=",")
    measured = np.loadtxt("heater.txt", delimiter=",", skiprows=1)
    assert (np.std(estimates[:, 1:3] - measured[:, 3:], axis=0) < 0.3).all()


@pytest.fixture
def uneven():
    """uneven.csv, of the plant with a stretch at twice the rate. Gives its t and true y."""
    t = np.r_[0:40:0.5, 40:50:0.25, 50:100:0.5]
    rng = np.random.default_rng(1)
    u, y = rng.uniform(0, 2, 40)[(t // 2.5).astype(int)], np.full(len(t), 20.0)
    for k, step in enumerate(np.diff(t)):
        y[k + 1] = y[k] + (16 + 4 * u[k] - y[k]) * (1 - 0.8 ** (2 * step))
    np.savetxt("uneven.csv", np.c_[t, u, y + rng.normal(0, 0.02, len(t))], header="t u y")
    return t, y


def test_a_discrete_model_resamples_an_uneven_log(run, uneven):
    said = "resampled at dt = 0.5"
    err = run(f"fit uneven.csv {COLUMNS} --order 1 --save new.json").err
    assert err.count(said) == 1 and "--resample" in err
    assert_allclose(ps.load("new.json").poles, 0.8, rtol=0.01)
    out, err = run(f"filter new.json uneven.csv {COLUMNS}")
    assert said in err and parse(out)["time"].tolist() == np.arange(0, 100, 0.5).tolist()
    assert said not in run(f"filter new.json uneven.csv {COLUMNS} --resample 0.5").err


def test_a_continuous_model_keeps_the_stamps_of_an_uneven_log(run, uneven):
    out, err = run(f"fit uneven.csv {COLUMNS} --poles 1 --save tf.json --plot fit.png")
    assert "own stamps" in out and "resampled" not in err
    assert_allclose(ps.load("tf.json").poles, np.log(0.8) / 0.5, rtol=0.01)
    table = parse(run(f"filter tf.json uneven.csv {COLUMNS} --smooth --std --plot out.png").out)
    assert_array_equal(table["time"], uneven[0])
    assert_allclose(table["y_smoothed"], uneven[1], atol=0.04)


def test_a_dead_time_is_filtered_on_the_stamps(run, uneven):
    ps.save(ps.TransferFunction(4, [2.24, 1], dt=0, delay=0.01, u0=1, y0=20), "tf.json")
    table = parse(run(f"filter tf.json uneven.csv {COLUMNS}").out)
    assert_allclose(table["y_filtered"], uneven[1], atol=0.08)


def test_hold_reaches_the_filter(run, record):
    model = ps.StateSpace(-0.4, 0.8, 2, dt=0, Q=1e-4, R=1e-2, u0=1, y0=20)
    ps.save(model, "plant.json")
    table = parse(run(f"filter plant.json log.csv {COLUMNS} --hold linear").out)
    ramps = ps.Record(record.y, record.u, dt=0.5, hold="linear")
    assert_allclose(table["x1"], ps.KalmanFilter(model).filter(ramps).x[:, 0], rtol=1e-9)


def test_a_process_model_is_fitted_and_filters_with_its_own_noise(run):
    rng = np.random.default_rng(0)
    u, e = rng.normal(size=(300, 2)), 0.1 * rng.normal(size=300)
    y = lfilter([0, 0, 0, 1], [1, -0.5], u[:, 0]) + lfilter([0, 0.2], [1, -1], u[:, 1])
    np.savetxt("two.txt", np.c_[y + lfilter([1], [1, -0.8], e), u])
    log = "two.txt --dt 1 --output 0 --input 1 2"
    flags = "--discrete --poles 1,1 --delay auto,0 --integrator 0,1 --noise 0,1"
    out, _ = run(f"fit {log} {flags} --save two.json")
    model = ps.load("two.json")
    assert "it integrates" in out and list(model.delay) == [2, 0]
    assert_allclose(np.sort(model.poles.real), [0.5, 0.8, 1], atol=0.06)
    assert run(f"filter two.json {log}")[1] == ""
