import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support.siso_experiments import EXAMPLE, experiment, held_noise, sampled_response, steady_sine

import pysysid as ps

IN_FORM = {"direct": EXAMPLE, "cascade": [1, 4, 3, 6], "factored": [3, -2, -1, -4]}


def coefficients(estimator):
    return np.append(estimator.model.den[1:], estimator.model.num)


def realization(form, n, m, theta):
    """[A B; C D], by joining sections from the input to the output."""
    M = np.zeros((n + 1, n + 1))
    if form == "direct":
        num = np.append(np.zeros(n - m), theta[n:])
        M[:n, :n], M[0, n] = np.eye(n, k=-1), 1
        M[0, :n], M[n] = -theta[:n], np.append(num[1:] - num[0] * theta[:n], num[0])
        return M
    if form == "cascade":
        gain, a, c = 1, theta[:n], np.append(theta[n + m :], 1)
        b = np.append(theta[n : n + m], np.zeros(n - m))
    else:
        gain, a, c = theta[0], -theta[1 + m :], np.append(-theta[1 : 1 + m], np.ones(n - m))
        b = 1.0 * (np.arange(n) < m)
    signal = gain * np.eye(n + 1)[n]
    for i in reversed(range(n)):
        M[i] = signal - a[i] * np.eye(n + 1)[i]
        signal = b[i] * signal + (c[i] - a[i] * b[i]) * np.eye(n + 1)[i]
    M[n] = signal
    return M


def second_order_moments(function, z, P):
    """The mean, covariance and Jacobian, from differences of fourth order."""

    def slope(g):
        def at(v):
            steps = 2e-3 * np.eye(len(v))
            rises = (8 * (g(v + h) - g(v - h)) - g(v + 2 * h) + g(v - 2 * h) for h in steps)
            return np.stack(list(rises), axis=-1) / 24e-3

        return at

    F, G = slope(function)(z), slope(slope(function))(z) @ P
    curved = np.einsum("iab,jba->ij", G, G) / 2
    return function(z) + np.einsum("iaa->i", G) / 2, F @ P @ F.T + curved, F


