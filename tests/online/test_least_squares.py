import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from support.siso_experiments import armax

import pysysid as ps


def problem(seed=0, length=200, n=4):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((length, n))
    return X @ np.arange(1.0, n + 1) + 0.1 * rng.standard_normal(length), X


@pytest.mark.parametrize("n", [1, 2, 5, 17])
def test_every_estimate_is_that_of_batch_least_squares(n):
    y, X = problem(n=n, length=60)
    history = ps.RecursiveLeastSquares(n).run(y, X, std=True)
    for k in range(n + 1, 61):
        theta, (rss,), *_ = np.linalg.lstsq(X[:k], y[:k])
        assert_allclose(history.theta[k - 1], theta, rtol=1e-9)
        variances = rss / (k - n) * np.diag(np.linalg.inv(X[:k].T @ X[:k]))
        assert_allclose(history.std[k - 1], np.sqrt(variances), rtol=1e-7)
    assert np.isinf(history.std[:n]).all()
    assert_allclose(history.error[1:, 0], y[1:] - np.sum(X[1:] * history.theta[:-1], axis=1))


@pytest.mark.parametrize(("name", "digits"), [("Longley", 9), ("Filip", 6)])
def test_nist_certified_values(data_dir, name, digits):
    lines = (data_dir / "nist_strd" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[30:60]]
    certified = np.array([row[1:] for row in rows if len(row) == 3 and row[0][0] == "B"], float)
    y, x = np.hsplit(np.loadtxt(lines[60:]), [1])
    X = x ** np.arange(11) if name == "Filip" else np.column_stack([np.ones(len(x)), x])
    estimator = ps.RecursiveLeastSquares(X.shape[1])
    estimator.run(y, X)
    assert_allclose(estimator.theta, certified[:, 0], rtol=10.0**-digits)
    assert_allclose(estimator.std, certified[:, 1], rtol=10.0**-digits)


def test_forgetting_weights_the_samples_and_the_prior_exponentially():
    y, X = problem(length=50)
    theta0, P0 = np.array([1.0, 0, -1, 2]), np.eye(4) + 0.5
    weights, prior = 0.9 ** np.arange(49, -1, -1), 0.9**50 * np.linalg.inv(P0)
    expected = np.linalg.solve(X.T * weights @ X + prior, X.T * weights @ y + prior @ theta0)
    history = ps.RecursiveLeastSquares(4, forgetting=0.9, theta0=theta0, P0=P0).run(y, X)
    assert_allclose(history.theta[-1], expected, rtol=1e-11)


@pytest.mark.parametrize("drift", [np.diag([1e-3, 0, 1e-2, 1e-4]), 1e-3 * np.ones((4, 4))])
@pytest.mark.parametrize("P0", [np.eye(4) + 0.5, np.diag([1.0, 2, 0, 1]), np.ones((4, 4))])
def test_drift_and_prior_give_the_kalman_filter(drift, P0):
    y, X = problem(length=80)
    y[[0, 7, 8]] = np.nan
    estimator = ps.RecursiveLeastSquares(4, drift=drift, P0=P0, R=0.3)
    theta, P = np.zeros(4), P0
    for value, x in zip(y, X, strict=True):
        if not np.isnan(value):
            gain = P @ x / (x @ P @ x + 0.3)
            theta, P = theta + gain * (value - x @ theta), P - np.outer(gain, x @ P)
        P = P + drift
        assert_allclose(estimator.step(value, x), theta, atol=1e-10)
        assert_allclose(estimator.std**2, np.diag(P), atol=1e-10)


def test_drift_from_a_diffuse_start_is_the_limit_of_a_vague_prior():
    y, X = problem(length=30)
    exact, vague = (ps.RecursiveLeastSquares(4, drift=0.01, P0=P0) for P0 in ("diffuse", 1e14))
    assert_allclose(exact.run(y, X).theta[4:], vague.run(y, X).theta[4:], rtol=1e-8)


