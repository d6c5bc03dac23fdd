"""Derivatives from the graph, through Runge-Kutta, by finite differences and as C source."""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps
from pysysid._native import function as native
from pysysid.models.nonlinear import c_source
from pysysid.tracing.source import c_number
from pysysid.tracing.trace import trace

CORE = Path(__file__).parents[2] / "csrc"
NO_INPUT = np.empty(0)

# Each operation, wrapped to stay inside its domain. `m` is NumPy or its twin in mpmath.
OPERATIONS = [
    lambda m, a, b: a + b,
    lambda m, a, b: a - 2 * b,
    lambda m, a, b: a * b,
    lambda m, a, b: -a / (2 + b * b),
    lambda m, a, b: (2 + a * a) ** m.sin(b),
    lambda m, a, b: (1 + a * a) ** -1.5 + b**3,
    lambda m, a, b: m.sqrt(1 + a * a) * m.cbrt(1 + b * b),
    lambda m, a, b: m.exp(m.cos(a)) + m.expm1(m.tanh(b)),
    lambda m, a, b: m.log(2 + m.sin(a)) * m.log1p(b * b),
    lambda m, a, b: m.tan(m.sin(a)) + m.arctan(b),
    lambda m, a, b: m.arcsin(m.sin(a) / 2) * m.arccos(m.cos(b) / 2),
    lambda m, a, b: m.sinh(m.sin(a)) + m.cosh(m.sin(b)),
    lambda m, a, b: m.arcsinh(a) * m.arccosh(2 + b * b) + m.arctanh(m.sin(a) / 2),
    lambda m, a, b: m.arctan2(a, b + 0.1) + m.hypot(a, b + 0.1),
    lambda m, a, b: abs(a) * b + m.sign(b) * a + m.floor(a + 0.1),
    lambda m, a, b: m.minimum(a, b * b) * m.maximum(a, 0.3),
    lambda m, a, b: m.where(a > b + 0.1, a * a, m.sin(b)),
    lambda m, a, b: a % (2 + m.sin(b)) + m.copysign(a * a, b) + m.erf(b),
]


class Namespace:
    def __init__(self, module, **extras):
        self.module = module
        vars(self).update(extras)

    def __getattr__(self, name):
        return getattr(self.module, name, None) or getattr(self.module, name.replace("arc", "a"))


def random_function(seed, m=None, length=8):
    m = m or Namespace(np, erf=scipy.special.erf)
    rng = np.random.default_rng(seed)
    codes = [seed % len(OPERATIONS), *rng.integers(len(OPERATIONS), size=length - 1)]
    steps = [(OPERATIONS[c], *rng.choice(3 + k, 2, replace=False)) for k, c in enumerate(codes)]

    def function(x, u):
        values = list(x)
        for operation, a, b in steps:
            values.append(operation(m, values[a], values[b]))
        return [values[3], values[-1], sum(values[3:])]

    return function


def dense_hessians(index, entries, shape):
    hessians = np.zeros(shape)
    i, j, k = np.transpose(index)
    hessians[i, j, k] = hessians[i, k, j] = entries
    return hessians


def traced_derivatives(function, x):
    expression = trace(function, len(x), 0)
    jacobian, entries = expression.function(2).derivatives(np.array(x, float), NO_INPUT)
    index = expression.tape(2).hessian_index
    return jacobian, dense_hessians(index, entries, (*jacobian.shape, len(x)))


