"""`bounds` and `normalize`."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import FILTERS, linear_model, pendulum_model, random_covariance

import pysysid as ps

every_method = pytest.mark.parametrize("kind", FILTERS)


def test_a_correction_ends_at_the_likeliest_point_within_the_bounds(simd):
    rng, n = np.random.default_rng(0), 6
    low, high = (
        np.array([-1, -1, 0, -np.inf, -1, -np.inf]),
        np.array([1, 1, np.inf, 0.5, 0, np.inf]),
    )
    model = linear_model(np.eye(n), np.ones((1, n)))
    bounded = model.replace(bounds=np.column_stack([low, high]))
    for _ in range(80):
        prior = 2 * rng.normal(size=n), random_covariance(rng, n) + 1e-3 * np.eye(n)
        free, f = (ps.ExtendedKalmanFilter(each, *prior) for each in (model, bounded))
        free.correct(1.0)
        f.correct(1.0)
        whiten = np.linalg.inv(np.linalg.cholesky(free.P))
        best = scipy.optimize.lsq_linear(whiten, whiten @ free.x, (low, high), "bvls", tol=1e-14)
        assert_allclose(f.x, best.x, atol=1e-6)
        assert ((low <= f.x) & (f.x <= high)).all()
        assert_allclose([*f.P.flat, f.loglik], [*free.P.flat, free.loglik], rtol=1e-12)


@pytest.mark.parametrize(
    ("x0", "P0", "expected"),
    [([2, 3], np.ones((2, 2)), [0, 1]), ([2, 0.5], [0, 1], [1, 0.5]), ([2, -3], 0, [1, -1])],
)
def test_bounds_with_a_singular_covariance(x0, P0, expected):
    f = ps.ExtendedKalmanFilter(linear_model(np.eye(2), [[1, 0]], bounds=[(-1, 1)] * 2), x0, P0)
    f.correct(np.nan)
    assert_allclose(f.x, expected, atol=1e-4)


@every_method
def test_a_state_that_rests_on_its_bound_can_leave_it(kind):
    model = linear_model(Q=1e-4, R=0.01)
    y = np.repeat([1.3, 0.5], [300, 40])
    free, found = (kind(m, 0.5, 1).filter(y) for m in (model, model.replace(bounds=[(0, 1)])))
    assert_array_equal(found.x[:300], 1)
    assert_allclose(found.P, free.P)
    assert abs(found.x[-1] - 0.5) < 0.01


def textbook_smoother(result, cross):
    """Rauch, Tung and Striebel, given cross[k] = cov(x[k], x[k+1]) after y[k]."""
    x, P = result.x.copy(), result.P.copy()
    for k in reversed(range(len(x) - 1)):
        gain = cross[k] @ np.linalg.inv(result.P_pred[k + 1])
        x[k] += gain @ (x[k + 1] - result.x_pred[k + 1])
        P[k] += gain @ (P[k + 1] - result.P_pred[k + 1]) @ gain.T
    return x, P


def test_the_smoother_runs_back_over_the_bounded_estimates(simd):
    A, y = np.array([[1, 0.3], [0, 0.9]]), 1.3 * np.sin(np.arange(25) / 3)
    model = linear_model(A, [[1, 0]], Q=0.02, R=0.1, bounds=[(None, 1), None])
    f = ps.ExtendedKalmanFilter(model, [0, 0], 1)
    forward, found = f.filter(y), f.smooth(y)
    x, P = textbook_smoother(forward, forward.P @ A.T)
    excess = np.maximum(x[:, :1] - 1, 0)
    assert (forward.x[:, 0] == 1).sum() > 3
    assert_allclose(found.x, x - excess * P[:, 0] / P[:, 0, :1], atol=1e-9)
    assert_allclose(found.P, P, atol=1e-12)


@every_method
def test_a_wrapped_heading_changes_nothing_else(kind):
    def wrapped(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    model = linear_model([[1, 0.5], [0, 1]], [[1, 0]], Q=0.01, R=0.1, angles=[0])
    wrapping = model.replace(normalize=lambda x: [wrapped(x[0]), x[1]])
    y = wrapped(0.7 * np.arange(30) + 0.3 * np.sin(np.arange(30.0) ** 2))
    for verb in ("filter", "smooth"):
        found, free = (getattr(kind(m, [0, 1], 0.3), verb)(y) for m in (wrapping, model))
        assert_allclose(found.x, np.column_stack([wrapped(free.x[:, 0]), free.x[:, 1]]), atol=1e-9)
        assert_allclose(found.P, free.P, atol=1e-12)


def test_the_smoother_is_exact_through_a_linear_projection(simd):
    """Two shares that sum to one. The truth conditions all the noises on all of y at once."""
    J, shift, steps = np.array([[0.5, -0.5], [-0.5, 0.5]]), 0.5, 5
    A, C, y = np.array([[0.9, 0.3], [0.2, 0.6]]), np.array([1, 0.2]), [0.3, 0.9, 0.1, 0.7, 0.5]
    model = linear_model(A, C, Q=[0.1, 0.3], R=0.2, normalize=lambda x: J @ x + shift)
    found = ps.ExtendedKalmanFilter(model, [0.2, 0.1], [1, 2]).smooth(y)

    mean, noises = np.array([0.2, 0.1]), np.eye(2, 2 * steps) * np.sqrt([[1], [2]])
    seen, states = [], []
    for k in range(steps):
        seen.append((C @ mean, C @ noises))
        mean, noises = J @ mean + shift, J @ noises
        states.append((mean, noises))
        w = np.eye(2, 2 * steps, 2 * k + 2) * np.sqrt([[0.1], [0.3]])
        mean, noises = J @ A @ mean + shift, J @ (A @ noises + w)
    expected, H = map(np.array, zip(*seen, strict=True))
    gain = H.T @ np.linalg.inv(H @ H.T + 0.2 * np.eye(steps))
    assert_allclose(found.x, [m + G @ gain @ (y - expected) for m, G in states], rtol=1e-10)
    assert_allclose(found.P, [G @ G.T - G @ gain @ H @ G.T for _, G in states], rtol=1e-10)


def turning(q, rate):
    w, v = q[0], q[1:]
    return np.concatenate([[-v @ rate], w * rate + np.cross(v, rate)]) / 2


def seen_from_body(q, u):
    w, v = q[0], q[1:]
    turned = [a - 2 * np.cross(v, w * a - np.cross(v, a)) for a in np.eye(3)[[0, 2]]]
    return np.concatenate(turned)


@every_method
def test_a_quaternion_stays_a_unit_with_an_honest_covariance(kind):
    rng, steps, dt = np.random.default_rng(0), 3000, 0.1
    model = ps.NonlinearModel(
        lambda q, rate: q + dt * turning(q, rate),  # Euler's step lengthens q
        seen_from_body,
        **{"n_states": 4, "n_inputs": 3, "dt": dt, "Q": 0, "R": 0.05**2, "input_cov": 0.1**2},
        normalize=lambda q: q / np.linalg.norm(q),
    )
    rates, truth = rng.normal(size=(steps, 3)), np.tile([1.0, 0, 0, 0], (steps, 1))
    for k in range(steps - 1):
        truth[k + 1] = model.normalize(model.f(truth[k], rates[k]))
    y = model.h(truth, rates) + 0.05 * rng.normal(size=(steps, 6))
    gyro = rates + 0.1 * rng.normal(size=rates.shape)
    f = kind(model, [1, 0.05, 0, 0], 0.01)
    filtered = f.filter(y, gyro)
    assert_allclose(np.linalg.norm(filtered.x_pred[1:], axis=1), 1, rtol=1e-14)
    for result in (filtered, f.smooth(y, gyro)):
        assert_allclose(np.linalg.norm(result.x, axis=1), 1, rtol=1e-14)
        ratio = np.sum((result.x - truth) ** 2) / np.sum(result.std**2)
        assert 0.9 < ratio < 1.1


def test_a_normal_form_that_does_not_exist_is_named():
    f = ps.ExtendedKalmanFilter(pendulum_model(normalize=lambda x: x / np.hypot(*x)), [0, 0], 1)
    with pytest.raises(ps.NumericalError, match=r"step 0: normalize\(x\)"):
        f.correct(0.0)
    assert_array_equal(f.P, np.eye(2))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"bounds": (0, 1)}, ValueError, "a pair .* for each of the 2 states"),
        ({"bounds": [(0, 1)]}, ValueError, "a pair .* for each of the 2 states"),
        ({"bounds": [None, (1, 0)]}, ValueError, r"bounds\[1\] must have low < high"),
        ({"bounds": [(np.nan, 1), None]}, ValueError, r"bounds\[0\] must have low < high"),
        ({"normalize": True}, TypeError, "normalize must be a function of x"),
        ({"normalize": lambda x: x[0]}, ValueError, r"normalize.* must have shape \(2,\)"),
    ],
)
def test_bad_constraints(changes, error, message):
    with pytest.raises(error, match=message):
        pendulum_model(**changes)


@pytest.mark.parametrize("kind", FILTERS)
def test_rows_with_nothing_measured_are_the_same_whatever_is_kept(kind):
    model = ps.NonlinearModel(
        lambda x, u: [x[0] + 0.3, x[1] + x[0]],
        lambda x, u: np.sin(x),
        n_states=2,
        dt=1,
        Q=0.01,
        R=0.01,
        bounds=[(0, 1), None],
        normalize=lambda x: [x[0], (x[1] + np.pi) % (2 * np.pi) - np.pi],
    )
    y = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    y[1::3] = y[2::3] = y[::6, 0] = np.nan
    whole, means = (kind(model, [2, 0], 0.1, gate=2).filter(y, keep=k) for k in ("all", "means"))
    assert whole.rejected.any()
    for name in ("x", "x_pred", "innovation", "rejected", "loglik"):
        np.testing.assert_array_equal(getattr(means, name), getattr(whole, name))
