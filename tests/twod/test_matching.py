import pickle
import sys

import numpy as np
import pytest
from support import twod_exact as truth
from support.twod_oracles import (
    assert_close,
    matching_problem,
    random_model,
    rescaled,
    transfer_at,
)

import pysysid as ps
from pysysid import twod
from pysysid.twod import connect
from pysysid.twod.matching import exact
from pysysid.twod.matching.equations import equations

W1, W2 = np.array([0.3, -1.2, 2.5]), np.array([0.9, -2.2])


def close_loop(plant, G, K):
    return connect.close_loop(plant, connect.side_by_side(G, K))


def response(model):
    return model.frequency_response(W1, W2).reshape(3, 2, model.n_outputs, model.n_inputs)


def check(plant, target, match, tolerance=1e-9):
    """The closed-loop formula itself, and the loop that was handed back."""
    H, G, K = map(response, (plant, match.G, match.K))
    assert_close(
        np.linalg.solve(np.eye(plant.n_outputs) - H @ K, H @ G), response(target), tolerance
    )
    assert_close(response(match.closed_loop), response(target), tolerance)
    assert_close(response(match.controller), np.concatenate([G, K], axis=-1), tolerance)
    assert match.residual <= tolerance
    constant = 0 if match.direction == "vertical" else 1
    assert all(c.shape[constant] == 1 for tf in (match.G, match.K) for c in (tf.num, tf.den))


def eighths(rng, n_h, n_v, q, p, direct=True):
    n = n_h + n_v
    A = rng.integers(-2, 3, (n, n)) / 8
    B, C, D = (rng.choice([-4, -3, -1, 1, 2, 3], s) / 8 for s in ((n, q), (p, n), (p, q)))
    return twod.Roesser(A, B, C, D * direct, n_h=n_h)


@pytest.mark.parametrize(("q", "p", "r"), [(1, 1, 1), (2, 2, 2), (2, 1, 1), (1, 2, 1), (2, 2, 1)])
@pytest.mark.parametrize("method", ["exact", "approximate"])
@pytest.mark.parametrize("order", [0, 1])
def test_recovers_a_loop_built_from_known_compensators(q, p, r, method, order):
    rng = np.random.default_rng(1)
    plant = eighths(rng, 2, 1, q, p, direct=False)
    target = close_loop(plant, eighths(rng, 0, order, r, q), eighths(rng, 0, order, p, q))
    match = twod.match_model(plant, target, method=method)
    check(plant, target, match)
    assert match.exact == (method == "exact")
    assert match.internally_stable
    assert match.closed_loop.is_stable()
    assert max(match.G.den.size, match.K.den.size) <= 1 + 2 * order


def test_close_loop_with_feedthrough():
    rng = np.random.default_rng(2)
    parts = (
        random_model(rng, 1, 2, 2, 3),
        random_model(rng, 2, 1, 1, 2),
        random_model(rng, 1, 1, 3, 2),
    )
    H, G, K, loop = (transfer_at(model, 1.2j, 0.7 + 1j) for model in (*parts, close_loop(*parts)))
    assert_close(loop, np.linalg.solve(np.eye(3) - H @ K, H @ G))


@pytest.mark.parametrize("degree", range(5))
def test_rounded_data_take_the_approximate_route(degree):
    plant, target = matching_problem(np.random.default_rng(degree), degree)
    match = twod.match_model(plant, target)
    assert not match.exact
    assert match.G.den.shape == match.K.den.shape == (1, degree + 1)
    check(plant, target, match)
    with pytest.raises(ps.DesignError, match="method='approximate'"):
        twod.match_model(plant, target, method="exact")

    sideways = twod.match_model(plant.swap(), target.swap())
    assert sideways.direction == "horizontal" or degree == 0
    check(plant.swap(), target.swap(), sideways)


def test_coarse_data_need_a_tolerance():
    plant, ideal = matching_problem(np.random.default_rng(5), 1)
    target = twod.TransferFunction(ideal.num.round(7), ideal.den.round(7))
    with pytest.raises(ps.DesignError, match="relative residual") as caught:
        twod.match_model(plant, target)
    assert caught.value.reason == "inconsistent"
    check(plant, target, twod.match_model(plant, target, tolerance=1e-6), 1e-5)


