"""Ways to change a structure: more units, finer curves, more states and fewer.

A new unit or state starts with no effect on the outputs. To first order it is then one more input,
so a single pass over the data tells how much each of many would gain.
"""

from dataclasses import replace

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import spectral_radius
from ..estimation.signals import Run
from ..predictor import Indices
from .basis import REACH, row_scales, transformed
from .problem import Estimate, Problem, inverse_root
from .system import Path, System, curve, line, refitted

# The coefficients with which a unit starts and the most that it may have, and the first decay.
FIRST_TERMS = {"polynomial": 4, "network": 0, "spline": 9, "hammerstein": 11, "wiener": 11}
MOST_TERMS = {"polynomial": 10, "network": 0, "spline": 27, "hammerstein": 67, "wiener": 67}
FIRST_DECAY = {
    "polynomial": 1.0,
    "network": 1.0,
    "spline": 0.1,
    "hammerstein": 0.01,
    "wiener": 0.01,
}
# How many units, and how many states, are screened at once.
UNIT_TRIALS, STATE_TRIALS = 24, 14


def in_series(problem: Problem, linear: Estimate, kind: str) -> Estimate:
    """The linear estimate as a Hammerstein or Wiener model, whose curves are straight."""
    system, r = linear.system, problem.path(linear).r
    n, q, M = system.n, system.q, system.copy().parts[0]
    if kind == "hammerstein":
        used = n + np.flatnonzero(problem.signals.input_units.varies)
        directions, effects = np.eye(q)[used], M[:, used]
        M[:, used] = 0.0
    else:
        directions, effects = M[n:].copy(), np.eye(len(M))[:, n:]
        M[n:] = 0.0
    W, centres, halves = _spanning(directions, r)
    curves = np.column_stack([centres, halves]) @ line(kind, FIRST_TERMS[kind])
    grown = System.of(kind, n, np.hstack([M, effects]), W, curves)
    return replace(linear, system=grown, decay=FIRST_DECAY[kind])


def released(estimate: Estimate) -> Estimate:
    """A Hammerstein or Wiener estimate, with its curves free to move into feedback."""
    return replace(estimate, system=estimate.system.copy(kind="spline"))


def as_polynomials(problem: Problem, estimate: Estimate) -> list[Estimate]:
    """Splines in feedback, replaced by the nearest polynomials of degree 3, 5 and 7."""
    system, r = estimate.system, problem.path(estimate).r
    (W, centres, halves), z = _spanning(system.parts[1], r), np.linspace(-1, 1, 50)
    values = system.units(centres + halves * z[:, None])
    curves = (refitted("polynomial", terms, z, values).T for terms in (4, 6, 8))
    systems = (System.of("polynomial", system.n, system.parts[0], W, c, REACH) for c in curves)
    return [replace(estimate, system=each, decay=FIRST_DECAY["polynomial"]) for each in systems]


def finer(estimate: Estimate) -> list[Estimate]:
    """With the same curves, in two more powers or twice the cells; none if they are fine enough."""
    system, (M, W, curves) = estimate.system, estimate.system.parts
    terms = system.terms + 2 if system.kind == "polynomial" else 2 * system.terms - 3
    if not system.terms or terms > MOST_TERMS[system.kind]:
        return []
    z = np.linspace(-1, 1, 3 * terms)
    values = np.array([curve(system.kind, row, z) for row in curves])
    curves = refitted(system.kind, terms, z, values.T).T
    return [replace(estimate, system=System.of(system.kind, system.n, M, W, curves, system.reach))]


def more_units(
    problem: Problem,
    estimate: Estimate,
    kind: str,
    count: int,
    rivals: int,
    rng: np.random.Generator,
) -> list[Estimate]:
    """That many `rivals`, each with `count` more units of that kind."""
    system, path = estimate.system, problem.path(estimate)
    directions = _directions(problem, system, path, rng)
    if kind == "network":
        z = path.r @ directions.T
        gains = rng.choice([0.7, 1.5, 3.0], len(directions)) / np.maximum(z.std(axis=0), 1e-9)
        W = directions * gains[:, None]
        W[:, -1] -= gains * z[rng.integers(len(z), size=len(W)), np.arange(len(W))]
        signals = np.tanh(path.r @ W.T)
    else:
        W = _spanning(directions, path.r)[0]
        signals = (z := path.r @ W.T) ** 2
        signals[:, 1::2] *= z[:, 1::2]
        if kind == "spline":
            signals[:, 3::4] = np.tanh(8 * z[:, 3::4])
    M, old_W, curves = system.parts
    terms = system.terms or FIRST_TERMS[kind]
    rows = np.arange(system.n + system.p * problem.feedthrough)
    grown = []
    for chosen, effects in _screen(problem, estimate, signals, rows, False, count, rivals):
        columns = np.zeros((len(M), len(chosen)))
        if terms:  # a curve starts at zero, and then needs somewhere to act
            sizes = np.linalg.norm(effects / row_scales(system, estimate.speeds)[rows], axis=0)
            columns[rows] = effects / np.where(sizes > 0, sizes, 1.0)
        blank = np.vstack([curves.reshape(system.h, terms), np.zeros((len(chosen), terms))])
        parts = np.hstack([M, columns]), np.vstack([old_W, W[chosen]]), blank
        reach = REACH if terms and not system.h else system.reach
        larger = System.of(kind, system.n, *parts, reach)
        grown.append(replace(estimate, system=larger, decay=min(estimate.decay, FIRST_DECAY[kind])))
    return grown


