"""The self-starting TransferFunctionEstimator beside offline maximum likelihood, over many seeds.

python benchmarks/study_transfer.py [SEEDS [CASE ...]] [--write]

Each run has 2,000 samples of a +-1 random input held for five samples, and noise of standard
deviation 0.1 on the paper's scale. A run's error is that of its worst coefficient, relative to
the true value. The offline estimate is SciPy's least squares on SciPy's simulation, started at
the truth and told that the plant starts at rest with no offset, neither of which the online
estimator knows.
"""

import sys
from dataclasses import dataclass

from harness import Table, report

# isort: split
import numpy as np
import scipy

import pysysid as ps

SAMPLES = 2000
HOLD = 5


@dataclass(frozen=True)
class Case:
    num: tuple[float, ...]
    den: tuple[float, ...]
    form: str = "direct"
    time: float = 1.0
    gain: float = 1.0


EXAMPLE = (3.0, 6.0), (1.0, 5.0, 4.0)
CASES = {
    "example": Case(*EXAMPLE),
    "cascade": Case(*EXAMPLE, form="cascade"),
    "factored": Case(*EXAMPLE, form="factored"),
    "lightly-damped": Case((1.0, 4.0), (1.0, 0.2, 4.0)),
    "non-minimum-phase": Case((-3.0, 6.0), (1.0, 5.0, 4.0)),
    "third-order": Case((1.0, 8.0, 12.0), (1.0, 3.0, 11.0, 9.0)),
    "time-1e-3": Case(*EXAMPLE, time=1e-3),
    "time-1e3": Case(*EXAMPLE, time=1e3),
    "gain-1e-3": Case(*EXAMPLE, gain=1e-3),
    "gain-1e3": Case(*EXAMPLE, gain=1e3),
}


def simulate(theta: np.ndarray, n: int, u: np.ndarray) -> np.ndarray:
    num, den, _ = scipy.signal.cont2discrete((theta[n:], np.append(1.0, theta[:n])), 0.1)
    return scipy.signal.lfilter(num[0], den, u)


def in_form(case: Case) -> np.ndarray:
    """The true theta. The series forms are run on the example alone."""
    direct = np.array(case.den[1:] + case.num)
    return {"cascade": np.array([1, 4, 3, 6]), "factored": np.array([3, -2, -1, -4])}.get(
        case.form, direct
    )


def trial(case: Case, seed: int) -> tuple[float, float, np.ndarray, int]:
    """The online and offline errors, which 2-sigma intervals cover, and the start."""
    rng, n = np.random.default_rng(seed), len(case.den) - 1
    truth = np.array(case.den[1:] + case.num)
    u = np.repeat(rng.choice([-1.0, 1.0], SAMPLES // HOLD), HOLD)
    y = simulate(truth, n, u) + 0.1 * rng.standard_normal(SAMPLES)
    offline = scipy.optimize.least_squares(lambda theta: simulate(theta, n, u) - y, truth).x

    estimator = ps.TransferFunctionEstimator(
        n, len(case.num) - 1, dt=0.1 * case.time, form=case.form
    )
    start = 0
    while start < SAMPLES and not estimator.ready:
        estimator.step(case.gain * y[start], u[start])
        start += 1
    estimator.run(case.gain * y[start:], u[start:])
    powers = np.concatenate([np.arange(1, n + 1), np.arange(n + 1 - len(case.num), n + 1)])
    units = case.time**-powers * np.where(np.arange(len(truth)) < n, 1.0, case.gain)
    online = np.append(estimator.model.den[1:], estimator.model.num) / units
    covered = np.abs(estimator.theta - in_form(case) * units) <= 2 * estimator.std
    return np.abs(online / truth - 1).max(), np.abs(offline / truth - 1).max(), covered, start


def study(names: list[str], seeds: int) -> Table:
    header = ["Case", "Median error", "Offline", "Ratio", "Worst error", "Least coverage"]
    table = Table("transfer-study", [*header, "Ready after (median, most)"])
    for name in names:
        online, offline, covered, starts = zip(
            *(trial(CASES[name], s) for s in range(seeds)), strict=True
        )
        ratio, coverage = np.median(online) / np.median(offline), np.mean(covered, axis=0).min()
        table.add(
            name,
            f"{np.median(online):.1%}",
            f"{np.median(offline):.1%}",
            table.verdict(f"{ratio:.2f}", ratio <= 1.5),
            table.verdict(f"{max(online):.0%}", max(online) < 0.5),
            table.verdict(f"{coverage:.0%}", coverage >= 0.85),
            f"{np.median(starts):.0f}, {max(starts)}",
        )
    return table


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--write"]
    report(study(words[1:] or list(CASES), int(words[0]) if words else 100))
