"""Denominators and delays from which the output-error search starts."""

import math
from dataclasses import replace

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.signals import interpolate_gaps
from .bank import FilterBank, Input
from .problem import Experiment, Problem, Solution, from_roots, roots

IV_ITERATIONS = 6
# The delay is looked for over this share of the record.
LONGEST_DELAY = 0.4


def bandwidths(problem: Problem) -> Array:
    """Rates, about a factor of six apart, that span what the record can show."""
    slowest, fastest = min(8 / problem.length, 0.5), 1 / problem.finest
    return np.geomspace(slowest, fastest, 2 + int(math.log(fastest / slowest, 6)))


def lag_chains(problem: Problem, n_poles: int) -> list[Array]:
    """Denominators with real poles, one at each bandwidth."""
    spread = 1.3 ** np.arange(n_poles) / 1.3 ** (n_poles / 2)
    chains = [-rate * spread for rate in bandwidths(problem)]
    return [from_roots(poles if problem.continuous else np.expm1(poles)) for poles in chains]


def denominators(problem: Problem, n_poles: int, delay: float) -> list[Array]:
    """Instrumental-variable estimates, one from each bandwidth, without repeats."""
    plain = replace(problem, at_rest=False, fits_delay=False)
    runs = problem.experiments
    if problem.continuous and all((np.diff(run.input.t) == 1).all() for run in runs):
        # A sampled model has a full numerator, whatever its zeros, hold and fractional delay.
        runs = [Experiment(run.y, Input(run.input.u[:, None], run.input.level)) for run in runs]
        plain = replace(plain, experiments=runs, n_zeros=n_poles, continuous=False)
        delay = math.floor(delay)
    found: list[Solution] = []
    for a in lag_chains(plain, n_poles):
        best = _instrumental_variables(Solution(plain, a, delay))
        if all(abs(best.cost - other.cost) > 0.1 * best.variance for other in found):
            found.append(best)
    sampled = problem.continuous and not plain.continuous
    return [_continuous(each.a) if sampled else each.a for each in found]


def _instrumental_variables(current: Solution) -> Solution:
    """Filter by the last 1 / A, take the last simulated output as the instrument, and repeat."""
    problem, best = current.problem, current
    for _ in range(IV_ITERATIONS):
        bank, n = FilterBank(current.a, problem.continuous, int(problem.continuous)), len(current.a)
        filtered = []
        for values in (problem.y, problem.y - current.residual):
            parts = zip(problem.by_experiment(values), problem.experiments, strict=True)
            states = np.hstack([bank.run(_as_input(y, run.input))[:n] for y, run in parts])
            filtered.append(current.project_out(problem.select(states)))
        regressors, instruments = filtered
        norms = np.linalg.norm(regressors, axis=1)
        if not norms.all():
            break
        moments = instruments @ regressors.T / np.outer(norms, norms)
        step = np.linalg.lstsq(moments, instruments @ current.residual / norms, rcond=1e-13)[0]
        a = current.a - step / norms
        if not np.array_equal(problem.confine(a), a):
            a = _stabilized(problem, a)
        previous, current = current, Solution(problem, a, current.delay)
        best = min(best, current, key=lambda each: each.cost)
        if abs(previous.cost - current.cost) < current.variance:
            break
    return best


def _as_input(y: Array, like: Input) -> Input:
    """An output as the input of a filter, on the clock of `like` and with its gaps bridged."""
    if like.stamps is None:
        return Input(interpolate_gaps(y)[:, None])
    return Input.between(_at(like.t, y, like.t), like.t, "linear")


def _at(times: Array, y: Array, t: Array) -> Array:
    """The output `y`, measured at some of the stamps `t`, interpolated at other `times`."""
    known = ~np.isnan(y)
    return np.interp(times, t[known], y[known]) if known.any() else np.zeros(len(times))


def _stabilized(problem: Problem, a: Array) -> Array:
    if problem.continuous:
        poles = roots(a)
        return problem.confine(from_roots(-np.abs(poles.real) + 1j * poles.imag))
    poles = 1 + roots(a)
    return from_roots(poles / np.maximum(np.abs(poles), 1) ** 2 - 1)


def _continuous(a: Array) -> Array:
    """Poles on the negative real axis have no continuous twin: take one that decays as fast."""
    poles = (1 + roots(a)).astype(complex)
    angles = np.where(poles.imag == 0, 0.0, np.angle(poles))
    return from_roots(np.log(np.maximum(np.abs(poles), 0.01)) + 1j * angles)


def likely_delays(problem: Problem, candidates: list[Array], count: int) -> list[int]:
    """The whole-sample delays at which any of the denominators explains the output best."""
    score = np.max([_explained_by_delay(problem, a) for a in candidates], axis=0)
    peaks = np.flatnonzero((score >= np.append(score[1:], 0)) & (score > np.append(-1, score[:-1])))
    # A periodic input repeats its peaks, and then the earliest is the likeliest.
    earliest = peaks[score[peaks] >= 0.9 * score.max()][0]
    return sorted({int(earliest), *peaks[np.argsort(-score[peaks])[:count]].tolist()})


def _explained_by_delay(problem: Problem, a: Array) -> Array:
    """The sum of squares that the forced response explains at each delay, all in one FFT."""
    bank, size = problem.bank(a), min(problem.n_zeros + 1, len(a))
    count = 1 + int(LONGEST_DELAY * problem.length)
    gram, cross = np.zeros((count, size, size)), np.zeros((count, size))
    for run in problem.experiments:
        grid = np.arange(math.floor(run.input.t[-1]) + 1.0)
        y, length = _at(grid, run.y, run.input.t), len(grid)
        x = bank.run(run.input.less(run.input.level), at=grid)[:size].T
        lags = min(count, length)
        products = scipy.signal.fftconvolve((y - y.mean())[:, None], x[::-1], axes=0)
        cross[:lags] += products[length - 1 :][:lags]
        # Each further sample of delay pushes one more row of x out of the record.
        kept, lost = x[: length - lags], x[length - lags :]
        sums = kept.sum(axis=0) + np.cumsum(lost, axis=0)
        squares = kept.T @ kept + np.cumsum(lost[:, :, None] * lost[:, None, :], axis=0)
        gram[:lags] += (squares - sums[:, :, None] * sums[:, None, :] / length)[::-1]
    gram += np.diag(1e-10 * np.diag(gram[0]) + np.finfo(float).tiny)
    return (np.linalg.solve(gram, cross[..., None])[..., 0] * cross).sum(axis=1)