@pytest.mark.parametrize("seed", range(2 * len(OPERATIONS)))
def test_random_expressions_match_differences_in_60_digits(seed):
    mpmath = pytest.importorskip("mpmath")
    twin = Namespace(
        mpmath,
        minimum=min,
        maximum=max,
        where=lambda condition, a, b: a if condition else b,
        copysign=lambda a, b: abs(a) * (-1 if b < 0 else 1),
    )
    x = np.random.default_rng(seed).standard_normal(3)
    jacobian, hessians = traced_derivatives(random_function(seed), x)
    with mpmath.workdps(60):
        exact, step = random_function(seed, twin), mpmath.mpf(10) ** -20
        unit = np.eye(3, dtype=int)

        def at(moves):
            return np.array(exact([a + step * int(b) for a, b in zip(x, moves, strict=True)], None))

        for j, a in enumerate(unit):
            slope = (at(a) - at(-a)) / (2 * step)
            assert_allclose(jacobian[:, j], slope.astype(float), rtol=1e-10, atol=1e-12)
            for k, b in enumerate(unit[: j + 1]):
                bend = (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (4 * step**2)
                assert_allclose(hessians[:, j, k], bend.astype(float), rtol=1e-10, atol=1e-11)


def test_hessians_list_only_their_nonzero_entries():
    tape = trace(lambda x, u: [x[0] * x[2], 3 * x[1], np.sin(x[1]) + x[0]], 3, 0).tape(2)
    assert tape.hessian_index.tolist() == [[0, 2, 0], [2, 1, 1]]


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [
        (lambda x, u: np.sqrt(np.maximum(x[0], 0)), [-1, 0], [0, 0]),
        (lambda x, u: np.sqrt(np.maximum(0, x[0])), [0, 0], [0, 0]),
        (lambda x, u: np.sqrt(np.clip(x[0], 0, 10)) + x[1], [0, 0], [0, 1]),
        (lambda x, u: np.where(x[0] > 0, np.log(x[0]), x[1]), [0, 0], [0, 1]),
        (lambda x, u: np.where(x[0] > 0, np.sqrt(x[0]), x[1]), [-1, 0], [0, 1]),
        (lambda x, u: x[0] * np.linalg.norm(x), [0, 0], [0, 0]),
        (lambda x, u: x[0] * np.hypot(*x), [0, 0], [0, 0]),
        (lambda x, u: 1 / (1 + np.exp(-x[0])), [-1000, 0], [0, 0]),
        (lambda x, u: scipy.special.expit(x[0]), [0, 0], [0.25, 0]),
    ],
)
def test_a_branch_that_is_off_does_not_spoil_the_derivatives(function, x, slope):
    jacobian, hessians = traced_derivatives(function, x)
    assert_allclose(jacobian, [slope])
    assert np.isfinite(hessians).all()


@pytest.mark.parametrize(("traced", "tolerance"), [(True, 1e-12), (False, 1e-5)])
@pytest.mark.parametrize("seed", range(4))
def test_runge_kutta_derivatives_are_those_of_the_written_out_formula(seed, traced, tolerance):
    rate = random_function(seed, length=4)

    def by_hand(x, u, h=0.05):
        for _ in range(2):
            k1 = np.array(rate(x, u))
            k2 = np.array(rate(x + h / 2 * k1, u))
            k3 = np.array(rate(x + h / 2 * k2, u))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + np.array(rate(x + h * k3, u)))
        return x

    settings = {"n_states": 3, "dt": 0.1, "Q": 1, "R": 1, "continuous": True, "substeps": 2}
    model = ps.NonlinearModel(rate, lambda x, u: x, **settings, trace=traced)
    x = np.random.default_rng(seed).standard_normal(3)
    jacobian, entries = model._functions(2)[0].derivatives(x, NO_INPUT)
    index = [(i, j, k) for i in range(3) for j in range(3) for k in range(j + 1)]
    expected = traced_derivatives(by_hand, x)
    assert_allclose(model.f(x), by_hand(x, None), rtol=1e-13)
    assert_allclose(jacobian, expected[0], atol=tolerance / 100)
    assert_allclose(dense_hessians(index, entries, (3, 3, 3)), expected[1], atol=tolerance)


@pytest.mark.parametrize(("origin", "length"), [(0, 1e-7), (1e7, 1), (1, 1e-4), (1e-9, 1e-9)])
def test_finite_differences_find_their_own_step(origin, length):
    def function(x, u):
        return np.sin((x - origin) / length + 0.3)

    model = ps.NonlinearModel(function, function, n_states=1, dt=1, Q=1, R=1, trace=False)
    assert model.jacobians([origin])[0] * length == pytest.approx(np.cos(0.3), rel=1e-6)


