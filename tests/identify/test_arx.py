import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support.siso_experiments import armax, steady_sine

import pysysid as ps

TRUE = [-1.5, 0.7, 1, -0.5]


def test_arx_is_ordinary_least_squares_with_a_constant():
    y, u = armax(0, 300)
    y, u = 1e6 * (y + 20), 1e-3 * (u + 9)
    y[[5, 100]] = np.nan
    fit = ps.fit_arx(ps.Record(y, u, dt=0.5), 2, 2)
    rows = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2], np.ones(298), y[2:]])
    rows = rows[~np.isnan(rows).any(axis=1)]
    norms = np.linalg.norm(rows[:, :5], axis=0)
    X = rows[:, :5] / norms
    theta, (rss,), *_ = np.linalg.lstsq(X, rows[:, 5])
    std = np.sqrt(rss / (len(X) - 5) * np.diag(np.linalg.inv(X.T @ X)))
    assert_allclose(fit.parameters, (theta / norms)[:4], rtol=1e-9)
    assert_allclose(fit.std, (std / norms)[:4], rtol=1e-7)
    assert ps.compare(fit.model, ps.Record(y, u, dt=0.5)).fit > 80
    assert "b2" in fit.summary()


def test_several_inputs_with_their_own_lags():
    u = np.random.default_rng(0).standard_normal((200, 2))
    y = scipy.signal.lfilter([2, 1], [1, -0.8], u[:, 0]) + 10
    y += scipy.signal.lfilter([0, 0, 0, -1], [1, -0.8], u[:, 1])
    fit = ps.fit_arx(ps.Record(y, u, dt=1), 1, [2, 1], [0, 3])
    assert_allclose(fit.parameters, [-0.8, 2, 1, -1], rtol=1e-10)
    assert_allclose(fit.model.simulate(u)[:, 0], y, rtol=1e-10)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_armax_is_unbiased_and_its_model_whitens_the_record(missing):
    y, u = armax(3, 2500, c=[-0.6, 0.2], noise=0.5)
    y[np.random.default_rng(0).random(len(y)) < missing] = np.nan
    record = ps.Record(y + 7, u + 50, dt=1)
    fit = ps.fit_arx([record[:1500], record[1500:]], 2, 2, nc=2)
    assert (np.abs(fit.parameters - [*TRUE, -0.6, 0.2]) < 3 * fit.std).all()
    assert fit.std.max() < 0.04
    assert_allclose(fit.noise_variance, 0.25, rtol=0.1)
    result = ps.KalmanFilter(fit.model, P0=100).filter(record)
    e = np.nan_to_num(result.innovation[5:, 0] / np.sqrt(result.innovation_cov[5:, 0, 0]))
    assert abs(e[1:] @ e[:-1]) < 0.05 * (e @ e)


def test_arma_agrees_with_statsmodels():
    arima = pytest.importorskip("statsmodels.tsa.arima.model")
    y = 3 + scipy.signal.lfilter([1, 0.5], [1, -0.7], np.random.default_rng(0).normal(size=1000))
    peer, fit = arima.ARIMA(y, order=(1, 0, 1)).fit(), ps.fit_arx(ps.Record(y, dt=1), 1, 0, nc=1)
    assert_allclose(fit.parameters * [-1, 1], peer.params[1:3], atol=0.005)
    assert_allclose(fit.std, peer.bse[1:3], rtol=0.1)


def test_separate_experiments():
    fit = ps.fit_arx([ps.Record([8, 4, 2], dt=1), ps.Record([100, 50, 25], dt=1)], 1, 0)
    assert_allclose(fit.model.poles, [0.5])


def test_a_long_record():
    fit = ps.fit_arx(ps.Record(*armax(0, 400_000, noise=0), dt=1), 2, 2)
    assert_allclose(fit.model.poles, [0.75 - 0.370810j, 0.75 + 0.370810j], atol=1e-6)


def test_doubtful_fits_warn():
    exact = ps.Record(*armax(0, 200, noise=0), dt=1)
    with pytest.warns(ps.IdentificationWarning, match="poor excitation"):
        ps.fit_arx(ps.Record(*steady_sine(), dt=1), 2, 2)
    with pytest.warns(ps.IdentificationWarning, match="orders are too high"):
        ps.fit_arx(exact, 3, 3)
    with pytest.warns(ps.IdentificationWarning, match="orders are too high"):
        assert_allclose(ps.fit_arx(exact, 2, 2, nc=1).parameters, [*TRUE, 0], atol=1e-10)
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        ps.fit_arx(ps.Record(1.1 ** np.arange(40), dt=1), 1, 0)


def test_bad_arguments():
    record = ps.Record(*armax(0, 50), dt=1)
    for data, orders, message in [
        (record[:6], (2, 2), "too few samples"),
        (record, (2, 2, 60), "too few samples"),
        (record, (2, [1, 1]), "nb must be an integer or hold 1"),
        (record, (-1, 1), "na"),
        (ps.Record(record.y, dt=1), (1, 1), "no inputs"),
        (ps.Record(np.ones((9, 2)), dt=1), (1, 0), "one output"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.fit_arx(data, *orders)
