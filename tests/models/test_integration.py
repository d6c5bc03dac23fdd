"""Implicit steps, the warnings about explicit ones, and Ctrl-C within a step."""

import functools
import pickle
import signal
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import gammainc
from support import c_exports

import pysysid as ps
from pysysid._native import function as native

KINDS = [ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter]
CURE = "substeps.*method='implicit'"


def robertson(x, u):
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [back - slow, slow - back - fast, fast]


def reactor(x, u):
    """Seborg's stirred tank, in mol/L, kelvin and minutes. The input is the coolant."""
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def make(f, n, m=0, h=lambda x, u: x, **options):
    return ps.NonlinearModel(f, h, n_states=n, n_inputs=m, **{"dt": 0, "Q": 0, "R": 1} | options)


def radau(f, x0, t, u=lambda t: ()):
    options = {"t_eval": t, "rtol": 1e-7, "atol": 1e-13}
    return solve_ivp(lambda s, x: f(x, u(s)), t[[0, -1]], x0, "Radau", **options).y.T


START, COOLANT = [0.877, 324.5], np.full(60, 305.0)


@functools.cache
def ignitions():
    return radau(reactor, START, 0.1 * np.arange(60), lambda t: [305.0])


def sampled_reactor(**options):
    settings = {"dt": 0.1, "continuous": True, "Q": [1e-8, 1e-4], "R": 0.25}
    return make(reactor, 2, 1, lambda x, u: x[1], **settings | options)


@functools.cache
def nine_decades():
    t = np.append(0, np.logspace(-3, 6, 28))
    return t, radau(robertson, [1, 0, 0], t)


@pytest.mark.parametrize("kind", KINDS)
def test_robertsons_reaction_over_nine_decades(kind):
    t, truth = nine_decades()
    model = make(robertson, 3, h=lambda x, u: x[2], R=1e-6, method="implicit")
    assert_allclose(model.simulate_states(x0=[1, 0, 0], t=t), truth, rtol=1e-4)
    y = truth[:, 2] + 1e-3 * np.random.default_rng(0).standard_normal(len(t))
    flt = kind(model, [0.97, 0, 0], [0.03**2, 0, 0])
    assert_allclose(flt.filter(y, t=t).x[-8:], truth[-8:], rtol=3e-3)
    assert_allclose(flt.smooth(y, t=t).x, truth, rtol=3e-3, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_reactor_is_followed_through_ignition(kind):
    model, truth = sampled_reactor(method="implicit"), ignitions()
    assert_allclose(model.simulate_states(COOLANT, START), truth, rtol=1e-4)
    y = truth[:, 1] + 0.5 * np.random.default_rng(0).standard_normal(60)
    flt = kind(model, [0.85, 325], [0.03**2, 1])
    for result in (flt.filter(y, COOLANT), flt.smooth(y, COOLANT)):
        error = result.x - truth
        assert (abs(error) < 4 * np.sqrt(result.P.diagonal(0, 1, 2))).all()
        assert np.sqrt(np.mean(error[30:, 0] ** 2)) < 0.005


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("speed", "hold"), [(30.0, "zero"), (30.0, "smooth"), (3e3, "zero"), (1e8, "linear")]
)
def test_a_stiff_linear_model_filters_as_its_exact_sampling_does(kind, hold, speed):
    A, B = np.array([[-speed, speed], [-1.0, -0.5]]), np.array([[0.0], [1.0]])
    noises = {"Q": [0.1 * speed, 0.2], "R": 0.05}
    model = make(lambda x, u: A @ x + B @ u, 2, 1, lambda x, u: x[0], method="implicit", **noises)
    exact = ps.StateSpace(A, B, [[1.0, 0]], dt=0, **noises)
    t = np.cumsum(np.random.default_rng(0).uniform(0, 0.6, 12))
    record = ps.Record(np.cos(t), np.sin(t), t=t, hold=hold)
    for verb in ("filter", "smooth"):
        got = getattr(kind(model, [1, 0], 1), verb)(record)
        wanted = getattr(ps.KalmanFilter(exact, [1, 0], 1), verb)(record)
        assert_allclose(got.x, wanted.x, atol=1e-4)
        assert_allclose(got.P, wanted.P, rtol=1e-3, atol=1e-6)


