"""Seeded properties, and the filter's options against plainer ways to the same answer."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.joint_gaussian import condition, random_covariance, random_model, random_record

import pysysid as ps

pytestmark = pytest.mark.usefixtures("simd")


def random_problem(seed, length=120):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, 10), rng.integers(1, 5), rng.integers(0, 3)
    steps = length if seed % 5 == 4 else None
    model = random_model(rng, n, p, m, correlated=seed % 2, steps=steps)
    y, u = random_record(rng, model, length, missing=0.01 if seed % 3 else 0.3)
    return model, ["diffuse", 1.0, 1e10][seed // 2 % 3], y, u


@pytest.mark.parametrize("form", ["auto", "sqrt"])
@pytest.mark.parametrize("seed", range(12))
def test_steps_equal_batch_to_the_bit_even_through_pickles(seed, form):
    model, P0, y, u = random_problem(seed)
    kf = ps.KalmanFilter(model, P0=P0, form=form, gate=3 if seed % 4 == 0 else None)
    whole, halves = copy.copy(kf), copy.copy(kf)
    result = kf.filter(y, u, advance=True)
    for k in range(len(y)):
        assert_array_equal(whole.P, result.P_pred[k])
        assert_array_equal(whole.step(y[k], u[k]), result.x[k])
        halves.correct(y[k], u[k])
        if k % 17 == 0:
            whole, halves = pickle.loads(pickle.dumps((whole, halves)))
        assert_array_equal(halves.x, result.x[k])
        assert_array_equal(halves.P, result.P[k])
        halves.predict(u[k])
    assert whole.loglik == halves.loglik == result.loglik == kf.loglik
    assert_array_equal(kf.x, whole.x)
    kf.reset()
    assert kf.filter(y, u, keep="loglik").loglik == result.loglik
    means = kf.filter(y, u, keep="means")
    assert_array_equal(means.x, result.x)
    assert means.P is None


@pytest.mark.parametrize("seed", range(30))
def test_forms_agree_and_covariances_are_valid(seed):
    model, P0, y, u = random_problem(seed)
    auto, sqrt = (ps.KalmanFilter(model, P0=P0, form=form) for form in ("auto", "sqrt"))
    for verb in ("filter", "smooth"):
        first, second = getattr(auto, verb)(y, u), getattr(sqrt, verb)(y, u)
        known = np.isfinite(second.P).all(axis=(1, 2))
        std = second.std[known]
        assert np.all(abs(first.x - second.x)[known] <= 1e-8 * std)
        assert first.loglik == pytest.approx(second.loglik, rel=1e-10)
        bound = std[:, :, None] * std[:, None, :]
        assert np.all(abs(first.P[known] - second.P[known]) <= 1e-8 * bound)
        for P in (first.P, second.P):
            assert_array_equal(P, P.swapaxes(1, 2))
            assert np.linalg.eigvalsh(P[known] / bound).min() > -1e-12


@pytest.mark.parametrize("seed", range(18))
def test_units_change_nothing_else(seed):
    model, P0, y, u = random_problem(seed)
    rng = np.random.default_rng(seed)
    s = 10.0 ** rng.choice([-8, 0, 8], model.n_states)
    o = 10.0 ** rng.choice([-8, 0, 8], model.n_outputs)
    scaled = model.replace(
        A=s[:, None] * model.A / s,
        B=s[:, None] * model.B,
        C=o[:, None] * model.C / s,
        D=o[:, None] * model.D,
        Q=np.outer(s, s) * model.Q,
        R=np.outer(o, o) * model.R,
        S=None if model.S is None else np.outer(s, o) * model.S,
        y0=o * model.y0,
    )
    kf = ps.KalmanFilter(model, P0=P0)
    other = ps.KalmanFilter(scaled, P0=P0 if P0 == "diffuse" else P0 * s**2)
    for verb in ("filter", "smooth"):
        plain, result = getattr(kf, verb)(y, u), getattr(other, verb)(y * o, u)
        known = np.isfinite(plain.P).all(axis=(1, 2))
        std = plain.std[known]
        assert np.all(abs(result.x / s - plain.x)[known] <= 1e-8 * std)
        assert_allclose(result.std[known] / s, std, 1e-8)
        jacobian = np.sum(~np.isnan(y) * np.log(o)) - (P0 == "diffuse") * np.log(s).sum()
        assert result.loglik + jacobian == pytest.approx(plain.loglik, rel=1e-9)


def test_ten_million_steps_keep_memory_flat_and_P_valid():
    rng = np.random.default_rng(0)
    model = ps.StateSpace([[1.01, 1], [0, 1]], None, [1, 0], dt=1, Q=[0, 1e-3], R=1)
    y = random_record(rng, model, 1_000_000)[0]
    kf = ps.KalmanFilter(model)
    short = kf.filter(y[-2000:], advance=True)
    tracemalloc.start()
    for _ in range(10):
        kf.filter(y, keep="loglik", advance=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000
    assert_allclose(kf.P, model.A @ short.P[-1] @ model.A.T + model.Q, 1e-12)


def test_several_sensors_equal_one_stacked_sensor():
    rng = np.random.default_rng(1)
    R1, R2 = random_covariance(rng, 1), random_covariance(rng, 3)
    stacked = random_model(rng, 3, 4, 2, R=scipy.linalg.block_diag(R1, R2))
    first = stacked.replace(C=stacked.C[:1], D=stacked.D[:1], R=R1, y0=stacked.y0[:1])
    second = {"C": stacked.C[1:], "D": stacked.D[1:], "R": R2, "y0": stacked.y0[1:]}
    y, u = random_record(rng, stacked, 12)
    expected, kf = ps.KalmanFilter(stacked).filter(y, u), ps.KalmanFilter(first)
    for k in range(len(y)):
        calls = [(y[k, :1], {}), (y[k, 1:], second)]
        for reading, sensor in calls[:: 1 if k % 2 else -1]:
            kf.correct(reading, u[k], **sensor)
        if k > 1:
            assert_allclose(kf.x, expected.x[k], 1e-9)
            assert_allclose(kf.P, expected.P[k], 1e-9)
        kf.predict(u[k])
    assert kf.loglik == pytest.approx(expected.loglik)


def test_overrides_last_for_one_call():
    rng = np.random.default_rng(2)
    base, other = (random_model(rng, 3, 2, 1, input_cov=0.3, D=0, u0=[1]) for _ in range(2))
    turns = [other if k % 3 == 0 else base for k in range(8)]
    varying = base.replace(**{name: [getattr(m, name) for m in turns] for name in "ABCQR"})
    y, u = random_record(rng, base, 8)
    truth, kf = condition(varying, np.zeros(3), np.eye(3), y, u), ps.KalmanFilter(base, P0=1)
    for k, now in enumerate(turns):
        kf.correct(y[k], **{name: getattr(now, name) for name in "CR" if now is other})
        assert_allclose(kf.x, truth.x[k], 1e-10)
        kf.predict(u[k], **{name: getattr(now, name) for name in "ABQ" if now is other})


@pytest.mark.parametrize("seed", range(4))
def test_irregular_times_match_van_loan(seed):
    rng = np.random.default_rng(seed)
    n, T = 2 + seed, 9
    model = random_model(rng, n, 2, 1, input_cov=0.2).replace(dt=0)
    gaps = rng.choice([0, 1e-3, 0.4, 2.5], T)
    loan = np.block([[-model.A, model.Q], [np.zeros((n, n)), model.A.T]])
    held = np.block([[model.A, model.B], [np.zeros((1, n + 1))]])
    noise, drive = (scipy.linalg.expm(M * gaps[:, None, None]) for M in (loan, held))
    A = drive[:, :n, :n]
    sampled = model.replace(A=A, B=drive[:, :n, n:], Q=A @ noise[:, :n, n:], dt=1)
    y, u = random_record(rng, model, T)
    truth, t = condition(sampled, np.zeros(n), np.eye(n), y, u), np.cumsum(gaps) - gaps
    kf = ps.KalmanFilter(model, P0=1)
    assert_allclose(kf.filter(y, u, t=np.maximum.accumulate(t)).P, truth.P, 1e-9, 1e-9)
    assert_allclose(kf.smooth(y, u, t=np.maximum.accumulate(t)).x, truth.x_smooth, 1e-9, 1e-9)
    assert_allclose([kf.step(y[k], u[k], dt=gaps[k]) for k in range(T)], truth.x, 1e-9, 1e-9)


def test_stiff_and_integrating_dynamics_discretize_exactly():
    A = [[-1e9, 0, 0], [0, 0, 1], [0, 0, 0]]
    kf = ps.KalmanFilter(ps.StateSpace(A, [1e9, 0, 1], dt=0, Q=[2e9, 0, 1], R=1), P0=0)
    kf.predict(2.0, dt=3.0)
    assert_allclose(kf.x, [2, 9, 6], 1e-13)
    assert_allclose(kf.P, [[1, 0, 0], [0, 9, 4.5], [0, 4.5, 3]], 1e-13)


def test_stationary_prior():
    model = random_model(np.random.default_rng(0), 4, 1, 2, input_cov=[1, 2])
    drive = model.Q + model.B @ model.input_cov @ model.B.T
    P = ps.KalmanFilter(model, P0="stationary").P
    assert_allclose(P, scipy.linalg.solve_discrete_lyapunov(model.A, drive), 1e-10)
    continuous = model.replace(A=model.A - np.eye(4), dt=0, input_cov=None)
    P = ps.KalmanFilter(continuous, P0="stationary").P
    assert_allclose(P, scipy.linalg.solve_continuous_lyapunov(continuous.A, -model.Q), 1e-10)


def test_gate_treats_outliers_as_missing_and_reports_them():
    rng = np.random.default_rng(0)
    model = ps.StateSpace(np.eye(2), dt=1, Q=0.01, R=1)
    y = 1000 + rng.normal(size=(400, 2))  # far from x0, which a diffuse start must not mind
    outliers = np.zeros(y.shape, bool)
    outliers[[5, 300, 301, 301], [0, 1, 0, 1]] = True
    kf, plain = ps.KalmanFilter(model, gate=5), ps.KalmanFilter(model)
    spiked, gapped = y + 50 * outliers, np.where(outliers, np.nan, y)
    for verb in ("filter", "smooth"):
        result, expected = getattr(kf, verb)(spiked), getattr(plain, verb)(gapped)
        assert_array_equal(result.rejected, outliers)
        assert_allclose(result.x, expected.x, 1e-13)
        assert result.loglik == pytest.approx(expected.loglik)
    for row, flags in zip(spiked, outliers, strict=True):
        kf.step(row)
        assert_array_equal(kf.rejected, flags)


def test_forecast():
    rng = np.random.default_rng(3)
    model = random_model(rng, 3, 2, 1, correlated=True)
    y, u = random_record(rng, model, 9)
    y[5:] = np.nan
    truth, kf = condition(model, np.zeros(3), np.eye(3), y, u), ps.KalmanFilter(model, P0=1)
    kf.filter(y[:5], u[:5], advance=True)
    ahead = kf.forecast(4, u[5:])
    assert_allclose(ahead.P, truth.P[5:], 1e-10)
    assert_allclose(ahead.y_cov, truth.innovation_cov[5:], 1e-10)
    assert_allclose(ahead.y, model.y0 + truth.x[5:] @ model.C.T + (u[5:] - model.u0) @ model.D.T)
    assert_array_equal(kf.x, ahead.x[0])
    walk = ps.KalmanFilter(ps.StateSpace(0, dt=0, Q=2, R=1), P0=0)
    assert_allclose(walk.forecast(3, dt=0.5).y_cov.ravel(), [1, 2, 3])


@pytest.mark.parametrize(("seed", "lag"), [(0, 3), (1, 0), (3, 5), (4, 2)])
def test_fixed_lag_smoother_equals_smoothing_the_record_so_far(seed, lag, tmp_path):
    model, P0, y, u = random_problem(seed, 25)
    kf = ps.KalmanFilter(model, P0=P0)
    smoother = ps.FixedLagSmoother(kf, lag)
    for k in range(len(y)):
        with pytest.raises(ValueError, match="y must be finite"):
            smoother.step(np.full(model.n_outputs, np.inf), u[k])
        x, expected = smoother.step(y[k], u[k]), kf.smooth(y[: k + 1], u[: k + 1])
        if k % 11 == 1:
            ps.save(smoother, tmp_path / "smoother.json")
            smoother = ps.load(tmp_path / "smoother.json")
        if k < lag:
            assert x is None
        else:
            assert_allclose(x, expected.x[k - lag], 1e-10)
            assert_allclose(smoother.P, expected.P[k - lag], 1e-10)
    assert_allclose(smoother.remaining().x, expected.x[len(y) - lag :], 1e-10)


def test_arrays_handed_out_never_change():
    kf = ps.KalmanFilter(ps.StateSpace(1, dt=1, Q=1, R=1), P0=1)
    x, P, result = kf.step(2.0), kf.P, kf.filter([1.0])
    kf.step(10.0)
    assert (x[0], P[0, 0]) == (1, 1.5)
    with pytest.raises(ValueError, match="read-only"):
        result.x[0] = 0
