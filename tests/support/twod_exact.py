"""Two-dimensional designs judged in rational arithmetic, from the floats that they return."""

import itertools
import math
from fractions import Fraction

import numpy as np

from pysysid import twod

from .twod_oracles import monic, random_plant, rescaled

exact = np.vectorize(Fraction, otypes=[object])
_HALF = np.concatenate([[0], np.geomspace(1e-4, 0.3, 60), np.linspace(0.3, np.pi, 120)])
CIRCLE = np.exp(1j * np.append(_HALF, -_HALF))


def determinant(rows):
    """Of whole numbers, by Bareiss's elimination."""
    rows, before, sign = [list(row) for row in rows], 1, 1
    while rows:
        k = next((k for k, row in enumerate(rows) if row[0]), None)
        if k is None:
            return 0
        top, sign = rows.pop(k), sign * (-1) ** k
        rows = [
            [(top[0] * a - row[0] * b) // before for a, b in zip(row[1:], top[1:], strict=True)]
            for row in rows
        ]
        before = top[0]
    return sign * before


def from_roots(roots):
    """Descending coefficients, for roots in conjugate pairs."""
    c = exact([1])
    for root in np.asarray(roots, complex):
        a, b = Fraction(root.real), Fraction(root.imag)
        if b >= 0:
            c = np.convolve(c, [1, -2 * a, a * a + b * b] if b else [1, -a])
    return c


def _interpolation(degree):
    """The matrix from values at 0, 1, ... to descending coefficients."""
    nodes = range(degree + 1)
    others = [[j for j in nodes if j != k] for k in nodes]
    return np.transpose([from_roots(r) / math.prod(k - j for j in r) for k, r in enumerate(others)])


def loop_matrix(plant, d):
    """(A, which states are horizontal) of the loop that a design's law closes, for M D = 0."""
    A, B, C, D, F, H, G, N, M = map(
        exact, (plant.A, plant.B, plant.C, plant.D, d.F, d.H, d.G, d.N, d.M)
    )
    if d.M is d.K:  # a state feedback
        C, D = exact(np.eye(len(A))), 0 * B
    G = G + H @ D
    W = np.block([[A + B @ M @ C, B @ N], [(G @ M + H) @ C, F + G @ N]])
    return W, np.append(np.arange(len(A)) < plant.n_h, np.arange(len(F)) < d.controller.n_h)


def characteristic(W, horizontal):
    """det(diag(z1 I, z2 I) - W), descending in both."""
    n, m = sum(horizontal), sum(~horizontal)
    scale = max(Fraction(entry).denominator for entry in W.flat)
    whole = np.vectorize(int, otypes=[object])(W * scale)
    values = np.empty((n + 1, m + 1), object)
    for i, j in np.ndindex(values.shape):
        Z = np.diag(np.where(horizontal, i, j)).astype(object) * scale
        values[i, j] = Fraction(determinant(Z - whole), scale ** len(W))
    return _interpolation(n) @ values @ _interpolation(m).T


def placement_error(plant, d, poles_h, poles_v):
    """The largest relative error of the loop's characteristic polynomial on the unit torus."""
    return _polynomial_error(characteristic(*loop_matrix(plant, d)), poles_h, poles_v)


def _polynomial_error(found, poles_h, poles_v):
    excess = (found - np.outer(from_roots(poles_h), from_roots(poles_v))).astype(float)
    left, right = (
        np.vander(CIRCLE, len(poles) + 1) / (CIRCLE[:, None] - poles).prod(axis=1, keepdims=True)
        for poles in (poles_h, poles_v)
    )
    return abs(left @ excess @ right.T).max()


def observer_error(plant, o, poles_h, poles_v):
    """The same for an observer, or if larger the error of its response to x, beside K."""
    horizontal = np.arange(len(o.F)) < o.model.n_h
    A, C, F, H, N, M, K, T = map(exact, (plant.A, plant.C, o.F, o.H, o.N, o.M, o.K, o.T))
    drive, direct = (F @ T + H @ C - T @ A).astype(float), (N @ T + M @ C - K).astype(float)
    z = np.where(horizontal, CIRCLE[::6, None, None], CIRCLE[::6, None])
    bias = abs(o.N @ np.linalg.solve(z[..., None] * np.eye(len(F)) - o.F, drive) + direct).max()
    error = _polynomial_error(characteristic(F, horizontal), poles_h, poles_v) if len(F) else 0.0
    return max(error, bias / abs(o.K).max())


def _inside(c):
    """Whether all roots of a descending polynomial are inside the circle, by Schur and Cohn."""
    while len(c) > 1:
        if abs(c[-1]) >= abs(c[0]):
            return False
        c = (c - Fraction(c[-1], c[0]) * c[::-1])[:-1]
    return True


def _whole(c):
    return np.vectorize(int, otypes=[object])(c * math.lcm(*(x.denominator for x in c.flat)))


def _has_no_root(c, depth=200):
    """In [0, 1], for descending whole coefficients, by Descartes's rule and bisection."""

    def shifted(c):
        """c(x + 1)"""
        c = list(c)
        for end in range(len(c), 1, -1):
            c[:end] = itertools.accumulate(c[:end])
        return c

    if c[-1] * sum(c) <= 0 or not depth:
        return False
    if len({x > 0 for x in shifted(c[::-1]) if x}) == 1:
        return True
    left = [x << k for k, x in enumerate(c)]
    return _has_no_root(left, depth - 1) and _has_no_root(shifted(left), depth - 1)


def is_stable(W, horizontal):
    """Stable along z1 = 1 and along z2 = 1, and with no root on the torus.

    At such a root the polynomial in z1 shares a root with its reflection. Their resultant, over
    z2**(n m), is a polynomial of degree n m in (z2 + 1 / z2 + 2) / 4, which there is in [0, 1].
    """
    c = _whole(characteristic(W, horizontal))
    n, m = len(c) - 1, c.shape[1] - 1
    if not (_inside(c.sum(axis=0)) and _inside(c.sum(axis=1))):
        return False
    nodes, values = [], []
    for z in range(1, n * m + 2):
        powers = np.array([z**k for k in range(m, -1, -1)], object)
        pair = c @ powers, c[::-1, ::-1] @ powers
        sylvester = [[0] * k + list(f) + [0] * (n - 1 - k) for f in pair for k in range(n)]
        nodes.append(Fraction((z + 1) ** 2, 4 * z))
        values.append(Fraction(determinant(sylvester), z ** (n * m)))
    for k in range(1, len(nodes)):  # Newton's divided differences
        for i in range(len(nodes) - 1, k - 1, -1):
            values[i] = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - k])
    resultant = np.array(values[-1:], object)
    for node, value in zip(nodes[-2::-1], values[-2::-1], strict=True):
        resultant = np.convolve(resultant, [1, -node])
        resultant[-1] += value
    return _has_no_root(list(_whole(resultant)))


