"""Denominators, delays and a disturbance from which the search starts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ..._checks import Array
from ..estimation.arma import WHITE, Arma, mirrored, unbroken
from ..estimation.descent import Quadratic
from ..estimation.evidence import EXACT, LONGEST_AUTOREGRESSION
from ..estimation.signals import EXCERPT, interpolate_gaps
from .bank import FilterBank, Input
from .data import Data, Experiment
from .path import STRONG_GROWTH, Path, Point, Shape, from_roots, roots
from .problem import Problem, Solution

IV_ITERATIONS = 6
# Denominators whose coefficients agree to this share lead to the same minimum.
NEARBY = 0.1
# The delay is looked for over this share of the record.
LONGEST_DELAY = 0.4
SAMPLES_PER_REGRESSOR = 8


def points(problem: Problem, n_poles: int, delay: float | None) -> list[Point]:
    """For a problem's only path. They may be unstable. A `delay` of None is looked for."""
    problem, data = problem.reshaped(growth=STRONG_GROWTH), problem.data
    chains = [problem.shape.confine(a, data) for a in lag_chains(data, n_poles)]
    if delay is not None:
        return [Point(a, delay) for a in chains + _denominators(problem, n_poles, delay)]
    found: list[Point] = []
    tried: set[int] = set()
    candidates = chains
    # Better poles sharpen the scan for the delay, and a better delay improves the poles.
    for _ in range(2):
        delays = {0, *_likely_delays(problem, candidates, 2)} - tried
        tried |= delays
        for late in map(float, sorted(delays)):
            estimates = _denominators(problem, n_poles, late)
            plain = min(chains, key=lambda a: problem.at(Point(a, late)).cost)
            found += [Point(a, late) for a in (plain, *estimates)]
            candidates = candidates + estimates
    return found


def bandwidths(data: Data) -> Array:
    """Rates, about a factor of six apart, that span what the record can show."""
    slowest, fastest = min(8 / data.length, 0.5), 1 / data.finest
    return np.geomspace(slowest, fastest, 2 + int(math.log(fastest / slowest, 6)))


def lag_chains(data: Data, n_poles: int) -> list[Array]:
    """Denominators with real poles, one at each bandwidth."""
    spread = 1.3 ** np.arange(n_poles) / 1.3 ** (n_poles / 2)
    chains = [-rate * spread for rate in bandwidths(data)]
    return [from_roots(poles if data.continuous else np.expm1(poles)) for poles in chains]


def with_more_poles(path: Path, n_poles: int) -> list[Point]:
    """Its poles and further ones, at each bandwidth."""
    own, chains = np.append(path.a, 1.0), lag_chains(path.data, n_poles - path.order)
    return [Point(np.convolve(own, np.append(a, 1.0))[:-1], path.delay) for a in chains]


