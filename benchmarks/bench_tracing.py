"""What the length of a look-up table costs a traced model, and what stiffness does."""

from collections.abc import Callable
from functools import partial
from typing import Any

from harness import Table, race, report  # isort: skip

import numpy as np
from scipy.integrate import solve_ivp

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
        verdict = table.at_most(long / short, 2)
        table.add(name, short, long, verdict)
    return table


def robertson(x: Any, u: Any = None) -> Any:
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [back - slow, slow - back - fast, fast]


def stiff() -> Table:
    header = ["Sample time", "Run", "implicit, us a sample", "rk4", "SciPy's Radau"]
    table, x0 = Table("nonlinear-stiff", header), [1.0, 0, 0]
    rk4 = ps.NonlinearModel(robertson, lambda x, u: x[2], n_states=3, dt=0, Q=[1e-10, 0, 0], R=1e-6)
    models = {"implicit": rk4.replace(method="implicit"), "rk4": rk4}

    def slope(_: float, x: Any) -> Any:
        a, b, c = 1e4 * x[2], 1e4 * x[1], 6e7 * x[1]
        return [[-0.04, a, b], [0.04, -a - c, -b], [0, c, 0]]

    for dt in (0.1, 10.0):
        t = dt * np.arange(100)
        y = models["implicit"].simulate(x0=x0, t=t)
        options = {"t_eval": t, "jac": slope, "rtol": 1e-6, "atol": 1e-12}
        radau = partial(solve_ivp, lambda _, x: robertson(x), t[[0, -1]], x0, "Radau", **options)
        runs = {name: partial(model.simulate, x0=x0, t=t) for name, model in models.items()}
        table.add(dt, "simulate", *(1e4 * s for s in race(runs | {"": radau}, 3).values()))
        filters = {name: ps.ExtendedKalmanFilter(m, x0, [1e-6, 0, 0]) for name, m in models.items()}
        runs = {name: partial(ekf.filter, y, t=t) for name, ekf in filters.items()}
        table.add(dt, "extended filter", *(1e4 * s for s in race(runs, 3).values()), "")
    return table


if __name__ == "__main__":
    report(tables(), stiff())
