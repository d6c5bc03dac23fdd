import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.joint_gaussian import random_model

import pysysid as ps
from pysysid._native.kalman import ManySeries

FIELDS = ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik", "rejected")


def fleet(count=23, length=40):
    rng = np.random.default_rng(0)
    kf = ps.KalmanFilter(random_model(rng, 3, 2, 1, correlated=True), gate=2)
    kf.step([1, 2], 0)
    Y, U = rng.normal(size=(count, length, 2)), rng.normal(size=(count, length))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    return kf, Y, U


def check(kf, Y, U, **options):
    many = kf.filter_many(Y, U, keep="all", **options)
    for i in range(len(Y)):
        one = kf.filter(Y[i], U[i])
        for name in FIELDS:
            assert_array_equal(getattr(many, name)[i], getattr(one, name))


@pytest.mark.parametrize("workers", [1, 2, 50, None])
def test_threads(workers):
    check(*fleet(), workers=workers)


def test_series_longer_than_a_block():
    check(*fleet(2, 40_000), workers=2)


def test_what_is_kept():
    kf, Y, U = fleet()
    assert kf.filter_many(Y, U).P is None
    assert kf.filter_many(Y, U, keep="loglik").loglik.shape == (23,)
    assert kf.filter_many(Y[:0], U[:0]).x.shape == (0, 40, 3)


def test_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        check(*fleet(), executor=pool)


def test_dask():
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        check(*fleet(), executor=client.get_executor())


def test_a_failure_names_the_series_and_step():
    kf, Y = ps.KalmanFilter(ps.StateSpace(1, dt=1, Q=1, R=1)), np.zeros((30, 10))
    Y[17, 4] = 1e200
    with ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 1}, {"workers": 2}, {"executor": pool}):
            with pytest.raises(ps.NumericalError, match="series 17: step 4"):
                kf.filter_many(Y, **options)


def test_bad_shapes():
    kf, Y, U = fleet()
    with pytest.raises(ValueError, match=r"Y must have shape \(N, T, 2\); got shape \(40, 2\)"):
        kf.filter_many(Y[0], U)
    with pytest.raises(ValueError, match=r"U must have shape \(23, 40, 1\)"):
        kf.filter_many(Y, U[1:])


def awkward_model(kind, n, p, rng):
    A = rng.normal(size=(n, n))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    G = rng.normal(size=(n + p, n + p))
    joint = G @ G.T + 0.1 * np.eye(n + p)
    fields = {"Q": joint[:n, :n], "R": joint[n:, n:], "u0": [0.5, 1], "y0": np.arange(p)}
    if kind == "correlated":
        fields["S"] = joint[:n, n:]
    if kind == "varying":
        A = A * rng.uniform(0.5, 1, (45, 1, 1))
    if kind == "fading":  # variances that keep falling, and a determinant that leaves its range
        fields |= {"Q": 1e-30, "R": 1e-12 * fields["R"]}
    if kind == "exact":
        fields["R"] = np.diag(np.arange(p, dtype=float))
    B, C, D = (rng.normal(size=shape) for shape in [(n, 2), (p, n), (p, 2)])
    return ps.StateSpace(A, B, C, D, dt=1, **fields)


OPTIONS = {
    "diffuse": {"P0": "diffuse"},
    "sqrt": {"form": "sqrt"},
    "gated": {"gate": 1.5},
    "vague": {"P0": 1e3},
    "fading": {"P0": 1e-9},
}


@pytest.mark.parametrize("kind", ["plain", "correlated", "varying", "exact", *OPTIONS])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (4, 2), (5, 3), (11, 2), (14, 3)])
def test_a_series_has_the_same_bits_in_any_company(kind, n, p, every_simd):
    """Series with no gaps, with the same gaps, and with their own, in a shuffled order."""
    rng = np.random.default_rng([n, p])
    kf = ps.KalmanFilter(awkward_model(kind, n, p, rng), **{"P0": 1.0} | OPTIONS.get(kind, {}))
    Y, U = rng.normal(size=(110, 45, p)), rng.normal(size=(110, 45, 2))
    Y[:19, rng.random((45, p)) < 0.2] = np.nan
    Y[19:38][rng.random((19, 45, p)) < 0.2] = np.nan
    Y[38:41, 40] = Y[41, :] = np.nan
    Y = Y[rng.permutation(len(Y))]
    many, short = (kf.filter_many(Y, U, keep=keep, workers=1) for keep in ("all", "loglik"))
    each = [kf.filter(y, u) for y, u in zip(Y, U, strict=True)]
    for name in ("x", "P", "x_pred", "P_pred", "innovation", "innovation_cov", "loglik"):
        assert_array_equal(getattr(many, name), [getattr(one, name) for one in each], name)
    assert_array_equal(short.loglik, many.loglik)
    assert_array_equal(
        [kf.filter(y, u, keep="loglik").loglik for y, u in zip(Y, U, strict=True)], many.loglik
    )


@pytest.mark.parametrize("kind", ["plain", "correlated", "varying"])
def test_from_the_middle_of_a_step(kind):
    rng = np.random.default_rng(0)
    kf = ps.KalmanFilter(awkward_model(kind, 3, 2, rng), P0=1.0)
    kf.correct([1, 2], [0, 1])
    Y, U = rng.normal(size=(2, 20, 30, 2))
    each = [kf.filter(y, u).x for y, u in zip(Y, U, strict=True)]
    assert_array_equal(kf.filter_many(Y, U, workers=1).x, each)


def test_a_long_diffuse_start_pauses_for_ctrl_c():
    rng, n = np.random.default_rng(0), 20
    kf = ps.KalmanFilter(ps.StateSpace(np.roll(np.eye(n), 1, 0), C=np.eye(1, n), dt=1, Q=1, R=1))
    Y, loglik, pauses = rng.normal(size=(3, n + 8, 1)), np.empty(3), 0
    series = ManySeries(kf._fork(), Y, np.empty((3, n + 8, 0)), {}, loglik)
    while series.run(1):
        pauses += 1
    assert pauses >= len(Y) * n
    assert_array_equal(loglik, [kf.filter(y).loglik for y in Y])
