"""A state-space model with a dead time on each input, against sums of undelayed responses."""

import pickle

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

PLAIN = ps.StateSpace(
    [[0, 1], [-4, -1]],
    [[0.3, 0, 1], [1, 2, -1]],
    [[1, 0], [0.5, 1]],
    [[0.5, 0, -1], [0, 0.2, 1]],
    dt=0,
    u0=[1, -2, 0.5],
    y0=[3, 4],
)
DELAY = np.array([0.73, 0.0, 0.2])
LATE = PLAIN.replace(delay=DELAY)
U = np.random.default_rng(0).normal(size=(40, 3))


def sum_of_steps(u, t):
    since = np.round(t[:, None, None] - t[:, None] - DELAY, 12)
    steps = PLAIN.step_response(since.ravel()).reshape(*since.shape, 2, 3)
    return PLAIN.y0 + np.einsum("kljij,lj->ki", steps, np.diff(u, axis=0, prepend=[PLAIN.u0]))


def test_held_inputs_on_any_clock():
    even, uneven = 0.1 * np.arange(40), np.cumsum(np.random.default_rng(1).uniform(0, 0.3, 40))
    for y in (LATE.simulate(U, dt=0.1), LATE.simulate(U, t=even), LATE.discretize(0.1).simulate(U)):
        assert_allclose(y, sum_of_steps(U, even), atol=1e-11)
    assert_allclose(LATE.simulate(U, t=uneven), sum_of_steps(U, uneven), atol=1e-10)
    assert_allclose(LATE.discretize(0.1).delay, [0.8, 0, 0.2])


def test_interpolated_inputs():
    u, fine = np.vstack([PLAIN.u0, U]), 0.01 * np.arange(401)
    late = [
        np.interp(fine - d, 0.1 * np.arange(41), each) for d, each in zip(DELAY, u.T, strict=True)
    ]
    system = PLAIN.to_scipy()
    expected = PLAIN.y0 + scipy.signal.lsim(system, np.transpose(late) - PLAIN.u0, fine)[1][::10]
    assert_allclose(LATE.simulate(u, dt=0.1, hold="linear"), expected, atol=1e-11)
    assert_allclose(LATE.discretize(0.1, "foh").simulate(u), expected, atol=1e-11)


def test_an_undelayed_input_keeps_its_jump_at_a_repeated_stamp():
    model = ps.StateSpace(-1, [[0, 0]], 0, [[1, 10]], dt=0, delay=[0, 0.5])
    y = model.simulate([[1, 1], [2, 2], [3, 3], [4, 4]], t=[0, 1, 1, 2])
    assert_array_equal(y[:, 0], [1, 12, 13, 34])


def test_responses():
    t, omega = np.array([0.1, 0.5, 2.0]), np.array([0.0, 0.4, 7.0])
    turn = np.exp(-1j * omega[:, None, None] * DELAY)
    assert_allclose(LATE.frequency_response(omega), PLAIN.frequency_response(omega) * turn)
    for j, delay in enumerate(DELAY):
        assert_allclose(LATE.impulse(t)[..., j], PLAIN.impulse(t - delay)[..., j])
        assert_allclose(LATE.step_response(t)[..., j], PLAIN.step_response(t - delay)[..., j])
    assert_array_equal(LATE.poles, PLAIN.poles)
    assert_array_equal(LATE.dc_gain(), PLAIN.dc_gain())


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin"])
def test_whole_samples_come_back(method):
    back = LATE.discretize(0.01, method).to_continuous(method)
    assert_allclose(back.delay, DELAY)
    assert_allclose(back.frequency_response([1, 5]), LATE.frequency_response([1, 5]), rtol=1e-7)


def test_other_libraries_get_states_for_a_discrete_delay():
    model, x0 = LATE.discretize(0.1), np.arange(12.0)
    y = scipy.signal.dlsim(model.to_scipy(), U - model.u0, x0=x0)[1]
    assert_allclose(model.y0 + y, model.simulate(U, x0))
    pytest.importorskip("control")
    assert_array_equal(model.to_control().A, model.to_scipy().A)


def test_to_and_from_a_transfer_function():
    path = LATE.to_transfer_function(output=1, input=0)
    assert path.delay == 0.73 and path.to_state_space().delay == [0.73]
    assert_allclose(
        path.to_state_space().step_response([1, 2]), LATE.step_response([1, 2])[:, 1:, :1]
    )
    sampled = path.discretize(0.1)
    assert sampled.to_state_space().n_states == 10
    assert sampled.to_state_space(keep_delay=True).n_states == 2


def test_the_delay_is_kept(tmp_path):
    ps.save(LATE, tmp_path / "model.json")
    copies = ps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(LATE))
    for model in (*copies, LATE.replace(Q=1), LATE.replace(y0=None), LATE.reduce(1)):
        assert_array_equal(model.delay, DELAY)
    assert "delay=[0.73, 0. , 0.2 ]" in repr(LATE) and "delay" not in repr(LATE.replace(delay=0))
    assert_array_equal(PLAIN.replace(delay=2).delay, [2, 2, 2])
    assert_array_equal(PLAIN.delay, [0, 0, 0])


def test_a_time_varying_model_takes_the_input_that_arrives():
    model = ps.StateSpace(0, np.arange(1.0, 5).reshape(4, 1, 1), dt=1, delay=1)
    assert_array_equal(model.simulate([1, 10, 100, 0])[:, 0], [0, 0, 2, 30])


def test_a_delay_beyond_the_record_takes_no_memory():
    assert not ps.StateSpace(0.5, 1, dt=1, delay=1e300).simulate(np.ones(5)).any()


VARYING = ps.StateSpace(-np.ones((5, 1, 1)), 1, dt=0, delay=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.replace(delay=-1), "at least 0"),
        (lambda: PLAIN.replace(delay=np.nan), "finite"),
        (lambda: PLAIN.replace(delay=[1, 2]), r"shape \(3,\)"),
        (lambda: LATE.replace(dt=0.1), "multiple of dt"),
        (lambda: PLAIN.replace(dt=1e-9, delay=1e300), "finite number of samples"),
        (lambda: ps.StateSpace(1, dt=1, delay=1), "with inputs"),
        (lambda: LATE.replace(input_cov=np.ones((3, 3))), "different delays"),
        (lambda: LATE.to_scipy(), "continuous delay"),
        (lambda: LATE.discretize(0.1, "tustin"), "whole samples"),
        (lambda: LATE.simulate(U, np.zeros(3), dt=0.1), r"\(2,\), or \(12,\)"),
        (lambda: VARYING.discretize(1), "constant model"),
        (lambda: VARYING.simulate(np.ones(3), t=[0, 1, 3]), "time-varying"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