def more_states(
    problem: Problem, estimate: Estimate, count: int, rivals: int, rng: np.random.Generator
) -> list[Estimate]:
    """That many `rivals`, each with `count` more states: lags of the model's own signals."""
    system, path = estimate.system, problem.path(estimate)
    n, (M, W, curves) = system.n, system.parts
    sources = np.hstack([path.r, path.w])
    usable = system.split(problem.free(system))[0][:n].any(axis=0) & (sources.std(axis=0) > 0)
    drives = np.zeros((STATE_TRIALS, sources.shape[1]))
    own = np.resize(rng.permutation(np.flatnonzero(usable)), STATE_TRIALS)
    drives[np.arange(STATE_TRIALS), own] = 1.0
    drives[:, system.q - 1] = -drives @ sources.mean(axis=0)
    slowest = min(10 / estimate.speeds.min(), problem.signals.longest / 10)
    poles = np.exp(-(max(slowest, 2.0) ** -rng.uniform(0, 1, STATE_TRIALS)))
    poles[rng.random(STATE_TRIALS) < 0.4] = 0.0
    runs = np.split(sources @ drives.T, np.cumsum(path.lengths)[:-1])
    signals = np.array(
        [
            np.concatenate([scipy.signal.lfilter([0, 1], [1, -pole], run[:, j]) for run in runs])
            for j, pole in enumerate(poles)
        ]
    ).T
    spreads = np.maximum(signals.std(axis=0), 1e-9)
    drives, rows = drives / spreads[:, None], np.arange(n + system.p * (system.kind != "wiener"))
    grown = []
    feeds = system.kind != "hammerstein"
    for chosen, _ in _screen(problem, estimate, signals / spreads, rows, feeds, count, rivals):
        places = [n] * len(chosen)
        wider = np.insert(np.insert(M, places, drives[chosen], axis=0), places, 0.0, axis=1)
        wider[n : n + len(chosen), n : n + len(chosen)] = np.diag(poles[chosen])
        parts = wider, np.insert(W, places, 0.0, axis=1), curves
        grown.append(
            replace(
                estimate,
                system=System.of(system.kind, n + len(chosen), *parts, system.reach),
                starts=np.insert(estimate.starts, places, 0.0, axis=1),
                speeds=np.append(estimate.speeds, np.sqrt(1 - poles[chosen])),
            )
        )
    return grown


def fewer_states(problem: Problem, estimate: Estimate, order: int) -> Estimate:
    """With the `order` directions of the state that show most in the outputs."""
    system, path = estimate.system, problem.path(estimate)
    n, q, (M, W, _) = system.n, system.q, system.parts
    slopes = system.slopes(path.z)
    mean = M[:, :n] + M[:, q:] * slopes.mean(axis=0) @ W[:, :n]
    A = mean[:n] * min(1.0, problem.radius / (spectral_radius(mean[:n]) or 1.0))
    seen = mean[n:].T @ mean[n:]
    sight = scipy.linalg.solve_discrete_lyapunov(A.T, seen)
    # What a unit's varying slope passes on is seen too.
    gains = np.sum(M[n:, q:] ** 2, axis=0) + np.sum(M[:n, q:] * (sight @ M[:n, q:]), axis=0)
    seen += W[:, :n].T * (gains * slopes.var(axis=0)) @ W[:, :n]
    sight = scipy.linalg.solve_discrete_lyapunov(A.T, seen)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(path.r[:, :n].T)) + 1e-9 * np.eye(n))
    kept = np.linalg.eigh(root.T @ sight @ root)[1][:, -order:]
    T = np.linalg.solve(root.T, kept).T
    smaller = transformed(system, T, root @ kept, np.zeros(n))
    speeds = np.minimum(np.linalg.norm(T * estimate.speeds, axis=1), 1.0)
    return replace(estimate, system=smaller, starts=estimate.starts @ T.T, speeds=speeds)