@pytest.mark.parametrize(
    ("form", "n", "m", "dt", "discretization", "at_input"),
    [
        ("direct", 2, 1, 0.02, "exact", False),
        ("direct", 2, 2, 1.5, "exact", True),
        ("direct", 3, 1, 0.3, "euler", False),
        ("cascade", 3, 2, 0.7, "exact", True),
        ("cascade", 3, 1, 0.1, "exact", False),
        ("factored", 2, 2, 0.4, "exact", True),
        ("factored", 1, 0, 0.4, "exact", False),
    ],
)
def test_a_step_is_that_of_a_dense_second_order_filter(form, n, m, dt, discretization, at_input):
    rng = np.random.default_rng(n + m)
    size = 2 * n + m - 1 if form == "cascade" else n + m + 1
    z = np.append(rng.standard_normal(n + 1), rng.uniform(0.5, 2, size))
    root = 0.1 * rng.standard_normal((len(z), len(z)))
    P, y, u = root @ root.T, 0.3, 0.8
    estimator = ps.TransferFunctionEstimator(
        n, m, dt=dt, form=form, discretization=discretization, initial=z[n + 1 :], R=0.05
    )
    state = {"mean": z, "covariance": P, "noise_samples": 1, "offset_at_input": at_input}
    estimator._restore(estimator._snapshot() | state)
    estimator.step(y, u)

    def signals(v):
        return np.append(v[:n], u - at_input * v[n])

    def h(v):
        return realization(form, n, m, v[n + 1 :])[n:] @ signals(v) + (not at_input) * v[n]

    def f(v):
        M = dt * realization(form, n, m, v[n + 1 :]) * (np.arange(n + 1) < n)[:, None]
        E = np.eye(n + 1) + M if discretization == "euler" else scipy.linalg.expm(M)
        return np.append(E[:n] @ signals(v), v[n:])

    predicted, S, H = second_order_moments(h, z, P)
    gain = P @ H.T / (S + 0.05)
    z, P, _ = second_order_moments(f, z + gain @ (y - predicted), P - gain @ H @ P)
    assert_allclose(estimator._snapshot()["mean"], z, rtol=1e-7, atol=1e-8)
    assert_allclose(estimator._snapshot()["covariance"], P, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("Q", [np.zeros((2, 2)), np.array([[4e-4, 1e-4], [1e-4, 1e-4]])])
@pytest.mark.filterwarnings("ignore:.*in doubt")
def test_eulers_rule_is_the_general_second_order_filter_on_the_papers_equations(Q):
    y, u = experiment(0, 200)
    noise = scipy.linalg.block_diag(Q, np.zeros((4, 4)))

    def f(z, u):
        x1, x2, a1, a2, b1, b2 = z
        return [x1 + 0.1 * (u[0] - a1 * x1 - a2 * x2), x2 + 0.1 * x1, a1, a2, b1, b2]

    model = ps.NonlinearModel(
        f, lambda z, u: [z[4] * z[0] + z[5] * z[1]], n_states=6, n_inputs=1, dt=0.1, Q=noise, R=0.01
    )
    general = ps.SecondOrderFilter(model, [0, 0, *1.3 * EXAMPLE], [0, 0, 1, 1, 1, 1]).filter(y, u)
    estimator = ps.TransferFunctionEstimator(
        2, dt=0.1, discretization="euler", initial=1.3 * EXAMPLE, P0=1, R=0.01, Q=Q
    )
    estimator._restore(estimator._snapshot() | {"vague_variances": np.zeros(3)})
    history = estimator.run(y, u)
    assert_allclose(history.theta, general.x[:, 2:], rtol=1e-9)
    assert_allclose(history.std, general.std[:, 2:], rtol=1e-9)


@pytest.mark.parametrize(
    ("form", "seed"), [("direct", 0), ("direct", 3), ("cascade", 1), ("factored", 2)]
)
def test_every_form_starts_itself_and_matches_the_offline_fit(form, seed):
    y, u = experiment(seed)
    offline = ps.fit_transfer_function(ps.Record(y, u, dt=0.1), 2)
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, form=form)
    estimator.run(y + 300, u - 40)
    assert estimator.ready
    assert (np.abs(coefficients(estimator) - offline.parameters) < offline.std).all()
    assert (np.abs(estimator.theta - IN_FORM[form]) < 3.5 * estimator.std).all()
    assert_allclose(estimator.noise_variance, 0.01, rtol=0.15)
    assert_allclose(estimator.model.simulate(u - 40, dt=0.1)[50:, 0], y[50:] + 300, atol=0.45)
    assert not len(estimator.surplus)
    if form == "direct":
        assert_allclose(estimator.std, offline.std, rtol=0.25)


@pytest.mark.parametrize(
    ("form", "num", "den"),
    [
        ("direct", [1, 4], [1, 0.2, 4]),
        ("direct", [2], [1, 1, 0]),
        ("direct", [1, 3], [1, 1]),
        ("direct", [1, 8, 12], [1, 3, 11, 9]),
        ("cascade", [2, 4, -30], [1, 9, 20, 12]),
        ("cascade", [12], [1, 9, 20, 12]),
        ("factored", [-2, 3], [1, 2, 1]),
    ],
)
@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_other_plants(form, num, den, noise):
    y, u = experiment(1, 1500, noise, num, den)
    y[np.random.default_rng(0).random(len(y)) < 0.1] = np.nan
    estimator = ps.TransferFunctionEstimator(len(den) - 1, len(num) - 1, dt=0.1, form=form)
    estimator.run(y, u)
    assert estimator.ready
    if not noise:
        assert_allclose(coefficients(estimator), den[1:] + num, rtol=1e-4, atol=1e-6)
        return
    offline = ps.fit_transfer_function(
        ps.Record(y, u, dt=0.1), len(den) - 1, len(num) - 1, integrator=False
    )
    assert (np.abs(coefficients(estimator) - (den[1:] + num)) < 4 * offline.std).all()


@pytest.mark.parametrize(("time", "gain"), [(1e-6, 1e9), (1e5, 1e-12)])
def test_units_do_not_matter(time, gain):
    y, u = experiment(0, 500, 0.03)
    plain = ps.TransferFunctionEstimator(2, dt=0.1).run(y, u)
    scaled = ps.TransferFunctionEstimator(2, dt=0.1 * time).run(gain * y, u)
    units = np.array([1, 1 / time, gain, gain / time]) / time
    assert_allclose(scaled.theta / units, plain.theta, rtol=1e-5)
    assert_allclose(scaled.std / units, plain.std, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"R": 0.01, "P0": 4.0}])
