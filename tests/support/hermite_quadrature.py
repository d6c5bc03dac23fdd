"""Hermite densities by plain quadrature, with none of the library's algebra."""

import itertools
import math
import sys
from pathlib import Path

import numpy as np
from numpy.polynomial import hermite_e

import pysysid as ps

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import hermite_truth as truth

__all__ = ["truth"]


def indices(dims, low, high):
    every = itertools.product(range(high + 1), repeat=dims)
    return [index for index in every if low <= sum(index) <= high]


def he(index, z):
    """He_index at the rows of z."""
    return math.prod(hermite_e.hermeval(z[:, k], np.eye(a + 1)[a]) for k, a in enumerate(index))


def factorial(index):
    return math.prod(map(math.factorial, index))


def normal_rule(dims, nodes):
    line, weights = hermite_e.hermegauss(nodes)
    picks = np.indices((nodes,) * dims).reshape(dims, -1).T
    return line[picks], (weights / weights.sum())[picks].prod(axis=1)


def polynomial(density, x):
    z = np.linalg.solve(np.linalg.cholesky(density.cov), (x - density.mean).T).T
    return 1 + sum(c * he(index, z) for index, c in density.coefficients.items())


def rule(density, nodes):
    """Points and signed weights that integrate against a density."""
    z, weights = normal_rule(density.n_dims, nodes)
    x = density.mean + z @ np.linalg.cholesky(density.cov).T
    return x, weights * polynomial(density, x)


def project(x, weights, order):
    weights = weights / weights.sum()
    mean = weights @ x
    cov = (weights * (x - mean).T) @ (x - mean)
    z = np.linalg.solve(np.linalg.cholesky(cov), (x - mean).T).T
    terms = {a: weights @ he(a, z) / factorial(a) for a in indices(len(mean), 3, order)}
    return ps.HermiteDensity(mean, (cov + cov.T) / 2, terms)


def pushed(density, f, noise, nodes, noise_nodes):
    """Points and weights for f(x) + w."""
    (x, x_weights), (w, w_weights) = rule(density, nodes), rule(noise, noise_nodes)
    sums = np.transpose(f(x.T))[:, None] + w
    return sums.reshape(-1, density.n_dims), np.outer(x_weights, w_weights).ravel()


def normal_pdf(error, cov):
    distance = (error * np.linalg.solve(cov, error.T).T).sum(axis=-1)
    return np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))


def corrected(density, H, y, noise, order):
    """The posterior and log-likelihood, exactly, from nodes on the Kalman posterior."""
    S = H @ density.cov @ H.T + noise.cov
    gain, error = density.cov @ H.T @ np.linalg.inv(S), y - H @ density.mean - noise.mean
    cov = density.cov - gain @ S @ gain.T
    x, weights = rule(ps.HermiteDensity(density.mean + gain @ error, (cov + cov.T) / 2), 14)
    weights = weights * polynomial(density, x) * polynomial(noise, y - x @ H.T)
    return project(x, weights, order), np.log(weights.sum() * normal_pdf(error, S))


def random_density(rng, dims, order, size=0.05, scale=1.0):
    root = np.eye(dims) + 0.25 * rng.standard_normal((dims, dims))
    terms = {a: size * rng.normal() / factorial(a) for a in indices(dims, 3, order)}
    return ps.HermiteDensity(0.3 * rng.standard_normal(dims), scale * root @ root.T, terms)


def assert_same(density, expected, tolerance):
    np.testing.assert_allclose(density.mean, expected.mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(density.cov, expected.cov, rtol=0, atol=tolerance)
    found, wanted = density.coefficients, expected.coefficients
    for index in {*found, *wanted}:
        assert abs(found.get(index, 0.0) - wanted.get(index, 0.0)) <= tolerance, index
