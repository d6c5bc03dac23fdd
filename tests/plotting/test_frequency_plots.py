"""Bode and Nyquist plots draw the data, the model and their bands where they belong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps

pyplot = pytest.importorskip("matplotlib.pyplot")
OMEGA = np.geomspace(0.1, 10, 30)
PLANT = ps.TransferFunction([1], [1, 1], dt=0, delay=1)
H = PLANT.frequency_response(OMEGA)[:, 0, 0]
DATA = ps.FrequencyResponse(OMEGA, H + 0.01 * np.exp(1j * np.arange(30) ** 2), std=0.01)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_bode_in_hertz():
    gain, phase = DATA.plot(PLANT, unit="Hz").axes
    hertz, decibels = gain.lines[0].get_data()
    assert_allclose([2 * np.pi * hertz, 10 ** (decibels / 20)], [OMEGA, abs(DATA.H.ravel())])
    for line in phase.lines:  # both follow the delay, past a full turn
        omega, degrees = 2 * np.pi * line.get_xdata(), line.get_ydata()
        assert_allclose(degrees, -np.degrees(omega + np.arctan(omega)), atol=7)
    top = gain.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(10 ** (top / 20), abs(DATA.H).max() + 0.0173, atol=1e-4)
    with pytest.raises(ValueError, match="unit must be one of"):
        DATA.plot(unit="rpm")


def test_a_fit_adds_its_own_band():
    fit = ps.fit_transfer_function(DATA, 1, 0, delay=1)
    assert len(fit.plot_bode().axes[0].collections) == 2
    (ax,) = fit.plot_nyquist(impedance=True).axes
    assert_allclose(ax.lines[0].get_ydata(), -DATA.H.imag.ravel())
    assert len(ax.patches) == len(OMEGA) + 1
    outline = ax.patches[-1].get_xy()[:-1] @ [1, 1j]
    assert 0.002 < abs(outline - outline[::-1]).max() < 0.03


def test_many_channels_with_gaps():
    gains = H[:, None, None] * np.ones((8, 2))
    gains[3:6, 0], gains[:, 1, 1] = np.nan, 0
    data = ps.FrequencyResponse(OMEGA, gains, std=0.1)
    assert "the first 6 of 8" in data.plot().get_suptitle()
    assert len(data[:10].plot_nyquist().axes) == 12
