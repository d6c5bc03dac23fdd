"""How often `realize_impulse` is right, and says so when it is not: docs/realization.md."""

from harness import Table, report  # isort: skip

import sys
import warnings
from collections import Counter

import numpy as np
from bench_realization import noise
from bench_realization_long import triple_pole
from decays import FLAWS, Decay, decay

import pysysid as ps

SEEDS, CASES = 100, 60
KINDS = {
    "white noise": set(),
    "coloured noise": {"coloured"},
    "noise that grows with the response": {"relative"},
    "an offset": {"offset"},
    "a late start": {"late"},
    "gaps": {"gaps"},
    "close poles": {"close"},
    "repeated poles": {"repeated"},
    "2 to 4 channels": {"channels"},
    "any three of these": None,
}
OUTCOMES = ("Right", "Within resolution", "Right, flagged", "Wrong, flagged", "Wrong in silence")


def multiplicities() -> Table:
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
        print(*table.rows[-1], sep=" | ", file=sys.stderr)
    return table


def case(kind: str, seed: int) -> Decay:
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    flaws = KINDS[kind]
    return decay(rng, set(rng.choice(FLAWS, 3, replace=False)) if flaws is None else flaws)


def judge(fit: ps.ModalFit, truth: Decay) -> tuple[str, list[float]]:
    """The outcome; and if the fit has the true structure, its errors over their std."""
    model = fit.model
    upper = np.flatnonzero(model.poles.imag >= 0)
    is_pair = model.poles[upper].imag > 0
    std = np.array([fit.std[upper], is_pair * fit.std[upper + is_pair]])
    poles = truth.poles[truth.poles.imag >= 0]
    nearest = abs(poles[:, None] - model.poles[upper]).argmin(axis=1)
    errors = poles - model.poles[upper[nearest]]
    parts, std = abs(np.array([errors.real, errors.imag])), std[:, nearest]

    groups = [poles[nearest == i] for i in range(len(upper))]
    sizes = np.array([len(group) for group in groups])
    is_merged = np.array([len(set(group)) > 1 for group in groups])
    has_structure = np.where(is_merged, sizes, model.multiplicities[upper]) == sizes
    allowed = 4 * std + (is_merged * fit.resolution[upper])[nearest]
    holds = has_structure.all() and (parts <= allowed).all() and response_holds(model, truth)

    if fit.findings:
        outcome = "Right, flagged" if holds and not is_merged.any() else "Wrong, flagged"
    elif holds:
        outcome = "Within resolution" if is_merged.any() else "Right"
    else:
        outcome = "Wrong in silence"
    counted = (std > 0) & (np.diff(poles, prepend=1) != 0) & (has_structure & ~is_merged).all()
    return outcome, list(parts[counted] / std[counted])


def response_holds(model: ps.ModalModel, truth: Decay) -> bool:
    """Whether the model's response is nearer to the true one than twice the noise's energy."""
    response = model.impulse(np.arange(len(truth.exact)))[truth.start :, :, 0]
    noises = (truth.measured - truth.exact)[truth.start :]
    misses = np.where(np.isnan(noises), np.nan, response - truth.exact[truth.start :])
    return bool((np.nansum(misses**2, axis=0) <= 2 * np.nansum(noises**2, axis=0)).all())


def outcomes() -> Table:
    table = Table("realize-outcomes", ["Flaw", *OUTCOMES, "Within 2 std"])
    total: Counter[str] = Counter()
    all_errors = []
    for kind in KINDS:
        counts: Counter[str] = Counter()
        errors = []
        for seed in range(CASES):
            truth = case(kind, seed)
            fit = ps.realize_impulse(truth.measured, dt=1)
            outcome, scaled = judge(fit, truth)
            counts[outcome] += 1
            errors += scaled
        table.add(kind, *(counts[each] for each in OUTCOMES), f"{np.mean(np.less(errors, 2)):.0%}")
        print(*table.rows[-1], sep=" | ", file=sys.stderr)
        total, all_errors = total + counts, all_errors + errors
    silent, covered = total[OUTCOMES[-1]], float(np.mean(np.less(all_errors, 2)))
    table.add(
        "all",
        *(total[each] for each in OUTCOMES[:-1]),
        table.verdict(f"{silent} (target under 1%)", silent < 0.01 * total.total()),
        table.verdict(f"{covered:.0%} (target 93%)", covered >= 0.93),
    )
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    report(multiplicities(), outcomes())
