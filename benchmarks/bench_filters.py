"""Every filter on the same problems: the distance from the exact filter, and the time of a step."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from harness import Table, race, report  # isort: split

import numpy as np
from grid_problems import PROBLEMS, Problem, distance

import pysysid as ps

RUNS, STEPS, SMOOTHED_RUNS = 40, 100, 10
SHOWN = {"linear": replace(PROBLEMS["heavy tails"], r_dof=None)} | {
    name: PROBLEMS[name]
    for name in ("volatility", "heavy tails", "saturation", "range only", "growth")
}
LINEAR = ("linear", "heavy tails")
GAUSSIAN = {
    "extended": ps.ExtendedKalmanFilter,
    "second-order": ps.SecondOrderFilter,
    "unscented": ps.UnscentedKalmanFilter,
}

# How many times closer than the particles the Hermite filter must be, and how many times faster.
CLOSER = {"volatility": 100, "heavy tails": 100, "saturation": 100, "range only": 30}
FASTER = {"volatility": 3, "heavy tails": 3, "saturation": 3}


def filters(name: str, problem: Problem) -> dict[str, Any]:
    model, prior = problem.model(), (problem.x0, problem.P0)
    found: dict[str, Any] = {}
    if name in LINEAR:
        A, C = model.jacobians(problem.x0)
        found["Kalman"] = ps.KalmanFilter(ps.StateSpace(A, C=C, dt=1, Q=model.Q, R=model.R), *prior)
    found |= {label: kind(model, *prior) for label, kind in GAUSSIAN.items()}
    found["Hermite"] = ps.HermiteFilter(model, *prior, **problem.noises())
    found["particle"] = ps.ParticleFilter(model, *prior, **problem.noises())
    return found


def cell(error: float, seconds: float) -> str:
    shown = (
        "exact"
        if error < 1e-18
        else f"{error:.0e}"
        if error < 0.01
        else f"{float(f'{error:.2g}'):g}"
    )
    return f"{shown}; {float(f'{1e6 * seconds:.2g}'):g} µs"


def smoothing_gain(problem: Problem, each: dict[str, Any], y: Any, u: Any) -> float:
    exact = problem.exact(y, smooth=True).x
    ours, theirs = (
        distance(np.array([each[label].smooth(*run).x for run in zip(y, u, strict=True)]), exact)
        for label in ("Hermite", "unscented")
    )
    return theirs / ours


def main() -> None:
    warnings.simplefilter("ignore", ps.IdentificationWarning)  # the table shows the flags
    compared = Table("filters", ["", *SHOWN])
    targets = Table(
        "hermite-likelihood",
        ["", "Closer than 1,000 particles", "Faster", "`smooth`, closer than the unscented"],
    )
    rows: dict[str, list[str]] = {
        label: [] for label in ("Kalman", *GAUSSIAN, "Hermite", "particle")
    }
    floors = []
    for name, problem in SHOWN.items():
        x, y, u = problem.runs(RUNS, STEPS, 0)
        exact, each = problem.exact(y).x, filters(name, problem)
        runs = {
            label: lambda f=f, y=y, u=u: f.filter_many(y, u, workers=1) for label, f in each.items()
        }
        results = {}
        for label, run in runs.items():
            with suppress(ps.NumericalError):
                results[label] = run()
        seconds = race({label: runs[label] for label in results})
        errors = {label: distance(result.x, exact) for label, result in results.items()}
        for label, cells in rows.items():
            if label in results:
                cells.append(cell(errors[label], seconds[label] / y.size))
            else:
                cells.append("diverges" * (label in each))
        if (share := results["Hermite"].flagged.mean()) > 0.01:
            rows["Hermite"][-1] += f" ({share:.0%} flagged)"
        floors.append(f"{distance(x, exact):.2g}")

        if name in CLOSER:
            closer, faster = (of["particle"] / of["Hermite"] for of in (errors, seconds))
            targets.add(
                name,
                targets.ratio(closer, CLOSER[name]),
                targets.ratio(faster, FASTER[name]) if name in FASTER else f"{faster:.2g}x",
                f"{smoothing_gain(problem, each, y[:SMOOTHED_RUNS], u[:SMOOTHED_RUNS]):,.0f}x",
            )
    for label, cells in rows.items():
        compared.add(label, *cells)
    compared.add("the exact filter's error", *floors)
    report(compared, targets)


if __name__ == "__main__":
    main()