def test_decimals_are_exact():
    plant = twod.TransferFunction([[0], [1], [0.3]], [[3], [-0.3], [0.06]])
    target = twod.TransferFunction([[0], [0.7], [0.21]], [[3], [-0.4], [0.03]])
    match = twod.match_model(plant, target)
    assert (match.exact, match.G.num.tolist(), match.K.num.tolist()) == (True, [[0.7]], [[0.1]])
    nearby = twod.TransferFunction(target.num, [[3], [-0.4], [0.030000000001]])
    with pytest.raises(ps.DesignError, match="rank"):
        twod.match_model(plant, nearby, direction="vertical")


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_free_unknowns(method):
    """G = 0, K = 1 / H solves the equations for any target, but is no loop."""
    plant = twod.TransferFunction(1, [[1, -0.5]])
    target = twod.TransferFunction([[2, 1]], [[1, 0.25]])
    match = twod.match_model(plant, target, method=method)
    check(plant, target, match)
    assert match.internally_stable
    static = (
        twod.TransferFunction([[0, 1]], [[1, -2]]),
        twod.TransferFunction([[0, 3]], [[1, -0.5]]),
    )
    match = twod.match_model(*static, method=method)
    assert_close(match.G.num, [[3.0]])
    assert_close(match.K.num, [[-1.5]])


def test_an_unstable_transfer_matrix_can_be_stabilised():
    plant = twod.Roesser([[1.5, 0], [0.5, 0.25]], np.eye(2), np.eye(2), n_h=1)
    target = twod.Roesser([[0.5, 0], [0.5, 0.25]], np.eye(2), np.eye(2), n_h=1)
    for given in (plant, plant.to_transfer_function()):
        match = twod.match_model(given, target)
        check(given, target, match)
        assert match.internally_stable


def test_units_do_not_matter():
    rng = np.random.default_rng(6)
    base = random_model(rng, 2, 1, 2, 2, norm=0.6)
    plant = twod.Roesser(base.A, base.B / 4, base.C / 4, n_h=2)
    target = close_loop(plant, random_model(rng, 0, 1, 2, 2), random_model(rng, 0, 0, 2, 2))
    outputs = np.array([1e-9, 1e4])
    scaled = (
        rescaled(plant, 1.0, np.array([1e7, 1e-3]), outputs),
        rescaled(target, 1.0, 1e5, outputs),
    )
    loop = twod.match_model(*scaled).closed_loop
    assert_close(response(loop) / outputs[:, None] * 1e5, response(target), 1e-8)


def test_zero_systems():
    zero, plant = twod.TransferFunction(0, 1), twod.TransferFunction([[0], [1]], [[1], [-0.5]])
    for method in ("exact", "approximate"):
        assert not twod.match_model(plant, zero, method=method).G.num.any()
        assert twod.match_model(zero, zero, method=method).residual == 0
        with pytest.raises(ps.DesignError, match="inconsistent"):
            twod.match_model(zero, plant, method=method)


def test_bad_arguments(monkeypatch):
    one = twod.TransferFunction(1, 1)
    with pytest.raises(ValueError, match="target must have 1 outputs"):
        twod.match_model(one, twod.TransferFunction(np.ones((1, 1, 2, 1)), 1))
    with pytest.raises(ValueError, match="direction must be one of"):
        twod.match_model(one, one, direction="z2")
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ImportError, match="'exact' extra"):
        twod.match_model(one, one)
    assert twod.match_model(one, one, method="approximate").residual < 1e-15


@pytest.mark.parametrize(("q", "p"), [(2, 2), (3, 3)])
def test_unrelated_systems_are_inconsistent(q, p):
    rng = np.random.default_rng(7)
    plant, target = eighths(rng, 2, 1, q, p), eighths(rng, 2, 1, p, p)
    for method in ("exact", "approximate"):
        with pytest.raises(ps.DesignError) as caught:
            twod.match_model(plant, target, method=method, direction="vertical")
        assert caught.value.reason == "inconsistent"


def test_elimination_finds_compensators_of_high_degree():
    plant = twod.TransferFunction([[0], [1]], [[1], [-0.5]])
    target = twod.TransferFunction([[0] * 7, [1, 0, 0, 0, 0, 0, 0.3]], [[1, 0.2], [-0.1, 0]])
    match = twod.match_model(plant, target)
    assert match.exact
    assert match.G.num.shape == (1, 7)
    check(plant, target, match)


def test_elimination_with_several_channels_and_free_unknowns():
    rng = np.random.default_rng(8)
    plant, target = eighths(rng, 0, 2, 3, 2), eighths(rng, 0, 4, 1, 2)
    table = equations(*map(exact._exact_ratio, (plant, target)))
    for x in list(exact._solutions(table, limit=0))[:3]:
        G, K = exact._to_floats(x[:3], 3), exact._to_floats(x[3:], 3)
        H = response(plant)
        assert_close(H @ response(G) + H @ response(K) @ response(target), response(target))
    with pytest.raises(ps.DesignError, match="improper"):
        twod.match_model(eighths(rng, 0, 2, 3, 2, direct=False), target)


def test_a_spare_input_makes_unrelated_systems_match():
    rng = np.random.default_rng(7)
    plant, target = eighths(rng, 2, 1, 3, 2), eighths(rng, 2, 1, 2, 2)
    for limit in (None, 1000):
        with pytest.warns(ps.IdentificationWarning, match="not internally stable"):
            match = twod.match_model(plant, target, direction="vertical", max_degree=limit)
        check(plant, target, match)


