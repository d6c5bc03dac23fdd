import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from support.random_state_space import in_basis, stable_model, wild_units

import pysysid as ps

OMEGA = np.geomspace(1e-3, 1e2, 300)


def gramians(model):
    def solve(A, Q):
        if model.dt:
            return scipy.linalg.solve_discrete_lyapunov(A, Q)
        return scipy.linalg.solve_continuous_lyapunov(A, -Q)

    return solve(model.A, model.B @ model.B.T), solve(model.A.T, model.C.T @ model.C)


def worst_error(model, other, omega=OMEGA):
    difference = model.frequency_response(omega) - other.frequency_response(omega)
    return np.linalg.norm(difference, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_values_balance_and_error_bound_in_any_units(dt, seed):
    plain = stable_model(seed, 7, 2, 3, dt=dt)
    model = in_basis(plain, wild_units(seed, 7))
    values = model.hankel_singular_values()
    P, Q = gramians(plain)
    assert_allclose(values**2, np.sort(np.linalg.eigvals(P @ Q).real)[::-1], rtol=1e-7)
    assert_allclose(gramians(model.reduce(7)), [np.diag(values)] * 2, atol=1e-10 * values[0])
    for order in (0, 2, 5):
        for match_dc in (False, True):
            reduced = model.reduce(order, match_dc=match_dc)
            assert reduced.n_states == order and reduced.is_stable()
            assert worst_error(plain, reduced) <= 2 * values[order:].sum()
        assert_allclose(reduced.dc_gain(), plain.dc_gain(), rtol=1e-9)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_model_that_is_not_minimal(dt):
    core, extra = stable_model(0, 3, dt=dt), stable_model(1, 2, dt=dt)
    A = scipy.linalg.block_diag(core.A, extra.A, extra.A)
    B, C = np.vstack([core.B, extra.B, 0 * extra.B]), np.hstack([core.C, 0 * extra.C, extra.C])
    padded = core.replace(A=A, B=B, C=C)
    for model in (padded, in_basis(padded, np.random.default_rng(0).normal(size=(7, 7)))):
        expected = np.pad(core.hankel_singular_values(), (0, 4))
        assert_allclose(model.hankel_singular_values(), expected, atol=1e-11)
        for order in range(3, 8):
            reduced = model.reduce(order)
            assert reduced.n_states == order and reduced.is_stable()
            assert worst_error(core, reduced) < 1e-9


def test_stiff_and_graded_models():
    rates = np.geomspace(1e-6, 1e6, 5)
    stiff = ps.StateSpace(-np.diag(rates), np.eye(5), np.eye(5), dt=0)
    assert_allclose(stiff.hankel_singular_values(), 0.5 / rates, rtol=1e-12)
    assert_allclose(stiff.reduce(5).poles, -rates[::-1])
    # The values do not depend on the time unit, though the companion matrix then spans 1e40.
    slow, fast = (
        ps.TransferFunction(*scipy.signal.butter(8, w, analog=True), dt=0) for w in (1, 1e5)
    )
    values = [each.to_state_space().hankel_singular_values() for each in (slow, fast)]
    assert_allclose(*values, rtol=1e-9)


def test_a_long_rod():
    n = 120
    A = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    rod = ps.StateSpace(A, n**2 * np.eye(n)[0], np.eye(n)[n // 2], dt=0)
    values, omega = rod.hankel_singular_values(), np.geomspace(0.1, 1e4, 20)
    assert worst_error(rod, rod.reduce(12), omega) <= 2 * values[12:].sum() < 1e-8


def test_the_noise_model_and_operating_point_follow():
    K = np.array([[0.3], [0.1], [-0.2]])
    model = stable_model(3, 3, dt=1, Q=K @ K.T, R=1, S=K, u0=1, y0=2)
    for reduced in (model.reduce(2), model.reduce(3)):
        assert (reduced.u0, reduced.y0) == (1, 2)
        assert_allclose(reduced.Q, reduced.S @ reduced.S.T)
    assert_allclose(reduced.C @ reduced.A @ reduced.S, model.C @ model.A @ K)


def test_without_inputs_the_noise_drives_the_states():
    assert_allclose(ps.StateSpace(0.5, dt=1, Q=4).hankel_singular_values(), [2 / 0.75])


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("lasting", [[0], [0, 0], [0.5]])
def test_modes_that_do_not_decay_are_kept(dt, lasting):
    model = ps.TransferFunction(1, np.poly([*lasting, -1, -50, -80]), dt=0).to_state_space()
    model, order = model.discretize(dt) if dt else model, len(lasting) + 1
    values, omega = model.hankel_singular_values(), np.geomspace(0.01, 100, 30)
    error = model.reduce(order).frequency_response(omega) - model.frequency_response(omega)
    assert np.isinf(values).sum() == len(lasting)
    assert abs(error).max() <= 2.001 * values[order:].sum()


def test_refusals():
    with pytest.raises(ValueError, match="1 modes that do not decay"):
        ps.StateSpace(np.diag([0.5, 1]), [1, 1], [1, 1], dt=1).reduce(0)
    with pytest.raises(ValueError, match="at most the 3 states"):
        stable_model(0, 3, dt=1).reduce(4)
