"""How well the trial of a float32 export foretells its error on a long record.

Each problem runs in float32 and float64 on 20,000 samples of its own, which the trial never sees.
"""

import warnings
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any

from harness import Table, report

# isort: split
import numpy as np
import scipy.signal

import pysysid as ps
from pysysid._native import compact
from pysysid.embed.compact import estimators, filters

STEPS, EACH = 20_000, 40
EDGES = [0, 1e-3, 1e-2, 1e-1, np.inf]
Problem = tuple[Any, np.ndarray, np.ndarray]


def simulated(rng: Any, A: np.ndarray, C: np.ndarray, G: np.ndarray, noise: float) -> Problem:
    model = ps.StateSpace(A, C=C, dt=1, Q=G @ G.T, R=noise**2)
    y = ps.StateSpace(A, G, C, dt=1).simulate(rng.normal(size=(STEPS, G.shape[1])))
    return ps.KalmanFilter(model), y + noise * rng.normal(size=y.shape), np.zeros((STEPS, 0))


def stable(rng: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = rng.integers(2, 9)
    A, C, G = rng.normal(size=(n, n)), rng.normal(size=(rng.integers(1, 4), n)), np.eye(n)
    return A * (1 - 10 ** rng.uniform(-3, -1)) / abs(np.linalg.eigvals(A)).max(), C, G


def sharp_sensors(rng: Any) -> Problem:
    A, C, G = stable(rng)
    return simulated(rng, A, C, G[:, : rng.integers(1, len(G) + 1)], 10 ** rng.uniform(-7, 0))


def skewed_states(rng: Any) -> Problem:
    A, C, G = stable(rng)
    left, _, right = np.linalg.svd(rng.normal(size=A.shape))
    T = left * np.logspace(0, rng.uniform(0, 5), len(A)) @ right
    return simulated(rng, T @ A @ np.linalg.inv(T), C @ np.linalg.inv(T), T @ G, 1.0)


def far_origin(rng: Any) -> Problem:
    """A tracker of two or three integrators, whose target circles some point."""
    n, centre = rng.integers(2, 4), 10 ** rng.uniform(0, 7)
    Q = np.eye(n)[-1] * 10 ** rng.uniform(-8, 0)
    model = ps.StateSpace(np.eye(n, k=1), C=np.eye(1, n), dt=0, Q=Q, R=1).discretize(0.1)
    y = centre + 30 * np.sin(np.arange(STEPS) / 500) + rng.normal(size=STEPS)
    return ps.KalmanFilter(model, centre * np.eye(n)[0], 100), y[:, None], np.zeros((STEPS, 0))


def companion_form(rng: Any) -> Problem:
    """A low-pass plant as its transfer function gives it, under steps of 100 times the noise."""
    A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(3, 10 ** rng.uniform(-2.5, -0.3)))
    model = ps.StateSpace(A, B, C, D, dt=1, Q=1e-3 * B @ B.T, R=1e-4)
    u = np.repeat(rng.uniform(-1, 1, (STEPS // 500, 1)), 500, axis=0)
    y = model.simulate(u + 1e-3**0.5 * rng.normal(size=u.shape))
    return ps.KalmanFilter(model, P0="stationary"), y + 0.01 * rng.normal(size=y.shape), u


def unscented(rng: Any) -> Problem:
    noise = 10 ** rng.uniform(-4, -1)
    model = ps.NonlinearModel(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * (5 - 9.81 * np.sin(x[0]) - x[1])],
        lambda x, u: np.sin(x[0]),
        **{"n_states": 2, "dt": 0.05, "Q": noise**2 / 100, "R": noise**2},
    )
    y = model.simulate(steps=STEPS, x0=[0.5, 0]) + noise * rng.normal(size=(STEPS, 1))
    flt = ps.UnscentedKalmanFilter(model, [0.5, 0], 0.01, alpha=10 ** rng.uniform(-2, 0))
    return flt, y, np.zeros((STEPS, 0))


def fast_sampling(rng: Any) -> Problem:
    """ARX, exported after 500 samples."""
    dt, u = 10 ** rng.uniform(-2.5, 0), np.repeat(rng.normal(size=STEPS // 50 + 10), 50)
    num, den, _ = scipy.signal.cont2discrete(([1, 2], [1, 1.4, 2]), dt)
    y = scipy.signal.lfilter(num[0], den, u) + 10 ** rng.uniform(-7, -1) * rng.normal(size=len(u))
    arx = ps.RecursiveARX(2, 2, dt=dt, forgetting=rng.choice([0.99, 0.999, 1]))
    with warnings.catch_warnings(action="ignore"):
        arx.run(y[:500], u[:500])
    return arx, y[500:, None], u[500:, None]


def estimates(source: Any, y: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
    """Of the float32 code, at every tenth sample; NaN once it has failed."""
    is_arx, status = isinstance(source, ps.RecursiveARX), 0
    if is_arx:
        plan = estimators.arx_plan(source)
    elif isinstance(source, ps.KalmanFilter):
        plan = filters.kalman_plan(source)
    else:
        plan = filters.nonlinear_plan(source, {})
    core: Any = (compact.Regression if is_arx else compact.Filter)(plan.description, plan.state)
    for k, row in enumerate(zip(y.astype(np.float32), u.astype(np.float32), strict=True)):
        status |= core.step_arx(row[0][0], row[1]) if is_arx else core.correct(*row)
        if k % 10 == 0:
            yield core.state[: plan.description["n"]] + np.float64(np.nan if status else 0)
        status |= 0 if is_arx else core.predict(row[1])


def error(source: Any, y: np.ndarray, u: np.ndarray) -> float:
    found = np.array([*estimates(source, y, u)])
    if isinstance(source, ps.RecursiveARX):
        history = source.run(y, u, std=True)
        wanted, std = history.theta, history.std
    else:
        result = source.filter(y, u)
        wanted, std = result.x, np.sqrt(result.P.diagonal(axis1=1, axis2=2))
    return float(np.nan_to_num((abs(found - wanted[::10]) / std[::10]).max(), nan=1e9))


def warns(source: Any) -> bool:
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ps.export_c(source, folder, name="tried", dtype="float32")
    return bool(caught)


def main() -> Table:
    columns = ["below 0.001", "to 0.01", "to 0.1", "above 0.1"]
    table = Table("float32-trial", ["warned, by the true error", *columns])
    families = {
        "Kalman, sharp sensors": sharp_sensors,
        "Kalman, nearly dependent states": skewed_states,
        "Kalman, far from the origin": far_origin,
        "Kalman, companion form with an input": companion_form,
        "unscented, small `alpha`": unscented,
        "ARX, fast sampling and little noise": fast_sampling,
    }
    for label, make in families.items():
        warned, errors = np.zeros((2, EACH))
        for seed in range(EACH):
            rng = np.random.default_rng(seed)
            source, y, u = make(rng)
            y = np.where(rng.random(y.shape) < 0.05, np.nan, y)
            warned[seed], errors[seed] = warns(source), error(source, y, u)
        counts = (np.histogram(errors, EDGES, weights=w)[0] for w in (warned, np.ones(EACH)))
        table.add(label, *(f"{a:.0f} of {b:.0f}" for a, b in zip(*counts, strict=True)))
    return table


if __name__ == "__main__":
    report(main())
