import pickle
import tracemalloc

import numpy as np
import pytest
import scipy
from scipy.signal import lfilter
from support.mimo_plants import (
    DEN,
    NUM,
    POLES,
    closed_loop,
    random_plant,
    record_of,
    respond,
    response_error,
)

import pysysid as ps
from pysysid.identify.estimation.signals import Signals
from pysysid.identify.estimation.windows import Windows


def record(y, u=None):
    return ps.Record(y, u, dt=1)


def plant_and_record(seed, shape, samples, **options):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, *shape)
    return plant, record_of(rng, plant, samples, **options)


def test_window_covariance_is_that_of_the_hankel_matrix():
    rng = np.random.default_rng(0)
    runs = [record(rng.normal(size=(T, 2)), rng.normal(size=T)) for T in (9000, 40, 8, 3)]
    signals = Signals.of(runs)
    series = [np.hstack([run.u[:, :1], run.y]) for run in signals.runs]
    windows = Windows(signals)
    for length in (2, 7, 1):
        rows = [z[k : k + length].ravel() for z in series for k in range(len(z) - length + 1)]
        expected = np.cov(np.transpose(rows), bias=True)
        np.testing.assert_allclose(windows.covariance(length), expected, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"focus": "prediction"}])
@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 1, 1), (5, 2, 3)])
def test_exact_data_give_the_plant_and_a_working_filter(simd, shape, options):
    plant, data = plant_and_record(1, shape, 200)
    raw = record(data.y + 7, data.u - 2)
    fit = ps.fit_state_space(raw, plant.n_states, **options)
    assert response_error(fit.model, plant) < 1e-9
    np.testing.assert_allclose(fit.model.simulate(raw.u, fit.x0), raw.y, atol=1e-8)
    assert np.abs(ps.KalmanFilter(fit.model).filter(raw).innovation[10:]).max() < 1e-6


@pytest.mark.parametrize("colour", [0.0, 0.9])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (4, 2, 2)])
def test_the_order_is_found_in_noise(shape, colour):
    plant, data = plant_and_record(2, shape, 600)
    noise = lfilter([1], [1, -colour], np.random.default_rng(3).normal(size=data.y.shape), axis=0)
    fit = ps.fit_state_space(record(data.y + 0.1 * data.y.std(0) * noise / noise.std(0), data.u))
    assert fit.order == plant.n_states and "information criterion" in fit.summary()
    assert response_error(fit.model, plant) < 0.1


def test_the_order_search_sees_past_a_delay():
    u = np.random.default_rng(4).normal(size=400)
    assert ps.fit_state_space(record(lfilter([0] * 8 + [1], [1, -0.5], u), u)).order == 8


def test_too_high_an_order_does_no_harm():
    plant, data = plant_and_record(5, (2, 1, 1), 200)
    model = ps.fit_state_space(data, 5).model
    assert model.n_states == 5 and model.is_stable() and response_error(model, plant) < 1e-8


def test_refinement_reaches_the_least_squares_minimum():
    rng = np.random.default_rng(6)
    u = lfilter([1], [1, -0.9], rng.normal(size=500))
    y = lfilter(NUM, DEN, u) + 2 * rng.normal(size=500)

    def errors(theta):
        return y - theta[7] - lfilter(theta[:3], [1, *theta[3:5]], u, zi=theta[5:7])[0]

    minimum = np.linalg.norm(scipy.optimize.least_squares(errors, [*NUM, *DEN[1:], 0, 0, 0]).fun)
    refined, rough = (ps.fit_state_space(record(y, u), 2, refine=flag) for flag in (True, False))
    refined, rough = (np.linalg.norm(y - f.model.simulate(u, f.x0)[:, 0]) for f in (refined, rough))
    assert minimum * (1 - 1e-6) < refined < minimum * (1 + 2e-4) and refined < rough


def test_white_disturbance_gives_the_least_squares_minimum_in_any_noise():
    rng = np.random.default_rng(7)
    u = np.repeat(rng.normal(size=40), 10)
    y = lfilter(NUM, DEN, u) + lfilter([0.3], [1, -0.97], rng.normal(size=400))

    def errors(theta):
        return y - theta[7] - lfilter(theta[:3], [1, *theta[3:5]], u, zi=theta[5:7])[0]

    minimum = np.linalg.norm(scipy.optimize.least_squares(errors, [*NUM, *DEN[1:], 0, 0, 0]).fun)
    plain, default = (
        ps.fit_state_space(record(y, u), 2, disturbance=d) for d in ("white", "coloured")
    )
    plain, default = (np.linalg.norm(y - f.model.simulate(u, f.x0)[:, 0]) for f in (plain, default))
    assert minimum * (1 - 1e-6) < plain < minimum * (1 + 2e-4) < default


