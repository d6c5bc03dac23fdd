import numpy as np
import pytest
from support.twod_oracles import (
    assert_close,
    assert_polynomial,
    assert_same_transfer,
    loop_around,
    monic,
    random_plant,
    random_poles,
    rescaled,
)

import pysysid as ps
from pysysid import twod


def plants():
    rng = np.random.default_rng(1)
    for k in range(24):
        cyclic = k % 3 > 0
        sizes = rng.integers(2, 5, 2)
        inputs, outputs = rng.integers(1, 3, (2, 2)) if cyclic else ((1, 2), (1, 2))
        plant = random_plant(rng, sizes, inputs, outputs, cyclic)
        yield plant.swap() if k % 2 else plant


def check_loop(plant, design, poles_h, poles_v, tolerance=1e-6):
    A, n_h = loop_around(plant, design.controller)
    assert_polynomial(A, n_h, monic(poles_h), monic(poles_v), tolerance)
    assert design.closed_loop.n_h == n_h
    assert_close(design.closed_loop.A, A, 1e-11)
    assert design.closed_loop.is_separable()
    assert design.closed_loop.is_stable()


@pytest.mark.parametrize("plant", list(plants()))
def test_compensator(plant):
    rng, orders = np.random.default_rng(2), twod.design_orders(plant)
    poles = [random_poles(rng, count) for count in orders.compensator]
    design = twod.place_compensator(plant, *poles)
    check_loop(plant, design, *poles)
    variant = getattr(orders, design.variant)
    assert design.controller.n_h == min(variant.indices_h) - 1
    assert design.controller.n_v == min(variant.indices_v) - 1


@pytest.mark.parametrize("plant", list(plants()))
def test_observer(plant):
    rng = np.random.default_rng(3)
    poles = [random_poles(rng, count) for count in twod.design_orders(plant).observer]
    d = twod.place_observer(plant, *poles)
    check_loop(plant, d, np.append(*poles[::2]), np.append(*poles[1::2]))
    assert_close(d.F @ d.T + d.H @ plant.C, d.T @ plant.A, 1e-9)
    assert_close(d.N @ d.T + d.M @ plant.C, d.K, 1e-9)
    assert_close(d.G, d.T @ plant.B)
    ideal = twod.Roesser(plant.A + plant.B @ d.K, plant.B, plant.C, n_h=plant.n_h)
    assert_polynomial(ideal.A, plant.n_h, *map(monic, poles[:2]), 1e-7)
    assert_polynomial(d.F, d.controller.n_h, *map(monic, poles[2:]), 1e-7)
    assert_same_transfer(d.closed_loop, ideal, 1e-6)


def test_orders_of_a_generic_plant():
    plant = random_plant(np.random.default_rng(4), (4, 5), inputs=(2, 1), outputs=(1, 2))
    orders = twod.design_orders(plant)
    assert (orders.primal.indices_h, orders.primal.indices_v) == ((2, 4), (5, 3))
    assert repr(orders) == "Orders(compensator=(5, 7), observer=(4, 5, 3, 2))"
    swapped = twod.design_orders(plant.swap())
    assert (swapped.compensator, swapped.observer) == ((7, 5), (5, 4, 2, 3))


def test_deadbeat():
    plant = random_plant(np.random.default_rng(5))
    orders = twod.design_orders(plant)
    for design in (
        twod.place_compensator(plant, *map(np.zeros, orders.compensator)),
        twod.place_observer(plant, *map(np.zeros, orders.observer)),
    ):
        h = abs(design.closed_loop.impulse((12, 12)))
        assert max(h[8:].max(), h[:, 8:].max()) < 1e-8 * h.max()


@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    other = rescaled(plant, *(10.0 ** rng.integers(-8, 9, size) for size in (6, 3, 3)))
    orders = twod.design_orders(other)
    assert repr(orders) == repr(twod.design_orders(plant))
    poles = [random_poles(rng, count) for count in orders.compensator]
    design = twod.place_compensator(other, *poles)
    assert_polynomial(*loop_around(other, design.controller), *map(monic, poles), 1e-7)


