"""The float32 code, as the library runs it, against the float64 filters and estimators."""

import copy

import numpy as np
import pytest
from support import c_exports
from support.float32_filters import BEACON, EKF, FILTERS, UKF, calls_for, cart, spring, swing

import pysysid as ps
from pysysid._native import compact
from pysysid.embed.compact import estimators, filters

BAD_ARGUMENT, BAD_INPUT, INDEFINITE, SINGULAR, DIVERGED = range(1, 6)


def floats(values):
    return np.array(values, np.float32)


class Single:
    """A float32 filter with the attributes of a Python one."""

    def __init__(self, flt, sensors=None):
        is_linear = isinstance(flt, ps.KalmanFilter)
        plan = filters.kalman_plan(flt) if is_linear else filters.nonlinear_plan(flt, sensors or {})
        self.core = compact.Filter(plan.description | {"keeps_loglik": True}, plan.state)
        self.n, self.kept = flt.model.n_states, plan.capacities["BELIEF"]

    def read(self):
        x, P, loglik = floats(np.zeros(self.n)), floats(np.zeros((self.n, self.n))), floats([0])
        assert self.core.estimate(x, P, loglik) == 0
        return x, P, loglik[0]

    def assert_matches(self, flt, tolerance=1e-4):
        x, P, loglik = self.read()
        assert_covariances_match(P, flt.P, tolerance)
        scale = np.sqrt(np.where(np.isinf(P.diagonal()), 1, flt.P.diagonal()) + 1e-4)
        assert (abs(x - flt.x) / scale).max() < tolerance
        assert loglik == pytest.approx(flt.loglik, rel=tolerance, abs=10 * tolerance)


def assert_covariances_match(found, wanted, tolerance):
    np.testing.assert_array_equal(np.isinf(found.diagonal()), np.isinf(wanted.diagonal()))
    known = np.ix_(*[np.isfinite(wanted.diagonal())] * 2)
    std = np.sqrt(wanted[known].diagonal() + 1e-8)
    assert (abs(found[known] - wanted[known]) <= tolerance * np.outer(std, std)).all()


@pytest.mark.parametrize("name", FILTERS)
def test_every_half_step_agrees_with_float64(name):
    flt = FILTERS[name]()
    single, p = Single(flt), flt.model.n_outputs
    innovation, cov = floats(np.zeros(p)), floats(np.zeros((p, p)))
    # Two integrators with their own error control differ by more than rounding does.
    tolerance = 1e-4 if flt.model.dt else 1e-3
    if name == "half_stepped":
        flt.predict([1, 1])
        assert single.core.predict(floats([1, 1])) == 0
    for y, u, timing in list(calls_for(flt, 60)):
        flt.correct(y, u)
        assert single.core.correct(y, u) == single.core.innovation(innovation, cov) == 0
        single.assert_matches(flt, tolerance)
        assert_covariances_match(cov, flt.innovation_cov, tolerance)
        np.testing.assert_allclose(innovation, flt.innovation, atol=tolerance)
        flt.predict(u, **timing)
        assert single.core.predict(u, **timing) == 0
        single.assert_matches(flt, tolerance)


@pytest.mark.parametrize("kind", [EKF, UKF])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_sensors_and_noises_for_one_call(kind, dt):
    flt = kind(swing(dt=dt, continuous=True, input_cov=0.1), [0.3, 0], 0.1)
    single, rng = Single(flt, {"beacon": BEACON}), np.random.default_rng(0)
    R, Q = floats([[0.25, 0.125], [0.125, 0.5]]), floats(np.outer([0.1, 0.3], [0.1, 0.3]))
    for y, u, timing in list(calls_for(flt, 40)):
        seen = floats(BEACON.h(flt.x, u) + np.where(rng.random(3) < 0.3, np.nan, 0.1))
        flt.correct(seen, u, sensor=BEACON)
        flt.correct(y, u, R=R)
        flt.predict(u, Q=np.outer([0.1, 0.3], [0.1, 0.3]), **timing)
        statuses = [single.core.correct(seen, u, 1), single.core.correct(y, u, 0, R)]
        assert [*statuses, single.core.predict(u, Q=Q, **timing)] == [0, 0, 0]
        single.assert_matches(flt, 1e-4 if dt else 1e-3)


