import pickle
import re
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import pysysid as ps
from pysysid.identify.realization.hankel_svd import HankelSVD


def plant(n, p, m, damping=0.03, seed=0):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0.3, 2.6, n // 2) + rng.uniform(-0.02, 0.02, n // 2)
    roots = np.exp((1j - damping) * angles)
    A = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in roots))
    B, C, D = (rng.uniform(0.5, 1.5, s) * rng.choice([-1, 1], s) for s in ((n, m), (p, n), (p, m)))
    return ps.StateSpace(A, B, C, D, dt=0.1)


def pulse(model, count):
    h, x = [model.D], model.B
    for _ in range(count - 1):
        h.append(model.C @ x)
        x = model.A @ x
    return np.array(h)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def experiment(model, count, noise=0.0, seed=0):
    """From a random state, about a random operating point."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((count, model.n_inputs))
    y = model.simulate(u, 3 * rng.standard_normal(model.n_states))
    y = y + noise * y.std() * rng.standard_normal(y.shape)
    return ps.Record(y + rng.uniform(-50, 50), u + rng.uniform(-5, 5), dt=model.dt)


def test_a_pulse_response_is_not_scaled_by_dt():
    h = ps.StateSpace(0.5, 1, 1, dt=0.1).impulse(0.1 * np.arange(4))
    assert_allclose(h.ravel(), [0, 1, 0.5, 0.25])
    model = ps.realize_markov(h.ravel(), dt=0.1).model
    assert (model.dt, model.n_states) == (0.1, 1)
    assert_allclose(model.dc_gain(), [[2]])


@pytest.mark.parametrize(
    ("n", "p", "m", "count"),
    [(2, 1, 1, 7), (6, 3, 2, 9), (8, 1, 4, 60), (8, 4, 1, 60), (10, 2, 3, 700), (40, 1, 1, 900)],
)
def test_exact_data_give_the_minimal_model(n, p, m, count):
    truth = plant(n, p, m, damping=0.01)
    fit = ps.realize_markov(pulse(truth, count), dt=0.1)
    assert fit.order == n
    assert error(pulse(fit.model, 2 * count), pulse(truth, 2 * count)) < 1e-9
    assert pickle.loads(pickle.dumps(fit)).misfit < 1e-10


@pytest.mark.parametrize("count", [80, 400, 4001])
@pytest.mark.parametrize("channels", [(1, 1), (3, 2)])
def test_the_order_is_read_through_noise(count, channels):
    h = pulse(plant(6, *channels), count)
    noise = np.random.default_rng(count).standard_normal(h.shape)
    for spoilt in (h + 0.01 * noise, h + 1e-7 * noise, h.astype(np.float32)):
        fit = ps.realize_markov(spoilt, dt=0.1)
        assert fit.order == 6
        assert error(pulse(fit.model, count), h) < 0.02


@pytest.mark.parametrize("shape", [(401, 1, 1), (300, 2, 3), (250, 3, 1)])
def test_the_partial_svd_agrees_with_a_dense_one(shape):
    h = pulse(plant(8, *shape[1:]), shape[0])
    h = h + 1e-3 * np.random.default_rng(0).standard_normal(shape)
    partial, dense = HankelSVD(h, 16), HankelSVD(h, 1000)
    assert len(partial.values) == 16 < len(dense.values)
    assert_allclose(partial.values[:8], dense.values[:8], rtol=1e-9)
    assert_allclose(np.sort_complex(partial.roots(8)), np.sort_complex(dense.roots(8)), atol=1e-7)


def test_delays_integrators_and_unstable_poles():
    k = np.arange(30)
    for h, order in ((np.eye(30)[4], 4), (k, 2), (1.2**k + (-0.5) ** k, 2)):
        fit = ps.realize_markov(h, dt=1)
        assert fit.order == order
        assert error(pulse(fit.model, 30).ravel(), h) < 1e-10


def test_units_of_channels_do_not_matter():
    h = np.zeros((80, 3, 2))
    h[:, :1, :1], h[:, 1:2, 1:] = pulse(plant(2, 1, 1), 80), pulse(plant(4, 1, 1, seed=1), 80)
    units = np.outer([1e-12, 1e9, 1], [1e-6, 1e7])
    fit = ps.realize_markov(h * units, dt=1)
    assert fit.order == 6
    assert_allclose(
        pulse(fit.model, 80)[:, [0, 1], [0, 1]], (h * units)[:, [0, 1], [0, 1]], rtol=1e-6
    )


def test_a_long_record_needs_no_hankel_matrix():
    h = np.cos(0.3 * np.arange(100_000)) * 0.9999 ** np.arange(100_000)
    tracemalloc.start()
    fit = ps.realize_markov(h, dt=1, order=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert_allclose(fit.model.poles, 0.9999 * np.exp([-0.3j, 0.3j]))


def test_doubtful_orders_warn():
    h = pulse(plant(4, 1, 1, damping=0.001), 200)
    with pytest.warns(ps.IdentificationWarning, match="beyond the rank"):
        ps.realize_markov(h + 1e-3 * np.random.default_rng(0).normal(size=h.shape), dt=1, order=7)
    with pytest.warns(ps.IdentificationWarning, match="do not show the order"):
        assert ps.realize_markov(h[:9], dt=1).order == 4


@pytest.mark.parametrize(
    ("h", "order", "message"),
    [
        ([3, 0, 0, 0], None, "all zeros"),
        ([0, 1], None, "at least 3; got 2"),
        ([], None, "too few"),
        (0.5 ** np.arange(6), 3, "at least 7; got 6"),
        (0.5 ** np.arange(20), 3, "at most 1, the rank"),
        (np.ones((20, 2, 1, 1)), None, r"\(T, outputs, inputs\)"),
        ([0, 1, np.nan, 2], None, "finite"),
    ],
)
def test_bad_markov_parameters(h, order, message):
    with pytest.raises(ValueError, match=message):
        ps.realize_markov(h, dt=1, order=order)


@pytest.mark.parametrize(("n", "p", "m", "count"), [(4, 1, 1, 50), (6, 2, 3, 400), (2, 3, 1, 2000)])
def test_the_observer_follows_a_response_that_outlasts_the_record(n, p, m, count):
    truth = plant(n, p, m, damping=1e-4)
    h = ps.estimate_markov(experiment(truth, count), 500)
    assert h.shape == (500, p, m)
    assert error(h, pulse(truth, 500)) < 1e-8


def test_from_a_noisy_record_to_a_lightly_damped_model():
    truth = plant(6, 2, 2, damping=0.003)
    record, h = experiment(truth, 4000, noise=0.05), pulse(truth, 150)
    observed = ps.estimate_markov(record, 150)
    with pytest.warns(ps.IdentificationWarning, match="may be wrong"):
        plain = ps.estimate_markov(record, 150, observer=0)
    assert error(observed, h) < 0.02 < 0.1 < error(plain, h)
    assert_allclose(ps.realize_markov(observed, dt=0.1).model.poles, truth.poles, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_short_noisy_record_warns_of_about_its_error(seed):
    truth = plant(4, 1, 1, damping=0.1, seed=seed)
    with pytest.warns(ps.IdentificationWarning, match="too few or too noisy") as caught:
        h = ps.estimate_markov(experiment(truth, 150, noise=0.3, seed=seed), 40)
    stated = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert stated / 2.5 < error(h, pulse(truth, 40)) < 2.5 * stated
    h = ps.estimate_markov(experiment(truth, 5000, noise=0.3, seed=seed), 40)
    assert error(h, pulse(truth, 40)) < 0.05


def test_the_start_of_a_delayed_response_is_not_doubtful():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(1000)
    y = scipy.signal.lfilter([0, 0, 0, 1], [1, -0.5], u) + 0.01 * rng.standard_normal(1000)
    assert abs(ps.estimate_markov(ps.Record(y, u, dt=1), 3)).max() < 2e-3


def test_a_long_record():
    u = np.random.default_rng(0).standard_normal(400_000)
    y = scipy.signal.lfilter([0, 1, -0.5], [1, -1.5, 0.7], u)
    fit = ps.realize_markov(ps.estimate_markov(ps.Record(y, u, dt=1), 60), dt=1)
    assert_allclose(fit.model.poles, [0.75 - 0.370810j, 0.75 + 0.370810j], atol=1e-6)


def test_separate_experiments_are_not_joined():
    truth = plant(4, 1, 1)
    records = [experiment(truth, count, seed=count) for count in (3, 25, 26, 40)]
    assert error(ps.estimate_markov(records, 60), pulse(truth, 60)) < 1e-8
    assert error(ps.estimate_markov(records, 60, observer=4), pulse(truth, 60)) < 1e-8


def test_missing_outputs_and_odd_units():
    truth = plant(4, 2, 2)
    record = experiment(truth, 1000)
    y = np.where(np.random.default_rng(1).random(record.y.shape) < 0.05, np.nan, record.y)
    outputs, inputs = np.array([1e-9, 1e9]), np.array([1e6, 1e-3])
    h = ps.estimate_markov(ps.Record(y * outputs, record.u * inputs, dt=0.1), 50)
    assert error(h / outputs[:, None] * inputs, pulse(truth, 50)) < 1e-8


def test_a_delay_longer_than_any_observer():
    rng = np.random.default_rng(0)
    u, num = rng.standard_normal(3000), np.eye(201)[200]
    y = scipy.signal.lfilter(num, [1, -0.5], u) + 0.01 * rng.standard_normal(3000)
    h = ps.estimate_markov(ps.Record(y, u, dt=1), 230)
    assert_allclose(h.ravel(), scipy.signal.lfilter(num, [1, -0.5], np.eye(230)[0]), atol=2e-3)


@pytest.mark.parametrize("u", [np.eye(100)[0], np.ones(100)], ids=["pulse", "step"])
def test_a_test_from_rest(u):
    truth = plant(4, 1, 1)
    record = ps.Record(truth.simulate(u), u, dt=0.1)
    assert error(ps.estimate_markov(record, 100, at_rest=True), pulse(truth, 100)) < 1e-8
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        ps.estimate_markov(record, 100)


def test_one_sine_is_poor_excitation():
    u = np.sin(0.4 * np.arange(1000))
    y = scipy.signal.lfilter([0, 1, -0.5], [1, -1.5, 0.7], u)
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        ps.estimate_markov(ps.Record(y[500:], u[500:], dt=1), 20)


def test_bad_records():
    record = experiment(plant(2, 1, 1), 30)
    with pytest.raises(TypeError, match="Record"):
        ps.estimate_markov(record.y, 5)
    with pytest.raises(ValueError, match="must have inputs"):
        ps.estimate_markov(ps.Record(record.y, dt=1), 5)
    with pytest.raises(ValueError, match="all zeros"):
        ps.estimate_markov(ps.Record(0 * record.y, record.u, dt=1), 5)
    with pytest.raises(ValueError, match="too few samples"):
        ps.estimate_markov(record, 25, observer=0)
    with pytest.raises(ValueError, match="too few samples"):
        ps.estimate_markov(record[:3], 5)
    with pytest.raises(ValueError, match="length must be at least 1"):
        ps.estimate_markov(record, 0)


def test_columns_are_outputs():
    h = np.outer(0.9 ** np.arange(50), [1, 2, 3])
    model = ps.realize_markov(h, dt=1).model
    assert model.n_states == 1
    assert_allclose(model.impulse(np.arange(50))[:, :, 0], h, atol=1e-12)
