"""The nonlinear filters against closed forms, the Kalman filter, dense formulas and filterpy."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.nonlinear_models import (
    DT,
    FILTERS,
    linear_model,
    noisy_record,
    pendulum,
    pendulum_model,
    random_covariance,
)

import pysysid as ps

FIELDS = ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik")
NAN = np.nan

every_filter = pytest.mark.parametrize("kind", FILTERS)
# Untraced, a linear model takes the sigma points and Hessians that a traced one is spared.
both_routes = pytest.mark.parametrize("trace", [True, False])


def assert_same(result, expected, fields, tolerance):
    for name in fields:
        wanted = getattr(expected, name)
        atol = tolerance * np.nanmax(np.abs(wanted))
        assert_allclose(getattr(result, name), wanted, rtol=0, atol=atol, err_msg=name)


def linear_problem(n, p, seed, q_rank=None, r_rank=None):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= 0.95 / max(abs(np.linalg.eigvals(A)))
    B, C = rng.standard_normal((n, 2)), rng.standard_normal((p, n))
    noise = {"Q": random_covariance(rng, n, q_rank), "R": random_covariance(rng, p, r_rank)}
    _, y, u = noisy_record(linear_model(A, C, B, **noise), np.zeros(n), 25, seed)
    y[rng.random(y.shape) < 0.25] = NAN
    y[7] = NAN
    return (A, B, C), noise, (rng.standard_normal(n), random_covariance(rng, n)), (y, u)


@functools.cache
def linear_case(trace, *problem):
    """The model and the problem, made once for every filter and instruction path."""
    (A, B, C), noise, *rest = linear_problem(*problem)
    return linear_model(A, C, B, **noise, trace=trace), (A, B, C), noise, *rest


@every_filter
@pytest.mark.parametrize(
    ("n", "p", "trace"),
    [*itertools.product([1, 2, 3, 4, 5, 9], [1, 2, 5], [True]), (2, 1, False), (5, 3, False)],
)
def test_linear_models_give_the_kalman_filter(kind, n, p, trace, simd):
    model, (A, B, C), noise, prior, (y, u) = linear_case(trace, n, p, 10 * n + p)
    ours = kind(model, *prior)
    kalman = ps.KalmanFilter(ps.StateSpace(A, B, C, dt=1, **noise), *prior)
    assert_same(ours.filter(y, u), kalman.filter(y, u), FIELDS, 1e-9)
    assert_same(ours.smooth(y, u), kalman.smooth(y, u), ("x", "P", "loglik"), 1e-9)
    assert_same(ours.forecast(25, u), kalman.forecast(25, u), ("x", "P", "y", "y_cov"), 1e-9)


def conditioned_jointly(A, B, C, Q, R, x0, P0, y, u):
    """Smoothed means and covariances, from one dense Gaussian of all states and outputs."""
    steps, n = len(y), len(A)
    reach = np.zeros((steps, n, steps, n))
    for k, j in itertools.combinations_with_replacement(range(steps), 2):
        reach[j, :, k] = np.linalg.matrix_power(A, j - k)
    reach = reach.reshape(steps * n, -1)
    sources = np.kron(np.eye(steps), Q)
    sources[:n, :n] = P0
    mean, cov = reach @ np.concatenate([x0, *(u[:-1] @ B.T)]), reach @ sources @ reach.T
    seen = ~np.isnan(y.ravel())
    H, noise = np.kron(np.eye(steps), C)[seen], np.kron(np.eye(steps), R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(H @ cov @ H.T + noise, H @ cov).T
    blocks = (cov - gain @ H @ cov).reshape(steps, n, steps, n)
    smoothed = mean + gain @ (y.ravel()[seen] - H @ mean)
    return smoothed.reshape(steps, n), blocks[range(steps), :, range(steps)]


@every_filter
@both_routes
@pytest.mark.parametrize(("q_rank", "r_rank"), [(0, 2), (1, 2), (4, 1), (2, 1), (3, 0)])
def test_singular_covariances(kind, trace, q_rank, r_rank, simd):
    model, (A, B, C), noise, prior, (y, u) = linear_case(trace, 4, 2, 3, q_rank, r_rank)
    result = kind(model, *prior).smooth(y, u)
    x, P = conditioned_jointly(A, B, C, *noise.values(), *prior, y, u)
    assert_allclose(result.x, x, atol=1e-7)
    assert_allclose(result.P, P, atol=1e-7)


def quadratic_moments(c, J, H, x, P):
    """The mean and covariance of c + J x + x' H x / 2, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    z = np.array(list(itertools.product(nodes, repeat=len(x))))
    w = np.prod(list(itertools.product(weights / weights.sum(), repeat=len(x))), axis=1)
    X = x + z @ np.linalg.cholesky(P).T
    values = c + X @ J.T + np.einsum("ijk,aj,ak->ai", H, X, X) / 2
    mean = w @ values
    return mean, (values - mean).T * w @ (values - mean), (X - x).T * w @ (values - mean)


