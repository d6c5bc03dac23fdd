"""How often a two-dimensional design is right, refused or wrong in silence, on hard cases."""

from harness import ROOT, Table  # isort: skip

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from pysysid import DesignError, IdentificationWarning, twod

sys.path.insert(0, str(ROOT / "tests"))
from support import twod_exact as truth

CASES = 100
# Twice the library's own limit, since that is applied to a sampled, rounded estimate.
WRONG = 0.02


def placement(kind: str, rng: np.random.Generator) -> float:
    plant, poles = truth.slow_placement(rng, kind)
    design = getattr(twod, f"place_{kind}")(plant, *poles)
    return truth.placement_error(plant, design, *(np.concatenate(poles[k::2]) for k in (0, 1)))


def matching(rng: np.random.Generator) -> float:
    plant, target = truth.slow_matching(rng)
    return truth.matching_error(plant, target, twod.match_model(plant, target))


def inversion(rng: np.random.Generator) -> float:
    model = truth.slow_invertible(rng)
    return truth.inverse_error(model, twod.invert(model))


def outcome(study: Callable[[np.random.Generator], float], seed: int) -> str:
    try:
        return "right" if study(np.random.default_rng(seed)) <= WRONG else "wrong"
    except (DesignError, IdentificationWarning):
        return "refused"


def main() -> None:
    warnings.simplefilter("error", IdentificationWarning)
    studies = {
        "`place_compensator`": partial(placement, "compensator"),
        "`place_observer`": partial(placement, "observer"),
        "`match_model`": matching,
        "`invert`": inversion,
    }
    table = Table("twod-designs", ["Design", "Right", "Refused or warned", "Wrong in silence"])
    for name, study in studies.items():
        counts = Counter(outcome(study, seed) for seed in range(CASES))
        wrong = table.verdict(str(counts["wrong"]), not counts["wrong"])
        table.add(name, str(counts["right"]), str(counts["refused"]), wrong)
    print(table)
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
