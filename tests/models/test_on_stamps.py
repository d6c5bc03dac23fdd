"""Simulating continuous models on stamps and with each hold."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support.stamped import HOLDS, random_model, unrolled

import pysysid as ps
from pysysid.models.hold import input_polynomials


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("n", [1, 3, 6])
def test_simulation_is_that_of_the_matrix_exponential(simd, hold, n):
    rng = np.random.default_rng(n)
    model = random_model(rng, n, Q=None)
    t = np.cumsum(rng.uniform(0.2, 0.5, 300) * (rng.random(300) > 0.05))
    record = ps.Record(np.zeros((300, 2)), np.sin(t[:, None] * [1, 2]), t=t, hold=hold)
    x0, (truth, ones) = rng.normal(size=n), unrolled(model, record)
    assert_allclose(model.simulate(record, x0), truth.simulate(ones, x0), atol=1e-11)
    assert np.array_equal(model.simulate(record.u, x0, t=t, hold=hold), model.simulate(record, x0))


HARD = {
    "stiff": [[-1e7, 1e7], [1e-2, -2e-2]],
    "integrators": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "repeated": [[-0.01, 1, 0], [0, -0.01, 1], [0, 0, -0.01]],
    "ringing": [[0, 1], [-400, -0.01]],
    "badly scaled": [[-1e-3, 1e-9], [-1e7, -2e-3]],
}


@pytest.mark.parametrize("name", HARD)
def test_hard_models_and_long_gaps_keep_their_digits(simd, name):
    A = np.array(HARD[name], float)
    intervals = np.random.default_rng(0).uniform(0.01, 0.1, 2000)
    intervals[[500, 1500]] = 100.0, 1e-9
    t, n = np.r_[0, np.cumsum(intervals)], len(A)
    states = ps.StateSpace(A, np.eye(n)[-1], dt=0).simulate(t, np.ones(n), t=t, hold="linear")
    ramp = np.zeros((n + 2, n + 2))
    ramp[:n, :n], ramp[n - 1, n], ramp[n, n + 1] = A, 1, 1
    for k in (1, 499, 501, 2000):
        with mpmath.workdps(50):
            exact = mpmath.expm(mpmath.matrix(ramp) * t[k]) * mpmath.matrix([1] * n + [0, 1])
        error = states[k] - np.array(exact.tolist(), float)[:n, 0]
        assert np.all(abs(error) <= 1e-11 * abs(states[: k + 1]).max(axis=0))


def test_a_stiff_model_with_coupled_states_keeps_its_digits(simd):
    rod = 2500 * (np.eye(20, k=1) - 2 * np.eye(20) + np.eye(20, k=-1))
    t = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.001, 0.01, 5000))] * 10
    rates, shapes = np.linalg.eigh(rod)
    settling = np.exp(np.outer(t, rates)) * shapes.sum(axis=0) @ shapes.T
    model = ps.StateSpace(rod, -rod.sum(axis=1), dt=0)
    assert_allclose(model.simulate(np.ones(len(t)), t=t), 1 - settling, atol=1e-12)


def test_linear_hold_is_scipys_lsim():
    rng = np.random.default_rng(0)
    model, u = random_model(rng).replace(u0=None, y0=None), rng.normal(size=(100, 2))
    expected = scipy.signal.lsim(model.to_scipy(), u, 0.3 * np.arange(100))[1]
    assert_allclose(model.simulate(u, dt=0.3, hold="linear"), expected, atol=1e-12)


def test_smooth_hold_gives_the_frequency_response():
    model, t = ps.TransferFunction([1, 3], [1, 1, 4], dt=0, delay=0.73), 0.4 * np.arange(400)
    expected = (model.frequency_response([1.5])[0, 0, 0] * np.exp(1.5j * t)).imag
    y = model.simulate(np.sin(1.5 * t), dt=0.4, hold="smooth")[:, 0]
    assert_allclose(y[150:-40], expected[150:-40], atol=1e-7)


@pytest.mark.parametrize("delay", [0.05, 1.0, 3.37, 1e3])
def test_dead_time_on_stamps_is_a_sum_of_step_responses(delay):
    rng = np.random.default_rng(0)
    model = ps.TransferFunction([0.5, 1, 2], [1, 1, 4], dt=0, delay=delay, u0=1, y0=5)
    t, u = np.cumsum(rng.integers(0, 4, 80) * 0.25), rng.normal(size=80)
    steps = model.step_response((t[:, None] - t).ravel()).reshape(80, 80)
    expected = 5 + steps @ np.diff(u, prepend=1)
    assert_allclose(model.simulate(u, t=t + 1e6)[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("hold", HOLDS)
def test_a_pure_delay_gives_the_input_between_its_samples(hold):
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1, 50))
    c = input_polynomials(np.sin(t)[:, None], t, hold)[:-1, :, 0]
    powers = np.vander(1 - 0.3 / np.diff(t), c.shape[1], increasing=True)
    y = ps.TransferFunction(1, 1, dt=0, delay=0.3).simulate(np.sin(t), t=t, hold=hold)
    assert_allclose(y[:, 0], np.r_[0, (c * powers).sum(axis=1)], atol=1e-12)


def test_a_time_varying_model_runs_on_stamps():
    rates, t = np.array([1.0, 2, 3, 4]), np.array([0, 0.5, 0.7])
    model = ps.StateSpace(-rates[:, None, None], dt=0)
    assert_allclose(model.simulate(x0=1, t=t)[:, 0], np.exp([0, -0.5, -0.9]))


def test_times_may_be_dates_or_durations():
    model, u = ps.TransferFunction(1, [1, 1], dt=0), [1, 2, 0]
    durations = pd.to_timedelta([0, 250, 1750], "ms")
    seconds, dates = [0, 0.25, 1.75], pd.Timestamp("2024-03-01", tz="CET") + durations
    for t in (durations, dates, pd.Series(dates), durations.to_numpy()):
        assert_allclose(model.simulate(u, t=t), model.simulate(u, t=seconds))
        assert_allclose(model.step_response(t), model.step_response(seconds))


def test_overflow_names_its_step():
    with pytest.raises(ps.NumericalError) as caught:
        ps.StateSpace(1.0, dt=0).simulate(x0=1, t=[0, 1, 3, 1000, 1001])
    assert caught.value.step == 2


@pytest.mark.parametrize(
    ("dt", "arguments", "message"),
    [
        (0, {"t": [0, 2, 1]}, "must not decrease"),
        (0, {"t": [0, 1]}, "t must have shape"),
        (0, {"t": [0, 1, 3], "dt": 1}, "dt must be None"),
        (0, {"dt": 1, "hold": "cubic"}, "hold must be one of"),
        (0, {"hold": "linear"}, "needs dt="),
        (1, {"t": [0, 1, 3]}, "need a continuous model"),
        (1, {"u": ps.Record([1, 2, 3], [1, 2, 3], t=[0, 1, 3])}, r"record.resample\(1\)"),
    ],
)
def test_bad_times_are_refused(dt, arguments, message):
    with pytest.raises(ValueError, match=message):
        ps.StateSpace(-0.5, 1.0, dt=dt).simulate(**{"u": [1, 2, 3]} | arguments)
