"""Single steps of the Hermite filter against quadrature, and linear models against Kalman."""

import numpy as np
import pytest
from support.hermite_quadrature import (
    assert_same,
    corrected,
    normal_pdf,
    polynomial,
    project,
    pushed,
    random_density,
)

import pysysid as ps

METHODS = ["fused", "series"]

DYNAMICS = {
    "cubic": lambda x, u: [0.6 * x[0] + 0.15 * x[0] ** 2 - 0.02 * x[0] ** 3 + u[0]],
    "coupled": lambda x, u: [0.5 * x[0] + 0.1 * x[0] * x[1], 0.4 * x[1] - 0.1 * u[0] * x[0] ** 2],
    "affine": lambda x, u: [0.5 * x[0] - u[0] * x[1], 0.3 * x[0] + 1],
}


def build(name, p, order, w_order, v_order, **options):
    rng, n = np.random.default_rng(order + p), 1 if name == "cubic" else 2
    H, D = rng.uniform(0.3, 1, (p, n)), rng.standard_normal(p)
    w, v = random_density(rng, n, w_order, scale=0.4), random_density(rng, p, v_order)
    prior = random_density(rng, n, 2, scale=0.5)
    model = ps.NonlinearModel(
        DYNAMICS[name], lambda x, u: H @ x + D * u[0], n_states=n, n_inputs=1, dt=1, Q=9, R=9
    )
    noises = {"process_noise": w, "measurement_noise": v}
    return (
        ps.HermiteFilter(model, prior.mean, prior.cov, order=order, **noises, **options),
        H,
        D,
        w,
        v,
    )


@pytest.mark.parametrize(
    "case",
    [
        ("cubic", 1, 6, 5, 5),
        ("cubic", 3, 4, 2, 2),
        ("cubic", 2, 2, 4, 3),
        ("coupled", 1, 4, 2, 2),
        ("coupled", 2, 3, 4, 4),
        ("coupled", 3, 5, 3, 2),
        ("affine", 3, 4, 4, 3),
    ],
)
def test_series_steps_match_quadrature(case, simd):
    name, p, order = case[:3]
    filter, H, D, w, v = build(*case, method="series")
    rng, u, expected, total = np.random.default_rng(0), [0.3], filter.density, 0.0
    for k in range(3):
        seen = [i for i in range(p) if (k, i) != (1, 0) or p == 1]
        y = np.full(p, np.nan)
        y[seen] = (H @ expected.mean + 0.6 * rng.standard_normal(p))[seen]
        filter.correct(y + D * u[0], u)
        expected, loglik = corrected(expected, H[seen], y[seen], v.marginal(seen), order)
        total += loglik
        assert_same(filter.density, expected, 1e-10)
        assert filter.loglik == pytest.approx(total, abs=1e-10)

        filter.predict(u)
        points = pushed(expected, lambda x: DYNAMICS[name](x, u), w, 13, 6)
        expected = project(*points, order)
        assert_same(filter.density, expected, 1e-10)
    assert filter.fallbacks == 0


@pytest.mark.parametrize(
    "case",
    [("cubic", 1, 6, 5, 5), ("cubic", 3, 4, 3, 2), ("coupled", 1, 4, 2, 2), ("affine", 2, 3, 4, 3)],
)
def test_a_fused_step_truncates_only_once(case, simd):
    name, _, order = case[:3]
    filter, H, D, w, v = build(*case, nodes=24)
    u = [0.3]
    filter.step(H @ filter.x + 0.5, u)
    filter.correct(H @ filter.x - 0.4, u)
    source, before = filter.density, filter.loglik
    filter.predict(u)
    nodes = (40, 40) if name == "cubic" else (16, 16)
    x, weights = pushed(source, lambda x: DYNAMICS[name](x, u), w, *nodes)
    assert_same(filter.density, project(x, weights, order), 1e-10)

    y = H @ filter.x + 0.8
    filter.correct(y + D * u[0], u)
    weights = weights * normal_pdf(y - x @ H.T - v.mean, v.cov) * polynomial(v, y - x @ H.T)
    assert_same(filter.density, project(x, weights, order), 1e-7)
    assert filter.loglik - before == pytest.approx(np.log(weights.sum()), abs=1e-7)
    assert filter.fallbacks == 0