@pytest.mark.parametrize(
    ("n", "p", "density"), [(1, 1, 1), (2, 3, 1), (3, 2, 0.3), (4, 1, 1), (6, 5, 0.1), (5, 2, 1)]
)
def test_second_order_filter_is_exact_for_quadratics(n, p, density, simd):
    rng = np.random.default_rng(n)
    f, h = (
        (
            rng.standard_normal(k),
            rng.standard_normal((k, n)),
            rng.standard_normal((k, n, n)) * (rng.random((k, n, n)) < density),
        )
        for k in (n, p)
    )
    functions = [lambda x, u, g=g: g[0] + g[1] @ x + g[2] @ x @ x / 2 for g in (f, h)]
    Q, R, P0 = (random_covariance(rng, k) for k in (n, p, n))
    x0, y = rng.standard_normal(n), rng.standard_normal(p)
    sof = ps.SecondOrderFilter(ps.NonlinearModel(*functions, n_states=n, dt=1, Q=Q, R=R), x0, P0)

    sof.predict()
    mean, cov, _ = quadratic_moments(*f, x0, P0)
    assert_allclose(sof.x, mean, atol=1e-12)
    assert_allclose(sof.P, cov + Q, atol=1e-11)

    sof.reset()
    sof.correct(y)
    mean, cov, cross = quadratic_moments(*h, x0, P0)
    gain = cross @ np.linalg.inv(cov + R)
    assert_allclose(sof.x, x0 + gain @ (y - mean), atol=1e-11)
    assert_allclose(sof.P, P0 - gain @ cross.T, atol=1e-11)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def pendulum_case():
    model = pendulum_model()
    jacobians = (
        lambda x: np.array([[1, DT], [-DT * 9.81 * np.cos(x[0]), 1]]),
        lambda x: np.array([[np.cos(x[0]), 0]]),
    )
    _, y, u = noisy_record(model, [1.0, 0.0], 150, seed=0)
    return model, pendulum, lambda x: np.sin(x[:1]), jacobians, [0.8, 0.2], y, u


def tracking_case():
    """A target that passes behind the sensor, so that its bearing wraps."""
    A = np.eye(4) + np.eye(4, k=2)

    def sensor(x):
        return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])

    def sensor_slope(x):
        r = np.hypot(x[0], x[1])
        return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])

    settings = {"n_states": 4, "dt": 1, "Q": [0, 0, 1e-4, 1e-4], "R": [0.04, 4e-4], "angles": [1]}
    model = ps.NonlinearModel(lambda x, u: A @ x, lambda x, u: sensor(x), **settings)
    _, y, u = noisy_record(model, [-20.0, 8.0, 0.0, -0.3], 60, seed=1)
    y[:, 1] = wrapped(y[:, 1])
    assert np.ptp(y[:, 1]) > 6
    return model, lambda x, u: A @ x, sensor, (lambda x: A, sensor_slope), [-21, 7, 0, 0], y, u


def difference(model):
    return lambda a, b: np.where(np.isin(range(len(a)), model.angles), wrapped(a - b), a - b)


@pytest.mark.parametrize("case", [pendulum_case, tracking_case])
def test_extended_filter_matches_filterpy(case, simd):
    kalman = pytest.importorskip("filterpy.kalman")
    model, f, h, (F, H), x0, y, u = case()
    ours = ps.ExtendedKalmanFilter(model, x0, 0.3).filter(y, u)
    peer = kalman.ExtendedKalmanFilter(model.n_states, model.n_outputs)
    peer.x, peer.P, peer.Q, peer.R = np.array(x0, float), 0.3 * peer.P, model.Q, model.R
    peer.predict_x = lambda u: setattr(peer, "x", f(peer.x, u))
    loglik = 0
    for k in range(len(y)):
        peer.update(y[k], H, h, residual=difference(model))
        assert_allclose(ours.x[k], peer.x, atol=1e-10)
        assert_allclose(ours.P[k], peer.P, atol=1e-11)
        loglik += peer.log_likelihood
        peer.F = F(peer.x)
        peer.predict(u[k])
    assert ours.loglik == pytest.approx(loglik, rel=1e-10)