def test_finite_differences_stay_inside_the_domain():
    model = ps.NonlinearModel(lambda x, u: x, lambda x, u: np.log(x), n_states=1, dt=1, Q=1, R=1)
    with np.errstate(invalid="ignore"):
        untraced = model.replace(h=lambda x, u: np.log(x), trace=False)
        assert untraced.jacobians([1e-7])[1] == pytest.approx(1e7, rel=1e-7)


DRIVER = """
int evaluate_{k}(const double *x, const double *u, double *out, double *many, double *work)
{{
    psi_function f, h;
    if (model{k}_functions(&f, &h)) return 1;
    return f.evaluate_many(&f, 1, x, u, many, work) ||
           h.evaluate_many(&h, 1, x, u, many + 3, work) ||
           f.evaluate(&f, x, u, NULL, out, out + 3, {hessian}, work);
}}
"""


def test_generated_c_gives_the_same_bits_as_the_tape(tmp_path):
    def sensor(x, u):
        return [
            np.clip(x[0], -np.inf, 1 / 3) * 5e-324 - u[0],
            1e300,
            np.where(x[1] > 9, np.nan, -0.0),
        ]

    common = {"n_states": 3, "n_inputs": 1, "dt": 0.1, "Q": 1, "R": 1}
    cases = [
        (
            ps.NonlinearModel(random_function(k, length=25), sensor, **common, continuous=k == 3),
            order,
        )
        for k, order in enumerate([2, 2, 1, 2, 2])
    ]
    cases.append((ps.NonlinearModel(lambda x, u: x, lambda x, u: [1, 2, 3], **common), 2))
    source = '#include <math.h>\n#include "pysysid/function.h"\n'
    for k, (model, order) in enumerate(cases):
        source += c_source(model, f"model{k}", order)
        source += DRIVER.format(k=k, hessian="out + 12" if order == 2 else "NULL")
    (tmp_path / "models.c").write_text(source)
    command = [
        *os.environ.get("CC", "cc").split(),
        *["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off"],
        *["-shared", "-fPIC", f"-I{CORE / 'include'}", "-o", tmp_path / "models.so"],
        *[tmp_path / "models.c", CORE / "src" / "function" / "function_flow.c", "-lm"],
    ]
    built = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert built.returncode == 0, built.stderr

    library = ctypes.CDLL(str(tmp_path / "models.so"))
    x, u = np.array([0.4, -1.1, 0.7]), np.array([0.25])
    for k, (model, order) in enumerate(cases):
        out, many, work = np.zeros(30), np.zeros(6), np.zeros(1000)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (x, u, out, many, work)]
        assert getattr(library, f"evaluate_{k}")(*pointers) == 0
        jacobian, hessian = model._functions(order)[0].derivatives(x, u)
        expected = np.concatenate(
            [model.f(x, u), jacobian.flat, [] if hessian is None else hessian]
        )
        assert_array_equal(out[: len(expected)], expected)
        assert many.tobytes() == model.f(x, u).tobytes() + model.h(x, u).tobytes()


@pytest.mark.parametrize("value", [0.0, -0.0, 1.0, 0.1, -1e300, 5e-324, 16.0, 2**-1030])
def test_constants_round_trip(value):
    assert float.fromhex(c_number(value)).hex() == value.hex()


@pytest.mark.parametrize(
    ("field", "place", "value"),
    [
        ("instructions", (0, 0), 999),
        ("instructions", (0, 0), -1),
        ("instructions", (0, 1), 2),
        ("instructions", (1, 3), -5),
        ("results", 0, 4),
        ("results", -1, 10**6),
        ("hessian_index", (0, 0), 1),
        ("hessian_index", (0, 2), 2),
        ("lengths", 0, 0),
        ("lengths", 2, 10**6),
    ],
)
def test_the_core_refuses_a_damaged_tape(field, place, value):
    tape = trace(lambda x, u: np.sin(x[0] * x[1]), 2, 0).tape(2)
    native.TapeFunction(tape, False)
    getattr(tape, field)[place] = value
    with pytest.raises(ValueError, match=r"malformed|lengths"):
        native.TapeFunction(tape, False)
