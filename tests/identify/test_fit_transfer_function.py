import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from support.siso_experiments import (
    EXAMPLE,
    armax,
    experiment,
    held_noise,
    sampled_response,
    steady_sine,
)

import pysysid as ps


def test_it_finds_the_least_squares_optimum_and_its_standard_errors():
    y, u = experiment(0)

    def errors(p):
        return sampled_response(p[2:4], [1, *p[:2]], u, 0.1) + p[4] - y

    oracle = scipy.optimize.least_squares(errors, [*EXAMPLE, 0])
    variances = 2 * oracle.cost / 1995 * np.diag(np.linalg.inv(oracle.jac.T @ oracle.jac))
    fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 2, u_before=0)
    assert_allclose(fit.parameters, oracle.x[:4], rtol=1e-3)
    assert_allclose(fit.std, np.sqrt(variances[:4]), rtol=0.01)
    assert "time constant" in pickle.loads(pickle.dumps(fit)).summary()


@pytest.mark.parametrize(
    ("num", "den"),
    [
        ([1, 4], [1, 0.05, 4]),
        ([-3, 6], [1, 5, 4]),
        ([2], [1, 1, 0]),
        ([1, 3], [1, 1]),
        ([2], [1, 0, 0]),
        ([1, 1, 30], [1, 2.4, 18.8, 32.8, 32]),
    ],
)
@pytest.mark.parametrize(("time", "gain"), [(1, 1), (1e-5, 1e8)])
def test_exact_data_from_a_moving_plant_with_offsets(num, den, time, gain):
    y, u = experiment(1, 700, 0.0, num, den)
    y[[300, 301, 450]] = np.nan
    record = ps.Record(gain * (y + 20), u + 7, dt=0.1 * time)[203:]
    fit = ps.fit_transfer_function(record, len(den) - 1, len(num) - 1)
    s = 1j * np.array([0.2, 1, 5])
    expected = gain * np.polyval(num, s) / np.polyval(den, s)
    assert_allclose(fit.model.frequency_response(s.imag / time).ravel(), expected, rtol=1e-5)
    misfit = fit.model.simulate(record, fit.x0) - record.y
    assert np.nanmax(np.abs(misfit)) < 1e-5 * np.nanstd(record.y)


def test_a_plant_that_starts_at_rest_needs_no_initial_state():
    y, u = experiment(0, 300, 0.0)
    model = ps.fit_transfer_function(ps.Record(y + 20, u + 7, dt=0.1), 2).model
    assert_allclose([model.u0, model.y0], [7, 20])


@pytest.mark.parametrize("delay", ["auto", 1.23])
@pytest.mark.parametrize("start", [0, 203])
def test_a_fractional_delay(delay, start):
    rng = np.random.default_rng(0)
    u = held_noise(rng, 1000)
    y = sampled_response([3, 6], [1, 5, 4], u, 0.1, 123) + 0.01 * rng.standard_normal(1000)
    fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1)[start:], 2, delay=delay)
    truth = [*EXAMPLE, 1.23][: len(fit.parameters)]
    assert (np.abs(fit.parameters - truth) < 3.5 * fit.std).all()
    assert (fit.std < 0.02 * np.array(truth)).all()
    assert_allclose(fit.noise_variance, 1e-4, rtol=0.15)


def test_a_discrete_model_with_a_delay():
    y, u = armax(0, 600, noise=0.0)
    record = ps.Record(y[:-4], u[4:], dt=0.5)
    fit = ps.fit_transfer_function(record, 2, delay="auto", continuous=False)
    assert_allclose(fit.parameters, [-1.5, 0.7, 1, -0.5], rtol=1e-7)
    assert (fit.model.dt, fit.model.delay) == (0.5, 2.0)


@pytest.mark.parametrize(
    ("num", "den"), [([2], [1, 1]), ([4], [1, 1, 4]), ([3, 6], [1, 5, 4]), ([2, 9], [1, 3, 11, 9])]
)
def test_the_orders_are_chosen(num, den):
    fit = ps.fit_transfer_function(ps.Record(*experiment(2, 500, 0.03, num, den), dt=0.1))
    assert (fit.order, len(fit.model.num)) == (len(den) - 1, len(num))


def test_standard_errors_hold_for_coloured_noise():
    scores = []
    for seed in range(20):
        y, u = experiment(seed, 1000, 0.0, [2], [1, 1])
        noise = scipy.signal.lfilter(
            [0.05], [1, -0.9], np.random.default_rng(99 + seed).normal(size=1000)
        )
        fit = ps.fit_transfer_function(ps.Record(y + noise, u, dt=0.1), 1, u_before=0)
        scores.append((fit.parameters - [1, 2]) / fit.std)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4  # white-noise formulas give about 3


