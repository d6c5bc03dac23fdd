import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support.random_state_space import stable_model

import pysysid as ps

control = pytest.importorskip("control")
OMEGA = np.array([0.1, 2.0])


@pytest.mark.parametrize("method", ["to_scipy", "to_control"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_round_trips_are_exact(method, dt):
    tiny = ps.TransferFunction([1e-18, 2e-18], [1, 0.5, 0.2], dt=dt)
    for model, names in ((stable_model(0, 3, 2, 2, dt=dt), "ABCD"), (tiny, ("num", "den"))):
        back = ps.as_model(getattr(model, method)())
        assert type(back) is type(model) and back.dt == dt
        for name in names:
            assert_array_equal(getattr(back, name), getattr(model, name))


def test_a_discrete_delay_is_kept():
    model = ps.TransferFunction(1, [1, -0.5], dt=0.1, delay=0.3)
    expected = model.frequency_response(OMEGA)[:, 0, 0]
    assert_allclose(model.to_scipy().freqresp(OMEGA * 0.1)[1], expected)
    assert_allclose(model.to_control()(np.exp(0.1j * OMEGA)), expected)


def test_other_forms():
    factored = ps.as_model(scipy.signal.ZerosPolesGain([-2], [-1 + 1j, -1 - 1j], 3))
    assert_allclose([*factored.num, *factored.den], [3, 6, 1, 2, 2])
    assert_allclose(
        ps.as_model(scipy.signal.lti([[1, 2], [0, 3]], [1, 4])).dc_gain(), [[0.5], [0.75]]
    )
    grid = control.tf(
        [[[1], [2, 1], [5]], [[3], [0], [1]]], [[[1, 1], [1, 2], [1]], [[1, 3, 1], [1], [1, 7]]]
    )
    assert_allclose(
        ps.as_model(grid).frequency_response(OMEGA), np.moveaxis(grid(1j * OMEGA), -1, 0)
    )


def test_an_open_sample_time():
    for system in (
        scipy.signal.dlti(1, [1, -0.5]),
        scipy.signal.dlti(1, [1, -0.5], dt=None),
        control.tf(1, [1, -0.5], True),
    ):
        assert (ps.as_model(system).dt, ps.as_model(system, dt=0.2).dt) == (1, 0.2)
    with pytest.raises(ValueError, match="has its own"):
        ps.as_model(control.tf(1, [1, 1]), dt=0.2)


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="got tuple"):
        ps.as_model(([1], [1, 1]))


@pytest.mark.parametrize(
    "design",
    [
        lambda **form: scipy.signal.butter(10, 0.01, **form),
        lambda **form: scipy.signal.butter(9, 0.001, "high", **form),
        lambda **form: scipy.signal.ellip(8, 1, 60, [0.02, 0.03], "band", **form),
        lambda **form: scipy.signal.cheby2(7, 40, [0.01, 0.02], "stop", **form),
    ],
)
def test_a_narrow_filter_keeps_its_poles_and_its_response(design):
    zeros, poles, gain = design(output="zpk")
    model = ps.as_model(scipy.signal.ZerosPolesGain(zeros, poles, -gain, dt=1))
    assert model.is_stable() and model.n_states == len(poles)
    assert abs(model.poles[:, None] - poles).min(axis=0).max() < 1e-10
    u = np.random.default_rng(0).standard_normal(3000) + 1
    wanted = -scipy.signal.sosfilt(design(output="sos"), u)
    assert_allclose(model.simulate(u)[:, 0], wanted, atol=1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_sections_keep_the_relative_degree(dt):
    _, poles, _ = scipy.signal.butter(9, [0.99, 1.01], "band", analog=True, output="zpk")
    poles, omega = np.append(poles, -2.0), np.linspace(0.98, 1.02, 9)
    poles, points = (np.exp(dt * poles), np.exp(1j * dt * omega)) if dt else (poles, 1j * omega)
    system = scipy.signal.ZerosPolesGain([0.5], poles, 1e-18, **({"dt": dt} if dt else {}))
    wanted = 1e-18 * (points - 0.5) / (points[:, None] - poles).prod(axis=1)
    assert_allclose(ps.as_model(system).frequency_response(omega)[:, 0, 0], wanted, rtol=1e-7)


@pytest.mark.parametrize("poles", [[0, 0, -1, -2], [1j, -1j, -1, 3], [1, 1, 0, 0.5], []])
@pytest.mark.parametrize("clock", [{}, {"dt": 1}])
@pytest.mark.parametrize("gain", [0, 2])
def test_roots_that_polynomials_hold_give_polynomials(poles, clock, gain):
    model = ps.as_model(scipy.signal.ZerosPolesGain([], poles, gain, **clock))
    assert_allclose(model.den, np.poly(poles))
    assert model.num.tolist() == [gain]


@pytest.mark.parametrize("order", [1, 2, 5, 12, 21])
def test_second_order_sections(order):
    sections = scipy.signal.butter(order, 0.002, output="sos")
    u = np.random.default_rng(0).standard_normal(5000) + 1
    model = ps.as_model(sections, dt=0.5)
    assert model.dt == 0.5 and model.is_stable()
    assert_allclose(model.simulate(u)[:, 0], scipy.signal.sosfilt(sections, u), atol=1e-3)
    analog = ps.as_model(scipy.signal.butter(order, 3, analog=True, output="sos"), dt=0)
    omega = np.array([1.0, 3.0, 4.0])
    gain = abs(analog.frequency_response(omega)).ravel()
    assert_allclose(gain, (1 + (omega / 3) ** (2 * order)) ** -0.5, rtol=1e-6)


def test_sections_need_a_sample_time_and_denominators():
    with pytest.raises(ValueError, match="need dt"):
        ps.as_model(np.ones((2, 6)))
    for sections in (np.zeros((1, 6)), np.zeros((0, 6))):
        with pytest.raises(ValueError, match="at least one section"):
            ps.as_model(sections, dt=1)


def test_an_analog_filter_with_vast_coefficients_is_sampled_quietly():
    roots = scipy.signal.butter(20, 4000, analog=True, output="zpk")
    model = ps.as_model(scipy.signal.ZerosPolesGain(*roots)).to_state_space()
    u = np.random.default_rng(0).standard_normal(500)
    sections = scipy.signal.zpk2sos(*scipy.signal.bilinear_zpk(*roots, 1e4))
    y = model.discretize(1e-4, "tustin").simulate(u)[:, 0]
    assert_allclose(y, scipy.signal.sosfilt(sections, u), atol=1e-6)
