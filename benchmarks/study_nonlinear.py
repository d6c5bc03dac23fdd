"""How well `fit_nonlinear` does with default options, on simulated plants and measured sets.

python benchmarks/study_nonlinear.py [--write] [plants silverbox tanks mirror] [SEED ...]

A number picks that one plant. Only whole tables are written.
"""

import sys
import time
import warnings
from collections.abc import Iterable

from harness import WRITE, Table, report

# isort: split
import numpy as np
from nonlinear_plants import case
from nonlinear_sets import SETS

import pysysid as ps

PLANTS, WORST_RATIO = 100, 1.1


def error(model: ps.NonlinearModel | ps.StateSpace, record: ps.Record) -> float:
    """The RMS error, as a share of the outputs' spread."""
    return float(np.sqrt(np.mean((1 - ps.compare(model, record).fit / 100) ** 2)))


def plants(seeds: Iterable[int]) -> Table:
    header = ["Plants", "Number", "Kept linear", "Median error, linear", "Nonlinear", "Worst ratio"]
    table, outcomes = Table("nonlinear-plants", [*header, "Median CPU, s"]), {}
    for seed in seeds:
        kind, *_, record, fresh = case(seed)
        start = time.process_time()
        fit = ps.fit_nonlinear(record, workers=1)
        seconds = time.process_time() - start
        row = error(fit.linear.model, fresh), error(fit.model, fresh), fit.kind == "linear", seconds
        outcomes.setdefault(kind, []).append(row)
        print(seed, kind, fit.kind, *(f"{value:.3g}" for value in row), file=sys.stderr, flush=True)
    for kind, rows in outcomes.items():
        linear, ours, kept, seconds = np.array(rows).T
        worst = (ours / linear).max()
        medians = (f"{np.median(each):.1%}" for each in (linear, ours))
        verdict = table.verdict(f"{worst:.2f}", worst <= WORST_RATIO)
        table.add(kind, len(rows), int(kept.sum()), *medians, verdict, float(np.median(seconds)))
    return table


def measured(names: list[str]) -> Table:
    table = Table("nonlinear-sets", ["Set", "Model", "Linear", "Nonlinear", "Target", "CPU, s"])
    for name in names:
        benchmark, start = SETS[name](), time.process_time()
        fit = ps.fit_nonlinear(benchmark.training, benchmark.order, workers=1)
        seconds = time.process_time() - start
        linear, ours = (benchmark.errors_of(model) for model in (fit.linear.model, fit.model))
        cells = [" / ".join(f"{e:.3g}" for e in each) for each in (linear, ours, benchmark.targets)]
        cells[1] = table.verdict(cells[1], bool((ours <= benchmark.targets).all()))
        table.add(name, f"{fit.kind}, {fit.order} states, {fit.units} unit(s)", *cells, seconds)
        print(fit.summary(), table.rows[-1], sep="\n", file=sys.stderr, flush=True)
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    wanted = [word for word in sys.argv[1:] if not word.startswith("--")] or ["plants", *SETS]
    if unknown := [word for word in wanted if word not in ("plants", *SETS) and not word.isdigit()]:
        sys.exit(f"there is no set or plant named {unknown[0]}")
    names = [name for name in SETS if name in wanted]
    seeds = range(PLANTS) if "plants" in wanted else [int(w) for w in wanted if w.isdigit()]
    if WRITE and (0 < len(names) < len(SETS) or (seeds and "plants" not in wanted)):
        sys.exit("--write needs all the sets, or all the plants, or both")
    report(*([measured(names)] if names else []), *([plants(seeds)] if seeds else []))