@functools.cache
def unscented_by_filterpy(case, alpha, beta, kappa):
    """Its x, P and innovation covariance at each step."""
    kalman = pytest.importorskip("filterpy.kalman")
    model, f, h, _, x0, y, u = case()
    points = kalman.MerweScaledSigmaPoints(model.n_states, alpha, beta, kappa)
    minus = difference(model)
    peer = kalman.UnscentedKalmanFilter(
        *(model.n_states, model.n_outputs, model.dt, h, lambda x, dt, u: f(x, u), points),
        z_mean_fn=lambda z, weights: z[0] + weights @ [minus(each, z[0]) for each in z],
        residual_z=minus,
    )
    peer.x, peer.P, peer.Q, peer.R = np.array(x0, float), 0.3 * peer.P, model.Q, model.R
    steps = []
    for k in range(len(y)):
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # its own points leave out Q
        peer.update(y[k])
        steps.append((peer.x.copy(), peer.P.copy(), peer.S.copy()))
        peer.predict(u=u[k])
    return list(zip(*steps, strict=True))


@pytest.mark.parametrize("case", [pendulum_case, tracking_case])
@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.1, 2, -1), (1.2, 0, 1)])
def test_unscented_filter_matches_filterpy(case, alpha, beta, kappa, simd):
    model, *_, x0, y, u = case()
    ours = ps.UnscentedKalmanFilter(model, x0, 0.3, alpha=alpha, beta=beta, kappa=kappa)
    ours = ours.filter(y, u)
    x, P, innovation_cov = unscented_by_filterpy(case, alpha, beta, kappa)
    assert_allclose(ours.x, x, atol=1e-9)
    assert_allclose(ours.P, P, atol=1e-10)
    assert_allclose(ours.innovation_cov, innovation_cov, atol=1e-10)


def test_unscented_smoother_matches_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    model, f, h, _, x0, y, u = pendulum_case()
    ukf = ps.UnscentedKalmanFilter(model, x0, 0.3)
    filtered, smoothed = ukf.filter(y, 0 * u), ukf.smooth(y, 0 * u)
    points = kalman.MerweScaledSigmaPoints(2, 1, 2, 0)
    peer = kalman.UnscentedKalmanFilter(2, 1, DT, h, lambda x, dt: f(x, [0]), points)
    peer.Q = model.Q
    x, P, _ = peer.rts_smoother(filtered.x.copy(), filtered.P.copy())
    assert_allclose(smoothed.x, x, atol=1e-9)
    assert_allclose(smoothed.P, P, atol=1e-10)


@pytest.mark.parametrize("kind", FILTERS[:2])
def test_smoother_is_rauch_tung_striebel_on_the_linearised_steps(kind):
    model, _, _, (F, _), x0, y, u = pendulum_case()
    filtered, smoothed = kind(model, x0, 0.3).filter(y, u), kind(model, x0, 0.3).smooth(y, u)
    x, P = filtered.x[-1], filtered.P[-1]
    for k in reversed(range(len(y) - 1)):
        gain = filtered.P[k] @ F(filtered.x[k]).T @ np.linalg.inv(filtered.P_pred[k + 1])
        x = filtered.x[k] + gain @ (x - filtered.x_pred[k + 1])
        P = filtered.P[k] + gain @ (P - filtered.P_pred[k + 1]) @ gain.T
        assert_allclose(smoothed.x[k], x, atol=1e-10)
        assert_allclose(smoothed.P[k], P, atol=1e-11)


@every_filter
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@both_routes
def test_units_and_finite_differences_change_nothing(kind, unit, trace):
    model, f, h, _, x0, y, u = pendulum_case()
    units = np.array([unit, 1 / unit])
    scaled = ps.NonlinearModel(
        lambda x, u: units * f(x / units, u),
        lambda x, u: unit * h(x / units),
        **{"n_states": 2, "n_inputs": 1, "dt": DT, "trace": trace},
        Q=np.diag(model.Q) * units**2,
        R=model.R * unit**2,
    )
    result = kind(scaled, units * x0, 0.3 * units**2).smooth(unit * y[:40], u[:40])
    expected = kind(model, x0, 0.3).smooth(y[:40], u[:40])
    assert_allclose(result.x / units, expected.x, atol=1e-11 if trace else 1e-6)


@every_filter
@pytest.mark.parametrize("continuous", [True, False])
def test_a_wide_model_gives_the_same_traced_as_called_back(kind, continuous, simd):
    """Nine states have more sigma points than one pass over a tape carries."""

    def f(x, u):
        return np.arctan2(np.roll(x, 1), 2 + x**2) + 0.1 * x * np.roll(x, -1) + np.sin(u)

    rng = np.random.default_rng(0)
    x0, P0, y = rng.standard_normal(9), random_covariance(rng, 9), rng.standard_normal((2, 3))
    settings = {"n_states": 9, "n_inputs": 1, "dt": 0.2, "Q": 0.1, "R": 0.1}
    settings |= {"continuous": True, "substeps": 1} if continuous else {}
    traced, called = (
        kind(ps.NonlinearModel(f, lambda x, u: np.tanh(x[::3]), **settings, trace=trace), x0, P0)
        for trace in (True, False)
    )
    assert_same(traced.filter(y, [1, 2]), called.filter(y, [1, 2]), FIELDS, 1e-6)