def test_units_and_offsets_do_not_matter():
    _, data = plant_and_record(8, (3, 2, 2), 300, noise=0.1)
    scale = np.array([1e-12, 1e9])
    other = record((data.y + 30) * scale, (data.u - 5) * [1e7, -1e-9])
    first, second = (ps.fit_state_space(d, 3).model for d in (data, other))
    np.testing.assert_allclose(second.poles, first.poles, atol=1e-7)
    np.testing.assert_allclose(second.R, first.R * np.outer(scale, scale), rtol=1e-4)
    np.testing.assert_allclose(ps.compare(second, other).fit, ps.compare(first, data).fit)


@pytest.mark.parametrize(("refine", "tolerance"), [(True, 1e-9), (False, 1e-3)])
def test_gaps_do_not_bias_the_model(refine, tolerance):
    plant, data = plant_and_record(9, (3, 1, 2), 400, missing=0.3)
    y = data.y.copy()
    y[:5] = y[100:150] = np.nan
    fit = ps.fit_state_space(record(y, data.u), 3, refine=refine)
    assert response_error(fit.model, plant) < tolerance and "values missing" in fit.summary()


def test_an_output_that_is_seldom_measured():
    plant, data = plant_and_record(10, (2, 1, 2), 400, noise=0.1)
    y = data.y.copy()
    y[np.arange(400) % 10 > 0, 0] = np.nan
    fit = ps.fit_state_space(record(y, data.u))
    assert fit.order == 2 and response_error(fit.model, plant) < 0.1


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 1, "refine": False}, {}])
def test_separate_experiments_are_not_joined(options):
    fit = ps.fit_state_space([record([8, 4, 2]), record([100, 50, 25])], **options)
    assert fit.model.poles == pytest.approx([0.5], abs=1e-9)
    np.testing.assert_allclose(fit.x0 @ fit.model.C.T + fit.model.y0, [[8], [100]])


def test_many_short_experiments():
    rng = np.random.default_rng(11)
    plant = random_plant(rng, 3, 2, 2)
    fit = ps.fit_state_space([record_of(rng, plant, T) for T in (1, 2, *[12] * 12)], 3)
    assert response_error(fit.model, plant) < 1e-8 and fit.x0.shape == (14, 3)


def test_a_long_record_takes_memory_in_proportion():
    u = np.random.default_rng(12).normal(size=400_000)
    data = record(lfilter(NUM, DEN, u), u)
    ps.fit_state_space(data[:100], 2)  # so that imports are not counted
    tracemalloc.start()
    poles = ps.fit_state_space(data, 2).model.poles
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(poles, POLES, atol=1e-9)
    assert peak < 20 * u.nbytes


def test_a_long_record_that_is_mostly_idle():
    rng = np.random.default_rng(13)
    u = np.zeros(40_000)
    u[31_000:32_000] = rng.normal(size=1000)
    fit = ps.fit_state_space(record(lfilter(NUM, DEN, u) + 0.05 * rng.normal(size=len(u)), u), 2)
    np.testing.assert_allclose(fit.model.poles, POLES, atol=0.005)


def test_oversampled_data():
    rng = np.random.default_rng(14)
    u = np.repeat(rng.normal(size=24), 400)
    y = lfilter([0, 2e-5], np.poly([0.99, 0.998]), u)
    model = ps.fit_state_space(record(y + 0.1 * y.std() * rng.normal(size=len(y)), u), 2).model
    np.testing.assert_allclose(1 - model.poles, [0.01, 0.002], rtol=0.15)


def test_many_outputs():
    plant, data = plant_and_record(15, (4, 2, 15), 300, noise=0.2)
    assert response_error(ps.fit_state_space(data, 4).model, plant) < 0.06