def matched_loop(plant, match):
    """As `loop_matrix`, for a match around a plant with D = 0."""
    c, p = match.controller, plant.n_outputs
    A, B, C, F, H, N, M = map(
        exact, (plant.A, plant.B, plant.C, c.A, c.B[:, -p:], c.C, c.D[:, -p:])
    )
    W = np.block([[A + B @ M @ C, B @ N], [H @ C, F]])
    return W, np.append(np.arange(len(A)) < plant.n_h, np.arange(len(F)) < c.n_h)


def slow_plant(rng):
    """A coupled plant in uneven units, whose poles crowd on both sides of 1."""
    (n_h, n_v), (q, p) = rng.integers(1, 3, 2), rng.integers(1, 4, 2)
    n, gap = n_h + n_v, 10 ** rng.uniform(-4, -0.3)
    A = np.eye(n) + gap * (rng.standard_normal((n, n)) - 0.5 * np.eye(n))
    plant = twod.Roesser(A, rng.standard_normal((n, q)), rng.standard_normal((p, n)), n_h=n_h)
    return rescaled(plant, *(10 ** rng.uniform(-3, 3, size) for size in (n, q, p)))


def free_matching(rng, gap=None):
    """A plant with poles around 1 and a stable target, in z2 alone: they have many matches."""
    n, gap = rng.integers(1, 5), gap or 10 ** rng.uniform(-2.5, 0)
    a, am = monic(1 + gap * rng.uniform(-1, 1, n)), monic(1 - gap * rng.uniform(0.2, 1, n))
    b = np.append(0, monic(rng.uniform(-1.5, 1.5, n - 1)))
    return twod.TransferFunction([b], [a]), twod.TransferFunction([b], [am])


def slow_poles(rng, counts):
    gap = 10 ** rng.uniform(-1.6, -0.5)
    return [1 - gap * rng.uniform(0.2, 1, count) for count in counts]


def slow_placement(rng, kind):
    """A plant, and lists of poles crowded somewhere between 0.7 and 0.995."""
    plant = random_plant(rng, rng.integers(2, 4, 2), *rng.integers(1, 3, (2, 2)))
    return plant, slow_poles(rng, getattr(twod.design_orders(plant), kind))


def slow_matching(rng):
    """A plant, and the target that compensators with slow, crowded poles make of it."""
    b, a = np.array([[0], [1], [rng.uniform(-0.5, 0.5)]]), np.array([[1], [-0.5], [0.1]])
    degree, gap = rng.integers(1, 5), 10 ** rng.uniform(-3.5, -1)
    g, d = (monic(1 - gap * rng.uniform(0.2, 1, degree)) for _ in range(2))
    target = np.outer(b, g), np.outer(a - rng.uniform(-0.3, 0.3) * b, d)
    return twod.TransferFunction(b, a), twod.TransferFunction(*target)


def matching_error(plant, target, match):
    """The largest error at z1, z2 = 1 or -1, relative to the target's largest value there."""

    def at(tf, z1, z2):
        num, den = (
            sum(Fraction(c[i, j]) * z1**i * z2**j for i, j in np.ndindex(c.shape))
            for c in (tf.num, tf.den)
        )
        return num / den

    corners = [(z1, z2) for z1 in (1, -1) for z2 in (1, -1)]
    H, G, K, wanted = (
        np.array([at(tf, *z) for z in corners]) for tf in (plant, match.G, match.K, target)
    )
    return float(abs(H * G / (1 - H * K) - wanted).max() / abs(wanted).max())


def slow_invertible(rng):
    """A cascade of first-order sections whose poles and zeros crowd near 1, in both directions."""
    n, gap = rng.integers(1, 4), 10 ** rng.uniform(-3, -0.5)
    poles, zeros = 1 - gap * rng.uniform(0.2, 1, (2, 2 * n))
    C = poles - zeros
    A = np.diag(poles) + np.tril(np.tile(C, (2 * n, 1)), -1)
    return twod.Roesser(A, np.ones(2 * n), C, 1.0, n_h=n)


def inverse_error(model, inverse):
    """Of the gain to a constant image through such a cascade and its inverse."""
    poles = exact(np.diag(model.A))
    gain = math.prod(1 + exact(model.C[0]) / (1 - poles))
    return abs(float(gain * exact(inverse.model.num).sum() / exact(inverse.model.den).sum()) - 1)
