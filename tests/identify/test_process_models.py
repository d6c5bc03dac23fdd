"""Transfer functions with several inputs, integrators and Box-Jenkins noise."""

import pickle
import re

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support.siso_experiments import held_noise, sampled_response

import pysysid as ps

# den[1:], num and the delay of each path of `two_inputs`.
TWO_PATHS = [1, 2, 0.55, 1, 4, -4, 1.23]


def two_inputs(seed, length=500):
    """y and u, 0.1 apart, under inputs that correlate."""
    rng = np.random.default_rng(seed)
    first = held_noise(rng, length)
    u = np.c_[first, held_noise(rng, length) + 0.7 * first]
    y = sampled_response([2], [1, 1], u[:, 0], 0.1, 55)
    return y + sampled_response([-4], [1, 1, 4], u[:, 1], 0.1, 123), u


def loop(seed, length=600, gain=0.8, c=(1, 0.5), d=(1, -0.95)):
    """0.5 / (z - 0.8), two samples late, under proportional control; and the noise's shocks."""
    rng = np.random.default_rng(seed)
    r, e = rng.normal(size=(2, length + 200))
    b, f = np.array([0, 0, 0, 0.5]), np.array([1, -0.8, 0, 0])
    y = lfilter(b, f + gain * b / 2, r) + lfilter(f, f + gain * b / 2, lfilter(c, d, 0.3 * e))
    return ps.Record(y + 10, r - gain * y / 2 + 2, dt=1)[200:], 0.3 * e[200:]


def fit_loop(record, **options):
    options = {"delay": 2, "continuous": False, "noise": (1, 1)} | options
    return ps.fit_transfer_function(record, 1, 0, **options)


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.fixture(scope="module")
def drifting():
    y, u = two_inputs(0)
    walk, white = 0.02 * np.random.default_rng(1).normal(size=(2, 500))
    record = ps.Record(20 + y + walk.cumsum() + white, 5 + u, dt=0.1, input_names=["fuel", "air"])
    record = record[60:]
    return record, ps.fit_transfer_function(record, [1, 2], 0, delay="auto", noise=(1, 1))


def test_each_input_has_its_own_orders_and_dead_time(drifting):
    _, fit = drifting
    assert (abs(fit.parameters[:7] - TWO_PATHS) < 3.5 * fit.std[:7]).all()
    assert (fit.std[:7] < 0.05 * np.abs(TWO_PATHS)).all()
    assert fit.parameter_names[2:4] + fit.parameter_names[7:] == (
        "fuel delay",
        "air den[1]",
        "c[1]",
        "d[1]",
    )
    omega = [0.1, 1, 10]
    each = np.concatenate([path.frequency_response(omega) for path in fit.paths], axis=2)
    assert_allclose(fit.model.frequency_response(omega), each)
    assert (fit.order, fit.findings) == (3, ())


def test_the_summary_gives_each_figure_with_its_error(drifting):
    _, fit = drifting
    rows = [line.split() for line in fit.summary().splitlines()]

    def figures(label):
        return [(float(r[k - 1]), float(r[k + 1])) for r in rows if r[:1] == [label]
                for k in range(len(r)) if r[k] == "+-"]  # fmt: skip

    for label, truth in [
        ("gain", [2, -1]),
        ("time", [1]),
        ("frequency", [1 / np.pi, 0.25]),
        ("dead", [0.55, 1.23]),
    ]:
        values, errors = np.array(figures(label)).T
        assert (abs(values - truth) < 3.5 * errors).all() and (errors < 0.05 * abs(values)).all()
    gains = [model.dc_gain()[0] for model in fit._plant.sample(300, seed=0)]
    assert_allclose(np.std(gains, axis=0), np.array(figures("gain"))[:, 1], rtol=0.2)


def test_it_is_an_ordinary_fit(drifting, tmp_path):
    record, fit = drifting
    assert_allclose(fit.modes().frequency * 2 * np.pi, [1, 2], rtol=0.05)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    ps.save(fit.model, tmp_path / "model.json")
    assert ps.residuals(ps.load(tmp_path / "model.json"), record).p_value > 0.05
    assert all(ps.residuals(each, record).kind == "innovation" for each in fit.sample(2, seed=0))


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_exact_data_with_gaps_stamps_and_two_experiments(hold):
    rng = np.random.default_rng(2)
    plant = ps.StateSpace(
        np.diag([-1, 0]), np.eye(2), [2, 0.3], dt=0, delay=[0.55, 0.2], u0=[1, 2], y0=7
    )
    records = []
    for length in (150, 90):
        t, u = np.cumsum(rng.uniform(0.05, 0.15, length)), rng.normal(size=(length, 2))
        y = plant.simulate(u, rng.normal(size=2), t=t, hold=hold)
        y[[40, 41, 70]] = np.nan
        records.append(ps.Record(y, u, t=t, hold=hold)[15:])
    fit = ps.fit_transfer_function(records, 1, delay=[0.55, 0.2], integrator=[False, True])
    assert_allclose(fit.parameters, [1, 2, 0, 0.3], rtol=1e-6)
    for record, x0 in zip(records, fit.x0, strict=True):
        assert np.nanmax(abs(fit.model.simulate(record, x0) - record.y)[12:]) < 1e-5