def linear_model(rng, n, p, **changes):
    A = rng.standard_normal((n, n))
    roots = rng.standard_normal((n, n)), rng.standard_normal((p, p))
    return ps.StateSpace(
        0.9 * A / abs(np.linalg.eigvals(A)).max(),
        rng.standard_normal((n, 2)),
        rng.standard_normal((p, n)),
        rng.standard_normal((p, 2)),
        dt=0.1,
        Q=roots[0] @ roots[0].T,
        R=roots[1] @ roots[1].T + 0.1 * np.eye(p),
        u0=[1, 2],
        y0=rng.standard_normal(p),
    ).replace(**changes)


def assert_same_results(result, expected, tolerance):
    for name in ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik"):
        wanted = getattr(expected, name)
        scale = np.nanmax(abs(np.asarray(wanted)))
        np.testing.assert_allclose(getattr(result, name), wanted, rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("n", "p", "order", "changes"),
    [(1, 1, 4, {}), (2, 3, "auto", {}), (4, 2, 6, {"Q": 0}), (6, 3, 4, {"R": 1e-8})],
)
def test_linear_gaussian_models_give_the_kalman_filter(method, n, p, order, changes, simd):
    rng = np.random.default_rng(n)
    model = linear_model(rng, n, p, **changes)
    y, u = rng.standard_normal((30, p)), rng.standard_normal((30, 2))
    y[rng.random(y.shape) < 0.2], y[20] = np.nan, 1e3
    filter = ps.HermiteFilter(model, np.ones(n), 2, order=order, method=method)
    kalman = ps.KalmanFilter(model, np.ones(n), 2, form="sqrt")
    result = filter.filter(y, u)
    assert_same_results(result, kalman.filter(y, u), 1e-10)
    assert not result.fell_back.any()
    assert result.density(-1).coefficients == {}
    ahead, expected = filter.forecast(4, u[:4]), kalman.forecast(4, u[:4])
    np.testing.assert_allclose(ahead.y, expected.y, atol=1e-11)
    np.testing.assert_allclose(ahead.y_cov, expected.y_cov, atol=1e-10)


@pytest.mark.parametrize(("n", "noise"), [(1, 1.0), (2, 1e-10), (3, 1e-4), (5, 1e-6)])
@pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")
def test_nodes_follow_a_sharp_sensor_and_a_jump_to_the_kalman_answer(n, noise):
    """Here the filter cannot tell that f is linear, and must get there by quadrature."""
    rng = np.random.default_rng(n)
    model = linear_model(rng, n, 1, Q=noise, R=noise)
    A, B, C, D = model.A, model.B, model.C, model.D
    disguised = ps.NonlinearModel(
        lambda x, u: np.maximum(A @ x + B @ (u - model.u0), -1e30),
        lambda x, u: model.y0 + C @ x + D @ (u - model.u0),
        n_states=n,
        n_inputs=2,
        dt=0.1,
        Q=noise,
        R=noise,
    )
    u = rng.standard_normal((8, 2))
    y = model.simulate(u, rng.standard_normal(n))
    y[6] += 30 * np.sqrt(noise)
    result = ps.HermiteFilter(disguised, np.zeros(n), 1).filter(y, u)
    expected = ps.KalmanFilter(model, np.zeros(n), 1, form="sqrt").filter(y, u)
    assert not result.fell_back.any()
    assert (abs(result.x - expected.x) < 1e-6 * expected.std).all()
    np.testing.assert_allclose(result.std, expected.std, rtol=1e-6)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-5)


@pytest.mark.parametrize(("n", "order"), [(4, 6), (6, 4)])
@pytest.mark.parametrize("method", METHODS)
def test_independent_states_filter_as_they_do_alone(n, order, method):
    def filtered(y):
        dims = y.shape[1]
        model = ps.NonlinearModel(
            lambda x, u: 0.5 * x + 0.1 * x * x, lambda x, u: x, n_states=dims, dt=1, Q=0.3, R=0.5
        )
        return ps.HermiteFilter(model, np.zeros(dims), 0.3, order=order, method=method).filter(y)

    y = 0.6 * np.random.default_rng(n).standard_normal((4, n))
    together, alone = filtered(y), filtered(y[:, [-1]])
    assert together.order[-1] == order
    assert abs(alone.density(-1).coefficients[3,]) > 1e-4
    assert_same(together.density(-1).marginal(n - 1), alone.density(-1), 1e-5)


def test_an_input_error_widens_a_noise_density():
    noise = ps.HermiteDensity(0.5, 1, {3: 0.05})
    model = ps.StateSpace(0, 2, dt=1, R=1, input_cov=0.75)
    filter = ps.HermiteFilter(model, 0, 1, process_noise=noise)
    filter.predict(0)
    assert_same(filter.density, ps.HermiteDensity(0.5, 4, {3: 0.05 / 8}), 1e-14)
