"""Timing and reporting for the benchmarks. Import it before NumPy: it sets one BLAS thread.

A script times contenders with `race`, builds a `Table`, and ends with `report`. Run with
--write, it also replaces its tables in docs/.
"""

import gc
import os
import re
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["JAX_ENABLE_X64"] = "1"

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("PYSYSID_DATA", ROOT.parent / "shared" / "data"))
WRITE = "--write" in sys.argv


def race(contenders: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each contender's best time in seconds, over interleaved rounds."""
    best = dict.fromkeys(contenders, float("inf"))
    gc.collect()
    gc.disable()
    try:
        for _ in range(rounds):
            for name, run in contenders.items():
                start = time.perf_counter()
                run()
                best[name] = min(best[name], time.perf_counter() - start)
    finally:
        gc.enable()
    return best


@dataclass
class Table:
    """A Markdown table; `key` names its place in a page of docs/."""

    key: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    missed: int = 0

    def add(self, *cells: object) -> None:
        self.rows.append([_cell(cell) for cell in cells])

    def ratio(self, value: float, target: float) -> str:
        """A cell for a speed-up that must reach `target`."""
        return self.verdict(f"{_cell(value)}x (target {target:g}x)", value >= target)

    def at_most(self, value: float, limit: float) -> str:
        """A cell for a cost that must stay within `limit`."""
        return self.verdict(f"{_cell(value)} (at most {limit:g})", value <= limit)

    def verdict(self, text: str, met: bool) -> str:
        """A cell for any other target."""
        self.missed += not met
        return text if met else f"{text} **missed**"

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def report(*tables: Table) -> None:
    """Print the tables, write them if asked, and exit with 1 if a target was missed."""
    for table in tables:
        print(f"\n{table.key}\n\n{table}", flush=True)
        if WRITE:
            _write(table)
    sys.exit(any(table.missed for table in tables))


def _write(table: Table) -> None:
    opening, closing = f"<!-- table: {table.key} -->", "<!-- end -->"
    pages = (page for page in (ROOT / "docs").glob("*.md") if opening in page.read_text("utf-8"))
    page = next(pages, ROOT / "docs" / "speed.md")
    text, count = re.subn(
        f"{re.escape(opening)}.*?{closing}",
        lambda _: f"{opening}\n{table}\n{closing}",
        page.read_text(encoding="utf-8"),
        flags=re.S,
    )
    if not count:
        raise SystemExit(f"docs/ has no place marked {opening} ... {closing}")
    page.write_text(text, encoding="utf-8")
