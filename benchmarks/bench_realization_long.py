"""The time and memory that a realization of a million samples takes."""

import resource
import subprocess
import sys
import time

from harness import Table, report

# isort: split
import numpy as np
from bench_realization import noise
from numpy.typing import NDArray

import pysysid as ps


def triple_pole(t: NDArray[np.floating]) -> NDArray[np.floating]:
    return (1 + 2 * t + 1.5 * t**2) * np.exp(-t) + 2 * np.exp(-3 * t)


def run_million(function: str) -> None:
    """Print the seconds and peak megabytes of one call; meant for a fresh process."""
    dt = 1e-5
    t = dt * np.arange(1_000_000)
    w = triple_pole(t) + np.exp(-0.3 * t) * np.cos(9 * t) + noise(1e-3, len(t))
    start = time.perf_counter()
    fit = getattr(ps, function)(w, dt=dt)
    seconds = time.perf_counter() - start
    assert fit.order == 6, fit
    assert fit.misfit < 2e-3, fit.misfit
    unit = 1e6 if sys.platform == "darwin" else 1e3
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)


def million_samples() -> Table:
    table = Table("realize-million", ["1,000,000 samples, order not given", "Time", "Peak memory"])
    for function in ("realize_impulse", "realize_markov"):
        output = subprocess.check_output([sys.executable, __file__, "--million", function])
        seconds, megabytes = map(float, output.split())
        table.add(
            f"`{function}`",
            table.verdict(f"{seconds:.1f} s (target 60)", seconds < 60),
            table.verdict(f"{megabytes:.0f} MB (target 1,000)", megabytes < 1000),
        )
    return table


if __name__ == "__main__":
    if "--million" in sys.argv:
        run_million(sys.argv[-1])
    else:
        report(million_samples())
