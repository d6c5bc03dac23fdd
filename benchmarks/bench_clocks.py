"""What true stamps and other holds cost a transfer-function fit and an extended filter."""

from collections.abc import Callable
from functools import partial
from typing import Any

from harness import Table, race, report  # isort: skip

import numpy as np

import pysysid as ps

SAMPLES, DT = 20_000, 0.1
rng = np.random.default_rng(0)
STAMPS = np.cumsum(rng.uniform(0.5, 1.5, SAMPLES)) * DT


def add_rows(table: Table, work: str, runs: dict[str, Callable[[], Any]], most: float) -> None:
    """The first of `runs` is the baseline."""
    times = race(runs)
    baseline = next(iter(times.values()))
    for name, seconds in times.items():
        ratio = seconds / baseline
        cell = table.at_most(ratio, most)
        table.add(work, name, 1e3 * seconds, "" if seconds is baseline else cell)


def transfer_fits(table: Table) -> None:
    u = np.repeat(rng.choice([-1.0, 1.0], SAMPLES // 5), 5)
    clocks: dict[str, dict[str, Any]] = {
        "even": {"dt": DT},
        "stamps": {"t": STAMPS},
        "stamps, linear hold": {"t": STAMPS, "hold": "linear"},
    }
    for delay in (0.0, 0.25):
        plant, runs = ps.TransferFunction([3, 6], [1, 5, 4], dt=0, delay=delay), {}
        for name, clock in clocks.items():
            y = plant.simulate(u, **clock) + 0.1 * rng.standard_normal((SAMPLES, 1))
            runs[name] = partial(ps.fit_transfer_function, ps.Record(y, u, **clock), 2, delay=delay)
            if not np.allclose(runs[name]().parameters, [5, 4, 3, 6], rtol=0.1):
                raise SystemExit(f"the fit on {name!r} misses the plant")
        add_rows(table, f"`fit_transfer_function`, 2 poles, delay {delay:g}", runs, 2.5)


def robot_filters(table: Table) -> None:
    model = ps.NonlinearModel(
        lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
        lambda x, u: x[:2],
        n_states=3,
        n_inputs=2,
        dt=0,
        Q=[1e-4, 1e-4, 1e-3],
        R=0.01,
    )
    u, intervals = np.c_[np.ones(SAMPLES), np.sin(STAMPS)], np.diff(STAMPS, prepend=0).tolist()
    y, stamped = model.simulate(u, dt=DT), model.simulate(u, t=STAMPS)
    fixed, timed = (ps.ExtendedKalmanFilter(m, [0, 0, 0], 1) for m in (model.discretize(DT), model))

    def fixed_steps() -> None:
        fixed.reset()
        for row, inputs, _ in zip(y, u, intervals, strict=True):
            fixed.step(row, inputs)

    def timed_steps() -> None:
        timed.reset()
        for row, inputs, dt in zip(stamped, u, [*intervals[1:], DT], strict=True):
            timed.step(row, inputs, dt=dt)

    records = {
        "fixed step": partial(fixed.filter, y, u),
        "stamps": partial(timed.filter, stamped, u, t=STAMPS),
    }
    add_rows(table, "extended `filter`, 3 states", records, 1.5)
    steps = {"fixed step": fixed_steps, "a new `dt` each": timed_steps}
    add_rows(table, "extended `step`, 3 states", steps, 1.5)


if __name__ == "__main__":
    costs = Table("clocks", ["20,000 samples", "Clock", "ms", "Over the first"])
    transfer_fits(costs)
    robot_filters(costs)
    report(costs)
