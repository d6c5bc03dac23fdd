import copy
import ctypes
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from support.nonlinear_models import linear_model, pendulum, pendulum_model

import pysysid as ps
from pysysid.models.nonlinear import as_nonlinear


def identity(x, u):
    return x


def swing(x, u):
    return [x[1], u[0] - 9.81 * np.sin(x[0])]


def branching(x, u):
    return x if x[0] > 0 else -x


def make(f=identity, h=identity, **changes):
    return ps.NonlinearModel(f, h, **{"n_states": 2, "dt": 1, "Q": 1, "R": 1} | changes)


def test_evaluation_at_a_point_and_along_rows():
    model = pendulum_model()
    x, u = np.random.default_rng(0).standard_normal((5, 2)), np.arange(5.0)
    assert_allclose(model.f(x, u), [pendulum(a, [b]) for a, b in zip(x, u, strict=True)])
    assert_allclose(model.h(x[0], 0), np.sin(x[0, :1]))
    assert_allclose(model.jacobians(x[0], 0)[1], [[np.cos(x[0, 0]), 0]])
    assert (model.n_outputs, model.traced) == (1, True)
    assert "n_states=2" in repr(model)


def test_simulation_follows_the_linear_conventions():
    A, B, C = [[0.5, 0.2], [0, 0.9]], [1, 2], [1, -1]
    u = np.sin(np.arange(700.0))
    expected = ps.StateSpace(A, B, C, dt=1).simulate(u, [1, 2])
    model = linear_model(A, C, B)
    assert_allclose(model.simulate(u, [1, 2]), expected, atol=1e-12)
    assert_allclose(model.simulate_states(ps.Record(u, u, dt=1), [1, 2]) @ C, expected[:, 0])
    assert_allclose(linear_model(0.5).simulate(x0=8, steps=3), [[8], [4], [2]])
    assert linear_model().simulate(steps=0).shape == (0, 1)


def test_a_simulation_that_overflows_names_the_step():
    with pytest.raises(ps.NumericalError, match="state is not finite at step 2") as caught:
        linear_model(1e200).simulate(x0=1, steps=5)
    assert caught.value.step == 2


def test_runge_kutta_converges_at_fourth_order():
    model = make(swing, n_inputs=1, dt=0)
    exact = scipy.integrate.solve_ivp(
        lambda t, x: swing(x, [0.5]), (0, 0.2), [2.0, 0.0], rtol=1e-13, atol=1e-13
    ).y[:, -1]
    coarse, fine = (
        np.linalg.norm(model.discretize(0.2, substeps=k).f([2, 0], 0.5) - exact) for k in (4, 16)
    )
    assert coarse / fine == pytest.approx(4**4, rel=0.2)
    assert_allclose(model.simulate([0.5, 0], [2, 0], dt=0.2)[1], exact, atol=1e-5)


def test_discretized_noise():
    chain = linear_model([[0, 1], [0, 0]], [1, 0], Q=[0, 3], dt=0)
    assert_allclose(chain.discretize(2).Q, [[8, 6], [6, 6]])
    model = make(swing, n_inputs=1, dt=0, Q=[0, 3])
    assert_allclose(model.discretize(2).Q, [[0, 0], [0, 6]])
    assert_allclose(model.discretize(2, at=[np.pi / 2, 0]).Q, [[8, 6], [6, 6]])
    assert_allclose(make(swing, n_inputs=1, dt=2, continuous=True, Q=[0, 3]).Q, model.Q)


def test_one_warning_says_why_and_how():
    with pytest.warns(UserWarning, match="f cannot.*branches.*h cannot.*math.sin.*np.where") as log:
        model = make(branching, lambda x, u: math.sin(x[0]))
    assert [w.filename for w in log] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(model.replace(Q=2).f([-1, 2]), [1, -2])
        assert not make(branching, trace=False).traced


def test_a_function_with_a_narrow_domain_needs_its_size():
    def table(x, u):
        return math.log(x[0] - 300)

    with pytest.raises(ValueError, match="n_outputs="):
        make(h=table)
    with pytest.warns(UserWarning, match="cannot be traced"):
        assert make(h=table, R=[1]).h([301, 0]) == 0


