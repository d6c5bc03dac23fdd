"""The worked cases in cases/two_d.json, which lies beside the folder of reference data."""

import contextlib
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.twod_oracles import assert_polynomial, loop_around

import pysysid as ps
from pysysid import twod

COUNTS = {"separable": 2, "pole_placement": 5, "model_matching": 6, "inverse": 5, "stability": 3}


@pytest.fixture(scope="module")
def cases(data_dir):
    path = data_dir.parent / "cases" / "two_d.json"
    if not path.exists():
        pytest.skip("the worked two-dimensional cases are absent")
    return json.loads(path.read_text())


@pytest.fixture
def case(request, cases):
    group, index = request.param
    return cases[group][index]


def each(group, indices=None):
    keys = [(group, index) for index in indices or range(COUNTS[group])]
    return pytest.mark.parametrize("case", keys, indirect=True, ids=lambda key: str(key[1]))


def same(found, wanted, tolerance=1e-9):
    assert np.shape(found) == np.shape(wanted)
    assert_allclose(found, wanted, rtol=0, atol=tolerance)


def roesser(entry):
    return twod.Roesser(entry["A"], entry["B"], entry["C"], entry.get("D"), n_h=entry["n"])


def same_model(model, entry):
    assert (model.n_h, model.n_v) == (entry["n"], entry["m"])
    for name in "ABCD":
        same(getattr(model, name), entry[name])


def separable(case):
    return twod.TransferFunction.from_z(case["num_z"], np.outer(case["D1_z"], case["D2_z"]))


def test_no_case_is_left_out(cases):
    assert {name: len(group) for name, group in cases.items() if name != "conventions"} == COUNTS


@each("separable")
def test_canonical_form_and_singular_values(case):
    model, expected = twod.realize(separable(case)), case["expected"]
    same_model(model, expected["canonical"])
    kept = twod.reduce(model, model.n_h, model.n_v)
    same(kept.sigma_h, expected["sigma1"])
    same(kept.sigma_v, expected["sigma2"])


@each("separable", [0])
def test_gramians_balancing_and_noise(case):
    tf, expected = separable(case), case["expected"]
    found = twod.realize(tf).gramians()
    for name, key in {"W_h": "W1", "K_h": "K1", "W_v": "W2", "K_v": "K2"}.items():
        same(getattr(found, name), expected[key])
    same_model(twod.realize(tf, form="balanced"), expected["balanced_with_B_positive"])
    same(twod.realize(tf, form="min_noise").gramians().noise_gain, expected["minimum_noise_gain"])
    same(tf.impulse((4, 4)), expected["impulse_response"])


@each("separable", [1])
def test_local_ranks(case):
    model, expected = twod.realize(separable(case)), case["expected"]
    assert model.local_controllability_rank() == expected["local_controllability_rank"]
    assert model.local_observability_rank() == expected["local_observability_rank"]


@each("pole_placement")
def test_placement_conditions(case):
    plant = roesser(case["plant"])
    orders = twod.design_orders(plant)
    for name, expected in case["expected"].items():
        variant = getattr(orders, name)
        assert variant.applies == expected["holds"]
        assert (variant.reason != "coupled") == expected["decoupling_condition"]
        same(variant.residual, expected["decoupling_residual_frobenius"])
        if expected["decoupling_condition"]:
            same(variant.static_gain, expected["Ms"])
            assert list(variant.indices_h) == expected["horizontal_indices"]
            assert list(variant.indices_v) == expected["vertical_indices"]
    if not orders:
        with pytest.raises(ps.DesignError, match="residual|rank"):
            twod.place_compensator(plant, [0.1, 0.2], [0.1, 0.2])
    else:
        poles = [np.linspace(-0.3, 0.4, count) for count in orders.compensator]
        design = twod.place_compensator(plant, *poles)
        assert design.variant == ("primal" if orders.primal.applies else "dual")
        assert_polynomial(*loop_around(plant, design.controller), *map(np.poly, poles), 1e-9)


