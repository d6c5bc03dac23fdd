"""`realize_markov` beside python-control."""

from harness import Table, race, report

# isort: split
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import pysysid as ps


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


if __name__ == "__main__":
    report(markov_speed())
