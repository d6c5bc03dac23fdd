"""Feedback from linear matrix inequalities, judged in rationals."""

import sys

import numpy as np
import pytest
from support import twod_exact as truth
from support.twod_oracles import assert_close, random_model, transfer_at

import pysysid as ps
from pysysid import twod

pytest.importorskip("cvxpy")
CUTTER = twod.Roesser(
    [[0.6, 0.5, 0], [0, 0.93, 0.29], [0.14, -0.29, 0.93]], [0, 0, 1], [0, 1, 0], n_h=1
)


def test_the_rational_verdict_agrees_with_eigenvalues():
    rng = np.random.default_rng(0)
    models = [random_model(rng, 2, 1, norm=1.4) for _ in range(30)]
    models += [twod.Roesser([[0.8, 1], [-0.5, -0.8]], [1, 0], [1, 0], n_h=1), CUTTER]
    verdicts = [truth.is_stable(truth.exact(m.A), np.arange(len(m.A)) < m.n_h) for m in models]
    assert verdicts == [model.is_stable() for model in models]
    assert 5 < sum(verdicts) < 25


@pytest.mark.parametrize("feedback", ["output", "state"])
@pytest.mark.parametrize("radius", [1.0, 0.8])
def test_stabilises_a_plant_that_placement_refuses(feedback, radius):
    assert not twod.design_orders(CUTTER).applies
    design = twod.stabilize(CUTTER, feedback=feedback, radius=radius)
    W, horizontal = truth.loop_matrix(CUTTER, design)
    assert truth.is_stable(W / truth.exact(radius), horizontal)
    assert max(design.error, design.torus_error) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_slow_plants_in_uneven_units(seed):
    plant = truth.slow_plant(np.random.default_rng(seed))
    assert truth.is_stable(*truth.loop_matrix(plant, twod.stabilize(plant)))


@pytest.mark.parametrize("sizes", [(2, 1), (0, 2), (2, 0)])
def test_feedthrough(sizes):
    plant = random_model(np.random.default_rng(1), *sizes, 2, 3, norm=3.0)
    design, z = twod.stabilize(plant), (1.1j, -1.2 + 0.3j)
    assert not plant.is_stable()
    assert truth.is_stable(*truth.loop_matrix(plant, design))
    ideal = twod.stabilize(plant, feedback="state").closed_loop
    assert_close(transfer_at(design.closed_loop, *z), transfer_at(ideal, *z), 1e-8)
    H, K = (transfer_at(model, *z) for model in (plant, design.controller))
    v = twod.Roesser(design.controller.A, design.G, design.N, np.eye(2), n_h=plant.n_h)
    wanted = np.linalg.solve(np.eye(3) - H @ K, H @ transfer_at(v, *z))
    assert_close(transfer_at(design.closed_loop, *z), wanted, 1e-8)


@pytest.mark.parametrize(
    ("B", "C", "message"), [([0, 1], [1, 1], "state feedback"), ([1, 0], [0, 1], "observer")]
)
@pytest.mark.parametrize("pole", [1.0, 1.5])
def test_an_unstable_mode_out_of_reach_is_refused(B, C, message, pole):
    with pytest.raises(ps.DesignError, match=f"no {message}") as caught:
        twod.stabilize(twod.Roesser(np.diag([pole, 0.5]), B, C, n_h=1))
    assert caught.value.reason == "infeasible"


def test_bad_arguments(monkeypatch):
    with pytest.raises(ValueError, match="radius must be at most 1"):
        twod.stabilize(CUTTER, radius=1.1)
    with pytest.raises(ValueError, match="feedback must be one of"):
        twod.stabilize(CUTTER, feedback="static")
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="'lmi' extra"):
        twod.stabilize(CUTTER)