@pytest.mark.parametrize("form", IN_FORM)
def test_a_guess_runs_at_once_from_a_moving_plant(form, options):
    y, u = experiment(3, 3000)
    initial = np.multiply(IN_FORM[form], [1.3, 0.7, 1.3, 0.7])
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, form=form, initial=initial, **options)
    assert estimator.ready
    estimator.run(y[104:], u[104:])
    assert_allclose(coefficients(estimator), EXAMPLE, rtol=0.2)
    assert_allclose(estimator.noise_variance, 0.01, rtol=0.15)


@pytest.mark.parametrize("initial", [None, 1.1])
@pytest.mark.parametrize(
    ("num", "tenths"), [([3, 6], 4), ([3, 6], 10), ([1, 3, 6], 37), ([3, 6], 3000)]
)
@pytest.mark.filterwarnings("ignore:.*in doubt")  # while a guess settles
def test_a_known_dead_time_is_exact(num, tenths, initial):
    u, truth = held_noise(np.random.default_rng(0), 1200), np.array([5, 4, *num])
    y = sampled_response(num, [1, 5, 4], u, 0.1, tenths)
    y, u = y[53:] + 1e-4 * np.random.default_rng(1).standard_normal(1147), u[53:]
    estimator = ps.TransferFunctionEstimator(
        2, len(num) - 1, dt=0.1, delay=tenths / 100, initial=initial and initial * truth
    )
    for rows in np.array_split(np.arange(len(y)), 7):
        estimator.run(y[rows], u[rows])
        estimator = pickle.loads(pickle.dumps(estimator))
    assert estimator.status == "ready"
    assert_allclose(estimator.theta, truth, rtol=2e-3)
    assert estimator.model.delay == tenths / 100


def test_process_noise_gives_what_maximum_likelihood_does():
    rng = np.random.default_rng(0)
    u, Q = held_noise(rng, 3000), np.diag([1e-3, 0])

    def build(theta):
        plant = ps.StateSpace([-theta[:2], [1, 0]], [1, 0], theta[2:], dt=0).discretize(0.1)
        return plant.replace(Q=Q, R=0.03**2)

    truth, x, y = build(EXAMPLE), np.zeros(2), 0.03 * rng.standard_normal(3000)
    for k in range(3000):
        y[k] += truth.C[0] @ x
        x = truth.A @ x + truth.B[:, 0] * u[k] + np.sqrt(np.diag(Q)) * rng.standard_normal(2)
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, Q=Q)
    estimator.run(y, u)
    offline = ps.fit_parameters(build, EXAMPLE, ps.Record(y, u, dt=0.1))
    assert estimator.status == "ready"
    # The likelihood also learns the numerator from the size of the noise that passes through it.
    assert (abs(estimator.theta - offline.parameters) < estimator.std).all()
    assert (0.9 * offline.std < estimator.std).all()
    assert (estimator.std < 1.5 * offline.std).all()
    # R is what Q leaves of the errors' variance of 0.0107, which 1,000 samples give to 0.0005.
    assert_allclose(estimator.noise_variance, 0.03**2, atol=5e-4)


def test_a_vague_guess_starts_itself_and_a_spike_does_no_harm():
    y, u = experiment(0, 1000, 0.03)
    y[700] = 1e6
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, initial=np.ones(4), P0=100)
    assert not estimator.ready
    assert_allclose(estimator.run(y, u).theta[-1], EXAMPLE, rtol=0.1)
    assert_allclose(estimator.noise_variance, 0.03**2, rtol=0.2)


