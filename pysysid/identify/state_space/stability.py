"""Keeping poles inside the unit circle, and away from 1."""

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import poles_of
from ..predictor import Predictor

# The share of its distance from the unit circle by which a pole may overstep a radius.
SLACK = 0.25


def reflect_poles(A: Array, radius: float, slowest: float = 0.0) -> Array:
    """A with each pole beyond `radius` mirrored in the unit circle, and at most that far out.

    Poles within `slowest` of 1 are drawn in too.
    """
    T, basis = scipy.linalg.schur(A)
    start = 0
    while start < len(T):
        size = 2 if start + 1 < len(T) and T[start + 1, start] else 1
        block = T[start : start + size, start : start + size]
        modulus = abs(np.linalg.det(block)) ** (1 / size)
        if slowest and abs(np.linalg.det(block - np.eye(size))) < slowest**size:
            block *= (1 - slowest) / modulus
        elif modulus > radius:
            block *= min(1 / modulus, radius) / modulus
        start += size
    return basis @ T @ basis.T


def escaping_poles(
    model: Predictor, radius: float, slowest: float = 0.0, *, closed_loop: bool
) -> list[tuple[float, Array]]:
    """How far each pole is beyond `radius` or within `slowest` of 1, and the gradient of that.

    The poles are those of A, or of A - K C. A conjugate pair counts once.
    """
    matrix = model.closed_loop if closed_loop else model.A
    edge = radius + SLACK * abs(1 - radius)
    if not np.isfinite(matrix).all():
        return []
    poles = poles_of(matrix)
    if abs(poles).max() <= edge and abs(poles - 1).min() >= (1 - SLACK) * slowest:
        return []
    poles, right = np.linalg.eig(matrix)
    left, found = np.linalg.pinv(right), []
    for i in np.flatnonzero(poles.imag >= 0):
        pole, distance = poles[i], abs(poles[i] - 1)
        if abs(pole) > edge:
            excess, direction = abs(pole) - radius, pole / abs(pole)
        elif distance < (1 - SLACK) * slowest:
            excess, direction = slowest - distance, (1 - pole) / distance if distance else 1.0
        else:
            continue
        gradient = Predictor(np.zeros_like(model.theta), model.n)
        gradient.A[:] = (np.conj(direction) * np.outer(left[i], right[:, i])).real
        if closed_loop:
            gradient.K[:], gradient.C[:] = -gradient.A @ model.C.T, -model.K.T @ gradient.A
        found.append((excess, gradient.theta))
    return found
