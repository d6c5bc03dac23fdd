"""The search and its standard errors, on likelihoods with closed-form answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysysid.identify.likelihood.search import minimize, within
from pysysid.identify.likelihood.uncertainty import measure_uncertainty


def solve(cost, start, low=-np.inf, high=np.inf):
    start = np.array(start, float)
    low, high = np.full(len(start), low, float), np.full(len(start), high, float)
    minimum = minimize(cost, start, low, high, 500)
    assert minimum.converged
    uncertainty = measure_uncertainty(within(cost, low, high), minimum)
    return minimum.x, np.sqrt(np.diag(uncertainty.covariance)), uncertainty.on_boundary


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [(0, 1), (1e3, 1e-6), (-5, 1e8)])
def test_mean_and_variance_from_far_away(unit, start):
    y = unit * np.random.default_rng(0).normal(3, 2, 200)

    def cost(x):
        return np.sum(np.log(x[1]) + (y - x[0]) ** 2 / x[1]) / 2 if x[1] > 0 else math.inf

    x, std, _ = solve(cost, np.multiply(start, [unit, unit**2]))
    assert_allclose(x, [y.mean(), y.var()], rtol=1e-6)
    assert_allclose(std, [y.std() / 200**0.5, y.var() / 10], rtol=1e-3)


def test_strongly_correlated_parameters():
    X = np.vander(np.linspace(1, 2, 50), 5) * [1e-6, 1, 1e6, 1, 1]
    y = np.random.default_rng(0).normal(size=50)
    x, std, _ = solve(lambda x: np.sum((y - X @ x) ** 2) / 2, np.zeros(5))
    inverse = np.linalg.pinv(X / X[-1]) / X[-1][:, None]
    assert_allclose(std, np.linalg.norm(inverse, axis=1), rtol=1e-4)
    assert_allclose((x - inverse @ y) / std, 0, atol=1e-4)


def test_a_curved_valley_and_a_saddle():
    valley = solve(lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + 100 * (1 - x[0]) ** 2, [-1.2, 1])
    assert_allclose(valley[0], 1, atol=1e-5)
    saddle = solve(lambda x: 50 * (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 0])
    assert_allclose(abs(saddle[0]), [1, 0], atol=1e-5)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("wall", [0.0, 0.7])
def test_a_boundary_holds_one_parameter_and_frees_the_other(declared, wall):
    def cost(x):
        assert not declared or x[0] >= wall
        return (x[0] + 1) ** 2 / 2 + 2 * (x[1] - x[0]) ** 2 if x[0] >= wall else math.inf

    x, std, on_boundary = solve(cost, [5, -3], low=[wall if declared else -np.inf, -np.inf])
    assert_allclose(x, wall, atol=1e-5)
    assert on_boundary.tolist() == [True, False]
    assert_allclose(cost(x + std[0]) - cost(x), 0.5, rtol=0.005)
    assert_allclose(std[1], 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    "misfit",
    [
        lambda a, b: a + b - 2,
        lambda a, b: a * b - 2,
        lambda a, b: 0,
        lambda a, b: np.exp(a) + np.exp(b),
    ],
    ids=["sum", "product", "unused", "plateau"],
)
def test_what_is_not_determined_has_infinite_std(misfit):
    x, std, _ = solve(lambda x: 500 * misfit(x[0], x[1]) ** 2 + 2 * (x[2] - 1) ** 2, [0.5, 3, 0])
    assert_allclose(std, [np.inf, np.inf, 0.5], rtol=1e-3)
    assert_allclose([misfit(*x[:2]), x[2]], [0, 1], atol=1e-3)


def test_rounding_noise_in_the_cost():
    def cost(x):
        return (
            (x[0] - 1) ** 2 / 2
            + (x[1] - x[0]) ** 2 / 2
            + 1e-4 * math.sin(1e9 * (x[0] + math.pi * x[1]))
        )

    x, std, _ = solve(cost, [30, -20])
    assert_allclose(x, 1, atol=0.05)
    assert_allclose(std, [1, 2**0.5], rtol=0.05)
