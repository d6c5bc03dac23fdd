"""Small cases, each worked by hand or checked against a definition.

In the formulas, w1 and w2 are the delays 1 / z1 and 1 / z2.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.polynomial.polynomial import polyval, polyval2d
from numpy.testing import assert_allclose
from scipy.signal import convolve2d
from support.twod_oracles import (
    assert_polynomial,
    difference_equation,
    loop_around,
    pulse,
    roesser_loop,
)

import pysysid as ps
from pysysid import twod

POINTS = [(0.6j, 0.7 - 0.4j), (-0.8 + 0.1j, 0.9), (0.5 + 0.5j, -0.6j)]


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


def same(found, wanted, tolerance=1e-9):
    assert np.shape(found) == np.shape(wanted)
    assert_allclose(found, wanted, rtol=0, atol=tolerance)


# Realization

GRID = (40, 40)  # responses have died out by its edges
SEPARABLE = {  # the numerator, and the denominator's factors in w1 and in w2
    "order (2, 2)": (
        [[1, 0.5, -1], [-2, 0.75, 1], [0.5, 3, -0.25]],
        [1, -0.6, 0.2],
        [1, 0.1, -0.2],
    ),
    "order (1, 3)": ([[0, 1, 0, 2], [1.5, -1, 0.5, 0]], [1, 0.4], [1, -0.3, 0.25, -0.075]),
}


def separable(case):
    """The transfer function, and its impulse response by the difference equation."""
    num, den = np.array(case[0]), np.outer(*case[1:])
    return twod.TransferFunction(num, den), difference_equation(num, den, pulse(GRID))


def hankel_values(h, count):
    """The singular values of the map from the inputs at i < 0 to the outputs at i >= 0."""
    half = len(h) // 2
    return scipy.linalg.svdvals([h[k + 1 : k + 1 + half].ravel() for k in range(half)])[:count]


def reached_and_seen(model):
    """The states after a pulse, and the outputs after each unit state at (0, 0), as columns."""
    n, u = len(model.A), pulse(GRID)[..., None]
    reached = roesser_loop(twod.Roesser(model.A, model.B, np.eye(n), n_h=model.n_h), u)
    seen = []
    for x in np.eye(n):
        edges = (np.outer(pulse(GRID)[0], part) for part in np.split(x, [model.n_h]))
        seen.append(roesser_loop(model, 0 * u, *edges).ravel())
    return reached.reshape(-1, n), np.transpose(seen)


def summed_gramians(model):
    """W_h, K_h, W_v and K_v, as sums over the grid."""
    reached, seen = reached_and_seen(model)
    parts = slice(model.n_h), slice(model.n_h, None)
    return [M[:, part].T @ M[:, part] for part in parts for M in (reached, seen)]


@each(SEPARABLE)
def test_canonical_form(case):
    (tf, h), (_, den_h, den_v) = separable(case), case
    model, n, m = twod.realize(tf), len(den_h) - 1, len(den_v) - 1
    assert (model.n_h, model.n_v) == (n, m)
    same(model.A[:n, :n], scipy.linalg.companion(den_h)[::-1, ::-1])
    same(model.A[n:, n:], scipy.linalg.companion(den_v)[::-1, ::-1].T)
    same(model.A[:n, n:], np.zeros((n, m)))
    same(model.B[:n, 0], np.eye(n)[-1])
    same(model.C[0, n:], np.eye(m)[-1])
    same(roesser_loop(model, pulse(GRID)[..., None])[..., 0], h)
    same(tf.impulse(GRID), h)


@each(SEPARABLE)
def test_gramians(case):
    model = twod.realize(separable(case)[0])
    found, wanted = model.gramians(), summed_gramians(model)
    for name, gramian in zip(("W_h", "K_h", "W_v", "K_v"), wanted, strict=True):
        same(getattr(found, name), gramian)
    W_h, K_h, W_v, K_v = map(np.diag, wanted)
    same(found.noise_gain, W_h @ K_h + W_v @ K_v)


@each(SEPARABLE)
def test_singular_values_balancing_and_least_noise(case):
    tf, h = separable(case)
    n, m = len(case[1]) - 1, len(case[2]) - 1
    sigma_h, sigma_v = hankel_values(h, n), hankel_values(h.T, m)
    kept = twod.reduce(tf, n, m)
    same(kept.sigma_h, sigma_h)
    same(kept.sigma_v, sigma_v)

    balanced = twod.realize(tf, form="balanced")
    same(balanced.impulse(GRID), h)
    assert (balanced.B >= 0).all()
    diagonals = sigma_h, sigma_h, sigma_v, sigma_v
    for gramian, sigma in zip(summed_gramians(balanced), diagonals, strict=True):
        same(gramian, np.diag(sigma))

    least = sigma_h.sum() ** 2 / n + sigma_v.sum() ** 2 / m  # the bound of Mullis and Roberts
    same(twod.realize(tf, form="min_noise").gramians().noise_gain, least)


def test_a_minimal_model_need_not_be_locally_observable():
    # Every output is a multiple of xh + 2 xv at (0, 0).
    model = twod.Roesser([[0, 0], [0.2, 0.4]], [1, 1], [0.5, 1], n_h=1)
    h = roesser_loop(model, pulse(GRID)[..., None])[..., 0]
    assert min(hankel_values(h, 1), hankel_values(h.T, 1)) > 0.1
    assert [np.linalg.matrix_rank(M) for M in reached_and_seen(model)] == [2, 1]
    assert (model.local_controllability_rank(), model.local_observability_rank()) == (2, 1)


# Pole placement


class Conditions(NamedTuple):
    """The fields of a `Variant` that a case fixes."""

    reason: str | None
    residual: float = 0.0
    static_gain: list | None = None
    indices_h: tuple | None = None
    indices_v: tuple | None = None
    compensator: tuple | None = None
    observer: tuple | None = None


def two_chains(A12, A21):
    """Each direction has an input at its second state and an output at its first.

    So static feedback reaches the entry [1, 0] of A12 and of A21, and no other.
    """
    A11, A22 = np.array([[0, 1], [-0.4, 1.5]]), np.array([[0, 1], [0.3, -1.1]])
    A = np.block([[A11, np.array(A12)], [np.array(A21), A22]])
    return twod.Roesser(A, np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]], n_h=2)


def repeated_pole():
    """A22 has 1.25 twice, which no single input can control."""
    A = scipy.linalg.block_diag([[0, 1], [-0.4, 1.5]], np.diag([1.25, 1.25, -0.5]))
    A[2, 1] = 0.5  # no output shows that state, so the dual variant cannot cancel it
    B = scipy.linalg.block_diag([[0], [1]], [[1, 0], [0, 1], [1, 1]])
    C = scipy.linalg.block_diag([1, 0], [[1, 0, 1], [0, 1, 1]])
    return twod.Roesser(A, B, C, n_h=2)


IN_REACH, OUT_OF_REACH = [[0, 0], [0.7, 0]], [[0.3, 0.4], [0.9, 0]]
CHAINS = (2, 2), (2, 2), (3, 3), (2, 2, 1, 1)
COUPLED = Conditions("coupled", residual=0.5)
PLACEABLE = {  # the plant, and its primal and dual conditions
    "primal": (
        two_chains(IN_REACH, OUT_OF_REACH),
        Conditions(None, 0, [[0, -0.7], [0, 0]], *CHAINS),
        COUPLED,
    ),
    "dual": (
        two_chains(OUT_OF_REACH, IN_REACH),
        COUPLED,
        Conditions(None, 0, [[0, 0], [-0.7, 0]], *CHAINS),
    ),
    "repeated pole": (
        repeated_pole(),
        Conditions(None, 0, np.zeros((3, 3)), (2, 2), (2, 2), (3, 4), (2, 3, 1, 1)),
        COUPLED,
    ),
}
UNPLACEABLE = {
    "coupled": (two_chains(OUT_OF_REACH, OUT_OF_REACH), COUPLED, COUPLED),
    "one input and one output": (  # the first direction takes the input, and the second the output
        twod.Roesser([[0.5, 0.6], [0.2, 1.5]], [1, 1], [1, 1], n_h=1),
        Conditions("unobservable", 0, [[-0.6]], (1, None), (None, 1)),
        Conditions("unobservable", 0, [[-0.2]], (None, 1), (1, None)),
    ),
}


@each(PLACEABLE | UNPLACEABLE)
def test_placement_conditions(case):
    orders = twod.design_orders(case[0])
    for found, wanted in zip((orders.primal, orders.dual), case[1:], strict=True):
        assert (found.applies, found.reason) == (wanted.reason is None, wanted.reason)
        same(found.residual, wanted.residual)
        if wanted.static_gain is not None:
            same(found.static_gain, wanted.static_gain)
        assert (found.indices_h, found.indices_v, found.compensator, found.observer) == wanted[3:]


@each(UNPLACEABLE)
def test_placement_is_refused(case):
    with pytest.raises(ps.DesignError, match="residual|rank") as refusal:
        twod.place_compensator(case[0], [0.1, 0.2], [0.1, 0.2])
    assert refusal.value.reason == case[1].reason


@each(PLACEABLE)
@pytest.mark.parametrize("kind", ["compensator", "observer"])
def test_placement(case, kind):
    plant, primal, dual = case
    variant, conditions = ("primal", primal) if primal.reason is None else ("dual", dual)
    counts = getattr(conditions, kind)
    poles = [np.linspace(-0.3, 0.4, count) + 0.05 * k for k, count in enumerate(counts)]
    design = getattr(twod, f"place_{kind}")(plant, *poles)
    assert design.variant == variant
    added = sum(counts[::2]) - plant.n_h, sum(counts[1::2]) - plant.n_v
    assert (design.controller.n_h, design.controller.n_v) == added
    phi_h, phi_v = (np.poly(np.concatenate(poles[k::2])) for k in (0, 1))
    same(design.closed_loop.characteristic_polynomial(), np.outer(phi_h, phi_v))
    assert_polynomial(*loop_around(plant, design.controller), phi_h, phi_v, 1e-9)


# Model matching. The law u = G v + K y gives the target T if 1 / H = K + G / T.


def closed_by(g, k, d):
    """A case whose target is what G = g / d and K = k / d make of a fixed plant b / a."""
    b, a = [[0, 0], [1, 0.5]], np.outer([1, -0.5], [1, 0.25])
    target = convolve2d(b, [g]), convolve2d(a, [d]) - convolve2d(b, [k])
    return (b, a), target, (g, k, d), True  # stable, as |b k| < |a d| on the unit torus


MATCHABLE = {  # the plant, the target, the only (g, k, d) in w2, and whether the loop is stable
    "static": closed_by([3], [0.125], [1]),
    "dynamic": closed_by([1, 0.5, -0.25], [0.0625, 0, -0.03125], [1, -0.5, 0.125]),
    "cancels an unstable zero": (
        ([[0, 0], [1, -3]], [[1], [-0.5]]),
        ([[0], [1]], [[1], [-0.25]]),
        ([1], [-0.25], [1, -3]),
        False,
    ),
}
UNMATCHABLE = {  # the plant, the target, and the outcomes with compensators in w2 and in w1
    # 1 / T has the terms w1**2 and w2**2, so G = 0, yet 1 / H depends on both variables.
    "inconsistent": (
        (1, [[1, -0.25], [-0.5, 0]]),
        (1, [[1, 0, 0.25], [0, 0, 0], [0.125, 0, 0]]),
        ("inconsistent", "inconsistent"),
    ),
    # In w2, G = 1 and K = 0.375 / w2. In w1, G = 1 / (1 - 0.375 w1) and K = 0.
    "improper": (([[0, 0], [0, 1]], 1), ([[0, 0], [0, 1]], [[1], [-0.375]]), ("improper", "ok")),
    # G = 0.25 w2 and K = 1, around a plant whose direct gain is 1.
    "ill-posed": (
        ([[1]], [[1, 0.25], [0, -0.125]]),
        (1, [[1], [-0.5]]),
        ("ill_posed", "inconsistent"),
    ),
}


def outcome(case, **options):
    try:
        twod.match_model(*(twod.TransferFunction(*pair) for pair in case[:2]), **options)
    except ps.DesignError as error:
        return error.reason
    return "ok"


@each(MATCHABLE)
@pytest.mark.parametrize("method", ["auto", "approximate"])
def test_model_matching(case, method):
    plant, target = (twod.TransferFunction(*pair) for pair in case[:2])
    (g, k, d), stable = case[2:]
    degree = len(d) - 1
    with contextlib.nullcontext() if stable else pytest.warns(match="not internally stable"):
        match = twod.match_model(plant, target, method=method)
        assert outcome(case, method=method, direction="vertical", max_degree=degree) == "ok"
    assert (match.direction, match.internally_stable) == ("vertical", stable)
    assert match.exact == (method == "auto")
    for found, num in ((match.G, g), (match.K, k)):
        assert found.den.shape == (1, len(d))
        for w1, w2 in POINTS:
            value = polyval2d(w1, w2, found.num) / polyval2d(w1, w2, found.den)
            same(value, polyval(w2, num) / polyval(w2, d))
    if degree:
        assert outcome(case, method=method, direction="vertical", max_degree=degree - 1) == "degree"


@each(UNMATCHABLE)
@pytest.mark.parametrize("method", ["auto", "approximate"])
def test_model_matching_is_refused(case, method):
    vertical, horizontal = case[2]
    assert outcome(case, method=method, direction="vertical") == vertical
    assert outcome(case, method=method, direction="horizontal") == horizontal
    assert outcome(case, method=method) == ("ok" if horizontal == "ok" else vertical)
    assert outcome(case, method=method, direction="vertical", max_degree=0) != "ok"


# Inverses. In the stable ones, the first term of the numerator outweighs all the others.

INVERTIBLE = {  # the numerator, the delay, the shear, and whether the inverse is stable
    "delay in i": ([[0, 0], [2, 0.5], [-0.75, 0.25]], (1, 0), 0, True),
    "delay in both": ([[0, 0, 0], [0, 2, -0.5], [0, 0.75, 0.25]], (1, 1), 0, True),
    "looks one ahead": ([[0, 0, 0], [0, 2, 0.5], [-0.75, 0.25, 0]], (1, 1), 1, True),
    "looks two ahead": ([[0, 0, 2, 0.5], [0.75, 0, -0.25, 0]], (0, 2), 2, True),
    "unstable": ([[1, 1.25], [-0.5, 0]], (0, 0), 0, False),
}


def in_other_states(model):
    """The same system, in matrices whose zero coefficients come out only to rounding."""
    rng = np.random.default_rng(0)
    blocks = (np.linalg.qr(rng.standard_normal((n, n))).Q for n in (model.n_h, model.n_v))
    T = scipy.linalg.block_diag(*blocks)
    return twod.Roesser(T @ model.A @ T.T, T @ model.B, model.C @ T.T, model.D, n_h=model.n_h)


@each(INVERTIBLE)
@pytest.mark.parametrize("from_state_space", [False, True])
def test_inverse(case, from_state_space):
    num, den = np.array(case[0]), np.array([[1, 0.25], [-0.375, 0.125]])
    (M, N), shear, stable = case[1:]
    model = twod.TransferFunction(num, den)
    model = in_other_states(model.to_roesser()) if from_state_space else model
    u = np.random.default_rng(1).integers(1, 10, (4, 9)).astype(float)
    y = difference_equation(num, den, u)
    same(model.simulate(u), y)

    with contextlib.nullcontext() if stable else pytest.warns(ps.IdentificationWarning):
        inverse = twod.invert(model)
    assert (inverse.delay, inverse.shear, inverse.is_stable()) == ((M, N), shear, stable)
    for w1, w2 in POINTS:
        top, bottom = (
            polyval2d(w1 / w2**shear, w2, c) for c in (inverse.model.num, inverse.model.den)
        )
        same(top / bottom * polyval2d(w1, w2, num) / polyval2d(w1, w2, den), w1**M * w2**N)

    # y determines a sample if no input that gives y = 0 touches it.
    pulses = np.eye(u.size).reshape(-1, *u.shape)
    H = np.transpose([difference_equation(num, den, one).ravel() for one in pulses])
    determined = np.linalg.norm(scipy.linalg.null_space(H), axis=1).reshape(u.shape) < 1e-9
    found, valid = inverse.apply(y)
    assert np.array_equal(valid, determined)
    same(found, np.where(determined, u, 0.0))


# Stability, with one horizontal state

COS, SIN = 0.9 * np.cos(1), 0.9 * np.sin(1)
STABILITY = {  # A, and whether the model is stable
    "stable": ([[0.5, 0.25], [0.5, 0.5]], True),
    "unstable, though A is stable": ([[0.7, 1], [-0.4, -0.7]], False),
    "unstable only at complex z2": ([[0.2, 0.5, 0], [0.5, COS, -SIN], [0, SIN, COS]], False),
}


@each(STABILITY)
def test_stability(case):
    A, stable = np.array(case[0]), case[1]
    m = len(A) - 1

    def growth(angle):
        z2 = np.exp(1j * angle)
        return abs(A[0, 0] + A[0, 1:] @ np.linalg.solve(z2 * np.eye(m) - A[1:, 1:], A[1:, 0]))

    near = max(np.linspace(0, np.pi, 315), key=growth)
    bracket = near - 0.01, near, near + 0.01
    angle = scipy.optimize.minimize_scalar(lambda angle: -growth(angle), bracket).x
    assert (growth(angle) < 1) == stable

    model = twod.Roesser(A, np.ones(m + 1), np.ones(m + 1), n_h=1)
    found = model.stability()
    assert found.stable == model.is_stable() == model.swap().is_stable() == stable
    same([found.radius_h, found.radius_v], [A[0, 0], abs(np.linalg.eigvals(A[1:, 1:])).max()])
    same(found.peak, growth(angle), 1e-6)
    same(found.angle, angle, 1e-4)
    for w1, w2 in POINTS:
        wanted = np.linalg.det(np.eye(m + 1) - np.diag([w1] + [w2] * m) @ A)
        same(polyval2d(w1, w2, model.characteristic_polynomial()), wanted)
