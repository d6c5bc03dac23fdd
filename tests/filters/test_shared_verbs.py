"""What every filter gets from the compiled base, whether it runs itself or a Kalman filter."""

import pickle
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import linear_model

import pysysid as ps

KINDS = [ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter, ps.HermiteFilter]
CORRELATED = ps.StateSpace(0.8, 1.0, dt=0.5, Q=1, R=2, S=0.3)
TRACED = ps.NonlinearModel(
    lambda x, u: np.sin(x) + u, lambda x, u: x, n_states=1, n_inputs=1, dt=0.5, Q=1, R=2
)
CASES = [(ps.KalmanFilter, CORRELATED), *((k, m) for k in KINDS for m in (CORRELATED, TRACED))]
CASES += [(ps.ParticleFilter, CORRELATED), (ps.ParticleFilter, TRACED)]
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
    i = 0 if kind is ps.ParticleFilter else 1  # its later series have other random numbers
    many = mixed.filter_many(np.roll([Y[5:], -Y[5:]], i, axis=0), [U[5:]] * 2, workers=1)
    result = mixed.filter(Y[5:], U[5:], advance=True)
    assert_allclose(result.x, states[5:], rtol=1e-12)
    assert_allclose([*many.x[i, :, 0], many.loglik[i]], [*result.x[:, 0], result.loglik])
    assert_allclose(estimate(mixed), estimate(stepped), rtol=1e-12)
    assert_array_equal(mixed.forecast(1, [0], dt=0.5).x[0], mixed.x)
    with pytest.raises(ps.NumericalError, match="step 8"):
        mixed.step(1e200, 0)
    mixed.reset()
    assert estimate(mixed) == [0, 1, 0]
    with pytest.raises(ps.NumericalError, match="step 0"):
        mixed.step(1e200, 0)


A, B = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
C, Q, R = np.array([[1, 0], [1, -1.0]]), np.diag([0.2, 0.1]), np.array([[0.5, 0.1], [0.1, 0.3]])
LINEAR = ps.StateSpace(A, B, C, dt=0.5, Q=Q, R=R)
AS_FUNCTIONS = linear_model(A, C, B, dt=0.5, Q=Q, R=R)
OTHER = np.array([[0, 1], [2, 1], [1, 1.0]])
SENSOR = ps.Sensor(lambda x, u: OTHER @ x + u[0], n_states=2, n_inputs=1, R=[1, 2, 3])
SCALAR = ps.Sensor(lambda x, u: x, n_states=1, R=1)
SQRT = partial(ps.KalmanFilter, form="sqrt")

every_linear_filter = pytest.mark.parametrize(
    ("kind", "model"),
    [(k, LINEAR) for k in (ps.KalmanFilter, SQRT, *KINDS)]
    + [(k, AS_FUNCTIONS) for k in KINDS]
    + [(partial(ps.ParticleFilter, particles=20_000), m) for m in (LINEAR, AS_FUNCTIONS)],
)


class Textbook:
    """The Kalman filter on LINEAR, with every verb and a gate of 4."""

    def __init__(self):
        self.reset()

    def __setattr__(self, name, value):
        as_matrix = name == "P" and np.ndim(value) < 2
        vars(self)[name] = np.eye(2) * value if as_matrix else np.array(value)

    def reset(self, x0=(1, -1), P0=2):
        self.x, self.P, self.loglik = x0, P0, 0.0
        self.innovation, self.innovation_cov = np.full(2, np.nan), np.full((2, 2), np.nan)
        self.rejected = [False] * 2

    def correct(self, y, u=None, sensor=None, R=None):
        H, offset, own = (OTHER, u, sensor.R) if sensor else (C, 0, LINEAR.R)
        R = own if R is None else R if np.ndim(R) == 2 else np.eye(len(H)) * R
        self.innovation, self.innovation_cov = (
            y - offset * np.ones(1) - H @ self.x,
            H @ self.P @ H.T + R,
        )
        self.rejected = abs(self.innovation) > 4 * np.sqrt(self.innovation_cov.diagonal())
        used = ~np.isnan(y) & ~self.rejected
        v, S, H = self.innovation[used], self.innovation_cov[used][:, used], H[used]
        gain = self.P @ H.T @ np.linalg.inv(S)
        self.x, self.P = self.x + gain @ v, self.P - gain @ S @ gain.T
        self.loglik -= (np.linalg.slogdet(2 * np.pi * S)[1] + v @ np.linalg.solve(S, v)) / 2

    def predict(self, u, dt=None, Q=Q):
        self.x, self.P = A @ self.x + B[:, 0] * u, A @ self.P @ A.T + np.eye(2) * Q

    def step(self, y, u):
        self.correct(y)
        self.predict(u)

    def filter(self, y, u, advance):
        for row in zip(y, u, strict=True):
            self.step(*row)


