"""Sensors as objects, the gate, the iterated correction, and smoothing at a fixed lag."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import FILTERS, linear_model, noisy_record, pendulum_model

import pysysid as ps

every_method = pytest.mark.parametrize("kind", FILTERS)
X0, P0 = np.array([1.0, 2.0]), np.array([[0.5, 0.2], [0.2, 0.4]])


def sighting(x, landmark):
    return [np.hypot(*(landmark - x)), np.arctan2(*(landmark - x)[::-1])]


def wide(x, u):
    return [np.sin(k * x[0]) * x[1] for k in range(1, 7)]


SIGHTING = {"n_states": 2, "n_inputs": 2, "R": [0.01, 0.001], "angles": [1]}


def estimate(f):
    return [*f.x, *f.P.flat, f.loglik]


@every_method
def test_sensors_of_any_size_act_as_a_model_with_that_h_would(kind, simd):
    sensors = [
        (ps.Sensor(sighting, **SIGHTING), [4.1, -3.1], [-3.0, 2.1]),
        (ps.Sensor(wide, n_states=2, R=0.3), [1, 1, np.nan, -1, -2, 0], None),
        (ps.Sensor(lambda x, u: x[0] * x[1], n_states=2, R=lambda x, u: x[1] ** 2), 2.2, None),
    ]
    f, own = kind(pendulum_model(), X0, P0), kind(pendulum_model(), X0, P0)
    for sensor, y, u in sensors * 2:
        settings = {name: getattr(sensor, name) for name in ("n_states", "n_inputs", "R", "angles")}
        alone = kind(ps.NonlinearModel(lambda x, u: x, sensor._h, dt=1, Q=0, **settings), f.x, f.P)
        alone.correct(y, u)
        before = f.loglik
        f.correct(y, u, sensor=sensor)
        assert_allclose([*estimate(f)[:-1], f.loglik - before], estimate(alone), rtol=1e-9)
        assert_allclose(f.innovation_cov, alone.innovation_cov, rtol=1e-9)
        own.reset(f.x, f.P)
        assert_allclose(f.step(0.8, 0.0), own.step(0.8, 0.0), rtol=1e-9)


@every_method
def test_a_linear_model_takes_a_nonlinear_sensor(kind):
    A, sensor = [[1, 0.1], [0, 1]], ps.Sensor(sighting, **SIGHTING)
    models = ps.StateSpace(A, C=[[1, 0]], dt=1, Q=0.1, R=1), linear_model(A, [[1, 0]], Q=0.1)
    found, expected = (kind(model, X0, P0, gate=3, iterations=3) for model in models)
    for f in (found, expected):
        f.step(1.0)
        f.correct([40.0, -3.1], [-3.0, 2.1], sensor=sensor)
        f.predict()
    assert_allclose(estimate(found), estimate(expected), rtol=1e-9)
    assert found.rejected.tolist() == [True, False]
    assert_allclose(estimate(pickle.loads(pickle.dumps(found))), estimate(found))


def test_the_kalman_filter_takes_only_a_linear_sensor():
    f = ps.KalmanFilter(ps.StateSpace(1.0, C=1.0, dt=1, Q=1, R=1), [3.0], 1)
    with pytest.raises(ValueError, match="linear in x. Use ExtendedKalmanFilter"):
        f.correct(1.0, sensor=ps.Sensor(lambda x, u: np.sin(x), n_states=1, R=1))
    f.correct(-3.0, sensor=ps.Sensor(lambda x, u: x, n_states=1, R=1, angles=[0]))
    assert_allclose(f.x, np.pi)


def branching(x, u):
    return [x[0] if x[0] > 0 else math.sin(x[0])]


def test_a_sensor_that_cannot_be_traced_is_called_back(tmp_path):
    with pytest.warns(UserWarning, match="h cannot be traced.*The sensor will call Python"):
        sensor = ps.Sensor(branching, n_states=2, R=0.5)
    f = ps.ExtendedKalmanFilter(pendulum_model(), X0, P0)
    f.correct(2.0, sensor=pickle.loads(pickle.dumps(sensor)))
    assert_allclose(f.x, [1.5, 2.2])
    with pytest.raises(TypeError, match="this Sensor calls back"):
        ps.save(sensor, tmp_path / "sensor.json")
    failing = ps.Sensor(lambda x, u: [1 / int(x[0] < 1)], n_states=2, R=1, trace=False)
    with pytest.raises(ZeroDivisionError):
        f.correct(1.0, sensor=failing)
    assert_allclose([*f.x, *f.innovation], [1.5, 2.2, 1])


@every_method
def test_the_gate_treats_an_outlier_as_missing(kind):
    model = pendulum_model(
        h=lambda x, u: [np.sin(x[0]), x[0] * x[1]], R=[[0.01, 0.005], [0.005, 0.02]]
    )
    _, y, u = noisy_record(model, [0.5, 0], 60, 0)
    spoilt, missing = y.copy(), y.copy()
    places = ([10, 30, 30, 59], [0, 0, 1, 1])
    spoilt[places], missing[places] = 30, np.nan
    gated, plain = kind(model, [0.5, 0], 0.1, gate=5), kind(model, [0.5, 0], 0.1)
    for verb in ("filter", "smooth"):
        found, expected = getattr(gated, verb)(spoilt, u), getattr(plain, verb)(missing, u)
        assert_array_equal(found.rejected, np.isnan(missing))
        assert_allclose([*found.x.flat, found.loglik], [*expected.x.flat, expected.loglik])


def test_the_iterated_extended_filter_finds_the_likeliest_state(simd):
    sensor, landmark, y = ps.Sensor(sighting, **SIGHTING), np.array([0, 2.5]), [1.9, -3.0]

    def cost(x):
        error = y - sensor.h(x, landmark)
        error[1] = (error[1] + np.pi) % (2 * np.pi) - np.pi
        prior = np.linalg.solve(np.linalg.cholesky(P0), x - X0)
        return [*prior, *error / np.sqrt(sensor.R.diagonal())]

    best = scipy.optimize.least_squares(cost, [1.8, 2.7], "3-point", xtol=1e-14, ftol=1e-14)
    once, f = (ps.ExtendedKalmanFilter(pendulum_model(), X0, P0, iterations=k) for k in (1, 50))
    for each in (once, f):
        each.correct(y, landmark, sensor=sensor)
    assert_allclose(f.x, best.x, atol=1e-7)
    assert_allclose(f.P, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-5)
    assert abs(once.x - best.x).max() > 0.1
    assert_array_equal(f.innovation, once.innovation)


@every_method
def test_iterating_brings_each_method_to_the_true_posterior(kind):
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: np.exp(x), n_states=1, dt=1, Q=0, R=0.01)
    grid = np.linspace(1, 2, 4001)
    weights = np.exp(-(grid**2) / 2 - (5 - np.exp(grid)) ** 2 / 0.02)
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)
    once, found = (kind(model, 0, 1, iterations=k).filter([5.0]) for k in (1, 20))
    assert abs(found.x.item() - mean) < 1e-3 < 0.1 < abs(once.x.item() - mean)
    assert_allclose(found.P.item(), variance, rtol=0.01)


@every_method
@pytest.mark.parametrize("R", [0.0, 0.3])
def test_iterating_changes_nothing_where_h_is_straight(kind, R):
    model = pendulum_model(h=lambda x, u: np.maximum(x[0] - x[1], -1e3), R=R)
    y, u = np.sin(np.arange(10.0)), np.zeros(10)
    found, expected = (kind(model, X0, P0, iterations=k).smooth(y, u) for k in (5, 1))
    assert_allclose([*found.x.flat, found.loglik], [*expected.x.flat, expected.loglik], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"gate": 0.99}, "gate is a number of standard"), ({"iterations": 0}, "at least 1")],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.UnscentedKalmanFilter(pendulum_model(), X0, P0, **options)


def swing(x, u):
    return [x[1], u[0] - 9.81 * np.sin(x[0])]


@every_method
@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_fixed_lag_is_the_smoother_on_the_samples_so_far(kind, lag, continuous):
    _, y, u = noisy_record(pendulum_model(), [0.5, 0], 9, 1)
    y[2], y[5] = np.nan, 9.0
    model = pendulum_model(f=swing, dt=0, bounds=[(None, 0.45), None]) if continuous else None
    t = np.cumsum([0, 0.05, 0.1, 0, 0.02, 0.07, 0.05, 0.03, 0.04, 0.01])
    f = kind(model or pendulum_model(), [0.4, 0], 0.1, gate=5)
    smoother = ps.FixedLagSmoother(f, lag)
    for k in range(9):
        timing = {"dt": t[k + 1] - t[k]} if continuous else {}
        with pytest.raises(ValueError, match="y must be finite"):
            smoother.step(np.inf, u[k], **timing)
        x = smoother.step(y[k], u[k], **timing)
        whole = f.smooth(y[: k + 1], u[: k + 1], t=t[: k + 1] if continuous else None)
        if k < lag:
            assert x is None
        else:
            assert_allclose(x, whole.x[k - lag])
            assert_allclose(smoother.P, whole.P[k - lag], atol=1e-15)
        smoother = copy.copy(smoother) if k % 2 else smoother
    assert_allclose(smoother.remaining().x, whole.x[9 - lag :])


def test_a_fixed_lag_step_that_fails_changes_nothing():
    f = ps.ExtendedKalmanFilter(pendulum_model(), X0, P0)
    found, expected = ps.FixedLagSmoother(f, 1), ps.FixedLagSmoother(f, 1)
    for y in (0.8, 0.7, 0.9):
        assert_array_equal(found.step(y, 0), expected.step(y, 0))
        with pytest.raises(ps.NumericalError, match=r"step [123]: the innovation is too large"):
            found.step(1e200, 0)