def test_the_orders_of_each_input_are_chosen():
    y, u = two_inputs(3, 300)
    y += 0.02 * np.random.default_rng(0).normal(size=300)
    fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), delay=[0.55, 1.23], u_before=0)
    assert [(len(path.den) - 1, len(path.num) - 1) for path in fit.paths] == [(1, 0), (2, 0)]
    assert_allclose(fit.model.R, 0.02**2, rtol=0.2)


def test_steps_on_each_input_from_a_stated_level():
    step = sampled_response([1], [1, 1], np.ones(60), 0.1)
    records = [
        ps.Record(9 + 2 * step, np.tile([4, 5], (60, 1)), dt=0.1),
        ps.Record(9 - 3 * step, np.tile([3, 6], (60, 1)), dt=0.1),
    ]
    with pytest.raises(ValueError, match="move together"):
        ps.fit_transfer_function(records, 1)
    fit = ps.fit_transfer_function(records, 1, u_before=[3, 5])
    assert_allclose(fit.parameters, [1, 2, 1, -3], rtol=1e-6)
    assert_allclose([*fit.model.u0, *fit.model.y0], [3, 5, 9])


def test_in_closed_loop_it_finds_the_least_prediction_error_and_its_standard_errors():
    record, _ = loop(0, 1500)
    y, u = record.y[:, 0], record.u[:, 0] - 2

    def errors(p):
        plant = lfilter([0, 0, 0, p[1]], [1, p[0]], u)
        return lfilter([1, p[3]], [1, p[2]], y - plant - p[4])[30:]

    oracle = scipy.optimize.least_squares(errors, [-0.8, 0.5, 0.5, -0.95, 10])
    std = np.sqrt(2 * oracle.cost / 1465 * np.diag(np.linalg.inv(oracle.jac.T @ oracle.jac)))
    fit = fit_loop(record)
    assert (abs(fit.parameters - oracle.x[:4]) < 0.4 * std[:4]).all()
    assert_allclose(fit.std, std[:4], rtol=0.1)
    biased = fit_loop(record, noise=(0, 0))
    assert abs(biased.parameters[1] - 0.5) > 10 * fit.std[1]


def test_in_closed_loop_the_delay_and_the_orders_are_found():
    fit = ps.fit_transfer_function(loop(1)[0], delay="auto", continuous=False, noise="auto")
    assert fit.parameter_names == ("den[1]", "num[0]", "c[1]", "d[1]")
    assert (fit.paths[0].delay, fit.findings) == (2, ())


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("c", "d"),
    [([1, -0.6], [1, -1]), ([1, 0.7], [1]), ([1], [1, 0.6]), ([1, 0.5, 0.3], [1, -1.5, 0.7])],
)
def test_the_filter_recovers_the_shocks_behind_the_noise(continuous, c, d):
    record, shocks = loop(2, gain=0, c=c, d=d)
    fit = fit_loop(record, continuous=continuous, noise=(len(c) - 1, len(d) - 1))
    innovations = ps.KalmanFilter(fit.model).filter(record).innovation[50:, 0]
    assert correlation(innovations, shocks[50:]) > 0.98
    assert_allclose(fit.noise_variance, shocks.var(), rtol=0.03)
    assert_allclose(fit.model.discretize(1).steady_state().innovation_cov, shocks.var(), rtol=0.04)


def test_the_noise_model_keeps_the_clock_across_gaps():
    record, _ = loop(3, 1500, gain=0, c=[1], d=[1, -0.8])
    y = np.where(np.random.default_rng(0).random(1500) < 0.5, np.nan, record.y[:, 0])
    fit = fit_loop(ps.Record(y, record.u, dt=1), noise=(0, 1))
    assert_allclose(fit.noise_model.den, [1, -0.8], atol=0.04)  # closing the gaps gives -0.67


def test_a_noise_model_that_is_too_simple_is_a_finding():
    record, _ = loop(4, gain=0, d=[1, -1.5, 0.7])
    assert "not white" in fit_loop(record, noise=(0, 1)).findings[0]


