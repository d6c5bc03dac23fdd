"""The pieces of `fit_nonlinear`, against plain loops and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysysid as ps
from pysysid.identify.estimation.signals import Signals
from pysysid.identify.nonlinear import moves
from pysysid.identify.nonlinear.model import _with_noise
from pysysid.identify.nonlinear.probes import Probes
from pysysid.identify.nonlinear.problem import Estimate, Problem
from pysysid.identify.nonlinear.system import System
from pysysid.identify.nonlinear.weighting import Weighting, Whitener

TERMS = {"network": 0, "polynomial": 6, "spline": 9}


def random_case(kind, n=3):
    """A problem of two runs with gaps, and an estimate that has nothing to do with them."""
    rng = np.random.default_rng(0)
    records = [ps.Record(*rng.normal(size=(2, length, 2)), dt=1) for length in (150, 70)]
    records = [ps.Record(np.where(r.y > 1.3, np.nan, r.y), r.u, dt=1) for r in records]
    M, W = rng.normal(size=(n + 2, n + 5)) * 0.4 / n**0.5, 0.5 * rng.normal(size=(2, n + 3))
    system = System.of(kind, n, M, W, 0.05 * rng.normal(size=(2, TERMS[kind])), 2.0)
    estimate = Estimate(system, rng.normal(size=(2, n)), np.ones(n), Weighting.white(2))
    return Problem(Signals.of(records)), estimate


@pytest.mark.parametrize("kind", TERMS)
def test_the_recursion_is_the_formula(kind, simd):
    problem, estimate = random_case(kind)
    system, x, u = estimate.system, estimate.starts[0], problem.signals.runs[0].u
    (M, W, _), expected = system.parts, []
    for row in u:
        r = np.append(x, row)
        x, y = np.split(M @ np.append(r, system.units((W @ r)[None])), [system.n])
        expected.append(y)
    assert abs(problem.path(estimate).z).max() > system.reach
    assert_allclose(system.run(u, estimate.starts[0]), expected, atol=1e-12)


@pytest.mark.parametrize("kind", TERMS)
def test_the_normal_equations_are_those_of_generalised_least_squares(kind, simd):
    problem, estimate = random_case(kind)
    system, weighting = estimate.system, Weighting(np.array([7.0, 1.0]), np.array([3.0, 0.0]))
    entries = np.flatnonzero(problem.free(system))

    def whitened(values):
        changed, parts = system.copy(), []
        changed.theta[entries] = values[: len(entries)]
        for errors in problem.errors(changed, values[len(entries) :].reshape(2, -1)):
            for column, memory, ratio in zip(errors.T, *weighting, strict=True):
                t = np.flatnonzero(~np.isnan(column))
                covariance = np.eye(len(t)) + ratio * np.exp(-abs(t - t[:, None]) / memory)
                if (key := (len(t), ratio)) not in roots:
                    roots[key] = np.linalg.inv(np.linalg.cholesky(covariance))
                parts.append(roots[key] @ column[t])
        return np.concatenate(parts)

    roots, values = {}, np.append(system.theta[entries], estimate.starts)
    steps = 1e-7 * np.eye(len(values))
    J = np.array([whitened(values - step) - whitened(values + step) for step in steps]).T / 2e-7
    for blocks in (None, np.zeros((16, len(values) + 1, len(values)))):
        whitener = Whitener(weighting)
        found = problem.normal_equations(system, estimate.starts, entries, whitener, blocks)
        assert_allclose(found[0], J.T @ J, rtol=1e-5, atol=1e-4)
        assert_allclose(found[1], J.T @ whitened(values), rtol=1e-5, atol=1e-4)
        log_det = -2 * sum(np.log(root.diagonal()).sum() for root in roots.values())
        assert_allclose(whitener.log_det.sum(), log_det, rtol=1e-7)


def test_a_weighting_finds_a_slow_process_and_leaves_white_noise_alone():
    white, drive = np.random.default_rng(0).normal(size=(2, 8000))
    pole = np.exp(-1 / 30)
    slow = lfilter([(2 * (1 - pole**2)) ** 0.5], [1, -pole], drive)
    memory, ratio = Weighting.of([np.column_stack([white + slow, white])])
    assert_allclose([memory[0], ratio[0]], [30, 2], rtol=0.3)
    assert ratio[1] == 0


@pytest.mark.parametrize(("kind", "n"), [*((kind, 3) for kind in TERMS), ("network", 10)])
def test_growing_and_standardising_leave_the_outputs_as_they_are(kind, n):
    problem, estimate = random_case(kind, n)
    estimate.system.parts[1][:] *= 0.15  # within [-1, 1], where polynomials are exact
    outputs, rng = problem.path(estimate).y, np.random.default_rng(0)
    estimate = problem.assessed(estimate)
    assert_allclose(problem.path(estimate).r[:, :n].std(axis=0), 1, rtol=1e-6)
    grown = [
        *moves.more_units(problem, estimate, kind, 2, 2, rng),
        *moves.more_states(problem, estimate, 2, 1, rng),
        *moves.finer(estimate),
    ]
    assert all(len(each.system.theta) > len(estimate.system.theta) for each in grown)
    for each in [estimate, moves.fewer_states(problem, estimate, n), *grown]:
        assert_allclose(problem.path(each).y, outputs, atol=1e-8)


class Lag:
    """A linear plant's log and probes, and that plant with a unit that is fed by its state."""

    def __init__(self):
        u = np.random.default_rng(0).uniform(-1, 1, 500)
        self.problem = Problem(Signals.of([ps.Record(lfilter([0, 1], [1, -0.5], u), u, dt=1)]))
        system = System.linear(1, np.array([[0.5, 0.87, 0], [1, 0, 0]]))
        white, error = Weighting.white(1), np.full(1, 0.04)
        self.linear = Estimate(system, np.zeros((1, 1)), np.ones(1), white, variances=error)
        self.peak = abs(self.problem.path(self.linear).y).max()
        self.probes = Probes(self.problem, self.linear, np.random.default_rng(0))

    def with_switch(self, threshold, height):
        """Beyond the threshold, the state's resting point moves to `height`. Both are in peaks."""
        push = height * self.peak / 4
        M = np.array([[0.5, 0.87, push, push], [1, 0, 0, 0]])
        W = 500 * np.array([[1, 0, -threshold * self.peak]])
        return replace(self.linear, system=System.of("network", 1, M, W, np.empty((1, 0))))

    def with_cubic(self, strength):
        M, W = np.array([[0.5, 0.87, 0, strength], [1, 0, 0, 0]]), np.eye(1, 3) / self.peak
        cube = np.polynomial.legendre.poly2leg([0, 0, 0, 1])[None]
        return replace(self.linear, system=System.of("polynomial", 1, M, W, cube, 2.0))


