"""Results of other tools on public data."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import pysysid as ps

HALF_LOG_2PI = np.log(2 * np.pi) / 2  # KFAS leaves one out for each diffuse state


@pytest.fixture(params=["auto", "sqrt"])
def form(request):
    return request.param


@pytest.fixture
def table(data_dir):
    return lambda name: pd.read_csv(data_dir / "kalman_statsmodels" / f"{name}.csv")


def test_nile(data_dir, form):
    volume = pd.read_csv(data_dir / "nile" / "nile.csv")["volume"]
    smoothed = ps.KalmanFilter(ps.StateSpace(1, dt=1, Q=1469.1, R=15099), form=form).smooth(volume)
    assert smoothed.loglik == pytest.approx(-633.46456, abs=1e-5)
    assert_allclose(smoothed.x[[0, -1], 0], [1111.6683, 798.3703], atol=1e-4)
    assert_allclose(smoothed.P[[0, -1], 0, 0], 4032.158, atol=1e-3)


def test_kfas_with_gaps(table, form):
    y = np.diff(table("macrodata")[["realgdp", "realcons", "realinv"]].to_numpy(), axis=0)
    y[0:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, [0, 2]] = np.nan
    kfas = table("results_smoothing_R")
    kf = ps.KalmanFilter(ps.StateSpace(np.eye(3), dt=1, Q=1, R=1), P0=1e6, form=form)
    smoothed = kf.smooth(y)
    assert smoothed.loglik == pytest.approx(-205310.9767, abs=1e-4)
    assert_allclose(smoothed.x, kfas[["alphahat1", "alphahat2", "alphahat3"]], 1e-8)
    assert_allclose(np.linalg.det(smoothed.P), kfas["detV"], 1e-5)


def check_diffuse_kfas(kf, y, kfas, loglik):
    kfas = kfas[: len(y)]
    result, smoothed = kf.filter(y), kf.smooth(y)
    assert result.loglik == pytest.approx(loglik - 2 * HALF_LOG_2PI, abs=1e-6)
    assert_allclose(result.x, kfas[["att_1", "att_2"]], 1e-10, 1e-12)
    assert_allclose(smoothed.x, kfas[["alphahat_1", "alphahat_2"]], 1e-10)
    return smoothed.P


def test_kfas_diffuse_trend(table, form):
    model = ps.StateSpace([[1, 1], [0, 1]], None, [1, 0], dt=1, Q=[8.253, 2.334], R=1.993)
    y = [10.2394, np.nan, 6.123123, *[1] * 7]
    kfas = table("results_exact_initial_local_linear_trend_missing_R")
    P = check_diffuse_kfas(ps.KalmanFilter(model, form=form), y, kfas, -18.3036127)
    assert_allclose(P.sum(axis=(1, 2)), kfas["sumV"][:10], 1e-10)


def test_kfas_diffuse_var(table, form):
    y = 400 * np.diff(np.log(table("macrodata")[["realgdp", "realcons"]].to_numpy()), axis=0)[:20]
    model = ps.StateSpace([[0.5, 0.3], [0.2, 0.4]], dt=1, Q=[2, 3], R=[4, 5])
    kfas = table("results_exact_initial_var1_measurement_error_R")
    check_diffuse_kfas(ps.KalmanFilter(model, form=form), y, kfas, -110.916014)


def test_stata_autoregression(table, form):
    stata = table("results_wpi1_ar3_stata")
    A = [[0.5270715, 0.0952613, 0.2580355], [1, 0, 0], [0, 1, 0]]
    model = ps.StateSpace(A, None, [1, 0, 0], dt=1, Q=[0.5307459, 0, 0], R=0)
    kf, y = ps.KalmanFilter(model, P0="stationary", form=form), np.diff(stata["wpi"])
    result = kf.filter(y)
    for x, stem in ((result.x_pred, "sp"), (result.x, "sf"), (kf.smooth(y).x, "sm")):
        assert_allclose(x, stata[[f"{stem}{i}" for i in (1, 2, 3)]][1:], atol=2e-5)  # float32


def test_robot(data_dir, form):
    robot = scipy.io.loadmat(data_dir / "kalman_pykalman" / "robot.mat")
    y = np.vstack([np.full(2, np.nan), robot["y"].T])
    u = np.vstack([robot["b"].T, np.zeros(5)])[: len(y)]
    noises = {"Q": robot["Q"], "R": robot["R"]}
    model = ps.StateSpace(robot["A"], np.eye(5), robot["C"], dt=1, y0=robot["d"][:, 0], **noises)
    kf = ps.KalmanFilter(model, robot["x0"][:, 0], robot["P_0"], form=form)
    assert_allclose(kf.filter(y, u).x, robot["xfilt"].T, 1e-8, 1e-8)
    assert_allclose(kf.smooth(y, u).x, robot["xsmooth"].T, 1e-8, 1e-8)