def test_constant_and_repeated_outputs():
    _, data = plant_and_record(16, (2, 1, 1), 200, noise=0.1)
    odd = record(np.c_[data.y, data.y, np.full(200, 0.1)], data.u)
    model = ps.fit_state_space(odd, 2).model
    np.testing.assert_allclose(model.poles, ps.fit_state_space(data, 2).model.poles, atol=1e-3)
    np.testing.assert_allclose(model.simulate(odd.u)[:, 2], 0.1)
    assert np.isfinite(ps.KalmanFilter(model).filter(odd).loglik)


@pytest.mark.parametrize("den", [[1, -1.8, 0.8], [1, -2, 1]])
def test_an_integrating_plant_gets_its_balance_point(den):
    rng = np.random.default_rng(17)
    u = 3 + rng.normal(size=800)
    y = 7 + lfilter([0, 0.1, 0.05], den, u - 3.05)
    fit = ps.fit_state_space(record(y + 0.1 * rng.normal(size=800), u), 2)
    assert fit.model.is_stable() and fit.model.u0 == pytest.approx([3.05], abs=0.02)
    assert ps.compare(fit.model, record(y, u)).fit > 99


@pytest.mark.parametrize("start", [1, 5, 30])
def test_a_step_test_starts_from_rest(start):
    u = 5.0 + 10 * (np.arange(100) >= start)
    y = 20 + lfilter([0, 0.01, 0.01], np.poly([0.9, 0.8]), u - 5)
    fit = ps.fit_state_space(record(y + 0.05 * np.random.default_rng(18).normal(size=100), u), 2)
    assert fit.model.dc_gain()[0, 0] == pytest.approx(1, rel=0.03) and "at rest" in fit.summary()
    np.testing.assert_allclose(fit.model.simulate(u)[:, 0], y, atol=0.15)


def test_a_step_test_that_is_not_at_rest_keeps_its_initial_state():
    u = 1.0 * (np.arange(100) >= 50)
    fit = ps.fit_state_space(record(lfilter(NUM, DEN, u, zi=[3, -1])[0], u), 2)
    assert fit.model.dc_gain()[0, 0] == pytest.approx(2.5) and "at rest" not in fit.summary()


def test_a_pulse_in_the_first_sample():
    u = np.eye(40)[0]
    model = ps.fit_state_space(record(lfilter(NUM, DEN, u), u), 2).model
    assert model.dc_gain()[0, 0] == pytest.approx(2.5)


@pytest.mark.parametrize("focus", ["simulation", "prediction"])
def test_feedback_does_not_bias_the_model(focus):
    data = closed_loop(np.random.default_rng(19), NUM, DEN, 0.6, 4000, 0.5, [1, 0.5, 0.2])
    fit = ps.fit_state_space(data, 2, focus=focus)
    np.testing.assert_allclose(fit.model.poles, POLES, atol=0.03)
    assert not fit.model.D.any() and "feedback" in fit.summary()


def test_white_sensor_noise_in_a_loop_needs_feedthrough_off():
    data = closed_loop(np.random.default_rng(20), NUM, DEN, 0.6, 4000, 1.0, DEN)
    model = ps.fit_state_space(data, 2, feedthrough=False).model
    assert not model.D.any() and model.dc_gain()[0, 0] == pytest.approx(2.5, rel=0.08)


def test_an_unstable_plant_in_a_loop():
    data = closed_loop(np.random.default_rng(21), [0, 1], [1, -1.1], 0.6, 2000, 0.3)
    with pytest.warns(ps.IdentificationWarning, match="stable=False"):
        assert ps.fit_state_space(data, 1).model.is_stable()
    with pytest.warns(ps.IdentificationWarning, match="is unstable"):
        model = ps.fit_state_space(data, 1, stable=False).model
    assert model.poles == pytest.approx([1.1], abs=0.02)
    assert ps.KalmanFilter(model).filter(data).innovation[5:].std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("pole", [1.02, 1.1])
def test_stability_is_enforced_aloud_or_not_at_all(pole, refine):
    u = np.random.default_rng(22).normal(size=200)
    data = record(lfilter([0, 1], [1, -pole], u), u)
    with pytest.warns(ps.IdentificationWarning, match="stable=False"):
        fit = ps.fit_state_space(data, 1, refine=refine)
    assert fit.model.is_stable() and "enforced" in fit.summary()
    with pytest.warns(ps.IdentificationWarning, match="is unstable"):
        fit = ps.fit_state_space(data, 1, refine=refine, stable=False)
    assert fit.model.poles == pytest.approx([pole]) and "enforced" not in fit.summary()


