"""The Hermite filter's verbs, storage and refusals, and the inputs that break other libraries."""

import copy
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from support.hermite_quadrature import assert_same

import pysysid as ps

NOISE = ps.HermiteDensity([0, 0], 0.2, {(3, 0): 0.03, (1, 2): 0.02})


@pytest.fixture(params=["fused", "series"])
def method(request):
    return request.param


@pytest.fixture(params=["fused", "series", "nodes"])
def linear(request):
    """Makes filters of linear models: by each method, and with f in disguise, by quadrature."""

    def make(A=1, C=None, x0=0, P0=1, Q=1, R=1):
        model = ps.StateSpace(A, C=C, dt=1, Q=Q, R=R)
        if request.param != "nodes":
            return ps.HermiteFilter(model, x0, P0, method=request.param)
        A, C = model.A, model.C
        f, h = (lambda x, u: np.maximum(A @ x, -1e300)), (lambda x, u: C @ x)
        return ps.HermiteFilter(ps.NonlinearModel(f, h, n_states=len(A), dt=1, Q=Q, R=R), x0, P0)

    return make


def driven(**options):
    model = ps.NonlinearModel(
        lambda x, u: [0.5 * x[0] + 0.1 * x[1] ** 2 + u[0], 0.3 * x[0]],
        lambda x, u: [x[0] + u[0], u[0] * x[1]],
        n_states=2,
        n_inputs=1,
        dt=0.5,
        Q=0.2,
        R=0.3,
    )
    return ps.HermiteFilter(model, [0, 0], 0.5, **{"process_noise": NOISE} | options)


def record(length=12):
    rng = np.random.default_rng(0)
    y, u = 0.5 * rng.standard_normal((length, 2)), 0.5 * rng.standard_normal(length)
    y[3], y[5, 0] = np.nan, np.nan
    return y, u


def scalar(f, h=lambda x, u: x, **options):
    return ps.NonlinearModel(f, h, **{"n_states": 1, "dt": 1, "Q": 1, "R": 1} | options)


def test_partly_missing_row(linear):
    filter = linear(np.eye(2), x0=[0, 0], R=[[1, 0.5], [0.5, 1]])
    filter.correct([2, np.nan])
    np.testing.assert_allclose(filter.x, [1, 0])
    np.testing.assert_allclose(filter.P, np.diag([0.5, 1]))
    assert filter.loglik == pytest.approx(-2.265512, abs=1e-6)


def test_timing_of_the_prior(linear):
    result = linear(2, x0=1).filter([0])
    assert (result.x.item(), result.P.item()) == pytest.approx((0.5, 0.5))
    assert linear(2, x0=1).step(0) == pytest.approx([0.5])


def test_exact_sensor(linear):
    filter = linear([[1, 1], [0, 1]], [1, 0], x0=[0, 0], Q=0, R=0)
    filter.correct(3)
    assert (filter.x.tolist(), filter.P.tolist()) == ([3, 0], [[0, 0], [0, 1]])
    filter.predict()
    np.testing.assert_allclose(filter.P, np.ones((2, 2)))
    np.testing.assert_allclose(filter.step(5), [5, 2])
    np.testing.assert_allclose(filter.step(7), [7, 2])
    np.testing.assert_allclose(filter.P, 0, atol=1e-20)
    assert filter.fallbacks == 0
    with pytest.raises(ps.NumericalError, match=r"step 3: .*contradicts"):
        filter.step(10)


@pytest.mark.parametrize("P0", [1e17, 1e30])
def test_vague_prior(linear, P0):
    result = linear(Q=0, P0=P0).filter([5, 7])
    assert (result.x[1].item(), result.P[1].item()) == pytest.approx((6, 0.5))
    moving = linear([[1, 1], [0, 1]], [1, 0], [0, 0], min(P0, 1e20), Q=0).filter([1, 2, 3])
    np.testing.assert_allclose(moving.x[2], [3, 1], rtol=1e-4)
    np.testing.assert_allclose(moving.P[2], [[5 / 6, 1 / 2], [1 / 2, 1 / 2]], rtol=1e-4)


def test_tiny_units(linear):
    assert linear(P0=1e-12, R=1e-12).step(1e-6) == pytest.approx([5e-7], rel=1e-12, abs=0)