def shown(f):
    names = ("x", "P", "loglik", "innovation", "innovation_cov", "rejected")
    return np.concatenate([np.ravel(getattr(f, name)) for name in names])


CALLS = [
    lambda f: f.correct([1.5, 2.0]),
    lambda f: f.predict(0.3),
    lambda f: f.predict(-1.0, dt=0.5),
    lambda f: f.step([0.2, 50.0], 1.0),
    lambda f: f.step([np.nan, np.nan], 1.0),
    lambda f: f.correct([np.nan, 0.4], R=0.05),
    lambda f: f.correct([1.0, 0.3], R=np.array([[1, 0.9], [0.9, 1]])),
    lambda f: f.correct([1.0, -70, 3.0], 0.5, sensor=SENSOR),
    lambda f: f.predict(0.0, Q=[1.0, 0.0]),
    lambda f: f.correct([1.0, np.nan, 2.0], -0.5, sensor=SENSOR, R=[3, 2, 1]),
    lambda f: setattr(f, "x", [3, 4]),
    lambda f: f.correct([3.0, 0.0]),
    lambda f: setattr(f, "P", [[2, 1], [1, 3]]),
    lambda f: f.predict(1.0, Q=2.0),
    lambda f: setattr(f, "P", 0.5),
    lambda f: f.filter([[4, 0], [-90, 1]], [1, 0], advance=True),
    lambda f: f.filter(np.empty((0, 2)), [], advance=True),
    lambda f: f.filter(np.full((80, 2), 0.1), np.zeros(80), advance=True),  # to the steady state
    lambda f: f.step([0.3, 0.1], 0.0),
    lambda f: f.reset([5, 6]),
    lambda f: f.step([5.5, -1.0], 0.0),
    lambda f: f.reset(P0=[1, 3]),
    lambda f: f.reset(),
]


@every_linear_filter
def test_the_same_calls_give_the_textbook_answers_on_every_filter(kind, model, tmp_path):
    f, expected = kind(model, [1, -1], 2, gate=4), Textbook()
    is_sampled = isinstance(f, ps.ParticleFilter)
    tolerance = {"rtol": 0.03, "atol": 0.06} if is_sampled else {"rtol": 1e-9, "atol": 1e-11}
    for i, call in enumerate(CALLS):
        call(f)
        call(expected)
        assert_allclose(shown(f), shown(expected), **tolerance, err_msg=f"call {i}")
        if i % (12 if is_sampled else 4) == 3:
            ps.save(f, tmp_path / "filter.json")
            f, before = pickle.loads(pickle.dumps(ps.load(tmp_path / "filter.json"))), shown(f)
            assert_array_equal(shown(f), before)
    y, u = [[1, 2], [1, 40.0], [np.nan, 2]], np.zeros(3)
    results = [f.filter(y, u), *([f.smooth(y, u)] if hasattr(f, "smooth") else [])]
    assert [np.argwhere(r.rejected).tolist() for r in results] == [[[1, 1]]] * len(results)
    assert np.argwhere(f.filter_many([y], [u], workers=1).rejected).tolist() == [[0, 1, 1]]


