"""A continuous linear model on stamps that all differ, beside an even record."""

from functools import partial

from harness import Table, race, report  # isort: skip

import numpy as np

import pysysid as ps

SIZES = {(2, 1): 50_000, (4, 2): 50_000, (12, 6): 20_000, (32, 8): 10_000}
MOST = {"simulate": 1.5, "loglik": 3.0, "filter": 3.0, "smooth": 2.5}


def stamps() -> Table:
    table = Table("stamps", ["States, outputs", *(f"`{verb}`" for verb in MOST)])
    rng = np.random.default_rng(0)
    for (n, p), length in SIZES.items():
        A = rng.normal(size=(n, n))
        A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)
        model = ps.StateSpace(A, rng.normal(size=(n, 2)), rng.normal(size=(p, n)), dt=0, Q=1, R=1)
        y, u = rng.normal(size=(length, p)), rng.normal(size=(length, 2))
        y[::10, 0] = np.nan
        t = np.cumsum(rng.uniform(0.05, 0.15, length))
        records = {"even": ps.Record(y, u, dt=0.1), "stamps": ps.Record(y, u, t=t)}
        kf, sampled = ps.KalmanFilter(model), ps.KalmanFilter(model.discretize(0.1))
        np.testing.assert_allclose(
            kf.filter(y, u, t=records["even"].t).x[n:], sampled.filter(y, u).x[n:], atol=1e-8
        )
        verbs = model.simulate, partial(kf.filter, keep="loglik"), kf.filter, kf.smooth
        cells = []
        for verb, most in zip(verbs, MOST.values(), strict=True):
            times = race({name: partial(verb, record) for name, record in records.items()})
            ratio = times["stamps"] / times["even"]
            cells.append(table.at_most(ratio, most))
        table.add(f"{n}, {p}", *cells)
    return table


if __name__ == "__main__":
    report(stamps())
