"""The Hermite filter on any sensor and any noise, against dense integrals and exact filters."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.grids import PROBLEMS, distance
from support.hermite_quadrature import assert_same, project
from support.nonlinear_models import linear_model

import pysysid as ps

SKEWED = ps.HermiteDensity(0.1, 0.3, {3: 0.05, 4: 0.04})
PLANE = ps.HermiteDensity([2, 1], [[0.3, 0.1], [0.1, 0.2]], {(3, 0): 0.02, (2, 2): 0.01})


def hermite(problem, **options):
    return ps.HermiteFilter(problem.model(), problem.x0, problem.P0, **problem.noises(), **options)


def scalar(f, h, **options):
    return ps.NonlinearModel(f, h, **{"n_states": 1, "dt": 1, "Q": 0.3, "R": 0.2} | options)


def planar(h, **options):
    return ps.NonlinearModel(lambda x, u: x, h, **{"n_states": 2, "dt": 1, "Q": 0.1} | options)


# The limit is what 1,000 particles give, over 100 or for two states 30.
@pytest.mark.parametrize(
    ("name", "limit"),
    [("volatility", 6e-6), ("heavy tails", 8e-6), ("saturation", 1.5e-6), ("range only", 1.3e-4)],
)
@pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")
def test_it_is_far_closer_to_the_exact_filter_than_particles(name, limit, simd):
    problem = PROBLEMS[name]
    _, y, u = problem.runs(6, 50, 0)
    exact, found = problem.exact(y), hermite(problem).filter_many(y, u, keep="all", workers=1)
    assert distance(found.x, exact.x) < limit
    assert abs(found.std**2 / exact.variance - 1).mean() < 0.01
    assert_allclose(found.loglik, exact.loglik, atol=0.2)
    assert found.flagged.mean() < 0.01


@pytest.mark.parametrize(("name", "limit"), [("volatility", 1e-5), ("saturation", 2e-5)])
def test_smoothing_with_gaps_matches_the_exact_smoother(name, limit, simd):
    problem = PROBLEMS[name]
    _, y, _ = problem.runs(1, 60, 1)
    y[0, [0, 20, 21, 59]] = np.nan
    exact, f = problem.exact(y, smooth=True), hermite(problem)
    found = f.smooth(y[0])
    assert distance(found.x, exact.x[0]) < limit
    assert abs(found.std**2 / exact.variance[0] - 1).mean() < 0.02
    assert (found.loglik, f.loglik) == (f.filter(y[0]).loglik, 0)
    assert [f.smooth(y[0, :k]).x.shape for k in (0, 1)] == [(0, 1), (1, 1)]


def test_the_backward_pass_is_stable_under_a_weak_sensor(simd):
    problem = replace(PROBLEMS["saturation"], r=100.0)
    _, y, _ = problem.runs(3, 80, 0)
    exact = problem.exact(y, smooth=True)
    for run, x, variance in zip(y, exact.x, exact.variance, strict=True):
        found = hermite(problem).smooth(run)
        assert abs(found.x - x).max() < 0.05
        assert_allclose(found.std, np.sqrt(variance), rtol=0.03)


def test_smoothing_two_states():
    problem = PROBLEMS["range only"]
    _, y, u = problem.runs(1, 40, 0)
    exact = problem.exact(y, smooth=True).x[0]
    unscented = ps.UnscentedKalmanFilter(problem.model(), problem.x0, problem.P0)
    ours, theirs = (distance(f.smooth(y[0], u[0]).x, exact) for f in (hermite(problem), unscented))
    assert ours < theirs / 5


@pytest.mark.parametrize("Q", [0.2, [0, 1e-4], 0])
@pytest.mark.parametrize("P0", [1, [1, 0]])
def test_an_affine_sensor_in_disguise_gives_the_kalman_filter_and_smoother(Q, P0, simd):
    A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1, 0.5]])
    plain = linear_model(A, C, dt=1, Q=Q, R=1e-3)
    disguised = plain.replace(h=lambda x, u: np.maximum(C @ x, -1e30))
    y = plain.simulate(x0=[0.5, 0], steps=12) + 0.03 * np.sin(np.arange(12))[:, None]
    y[4] = np.nan
    kalman = ps.KalmanFilter(ps.StateSpace(A, C=C, dt=1, Q=Q, R=1e-3), [0, 0], P0)
    for model, tolerance in ((plain, 1e-9), (disguised, 3e-3)):
        f = ps.HermiteFilter(model, [0, 0], P0)
        for found, expected in ((f.filter(y), kalman.filter(y)), (f.smooth(y), kalman.smooth(y))):
            assert (abs(found.x - expected.x) <= tolerance * expected.std + 1e-9).all()
            assert_allclose(found.std, expected.std, rtol=3 * tolerance, atol=1e-7)
            assert found.loglik == pytest.approx(expected.loglik, abs=tolerance)


def polar(x, u):
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def full_R(x, u):
    return [[0.1 + 0.02 * x[0] ** 2, 0.03], [0.03, 0.1 + 0 * x[1]]]


def normal_pdf(errors, cov):
    square = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(cov), errors)
    return np.exp(-square / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))


HEAVY = ps.StudentT(4, [[0.4, 0], [0.1, 0.3]])
SERIES = ps.HermiteDensity([0.1, 0], 0.2, {(3, 0): 0.03, (4, 0): 0.03, (0, 4): 0.02})


@pytest.mark.parametrize("seen", [[0, 1], [0]])
@pytest.mark.parametrize("noise", [None, HEAVY, SERIES])
def test_one_correction_matches_a_dense_integral(noise, seen, simd):
    """A range and a bearing that is a turn away, from a prior that is a density."""
    prior = ps.HermiteDensity._from_series(2 * PLANE.mean, PLANE.cov, PLANE._series)
    model = planar(polar, R=full_R, angles=[1])
    f, y = ps.HermiteFilter(model, prior, measurement_noise=noise), np.array([4.9, 0.3])
    f.correct([y[0], y[1] - 2 * np.pi if 1 in seen else np.nan])

    axis = np.linspace(-3.9, 3.9, 131)
    x = prior.mean + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights, outputs = prior.pdf(x) * 0.06**2, np.transpose(polar(x.T, None))
    errors, R = (y - outputs)[:, seen], np.tile([[0.1, 0.03], [0.03, 0.1]], (len(x), 1, 1))
    R[:, 0, 0] += 0.02 * x[:, 0] ** 2
    if noise is None:
        likelihood, cov = normal_pdf(errors, R[:, seen][..., seen]), np.tensordot(weights, R, 1)
    else:
        likelihood, cov = (noise if 1 in seen else noise.marginal(0)).pdf(errors), noise.cov
    posterior = weights * likelihood
    assert_same(f.density, project(x, posterior, 4), 6e-3)
    assert f.loglik == pytest.approx(np.log(posterior.sum()), abs=2e-3)
    expected = weights @ outputs + (0 if noise is None else noise.mean)
    assert_allclose(f.innovation[seen], (y - expected)[seen], atol=1e-6)
    spread = outputs - weights @ outputs
    assert_allclose(f.innovation_cov, (weights * spread.T) @ spread + cov, atol=1e-6)


@pytest.mark.parametrize(
    ("noise", "y", "tolerance"),
    [
        (SKEWED, 1.2, 1e-4),
        (ps.StudentT(3, 0.5), 1.2, 1e-3),
        (ps.StudentT(3, 0.5), 60.0, 1e-3),  # a jump
        (ps.StudentT(4, 0.003), 1.2, 0.02),  # too narrow to blend a mixture
        (ps.StudentT(4, 0.02), 9.0, 0.02),
    ],
)
def test_a_step_with_any_process_noise_matches_a_dense_integral(noise, y, tolerance, simd):
    def move(x, u):
        return 0.9 * x + 0.1 * np.sin(x)

    def h(x, u):
        return x + 0.3 * np.tanh(x)

    f = ps.HermiteFilter(scalar(move, h), 0.5, 0.4, process_noise=noise)
    f.predict()
    assert_allclose(f.P, variance_after(move) + noise.cov, rtol=1e-6)
    f.correct(y)

    before, x = np.linspace(-4, 5, 6001), y + np.linspace(-4, 4, 161)
    prediction = noise.pdf(x[:, None] - move(before, None)) @ stats.norm.pdf(before, 0.5, 0.4**0.5)
    weights = prediction * stats.norm.pdf(y, h(x, None), 0.2**0.5) * 0.0015 * 0.05
    assert_same(f.density, project(x[:, None], weights, 4), tolerance)
    assert f.loglik == pytest.approx(np.log(weights.sum()), abs=tolerance)


def test_a_jump_of_a_million_scales_is_followed():
    f = ps.HermiteFilter(ps.StateSpace(1, dt=1, R=0.2), 0, 1, process_noise=ps.StudentT(4, 1e-3))
    f.predict()
    f.correct(-1000.0)
    assert_allclose([f.x[0], f.P[0, 0]], [-1000, 0.2], atol=0.01)
    assert f.loglik == pytest.approx(stats.t.logpdf(1000, 4, scale=1e-3), rel=0.1)


def variance_after(move):
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    return np.cov(move(0.5 + 0.4**0.5 * z, None), aweights=weights, bias=True)


def test_a_jump_in_one_of_two_states_whose_other_is_known():
    model = planar(lambda x, u: x[1], R=0.1)
    f = ps.HermiteFilter(model, [7, 0], [0, 0.1], process_noise=ps.StudentT(3, [0, 0.2]))
    line = scalar(lambda x, u: x, lambda x, u: x, R=0.1)
    alone = ps.HermiteFilter(line, 0, 0.1, process_noise=ps.StudentT(3, 0.2))
    found, expected = (each.filter([0.1, -0.1, 30.0, 30.2]) for each in (f, alone))
    assert (found.x[:, 0] == 7).all() and not found.P[:, 0].any()
    assert_allclose(found.x[:, 1], expected.x[:, 0], atol=2e-3)
    assert found.x[2, 1] == pytest.approx(30, abs=0.05)


def test_a_heavy_tailed_sensor_ignores_a_wild_reading():
    for dof in (1, 3):
        f = ps.HermiteFilter(
            ps.StateSpace(0.9, dt=1, Q=0.3), 0, 1, measurement_noise=ps.StudentT(dof, 0.5)
        )
        wild, missing = f.filter([0.5, 1e9, 0.7]), f.filter([0.5, np.nan, 0.7])
        assert_allclose(wild.x, missing.x, atol=1e-6)
        assert np.isinf(wild.innovation_cov).all() == (dof == 1)


@pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")
@pytest.mark.parametrize("y", np.linspace(5, 8, 7))
def test_the_narrow_peak_of_a_heavy_tailed_sensor_is_not_lost_between_nodes(y):
    noise, x = ps.StudentT(1, 0.3), np.linspace(-8, 8, 4001)
    model = scalar(lambda x, u: x, lambda x, u: x + 0.2 * x**3)
    found = ps.HermiteFilter(model, 1, 1, measurement_noise=noise).filter([y])
    expected = project(x[:, None], stats.norm.pdf(x, 1) * noise.pdf(y - x - 0.2 * x**3), 2)
    assert abs(found.x[0, 0] - expected.mean[0]) < 0.05 * expected.cov[0, 0] ** 0.5


@pytest.mark.parametrize("x0", np.linspace(1.2, 2, 9))
def test_the_peak_beside_a_saturated_sensors_plateau_is_not_lost_between_nodes(x0):
    model, x = scalar(lambda x, u: x, lambda x, u: np.clip(x, -1, 1), R=1e-3), np.r_[-3:7:1e-3]
    found = ps.HermiteFilter(model, x0, 0.5).filter([0.875])
    weights = stats.norm.pdf(x, x0, 0.5**0.5) * stats.norm.pdf(0.875, x.clip(-1, 1), 1e-3**0.5)
    assert found.x[0, 0] == pytest.approx(np.average(x, weights=weights), abs=0.02)


def test_a_very_sharp_sensor_is_found_from_a_vague_prior():
    f = ps.HermiteFilter(scalar(lambda x, u: x, lambda x, u: np.sinh(x), R=1e-14), 0, 4)
    f.correct(10.0)
    x = np.arcsinh(10.0)
    assert f.x[0] == pytest.approx(x, abs=1e-11)
    assert f.P[0, 0] == pytest.approx(1e-14 / 101, rel=1e-3, abs=0)
    assert f.loglik == pytest.approx(stats.norm.logpdf(x, 0, 2) - np.log(101) / 2, abs=1e-3)


def test_h_may_be_undefined_far_from_the_state_but_not_near_it():
    model = scalar(lambda x, u: x, lambda x, u: np.sqrt(x), R=0.05)
    clipped = model.replace(h=lambda x, u: np.sqrt(np.maximum(x, 0)))
    found, expected = (ps.HermiteFilter(m, 4, 1).filter([2, 2.1, 1.9]).x for m in (model, clipped))
    assert_allclose(found, expected, atol=1e-4)
    for broken in (model, model.replace(h=lambda x, u: x, R=lambda x, u: x)):
        f = ps.HermiteFilter(broken, 1, 1)
        with pytest.raises(ps.NumericalError, match="step 0"):
            f.correct(1.0)
        assert (f.x, f.P, f.loglik) == (1, 1, 0)


def test_a_sensor_that_is_called_back():
    def h(x, u):
        if x[0] > 50:
            raise KeyError("from h")
        return math.tanh(x[0])

    called = scalar(np.add, h, n_inputs=1, trace=False)
    f, y = ps.HermiteFilter(called, 0, 1), [0.3, -0.2]
    expected = ps.HermiteFilter(called.replace(h=lambda x, u: np.tanh(x)), 0, 1)
    assert_allclose(f.filter(y, [0, 1]).x, expected.filter(y, [0, 1]).x, atol=1e-12)
    with pytest.raises(KeyError, match="from h"):
        f.filter(y, [100, 0])


def test_a_gate_goes_by_the_spread_of_the_outputs():
    problem = replace(PROBLEMS["saturation"], h=lambda x, u: x[0] + np.tanh(x[0]))
    gated = hermite(problem, gate=4).filter([0.3, 25.0, 0.5])
    assert gated.rejected[:, 0].tolist() == [False, True, False]
    assert_array_equal(gated.x, hermite(problem).filter([0.3, np.nan, 0.5]).x)


def test_a_sensor_or_a_noise_for_one_call_acts_as_the_models_own():
    sensor = ps.Sensor(polar, n_states=2, R=full_R, angles=[1])
    plain, y = planar(lambda x, u: x[0], R=1), [2.4, 0.5]
    f = ps.HermiteFilter(plain, PLANE, process_noise=ps.StudentT(5, [0.3, 0.2]))
    for R in (None, [0.3, 0.1]):
        model = planar(polar, R=full_R if R is None else R, angles=[1], Q=[0.1, 0.2])
        own = ps.HermiteFilter(model, PLANE)
        f.reset()
        f.correct(y, sensor=sensor, R=R)
        f.predict(Q=[0.1, 0.2])
        own.step(y)
        assert_same(f.density, own.density, 1e-12)
        assert_allclose([f.loglik, *f.innovation], [own.loglik, *own.innovation], rtol=1e-12)


def test_q_may_depend_on_the_input():
    model = scalar(lambda x, u: np.sin(x), lambda x, u: np.tanh(x), n_inputs=1)
    f, given = (ps.HermiteFilter(m, 0, 1) for m in (model.replace(Q=lambda x, u: u), model))
    y, u = [0.3, 0.5, -0.2], [0.1, 0.6, 0.2]
    for k, x in enumerate(f.filter(y, u).x):
        given.correct(y[k])
        assert_allclose(given.x, x, rtol=1e-12)
        given.predict(0, Q=u[k])
    assert_array_equal(f.smooth(y, u).x[-1], x)
    with pytest.raises(ps.NumericalError, match=r"step 0: Q\(x, u\) is not a covariance"):
        f.predict(-1.0)


@pytest.mark.parametrize("hold", ["zero", "linear", "smooth"])
def test_a_continuous_model_follows_stamps_and_the_hold(hold):
    A, B, C = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    t = np.cumsum([0, 0.1, 0.3, 0, 0.05, 0.4, 0.2, 0.1])
    model = linear_model(A, C, B, dt=0, Q=[0, 0.3], R=0.1)
    record = ps.Record(np.cos(t), np.sin(3 * t), t=t, hold=hold)
    f, kalman = (kind(model, [1, 0], 0.5) for kind in (ps.HermiteFilter, ps.ExtendedKalmanFilter))
    assert_allclose(f.smooth(record).x, kalman.smooth(record).x, atol=1e-6)
    for each in (f, kalman):
        each.filter(record, advance=True)
        each.step(0.2, 1.0, dt=0.3)
        each.predict(1.0, dt=0.2, Q=[0.1, 0.2])
        each.predict(dt=0)
    assert_allclose(
        [*f.x, *f.P.flat, f.loglik], [*kalman.x, *kalman.P.flat, kalman.loglik], 0, 1e-6
    )
    ahead, expected = (each.forecast(3, np.ones(3), dt=0.2).y_cov for each in (f, kalman))
    assert_allclose(ahead, expected, atol=1e-6)

    even = ps.Record(record.y, record.u, dt=0.2, hold=hold)
    f, kalman = (type(each)(model.discretize(0.2), [1, 0], 0.5) for each in (f, kalman))
    assert_allclose(f.filter(even, advance=True).x, kalman.filter(even, advance=True).x, atol=1e-6)
    assert_allclose(f.step(0.1, 0), kalman.step(0.1, 0), atol=1e-6)


def test_a_prior_that_is_a_density_is_kept_by_reset():
    f = ps.HermiteFilter(scalar(lambda x, u: np.sin(x), lambda x, u: x), SKEWED)
    assert_same(f.density, SKEWED, 1e-15)
    f.step(0.3)
    f.reset(2.0)
    assert_same(f.density, ps.HermiteDensity(2, 0.3, SKEWED.coefficients), 1e-15)
    f.reset(P0=2.0)
    assert_same(f.density, ps.HermiteDensity(0.1, 2), 1e-15)
    f.reset(ps.HermiteDensity(1, 1, {3: 0.01}))
    assert f.density.coefficients == {(3,): 0.01}
    f.reset()
    assert_same(f.density, SKEWED, 1e-15)


@pytest.mark.parametrize(
    "options",
    [{}, {"process_noise": ps.StudentT(4, 0.4), "measurement_noise": ps.StudentT(3, 0.3)}],
)
def test_copies_files_and_many_series_continue_to_the_bit(options, tmp_path):
    model = scalar(lambda x, u: np.sin(x), lambda x, u: np.tanh(x), R=lambda x, u: np.exp(x) / 9)
    f, y = ps.HermiteFilter(model, SKEWED, **options), np.array([0.2, 0.6, np.nan, -0.1])
    f.step(0.3)
    f.correct([0.1, 0.2], sensor=ps.Sensor(lambda x, u: [x[0] ** 3, x[0]], n_states=1, R=1))
    f.predict()
    ps.save(f, tmp_path / "filter.json")
    expected = f.filter(y)
    for twin in (ps.load(tmp_path / "filter.json"), pickle.loads(pickle.dumps(f)), copy.copy(f)):
        assert_array_equal(twin.filter_many([-y, y], workers=1).x[1], expected.x)
        assert_array_equal([twin.step(each) for each in y], expected.x)
        twin.reset()
        assert_same(twin.density, SKEWED, 1e-15)


def test_a_fixed_lag_smoother_refuses_it():
    with pytest.raises(TypeError, match="got HermiteFilter"):
        ps.FixedLagSmoother(hermite(PROBLEMS["saturation"]), 2)
