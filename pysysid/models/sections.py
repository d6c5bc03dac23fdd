"""A model from zeros, poles and a gain, in a form that can hold them."""

import math

import numpy as np
import scipy

from .._checks import Array
from .state_space import StateSpace
from .structure import ComplexArray
from .transfer_function import TransferFunction

# The relative error in the response up to which polynomials hold a system.
TOLERANCE = 1e-3
# A pole this close to the stability boundary, beside its size, is on it.
ON_BOUNDARY = 1e-12


def from_roots(
    zeros: ComplexArray, poles: ComplexArray, gain: float, dt: float
) -> TransferFunction | StateSpace:
    """Polynomials if they keep the response, or else a chain of second-order sections."""
    with np.errstate(all="ignore"):
        num, den = scipy.signal.zpk2tf(zeros, poles, gain)
        points = _near_poles(poles, dt)
        above, below = ((points[:, None] - roots).prod(axis=1) for roots in (zeros, poles))
        response = gain * above / below
        errors = np.append(
            np.polyval(den, points) / below - 1,
            (np.polyval(num, points) / below - response) / (abs(response).max(initial=0) or 1),
        )
    is_sound = len(zeros) <= len(poles) and np.isfinite([*zeros, *poles, gain]).all()
    if (abs(errors) <= TOLERANCE).all() or len(poles) <= 2 or not is_sound:
        return TransferFunction(num, den, dt=dt)
    sections = scipy.signal.zpk2sos(zeros, poles, 1.0, pairing="minimal", analog=not dt)
    return _chain(sections, gain, dt)


def from_sections(sections: Array, dt: float) -> TransferFunction | StateSpace:
    """The same for rows [b0, b1, b2, a0, a1, a2] in series, whatever their gains."""
    tops, bottoms = sections[:, :3], sections[:, 3:]
    if not (len(sections) and bottoms.any(axis=1).all()):
        raise ValueError("obj must hold at least one section, and no denominator of zeros")
    zeros, poles = (np.concatenate([np.roots(row) for row in part]) for part in (tops, bottoms))
    gain = math.prod(_leading(b) / _leading(a) for b, a in zip(tops, bottoms, strict=True))
    return from_roots(zeros.astype(complex), poles.astype(complex), gain, dt)


def _leading(coefficients: Array) -> float:
    return float(coefficients[np.argmax(coefficients != 0)])


def _near_poles(poles: ComplexArray, dt: float) -> ComplexArray:
    """Points of the frequency axis at the edges of each pole's peak, where rounding shows most."""
    width = abs(1 - abs(poles)) if dt else abs(poles.real)
    centre = np.angle(poles) if dt else poles.imag
    omega = np.array([centre - width, centre + width])[:, width > ON_BOUNDARY * abs(poles)].ravel()
    points = np.exp(1j * omega) if dt else 1j * omega
    return points[(abs(points[:, None] - poles) > ON_BOUNDARY * abs(poles)).all(axis=1)]


def _chain(sections: Array, gain: float, dt: float) -> StateSpace:
    """The sections in series, each with an equal share of the gain.

    Later sections list their states first. A is then block upper triangular, and eigenvalue
    solvers find each section's poles on their own.
    """
    share = abs(gain) ** (1 / len(sections))
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.sign([[gain]])
    for row in sections:
        part = TransferFunction(share * row[:3], row[3:], dt=dt).to_state_space()
        A = np.block([[part.A, part.B @ C], [np.zeros((len(A), part.n_states)), A]])
        B, C, D = np.vstack([part.B @ D, B]), np.hstack([part.C, part.D @ C]), part.D @ D
    return StateSpace(A, B, C, D, dt=dt)
