import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps


def offset(theta):
    return ps.StateSpace(0.8, 1, 1, dt=0.5, Q=0.1, R=0.2, u0=theta[0])


def test_a_parameter_that_enters_linearly_gives_the_kalman_filter():
    rng = np.random.default_rng(0)
    record = ps.Record(rng.normal(size=50), rng.normal(size=50), dt=0.5)
    model = ps.augment(offset, [0.0], drift=0.3)
    by_hand = ps.StateSpace([[0.8, -1], [0, 1]], [1, 0], [1, 0], dt=0.5, Q=[0.1, 0.045], R=0.2)
    ours = ps.ExtendedKalmanFilter(model, [0, 1], 2).filter(record)
    exact = ps.KalmanFilter(by_hand, [0, 1], 2).filter(record)
    assert_allclose(ours.x, exact.x, atol=1e-12)
    assert_allclose(ours.loglik, exact.loglik)


def spring(theta, **options):
    gains = np.zeros(2)
    gains[0], gains[1] = np.exp(theta[0]), theta[1]

    def rates(x, u):
        return [x[1], u[0] - gains @ x - np.interp(x[0], [-1, 0, 1], [-2, 0, 1])]

    options = {"dt": 0, "Q": 0, "R": 1e-4} | options
    return ps.NonlinearModel(rates, lambda x, u: x[0], n_states=2, n_inputs=1, **options)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1, "continuous": True}])
def test_a_filter_learns_the_parameters_and_the_model_saves(options, tmp_path):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=40), 10)
    y = spring([1, 0.5]).simulate(u, dt=0.1)
    ps.save(ps.augment(lambda theta: spring(theta, **options), [0.7, 1]), tmp_path / "model.json")
    model = ps.load(tmp_path / "model.json")
    assert_allclose(model.simulate(u, [0, 0, 1, 0.5], dt=0.1), y, atol=1e-4)
    record = ps.Record(y + 0.01 * rng.normal(size=y.shape), u, dt=0.1)
    run = ps.ExtendedKalmanFilter(model, [0, 0, 0.7, 1], [1e-4, 1e-4, 0.1, 0.3]).filter(record)
    assert_allclose(run.x[-1, 2:], [1, 0.5], atol=0.03)


@pytest.mark.parametrize("Q", [lambda x, u: x[0] ** 2, lambda x, u: np.outer(x, x) + u[0]])
def test_the_other_parts_of_a_model_carry_over(Q):
    def build(theta):
        parts = {"bounds": [(0, 1), None], "normalize": lambda x: x / 2, "angles": [0]}
        return spring(theta, Q=Q, R=lambda x, u: 1 + x[1] + u[0], **parts)

    own, model = build([1, 1]), ps.augment(build, [1, 1], drift=[2, 0])
    z, expected = [1, 2, 3, 4], np.diag([0.0, 0, 4, 0])
    expected[:2, :2] = own.Q(z[:2], 5)
    assert_allclose(model.Q(z, 5), expected)
    assert model.R(z, 5) == 8 and model.normalize(z).tolist() == [0.5, 1, 3, 4]
    assert model.bounds[[0, 3]].tolist() == [[0, 1], [-np.inf, np.inf]] and model.angles == (0,)


def test_a_build_that_cannot_be_traced_is_called_back():
    with pytest.warns(UserWarning, match="build cannot be traced"):
        model = ps.augment(lambda theta: offset([math.sin(theta[0])]), [0.0])
    assert_allclose(model.f([2, 0.5], 1), [1.6 + 1 - math.sin(0.5), 0.5])
    assert_allclose(model.jacobians([2, 0.5], 1)[0], [[0.8, -math.cos(0.5)], [0, 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"build": 1}, TypeError, "build must be a function"),
        ({"build": lambda theta: None}, TypeError, "must give a NonlinearModel"),
        ({"build": lambda theta: ps.StateSpace(1, dt=1)}, ValueError, "with Q and R"),
        ({"build": lambda theta: offset(theta).replace(delay=1.0)}, ValueError, "no delay"),
        ({"theta0": []}, ValueError, "at least one"),
        ({"drift": -1}, ValueError, "drift must be"),
        ({"drift": [1, 2]}, ValueError, "drift must be"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        ps.augment(**{"build": offset, "theta0": [0.0]} | changes)
