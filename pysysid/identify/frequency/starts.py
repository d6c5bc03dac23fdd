"""First estimates of poles and dead times."""

import numpy as np
import scipy

from ..._checks import Array
from ...models.structure import ComplexArray
from .axis import Axis
from .forms import Poles
from .problem import Problem, Solution, solved, triangular

RELOCATIONS = 6
PEAKS, DAMPINGS = 32, np.array([0.002, 0.01, 0.05, 0.2, 0.7])
MOST_DELAYS = 4096


def vector_fit(problem: Problem, order: int, delay: Array) -> tuple[Poles, ComplexArray]:
    """Gustavsen and Semlyen's vector fitting, in its relaxed form: the poles, and the errors.

    All channels share the poles. Each pole keeps the strongest direction of its residues.
    """
    axis, (F, p, m) = problem.axis.rational, problem.H.shape
    H, weights = (
        (problem.H / axis.turn(delay)[:, None]).reshape(F, -1),
        problem.weights.reshape(F, -1),
    )
    # Spread as the rows are, so evenly or over the decades.
    rates = np.quantile(axis.rates[axis.rates > 0], np.linspace(0, 1, 2 * (order // 2) + 1)[1::2])
    poles = np.append((1j - 0.02) * rates, [-np.sqrt(np.prod(axis.band))] * (order % 2))
    for _ in range(RELOCATIONS):
        basis = _partial_fractions(axis, poles)
        rows = [
            triangular(np.vstack([basis * w, basis * (w * h)]), len(basis))[
                len(basis) :, len(basis) :
            ]
            for h, w in zip(H.T, weights.T, strict=True)
        ]
        # The weighting function has a mean of one, which leaves its constant term free.
        size = np.sqrt(problem.total)
        scaling = _normalised(np.vstack([*rows, size * basis.real.mean(axis=1)]), size)
        poles = _zeros(poles, scaling)
        if problem.stable:
            poles = -abs(poles.real) + 1j * poles.imag
        poles = axis.admissible(poles, problem.stable)

    basis = _partial_fractions(axis, poles)
    factors = [
        triangular(np.vstack([basis, h]) * w, len(basis))
        for h, w in zip(H.T, weights.T, strict=True)
    ]
    terms = np.array([solved(R) for R in factors]).T
    residues, is_pair = terms[: len(poles)] + 0j, poles.imag != 0
    residues[is_pair] += 1j * terms[len(poles) : -1]
    directions = _directions(residues.reshape(-1, p, m), problem.weights)
    errors = (H - basis.T @ terms).reshape(F, p, m) * axis.turn(delay)[:, None]
    return Poles(problem.axis.from_rational(poles), directions), errors


def next_pole(solution: Solution, degree: int) -> Poles:
    """The real pole, or the pair, that by itself would explain most of the errors."""
    problem, present = solution.problem, solution.shape.poles()
    axis, (F, p, m) = problem.axis, problem.H.shape
    weighted = problem.weights * solution.errors / axis.turn(solution.shape.delay)[:, None]
    rates = np.geomspace(axis.band[0] / 3, 3 * axis.band[1], PEAKS)
    if degree == 1:
        candidates = -rates + 0j
    else:
        power = np.cumsum(np.sum(abs(weighted) ** 2, axis=(1, 2)))
        peaks = np.searchsorted(power, (np.arange(PEAKS) + 0.5) / PEAKS * power[-1])
        rates = np.append(rates[::3], np.maximum(axis.rates[np.unique(peaks)], axis.band[0]))
        candidates = np.outer(rates, 1j - DAMPINGS).ravel()
    if min(p, m) > 1:  # a pole may repeat, in another direction
        candidates = np.append(candidates, present.values[present.degrees == degree])
    if not problem.stable:
        candidates = np.append(candidates, -candidates.conj())
    shapes = axis.lag / (axis.top - candidates[:, None] * axis.bottom)
    overlaps = shapes.conj() @ (problem.weights * weighted).reshape(F, -1)
    overlaps = overlaps.real if degree == 1 else overlaps
    norms = abs(shapes) ** 2 @ (problem.weights**2).reshape(F, -1) + 1e-300
    best = [np.argmax(np.sum(abs(overlaps) ** 2 / norms, axis=1))]
    residues = (overlaps / norms)[best].reshape(1, p, m)
    return Poles(candidates[best], _directions(residues, problem.weights))


def likely_delays(omega: Array, H: ComplexArray) -> tuple[Array, float]:
    """For each input, the delay that best aligns the phases; and how finely the data resolve it.

    It includes the lag of the poles. Rows count by the band that they cover, and less where a
    ragged gain shows noise. `H` is 0 where it was not measured.
    """
    gains = abs(H) + 1e-300
    ragged = scipy.ndimage.convolve1d(np.log(gains), [1.0, -2.0, 1.0], axis=0, mode="nearest")
    ragged = scipy.ndimage.median_filter(ragged**2, (9, 1, 1))
    shares = np.gradient(omega)[:, None, None] / (1 + (ragged / 0.1) ** 2) * (H != 0)
    covered = np.cumsum(shares.sum(axis=(1, 2)))
    middle, top = np.searchsorted(covered, np.array([0.1, 0.95]) * covered[-1])
    step = np.pi / 4 / (omega[top] or omega[-1])
    spacing = np.diff(np.unique(omega[: max(middle, 1) + 1]), prepend=0.0).max()
    delays = step * np.arange(np.clip(np.pi / (spacing + 1e-300) / step, 8, MOST_DELAYS))
    aligned = np.tensordot(np.exp(1j * delays[:, None] * omega), shares * H / gains, 1)
    return delays[np.argmax(np.sum(abs(aligned) ** 2, axis=1), axis=0)], step


def _partial_fractions(axis: Axis, poles: ComplexArray) -> ComplexArray:
    """Rows that take real coefficients: one for each pole, another for each pair, a constant."""
    upper, lower = (
        abs(poles.real[:, None]) * axis.bottom / (axis.top - each[:, None] * axis.bottom)
        for each in (poles, poles.conj())
    )
    return np.vstack([upper + lower, 1j * (upper - lower)[poles.imag != 0], np.ones(len(axis.top))])


def _zeros(poles: ComplexArray, terms: Array) -> ComplexArray:
    """Those of ``terms @ _partial_fractions(poles)``, one for each real zero or pair."""
    pairs = np.flatnonzero(poles.imag)
    partners = len(poles) + np.arange(len(pairs))
    A = np.diag(np.append(poles.real, poles.real[pairs]))
    A[pairs, partners], A[partners, pairs] = poles.imag[pairs], -poles.imag[pairs]
    b = np.append(2 * abs(poles.real), np.zeros(len(pairs)))
    constant = np.copysign(max(abs(terms[-1]), 1e-8), terms[-1])
    zeros = np.linalg.eigvals(A - np.outer(b, terms[:-1]) / constant)
    return zeros[zeros.imag >= 0] + 0j


def _normalised(rows: Array, last: float) -> Array:
    """The least-squares solution that makes the last row `last`, and the others zero."""
    sizes = abs(rows).max(axis=0) + 1e-300
    target = last * (np.arange(len(rows)) == len(rows) - 1)
    return np.linalg.lstsq(rows / sizes, target, rcond=1e-15)[0] / sizes


def _directions(residues: ComplexArray, weights: Array) -> ComplexArray:
    """The strongest input direction of each matrix of residues (k, p, m)."""
    sizes = np.sqrt(np.mean(weights**2, axis=0)) + 1e-300
    directions = np.linalg.svd(residues * sizes.mean(axis=1, keepdims=True))[2][:, 0]
    strongest = np.take_along_axis(directions, abs(directions).argmax(axis=1)[:, None], axis=1)
    return directions / strongest + 0j