@pytest.mark.parametrize("unit", [2.0**-200, 2.0**200])
def test_units_do_not_matter(unit, method):
    def run(s):
        model = scalar(lambda x, u: 0.3 * x * x / s, Q=0.1 * s * s, R=0.2 * s * s)
        filter = ps.HermiteFilter(model, 0, s * s, method=method)
        return filter.filter(s * np.array([0.3, 1, 4, np.nan, -1]))

    scaled, plain = run(unit), run(1.0)
    np.testing.assert_allclose(scaled.x / unit, plain.x, rtol=1e-12)
    assert scaled.density(-1).coefficients == pytest.approx(dict(plain.density(-1).coefficients))


def test_angle_wrap(method):
    model = scalar(lambda x, u: x, angles=[0])
    result = ps.HermiteFilter(model, np.radians(178), 1, method=method).filter(np.radians([-176]))
    assert np.degrees(result.x.item()) % 360 == pytest.approx(181)
    assert np.degrees(result.innovation.item()) == pytest.approx(6)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copying(linear, duplicate):
    original = linear(Q=0)
    original.correct(2)
    twin = duplicate(original)
    twin.correct(4)
    assert (twin.x.item(), twin.P.item()) == pytest.approx((2, 1 / 3))
    assert (original.x.item(), original.P.item()) == pytest.approx((1, 0.5))


def test_an_exact_sensor_on_a_nonlinear_state_needs_no_fallback():
    model = ps.NonlinearModel(
        lambda x, u: [np.sin(x[1]), 0.8 * x[1] + 0.2 * x[0]],
        lambda x, u: [x[0] + 0.3 * x[1]],
        n_states=2,
        dt=1,
        Q=0.3,
        R=0,
    )
    y = 0.5 * np.random.default_rng(0).standard_normal(30)
    exact = ps.HermiteFilter(model, [0, 0], 1).filter(y)
    nearly = ps.HermiteFilter(model.replace(R=1e-10), [0, 0], 1).filter(y)
    assert not exact.fell_back.any()
    np.testing.assert_allclose(exact.x @ [1, 0.3], y, atol=1e-13)
    np.testing.assert_allclose(exact.x, nearly.x, atol=1e-5)


def test_steps_records_and_many_series_agree_to_the_bit(method):
    filter, (y, u) = driven(method=method), record()
    result = filter.filter(ps.Record(y, u, dt=0.5))
    many = filter.filter_many([y[::-1], y, y], [u, u, u], keep="all", workers=1)
    for k in range(len(y)):
        assert np.array_equal(filter.density.mean, result.x_pred[k])
        assert np.array_equal(filter.P, result.P_pred[k])
        filter.correct(y[k], u[k])
        assert_same(filter.density, result.density(k), 0)
        assert_same(filter.density, many.density(k, series=1), 0)
        filter.predict(u[k])
    assert filter.loglik == result.loglik == many.loglik[2]
    assert np.array_equal(many.order[1], result.order)

    ahead = filter.x
    filter.reset()
    assert (filter.loglik, filter.x.tolist()) == (0, [0, 0])
    filter.filter(y[:5], u[:5], advance=True, keep="loglik")
    assert np.array_equal(filter.filter(y[5:], u[5:], advance=True).x, result.x[5:])
    assert np.array_equal(filter.x, ahead)
    assert filter.loglik == pytest.approx(result.loglik)


def test_what_a_result_keeps():
    filter, (y, u) = driven(), record()
    means = filter.filter(y, u, keep="means")
    assert means.P is None
    assert means.order.shape == means.fell_back.shape == (12,)
    assert filter.filter(y, u, keep="loglik").order is None
    assert filter.filter(y[:0], u[:0]).x.shape == (0, 2)
    with pytest.raises(ValueError, match='keep="all"'):
        means.density(0)
    result = pickle.loads(pickle.dumps(filter.filter(y, u)))
    assert {"x2_std", "order", "fell_back"} <= set(result.to_frame())
    with pytest.raises(IndexError, match="k must be"):
        result.density(12)
    with pytest.raises(ValueError, match="series"):
        result.density(0, series=0)


@pytest.mark.parametrize("order", [4, "auto"])
@pytest.mark.parametrize("halves", [0, 3, 4])
def test_a_saved_filter_resumes_to_the_bit(method, order, halves, tmp_path):
    filter, (y, u) = driven(method=method, order=order), record()
    for half in range(halves):
        filter.predict(u[half]) if half % 2 else filter.correct(y[half], u[half])
    ps.save(filter, tmp_path / "filter.json")
    for twin in (ps.load(tmp_path / "filter.json"), pickle.loads(pickle.dumps(filter))):
        assert (repr(twin), twin.loglik) == (repr(filter), filter.loglik)
        assert_same(twin.density, filter.density, 0)
        assert np.array_equal(twin.filter(y, u).P, filter.filter(y, u).P)
        twin.reset()
        assert twin.x.tolist() == [0, 0]


