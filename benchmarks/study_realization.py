"""How often `realize_impulse` finds the multiplicities: the table in docs/realization.md."""

from harness import Table  # isort: skip

import sys

import numpy as np
from bench_realization import noise
from bench_realization_long import triple_pole

import pysysid as ps

SEEDS = 100


def main() -> int:
    t = 0.05 * np.arange(200)
    table = Table("realize-multiplicity", ["Response", "Noise", f"Right of {SEEDS}"])
    cases = [
        ("triple pole and simple pole", triple_pole(t), (3, 1), 1e-3, 90),
        ("triple pole and simple pole", triple_pole(t), (3, 1), 1e-6, 95),
        ("poles -1 and -1.5", np.exp(-t) + np.exp(-1.5 * t), (1, 1), 1e-3, 90),
        ("poles -1 and -1.02", np.exp(-t) + np.exp(-1.02 * t), (1, 1), 1e-6, 95),
    ]
    for name, w, truth, size, target in cases:
        fits = [ps.realize_impulse(w + noise(size, 200, seed), dt=0.05) for seed in range(SEEDS)]
        right = sum(tuple(fit.model.multiplicities) == truth for fit in fits)
        table.add(name, f"{size:g}", table.verdict(f"{right} (target {target})", right >= target))
    print(table)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
