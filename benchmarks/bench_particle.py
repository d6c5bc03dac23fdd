"""The particle filter beside one that is written in C for one model, and the `particles` package.

That package asks for an old NumPy, but runs on a new one. So it is not in the `bench` extra:
pip install --no-deps particles numba llvmlite joblib
"""

import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from harness import Table, race, report  # isort: split

import numpy as np
from bench_hermite import PARTICLES, particle_filter
from grid_problems import PROBLEMS, Array, Problem, distance
from hermite_truth import SYSTEMS, exact_means

import pysysid as ps


def package_filter(problem: Problem) -> Callable[[Array], Array]:
    """Its bootstrap filter resamples as ours does. It keeps only the means."""
    import particles
    from particles import collectors, distributions, state_space_models

    u = problem.inputs(1000)

    class Model(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return distributions.Normal(0, np.sqrt(problem.P0))

        def PX(self, t: int, xp: Array) -> Any:
            centre = problem.move(xp) + u[t - 1, 0] if problem.pushed else problem.move(xp)
            return distributions.Normal(centre, np.sqrt(problem.q))

        def PY(self, t: int, xp: Array, x: Array) -> Any:
            variance = problem.r([x]) if callable(problem.r) else problem.r
            return distributions.Normal(problem.h([x], u[t]), np.sqrt(variance))

    def means(y: Array) -> list[float]:
        run = particles.SMC(
            fk=state_space_models.Bootstrap(ssm=Model(), data=y),
            N=PARTICLES,
            collect=[collectors.Moments(mom_func=np.dot)],
        )
        run.run()
        return run.summaries.moments

    return lambda y: np.array([means(each[:, 0]) for each in y])[..., None]


def compare(
    table: Table, names: list[str], runs: list[Callable[[], Array]], exact: Array, target: float
) -> None:
    """Ours first, then the peer."""
    errors = [distance(run(), exact) for run in runs]
    assert errors[0] < 2 * errors[1], errors
    seconds = race(dict(zip("ab", runs, strict=True)), rounds=7)
    ours, theirs = (1e6 * each / (exact.size / exact.shape[-1]) for each in seconds.values())
    gaps = " / ".join(f"{error:.1e}" for error in errors)
    table.add(*names, gaps, ours, theirs, table.ratio(theirs / ours, target))


def main() -> None:
    header = ["Problem", "Peer", "Squared distance, ours / peer's", "Microseconds a step", "Peer's"]
    table, system = Table("particle", [*header, "Ratio"]), SYSTEMS[1]
    y, f = (
        np.ascontiguousarray(system.runs(200, 1)[1]),
        ps.ParticleFilter(system.model(), 0, system.q),
    )
    with tempfile.TemporaryDirectory() as folder:
        compiled = particle_filter(folder)
        runs = [lambda: f.filter_many(y, workers=1).x, lambda: compiled(y)]
        compare(table, ["system 1", "C"], runs, exact_means(system, y), 0.5)
    for name in ("volatility", "growth"):
        if find_spec("particles"):
            on_problem(table, name, PROBLEMS[name])
        else:
            table.add(name, "`particles` is not installed", *[""] * 4)
    report(table)


def on_problem(table: Table, name: str, problem: Problem) -> None:
    _, y, u = problem.runs(10, 100, seed=0)
    f, peer = ps.ParticleFilter(problem.model(), problem.x0, problem.P0), package_filter(problem)
    runs = [lambda: f.filter_many(y, u, workers=1).x, lambda: peer(y)]
    compare(table, [name, "`particles`"], runs, problem.exact(y).x, 3)


if __name__ == "__main__":
    main()
