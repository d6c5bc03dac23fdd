"""The verbs, storage and failures of the nonlinear filters."""

import copy
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import FILTERS, linear_model, noisy_record, pendulum, pendulum_model

import pysysid as ps

pytestmark = pytest.mark.parametrize("kind", FILTERS)
MODEL = pendulum_model()
_, Y, U = noisy_record(MODEL, [1.0, 0.0], 60, seed=2)
Y[[3, 4, 20]] = np.nan
PRIOR = [0.8, 0.1], 0.2


def snapshot(f):
    return [*f.x, *f.P.flat, f.loglik]


def test_steps_half_steps_and_records_agree_to_the_bit(kind, simd):
    whole, halves, batch = (kind(MODEL, *PRIOR) for _ in range(3))
    result = batch.filter(ps.Record(Y, U, dt=MODEL.dt))
    assert snapshot(batch) == snapshot(whole)
    for k in range(len(Y)):
        assert_array_equal(halves.P, result.P_pred[k])
        halves.correct(Y[k])  # h does not use u
        assert_array_equal(whole.step(Y[k], U[k]), result.x[k])
        assert_array_equal(halves.P, result.P[k])
        halves.predict(U[k])
    batch.filter(Y, U, advance=True)
    assert snapshot(whole) == snapshot(halves) == snapshot(batch)
    assert whole.loglik == result.loglik
    whole.reset()
    assert snapshot(whole) == snapshot(kind(MODEL, *PRIOR))


def test_keep(kind):
    f = kind(MODEL, *PRIOR)
    everything, means, loglik = (f.filter(Y, U, keep=keep) for keep in ("all", "means", "loglik"))
    assert everything.loglik == means.loglik == loglik.loglik
    assert means.P is None and loglik.x is None
    assert_array_equal(means.x, everything.x)
    assert_array_equal(np.isnan(everything.innovation), np.isnan(Y))
    assert f.filter(Y[:0], U[:0]).x.shape == f.smooth(Y[:0], U[:0]).x.shape == (0, 2)


def test_blocks_leave_no_trace(kind, monkeypatch):
    expected = kind(MODEL, *PRIOR).smooth(Y, U)
    monkeypatch.setattr(kind, "_block_rows", lambda self: 1)
    result = kind(MODEL, *PRIOR).smooth(Y, U)
    assert_array_equal(result.x, expected.x)
    assert_array_equal(result.P, expected.P)


@pytest.mark.parametrize("trace", [True, False])
def test_filter_many(kind, trace):
    f = kind(pendulum_model(trace=trace), *PRIOR)
    Ys, Us = Y.reshape(6, 10, 1), U.reshape(6, 10, 1)
    with ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 1}, {"workers": 2}, {"executor": pool}):
            many = f.filter_many(Ys, Us, keep="all", **options)
            for i in (0, 5):
                one = f.filter(Ys[i], Us[i])
                for name in (
                    "x",
                    "P",
                    "x_pred",
                    "P_pred",
                    "innovation",
                    "innovation_cov",
                    "loglik",
                ):
                    assert_array_equal(getattr(many, name)[i], getattr(one, name))


def test_copies_resume_to_the_same_bits(kind, simd, tmp_path):
    options = {"alpha": 0.5, "kappa": 1} if kind is ps.UnscentedKalmanFilter else {}
    f = kind(MODEL, *PRIOR, **options)
    f.filter(Y[:30], U[:30], advance=True)
    ps.save(f, tmp_path / "filter.json")
    twins = [copy.copy(f), copy.deepcopy(f), pickle.loads(pickle.dumps(f))]
    twins.append(ps.load(tmp_path / "filter.json"))
    for each in (f, *twins):
        each.filter(Y[30:], U[30:], advance=True)
    for twin in twins:
        assert type(twin) is kind and snapshot(twin) == snapshot(f)
        twin.reset()
        assert snapshot(twin) == snapshot(kind(MODEL, *PRIOR)) != snapshot(f)


@pytest.mark.parametrize("model", [linear_model(Q=0), ps.StateSpace(1, dt=1, Q=0, R=1)])
def test_a_copy_is_independent(kind, model):
    f = kind(model, 0, 1)
    f.correct(2)
    for twin in (copy.deepcopy(f), pickle.loads(pickle.dumps(f))):
        twin.correct(4)
        assert_allclose(snapshot(twin)[:2] + snapshot(f)[:2], [2, 1 / 3, 1, 0.5])


