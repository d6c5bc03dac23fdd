"""`fit_nonlinear` on plants whose truth is known."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import pysysid as ps
from pysysid.cli import main


def lag(v):
    return lfilter([0, 0.3], [1, -0.7], v)


def spring(u):
    x, y = np.zeros(2), []
    for force in u:
        y.append(x[0])
        x = np.array([x[0] + 0.4 * x[1], 0.6 * x[1] + 0.4 * (force - x[0] - 0.1 * x[0] ** 3)])
    return np.array(y)


def valve(u):
    """In odd units, with offsets."""
    return 300 + 50 * lag(np.clip((u - 4e-3) / 1e-3, -0.5, 1.0))


def logged(plant, seed, length=400, noise=0.02, scale=1.0, offset=0.0):
    rng = np.random.default_rng(seed)
    u = offset + scale * np.repeat(rng.uniform(-1.5, 1.5, length // 2), 2)
    y = plant(u)
    return ps.Record(y + noise * y.std() * rng.normal(size=length), u, dt=0.1)


def valve_log(seed, scale=1e-3, **options):
    return logged(valve, seed, scale=scale, offset=4e-3, **options)


@pytest.fixture(scope="module")
def fit():
    return ps.fit_nonlinear(valve_log(0), workers=1)


def test_with_no_options_it_finds_kind_order_and_curve(fit):
    assert (fit.kind, fit.order, fit.units, fit.findings) == ("hammerstein", 1, 1, ())
    fresh = valve_log(1, noise=0)
    assert ps.compare(fit.model, fresh).fit > 98.5 > 85 > ps.compare(fit.linear.model, fresh).fit
    given, acting = fit.curves[0]
    assert_allclose(given[[0, -1]], [2.5e-3, 5.5e-3], rtol=0.02)
    assert np.corrcoef(acting, np.clip(given, 3.5e-3, 5e-3))[0, 1] > 0.9995
    assert "hammerstein, order 1" in fit.summary() and fit.plot().axes
    assert_array_equal(fit.plot_curve().axes[0].lines[0].get_data(), fit.curves[0])


@pytest.mark.parametrize(
    ("kind", "plant", "order"),
    [
        ("polynomial", spring, 2),
        ("network", lambda u: lag(np.tanh(2 * lag(u))), 2),
        ("spline", lambda u: lag(np.maximum(lag(u), -0.3)), 2),
        ("wiener", lambda u: np.exp(lag(u)), 1),
    ],
)
def test_each_kind_follows_fresh_data_to_within_the_noise(kind, plant, order):
    record = logged(plant, 0)
    fit = ps.fit_nonlinear(record, order, kind=kind, workers=1)
    assert (fit.kind, fit.order) == (kind, order) and fit.model.traced
    assert ps.compare(fit.model, logged(plant, 1, noise=0, scale=0.9)).fit > 98
    errors = record.y - fit.model.simulate(record, fit.x0)
    assert_allclose(errors.std() / record.y.std(), 0.02, rtol=0.15)


def test_several_channels_and_experiments_with_gaps():
    def experiment(seed, noise):
        rng = np.random.default_rng(seed)
        u = np.column_stack([rng.uniform(-1, 1, (260, 2)), np.full(260, 7.0)])
        x = lag(u[:, 0] ** 2 + u[:, 0] + np.tanh(3 * u[:, 1]))
        y = np.column_stack([x, 1e4 * lag(x)])
        y += noise * y.std(axis=0) * rng.normal(size=y.shape)
        y[rng.random(y.shape) < 0.2] = y[100:130] = np.nan
        return ps.Record(y, u, dt=1)[10:]

    with pytest.warns(ps.IdentificationWarning, match="'u3' is constant"):
        fit = ps.fit_nonlinear([experiment(0, 0.02), experiment(1, 0.02)], 2, kind="hammerstein")
    assert fit.x0.shape == (2, 2) and fit.units == 2
    assert (ps.compare(fit.model, experiment(2, 0)).fit > 98.5).all()


def test_a_linear_plant_gets_the_linear_fit_and_a_finding():
    record = logged(lag, 0, noise=0.1)
    fit = ps.fit_nonlinear(record)
    assert fit.kind == "linear" and "support no nonlinear model" in fit.findings[0]
    linear = ps.fit_state_space(record)
    assert_allclose(fit.model.simulate(record, fit.x0), linear.model.simulate(record, linear.x0))
    assert fit.loglik == pytest.approx(linear.loglik, abs=6) and fit.sample(1)[0].traced
    with pytest.raises(ValueError, match="no curve"):
        fit.plot_curve()
    assert "do not favour" in ps.fit_nonlinear(record, 1, kind="wiener").findings[0]


def test_without_an_input_the_model_is_linear_and_filters():
    record = ps.Record(lag(np.random.default_rng(0).normal(size=300)), dt=1)
    with pytest.warns(ps.IdentificationWarning, match="needs an input that varies"):
        fit = ps.fit_nonlinear(record, 1)
    assert_allclose(ps.compare(fit.model, record, horizon=1).rmse, 0.3, rtol=0.1)


def test_a_drift_gets_a_state_and_an_integrator_keeps_its_curve():
    rng = np.random.default_rng(0)
    u, noise = rng.uniform(-1, 1, 200), 0.01 * rng.normal(size=200)
    drifting = ps.Record(lag(u + u**2) + noise + np.cumsum(noise[::-1]), u, dt=1)
    fit = ps.fit_nonlinear(drifting, kind="hammerstein")
    assert (fit.order, fit.drift_states) == (2, 1)
    assert ps.compare(fit.model, drifting, horizon=1).rmse < 0.025
    summing = ps.Record(np.cumsum(u + 0.5 * u**3) + noise, u, dt=1)
    assert ps.compare(ps.fit_nonlinear(summing, 1, kind="hammerstein").model, summing).rmse < 0.012


def test_a_finding_says_that_coloured_errors_leave_the_filter_unsure():
    u, noise = np.random.default_rng(0).uniform(-1, 1, (2, 300))
    y = lag(u + u**2) + 0.02 * lfilter([1], [1, 0.8], noise)
    (finding,) = ps.fit_nonlinear(ps.Record(y, u, dt=1), 1, kind="hammerstein").findings
    assert "innovations are not white" in finding


def test_threads_do_not_change_the_result():
    record = logged(lambda u: lag(u + u**2), 0, length=100)
    one, three = (ps.fit_nonlinear(record, 1, kind="polynomial", workers=n) for n in (1, 3))
    assert_array_equal(one.parameters, three.parameters)
    assert_array_equal(one.model.Q, three.model.Q)


def test_the_filter_starts_from_the_prior_and_knows_its_error(fit):
    fresh = valve_log(2, length=2000)
    result = ps.ExtendedKalmanFilter(fit.model, *fit.model.prior).filter(fresh)
    assert_allclose(np.mean(result.innovation[:, 0] ** 2 / result.innovation_cov[:, 0, 0]), 1, 0.3)
    assert_array_equal(fit.P0, fit.model.prior[1])


def test_sampled_models_scatter_about_as_far_as_the_fit_is_off(fit):
    fresh = valve_log(1, noise=0)
    fitted, *drawn = (each.simulate(fresh)[30:] for each in [fit.model, *fit.sample(8, seed=0)])
    assert 0.4 < np.std(drawn - fitted) / np.std(fitted - fresh.y[30:]) < 2.5
    assert_array_equal(pickle.loads(pickle.dumps(fit)).std, fit.std)


def test_compare_reports_data_outside_the_range_after_saving(fit, tmp_path):
    ps.save(fit.model, tmp_path / "model.json")
    model, wide = ps.load(tmp_path / "model.json"), valve_log(1, scale=2e-3)
    assert_array_equal(model.simulate(wide), fit.model.simulate(wide))
    assert not ps.compare(model, valve_log(0)).outside.any()
    with pytest.warns(ps.IdentificationWarning, match="outside the range .* 'u1' spans"):
        outside = ps.compare(model, [wide, wide]).outside
    assert outside.shape == (800,) and outside[:400][abs(wide.u[:, 0] - 4e-3) > 1.5e-3].all()
    assert ps.compare(fit.linear.model, wide).outside is None


def test_from_the_shell_to_c(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record, columns = valve_log(0), ["log.csv", "--dt=0.1", "--input=0", "--output=1"]
    np.savetxt("log.csv", np.hstack([record.u, record.y]), delimiter=",")
    assert main(["fit", *columns, "--kind=hammerstein", "--order=1", "--save=valve.json"]) == 0
    assert "Hammerstein" in capsys.readouterr().out
    assert main(["filter", "valve.json", *columns]) == 0
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    assert np.std(rows[:, 1] - valve(record.u[:, 0])) < 0.01 * record.y.std()
    assert main(["export", "valve.json", "firmware"]) == 0
    assert (tmp_path / "firmware" / "valve.c").exists()
    assert main(["fit", *columns, "--nonlinear", "--poles=2"]) == 1
    assert "--poles applies to a linear model" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"kind": "cubic"}, {"order": 0}, {"order": 101}, {"seed": -1}, {"workers": 0}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ps.fit_nonlinear(valve_log(0), **options)


def test_a_tiny_record_gets_the_linear_fit():
    with pytest.warns(ps.IdentificationWarning) as caught:
        fit = ps.fit_nonlinear(logged(spring, 0, length=10), 1, kind="spline")
    assert fit.kind == "linear" and "no spline model could be fitted" in str(caught[0].message)


@pytest.mark.parametrize(
    "change", [{"prior": [0.0]}, {"prior": ([0, 0], 1)}, {"input_range": [[1, 0]]}]
)
def test_a_model_checks_its_prior_and_ranges(fit, change):
    with pytest.raises(ValueError, match=next(iter(change))):
        fit.model.replace(**change)
