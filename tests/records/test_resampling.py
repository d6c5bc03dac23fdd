"""Resampling and merging, against signals that are known between their samples."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps
from pysysid.records.even import on_even_clock

nan = np.nan


def tone(t, frequency):
    return np.sin(2 * np.pi * frequency * t + 0.4)


@pytest.mark.parametrize("hold", ["linear", "smooth"])
@pytest.mark.parametrize(("dt", "jitter"), [(0.1, 0), (0.25, 0), (0.13, 0), (0.05, 0.3)])
def test_slow_tones_pass_and_fast_ones_do_not_alias(dt, jitter, hold):
    k = np.arange(int(300 / dt))
    t = dt * (k + jitter * np.random.default_rng(0).uniform(-1, 1, len(k)))
    signal = 5 + tone(t, 0.07) + tone(t, 0.58) + tone(t, 0.95)
    new = ps.Record(signal, signal, t=t, hold=hold).resample(1)
    assert (new.dt, new.t0, new.hold) == (1, t[0], hold)
    assert_allclose(np.c_[new.y, new.u][20:-20].T, [5 + tone(new.t, 0.07)[20:-20]] * 2, atol=4e-3)


@pytest.mark.parametrize("length", [2, 3, 7, 40, 1000])
@pytest.mark.parametrize("dt", [0.1, 0.25, 1.0])
def test_a_trend_is_kept_to_both_ends(length, dt):
    t = 3 + 0.1 * np.arange(length)
    new = ps.Record(2 * t, -t, t=t, hold="linear").resample(dt)
    assert_allclose(np.c_[new.y, new.u], np.c_[2 * new.t, -new.t], rtol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_held_input_keeps_its_integral(seed):
    rng = np.random.default_rng(seed)
    t = 100 + np.cumsum(rng.choice([0, 0.1, 0.37, 1], 300))
    u, dt = rng.normal(size=300), rng.choice([0.1, 0.25, 3.0])
    new = ps.Record(t, u, t=t).resample(dt, max_gap=2)
    integral = np.append(0, np.cumsum(u[:-1] * np.diff(t)))
    assert_allclose(dt * np.cumsum(new.u[:-1]), np.interp(new.t[1:], t, integral), atol=1e-9)


def test_a_finer_clock_invents_no_outputs():
    t = np.arange(200.0)
    record = ps.Record(np.cos(t), tone(t, 0.25), dt=1, hold="smooth")
    new = record.resample(0.25)
    assert_array_equal(new.y[::4], record.y)
    assert np.isnan(new.y).sum() == 3 * 199
    assert_allclose(new.u[60:-60, 0], tone(new.t, 0.25)[60:-60], atol=1e-3)


def test_jitter_leaves_no_holes():
    t = np.arange(300) + 0.5 + np.random.default_rng(1).uniform(-0.2, 0.2, 300)
    t[0] = 0
    new = ps.Record(tone(t, 0.03), t=t).resample(1)
    assert_allclose(new.y[2:, 0], tone(new.t, 0.03)[2:], atol=1e-3)


def test_a_long_gap_stays_empty_and_is_reported():
    t = np.r_[0:50:0.5, 80:120:0.5]
    record = ps.Record(t > 60, t > 60, t=t)
    with pytest.warns(ps.IdentificationWarning, match="1 gap.*30.5 after t = 49.5"):
        new = record.resample(2)
    assert_array_equal(np.isnan(new.y[:, 0]), (new.t > 50) & (new.t < 80))
    assert_allclose(new.y[[25, 40], 0], [0, 1], atol=0.01)
    assert_array_equal(record.resample(2, max_gap=31).y, new.y)


def test_a_slower_stretch_is_no_gap():
    t = np.cumsum([1] * 50 + [60] * 5 + [1] * 50)
    new = ps.Record(np.sin(t), t, t=t).resample(1)
    assert_array_equal(new.y[t - 1, 0], np.sin(t))
    assert np.isfinite(new.y).sum() == len(t)


@pytest.mark.parametrize("dt", [0, -1, nan, 1e-12])
def test_bad_steps(dt):
    with pytest.raises(ValueError, match="dt"):
        ps.Record([1, 2, 3], dt=1).resample(dt)


def test_merging_keeps_every_sample():
    fast = ps.Record([1, 2, 3, 4, 5], [0, 1, 2, 3, 4], dt=0.1)
    slow = ps.Record([7, 8, 9], t=[0.15, 0.3, 0.3], output_names="range")
    both = ps.Record.merge([fast, slow])
    assert_allclose(both.t, [0, 0.1, 0.15, 0.2, 0.3, 0.3, 0.4])
    assert_array_equal(both.y.T, [[1, 2, nan, 3, 4, nan, 5], [nan, nan, 7, nan, 8, 9, nan]])
    assert_array_equal(both.u[:, 0], [0, 1, 1, 2, 3, 3, 4])
    assert both.output_names == ("y1", "range")
    assert ps.Record.merge([fast, slow], hold="linear").u[2, 0] == pytest.approx(1.5)


def test_merging_aligns_dates_and_names():
    start, second = np.datetime64("2024-05-01T12:00:00"), np.timedelta64(1, "s")
    a = ps.Record([1, 2, 3], t=start + second * np.array([1, 2, 3]), output_names="x")
    b = ps.Record([5, 6], t=start + second * np.array([0, 2]), output_names="x")
    both = ps.Record.merge([a, b], inputs="x_2")
    assert (both.dt, both.origin, both.output_names) == (1, start, ("x_1",))
    assert_array_equal(np.c_[both.y, both.u].T, [[nan, 1, 2, 3], [5, 5, 6, 6]])
    with pytest.raises(ValueError, match=r"records\[1\] has no date"):
        ps.Record.merge([a, ps.Record([1, 2], dt=1)])


def test_merging_says_what_it_cannot_know():
    a = ps.Record([1, 2], [1, 2], dt=1)
    with pytest.warns(ps.IdentificationWarning, match="'u1' is logged from t = 0 to 1"):
        ps.Record.merge([a, ps.Record([1, 2], dt=9)])
    with pytest.raises(ValueError, match="one hold"):
        ps.Record.merge([a, ps.Record([1, 2], [1, 2], dt=1, hold="linear")])
    with pytest.raises(TypeError, match="list of Records"):
        ps.Record.merge(a)


@pytest.fixture(scope="module")
def uneven_lag():
    """A lag with a time constant of 5, logged at 1 and, for a while, at 0.5."""
    t = np.r_[0:200, 200:230:0.5, 230:500]
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.choice([-1.0, 1.0], 50), 10)[t.astype(int)], np.zeros(len(t))
    for k, step in enumerate(np.diff(t)):
        y[k + 1] = u[k] + (y[k] - u[k]) * np.exp(-step / 5)
    return ps.Record(y + 1e-3 * rng.normal(size=len(t)), u, t=t)


@pytest.mark.parametrize(
    "pole",
    [
        lambda record: ps.fit_state_space(record, 1).model.poles[0],
        lambda record: ps.fit_arx([record[:250], record[250:]], 1, 1).model.poles[0],
        lambda record: -ps.RecursiveARX(1, 1, dt=1).run(record).theta[-1, 0],
        lambda record: np.divide(*np.ravel(ps.estimate_markov(record, 40))[[3, 2]]),
    ],
    ids=["state space", "ARX", "online", "Markov"],
)
def test_methods_that_need_an_even_clock_say_that_they_resample(uneven_lag, pole):
    with pytest.warns(ps.IdentificationWarning, match="resampled at dt = 1"):
        assert pole(uneven_lag) == pytest.approx(np.exp(-0.2), rel=0.01)


def test_the_warning_says_when_most_outputs_are_missing():
    t = np.cumsum([1] * 60 + [24] * 10)
    record = ps.Record(np.sin(t), np.cos(t), t=t)
    with pytest.warns(ps.IdentificationWarning, match="dt = 1, where 77% of the outputs are miss"):
        on_even_clock(record, "this")


@pytest.mark.parametrize("step", [np.timedelta64(500, "ms"), timedelta(seconds=0.5)])
def test_a_step_may_be_a_duration(step):
    assert ps.Record([1, 2], dt=step).dt == 0.5
    assert ps.Record([1, 2, 3], t=[0, 0.4, 1]).resample(step, max_gap=4 * step).dt == 0.5
    with pytest.raises(ValueError, match="greater than 0"):
        ps.Record([1, 2], dt=-step)


def test_times_with_and_without_a_zone_do_not_mix():
    with pytest.raises(ValueError, match="with and without a time zone"):
        ps.Record([1, 2], t=[datetime(2024, 1, 1), datetime(2024, 1, 2, tzinfo=UTC)])