@pytest.mark.parametrize(
    "damage",
    [{"factor": -np.eye(2)}, {"factor": np.ones((2, 2))}, {"x": [1]}, {"loglik": np.nan}],
)
def test_a_stored_state_is_validated(kind, damage):
    with pytest.raises(ValueError, match=r"must|semidefinite"):
        kind._from_fields(kind(MODEL, *PRIOR)._to_fields() | damage)


def test_state_space_with_everything(kind, tmp_path):
    model = ps.StateSpace(
        *([[0.9, 0.1], [0, 0.7]], [0, 1], [1, 0], 0.5),
        **{"dt": 1, "Q": 1, "R": 1, "S": [0.5, 0.2], "input_cov": 0.1, "u0": 2, "y0": -3},
    )
    ours, kalman = kind(model, *PRIOR), ps.KalmanFilter(model, *PRIOR)
    for f in (ours, kalman):
        f.filter(Y, U, advance=True)
        f.step(1, 2)
        f.predict(0)
        f.correct(0.5, 1)
    ps.save(ours, tmp_path / "filter.json")
    ours = ps.load(tmp_path / "filter.json")
    assert type(ours) is kind and snapshot(ours) == snapshot(kalman)
    assert_array_equal(ours.smooth(Y, U).x, kalman.smooth(Y, U).x)
    assert_array_equal(ours.forecast(3, U[:3]).y, kalman.forecast(3, U[:3]).y)
    assert_array_equal(ours.filter_many([Y], [U]).x, kalman.filter_many([Y], [U]).x)
    ours.reset()
    assert_array_equal(ours.x, PRIOR[0])


def test_time_varying_state_space(kind):
    model = ps.StateSpace(np.reshape([2, 3, 1], (3, 1, 1)), dt=1, Q=1, R=1)
    assert_allclose(kind(model, 0, 1).smooth([1, 2, 7]).x[:, 0], [0.9, 2.2, 6.8])


def test_a_continuous_model_takes_its_sample_time_from_the_call(kind):
    model = MODEL.replace(f=lambda x, u: [x[1], u[0] - np.sin(x[0])], dt=0)
    record, f, stepped = ps.Record(Y, U, dt=0.1), kind(model, *PRIOR), kind(model, *PRIOR)
    expected = [stepped.step(y, u, dt=0.1) for y, u in zip(Y, U, strict=True)]
    assert_array_equal(f.filter(record, advance=True).x, expected)
    f.predict(1, dt=0)  # two sensors may report at one instant
    assert snapshot(f) == snapshot(stepped)
    stepped.predict(0, dt=0.1)
    assert_allclose(f.forecast(2, [0, 1], dt=0.1).x[1], stepped.x)
    for call in (lambda: f.step(1, 1), lambda: f.filter(Y, U), lambda: f.forecast(1, [0])):
        with pytest.raises(ValueError, match="is required"):
            call()
    sampled = kind(model.discretize(0.1), *PRIOR)
    with pytest.raises(ValueError, match=r"dt must be the discrete model's 0\.1"):
        sampled.predict(1, dt=0.2)


