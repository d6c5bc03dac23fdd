"""How often `realize_impulse` is right, and says so when it is not: docs/realization.md."""

from harness import Table, report  # isort: skip

import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.optimize
from bench_realization import noise
from bench_realization_long import triple_pole
from decays import FLAWS, Decay, decay

import pysysid as ps

SEEDS = 100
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
OUTCOMES = ("Right", "Right, flagged", "Wrong, flagged", "Wrong in silence")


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
    return table


def case(kind: str, seed: int) -> Decay:
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    flaws = KINDS[kind]
    return decay(rng, set(rng.choice(FLAWS, 3, replace=False)) if flaws is None else flaws)


def judge(fit: ps.ModalFit, truth: Decay) -> tuple[bool, list[float]]:
    """Whether the fit is right; and if it has the true structure, its errors over their std."""
    model = fit.model
    owners = np.repeat(np.arange(len(model.poles)), model.multiplicities)
    if len(owners) != len(truth.poles):
        return False, []
    distances = abs(model.poles[owners, None] - truth.poles)
    poles = truth.poles[scipy.optimize.linear_sum_assignment(distances**2)[1]]
    errors, is_pair = model.poles[owners] - poles, model.poles.imag[owners] != 0
    real = owners - (model.poles.imag[owners] < 0)
    std = np.array([fit.std[real], is_pair * fit.std[real + is_pair]])
    parts = abs(np.array([errors.real, errors.imag]))
    poles_hold = (parts <= 4 * std + fit.resolution[owners]).all()

    response = model.impulse(np.arange(len(truth.exact)))[truth.start :, :, 0]
    noises = (truth.measured - truth.exact)[truth.start :]
    misses = np.where(np.isnan(noises), np.nan, response - truth.exact[truth.start :])
    response_holds = (np.nansum(misses**2, axis=0) <= 2 * np.nansum(noises**2, axis=0)).all()

    is_same = np.array_equal(owners[:, None] == owners, poles[:, None] == poles)
    counted = (std > 0) & (real == owners) & (np.diff(owners, prepend=-1) > 0) & is_same
    return bool(poles_hold and response_holds), list(parts[counted] / std[counted])


def outcomes(kinds: Iterable[str] = KINDS, seeds: Iterable[int] = range(SEEDS)) -> Table:
    table = Table("realize-outcomes", ["Flaw", *OUTCOMES, "Within 2 std"])
    total: Counter[str] = Counter()
    all_errors = []
    for kind in kinds:
        counts: Counter[str] = Counter()
        errors = []
        for seed in seeds:
            truth = case(kind, seed)
            fit = ps.realize_impulse(truth.measured, dt=1)
            is_right, scaled = judge(fit, truth)
            counts[OUTCOMES[bool(fit.findings) if is_right else 3 - bool(fit.findings)]] += 1
            errors += scaled
        table.add(kind, *(counts[each] for each in OUTCOMES), f"{np.mean(np.less(errors, 2)):.0%}")
        total, all_errors = total + counts, all_errors + errors
    silent, covered = total[OUTCOMES[3]], float(np.mean(np.less(all_errors, 2)))
    table.add(
        "all",
        *(total[each] for each in OUTCOMES[:3]),
        table.verdict(f"{silent} (target under 1%)", silent < 0.01 * total.total()),
        table.verdict(f"{covered:.0%} (target 93%)", covered >= 0.93),
    )
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    report(multiplicities(), outcomes())
