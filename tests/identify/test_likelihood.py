import pickle
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support.random_state_space import in_basis, noisy_record

import pysysid as ps

LEVEL = ps.StateSpace(1, dt=1)
NILE = [1469.18, 15098.5]


@pytest.fixture(scope="module")
def nile(data_dir):
    return ps.Record(
        np.loadtxt(data_dir / "nile" / "nile.csv", delimiter=",", skiprows=1)[:, 1], dt=1
    )


def level(theta):
    return ps.StateSpace(1, dt=1, Q=theta[0], R=theta[1])


def constant(theta):
    return ps.StateSpace(0, dt=1, Q=0, R=theta[1], y0=theta[0])


def loglik(model, record):
    return ps.KalmanFilter(model).filter(record).loglik


@pytest.mark.parametrize(
    ("model", "unit"), [(LEVEL, 1), (level([1, 1]), 1e-8), (level([1e9, 1e-9]), 1e8)]
)
def test_nile_noise(nile, model, unit):
    fit = ps.fit_noise(model, ps.Record(unit * nile.y, dt=1))
    assert_allclose([fit.model.Q.item(), fit.model.R.item()], fit.parameters)
    assert_allclose(fit.parameters / unit**2, NILE, rtol=1e-5)
    assert_allclose(fit.loglik + 99 * np.log(unit), -633.46456, atol=1e-5)
    assert_allclose(fit.x0 / unit, 1111.668, atol=1e-2)
    assert fit.parameter_names == ("Q[0,0]", "R[0,0]") and fit.converged


@pytest.mark.parametrize(
    ("transform", "start", "bounds"),
    [
        (np.exp, [0, 0], None),
        (np.square, [0, 100], None),
        (np.array, [1, 1], [(0, None), (0, np.inf)]),
        (np.array, [1e8, 1e-3], None),
    ],
)
def test_nile_in_any_parametrisation(nile, transform, start, bounds):
    fit = ps.fit_parameters(lambda theta: level(transform(theta)), start, nile, bounds=bounds)
    assert_allclose(transform(fit.parameters), NILE, rtol=1e-5)


def test_estimates_and_errors_match_statsmodels_with_gaps():
    api = pytest.importorskip("statsmodels.tsa.statespace.sarimax")

    def arma(theta):
        a, c, variance = theta
        Q = variance * np.outer([1, c], [1, c])
        return ps.StateSpace([[a, 1], [0, 0]], C=[1, 0], dt=1, Q=Q, R=0)

    y = noisy_record(arma([0.8, 0.4, 2]), 300, 0).y.copy()
    y[::7] = np.nan
    fit = ps.fit_parameters(arma, [0, 0, 1], ps.Record(y, dt=1), P0="stationary")
    theirs = api.SARIMAX(y, order=(1, 0, 1)).fit(
        disp=False, cov_type="approx", pgtol=1e-9, factr=10
    )
    assert_allclose(fit.parameters, theirs.params, rtol=1e-4)
    assert_allclose(fit.loglik, theirs.llf, atol=1e-6)
    assert_allclose(fit.std, theirs.bse, rtol=2e-3)


@pytest.mark.parametrize("second", [0.3, 0.0])
def test_the_spike_of_a_diffuse_start_does_not_trap_the_search(second):
    def autoregression(theta):
        return ps.StateSpace([theta[:2], [1, 0]], C=[1, 0], dt=1, Q=[theta[2], 0], R=0)

    record = noisy_record(autoregression([0.5, second, 1]), 300, 0)
    fit = ps.fit_parameters(autoregression, [0, 0, 1], record, max_iterations=15)
    y = record.y[:, 0]
    past = np.column_stack([y[1:-1], y[:-2]])
    # Least squares, but for the -log|theta[1]| that the diffuse start adds.
    pull = [0, fit.parameters[2] / fit.parameters[1] if second else 0]
    expected = np.linalg.solve(past.T @ past, past.T @ y[2:] - pull)
    assert_allclose(fit.parameters[:2], expected, atol=1e-5)
    information = past.T @ past - np.diag(pull) / fit.parameters[1]
    assert_allclose(
        fit.std[:2] ** 2, fit.parameters[2] * np.diag(np.linalg.inv(information)), rtol=2e-3
    )
    assert ("given the first samples" in fit.method) == (second == 0)