@pytest.mark.parametrize("continuous", [True, False])
def test_an_integrator_is_exact_if_given_or_seen(continuous):
    rng = np.random.default_rng(5)
    u = held_noise(rng, 400)
    y = sampled_response([3], [0.5, 1, 0], u, 0.1) + 0.02 * rng.normal(size=400)
    record = ps.Record(y, u + 1, dt=0.1)[50:]
    given, seen, free = (
        ps.fit_transfer_function(record, 2, continuous=continuous, integrator=each)
        for each in (True, None, False)
    )
    assert given.model.dc_gain() == seen.model.dc_gain() == np.inf != abs(free.model.dc_gain())
    assert all(model.dc_gain() == np.inf for model in given.sample(5, seed=0))
    assert given.findings == () and "integrates" in seen.findings[0]
    assert_allclose(given.model.u0, 1, atol=1e-3)
    rate = float(given.summary().partition("gain")[2].split()[0])
    assert rate == pytest.approx(3, rel=0.01)


def test_two_inputs_that_integrate():
    rng = np.random.default_rng(6)
    u = rng.normal(size=(300, 2))
    y = lfilter([0, 1], [1, -1], u @ [0.5, -0.2] + 0.1) + 0.05 * rng.normal(size=300)
    record = ps.Record(y, u, dt=1)
    fit = ps.fit_transfer_function(record, 1, integrator=True)
    assert (abs(fit.parameters - [0, 0.5, 0, -0.2]) <= 3.5 * fit.std).all()
    assert (fit.std < 0.002).all() and ps.residuals(fit.model, record).p_value > 0.05
    assert np.std(fit.model.simulate(record, fit.x0) - record.y) < 0.055


def test_an_input_that_does_nothing_is_named():
    y, u = two_inputs(7, 200)
    y = sampled_response([2], [1, 1], u[:, 0], 0.1) + 0.05 * np.random.default_rng(0).normal(
        size=200
    )
    with pytest.warns(ps.IdentificationWarning, match="'u2' explains no more"):
        fit = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 1)
    assert_allclose(fit.parameters[:2], [1, 2], rtol=0.03)


def lags(seed, paths, length=600, cut=0, own=None, drift=0.02):
    """Inputs through (gain, time constant, delay), under a drift. `own` is what sets them apart."""
    rng = np.random.default_rng(seed)
    t = np.arange(length + cut)
    u = np.array([rng.normal(size=len(t))[np.cumsum(rng.random(len(t)) < 0.05)] for _ in paths])
    if own:
        u[1:] = u[0] + own * u[1:]
    u -= u[:, :1] * (not cut)
    y = drift * rng.normal(size=len(t)).cumsum() + 0.05 * rng.normal(size=len(t))
    for row, (gain, lag, delay) in zip(u, paths, strict=True):
        y -= gain * np.expm1(-(t[:, None] - t - delay).clip(0) / lag) @ np.diff(row, prepend=0)
    return ps.Record(y + 80, u.T + 50, dt=1)[cut:]


LAGS = [(2, 15, 4.5), (-1, 30, 0), (1.5, 8, 90.3), (0.7, 20, 33)]


@pytest.mark.parametrize("seed", [7, 10])
def test_slow_paths_that_take_up_a_drift_do_not_hide_it_from_the_errors(seed):
    gains, times, delays = np.transpose(LAGS)
    fit = ps.fit_transfer_function(lags(seed, LAGS, cut=200), 1, delay=delays, noise=(1, 1))
    truth = np.c_[1 / times, gains / times].ravel()
    assert (abs(fit.parameters[:8] - truth) < 3 * fit.std[:8]).all()
    assert fit.noise_model.poles.real.item() > 0.99


def test_an_idle_input_gets_no_credit_for_a_drift():
    with pytest.warns(ps.IdentificationWarning, match="'u2' explains no more"):
        fit = ps.fit_transfer_function(
            lags(3, [LAGS[0], (0, 5, 0)]), 1, delay=[4.5, 8], noise=(1, 1)
        )
    assert fit.findings[1].startswith("from 'u2', the plant integrates")


def test_inputs_that_nearly_move_together_keep_their_own_paths():
    fit = ps.fit_transfer_function(lags(5, LAGS[:2], own=0.05), 1, delay="auto", noise=(1, 1))
    assert_allclose([path.dc_gain().item() for path in fit.paths], [2, -1], atol=0.3)
    assert not fit.findings


