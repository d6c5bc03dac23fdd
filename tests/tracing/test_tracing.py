"""What people write is traced to the same values, and the rest is never traced wrongly."""

import functools
import math
import operator
import random

import numpy as np
import pytest
import scipy.special

import pysysid as ps
from pysysid.tracing.symbol import Untraceable
from pysysid.tracing.trace import trace

M = np.arange(9.0).reshape(3, 3) / 7 - 0.4


def filled_in(x, u):
    out = np.zeros(3)
    out[0] = x[1]
    out[1:] += x[:2] * u[0]
    return out


def changed_in_place(x, u):
    x[0] += 2 * x[1]
    x *= u[1]
    return x


def assigns_by_mask(x, u):
    view = x[:2]
    x[(x < 0) | (x > 1)] = u[0]
    return view


def like(x, u):
    out = np.empty_like(x)
    out[:] = np.zeros_like(x, dtype=float) + x[::-1]
    return out


def unpacked(x, u):
    a, b, c = x
    (d, e), f = u, x[-1]
    return a * d, b / e, c - f


def rotation(angle):
    R = np.eye(3)
    R[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return R


class Plant:
    gain = 3.0

    def step(self, x, u):
        return self.gain * np.asarray(x, dtype=float)

    def __call__(self, x, u):
        return filled_in(self.step(x, u), u)


IDIOMS = {
    "unpacking": unpacked,
    "slices": lambda x, u: x[::2] * x[1:] - u,
    "fancy index": lambda x, u: x[[2, 0]],
    "scalar": lambda x, u: x[0] * x[1],
    "constant": lambda x, u: [1.0, 2, x[0]],
    "whole input in a list": lambda x, u: [x[1], x[0] + u[:1]],
    "column": lambda x, u: M @ x.reshape(3, 1),
    "matmul": lambda x, u: M @ x + x @ M + (x @ x),
    "matrix of symbols": lambda x, u: np.array([[x[0], 1], [u[0], x[1]]]) @ x[:2],
    "dot": lambda x, u: [np.dot(x, x), x.dot(M[0]), *np.dot(M, x), np.inner(x, x)],
    "sums": lambda x, u: [np.sum(x**2), sum(x), x.mean(), np.prod(x), *np.cumsum(x), *np.diff(x)],
    "joins": lambda x, u: np.concatenate([x, [1.0], np.hstack([x[0], u]), np.append(u, x[1])]),
    "stack": lambda x, u: np.stack([x[0], x[1]]) + np.r_[x[2], 1.0] + np.roll(u, 1),
    "powers": lambda x, u: [x[0] ** 3, x[1] ** -2, 2 ** x[2], abs(x[0]) ** u[0], x[0] ** 20],
    "roots": lambda x, u: [abs(x[0]) ** 0.5, abs(x[1]) ** 1.5, np.cbrt(x[2]), x[0] ** 0],
    "norms": lambda x, u: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)],
    "norm of a list": lambda x, u: np.linalg.norm([x[0] - 1, x[1]]),
    "norm by rows": lambda x, u: np.linalg.norm(M - x, axis=1),
    "clip": lambda x, u: [*np.clip(x, -0.5, 0.5), np.clip(x[0], 0, None), *x.clip(u[0], np.inf)],
    "clip a new array": lambda x, u: np.clip(np.array([x[0], 1.0, u[0]]), 0, 0.5),
    "clip a list": lambda x, u: np.maximum([x[0], x[1]], 0),
    "sine of a mixed array": lambda x, u: np.sin(np.array([x[0], 1.0])),
    "where": lambda x, u: [*np.where(x > 0, x, 0.1 * x), np.where(u[0] <= x[0], 1, x[1])],
    "logic": lambda x, u: np.where((x > 0) & ~(x >= 1) | (x == u[0]), x, -1.0),
    "any and all": lambda x, u: np.where([np.any(x > 1), np.all(x > -1)], x[0], 0),
    "mask": lambda x, u: (x > 0) * x + (np.float64(0.5) < x[0]),
    "finite": lambda x, u: np.where(np.isfinite(np.log(x)) & ~np.isnan(x), x, 0),
    "select": lambda x, u: np.select([x < -1, x < 1], [-x, x**2], 4),
    "extremes": lambda x, u: [x.max(), np.min(x), np.maximum(0, x[0]), np.fmin(x[0], u[0])],
    "wrap": lambda x, u: [*((3 * x + np.pi) % (2 * np.pi) - np.pi), x[0] // 0.3, x[1] % -0.7],
    "rounding": lambda x, u: [*np.floor(x), *np.ceil(x), *np.trunc(x), *np.round(3 * x)],
    "cross": lambda x, u: np.cross(x, M @ x) + np.cross([0, 0, 1], x),
    "outer": lambda x, u: np.outer(x, u).T.ravel(),
    "einsum": lambda x, u: np.einsum("ij,j->i", M, x),
    "diag": lambda x, u: np.diag(x) @ x,
    "solve": lambda x, u: np.linalg.solve(M + np.diag(x), x),
    "inverse": lambda x, u: np.linalg.inv(np.array([[0, x[0]], [x[1], 1]])) @ u,
    "interp": lambda x, u: np.interp(x, [-1, 0, 0.5, 2], [3, 1, 2, -1]),
    "polyval": lambda x, u: np.polyval([1, -2, 3], x[0]),
    "special": lambda x, u: [*scipy.special.expit(x), scipy.special.erf(x[0])],
    "zeros": filled_in,
    "zeros_like": like,
    "assignment by mask": assigns_by_mask,
    "in place": changed_in_place,
    "helper": lambda x, u: rotation(u[0]) @ x,
    "callable object": Plant(),
    "method": Plant().step,
    "partial": functools.partial(lambda k, x, u: np.array([k * x[0]], dtype=float), 2.0),
    "astype": lambda x, u: (x > 0).astype(float) + x.astype(np.float64),
}
UNARY = [
    *(np.sin, np.cos, np.tan, np.arcsin, np.arccos, np.arctan, np.deg2rad, np.rad2deg),
    *(np.sinh, np.cosh, np.tanh, np.arcsinh, np.arccosh, np.arctanh),
    *(np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p),
    *(np.sqrt, np.square, np.reciprocal, np.abs, np.fabs, np.sign, np.negative),
]
BINARY = [
    *(np.arctan2, np.hypot, np.minimum, np.maximum, np.fmax, np.power),
    *(np.copysign, np.fmod, np.logaddexp, np.heaviside),
]
IDIOMS |= {g.__name__: lambda x, u, g=g: [*g(x), g(u[0])] for g in UNARY}
IDIOMS |= {g.__name__: lambda x, u, g=g: [*g(x, u[0]), g(0.3, x[0]), g(x[1], 2)] for g in BINARY}


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom_is_traced_to_the_same_values(name):
    function = IDIOMS[name]
    rng = np.random.default_rng(1)
    X, U = 1.5 * rng.standard_normal((20, 3)), rng.standard_normal((20, 2))
    traced = trace(function, 3, 2).function(0).values(X, U)
    with np.errstate(all="ignore"):
        results = [function(x.copy(), u.copy()) for x, u in zip(X, U, strict=True)]
    expected = [np.hstack(r) if np.iterable(r) else [r] for r in results]
    np.testing.assert_allclose(traced, expected, rtol=1e-11, atol=1e-14)


