"""Keeping poles inside a circle."""

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import spectral_radius
from ..predictor import Predictor

# The share of its distance from the unit circle by which a pole may overstep a radius.
SLACK = 0.25


def reflect_poles(A: Array, radius: float) -> Array:
    """A with each pole beyond `radius` mirrored in the unit circle, and at most that far out."""
    T, basis = scipy.linalg.schur(A)
    start = 0
    while start < len(T):
        size = 2 if start + 1 < len(T) and T[start + 1, start] else 1
        block = T[start : start + size, start : start + size]
        modulus = abs(np.linalg.det(block)) ** (1 / size)
        if modulus > radius:
            block *= min(1 / modulus, radius) / modulus
        start += size
    return basis @ T @ basis.T


def escaping_poles(
    model: Predictor, radius: float, *, closed_loop: bool
) -> list[tuple[float, Array]]:
    """How far each pole is beyond `radius`, with the gradient of that by `model.theta`.

    The poles are those of A, or of A - K C. A conjugate pair counts once.
    """
    matrix = model.closed_loop if closed_loop else model.A
    edge = radius + SLACK * abs(1 - radius)
    if spectral_radius(matrix) <= edge:
        return []
    poles, right = np.linalg.eig(matrix)
    escaping = np.flatnonzero((np.abs(poles) > edge) & (poles.imag >= 0))
    left = np.linalg.pinv(right)
    found = []
    for i in escaping:
        modulus = abs(poles[i])
        gradient = Predictor(np.zeros_like(model.theta), model.n)
        gradient.A[:] = (poles[i].conj() / modulus * np.outer(left[i], right[:, i])).real
        if closed_loop:
            gradient.K[:], gradient.C[:] = -gradient.A @ model.C.T, -model.K.T @ gradient.A
        found.append((modulus - radius, gradient.theta))
    return found