def counted(f, n, **options):
    """An implicit model that is called back, and a list that grows with every call."""
    calls = []
    model = make(lambda x, u: calls.append(1) or f(x), n, method="implicit", trace=False, **options)
    return model, calls


@pytest.mark.parametrize("end", [0.01, 10])
def test_a_chain_of_lags_leaves_rest_in_few_steps(end):
    def chain(x, u=None):
        return np.append(1, x[:-1]) - x

    x = make(chain, 24, method="implicit").simulate_states(t=[0, end])
    assert_allclose(x[1], gammainc(np.arange(1, 25), end), rtol=1e-4)
    model, calls = counted(chain, 5)
    model.simulate_states(t=[0, end])
    assert len(calls) < 80_000  # with no move assumed, it takes 250,000


def test_a_tiny_seed_that_grows_from_zero_keeps_its_digits():
    model = make(lambda x, u: (1e-10 + x) * (1 - x), 1, method="implicit")
    growth = np.exp(23 * (1 + 1e-10))
    exact = 1e-10 * (growth - 1) / (1 + 1e-10 * growth)
    assert_allclose(model.simulate_states(t=[0, 23])[1], exact, rtol=1e-3)


def test_a_covariance_follows_a_fast_oscillation_but_not_a_fast_decay():
    work = {}
    for name, A in {"decay": [[-300, 300], [-1, -0.5]], "ring": [[-0.5, 30], [-30, -0.5]]}.items():
        model, calls = counted(np.array(A).dot, 2, dt=1, continuous=True)
        calls.clear()
        assert_allclose(model.jacobians([0, 0])[0], expm(np.array(A)), atol=1e-3)
        work[name] = len(calls)
    assert work["decay"] < work["ring"] / 8


@pytest.mark.parametrize("trace", [True, False])
def test_derivatives_are_those_of_the_steps(trace):
    """With steps so short that none is halved, the map is smooth enough to difference."""
    model = sampled_reactor(method="implicit", substeps=20, dt=0.02, trace=trace)
    x, u, moves = np.array([0.3, 380.0]), np.array([300.0]), np.diag([1e-5, 1e-3])
    step = model._functions(2)[0]
    jacobian, hessian = step.derivatives(x, u)
    slopes = [(model.f(x + d, u) - model.f(x - d, u)) / (2 * d.sum()) for d in moves]
    bends = [
        (step.derivatives(x + d, u)[0] - step.derivatives(x - d, u)[0]) / (2 * d.sum())
        for d in moves
    ]
    assert_allclose(jacobian, np.transpose(slopes), rtol=1e-7)
    packed = [bends[j][i, k] for i in range(2) for j in range(2) for k in range(j + 1)]
    assert_allclose(hessian, packed, rtol=1e-6 if trace else 1e-3)


@pytest.mark.parametrize(
    "noise", [{"Q": [0.01, 0.1]}, {"Q": lambda x, u: 0.1 * x**2, "input_cov": 0.05}]
)
def test_curvature_with_noise_along_the_flow_matches_the_explicit_method(noise):
    model = make(lambda x, u: [x[1], u[0] - np.sin(x[0]) - x[1] ** 3], 2, 1, substeps=16, **noise)
    explicit, implicit = (
        ps.SecondOrderFilter(model.replace(method=method), [1, 0.5], 0.3).forecast(
            4, np.ones(4), dt=0.4
        )
        for method in ("rk4", "implicit")
    )
    assert_allclose(implicit.x, explicit.x, atol=1e-6)
    assert_allclose(implicit.P, explicit.P, atol=1e-6)


