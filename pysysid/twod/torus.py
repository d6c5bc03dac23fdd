"""Where on the unit torus a design is checked, and how far it may be off there.

Coefficients say little about slow poles: ten of them at 0.95 make a polynomial 1e-13 at z = 1,
where its coefficients are near 100. So designs are judged by their values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .roesser import Roesser
from .scaling import balanced_matrix, state_scales

# The relative error on the torus above which a design is not the one that was asked for.
LIMIT = 0.01
_PER_POLE = 4
# No probe lands on 0 or pi, or on the angle of a lone pole.
_OFFSET = 0.382
_HALVINGS = 50
_ROUNDOFF = 2.0**-53
# A computed pole this near the circle may be on it, where a response has no value to compare.
_ON_CIRCLE = 1e-7


def probes(poles: NDArray[Any]) -> Array:
    """Angles that resolve any proper rational function with these poles, however slow they are.

    Such a function changes no faster than the phase of the all-pass with the same poles, so the
    angles divide that phase evenly. The poles must be inside the circle.
    """
    poles = np.append(poles, 0.0)

    def phase(angles: Array) -> Array:
        turned = poles * np.exp(-1j * angles[:, None])
        return len(poles) * angles + 2 * np.angle(1 - turned).sum(axis=1)

    count = _PER_POLE * len(poles)
    angles, step = np.zeros(count), np.pi / 2
    wanted = phase(np.array([-np.pi])) + 2 * np.pi / _PER_POLE * (np.arange(count) + _OFFSET)
    for _ in range(_HALVINGS):
        angles, step = angles + np.where(phase(angles) < wanted, step, -step), step / 2
    return angles


def probes_for(*models: Roesser) -> tuple[Array, Array]:
    """Angles in each direction, for the poles that these models have along the two axes.

    Coupling moves the poles of one direction with the frequency of the other. They are taken
    where that frequency is 0 or pi, and with the coupling cut.
    """
    return _along_h(models), _along_h([model.swap() for model in models])


def _along_h(models: Sequence[Roesser]) -> Array:
    poles = []
    for model in models:
        A, n = model.A, model.n_h
        poles.append(np.linalg.eigvals(A[:n, :n]))
        for z in () if model.is_separable() else (1, -1):
            through = np.linalg.lstsq(z * np.eye(model.n_v) - A[n:, n:], A[n:, :n])[0]
            poles.append(np.linalg.eigvals(A[:n, :n] + A[:n, n:] @ through))
    return probes_inside(np.concatenate(poles))


def probes_inside(poles: NDArray[Any]) -> Array:
    """The probes for those of these computed poles that are clearly inside the circle."""
    return probes(poles[abs(poles) < 1 - _ON_CIRCLE])


def circle(poles: NDArray[Any], margin: float) -> NDArray[np.complex128]:
    """Probes of the unit circle, or of a wider one unless all poles are `margin` inside it."""
    largest = abs(poles).max(initial=0)
    radius = 1.0 if largest < 1 - margin else 1.1 * largest
    return radius * np.exp(1j * probes(poles / radius))


def pole_error(
    loop: Roesser, terms: Array, poles_h: NDArray[Any], poles_v: NDArray[Any], margin: float
) -> float:
    """The largest relative error of det(diag(z1 I, z2 I) - A) as a product over these poles.

    Each entry of A is a sum whose terms have the total size `terms`. The error includes, to first
    order, the worst that rounding those sums can do, so it holds however the loop is closed.
    If the poles are stable and it is below 1, the loop is stable too, by Rouché's theorem.
    """
    z2 = circle(poles_v, margin)
    along_v = np.log(z2[:, None] - poles_v).sum(axis=1)
    return _determinant_error(
        loop, terms, circle(poles_h, margin), z2, lambda z1: along_v + np.log(z1 - poles_h).sum()
    )


def product_error(loop: Roesser, terms: Array, factors: list[Roesser], radius: float) -> float:
    """As `pole_error`, for the product over models that are stable within this radius."""
    shrunk = (Roesser(each.A / radius, each.B, each.C, n_h=each.n_h) for each in factors)
    along_h, z2 = (radius * np.exp(1j * angles) for angles in probes_for(*shrunk))
    along_h = along_h[along_h.imag > 0]  # the other half of the torus is the conjugate
    balanced = [(balanced_matrix(each.A), each.n_h) for each in factors]

    def logarithm(z1: complex) -> NDArray[Any]:
        found = [np.linalg.slogdet(_shifted(A, n_h, z1, z2)) for A, n_h in balanced]
        return np.sum([np.log(sign) + size for sign, size in found], axis=0)

    return _determinant_error(loop, terms, along_h, z2, logarithm)


def peaks(
    model: Roesser,
    terms_B: Array,
    terms_D: Array,
    poles_h: NDArray[Any],
    poles_v: NDArray[Any],
    margin: float,
) -> Array:
    """Each output's largest gain from any input, with the most that rounding B and D can add."""
    z2, found = circle(poles_v, margin), []
    for z1 in circle(poles_h, margin):
        seen = model.C @ np.linalg.inv(_shifted(model.A, model.n_h, z1, z2))
        gains = abs(seen @ model.B + model.D) + _ROUNDOFF * (abs(seen) @ terms_B + terms_D)
        found.append(gains.max(axis=(0, 2)))
    return np.max(found, axis=0)


def _shifted(A: Array, n_h: int, z1: complex, z2: NDArray[Any]) -> NDArray[Any]:
    """diag(z1 I, z2 I) - A, for each z2."""
    return np.where(np.arange(len(A)) < n_h, z1, z2[:, None])[:, None] * np.eye(len(A)) - A


def _determinant_error(
    loop: Roesser,
    terms: Array,
    along_h: NDArray[Any],
    z2: NDArray[Any],
    logarithm: Callable[[complex], NDArray[Any]],
) -> float:
    """`logarithm(z1)` is that of the wanted determinant, at each z2."""
    if not len(loop.A):
        return 0.0
    scales, errors = state_scales(loop.A), []
    A, terms = (matrix * scales / scales[:, None] for matrix in (loop.A, terms))
    for z1 in along_h:
        shifted = _shifted(A, loop.n_h, z1, z2)
        sign, size = np.linalg.slogdet(shifted)
        if not sign.all():
            return np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = sign * np.exp(size - logarithm(z1))
            sensitivity = (abs(np.linalg.inv(shifted)) * terms.T).sum(axis=(1, 2))
            errors.append(abs(ratio - 1) + _ROUNDOFF * sensitivity)
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
