"""What the length of a look-up table costs a traced model."""

from collections.abc import Callable

from harness import Table, race, report  # isort: skip

import numpy as np

import pysysid as ps

STEPS = 100_000


def filtering(knots: np.ndarray) -> Callable[[], object]:
    """An extended filter whose state sweeps the table, to a new piece at every step."""
    values = knots + 0.1 * np.sin(3 * knots)
    model = ps.NonlinearModel(
        lambda x, u: 0.5 * x + u,
        lambda x, u: np.interp(x, knots, values),
        **{"n_states": 1, "n_inputs": 1, "dt": 1, "Q": 1e-4, "R": 1e-2},
    )
    u = 0.25 + 0.2 * np.sin(0.01 * np.arange(STEPS))
    y, ekf = model.simulate(u, [0.5]), ps.ExtendedKalmanFilter(model, [0.5], 0.01)
    return lambda: ekf.filter(y, u, keep="loglik")


def tables() -> Table:
    table = Table("nonlinear-tables", ["Points", "11, ns a step", "10,001, ns a step", "Ratio"])
    for name, power in (("evenly spaced", 1), ("uneven", 2)):
        times = race({str(n): filtering(np.linspace(0, 1, n) ** power) for n in (11, 10_001)})
        short, long = (1e9 * seconds / STEPS for seconds in times.values())
        verdict = table.verdict(f"{long / short:.2f} (target at most 2)", long <= 2 * short)
        table.add(name, short, long, verdict)
    return table


if __name__ == "__main__":
    report(tables())
