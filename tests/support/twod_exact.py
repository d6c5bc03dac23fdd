"""Two-dimensional designs judged in rational arithmetic, from the floats that they return."""

import math
from fractions import Fraction

import numpy as np

from pysysid import twod

from .twod_oracles import monic, random_plant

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


def placement_error(plant, d, poles_h, poles_v):
    """The largest relative error of the loop's characteristic polynomial on the unit torus."""
    A, B, C, F, H, G, N, M = map(exact, (plant.A, plant.B, plant.C, d.F, d.H, d.G, d.N, d.M))
    W = np.block([[A + B @ M @ C, B @ N], [(G @ M + H) @ C, F + G @ N]])
    horizontal = np.append(np.arange(len(A)) < plant.n_h, np.arange(len(F)) < d.controller.n_h)
    scale = max(Fraction(entry).denominator for entry in W.flat)
    whole = np.vectorize(int, otypes=[object])(W * scale)
    values = np.empty((len(poles_h) + 1, len(poles_v) + 1), object)
    for i, j in np.ndindex(values.shape):
        Z = np.diag(np.where(horizontal, i, j)).astype(object) * scale
        values[i, j] = Fraction(determinant(Z - whole), scale ** len(W))
    found = _interpolation(len(poles_h)) @ values @ _interpolation(len(poles_v)).T
    excess = (found - np.outer(from_roots(poles_h), from_roots(poles_v))).astype(float)
    left, right = (
        np.vander(CIRCLE, len(poles) + 1) / (CIRCLE[:, None] - poles).prod(axis=1, keepdims=True)
        for poles in (poles_h, poles_v)
    )
    return abs(left @ excess @ right.T).max()


def slow_placement(rng, kind):
    """A plant, and lists of poles crowded somewhere between 0.7 and 0.995."""
    plant = random_plant(rng, rng.integers(2, 4, 2), *rng.integers(1, 3, (2, 2)))
    gap = 10 ** rng.uniform(-1.6, -0.5)
    counts = getattr(twod.design_orders(plant), kind)
    return plant, [1 - gap * rng.uniform(0.2, 1, count) for count in counts]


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
