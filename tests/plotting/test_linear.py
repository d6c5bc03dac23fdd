import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.random_state_space import stable_model

import pysysid as ps


def test_bode_phase_follows_a_long_delay():
    gain, phase = ps.TransferFunction(10, [1, 1], dt=0, delay=50).plot_bode().axes
    omega = gain.lines[0].get_xdata()
    assert_allclose(gain.lines[0].get_ydata(), 20 - 10 * np.log10(1 + omega**2), atol=1e-10)
    assert_allclose(np.radians(phase.lines[0].get_ydata()), -np.arctan(omega) - 50 * omega)


def test_bode_finds_a_sharp_resonance():
    gain = ps.TransferFunction(1, [1, 2e-4, 1], dt=0).plot_bode().axes[0]
    assert_allclose(gain.lines[0].get_ydata().max(), 20 * np.log10(5000), atol=0.2)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_step_runs_until_it_settles(dt):
    model = stable_model(0, 4, 2, 2, dt=dt)
    curves = np.array([ax.lines[0].get_ydata() for ax in model.plot_step().axes])
    assert_allclose(curves[:, -1], model.dc_gain().ravel(), atol=0.01 * abs(curves).max())


def test_poles_and_zeros_are_marked():
    lines = ps.TransferFunction([1, -0.5], [1, 0, 0.25], dt=1).plot_poles().axes[0].lines
    assert_allclose(lines[1].get_xydata(), [[0, -0.5], [0, 0.5]], atol=1e-15)
    assert_allclose(lines[2].get_xydata(), [[0.5, 0]])


@pytest.mark.parametrize("den", [[1], [1, 0], [1, -1], [1, 0, 1], [1, -3]])
@pytest.mark.parametrize("dt", [0, 1])
def test_models_without_a_settling_time(den, dt):
    model = ps.TransferFunction(1, den, dt=dt)
    for figure in (model.plot_bode(), model.plot_step()):
        assert np.isfinite(figure.axes[0].lines[0].get_ydata()).mean() > 0.99