@pytest.mark.parametrize("second", [(-1, 40, 0), (2, 5, 0)])
def test_inputs_that_could_stand_in_for_each_other_are_named(second):
    record = lags(0, [(2, 5, 0), second], 300, own=1e-3, drift=0)
    with pytest.warns(ps.IdentificationWarning, match="'u1' and 'u2' move so nearly together"):
        ps.fit_transfer_function(record, 1)


def test_a_whole_dead_time_has_an_error():
    record = lags(11, [(2, 15, 4), (-0.3, 30, 10)])
    fit = ps.fit_transfer_function(record, 1, delay="auto", continuous=False, noise=(1, 1))
    sharp, faint = np.array(re.findall(r"dead time +(\S+) \+- (\S+)", fit.summary()), dtype=float)
    assert list(sharp) == [4, 0]
    assert 0 < abs(faint[0] - 10) < 2 * faint[1] < 3


def test_two_heaters(data_dir):
    log = np.loadtxt(data_dir / "step_tclab_apmonitor/data.txt", delimiter=",", skiprows=1)
    record = ps.Record(log[:, 3], log[:, 1:3], t=log[:, 0])
    with pytest.warns(ps.IdentificationWarning, match="begin at a step"):
        ps.fit_transfer_function(record, 1, delay=[13, 20])
    rough = ps.fit_transfer_function(record, 1, delay=[14, 10], u_before=0)
    assert any("try more poles" in finding for finding in rough.findings)  # on a jittered clock
    fit = ps.fit_transfer_function(record, [2, 1], 0, delay=[1, 26], u_before=0)
    # SciPy's least squares on sums of step responses, from many starts.
    assert_allclose([path.dc_gain().item() for path in fit.paths], [0.6, -0.046], atol=0.003)


def test_a_log_that_begins_at_a_step_is_told_from_one_that_begins_on_the_way():
    u = np.repeat([0, 3, 2, 3.5, 2.5], 60)
    y = sampled_response([1], [1, 3, 3, 1], u, 0.1) + np.random.default_rng(0).normal(0, 0.01, 300)
    record = ps.Record(y, u, dt=0.1)
    with pytest.warns(ps.IdentificationWarning, match="begin at a step"):
        ps.fit_transfer_function(record[60:], 1, delay=1.2)
    ps.fit_transfer_function(record[80:], 1, delay=1.2)
    ps.fit_transfer_function(record[60:], 1, delay=1.2, u_before=0)


def test_one_signal_can_take_two_paths_whose_dead_times_are_given():
    u = held_noise(np.random.default_rng(8), 200)
    y = sampled_response([2], [1, 1], u, 0.1) + sampled_response([1], [1, 3], u, 0.1, 100)
    fit = ps.fit_transfer_function(ps.Record(y, np.c_[u, u], dt=0.1), 1, delay=[0, 1])
    assert_allclose(fit.parameters, [1, 2, 3, 1], rtol=1e-5)


def test_bad_input_is_named():
    y, u = two_inputs(0, 60)
    record = ps.Record(y, u, dt=0.1)
    for data, options, message in [
        (ps.Record(y, u @ [[1, -2], [0, 0]], dt=1), {}, "'u1' and 'u2' move together"),
        (ps.Record(y, u * [1, 0], dt=1), {}, "'u2' is constant"),
        (ps.Record(np.nan * y, u, dt=1), {}, "missing"),
        (ps.Record(np.c_[y, y], u, dt=1), {}, "one output"),
        (ps.Record(y[30:36], np.c_[y, y**2][20:26], dt=1), {"n_poles": 2, "n_zeros": 1}, "too few"),
        (record, {"noise": (40, 40)}, "too few samples.*noise model"),
        (record, {"n_poles": [1, 2, 3]}, "n_poles .* each of the 2"),
        (record, {"delay": [1, "guess"]}, "delay"),
        (record, {"delay": [0, np.nan]}, "delay"),
        (record, {"noise": 2}, "noise"),
        (record, {"noise": (1, -1)}, "noise"),
        (record, {"n_poles": 1, "integrator": 2}, "counts the integrators"),
        (record, {"u_before": [1, 2, 3]}, "u_before"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.fit_transfer_function(data, **options)


def test_gas_furnace_gives_the_model_of_box_and_jenkins(data_dir):
    record = ps.read_csv(data_dir / "gas_furnace/gas-furnace.csv", outputs=1, inputs=0, dt=1)
    fit = ps.fit_transfer_function(record, 2, 2, delay="auto", continuous=False, noise=(0, 2))
    assert fit.paths[0].delay == 3
    assert_allclose(fit.parameters, [-0.57, 0.01, -0.53, -0.37, -0.51, -1.53, 0.63], atol=0.01)
