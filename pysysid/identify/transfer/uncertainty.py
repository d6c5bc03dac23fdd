"""Standard errors that hold for coloured noise, and pole-zero pairs that cancel."""

import math
from functools import partial

import numpy as np

from ..._checks import Array
from ..estimation.arma import Arma, ArmaFit
from ..estimation.descent import Quadratic
from ..estimation.uncertainty import Uncertainty
from .path import Point
from .problem import Solution, gram_inverse
from .refine import improve

# Whole delays are tried until they lose this many noise variances. Any further off leave it open.
FAINT, MOST_OFFSET = 9.0, 20


def uncertainty_of(solution: Solution) -> Uncertainty:
    """Of the parameters of its `jacobian`, then `linear`: a sandwich around the disturbance."""
    jacobian, tinted = _sandwich(solution)
    quadratic = Quadratic.of_gram(jacobian @ jacobian.T)
    return Uncertainty.of(quadratic, solution.variance, tinted @ tinted.T)


def inflation(solution: Solution) -> float:
    """How many times the variances exceed those of white noise of the same size; at least 1."""
    jacobian, tinted = _sandwich(solution)
    return max(float(np.vdot(gram_inverse(jacobian), tinted @ tinted.T)) / len(jacobian), 1.0)


def _sandwich(solution: Solution) -> tuple[Array, Array]:
    """The whitened derivatives, and the same under the colour that the innovations have left."""
    jacobian = np.vstack([solution.jacobian(), solution.white_basis])
    return jacobian, solution.colour_of(solution.innovations).tinted(jacobian)


def whole_delay_std(best: Solution, j: int) -> float:
    """The RMS error of path j's delay in whole samples, with each weighted by its likelihood."""
    if best.is_exact:
        return 0.0
    centre, unit = best.paths[j].delay, best.variance * inflation(best)
    weights = {0: 1.0}
    for sign in (-1, 1):
        rival, offset = best, sign
        while rival.cost - best.cost < FAINT * unit and centre + offset >= 0:
            if abs(offset) > MOST_OFFSET:
                return math.inf
            rival = improve(rival.moved(j, Point(rival.paths[j].a, centre + offset)), 2)[0]
            weights[offset] = math.exp(min(best.cost - rival.cost, 0.0) / (2 * unit))
            offset += sign
    return math.sqrt(np.average(np.square(list(weights)), weights=list(weights.values())))


def input_matters(solution: Solution, j: int) -> bool:
    """Whether input j's forced response explains more than a search would find in noise alone."""
    path = solution.paths[j]
    problem, rows, b = solution.problem, solution.numerator_rows(path), solution.b(path)
    forced, others = b @ solution.basis[rows], np.delete(solution.basis, rows, axis=0)
    white = np.delete(solution.white_basis, rows, axis=0)
    forced -= white @ problem.whitened(forced) @ gram_inverse(white) @ others
    without = ArmaFit(
        problem.colour, partial(Arma.whitened, rows=solution.residual + forced, steps=problem.steps)
    )
    if problem.fits_noise:  # a slow path can stand in for a drift, which the noise then takes back
        without = without.refined()
    chance = 15 + 3 * (path.order + len(b))
    return bool(without.cost - solution.cost > chance * solution.variance * inflation(solution))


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
