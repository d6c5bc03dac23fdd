from typing import NamedTuple

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from pysysid.identify.estimation.correlation import autocorrelations
from pysysid.identify.estimation.descent import Quadratic, descend, minimise
from pysysid.identify.estimation.evidence import Colour, Evidence, climb
from pysysid.identify.estimation.signals import Units
from pysysid.identify.estimation.uncertainty import Uncertainty

ROUTES = {
    "gram": lambda J, residual: Quadratic.of_gram(J.T @ J, J.T @ residual),
    "jacobian": Quadratic.of_jacobian,
}


class Valley(NamedTuple):
    """Rosenbrock's function, with its second parameter in other units."""

    x: np.ndarray

    @property
    def residual(self):
        return np.array([1 - self.x[0], 10 * (self.x[0] ** 2 - 1e-6 * self.x[1])])

    @property
    def cost(self):
        return self.residual @ self.residual

    def linearise(self, route="gram", admits=lambda x: True):
        quadratic = ROUTES[route](np.array([[1, 0], [-20 * self.x[0], 1e-5]]), self.residual)

        def trial(damping):
            x = self.x + quadratic.step(damping)
            return Valley(x) if admits(x) else None

        return quadratic, trial


START = Valley(np.array([-1.2, 1e6]))


@pytest.mark.parametrize("route", ROUTES)
def test_the_descent_follows_a_curved_valley_in_any_units(route):
    best, converged = minimise(START, lambda point: point.linearise(route), 1e-10, 40)
    assert converged
    assert_allclose(best.x, [1, 1e6], rtol=1e-10)
    assert not minimise(START, Valley.linearise, 1e-10, 2)[1]


def test_the_descent_keeps_to_admissible_points():
    path = list(descend(START, lambda point: point.linearise(admits=lambda x: x[0] < 0.5), 1e-6))
    assert (np.diff([point.cost for point in path]) < 0).all()
    assert 0.45 < path[-1].x[0] < 0.5


def test_a_jacobian_keeps_the_digits_that_normal_equations_lose():
    J, truth = np.vander(np.linspace(0, 1, 60), 13), np.arange(13.0)
    assert_allclose(Quadratic.of_jacobian(J, J @ truth).step(), truth, atol=1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_only_what_the_data_leave_open_is_infinite(route):
    a, b, c = np.random.default_rng(0).normal(size=(3, 50))
    J = np.column_stack([a, 1e6 * b, c, -3 * c, 0 * a])
    uncertainty = Uncertainty.of(ROUTES[route](J, a), 4.0)
    expected = 4 * np.linalg.inv(J[:, :3].T @ J[:, :3])
    assert_allclose(uncertainty.covariance[:2, :2], expected[:2, :2])
    assert_allclose(uncertainty.covariance[2:], np.diag([0, 0, np.inf, np.inf, np.inf])[2:])
    assert_allclose(uncertainty.mapped(np.array([[0, 0, 1, -3, 0]])).covariance, expected[2, 2])


def test_the_sandwich_is_the_covariance_under_coloured_errors():
    rng = np.random.default_rng(1)
    J = scipy.signal.lfilter([1], [1, -0.7], rng.normal(size=(300, 2)), axis=0)
    tinted = Colour(np.array([1, -0.8]), 1 - 0.8**2).tinted(J.T)
    uncertainty = Uncertainty.of(Quadratic.of_gram(J.T @ J), 1.0, tinted @ tinted.T)
    inverse = np.linalg.pinv(J)
    expected = inverse @ scipy.linalg.toeplitz(0.8 ** np.arange(300)) @ inverse.T
    assert_allclose(uncertainty.covariance, expected, atol=0.03 * expected.max())


def test_the_colour_of_an_autoregression():
    white = np.random.default_rng(2).normal(size=20_000)
    noise = scipy.signal.lfilter([1], [1, -1.2, 0.5], white)
    colour = Colour.of([noise[:9000], noise[9000:]])
    assert_allclose(colour.polynomial, [1, -1.2, 0.5], atol=0.02)
    assert colour.share == pytest.approx(1 / noise.var(), rel=0.03)
    assert Colour.of([white]).order == 0


@pytest.mark.parametrize("lags", [3, 70])
def test_autocorrelations_by_their_definition(lags):
    run = np.random.default_rng(3).normal(size=(200, 2))
    sums = np.array([(run[k:] * run[: 200 - k]).sum(axis=0) for k in range(lags + 1)])
    gapped = np.vstack([run, [np.nan, np.nan]])
    assert_allclose(autocorrelations([gapped], lags), sums[1:] / sums[0], atol=1e-13)


def test_the_criterion_counts_measured_values_and_agrees_with_statsmodels():
    from statsmodels.api import OLS

    rng = np.random.default_rng(4)
    X, y = rng.normal(size=(80, 3)), rng.normal(size=80)
    evidence = Evidence.of([y[:30], np.append(y[30:], [np.nan] * 40)])
    small, large = OLS(y, X[:, :1]).fit(), OLS(y, X).fit()
    change = evidence.criterion(large.ssr / 80, 3) - evidence.criterion(small.ssr / 80, 1)
    assert change == pytest.approx(large.bic - small.bic)
    assert evidence.loglik(large.ssr / 80) == pytest.approx(large.llf)


@pytest.mark.parametrize(("reach", "expected"), [(0, (2, 4)), (6, (6, 8))])
def test_the_climb_ends_some_orders_past_the_best(reach, expected):
    class Fitted(NamedTuple):
        order: int
        is_exact: bool = False

    tried = []

    def challenge(order, best):
        tried.append(order)
        return Fitted(order) if order in (1, 2, 6) else best

    assert (climb(range(1, 20), challenge, 2, reach).order, tried[-1]) == expected


def test_units_at_any_magnitude():
    run = np.array([[1e200, 5, np.nan], [3e200, 5, np.nan], [np.nan, 5, np.nan]])
    units = Units.of([run])
    assert_allclose(units.standardised(run)[:2, :2], [[-1, 0], [1, 0]])
    assert units.varies.tolist() == [True, False, False]