@pytest.mark.parametrize("P0", ["diffuse", 1.0])
def test_no_wind_up_over_zeros(P0):
    estimator = ps.RecursiveLeastSquares(1, forgetting=0.99, P0=P0)
    x = np.append(np.zeros(80_000), np.ones(100))
    assert np.isfinite(estimator.run(2 * x, x).theta).all()
    assert_allclose(estimator.theta, 2, rtol=0.02)
    assert np.isfinite(estimator.std).all()


@pytest.mark.parametrize("idle", ["zeros", "faint", "constant"])
def test_an_idle_spell_keeps_the_estimate_and_the_ability_to_track(idle):
    y, X = problem()
    rng = np.random.default_rng(1)
    estimator = ps.RecursiveLeastSquares(4, forgetting=0.98)
    estimator.run(y, X)
    quiet = {"zeros": 0, "faint": 1e-9, "constant": 0}[idle] * rng.standard_normal((50_000, 4))
    quiet += idle == "constant"
    history = estimator.run(quiet @ [1, 2, 3, 4] + 0.1 * rng.standard_normal(50_000), quiet)
    assert np.abs(history.theta - [1, 2, 3, 4]).max() < 0.1
    assert estimator.std.max() < 100
    y, X = problem(length=400)
    assert_allclose(estimator.run(-y, X).theta[-1], [-1, -2, -3, -4], atol=0.1)


def test_one_huge_regressor_does_not_stop_the_forgetting():
    y, X = problem(length=2000)
    X[100] *= 1e9
    assert_allclose(
        ps.RecursiveLeastSquares(4, forgetting=0.95).run(y, X).theta[-1], [1, 2, 3, 4], atol=0.1
    )


@pytest.mark.parametrize("forgetting", [0.9, 0.99])
@pytest.mark.parametrize("burst", [slice(1), slice(40), slice(100, 140), slice(100, 3000)])
@pytest.mark.parametrize("kind", ["stuck", "one column", "scattered"])
def test_a_burst_of_wild_readings_is_forgotten(kind, burst, forgetting):
    y, X = problem(length=15_000)
    if kind == "scattered":
        X[burst] *= 1e7
    else:
        X[burst, 2 if kind == "one column" else slice(None)] = 65535
    y[12_000:] *= -1
    roots = forgetting ** (np.arange(len(y))[::-1] / 2)
    expected = np.linalg.lstsq(roots[:, None] * X, roots * y)[0]
    found = ps.RecursiveLeastSquares(4, forgetting=forgetting).run(y, X).theta[-1]
    assert_allclose(found, expected, atol=0.02)


def test_arx_forgets_a_burst_and_resumes_from_the_middle_of_it():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(6000)
    y = lfilter([0, 0.5], [1, -0.8], u) + lfilter([0.02], [1, -0.8], rng.standard_normal(6000))
    y[100:140] = u[300:340] = 65535
    whole, part = (ps.RecursiveARX(1, 1, dt=1, forgetting=0.98) for _ in range(2))
    whole.run(y, u)
    assert_allclose(whole.theta, [-0.8, 0.5], atol=0.01)
    for rows in np.split(np.arange(6000), 60):
        part.run(y[rows], u[rows])
        part = copy.deepcopy(part)
    assert_array_equal(part.theta, whole.theta)


@pytest.mark.parametrize(
    ("stuck", "reading", "noise"),
    [([1], 65535, 0.05), ([0, 1], 65535, 0.05), ([0, 1], 65535, 0.5), ([0, 1], 1e9, 0.05)],
)
def test_arx_forgets_a_long_burst_that_its_other_coefficients_half_make_up_for(
    stuck, reading, noise
):
    clean = np.array(armax(0, 6000, noise=noise))
    spoilt = clean.copy()
    spoilt[stuck, 300:700] = reading
    found, expected = (
        ps.RecursiveARX(2, 2, dt=1, forgetting=0.98, offset=True).run(*signals).theta[-1]
        for signals in (spoilt, clean)
    )
    assert_allclose(found, expected, atol=1e-3)


