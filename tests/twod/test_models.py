import copy
import pickle

import numpy as np
import pytest
from support.twod_oracles import (
    assert_close,
    assert_same_transfer,
    difference_equation,
    random_model,
    rescaled,
    transfer_at,
)

import pysysid as ps
from pysysid import twod

ORDERS = [(0, 0, 1, 1), (0, 2, 1, 1), (3, 0, 2, 1), (2, 3, 1, 1), (3, 2, 2, 3)]


def random_fornasini(rng, kind, n=3, q=2, p=2):
    A0, A1, A2 = rng.standard_normal((3, n, n)) / (2 * n)
    B1, B2 = rng.standard_normal((2, n, q))
    C, D = rng.standard_normal((p, n)), rng.standard_normal((p, q))
    if kind == 1:
        return twod.FornasiniMarchesini1(A0, A1, A2, B1, C, D)
    return twod.FornasiniMarchesini2(A1, A2, B1, B2, C, D)


def fornasini_loop(model, u, top, side):
    x = np.zeros((*u.shape[:2], model.n_states))
    x[0], x[:, 0] = top, side
    for i, j in np.ndindex(len(u) - 1, u.shape[1] - 1):
        if isinstance(model, twod.FornasiniMarchesini1):
            rest = model.A0 @ x[i, j] + model.B @ u[i, j]
        else:
            rest = model.B1 @ u[i + 1, j] + model.B2 @ u[i, j + 1]
        x[i + 1, j + 1] = model.A1 @ x[i + 1, j] + model.A2 @ x[i, j + 1] + rest
    return x @ model.C.T + u @ model.D.T


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("separable", [False, True])
def test_transfer_function_and_frequency_response(order, separable):
    rng = np.random.default_rng(1)
    model = random_model(rng, *order, separable=separable)
    w1, w2 = rng.uniform(-3, 3, 3), rng.uniform(-3, 3, 4)
    wanted = np.array(
        [[transfer_at(model, np.exp(1j * a), np.exp(1j * b)) for b in w2] for a in w1]
    )
    wanted = wanted[..., 0, 0] if order[2:] == (1, 1) else wanted
    tf = model.to_transfer_function()
    assert tf.den.shape == tf.num.shape[:2] == (order[0] + 1, order[1] + 1)
    for system in (model, tf, tf.to_roesser()):
        assert_close(system.frequency_response(w1, w2), wanted)
        assert_close(system.frequency_response(*np.meshgrid(w1, w2, indexing="ij")), wanted)
        assert_close(system.frequency_response(w1[1], w2[2]), wanted[1, 2])
        assert_close(system.swap().frequency_response(w2, w1).swapaxes(0, 1), wanted)
        assert_close(system.impulse((6, 7)), model.impulse((6, 7)))


def test_polynomials_do_not_depend_on_units():
    model = random_model(np.random.default_rng(2), 2, 2, 2, 2)
    inputs, outputs = np.array([1e9, 1e-7]), np.array([1e-12, 1e5])
    tf = model.to_transfer_function()
    other = rescaled(model, [1e8, 1e-6, 1.0, 1e-11], inputs, outputs).to_transfer_function()
    assert_close(other.den, tf.den, 1e-13)
    assert_close(other.num * inputs / outputs[:, None], tf.num, 1e-12)


def test_large_poles_keep_the_leading_coefficients():
    model = random_model(np.random.default_rng(3), 4, 4, norm=1e3)
    c = model.characteristic_polynomial()
    assert_close(c[1, 0], -np.trace(model.A[:4, :4]))
    assert_close(c[-1, -1], np.linalg.det(model.A))


def test_transfer_function_runs_its_difference_equation():
    rng = np.random.default_rng(4)
    for _ in range(20):
        num, den = (rng.standard_normal(rng.integers(1, 5, 2)) for _ in range(2))
        den[0, 0] = 8.0
        u = rng.standard_normal((7, 8))
        tf = twod.TransferFunction(num, den)
        assert_close(tf.simulate(u), difference_equation(num, den, u))
        rows, columns = den.shape
        assert_close(tf.to_roesser().characteristic_polynomial()[:rows, :columns], den / 8)


def test_from_z():
    tf = twod.TransferFunction.from_z([[3.0, 0.0, 0.0]], [[0, -0.5], [0, 1], [0, 0]])
    assert (tf.num.tolist(), tf.den.tolist()) == ([[0, 0], [0, 3]], [[1, 0], [-0.5, 0]])
    with pytest.raises(ValueError, match=r"at most \(1, 0\).*got \(0, 1\)"):
        twod.TransferFunction.from_z([[0, 1]], [[1], [1]])
    with pytest.raises(ValueError, match=r"z1\*\*1 z2\*\*1"):
        twod.TransferFunction.from_z(1, [[0, 1], [1, 0]])


@pytest.mark.parametrize("kind", [1, 2])
def test_fornasini_marchesini_follows_its_recursion(kind):
    rng = np.random.default_rng(5)
    model, u = random_fornasini(rng, kind), rng.standard_normal((6, 7, 2))
    top, side = rng.standard_normal((7, 3)), rng.standard_normal((6, 3))
    with pytest.raises(ValueError, match=r"x\(0, 0\)"):
        model.simulate(u, top, side)
    side[0] = top[0]
    assert_close(model.simulate(u, top, side), fornasini_loop(model, u, top, side))
    assert_close(model.simulate(u[:1], top, side[:1]), fornasini_loop(model, u[:1], top, side[:1]))
    side[1:] = 0.0
    assert_close(model.simulate(u, top), fornasini_loop(model, u, top, side))

    at_rest = fornasini_loop(model, np.pad(u, [(1, 0), (1, 0), (0, 0)]), 0.0, 0.0)[1:, 1:]
    for system in (model, model.to_roesser(), model.to_transfer_function()):
        assert_close(system.simulate(u), at_rest)


