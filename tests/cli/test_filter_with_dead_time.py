"""The filter command behind a dead time, on a log that begins amid operation."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps
from pysysid import cli

LINE = "filter model.json log.csv --dt 1 --input 0 --output 1 --std"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Filters a log of `model`, whose input is far from u0; gives the log and the table."""
    monkeypatch.chdir(tmp_path)

    def run(model, length, *flags):
        rng = np.random.default_rng(0)
        u = 50 + rng.normal(size=2 * length)
        y = model.simulate(u, dt=1)[:, 0] + 0.1 * rng.normal(size=len(u))
        record = ps.Record(y[length:], u[length:], dt=1)
        np.savetxt("log.csv", np.hstack([record.u, record.y]))
        ps.save(model, "model.json")
        assert cli.main([*LINE.split(), *flags]) == 0
        return record, np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1)

    return run


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("delay", [3.0, 2.4])
def test_the_columns_are_those_of_a_state_for_each_sample(run, verb, delay):
    model = ps.TransferFunction(1, [5, 1], dt=0, delay=delay, u0=1, y0=2)
    record, table = run(model, 200, *["--smooth"] * (verb == "smooth"))
    dense = ps.fit_noise(model, record).model
    result = getattr(ps.KalmanFilter(dense), verb)(record)
    assert table.shape == (200, 11)
    assert_allclose(table[:, 1], (dense.y0 + result.x @ dense.C.T)[:, 0], atol=1e-3)
    assert_allclose(table[3:, 3:6], result.x[3:, 1:], atol=1e-6)
    assert_allclose(table[4:, 7:], result.std[4:], rtol=0.02, atol=1e-6)
    assert_allclose(table[:3, 6], np.sqrt(dense.R.item()), rtol=0.02)
    assert np.isinf(table[:3, 7:9]).all()


def test_a_long_delay_is_not_carried_as_states(run):
    record, table = run(ps.TransferFunction(0.1, [1, -0.9], dt=1, delay=150), 400)
    assert table.shape == (400, 305) and abs(table[:, 1] - record.y[:, 0]).max() < 0.5


def test_a_log_must_outlast_the_dead_time(run, capsys):
    model = ps.StateSpace(-0.1, 0.1, dt=0, Q=1e-4, R=0.01, delay=20.5)
    record, table = run(model, 60, "--plot", "out.png")
    assert table.shape == (60, 5) and abs(table[:, 1] - record.y[:, 0]).max() < 0.5
    ps.save(model.replace(delay=60), "model.json")
    assert cli.main(LINE.split()) == 1 and "longer than" in capsys.readouterr().err
