"""Whether TransferFunctionEstimator is right, or says that it may not be, on hard random cases.

python benchmarks/study_doubts.py [SEEDS [CASE ...]] [--write]

Each run draws a stable plant of one to three poles, with real or resonant poles and zeros on
either side, and white noise of 1% to 30% of the output. It lasts 3,000 samples and is simulated by
SciPy. A run is flagged if `status` is not "ready" at its end. Otherwise it is right if every
coefficient is within 5 of its standard deviations of the truth, and wrong in silence if not.
A false alarm is a doubt about an estimate that is right, under a model that is true.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from harness import Table, report

# isort: split
import numpy as np
import scipy

import pysysid as ps

SAMPLES = 3000
DT = 0.1
OUTCOMES = RIGHT, WAITING, CAUGHT, NEEDLESS, SILENT = (
    "Right",
    "Still in start-up",
    "In doubt, and wrong",
    "In doubt, but within 5 std",
    "Wrong in silence",
)


@dataclass
class Run:
    """A random plant under a random binary input; a case then changes what it likes."""

    rng: np.random.Generator
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        rng, n = self.rng, self.rng.integers(1, 4)
        speeds = self.spread(0.4, 1.5) * np.cumprod([1, *rng.uniform(2, 3.5, n - 1)])
        poles = -speeds.astype(complex)
        if n > 1 and rng.random() < 0.5:
            poles[-2:] = -speeds[-1] * np.exp(np.array([1j, -1j]) * rng.uniform(0.6, 1.4))
        # Zeros lie between the poles, so that none cancels.
        zeros = np.sqrt(speeds[1:] * speeds[:-1]) * rng.choice([-1, -1, 1], n - 1)
        num = np.atleast_1d(np.poly(zeros[: rng.integers(n)]))
        self.den = np.poly(poles).real
        self.num = num * self.den[-1] / num[-1]
        hold = rng.integers(2, 11)
        self.u = np.repeat(rng.choice([-1.0, 1.0], SAMPLES), hold)[:SAMPLES]
        self.sigma = self.spread(0.01, 0.3) * self.response(self.u).std()
        self.noise = self.sigma * rng.standard_normal(SAMPLES)

    def spread(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def sampled(self, dt: float = DT) -> tuple[np.ndarray, np.ndarray]:
        b, a, _ = scipy.signal.cont2discrete((self.num, self.den), dt)
        return b[0], a

    def response(self, u: np.ndarray, quarters: int = 0) -> np.ndarray:
        """To an input that is late by some quarters of a sample."""
        late = np.append(np.zeros(quarters), np.repeat(u, 4))[: 4 * len(u)]
        return scipy.signal.lfilter(*self.sampled(DT / 4), late)[::4]

    def colour(self) -> None:
        pole = self.rng.uniform(0.6, 0.98)
        self.noise = scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], self.noise)

    def change(self) -> np.ndarray:
        """Alters the gain or the speed by 20% to 100%, somewhere in the middle of the run."""
        before, at = self.response(self.u), self.rng.integers(SAMPLES // 5, 4 * SAMPLES // 5)
        factor = self.spread(1.2, 2) ** self.rng.choice([-1, 1])
        if self.rng.random() < 0.5:
            self.num = factor * self.num
        else:
            powers = factor ** np.arange(len(self.den))
            self.num, self.den = self.num * powers[-len(self.num) :], self.den * powers
        return np.append(before[:at], self.response(self.u)[at:]) + self.noise

    def close_loop(self, reference: np.ndarray) -> np.ndarray:
        """Under u = reference - gain * y, with a gain margin of at least 2."""
        (b, a), gain = self.sampled(), self.spread(0.5, 3)
        while abs(np.roots(a + 2 * gain * b)).max() >= 1:
            gain /= 1.5
        closed = a + gain * b
        y = scipy.signal.lfilter(b, closed, reference) + scipy.signal.lfilter(a, closed, self.noise)
        self.u = reference - gain * y
        return y

    def guess(self, factors: np.ndarray) -> np.ndarray:
        self.options["initial"] = self.truth * factors
        return plain(self)

    @property
    def truth(self) -> np.ndarray:
        return np.append(self.den[1:], self.num)


def plain(run: Run) -> np.ndarray:
    return run.response(run.u) + run.noise


def rough(run: Run) -> np.ndarray:
    run.noise = run.sigma * run.rng.standard_t(4, SAMPLES)
    return np.where(run.rng.random(SAMPLES) < 0.2, np.nan, plain(run))


def sweep(run: Run) -> np.ndarray:
    t = DT * np.arange(SAMPLES)
    run.u = scipy.signal.chirp(t, 2, t[-1], 0.01, "log")
    return plain(run)


def known_delay(run: Run) -> np.ndarray:
    quarters = run.rng.integers(1, 81)
    run.options["delay"] = quarters * DT / 4
    return run.response(run.u, quarters) + run.noise


def disturbed(run: Run) -> np.ndarray:
    """Noise enters the first entry of the direct form's state, which is SciPy's too."""
    A, _, C, _ = scipy.signal.tf2ss(run.num, run.den)
    entry = np.eye(len(A))[0]
    b, a = scipy.signal.ss2tf(scipy.linalg.expm(A * DT), entry[:, None], C, 0)
    effect = scipy.signal.lfilter(b[0], a, run.rng.standard_normal(SAMPLES))
    size = run.spread(0.3, 2) * run.sigma / effect.std()
    run.options["Q"] = size**2 * entry
    return plain(run) + size * effect


def drifting(run: Run) -> np.ndarray:
    """The gain moves by up to a half, and `drift` is as the guide advises."""
    gain, first = np.linspace(1, run.rng.uniform(0.5, 1.5), SAMPLES), run.truth
    y = gain * run.response(run.u) + run.noise
    run.num = gain[-1] * run.num
    run.options["drift"] = (run.truth - first) ** 2 / SAMPLES
    return y


def unknown_delay(run: Run) -> np.ndarray:
    return run.response(run.u, run.rng.choice([1, 2, 4, 4, 8, 20])) + run.noise


def coloured(run: Run) -> np.ndarray:
    run.colour()
    return plain(run)


def coloured_loop(run: Run, reference: float) -> np.ndarray:
    run.colour()
    return run.close_loop(reference * run.u)


Case = Callable[[Run], np.ndarray]
# In these the estimator's model is true.
SOUND: dict[str, Case] = {
    "binary input": plain,
    "heavy tails, 20% missing": rough,
    "falling sweep": sweep,
    "closed loop, white noise": lambda run: run.close_loop(run.u),
    "dead time, given as `delay`": known_delay,
    "process noise, given as `Q`": disturbed,
    "drifting gain, with `drift`": drifting,
    "`initial` up to 30% off": lambda run: run.guess(run.rng.uniform(0.7, 1.3, len(run.truth))),
}
FAULTY: dict[str, Case] = {
    "`initial` up to 5 times off": lambda run: run.guess(
        5 ** run.rng.uniform(-1, 1, len(run.truth))
    ),
    "plant changes": Run.change,
    "dead time of 1/4 to 5 samples, not given": unknown_delay,
    "coloured noise": coloured,
    "closed loop, coloured noise": lambda run: coloured_loop(run, run.spread(0.03, 1)),
    "the same with no set point": lambda run: coloured_loop(run, 0.0),
}


def trial(case: Case, seed: int | list[int]) -> tuple[str, ps.TransferFunctionEstimator, Run]:
    """One of the `OUTCOMES`, and what led to it."""
    run = Run(np.random.default_rng(seed))
    y = case(run)
    orders = len(run.den) - 1, len(run.num) - 1
    estimator = ps.TransferFunctionEstimator(*orders, dt=DT, **run.options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.IdentificationWarning)
        estimator.run(y, run.u, std=False)
    is_right = (abs(estimator.theta - run.truth) <= 5 * estimator.std).all()
    if estimator.status == "ready":
        return RIGHT if is_right else SILENT, estimator, run
    return WAITING if not estimator.ready else NEEDLESS if is_right else CAUGHT, estimator, run


def study(seeds: int, chosen: list[str]) -> Table:
    table = Table("doubts-study", ["Case", *OUTCOMES])
    tallies: list[Counter[str]] = []

    def add_shares(title: str, counts: Counter[str], bounded: list[str]) -> None:
        shares = {key: counts[key] / max(counts.total(), 1) for key in OUTCOMES}
        cells = (table.verdict(f"{v:.1%}", k not in bounded or v < 0.01) for k, v in shares.items())
        table.add(f"**{title}, {counts.total()} runs**", *cells)

    for cases in (SOUND, FAULTY):
        for name, case in cases.items():
            if not chosen or any(word in name for word in chosen):
                # Each case draws plants of its own, so that the runs are independent.
                draws = ([seed, *name.encode()] for seed in range(seeds))
                tallies.append(Counter(trial(case, draw)[0] for draw in draws))
                table.add(name, *(tallies[-1][key] for key in OUTCOMES))
                print(*table.rows[-1], file=sys.stderr)
        if cases is SOUND:
            add_shares("The model is true", sum(tallies, Counter()), [NEEDLESS, SILENT])
    add_shares("All cases", sum(tallies, Counter()), [SILENT])
    return table


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--write"]
    report(study(int(words[0]) if words else 30, words[1:]))