@pytest.mark.parametrize("dt", [0.0, 1e-3, 0.5, 8.0])
def test_any_interval_matches_exact_sampling(dt):
    flt = ps.KalmanFilter(spring(), [1, 0, -1], 0.01)
    single = Single(flt)
    flt.predict([1], dt=dt)
    assert single.core.predict(floats([1]), dt) == 0
    single.assert_matches(flt)


def test_setting_ends_a_diffuse_start():
    flt = ps.KalmanFilter(cart())
    single = Single(flt)
    flt.x, flt.P = [1, 2], [[4, 2], [2, 1]]
    assert single.core.set(floats(flt.x), floats(flt.P)) == 0
    single.assert_matches(flt, 1e-6)


ONE, NAN, INF = floats([1]), floats([np.nan]), floats([np.inf])


@pytest.mark.parametrize(
    ("model", "call", "status"),
    [
        (cart(), lambda f: f.correct(INF, ONE), BAD_INPUT),
        (cart(), lambda f: f.correct(ONE, NAN), BAD_INPUT),
        (cart(), lambda f: f.correct(ONE, None), BAD_ARGUMENT),
        (cart(), lambda f: f.correct(ONE, ONE, 0, -ONE), INDEFINITE),
        (cart(), lambda f: f.correct(ONE, ONE, 0, NAN), BAD_INPUT),
        (cart(delay=0.2), lambda f: f.predict(INF), BAD_INPUT),
        (cart(), lambda f: f.predict(ONE, Q=floats([[1, 2], [2, 1]])), INDEFINITE),
        (cart(), lambda f: f.predict(ONE, Q=floats([[1, 0.5], [0, 1]])), INDEFINITE),
        (cart(), lambda f: f.set(floats([0, 0]), floats([[0, 1], [1, 0]])), INDEFINITE),
        (cart(), lambda f: f.set(floats([0, np.nan])), BAD_INPUT),
        (cart(B=[[1e30], [0]]), lambda f: f.predict(floats([1e30])), DIVERGED),
        (cart(A=1e20 * np.eye(2)), lambda f: f.predict(ONE), DIVERGED),
        (cart(C=[[1e20, 0]]), lambda f: f.correct(ONE, ONE), DIVERGED),
        (cart(C=[[1, 0], [1, 0]], R=0), lambda f: f.correct(floats([1, 2]), ONE), SINGULAR),
        (spring(), lambda f: f.predict(ONE, -1), BAD_INPUT),
        (spring(), lambda f: f.predict(ONE, np.nan), BAD_INPUT),
        (spring(), lambda f: f.predict(ONE, 1e6), DIVERGED),
    ],
)
def test_a_failed_call_changes_nothing(model, call, status):
    single = Single(ps.KalmanFilter(model, P0=1.0))
    before = single.core.state[: single.kept].copy()
    assert call(single.core) == status
    np.testing.assert_array_equal(single.core.state[: single.kept], before)


def test_covariance_stays_valid_where_the_textbook_form_fails():
    """Two sharp sensors that nearly repeat each other."""
    C, R = floats([[1, 1], [1, 1 + 2**-12]]), 2.0**-24
    flt = ps.KalmanFilter(ps.StateSpace(np.eye(2), C=C, dt=1, Q=0, R=R), P0=1.0)
    single, P = Single(flt), np.eye(2, dtype=np.float32)
    for c in C:
        P = P - np.outer(P @ c, c @ P) / (c @ P @ c + np.float32(R))
    flt.correct([0, 0])
    assert single.core.correct(floats([0, 0]), floats([])) == 0
    assert abs(P - flt.P).max() > 0.05
    np.testing.assert_allclose(single.read()[1], flt.P, rtol=1e-3)


