"""The plots, and the examples that draw."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from support.twod_oracles import assert_close, random_model

from pysysid import twod

pytest.importorskip("matplotlib")
EXAMPLES = Path(__file__).parents[2] / "examples"


def images(figure):
    return [np.asarray(image.get_array()).T for ax in figure.axes for image in ax.images]


def test_plots_show_the_responses():
    rng = np.random.default_rng(1)
    model, u = random_model(rng, 2, 1, 2, 1), rng.standard_normal((5, 6, 2))
    assert_close(images(model.plot_impulse((4, 5)))[1], model.impulse((4, 5))[:, :, 0, 1])
    xv0 = np.ones(5)
    assert_close(images(model.plot_response(u, xv0=xv0))[2], model.simulate(u, xv0=xv0)[:, :, 0])


def test_gain_plot_steps_around_an_integrator():
    (shown,) = images(twod.TransferFunction(1, [[1], [-1]]).plot_frequency_response(3))
    gain = 1 / abs(1 - np.exp(1j * np.pi * np.array([-3, -1, 1, 3]) / 4))
    assert_close(shown[:, 0], 20 * np.log10(gain))


def test_reduction_plot_marks_what_was_kept():
    reduced = twod.reduce(random_model(np.random.default_rng(2), 3, 2, separable=True), 2, 0)
    kept, dropped = reduced.plot().axes[0].lines[:2]
    assert_close(np.append(kept.get_ydata(), dropped.get_ydata()), reduced.sigma_h)
    assert len(kept.get_ydata()) == 2


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "picture.png")])
        names = runpy.run_path(str(EXAMPLES / f"twod_{name}.py"))
        assert (tmp_path / "picture.png").exists()
        return names

    return run


def test_deblur_example(run_example):
    names = run_example("deblur")
    assert abs(names["blurred"] - names["image"]).max() > 0.5
    assert names["valid"].all()
    assert names["error"] < 1e-9


def test_repetitive_example(run_example):
    pytest.importorskip("cvxpy")
    names = run_example("repetitive")
    assert not twod.design_orders(names["plant"]).applies
    rough, smooth = (abs(profile).max(axis=1) for profile in names["profiles"].values())
    assert not names["verdict"].stable
    assert rough[-1] > 2 * rough[0]
    assert smooth[-1] < 0.9**9 * smooth[0]


def test_heat_exchanger_example(run_example):
    assert run_example("heat_exchanger")["error"] < 1.0