def test_an_output_only_record():
    y = 5 + lfilter([1, 0.4], DEN, 2 * np.random.default_rng(23).normal(size=2000))
    model = ps.fit_state_space(record(y)).model
    np.testing.assert_allclose(model.poles, POLES, atol=0.04)
    assert model.n_inputs == 0 and model.y0 == pytest.approx([5], abs=1)
    assert model.steady_state().innovation_cov[0, 0] == pytest.approx(4, rel=0.1)


def filter_is_nearly_as_good_as_the_true_one(seed, options):
    rng = np.random.default_rng(seed)
    plant, u, w = random_plant(rng, 2, 1, 1), rng.normal(size=(3000, 1)), rng.normal(size=(3000, 2))
    signal = respond(plant, u) + respond(plant.replace(B=0.3 * np.eye(2), D=None, u0=None), w)
    data = record(signal + 0.5 * rng.normal(size=signal.shape), u)
    outcomes = []
    for model in (plant.replace(Q=0.09, R=0.25), ps.fit_state_space(data, 2, **options).model):
        result = ps.KalmanFilter(model).filter(data)
        error = model.y0 + result.x @ model.C.T + (u - model.u0) @ model.D.T - signal
        band = np.sqrt(model.C @ result.P[-1] @ model.C.T).item()
        outcomes.append(
            [result.innovation[5:].std(), result.innovation_cov[-1, 0, 0], error.std(), band]
        )
    return (np.abs(np.divide(*outcomes) - 1) < [0.01, 0.08, 0.1, 0.2]).all()


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"focus": "prediction"}])
def test_the_filter_is_nearly_as_good_as_the_true_one(options):
    assert sum(filter_is_nearly_as_good_as_the_true_one(seed, options) for seed in range(20)) >= 15


@pytest.mark.parametrize("process_noise", [0.0, 0.003])
def test_a_filter_from_a_short_record_keeps_tracking_within_its_band(process_noise):
    poles, outcomes = np.exp(-1 / np.array([45.0, 20.0, 6.0])), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        B, C = rng.uniform(0, 1, (3, 2)) * (1 - poles)[:, None], rng.uniform(-0.5, 1.5, (2, 3))
        plant = ps.StateSpace(np.diag(poles), np.c_[B, process_noise * np.eye(3)], C, dt=1)
        u = np.repeat(rng.uniform(0, 1, (14, 2)), 17, axis=0)
        signal = respond(plant, np.c_[u, rng.normal(size=(len(u), 3))])
        data = record(signal + 0.005 * rng.normal(size=signal.shape), u)
        model = ps.fit_state_space(data[:140], 3).model
        result = ps.KalmanFilter(model).filter(data)
        error = model.y0 + result.x @ model.C.T + (u - model.u0) @ model.D.T - signal
        band = np.diag(model.C @ result.P[-1] @ model.C.T)
        surprise = result.innovation**2 / np.diag(result.innovation_cov[-1])
        outcomes.append(
            [np.mean(x[140:]) for x in (error**2 / 0.005**2, surprise, error**2 / band)]
        )
    error, surprise, error_over_band = np.median(outcomes, axis=0)
    assert error < 1 and 0.7 < surprise < 1.5 and 0.5 < error_over_band < 2


def test_a_mode_outlasts_the_record_only_if_the_data_say_so():
    faded, kept = 0, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        u, noise = rng.normal(size=300), 0.1 * rng.normal(size=300)
        y = lfilter(NUM, DEN, u) + noise + np.arange(300) / 3000
        faded += np.abs(ps.fit_state_space(record(y, u), 3).model.poles).max() ** 300 < 0.11
        slow = ps.fit_state_space(record(lfilter([0, 1], [1, -0.998], u) + noise, u), 1)
        kept += "die out" not in slow.summary() and abs(slow.model.poles[0] - 0.998) < 2e-4
    assert faded >= 17 and kept >= 18


def test_an_integrator_earns_no_further_state_in_clean_data():
    u = np.random.default_rng(29).normal(size=(400, 2))
    y = lfilter([0, 0.1], [1, -1], u[:, 0]) + lfilter([0, 1], [1, -0.5], u[:, 1])
    assert ps.fit_state_space(record(y, u)).order == 2


@pytest.mark.parametrize("order", [2, None])
def test_one_sine_is_poor_excitation(order):
    u = np.sin(0.3 * np.arange(1000))
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        fit = ps.fit_state_space(record(lfilter(NUM, DEN, u), u)[500:], order)
    assert "poor excitation" in fit.summary()


