"""How often the Hermite filter's flags miss a failure, and how often they mark a sound run."""

import warnings
from dataclasses import replace

from harness import Table, report  # isort: split

import numpy as np
from grid_problems import PROBLEMS

import pysysid as ps

RUNS, STEPS, SEED = 200, 40, 7
WRONG, SOUND = 0.25, 0.1  # errors of the mean, in the exact standard deviations

BENT, HEAVY, RANGE = (PROBLEMS[name] for name in ("saturation", "heavy tails", "range only"))
STRAIGHT = replace(BENT, move=lambda x: 0.9 * x, points=640)
CASES = {name: PROBLEMS[name] for name in ("volatility", "heavy tails", "saturation")} | {
    "heavy tails, a sensor 5 times sharper": replace(HEAVY, r=0.01, points=801),
    "`y = x³`": replace(BENT, h=lambda x, u: x[0] ** 3, r=0.5, points=801, reach=6),
    "a hard limit": replace(STRAIGHT, h=lambda x, u: np.clip(x[0], -1, 1)),
    "a dead zone": replace(STRAIGHT, h=lambda x, u: x[0] - np.clip(x[0], -0.5, 0.5)),
    "a quantiser": replace(STRAIGHT, h=lambda x, u: np.floor(x[0])),
    "range only": RANGE,
    "range only, from radius 2": replace(
        RANGE, signal=lambda k: [2 * np.cos(0.1 * k), 2 * np.sin(0.1 * k)]
    ),
    "growth": PROBLEMS["growth"],
    "`y = x²`": replace(
        BENT, move=lambda x: 0.9 * x + 0.15, h=lambda x, u: x[0] ** 2, q=0.1, r=0.25, points=401
    ),
    "`y = sin x`": replace(
        BENT, move=lambda x: 0.9 * x, h=lambda x, u: np.sin(x[0]), q=0.2, r=0.05
    ),
    "two wells, a weak sensor": replace(
        BENT, move=lambda x: 1.6 * np.tanh(x), h=lambda x, u: x[0], q=0.1, r=4.0
    ),
    "both noises `t(3)`": replace(HEAVY, q=0.1, q_dof=3, reach=30, points=601),
}


def main() -> None:
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    header = ["Problem", "Steps flagged", "Misses in wrong runs", "False alarms in sound runs"]
    table = Table("hermite-flags", header)
    for name, problem in CASES.items():
        _, y, u = problem.runs(RUNS // problem.states, STEPS, SEED)
        exact = problem.exact(y)
        hermite = ps.HermiteFilter(problem.model(), problem.x0, problem.P0, **problem.noises())
        result = hermite.filter_many(y, u, workers=1)
        errors = (abs(result.x - exact.x) / np.sqrt(exact.variance)).max(axis=-1)
        warned = np.logical_or.accumulate(result.flagged, axis=1)
        wrong, sound = errors.max(axis=1) > WRONG, errors.max(axis=1) < SOUND
        missed, alarmed = ((errors > WRONG) & ~warned).any(axis=1), sound & warned[:, -1]
        counts = (f"{some.sum()} of {of.sum()}" for some, of in ((missed, wrong), (alarmed, sound)))
        table.add(name, f"{result.flagged.mean():.2%}", *counts)
    report(table)


if __name__ == "__main__":
    main()
