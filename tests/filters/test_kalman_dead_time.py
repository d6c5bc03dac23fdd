"""The Kalman filter behind a dead time, against the undelayed filter on inputs delayed by hand."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import joint_gaussian, stamped

import pysysid as ps

FIELDS = ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik")
LAGS = [7, 0, 2]


def discrete(**options):
    """A delayed model, its undelayed twin, y, and the inputs as applied and as they arrive."""
    rng = np.random.default_rng(0)
    plain = joint_gaussian.random_model(rng, 3, 2, 3, correlated=True, **options)
    y, u = joint_gaussian.random_record(rng, plain, 40)
    late = [np.r_[[u0] * lag, each][:40] for u0, lag, each in zip(plain.u0, LAGS, u.T, strict=True)]
    return plain.replace(delay=LAGS), plain, y, u, np.transpose(late)


@pytest.mark.parametrize("options", [{}, {"steps": 40}, {"input_cov": [0.1, 0.2, 0.3]}])
def test_whole_records(options):
    model, plain, y, u, late = discrete(**options)
    ours, twin = ps.KalmanFilter(model), ps.KalmanFilter(plain)
    for name in FIELDS:
        assert_array_equal(getattr(ours.filter(y, u), name), getattr(twin.filter(y, late), name))
    assert_array_equal(ours.smooth(y, u).x, twin.smooth(y, late).x)
    ours.filter(y[:4], u[:4], advance=True), twin.filter(y[:4], late[:4], advance=True)
    assert_array_equal(ours.forecast(20, u[4:24]).y, twin.forecast(20, late[4:24]).y)
    many = ours.filter_many([y[4:], -y[4:]], [u[4:]] * 2, workers=1)
    assert_array_equal(many.x, twin.filter_many([y[4:], -y[4:]], [late[4:]] * 2).x)


def test_steps_halves_copies_and_files(tmp_path):
    model, plain, y, u, late = discrete()
    kf, expected = ps.KalmanFilter(model), ps.KalmanFilter(plain).filter(y, late).x
    for k in range(30):
        with pytest.raises(ValueError, match=r"u\[0\] is nan"):
            kf.step(y[k], [np.nan, 0.0, 0.0])
        if k % 2:
            assert_array_equal(kf.step(y[k], u[k]), expected[k])
        else:
            kf.correct(y[k], u[k])
            kf.predict(u[k], A=model.A)
        ps.save(kf, tmp_path / "kf.json")
        kf = [copy.copy(kf), ps.load(tmp_path / "kf.json"), kf][k % 3]
    assert_array_equal(kf.filter(y[30:], u[30:]).x, expected[30:])
    for prior in ({}, {"x0": np.zeros(3)}):
        kf.filter(y, u, advance=True)
        kf.reset(**prior)
        assert_array_equal(kf.filter(y, u).x, expected)


def test_a_sensor_of_the_call_sees_the_input_that_has_arrived():
    for dt in (1, 0):
        kf = ps.KalmanFilter(ps.StateSpace(0, 0, dt=dt, Q=1, R=1, delay=2), P0=0)
        kf.predict(5.0, dt=1), kf.predict(6.0, dt=1)
        kf.correct(5.25, 7.0, D=1)
        assert kf.innovation == [0.25]


def test_fixed_lag():
    model, plain, y, u, late = discrete()
    ours, twin = (ps.FixedLagSmoother(ps.KalmanFilter(m, P0=1), 4) for m in (model, plain))
    for k in range(20):
        with pytest.raises(ValueError, match="u"):
            ours.step(y[k], [np.inf, 0.0, 0.0])
        assert_array_equal(ours.step(y[k], u[k]), twin.step(y[k], late[k]))
        ours = pickle.loads(pickle.dumps(ours)) if k % 3 else ours
    assert_array_equal(ours.remaining().x, twin.remaining().x)


@pytest.mark.parametrize("kind", [ps.ExtendedKalmanFilter, ps.HermiteFilter])
def test_other_filters_honour_it(kind):
    model, plain, y, u, late = discrete(S=None)
    other = kind(model, np.zeros(3), 1)
    x = [other.step(*row) for row in zip(y, u, strict=True)]
    assert_array_equal(x, ps.KalmanFilter(plain, P0=1).filter(y, late).x)


def continuous(hold):
    """A delayed model, a record on stamps, and the filter's answers on a grid of 0.1."""
    rng = np.random.default_rng(1)
    plain, lags = stamped.random_model(rng, 3, 3, 2), [13, 0, 4]
    rows = np.cumsum(np.r_[0, rng.integers(1, 6, 29)])
    y, u = rng.normal(size=(30, 2)), np.vstack([plain.u0, rng.normal(size=(29, 3))])
    grid, late = np.arange(rows[-1] + 1), []
    for lag, each in zip(lags, u.T, strict=True):
        held = each[np.maximum(np.searchsorted(rows, grid - lag, "right") - 1, 0)]
        late.append(held if hold == "zero" else np.interp(grid - lag, rows, each))
    spread = np.full((len(grid), 2), np.nan)
    spread[rows] = y
    fine = ps.Record(spread, np.transpose(late), dt=0.1, hold=hold)
    model = plain.replace(delay=0.1 * np.array(lags))
    return model, ps.Record(y, u, t=0.1 * rows, hold=hold), ps.KalmanFilter(plain, P0=1), fine, rows


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_continuous_model_on_stamps(hold):
    model, record, twin, fine, rows = continuous(hold)
    kf, expected = ps.KalmanFilter(model, P0=1), twin.filter(fine)
    result = kf.filter(record)
    for name in FIELDS[:-1]:
        assert_allclose(getattr(result, name), getattr(expected, name)[rows], atol=1e-10)
    assert result.loglik == pytest.approx(expected.loglik)
    assert_allclose(kf.smooth(record).x, twin.smooth(fine).x[rows], atol=1e-10)

    # A record leaves its input in the delay, for single steps that hold the last one.
    kf.filter(record[:20], advance=True)
    kf = pickle.loads(pickle.dumps(kf))
    kf.predict(record.u[19], dt=0.9)
    u = np.vstack([record.u[:20], record.u[19]])
    longer = ps.Record(
        np.vstack([record.y[:20], [np.nan] * 2]),
        u,
        t=np.append(record.t[:20], record.t[19] + 0.9),
        hold=hold,
    )
    assert_allclose(kf.x, ps.KalmanFilter(model, P0=1).filter(longer).x[-1], atol=1e-10)


