"""Standard errors that hold for coloured noise, and pole-zero pairs that cancel."""

import math

import numpy as np
import scipy

from ..._checks import Array
from .problem import Solution, gram_inverse

MAX_NOISE_ORDER = 12


def covariance(solution: Solution) -> Array:
    """Of [a, the delay if fitted continuously, linear]: a sandwich around a model of the noise."""
    jacobian = np.vstack([solution.sensitivities(), solution.basis])
    norms = np.linalg.norm(jacobian, axis=1)
    norms[norms == 0] = 1.0
    jacobian /= norms[:, None]
    # Directions that the data do not determine get a vast variance, not none.
    powers, directions = np.linalg.eigh(jacobian @ jacobian.T)
    influence = directions.T @ jacobian
    spread = _coloured(influence, solution)
    floor = 1e-15 * powers[-1]
    middle = spread @ spread.T + np.diag(np.where(powers < floor, floor, 0.0))
    bread = directions / np.maximum(powers, floor) / norms[:, None]
    return solution.variance * bread @ middle @ bread.T


def inflation(solution: Solution) -> float:
    """How many times the variances exceed those of white noise of the same size; at least 1."""
    jacobian = np.vstack([solution.sensitivities(), solution.basis])
    spread = _coloured(jacobian, solution)
    return max(float(np.vdot(gram_inverse(jacobian), spread @ spread.T)) / len(jacobian), 1.0)


def whiteness(solution: Solution) -> tuple[float, int]:
    """The share of the residuals that their own past does not predict, and the order used."""
    if solution.is_exact:
        return 1.0, 0
    polynomial, share = _autoregression(solution.residual)
    return share, len(polynomial) - 1


def input_matters(solution: Solution) -> bool:
    """Whether the forced response explains more than a search would find in noise alone."""
    others = solution.basis[len(solution.b) :]
    forced = solution.b @ solution.basis[: len(solution.b)]
    forced -= forced @ others.T @ gram_inverse(others) @ others
    chance = 15 + 3 * (len(solution.a) + len(solution.b))
    return bool(forced @ forced > chance * solution.variance * inflation(solution))


def _coloured(rows: Array, solution: Solution) -> Array:
    """Rows whose Gram matrix is ``rows @ C @ rows.T``, for the residuals' correlation C."""
    if solution.is_exact:
        return rows
    polynomial, share = _autoregression(solution.residual)
    if len(polynomial) == 1:
        return rows
    return scipy.signal.lfilter([math.sqrt(share)], polynomial, rows[:, ::-1])


def _autoregression(noise: Array) -> tuple[Array, float]:
    """Levinson's recursion, with the order by Schwarz's criterion; and the unpredictable share."""
    count = len(noise)
    lags = range(min(MAX_NOISE_ORDER, count // 10) + 1)
    correlation = np.array([noise[lag:] @ noise[: count - lag] for lag in lags]) / (noise @ noise)
    models: list[tuple[Array, float]] = [(np.ones(1), 1.0)]
    for order in lags[1:]:
        polynomial, share = models[-1]
        reflection = -(polynomial @ correlation[order:0:-1]) / share
        longer = np.append(polynomial, 0.0)
        models.append((longer + reflection * longer[::-1], float(share * (1 - reflection**2))))
    return min(models, key=lambda m: count * math.log(m[1]) + len(m[0]) * math.log(count))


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
