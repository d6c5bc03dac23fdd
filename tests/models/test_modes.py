"""Modes against closed forms, and at the poles where the formulas break down."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

INF = np.inf


def figures(model):
    modes = model.modes()
    return np.column_stack([2 * np.pi * modes.frequency, modes.damping, modes.time_constant])


def in_any_basis(model, seed):
    model = model.to_state_space()
    T = np.random.default_rng(seed).normal(size=model.A.shape)
    return model.replace(A=np.linalg.solve(T, model.A @ T), C=model.C @ T)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_chain_of_two_masses(dt):
    stiffness = np.array([[2.0, -1], [-1, 2]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -0.1 * stiffness]])
    model = ps.StateSpace(A, None, np.eye(2, 4) * [[1], [0.5]], dt=0)
    model = in_any_basis(model.discretize(dt) if dt else model, 0)
    assert_allclose(figures(model), [[1, 0.05, 20], [3**0.5, 0.05 * 3**0.5, 20 / 3]])
    assert_allclose(model.modes().shape, [[1, 0.5], [1, -0.5]], atol=1e-9)
    assert isinstance(model.modes(), ps.Modes) and len(model.modes()) == 2


@pytest.mark.parametrize(
    ("poles", "dt", "expected"),
    [
        ([0, -2], 0, [[0, 0, INF], [2, 1, 0.5]]),
        ([0, 0, -2], 0, [[0, 0, INF], [0, 0, INF], [2, 1, 0.5]]),
        ([3, 2j, -2j], 0, [[2, 0, INF], [3, -1, -1 / 3]]),
        ([-2] * 3 + [-5] * 2, 0, [[2, 1, 0.5]] * 3 + [[5, 1, 0.2]] * 2),
        ([-1] * 6, 0, [[1, 1, 1]] * 6),
        ([-3 + 4j, -3 - 4j] * 2, 0, [[5, 0.6, 1 / 3]] * 2),
        ([1, 1, np.exp(-1)], 0.5, [[0, 0, INF], [0, 0, INF], [2, 1, 0.5]]),
        ([0, 0, 0, np.e], 0.5, [[2, -1, -0.5]] + [[INF, 1, 0]] * 3),
        ([-1, np.exp(1j), np.exp(-1j)], 1, [[1, 0, INF], [np.pi, 0, INF]]),
        ([-np.exp(-np.pi)], 1, [[2**0.5 * np.pi, 0.5**0.5, 1 / np.pi]]),
    ],
)
def test_awkward_poles(poles, dt, expected):
    model = ps.TransferFunction(1, np.poly(poles).real, dt=dt)
    for form in (model, *(in_any_basis(model, seed) for seed in range(10))):
        assert_allclose(figures(form), expected, rtol=1e-6)
        assert np.isfinite(form.modes().shape).all() and "nan" not in str(form.modes())


def test_close_or_slow_poles_stay_apart():
    for rates in ([1, 1.0001, 3], [1e-9, 2e-9, 1e6]):
        model = ps.TransferFunction(1, np.poly(-np.array(rates)), dt=0)
        assert_allclose(figures(model)[:, 0], rates, rtol=1e-6)


def test_a_long_delay_leaves_a_double_pole_alone():
    model = ps.TransferFunction(1, np.poly([0.3, 0.3]), dt=1, delay=60)
    assert_allclose(model.modes().pole, [0.3, 0.3])
    assert_allclose(model.to_state_space().modes().pole, [0.3, 0.3] + [0] * 60)


def test_a_modal_model_counts_its_multiplicities():
    model = ps.ModalModel([-1, -3 + 4j, -3 - 4j], [[1, 2], 1j, -1j])
    assert_allclose(figures(model), [[1, 1, 1], [1, 1, 1], [5, 0.6, 1 / 3]])


def test_a_mode_that_no_output_sees_has_no_shape():
    model = ps.StateSpace(np.diag([-1, -1, -2]), None, [[0, -4, 0], [2, 0, 0]], dt=0)
    assert sorted(model.modes().shape.real.tolist()) == [[0, 0], [0, 1], [1, 0]]
    assert_array_equal(model.modes().shape[2], 0)


def test_the_table():
    assert str(ps.TransferFunction(1, np.poly([0, 2, -3 + 4j, -3 - 4j]), dt=0).modes()) == (
        "frequency   damping   time constant   pole\n"
        "0           0         inf             0 (integrator)\n"
        "0.31831     -1        -0.5            2 (unstable)\n"
        "0.79577     0.6       0.33333         -3 +- 4i"
    )
    assert str(ps.TransferFunction(2, 1, dt=0).modes()) == "no modes"
    with pytest.raises(ValueError, match=r"modes\(\) needs a constant model"):
        ps.StateSpace(np.ones((3, 1, 1)), dt=1).modes()