def test_a_continuous_model_by_steps():
    model, record, twin, fine, rows = continuous("zero")
    kf, expected = ps.KalmanFilter(model, P0=1), twin.filter(fine)
    for k, dt in enumerate(np.diff(record.t)):
        if k % 2:
            x = kf.step(record.y[k], record.u[k], dt=dt)
        else:
            kf.correct(record.y[k], record.u[k])
            x = kf.x
            kf.predict(record.u[k], dt=dt, Q=model.Q if k % 4 else None)
        assert_allclose(x, expected.x[rows[k]], atol=1e-10)
        assert_allclose(kf.innovation, expected.innovation[rows[k]], atol=1e-10)
    assert kf.loglik == pytest.approx(twin.filter(fine[: rows[-1]]).loglik)


def test_a_fraction_of_a_sample_agrees_with_the_discrete_model():
    rng = np.random.default_rng(2)
    model = stamped.random_model(rng).replace(delay=[0.37, 0.05])
    record = ps.Record(rng.normal(size=(30, 2)), rng.normal(size=(30, 2)), dt=0.1)
    ours, twin = (ps.KalmanFilter(m, P0=1) for m in (model, model.discretize(0.1)))
    results = [kf.filter(record, advance=True) for kf in (ours, twin)]
    assert_allclose(results[0].innovation, results[1].innovation, atol=1e-10)
    assert_allclose(ours.innovation, twin.innovation, atol=1e-10)
    assert_allclose(*(kf.forecast(9, record.u[:9], dt=0.1).y for kf in (ours, twin)), atol=1e-10)


def test_a_failure_names_the_step_and_loses_nothing():
    kf = ps.KalmanFilter(ps.StateSpace(10, 1, dt=0, Q=1, R=1, delay=0.5), P0=1)
    with pytest.raises(ps.NumericalError, match="step 2:"):
        kf.filter(np.zeros(4), np.ones(4), t=[0, 1, 2, 200])
    kf.step(0.0, 1.0, dt=1)
    before = pickle.dumps(kf)
    with pytest.raises(ps.NumericalError, match="step 1:"):
        kf.step(0.0, 2.0, dt=200)
    assert pickle.dumps(kf) == before
    with pytest.raises(ValueError, match="input_cov"):
        ps.KalmanFilter(kf.model.replace(input_cov=1))
