"""The particle filter's random numbers, results, warnings and errors."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.saved_samples import U, Y, coupled, machine, pendulum, sensor

import pysysid as ps
from pysysid.filters.particle import replay

WALK = ps.StateSpace(1.0, dt=1, Q=0.1, R=1)


def scalar(f=lambda x, u: x, h=lambda x, u: x, **options):
    return ps.NonlinearModel(f, h, n_states=1, **{"dt": 1, "Q": 1, "R": 1} | options)


def test_steps_give_the_bits_of_a_record_and_another_seed_does_not(simd):
    f, y, u = ps.ParticleFilter(machine().replace(R=1e-3), [0, 0], 0.1, particles=201), Y[:9], U[:9]
    result = f.filter(y, u)
    assert_array_equal([f.step(*row) for row in zip(y, u, strict=True)], result.x)
    assert (f.loglik, f.ess) == (result.loglik, result.ess[-1])
    f.reset()
    assert_array_equal(f.filter(y, u, keep="means").x, result.x)
    other = ps.ParticleFilter(f.model, [0, 0], 0.1, particles=201, seed=2**64 - 1).filter(y, u)
    assert not (other.x == result.x).any()


def test_steps_on_stamps_and_a_sampled_rate_under_a_moving_input():
    t = np.array([0, 0.1, 0.1, 0.4, 0.45])
    f = ps.ParticleFilter(pendulum(dt=0), [0, 0], 0.1, particles=64)
    result = f.filter(Y[:5], U[:5], t=t)
    dt = np.diff(t, append=t[-1])
    assert_array_equal([f.step(Y[k], U[k], dt=dt[k]) for k in range(5)], result.x)

    model, record = pendulum(Q=1e-12, R=1e3), ps.Record(Y[:20], U[:20], dt=0.1, hold="linear")
    result = pickle.loads(pickle.dumps(ps.ParticleFilter(model, [0, 0], 0).filter(record)))
    assert_allclose(result.x, model.simulate_states(record), atol=1e-4)
    assert_allclose(result.quantile(0.5), result.x, atol=1e-5)


def test_each_series_has_its_own_stream_however_the_work_is_shared():
    f, many = ps.ParticleFilter(WALK, 0, 1, particles=100), np.tile(Y[:10], (40, 1))
    alone = f.filter_many(many, keep="all", workers=1)
    assert len(set(alone.loglik)) == 40
    assert_array_equal(f.filter_many(many, workers=3).x, alone.x)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(f.filter_many(many, executor=pool, workers=2).x, alone.x)
    x, weights = alone.particles(4, series=17)
    assert_allclose(weights @ x, alone.x[17, 4])


def test_an_untraced_model_gives_the_same_answers():
    models = (pendulum(R=1e-4, bounds=[(-1, 1), None], trace=trace) for trace in (False, True))
    found, expected = (
        ps.ParticleFilter(model, [0, 0], 0.1, particles=24).smooth(Y[:3], U[:3]) for model in models
    )
    assert_allclose(found.x, expected.x, rtol=1e-6)


def test_a_sensor_is_a_models_own_h():
    h = sensor()
    model = ps.NonlinearModel(
        lambda x, u: x, h._h, n_states=2, n_inputs=2, dt=1, Q=1, R=h.R, angles=[1]
    )
    f, expected = ps.ParticleFilter(pendulum(), [0, 0], 1), ps.ParticleFilter(model, [0, 0], 1)
    f.correct([4.5, 0.7 - 2 * np.pi], [3, 4], sensor=h)
    expected.correct([4.5, 0.7], [3, 4])
    assert_allclose(
        [*f.x, *f.innovation, f.loglik], [*expected.x, *expected.innovation, expected.loglik]
    )


def test_results_give_back_the_particles_of_a_long_record_in_pieces(monkeypatch):
    f, y = ps.ParticleFilter(WALK, 0, 1, particles=50), Y[:40].copy()
    whole = [f.filter(y), f.smooth(y)]
    quantiles = [result.quantile([0.2, 1]) for result in whole]
    monkeypatch.setattr(replay, "PIECE_BYTES", 0)
    assert_array_equal(f.smooth(y).P, whole[1].P)
    f.step(3.0)
    y[:] = 0
    for result, expected in zip(whole, quantiles, strict=True):
        assert_array_equal(result.quantile([0.2, 1]), expected)
        x, weights = result.particles(13)
        assert_allclose(weights @ x, result.x[13])
        assert (
            weights @ (x < expected[0, 13]) < 0.2 + 1e-9 < weights @ (x <= expected[0, 13]) + 2e-9
        )
        assert "ess" in result._columns()
        assert len(result.plot_density().axes[0].lines) == 3
    assert f.filter(y, keep="loglik").ess is None
    assert f.smooth(y[:0]).quantile([0.5]).shape == (1, 0, 1)


@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_a_run_that_does_not_repeat_is_noticed(verb):
    gain = [1.0]
    f = ps.ParticleFilter(scalar(lambda x, u: gain[0] * x, trace=False), 0, 1, particles=40)
    result = getattr(f, verb)([0.5, 0.2, 0.1])
    result.quantile(0.5)
    gain[0] = 0.5
    with pytest.warns(ps.IdentificationWarning, match="did not repeat"):
        result.quantile(0.5)


def test_looking_at_the_particles_changes_nothing():
    f, untouched = (ps.ParticleFilter(WALK, 2, 9, particles=5001) for _ in range(2))
    assert f.particles()[0].shape == (5001, 1)
    assert_allclose(f.quantile([0.1587, 0.5]), [[-1], [2]], atol=0.2)
    assert_array_equal(f.step(1.0), untouched.step(1.0))


def test_a_model_that_only_the_kalman_filter_takes():
    f, kalman = ps.ParticleFilter(coupled(), [0, 0], 1), ps.KalmanFilter(coupled(), [0, 0], 1)
    for verb in ("filter", "smooth"):
        found, exact = (getattr(each, verb)(Y[:5], U[:5]) for each in (f, kalman))
        assert_allclose(found.quantile(0.975), exact.x + 1.959964 * exact.std, rtol=1e-6)
        assert not found.degenerate.any()
        assert_allclose(found.particles(2)[0].std(axis=0), exact.std[2], rtol=0.1)
    with pytest.raises(ValueError, match="densities need a constant model"):
        ps.ParticleFilter(coupled(), [0, 0], 1, measurement_noise=ps.StudentT(3, 1))


def test_the_fixed_lag_smoother_names_the_filters_that_it_takes():
    with pytest.raises(TypeError, match="must be a KalmanFilter"):
        ps.FixedLagSmoother(ps.ParticleFilter(WALK, 0, 1), 2)


def test_reset_goes_between_densities_and_gaussians():
    prior = ps.HermiteDensity(1, 4, {(3,): 0.05})
    f = ps.ParticleFilter(WALK, prior)
    first = f.x
    f.reset(P0=2)
    assert_allclose([f.x[0], f.P[0, 0]], [1, 2])
    f.reset(5)
    assert_allclose([f.x[0], f.P[0, 0]], [5, 4])
    f = ps.ParticleFilter(WALK, 0, 1)
    f.reset(prior)
    assert_array_equal(f.x, first)


def test_an_outlier_degenerates_the_particles_unless_it_is_expected():
    model, y = WALK.replace(Q=1e-3), np.where(np.arange(8) == 3, 40.0, 0.0)
    f = ps.ParticleFilter(model, 0, 1)
    with pytest.warns(ps.IdentificationWarning, match="degenerated at step 3") as heard:
        assert f.filter(y).degenerate.argmax() == 3
    assert len(heard) == 1
    with pytest.warns(ps.IdentificationWarning, match="step 3 of series 1"):
        f.filter_many([0 * y, y], keep="loglik")
    ps.ParticleFilter(model, 0, 1, gate=4).smooth(y)
    ps.ParticleFilter(model, 0, 1, measurement_noise=ps.StudentT(4, 1)).smooth(y)

    f.filter(y[:3], advance=True)
    before = f.x
    with warnings.catch_warnings(action="error"), pytest.raises(ps.IdentificationWarning):
        f.step(40.0)
    assert_array_equal(f.x, before)
    with pytest.warns(ps.IdentificationWarning, match="step 3") as heard:
        f.step(40.0), f.step(-40.0)
    assert len(heard) == 1


def test_a_reading_so_wild_that_every_particle_is_as_far_from_it():
    f = ps.ParticleFilter(WALK, 0, 1)
    with pytest.warns(ps.IdentificationWarning, match="degenerated at step 1"):
        f.filter([0, 9.9e37], advance=True)
    assert_allclose(np.exp(f._get_state()["log_weights"]).sum(), 1)


def test_a_constant_state_whose_values_die_out_is_noticed():
    model = ps.NonlinearModel(
        lambda x, u: [x[1] * x[0], x[1]], lambda x, u: x[0], n_states=2, dt=1, Q=[1, 0], R=0.3
    )
    y = np.random.default_rng(0).normal(size=300)
    with pytest.warns(ps.IdentificationWarning, match="degenerated"):
        assert (
            ps.ParticleFilter(model, [0, 0], 0.1, particles=300).filter(y).degenerate[-100:].all()
        )
    ps.ParticleFilter(model, [0, 0], [0.1, 0], particles=300).filter(y)  # it is known exactly


def test_a_few_particles_may_leave_a_functions_domain():
    f = ps.ParticleFilter(scalar(lambda x, u: np.sqrt(x), lambda x, u: np.log(x), Q=0.01), 3, 1)
    assert np.isfinite(f.filter([1, 0.5, 0.2]).P).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scalar(f=lambda x, u: np.sqrt(x)), r"f\(x, u\) is not finite.*bounds"),
        (scalar(h=lambda x, u: np.log(x)), r"h\(x, u\) is not finite.*bounds"),
        (scalar(Q=lambda x, u: x), r"Q\(x, u\) is no covariance"),
        (scalar(R=lambda x, u: x), r"R\(x, u\) is not positive definite"),
        (scalar(R=0), "R is singular"),
        (scalar(normalize=np.sqrt), r"normalize\(x\)"),
    ],
)
def test_a_fault_is_named_and_changes_nothing(model, message):
    f = ps.ParticleFilter(model, 0, 1)
    with pytest.raises(ps.NumericalError, match=message):
        f.step(0.0)
    assert [f.x[0], f.P[0, 0], f.loglik] == [0, 1, 0]


@pytest.mark.parametrize(
    ("error", "message", "changes"),
    [
        (ValueError, "particles must be at least 2", {"particles": 1}),
        (TypeError, "particles must be an integer", {"particles": 1e3}),
        (ValueError, "seed must be at least 0", {"seed": -1}),
        (ValueError, "P0 must be a covariance", {"P0": None}),
        (ValueError, "P0 must be left out", {"x0": ps.StudentT(3, 1)}),
        (TypeError, "process_noise must be a HermiteDensity", {"process_noise": 0.1}),
        (ValueError, "must have 1 dimensions", {"measurement_noise": ps.StudentT(3, [1, 1])}),
        (ValueError, "discrete", {"model": scalar(dt=0), "process_noise": ps.StudentT(3, 1)}),
    ],
)
def test_bad_arguments(error, message, changes):
    with pytest.raises(error, match=message):
        ps.ParticleFilter(**{"model": WALK, "x0": 0, "P0": 1} | changes)


@pytest.mark.parametrize("change", [{"weights": np.ones(8)}, {"x": np.ones(8)}, {"draws": -1}])
def test_a_damaged_state_is_refused(change):
    fields = ps.ParticleFilter(WALK, 0, 1, particles=8)._to_fields()
    with pytest.raises(ValueError, match=r"state cannot be used|must"):
        ps.ParticleFilter._from_fields(fields | {"state": fields["state"] | change})
