"""Noises that depend on x and u, that come with a call, or that enter through the inputs."""

import pickle

import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import FILTERS, linear_model, noisy_record, pendulum_model

import pysysid as ps

every_method = pytest.mark.parametrize("kind", FILTERS)
A, B, C = np.array([[-0.3, 1], [-2, -0.5]]), np.array([[0.2, 0], [1, -1]]), np.array([[1, 0.5]])
E = np.array([[0.3, 0.1], [0.1, 0.2]])


def filled_in(x, u):
    Q = np.zeros((2, 2))
    Q[0, 0], Q[1, 1] = 1e-3, 1e-3 * (1 + u[0] ** 2)
    Q[0, 1] = Q[1, 0] = 1e-3 * np.sin(x[0])
    return Q


def by_speed(x, u):
    return 0.01 + 0.1 * x[1] ** 2


FORMS = {
    "scalar": (lambda x, u: 1e-3 * x[0] ** 2, lambda q: q * np.eye(2)),
    "diagonal": (lambda x, u: 1e-3 * x**2, np.diag),
    "rows": (lambda x, u: [[x[0] ** 2, x[0] * u[0]], [x[0] * u[0], u[0] ** 2]], np.array),
    "filled in": (filled_in, np.array),
}


@every_method
@pytest.mark.parametrize(("Q", "as_matrix"), FORMS.values(), ids=FORMS)
def test_a_varying_noise_is_taken_at_the_mean_before_each_half_step(kind, Q, as_matrix):
    _, y, u = noisy_record(pendulum_model(), [0.5, 0], 8, 0)
    model = pendulum_model(Q=Q, R=by_speed)
    assert model.traced
    assert_allclose(model.Q([1, 2], 3), as_matrix(Q(np.array([1.0, 2]), [3])))
    found = kind(model, [0.4, 0.1], 0.1).filter(y, u)
    f = kind(pendulum_model(), [0.4, 0.1], 0.1)
    for k in range(8):
        f.correct(y[k], R=by_speed(f.x, u[k]))
        assert_allclose(found.x[k], f.x, rtol=1e-10)
        f.predict(u[k], Q=as_matrix(Q(f.x, u[k])))
    assert_allclose(found.loglik, f.loglik)


def test_noises_that_are_called_back_agree_and_pickle():
    _, y, u = noisy_record(pendulum_model(), [0.5, 0], 8, 0)
    options = {"Q": filled_in, "R": by_speed, "dt": 0, "input_cov": 0.1}
    traced = pendulum_model(**options).discretize(0.01)
    untraced = pendulum_model(**options, h=first, trace=False).discretize(0.01)
    untraced = pickle.loads(pickle.dumps(untraced))
    assert not untraced.traced
    assert_allclose(untraced.Q([1, 2], 3), 0.01 * filled_in([1, 2], [3]))
    found, expected = (ps.ExtendedKalmanFilter(m, [0.4, 0], 0.1) for m in (untraced, traced))
    assert_allclose(found.filter(y, u).P, expected.filter(y, u).P, rtol=1e-6)


def first(x, u):
    return np.sin(x[0])


@every_method
@pytest.mark.parametrize("method", ["rk4", "implicit"])
def test_a_varying_density_is_integrated_along_the_path(kind, method):
    """dx = -x dt + x dw, from exactly 2: the variance is 4 t exp(-2 t) to first order."""
    model = linear_model(-1.0, dt=0, Q=lambda x, u: x**2, substeps=16, method=method)
    f = kind(model, 2, 0)
    f.predict(dt=1.5)
    assert_allclose(f.P, 4 * 1.5 * np.exp(-3), rtol=1e-4)


@every_method
@pytest.mark.parametrize("own", [0.0, 0.7])
def test_a_density_for_one_call_is_the_kalman_filters(kind, own):
    options = {"dt": 0, "Q": own, "R": 1, "input_cov": E}
    f = kind(linear_model(A, C, B, substeps=64, **options), [1, 0], 0.1)
    expected = ps.KalmanFilter(ps.StateSpace(A, B, C, **options), [1, 0], 0.1)
    for each in (f, expected):
        each.predict([1, 2], dt=0.4, Q=[0.0, 2.0])
        each.predict([1, 2], dt=0.0, Q=1.0)
        each.predict([0, 1], dt=0.3)
    assert_allclose([*f.x, *f.P.flat], [*expected.x, *expected.P.flat], rtol=1e-7)


@every_method
@pytest.mark.parametrize("clock", ["discrete", "sampled", "stamps"])
def test_input_cov_is_the_kalman_filters(kind, clock):
    rng = np.random.default_rng(0)
    y, u, t = rng.normal(size=12), rng.normal(size=(12, 2)), np.cumsum(rng.uniform(0, 0.3, 12))
    options = {"dt": 1 if clock == "discrete" else 0, "Q": 0.01, "R": 0.5, "input_cov": E}
    linear, model = ps.StateSpace(A, B, C, **options), linear_model(A, C, B, **options)
    if clock != "discrete":
        model = model.replace(substeps=32)
    if clock == "sampled":
        linear, model = linear.discretize(0.2), model.discretize(0.2)
    found, expected = (
        f.smooth(y, u, t=t if clock == "stamps" else None)
        for f in (kind(model, [1, 0], 1), ps.KalmanFilter(linear, [1, 0], 1))
    )
    assert_allclose([*found.P.flat, found.loglik], [*expected.P.flat, expected.loglik], rtol=1e-6)