@pytest.mark.parametrize(
    ("f", "x0", "end", "expected"),
    [
        (lambda x, u: [x[1], -x[0]], [1, 0], 100, [np.cos(100), -np.sin(100)]),
        (lambda x, u: -np.sqrt(np.maximum(x, 0)), [1], 3, [0]),
        (lambda x, u: 1 - np.sqrt(x), [0], 50, [1]),
        (lambda x, u: -2 - np.sign(x), [1], 2, [-5 / 3]),
        (lambda x, u: 0.5 - np.tanh(1e6 * x), [1], 4, [0]),
        (lambda x, u: [x[1], 9.81 - 1e3 * x[0] - 50 * x[1]], [1, 0], 1e4, [9.81e-3, 0]),
        (lambda x, u: 1 - np.exp(1e3 * x), [0.01], 1e3, [0]),
    ],
    ids=["undamped", "emptying", "filling", "jump", "friction", "at rest", "cancelling"],
)
def test_awkward_rates(f, x0, end, expected):
    x = make(f, len(x0), method="implicit").simulate_states(x0=x0, t=[0, end / 2, end])
    assert_allclose(x[-1], expected, atol=1e-4)


@pytest.mark.parametrize("f", [lambda x, u: x * x, lambda x, u: 1e6 * x, lambda x, u: np.log(-x)])
def test_growth_is_not_damped_away(f):
    model = make(f, 1, method="implicit").discretize(2.0)
    with pytest.raises(ps.NumericalError, match="not finite at step 1"):
        model.simulate(x0=[1], steps=2)
    assert np.isnan(model.f([1]))
    with pytest.raises(ps.NumericalError, match="cannot be integrated"):
        model.jacobians([1])
    ekf = ps.ExtendedKalmanFilter(model, [1], 1)
    with pytest.raises(ps.NumericalError, match="not finite"):
        ekf.predict()
    assert ekf.x == 1


def test_the_hermite_filter_takes_implicit_steps():
    model = make(lambda x, u: -x - x**3, 1, dt=0.3, continuous=True, Q=0.05, R=0.1, substeps=16)
    explicit, implicit = (
        ps.HermiteFilter(model.replace(method=method), [0.5], 0.1).filter(np.sin(np.arange(5))).x
        for method in ("rk4", "implicit")
    )
    assert_allclose(implicit, explicit, atol=1e-5)


