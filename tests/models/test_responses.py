import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support.random_state_space import in_basis, stable_model, wild_units

import pysysid as ps
from pysysid.models import responses

LAG = ps.StateSpace(0.5, 1, 1, dt=0.1)


@pytest.mark.parametrize("n", [1, 3, 4, 5, 9])
def test_simulation_matches_scipy(n):
    model = stable_model(n, n, 2, 5, dt=0.1, u0=[1, 2], y0=np.arange(5))
    u, x0 = np.random.default_rng(0).normal(size=(50, 2)), np.arange(n)
    expected = scipy.signal.dlsim(model.to_scipy(), u - model.u0, x0=x0)[1] + model.y0
    assert_allclose(model.simulate(np.asfortranarray(u), x0), expected, atol=1e-12)


@pytest.mark.parametrize("varying", ["A", "B", "C", "D", "ABCD"])
def test_time_varying_simulation_across_blocks(varying, monkeypatch):
    monkeypatch.setattr(responses, "BLOCK_WORK", 300)
    rng, base = np.random.default_rng(1), stable_model(1, 3, 2, 2, dt=1)
    stacks = {name: np.tile(getattr(base, name), (12, 1, 1)) for name in "ABCD"}
    for name in varying:
        stacks[name] = rng.normal(size=stacks[name].shape)
    u, x, expected = rng.normal(size=(10, 2)), np.ones(3), []
    for A, B, C, D, now in zip(*stacks.values(), u, strict=False):
        expected.append(C @ x + D @ now)
        x = A @ x + B @ now
    model = base.replace(**{name: stacks[name] for name in varying})
    assert_allclose(model.simulate(u, np.ones(3)), expected, rtol=1e-11)
    with pytest.raises(ValueError, match="at most the 12 steps"):
        model.simulate(np.ones((13, 2)))
    with pytest.raises(ValueError, match="constant model"):
        model.dc_gain()


def test_overflow_names_its_step():
    with pytest.raises(ps.NumericalError, match="step 1023") as caught:
        ps.StateSpace(2.0, dt=1).simulate(x0=1, steps=2000)
    assert caught.value.step == 1023
    for t in ([1e4], np.linspace(0, 1e4, 100)):
        with pytest.raises(ps.NumericalError):
            ps.StateSpace(1, 1, 1, dt=0).impulse(t)


def test_continuous_simulation_takes_its_clock_from_dt_or_a_record():
    model, expected = ps.StateSpace(-1, 1, 1, dt=0), 1 - np.exp(-0.5 * np.arange(4))[:, None]
    assert_allclose(model.simulate(np.ones(4), dt=0.5), expected)
    assert_allclose(model.simulate(ps.Record(np.zeros(4), np.ones(4), dt=0.5)), expected)
    with pytest.raises(ValueError, match="needs dt="):
        model.simulate(np.ones(4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": np.ones((1, 4))}, r"u must have shape \(T, 1\)"),
        ({"u": [1, np.nan]}, "u must be finite"),
        ({"u": [1], "x0": [1, 2]}, "x0 must have shape"),
        ({"u": [1], "dt": 1}, "model has dt=0.1"),
        ({}, "needs the inputs"),
    ],
)
def test_simulation_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        LAG.simulate(**arguments)


def test_empty_shapes():
    assert LAG.simulate([]).shape == (0, 1)
    assert LAG.impulse([]).shape == LAG.frequency_response([]).shape == (0, 1, 1)
    assert ps.StateSpace(0.5, dt=1).step_response([0, 1]).shape == (2, 1, 0)
    assert ps.StateSpace(0.5, dt=1).dc_gain().shape == (1, 0)


def test_pulse_is_not_scaled_by_dt():
    assert_array_equal(LAG.impulse(0.1 * np.arange(4))[:, 0, 0], [0, 1, 0.5, 0.25])
    assert_array_equal(LAG.step_response([0.3, -0.1, 0.1, 1e9])[:, 0, 0], [1.75, 0, 1, 2])
    assert LAG.dc_gain() == 2
    with pytest.raises(ValueError, match="multiples of the sample time 0.1; got 0.25"):
        LAG.impulse([0, 0.25])


@pytest.mark.parametrize("t", [np.linspace(0, 9, 200), np.linspace(-1, 3, 41), [2.0, 0, 1e-9, 700]])
def test_continuous_responses_in_closed_form(t):
    model = ps.StateSpace([[0, 1], [-5, -2]], [0, 1], [5, 0], 3, dt=0)
    t = np.array(t)
    decay = np.exp(-t)
    assert_allclose(model.impulse(t)[:, 0, 0], (t >= 0) * 2.5 * decay * np.sin(2 * t), atol=1e-13)
    step = 4 - decay * (np.cos(2 * t) + np.sin(2 * t) / 2)
    assert_allclose(model.step_response(t)[:, 0, 0], (t >= 0) * step, atol=1e-13)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_responses_match_python_control_in_any_units(dt):
    control = pytest.importorskip("control")
    model, t, omega = stable_model(2, 5, 2, 3, dt=dt), 0.1 * np.arange(30), np.array([0, 0.3, 20])
    theirs, ours = model.to_control(), in_basis(model, wild_units(0, 5))
    step = np.moveaxis(control.step_response(theirs, t).outputs, -1, 0)
    assert_allclose(ours.step_response(t), step, rtol=1e-9)
    gain = np.moveaxis(theirs(np.exp(1j * omega * dt) if dt else 1j * omega), -1, 0)
    assert_allclose(ours.frequency_response(omega), gain, rtol=1e-10)
    assert_allclose(ours.dc_gain(), theirs.dcgain(), rtol=1e-10)


def test_frequency_response_is_infinite_only_in_the_channel_with_the_pole():
    A = [[0, 1, 0], [-1, 0, 0], [0, 0, -1]]
    model = ps.StateSpace(A, [0, 1, 1], [[1, 0, 0], [0, 0, 1]], dt=0)
    expected = [[1, 1], [np.inf, 0.5 - 0.5j], [-1 / 3, 0.2 - 0.4j]]
    assert_allclose(model.frequency_response([0, 1, 2])[..., 0], expected)
