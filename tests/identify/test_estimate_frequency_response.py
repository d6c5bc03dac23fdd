"""Estimated responses, against the exact ones of simulated plants."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

SHARP = ps.TransferFunction([1], [1, 0.006, 1], dt=0).discretize(1)
LAG = ps.TransferFunction([0.3], [1, -0.7], dt=1)
SQUARE = ps.StateSpace(
    [[0.8, 0.4], [-0.4, 0.8]], [[1, 0.5], [0, 1]], [[1, 0], [300, 1000]], [[0, 0.2], [0, 0]], dt=1
)


def errors_of(response, plant):
    return abs(response.H - plant.frequency_response(response.omega))


def coverage(response, plant):
    return np.mean(errors_of(response, plant) < 1.73 * response.std)


def multisine(rng, harmonics, period, repeats):
    spectrum = np.zeros(period // 2 + 1, complex)
    spectrum[harmonics] = np.exp(2j * np.pi * rng.random(len(harmonics)))
    u = np.fft.irfft(spectrum)
    return np.tile(u / u.std(), repeats)


def test_a_sharp_resonance_is_not_blurred():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(4000)
    u, y = u[2000:], SHARP.simulate(u)[2000:, 0] + 0.3 * rng.standard_normal(2000)
    response = ps.estimate_frequency_response(ps.Record(y + 50, u, dt=1))
    cycles, cross = scipy.signal.csd(u, y, nperseg=1000)
    welch = ps.FrequencyResponse(2 * np.pi * cycles, cross / scipy.signal.welch(u, nperseg=1000)[1])
    ours, theirs = (errors_of(r[abs(r.omega - 1) < 0.05], SHARP).mean() for r in (response, welch))
    assert ours < 0.2 * theirs and 0.88 < coverage(response, SHARP) < 0.995
    power = abs(SHARP.frequency_response(response.omega)[..., 0]) ** 2
    assert np.mean(abs(response.coherence - power / (power + 0.09))) < 0.04
    assert response.distortion is None and abs(response.y0[0] - 50) < 1


def test_a_local_pole_does_not_inflate_the_band():
    plant, scores = ps.TransferFunction([1], [1, 0.1, 1], dt=0).discretize(1), []
    for rng in map(np.random.default_rng, range(6)):
        u, noise = rng.standard_normal((2, 600))
        record = ps.Record(plant.simulate(u)[:, 0] + 0.05 * noise, u, dt=1)
        response = ps.estimate_frequency_response(record)
        near = response[abs(response.omega - 1) < 0.3]
        scores.append(np.mean((errors_of(near, plant) / near.std) ** 2))
    assert 0.6 < np.mean(scores) < 1.6


def test_correlated_inputs_in_experiments_of_unequal_length():
    rng, records = np.random.default_rng(1), []
    for length in (900, 500, 301):
        u = rng.standard_normal((length, 2)) @ [[1, 0.7], [0, 0.7]]
        y = SQUARE.simulate(u, 5 * rng.standard_normal(2))
        records.append(ps.Record(y + [0.1, 100] * rng.standard_normal(y.shape), u, dt=1))
    response = ps.estimate_frequency_response(records)
    assert response.H.shape == (449, 2, 2) and 0.88 < coverage(response, SQUARE) < 0.995
    assert ps.compare(SQUARE, response).fit.min() > 95


@pytest.mark.parametrize("kind", ["first sample", "pulse", "step"])
def test_a_burst_whose_response_outlasts_the_record(kind):
    u = np.zeros(400)
    u[{"first sample": slice(1), "pulse": slice(9, 10), "step": slice(9, None)}[kind]] = 1
    response = ps.estimate_frequency_response(ps.Record(SHARP.simulate(u) + 2, u, dt=1))
    near = response[abs(response.omega - 1) < 0.3]
    assert_allclose(near.H, SHARP.frequency_response(near.omega), rtol=0.02)


def test_periods_are_averaged_after_the_transient_at_the_excited_lines():
    harmonics = np.arange(3, 100, 4)
    u = multisine(np.random.default_rng(2), harmonics, 256, 4)[7:]
    for period in (256, None):
        record = ps.Record(LAG.simulate(u, [1e3]), u, dt=1)
        response = ps.estimate_frequency_response(record, period=period)
        assert_array_equal(np.rint(response.frequency * 256), harmonics)
        assert errors_of(response, LAG).max() < 1e-12


SOME = np.flatnonzero(np.random.default_rng(0).random(200) < 0.6)


@pytest.mark.parametrize(
    ("experiments", "harmonics"),
    [(4, np.arange(1, 200)), (1, np.arange(1, 400)), (1, 1 + 2 * SOME)],
    ids=["between experiments", "roughness", "idle lines"],
)
@pytest.mark.parametrize("cubic", [0.0, 0.05])
def test_noise_is_told_from_distortion(experiments, harmonics, cubic):
    rng, records = np.random.default_rng(3), []
    for _ in range(experiments):
        u = multisine(rng, harmonics, 1024, 5)
        y = LAG.simulate(u + cubic * u**3)[:, 0] + 0.01 * rng.standard_normal(len(u))
        records.append(ps.Record(y, u, dt=1)[1024:])
    response = ps.estimate_frequency_response(records, period=1024)
    expected = 0.01 * np.sqrt(2 * len(harmonics) / (4096 * experiments))
    assert_allclose(np.mean(response.noise_std), expected, rtol=0.15)
    assert abs(np.mean(response.distortion > response.noise_std) - bool(cubic)) < 0.05
    best_linear = ps.TransferFunction([0.3 * (1 + 3 * cubic)], LAG.den, dt=1)
    assert coverage(response, best_linear) > 0.85


def test_two_periodic_inputs_on_lines_of_their_own():
    rng = np.random.default_rng(4)
    u = np.column_stack([multisine(rng, np.arange(k, 250, 2), 512, 3) for k in (1, 2)])
    response = ps.estimate_frequency_response(ps.Record(SQUARE.simulate(u), u, dt=1)[512:])
    assert len(response) == 249 and ps.compare(SQUARE, response).fit.min() > 99.9


def closed_loop(reference, noise):
    """The unstable 1 / (z - 1.1) under a gain of 0.6."""
    u = scipy.signal.lfilter([1, -1.1], [1, -0.5], reference - 0.6 * noise)
    return ps.Record((reference - u) / 0.6, u, dt=1)


def test_feedback_is_told_of_unless_the_set_point_is_periodic():
    rng = np.random.default_rng(5)
    with pytest.warns(ps.IdentificationWarning, match="closed-loop"):
        ps.estimate_frequency_response(closed_loop(*rng.standard_normal((2, 1000))))
    record = closed_loop(multisine(rng, np.arange(1, 100), 256, 8), 0.2 * rng.standard_normal(2048))
    response = ps.estimate_frequency_response(record, period=256)
    assert coverage(response, ps.TransferFunction([1], [1, -1.1], dt=1)) > 0.88
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        assert_allclose(ps.fit_state_space(response, stable=False).model.poles, [1.1], atol=0.005)


def test_a_single_sine_is_poor_excitation():
    u = np.sin(0.3137 * np.arange(300))
    with pytest.warns(ps.IdentificationWarning) as heard:
        ps.estimate_frequency_response(ps.Record(LAG.simulate(u), u, dt=1))
    assert "poor excitation" in str(heard[0].message)


RINGING = ps.TransferFunction([1, 0.2], np.polymul([1, 0.04, 0.5], [1, 0.3]), dt=0).discretize(1)


def excited(periodic, plant=RINGING):
    """2,048 samples of input and noisy output, long after the start."""
    rng = np.random.default_rng(6)
    u = multisine(rng, np.arange(1, 100), 256, 12) if periodic else rng.standard_normal(3072)
    return plant.simulate(u)[1024:, 0] + 0.1 * rng.standard_normal(2048), u[1024:]


def assert_as_good(response, undisturbed, plant=RINGING, factor=1.4):
    ours, best = (np.sqrt(np.mean(errors_of(r, plant) ** 2)) for r in (response, undisturbed))
    assert ours < factor * best and 0.88 < coverage(response, plant) < 0.995


def estimate(y, u):
    return ps.estimate_frequency_response(ps.Record(y, u, dt=1))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("gaps", [np.r_[700:900], np.r_[:40, 2000:2048], np.r_[3:2048:11]])
def test_gaps_cost_no_more_than_their_share(periodic, gaps):
    y, u = excited(periodic)
    holed = y.copy()
    holed[gaps] = np.nan
    with pytest.warns(ps.IdentificationWarning, match=f"{len(gaps)} output value"):
        assert_as_good(estimate(holed, u), estimate(y, u))


@pytest.mark.parametrize("periodic", [False, True])
def test_each_experiment_has_its_own_offsets(periodic):
    y, u = excited(periodic)
    level, apart = (
        ps.estimate_frequency_response(
            [ps.Record(y[:1024] + 5 * k, u[:1024] + k, dt=1), ps.Record(y[1024:], u[1024:], dt=1)]
        )
        for k in (0, 10)
    )
    assert_allclose(apart.H, level.H, rtol=1e-6)


def test_drift_is_not_taken_for_distortion():
    y, u = excited(periodic=True)
    drifting = estimate(y + 40 * np.exp(-np.arange(2048) / 5000), u)
    assert_as_good(drifting, estimate(y, u))
    assert np.mean(drifting.distortion > 0) < 0.1


def test_the_first_of_two_periods_may_hold_the_transient():
    rng = np.random.default_rng(8)
    u = multisine(rng, np.arange(1, 100), 256, 2)
    y = RINGING.simulate(u)[:, 0] + 0.1 * rng.standard_normal(512)
    last = ps.estimate_frequency_response(ps.Record(y, u, dt=1)[256:], period=256)
    assert_allclose(estimate(y, u).H, last.H)


def test_each_input_may_have_a_long_dead_time():
    rng, plant = np.random.default_rng(9), ps.StateSpace(0.8, [[0.2, 0.3]], dt=1, delay=[70, 25])
    u = rng.standard_normal((2000, 2))
    response = estimate(plant.simulate(u)[:, 0] + 0.03 * rng.standard_normal(2000), u)
    assert np.median(errors_of(response, plant)) < 0.01 and coverage(response, plant) > 0.88


@pytest.mark.parametrize("kind", ["step", "periodic"])
def test_a_dead_time_is_neither_bias_nor_distortion(kind):
    plant = ps.TransferFunction([0.2], [1, -0.8], dt=1, delay=60)
    rng, start = np.random.default_rng(10), 256 * (kind == "periodic")
    u = multisine(rng, np.arange(1, 100), 256, 5) if start else 1.0 * (np.arange(600) > 20)
    y = plant.simulate(u)[:, 0] + 0.001 * rng.standard_normal(len(u))
    response = estimate(y[start:], u[start:])
    assert max(np.median(errors_of(response, plant)), np.median(response.std)) < 0.01


def test_gaps_just_after_a_step():
    u = 1.0 * (np.arange(1000) > 5)
    y = RINGING.simulate(u)[:, 0] + 1e-4 * np.random.default_rng(11).standard_normal(1000)
    y[[0, 50, 51, 900]] = np.nan
    with pytest.warns(ps.IdentificationWarning, match="4 output value"):
        assert np.median(errors_of(estimate(y, u), RINGING)) < 0.003


def test_a_held_input_is_not_taken_for_feedback():
    for rng in map(np.random.default_rng, range(4)):
        u = np.repeat(rng.choice([-1.0, 1.0], 256), 8)
        response = estimate(RINGING.simulate(u)[:, 0] + 0.1 * rng.standard_normal(2048), u)
        assert coverage(response, RINGING) > 0.88


U = np.random.default_rng(7).standard_normal(200)


@pytest.mark.parametrize(
    ("y", "u", "period", "message"),
    [
        (U, None, None, "must have an input"),
        (U, np.ones(200), None, "is constant"),
        (U, np.c_[U, 2 * U], None, "move together"),
        (U[:12], U[:12], None, "too few samples"),
        (np.where(U > 0, np.nan, U), U, None, "is NaN"),
        (U, U, 300, "has only 200"),
        (U, np.tile(U[:50], 4), 40, "but after 50"),
        (U, np.tile(U[:20].reshape(10, 2), (20, 1)), 10, "cannot tell 2 inputs apart"),
    ],
)
def test_bad_input_names_its_cause(y, u, period, message):
    with pytest.raises(ValueError, match=message):
        ps.estimate_frequency_response(ps.Record(y, u, dt=1), period=period)
