"""The four systems of Horimoto, Mori, Okita and Tanaka, filtered many ways over many seeds.

Their two criteria are summed over 15 steps and averaged over the runs: J, the squared error of
the estimate, and I, the trace of its covariance. A filter that knows how well it is doing has
J close to I.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pysysid as ps

STEPS = 15
BOUND = 5.0  # these systems sometimes escape to infinity; such runs are left out
SKEW = {(3,): 0.0610, (4,): 0.0117, (5,): 0.00311}

System = tuple[ps.NonlinearModel, ps.HermiteDensity, ps.HermiteDensity]


def system(
    f: Callable[..., Any], states: int, outputs: int, q: float, r: float, skew: Any = None
) -> System:
    """A model that measures its first states, and the densities of its two noises."""
    model = ps.NonlinearModel(f, lambda x, u: x[:outputs], n_states=states, dt=1, Q=q, R=r)
    w = ps.HermiteDensity(np.zeros(states), q, skew)
    return model, w, ps.HermiteDensity(np.zeros(outputs), r, skew)


SYSTEMS = {
    "1: one state": system(lambda x, u: -0.5 * x + 0.8 * x**2, 1, 1, 0.36, 0.36),
    "2: two states, one measured": system(
        lambda x, u: [-0.5 * x[0] + 0.8 * x[0] ** 2 - 0.2 * x[1], 0.9 * x[0]], 2, 1, 0.36, 0.36
    ),
    "3: two states, both measured": system(lambda x, u: -0.5 * x + 0.8 * x**2, 2, 2, 0.36, 0.36),
    "4: one state, skewed noises": system(
        lambda x, u: -0.8 * x + 1.1 * x**2, 1, 1, 0.35, 0.3, SKEW
    ),
}


def simulate(plant: System, runs: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """States and measurements of bounded runs, as (runs, STEPS, channels)."""
    model, w, v = plant
    tried = 10 * runs
    states = [rng.multivariate_normal(w.mean, w.cov, tried)]
    for _ in range(STEPS - 1):
        states.append(model.f(np.clip(states[-1], -BOUND, BOUND)) + w.sample(tried, rng))
    x = np.stack(states, axis=1)
    x = x[abs(x).max(axis=(1, 2)) <= BOUND][:runs]
    noise = v.sample(len(x) * STEPS, rng).reshape(len(x), STEPS, -1)
    return x, x[..., : model.n_outputs] + noise


def filters(plant: System) -> Iterator[tuple[str, Any]]:
    model, w, v = plant
    prior = np.zeros(model.n_states), model.Q
    yield "extended", ps.ExtendedKalmanFilter(model, *prior)
    yield "unscented", ps.UnscentedKalmanFilter(model, *prior)
    for method in ("series", "fused"):
        for order in (2, 3, 4, 6, "auto"):
            hermite = ps.HermiteFilter(
                model, *prior, order=order, method=method, process_noise=w, measurement_noise=v
            )
            yield f"{method}, order {order}", hermite


def main(runs: int = 300) -> None:
    rng = np.random.default_rng(0)
    for title, plant in SYSTEMS.items():
        x, y = simulate(plant, runs, rng)
        print(f"\nSystem {title}; {len(x)} runs")
        print(f"{'filter':20}{'J':>8}{'I':>8}  steps that fell back, and were flagged")
        for name, estimator in filters(plant):
            with warnings.catch_warnings(action="ignore", category=ps.IdentificationWarning):
                result = estimator.filter_many(y, keep="all")
            error = np.square(result.x - x).sum() / len(x)
            spread = np.square(result.std).sum() / len(x)
            marks = (result.fell_back, result.flagged) if hasattr(result, "flagged") else ()
            shares = "".join(f"{mark.mean():8.2%}" for mark in marks)
            print(f"{name:20}{error:8.3f}{spread:8.3f}{shares}")


if __name__ == "__main__":
    main()
