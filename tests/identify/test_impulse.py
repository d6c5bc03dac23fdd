import pickle
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose
from support.modal_models import (
    STRUCTURES,
    assert_same_model,
    derivatives,
    moments,
    random_model,
    samples,
)

import pysysid as ps

TRIAL = ps.ModalModel([-1, -3], [[1, 2, 3], [2]])
T = 0.05 * np.arange(200)
W = (1 + 2 * T + 1.5 * T**2) * np.exp(-T) + 2 * np.exp(-3 * T)


def noisy(w, noise, seed=0):
    return w + noise * np.random.default_rng(seed).standard_normal(len(w))


def multiplicities(fit):
    return tuple(fit.model.multiplicities.tolist())


@pytest.mark.parametrize("method", ["pencil", "prony"])
def test_triple_pole_without_noise(method):
    fit = ps.realize_impulse(W, dt=0.05, method=method)
    assert (fit.order, multiplicities(fit)) == (4, (3, 1))
    assert_same_model(fit.model, TRIAL, 1e-11 if method == "pencil" else 1e-6)


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_triple_pole_in_noise_with_honest_errors(noise):
    fits = [ps.realize_impulse(noisy(W, noise, seed), dt=0.05) for seed in range(10)]
    right = [fit for fit in fits if multiplicities(fit) == (3, 1)]
    assert len(right) >= 9
    scores = np.array([(fit.parameters - [-1, -3]) / fit.std for fit in right])
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5


@pytest.mark.parametrize(("gap", "noise"), [(0.3, 1e-4), (0.05, 1e-6), (1e-3, 1e-10), (1e-4, 0)])
def test_close_poles_that_the_data_can_tell_stay_apart(gap, noise):
    w = np.exp(-T) + np.exp(-(1 + gap) * T)
    fit = ps.realize_impulse(noisy(w, noise), dt=0.05)
    assert multiplicities(fit) == (1, 1)
    assert np.all(abs(fit.parameters - [-1, -1 - gap]) < 4 * fit.std)


def test_close_tones_stay_apart():
    w = np.exp(-0.3 * T) * (np.cos(5 * T) + np.cos(5.1 * T + 1))
    fit = ps.realize_impulse(noisy(w, 1e-4), dt=0.05)
    assert_allclose(fit.model.poles.imag, [5, -5, 5.1, -5.1], atol=0.01)


@pytest.mark.parametrize("seed", range(len(STRUCTURES)))
def test_random_systems_come_back_by_every_route_in_any_unit(seed):
    unit = 10 ** np.random.default_rng(seed).uniform(-7, 7)
    model = random_model(seed, unit)
    count, dt, t0 = 2 * model.multiplicities.sum() + 2, 0.1 * unit, 0.4 * unit
    w = samples(model, t0 + dt * np.arange(90))
    assert_same_model(ps.realize_impulse(w, dt=dt, t0=t0).model, model, 1e-9)
    assert_same_model(
        ps.realize_derivatives(derivatives(model, count, t0), t0=t0).model, model, 1e-7
    )
    assert_same_model(ps.realize_moments(moments(model, count)).model, model, 1e-7)


@pytest.mark.parametrize("seed", range(len(STRUCTURES)))
def test_random_systems_in_noise(seed):
    model = random_model(seed)
    fit = ps.realize_impulse(noisy(samples(model, T), 1e-5, seed), dt=0.05)
    assert_same_model(fit.model, model, 5e-3)


@pytest.mark.parametrize("seed", [2, 4, 6, 8, 13, 14])
def test_the_fewest_values_do_when_the_structure_is_given(seed):
    model = random_model(seed)
    order = int(model.multiplicities.sum())
    c = derivatives(model, 2 * order)
    assert_same_model(ps.realize_derivatives(c, order=order).model, model, 1e-6)
    fit = ps.realize_derivatives(c, multiplicities=model.multiplicities)
    assert_same_model(fit.model, model, 1e-6)


@pytest.mark.parametrize(
    ("poles", "residues"),
    [
        ([0], [[2]]),
        ([0], [[1, 0, 2]]),
        ([0, -2], [[1, 3], [1]]),
        ([0.4, -1], [[1, 1], [2]]),
        ([2j, -2j], [[1, 1j], [1, -1j]]),
        ([0.3 + 2j, 0.3 - 2j, 0], [[1j], [-1j], [1]]),
        ([-1], [[0, 0, 0, 1]]),
    ],
)
def test_poles_at_zero_on_the_axis_and_unstable(poles, residues):
    model = ps.ModalModel(poles, residues)
    by_samples = ps.realize_impulse(samples(model, T - 1), dt=0.05, t0=-1)
    for fit in (by_samples, ps.realize_derivatives(derivatives(model, 10))):
        assert_same_model(fit.model, model, 1e-9)
        assert fit.model.is_stable() == model.is_stable()