def test_a_far_guess_does_not_run_away_under_the_diffuse_start():
    def house(theta):
        inner, outer, air, walls, variance = theta
        assert not 0 < outer < 1e-25
        A = np.array([[-1, 1], [1, -1 - inner / outer]]) / inner / [[air], [walls]]
        B = [[0, 1 / air], [1 / outer / walls, 0]]
        return ps.StateSpace(A, B, [1, 0], dt=0, Q=0, R=variance)

    rng, truth = np.random.default_rng(0), [1.5e-3, 9e-3, 4e6, 3e7, 0.0025]
    u = np.c_[5 + 5 * np.sin(np.arange(300) / 4), np.repeat(rng.choice([0, 3000], 50), 6)]
    y = house(truth).simulate(u, [20, 17], dt=3600) + rng.normal(0, 0.05, (300, 1))
    fit = ps.fit_parameters(
        house, [1e-2, 1e-1, 1e8, 1e9, 1], ps.Record(y, u, dt=3600), bounds=[(0, None)] * 5
    )
    assert np.all(abs(fit.parameters - truth) < 3.5 * fit.std) and np.all(
        fit.std < np.divide(truth, 5)
    )
    assert "AssertionError" not in fit.summary() and fit.method == "Maximum likelihood"


def test_a_dead_time_far_from_its_guess():
    def lag(theta):
        return ps.StateSpace(-1 / theta[0], 1 / theta[0], 1, dt=0, delay=theta[1], Q=0, R=theta[2])

    rng, truth = np.random.default_rng(0), [0.3, 3.23, 0.0025]
    u = np.repeat(rng.normal(size=75), 4)
    record = ps.Record(lag(truth).simulate(u, dt=0.1) + rng.normal(0, 0.05, (300, 1)), u, dt=0.1)
    fit = ps.fit_parameters(lag, [1, 0.55, 1], record, bounds=[(0, None)] * 3)
    assert np.all(abs(fit.parameters - truth) < 3.5 * fit.std) and np.all(fit.std < 0.01)


def test_noise_of_a_transfer_function_with_a_delay():
    plant = ps.TransferFunction(1, [1, -0.9], dt=1, delay=2)
    record = noisy_record(plant.to_state_space().replace(Q=[0.5, 0, 0], R=2), 500, 0)
    fit = ps.fit_noise(plant, record)
    assert np.all(abs(fit.parameters - [0.5, 2]) < 3.5 * fit.std)


def test_separate_experiments_in_closed_form():
    parts = np.random.default_rng(0).normal(5e6, 1e-2, (2, 60))
    fit = ps.fit_parameters(
        constant, [4.9e6, 1], [ps.Record(y, dt=1) for y in parts], P0=0, names=["m", "v"]
    )
    std = np.array([parts.std() / 120**0.5, parts.var() / 60**0.5])
    assert_allclose((fit.parameters - [parts.mean(), parts.var()]) / std, 0, atol=1e-2)
    assert_allclose(fit.std, std, rtol=1e-2)
    assert fit.x0.shape == (2, 1)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_a_continuous_model_with_parameters_of_very_different_size():
    def circuit(theta):
        resistance, capacitance, density, variance = theta
        rate = 1 / (resistance * capacitance)
        return ps.StateSpace(-rate, 1 / capacitance, 1, dt=0, Q=density, R=variance)

    truth = np.array([2e6, 5e-12, 3.0, 1e-6])
    u = 1e-8 * np.random.default_rng(1).normal(size=1000)
    fit = ps.fit_parameters(
        circuit,
        truth * [3, 0.4, 10, 10],
        noisy_record(circuit(truth).discretize(1e-6), 1000, 0, u=u),
    )
    assert np.all(abs(fit.parameters - truth) < 3.5 * fit.std) and np.all(fit.std < truth / 5)
    assert fit.model.dt == 0