@pytest.mark.parametrize("name", ["plain", "half_stepped", "innovation_form", "delayed"])
def test_constant_gains(name):
    """Against the predictor's own recursion, in which a missing output has no innovation."""
    flt = FILTERS[name]()
    if name == "half_stepped":  # and with gains that have settled
        flt.filter(np.zeros((60, 2)), np.zeros((60, 2)), advance=True)
        flt.correct([1, -1], [1, 1])
    model, limit, plan = flt.model, flt.model.steady_state(), filters.steady_plan(flt)
    steady = compact.Steady(plan.description, plan.state)
    found, P = floats(flt.x), floats(limit.P)
    if name == "half_stepped":
        flt.predict([1, 1])
        assert steady.predict(floats([1, 1])) == 0
    x, lags = flt.x, model._lags if name == "delayed" else [0] * model.n_inputs
    waiting = np.split(flt._waiting_inputs, np.cumsum(lags)[:-1]) if any(lags) else [[]] * len(lags)
    lines = [[*each] for each in waiting]
    for y, u, _ in calls_for(flt, 60):
        for line, value in zip(lines, u, strict=True):
            line.append(value)
        moved = [line.pop(0) for line in lines] - model.u0
        innovation = np.nan_to_num(y - model.y0 - model.C @ x - model.D @ moved)
        assert steady.correct(y, u) == steady.estimate(found, P) == 0
        np.testing.assert_allclose(found, x + limit.gain @ innovation, atol=2e-5)
        np.testing.assert_array_equal(P, floats(limit.P))
        x = model.A @ x + model.B @ moved + limit.predictor_gain @ innovation
        assert steady.predict(u) == 0


def regression_of(estimator):
    is_arx = isinstance(estimator, ps.RecursiveARX)
    plan = estimators.arx_plan(estimator) if is_arx else estimators.least_squares_plan(estimator)
    core, read = compact.Regression(plan.description, plan.state), floats([estimator.theta] * 2)
    return core.step_arx if is_arx else core.step, lambda: (core.estimate(*read), read)[1]


ESTIMATORS = {name: c_exports.CASES[name] for name in ("rls", "fresh_rls", "arx")} | {
    "fresh_arx": lambda: c_exports.on_plant(ps.RecursiveARX(2, 2, dt=0.1), seen=0),
    "pinned": lambda: c_exports.regression(ps.RecursiveLeastSquares(2, P0=[0, 1], theta0=[1, 0])),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_agree_with_float64(name):
    case = ESTIMATORS[name]()
    y, u = floats(case.y[:2000, 0]), floats(case.u[:2000])
    (step, read), twin = regression_of(case.source), copy.copy(case.source)
    history = twin.run(y, u, std=True)
    for k in range(len(y)):
        assert step(y[k], u[k]) == 0
        if k % 50 == 49:
            assert (abs(read() - [history.theta[k], history.std[k]]) <= 1e-3 * history.std[k]).all()


def test_the_memory_of_an_estimator_is_bounded():
    """Each sample here moves theta by a sixtieth of its last digit."""
    rls = ps.RecursiveLeastSquares(1)
    rls._set_state(np.array([2.0**20, 2.0**20, 1000.0, 2.0**20, 2.0**20]))
    step, read = regression_of(rls)
    assert not any(step(1001, ONE) for _ in range(20_000))
    theta, std = read()
    assert theta - 1000 == pytest.approx(1 - np.exp(-20_000 / 2**20), rel=0.01)
    assert std == pytest.approx(2.0**-10, rel=2e-3)


def test_an_idle_plant_neither_winds_up_nor_invents_information():
    """Two regressors are always in proportion, and then all are zero."""
    rls, rng = ps.RecursiveLeastSquares(3, forgetting=0.9), np.random.default_rng(0)
    step, read = regression_of(rls)
    for a, b in rng.normal(size=(500, 2)):
        assert step(a + 2 * b + 0.01 * rng.normal(), floats([a, b, 0.3 * a])) == 0
    theta, std = read().copy()
    assert np.isinf(std).tolist() == [True, False, True]
    np.testing.assert_allclose(theta, [1, 2, 0], atol=0.02)
    assert not any(step(0, floats([0, 0, 0])) for _ in range(3000))
    np.testing.assert_allclose(read()[0], theta, rtol=1e-6)
    assert np.isfinite(read()[1, 1])
    assert [step(np.inf, floats([1, 1, 1])), step(1, floats([1, np.nan, 1]))] == [BAD_INPUT] * 2
    assert step(1, floats([1e30, 1, 1])) == DIVERGED
    np.testing.assert_allclose(read()[0], theta, rtol=1e-6)
