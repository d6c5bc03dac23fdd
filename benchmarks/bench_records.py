"""Reading a million rows of text, beside pandas and NumPy."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import pysysid as ps

ROWS = 1_000_000
LIMIT_SECONDS = 5.0
PLAIN_RATIO = 2.5  # to pandas, at most
ROUNDS = 5


def make_logs() -> dict[str, tuple[str, dict[str, object]]]:
    """Each log's text, and what pandas must be told to read it."""
    values = np.random.default_rng(0).normal(20, 5, (ROWS, 2)).round(4).tolist()
    cells = [f"{u},{y}" for u, y in values]
    plain = "t,u,y\n" + "".join(f"{k / 100},{row}\n" for k, row in enumerate(cells))
    gaps = [f"{k / 100},{row}\n" if k % 10 else f"{k / 100},1.0,\n" for k, row in enumerate(cells)]
    stamps = (np.datetime64("2024-03-01") + np.arange(ROWS).astype("m8[10ms]")).astype("U23")
    dated = "t,u,y\n" + "".join(f"{t},{row}\n" for t, row in zip(stamps, cells, strict=True))
    european = "t;u;y\n" + "".join(gaps).replace(",", ";").replace(".", ",")
    return {
        "commas": (plain, {}),
        "decimal commas, 10% empty": (european, {"sep": ";", "decimal": ","}),
        "date-times": (dated, {"parse_dates": ["t"]}),
    }


def measure(table: harness.Table, name: str, path: Path, options: dict[str, object]) -> None:
    def ours() -> ps.Record:
        return ps.read_csv(path, time="t", inputs="u", outputs="y")

    def pandas() -> pd.DataFrame:
        return pd.read_csv(path, **options)

    record = ours()
    np.testing.assert_allclose(np.hstack([record.u, record.y]), pandas()[["u", "y"]], rtol=1e-15)
    assert record.dt == 0.01
    contenders: dict[str, Callable[[], object]] = {"ours": ours, "pandas": pandas}
    if not options:
        contenders["loadtxt"] = lambda: np.loadtxt(path, delimiter=",", skiprows=1)
    seconds = harness.race(contenders, ROUNDS)
    limit = LIMIT_SECONDS if options else PLAIN_RATIO * seconds["pandas"]
    stated = f"{limit:g}" if options else f"{PLAIN_RATIO:g} times pandas"
    text = f"{seconds['ours']:.2f} (limit {stated})"
    peers = (seconds.get(peer, "") for peer in ("pandas", "loadtxt"))
    table.add(name, table.verdict(text, seconds["ours"] <= limit), *peers)


def main() -> None:
    header = ["Log", "read_csv, s", "pandas, s", "numpy.loadtxt, s"]
    table = harness.Table("records", header)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, (text, options) in make_logs().items():
            path.write_text(text, encoding="utf-8")
            measure(table, name, path, options)
    harness.report(table)


if __name__ == "__main__":
    main()
