import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from pysysid.models.factors import gram, stationary_factor


@pytest.mark.parametrize("radius", [0.0, 0.5, 1 - 1e-6])
def test_the_stationary_factor_solves_the_lyapunov_equation_in_any_units(radius):
    rng = np.random.default_rng(0)
    F, L = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    F *= radius / abs(np.linalg.eigvals(F)).max()
    units = np.array([[1e-40], [1.0], [1e3], [1e40]])
    P = gram(stationary_factor(F * units / units.T, L * units) / units)
    assert_allclose(P, scipy.linalg.solve_discrete_lyapunov(F, L @ L.T), rtol=1e-8)


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.001, 2.0, 1e200])
def test_a_sum_that_diverges_has_no_factor(pole):
    assert stationary_factor(np.diag([0.5, pole]), np.ones((2, 1))) is None
