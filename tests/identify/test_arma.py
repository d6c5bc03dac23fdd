"""The whitening of an ARMA process and its fit, against dense covariances."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pysysid.identify.estimation.arma import Arma, fit_arma, unbroken

PROCESSES = [
    Arma((-0.8,)),
    Arma((-0.9, 0.6, 0.3, 0.0)),
    Arma((), (0.9, -0.3)),
    Arma((-0.995,), (-0.9,)),
    Arma((-0.9, 0.7, 0.2), (0.5,)),
    Arma((-0.9, 0.5), floor=0.01),
    Arma((0.3,), (0.2, 0.4, -0.6)),
]


def covariance(process, times):
    pulse = lfilter(*process.polynomials, np.eye(1, 8000)[0])
    lags = np.array([pulse[lag:] @ pulse[: len(pulse) - lag] for lag in range(times[-1] + 1)])
    return lags[abs(times[:, None] - times)] + process.floor * lags[0] * np.eye(len(times))


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("count", [1, 6])
def test_whitening_is_the_inverse_cholesky_factor_across_gaps_and_fresh_starts(process, count):
    steps = unbroken(400, [0, 250])
    steps[[3, 180, 181, 390]] = 2, 7, 3, 40
    blocks = [covariance(process, np.cumsum(part)) for part in np.split(steps, [250])]
    factor = np.linalg.cholesky(scipy.linalg.block_diag(*blocks))
    rows = np.random.default_rng(0).normal(size=(count, 400))
    innovations, log_determinant = process.innovations(rows, steps)
    assert_allclose(innovations, np.linalg.solve(factor, rows.T).T, atol=1e-9)
    assert_allclose(log_determinant, 2 * np.log(factor.diagonal()).sum())


def test_the_fit_is_the_maximum_of_the_likelihood():
    known = np.flatnonzero(np.arange(120) % 7 != 3)
    errors = lfilter([1, 0.6], [1, -0.8], np.random.default_rng(0).normal(size=120))[known]

    def deviance(p):
        factor = np.linalg.cholesky(covariance(Arma((p[1],), (p[0],)), known))
        squares = np.sum(np.linalg.solve(factor, errors) ** 2)
        return len(known) * np.log(squares) + 2 * np.log(factor.diagonal()).sum()

    oracle = scipy.optimize.minimize(deviance, [0.6, -0.8], bounds=[(-0.95, 0.95)] * 2)
    found = fit_arma(errors, np.diff(known, prepend=0), (1, 1))
    assert deviance(found.c + found.d) < oracle.fun + 0.05


@pytest.mark.parametrize(
    ("c", "d"), [([1], [1]), ([1, 0.7], [1]), ([1, -0.8], [1, -1]), ([1, 0.6], [1, -1.5, 0.7])]
)
def test_the_orders_are_chosen(c, d):
    errors = lfilter(c, d, np.random.default_rng(1).normal(size=2000))
    found = fit_arma(errors - errors.mean(), unbroken(2000)).polynomials
    assert_allclose(found[0], c, atol=0.06)
    assert_allclose(found[1], d, atol=0.06)