def test_a_row_without_its_y_needs_no_regressor():
    y, X = problem(length=50)
    y[[0, 20]] = np.nan
    whole, gaps = (ps.RecursiveLeastSquares(4, forgetting=0.9) for _ in range(2))
    expected = whole.run(y, X).theta
    X[0], X[20, 1] = np.nan, np.nan
    assert_array_equal(gaps.run(y, X).theta, expected)
    assert_array_equal(gaps.step(np.nan, X[0]), expected[-1])
    with pytest.raises(ValueError, match=r"regressor\[20, 1\] is nan"):
        gaps.run(np.append(y[:1], np.ones(49)), X)


@pytest.mark.parametrize("faint", [0.0, 1e-9])
def test_coloured_noise_does_not_wind_up_an_idle_estimate(faint):
    rng = np.random.default_rng(2)
    estimator = ps.RecursiveLeastSquares(4, forgetting=0.98)
    estimator.run(*problem())
    X = 1 + faint * rng.standard_normal((100_000, 4))
    noise = lfilter([0.04], [1, -0.9], rng.standard_normal(100_000))
    assert abs(estimator.run(X @ [1, 2, 3, 4] + noise, X).theta - [1, 2, 3, 4]).max() < 0.3
    assert estimator.std.max() < 100


def test_dependent_regressors_are_reported_and_leave_the_others_exact():
    y, X = problem(length=20_000, n=3)
    estimator = ps.RecursiveLeastSquares(4)
    estimator.run(y, np.column_stack([X[:, 0], X[:, 1], 0.1 * X[:, 0] - X[:, 1] / 3, X[:, 2]]))
    assert_allclose(estimator.theta[[0, 1, 3]], np.linalg.lstsq(X, y)[0], rtol=1e-10)
    assert estimator.theta[2] == 0
    assert np.isinf(estimator.std[:3]).all()
    assert estimator.std[3] < 1e-3


@pytest.mark.parametrize("forgetting", [1.0, 0.99])
@pytest.mark.parametrize("seed", range(5))
def test_a_repeated_regressor_among_others_stays_at_its_prior(seed, forgetting):
    y, X = problem(seed, length=3000, n=3)
    plain, repeated = (ps.RecursiveLeastSquares(n, forgetting=forgetting) for n in (3, 4))
    plain.run(y, X)
    repeated.run(y, np.column_stack([X, X[:, 0]]))
    assert_allclose(repeated.theta, [*plain.theta, 0], rtol=1e-10)
    assert_allclose(repeated.std, [np.inf, *plain.std[1:], np.inf], rtol=1e-8)


def test_any_dependent_regressor_leaves_the_estimate_bounded():
    rng = np.random.default_rng(0)
    for n in rng.integers(2, 10, 60):
        X = rng.standard_normal((1000, n)) + rng.choice([0, 50]) * rng.random(n)
        y = X @ rng.standard_normal(n) + 0.1 * rng.standard_normal(1000)
        estimator = ps.RecursiveLeastSquares(n + 1, forgetting=rng.choice([1, 0.99]))
        estimator.run(y, np.insert(X, rng.integers(n + 1), X @ rng.standard_normal(n), axis=1))
        assert abs(estimator.theta).max() < 1e5
        assert np.count_nonzero(estimator.theta == 0) == 1


def test_units_do_not_matter():
    y, X = problem()
    units = 2.0 ** np.array([-100, 0, 60, -20])
    plain, scaled = (ps.RecursiveLeastSquares(4, forgetting=0.95) for _ in range(2))
    assert_array_equal(scaled.run(y, X * units).theta * units, plain.run(y, X).theta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forgetting": 0}, "forgetting"),
        ({"forgetting": 1.01}, "forgetting"),
        ({"drift": [[1, 2]]}, r"drift .*\(2, 2\).*\(1, 2\)"),
        ({"drift": -1}, "drift"),
        ({"P0": "vague"}, "P0"),
        ({"theta0": [1, 2, 3]}, "theta0"),
        ({"R": 0}, "R"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.RecursiveLeastSquares(2, **options)
