"""Realization: speed beside python-control, and the time and memory for a million samples."""

import resource
import subprocess
import sys
import time

from harness import Table, race, report

# isort: split
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import pysysid as ps


def triple_pole(t: NDArray[np.floating]) -> NDArray[np.floating]:
    return (1 + 2 * t + 1.5 * t**2) * np.exp(-t) + 2 * np.exp(-3 * t)


def noise(size: float, count: int, seed: int = 0) -> NDArray[np.floating]:
    return size * np.random.default_rng(seed).standard_normal(count)


def markov_speed() -> Table:
    import control

    rng = np.random.default_rng(0)
    roots = np.exp((1j - 0.005) * np.linspace(0.2, 2.5, 5))
    A = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in roots))
    k = np.arange(4001)
    h = ps.StateSpace(A, rng.normal(size=10), rng.normal(size=10), dt=1).impulse(k).ravel()
    h = h + noise(1e-3, len(h))
    models = {}

    def ours() -> None:
        models["ours"] = ps.realize_markov(h, dt=1, order=10).model

    def peer() -> None:
        models["peer"] = ps.as_model(control.eigensys_realization(h, 10, m=2000, n=2000, dt=1)[0])

    best = race({"ours": ours, "peer": peer})
    np.testing.assert_allclose(models["ours"].impulse(k), models["peer"].impulse(k), atol=1e-3)
    table = Table("realize-markov", ["Work", "pysysid, ms", "python-control, ms", "Speed-up"])
    speed_up = table.ratio(best["peer"] / best["ours"], 50)
    table.add("4,001 samples, order 10", 1e3 * best["ours"], 1e3 * best["peer"], speed_up)
    return table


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
        # The million samples go first: a child's peak memory starts from its parent's.
        report(million_samples(), markov_speed())
