import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps

T = 0.5 + 0.01 * np.arange(120)
W = np.exp(-T) * np.cos(2 * np.pi * 7 * T) + 1e-4 * np.random.default_rng(0).standard_normal(120)


def test_the_fit_plot_shows_data_model_and_residual():
    fit = ps.realize_impulse(W, dt=0.01, t0=0.5)
    top, bottom = fit.plot().axes
    data, model = top.lines
    assert_allclose(data.get_xydata(), np.column_stack([T, W]))
    assert_allclose(model.get_ydata(), fit.model.impulse(T).ravel(), atol=1e-12)
    assert_allclose(bottom.lines[0].get_ydata(), W - model.get_ydata(), atol=1e-12)
    assert "order 2" in fit.plot_singular_values().axes[0].lines[0].get_label()


@pytest.mark.parametrize("realize", [ps.realize_impulse, ps.realize_markov])
def test_the_true_mode_settles_in_the_stabilization_diagram(realize):
    settled = realize(W, dt=0.01).plot_stabilization().axes[0].lines[2].get_xdata()
    assert np.count_nonzero(abs(settled - 7) < 0.01) == 18  # at each order from 3 to 20


def test_each_channel_has_its_own_panel():
    gains = np.outer([1, 4], [1, 2, 3])
    h = W[:, None, None] * gains
    figure = ps.realize_markov(h, dt=0.01, order=2).plot()
    for gain, ax in zip(gains.flat, figure.axes, strict=True):
        assert_allclose(ax.lines[1].get_ydata(), gain * W, atol=5e-3)


def test_derivatives_and_moments_plot_too():
    for fit in (ps.realize_derivatives([1, 2, 0, 0, 0, 0]), ps.realize_moments([1, -1, 1, -1])):
        assert fit.plot().axes[1].get_xlabel() == "k"
        fit.plot_stabilization().canvas.draw()


def test_the_example_runs(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "repeated_poles.py"))
    assert "/ (s + 1.00)^3" in capsys.readouterr().out
