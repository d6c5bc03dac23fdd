"""Simulation beside SciPy, `compare` behind a dead time, and likelihood beside statsmodels."""

from functools import partial

from harness import Table, race, report  # isort: skip

import numpy as np
import scipy.signal
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pysysid as ps

STEPS = 20_000


def simulation() -> Table:
    table = Table("simulate", ["States", "pysysid, ns a step", "scipy dlsim", "Speed-up"])
    rng = np.random.default_rng(0)
    for n in (2, 6, 32):
        A = rng.normal(size=(n, n))
        A *= 0.9 / abs(np.linalg.eigvals(A)).max()
        model = ps.StateSpace(A, rng.normal(size=(n, 2)), rng.normal(size=(2, n)), dt=1)
        u = rng.normal(size=(STEPS, 2))
        ours, theirs = partial(model.simulate, u), partial(scipy.signal.dlsim, model.to_scipy(), u)
        np.testing.assert_allclose(ours(), theirs()[1], atol=1e-9)
        times = race({"ours": ours, "theirs": theirs})
        each = [1e9 * seconds / STEPS for seconds in times.values()]
        table.add(n, *each, f"{times['theirs'] / times['ours']:.0f}x")
    return table


def dead_time() -> Table:
    table = Table("dead-time", ["Model", "Samples", "simulate, ms", "compare, ms", "Ratio"])
    rng = np.random.default_rng(0)
    plant = ps.StateSpace([[0, 1], [-4, -3]], [0, 4], [1, 0], dt=0, delay=5.0)
    for name, model, hold, length in (
        ("discrete", plant.discretize(0.01), "zero", STEPS),
        ("discrete", plant.discretize(0.01), "zero", 10 * STEPS),
        ("continuous", plant, "zero", STEPS),
        ("continuous, linear hold", plant.replace(delay=5.003), "linear", STEPS),
    ):
        u = np.repeat(rng.normal(size=length // 20), 20)
        y = model.simulate(ps.Record(u, u, dt=0.01, hold=hold))
        record = ps.Record(y + 0.01 * rng.normal(size=y.shape), u, dt=0.01, hold=hold)
        runs = {"simulate": partial(model.simulate, record)}
        runs["compare"] = partial(ps.compare, model, record)
        assert runs["compare"]().rmse < 0.0102
        alone, compared = race(runs, 20).values()
        ratio = table.at_most(compared / alone, 10)
        table.add(name, f"{length:,}", 1e3 * alone, 1e3 * compared, ratio)
    return table


def likelihood() -> Table:
    table = Table("fit-noise", ["Samples", "pysysid, ms", "statsmodels", "Speed-up"])
    rng = np.random.default_rng(0)
    trend = ps.StateSpace([[1, 1], [0, 1]], C=[1, 0], dt=1)
    for length, target in ((100, 15), (1_000, 15), (5_000, 60)):
        slope, level, sensor = rng.normal(size=(3, length))
        y = np.cumsum(np.cumsum(0.1 * slope) + level) + sensor
        peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
        ours, theirs = partial(ps.fit_noise, trend, ps.Record(y, dt=1)), partial(peer.fit, disp=0)
        np.testing.assert_allclose(ours().loglik, theirs().llf, atol=0.01, rtol=0)
        times = race({"ours": ours, "theirs": theirs})
        each = [1e3 * seconds for seconds in times.values()]
        table.add(f"{length:,}", *each, table.ratio(times["theirs"] / times["ours"], target))
    return table


if __name__ == "__main__":
    report(simulation(), dead_time(), likelihood())
