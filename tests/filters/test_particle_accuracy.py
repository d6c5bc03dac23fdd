"""The particle filter and its smoother against Kalman filters and exact grids."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.grids import PROBLEMS, distance

import pysysid as ps

A, B, C = (
    np.array([[0.9, 0.4], [-0.2, 0.8]]),
    np.array([[0.3], [1.0]]),
    np.array([[1, 0], [1, 1.0]]),
)
LINEAR = ps.StateSpace(A, B, C, dt=1, Q=[[0.2, 0.1], [0.1, 0.3]], R=[[0.6, 0.2], [0.2, 1.0]])
SPRING = ps.StateSpace([[0, 1], [-2, -0.5]], B, C, dt=0, Q=[0, 0.5], R=LINEAR.R)


def simulated(model, steps, seed=0):
    rng, plain = np.random.default_rng(seed), model if model.dt else model.discretize(0.3)
    u, x, y = np.sin(np.arange(steps)), rng.normal(size=2), []
    for k in range(steps):
        y.append(rng.multivariate_normal(plain.C @ x + plain.D[:, 0] * u[k], plain.R))
        x = rng.multivariate_normal(plain.A @ x + plain.B[:, 0] * u[k], plain.Q)
    return np.where(rng.random((steps, len(y[0]))) < 0.15, np.nan, y), u


def assert_near(found, exact, share=0.08):
    """In means and spreads, as a share of the exact standard deviations."""
    assert np.sqrt(np.mean(((found.x - exact.x) / exact.std) ** 2)) < share
    assert np.sqrt(np.mean((found.std / exact.std - 1) ** 2)) < share
    assert abs(found.loglik - exact.loglik) < 2 * share * np.sqrt(len(exact.x))


def test_mean_and_likelihood_converge_to_kalmans_at_the_square_root_rate():
    y, u = simulated(LINEAR, 12)
    exact, counts, errors = ps.KalmanFilter(LINEAR, [0, 0], 1).filter(y, u), [250, 1000, 4000], []
    for count in counts:
        found = ps.ParticleFilter(LINEAR, [0, 0], 1, particles=count).filter_many(
            [y] * 100, [u] * 100, workers=1
        )
        errors.append(
            [np.mean((found.x - exact.x) ** 2), np.mean((found.loglik - exact.loglik) ** 2)]
        )
        ratios = np.exp(found.loglik - exact.loglik)  # the likelihood itself has no bias
        assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)
    slopes = np.polyfit(np.log(counts), np.log(errors) / 2, 1)[0]
    assert abs(slopes[0] + 0.5) < 0.04
    assert abs(slopes[1] + 0.5) < 0.12


@pytest.mark.parametrize(
    "model",
    [
        LINEAR,
        LINEAR.replace(R=[1e-12, 1]),
        LINEAR.replace(Q=[0, 0.3]),
        LINEAR.replace(input_cov=0.3),
    ],
    ids=["plain", "sharp", "singular", "input_cov"],
)
def test_filter_and_smoother_on_linear_models(model, simd):
    (y, u), kalman = simulated(model, 30), ps.KalmanFilter(model, [0, 0], 1)
    f = ps.ParticleFilter(model, [0, 0], 1, particles=3001)
    found, exact = f.filter(y, u), kalman.filter(y, u)
    assert_near(found, exact)
    assert_allclose(found.P_pred, exact.P_pred, atol=0.12)
    assert_allclose(found.innovation_cov, exact.innovation_cov, rtol=0.15, atol=0.1)
    assert_near(f.smooth(y, u), kalman.smooth(y, u), 0.1)
    z = (found.quantile([0.1, 0.5]) - exact.x) / exact.std
    assert_allclose(z.mean(axis=1), [[-1.2816] * 2, [0, 0]], atol=0.04)


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("input_cov", [None, 0.5])
def test_a_continuous_model_on_stamps(hold, input_cov):
    model, (y, u) = SPRING.replace(input_cov=input_cov), simulated(SPRING, 12)
    t = np.cumsum([0.3, 0.1, 0, 0.7] * 3)
    record = ps.Record(y, u, t=t, hold=hold)
    f, kalman = (
        ps.ParticleFilter(model, [0, 0], 1, particles=2000),
        ps.KalmanFilter(model, [0, 0], 1),
    )
    assert_near(f.filter(record), kalman.filter(record))
    assert_near(f.smooth(record), kalman.smooth(record), 0.2)  # 0.08 is typical


def test_a_spectral_density_that_varies_along_the_path():
    """Geometric Brownian motion, over intervals that are short enough for its variance to tell."""
    model = ps.NonlinearModel(
        lambda x, u: 0.5 * x, lambda x, u: x, n_states=1, dt=0, Q=lambda x, u: 0.09 * x**2, R=1
    )
    f = ps.ParticleFilter(model, 1, 0, particles=12_000)
    for _ in range(5):
        f.predict(dt=0.2)
    assert_allclose([f.x[0], f.P[0, 0]], [np.exp(0.5), np.e * np.expm1(0.09)], rtol=0.05)
    assert stats.skew(f.particles()[0][:, 0]) > 0.5


MORE = {
    "jumps": replace(PROBLEMS["heavy tails"], q=0.1, q_dof=3, r_dof=None, reach=16, points=321),
    "sharp tails": replace(PROBLEMS["heavy tails"], r=4e-4, reach=7, points=1401),
    "sharp growth": replace(PROBLEMS["growth"], r=0.01, reach=28, points=1401),
}


@pytest.mark.parametrize("name", [*PROBLEMS, *MORE])
def test_against_exact_grids(name):
    problem = (PROBLEMS | MORE)[name]
    _, y, u = problem.runs(2, 12 if problem.pushed else 30, seed=1)
    f = ps.ParticleFilter(
        problem.model(), problem.x0, problem.P0, particles=4000, **problem.noises()
    )
    exact, found = problem.exact(y), f.filter_many(y, u, workers=1)
    assert distance(found.x, exact.x) < 6e-3 * exact.variance.sum(axis=-1).mean()
    assert_allclose(found.loglik, exact.loglik, atol=0.6)
    exact, found = problem.exact(y[:1], smooth=True), f.smooth(y[0], u[0])
    assert distance(found.x, exact.x[0]) < 1e-2 * exact.variance.sum(axis=-1).mean()
    assert_allclose((found.std**2).mean(), exact.variance.mean(), rtol=0.15)


@pytest.mark.parametrize("R", [0.3, 1e-4])
def test_hermite_densities_as_prior_and_noises(R):
    def skewed(mean, variance):
        return ps.HermiteDensity(mean, variance, {(3,): 0.07, (4,): 0.03})

    prior, w, v = skewed(0.5, 1), skewed(0.2, 0.5), skewed(-0.1, R)
    model = ps.StateSpace(0.7, dt=1)
    f = ps.ParticleFilter(model, prior, particles=40_000, process_noise=w, measurement_noise=v)
    assert_allclose(f.quantile([0.1, 0.5, 0.9])[:, 0], prior.quantile([0.1, 0.5, 0.9]), atol=0.03)
    f.predict()
    before = np.linspace(-6, 7, 201)
    x = 2.1 + np.sqrt(R) * np.linspace(-7, 7, 301)
    joint = w.pdf(x[:, None] - 0.7 * before) @ prior.pdf(before) * v.pdf(2.0 - x)
    f.correct(2.0)
    assert_allclose(f.x, x @ joint / joint.sum(), atol=0.02 * np.sqrt(R))
    evidence = joint.sum() * (x[1] - x[0]) * (before[1] - before[0])
    assert_allclose(f.loglik, np.log(evidence), atol=0.03)


@pytest.mark.parametrize("dof", [0.5, 1, 4, 1e6])
def test_draws_of_students_t(dof, simd):
    noise = ps.StudentT(dof, [[2, 0], [1, 0.5]])
    model = ps.StateSpace(np.eye(2), dt=1, R=1)
    f = ps.ParticleFilter(model, [0, 0], 0, particles=5000, process_noise=noise)
    f.predict()
    assert_allclose(f.P, noise.cov)
    z = np.linalg.solve(noise.scale, f.particles()[0].T)
    assert stats.kstest(z[1], stats.t(dof).cdf).pvalue > 1e-3
    assert stats.kstest(np.square(z).mean(axis=0), stats.f(2, dof).cdf).pvalue > 1e-3


@pytest.mark.parametrize("jump", [5, 100])
def test_heavy_tails_follow_a_jump(jump):
    model, noise = ps.StateSpace(1.0, dt=1, R=0.1), ps.StudentT(3, 0.3)
    f = ps.ParticleFilter(model, 0, 0, particles=10_000, process_noise=noise)
    f.predict()
    f.correct(jump)
    v = np.linspace(-3, 3, 601)
    joint = stats.norm.pdf(v, 0, np.sqrt(0.1)) * noise.pdf(jump - v)
    assert_allclose(f.x, jump - v @ joint / joint.sum(), atol=0.08)
    assert_allclose(f.loglik, np.log(0.01 * joint.sum()), atol=0.25)


def test_a_sharp_sensor_keeps_both_modes_in_proportion():
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: x**2, n_states=1, dt=1, Q=1, R=1e-10)
    f = ps.ParticleFilter(model, 0.5, 1, particles=4000)
    f.correct(1.0)
    (x, weights), heights = f.particles(), stats.norm.pdf([1, -1], 0.5)
    assert f.ess > 3000
    assert_allclose(weights @ (x > 0), heights[0] / heights.sum(), atol=0.02)
    assert_allclose(f.loglik, np.log(heights.sum() / 2), atol=0.03)


@pytest.mark.parametrize("R", [1e-6, 1e-16])
def test_a_sharp_sensor_that_comes_second(R, simd):
    model = LINEAR.replace(R=[0.6, R])
    y, u = simulated(model, 30)
    f, kalman = (
        ps.ParticleFilter(model, [0, 0], 1, particles=4000),
        ps.KalmanFilter(model, [0, 0], 1),
    )
    exact, x, std = kalman.filter(y, u), [], []
    for reading, push in zip(y, u, strict=True):
        f.correct([reading[0], np.nan])
        f.correct([np.nan, reading[1]])
        x.append(f.x), std.append(np.sqrt(f.P.diagonal()))
        f.predict(push)
    assert_near(SimpleNamespace(x=np.array(x), std=np.array(std), loglik=f.loglik), exact, 0.12)


def test_the_smoother_on_two_sensors_with_the_same_stamps():
    model, (y, u) = SPRING.replace(R=[0.6, 1e-8]), simulated(SPRING.replace(R=[0.6, 1e-8]), 10)
    rows = np.where(np.eye(2), y[:, None], np.nan).reshape(-1, 2)
    record = ps.Record(rows, u.repeat(2), t=0.3 * np.arange(10).repeat(2))
    found = ps.ParticleFilter(model, [0, 0], 1, particles=4000).smooth(record)
    assert_allclose(found.P[::2], found.P[1::2], atol=1e-14)
    assert_near(found, ps.KalmanFilter(model, [0, 0], 1).smooth(record), 0.2)


def test_a_sharp_sensor_after_a_prior_that_is_not_gaussian():
    prior = ps.StudentT(5, 1)
    f = ps.ParticleFilter(ps.StateSpace(1.0, dt=1, Q=1, R=1e-10), prior, particles=8000)
    f.correct(0.3)
    assert_allclose([(f.x[0] - 0.3) * 1e5, f.P[0, 0] * 1e10], [0, 1], atol=0.15)
    assert_allclose(f.loglik, stats.t.logpdf(0.3, 5), atol=0.1)


@pytest.mark.parametrize("form", [lambda M: M, np.diagonal, lambda M: M[0, 0]])
def test_noises_that_depend_on_the_input_are_those_of_the_extended_filter(form):
    model = ps.NonlinearModel(
        lambda x, u: A @ x + B @ u,
        lambda x, u: C @ x + 0.5 * u[0],
        **{"n_states": 2, "n_inputs": 1, "dt": 1, "input_cov": 0.2},
        Q=lambda x, u: form(LINEAR.Q) * (1.5 + u[0]),
        R=lambda x, u: form(LINEAR.R) * (1.5 - u[0]),
    )
    y, u = simulated(LINEAR, 25)
    found = ps.ParticleFilter(model, [0, 0], 1, particles=4000).filter(y, u)
    exact = ps.ExtendedKalmanFilter(model, [0, 0], 1).filter(y, u)
    assert_near(found, exact)
    assert_allclose(found.innovation_cov, exact.innovation_cov, rtol=0.15)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def test_a_heading_that_wraps():
    model = ps.NonlinearModel(
        lambda x, u: x + 0.4,
        lambda x, u: wrap(x),
        **{"n_states": 1, "dt": 1, "Q": 0.02, "R": 0.1, "angles": [0], "normalize": wrap},
    )
    y = wrap(2.7 + 0.4 * np.arange(40) + 0.3 * np.random.default_rng(0).normal(size=40))
    filters = ps.ParticleFilter(model, 2.7, 0.1), ps.ExtendedKalmanFilter(model, 2.7, 0.1)
    for verb in ("filter", "smooth"):
        found, exact = (getattr(f, verb)(y) for f in filters)
        assert abs(found.x).max() <= np.pi
        assert_near(replace(found, x=exact.x + wrap(found.x - exact.x)), exact, 0.1)


def test_a_particle_that_passes_a_bound_stays_at_it():
    model = ps.NonlinearModel(
        lambda x, u: x, lambda x, u: np.sqrt(x), n_states=1, dt=1, Q=1, R=1, bounds=[(0, None)]
    )
    f = ps.ParticleFilter(model, 0, 1, particles=20_000)
    f.correct(np.nan)
    assert_allclose([f.x[0], f.P[0, 0]], [0.3989, 0.5 - 0.3989**2], rtol=0.04)
    assert f.smooth([0.1, -1, 2, 0]).quantile(0).min() == 0


def test_a_prediction_keeps_within_the_bounds():
    model = ps.NonlinearModel(
        lambda x, u: x - 3, lambda x, u: x, n_states=1, dt=1, Q=0.1, R=1, bounds=[(0, None)]
    )
    f = ps.ParticleFilter(model, 1, 0.1)
    assert_allclose(f.filter([1, 0], advance=True).x_pred[1], 0)
    assert_allclose(f.x, 0)


def test_normalize_holds_each_particle_on_a_circle():
    model = ps.NonlinearModel(
        lambda x, u: x,
        lambda x, u: x[0],
        **{"n_states": 2, "dt": 1, "Q": 0.05, "R": 1e-6, "normalize": lambda x: x / np.hypot(*x)},
    )
    result = ps.ParticleFilter(model, [0, 1], 0.05).filter([0.1, 0.3, 0.6])
    assert_allclose(np.hypot(*result.particles(-1)[0].T), 1)
    assert_allclose(result.x[-1], [0.6, 0.8], atol=0.01)


@pytest.mark.parametrize("Q", [0.1, [0, 0.1]])
def test_the_smoother_keeps_its_spread_at_the_start_of_a_long_record(Q):
    model = LINEAR.replace(Q=Q)
    y, u = simulated(model, 800)
    found = ps.ParticleFilter(model, [0, 0], 1, particles=400).smooth(y, u)
    exact = ps.KalmanFilter(model, [0, 0], 1).smooth(y, u)
    assert_allclose((found.std / exact.std)[:100].mean(), 1, atol=0.05)
    assert np.sqrt(np.mean(((found.x - exact.x) / exact.std)[:100] ** 2)) < 0.25
