"""`compare` behind a dead time, against the same model with a state for each sample of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.joint_gaussian import random_model
from support.stamped import by_stamps

import pysysid as ps


def with_states(model):
    dense = ps.as_model(model.to_scipy())
    Q = np.pad(model.Q, (0, dense.n_states - model.n_states))
    return dense.replace(u0=model.u0, y0=model.y0, Q=Q, R=model.R)


def amid_operation(model, rng, length, noise=0.1, gaps=0.0):
    u = rng.normal(size=(length + 50, model.n_inputs))
    y = model.simulate(u, dt=model.dt or 0.1) + noise * rng.normal(size=(len(u), model.n_outputs))
    y[rng.random(y.shape) < gaps] = np.nan
    return ps.Record(y, u, dt=model.dt or 0.1)[50:]


@pytest.mark.parametrize("seed", range(6))
def test_the_best_start_is_that_of_the_dense_model(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 3, 2, delay=[9, 4 * (seed % 2)])
    record = amid_operation(model, rng, 8 if seed == 5 else 120, gaps=0.1)
    result, expected = ps.compare(model, record), ps.compare(with_states(model), record)
    measured = ~np.isnan(record.y)
    assert_allclose(result.y[measured], expected.y[measured], atol=1e-6)
    assert_allclose(model.simulate(record, result.x0), result.y, atol=1e-9)
    for horizon in (1, 3):
        ours, dense = (
            ps.compare(m, record, horizon=horizon, x0=result.x0)
            for m in (model, with_states(model))
        )
        assert_allclose(ours.y, dense.y, atol=1e-7)


@pytest.mark.parametrize(
    ("num", "den"),
    [
        ([2], [1]),
        ([1], [1, 0]),
        ([-3, 1], [1, 2, 1]),
        ([1e-9], [1e6, 3e4, 3e2, 1]),
        ([1, 3], [1, 1]),
    ],
)
@pytest.mark.parametrize("delay", [0.03, 4.0])
def test_exact_data_are_followed_from_the_first_sample(num, den, delay):
    model = ps.TransferFunction(num, den, dt=0, delay=delay, u0=1)
    record = amid_operation(model, np.random.default_rng(0), 300, noise=0)
    assert ps.compare(model, record).fit > 99.999


def test_an_unstable_plant_under_control():
    rng, (x, u) = np.random.default_rng(0), np.zeros((2, 600))
    for k in range(3, 599):
        u[k] = -0.15 * x[k] + rng.normal()
        x[k + 1] = 1.05 * x[k] + u[k - 3]
    model, record = ps.StateSpace(1.05, 1, dt=1, delay=3), ps.Record(x, u, dt=1)[50:-1]
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        assert ps.compare(model, record).fit > 99.9999


def test_a_time_varying_model():
    rng = np.random.default_rng(0)
    model, u = random_model(rng, 2, 2, 1, steps=30, delay=5), rng.normal(size=30)
    record = ps.Record(model.simulate(u, rng.normal(size=7)), u, dt=1)
    for horizon in (None, 2):
        assert_allclose(ps.compare(model, record, horizon=horizon).y, record.y, atol=1e-7)


@pytest.mark.parametrize("horizon", [None, 1, 4])
def test_stamps_agree_with_an_even_clock(horizon):
    rng = np.random.default_rng(0)
    model = ps.StateSpace(-np.eye(2), [[1, 2], [3, -1]], dt=0, Q=0.1, R=0.01, delay=[0.47, 0.22])
    even = amid_operation(model, rng, 80)
    results = [
        ps.compare(model, each, horizon=horizon, x0=[1, 2]).y for each in (even, by_stamps(even))
    ]
    assert_allclose(*results, atol=1e-10)


def test_a_long_delay_is_cheap_enough_to_test():
    model = ps.StateSpace(0.9, 1, dt=1, delay=100_000)
    u = np.random.default_rng(0).normal(size=250_000)
    assert ps.compare(model, ps.Record(model.simulate(u), u, dt=1)[110_000:]).fit > 99.9999