def test_a_function_with_a_memory_is_never_given_symbols():
    total = [0.0]

    def integrator(x, u):
        total[0] += x[0]
        return total

    with pytest.raises(Untraceable, match="keeps state"):
        trace(integrator, 1, 0)
    assert isinstance(total[0], float)


def swallows_the_error(x, u):
    try:
        return [0.0 if x[0] > 100 else x[0]]
    except Exception:
        return [x[0]]


def counter():
    calls = []

    def drifting(x, u):
        calls.append(None)
        return x + len(calls)

    return drifting


def scales_by_mask(x, u):
    x[x < 0] *= 2
    return x


RNG = np.random.default_rng(0)


def rare_fault(rng=RNG):
    return rng.random() < 1e-6


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x, u: x if x[0] > 1e6 else -x, "branches.*test_tracing.py"),
        (lambda x, u: [max(x[0], -1e6)], "branches"),
        (lambda x, u: [math.sin(x[0])], "plain number"),
        (lambda x, u: [M[0, int(u[0])]], "integer"),
        (lambda x, u: scipy.special.j0(x), "j0"),
        (lambda x, u: np.linalg.eigvalsh(np.outer(x, x)), "raised|calls"),
        (lambda x, u: np.real(x * 1j), "complex"),
        (lambda x, u: x.astype(np.float32), "plain number"),
        (lambda x, u: [(x[0] > 1e6) + (x[1] > 1e6)], "adds two comparisons"),
        (lambda x, u: x + np.random.default_rng().normal(), "random"),
        (lambda x, u: x if isinstance(x[0], float) else 2 * x, "type of its arguments"),
        (counter(), "keeps state"),
        (swallows_the_error, "branches"),
        (scales_by_mask, "IndexError"),
        (lambda x, u: x + rare_fault(), "draws random"),
        (lambda x, u: x + (random.random() < 1e-6), "draws random"),
        (lambda x, u: x + 1e-12 * np.random.randn(3), "draws random"),  # noqa: NPY002
        (lambda x, u: [round(x[0])], "np.round"),
    ],
)
def test_the_rest_is_refused_with_a_reason(function, reason):
    with pytest.raises(Untraceable, match=reason):
        trace(function, 3, 2)


def test_shared_subexpressions_are_computed_once():
    tape = trace(lambda x, u: [np.sin(x[0] * x[1]), 1 + np.sin(x[1] * x[0])], 2, 0).tape(0)
    assert tape.lengths == [3]


def test_a_deep_expression_needs_no_recursion():
    def deep(x, u):
        return functools.reduce(operator.add, [np.sin(x[0] + k) for k in range(2000)])

    slope, _ = trace(deep, 1, 0).function(1).derivatives(np.zeros(1), np.zeros(0))
    assert slope[0, 0] == pytest.approx(np.cos(np.arange(2000)).sum())


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x, u: [np.sin(u[0])], 0),
        (lambda x, u: M @ x / np.exp(u[0]) + 1, 1),
        (lambda x, u: np.where(u[0] > 0, x[0], x[0] * x[1]), 2),
        (lambda x, u: x[0] ** 20 * x[1], 21),
        (lambda x, u: abs(x), None),
        (lambda x, u: 1 / x, None),
        (lambda x, u: np.where(x > 0, x, 0), None),
    ],
)
def test_polynomial_degree(function, degree):
    model = ps.NonlinearModel(lambda x, u: x, function, n_states=3, n_inputs=1, dt=1, Q=1, R=1)
    assert model._degrees() == (1, degree)