@pytest.mark.parametrize(
    ("threshold", "height", "passes"),
    [(1.02, 30, False), (1.6, 30, False), (1.6, 3, False), (1.6, 0.5, True), (3, 30, True)],
)
def test_the_probes_reject_a_second_resting_point_within_reach(threshold, height, passes):
    lag = Lag()
    model = lag.with_switch(threshold, height)
    assert_allclose(lag.problem.path(model).y, lag.problem.path(lag.linear).y, atol=1e-6)
    assert lag.probes.passes(model) == passes


@pytest.mark.parametrize(("strength", "reach"), [(-0.3, 2.0), (0.45, 1.0)])
def test_a_cubic_goes_on_beyond_the_data_unless_it_feeds_on_itself(strength, reach):
    lag = Lag()
    assert lag.probes.admitted(lag.with_cubic(strength)).system.reach == reach


def test_the_noise_is_not_sized_by_a_filters_first_steps():
    def f(x, u):
        return 0.7 * x + u

    rng = np.random.default_rng(0)
    model = ps.NonlinearModel(
        f, lambda x, u: x**3, n_states=1, n_inputs=1, dt=1, Q=0, R=0.01, prior=([0.0], 1.0)
    )
    u = rng.uniform(-1, 1, 300)
    record = ps.Record(model.simulate(u, [2.0]) + rng.normal(0, 0.1, (300, 1)), u, dt=1)
    assert_allclose(_with_noise(model, [np.full((1, 1), 1e-3)], [record]).R, 0.01, rtol=0.3)
