"""Small inputs of the kinds that break Kalman filters, and what bad input does."""

import copy
import os
import pickle
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps

NAN = np.nan
TREND = [[1, 1], [0, 1]]


def model(A=1, B=None, C=None, D=None, **more):
    return ps.StateSpace(A, B, C, D, **{"dt": 1, "Q": 1, "R": 1} | more)


@pytest.fixture(params=["auto", "sqrt"])
def make(request, simd):
    return lambda model, x0=None, P0=1.0: ps.KalmanFilter(model, x0, P0, form=request.param)


def assert_estimate(estimate, x, P):
    assert_allclose(np.squeeze(estimate.x), x, 1e-12, 1e-14)
    assert_allclose(np.squeeze(estimate.P), P, 1e-12, 1e-14)


def test_a_covariance_does_not_broadcast():
    with pytest.raises(ValueError, match=r"Q .*\(2, 2\).*\(1, 2\)"):
        model(np.eye(2), Q=[[1, 2]])


def test_partly_missing_row(make):
    kf = make(model(np.eye(2), R=[[1, 0.5], [0.5, 1]]))
    kf.correct([2, NAN])
    assert_estimate(kf, [1, 0], np.diag([0.5, 1]))
    assert kf.loglik == pytest.approx(-2.265512, abs=1e-6)


def test_two_sensors_at_uneven_times(make):
    walk = model(0, dt=0)
    kf = make(walk)
    kf.correct(2, C=[[1]], R=1)
    kf.predict(dt=2.5)
    kf.correct(5, C=[[1]], R=1)
    assert_estimate(kf, 4, 0.75)
    result = make(model(0, C=[[1], [1]], dt=0)).filter([[2, NAN], [NAN, 5]], t=[0, 2.5])
    assert_estimate(result, [1, 4], [0.5, 0.75])


def test_smoother_keeps_the_input(make):
    assert_allclose(make(model(B=1)).smooth([0, 10], [10, 0]).x[:, 0], [0, 10], atol=1e-14)


@pytest.mark.parametrize("transitions", [[2, 3], [2, 3, 99]])
def test_time_varying_is_not_off_by_one(make, transitions):
    smoothed = make(model(np.reshape(transitions, (-1, 1, 1)))).smooth([1, 2, 7])
    assert_estimate(smoothed, [0.9, 2.2, 6.8], np.array([13, 12, 62]) / 70)


def test_timing_of_the_prior(make):
    kf = make(model(2), x0=1)
    assert_estimate(kf.filter([0]), 0.5, 0.5)
    assert kf.step(0) == pytest.approx(0.5)
    assert_estimate(kf, 1, 3)


def test_exact_sensor(make):
    kf = make(model(TREND, C=[1, 0], Q=0, R=0))
    kf.correct(3)
    assert_estimate(kf, [3, 0], np.diag([0, 1]))
    kf.predict()
    assert_estimate(kf, [3, 0], np.ones((2, 2)))


@pytest.mark.parametrize("P0", [1e17, 1e100, "diffuse"])
def test_vague_prior(make, P0):
    assert_estimate(make(model(Q=0), P0=P0).filter([5, 7]), [5, 6], [1, 0.5])


def test_tiny_units(make):
    assert make(model(R=1e-12), P0=1e-12).step(1e-6) == pytest.approx(5e-7, rel=1e-14, abs=0)


def test_smoother_after_a_vague_prior(make):
    smoothed = make(model(TREND, C=[1, 0], Q=0), P0=1e12).smooth([1, 2, 3])
    assert_allclose(smoothed.x[0], [1, 1], 1e-10)
    assert_allclose(smoothed.P[0], [[5 / 6, -0.5], [-0.5, 0.5]], 1e-10)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copying(make, clone):
    kf = make(model(Q=0))
    kf.correct(2)
    other = clone(kf)
    other.correct(4)
    assert_estimate(other, 2, 1 / 3)
    assert_estimate(kf, 1, 0.5)


