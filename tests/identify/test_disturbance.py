"""The default state-space fit against errors that are not white."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support.mimo_plants import DEN, NUM, response_error

import pysysid as ps
from pysysid.identify.estimation.disturbance import Allowance, Disturbance, segments, stretches
from pysysid.identify.estimation.evidence import Colour

PLANT = ps.TransferFunction(NUM, DEN, dt=1).to_state_space()


def drifting(seed, samples=900):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=samples // 5), 5)
    y = lfilter(NUM, DEN, u) + 0.2 * np.cumsum(rng.normal(size=samples))
    return ps.Record(y + 0.1 * rng.normal(size=samples), u, dt=1)


def test_whitening_gives_the_exact_likelihood_but_for_the_ends():
    rng, pole, count = np.random.default_rng(0), 0.9, 400
    errors = lfilter([1], [1, -pole], rng.normal(size=2 * count))[count:]
    disturbance = Disturbance(Colour(np.array([1, -pole]), 1 - pole**2), Allowance(), [count])
    covariance = scipy.linalg.toeplitz(pole ** np.arange(count))
    covariance /= np.exp(np.linalg.slogdet(covariance)[1] / count)
    exact = errors @ np.linalg.solve(covariance, errors)
    assert np.sum(disturbance.whitened(errors) ** 2) == pytest.approx(exact, rel=0.015)
    assert_allclose(disturbance.filtered(disturbance.filtered(errors, 1), -1), errors)


@pytest.mark.parametrize("length", [1, 8192, 12_288, 12_289, 50_000])
def test_segments_cover_a_run_once(length):
    assert np.array_equal(np.r_[tuple(segments(length))], np.arange(length))


def test_only_long_gaps_break_a_stretch():
    channel = np.where(np.arange(300) % 10 == 0, 1.0, np.nan)
    channel[[30, 40]] = channel[100:200] = np.nan
    assert [(part[0], part[-1]) for part in stretches(channel)] == [(0, 90), (200, 290)]
    assert stretches(np.full(5, np.nan)) == []


def test_drift_costs_neither_accuracy_nor_states():
    default, plain, orders = [], [], []
    for seed in range(8):
        data = drifting(seed)
        default.append(response_error(ps.fit_state_space(data, 2).model, PLANT))
        plain.append(response_error(ps.fit_state_space(data, 2, disturbance="white").model, PLANT))
        fit = ps.fit_state_space(data)
        orders.append(fit.order - fit.drift_states)
    assert np.median(default) < 0.03 and np.median(default) < np.median(plain) / 3
    assert orders.count(2) >= 7


def test_a_filter_follows_drift_within_its_band():
    best = np.sqrt(ps.StateSpace(1.0, dt=1, Q=0.04, R=0.01).steady_state().innovation_cov.item())
    for seed in range(3):
        data = drifting(seed, 1800)
        fit = ps.fit_state_space(data[:900])
        assert fit.drift_states == 1 and fit.order == fit.model.n_states == len(fit.x0)
        result = ps.KalmanFilter(fit.model).filter(data)
        actual, claimed = result.innovation[900:].std(), result.innovation_cov[-1].item() ** 0.5
        assert actual == pytest.approx(best, rel=0.1) and claimed == pytest.approx(actual, rel=0.1)


def test_a_given_order_gets_drift_states_only_on_request():
    assert ps.fit_state_space(drifting(0), 2).model.n_states == 2
    assert ps.fit_state_space(drifting(0), 2, drift_states=True).model.n_states == 3
    assert ps.fit_state_space(drifting(0), drift_states=False).drift_states == 0


def test_too_low_an_order_still_simulates_about_as_well_as_it_can():
    """Maximum likelihood alone would spend the one pole on the fast detail."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.normal(size=400), 5)
        y = lfilter([0, 0, 0.02], np.poly([0.95, 0.6]), u) + 1e-4 * rng.normal(size=2000)
        data = ps.Record(y, u, dt=1)
        default, plain = (
            ps.fit_state_space(data[:1000], 1, disturbance=d) for d in ("coloured", "white")
        )
        assert "median" in default.summary()
        assert (
            ps.compare(default.model, data[1000:]).fit
            > ps.compare(plain.model, data[1000:]).fit - 3
        )


def test_rivals_leave_an_integrator_its_pole():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.normal(size=400), 3)
        y = lfilter([0, 0, 0.1], np.poly([1, 0.6]), u) + 0.05 * rng.normal(size=1200)
        data = ps.Record(y, u, dt=1)
        fit = ps.fit_state_space(data[:800], 1)
        assert "median" in fit.summary() and fit.model.poles == pytest.approx([1], abs=1e-3)
        assert ps.compare(fit.model, data[800:]).fit > 70


def test_close_modes_under_ambient_load():
    rng, y = np.random.default_rng(1), 0
    for hz in (3.0, 3.2):
        pole = np.exp(2 * np.pi * hz / 64 * (-0.01 + 1j))
        mode = lfilter([1], np.poly([pole, pole.conjugate()]).real, rng.normal(size=20_000))[4000:]
        y = y + mode / mode.std()
    modes = ps.fit_state_space(ps.Record(y + 0.05 * rng.normal(size=16_000), dt=1 / 64)).modes()
    assert_allclose(modes.frequency, [3.0, 3.2], rtol=0.01)
    assert_allclose(modes.damping, 0.01, rtol=0.5)


def test_a_drifting_dryer_is_filtered_better_than_by_its_last_value(data_dir):
    table = np.loadtxt(data_dir / "daisy" / "dryer2.dat")
    data, split = ps.Record(table[:, 4:], table[:, 1:4], dt=10), 2 * len(table) // 3
    result = ps.KalmanFilter(ps.fit_state_space(data[:split]).model).filter(data)
    squares = np.mean(result.innovation[split:] ** 2, axis=0)
    assert (squares < np.mean(np.diff(data.y[split - 1 :], axis=0) ** 2, axis=0)).all()
    assert (abs(np.log(squares / result.innovation_cov[-1].diagonal())) < 2 * np.log(2)).all()


def test_a_ball_on_a_beam_gets_the_nearest_stable_model(data_dir):
    table = np.loadtxt(data_dir / "daisy" / "ballbeam.dat")
    data = ps.Record(table[:500, 1], table[:500, 0], dt=0.1)
    with pytest.warns(ps.IdentificationWarning, match="rival models"):
        fit = ps.fit_state_space(data)
    assert ps.compare(fit.model, data).fit > 70 and fit.model.is_stable()
    assert any("the plant integrates" in finding for finding in fit.findings)


def test_a_steel_frame_keeps_its_damping(data_dir):
    y = np.load(data_dir / "oma" / "measurement_1.npy")[:, :5].astype(float)
    modes = ps.fit_state_space(
        ps.Record(scipy.signal.decimate(y, 8, axis=0), dt=1 / 32)
    ).model.modes()
    light = modes.frequency[(modes.damping > 0.0009) & (modes.damping < 0.005)]
    published = [1.228, 1.436, 2.100, 4.018, 4.770, 6.682, 7.616, 9.665, 12.166, 12.598, 13.855]
    assert sum(np.any(abs(light / hz - 1) < 0.01) for hz in published) >= 10
