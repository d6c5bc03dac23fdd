"""The filter and smoother against a dense joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.joint_gaussian import condition, random_covariance, random_model, random_record

import pysysid as ps
from pysysid import _config

FIELDS = ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik")
FORMS = ("auto", "covariance", "sqrt")
pytestmark = pytest.mark.usefixtures("simd")


def check(model, x0, P0, y, u=None, forms=FORMS):
    truth = condition(model, x0, P0, y, u)
    for form in forms:
        kf = ps.KalmanFilter(model, x0, P0, form=form)
        result, smoothed = kf.filter(y, u), kf.smooth(y, u)
        pairs = {name: getattr(result, name) for name in FIELDS}
        for name, value in (pairs | {"x_smooth": smoothed.x, "P_smooth": smoothed.P}).items():
            assert_allclose(value, getattr(truth, name), 1e-9, 1e-9, err_msg=f"{form} {name}")
        assert smoothed.loglik == result.loglik


def check_in_deviations(x, P, true_x, true_P, tolerance):
    """Errors as a share of the true standard deviations, however small those are."""
    std = np.sqrt(np.diagonal(true_P, axis1=1, axis2=2))
    assert np.all(abs(x - true_x) <= tolerance * (std + 1e-4 * abs(true_x)))
    assert np.all(abs(P - true_P) <= tolerance * std[:, :, None] * std[:, None, :])


@pytest.mark.parametrize("n", range(1, 18))
def test_every_size(n):
    rng = np.random.default_rng(n)
    for p in (1, 2, 3, 4, 5, 9):
        model = random_model(rng, n, p, m=p % 3, correlated=bool((n + p) % 2))
        y, u = random_record(rng, model, 7)
        y[3] = np.nan
        check(model, rng.normal(size=n), random_covariance(rng, n), y, u)


@pytest.mark.parametrize("n", [13, 16, 17, 23, 24, 25, 31, 32, 33, 41, 47])
def test_sizes_across_the_edges_of_wide_tiles(n, simd, monkeypatch):
    if simd != "baseline":
        monkeypatch.setattr(_config, "simd", _config.SIMD_CODES["auto"])
    rng = np.random.default_rng(n)
    for p in (1, 8, 11):
        model = random_model(rng, n, p, m=1, correlated=p == 8)
        y, u = random_record(rng, model, 4)
        y[2] = np.nan
        check(model, rng.normal(size=n), random_covariance(rng, n), y, u)


@pytest.mark.parametrize("seed", range(20))
def test_the_twin_of_an_exact_sensor_says_nothing_new(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    P0, c = random_covariance(rng, n), np.eye(n)[0] if seed % 2 else rng.normal(size=n)
    kf = ps.KalmanFilter(ps.StateSpace(np.eye(n), C=[c, c], dt=1, Q=0, R=0), P0=P0)
    kf.correct([0.0, 0.0])
    assert_allclose(kf.P, P0 - np.outer(P0 @ c, P0 @ c) / (c @ P0 @ c), atol=1e-12)


def test_sqrt_form_keeps_a_covariance_that_is_nearly_singular_with_no_small_pivot():
    n, variances = 12, np.linspace(0.7, 1.1, 12)
    A = np.eye(n) + 5 * np.eye(n, k=1)
    there_and_back = [A, np.linalg.inv(A).round(), np.eye(n)]
    model = ps.StateSpace(there_and_back, C=np.eye(1, n), dt=1, Q=0, R=1.0)
    result = ps.KalmanFilter(model, P0=variances, form="sqrt").filter([np.nan] * 3)
    assert_allclose(result.P[-1], np.diag(variances), atol=1e-5)


@pytest.mark.parametrize(("n", "p"), [(33, 13), (50, 41), (2, 30)])
def test_large_sizes(n, p):
    rng = np.random.default_rng(n)
    model = random_model(rng, n, p, m=2, correlated=True)
    check(model, np.zeros(n), np.eye(n), *random_record(rng, model, 3))


@pytest.mark.parametrize("seed", range(6))
def test_time_varying_with_uncertain_inputs(seed):
    rng = np.random.default_rng(seed)
    n, p, T = 1 + seed, 1 + seed % 3, 9
    input_cov = np.array([random_covariance(rng, 2) for _ in range(T)])
    model = random_model(rng, n, p, 2, correlated=seed % 2, steps=T, input_cov=input_cov)
    check(model, rng.normal(size=n), random_covariance(rng, n), *random_record(rng, model, T))


@pytest.mark.parametrize("seed", range(12))
def test_singular_covariances(seed):
    rng = np.random.default_rng(seed)
    n, p = 4 + seed % 2, 2
    Q, R = random_covariance(rng, n, 2), random_covariance(rng, p, seed % 3)
    model = random_model(rng, n, p, 1, Q=Q, R=R)
    check(model, np.zeros(n), random_covariance(rng, n, 3), *random_record(rng, model, 5))


@pytest.mark.parametrize("seed", range(8))
def test_innovation_form(seed):
    rng = np.random.default_rng(seed)
    n, p = 2 + seed, 1 + seed % 3
    model = random_model(rng, n, p, 1)
    K, R = model.steady_state().gain, model.R
    K = model.A @ K
    model = model.replace(Q=K @ R @ K.T, S=K @ R)
    check(model, np.zeros(n), np.eye(n), *random_record(rng, model, 40, missing=0.05))


def test_steady_state_shortcut_resumes_at_gaps():
    rng = np.random.default_rng(0)
    model = random_model(rng, 2, 2, 1, correlated=True)
    y, u = random_record(rng, model, 110, missing=0)
    y[70], y[105, 1] = np.nan, np.nan
    check(model, np.zeros(2), np.eye(2), y, u)
    for form in FORMS:
        P = ps.KalmanFilter(model, P0=1.0, form=form).filter(y, u).P
        assert np.array_equal(P[65], P[69])


def dyadic(rng, *shape):
    return rng.integers(-8, 9, size=shape) / 8


@pytest.mark.parametrize("seed", range(12))
def test_diffuse_start_is_the_limit_of_a_vague_prior(seed):
    rng = np.random.default_rng(seed)
    n, p, kappa = 2 + seed % 3, 1 + seed % 2, 2.0**130
    G = dyadic(rng, n + p, n + p)
    joint = G @ G.T + np.eye(n + p) / 8
    A = dyadic(rng, n, n)
    if seed % 4 == 3:
        A[0] = A[1]
    model = ps.StateSpace(
        A, None, dyadic(rng, p, n), dt=1, Q=joint[:n, :n], R=joint[n:, n:], S=joint[:n, n:]
    )
    y = dyadic(rng, 7, p)
    y[1], y[2, 0] = np.nan, np.nan
    truth = condition(model, np.zeros(n), kappa * np.eye(n), y, exact=True)
    for form in FORMS:
        kf = ps.KalmanFilter(model, form=form)
        result, smoothed = kf.filter(y), kf.smooth(y)
        for value, name in ((result.x, "x"), (smoothed.x, "x_smooth")):
            if np.isfinite(smoothed.P).all() or name == "x":
                assert_allclose(value, getattr(truth, name), 1e-8, 1e-9)
        for value, name in [(getattr(result, name), name) for name in FIELDS[1:6:2]] + [
            (smoothed.P, "P_smooth")
        ]:
            expected = getattr(truth, name)
            known = abs(np.diagonal(expected, axis1=1, axis2=2)) < 1e20
            assert np.array_equal(np.isfinite(np.diagonal(value, axis1=1, axis2=2)), known)
            both = known[:, :, None] & known[:, None, :]
            assert_allclose(value[both], expected[both], 1e-8, 1e-9)
        absorbed = (result.loglik - truth.loglik) / (np.log(kappa) / 2)
        assert absorbed == pytest.approx(round(absorbed), abs=1e-10)


CHAIN = [[1, 1, 0], [0, 1, 1], [0, 0, 1]]
ILL_CONDITIONED = {
    "vague prior": (CHAIN, [1, 0, 0], 0, 1, [1e14] * 3),
    "vague only far from the sensor": (CHAIN, [1, 0, 0], 0, 1, [1, 1, 1e14]),
    "sharp sensor": (CHAIN, [1, 0.5, 0.25], [0, 0, 1], 1e-12, [1] * 3),
    "two sensors that nearly agree": (
        np.eye(3),
        [[1, 1, 1], [1, 1, 1 + 2.0**-20]],
        0,
        2.0**-40,
        [1] * 3,
    ),
    "only a sum is seen": (np.eye(3), [1, 1, 0], 1, 1, [1e14] * 3),
    "only a difference drives": (
        [[1, 1, -1], [0, 1, 0], [0, 0, 1]],
        [1, 0, 0],
        0,
        1,
        [1, 1e13, 1e13],
    ),
}


@pytest.mark.parametrize("case", ILL_CONDITIONED)
@pytest.mark.parametrize("gap", [(), (0, 1), (1, 2, 3)])
def test_ill_conditioned_problems(case, gap):
    A, C, Q, R, variances = ILL_CONDITIONED[case]
    model = ps.StateSpace(A, None, C, dt=1, Q=Q, R=R)
    y = np.sqrt(R) * dyadic(np.random.default_rng(0), 8, model.n_outputs)
    y[list(gap)] = np.nan
    truth = condition(model, np.zeros(3), np.diag(variances), y, exact=True)
    for form in ("auto", "sqrt"):
        kf = ps.KalmanFilter(model, P0=variances, form=form)
        result, smoothed = kf.filter(y), kf.smooth(y)
        check_in_deviations(result.x, result.P, truth.x, truth.P, 1e-8)
        check_in_deviations(smoothed.x, smoothed.P, truth.x_smooth, truth.P_smooth, 1e-8)
        assert result.loglik == pytest.approx(truth.loglik, rel=1e-9)


@pytest.mark.parametrize("P0", ["diffuse", 1.0])
def test_smoothing_a_long_noiseless_trend_is_regression(P0):
    """Smoothing shrinks the first variances by 1e12 here, and the record spans many pieces."""
    T = 30_000
    regressors = np.column_stack([np.ones(T), np.arange(T)])
    y = regressors @ [0.5, -0.001] + np.random.default_rng(0).normal(size=T)
    P = np.linalg.inv(regressors.T @ regressors + np.eye(2) * (P0 == 1.0))
    model = ps.StateSpace([[1, 1], [0, 1]], None, [1, 0], dt=1, Q=0, R=1)
    smoothed = ps.KalmanFilter(model, P0=P0).smooth(y)
    check_in_deviations(smoothed.x[:1], smoothed.P[:1], (P @ regressors.T @ y)[None], P[None], 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_smoother_changes_route_and_back_around_a_jolt(seed):
    rng = np.random.default_rng(seed)
    base = random_model(rng, 2 + seed, 2, 1)
    Q = np.repeat(base.Q[None], 80, axis=0)
    Q[[30, 60]] *= 1e12
    model, (y, u) = base.replace(Q=Q), random_record(rng, base, 80)
    auto, sqrt = (ps.KalmanFilter(model, form=form).smooth(y, u) for form in ("auto", "sqrt"))
    check_in_deviations(auto.x, auto.P, sqrt.x, sqrt.P, 1e-9)