def test_a_variance_of_zero_is_found_exactly():
    y = np.tile([1.0, -1.0], 50) + np.random.default_rng(0).normal(size=100)
    record = ps.Record(y, dt=1)
    for fit in (ps.fit_noise(LEVEL, record), ps.fit_parameters(level, [1, 1], record)):
        assert fit.parameters[0] == 0 and fit.on_boundary.tolist() == [True, False]
        assert_allclose(fit.parameters[1], y.var(ddof=1), rtol=1e-5)
        assert_allclose(fit.std[1], y.var(ddof=1) * (2 / 99) ** 0.5, rtol=1e-3)
        profile = max(
            loglik(level([fit.std[0], R]), record) for R in y.var() * np.linspace(0.9, 1.1, 21)
        )
        assert_allclose(fit.loglik - profile, 0.5, rtol=0.01)
        assert "on a boundary" in fit.summary()


def test_bounds_are_never_crossed_and_can_fix_a_parameter():
    y, seen = np.random.default_rng(0).normal(size=50), []

    def build(theta):
        seen.append(theta)
        return constant(theta)

    bounds = scipy.optimize.Bounds([0.5, 0], [0.5, 10])
    fit = ps.fit_parameters(build, [0.5, 10], ps.Record(y, dt=1), bounds=bounds, P0=0)
    assert_allclose(fit.parameters, [0.5, np.mean((y - 0.5) ** 2)], rtol=1e-5)
    assert fit.std[0] == 0 and np.all((bounds.lb <= seen) & (seen <= bounds.ub))


def test_a_build_that_raises_is_avoided_and_reported():
    def build(theta):
        if theta[1] < 2:
            raise RuntimeError("too quiet")
        return constant(theta)

    record = ps.Record(np.random.default_rng(0).normal(size=50), dt=1)
    fit = ps.fit_parameters(build, [3, 9], record, P0=0)
    assert_allclose(fit.parameters, [record.y.mean(), 2], rtol=1e-4)
    assert "RuntimeError: too quiet" in fit.summary()
    with pytest.raises(RuntimeError, match="too quiet"):
        ps.fit_parameters(build, [3, 1], record)


def test_doubtful_fits_warn():
    record = noisy_record(level([1, 1]), 100, 0)
    with pytest.warns(ps.IdentificationWarning, match="did not converge"):
        assert not ps.fit_parameters(level, [1e3, 1e-3], record, max_iterations=1).converged
    with pytest.warns(ps.IdentificationWarning, match="do not determine a, b:"):
        fit = ps.fit_parameters(
            lambda t: level([t[0] * t[1], t[2]]), [1, 2, 1], record, names=list("abc")
        )
    assert_allclose(fit.std[2], ps.fit_noise(LEVEL, record).std[1], rtol=0.01)
    with pytest.warns(ps.IdentificationWarning, match="reproduces y1"):
        ps.fit_noise(LEVEL, ps.Record(np.ones(20), dt=1), max_iterations=15)


def test_correlated_sensors_in_closed_form():
    R = np.array([[1, 0.8, -0.3], [0.8, 2, 0], [-0.3, 0, 0.5]]) * np.outer(*[[1e-4, 1, 1e4]] * 2)
    model = ps.StateSpace(0, C=np.zeros((3, 1)), dt=1)
    y = np.random.default_rng(0).normal(size=(300, 3)) @ np.linalg.cholesky(R).T
    sample = y.T @ y / 300
    with pytest.warns(ps.IdentificationWarning, match=r"do not determine Q\[0,0\]:"):
        fit = ps.fit_noise(model, ps.Record(y, dt=1), P0=0)
    assert_allclose(fit.model.R, sample, rtol=1e-3)
    i, j = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    assert_allclose(
        fit.std[1:] ** 2, (sample[i, j] ** 2 + sample[i, i] * sample[j, j]) / 300, rtol=5e-3
    )


