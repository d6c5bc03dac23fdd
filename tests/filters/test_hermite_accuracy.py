"""Whole runs against exact grid filters. benchmarks/bench_hermite.py does this at full size."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.hermite_quadrature import truth

import pysysid as ps

SYSTEMS = truth.SYSTEMS

# Many of these cases are at the edge of what a series holds, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")


@pytest.mark.parametrize(("number", "limit"), [(1, 2e-6), (2, 1e-4), (3, 1e-4), (4, 1e-4)])
def test_the_default_is_close_to_the_exact_filter(number, limit):
    system = SYSTEMS[number]
    _, y = system.runs(60, number)
    exact = truth.exact_means(system, y)
    second, fourth, chosen = (
        truth.distance(system.hermite(order=order).filter_many(y).x, exact)
        for order in (2, 4, "auto")
    )
    assert max(fourth, chosen) < min(limit, second)


def test_the_series_improves_from_order_two():
    _, y = SYSTEMS[1].runs(200, 0)
    exact = truth.exact_means(SYSTEMS[1], y)
    second, third, fourth = (
        truth.distance(SYSTEMS[1].hermite(order=order, method="series").filter_many(y).x, exact)
        for order in (2, 3, 4)
    )
    assert max(third, fourth) < second < 5e-3


@pytest.mark.parametrize("number", [1, 2, 4])
@pytest.mark.parametrize(("sharper", "outlier"), [(100, 0), (1, 10), (1, -10)])
def test_it_beats_the_unscented_filter_with_a_sharp_sensor_or_an_outlier(number, sharper, outlier):
    system = replace(SYSTEMS[number], r=SYSTEMS[number].r / sharper, series=(1.0,))
    _, y = system.runs(12, 0)
    y[:, 7] += outlier * np.sqrt(system.r)
    exact = truth.exact_means(system, y)
    unscented = truth.distance(system.unscented().filter_many(y).x, exact)
    assert truth.distance(system.hermite().filter_many(y).x, exact) < unscented / 3


def test_intervals_cover():
    x, y = SYSTEMS[1].runs(200, 1)
    result = SYSTEMS[1].hermite().filter_many(y, keep="all")
    levels = np.array([result.density(k, series=i).cdf(x[i, k, 0]) for i, k in np.ndindex(200, 15)])
    assert 0.88 <= np.mean(abs(levels - 0.5) < 0.45) <= 0.92


def one_step_exact(f, y, noise):
    """The posterior of f(x) + w, for x ~ N(0, 1) and a measurement of its first entry."""
    x = np.linspace(-12, 12, 400001)
    centres = np.array(f([x]))
    logs = -(x**2) / 2 - (y - centres[0]) ** 2 / (4 * noise)
    weights = np.exp(logs - logs.max())
    centres[0] = (centres[0] + y) / 2
    mean = centres @ weights / weights.sum()
    variance = (centres.T - mean).T ** 2 @ weights / weights.sum() + [noise / 2, noise]
    return mean, np.sqrt(variance)


@pytest.mark.parametrize(
    ("f", "y", "noise"),
    [
        (lambda x: [x[0] ** 2 + 0.3 * x[0], x[0]], 2.0, 0.15),  # two modes
        (lambda x: [np.exp(x[0]), x[0]], 5.0, 1e-6),  # one, very narrow
        (lambda x: [x[0] ** 2, x[0]], -3.0, 0.01),  # beyond anything that f can give
        (lambda x: [x[0] ** 3 + x[0], x[0]], 500.0, 0.5),  # far in the tail
    ],
)
def test_nodes_find_awkward_posteriors(f, y, noise):
    model = ps.NonlinearModel(
        lambda x, u: f(x), lambda x, u: x[:1], n_states=2, dt=1, Q=noise, R=noise
    )
    filter = ps.HermiteFilter(model, [0, 0], 1)
    filter.predict()
    filter.correct(y)
    mean, std = one_step_exact(f, y, noise)
    assert filter.fallbacks == 0
    assert (abs(filter.x - mean) < 0.05 * std).all()
    np.testing.assert_allclose(np.sqrt(filter.P.diagonal()), std, rtol=0.05)


def test_modes_too_narrow_for_any_nodes_fall_back_and_are_not_lost():
    model = ps.NonlinearModel(
        lambda x, u: [x[0] ** 2 + 0.3 * x[0], x[0]],
        lambda x, u: x[:1],
        n_states=2,
        dt=1,
        Q=0,
        R=1e-8,
    )
    result = ps.HermiteFilter(model, [0, 0], 1).filter([np.nan, 2.0])
    assert result.fell_back.tolist() == [False, True]
    assert result.collapsed.tolist() == [False, True]
    assert result.order[1] == 2
    assert result.x[1, 0] == pytest.approx(2, abs=1e-6)
    assert result.std[1, 1] > 0.9


def test_a_series_that_breaks_down_falls_back_and_says_so():
    _, y = SYSTEMS[1].runs(100, 2)
    filter = SYSTEMS[1].hermite(order=6, method="series")
    result = filter.filter_many(y, keep="all")
    assert np.isfinite(result.x).all()
    assert (result.P > 0).all()
    assert (result.P_pred > 0).all()
    lowered = result.order[:, 1:] < 6
    assert lowered.any()
    assert result.fell_back[:, 1:][lowered].all()
    run = result.fell_back.sum(axis=1).argmax()
    filter.filter(y[run], advance=True)
    assert filter.fallbacks >= result.fell_back[run].sum() > 0


@pytest.mark.parametrize("method", ["fused", "series"])
def test_a_measurement_where_the_noise_series_is_negative_falls_back(method):
    noise = ps.HermiteDensity(0, 1, {3: 0.1})
    assert noise.pdf(-5) < 0
    model = ps.StateSpace(1, dt=1, Q=0.01)
    result = ps.HermiteFilter(model, 0, 0.01, method=method, measurement_noise=noise).filter(
        [0, -5]
    )
    assert result.fell_back.tolist() == [False, True]
    assert result.order.tolist() == [4, 2]
    assert result.x[1, 0] == pytest.approx(-0.1, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "order"),
    [({}, 2), ({3: 0.002}, 2), ({3: 0.03, 4: 1e-4}, 3), ({3: 0.03, 4: 0.02, 6: -0.03}, 4)],
)
@pytest.mark.parametrize("method", ["fused", "series"])
def test_auto_keeps_the_terms_that_matter_and_stay_positive(terms, order, method):
    noise = ps.HermiteDensity(0, 1, terms)
    model = ps.StateSpace(0, dt=1, R=1)
    filter = ps.HermiteFilter(model, 0, 1, order="auto", method=method, process_noise=noise)
    filter.predict()
    assert filter.density.order == order
    assert filter.density.negative_mass() < 1e-3


def test_the_example_runs(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "hermite_systems.py"))
    example["main"](runs=20)
    printed = capsys.readouterr().out
    assert printed.count("unscented") == 4
    assert "nan" not in printed
