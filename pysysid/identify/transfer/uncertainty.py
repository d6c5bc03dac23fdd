"""Standard errors that hold for coloured noise, and pole-zero pairs that cancel."""

import math

import numpy as np

from ..._checks import Array
from ..estimation.descent import Quadratic
from ..estimation.evidence import Colour
from ..estimation.uncertainty import Uncertainty
from .problem import Solution, gram_inverse


def uncertainty_of(solution: Solution) -> Uncertainty:
    """Of [a, the delay if fitted continuously, linear]: a sandwich around a model of the noise."""
    jacobian, tinted = _sandwich(solution)
    quadratic = Quadratic.of_gram(jacobian @ jacobian.T)
    return Uncertainty.of(quadratic, solution.variance, tinted @ tinted.T)


def inflation(solution: Solution) -> float:
    """How many times the variances exceed those of white noise of the same size; at least 1."""
    jacobian, tinted = _sandwich(solution)
    return max(float(np.vdot(gram_inverse(jacobian), tinted @ tinted.T)) / len(jacobian), 1.0)


def _sandwich(solution: Solution) -> tuple[Array, Array]:
    """The whitened derivatives, and the same under the colour that the innovations have left."""
    problem, colour = solution.problem, solution.colour
    jacobian = problem.whitened(np.vstack([solution.sensitivities(), solution.basis]), in_time=True)
    if problem.colour.order:
        colour = Colour.of([problem.whitened(solution.residual, in_time=True)])
    return jacobian, colour.tinted(jacobian)


def input_matters(solution: Solution) -> bool:
    """Whether the forced response explains more than a search would find in noise alone."""
    basis = solution.white_basis
    forced, others = solution.b @ basis[: len(solution.b)], basis[len(solution.b) :]
    forced -= forced @ others.T @ gram_inverse(others) @ others
    chance = 15 + 3 * (len(solution.a) + len(solution.b))
    return bool(forced @ forced > chance * solution.variance * inflation(solution))


def surplus_pairs(num: Array, den: Array, cov: Array, dt: float) -> Array:
    """Rows [pole, zero] that the data cannot tell apart; `cov` is that of [den[1:], num].

    Each is the other's nearest, and they coincide to within two standard deviations, or so
    closely, next to the pole's distance from instability, that they change the response by
    under 2%.
    """
    poles, zeros = np.roots(den).astype(complex), np.roots(num).astype(complex)
    distances = np.abs(poles[:, None] - zeros)
    pairs = []
    for j, zero in enumerate(zeros):
        i = distances[:, j].argmin()
        pole, slope = poles[i], np.polyval(np.polyder(den), poles[i])
        # num(pole) = 0 is the test: unlike the roots, it is nearly linear in the coefficients.
        by_den = -np.polyval(np.polyder(num), pole) * pole ** np.arange(len(den) - 2, -1, -1)
        gradient = np.append(by_den, slope * pole ** np.arange(len(num) - 1, -1, -1))
        spread = math.sqrt(abs(gradient @ cov @ gradient.conj()))
        coincide = abs(np.polyval(num, pole) * slope) <= 2 * spread
        margin = abs(1 - abs(pole)) if dt else abs(pole.real)
        if distances[i].argmin() == j and (coincide or distances[i, j] <= 0.02 * margin):
            pairs.append([pole, zero])
    return np.array(pairs, complex).reshape(-1, 2)