@pytest.mark.parametrize("n_h", [0, 2])
def test_one_direction_only(n_h):
    plant = twod.Roesser([[0, 1], [-1, 2.5]], [0, 1], [1, 0], n_h=n_h)
    orders = twod.design_orders(plant)
    assert orders.compensator == ((3, 0) if n_h else (0, 3))
    poles = [np.full(count, 0.2) for count in orders.compensator]
    check_loop(plant, twod.place_compensator(plant, *poles), *poles)
    parts = [np.full(count, 0.2) for count in orders.observer]
    check_loop(plant, twod.place_observer(plant, *parts), *poles)


def test_redundant_channels():
    base = random_plant(np.random.default_rng(6))
    plant = twod.Roesser(base.A, base.B[:, [0, 1, 2, 0]], base.C[[0, 1, 1, 2]], n_h=3)
    poles = [np.linspace(-0.5, 0.5, count) for count in twod.design_orders(base).observer]
    design = twod.place_observer(plant, *poles)
    check_loop(plant, design, np.append(*poles[::2]), np.append(*poles[1::2]))


@pytest.mark.parametrize(
    ("A", "B", "C", "D", "reason", "message"),
    [
        ([[1, 1], [1, 1]], np.eye(2), np.eye(2), np.eye(2), "feedthrough", "D = 0"),
        ([[1, 3], [2, 1]], [0, 1], [0, 1], None, "coupled", r"A12 \(residual 3\).*A21"),
        ([[1, 0], [0, 1]], [1, 1], np.eye(2), None, "uncontrollable", "vertical.*rank 0 of 1"),
        ([[1, 0], [0, 1]], np.eye(2), [1, 1], None, "unobservable", "horizontal.*rank 0 of 1"),
    ],
)
def test_names_the_condition_that_fails(A, B, C, D, reason, message):
    plant = twod.Roesser(A, B, C, D, n_h=1)
    orders = twod.design_orders(plant)
    assert (bool(orders), orders.reason, orders.compensator) == (False, reason, None)
    with pytest.raises(ps.DesignError, match=message) as caught:
        twod.place_observer(plant, [0], [0], [], [])
    assert caught.value.reason == reason


def test_bad_poles():
    plant = twod.Roesser(np.ones((2, 2)), np.eye(2), np.eye(2), n_h=1)
    with pytest.raises(ps.DesignError, match=r"at least the lengths \(1, 1\) .*; got \(2, 0\)"):
        twod.place_compensator(plant, [0.1, 0.2], [])
    with pytest.raises(ps.DesignError, match=r"have the lengths \(1, 1\) .*; got \(2, 1\)"):
        twod.place_state_feedback(plant, [0.1, 0.2], [0.3])
    with pytest.raises(ValueError, match="poles_v must list each complex pole with its conjugate"):
        twod.place_compensator(plant, [0.1], [0.3j])
    with pytest.raises(ValueError, match="poles_h must be finite"):
        twod.place_compensator(plant, [np.nan], [0.3])


def test_a_loop_that_misses_its_poles_is_refused():
    A = np.diag(1 + 1e-3 * np.arange(6))
    plant = twod.Roesser(A, np.ones(6), np.ones(6), n_h=6)
    with pytest.raises(ps.DesignError, match="misses the poles") as caught:
        twod.place_compensator(plant, np.zeros(11), [])
    assert caught.value.reason == "ill_conditioned"


@pytest.mark.parametrize("plant", list(plants())[:6])
def test_a_compensator_above_the_least_order(plant):
    rng, (least_h, least_v) = np.random.default_rng(7), twod.design_orders(plant).compensator
    poles = random_poles(rng, least_h + 2), random_poles(rng, least_v + 1)
    check_loop(plant, twod.place_compensator(plant, *poles), *poles)


