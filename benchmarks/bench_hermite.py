"""The Hermite filter: speed beside a compiled particle filter, and accuracy against exact grids.

The accuracy tables do not depend on the machine, and stand in docs/hermite.md.
"""

import ctypes
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from harness import Table, race, report  # isort: split

import numpy as np
from hermite_truth import STEPS, SYSTEMS, Array, System, distance, exact_means

import pysysid as ps

RUNS = 500
STRESS_RUNS = 200
PARTICLES = 1000
METHODS = ("fused", "series")


def particle_filter(folder: str) -> Callable[[Array], Array]:
    """Compile the peer, with the flags that favour it most."""
    source, library = Path(__file__).with_name("particle_filter.c"), f"{folder}/particles.so"
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
    compiler = os.environ.get("CC", "cc").split()
    # Linked apart, since -ffast-math would otherwise change this process's floating-point mode.
    subprocess.run([*compiler, *flags, "-c", source, "-o", f"{library}.o"], check=True)
    subprocess.run([*compiler, "-shared", f"{library}.o", "-o", library, "-lm"], check=True)
    particle_means = ctypes.CDLL(library).particle_means

    def run(y: Array) -> Array:
        means = np.empty(y.shape)
        variance = ctypes.c_double(SYSTEMS[1].q)
        particle_means(PARTICLES, len(y), STEPS, variance, y.ctypes, means.ctypes)
        return means

    return run


def speed() -> Table:
    y = np.ascontiguousarray(SYSTEMS[1].runs(RUNS, 1)[1])
    exact, hermite = exact_means(SYSTEMS[1], y), SYSTEMS[1].hermite()
    with tempfile.TemporaryDirectory() as folder:
        particles = particle_filter(folder)
        contenders = {
            "Hermite": lambda: hermite.filter_many(y, workers=1).x,
            "particles": lambda: particles(y),
        }
        errors = {name: distance(run(), exact) for name, run in contenders.items()}
        assert max(errors.values()) < 2e-3, errors
        seconds = race(contenders, rounds=15)

    table = Table("hermite", ["", "Hermite, order 4", f"{PARTICLES:,} particles", "Ratio"])
    times = [1e6 * seconds[name] / y.size for name in contenders]
    table.add("microseconds a step", *times, table.ratio(times[1] / times[0], 10))
    gain = table.ratio(errors["particles"] / errors["Hermite"], 100)
    table.add("squared distance from the exact mean", *(f"{e:.1e}" for e in errors.values()), gain)
    return table


def sizes() -> Table:
    table = Table("hermite-sizes", ["States", "Order", "fused, microseconds a step", "series"])
    for n, order in ((1, 4), (2, 4), (3, 4), (4, 4), (4, 6), (6, 4)):
        system = System(lambda x: list(0.5 * x + 0.1 * x * np.roll(x, 1)), n, n)
        y = 0.7 * np.random.default_rng(0).standard_normal((4000 // n**3, n))
        filters = {method: system.hermite(order=order, method=method) for method in METHODS}
        seconds = race({m: lambda f=f, y=y: f.filter(y, keep="means") for m, f in filters.items()})
        table.add(n, order, *(1e6 * seconds[method] / len(y) for method in METHODS))
    return table


def coverage(hermite: ps.HermiteFilter, x: Array, y: Array) -> float:
    """How often the first state lies between the 5% and 95% points of its marginal."""
    filtered = hermite.filter_many(y, keep="all")
    levels = [
        filtered.density(k, series=run).marginal(0).cdf(x[run, k, 0])
        for run, k in np.ndindex(x.shape[:2])
    ]
    return float(np.mean(abs(np.array(levels) - 0.5) < 0.45))


def accuracy() -> Table:
    table = Table("hermite-accuracy", ["Filter", *(f"System {number}" for number in SYSTEMS)])
    rows: dict[str, list[str]] = {}
    for number, system in SYSTEMS.items():
        x, y = system.runs(RUNS, number)
        exact = exact_means(system, y)
        filters = {
            "extended": ps.ExtendedKalmanFilter(system.model(), np.zeros(system.states), system.q),
            "unscented": system.unscented(),
        } | {
            f"{method}, order {order}": system.hermite(order=order, method=method)
            for method in reversed(METHODS)
            for order in (2, 3, 4, 6, "auto")
        }
        for name, estimator in filters.items():
            result = estimator.filter_many(y)  # raises if any run fails
            error = distance(result.x, exact)
            cell = f"{error:.1e}"
            if hasattr(result, "fell_back") and result.fell_back.any():
                cell += f" ({result.fell_back.any(axis=1).mean():.1%})"
            if name == "fused, order 4":
                cell = table.verdict(cell, error <= (2e-6 if number == 1 else 1e-4))
            rows.setdefault(name, []).append(cell)
        covered = coverage(system.hermite(), x, y)
        cell = table.verdict(f"{covered:.1%}", 0.88 <= covered <= 0.92)
        rows.setdefault("first state inside its 90% interval: fused, order 4", []).append(cell)
    for name, cells in rows.items():
        table.add(name, *cells)
    return table


def stress() -> Table:
    table = Table("hermite-stress", ["Hermite / unscented", *(f"System {n}" for n in SYSTEMS)])
    cases = {
        "sensor variance 100 times less": (100, 0),
        "one outlier of 5 standard deviations": (1, 5),
        "one outlier of 10 standard deviations": (1, 10),
    }
    for name, (sharper, outlier) in cases.items():
        cells = []
        for number, usual in SYSTEMS.items():
            system = replace(usual, r=usual.r / sharper)
            _, y = system.runs(STRESS_RUNS, number)
            y[:, STEPS // 2] += outlier * np.sqrt(system.r)
            exact = exact_means(system, y)
            ours, theirs = (
                distance(estimator.filter_many(y).x, exact)
                for estimator in (system.hermite(), system.unscented())
            )
            cells.append(table.verdict(f"{ours:.0e} / {theirs:.0e}", ours <= theirs))
        table.add(name, *cells)
    return table


def main() -> None:
    warnings.filterwarnings("ignore", "a Hermite series cannot hold")  # under stress, on purpose
    timed, untimed = (speed(), sizes()), (accuracy(), stress())
    for table in untimed:
        print(f"\n{table.key}\n\n{table}")
    timed[0].missed += sum(table.missed for table in untimed)  # for the exit status
    report(*timed)


if __name__ == "__main__":
    main()