def test_an_exact_model_accepts_exact_data_and_refuses_other(make):
    turn = np.pi / 6
    A = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    y = np.cos(turn * np.arange(200))
    kf = make(model(A, C=[1, 0], Q=0, R=0))
    result = kf.filter(y)
    assert_allclose(result.x[:, 0], y, atol=1e-12)
    assert result.loglik == pytest.approx(kf.filter(y[:2]).loglik)
    y[50] += 1e-3
    with pytest.raises(ps.NumericalError, match="step 50: .*singular"):
        kf.filter(y)


def test_an_unobservable_state_stays_diffuse_and_out_of_the_likelihood():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    y = rng.normal(size=300)
    mixed = model(basis @ np.diag([0.95, 0.6]) @ basis.T, C=basis[:, 0])
    result, alone = ps.KalmanFilter(mixed).filter(y), ps.KalmanFilter(model(0.95)).filter(y)
    assert_allclose(result.x @ basis[:, 0], alone.x[:, 0], atol=1e-9)
    assert result.loglik == pytest.approx(alone.loglik, rel=1e-10)
    assert np.isinf(result.P[-1]).all()


BAD_CALLS = [
    (lambda kf: kf.step([1.0], [0.0]), ValueError, r"y must have shape \(2,\); got shape \(1,\)"),
    (lambda kf: kf.step([1.0, np.inf], 0.0), ValueError, r"y\[1\] is inf"),
    (lambda kf: kf.step(np.ones(2), NAN), ValueError, "u must be finite"),
    (lambda kf: kf.step(np.ones(2)), ValueError, "u is required"),
    (lambda kf: kf.step(None, 0.0), ValueError, "y is required"),
    (lambda kf: kf.step([1j, 1], 0), TypeError, "y .*complex"),
    (lambda kf: kf.step([1e200, 0], 0), ps.NumericalError, "step 1: .*overflow"),
    (lambda kf: kf.step([1, 1], 0, dt=2), ValueError, "dt must be the discrete model's 1"),
    (lambda kf: kf.correct([1, 1], R=np.array([[1.0, 2], [2, 1]])), ValueError, "R .*indefinite"),
    (lambda kf: kf.correct(1, C=[1, 0], R=-1.0), ValueError, "R .*negative"),
    (lambda kf: kf.correct(1, C=[1, 0]), ValueError, "R is required"),
    (lambda kf: kf.correct(1, C=[1, 0, 0], R=1), ValueError, "C must have shape"),
    (lambda kf: kf.correct([1, 1], C=np.full((2, 2), NAN)), ValueError, "C must be finite"),
    (lambda kf: kf.predict(0, Q=np.array([[1.0, 0], [1, 1]])), ValueError, "Q .*not symmetric"),
    (lambda kf: kf.predict(0, Q=1e-4), ValueError, "too small for the model's S"),
    (lambda kf: kf.predict(0, A=1e200 * np.eye(2)), ps.NumericalError, "step 1: .*overflow"),
    (lambda kf: kf.filter(np.ones((2, 5)), np.ones(5)), ValueError, r"\(T, 2\), time first"),
    (lambda kf: kf.filter(np.ones((5, 2)), np.ones(4)), ValueError, r"u must have shape \(5, 1\)"),
    (lambda kf: kf.filter([[1, 1]], [0], keep="x"), ValueError, "keep must be one of"),
    (lambda kf: kf.filter([[1, 1]], [0], t=[0]), ValueError, "t needs a continuous model"),
    (lambda kf: kf.filter(ps.Record([[1, 1]], [0], dt=2)), ValueError, "dt=2 .*dt=1"),
    (
        lambda kf: kf.filter([[1, 1], [1e200, 1]], [0, 0], advance=True),
        ps.NumericalError,
        "step 1",
    ),
    (lambda kf: kf.forecast(0), ValueError, "steps must be at least 1"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD_CALLS)
def test_a_failed_call_names_the_cause_and_changes_nothing(make, call, error, message):
    kf = make(model(TREND, B=[0, 1], S=0.3 * np.eye(2)))
    kf.step([1, 2], 1)
    kf.correct([2, NAN])
    untouched = copy.copy(kf)
    with pytest.raises(error, match=message):
        call(kf)
    for each in (kf, untouched):
        each.predict(1)
        each.step([3, 1], 0)
    assert_estimate(kf, untouched.x, untouched.P)
    assert kf.loglik == pytest.approx(untouched.loglik, rel=1e-14)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: ps.KalmanFilter(np.eye(2)), TypeError, "model must be a StateSpace"),
        (lambda: ps.KalmanFilter(model(R=None)), ValueError, "its R is None"),
        (lambda: ps.KalmanFilter(model(), [1, 2]), ValueError, "x0 must have shape"),
        (lambda: ps.KalmanFilter(model(), P0=-1), ValueError, "P0 .*negative"),
        (lambda: ps.KalmanFilter(model(), P0="vague"), ValueError, "P0 must be a covariance"),
        (lambda: ps.KalmanFilter(model(), P0="stationary"), ValueError, "stable .*pole at 1"),
        (lambda: ps.KalmanFilter(model(), form="joseph"), ValueError, "form must be one of"),
        (lambda: ps.KalmanFilter(model(), gate=0.99), ValueError, "standard deviations"),
        (lambda: ps.KalmanFilter(model(dt=0)).step(1), ValueError, "dt is required"),
        (lambda: ps.KalmanFilter(model(dt=0)).filter([1]), ValueError, "t is required"),
        (lambda: ps.KalmanFilter(model(dt=0)).filter([1, 1], t=[1, 0]), ValueError, "decrease"),
        (lambda: ps.KalmanFilter(model(dt=0)).filter_many([[1]]), ValueError, "discretize"),
        (
            lambda: ps.KalmanFilter(model(C=np.ones((2, 1, 1)))).filter([1, 2, 3]),
            ValueError,
            "covers 2 steps, but this needs 3",
        ),
        (lambda: ps.KalmanFilter.__new__(ps.KalmanFilter).step(1), TypeError, "__init__"),
    ],
)
def test_bad_set_up(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_divergence_names_its_step(make):
    with pytest.raises(ps.NumericalError, match=r"step 15\d") as caught:
        make(model(10)).filter(np.full(500, NAN))
    assert f"step {caught.value.step}:" in str(caught.value)


def test_any_real_array_is_accepted_and_left_alone():
    y = np.arange(12.0).reshape(6, 2)
    kf = ps.KalmanFilter(model(TREND))
    expected = kf.filter(y).x
    frozen = y.copy()
    frozen.flags.writeable = False
    forms = [y.tolist(), y.astype(int), y.astype("f4"), y.astype(">f8"), np.asfortranarray(y)]
    for given in (*forms, np.repeat(y, 2, axis=1)[:, ::2], frozen, np.ma.masked_array(y)):
        assert np.array_equal(kf.filter(given).x, expected)
        stepper = copy.copy(kf)
        assert np.array_equal([stepper.step(row) for row in given], expected)
    masked = np.ma.masked_greater(y, 8)
    assert np.array_equal(kf.filter(masked).x, kf.filter(masked.filled(NAN)).x)
    assert kf.filter(np.empty((0, 2))).x.shape == kf.smooth(np.empty((0, 2))).x.shape == (0, 2)


def test_threads_on_one_filter_take_turns():
    kf = ps.KalmanFilter(model(Q=0))

    def work():
        for _ in range(500):
            kf.step([3])  # integers take the path through Python
            kf.filter([1.0, 2.0])

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_estimate(kf, 3, 1 / 2000)


@pytest.mark.parametrize("verb", ["filter", "smooth", "filter_many"])
def test_ctrl_c_stops_a_long_run(verb):
    kf = ps.KalmanFilter(model(np.eye(40), C=np.ones(40)), P0=1.0, form="sqrt")
    y = np.zeros(50_000 if verb == "smooth" else 20_000_000)
    calls = {
        "filter": lambda: kf.filter(y, keep="loglik", advance=True),
        "smooth": lambda: kf.smooth(y),
        "filter_many": lambda: kf.filter_many(y.reshape(2, -1), keep="loglik", workers=2),
    }
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            calls[verb]()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert kf.loglik == 0
