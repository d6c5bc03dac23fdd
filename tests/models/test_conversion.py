"""discretize by each method, and to_continuous."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support.stamped import random_model

import pysysid as ps

METHODS = {"zoh": "zoh", "foh": "foh", "tustin": "bilinear"}


@pytest.mark.parametrize("method", METHODS)
def test_matrices_are_those_of_scipy_and_python_control(method):
    control = pytest.importorskip("control")
    model = random_model(np.random.default_rng(0), 4, input_cov=0.1)
    got = model.discretize(0.3, method)
    system = model.A, model.B, model.C, model.D
    theirs = control.c2d(model.to_control(), 0.3, method)
    scipys = scipy.signal.cont2discrete(system, 0.3, METHODS[method])
    for name, expected in zip("ABCD", scipys, strict=False):
        assert_allclose(getattr(got, name), expected, atol=1e-13)
        assert_allclose(getattr(got, name), getattr(theirs, name), atol=1e-13)
    for name in ("u0", "y0", "input_cov"):
        assert np.array_equal(getattr(got, name), getattr(model, name))


def test_foh_has_the_likelihood_of_the_linear_hold():
    rng = np.random.default_rng(0)
    model, (y, u) = random_model(rng), rng.normal(size=(2, 50, 2))
    record = ps.Record(y, u, dt=0.3, hold="linear")
    sampled = ps.KalmanFilter(model.discretize(0.3, "foh"))
    assert_allclose(sampled.filter(record).loglik, ps.KalmanFilter(model).filter(record).loglik)


def test_tustin_maps_the_noise_spectrum_to_the_warped_frequency():
    model, dt, omega = random_model(np.random.default_rng(0)), 0.3, 4.0
    d, identity = model.discretize(dt, "tustin"), np.eye(3)
    H = model.C @ np.linalg.inv(2j / dt * np.tan(omega * dt / 2) * identity - model.A)
    G = np.hstack([d.C @ np.linalg.inv(np.exp(1j * omega * dt) * identity - d.A), np.eye(2)])
    spectrum = G @ np.block([[d.Q, d.S], [d.S.T, d.R]]) @ G.conj().T
    assert_allclose(spectrum, H @ model.Q @ H.conj().T / dt + model.R, atol=1e-13)


@pytest.mark.parametrize("delay", [0, 0.1, 0.6, 0.75])
def test_foh_is_exact_for_any_delay(delay):
    model = ps.TransferFunction([0.5, 1, 2], [1, 1, 4], dt=0, delay=delay, u0=1, y0=3)
    u = np.r_[1, np.random.default_rng(0).normal(size=50)]
    expected = model.simulate(u, dt=0.3, hold="linear")
    assert_allclose(model.discretize(0.3, "foh").simulate(u), expected, atol=1e-12)


MODELS = {
    "random": random_model(np.random.default_rng(1), 5, input_cov=0.1),
    "integrators": ps.StateSpace(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=0, Q=[0, 0, 2], R=1),
    "undamped": ps.StateSpace([[0, 1], [-81, 0]], [0, 1], [1, 0], dt=0, Q=[0, 0.01], R=1),
    "stiff": ps.StateSpace([[-40, 40], [0, -1e-3]], [0, 1], [1, 0], dt=0, Q=[1, 2], R=1),
    "no inputs": ps.StateSpace(-1.0, dt=0, Q=1),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_to_continuous_undoes_discretize(name, method):
    model = MODELS[name]
    back = model.discretize(0.3, method).to_continuous(method)
    for field, expected in model._to_fields().items():
        if expected is None:
            assert getattr(back, field) is None
        else:
            assert_allclose(getattr(back, field), expected, atol=1e-9, err_msg=field)
    assert np.array_equal(np.diagonal(back.Q) > 0, np.diagonal(model.Q) > 0)
    assert model.to_continuous() is model


@pytest.mark.parametrize("method", METHODS)
def test_a_transfer_function_comes_back_with_its_degrees_and_delay(method):
    model = ps.TransferFunction([1, 2], [1, 3, 4, 0], dt=0, delay=0.6, u0=1, y0=2)
    back = model.discretize(0.2, method).to_continuous(method)
    for field, expected in model._to_fields().items():
        assert_allclose(getattr(back, field), expected, atol=1e-9, err_msg=field)


def test_poles_at_zero_that_only_delay_become_dead_time():
    back = ps.TransferFunction([0.5, 0], [1, -0.5, 0, 0, 0], dt=2).to_continuous()
    sampled = back.discretize(2)
    assert_allclose(back.poles, np.log(0.5) / 2)
    assert back.delay == 4 and len(back.num) == 1
    assert_allclose(sampled.step_response([4, 6, 8]).ravel(), [0, 0.5, 0.75])


@pytest.mark.parametrize(
    "noise", [{"Q": 1, "R": 1, "S": [0.5, 0.5]}, {"Q": [0, 1], "R": 1}], ids=["S", "no density"]
)
def test_noise_with_no_continuous_equivalent_is_left_behind_with_a_warning(noise):
    model = ps.StateSpace([[1, 1], [0, 1]], [0, 1], [1, 0], dt=1, **noise)
    with pytest.warns(ps.IdentificationWarning, match="fit_noise"):
        back = model.to_continuous()
    assert back.Q is back.R is back.S is None
    assert_allclose(back.A, [[0, 1], [0, 0]], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.StateSpace(-0.5, dt=1).to_continuous(), "z = -0.5.*no real logarithm"),
        (lambda: ps.TransferFunction(1, [1, 1.4, 0.49], dt=1).to_continuous(), "z = -0.7"),
        (lambda: ps.StateSpace(np.eye(3, k=1), dt=1).to_continuous("foh"), "z = 0"),
        (lambda: ps.StateSpace(-1.0, dt=1).to_continuous("tustin"), "z = -1"),
        (lambda: ps.StateSpace(np.ones((3, 1, 1)), dt=1).to_continuous(), "constant model"),
        (lambda: ps.StateSpace(2.0, dt=0).discretize(1, "tustin"), "to infinity"),
        (lambda: ps.StateSpace(2.0, dt=0).discretize(1, "euler"), "method must be one of"),
        (
            lambda: ps.TransferFunction(1, [1, 1], dt=0, delay=0.5).discretize(1, "tustin"),
            "whole samples",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