@pytest.mark.parametrize("count", [40, 300])
def test_fivefold_pole_through_a_recursion_and_its_rounding(count):
    w = scipy.signal.lfilter([1], np.poly([0.9] * 5), np.eye(count)[0])
    fit = ps.realize_impulse(w, dt=1)
    assert multiplicities(fit) == (5,)
    assert_allclose(fit.model.poles, [np.log(0.9)], rtol=1e-8)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda w, e: w.astype(np.float32),
        lambda w, e: w.round(5),
        lambda w, e: w * (1 + 1e-4 * e),
        lambda w, e: w + 1e-6 * scipy.signal.lfilter([1], [1, -0.9], e),
    ],
    ids=["float32", "rounded", "relative", "coloured"],
)
def test_errors_that_are_not_white_add_no_poles(spoil):
    w = samples(TRIAL, 0.1 * np.arange(400))
    fit = ps.realize_impulse(spoil(w, np.random.default_rng(1).standard_normal(400)), dt=0.1)
    assert multiplicities(fit) == (3, 1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_unit_of_the_response_does_not_matter(scale):
    plain, scaled = (ps.realize_impulse(s * noisy(W, 1e-4), dt=0.05) for s in (1, scale))
    assert_allclose(scaled.parameters, plain.parameters, rtol=1e-7)
    assert_allclose(scaled.std, plain.std, rtol=1e-5)
    assert_allclose(scaled.model.residues[0] / scale, plain.model.residues[0], rtol=1e-5)


@pytest.mark.parametrize("name", ["Lanczos1", "Lanczos3"])
def test_nist_certified_rates_and_errors(data_dir, name):
    path = data_dir / "nist_strd" / f"{name}.dat"
    certified = np.loadtxt(path, skiprows=40, max_rows=6, usecols=(4, 5))
    fit = ps.realize_impulse(np.loadtxt(path, skiprows=60)[:, 0], dt=0.05)
    assert multiplicities(fit) == (1, 1, 1)
    assert_allclose(-fit.parameters, certified[1::2, 0], rtol=1e-6)
    assert_allclose(np.hstack(fit.model.residues), certified[::2, 0], rtol=1e-5)
    assert_allclose(fit.std, certified[1::2, 1], rtol=0.02)


@pytest.mark.filterwarnings("ignore:the (repeated pole|data hardly)")  # of drift and a weak mode
@pytest.mark.parametrize(("start", "order"), [(0, None), (10, 2), (10, 8)])
def test_measured_ring_down(data_dir, start, order):
    w = scipy.io.loadmat(data_dir / "impact_test" / "case1.mat")["Time_chan_2"][start:]
    model = ps.realize_impulse(w, dt=1 / 1280, order=order).model
    strongest = np.argmax(
        [abs(term[0]) * (p.imag > 0) for p, term in zip(model.poles, model.residues, strict=True)]
    )
    assert model.frequencies[strongest] == pytest.approx(212.09, abs=0.1)


def test_modes_are_not_mistaken_for_noise_because_others_remain():
    t, rng = np.arange(600), np.random.default_rng(0)
    tones = [0.3, 0.9, 1.7, 2.4]
    w = sum(np.exp(-t / 600) * np.cos(tone * t) / (1 + tone) for tone in tones)
    drifting = w + 0.003 * np.cumsum(rng.standard_normal(len(t)))
    poles = ps.realize_impulse(drifting, dt=1).model.poles
    assert_allclose(poles.imag[poles.imag > 0.1], tones, atol=3e-4)
    assert_allclose(
        ps.realize_impulse(w, dt=1, order=4).model.poles.imag[::2], tones[:2], atol=1e-3
    )


@pytest.mark.parametrize("count", [8, 12])
def test_moments_cut_short_add_no_slow_pole(count):
    t = 0.01 * np.arange(4000)
    fit = ps.realize_moments(ps.impulse_moments(np.exp(-t) - np.exp(-2 * t), dt=0.01, count=count))
    assert_allclose(fit.model.poles, [-1, -2], rtol=1e-5)


def test_the_fewest_moments_show_a_repeated_pole_only_if_there_is_one():
    c = ps.impulse_moments(samples(TRIAL, 0.02 * np.arange(1500)), dt=0.02, count=8)
    assert multiplicities(ps.realize_moments(c, order=4)) == (3, 1)
    distinct = ps.ModalModel([-1, -2, -3, -4], [1, 1, 1, 1])
    assert_same_model(ps.realize_moments(moments(distinct, 8), order=4).model, distinct, 1e-6)


def test_many_harmonics_of_like_strength():
    w = sum(np.exp(-0.1 * T) * np.cos(k * (4.7 * T + 1)) for k in range(1, 13))
    poles = ps.realize_impulse(noisy(w, 0.01), dt=0.05).model.poles
    assert_allclose(poles[::2], -0.1 + 4.7j * np.arange(1, 13), atol=5e-3)


def test_errors_of_a_conjugate_pair_match_a_plain_least_squares_fit():
    def response(t, rate, tone, a, b):
        return np.exp(rate * t) * (a * np.cos(tone * t) + b * np.sin(tone * t))

    w = noisy(response(T, -0.5, 0.8, 1, 2), 0.01)
    best, covariance = scipy.optimize.curve_fit(response, T, w, [-0.5, 0.8, 1, 2])
    fit = ps.realize_impulse(w, dt=0.05)
    assert fit.parameter_names == ("poles[0].real", "poles[0].imag")
    assert_allclose(fit.parameters, best[:2], rtol=1e-6)
    assert_allclose(fit.std, np.sqrt(np.diag(covariance))[:2], rtol=1e-3)


@pytest.mark.parametrize("dt", [4e-4, 0.1], ids=["oversampled", "mostly noise"])
def test_long_record(dt):
    w = noisy(samples(TRIAL, dt * np.arange(30_011)), 1e-4)
    assert_same_model(ps.realize_impulse(w, dt=dt).model, TRIAL, 5e-3)


@pytest.mark.parametrize("wanted", [(1, 3), (2, 2), (4,), (2, 1, 1), (1, 1, 1, 1), (1,)])
def test_given_multiplicities_are_kept(wanted):
    fit = ps.realize_impulse(noisy(W, 1e-2), dt=0.05, multiplicities=wanted)
    assert sorted(multiplicities(fit)) == sorted(wanted)
    if wanted == (1, 3):
        assert np.all(abs(fit.parameters - [-1, -3]) < 3 * fit.std)


def test_a_given_order_leaves_the_multiplicities_to_the_data():
    assert multiplicities(ps.realize_impulse(noisy(W, 1e-3), dt=0.05, order=4)) == (3, 1)
    assert ps.realize_impulse(W, dt=0.05, order=2).order == 2


def test_prony_is_the_linear_prediction_and_nothing_more():
    w = noisy(np.exp(-T) * np.cos(9 * T), 1e-3)
    a = np.linalg.lstsq(np.column_stack([w[1:-1], w[:-2]]), w[2:])[0]
    fit = ps.realize_impulse(w, dt=0.05, order=2, method="prony")
    assert_allclose(fit.model.poles, np.log(np.roots([1, *-a])) / 0.05)


def test_the_fit_shows_its_evidence():
    w = noisy(W, 1e-3)
    fit = pickle.loads(pickle.dumps(ps.realize_impulse(w, dt=0.05)))
    error = fit.model.impulse(T)[:, 0, 0] - w
    assert fit.misfit == pytest.approx(np.linalg.norm(error) / np.linalg.norm(w))
    assert fit.candidates[0] == ((3, 1), fit.misfit, 0)
    assert all(rival.score > 0 for rival in fit.candidates[1:])
    hankel = scipy.linalg.hankel(w[:101], w[100:])
    assert_allclose(fit.singular_values[:4], scipy.linalg.svdvals(hankel)[:4], rtol=1e-6)
    assert "multiplicity 3" in fit.summary()
    assert "(2, 1, 1)" in fit.summary()


def test_moments_of_samples_lead_back_to_the_model():
    c = ps.impulse_moments(samples(TRIAL, 0.02 * np.arange(4000)), dt=0.02, count=10)
    assert_allclose(c, moments(TRIAL, 10), rtol=1e-11)
    assert_same_model(ps.realize_moments(c).model, TRIAL, 1e-6)


@pytest.mark.parametrize("count", [2, 3, 5, 9, 16, 30])
def test_quadrature_is_exact_for_polynomials(count):
    degree = min(count, 8) - 1
    with pytest.warns(ps.IdentificationWarning, match="not decayed"):
        c = ps.impulse_moments(np.linspace(0, 1, count) ** degree, dt=1 / (count - 1), count=1)
    assert c[0] == pytest.approx(1 / (degree + 1), rel=1e-10)


def test_only_the_moments_that_the_record_cuts_short_are_flagged():
    t = 0.01 * np.arange(1200)
    assert ps.impulse_moments((1 - t) * np.exp(-t), dt=0.01, count=1)[0] == pytest.approx(
        0, abs=1e-4
    )
    with pytest.warns(ps.IdentificationWarning, match="not decayed enough for moment 3"):
        ps.impulse_moments(np.exp(-t), dt=0.01, count=6)


def test_a_negative_sampled_pole_warns_and_is_right_at_the_samples():
    k = np.arange(30)
    w = (-0.5) ** k * (1 + k) + 0.9**k
    with pytest.warns(ps.IdentificationWarning, match="no continuous counterpart"):
        fit = ps.realize_impulse(w, dt=0.1, t0=0.25)
    assert_allclose(fit.model.impulse(0.25 + 0.1 * k)[:, 0, 0], w, atol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.realize_impulse(noisy(np.exp(-T), 1e-3), dt=1, order=3), "beyond the rank"),
        (lambda: ps.realize_impulse(noisy(0 * T, 1), dt=1), "stands out from the noise"),
        (lambda: ps.realize_derivatives([0, 1, -3, 7]), "too few to confirm"),
        (lambda: ps.realize_moments(-(0.5 ** np.arange(1, 7))), "unstable pole 2"),
    ],
)
def test_doubtful_results_warn(call, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    assert any(message in str(warning.message) for warning in caught)
    assert {warning.category for warning in caught} == {ps.IdentificationWarning}


@pytest.mark.parametrize(
    ("w", "options", "message"),
    [
        (np.zeros(20), {}, "all zeros"),
        ([1.0], {}, "too few"),
        (W[:7], {"order": 4}, "at least 8; got 7"),
        (W, {"order": 6}, "at most 4, the rank"),
        (W, {"order": 0}, "order must be at least 1"),
        (W, {"order": 3, "multiplicities": (3, 1)}, "add up"),
        (W, {"multiplicities": (3, 0)}, r"multiplicities\[1\]"),
        (W, {"method": "era"}, "method must be one of"),
        (W, {"dt": 0}, "dt must be greater"),
        (np.ones((20, 2, 2)), {}, "several inputs"),
        ([1, np.inf, 2, 3], {}, "finite"),
        (np.c_[W, np.nan * W], {}, "each channel"),
        (W, {"constant": True, "multiplicities": (2, 2)}, "1 for the constant"),
        (W, {"constant": True, "method": "prony"}, "needs method"),
        (ps.Record(W, dt=1), {}, "dt must be left out"),
        ([0, *0.5 ** np.arange(12)], {"method": "prony"}, "no continuous counterpart"),
        ([1, 2, 3, *[0] * 9], {}, "no continuous counterpart"),
        ([*[0] * 9, 1], {}, "last sample"),
        (W, {"t0": 1e4}, "t0=0"),
    ],
)
def test_bad_samples(w, options, message):
    with pytest.raises(ValueError, match=message):
        ps.realize_impulse(w, **{"dt": 0.05} | options)


def test_bad_derivatives_and_moments():
    for realize in (ps.realize_derivatives, ps.realize_moments):
        with pytest.raises(ValueError, match="all zeros"):
            realize(np.zeros(8))
        with pytest.raises(TypeError, match="complex"):
            realize([1j, 2, 3])
    with pytest.raises(ValueError, match="pole at infinity"):
        ps.realize_moments([2, -1, 1, -1, 1, -1])


def test_any_short_sequence_gives_a_model_or_a_clear_error():
    rng = np.random.default_rng(0)
    routes = (lambda c: ps.realize_impulse(c, dt=1), ps.realize_derivatives, ps.realize_moments)
    for i in range(18):
        c = rng.integers(-2, 3, rng.integers(2, 10)) * 10.0 ** rng.integers(-9, 9)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.IdentificationWarning)
            try:
                fit = routes[i % 3](c)
            except ValueError as error:
                assert any(
                    word in str(error) for word in ("zeros", "no model", "z = 0", "infinity")
                )
            else:
                assert fit.misfit <= 1 + 1e-12
                assert fit.std is None or np.isfinite(fit.std).all()
