import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose
from support.random_state_space import noisy_record, stable_model

import pysysid as ps
from pysysid.identify.estimation.correlation import (
    Channel,
    autocorrelation,
    cross_correlation,
    whiteness,
)

PLANT = ps.StateSpace([[0.9, 0.3], [0, 0.5]], [0, 1], [1, 0], dt=1, Q=0.1, R=0.2, y0=5)


def with_gaps(record, share, seed=0):
    lost = np.random.default_rng(seed).random(record.y.shape) < share
    return ps.Record(np.where(lost, np.nan, record.y), record.u, dt=record.dt)


def assert_uniform(p_values):
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert (
        scipy.stats.binomtest(int(np.sum(np.less(p_values, 0.05))), len(p_values), 0.05).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(("length", "gaps"), [(60, 0), (200, 0.4)])
def test_whiteness_is_calibrated_on_short_records(length, gaps):
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((1000, length)) < gaps, np.nan, rng.normal(size=(1000, length)))
    signals = [Channel(row, 0.0) for row in noise]
    assert_uniform([whiteness(*autocorrelation(e, e.count // 5), e.count) for e in signals])


def test_the_true_model_gives_uniform_p_values_through_its_filter():
    model = stable_model(0, 3, 1, 2, dt=1, Q=1, R=0.1)
    records = (
        with_gaps(noisy_record(model, 150, seed, x0=[50, 0, 0]), 0.2, seed) for seed in range(200)
    )
    assert_uniform([ps.residuals(model, record).p_value for record in records])


@pytest.mark.parametrize(("pole", "gaps"), [(0.9, 0), (0.9, 0.3), (-0.8, 0)])
def test_cross_correlation_bands_hold_for_coloured_signals(pole, gaps):
    rng, outside = np.random.default_rng(0), []
    for _ in range(200):
        e, u = (scipy.signal.lfilter([1], [1, -a], rng.normal(size=500)) for a in (pole, 0.9))
        e[rng.random(500) < gaps] = np.nan
        values, std = cross_correlation(Channel(e, 0.0), Channel(u, 0.0), 20)
        outside.append(np.mean(abs(values) > 1.96 * std))
    assert 0.025 < np.mean(outside) < 0.08


def test_correlations_match_statsmodels():
    tools = pytest.importorskip("statsmodels.tsa.stattools")
    record = noisy_record(PLANT, 2000, 0)
    result = ps.residuals(PLANT.replace(Q=None), record, lags=70)
    assert result.kind == "simulation" and result.p_value < 1e-10
    e, u = result.errors[:, 0], record.u[:, 0]
    assert_allclose(e, (record.y - ps.compare(PLANT, record).y)[:, 0])
    assert_allclose(result.autocorrelation[:, 0], tools.acf(e, nlags=70), atol=1e-12)
    assert_allclose(
        result.cross_correlation[70:, 0, 0], tools.ccf(e, u, adjusted=False)[:71], atol=1e-12
    )


def test_a_missing_path_from_the_input_shows_at_its_lag():
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    record = ps.Record(2 * u + 0.5 * np.roll(u, 3) + rng.normal(size=500), u, dt=0.1)
    result = ps.residuals(ps.TransferFunction(2, 1, dt=0), record)
    excess = (abs(result.cross_correlation) / result.cross_correlation_band)[:, 0, 0]
    assert result.cross_lags[excess > 2].tolist() == [3]


def test_a_wrong_noise_model_is_rejected_and_units_do_not_matter():
    record = with_gaps(noisy_record(PLANT, 1000, 1), 0.1)
    right = ps.residuals(PLANT, record)
    assert right.kind == "innovation" and right.p_value > 0.01
    assert ps.residuals(PLANT.replace(Q=1e-3), record).p_value < 1e-6
    tiny = PLANT.replace(C=1e-12 * PLANT.C, R=1e-24 * PLANT.R, y0=5e-12)
    scaled = ps.residuals(tiny, ps.Record(1e-12 * record.y, record.u, dt=1))
    assert_allclose(scaled.p_value, right.p_value, rtol=1e-6)


def test_errors_in_the_inputs_can_stand_in_for_q():
    record, model = noisy_record(PLANT, 50, 0), PLANT.replace(input_cov=0.1)
    found, expected = (ps.residuals(model.replace(Q=Q), record) for Q in (None, 0))
    assert_allclose(found.errors, expected.errors)


def test_a_nonlinear_model():
    model = ps.NonlinearModel(
        lambda x, u: PLANT.A @ x + PLANT.B @ u,
        lambda x, u: [x[0] + 5],
        n_states=2,
        n_inputs=1,
        dt=1,
        Q=0.1,
        R=0.2,
    )
    record = noisy_record(PLANT, 300, 0)
    assert_allclose(
        ps.residuals(model, record).errors[60:], ps.residuals(PLANT, record).errors[60:], atol=1e-8
    )


def test_a_perfect_fit_and_a_constant_input_leave_nothing_to_correlate():
    model, u = PLANT.replace(Q=None), np.ones(100)
    result = ps.residuals(model, ps.Record(model.simulate(u, [1, 2]), u, dt=1))
    assert result.p_value == 1 and not result.cross_correlation.any()


@pytest.mark.parametrize(
    ("length", "options", "message"),
    [
        (5, {}, "at least 8 residuals"),
        (50, {"lags": 50}, "lags must be below"),
        (50, {"confidence": 95}, "between 0 and 1"),
    ],
)
def test_refusals(length, options, message):
    with pytest.raises(ValueError, match=message):
        ps.residuals(PLANT, noisy_record(PLANT, length, 0), **options)


def test_plot_shows_every_pair():
    model = stable_model(0, 3, 2, 2, dt=1, Q=1, R=0.1)
    result = ps.residuals(model, noisy_record(model, 200, 0))
    axes = result.plot().axes
    assert len(axes) == 6
    assert_allclose(axes[5].collections[-1].get_offsets()[:, 1], result.cross_correlation[:, 1, 1])