REFUSED = [
    (ValueError, "y must be finite", lambda f: f.correct([1.0, np.inf])),
    (ValueError, "y must be finite", lambda f: f.correct([1.0, np.inf], R=1.0)),
    (ValueError, "u must be finite", lambda f: f.step([1.0, 1.0], np.nan)),
    (ValueError, "u must be finite", lambda f: f.predict(np.nan, Q=1.0)),
    (ValueError, "R must be symmetric", lambda f: f.correct([1.0, 1.0], R=-1.0)),
    (ValueError, "R must be finite", lambda f: f.correct([1.0, 1.0], R=[1.0, np.nan])),
    (ValueError, "R must be a scalar", lambda f: f.correct([1.0, 1.0], R=np.eye(3))),
    (ValueError, "Q must be symmetric", lambda f: f.predict(0.0, Q=np.array([[1, 2], [2, 1.0]]))),
    (ValueError, r"y must have shape \(3,\)", lambda f: f.correct([1.0, 1.0], 0, sensor=SENSOR)),
    (ValueError, "u is required", lambda f: f.correct([1, 1, 1], sensor=SENSOR)),
    (TypeError, "sensor must be a Sensor", lambda f: f.correct([1, 1], sensor=np.sin)),
    (ValueError, "for 2 states", lambda f: f.correct(1, sensor=SCALAR)),
    (ValueError, r"x must have shape \(2,\)", lambda f: setattr(f, "x", 1)),
    (ValueError, "x must be finite", lambda f: setattr(f, "x", [1, np.nan])),
    (ValueError, "P must be symmetric", lambda f: setattr(f, "P", [1, -1])),
    (ValueError, "P0 must be symmetric", lambda f: f.reset([0, 0], -1)),
    (ValueError, "x0 must have shape", lambda f: f.reset([0, 0, 0], 1)),
    (ps.NumericalError, "step 1", lambda f: f.step([1e200, 0.0], 0.0)),
    (ps.NumericalError, "step 1", lambda f: f.correct([1e200, 0, 0], 0, sensor=SENSOR)),
    (ps.NumericalError, "step 1", lambda f: f.filter([[0, 0], [1e200, 0]], [0, 0], advance=True)),
]


@every_linear_filter
def test_a_refused_call_leaves_every_filter_as_it_was(kind, model):
    f, untouched = (kind(model, [1, -1], 2) for _ in range(2))
    for each in (f, untouched):
        each.step([1.0, 2.0], 0.5)
    for error, message, call in REFUSED:
        with pytest.raises(error, match=message):
            call(f)
        assert_array_equal(shown(f), shown(untouched))
    f.x[0] = f.P[0, 0] = f.innovation[0] = 99  # these are copies
    assert_array_equal(f.step([0.0, 1.0], 1.0), untouched.step([0.0, 1.0], 1.0))


@every_filter
def test_setting_the_estimate_between_two_halves_keeps_the_step_whole(kind, model):
    f, expected = kind(model, 0, 1), kind(model, 0, 1)
    f.correct(1.0, 0.5)
    f.x, f.P = f.x, f.P
    f.predict(0.5)
    expected.step(1.0, 0.5)
    is_sampled = (kind, model) == (ps.ParticleFilter, TRACED)  # a new P draws new particles
    assert_allclose(estimate(f), estimate(expected), rtol=0.05 if is_sampled else 1e-12)


def test_a_diffuse_kalman_filter_is_set_and_reset():
    f = ps.KalmanFilter(LINEAR, P0=1)
    f.reset(P0="diffuse")
    f.x = [1, 2]
    f.correct([3.0, np.nan])
    assert_array_equal([f.innovation[0], f.innovation_cov[0, 0], f.P[1, 1]], [2, np.inf, np.inf])
    f.P = 1
    f.correct([5.0, np.nan])
    assert_allclose([*f.x, f.innovation_cov[0, 0]], [3 + 2 / 1.5, 2, 1.5])


def test_a_hermite_density_keeps_its_shape_when_it_is_moved():
    f = ps.HermiteFilter(TRACED, 1, 1)
    f.step(1.0, 0.0)
    before = f.density
    f.x = f.x + 3
    assert_allclose(f.density.pdf([3.0, 4.0]), before.pdf([0.0, 1.0]), rtol=1e-12)
    f.P = 4
    assert_allclose(f.density.pdf(f.x), (8 * np.pi) ** -0.5)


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


@pytest.mark.parametrize("kind", [*KINDS, ps.ParticleFilter])
def test_a_second_init_starts_afresh(kind):
    f = kind(TRACED, 3, 4)
    for model in (CORRELATED, TRACED):
        f.__init__(model, 0, 1)
        assert_array_equal(f.step(1, 1), kind(model, 0, 1).step(1, 1))


@pytest.mark.parametrize("kind", [ps.KalmanFilter, *KINDS, ps.ParticleFilter])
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
