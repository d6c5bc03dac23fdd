import math

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.random_state_space import in_basis, stable_model, wild_units

import pysysid as ps


@pytest.mark.parametrize("dt", [0.01, 1.0, 40.0])
def test_against_the_lyapunov_identity_in_any_units(dt):
    model, units = stable_model(0, 4, 2, dt=0, Q=np.ones((4, 4))), wild_units(1, 4)
    sampled = in_basis(in_basis(model, units).discretize(dt), 1 / units)
    F = scipy.linalg.expm(model.A * dt)
    P = scipy.linalg.solve_continuous_lyapunov(model.A, -model.Q)
    assert_allclose(sampled.A, F, rtol=1e-10)
    assert_allclose(sampled.B, np.linalg.solve(model.A, (F - np.eye(4)) @ model.B), rtol=1e-10)
    assert_allclose(sampled.Q, P - F @ P @ F.T, rtol=1e-10)


@pytest.mark.parametrize("dt", [1e-6, 0.3, 1e5])
def test_chain_of_integrators_entry_by_entry(dt):
    model = ps.StateSpace(np.eye(6, k=1), np.eye(6)[-1], dt=0, Q=np.eye(6)[-1]).discretize(dt)
    k = np.arange(5, -1, -1)
    terms = dt**k / np.array([math.factorial(i) for i in k])
    assert_allclose(model.A[:, -1], terms, rtol=1e-13)
    assert_allclose(model.B[:, 0], terms * dt / (k + 1), rtol=1e-13)
    assert_allclose(model.Q, np.outer(terms, terms) * dt / (k[:, None] + k + 1), rtol=1e-12)


def test_stiff_modes_keep_their_digits():
    rates = np.array([1e-3, 1.0, 50.0, 1e12])
    model = ps.StateSpace(-np.diag(rates), np.ones(4), dt=0, Q=np.ones((4, 4))).discretize(1)
    sums = rates[:, None] + rates
    assert_allclose(np.diag(model.A), np.exp(-rates), rtol=1e-12)
    assert_allclose(model.B[:, 0], -np.expm1(-rates) / rates, rtol=1e-13)
    assert_allclose(model.Q, -np.expm1(-sums) / sums, rtol=1e-8)


def test_slow_mode_coupled_to_a_fast_one():
    model = ps.TransferFunction(1e10, np.poly([-1, -1e10]), dt=0).to_state_space().discretize(0.5)
    assert_allclose(model.poles[-1], math.exp(-0.5), rtol=1e-13)
    assert_allclose(model.dc_gain(), 1, rtol=1e-13)


def test_sample_noise_and_operating_point_carry_over():
    model = ps.StateSpace(0, 1, 1, dt=0, Q=2, R=3, input_cov=4, u0=5, y0=6).discretize(0.25)
    assert_allclose([model.Q, model.R, model.input_cov], [[[0.5]], [[3]], [[4]]])
    assert_array_equal([model.u0, model.y0], [[5], [6]])


def test_time_varying_matrices_are_held():
    rates = np.array([1.0, 2.0, 30.0])[:, None, None]
    model = ps.StateSpace(-rates, 1, 1, dt=0, Q=1).discretize(1)
    assert_allclose(model.A, np.exp(-rates))
    assert_allclose(model.Q, -np.expm1(-2 * rates) / (2 * rates))
    assert_allclose(ps.StateSpace(0, rates, 1, dt=0, Q=rates).discretize(2).Q, 2 * rates)


def test_refusals():
    model = ps.StateSpace(1, 1, 1, dt=0, Q=1, R=1)
    with pytest.raises(ValueError, match="S must be None"):
        model.replace(S=0.5).discretize(1)
    with pytest.raises(ValueError, match="dt must be greater than 0"):
        model.discretize(0)
    with pytest.raises(ValueError, match="already has dt=1"):
        model.discretize(1).discretize(2)
    with pytest.raises(ps.NumericalError, match="overflows"):
        model.discretize(1e4)