@every_filter
def test_a_callback_may_start_on_the_cut_of_an_angle(kind):
    def estimate(trace):
        settings = {"n_states": 2, "dt": 1, "Q": 1, "R": 1e-4, "angles": 0, "trace": trace}
        model = ps.NonlinearModel(lambda x, u: x, lambda x, u: np.arctan2(x[1], x[0]), **settings)
        return kind(model, [-10, 0], 1).step(-3.1)

    assert -0.42 < estimate(True)[1] < -0.39  # a little short of the measured -0.416
    assert_allclose(estimate(False), estimate(True), atol=1e-6)


@every_filter
@both_routes
@pytest.mark.usefixtures("simd")
class TestInputsThatBreakOtherLibraries:
    @pytest.fixture(autouse=True)
    def _makers(self, kind, trace):
        self.make = lambda x0=0, P0=1, **model: kind(linear_model(**model, trace=trace), x0, P0)

    def test_partly_missing_row(self):
        f = self.make([0, 0], A=np.eye(2), C=np.eye(2), R=[[1, 0.5], [0.5, 1]])
        f.correct([2, NAN])
        assert_allclose([*f.x, *f.P.flat], [1, 0, 0.5, 0, 0, 1], atol=1e-12)
        assert f.loglik == pytest.approx(-2.265512, abs=1e-6)

    def test_two_sensors_at_uneven_times(self):
        f = self.make(A=0.0, C=[[1], [1]], dt=0)
        f.step([2, NAN], dt=2.5)
        f.correct([NAN, 5])
        assert_allclose([f.x[0], f.P[0, 0]], [4, 0.75])

    def test_smoother_keeps_the_input(self):
        assert_allclose(self.make(B=1).smooth([0, 10], [10, 0]).x, [[0], [10]], atol=1e-12)

    def test_timing_of_the_prior(self):
        f = self.make(1, A=2.0)
        result = f.filter([0])
        assert_allclose([result.x[0, 0], result.P[0, 0, 0], f.step(0)[0]], 0.5)

    def test_exact_sensor(self):
        f = self.make([0, 0], A=[[1, 1], [0, 1]], C=[1, 0], Q=0, R=0)
        f.correct(3)
        assert_allclose([*f.x, *f.P.flat], [3, 0, 0, 0, 0, 1], atol=1e-12)
        f.predict()
        assert_allclose(f.P, np.ones((2, 2)))

    def test_repeating_an_exact_measurement_adds_nothing(self):
        f = self.make([0.1, 0.2, 0.3], A=np.eye(3), C=[0.3, -0.7, 0.11], Q=0, R=0)
        result = f.filter(np.zeros(50))
        assert_allclose(result.x, result.x[[0] * 50], atol=1e-9)
        assert_allclose(result.P, result.P[[0] * 50], atol=1e-9)
        assert result.loglik == pytest.approx(f.filter([0]).loglik)
        with pytest.raises(ps.NumericalError, match=r"step 2.*contradicts"):
            f.filter([0, 0, 0.01])

    @pytest.mark.parametrize("P0", [1e17, 1e60])
    def test_vague_prior(self, P0):
        result = self.make(P0=P0, Q=0).filter([5, 7])
        assert_allclose([result.x[1, 0], result.P[1, 0, 0]], [6, 0.5], rtol=1e-12)

    def test_tiny_units(self):
        assert self.make(P0=1e-12, R=1e-12).step(1e-6)[0] == pytest.approx(5e-7, rel=1e-12)

    @pytest.mark.parametrize("P0", [1e12, 1e17])
    def test_smoother_after_a_vague_prior(self, P0, trace):
        result = self.make([0, 0], P0, A=[[1, 1], [0, 1]], C=[1, 0], Q=0).smooth([1, 2, 3])
        tolerance = 1e-10 if trace else 1e-7
        assert_allclose(result.x[0], [1, 1], atol=tolerance)
        assert_allclose(result.P[0], [[5 / 6, -1 / 2], [-1 / 2, 1 / 2]], atol=tolerance)

    def test_angle_wrap(self):
        x = self.make(np.radians(178), angles=[0]).step(np.radians(-176))
        assert np.degrees(wrapped(x[0])) == pytest.approx(-179)
