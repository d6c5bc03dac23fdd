"""`compare` and `residuals` on lists of records."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

MODEL = ps.StateSpace(0.8, 1, dt=1, Q=0, R=0.01)


def runs(seed, lengths, model=MODEL, dts=None):
    rng, records = np.random.default_rng(seed), []
    for length, dt in zip(lengths, dts or [1] * len(lengths), strict=True):
        u = rng.normal(size=length)
        y = model.simulate(u, [5 * rng.normal()], dt=dt)[:, 0] + 0.1 * rng.normal(size=length)
        records.append(ps.Record(np.where(rng.random(length) < 0.1, np.nan, y), u, dt=dt))
    return records


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_fit_is_pooled_from_each_records_own_start(horizon):
    records = runs(0, [40, 90, 15])
    pooled = ps.compare(MODEL, records, horizon=horizon)
    alone = [ps.compare(MODEL, record, horizon=horizon) for record in records]
    y = np.concatenate([record.y for record in records])
    assert_array_equal(pooled.y, np.concatenate([each.y for each in alone]))
    assert_array_equal(pooled.x0, [each.x0 for each in alone])
    assert_array_equal([part.fit for part in pooled.parts], [each.fit for each in alone])
    assert_allclose(pooled.rmse, np.sqrt(np.nanmean((y - pooled.y) ** 2)))
    assert_allclose(pooled.fit, 100 * (1 - pooled.rmse / np.nanstd(y)))
    assert_allclose(ps.compare(MODEL, records, horizon=horizon, x0=pooled.x0).y, pooled.y)
    assert_array_equal(ps.compare(MODEL, records, x0=[2]).x0, [[2]] * 3)


def test_a_list_is_drawn_and_tabulated():
    records = runs(0, [40, 20])
    pooled = ps.compare(MODEL, records)
    assert_array_equal(pooled.plot().axes[0].lines[1].get_ydata(), pooled.y[:, 0])
    assert_array_equal(pooled.to_frame().loc[1, "y1_model"], pooled.y[40:, 0])
    assert len(ps.residuals(MODEL, records).plot().axes) == 2


def test_a_continuous_model_takes_records_on_different_clocks():
    model = ps.TransferFunction(1, [3, 1], dt=0, delay=2)
    records = runs(0, [80, 80], model, dts=[1, 0.5])
    pooled = ps.compare(model, records)
    assert pooled.rmse < 0.11
    assert_allclose(ps.compare(model, records, x0=pooled.x0).y, pooled.y)


def test_an_output_need_not_be_measured_in_every_record():
    model, (first, second) = MODEL.replace(C=[[1], [1]], R=0.01), runs(0, [50, 50])
    records = [
        ps.Record(first.y * [1, np.nan], first.u, dt=1),
        ps.Record(second.y * [np.nan, 1], second.u, dt=1),
    ]
    expected = [ps.compare(MODEL, record).fit[0] for record in (first, second)]
    assert_allclose(ps.compare(model, records).fit, expected)
    assert np.isfinite(ps.residuals(model, records).output_p_values).all()


def test_no_lag_reaches_from_one_record_into_the_next():
    model, records = MODEL.replace(Q=None, R=None), runs(1, [30, 50])
    tests = ps.residuals(model, records, lags=3)
    e = np.nan_to_num(tests.errors[:, 0] - np.nanmean(tests.errors))
    within = [sum(run[k:] @ run[:-k] for run in (e[:30], e[30:])) for k in (1, 2, 3)]
    assert_allclose(tests.autocorrelation[1:, 0], np.array(within) / (e @ e))
    alone, single = ps.residuals(model, records[0]), ps.residuals(model, records[:1])
    assert_array_equal(alone.cross_correlation, single.cross_correlation)


def test_many_short_records_give_an_honest_test_with_power():
    results = [ps.residuals(MODEL, runs(seed, [25] * 8)) for seed in range(100)]
    assert 0.4 < np.mean([tests.p_value for tests in results]) < 0.6
    outside = [abs(tests.cross_correlation) > tests.cross_correlation_band for tests in results]
    assert 0.02 < np.mean(np.concatenate(outside)) < 0.08
    assert ps.residuals(MODEL.replace(A=0.78), runs(0, [25] * 8)).p_value < 1e-3


@pytest.mark.parametrize("check", [ps.compare, ps.residuals])
def test_bad_lists_are_refused(check):
    with pytest.raises(ValueError, match="empty list"):
        check(MODEL, [])
    with pytest.raises(TypeError, match="got ndarray"):
        check(MODEL, [*runs(0, [30]), np.ones(3)])


def test_what_does_not_suit_a_list_is_refused():
    with pytest.raises(ValueError, match="a row for each of the 2 records"):
        ps.compare(MODEL, runs(0, [30, 30]), x0=np.ones((3, 1)))
    with pytest.raises(ValueError, match="split applies to one record"):
        ps.compare(MODEL, runs(0, [30, 30])).plot(split=5)
