"""`realize_impulse` on records as they are measured: coloured, offset, late, broken, several."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose
from support.modal_models import assert_same_model, samples

import pysysid as ps
from pysysid.identify.realization.impulse import channel
from pysysid.identify.realization.impulse.modes import Mode
from pysysid.identify.realization.impulse.noise import Noise
from pysysid.identify.realization.impulse.projection import Series

T = 0.05 * np.arange(300)
RING = ps.ModalModel([-0.4 + 5j, -0.4 - 5j, -1.5], [-0.5j, 0.5j, 1])
RING_PARAMETERS = [-1.5, -0.4, 5]


def white(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape or len(T))


def coloured(seed, rho=0.9):
    return scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], white(seed, 600))[300:]


def assert_covers(fit, parameters):
    assert len(fit.parameters) == len(parameters)
    assert np.all(abs(fit.parameters - parameters) <= 4 * fit.std)


def test_coloured_noise_buys_no_poles_and_widens_the_errors():
    w = np.exp(-0.5 * T) + np.exp(-3 * T)
    fits = [ps.realize_impulse(w + 0.003 * coloured(seed), dt=0.05) for seed in range(5)]
    scores = np.array([(fit.parameters - [-0.5, -3]) / fit.std for fit in fits])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.5
    assert all(rival.score > 0 for fit in fits for rival in fit.candidates[1:])
    assert "autoregression of order 1" in fits[0].summary()


def test_the_whitened_fit_is_generalised_least_squares():
    k, errors = np.arange(len(T)), coloured(0)
    fit = Series(errors[:, None]).project((Mode(0.95 + 0j, 2),), (Noise((-0.8, 0.3)),))
    response = scipy.signal.lfilter([1], [1, -0.8 * 1.3, 0.3], np.eye(1, 900)[0])
    covariance = scipy.linalg.toeplitz(np.correlate(response, response, "full")[899:1199])
    root = np.linalg.cholesky(covariance)
    terms = np.linalg.solve(root, np.c_[0.95**k, k * 0.95 ** (k - 1.0)])
    best, rss = np.linalg.lstsq(terms, np.linalg.solve(root, errors / abs(errors).max()))[:2]
    assert_allclose(fit.coefficients[:, 0], best, rtol=1e-9)
    assert fit.cost == pytest.approx(rss[0] * np.exp(2 * np.log(root.diagonal()).mean()))


@pytest.mark.parametrize("noise", [Noise(), Noise((-0.9, 0.4, 0.2))])
@pytest.mark.parametrize("gaps", [[], [3, 700, 701, *range(1100, 1250), 1990]])
def test_fitting_by_blocks_loses_nothing(monkeypatch, noise, gaps):
    values = white(0, 2234, 1)
    values[gaps] = np.nan
    modes = (Mode(0.999 + 0j, 3), Mode(0.6 + 0.79j, 2), Mode(-1.002 + 0j, 1), Mode(0j, 2))
    blocked = Series(values).project(modes, (noise,))
    monkeypatch.setattr(channel, "BLOCKED_FROM", 10**9)
    whole = Series(values).project(modes, (noise,))
    assert blocked.series.channels[0].block and not whole.series.channels[0].block
    assert blocked.cost == pytest.approx(whole.cost, rel=1e-11)
    assert_allclose(blocked.residual(), whole.residual(), atol=1e-10)
    slopes = [gap @ jacobian for jacobian, gap in (blocked.linearised(), whole.linearised())]
    assert_allclose(*slopes, rtol=1e-6)


def test_a_constant_is_a_pole_at_exactly_zero():
    t = 5.0 * np.arange(120)
    y = 21 + 60 * np.exp(-t / 400) + 0.2 * white(2, 120)
    best, covariance = scipy.optimize.curve_fit(
        lambda t, rate, a, b: a + b * np.exp(rate * t), t, y, [-0.0025, 21, 60]
    )
    for options in ({}, {"constant": True}, {"constant": True, "order": 2}):
        fit = ps.realize_impulse(y, dt=5, **options)
        assert fit.model.poles[0] == 0 and fit.std[0] == 0 and not fit.findings
        assert_allclose([fit.parameters[1], *np.hstack(fit.model.residues)], best, rtol=1e-5)
        assert fit.std[1] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert fit.sample(1, seed=0)[0].poles[0] == 0 and "constant" in fit.summary()
    assert ps.realize_impulse(y, dt=5, order=2, constant=False).model.poles.all()


def test_a_constant_alone():
    fit = ps.realize_impulse(3 + 0.1 * white(0), dt=1)
    assert fit.model.poles.tolist() == [0]
    assert fit.model.residues[0][0] == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize("late", [1, 7, 90])
def test_a_late_start_becomes_the_delay(late, noise):
    w = np.r_[np.zeros(late), samples(RING, T)] + noise * white(late, late + len(T))
    fit = ps.realize_impulse(w, dt=0.05)
    assert fit.model.delay == pytest.approx(0.05 * late) and not fit.findings
    assert_same_model(fit.model, RING, 1e-10 + noise)
    error = fit.model.impulse(0.05 * np.arange(len(w)))[:, 0, 0] - w
    assert error.std() <= 1e-10 + 1.1 * noise


def test_a_smooth_rise_is_no_late_start():
    fit = ps.realize_impulse(T**3 * np.exp(-T) + 1e-3 * white(0), dt=0.05)
    assert fit.model.delay == 0 and fit.model.multiplicities.tolist() == [4]


def test_the_samples_under_a_blow_are_left_out():
    force = np.r_[np.zeros(20), np.hanning(8)]
    w = np.convolve(samples(RING, T), force)[: len(T)] + 1e-4 * white(0)
    fit = ps.realize_impulse(w, dt=0.05)
    assert_covers(fit, RING_PARAMETERS)
    assert fit.model.delay == pytest.approx(0.05 * 26)
    assert "neither at rest nor follow the modes" in fit.findings[0]


@pytest.mark.parametrize("noise", [0, 1e-2])
def test_gaps(noise):
    w = samples(RING, T) + noise * white(0)
    w[np.random.default_rng(1).random(len(T)) < 0.3] = w[:2] = w[100:140] = w[-5:] = np.nan
    fit = ps.realize_impulse(w, dt=0.05)
    assert_same_model(fit.model, RING, 1e-10 + noise)
    if noise:
        assert_covers(fit, RING_PARAMETERS)


def test_prony_takes_gaps_and_channels():
    w = np.c_[np.exp(-T), np.exp(-T) - np.exp(-2 * T)]
    w[20, 0] = np.nan
    assert_allclose(ps.realize_impulse(w, dt=0.05, order=2, method="prony").model.poles, [-1, -2])


def test_channels_share_their_poles_whatever_their_units():
    ring, decay = np.exp(-0.4 * T) * np.sin(5 * T), np.exp(-1.5 * T)
    exact, units = np.c_[ring, decay, ring - decay], np.array([1e-6, 1, 1e6])
    errors = white(0, len(T), 3) * [1e-3, 1e-2, 1e-2]
    record = ps.Record(units * (exact + errors), dt=0.05, output_names=["a", "b", "c"])
    fit = pickle.loads(pickle.dumps(ps.realize_impulse(record)))
    assert_covers(fit, RING_PARAMETERS)
    residual = record.y - fit.model.impulse(T)[:, :, 0]
    assert_allclose(residual / units, errors, atol=0.015)
    density = scipy.stats.norm.logpdf(residual, scale=np.sqrt(np.mean(residual**2, axis=0)))
    assert fit.loglik == pytest.approx(density.sum())
    assert fit.sample(1, seed=0)[0].residues[0].shape == (1, 3)
    assert [ax.get_ylabel() for ax in fit.plot().axes[::2]] == ["a", "b", "c"]


def test_a_copy_of_a_channel_adds_no_certainty_and_a_dead_one_no_doubt():
    w = samples(RING, T) + 0.01 * white(0)
    alone = ps.realize_impulse(w, dt=0.05)
    for others in (np.c_[2 * w, -w], 0 * w):
        assert_allclose(ps.realize_impulse(np.c_[w, others], dt=0.05).std, alone.std, rtol=0.1)


def test_a_record_gives_its_times():
    record = ps.Record(samples(RING, T), dt=0.05)
    assert_same_model(ps.realize_impulse(record[10:]).model, RING, 1e-9)
    assert ps.realize_impulse(record[10:], t0=-0.5).model.impulse([0])[0, 0] == pytest.approx(
        record.y[10]
    )
    with pytest.warns(ps.IdentificationWarning, match="inputs vary"):
        ps.realize_impulse(ps.Record(record.y, white(0), dt=0.05))
    with pytest.warns(ps.IdentificationWarning, match="even clock"):
        ps.realize_impulse(ps.Record(np.delete(record.y, [40, 41]), t=np.delete(T, [40, 41])))
    with pytest.raises(TypeError, match="needs dt"):
        ps.realize_impulse(record.y)
    with pytest.raises(TypeError, match="one Record"):
        ps.realize_impulse([record, record])


def test_close_modes_that_pass_for_a_repeated_one_are_flagged():
    w = np.exp(-0.3 * T) * (np.sin(4 * T) + np.sin(4.05 * T)) + 1e-3 * white(0)
    with pytest.warns(ps.IdentificationWarning) as caught:
        fit = ps.realize_impulse(w, dt=0.05)
    assert any("may well be distinct" in str(warning.message) for warning in caught)
    assert abs(fit.model.poles[0] - np.array([-0.3 + 4j, -0.3 + 4.05j])).max() < fit.resolution[0]


def test_the_resolution_is_the_split_that_shows_by_three_deviations():
    fit = ps.realize_impulse(np.exp(-T) + 1e-4 * white(0), dt=0.05)
    far = fit.resolution[0]
    split = np.exp(-T) * (0.2 * np.exp(-far * T) + 0.8 * np.exp(far / 4 * T))
    left = np.linalg.lstsq(np.c_[np.exp(-T), T * np.exp(-T)], split)[1][0] ** 0.5
    assert 2.7e-4 < left < 6e-4  # and by as much more as the noise happens to mimic


def test_a_rival_that_loses_only_by_its_states_is_a_finding():
    w = (0.3 + 0.4 * T + 0.1 * T**2) * np.exp(-0.4 * T) * np.cos(5 * T)
    fit = ps.realize_impulse(w + 0.03 * white(3), dt=0.05)
    assert fit.order == 4
    assert "from multiplicities (3, 3)" in fit.findings[0]


def test_a_repeated_pole_that_traces_a_drift_says_so():
    w = np.exp(-T) + 0.5 + 0.02 * T - 2e-3 * T**2 + 1e-4 * T**3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.IdentificationWarning)
        fit = ps.realize_impulse(w + 1e-3 * white(0), dt=0.05)
    assert any("level or drift" in finding for finding in fit.findings)


def test_rest_is_judged_by_the_least_noise_that_the_response_shows():
    ring = np.r_[np.zeros(40), np.exp(-0.05 * T) * np.cos(5 * T)]
    for seed in range(4):
        w = ring + 1e-3 * np.hypot(0.3, 2 * ring) * white(seed, len(ring))
        fit = ps.realize_impulse(w, dt=0.05)
        assert fit.model.delay == 2
        assert not fit.findings


def test_a_response_that_starts_at_the_last_sample_is_refused():
    with pytest.raises(ValueError, match="up to its last sample"):
        ps.realize_impulse(np.r_[np.zeros(50), 1], dt=1)


@pytest.mark.parametrize(
    "w", [np.ones(50), 1 + 1e-12 * white(0, 50), np.exp(3 * T), np.exp(T) * np.sin(4 * T)]
)
def test_an_exact_response_that_opens_flat_has_no_delay(w):
    assert ps.realize_impulse(w, dt=0.05).model.delay == 0


def test_channels_in_rows_are_refused():
    with pytest.raises(ValueError, match="Transpose"):
        ps.realize_impulse(np.exp([-T, -2 * T]), dt=0.05)


def test_an_order_that_leaves_out_modes_is_a_finding():
    assert "leaves out modes" in ps.realize_impulse(samples(RING, T), dt=0.05, order=2).findings[0]


@pytest.mark.parametrize(
    "w",
    [samples(RING, T % 8), np.sign(np.sin(T**2)), np.where(T == 5, 3, samples(RING, T))],
    ids=["struck twice", "no decay", "a wild sample"],
)
def test_what_is_no_sum_of_modes_ends_with_a_warning(w):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ps.realize_impulse(w + 1e-3 * white(0), dt=0.05)
    assert {warning.category for warning in caught} == {ps.IdentificationWarning}


def test_a_measured_step_from_an_oscilloscope(data_dir):
    path = data_dir / "step_scope_rc" / "TEK0001.CSV"
    t, volts = np.loadtxt(path, delimiter=",", usecols=(3, 4))[:1990].T
    fit = ps.realize_impulse(ps.Record(volts, dt=4e-6, t0=t[0]), order=2, constant=True)
    assert abs(fit.model.delay) < 2e-5
    assert -1 / fit.parameters[1] == pytest.approx(0.75e-3, rel=0.1)  # the circuit's RC, roughly
