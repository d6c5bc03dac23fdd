"""Sampled models and the errors of modes, against the scatter of repeated experiments."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.mimo_plants import random_plant

import pysysid as ps

RESONANT = ps.TransferFunction([0.05, 0.01], np.polymul([1, 0.06, 0.09], [1, 0.1]), dt=0)
OMEGA = np.geomspace(0.02, 2, 8)


def measure(plant, seed, noise=0.2, length=400):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(length, plant.n_inputs))
    y = plant.simulate(u, dt=1)
    return ps.Record(y + noise * y.std(axis=0) * rng.normal(size=y.shape), u, dt=1)


def lag(theta):
    return ps.StateSpace(theta[0], theta[1], dt=1, Q=theta[2], R=theta[3])


LAGGED = measure(lag([0.8, 1, 0, 1]), 0)
POSITIVE = [(None, None)] * 2 + [(0, None)] * 2


@pytest.mark.parametrize(
    ("plant", "identify"),
    [
        (RESONANT, lambda data: ps.fit_transfer_function(data, 3, 1)),
        (random_plant(np.random.default_rng(1), 2, 2, 2), lambda data: ps.fit_state_space(data, 2)),
    ],
)
def test_bands_and_the_errors_of_modes_cover_the_truth(plant, identify):
    plant = plant if not plant.dt else plant.replace(dt=1)
    inside, scores, truth = [], [], plant.modes()
    for seed in range(20):
        fit = identify(measure(plant, seed))
        gains = [abs(model.frequency_response(OMEGA)) for model in fit.sample(39, seed=seed)]
        gain = abs(plant.frequency_response(OMEGA))
        inside.append((np.min(gains, axis=0) < gain) & (gain < np.max(gains, axis=0)))  # 38 in 40
        modes = fit.modes()
        scores += [
            (modes.frequency - truth.frequency) / modes.frequency_std,
            (modes.time_constant - truth.time_constant) / modes.time_constant_std,
        ]
    assert 0.9 < np.mean(inside) < 0.99
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_the_errors_of_modes_are_the_scatter_of_the_samples():
    fit = ps.fit_transfer_function(measure(RESONANT, 0, noise=0.02), 3, 1)
    modes, drawn = fit.modes(), [model.modes() for model in fit.sample(250, seed=0)]
    for name in ("frequency", "damping", "time_constant"):
        scatter = np.std([getattr(each, name) for each in drawn], axis=0)
        assert_allclose(getattr(modes, f"{name}_std"), scatter, rtol=0.15)
    assert f"+- {modes.damping_std[1]:.2g}" in fit.summary()


def test_the_error_of_a_near_integrator_is_that_of_its_coefficient():
    u, plant = np.arange(100) >= 10, ps.TransferFunction(1, [3, 1, 0], dt=0)
    fit = ps.fit_transfer_function(ps.Record(plant.simulate(1.0 * u, dt=1), 1.0 * u, dt=1), 2, 0)
    std = fit.std[fit.parameter_names.index("den[2]")]
    assert_allclose(2 * np.pi * fit.modes().frequency_std[0], 3 * std, rtol=1e-3)
    assert not fit.modes().damping_std.any()


def test_state_space_draws_stray_no_further_than_the_covariance_says():
    plant = ps.TransferFunction(1, np.poly([-0.1, -0.15, -0.4]), dt=0)
    fit = ps.fit_state_space(measure(plant, 6, noise=0.3), 3)

    def response(model):
        return model.frequency_response(OMEGA[:5])

    models = fit.sample(100, seed=0)
    errors = np.array([abs(response(model) - response(fit.model)) for model in models])
    ratios = np.quantile(errors, 0.95, axis=0) / (1.8 * fit._std_of(response))
    assert 0.8 < ratios.mean() < 1.4
    assert np.isfinite(ps.KalmanFilter(models[0].replace()).filter(fit._records[0]).loglik)


def test_poles_that_the_structure_fixes_have_no_error():
    modes = ps.fit_arx(LAGGED, 1, 3).modes()
    assert_array_equal(modes.pole[1:], 0)
    assert modes.frequency_std[0] > 0 and not modes.frequency_std[1:].any()


def test_draws_have_the_covariance_and_follow_the_seed():
    fit = ps.fit_arx(LAGGED, 1, 1)
    drawn = np.array([(-m.A.item(), m.B.item()) for m in fit.sample(2000, seed=1)])
    white = (drawn - fit.parameters) @ np.linalg.inv(np.linalg.cholesky(fit.covariance)).T
    assert_allclose(white.T @ white / 2000, np.eye(2), atol=0.1)
    assert fit.sample(1, seed=1)[0].B.item() == drawn[0, 1] and fit.sample(0) == []
    assert_array_equal(fit.sample(1)[0].y0, fit.model.y0)


def test_an_estimated_delay_of_about_zero_is_never_drawn_negative():
    fit = ps.fit_transfer_function(LAGGED, 1, delay="auto")
    assert fit.model.delay < 2 * fit.std[-1]
    assert np.ptp([model.delay for model in fit.sample(100, seed=0)]) > fit.std[-1]


def test_a_likelihood_fit_draws_only_what_its_bounds_and_its_function_allow():
    seen = []

    def build(theta):
        seen.append(theta)
        if theta[1] > 1.015:
            raise RuntimeError("too strong")
        return lag(theta)

    fit = ps.fit_parameters(build, [0.5, 0.5, 0.1, 1], LAGGED, bounds=POSITIVE)
    models = fit.sample(300, seed=0)
    assert np.min(seen, axis=0)[2] >= 0 and max(model.B.item() for model in models) <= 1.015
    assert np.std([model.R for model in models]) == pytest.approx(fit.std[3], rel=0.2)


def test_noise_covariances_are_drawn_valid():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 2)) @ [[1, 1], [0, 0.1]] + np.cumsum(rng.normal(size=(200, 1)), 0)
    model = ps.StateSpace(1, None, [[1], [1]], dt=1)
    fit = ps.fit_noise(model, ps.Record(y, dt=1), correlations="estimate")
    drawn = np.array([m.R for m in pickle.loads(pickle.dumps(fit)).sample(300, seed=0)])
    assert np.linalg.eigvalsh(drawn).min() >= 0
    assert drawn[:, 0, 1].std() == pytest.approx(fit.std[-1], rel=0.25)


def test_a_fit_pickles_whatever_built_it():
    def run(build):
        return ps.fit_parameters(build, [0.5, 0.5, 0.1, 1], LAGGED, bounds=POSITIVE)

    fit = run(lambda theta: lag(theta))
    opened, first = pickle.loads(pickle.dumps(fit)), fit.sample(1, seed=0)[0].A
    assert opened.summary() == fit.summary() and opened.modes().frequency_std > 0
    with pytest.raises(ValueError, match="lost its build function"):
        opened.sample(1)
    assert first == copy.deepcopy(fit).sample(1, seed=0)[0].A
    packed = pickle.dumps(run(lag))
    assert first == pickle.loads(packed).sample(1, seed=0)[0].A
    elsewhere = pickle.loads(packed.replace(b"test_fit_uncertainty", b"no_module_of_my_name"))
    with pytest.raises(ValueError, match="lost its build function"):
        elsewhere.sample(1)


def test_residues_follow_the_poles():
    t = 0.1 * np.arange(150)
    w = (1 + 2 * t) * np.exp(-t) + np.exp(-0.2 * t) * np.sin(3 * t)
    noise = np.random.default_rng(0).normal(0, 0.02, 150)
    fit = ps.realize_impulse(w + noise, dt=0.1, multiplicities=[2, 1, 1])
    errors = [(m.impulse(t) - fit.model.impulse(t)).ravel() for m in fit.sample(200, seed=0)]
    # Least squares with k unknowns moves the fitted values by k times the noise's variance.
    assert np.mean(np.sum(np.square(errors), axis=1)) == pytest.approx(7 * 0.02**2, rel=0.25)
    assert_allclose(fit.modes().time_constant_std[0], fit.std[0] / fit.parameters[0] ** 2, 1e-4)


@pytest.mark.parametrize("realize", [ps.realize_derivatives, ps.realize_moments])
def test_exact_data_are_drawn_exactly(realize):
    c = np.real((-1 + 2j) ** np.arange(12)) + (-2.0) ** np.arange(12)
    fit = realize(c)
    assert_allclose(fit.sample(1, seed=0)[0].impulse([0, 1]), fit.model.impulse([0, 1]), rtol=1e-6)


def test_what_cannot_be_drawn_is_refused():
    markov = ps.realize_markov(0.5 ** np.arange(20), dt=1)
    assert markov.modes().frequency_std is None
    with pytest.raises(ValueError, match="has no covariance"):
        markov.sample(1)
    with pytest.warns(ps.IdentificationWarning):
        tied = ps.fit_arx(ps.Record(LAGGED.y, LAGGED.u * [1, 2], dt=1), 1, 1)
    with pytest.raises(ValueError, match=r"do not determine b1\[0\], b1\[1\]"):
        tied.sample(1)
    (held,) = tied.sample(1, undetermined="hold")
    assert_array_equal(held.B, tied.model.B)
    assert held.A != tied.model.A
    with pytest.raises(ValueError, match="n must"):
        tied.sample(-1)