@pytest.mark.parametrize(
    ("f", "h", "y", "message"),
    [
        (lambda x, u: x + np.log(u), lambda x, u: x, 0, r"predicted state, from f"),
        (lambda x, u: x, lambda x, u: x + np.log(u), 0, r"predicted output, from h"),
        (lambda x, u: x * 1e200 ** (1 - u), lambda x, u: x, 0, "predicted covariance"),
        (lambda x, u: x, lambda x, u: x, 1e200, "log-likelihood"),
    ],
)
def test_divergence_names_the_step_and_loses_nothing(kind, simd, f, h, y, message):
    model = ps.NonlinearModel(f, h, n_states=1, n_inputs=1, dt=1, Q=1, R=1)
    flt, ys, us = kind(model, 0, 1), [0, 0, 0, y], [1, 1, 1, 0]
    with pytest.raises(ps.NumericalError, match=f"step 3.*{message}") as caught:
        flt.filter(ys, us, advance=True)
    assert caught.value.step == 3 and snapshot(flt) == [0, 1, 0]
    with pytest.raises(ps.NumericalError, match=r"series 1.*step 3"):
        flt.filter_many([[0] * 4, ys], [[1] * 4, us], workers=1)
    flt.step(0, 1)
    twin = copy.copy(flt)
    with pytest.raises(ps.NumericalError, match=f"step 1.*{message}"):
        flt.step(y, 0)
    assert_array_equal(flt.step(0.5, 1), twin.step(0.5, 1))
    assert snapshot(flt) == snapshot(twin)


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt("mine")])
def test_an_exception_in_a_callback_reaches_the_user(kind, error):
    def fragile(x, u):
        if u[0] > 50:
            raise error
        return pendulum(x, u)

    f = kind(MODEL.replace(f=fragile, trace=False), *PRIOR)
    before, bad = snapshot(f), np.where(np.arange(60)[:, None] == 9, 99, U)
    for call in (
        lambda: f.step(0.5, 99),
        lambda: f.filter(Y, bad, advance=True),
        lambda: f.smooth(Y, bad),
        lambda: f.filter_many([Y] * 3, [U, U, bad], workers=2),
    ):
        with pytest.raises(type(error)) as caught:
            call()
        assert caught.value is error and snapshot(f) == before
    assert_allclose(f.step(0.5, 1), kind(MODEL, *PRIOR).step(0.5, 1), atol=1e-7)


def test_a_callback_that_changes_its_length(kind):
    model = MODEL.replace(h=lambda x, u: x[:1] if u[0] < 50 else x, trace=False)
    with pytest.raises(ValueError, match=r"h\(x, u\) must have shape \(1,\); got shape \(2,\)"):
        kind(model, *PRIOR).step(0, 99)


def test_a_filter_refuses_to_be_entered_twice(kind):
    filters = []
    model = MODEL.replace(h=lambda x, u: [f.reset() for f in filters] or x[0], trace=False)
    filters.append(kind(model, *PRIOR))
    with pytest.raises(RuntimeError, match="in use"):
        filters[0].step(0, 0)


def test_ctrl_c_stops_a_long_run(kind):
    slow = MODEL.replace(f=lambda x, u: [x[1], -np.sin(x[0])], continuous=True, substeps=2000)
    f, zeros = kind(slow, *PRIOR), np.zeros(10**6)
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    began = time.process_time()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        f.filter(zeros, zeros, keep="loglik", advance=True)
    assert f.loglik == 0 and time.process_time() - began < 30  # the whole run takes ten minutes


def test_bad_arguments(kind):
    f = kind(MODEL, *PRIOR)
    for call, error, message in [
        (lambda: kind(pendulum, *PRIOR), TypeError, "model must be"),
        (lambda: kind(MODEL, [1], 1), ValueError, r"x0.*\(2,\)"),
        (lambda: kind(MODEL, [1, 0], "diffuse"), ValueError, "P0.*large"),
        (lambda: kind(MODEL, [1, 0], [[1, 2], [2, 1]]), ValueError, "P0"),
        (lambda: f.step([1, 2], 0), ValueError, r"y.*\(1,\)"),
        (lambda: f.step(np.inf, 0), ValueError, "y must be finite"),
        (lambda: f.step(1), ValueError, "u is required"),
        (lambda: kind(MODEL.replace(h=lambda x, u: u), *PRIOR).correct(1), ValueError, "u is req"),
        (lambda: f.predict(np.nan), ValueError, "u must be finite"),
        (lambda: kind.__new__(kind).step(1), RuntimeError, "not initialised"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert snapshot(f) == snapshot(kind(MODEL, *PRIOR))
    if kind is ps.UnscentedKalmanFilter:
        for options in ({"alpha": 0}, {"kappa": -2}, {"beta": 0, "kappa": -1}):
            with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
                kind(MODEL, *PRIOR, **options)


def test_a_continuous_linear_model_asks_for_a_sample_time(kind):
    f = kind(ps.StateSpace(-1, dt=0, Q=1, R=1), 0, 1)
    for verb in (f.filter, f.smooth):
        with pytest.raises(ValueError, match="pass a Record"):
            verb([1, 2])
