"""A fit's bands, regions and page."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysysid as ps

RNG = np.random.default_rng(0)
U = RNG.normal(size=(300, 2))
Y = lfilter([0, 1], [1, -1.2, 0.7], U[:, 0] + 0.3 * RNG.normal(size=300))
DATA = ps.Record(Y, U[:, 0], dt=1)


def band(ax, index=0):
    """The lower and upper edge, at each abscissa."""
    x, y = ax.collections[index].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_bands_are_two_standard_errors_wide():
    fit, omega = ps.fit_arx(DATA, 2, 1), [0.1, 0.8, 2]
    curves = (
        lambda model: 20 * np.log10(abs(model.frequency_response(omega))),
        lambda model: np.degrees(np.angle(model.frequency_response(omega))),
    )
    for ax, curve in zip(fit.plot_bode(omega).axes, curves, strict=True):
        low, high = band(ax)
        assert_allclose(high - low, 2 * 1.96 * fit._std_of(curve).ravel(), rtol=0.2)
        assert np.all((low < ax.lines[0].get_ydata()) & (ax.lines[0].get_ydata() < high))
    low, high = band(fit.plot_step([100, 101]).axes[0])
    assert_allclose(high - low, 2 * 1.96 * fit._std_of(lambda m: m.dc_gain()).item(), rtol=0.2)


def test_a_pole_region_holds_most_sampled_poles():
    fit = ps.fit_arx(DATA, 2, 1)
    region = fit.plot_poles().axes[0].patches[0].get_path()
    poles = np.array([model.poles[1] for model in fit.sample(1000, seed=1)])
    assert 0.93 < region.contains_points(np.c_[poles.real, poles.imag]).mean() < 0.97


def test_an_open_channel_has_no_band_and_the_page_says_so():
    with pytest.warns(ps.IdentificationWarning):
        fit = ps.fit_arx(ps.Record(Y, np.c_[U, 2 * U[:, 1]], dt=1), 2, 1)
    assert [len(ax.collections) for ax in fit.plot_bode().axes] == [1, 0, 0] * 2
    assert "undetermined b1[1], b1[2]" in words(fit.plot()) and "together" in words(fit.plot())


def squared(theta):
    return ps.NonlinearModel(
        lambda x, u: [theta[0] * x[0]], lambda x, u: [x[0]], n_states=1, dt=1, Q=theta[1] ** 2, R=1
    )


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (lambda: ps.fit_transfer_function(DATA, 2), ["simulated", "95% bands", "phase"]),
        (lambda: ps.fit_arx(ps.Record(Y, dt=1), 2, 0), ["1 step ahead", "Spectrum", "regions"]),
        (lambda: ps.fit_arx(DATA[:7], 0, 1), ["No residual tests"]),
        (lambda: ps.fit_parameters(squared, [0.5, 1], ps.Record(Y, dt=1)), ["theta[1]", "white"]),
        (
            lambda: ps.fit_state_space(
                ps.Record(Y[:, None] + RNG.normal(size=(300, 8)), U, dt=1), 2
            ),
            ["Only 6 of the 8 outputs", "u2"],
        ),
    ],
)
def test_the_page_suits_the_fit(run, expected):
    text = words(run().plot())
    assert [phrase for phrase in expected if phrase not in text] == []


def test_the_page_shows_the_experiment_asked_for():
    fit = ps.fit_arx([DATA[:200], DATA[200:]], 2, 1)
    assert_allclose(fit.plot(1).axes[0].lines[0].get_ydata(), Y[200:])
    with pytest.raises(ValueError, match="experiment must be below 2"):
        fit.plot(2)


def test_a_fit_without_a_covariance_says_that_it_has_no_band():
    figure = ps.realize_markov(0.5 ** np.arange(20), dt=1).plot_step()
    assert "No uncertainty" in words(figure) and not figure.axes[0].collections


def test_the_page_ends_at_the_nyquist_frequency():
    u = np.repeat(np.random.default_rng(0).normal(size=60), 5)
    y = ps.TransferFunction([1e-4, 2], [1, 1], dt=0).simulate(u, dt=0.1)  # a zero at -20,000
    axes = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 1, 1).plot().axes
    ends = [ax.get_xlim()[1] for ax in axes if ax.get_xscale() == "log"]
    np.testing.assert_allclose(ends, [5, 5])