def test_a_constant_input_still_gives_the_poles():
    u = np.full(60, 255.0)
    with pytest.warns(ps.IdentificationWarning, match="'u1' is constant"):
        model = ps.fit_state_space(record(lfilter(NUM, DEN, u), u), 2).model
    np.testing.assert_allclose(model.poles, POLES, atol=1e-8)
    assert not model.B.any()


def test_few_samples():
    _, data = plant_and_record(25, (2, 1, 1), 16, noise=0.1)
    with pytest.warns(ps.IdentificationWarning, match="few samples: 16 measured values for 8"):
        ps.fit_state_space(data, 2)
    with pytest.raises(ValueError, match="too few samples for order 5"):
        ps.fit_state_space(data, 5)
    with pytest.raises(ValueError, match="an experiment of at least 2 samples"):
        ps.fit_state_space([record([[1, 2, 3.0 * k]]) for k in range(9)], 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"data": np.ones(50)}, TypeError, "data must be a Record"),
        ({"data": record(np.full(50, 0.1))}, ValueError, "every output is constant"),
        ({"data": record(np.c_[np.arange(9), np.full(9, np.nan)])}, ValueError, "'y2' is all NaN"),
        ({"order": 0}, ValueError, "order must be at least 1"),
        ({"order": 2.0}, TypeError, "order must be an integer"),
        ({"focus": "fit"}, ValueError, "focus must be one of"),
        ({"disturbance": "pink"}, ValueError, "disturbance must be one of"),
        ({"drift_states": 1}, TypeError, "drift_states must be True or False"),
        ({"refine": "no"}, TypeError, "refine must be True or False"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        ps.fit_state_space(**{"data": record(np.arange(50.0))} | arguments)


def test_the_result_reports_draws_and_pickles():
    _, data = plant_and_record(26, (2, 1, 1), 300, noise=0.05)
    fit = pickle.loads(pickle.dumps(ps.fit_state_space(data, 2)))
    assert f"y1 {ps.compare(fit.model, data).fit[0]:.1f}% (simulated)" in fit.summary()
    assert np.count_nonzero(fit.singular_values > 2 * fit.singular_values[3]) == 2
    assert fit.plot().axes[0].has_data() and len(fit.plot_singular_values().axes) == 1


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    _, data = plant_and_record(27, (1, 1, 1), 100, noise=0.1)
    monkeypatch.setattr("pysysid._progress.QUIET_SECONDS", 0.0)
    ps.fit_state_space(data, 1)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    ps.fit_state_space(data, 1)
    assert "fit_state_space" in capsys.readouterr().err


def test_fit_on_measured_data_rivals_the_best_subspace_peer(data_dir):
    margins = []
    for name, inputs, outputs, order, peer in (
        ("dryer", [0], [1], 3, 84.4),
        ("exchanger", [1], [2], 4, 59.3),
        ("robot_arm", [0], [1], 6, 97.4),
        ("glassfurnace", [1, 2, 3], range(4, 10), 5, 56.5),
    ):
        table = np.loadtxt(data_dir / "daisy" / f"{name}.dat")
        data, split = record(table[:, outputs], table[:, inputs]), 2 * len(table) // 3
        model = ps.fit_state_space(data[:split], order).model
        margins.append(ps.compare(model, data[split:]).fit.mean() - peer)
    assert min(margins) > -1 and np.mean(margins) > 0


def test_a_short_heater_log_gives_a_model_that_holds_on_the_rest(data_dir):
    path = data_dir / "step_tclab_apmonitor" / "data.txt"
    data = ps.read_csv(path, time=0, inputs=[1, 2], outputs=[3, 4])
    model = ps.fit_state_space(data[:134], 4).model
    assert ps.compare(model, data[134:]).fit.min() > 70
    assert np.abs(ps.KalmanFilter(model).filter(data).innovation[134:]).max() < 0.5


def test_a_ring_down_gives_the_published_mode(data_dir):
    y = scipy.io.loadmat(data_dir / "impact_test" / "case1.mat")["Time_chan_2"].ravel()[10:]
    pole = ps.fit_state_space(record(y), 2).model.poles[1]
    assert np.angle(pole) * 1280 / (2 * np.pi) == pytest.approx(212.09, abs=0.02)