@pytest.mark.parametrize(
    "change",
    [
        {"order": 9},
        {"mean": [1]},
        {"factor": np.ones((2, 2))},
        {"coefficients": [1]},
        {"input": []},
    ],
)
def test_a_damaged_state_is_refused(change):
    fields = driven()._to_fields()
    with pytest.raises(ValueError, match=next(iter(change))):
        ps.HermiteFilter._from_fields(fields | {"state": fields["state"] | change})


def test_a_failed_call_changes_nothing(method):
    model = scalar(lambda x, u: 0.3 * x * x * u[0], n_inputs=1)
    filter, twin = (ps.HermiteFilter(model, 0, 1, method=method) for _ in range(2))
    for each in (filter, twin):
        each.step(1, 1)
    with pytest.raises(ps.NumericalError, match="step 1") as caught:
        filter.step(9, 1e308)
    assert caught.value.step == 1
    with pytest.raises(ps.NumericalError, match="step 2"):
        filter.filter([1, 1, 1], [1, 1, 1e308], advance=True)
    for y, u in ((np.inf, 1), (1, np.nan), ([1, 2], 1), (1, None)):
        with pytest.raises(ValueError, match=r"^[yu] "):
            filter.step(y, u)
    assert np.array_equal(filter.step(0.5, 1), twin.step(0.5, 1))
    assert filter.loglik == twin.loglik


def test_f_may_be_undefined_far_from_the_state():
    model = scalar(lambda x, u: 2 * np.sqrt(x), Q=0.1, R=0.5)
    clipped = model.replace(f=lambda x, u: 2 * np.sqrt(np.maximum(x, 0)))
    found, expected = (ps.HermiteFilter(m, 4, 2).filter([4, 4.5, 3]).x for m in (model, clipped))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(ps.NumericalError, match="not finite"):
        ps.HermiteFilter(model, 1, 1).predict()


def test_functions_that_are_called_back():
    broken, y = [], [1, 0, 2.0]

    def f(x, u):
        if broken:
            raise KeyError("from f")
        return [math.sin(x[0])]

    filter = ps.HermiteFilter(scalar(f, lambda x, u: 2 * x + 1, trace=False), 0, 1)
    traced = ps.HermiteFilter(scalar(lambda x, u: np.sin(x), lambda x, u: 2 * x + 1), 0, 1)
    np.testing.assert_allclose(filter.filter(y).x, traced.filter(y).x, atol=1e-9)
    broken.append(True)
    for call in (filter.predict, lambda: filter.filter(y)):
        with pytest.raises(KeyError, match="from f"):
            call()


def test_a_filter_in_use_refuses_a_second_caller():
    filters = []
    model = scalar(lambda x, u: [each.predict() for each in filters] or x, trace=False)
    filters.append(ps.HermiteFilter(model, 0, 1))
    with pytest.raises(RuntimeError, match="in use"):
        filters[0].predict()


def test_memory_does_not_grow_with_the_record():
    filter, y = ps.HermiteFilter(scalar(lambda x, u: np.sin(x)), 0, 1), np.zeros(100_000)
    tracemalloc.start()
    filter.filter(y, keep="loglik")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


@pytest.mark.parametrize(("n", "order"), [(7, 5), (8, 4), (11, 2), (40, "auto"), (1, 11)])
def test_past_the_limit_it_refuses_before_allocating(n, order):
    model = ps.StateSpace(np.eye(n), dt=1, Q=1, R=1)
    tracemalloc.start()
    with pytest.raises(ValueError, match="at most"):
        ps.HermiteFilter(model, np.zeros(n), 1, order=order)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


SINE = scalar(lambda x, u: np.sin(x))
SKEWED = ps.HermiteDensity(0, 1, {3: 0.03})
CORRELATED = ps.StateSpace(0.5, 2, dt=1, Q=1, R=1, S=0.5)