def test_a_single_step_with_or_without_samples_before_it():
    u = np.append(np.zeros(10), np.ones(190))
    y = 20 + sampled_response([2], [3, 1], 4 * u, 0.1, 55)
    record = ps.Record(y, 30 + 4 * u, dt=0.1)
    for data, options in [(record, {}), (record[10:], {"u_before": 30})]:
        fit = ps.fit_transfer_function(data, delay="auto", **options)
        assert_allclose(fit.parameters, [1 / 3, 2 / 3, 0.55], rtol=1e-6)
        assert_allclose([fit.model.u0, fit.model.y0], [30, 20], rtol=1e-6)
    with pytest.raises(ValueError, match="u_before"):
        ps.fit_transfer_function(record[10:], 1)


def test_steps_from_different_levels():
    y = sampled_response([2], [3, 1], np.ones(100), 0.1)
    records = [
        ps.Record(5 + 2 * a + b * y, np.full(100, a + b), dt=0.1) for a, b in [(0, 1), (4, -2)]
    ]
    fit = ps.fit_transfer_function(records, 1, u_before=[0, 4])
    assert_allclose(fit.parameters, [1 / 3, 2 / 3], rtol=1e-7)
    assert_allclose(fit.model.simulate(records[1], fit.x0[1]), records[1].y, rtol=1e-7)


def test_separate_experiments():
    records = [ps.Record(y, [0, 0, 0], dt=1) for y in ([8, 4, 2], [100, 50, 25])]
    with pytest.warns(ps.IdentificationWarning, match="only the poles"):
        assert_allclose(ps.fit_transfer_function(records, 1, continuous=False).model.poles, [0.5])
    whole = ps.Record(*experiment(0, 500, 0.0), dt=0.1)
    fit = ps.fit_transfer_function([whole[300:], whole[50:120]], 2)
    assert_allclose(fit.parameters, EXAMPLE, rtol=1e-6)
    assert fit.x0.shape == (2, 2)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_surplus_pair_is_reported_and_stable(noise):
    fit = ps.fit_transfer_function(ps.Record(*experiment(0, 2000, noise), dt=0.1), 3)
    assert fit.model.is_stable()
    assert fit.surplus.shape == (1, 2)
    assert "cancel" in fit.summary()


def test_doubtful_fits_warn():
    def warnings_of(y, u, *orders):
        with pytest.warns(ps.IdentificationWarning) as caught:
            fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), *orders)
        return " ".join(str(each.message) for each in caught), fit

    assert "poor excitation" in warnings_of(*steady_sine(), 2)[0]
    assert "poor excitation" in warnings_of(*steady_sine(300))[0]
    assert "chance" in warnings_of(*np.random.default_rng(0).normal(size=(2, 300)), 1)[0]
    text, fit = warnings_of(*experiment(0, 150, 0.01, [1], [1, -0.5]), 1)
    assert "unstable" in text
    assert_allclose(fit.model.poles, [0.5], rtol=1e-3)


def test_a_search_cut_short_warns(monkeypatch):
    monkeypatch.setattr("pysysid.identify.transfer.refine.MAX_ITERATIONS", 1)
    with pytest.warns(ps.IdentificationWarning, match="did not converge"):
        ps.fit_transfer_function(ps.Record(*experiment(0, 300, 0.0), dt=0.1), 2, delay=0.05)