def colour(data: Data, delays: Sequence[float], floor: float) -> Arma:
    """The disturbance of a long ARX model, which feedback does not bias."""
    measured, m = int(data.evidence.values), data.n_inputs
    past = min(LONGEST_AUTOREGRESSION, measured // (SAMPLES_PER_REGRESSOR * (m + 1)))
    tables = []
    for run in data.experiments:
        late = [u.delayed(delay) for u, delay in zip(run.inputs, delays, strict=True)]
        signals = np.array([run.y, *late])[:, ~np.isnan(run.y)][:, :EXCERPT]
        if signals.shape[1] > past:
            windows = sliding_window_view(signals, past + 1, axis=1)[..., ::-1]
            table = windows.transpose(0, 2, 1).reshape((m + 1) * (past + 1), -1)
            tables.append(table - table.mean(axis=1, keepdims=True))
    if not (past and tables):
        return WHITE
    gram = np.sum([table @ table.T for table in tables], axis=0)
    weights = Quadratic.of_gram(gram[1:, 1:], gram[0, 1:]).step()
    if gram[0, 0] - weights @ gram[0, 1:] <= EXACT * gram[0, 0]:
        return WHITE
    reflections = Arma.autoregression(mirrored(np.append(1.0, -weights[:past]))).d
    shares = np.cumprod(1 - np.square([0.0, *reflections]))
    order = np.argmin(data.evidence.criterion(shares, np.arange(past + 1)))
    return Arma(reflections[:order], floor=floor)


def each_alone(data: Data, delays: Sequence[float], colour: Arma) -> Iterator[Data]:
    """The data for each input, beside the others through lags that can mimic most paths."""
    samples, chains = data.samples(), lag_chains(data, 2)
    room = len(samples.y) // (SAMPLES_PER_REGRESSOR * data.n_inputs)
    shape = Shape(n_zeros=1, at_rest=True)
    lags = [
        np.vstack([Path(data, j, shape, Point(a, delay)).forced for a in chains])[:room]
        for j, delay in enumerate(delays)
    ]
    rows = samples.of(np.vstack([*lags, np.ones(len(samples.used))]))
    rows, y = (colour.whitened(each, samples.closed_up) for each in (rows, samples.y))
    weights = Quadratic.of_gram(rows @ rows.T, rows @ y).step()[:-1].reshape(len(lags), -1)
    for j in range(len(lags)):
        beside = np.vstack(lags[:j] + lags[j + 1 :])
        yield data.alone(j, np.delete(weights, j, 0).ravel() @ beside, beside, 0.0)


def _denominators(problem: Problem, n_poles: int, delay: float) -> list[Array]:
    """Instrumental-variable estimates, one from each bandwidth, without repeats."""
    data, plain = problem.data, problem.reshaped(at_rest=False, fits_delay=False, integrators=0)
    sampled = data.continuous and all((np.diff(run.t) == 1).all() for run in data.experiments)
    if sampled:
        # A sampled model has a full numerator, whatever its zeros, hold and fractional delay.
        runs = [
            Experiment(run.y, tuple(Input(each.u[:, None], each.level) for each in run.inputs))
            for run in data.experiments
        ]
        data, delay = replace(data, experiments=runs, continuous=False), math.floor(delay)
        plain = replace(plain, data=data).reshaped(n_zeros=n_poles)
    found: list[Solution] = []
    for a in lag_chains(data, n_poles):
        best = _instrumental_variables(_unconfined(plain, Point(a, delay)), found)
        if best and all(abs(best.cost - other.cost) > 0.1 * best.variance for other in found):
            found.append(best)
    return [_continuous(each.path.a) if sampled else each.path.a for each in found]


def _unconfined(problem: Problem, point: Point) -> Solution:
    return Solution(problem, [Path(problem.data, 0, problem.shape, point)])


def _instrumental_variables(current: Solution, found: list[Solution]) -> Solution | None:
    """Filter by the last 1 / A, take the last simulated output as the instrument, and repeat.

    None if that leads to one of those `found`.
    """
    problem, best = current.problem, current
    data, samples = problem.data, problem.samples
    for _ in range(IV_ITERATIONS):
        a, delay = current.path.point
        bank, states = FilterBank(a, True, 1) if data.continuous else current.path.bank, []
        others = current.linear[len(current.basis) :] @ samples.beside
        for values in (samples.y - others, samples.y - others - current.residual):
            parts = zip(samples.by_experiment(values), current.path.inputs, strict=True)
            states.append(np.hstack([bank.run(_as_input(y, u))[: len(a)] for y, u in parts]))
        filtered = current.project_out(problem.whitened(samples.of(np.concatenate(states))))
        regressors, instruments = filtered[: len(a)], filtered[len(a) :]
        norms = np.linalg.norm(regressors, axis=1)
        if not norms.all():
            break
        moments = instruments @ regressors.T / np.outer(norms, norms)
        step = np.linalg.lstsq(moments, instruments @ current.innovations / norms, rcond=1e-13)[0]
        a = a - step / norms
        if not np.array_equal(problem.shape.confine(a, data), a):
            a = _stabilized(problem, a)
        if any((abs(a - other.path.a) < NEARBY * abs(other.path.a)).all() for other in found):
            return None
        previous, current = current, _unconfined(problem, Point(a, delay))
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
    if problem.data.continuous:
        poles = roots(a)
        return problem.shape.confine(from_roots(-abs(poles.real) + 1j * poles.imag), problem.data)
    poles = 1 + roots(a)
    return from_roots(poles / np.maximum(np.abs(poles), 1) ** 2 - 1)


def _continuous(a: Array) -> Array:
    """Poles on the negative real axis have no continuous twin: take one that decays as fast."""
    poles = (1 + roots(a)).astype(complex)
    angles = np.where(poles.imag == 0, 0.0, np.angle(poles))
    return from_roots(np.log(np.maximum(np.abs(poles), 0.01)) + 1j * angles)


def _likely_delays(problem: Problem, candidates: list[Array], count: int) -> list[int]:
    """The whole-sample delays at which any of the denominators explains the output best."""
    score = np.max([_explained_by_delay(problem, a) for a in candidates], axis=0)
    peaks = np.flatnonzero((score >= np.append(score[1:], 0)) & (score > np.append(-1, score[:-1])))
    # A periodic input repeats its peaks, and then the earliest is the likeliest.
    earliest = peaks[score[peaks] >= 0.9 * score.max()][0]
    return sorted({int(earliest), *peaks[np.argsort(-score[peaks])[:count]].tolist()})


def _explained_by_delay(problem: Problem, a: Array) -> Array:
    """The sum of squares that the forced response explains at each delay, all in one FFT."""
    data, size = problem.data, min(problem.shape.n_zeros + 1, len(a))
    bank = FilterBank(a, data.continuous, data.experiments[0].inputs[0].degree)
    count = 1 + int(LONGEST_DELAY * data.length)
    gram, cross = np.zeros((count, size, size)), np.zeros((count, size))
    for run in data.experiments:
        grid, (u,) = np.arange(math.floor(run.t[-1]) + 1.0), run.inputs
        y, x, length = _at(grid, run.y, run.t), bank.run(u.less(u.level), at=grid)[:size], len(grid)
        y, x = (problem.colour.whitened(each, unbroken(length)).T for each in (y - y.mean(), x))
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
