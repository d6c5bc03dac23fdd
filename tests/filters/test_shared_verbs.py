"""What every filter gets from the compiled base, whether it runs itself or a Kalman filter."""

import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

KINDS = [ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter, ps.HermiteFilter]
CORRELATED = ps.StateSpace(0.8, 1.0, dt=0.5, Q=1, R=2, S=0.3)
TRACED = ps.NonlinearModel(
    lambda x, u: np.sin(x) + u, lambda x, u: x, n_states=1, n_inputs=1, dt=0.5, Q=1, R=2
)
CASES = [(ps.KalmanFilter, CORRELATED), *((k, m) for k in KINDS for m in (CORRELATED, TRACED))]
Y, U = np.sin(np.arange(16.0)).reshape(2, 8)

every_filter = pytest.mark.parametrize(("kind", "model"), CASES)


def estimate(f):
    return [*f.x, *f.P.flat, f.loglik]


@every_filter
def test_steps_and_records_continue_each_other(kind, model):
    stepped, mixed = kind(model, 0, 1), kind(model, 0, 1)
    states = [stepped.step(y, u) for y, u in zip(Y, U, strict=True)]
    mixed.step(Y[0], U[0])
    mixed.filter(Y[1:4], U[1:4], advance=True)
    mixed.correct(Y[4])
    mixed.predict(U[4])
    mixed = pickle.loads(pickle.dumps(mixed))
    many = mixed.filter_many([-Y[5:], Y[5:]], [U[5:]] * 2, workers=1)
    result = mixed.filter(Y[5:], U[5:], advance=True)
    assert_allclose(result.x, states[5:], rtol=1e-12)
    assert_allclose([*many.x[1, :, 0], many.loglik[1]], [*result.x[:, 0], result.loglik])
    assert_allclose(estimate(mixed), estimate(stepped), rtol=1e-12)
    assert_array_equal(mixed.forecast(1, [0], dt=0.5).x[0], mixed.x)
    with pytest.raises(ps.NumericalError, match="step 8"):
        mixed.step(1e200, 0)
    mixed.reset()
    assert estimate(mixed) == [0, 1, 0]
    with pytest.raises(ps.NumericalError, match="step 0"):
        mixed.step(1e200, 0)


@every_filter
def test_a_discrete_model_refuses_other_times(kind, model):
    f = kind(model, 0, 1)
    for call in (
        lambda: f.step(1, 0, dt=0.1),
        lambda: f.predict(0, dt=0.1),
        lambda: f.forecast(1, [0], dt=0.1),
        lambda: f.filter(Y, U, t=np.arange(8)),
    ):
        with pytest.raises(ValueError, match=r"^d?t .*0\.5"):
            call()
    assert estimate(f) == [0, 1, 0]


@every_filter
def test_a_step_from_another_thread_may_come_while_a_sample_is_read(kind, model):
    f, expected = kind(model, 0, 1), kind(model, 0, 1)

    class Slow:
        def __array__(self, dtype=None, copy=None):
            thread = threading.Thread(target=f.step, args=(5.0, 1.0))
            thread.start()
            thread.join()
            return np.ones(1)

    f.step(2.0, Slow())
    expected.filter([5, 2], [1, 1], advance=True)
    assert_allclose(estimate(f), estimate(expected), rtol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_second_init_starts_afresh(kind):
    f = kind(TRACED, 3, 4)
    for model in (CORRELATED, TRACED):
        f.__init__(model, 0, 1)
        assert_array_equal(f.step(1, 1), kind(model, 0, 1).step(1, 1))


@pytest.mark.parametrize("kind", [ps.KalmanFilter, *KINDS])
def test_a_filter_that_was_never_initialised_says_so(kind):
    f = kind.__new__(kind)
    calls = [lambda: f.step(1), lambda: f.correct(1), f.predict, f.reset, lambda: f.filter([1])]
    for call in (*calls, lambda: f.x, lambda: f.P, lambda: f.loglik):
        with pytest.raises(RuntimeError, match="not initialised"):
            call()


def test_a_nonlinear_filter_takes_times_with_a_linear_model():
    model, t = ps.StateSpace(-1, 1.0, dt=0, Q=1, R=2), np.arange(8.0) ** 2 / 10
    found, expected = (kind(model, 0, 1) for kind in (ps.ExtendedKalmanFilter, ps.KalmanFilter))
    assert_array_equal(found.smooth(Y, U, t=t).x, expected.smooth(Y, U, t=t).x)


def test_errors_in_the_inputs_are_noise_enough_to_predict_with():
    by_input = ps.StateSpace(0.8, 2.0, dt=0.5, R=2, input_cov=0.25)
    by_state, record = by_input.replace(Q=1, input_cov=None), ps.Record(Y, U, dt=0.5)
    found, expected = (ps.compare(model, record, horizon=1).y for model in (by_input, by_state))
    assert_allclose(found, expected)
