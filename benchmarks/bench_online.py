"""The online estimators beside padasip and filterpy."""

from harness import Table, race, report

# isort: split
import numpy as np
import padasip
from filterpy.kalman import KalmanFilter

import pysysid as ps

SAMPLES = 5000
FORGETTING = 0.99


def least_squares(table: Table, n: int, target: float) -> None:
    rng = np.random.default_rng(n)
    X = rng.standard_normal((SAMPLES, n))
    y = X @ rng.standard_normal(n) + 0.1 * rng.standard_normal(SAMPLES)

    estimator = ps.RecursiveLeastSquares(n, forgetting=FORGETTING, P0=1000.0)

    def ours() -> np.ndarray:
        estimator.reset()
        return estimator.run(y, X).theta

    def peer() -> np.ndarray:
        return padasip.filters.FilterRLS(n, mu=FORGETTING, eps=0.001, w="zeros").run(y, X)[2]

    # padasip records the weights before each sample. Its covariance slowly loses its symmetry,
    # so only the start of the record can be compared.
    np.testing.assert_allclose(ours()[:1000], peer()[1:1001], rtol=1e-5, atol=1e-7)
    best = race({"ours": ours, "peer": peer}, rounds=9)
    table.add(
        f"`RecursiveLeastSquares.run`, {n} parameters",
        best["ours"] / SAMPLES * 1e9,
        "padasip",
        best["peer"] / SAMPLES * 1e9,
        table.ratio(best["peer"] / best["ours"], target),
    )


def transfer_function(table: Table, form: str) -> None:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 400), 5)
    plant = ps.TransferFunction([3, 6], [1, 5, 4], dt=0)
    # The settled response to a repeating input, so that the record can follow itself.
    y = plant.simulate(np.tile(u, 2), dt=0.1)[len(u) :, 0] + 0.03 * rng.standard_normal(len(u))
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, form=form)
    estimator.run(y, u)
    np.testing.assert_allclose(estimator.model.den, plant.den, rtol=0.1)
    samples = list(zip(y.tolist(), u.tolist(), strict=True))
    linear = KalmanFilter(dim_x=6, dim_z=1)
    linear.F, linear.H = 0.9 * np.linalg.qr(rng.standard_normal((6, 6)))[0], np.ones((1, 6))

    def ours() -> None:
        for output, held in samples:
            estimator.step(output, held)

    def peer() -> None:
        for output, _ in samples:
            linear.update(output)
            linear.predict()

    best = race({"ours": ours, "peer": peer}, rounds=9)
    speed_up = best["peer"] / best["ours"]
    table.add(
        f"`TransferFunctionEstimator.step`, two poles, {form}",
        best["ours"] / len(samples) * 1e9,
        "filterpy, linear, 6 states",
        best["peer"] / len(samples) * 1e9,
        table.ratio(speed_up, 10),
    )


if __name__ == "__main__":
    results = Table("online", ["Work", "ns a sample", "Peer", "ns a sample", "Speed-up"])
    least_squares(results, 4, 100)
    least_squares(results, 16, 30)
    for name in ("direct", "cascade", "factored"):
        transfer_function(results, name)
    report(results)
