"""The Kalman filter and smoother on stamps and with each hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stamped import HOLDS, by_stamps, random_model, unrolled

import pysysid as ps
from pysysid.models.timeline import Timeline


def noisy_record(rng, t, hold, p=2):
    y = np.where(rng.random((len(t), p)) < 0.1, np.nan, rng.normal(size=(len(t), p)))
    return ps.Record(y, np.sin(t[:, None] * [1, 2]), t=t, hold=hold)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize(("n", "form"), [(1, "auto"), (2, "sqrt"), (4, "auto"), (5, "auto")])
def test_estimates_are_those_of_the_matrix_exponential(simd, hold, n, form):
    rng = np.random.default_rng(n)
    model = random_model(rng, n)
    t = np.cumsum(rng.uniform(0.3, 0.5, 150) * (rng.random(150) > 0.05))
    record = noisy_record(rng, t, hold)
    truth, ones = unrolled(model, record)
    for verb in ("filter", "smooth"):
        got = getattr(ps.KalmanFilter(model, P0=1, form=form), verb)(record)
        expected = getattr(ps.KalmanFilter(truth, P0=1), verb)(record.y, ones)
        assert_allclose(got.x, expected.x, atol=1e-10)
        assert_allclose(got.P, expected.P, atol=1e-11)
        assert_allclose(got.loglik, expected.loglik, rtol=1e-11)
        assert np.array_equal(got.t, t)


@pytest.mark.parametrize(
    "model",
    [
        ps.StateSpace(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=0, Q=[0, 0, 1], R=1e-4),
        ps.StateSpace([[-1e7, 1e7], [0, -0.1]], [0, 1], [1, 0], dt=0, Q=[1, 1], R=0.1),
        ps.StateSpace([[0, 1], [-4, -1]], [0, 1], [1, 0], 0.5, dt=0, input_cov=0.2, R=0.1),
        ps.StateSpace(-1.0, 1.0, np.linspace(1, 2, 3000)[:, None, None], dt=0, Q=1, R=0.1),
        ps.StateSpace(-np.linspace(1, 2, 3000)[:, None, None], 1.0, dt=0, Q=1, R=0.1),
    ],
    ids=["integrators", "stiff", "input_cov", "varying C", "varying A"],
)
def test_a_record_gives_what_its_steps_give(simd, model):
    rng = np.random.default_rng(0)
    intervals = np.r_[rng.exponential(0.1, 2999), 0]
    intervals[1000] = 50.0
    t, (y, u) = np.r_[0, np.cumsum(intervals[:-1])], rng.normal(size=(2, 3000))
    stepped, whole = ps.KalmanFilter(model, P0=1), ps.KalmanFilter(model, P0=1)
    rows = zip(y, u, np.diff(t, append=t[-1]), strict=True)
    x = np.array([stepped.step(y, u, dt=dt) for y, u, dt in rows])
    result = whole.filter(y, u, t=t, advance=True)
    assert np.all(abs(result.x - x) <= 1e-10 * abs(x).max(axis=0))
    assert_allclose(whole.P, stepped.P, rtol=1e-10)
    assert_allclose(whole.loglik, stepped.loglik, rtol=1e-10)


def test_intervals_that_the_table_lacks_are_sampled_one_by_one(simd):
    rng = np.random.default_rng(0)
    model = random_model(rng, input_cov=0.1)
    record = noisy_record(rng, np.cumsum(rng.uniform(0.3, 0.5, 200)), "smooth")
    sparse = record[:]
    vars(Timeline.of(sparse))["distinct"] = Timeline.of(record).distinct[5::20].copy()
    assert_allclose(model.simulate(sparse), model.simulate(record), atol=1e-12)
    kf = ps.KalmanFilter(model)
    assert_allclose(kf.smooth(sparse).x, kf.smooth(record).x, atol=1e-11)


@pytest.mark.parametrize("even", [True, False])
def test_advance_with_a_hold_leaves_a_filter_that_takes_plain_inputs(even):
    rng = np.random.default_rng(0)
    model, record = random_model(rng), noisy_record(rng, 0.25 * np.arange(40), "linear")
    kf = ps.KalmanFilter(model, gate=30)
    result = kf.filter(record if even else by_stamps(record), advance=True)
    resumed = ps.KalmanFilter(model, result.x[-1], result.P[-1])
    resumed.predict(record.u[-1], dt=0.25 * even)
    assert_allclose(kf.step([1, 2], [3, 4], dt=0.1), resumed.step([1, 2], [3, 4], dt=0.1))
    assert_allclose(kf.loglik, result.loglik + resumed.loglik)


def test_a_nonlinear_filter_on_a_linear_model_honours_the_record():
    rng = np.random.default_rng(0)
    model = random_model(rng)
    record = noisy_record(rng, np.cumsum(rng.uniform(0.2, 0.5, 30)), "linear")
    filters = (kind(model, np.zeros(3), 1) for kind in (ps.KalmanFilter, ps.ExtendedKalmanFilter))
    assert np.array_equal(*(each.filter(record).x for each in filters))


def test_times_may_be_dates():
    t = np.datetime64("2024-01-01") + np.array([0, 2500], "timedelta64[ms]")
    result = ps.KalmanFilter(ps.StateSpace(0.0, dt=0, Q=1, R=1), 0, 1).filter([2, 5], t=t)
    assert_allclose(result.x[:, 0], [1, 4])


def test_a_discrete_model_refuses_an_uneven_record():
    kf = ps.KalmanFilter(ps.StateSpace(0.5, dt=1, Q=1, R=1))
    with pytest.raises(ValueError, match=r"record.resample\(1\)"):
        kf.filter(ps.Record([1, 2, 3], t=[0, 1, 3]))
