import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps


def test_coefficients_are_normalised():
    model = ps.TransferFunction([0, -6, 12], [2, 10, 0, 8], dt=0, delay=0.5, y0=3)
    assert_array_equal(model.num, [-3, 6])
    text = "TransferFunction((-3 s + 6) / (s^3 + 5 s^2 + 4), dt=0, delay=0.5, y0=3)"
    assert repr(model) == repr(pickle.loads(pickle.dumps(model))) == text


@pytest.mark.parametrize("delay", [0, 0.03, 0.1, 0.3, 0.25, 1.999, 50])
def test_any_delay_samples_exactly(delay):
    model = ps.TransferFunction([2, 3], [1, 1], dt=0, delay=delay, u0=1, y0=10)
    u, t = np.random.default_rng(0).normal(size=40), 0.1 * np.arange(40)

    def step(time):
        since = np.round(time - delay, 12)
        return (since >= 0) * (3 - np.exp(-abs(since)))

    expected = 10 + step(t[:, None] - t) @ np.diff(u, prepend=1)
    sampled = model.discretize(0.1)
    assert_allclose(model.simulate(u, dt=0.1)[:, 0], expected)
    assert_allclose(sampled.simulate(u)[:, 0], expected)
    assert_allclose(sampled.to_state_space().simulate(u)[:, 0], expected)
    assert_allclose(sampled.poles, [np.exp(-0.1)])
    for each in (model, sampled):
        assert_allclose(each.step_response(t)[:, 0, 0], step(t))


def test_delay_in_frequency_and_in_the_pulse_response():
    model = ps.TransferFunction(1, [1, 1], dt=0, delay=2)
    assert_allclose(model.frequency_response([0, 3])[:, 0, 0], [1, np.exp(-6j) / (1 + 3j)])
    assert_allclose(model.impulse([1, 2, 3])[:, 0, 0], [0, 1, np.exp(-1)])
    late = ps.TransferFunction([1, 0], [1, -0.5], dt=0.1, delay=0.2)
    assert_allclose(late.impulse(0.1 * np.arange(5))[:, 0, 0], [0, 0, 1, 0.5, 0.25])
    assert_allclose(late.frequency_response(4), late.to_state_space().frequency_response(4))


def test_the_first_state_may_include_the_delayed_inputs():
    model = ps.TransferFunction(1, [1, -0.5], dt=1, delay=2)
    assert_array_equal(model.simulate([0, 0, 0], x0=8)[:, 0], [8, 4, 2])
    assert_array_equal(model.simulate([0, 0, 0], x0=[8, 2, 1])[:, 0], [8, 6, 4])


def test_a_plain_gain_has_no_states():
    model = ps.TransferFunction(6, 2, dt=0, delay=0.15)
    assert model.is_stable() and model.dc_gain() == 3 and not model.poles.size
    assert_array_equal(model.discretize(0.1).simulate([1, 2, 3])[:, 0], [0, 0, 3])
    assert_array_equal(model.step_response([0, 1])[:, 0, 0], [0, 3])


@pytest.mark.parametrize("method", ["to_scipy", "to_control"])
def test_a_continuous_delay_has_no_finite_form(method):
    with pytest.raises(ValueError, match="continuous delay .* discretize"):
        getattr(ps.TransferFunction(1, [1, 1], dt=0, delay=1), method)()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num": [1, 2, 3]}, "higher degree"),
        ({"den": [0, 0]}, "den must have a coefficient that is not zero"),
        ({"num": []}, "num must have at least one"),
        ({"num": [[1], [2]]}, "num must be one-dimensional"),
        ({"den": [1e-300, 1e300]}, "must be finite"),
        ({"delay": -1}, "delay must be at least 0"),
        ({"delay": 0.25}, "multiple of dt=0.1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        ps.TransferFunction(**{"num": 1, "den": [1, 1], "dt": 0.1} | changes)
