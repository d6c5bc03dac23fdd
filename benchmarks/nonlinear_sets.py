"""Measured benchmarks of nonlinear identification: their records, errors and targets."""

from typing import Any, NamedTuple

from harness import DATA

# isort: split
import numpy as np

import pysysid as ps

SETTING = 50  # test samples that set the initial state, and are not scored


class Benchmark(NamedTuple):
    """Errors are RMS in `unit`, which is that many of the outputs' own; 0 is a percentage."""

    training: list[ps.Record]
    tests: list[ps.Record]
    targets: list[float]
    unit: float
    order: int | None = None

    def errors(self, simulated: list[np.ndarray]) -> np.ndarray:
        """For each test record; or, as percentages, for each output over all the records."""
        pairs = zip(self.tests, simulated, strict=True)
        squares = np.array([np.mean((test.y - y)[SETTING:] ** 2, axis=0) for test, y in pairs])
        if self.unit:
            return np.sqrt(squares).ravel() / self.unit
        power = np.mean([np.mean(test.y**2, axis=0) for test in self.tests], axis=0)
        return 100 * np.sqrt(squares.mean(axis=0) / power)

    def errors_of(self, model: Any) -> np.ndarray:
        """A periodic record, whose errors are percentages, is run once before to set the state."""
        if self.unit:
            starts = (ps.compare(model, test[:SETTING]).x0 for test in self.tests)
            return self.errors(
                [model.simulate(*each) for each in zip(self.tests, starts, strict=True)]
            )
        return self.errors([model.simulate(np.vstack([t.u, t.u]))[len(t) :] for t in self.tests])


def silverbox() -> Benchmark:
    """Wigren and Schoukens, 2013. The tests: multisine, arrow, and the arrow within range; mV."""
    u, y = np.genfromtxt(DATA / "silverbox" / "SNLS80mV.csv", delimiter=",", skip_header=1).T[:2]
    log = ps.Record(y, u, dt=1 / 610.35)
    tests = [log[105712:127400], log[100:40575], log[100:32100]]
    return Benchmark([log[40650:105712]], tests, [0.25, 0.35, 0.25], 1e-3)


def tanks() -> Benchmark:
    """Schoukens and Noël, 2017; volts."""
    path = DATA / "cascaded_tanks" / "dataBenchmark.csv"
    u, test_u, y, test_y = np.genfromtxt(path, delimiter=",", skip_header=1).T[:4]
    return Benchmark([ps.Record(y, u, dt=4)], [ps.Record(test_y, test_u, dt=4)], [0.33], 1.0)


def mirror() -> Benchmark:
    """Floren et al., 2024. A record for each realization, as the mean of its periods."""

    def records(part: str) -> list[ps.Record]:
        u, y = (np.load(DATA / "steering_mirror" / f"{c}_300mV_{part}.npy") for c in "uy")
        u, y = (signal.mean(axis=3, dtype=float).transpose(2, 0, 1) for signal in (u, y))
        return [ps.Record(*each, dt=1 / 6400) for each in zip(y, u, strict=True)]

    return Benchmark(records("train"), records("test"), [3.39, 5.32, 3.67], 0, order=28)


SETS = {"silverbox": silverbox, "tanks": tanks, "mirror": mirror}
