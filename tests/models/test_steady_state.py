import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support.random_state_space import in_basis, stable_model, wild_units

import pysysid as ps


@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_against_scipy_with_correlated_noise_uncertain_inputs_and_any_units(seed):
    factor = np.random.default_rng(seed).normal(size=(6, 6))
    joint, model = factor @ factor.T, stable_model(seed, 4, 2, 2, dt=1, input_cov=[0.5, 2])
    model = model.replace(
        A=model.A * (1 + seed / 9), Q=joint[:4, :4], R=joint[4:, 4:], S=joint[:4, 4:]
    )
    A, C, G = model.A, model.C, np.vstack([model.B, model.D])
    joint = joint + G @ model.input_cov @ G.T
    P = scipy.linalg.solve_discrete_are(A.T, C.T, joint[:4, :4], joint[4:, 4:], s=joint[:4, 4:])
    cov = C @ P @ C.T + joint[4:, 4:]
    gain, predictor = (M @ np.linalg.inv(cov) for M in (P @ C.T, A @ P @ C.T + joint[:4, 4:]))

    x, y = wild_units(seed, 4), wild_units(seed + 99, 2)[:, None]
    model = model.replace(C=y * C, D=y * model.D, R=y * model.R * y.T, S=model.S * y.T)
    steady = in_basis(model, x).steady_state()
    assert_allclose(steady.P_pred / np.outer(x, x), P, rtol=1e-9)
    assert_allclose(steady.P / np.outer(x, x), P - gain @ C @ P, rtol=1e-9)
    assert_allclose(steady.gain / x[:, None] * y.T, gain, rtol=1e-9)
    assert_allclose(steady.predictor_gain / x[:, None] * y.T, predictor, rtol=1e-9)
    assert_allclose(steady.innovation_cov / y / y.T, cov, rtol=1e-9)


@pytest.mark.parametrize("q", [1e-16, 1e-6, 1.0, 1e12])
def test_random_walk(q):
    P = (q + np.sqrt(q * q + 4 * q)) / 2
    steady = ps.StateSpace(1, dt=1, Q=q, R=1).steady_state()
    assert_allclose([steady.P_pred, steady.gain], [[[P]], [[P / (P + 1)]]], rtol=1e-7)


def test_the_filter_settles_there():
    model = stable_model(0, 2, 1, 1, dt=1, Q=1, R=1, S=[0.5, 0.2], input_cov=0.3)
    run = ps.KalmanFilter(model).filter(np.zeros(300), np.zeros(300))
    assert_allclose(
        [run.P_pred[-1], run.P[-1]], [model.steady_state().P_pred, model.steady_state().P]
    )


def test_exact_sensors():
    steady = ps.StateSpace([[1, 1], [0, 1]], C=[1, 0], dt=1, Q=[0, 1], R=0).steady_state()
    assert_allclose(steady.P_pred, [[1, 1], [1, 2]])
    assert_allclose(steady.gain, [[1], [1]])
    twice = ps.StateSpace(2, C=[[1], [1]], dt=1, Q=3, R=0).steady_state()
    assert_allclose([twice.P_pred.item(), twice.gain.sum()], [3, 1])
    assert_allclose(ps.StateSpace(2, dt=1, Q=0, R=0).steady_state().P_pred, 0, atol=1e-20)


def test_undriven_modes():
    assert_allclose(ps.StateSpace(2, dt=1, Q=0, R=1).steady_state().P_pred, 3)
    for A in (np.diag([0.5, 0.2]), np.diag([1, 0.2]), [[1, 1], [0, 1]], [[0, 1], [-1, 0]]):
        steady = ps.StateSpace(A, C=[1, 1], dt=1, Q=0, R=1).steady_state()
        assert_allclose(steady.gain, 0, atol=1e-7)
    bias = ps.StateSpace(np.diag([0, 1]), C=[1, 1], dt=1, Q=[1, 0], R=1).steady_state()
    assert_allclose(bias.gain, [[0.5], [0]], atol=1e-7)


def test_an_innovation_model_gives_back_its_gain():
    K = np.array([[0.5], [0.1]])
    steady = ps.StateSpace([[0.9, 1], [0, 0.7]], C=[1, 0], dt=1, Q=K @ K.T, R=1, S=K).steady_state()
    assert_allclose(steady.predictor_gain, K)
    assert_allclose(steady.P_pred, 0, atol=1e-14)


def test_a_hidden_mode_must_decay():
    model = ps.StateSpace(np.diag([1, 0.5]), C=[1, 0], dt=1, Q=1, R=1)
    assert_allclose(model.steady_state().P_pred[1, 1], 4 / 3)
    for A, C in (
        (np.diag([0.5, 1]), [1, 0]),
        (np.eye(2), [1, 1]),
        (2 * np.eye(2), [1, 3]),
        (np.eye(2), [0, 0]),
    ):
        with pytest.raises(ps.NumericalError, match="not detectable"):
            model.replace(A=A, C=C).steady_state()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": None}, "needs Q and R"),
        ({"dt": 0}, "discretize"),
        ({"Q": np.ones((3, 1, 1))}, "varying Q"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        ps.StateSpace(0.5, dt=1, Q=1, R=1).replace(**changes).steady_state()


def test_errors_in_the_inputs_can_stand_in_for_q():
    steady = ps.StateSpace(1, 2, dt=1, input_cov=0.25, R=1).steady_state()
    assert_allclose(steady.P_pred, (1 + 5**0.5) / 2)