def test_conversions_from_roesser():
    model = random_model(np.random.default_rng(6), 2, 3, 2, 2)
    assert_same_transfer(twod.FornasiniMarchesini2.from_roesser(model).to_roesser(), model)
    delayed = twod.FornasiniMarchesini1.delayed_from(model).impulse((6, 6))
    assert_close(delayed, np.pad(model.impulse((5, 5)), [(1, 0), (1, 0), (0, 0), (0, 0)]))


def ranks_in_window(model, size):
    """From simulations: the states that a pulse reaches, and the outputs of each x(0, 0)."""
    n = len(model.A)
    reached = twod.Roesser(model.A, model.B, np.eye(n), n_h=model.n_h).impulse((size, size))
    seen = []
    for x in np.eye(n):
        xh0, xv0 = np.zeros((size, model.n_h)), np.zeros((size, model.n_v))
        xh0[0], xv0[0] = np.split(x, [model.n_h])
        seen.append(model.simulate(np.zeros((size, size)), xh0, xv0).ravel())
    return np.linalg.matrix_rank(reached.reshape(-1, n)), np.linalg.matrix_rank(seen)


def test_a_larger_window_never_raises_the_local_ranks():
    rng, deficient = np.random.default_rng(7), 0
    for _ in range(40):
        system = rng.integers(-2, 3, (6, 6)) * (rng.random((6, 6)) < 0.45) / 4
        model = twod.Roesser(system[:5, :5], system[:5, 5], system[5, :5], n_h=2)
        ranks = model.local_controllability_rank(), model.local_observability_rank()
        assert ranks == ranks_in_window(model, 10)
        deficient += min(ranks) < 5
    assert 5 < deficient < 40


def test_local_ranks_do_not_depend_on_units():
    model = rescaled(random_model(np.random.default_rng(8), 2, 2), [1e10, 1e-10, 1, 1e5], 1e9, 1e9)
    assert model.local_controllability_rank() == model.local_observability_rank() == 4


def test_models_are_immutable_and_stored_exactly(tmp_path):
    rng = np.random.default_rng(9)
    models = [random_model(rng, *order) for order in ORDERS]
    models += [model.to_transfer_function() for model in models]
    models += [random_fornasini(rng, 1), random_fornasini(rng, 2)]
    for model in (*models, twod.pde.heat(1.0, 2.0, 0.1, 0.3, cells=5)):
        ps.save(model, tmp_path / "model.json")
        twins = ps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))
        for twin in (*twins, copy.deepcopy(model)):
            assert repr(twin) == repr(model)
            for name, value in model._to_fields().items():
                assert np.array_equal(getattr(twin, name), value)
                assert np.isscalar(value) or not getattr(twin, name).flags.writeable
        with pytest.raises(AttributeError, match="immutable"):
            model.A = 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: twod.Roesser([[1, 2]], [1], [1], n_h=1), "A must be square"),
        (lambda: twod.Roesser(np.eye(2), [1, 2, 3], [1, 1], n_h=1), r"B must have shape \(2, any"),
        (lambda: twod.Roesser(np.eye(2), [1, 2], [1, 1], [1, 1], n_h=1), "D must have shape"),
        (lambda: twod.Roesser(np.eye(2), [1, 2], [1, 1], n_h=3), "n_h must be at most 2"),
        (lambda: twod.Roesser(np.nan, 1, 1, n_h=1), "A must be finite"),
        (lambda: twod.Roesser(1, np.ones((1, 0)), 1, n_h=1), "an input and an output"),
        (lambda: twod.TransferFunction([1, 2], [[1]]), "z1 alone is a column"),
        (lambda: twod.TransferFunction(1, [1, 2]), "den must have shape"),
        (lambda: twod.TransferFunction(1, [[0, 1]]), "from_z"),
        (lambda: twod.TransferFunction(1, 0), "den must not be zero"),
        (lambda: twod.FornasiniMarchesini1(1, np.eye(2), 1, 1, 1), "A1 must have shape"),
        (lambda: twod.FornasiniMarchesini2(1, 1, 1, [[1, 2]], 1), "B2 must have shape"),
        (lambda: twod.TransferFunction(1, 1).impulse(5), "shape must be a pair"),
        (lambda: twod.TransferFunction(1, 1).frequency_response(np.eye(2), np.eye(3)), "w1 and w2"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_one_dimensional_model_is_refused():
    with pytest.raises(TypeError, match="tf must be a two-dimensional model.*StateSpace"):
        twod.realize(ps.StateSpace(0.5, 1.0, dt=1))


def test_a_pole_at_a_requested_frequency_is_an_error():
    integrator = twod.TransferFunction(1, [[1], [-1]])
    for model in (integrator, integrator.to_roesser()):
        with pytest.raises(ps.NumericalError, match="pole"):
            model.frequency_response(0.0, 1.0)


def test_coefficients_that_overflow_are_an_error():
    for A in (np.full((2, 2), 1e200), 1e200 * np.eye(2)):
        with pytest.raises(ps.NumericalError, match="overflow"):
            twod.Roesser(A, [1, 1], [1, 1], n_h=1).characteristic_polynomial()
    with pytest.raises(ValueError, match="too small"):
        twod.TransferFunction(1e300, 1e-300)