def test_the_method_is_kept(tmp_path):
    model = make(reactor, 2, 1, method="implicit").discretize(0.1)
    ps.save(model, tmp_path / "model.json")
    for copy in (ps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy.method == "implicit" and "method='implicit'" in repr(copy)
        assert_array_equal(copy.simulate(COOLANT, START), model.simulate(COOLANT, START))


@c_exports.needs_compiler
def test_an_export_takes_the_same_implicit_steps(tmp_path):
    model = sampled_reactor(method="implicit")
    ekf = ps.ExtendedKalmanFilter(model, START, [1e-4, 1])
    case = c_exports.Case(ekf, ignitions()[:, 1:], COOLANT[:, None])
    ps.export_c(ekf, tmp_path, name="tank")
    c_exports.write_runner(tmp_path, {"tank": case})
    c_exports.assert_agrees(c_exports.build(tmp_path, "-O0"), "tank", case)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "radau"}, "method must be"),
        ({"method": "implicit", "dt": 1}, "method applies only"),
        ({"substeps": 100_001}, "substeps must be at most 100000"),
        ({"substeps": 2**64}, "substeps must be at most 100000"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        make(robertson, 3, **options)


def runs(model):
    record = ps.Record(ignitions()[:, 1], COOLANT, dt=0.1)
    ekf = ps.ExtendedKalmanFilter(model, START, [1e-4, 1])
    return {
        "simulate": lambda: model.simulate(COOLANT, START),
        "compare": lambda: ps.compare(model, record, x0=START),
        "filter": lambda: ekf.filter(record),
        "means": lambda: ekf.filter(record, keep="means"),
        "smooth": lambda: ekf.smooth(record),
    }


@pytest.mark.parametrize("verb", ["simulate", "compare", "filter", "means", "smooth"])
def test_long_steps_are_named_and_short_ones_are_not(verb):
    with pytest.warns(ps.IdentificationWarning, match=f"is wrong by.*{CURE}"):
        runs(sampled_reactor(substeps=8))[verb]()
    runs(sampled_reactor(substeps=32))[verb]()


@pytest.mark.parametrize(("length", "spread"), [(2, 2), (60, 4), (1000, 8)])
def test_the_steps_that_are_checked(length, spread):
    x = np.random.default_rng(length).standard_normal((length, 3))
    extremes = [pick(v, 0) for v in (x[:-1], np.diff(x, axis=0)) for pick in (np.argmin, np.argmax)]
    even = np.arange(spread) * (length - 2) // (spread - 1)
    assert_array_equal(native.telling_rows(x), np.union1d(extremes, even))


@pytest.mark.parametrize("dt", [0, 1])
def test_divergence_names_the_cure(dt):
    model = make(lambda x, u: -1e12 * x, 1, dt=dt, continuous=True)
    ekf, record = ps.ExtendedKalmanFilter(model, [1], 1), ps.Record(np.full(20, np.nan), dt=1)
    with pytest.raises(ps.NumericalError, match=CURE):
        model.simulate(record, [1])
    with pytest.raises(ps.NumericalError, match=CURE):
        ekf.filter(record)
    with pytest.raises(ps.NumericalError, match=CURE):
        ekf.step(np.nan, dt=None if dt else 1)


@pytest.mark.parametrize("substeps", [1, 3, 4])
@pytest.mark.parametrize(
    ("f", "x0", "dt"),
    [
        (lambda x, u: [x[1], 9.81 - 7 * x[0] - x[1]], [9.81 / 7 + 1e-15, 0], 0.3),
        (lambda x, u: [x[1], u[0] - np.sin(x[0]) - 0.2 * np.sign(x[1])], [2, 0], 0.01),
        (lambda x, u: [u[0] - x[0], 0], [1, 5], 0.5),
        (
            lambda x, u: [
                10 * (x[1] - x[0]),
                x[0] * (28 - x[2]) - x[1],
                x[0] * x[1] - 8 / 3 * x[2],
            ],
            [1, 1, 1],
            0.01,
        ),
    ],
    ids=["at rest", "dry friction", "coarse", "chaos"],
)
def test_sound_models_give_no_warning(f, x0, dt, substeps):
    model = make(f, len(x0), 1, dt=dt, continuous=True, substeps=substeps, Q=1e-4, R=1e-2)
    rng = np.random.default_rng(0)
    u = 0.3 * rng.standard_normal(3000)
    y = model.simulate(u, x0)
    ps.ExtendedKalmanFilter(model, x0, 0.01).filter(y + 0.1 * rng.standard_normal(y.shape), u)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no interval timer")
@pytest.mark.parametrize(
    "options", [{"dt": 1}, {"dt": 0}, {"dt": 1, "method": "implicit"}], ids=str
)
def test_ctrl_c_stops_one_long_step(options):
    def slow(x, u):
        return functools.reduce(lambda a, _: np.sin(a), range(1000), x)

    model = make(slow, 1, continuous=True, substeps=100_000, **options)
    ukf, record = ps.UnscentedKalmanFilter(model, [1], 0.1), ps.Record(np.zeros(3), dt=1)
    calls = [
        lambda: model.simulate(record, [1]),
        lambda: ukf.filter(record, advance=True),
        lambda: ukf.predict(dt=None if model.dt else 1.0),
    ]
    if model.dt:
        calls.append(lambda: ukf.filter_many(np.zeros((2, 3)), workers=2))
    # A single step keeps the GIL, so the signal comes from the system's timer and not a thread.
    began, before = time.process_time(), signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for call in calls:
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.03)
                call()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert ukf.x == 1 and time.process_time() - began < 2  # one step takes ten seconds
