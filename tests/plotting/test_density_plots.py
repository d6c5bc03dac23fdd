import numpy as np
import pytest

import pysysid as ps


def labels(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return [text.get_text() for text in legend.get_texts()]


def test_a_curve_shows_the_pdf_and_where_it_is_negative():
    density = ps.HermiteDensity(1, 4, {3: 0.2})
    figure = density.plot()
    x, values = figure.axes[0].lines[0].get_data()
    np.testing.assert_array_equal(values, density.pdf(x))
    assert labels(figure) == ["order 3", "Gaussian part", "negative"]


@pytest.mark.parametrize(
    ("density", "panels", "label"),
    [
        (ps.HermiteDensity([0, 0], 1, {(2, 1): 0.2}), 1, "negative"),
        (ps.HermiteDensity([0, 0], np.ones((2, 2))), 1, "all probability"),
        (ps.HermiteDensity([0, 0, 0], [0, 1, 1], {(0, 2, 1): 0.1}), 6, "known exactly"),
    ],
)
def test_more_dimensions_and_singular_covariances(density, panels, label):
    figure = density.plot()
    assert sum(ax.get_visible() for ax in figure.axes) == panels
    assert label in labels(figure)


def test_a_history_marks_the_steps_that_fell_back():
    noise = ps.HermiteDensity(0, 1, {3: 0.1})
    filter = ps.HermiteFilter(ps.StateSpace(1, dt=0.5, Q=0.01), 0, 0.01, measurement_noise=noise)
    result = filter.filter([0, -5, 1])
    lines = {line.get_label(): line for line in result.plot_density().axes[0].lines}
    np.testing.assert_array_equal(lines["mean"].get_ydata(), result.x[:, 0])
    assert lines["fell back"].get_xdata().tolist() == [0.5]
    with pytest.raises(ValueError, match="no steps"):
        filter.filter([]).plot_density()


def test_a_history_follows_the_stamps_and_marks_the_flagged_steps():
    model = ps.NonlinearModel(lambda x, u: -x, lambda x, u: x * x, n_states=1, dt=0, Q=1, R=0.1)
    with pytest.warns(ps.IdentificationWarning):
        result = ps.HermiteFilter(model, 0, 1).filter([np.nan, np.nan, 3], t=[1, 1.5, 4])
    lines = {line.get_label(): line for line in result.plot_density().axes[0].lines}
    assert lines["mean"].get_xdata().tolist() == [1, 1.5, 4]
    assert lines["flagged"].get_xdata().tolist() == [4]
