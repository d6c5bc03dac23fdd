"""Grey-box fits of the simulation error, beside SciPy's least_squares around `simulate`."""

from functools import partial

from harness import Table, race, report

# isort: split
import numpy as np
import scipy.optimize

import pysysid as ps


def duffing(theta: np.ndarray, **clock: float) -> ps.NonlinearModel:
    stiffness, cubic, damping, gain = theta

    def rates(x: np.ndarray, u: np.ndarray) -> list[float]:
        return [x[1], gain * u[0] - stiffness * x[0] - cubic * x[0] ** 3 - damping * x[1]]

    return ps.NonlinearModel(rates, lambda x, u: x[0], n_states=2, n_inputs=1, Q=0, R=0, **clock)


def by_scipy(build: partial, guess: np.ndarray, record: ps.Record) -> np.ndarray:
    def errors(both: np.ndarray) -> np.ndarray:
        return (build(both[:-2]).simulate(record, both[-2:]) - record.y).ravel()

    return scipy.optimize.least_squares(errors, [*guess, 0, 0]).x[:-2]


def simulation_error() -> Table:
    table = Table("grey-box", ["Model", "Samples", "pysysid, ms", "least_squares", "Speed-up"])
    truth = np.array([4, 1, 0.8, 2])
    clocks = {"dt=0": {"dt": 0}, "sampled": {"dt": 0.05, "continuous": True}}
    for name, clock in clocks.items():
        for length in (500, 10_000):
            rng, build = np.random.default_rng(0), partial(duffing, **clock)
            u = np.repeat(rng.normal(size=length // 10), 10)
            y = build(truth).simulate(u, [0.5, 0], dt=0.05) + rng.normal(0, 0.02, (length, 1))
            problem = build, truth * [1.3, 0.6, 1.5, 0.7], ps.Record(y, u, dt=0.05)
            ours = partial(ps.fit_parameters, *problem, focus="simulation")
            theirs = partial(by_scipy, *problem)
            np.testing.assert_allclose(ours().parameters, theirs(), rtol=1e-3)
            a, b = race({"ours": ours, "theirs": theirs}).values()
            table.add(name, f"{length:,}", 1e3 * a, 1e3 * b, table.ratio(b / a, 3))
    return table


if __name__ == "__main__":
    report(simulation_error())
