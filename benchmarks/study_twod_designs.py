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
from support.twod_oracles import random_model, random_plant, regularised

CASES = 100
# Twice the library's own limit, since that is applied to a sampled, rounded estimate.
WRONG = 0.02


def placement(kind: str, rng: np.random.Generator) -> float:
    plant, poles = truth.slow_placement(rng, kind)
    design = getattr(twod, f"place_{kind}")(plant, *poles)
    return truth.placement_error(plant, design, *(np.concatenate(poles[k::2]) for k in (0, 1)))


def larger_compensator(rng: np.random.Generator) -> float:
    plant = random_plant(rng, rng.integers(2, 4, 2), *rng.integers(1, 3, (2, 2)))
    poles = truth.slow_poles(rng, twod.design_orders(plant).compensator + rng.permutation(3)[:2])
    return truth.placement_error(plant, twod.place_compensator(plant, *poles), *poles)


def state_feedback(rng: np.random.Generator) -> float:
    plant = random_plant(rng, rng.integers(2, 6, 2), *rng.integers(1, 3, (2, 2)))
    poles = truth.slow_poles(rng, (plant.n_h, plant.n_v))
    return truth.placement_error(plant, twod.place_state_feedback(plant, *poles), *poles)


def observation(one_row: bool, rng: np.random.Generator) -> float:
    plant = random_plant(rng, rng.integers(2, 6, 2), *rng.integers(1, 3, (2, 2)))
    orders, K = twod.design_orders(plant), rng.standard_normal(len(plant.A)) if one_row else None
    poles = truth.slow_poles(rng, orders.observer[2:] if one_row else orders.state_observer)
    return truth.observer_error(plant, twod.design_observer(plant, *poles, K=K), *poles)


def stabilisation(feedback: str, rng: np.random.Generator) -> float:
    plant = truth.slow_plant(rng)
    design = twod.stabilize(plant, feedback=feedback)
    return 0.0 if truth.is_stable(*truth.loop_matrix(plant, design)) else np.inf


def free_matching(rng: np.random.Generator) -> float:
    plant, target = truth.free_matching(rng)
    match = twod.match_model(plant, target, joint=True)
    stable = truth.is_stable(*truth.matched_loop(plant.to_roesser(), match))
    return truth.matching_error(plant, target, match) if stable else np.inf


def deconvolution(rng: np.random.Generator) -> float:
    kernel = np.pad(rng.random(rng.integers(2, 6, 2)), [(k, 0) for k in rng.integers(0, 4, 2)])
    model, weight = twod.TransferFunction(kernel, 1), 10 ** rng.uniform(-8, 0)
    y = model.simulate(rng.standard_normal((14, 12))) + 0.01 * rng.standard_normal((14, 12))
    wanted = regularised(model, y, weight * kernel.sum() ** 2)
    return abs(twod.deconvolve(model, y, weight=weight).u - wanted).max() / abs(wanted).max()


def reach(rng: np.random.Generator) -> tuple[bool, bool]:
    """Whether placement applies to a random unstable plant, and whether `stabilize` does."""
    while True:
        model = random_model(rng, *rng.integers(1, 4, 2), *rng.integers(2, 4, 2), norm=2.0)
        if not model.is_stable():
            break
    plant = twod.Roesser(model.A, model.B, model.C, n_h=model.n_h)
    try:
        stabilised = twod.stabilize(plant).closed_loop.is_stable()
    except DesignError:
        stabilised = False
    return twod.design_orders(plant).applies, stabilised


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
        "`place_compensator`, above the least order": larger_compensator,
        "`place_observer`": partial(placement, "observer"),
        "`place_state_feedback`": state_feedback,
        "`design_observer`, of the state": partial(observation, False),
        "`design_observer`, of one row": partial(observation, True),
        "`stabilize`, from the output": partial(stabilisation, "output"),
        "`stabilize`, from the state": partial(stabilisation, "state"),
        "`match_model`, one solution": matching,
        "`match_model`, many solutions, `joint`": free_matching,
        "`invert`": inversion,
        "`deconvolve`": deconvolution,
    }
    table = Table("twod-designs", ["Design", "Right", "Refused or warned", "Wrong in silence"])
    for name, study in studies.items():
        counts = Counter(outcome(study, seed) for seed in range(CASES))
        wrong = table.verdict(str(counts["wrong"]), not counts["wrong"])
        table.add(name, str(counts["right"]), str(counts["refused"]), wrong)
    print(table)
    placed, stabilised = np.sum([reach(np.random.default_rng(seed)) for seed in range(CASES)], 0)
    print(f"Of {CASES} unstable plants, placement applies to {placed}, stabilize to {stabilised}.")
    sys.exit(bool(table.missed))


if __name__ == "__main__":
    main()