def test_eulers_rule_converges_to_the_model_that_it_samples_exactly():
    y, u = experiment(0, noise=0.001)
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, discretization="euler")
    estimator.run(y, u)
    assert_allclose(estimator.model.poles, np.expm1([-0.4, -0.1]) / 0.1, rtol=0.005)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_drift_follows_a_gain_that_doubles(level):
    rng = np.random.default_rng(0)
    u, gain = held_noise(rng, 6000) + level, np.interp(np.arange(6000), [1000, 4000], [1, 2])
    y = gain * sampled_response([3, 6], [1, 5, 4], u, 0.1) + 0.05 * rng.standard_normal(6000)
    history = ps.TransferFunctionEstimator(2, dt=0.1, drift=[0, 0, 1e-4, 4e-4]).run(y, u)
    truth = EXAMPLE * np.column_stack([np.ones((6000, 2)), gain, gain])
    assert np.abs(history.theta / truth - 1)[1000:].max() < 0.25
    assert np.mean(np.abs(history.theta - truth)[1000:] < 2 * history.std[1000:]) > 0.8
    assert_allclose(history.theta[-1], truth[-1], rtol=0.12)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_idling_neither_delays_the_start_nor_winds_up(noise):
    rng = np.random.default_rng(0)
    u = np.concatenate(
        [np.zeros(3000), held_noise(rng, 500), np.zeros(80_000), held_noise(rng, 2000)]
    )
    y = sampled_response([3, 6], [1, 5, 4], u, 0.1) + noise * rng.standard_normal(len(u))
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, drift=1e-4)
    estimator.run(y[:3400], u[:3400])
    assert estimator.ready
    assert estimator.run(y[3400:], u[3400:]).std.max() < 4
    assert_allclose(estimator.theta, EXAMPLE, rtol=0.25)


def test_a_surplus_pair_is_reported_and_leaves_the_response_right():
    estimator = ps.TransferFunctionEstimator(3, dt=0.1)
    estimator.run(*experiment(0, 3000, 0.03))
    assert estimator.ready
    assert len(estimator.surplus) == 1
    s = 1j * np.array([0.1, 1, 10])
    response = estimator.model.frequency_response(s.imag).ravel()
    assert_allclose(response, (3 * s + 6) / (s * s + 5 * s + 4), rtol=0.02)


def test_start_up_says_what_it_waits_for():
    estimator = ps.TransferFunctionEstimator(2, dt=0.1)
    estimator.run(*experiment(0, 30))
    assert np.isinf(estimator.std).all()
    with pytest.raises(ValueError, match="too few samples"):
        _ = estimator.model
    estimator.reset()
    with pytest.warns(ps.IdentificationWarning, match="has not changed"):
        estimator.run(np.ones(1000), np.ones(1000))
    estimator.reset()
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        estimator.run(*steady_sine(1000))
    with pytest.warns(ps.IdentificationWarning, match="provisional"):
        _ = estimator.model
    real = ps.TransferFunctionEstimator(2, 0, dt=0.1, form="factored")
    with pytest.warns(ps.IdentificationWarning, match="complex poles"):
        real.run(*experiment(0, 1000, 0.01, [4], [1, 0.8, 4]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_zeros": 3}, "n_zeros"),
        ({"n_poles": 11}, "n_poles"),
        ({"n_poles": 1, "form": "cascade"}, "cascade"),
        ({"form": "modal"}, "form"),
        ({"discretization": "tustin"}, "discretization"),
        ({"dt": 0}, "dt"),
        ({"P0": 1}, "needs one"),
        ({"initial": [1, 2, 3]}, r"initial must have shape \(4,\)"),
        ({"initial": ps.TransferFunction(1, [1, 1], dt=0)}, "2 pole"),
        ({"initial": ps.TransferFunction([1, 1], [1, 1, 9], dt=0), "form": "factored"}, "real"),
        ({"drift": [1, 2]}, "drift"),
        ({"Q": [1, 2, 3]}, "Q must be"),
        ({"delay": -1}, "delay"),
        ({"delay": 1e300}, "delay.* at most 50000;"),
        ({"initial": ps.TransferFunction(1, [1, 2, 1], dt=0, delay=1)}, "pass that as delay"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.TransferFunctionEstimator(**{"n_poles": 2, "dt": 0.1} | options)


def test_a_poor_guess_that_misleads_the_filter_is_reported():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 400), 5)
    y = ps.TransferFunction([3, 6], [1, 5, 4], dt=0).simulate(u, dt=0.1)[:, 0]
    y = y + 0.1 * rng.standard_normal(len(u))
    with pytest.warns(ps.IdentificationWarning, match="initial was too far off"):
        history = ps.TransferFunctionEstimator(2, dt=0.1, initial=[1, 1, 1, 1]).run(y, u)
    assert abs(history.theta[-1, 1] - 4) > 10 * history.std[-1, 1]
    ps.TransferFunctionEstimator(2, dt=0.1, initial=[6.5, 2.8, 3.9, 4.2]).run(y, u)