def test_correlations_are_estimated_only_when_needed_or_asked_for():
    truth = ps.StateSpace(np.diag([0.9, 0.7]), dt=1, Q=[1, 2], R=[0.5, 1])
    record = noisy_record(truth, 400, 0)
    assert len(ps.fit_noise(truth, record).parameters) == 4
    assert len(ps.fit_noise(truth, record, correlations="estimate").parameters) == 6
    linked = noisy_record(truth.replace(Q=[[1, 1], [1, 2]]), 400, 0)
    fit = ps.fit_noise(truth, linked)
    assert np.all(abs(fit.parameters - [1, 2, 0.5, 1, 1, 0]) < 3.5 * fit.std)
    assert ps.fit_noise(truth, linked, correlations="keep").model.Q[0, 1] == 0


def test_the_structure_of_q_is_kept_in_any_units():
    truth = ps.StateSpace([[0, 1], [0, 0]], C=[1, 0], dt=0, Q=[0, 0.3], R=0.04)
    record = noisy_record(truth.discretize(0.1), 1000, 0)
    fit = ps.fit_noise(truth.replace(Q=[0, 1], R=1), record)
    assert fit.parameter_names == ("Q[1,1]", "R[0,0]") and fit.model.Q[0, 0] == 0
    assert np.all(abs(fit.parameters - [0.3, 0.04]) < 3.5 * fit.std)
    scaled = ps.fit_noise(in_basis(truth, np.array([1e-5, 1e5])), record)
    assert_allclose(scaled.parameters, fit.parameters * [1e10, 1], rtol=1e-4)


def test_a_cross_covariance_keeps_its_correlation():
    truth = ps.StateSpace(0.9, 1, 1, dt=1, Q=0.25, R=1, S=0.5)
    fit = ps.fit_noise(truth.replace(Q=100, S=10), noisy_record(truth, 1000, 0))
    assert_allclose(fit.model.S**2, fit.model.Q * fit.model.R)
    assert np.all(abs(fit.parameters - [0.25, 1]) < 3.5 * fit.std)


def pendulum(theta):
    return ps.NonlinearModel(
        lambda x, u: [x[1], -theta[0] * np.sin(x[0]) - theta[1] * x[1] + u[0]],
        lambda x, u: [x[0]],
        n_states=2, n_inputs=1, dt=0.05, continuous=True, substeps=1, Q=0, R=theta[2],
    )  # fmt: skip


@pytest.fixture(scope="module")
def swings():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=20), 10)
    y = pendulum([9.8, 0.3, 1]).simulate(u, [2, 0]) + 0.05 * rng.normal(size=(200, 1))
    return ps.Record(y, u, dt=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"x0": [2, 0], "P0": 0.01, "filter": "UnscentedKalmanFilter"}]
)
def test_a_nonlinear_model(swings, options):
    if options:
        options = options | {"filter": getattr(ps, options["filter"])}
    fit = ps.fit_parameters(pendulum, [8, 0.5, 0.01], swings, **options)
    assert np.all(abs(fit.parameters - [9.8, 0.3, 0.0025]) < 3.5 * fit.std)
    assert fit.std[0] < 0.1


def test_a_traced_build_gives_what_one_on_numbers_does(swings):
    calls = iter(range(10**6))

    def counted(theta):
        next(calls)
        return pendulum(theta)

    options = {"theta0": [9, 0.5, 0.01], "data": swings, "x0": [2, 0], "P0": 0.01}
    traced = ps.fit_parameters(counted, **options)
    assert next(calls) < 10
    plain = ps.fit_parameters(lambda theta: pendulum([float(t) for t in theta]), **options)
    assert_allclose(traced.parameters, plain.parameters, rtol=1e-6)
    assert_allclose(traced.std, plain.std, rtol=1e-4)


def test_a_nonlinear_model_from_a_guess_thirty_times_off(swings):
    fit = ps.fit_parameters(pendulum, [0.33, 9, 0.075], swings)
    assert np.all(abs(fit.parameters - [9.8, 0.3, 0.0025]) < 3.5 * fit.std) and fit.std[0] < 0.1


