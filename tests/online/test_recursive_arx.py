import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support.siso_experiments import armax, steady_sine

import pysysid as ps

TRUE = [-1.5, 0.7, 1, -0.5]


def test_it_is_least_squares_on_the_complete_equations():
    y, u = armax(0, 300)
    y[[0, 40, 41, 100, 299]] = np.nan
    rows = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2], y[2:]])
    rows = rows[~np.isnan(rows).any(axis=1)]
    history = ps.RecursiveARX(2, 2, dt=1).run(y, u)
    assert_allclose(history.theta[-1], np.linalg.lstsq(rows[:, :4], rows[:, 4])[0], rtol=1e-10)
    assert (np.isnan(history.error[:, 0]) == np.isnan(y)).all()


def test_several_inputs_with_their_own_lags_and_an_offset():
    u = np.random.default_rng(0).standard_normal((200, 2))
    y = scipy.signal.lfilter([2, 1], [1, -0.8], u[:, 0]) + 10
    y += scipy.signal.lfilter([0, 0, 0, -1], [1, -0.8], u[:, 1])
    estimator = ps.RecursiveARX(1, [2, 1], [0, 3], dt=0.5, offset=True)
    estimator.run(ps.Record(y, u, dt=0.5))
    assert_allclose(estimator.theta, [-0.8, 2, 1, -1, 2], atol=1e-10)
    assert estimator.parameter_names == ("a1", "b1[0]", "b2[0]", "b1[1]", "offset")
    assert_allclose(estimator.model.simulate(u)[:, 0], y, atol=1e-8)
    assert ps.RecursiveARX(1, 2, dt=1, n_inputs=3).step(1, [1, 2, 3]).shape == (7,)


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_a_noise_polynomial_removes_the_bias(missing):
    y, u = armax(1, 20_000, c=[-0.6], noise=0.5)
    y[np.random.default_rng(2).random(len(y)) < missing] = np.nan
    y[5000:5400] = np.nan
    estimator = ps.RecursiveARX(2, 2, dt=1, nc=1)
    assert_allclose(estimator.run(y, u).theta[-1], [*TRUE, -0.6], atol=0.08 if missing else 0.03)
    assert abs(ps.RecursiveARX(2, 2, dt=1).run(y, u).theta[-1, 0] - TRUE[0]) > 0.2
    assert_allclose(estimator.model.R, 0.25, rtol=0.15)


def test_forgetting_follows_a_change_after_a_long_idle_spell():
    y, u = armax(0, 400, noise=0.01)
    estimator = ps.RecursiveARX(2, 2, dt=1, forgetting=0.97)
    estimator.run(y, u)
    assert np.isfinite(estimator.run(np.zeros(80_000), np.zeros(80_000)).theta).all()
    assert_allclose(estimator.run(2 * y, u).theta[-1], [-1.5, 0.7, 2, -1], atol=0.02)


def test_a_series_without_input():
    estimator = ps.RecursiveARX(1, 0, dt=1)
    for y in [8, 4, 2, np.nan, np.nan, np.nan, 100, 50, 25]:
        estimator.step(y)
    assert_allclose(estimator.model.poles, [0.5])


def test_poor_excitation_and_too_few_samples_warn():
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        ps.RecursiveARX(2, 2, dt=1).run(*steady_sine())
    estimator = ps.RecursiveARX(2, 2, dt=1)
    for y, u in zip(*steady_sine(), strict=True):
        estimator.step(y, u)
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        assert estimator.model.dt == 1
    with pytest.warns(ps.IdentificationWarning, match="too few samples"):
        assert ps.RecursiveARX(2, 2, dt=1).model.R is None


def test_bad_arguments():
    with pytest.raises(ValueError, match="nk must be an integer or hold 2"):
        ps.RecursiveARX(1, [1, 1], [1, 1, 1], dt=1)
    with pytest.raises(ValueError, match="at least one"):
        ps.RecursiveARX(0, 0, dt=1)
    with pytest.raises(ValueError, match="nk must be at most"):
        ps.RecursiveARX(1, 1, 10**12, dt=1)
    with pytest.raises(ValueError, match="dt=2"):
        ps.RecursiveARX(1, 1, dt=1).run(ps.Record([1, 2], [1, 2], dt=2))


def test_separate_experiments_are_refused_rather_than_joined():
    records = [ps.Record([8, 4, 2], dt=1), ps.Record([100, 50, 25], dt=1)]
    with pytest.raises(TypeError, match="list of Records"):
        ps.RecursiveARX(1, 0, dt=1).run(records)
