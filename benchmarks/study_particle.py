"""The particle filter's accuracy and its warning, against exact filters. docs/particle.md has the
tables, which do not depend on the machine. It takes about two minutes.
"""

from dataclasses import replace

from harness import Table, report  # isort: split

import numpy as np
from grid_problems import PROBLEMS, Array, Problem, distance

import pysysid as ps
from pysysid._errors import heard_warnings

STEPS = 100
TRACK = ps.StateSpace([[1, 0.5], [0, 0.95]], None, [[1, 0]], dt=1, Q=[0.1, 0.2], R=0.5)


def linear_runs(model: ps.StateSpace, runs: int, seed: int, steps: int = STEPS) -> Array:
    """Measurements (runs, steps, p) from the prior N(0, I), with diagonal noises."""
    rng, n, p = np.random.default_rng(seed), model.n_states, model.n_outputs
    x, y = rng.standard_normal((runs, n)), np.empty((runs, steps, p))
    for k in range(steps):
        y[:, k] = x @ model.C.T + rng.standard_normal((runs, p)) @ np.sqrt(model.R)
        x = x @ model.A.T + rng.standard_normal((runs, n)) @ np.sqrt(model.Q)
    return y


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def convergence() -> Table:
    header = ["Particles", "Mean", "Log-likelihood", "Smoothed mean", "Mean, R = 1e-8"]
    table, counts, errors = Table("particle-convergence", header), [250, 1000, 4000, 16_000], []
    sharp = TRACK.replace(R=1e-8)
    y, sharp_y = (linear_runs(model, 1, 0, 25)[0] for model in (TRACK, sharp))
    exact = [
        ps.KalmanFilter(TRACK, [0, 0], 1).filter(y),
        ps.KalmanFilter(TRACK, [0, 0], 1).smooth(y),
    ]
    exact.append(ps.KalmanFilter(sharp, [0, 0], 1).filter(sharp_y))
    for count in counts:
        f = ps.ParticleFilter(TRACK, [0, 0], 1, particles=count)
        many = f.filter_many([y] * 200, workers=1)
        smoothed = [
            ps.ParticleFilter(TRACK, [0, 0], 1, particles=count, seed=seed).smooth(y).x
            for seed in range(20)
        ]
        guided = ps.ParticleFilter(sharp, [0, 0], 1, particles=count).filter_many([sharp_y] * 20).x
        means = [
            rms((x - e.x) / e.std) for x, e in zip((many.x, smoothed, guided), exact, strict=True)
        ]
        errors.append([means[0], rms(many.loglik - exact[0].loglik), *means[1:]])
        table.add(f"{count:,}", *(f"{error:.3f}" for error in errors[-1]))
    slopes = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    table.add("exponent", *(table.verdict(f"{s:.2f}", abs(s + 0.5) < 0.06) for s in slopes))
    return table


def growth() -> Table:
    problem = PROBLEMS["growth"]
    x, y, u = problem.runs(100, STEPS, seed=0)
    f = ps.ParticleFilter(problem.model(), problem.x0, problem.P0)
    smoothed = np.array([f.smooth(*run).x for run in zip(y[:30], u, strict=False)])
    cases = {
        "filter": (x, f.filter_many(y, u).x, problem.exact(y).x),
        "smoother": (x[:30], smoothed, problem.exact(y[:30], smooth=True).x),
    }
    table = Table("particle-growth", ["RMS error", "Exact", "1,000 particles", "Excess"])
    for name, (truth, found, exact) in cases.items():
        ours, least = np.sqrt(distance(found, truth)), np.sqrt(distance(exact, truth))
        excess = table.verdict(f"{ours / least - 1:.1%}", name == "smoother" or ours < 1.02 * least)
        table.add(name, f"{least:.3f}", f"{ours:.3f}", excess)
    return table


def judged(found: ps.ParticleResult, x: Array, std: Array) -> Array:
    """For each run: whether it is sound, whether it is wrong, and whether it was warned of."""
    error, ratio = (abs(found.x - x) / std).max(axis=(1, 2)), (found.std / std).min(axis=(1, 2))
    sound, wrong = (error < 1) & (ratio > 1 / 2), (error > 2) | (ratio < 1 / 10)
    return np.array([sound, wrong, found.degenerate.any(axis=1)])


def on_grid(problem: Problem, particles: int) -> Array:
    _, y, u = problem.runs(50, STEPS, seed=1)
    f = ps.ParticleFilter(
        problem.model(), problem.x0, problem.P0, particles=particles, **problem.noises()
    )
    exact = problem.exact(y)
    return judged(f.filter_many(y, u, keep="all"), exact.x, np.sqrt(exact.variance))


def on_linear(model: ps.StateSpace, outlier: float = 0.0) -> Array:
    y, start = linear_runs(model, 50, 2), np.zeros(model.n_states)
    y[:, STEPS // 2] += outlier * np.sqrt(model.R[0, 0])
    exact = ps.KalmanFilter(model, start, 1).filter_many(y, keep="all")
    return judged(ps.ParticleFilter(model, start, 1).filter_many(y, keep="all"), exact.x, exact.std)


def warning() -> Table:
    def walks(n: int) -> ps.StateSpace:
        return ps.StateSpace(0.95 * np.eye(n), None, np.eye(n), dt=1, Q=0.1, R=1)

    biased = ps.StateSpace(np.diag([0.8, 1]), None, [[1, 1]], dt=1, Q=[0.3, 0], R=0.1)
    cases = {
        "five standard problems": [on_grid(each, 1000) for each in PROBLEMS.values()],
        "the same with 50 particles": [on_grid(each, 50) for each in PROBLEMS.values()],
        "sharp sensors": [
            on_linear(TRACK.replace(R=1e-8)),
            on_grid(replace(PROBLEMS["growth"], r=0.04), 1000),
        ],
        "an outlier of 5, 10 or 30 standard deviations": [on_linear(TRACK, k) for k in (5, 10, 30)],
        "5, 10 or 20 states": [on_linear(walks(n)) for n in (5, 10, 20)],
        "a constant state": [on_linear(biased)],
        "a nearly constant state": [on_linear(biased.replace(Q=[0.3, 1e-8]))],
    }
    table = Table("particle-warning", ["Runs", "Sound, and warned of", "Wrong, and not warned of"])
    for name, parts in cases.items():
        sound, wrong, warned = np.concatenate(parts, axis=1)
        alarms, misses = (sound & warned).sum(), (wrong & ~warned).sum()
        table.add(name, f"{alarms} of {sound.sum()}", f"{misses} of {wrong.sum()}")
    return table


if __name__ == "__main__":
    with heard_warnings(muted=True):
        report(convergence(), growth(), warning())
