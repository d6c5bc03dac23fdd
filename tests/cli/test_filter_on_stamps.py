"""The filter command on a log whose stamps are uneven."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps
from pysysid import cli

SPRING = ps.StateSpace([[0, 1], [-4, -1]], [0, 1], [1, 0], dt=0, Q=[0, 1e-3], R=1e-4)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Filters a log of `plant` with `model`; gives the log, the table and the warnings."""
    monkeypatch.chdir(tmp_path)

    def run(plant, model, hold):
        rng = np.random.default_rng(0)
        t, u = np.cumsum(rng.uniform(0.05, 0.4, 200)), rng.normal(size=200)
        y = plant.simulate(u, t=t, hold=hold)[:, 0] + 0.01 * rng.normal(size=200)
        np.savetxt("log.csv", np.column_stack([t, u, y]), header="t u y")
        ps.save(model, "model.json")
        line = f"filter model.json log.csv --time t --input u --output y --hold {hold} --smooth"
        assert cli.main([*line.split(), "--plot", "out.png"]) == 0
        out, err = capsys.readouterr()
        table = np.genfromtxt(io.StringIO(out), delimiter=",", names=True)
        return ps.Record(y, u, t=t, hold=hold), table, err

    return run


def test_a_continuous_model_runs_on_the_stamps(run):
    record, table, err = run(SPRING, SPRING, "linear")
    assert not err
    assert_allclose(table["time"], record.t)
    assert_allclose(table["x2"], ps.KalmanFilter(SPRING).smooth(record).x[:, 1], atol=1e-12)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_dead_time_is_honoured(run, hold):
    model = ps.TransferFunction([1, 2], [1, 1, 4], dt=0, delay=0.73, u0=0.5, y0=3)
    record, table, _ = run(model, model, hold)
    assert_allclose(table["time"], record.t)
    later = record.t >= record.t[0] + model.delay
    assert_allclose(table["y_smoothed"][later], model.simulate(record)[later, 0], atol=0.01)
    assert_allclose(table["y_smoothed"][~later], record.y[~later, 0])


def test_a_state_space_model_keeps_its_dead_time(run):
    model = SPRING.replace(D=0.5, delay=0.73)
    record, table, err = run(model, model, "linear")
    assert not err and table.dtype.names == ("time", "y_smoothed", "x1", "x2")
    assert_allclose(table["y_smoothed"], model.simulate(record)[:, 0], atol=0.03)


def test_a_discrete_model_says_that_it_resamples(run):
    _, table, err = run(SPRING, SPRING.discretize(0.25), "zero")
    assert "resampled at dt = 0.25" in err
    assert_allclose(np.diff(table["time"]), 0.25)