def test_outside_variables_are_frozen_only_by_tracing():
    gain = [2.0]
    traced, untraced = (make(lambda x, u: gain[0] * x, trace=flag) for flag in (True, False))
    gain[0] = 3.0
    assert (traced.f([1, 1])[0], untraced.f([1, 1])[0]) == (2, 3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"Q": [[1, 2]]}, ValueError, r"Q.*\(2, 2\).*\(1, 2\)"),
        ({"R": [1, 2, 3]}, ValueError, r"R.*\(2, 2\).*\(3,\)"),
        ({"R": -1}, ValueError, "R must be symmetric positive"),
        ({"f": np.eye(2)}, TypeError, "f must be a function"),
        ({"f": lambda x: x}, TypeError, "positional argument"),
        (
            {"f": lambda x, u: x[0]},
            ValueError,
            r"f\(x, u\) must have shape \(2,\); got shape \(1,\)",
        ),
        ({"f": lambda x, u: x + u[0]}, IndexError, r"raised by f\(x, u\)"),
        ({"h": lambda x, u: None}, TypeError, r"h\(x, u\).*None"),
        ({"h": lambda x, u: []}, ValueError, r"h\(x, u\) must have shape"),
        ({"h": lambda x, u: 1j * x}, TypeError, "complex"),
        ({"h": lambda x, u: np.outer(x, x)}, ValueError, r"got shape \(2, 2\)"),
        ({"n_outputs": 3}, ValueError, r"h\(x, u\) must have shape \(3,\)"),
        ({"n_states": 0}, ValueError, "n_states"),
        ({"n_states": 10**9}, ValueError, "n_states must be at most"),
        ({"dt": -1}, ValueError, "dt"),
        ({"angles": [2]}, ValueError, "angles"),
        ({"angles": [True, False]}, TypeError, "angles"),
        ({"substeps": 4}, ValueError, "continuous=True"),
        ({"dt": 0, "substeps": 0}, ValueError, "substeps"),
        ({"continuous": "no"}, TypeError, "continuous"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        make(**changes)


def test_bad_calls():
    with pytest.raises(ValueError, match="dt=0"):
        make().discretize(1)
    with pytest.raises(ValueError, match="pass dt="):
        make(dt=0).simulate(steps=3)
    with pytest.raises(ValueError, match="dt=2 but the model has dt=1"):
        make().simulate(ps.Record([1, 2], dt=2))
    with pytest.raises(ValueError, match="needs a new f"):
        make().replace(n_inputs=1)
    with pytest.raises(AttributeError, match="immutable"):
        make().Q = 1


def test_lambdas_pickle_and_save_as_tapes(tmp_path):
    model = make(swing, lambda x, u: np.where(x > 9, np.inf, x / 3), n_inputs=1, dt=0, angles=[0])
    model = model.discretize(0.1, substeps=3)
    ps.save(model, tmp_path / "model.json")
    for twin in (pickle.loads(pickle.dumps(model)), ps.load(tmp_path / "model.json")):
        assert (repr(twin), twin.angles) == (repr(model), (0,))
        assert_array_equal(twin.simulate(np.ones(9), [1, 0]), model.simulate(np.ones(9), [1, 0]))
        assert_array_equal(twin.jacobians([1, 2], 3), model.jacobians([1, 2], 3))


def test_callbacks_copy_and_pickle_but_do_not_save(tmp_path):
    model = make(branching, trace=False)
    assert_allclose(pickle.loads(pickle.dumps(model)).f([-1, 2]), [1, -2])
    assert not copy.deepcopy(make(lambda x, u: x, trace=False)).traced
    with pytest.raises(TypeError, match="traced"):
        ps.save(model, tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        {"instructions": [["sin", 5]]},
        {"instructions": [["sin", -1]]},
        {"instructions": [["sin", 0.0]]},
        {"instructions": [["sin", 0, 1]]},
        {"instructions": [["system", 0]]},
        {"instructions": [[]]},
        {"results": [99]},
        {"results": []},
        {"results": None},
        {"constants": "1.0"},
        {"extra": 1},
    ],
)
def test_a_stored_tape_is_validated(damage):
    fields = make(h=lambda x, u: np.sin(x[0]))._to_fields()
    with pytest.raises(ValueError, match=r"tape|shape"):
        ps.NonlinearModel._from_fields(fields | {"h": fields["h"] | damage})


def test_compiled_callbacks():
    doubles = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(ctypes.c_int, doubles, doubles, doubles, ctypes.c_void_p)
    def scaled_product(x, u, result, data):
        result[0] = ctypes.cast(data, doubles)[0] * x[0] * x[1]
        return x[0] < 0

    gain = ctypes.c_double(3.0)
    h = scipy.LowLevelCallable(scaled_product, ctypes.cast(ctypes.pointer(gain), ctypes.c_void_p))
    model = make(h=h, n_outputs=1)
    twin = make(h=lambda x, u: 3 * x[0] * x[1])
    assert_allclose(*(ps.SecondOrderFilter(m, [2, 1], 0.1).step(7) for m in (model, twin)))
    with pytest.raises(RuntimeError, match="nonzero status"):
        model.h([-1, 0])
    with pytest.raises(pickle.PicklingError, match="compiled"):
        pickle.dumps(model)
    with pytest.raises(ValueError, match="n_outputs="):
        make(h=h)
    with pytest.raises(ValueError, match="signature"):
        make(scipy.LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)))


def test_a_state_space_model_as_functions():
    linear = ps.StateSpace(0.5, 2, 3, dt=1, Q=1, R=1, input_cov=0.25, u0=10, y0=100)
    model = as_nonlinear(linear)
    assert_allclose(model.simulate([11, 9, 10], 1), linear.simulate([11, 9, 10], 1))
    assert (model.Q, model._degrees()) == (2, (1, 1))
    assert as_nonlinear(linear.replace(Q=None)).Q == 1


def optional_input(x, u):
    return x / 2 if u is None else x + u[0]


@pytest.mark.parametrize("trace", [True, False])
def test_a_function_may_expect_none_for_no_inputs(trace):
    model = pickle.loads(pickle.dumps(make(optional_input, trace=trace)))
    assert model.traced == trace
    assert_array_equal(model.f([2, 4]), [1, 2])