def test_an_estimated_initial_state_gives_least_squares(swings):
    fit = ps.fit_parameters(pendulum, [9, 0.5, 0.01, 1.8, 0], swings, x0=lambda t: t[3:], P0=0)

    def errors(t):
        return (pendulum([*t[:2], 1]).simulate(swings, t[2:]) - swings.y).ravel()

    best = scipy.optimize.least_squares(errors, [9.8, 0.3, 2, 0])
    assert_allclose(fit.parameters[[0, 1, 3, 4]], best.x, atol=1e-5)
    assert_allclose(fit.x0, best.x[2:], atol=1e-5)


def test_the_default_prior_leaves_a_constant_state_free():
    y = np.random.default_rng(0).normal(3, 1, 200)
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: x, n_states=1, dt=1, Q=0, R=1)
    fit = ps.fit_parameters(lambda theta: model.replace(R=theta), [5], ps.Record(y, dt=1))
    assert_allclose([*fit.x0, *fit.parameters], [y.mean(), y.var(ddof=1)], rtol=1e-3)


def test_a_model_that_cannot_be_traced_warns_once():
    def build(theta):
        return ps.NonlinearModel(
            lambda x, u: 0 * float(x[0]), lambda x, u: x, n_states=1, dt=1, Q=0, R=theta
        )

    with pytest.warns(UserWarning, match="cannot be traced") as caught:
        fit = ps.fit_parameters(build, [1], ps.Record([1, -2, 2], dt=1), x0=0, P0=0)
    assert len(caught) == 1
    assert_allclose(fit.parameters, 3, rtol=1e-4)


def test_noise_of_a_nonlinear_model_that_is_linear():
    record = noisy_record(level([1, 2]), 200, 0)
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: x, n_states=1, dt=1, Q=1, R=1)
    fits = [ps.fit_noise(each, record, x0=0, P0=5) for each in (model, LEVEL)]
    assert_allclose(fits[0].parameters, fits[1].parameters, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"build": LEVEL}, TypeError, "build must be a function"),
        ({"build": lambda theta: None}, TypeError, r"build\(theta\) must be a linear model"),
        ({"build": lambda theta: LEVEL}, ValueError, "with Q and R"),
        ({"theta0": [np.nan, 1]}, ValueError, "theta0 must be finite"),
        ({"theta0": [-1, 1]}, ValueError, "Q must be"),
        ({"bounds": (0, 1)}, ValueError, "bounds must be 2 pair"),
        ({"bounds": [(2, 3), (0, 1)]}, ValueError, r"theta0\[0\] must lie in"),
        ({"bounds": [(0, 3), (2, 0)]}, ValueError, "low <= high"),
        ({"data": np.ones(9)}, TypeError, "must be a Record"),
        ({"data": ps.Record(np.ones((9, 2)), dt=1)}, ValueError, "record's 2 output"),
        ({"data": ps.Record(np.ones(9), dt=2)}, ValueError, "dt=2"),
        ({"data": ps.Record([np.nan], dt=1)}, ValueError, "only NaN"),
        ({"x0": [1, 2]}, ValueError, "x0 must have shape"),
        ({"names": ["a"]}, ValueError, "names must be 2"),
    ],
)
def test_refusals(changes, error, message):
    arguments = {"build": level, "theta0": [1, 1], "data": ps.Record([1, 2, 4], dt=1)}
    with pytest.raises(error, match=message):
        ps.fit_parameters(**arguments | changes)


def test_the_cascaded_tanks_example_beats_the_best_linear_model(data_dir, monkeypatch, capsys):
    script = Path(__file__).parents[2] / "examples" / "cascaded_tanks.py"
    monkeypatch.setattr(sys, "argv", [script.name, str(data_dir)])
    runpy.run_path(str(script), run_name="__main__")
    assert float(re.search(r"validation record +(\S+)", capsys.readouterr().out)[1]) < 0.75 / 2