def test_thirds_and_sevenths_are_decided_exactly():
    plant = twod.TransferFunction([[0], [1 / 3]], [[1], [-1 / 3]])
    match = twod.match_model(plant, twod.TransferFunction([[0], [1]], [[1], [-1 / 7]]))
    assert (match.exact, match.G.num.item(), match.K.num.item()) == (True, 3, -4 / 7)


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_the_family_is_searched_for_a_stable_loop(method):
    """No stable controller stabilises this plant, so G and K must share their unstable pole."""
    from_z = twod.TransferFunction.from_z
    plant, target = from_z([[-2, 1]], [[0, -3, 1]]), from_z([[-2, 1]], [[0.25, -1, 1]])
    with pytest.warns(ps.IdentificationWarning, match="joint=True"):
        assert not twod.match_model(plant, target, method=method).internally_stable
    match = twod.match_model(plant, target, method=method, joint=True)
    check(plant, target, match)
    assert not match.G.is_stable()
    assert truth.is_stable(*truth.matched_loop(plant.to_roesser(), match))
    v = np.ones((2, 300))
    assert_close(match.closed_loop.simulate(v), target.simulate(v), 1e-7)


def test_the_search_takes_several_channels():
    rng = np.random.default_rng(3)
    plant = twod.Roesser(*(rng.standard_normal(s) for s in ((3, 3), (3, 2), (2, 3))), n_h=3)
    target = twod.place_state_feedback(plant, [0.1, 0.2, 0.3], []).closed_loop
    match = twod.match_model(plant, target, direction="horizontal", joint=True)
    check(plant, target, match, 1e-7)
    assert not plant.is_stable()
    assert truth.is_stable(*truth.matched_loop(plant, match))


@pytest.mark.filterwarnings("ignore:the matched loop")
def test_by_default_a_stable_match_may_be_built_from_G_and_K_apart():
    verdicts = []
    for seed in range(8):
        plant, target = truth.free_matching(np.random.default_rng(seed), gap=0.7)
        match = twod.match_model(plant, target)
        built = close_loop(*(part.to_roesser() for part in (plant, match.G, match.K)))
        assert match.internally_stable == (abs(np.linalg.eigvals(built.A)).max() < 1)
        verdicts.append(match.internally_stable)
    assert set(verdicts) == {True, False}


def test_a_loop_without_states_prints_nothing(capfd):
    one = twod.TransferFunction(1, 1)
    assert twod.match_model(one, one).internally_stable
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("direction", ["vertical", "horizontal"])
def test_the_family_holds_the_closed_form(direction):
    """For H = 1 / a and any f, G = f / d and K = -r / d match 1 / am, where am f = a d + r."""
    turn = (lambda tf: tf) if direction == "vertical" else twod.TransferFunction.swap
    a, am, observer = [6, -5, 1], [0.25, -1, 1], [-0.3, 1]
    plant, target = (turn(twod.TransferFunction.from_z([[1]], [den])) for den in (a, am))
    family = pickle.loads(pickle.dumps(twod.match_family(plant, target, 1, direction=direction)))
    assert (family.n_free, family.num.shape) == (1, (2, 2, 1, 2))
    d, remainder = np.polydiv(np.polymul(am[::-1], observer[::-1]), a[::-1])
    weights = (d[1] - family.den[0, 1]) / family.den[1:, 1]
    match = family.match(weights, joint=True)
    check(plant, target, match)
    assert (match.direction, match.internally_stable) == (direction, True)
    assert_close(match.G.num.ravel(), observer[::-1], 1e-9)
    assert_close(match.K.num.ravel(), -remainder, 1e-9)
    with pytest.warns(ps.IdentificationWarning, match="not internally stable"):
        family.match(weights)


@pytest.mark.filterwarnings("ignore:the matched loop")
def test_every_member_of_a_family_matches():
    rng = np.random.default_rng(9)
    plant = rescaled(eighths(rng, 1, 1, 3, 2, direct=False), 1.0, np.array([1e3, 1, 1e-3]), 1.0)
    target = twod.Roesser(plant.A, plant.B @ [1, -2, 3], plant.C, n_h=1)
    family = twod.match_family(plant, target, 1)
    assert family.n_free > 1
    for weights in rng.standard_normal((3, family.n_free)):
        check(plant, target, family.match(weights), 1e-7)
    with pytest.raises(ValueError, match="weights must have"):
        family.match([1.0])


def test_a_family_may_have_one_member_or_none():
    plant, target = matching_problem(np.random.default_rng(1), 1)
    check(plant, target, twod.match_family(plant, target, 1).match([]))
    for degree, direction, reason in ((0, "vertical", "degree"), (1, "horizontal", "inconsistent")):
        with pytest.raises(ps.DesignError) as caught:
            twod.match_family(plant, target, degree, direction=direction)
        assert caught.value.reason == reason
