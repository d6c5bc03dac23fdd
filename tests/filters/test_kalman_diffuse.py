"""Diffuse starts that the first samples barely resolve, and starts that are diffuse in part."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.joint_gaussian import condition, random_model, random_record

import pysysid as ps


def seasonal(harmonics, q=0.0, outputs=1, length=500):
    """Level, slope and yearly harmonics on daily data; and A to each power."""
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / 365.25
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    A = scipy.linalg.block_diag([[1, 1], [0, 1]], *turns)
    powers = [np.eye(len(A))]
    for _ in range(length - 1):
        powers.append(A @ powers[-1])
    C = np.tile([1.0, 0.0], (outputs, harmonics + 1))
    model = ps.StateSpace(A, C=C, dt=1, Q=q * np.eye(len(A))[0], R=np.eye(outputs) + 0.5)
    rng = np.random.default_rng(harmonics)
    y = C @ np.array(powers) @ np.r_[160, 0.01, 10 * rng.normal(size=2 * harmonics)]
    return model, y + rng.normal(size=y.shape), np.array(powers)


@pytest.mark.parametrize(
    ("harmonics", "q", "outputs", "tolerance"),
    [(3, 0, 1, 1e-7), (3, 0.01, 2, 1e-7), (8, 0, 1, 1e-3), (12, 0.01, 1, 1e-3)],
)
@pytest.mark.usefixtures("simd")
def test_a_seasonal_model_against_generalised_least_squares(harmonics, q, outputs, tolerance):
    model, y, powers = seasonal(harmonics, q, outputs)
    k = np.arange(len(y))
    walk = np.repeat(q * np.minimum(k, k[:, None]), outputs, axis=1)
    noise = np.repeat(walk, outputs, axis=0) + np.kron(np.eye(len(y)), model.R)
    factor, X = np.linalg.cholesky(noise), (model.C @ powers).reshape(y.size, -1)
    white = scipy.linalg.solve_triangular(factor, np.column_stack([X, y.ravel()]), lower=True)
    R = np.linalg.qr(white, mode="r")
    first, std = (
        np.linalg.solve(R[:-1, :-1], R[:-1, -1]),
        np.hypot.reduce(np.linalg.inv(R[:-1, :-1]), 1),
    )
    states = powers @ first
    states[:, 0] += walk @ scipy.linalg.cho_solve((factor, True), y.ravel() - X @ first)
    logs = np.log(factor.diagonal()).sum() + np.log(abs(R.diagonal()[:-1])).sum()
    loglik = -logs - (y.size * np.log(2 * np.pi) + R[-1, -1] ** 2) / 2

    result = ps.KalmanFilter(model).smooth(y)
    assert (abs(result.x[0] - first) < 1e-6 * std).all()
    assert (abs(result.x - states) < tolerance * std).all()
    assert_allclose(result.std[0], std, rtol=1e-6)
    assert result.loglik == pytest.approx(loglik, abs=tolerance)


def test_steps_files_and_assignment_amid_the_start():
    model, y, _ = seasonal(4, length=60)
    kf, expected = ps.KalmanFilter(model), ps.KalmanFilter(model).filter(y)
    for k in range(30):
        kf.correct(y[k])
        kf = pickle.loads(pickle.dumps(kf))
        assert_array_equal(kf.x, expected.x[k])
        kf.predict()
    kf.x = np.ones(10)
    kf.predict()
    assert_allclose(kf.x, model.A.sum(axis=1))


@pytest.mark.parametrize("seed", range(4))
def test_partly_diffuse_is_the_limit_of_a_vague_prior(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4, 1, 1, correlated=True)
    y, u = random_record(rng, model, 5, missing=0)
    P0 = np.array([[2, 0, 1, 0], [0, np.inf, 0, 0], [1, 0, 1, 0], [0, 0, 0, [0, np.inf][seed % 2]]])
    x0, kappa = rng.normal(size=4), 2.0**130
    truth = condition(model, x0, np.minimum(P0, kappa), y, u, exact=True)
    kf = ps.KalmanFilter(model, x0, P0, form=["auto", "sqrt", "covariance", "auto"][seed])
    assert_array_equal(kf.P, P0)
    smoothed = kf.smooth(y, u)
    assert_allclose(kf.filter(y, u).x, truth.x, atol=1e-9)
    assert_allclose(smoothed.x, truth.x_smooth, atol=1e-9)
    assert_allclose(smoothed.P, truth.P_smooth, atol=1e-9)
    assert smoothed.loglik == pytest.approx(truth.loglik + np.isinf(P0).sum() * np.log(kappa) / 2)


def test_ways_to_write_a_partly_diffuse_prior():
    model = ps.StateSpace(np.diag([1, 0.8]), C=[1, 1], dt=1, Q=[0.1, 1], R=0.1)
    kf = ps.KalmanFilter(model, P0=[np.inf, 2.0])
    assert_allclose(kf.step(5.0), [5, 0])
    kf.reset(P0=np.inf)
    assert_array_equal(kf.P, ps.KalmanFilter(model).P)
    kf.reset()
    assert_array_equal(kf.P, np.diag([np.inf, 2]))
    for P0 in ([-np.inf, 1], [np.inf, -1], [np.inf] * 3, [[np.inf, 1], [1, 1]], [np.inf, np.nan]):
        with pytest.raises(ValueError, match="P0"):
            ps.KalmanFilter(model, P0=P0)


def test_the_covariance_form_waits_until_the_swing_is_over():
    model, y, _ = seasonal(6, 0.01)
    plain, factored = (ps.KalmanFilter(model, form=f).filter(y) for f in ("covariance", "sqrt"))
    assert abs(plain.loglik - factored.loglik) < 1e-3
    assert (abs(plain.x - factored.x)[-1] < 1e-4 * np.sqrt(factored.P[-1].diagonal())).all()
