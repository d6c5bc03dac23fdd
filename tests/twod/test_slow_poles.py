"""Designs whose poles crowd near 1, where coefficients hide what values on the torus show."""

import numpy as np
import pytest
from support import twod_exact as truth
from support.twod_oracles import assert_close, difference_equation, random_invertible, random_plant

import pysysid as ps
from pysysid import twod
from pysysid.twod import torus


@pytest.mark.parametrize("kind", ["compensator", "observer"])
def test_a_placed_loop_is_right_in_rationals_or_refused(kind):
    reasons = []
    for seed in range(2, 7):
        plant, poles = truth.slow_placement(np.random.default_rng(seed), kind)
        try:
            design = getattr(twod, f"place_{kind}")(plant, *poles)
        except ps.DesignError as error:
            reasons.append(error.reason)
            continue
        wanted = (np.concatenate(poles[k::2]) for k in (0, 1))
        assert truth.placement_error(plant, design, *wanted) <= 2 * design.torus_error <= 0.02
    assert reasons in (["ill_conditioned"] * count for count in (1, 2))


def test_poles_on_and_outside_the_circle_can_be_placed():
    plant = twod.Roesser(np.ones((2, 2)), np.eye(2), np.eye(2), n_h=1)
    design = twod.place_compensator(plant, [1.0], [-3.0])
    assert_close(np.diag(plant.A + design.M), [1.0, -3.0])
    assert design.torus_error < 1e-13


@pytest.mark.parametrize("gap", [0.3, 1e-3, 1e-8])
def test_probes_find_the_peak_of_a_narrow_resonance(gap):
    poles = (1 - gap) * np.exp([0.7j, -0.7j])
    gains = 1 / abs(np.exp(1j * np.append(torus.probes(poles), 0.7))[:, None] - poles).prod(axis=1)
    assert gains[:-1].max() > 0.8 * gains[-1]


def test_a_match_that_misses_a_slow_mode_is_not_returned():
    plant = twod.TransferFunction([[0], [1]], [[1], [-0.5]])
    target = twod.TransferFunction(
        np.outer([0, 1], np.poly([1 - 2e-5, 1 - 1e-5])),
        np.outer([1, -0.2], np.poly([1 - 1e-5] * 2)),
    )
    match = twod.match_model(plant, target, method="exact", direction="vertical")
    assert truth.matching_error(plant, target, match) < 0.01
    with pytest.raises(ps.DesignError):
        twod.match_model(plant, target, method="approximate", max_degree=0, tolerance=1e-5)


def test_the_inverse_takes_the_stable_direction():
    rng, turned = np.random.default_rng(1), 0
    for _ in range(20):
        tf, u = random_invertible(rng)[0].swap(), rng.standard_normal((30, 9))
        inverse = twod.invert(tf)
        padded = np.zeros(inverse.output_shape(u.shape))
        padded[:30, :9] = u
        y = difference_equation(tf.num, tf.den, padded)
        found, valid = inverse.apply(y)
        assert valid[:30, :9].all()
        assert_close(found[:30, :9], u, 1e-12)
        assert np.array_equal(inverse.apply(y[:, :, None])[0][:, :, 0], found)
        if inverse.direction == "vertical":
            turned += 1
            with pytest.warns(ps.IdentificationWarning, match="unstable"):
                twod.invert(tf, direction="horizontal")
    assert turned > 5


def test_an_inverse_that_drops_what_matters_warns():
    with pytest.warns(ps.IdentificationWarning, match="undoes the model only"):
        twod.invert(twod.TransferFunction([[1, -0.99, -0.005]], 1), tolerance=0.01)


def test_an_observer_is_right_in_rationals_or_refused():
    rng = np.random.default_rng(0)
    plant = random_plant(rng, (4, 4), outputs=(1, 1))
    poles = truth.slow_poles(rng, (3, 3))
    observer = twod.design_observer(plant, *poles)
    assert truth.observer_error(plant, observer, *poles) <= 2 * observer.torus_error <= 0.02
    with pytest.raises(ps.DesignError, match="on the unit torus"):
        twod.design_observer(plant, np.full(3, 0.9999), np.full(3, 0.9999))
