"""Continuous transfer functions from uneven records, and from inputs that are not held."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support.siso_experiments import EXAMPLE, experiment, held_noise, sampled_response

import pysysid as ps
from pysysid.identify.transfer import scales
from pysysid.identify.transfer.bank import FilterBank, Input


def stamps(rng, length):
    """Jitter, a change of rate, some repeats and a gap."""
    intervals = rng.uniform(0.02, 0.18, length)
    intervals[length // 2 : length // 2 + 30] = 0.01
    intervals[rng.choice(length, 5)] = 0.0
    intervals[length // 4] = 6.0
    return 1000 + np.cumsum(intervals)


def response(num, den, u, t, hold, delay=0.0):
    """From rest under u[0], by a matrix exponential between each event and the next."""
    A, B, C, D = scipy.signal.tf2ss(num, den)
    n = len(A)
    M = np.zeros((n + 2, n + 2))
    M[:n, :n], M[:n, n], M[n, n + 1] = A, B[:, 0], 1.0
    slopes = np.diff(u, append=0) / np.maximum(np.diff(t, append=np.inf), 1e-30) * (hold != "zero")
    events = sorted(
        [(s + delay, k, 0) for k, s in enumerate(t)] + [(s, k, 1) for k, s in enumerate(t)]
    )
    x, now, y = np.zeros(n + 2), t[0], []
    for time, k, measured in events:
        x, now = scipy.linalg.expm(M * (time - now)) @ x, time
        if measured:
            y.append(C[0] @ x[:n] + D.item() * x[n])
        else:
            x[n:] = u[k] - u[0], slopes[k]
    return np.array(y)


def tones(rng, t, highest, num=(3, 6), den=(1, 5, 4), delay=0.0):
    """y and u in steady state under a sum of sines."""
    s = 1j * np.linspace(0.03, 1, 25) * highest
    waves = np.exp(np.outer(t, s) + 1j * rng.uniform(0, 7, len(s))) / 4
    gain = np.polyval(num, s) / np.polyval(den, s) * np.exp(-s * delay)
    return (waves @ gain).real, waves.sum(axis=1).real


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize(
    "poles", [[-1e-3], [0, 0], [-25, -0.1], [-0.01 + 3j, -0.01 - 3j, -1], [-0.5] * 6]
)
def test_the_filter_bank_is_exact_on_any_interval(hold, poles):
    rng = np.random.default_rng(0)
    t = np.append(0, np.cumsum(10 ** rng.uniform(-5, 2.5, 60)))
    u, den = np.append(0, rng.normal(size=60)), np.poly(poles).real
    source = Input.between(u, t, hold)
    bank = FilterBank(den[:0:-1].copy(), True, source.degree)
    for delay in (0.0, 7.3):
        signals = bank.run(source, delay)
        for row, bottom in [(0, den), (len(poles), np.polymul(den, den))]:
            expected = response([1], bottom, u, t, hold, delay)
            assert_allclose(signals[row], expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize(
    ("num", "den", "delay"),
    [([3, 6], [1, 5, 4], 0), ([1, 3], [1, 1], 0), ([2], [1, 1, 0], 0), ([4], [1, 1, 4], 0.37)],
)
def test_exact_data_from_a_moving_plant(hold, num, den, delay):
    rng = np.random.default_rng(1)
    t, u = stamps(rng, 400), held_noise(rng, 400)
    y = response(num, den, u, t, hold, delay)
    y[[200, 201, 350]] = np.nan
    record = ps.Record(y + 20, u + 7, t=t, hold=hold)[53:]
    fit = ps.fit_transfer_function(record, len(den) - 1, len(num) - 1, delay=delay)
    assert_allclose(fit.parameters, [*den[1:], *num], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("poles", [[-0.2], [-0.5] * 6, [-0.05 + 1j, -0.05 - 1j], [0, -1]])
def test_a_step_response_that_has_settled_is_cut_short_exactly(poles):
    t = np.cumsum(np.random.default_rng(0).uniform(0, 2, 3000))
    bank = FilterBank(np.poly(poles).real[:0:-1].copy(), True)
    for step in (Input(np.ones((3000, 1))), Input(np.ones((3000, 1)), 0.0, t)):
        whole = bank.run(step)
        assert_allclose(bank.step_response(step), whole, atol=1e-12 * abs(whole).max())


def test_the_orders_and_the_delay_are_found():
    rng, hold = np.random.default_rng(2), "zero"
    t, u = stamps(rng, 500), held_noise(rng, 500)
    y = response([4], [1, 1, 4], u, t, hold, 1.23) + 0.02 * rng.standard_normal(500)
    fit = ps.fit_transfer_function(ps.Record(y, u, t=t, hold=hold), delay="auto")
    assert fit.parameter_names == ("den[1]", "den[2]", "num[0]", "delay")
    assert (abs(fit.parameters - [1, 4, 4, 1.23]) < 3.5 * fit.std).all()
    assert (fit.std < 0.02).all()


@pytest.mark.parametrize("jitter", [0, 0.03])
def test_a_band_limited_input(jitter):
    rng = np.random.default_rng(3)
    t = 0.1 * np.arange(400) + jitter * rng.uniform(-1, 1, 400)
    y, u = tones(rng, t, 8, delay=0.25)
    y[-4:] = y[:8] = np.nan  # the samples do not fix the curve near the ends
    fit = ps.fit_transfer_function(ps.Record(y, u, t=t, hold="smooth"), 2, delay="auto")
    assert_allclose(fit.parameters, [*EXAMPLE, 0.25], rtol=1e-3)


def test_steps_on_different_clocks_and_holds():
    rng = np.random.default_rng(4)
    clocks = [np.append(0, np.cumsum(rng.uniform(0, 0.3, 60))), 0.2 * np.arange(50)]
    records = [
        ps.Record(5 + 2 * a + 2 * b * -np.expm1(-t / 3), np.full(len(t), a + b), t=t, hold=hold)
        for t, hold, (a, b) in zip(clocks, ["zero", "smooth"], [(0, 1), (4, -2)], strict=True)
    ]
    fit = ps.fit_transfer_function(records, 1, u_before=[0, 4])
    assert_allclose(fit.parameters, [1 / 3, 2 / 3], rtol=1e-7)
    assert_allclose([fit.model.y0, *(fit.x0[:, 0] * 2 / 3)], [5, 0, 8], atol=1e-6)


@pytest.mark.parametrize("delay", [0, 0.23])
def test_the_route_for_stamps_agrees_with_the_even_one(monkeypatch, delay):
    record = ps.Record(*experiment(0, 300, 0.0), dt=0.1)[40:]
    record = ps.Record(
        sampled_response([3, 6], [1, 5, 4], record.u[:, 0], 0.1, round(100 * delay)),
        record.u,
        dt=0.1,
    )[30:]
    even = ps.fit_transfer_function(record, 2, delay=delay)
    monkeypatch.setattr(scales, "_has_step", lambda record, dt: False)
    stamped = ps.fit_transfer_function(record, 2, delay=delay)
    assert_allclose(stamped.parameters, even.parameters, rtol=1e-9)
    assert_allclose(stamped.x0, even.x0, atol=1e-9)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_rows_with_nothing_measured_change_nothing(hold):
    rng = np.random.default_rng(5)
    t, u = np.cumsum(rng.uniform(0.02, 0.2, 300)), held_noise(rng, 300)
    y = response([3, 6], [1, 5, 4], u, t, hold) + 0.05 * rng.standard_normal(300)
    more = np.sort(np.append(t, rng.uniform(t[0], t[-1], 200)))
    rows = np.searchsorted(t, more, "right") - 1
    inputs = u[rows] if hold == "zero" else np.interp(more, t, u)
    padded = ps.Record(np.where(more == t[rows], y[rows], np.nan), inputs, t=more, hold=hold)
    plain = ps.fit_transfer_function(ps.Record(y, u, t=t, hold=hold), 2)
    fit = ps.fit_transfer_function(padded, 2)
    assert (abs(fit.parameters - plain.parameters) < 0.05 * plain.std).all()  # where searches stop
    assert_allclose(fit.std, plain.std, rtol=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("orders", [(2, 0), ()])
def test_a_smooth_input_under_a_zero_hold_is_reported_only_if_it_was_not_held(seed, orders):
    rng = np.random.default_rng(seed)
    y, u = tones(rng, 0.1 * np.arange(500), 8, [4], [1, 1, 4])
    noise = 0.01 * rng.standard_normal(500)
    with pytest.warns(ps.IdentificationWarning, match="hold is 'zero'"):
        ps.fit_transfer_function(ps.Record(y + noise, u, dt=0.1), *orders)
    held = sampled_response([4], [1, 1, 4], u, 0.1)
    ps.fit_transfer_function(ps.Record(held + noise, u, dt=0.1), *orders)


def test_a_missing_pole_is_not_blamed_on_the_hold():
    rng = np.random.default_rng(0)
    u = tones(rng, 0.1 * np.arange(400), 8)[1]
    y = sampled_response([3, 6], [1, 5, 4], u, 0.1) + 0.003 * rng.standard_normal(400)
    assert not any(
        "hold" in f for f in ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 1).findings
    )


def test_a_discrete_fit_resamples_and_says_so():
    t = np.delete(0.1 * np.arange(300), [51, 52, 103])
    y, u = (np.delete(each, [51, 52, 103]) for each in experiment(0, 300, 0.0))
    with pytest.warns(UserWarning, match="resampled"):
        fit = ps.fit_transfer_function(ps.Record(y, u, t=t), 2, continuous=False)
    assert fit.model.dt == pytest.approx(0.1)


def test_stamps_that_are_all_alike_are_refused():
    with pytest.raises(ValueError, match="same time"):
        ps.fit_transfer_function(ps.Record([1, 2, 3, 4], [0, 1, 0, 1], t=[5, 5, 5, 5]), 1)


def test_battery_pulses(data_dir):
    path = data_dir / "hppc/cell-low-current-hppc-25c-2.csv"
    t, u, y = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 8, 9))[4398:4599].T
    record = ps.Record(y, u, t=t, hold="linear")  # a row's current began before its stamp
    assert np.sqrt(ps.fit_transfer_function(record, 2, 2).noise_variance) < 0.39e-3