def test_a_compensator_may_have_states_where_the_plant_has_none():
    plant, poles = twod.Roesser(2.0, 1.0, 1.0, n_h=1), ([0.1, 0.2], [0.3j, -0.3j])
    check_loop(plant, twod.place_compensator(plant, *poles), *poles)


@pytest.mark.parametrize("base", list(plants())[:6])
def test_state_feedback_needs_nothing_of_the_outputs(base):
    rng = np.random.default_rng(8)
    plant = twod.Roesser(base.A, base.B, base.C[:1], np.ones((1, base.n_inputs)), n_h=base.n_h)
    poles = random_poles(rng, plant.n_h), random_poles(rng, plant.n_v)
    d = twod.place_state_feedback(plant, *poles)
    A, C = plant.A + plant.B @ d.K, plant.C + plant.D @ d.K
    assert_polynomial(A, plant.n_h, *map(monic, poles), 1e-8)
    assert_same_transfer(d.closed_loop, twod.Roesser(A, plant.B, C, plant.D, n_h=plant.n_h))
    assert_close(np.poly(d.closed_loop.poles[1]), monic(poles[1]), 1e-8)


@pytest.mark.parametrize("rows", [None, 1, 3])
@pytest.mark.parametrize("base", list(plants())[:6])
def test_an_observer_alone_forgets_the_boundary(base, rows):
    rng, n, p = np.random.default_rng(9), len(base.A), base.n_outputs
    A = base.A * 0.9 / np.linalg.norm(base.A, 2)
    plant = twod.Roesser(A, base.B[:, :1], base.C, rng.standard_normal((p, 1)), n_h=base.n_h)
    K = None if rows is None else rng.standard_normal((rows, n))
    coupled = twod.design_orders(plant)
    assert not coupled.applies
    counts = twod.design_orders(base).observer[2:] if rows == 1 else coupled.state_observer
    assert sum(coupled.state_observer) == n - p
    poles = [random_poles(rng, count, 0.2) for count in counts]
    observer = twod.design_observer(plant, *poles, K=K)
    assert_polynomial(observer.F, observer.model.n_h, *map(monic, poles), 1e-8)

    u = rng.standard_normal((30, 30, 1))
    edges = rng.standard_normal((30, plant.n_h)), rng.standard_normal((30, plant.n_v))
    wanted = twod.Roesser(A, plant.B, np.eye(n) if K is None else K, n_h=plant.n_h)
    found = observer.model.simulate(np.dstack([u, plant.simulate(u, *edges)]))
    assert_close(found[25:, 25:], wanted.simulate(u, *edges)[25:, 25:], 1e-6)


def test_an_observer_of_one_row_is_smaller():
    plant = random_plant(np.random.default_rng(4), (2, 6), outputs=(1, 2))
    assert twod.design_orders(plant).state_observer == (1, 4)
    K, poles = np.outer([1, -2, 0], np.arange(8)), ([0.1], [0.2, 0.3])
    o = twod.design_observer(plant, *poles, K=K)
    assert_close(o.F @ o.T + o.H @ plant.C, o.T @ plant.A, 1e-9)
    assert_close(o.N @ o.T + o.M @ plant.C, K, 1e-9)
    with pytest.raises(ps.DesignError, match=r"lengths \(1, 4\) or \(0, 5\) for"):
        twod.design_observer(plant, *poles)
    with pytest.raises(ValueError, match=r"K must have shape \(any, 8\)"):
        twod.design_observer(plant, *poles, K=np.ones((2, 3)))


def test_refusals_name_the_other_route():
    plant = twod.Roesser(np.ones((4, 4)) + np.eye(4, k=2), np.eye(4, 1), np.eye(1, 4), n_h=2)
    assert twod.design_orders(plant).state_observer is None
    for design in (twod.place_compensator, twod.place_state_feedback, twod.design_observer):
        with pytest.raises(ps.DesignError, match="twod.stabilize"):
            design(plant, [0, 0], [0, 0])
