"""The exact grid filters that other tests and the benchmarks take for the truth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.grids import PROBLEMS

import pysysid as ps


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_finer_and_wider_grid_changes_nothing(name):
    problem = PROBLEMS[name]
    finer = replace(problem, reach=1.2 * problem.reach, points=int(1.7 * problem.points))
    _, y, _ = problem.runs(2, 8, 0)
    for found, expected in zip(problem.exact(y), finer.exact(y), strict=True):
        assert_allclose(found, expected, atol=1e-6)


def test_a_linear_problem_gives_the_kalman_filter_and_smoother():
    problem = replace(PROBLEMS["range only"], h=lambda x, u: (u[0] * x[0] + u[1] * x[1]) / 5)
    _, y, u = problem.runs(1, 10, 0)
    y[0, 4] = np.nan
    kalman = ps.ExtendedKalmanFilter(problem.model(), problem.x0, problem.P0)
    for smooth, run in enumerate((kalman.filter, kalman.smooth)):
        exact, expected = problem.exact(y, smooth=smooth), run(y[0], u[0])
        assert_allclose(exact.x[0], expected.x, atol=1e-7)
        assert_allclose(exact.variance[0], expected.std**2, atol=1e-7)
        assert exact.loglik[0] == pytest.approx(expected.loglik)