def test_bad_arguments():
    record = ps.Record(*experiment(0, 50), dt=0.1)
    for data, options, message in [
        (ps.Record([0, 1, 3, 2], [0, 1, 1, 0], dt=1), {"n_poles": 2}, "too few samples"),
        (record, {"n_poles": 1, "n_zeros": 2}, "n_zeros"),
        (record, {"n_poles": 0}, "n_poles"),
        (record, {"delay": "guess"}, "delay"),
        (record, {"noise": "pink"}, "noise"),
        (record, {"delay": -1}, "delay"),
        (record, {"delay": 5}, "shorter than the record"),
        (record, {"delay": 0.15, "continuous": False}, "multiple of dt"),
        (record, {"u_before": [1, 2]}, "u_before"),
        (ps.Record(record.y, dt=1), {}, "one input"),
        (ps.Record(np.ones(50), record.u, dt=1), {}, "must vary"),
        (ps.Record(np.nan * record.y, record.u, dt=1), {}, "missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.fit_transfer_function(data, **options)


def test_gaps_do_not_raise_the_order():
    orders = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        u = held_noise(rng, 1500, 25)
        y = sampled_response([1], [15, 1], u, 1.0) + 0.05 * rng.standard_normal(1500)
        y[np.arange(1500) % 6 > 0] = np.nan
        orders.append(ps.fit_transfer_function(ps.Record(y, u, dt=1)).order)
    assert orders == [1] * 5


def drifting(seed):
    """2 / (s + 1) under a random walk that is as large as its response."""
    y, u = experiment(seed, 1000, 0.01, [2], [1, 1])
    walk = np.cumsum(np.random.default_rng(99 + seed).normal(size=1000))
    return ps.Record(y + walk * y.std() / walk.std(), u, dt=0.1)


def test_a_drift_costs_neither_poles_nor_accuracy():
    fits = [ps.fit_transfer_function(drifting(seed), 1) for seed in range(10)]
    plain = [ps.fit_transfer_function(drifting(seed), 1, noise=(0, 0)) for seed in range(10)]
    errors, plain_errors = (np.array([f.parameters - [1, 2] for f in fs]) for fs in (fits, plain))
    assert np.linalg.norm(errors) < 0.6 * np.linalg.norm(plain_errors)
    assert 0.6 < np.sqrt(np.mean((errors / [fit.std for fit in fits]) ** 2)) < 1.5
    assert all(a.noise_variance >= b.noise_variance for a, b in zip(fits, plain, strict=True))
    assert [ps.fit_transfer_function(drifting(seed)).order for seed in range(3)] == [1] * 3


def test_an_approximation_is_the_least_squares_one():
    record = ps.Record(*experiment(0, 600, 0.01, [8], [1, 5, 8, 4]), dt=0.1)
    default, plain = (ps.fit_transfer_function(record, 1, noise=n) for n in (None, (0, 0)))
    assert_allclose(default.parameters, plain.parameters, rtol=1e-3)
    assert "depend on earlier inputs" in default.findings[0]


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_step_test_starts_at_rest_unless_it_is_seen_to_move(start):
    u, t = np.append(np.zeros(25), np.ones(475)), np.arange(500.0)
    y = sampled_response([1], np.polymul([70, 1], np.polymul([6, 1], [4, 1])), u, 1.0)
    y += start * np.exp(-t / 70) + 0.003 * np.random.default_rng(0).normal(size=500)
    fit = ps.fit_transfer_function(ps.Record(y, u, dt=1), 1)
    assert fit.at_rest == (not start)


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_noise_before_the_first_step_does_not_deny_an_initial_state(seed):
    u, t = np.repeat([0.0, 1, 0, 1], [2, 98, 100, 100]), 0.1 * np.arange(300)
    y = sampled_response([2], [3, 1], u, 0.1) + np.exp(-t / 3)
    y += 0.05 * np.random.default_rng(seed).normal(size=300)
    fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 1)
    assert not fit.at_rest
    assert_allclose(fit.parameters, [1 / 3, 2 / 3], rtol=0.03)


def test_gas_furnace(data_dir):
    record = ps.read_csv(data_dir / "gas_furnace/gas-furnace.csv", outputs=1, inputs=0, dt=9)
    lag, chosen = (ps.fit_transfer_function(record, n, delay="auto").model for n in (1, None))
    assert 2.5 < lag.delay / 9 < 3.5
    assert -3.5 < chosen.dc_gain() < -2.9  # Box and Jenkins found -3.3
    # Further lags may take over some of the delay, but the response must wait as long.
    waiting, rising = chosen.step_response([18, 27]).ravel() / chosen.dc_gain().item()
    assert abs(waiting) < 0.03 and rising > 0.1


def test_heater(data_dir):
    path = data_dir / "step_tclab_apmonitor/data_step_test.csv"
    _, u, y = np.loadtxt(path, delimiter=",").T
    model = ps.fit_transfer_function(ps.Record(y, u, dt=1.003), 1, delay="auto").model
    assert 0.3 < model.dc_gain() < 0.4
    assert 110 < -1 / model.poles.real < 170
    assert 8 < model.delay < 20


def test_motor(data_dir):
    _, u, y = np.loadtxt(data_dir / "step_dc_motor/SID.csv", delimiter=",", skiprows=1).T
    model = ps.fit_transfer_function(ps.Record(y, u, dt=0.02), u_before=0).model
    assert_allclose(model.y0 + 255 * model.dc_gain(), y[150:].mean(), rtol=0.01)
    assert 0.18 < -1 / model.poles.real < 0.28


def test_rc_circuit(data_dir):
    t, y = np.loadtxt(data_dir / "step_scope_rc/TEK0001.CSV", delimiter=",", usecols=(3, 4)).T
    model = ps.fit_transfer_function(ps.Record(y, t >= 0, dt=4e-6)[:2000], 1).model
    assert_allclose(-1 / model.poles.real, 0.75e-3, rtol=0.05)
    assert_allclose(model.dc_gain(), 1.7, rtol=0.03)


def step_test(num, den, noise, seed, drift=0.0):
    u, rng = np.append(np.zeros(30), np.ones(270)), np.random.default_rng(seed)
    y = sampled_response(num, den, u, 0.1) + noise * rng.normal(size=300)
    return ps.Record(y + drift * np.arange(300), u, dt=0.1)


def test_a_step_in_white_noise_shows_a_pole_that_a_zero_nearly_cancels():
    records = (step_test([7.2, 2], [1.5, 3.5, 1], 0.01, seed) for seed in range(4))
    assert [ps.fit_transfer_function(record).order for record in records] == [2] * 4


def test_a_ramp_under_a_step_is_no_integrator():
    for seed in range(4):
        fit = ps.fit_transfer_function(step_test([2], [3, 1], 0.01, seed, drift=5e-4))
        assert abs(fit.model.dc_gain().item() - 2) < 0.2
