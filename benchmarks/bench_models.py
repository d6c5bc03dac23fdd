"""Simulation beside SciPy, and maximum likelihood beside statsmodels."""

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


def likelihood() -> Table:
    table = Table("fit-noise", ["Samples", "pysysid, ms", "statsmodels", "Speed-up"])
    rng = np.random.default_rng(0)
    trend = ps.StateSpace([[1, 1], [0, 1]], C=[1, 0], dt=1)
    for length in (100, 1_000, 5_000):
        slope, level, sensor = rng.normal(size=(3, length))
        y = np.cumsum(np.cumsum(0.1 * slope) + level) + sensor
        peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True)
        ours, theirs = partial(ps.fit_noise, trend, ps.Record(y, dt=1)), partial(peer.fit, disp=0)
        np.testing.assert_allclose(ours().loglik, theirs().llf, atol=0.01, rtol=0)
        times = race({"ours": ours, "theirs": theirs})
        each = [1e3 * seconds for seconds in times.values()]
        table.add(f"{length:,}", *each, f"{times['theirs'] / times['ours']:.2g}x")
    return table


if __name__ == "__main__":
    report(simulation(), likelihood())
