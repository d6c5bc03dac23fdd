import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps

MODEL = ps.StateSpace(
    [[1, 0.1], [0, 0.9]], [0, 1], [2, 0], 0.5, dt=0.1, Q=0.01, R=0.04, u0=1, y0=20
)


def make_record(length=60):
    rng = np.random.default_rng(0)
    u = 1 + rng.normal(0, 0.1, length)
    y = MODEL.simulate(u)[:, 0] + rng.normal(0, 0.2, length)
    return ps.Record(y, u, dt=0.1, t0=5, output_names="cost $x^$")


def band_at(ax, time):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], time), 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize("P0", ["diffuse", 1e12])
def test_states_with_a_band_that_the_prior_does_not_dwarf(P0):
    result = ps.KalmanFilter(MODEL, P0=P0).filter(make_record())
    for ax, x, std in zip(result.plot().axes, result.x.T, result.std.T, strict=True):
        assert_allclose(ax.lines[0].get_ydata(), x)
        assert_allclose(band_at(ax, 3.0), x[30] + np.array([-2, 2]) * std[30])
        low, high = ax.get_ylim()
        assert low < x[5:].min() and x[5:].max() < high < low + 10


def test_outputs_over_the_measurements():
    record = make_record()
    result = ps.KalmanFilter(MODEL).smooth(record)
    figure = result.plot(record)
    figure.canvas.draw()
    measured, estimate = figure.axes[0].lines
    expected = 20 + 2 * result.x[:, 0] + 0.5 * (record.u[:, 0] - 1)
    assert_allclose(measured.get_xydata(), np.column_stack([record.t, record.y]))
    assert_allclose(estimate.get_ydata(), expected)
    reach = 4 * result.std[30, 0]
    assert_allclose(band_at(figure.axes[0], 8.0), [expected[30] - reach, expected[30] + reach])


def test_outputs_of_a_nonlinear_model():
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: x**3, n_states=1, dt=1, Q=1e-3, R=1)
    record = ps.Record(np.full(20, 8.0), dt=1)
    result = ps.ExtendedKalmanFilter(model, [2.1], 0.1).filter(record)
    x, std = result.x[10, 0], result.std[10, 0]
    assert_allclose(band_at(result.plot(record).axes[0], 10), x**3 + np.array([-6, 6]) * x**2 * std)


def test_a_forecast_follows_its_record():
    record, kalman = make_record(), ps.KalmanFilter(MODEL)
    kalman.filter(record, advance=True)
    forecast = kalman.forecast(40, np.ones(40))
    (ax,) = forecast.plot(record).axes
    edges = forecast.y[-1] + np.array([-2, 2]) * np.sqrt(forecast.y_cov[-1, 0])
    assert_allclose(band_at(ax, 14.9), edges)
    assert ax.get_ylim()[0] < edges[0] < edges[1] < ax.get_ylim()[1]


def test_a_long_record_is_thinned_without_losing_a_spike():
    y = np.zeros(100_000)
    y[[12_345, -1]] = 7, -3
    record = ps.Record(y, dt=1)
    result = ps.KalmanFilter(ps.StateSpace(1, dt=1, Q=1, R=1)).filter(record)
    measured = result.plot(record).axes[0].lines[0].get_ydata()
    assert (len(measured), measured.min(), measured.max()) == (4000, -3, 7)


def test_many_undetermined_states_and_no_covariances():
    kalman = ps.KalmanFilter(ps.StateSpace(np.eye(14), C=np.eye(1, 14), dt=1, Q=0, R=1))
    figure = kalman.filter([1.0]).plot()
    assert "first 12 of 14" in figure.get_suptitle()
    assert np.isfinite([ax.get_ylim() for ax in figure.axes]).all()
    assert not ps.KalmanFilter(MODEL).filter(make_record(), keep="means").plot().axes[0].collections


def test_the_record_must_be_the_one_filtered():
    record = make_record()
    result = ps.KalmanFilter(MODEL).filter(record)
    with pytest.raises(ValueError, match="60 samples"):
        result.plot(record[:10])
    with pytest.raises(TypeError, match="must be a Record"):
        result.plot(record.y)


@pytest.mark.parametrize("length", [60, 9000])
def test_estimates_on_stamps_are_drawn_at_their_times_and_not_across_a_gap(length):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(1, 3, length)) / length + 5 * (np.arange(length) >= length // 2)
    model, record = ps.StateSpace(-1.0, dt=0, Q=1, R=1), ps.Record(rng.normal(size=length), t=t)
    kf = ps.KalmanFilter(model)
    figures = kf.filter(record, advance=True).plot(), ps.compare(model, record).plot()
    for figure in figures:
        times, values = figure.axes[0].lines[-1].get_data()
        assert_allclose(times[[0, -1]], t[[0, -1]])
        assert_allclose(np.unique(times[np.isnan(values)]), [t[length // 2]])
    ahead = kf.forecast(3, dt=0.5).plot(record).axes[0].lines[-1]
    assert_allclose(ahead.get_xdata(), t[-1] + np.array([0, 0.5, 1]))
