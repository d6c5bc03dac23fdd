"""How often equal Runge-Kutta steps are wrong in silence, or warned of in vain.

Random plants, sample times and substeps are simulated beside SciPy's LSODA. A run is sound if every
state stays within 0.5% of its range, and wrong if one strays by 5%. A filter is judged in the same
way against itself with 64 times the substeps, at 0.1 and 1 standard deviation.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from harness import Table, report  # isort: skip

import numpy as np
from scipy.integrate import odeint

import pysysid as ps

SEEDS, ROWS, HELD = 100, 200, 50


def reactor(x: Any, u: Any) -> Any:
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (300 + 5 * u[0] - x[1])]


# A rate, a start, and a sample time near the limit of four substeps.
PLANTS: list[tuple[Callable[..., Any], list[float], float]] = [
    (reactor, [0.877, 324.5], 0.05),
    (lambda x, u: [x[1], u[0] - 9.81 * np.sin(x[0]) - 0.1 * x[1]], [1.5, 0], 0.3),
    (lambda x, u: [x[1], u[0] + 5 * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], 0.2),
    (lambda x, u: [30 * (u[0] - x[0] - x[1]), x[0] - 0.2 * x[1] * abs(x[1])], [0, 0], 0.1),
]


def attempt(run: Callable[[], Any]) -> tuple[Any, bool]:
    """The result, or None if it diverged; and whether the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return run(), bool(caught)
        except ps.NumericalError:
            return None, True


def trial(seed: int, counts: Counter[tuple[str, str, bool]]) -> None:
    rng = np.random.default_rng(seed)
    for f, x0, usual in PLANTS:
        dt, substeps = usual * 4 ** rng.uniform(-1, 1), int(rng.choice([1, 2, 4, 8]))
        levels = rng.standard_normal((ROWS // HELD, 1))
        truth, u = np.array([x0], float), np.repeat(levels, HELD, axis=0)
        for level in levels:
            t = dt * np.arange(HELD + 1)
            part = odeint(lambda x, _, f=f, v=level: f(x, v), truth[-1], t, rtol=1e-9, mxstep=10**5)
            truth = np.vstack([truth, part[1:]])
        truth, span = truth[:-1], np.ptp(truth, axis=0)
        noises: Any = {"Q": (1e-3 * span) ** 2, "R": (1e-2 * span[1]) ** 2, "substeps": substeps}
        model = ps.NonlinearModel(
            f, lambda x, u: x[1], n_states=2, n_inputs=1, dt=dt, continuous=True, **noises
        )
        x, told = attempt(partial(model.simulate_states, u, x0))
        error = np.inf if x is None else (abs(x - truth) / span).max()
        counts["simulate", "sound" if error < 0.005 else "wrong" if error > 0.05 else "", told] += 1

        y = truth[:, 1] + 1e-2 * span[1] * rng.standard_normal(ROWS)
        (run, told), (fine, _) = (
            attempt(partial(ps.ExtendedKalmanFilter(each, x0, model.Q).filter, y, u))
            for each in (model, model.replace(substeps=64 * substeps))
        )
        if fine is not None:
            std = np.sqrt(fine.P.diagonal(0, 1, 2))
            error = np.inf if run is None else (abs(run.x - fine.x) / std).max()
            counts["filter", "sound" if error < 0.1 else "wrong" if error > 1 else "", told] += 1


def outcomes() -> Table:
    counts: Counter[tuple[str, str, bool]] = Counter()
    for seed in range(SEEDS):
        trial(seed, counts)
    table = Table("integration-warnings", ["", "Sound runs", "Warned of", "Wrong runs", "Silent"])
    for verb in ("simulate", "filter"):
        quiet, false, silent, told = (
            counts[verb, kind, flag] for kind in ("sound", "wrong") for flag in (False, True)
        )
        table.add(f"`{verb}`", quiet + false, false, silent + told, silent)
    return table


if __name__ == "__main__":
    report(outcomes())