@pytest.mark.parametrize(
    "changes", [{}, {"S": None, "D": 1, "input_cov": 0.3}, {"A": np.arange(6.0)[:, None, None]}]
)
def test_correlated_and_time_varying_models_give_the_kalman_filter(changes, tmp_path):
    model, (y, u) = CORRELATED.replace(**changes), np.sin(np.arange(6.0)).reshape(2, 3)
    filter, kalman = ps.HermiteFilter(model, 1, 2), ps.KalmanFilter(model, 1, 2)
    for each in (filter, kalman):
        each.step(1, 1)
        each.correct(2, 1)
    ps.save(filter, tmp_path / "filter.json")
    filter = ps.load(tmp_path / "filter.json")
    for each in (filter, kalman):
        each.predict(1)
    assert (filter.loglik, filter.fallbacks) == (kalman.loglik, 0)
    assert_same(filter.density, ps.HermiteDensity(kalman.x, kalman.P), 0)
    assert np.array_equal(filter.forecast(3, u).y, kalman.forecast(3, u).y)
    result, expected = filter.filter(y, u), kalman.filter(y, u)
    assert result.order.tolist() == [2, 2, 2] and not result.fell_back.any()
    many = filter.filter_many([y], [u], keep="all")
    for density in (result.density(-1), many.density(2, series=0)):
        assert_same(density, ps.HermiteDensity(expected.x[2], expected.P[2]), 0)
    filter.reset()
    assert (filter.x, filter.P) == (1, 2)


def test_a_correlated_model_has_no_limit_on_its_states():
    model = ps.StateSpace(np.eye(12), dt=1, Q=1, R=1, S=np.eye(12) / 2)
    assert ps.HermiteFilter(model, np.zeros(12), 1).step(np.full(12, 2)) == pytest.approx(1)


def test_correct_needs_an_input_only_if_h_uses_it():
    model = scalar(lambda x, u: np.sin(x + u), n_inputs=1, R=1)
    filter = ps.HermiteFilter(model, 0, 1)
    filter.correct(2)
    assert filter.x == pytest.approx(1)
    with pytest.raises(ValueError, match="u is required"):
        ps.HermiteFilter(model.replace(h=np.add), 0, 1).correct(2)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (SINE.replace(h=lambda x, u: x * x, R=0), {}, ValueError, "R must be positive definite"),
        (SINE, {"measurement_noise": ps.StudentT(3, 0)}, ValueError, "positive definite"),
        (SINE, {"process_noise": ps.StudentT(2, 1)}, ValueError, "more than 2 degrees"),
        (SINE, {"process_noise": ps.StudentT(3, 1), "method": "series"}, ValueError, "fused"),
        (SINE.replace(bounds=[(0, 1)]), {}, ValueError, "bounds: use ParticleFilter"),
        (SINE.replace(Q=lambda x, u: x * x), {}, ValueError, "function of u alone"),
        (SINE, {"P0": None}, TypeError, "P0 is required"),
        (SINE, {"x0": SKEWED}, ValueError, "P0 must be None"),
        (SINE, {"x0": NOISE, "P0": None}, ValueError, "x0 must have 1 dimensions"),
        (SINE, {"x0": SKEWED, "P0": None, "order": 2}, ValueError, "that of the prior"),
        (CORRELATED, {"x0": SKEWED, "P0": None}, ValueError, "independent"),
        (SINE, {"method": "series"}, ValueError, "polynomial"),
        (scalar(lambda x, u: x**40), {"method": "series"}, ValueError, "too large"),
        (SINE, {"method": "exact"}, ValueError, "method"),
        (SINE, {"order": 1}, ValueError, "order"),
        (SINE, {"order": 4.5}, TypeError, "order"),
        (SINE, {"order": "best"}, ValueError, "order"),
        (SINE, {"nodes": 4}, ValueError, "nodes"),
        (SINE, {"nodes": 1000}, ValueError, "nodes"),
        (SINE, {"x0": [0, 0]}, ValueError, "x0"),
        (SINE, {"P0": [[1, 2]]}, ValueError, r"P0 .*\(1, 2\)"),
        (SINE, {"P0": "diffuse"}, ValueError, "P0"),
        (SINE, {"process_noise": 0.3}, TypeError, "process_noise"),
        (SINE, {"measurement_noise": NOISE}, ValueError, "measurement_noise"),
        (SINE, {"process_noise": ps.HermiteDensity(0, 1, {11: 1e-9})}, ValueError, "order at most"),
        (SINE.replace(dt=0), {"process_noise": SKEWED}, ValueError, "discrete"),
        (ps.StateSpace(1, dt=1), {}, ValueError, "Q and R"),
        (CORRELATED, {"process_noise": ps.HermiteDensity(0, 1)}, ValueError, "independent"),
        ("model", {}, TypeError, "model"),
    ],
)
def test_bad_arguments_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        ps.HermiteFilter(model, **{"x0": 0, "P0": 1} | options)
