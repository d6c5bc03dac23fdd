"""Box-Jenkins fits of seeded plants, in open and closed loop, beside SIPPY's.

python benchmarks/study_process.py [PLANTS] [--alone] [--write]

Each plant has one or two poles an input, up to five samples of dead time, and ARMA noise of orders
up to (2, 2) that is half as large as its response. A record is 500 samples of a running plant. In
closed loop, a proportional controller with a gain margin of two drives the first input. Both tools
are told the orders and the dead time, and SIPPY also that there is no offset. It gives all inputs
one denominator, so it sits out the plants with two, and with --alone all of them.

A score is a coefficient's error over its std. An error is that of the plant's frequency response,
as a share of its RMS size.
"""

import contextlib
import io
import sys
import time
import warnings
from dataclasses import dataclass

from harness import Table, report

# isort: split
import numpy as np
from scipy.signal import lfilter

import pysysid as ps

SAMPLES, RUN_IN = 500, 300
SHIFTS = np.exp(-1j * np.linspace(0, np.pi, 400))


@dataclass(frozen=True)
class Plant:
    """Polynomials ascend in 1 / z. A path is b / f, one sample and its delay late."""

    b: list[np.ndarray]
    f: list[np.ndarray]
    delays: list[int]
    c: np.ndarray
    d: np.ndarray

    def numerator(self, j: int) -> np.ndarray:
        return np.append(np.zeros(self.delays[j] + 1), self.b[j])

    @property
    def parameters(self) -> np.ndarray:
        paths = [np.append(f[1:], b) for b, f in zip(self.b, self.f, strict=True)]
        return np.concatenate([*paths, self.c[1:], self.d[1:]])


def polynomial(rng: np.random.Generator, order: int, low: float, high: float) -> np.ndarray:
    """With a real root or a complex pair, whose size is in that range."""
    size = rng.uniform(low, high)
    pair = size * np.exp(1j * rng.uniform(0.2, 1.0) * np.array([1, -1]))
    return np.poly(pair if order == 2 else [size]).real


def random_plant(rng: np.random.Generator, inputs: int) -> Plant:
    orders = rng.integers(1, 3, inputs)
    f = [polynomial(rng, n, 0.6, 0.92) for n in orders]
    b = [np.array([1.0, rng.uniform(-0.2, 0.8)])[:n] for n in orders]
    b = [top / response(top, bottom).std() for top, bottom in zip(b, f, strict=True)]
    nd = rng.integers(1, 3)
    c, d = polynomial(rng, rng.integers(1, nd + 1), -0.7, -0.2), polynomial(rng, nd, 0.7, 0.98)
    return Plant(b, f, rng.integers(0, 6, inputs).tolist(), c, d)


def response(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.polyval(top[::-1], SHIFTS) / np.polyval(bottom[::-1], SHIFTS)


def experiment(rng: np.random.Generator, plant: Plant, closed: bool) -> ps.Record:
    length, add = SAMPLES + RUN_IN, np.polynomial.polynomial.polyadd
    u = np.repeat(rng.choice([-1.0, 1.0], (length // 2, len(plant.b))), 2, axis=0)
    u[:, 1:] += 0.7 * u[:, :1]
    y = sum(lfilter(plant.numerator(j), f, u[:, j]) for j, f in enumerate(plant.f))
    noise = lfilter(plant.c, plant.d, rng.standard_normal(length))
    y = y + 0.5 * y.std() / noise.std() * noise
    if closed:
        top, bottom, gain = plant.numerator(0), plant.f[0], 2.0
        while abs(np.roots(add(bottom, 2 * gain * top))).max() >= 1:
            gain *= 0.9
        y = lfilter(bottom, add(bottom, gain * top), y)
        u[:, 0] -= gain * y
    return ps.Record(y, u, dt=1)[RUN_IN:]


def error(plant: Plant, found: list[np.ndarray]) -> float:
    truth = [response(plant.numerator(j), f) for j, f in enumerate(plant.f)]
    return float(np.linalg.norm(np.subtract(found, truth)) / np.linalg.norm(truth))


def ours(plant: Plant, record: ps.Record) -> tuple[float, float, np.ndarray, bool]:
    """The error, the seconds, the scores, and whether the fit has findings."""
    start = time.process_time()
    fit = ps.fit_transfer_function(
        record,
        [len(b) for b in plant.b],
        delay=plant.delays,
        continuous=False,
        noise=(len(plant.c) - 1, len(plant.d) - 1),
    )
    seconds = time.process_time() - start
    found = [path.frequency_response(-np.angle(SHIFTS)).ravel() for path in fit.paths]
    scores = (fit.parameters - plant.parameters) / fit.std
    return error(plant, found), seconds, scores, bool(fit.findings)


def sippy(plant: Plant, record: ps.Record) -> tuple[float, float]:
    from sippy_unipi import system_identification

    n = len(plant.b[0])
    orders = [n, len(plant.c) - 1, len(plant.d) - 1, n, plant.delays[0]]
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        fit = system_identification(record.y[:, 0], record.u[:, 0], "BJ", BJ_orders=orders)
    seconds = time.process_time() - start
    return error(plant, [np.ravel(fit.G(1 / SHIFTS))]), seconds


def study(count: int, alone: bool) -> tuple[Table, Table]:
    header = ["Inputs", "Loop", "Mean score", "Worst bias", "RMS score", "Within 1.96 std"]
    honesty = Table("process-honesty", [*header, "With findings"])
    header = ["Loop", "Median error", "SIPPY", "Mean error", "SIPPY", "Median ms", "SIPPY"]
    peer = Table("process-peer", [*header, "Speed"])
    for inputs, loop in ((1, "open"), (1, "closed"), (2, "open"), (2, "closed")):
        rngs = [np.random.default_rng(seed) for seed in range(count)]
        plants = [random_plant(rng, inputs) for rng in rngs]
        cases = [(p, experiment(r, p, loop == "closed")) for r, p in zip(rngs, plants, strict=True)]
        tools = [ours, sippy] if inputs == 1 and not alone else [ours]
        # The tools take turns, after a round that loads them.
        results = [[tool(*case) for tool in tools] for case in [cases[0], *cases]][1:]
        errors, seconds, scores, doubted = zip(*(each[0] for each in results), strict=True)
        every = np.concatenate(scores)
        # The first of f and of b, and the last of d, are in every plant.
        shared = [z[[0, len(p.b[0]), -1]] for z, p in zip(scores, plants, strict=True)]
        bias, spread = abs(np.mean(shared, axis=0)).max(), np.sqrt(np.mean(every**2))
        covered = np.mean(abs(every) < 1.96)
        honesty.add(
            inputs,
            loop,
            f"{every.mean():.2f}",
            honesty.verdict(f"{bias:.2f}", bias < 3 / np.sqrt(count)),
            honesty.verdict(f"{spread:.2f}", 0.85 < spread < 1.15),
            honesty.verdict(f"{covered:.1%}", 0.9 <= covered <= 0.98),
            f"{sum(doubted)} of {count}",
        )
        if sippy in tools:
            their_errors, their_seconds = zip(*(each[1] for each in results), strict=True)
            cells = []
            for average in (np.median, np.mean):
                own, theirs = average(errors), average(their_errors)
                cells += [peer.verdict(f"{own:.2%}", own <= theirs), f"{theirs:.2%}"]
            own, theirs = 1e3 * np.median(seconds), 1e3 * np.median(their_seconds)
            peer.add(loop, *cells, own, theirs, peer.ratio(theirs / own, 10))
    return (honesty,) if alone else (honesty, peer)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    report(*study(int(words[0]) if words else 100, "--alone" in sys.argv))