def drive(x, u):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


@pytest.mark.parametrize("trace", [True, False])
def test_odometry_noise_spreads_as_perturbed_inputs_do(trace):
    x0, u, step = [0, 0, 0.3], np.array([1.0, 0.8]), 1e-5

    def end(u):
        path = scipy.integrate.solve_ivp(
            lambda t, x: drive(x, u), [0, 2], x0, rtol=1e-11, atol=1e-12
        )
        return path.y[:, -1]

    G = np.column_stack([end(u + d) - end(u - d) for d in step * np.eye(2)]) / (2 * step)
    options = {"n_states": 3, "n_inputs": 2, "dt": 0, "Q": 0, "R": 0.1, "input_cov": E}
    model = ps.NonlinearModel(drive, lambda x, u: x[2] * u[0] ** 2, **options, trace=trace)
    f = ps.ExtendedKalmanFilter(model.replace(substeps=20), x0, 0)
    f.correct(0.3, u)
    assert_allclose(f.innovation_cov, 0.1 + 0.6**2 * E[0, 0], rtol=1e-6)
    f.predict(u, dt=2)
    assert_allclose(f.P, G @ E @ G.T, rtol=1e-5)


@pytest.mark.parametrize("name", ["Q", "R"])
@pytest.mark.parametrize("noise", [lambda x, u: 1 - u, lambda x, u: np.sqrt(1 - u)])
def test_a_function_that_gives_no_covariance_is_named(name, noise):
    f = ps.ExtendedKalmanFilter(pendulum_model(**{name: noise}), [0.4, 0], 0.1)
    f.step(0.4, 0.0)
    before = f.x
    with pytest.raises(ps.NumericalError, match=rf"step 1: {name}\(x, u\) is not finite, symm"):
        f.step(0.4, 2.0)
    assert_array_equal(f.x, before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": lambda x, u: [1, 2, 3]}, r"Q\(x, u\) must be a scalar or have shape \(2,\) or"),
        ({"R": lambda x, u: np.eye(2)}, r"R\(x, u\) must be .* got shape \(2, 2\)"),
        ({"Q": lambda x, u: [[1, 0, 0], [1]]}, r"Q\(x, u\) must be a scalar"),
        ({"input_cov": [1, 2]}, "input_cov must be a scalar"),
        ({"input_cov": 1, "n_inputs": 0}, "input_cov needs a model with inputs"),
    ],
)
def test_bad_noises(changes, message):
    with pytest.raises(ValueError, match=message):
        pendulum_model(**changes)


def test_what_needs_constant_noises_says_so_and_the_rest_works():
    model = pendulum_model(Q=filled_in, h=lambda x, u: x[0])
    _, y, u = noisy_record(pendulum_model(h=lambda x, u: x[0]), [0.5, 0], 60, 0)
    record = ps.Record(y, u, dt=model.dt)
    with pytest.raises(ValueError, match=r"HermiteFilter does not take a model with Q\(x, u\)"):
        ps.HermiteFilter(model, [0, 0], 1)
    with pytest.raises(ValueError, match="fit_noise estimates constant covariances"):
        ps.fit_noise(model, record)
    assert np.std(ps.compare(model, record, horizon=1).y - y) < 0.15


@every_method
def test_a_density_that_turns_negative_along_the_path_is_refused(kind):
    draining = ps.NonlinearModel(
        lambda x, u: -1, lambda x, u: x, n_states=1, dt=0, Q=lambda x, u: x[0], R=1
    )
    f = kind(draining, 0.5, 0.01)
    with pytest.raises(ps.NumericalError, match=r"Q\(x, u\) is not .* semidefinite$"):
        f.predict(dt=3)
    f.predict(dt=0.4)
    assert_allclose(f.P, 0.01 + 0.5 * 0.4 - 0.4**2 / 2)


@pytest.mark.parametrize("Q", [None, 1.0])
@pytest.mark.parametrize("u", [np.nan, [1.0, 2.0]])
def test_a_prediction_over_no_time_refuses_a_bad_input(u, Q):
    f = ps.ExtendedKalmanFilter(pendulum_model(dt=0), [0.4, 0], 0.1)
    with pytest.raises(ValueError, match="u must"):
        f.predict(u, dt=0, Q=Q)


@every_method
@pytest.mark.parametrize("dt", [1e-4, 3e-3, 0.02, 0.1])
def test_a_single_step_is_taken_only_where_it_is_accurate(kind, dt):
    """At dt=0.1 the fast mode makes Runge-Kutta and the midpoint rule agree, and both diverge."""
    rates, density, x0 = np.array([-40.0, -1.0]), np.array([0.5, 2.0]), np.array([1.0, -2.0])
    model = ps.NonlinearModel(
        lambda x, u: rates * x, lambda x, u: x, n_states=2, dt=0, Q=density, R=1, substeps=1
    )
    f, decay = kind(model, x0, 1), np.exp(rates * dt)
    f.predict(dt=dt)
    assert_allclose(f.x - x0, (decay - 1) * x0, rtol=1e-4)
    assert_allclose(f.P.diagonal(), decay**2 + density * (decay**2 - 1) / (2 * rates), rtol=1e-3)
    fast = model.replace(f=lambda x, u: -40 * x).simulate(x0=x0, dt=dt, steps=2)[1]
    assert_allclose(fast - x0, (decay[0] - 1) * x0, rtol=1e-4)