@each("pole_placement", [0, 1])
@pytest.mark.parametrize("kind", ["compensator", "observer"])
def test_placement(case, kind):
    plant, entry = roesser(case["plant"]), case[kind]
    poles = {name: value for name, value in entry.items() if "poles" in name}
    design, expected = getattr(twod, f"place_{kind}")(plant, **poles), entry["expected"]
    assert (design.controller.n_h, design.controller.n_v) == (expected["mu"], expected["nu"])
    phi_h, phi_v = expected["phi1_z"][::-1], expected["phi2_z"][::-1]
    same(design.closed_loop.characteristic_polynomial(), np.outer(phi_h, phi_v))
    assert_polynomial(*loop_around(plant, design.controller), phi_h, phi_v, 1e-9)


@each("model_matching")
@pytest.mark.filterwarnings("ignore:the matched loop is not internally stable")
@pytest.mark.parametrize("method", ["auto", "approximate"])
def test_model_matching(case, method):
    plant, target = (twod.TransferFunction.from_z(*case[k].values()) for k in ("plant", "model"))
    expected = case["expected"]

    def status(**options):
        try:
            twod.match_model(plant, target, method=method, **options)
        except ps.DesignError as error:
            return error.reason
        return "ok"

    assert status(direction="vertical") == expected["status"]
    assert (status(direction="vertical", max_degree=0) == "ok") == expected["static_solution"]
    if other := expected.get("status_with_compensators_in_z1"):
        assert status(direction="horizontal") == status() == other
    if expected["status"] == "ok":
        match = twod.match_model(plant, target, method=method)
        for name in "GK":
            wanted = twod.TransferFunction.from_z(*([c] for c in expected[name].values()))
            same(getattr(match, name).num, wanted.num)
            same(getattr(match, name).den, wanted.den)
        assert match.internally_stable == expected["internally_stable"]
        assert match.exact == (method == "auto")
        degree = expected["common_denominator_degree"]
        assert status(direction="vertical", max_degree=degree) == "ok"
        assert degree == 0 or status(direction="vertical", max_degree=degree - 1) == "degree"


@each("inverse")
@pytest.mark.parametrize("from_state_space", [False, True])
def test_inverse(case, from_state_space):
    model, expected = twod.TransferFunction(case["num_w"], case["den_w"]), case["expected"]
    model = roesser(case["example_realization"]) if from_state_space else model
    same(model.simulate(case["u"]), expected["y"])
    stable = expected["inverse_stable"]
    with contextlib.nullcontext() if stable else pytest.warns(ps.IdentificationWarning):
        inverse = twod.invert(model)
    assert (inverse.delay, inverse.shear) == ((expected["M"], expected["N"]), expected["q"])
    assert inverse.is_stable() == stable
    same(inverse.model.num, expected["sheared_inverse_num_w"])
    same(inverse.model.den, expected["sheared_inverse_den_w"])
    u, valid = inverse.apply(expected["y"])
    counts = np.array(expected["recoverable_leading_samples_per_i"])
    assert np.array_equal(valid, np.arange(u.shape[1]) < counts[:, None])
    same(u, np.where(valid, case["u"], 0.0))


@each("stability")
def test_stability(case):
    ones, expected = np.ones(len(case["A"])), case["expected"]
    model = twod.Roesser(case["A"], ones, ones, n_h=case["n"])
    found = model.stability()
    assert found.stable == model.is_stable() == model.swap().is_stable() == expected["stable"]
    same(model.characteristic_polynomial(), expected["den_w"])
    same([found.radius_h, found.radius_v], [expected["rho_A11"], expected["rho_A22"]])
    same(found.peak, expected["peak_rho_of_A_z2_to_1e_6"], 1e-6)
    same(found.angle, expected["peak_angle_to_1e_4"], 1e-4)