def _spanning(directions: Array, r: Array) -> tuple[Array, Array, Array]:
    """Rows W for which ``W r`` spans [-1, 1], and the centres and half ranges taken out."""
    z = r @ directions.T
    centres, halves = (z.max(axis=0) + z.min(axis=0)) / 2, np.ptp(z, axis=0) / 2
    W = directions.copy()
    W[:, -1] -= centres
    return W / np.where(halves > 0, halves, 1.0)[:, None], centres, halves


def _directions(problem: Problem, system: System, path: Path, rng: np.random.Generator) -> Array:
    """Rows for W, each twice: the inputs, the outputs, their rates, and random mixtures."""
    r, n, q = path.r, system.n, system.q
    varies = np.append(np.ones(n, bool), problem.signals.input_units.varies)
    u = r[:, n:-1][:, varies[n:]]
    rates = [np.diff(u, axis=0, prepend=u[:1]), np.gradient(path.y, axis=0)]
    targets, gram = np.hstack([u, path.y, *rates]), r.T @ r
    natural = np.linalg.solve(gram + 1e-9 * len(r) * np.eye(q), r.T @ targets).T
    natural = np.vstack([rng.permutation(natural), system.parts[1]])
    natural /= np.maximum((r @ natural.T).std(axis=0), 1e-9)[:, None]
    count = UNIT_TRIALS // 2
    mixed = rng.standard_normal((count, len(natural))) @ natural / len(natural) ** 0.5
    mixed[:, :-1] += rng.standard_normal((count, q - 1)) * varies * rng.random((count, 1)) / q**0.5
    known = min(len(natural) - system.h, count - count // 3 * bool(system.h))
    return np.repeat(np.vstack([natural[:known], mixed[known:]]), 2, axis=0)


def _screen(
    problem: Problem,
    estimate: Estimate,
    signals: Array,
    rows: Indices,
    feeds_units: bool,
    count: int,
    rivals: int,
) -> list[tuple[list[int], Array]]:
    """The best sets of `count` signals to add as inputs to some `rows` of M, and maybe to W.

    Each set comes with the weights (rows, count) that one Gauss-Newton step would give it.
    """
    system, prior, total = estimate.system, problem.prior(estimate), signals.shape[1]
    n, places = system.n, [system.n] * total
    M, W, curves = system.parts
    M, W = (np.insert(part, places, 0.0, axis=1) for part in (M, W))
    wide = System.of(system.kind, n, M, W, curves, system.reach)
    in_M, in_W, in_curves = wide.split(np.arange(len(wide.theta)))
    extra = slice(n, n + total)
    old = [np.delete(in_M, extra, 1).ravel(), np.delete(in_W, extra, 1).ravel(), in_curves.ravel()]
    new = np.vstack([in_M[rows, extra], in_W[: system.h * feeds_units, extra]]).T
    scales = np.ones(new.shape[1])
    scales[: len(rows)] = row_scales(system, estimate.speeds)[rows, 0]

    pieces = np.split(signals, np.cumsum([len(run.u) for run in problem.signals.runs])[:-1])
    runs = [
        Run(np.hstack([s, run.u]), run.y)
        for s, run in zip(pieces, problem.signals.runs, strict=True)
    ]
    entries = np.append(new, np.concatenate(old)[prior.entries])
    gram, gradient = replace(problem, signals=replace(problem.signals, runs=runs)).normal_equations(
        wide, estimate.starts, entries, problem.whitener(estimate)
    )
    k = new.size
    shared = inverse_root(gram[k:, k:] + prior.at(estimate.decay)) @ gram[k:, :k]
    curvature = gram[:k, :k] - shared.T @ shared + np.diag(np.tile(scales**-2, total))
    groups = np.arange(k).reshape(new.shape)

    def solved(chosen: list[int]) -> tuple[float, Array]:
        own = groups[chosen].ravel()
        weights = np.asarray(np.linalg.solve(curvature[np.ix_(own, own)], gradient[own]), float)
        return float(weights @ gradient[own]), weights.reshape(len(chosen), -1).T[: len(rows)]

    sets = [[j] for j in sorted(range(total), key=lambda j: -solved([j])[0])[:rivals]]
    for chosen in sets:
        while len(chosen) < min(count, total):
            others = [j for j in range(total) if j not in chosen]
            chosen.append(max(others, key=lambda j: solved([*chosen, j])[0]))
    return [(chosen, solved(chosen)[1]) for chosen in sets]
