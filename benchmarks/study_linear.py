"""fit_state_space on seeded plants with the faults of real logs, and on measured records.

python benchmarks/study_linear.py [simulated] [measured] [structures] [--seeds N] [--write]
"""

import sys
import time
import warnings
from collections.abc import Iterator

from harness import DATA, Table, report  # isort: split

import numpy as np
import scipy
from linear_plants import KINDS, SOUND, case

import pysysid as ps

# File, every nth row, inputs, outputs, order, and the best fit of SIPPY 1.0.1's N4SID, MOESP, CVA
# and PARSIM-K when fitted on the first two thirds and on the last two thirds.
MEASURED = [
    ("daisy/dryer.dat", 1, [0], [1], 3, (84.4, 84.8)),
    ("daisy/exchanger.dat", 1, [1], [2], 4, (59.3, 75.8)),
    ("daisy/robot_arm.dat", 1, [0], [1], 6, (97.4, 97.3)),
    ("daisy/glassfurnace.dat", 1, [1, 2, 3], [4, 5, 6, 7, 8, 9], 5, (56.5, 52.9)),
    ("daisy/CD_player_arm.dat", 1, [0, 1], [2, 3], 8, (70.1, 67.2)),
    ("daisy/evaporator.dat", 1, [0, 1, 2], [3, 4, 5], 6, (62.9, 47.0)),
    ("daisy/dryer2.dat", 1, [1, 2, 3], [4, 5, 6], 4, (-35.2, -42.3)),
    ("daisy/powerplant.dat", 1, [1, 2, 3, 4, 5], [6, 7, 8], 4, (-27.7, 1.5)),
    ("daisy/thermic_res_wall.dat", 1, [0, 1], [2], 3, (84.2, 84.2)),
    ("quarter_drone/dados_14_drone.csv", 5, [2], [1], 3, (56.9, 69.2)),
]
# The steel frame's modes by pyOMA, in Hz. Their damping is 0.18% to 0.25%.
FRAME = [1.228, 1.436, 2.100, 4.018, 4.770, 6.682, 7.616, 9.665, 12.166, 12.598, 13.855]
AIRCRAFT = [5.19, 6.62, 7.32, 9.17]
OMEGA = np.geomspace(0.003, 1.0, 8)


def score(fit: ps.Fit, record: ps.Record) -> float:
    return float(ps.compare(fit.model, record).fit.mean())


def coverage(fit: ps.Fit, plant: ps.StateSpace) -> float:
    """How often the true frequency response lies among the middle 95% of sampled models'."""
    models = fit.sample(200, seed=0, undetermined="hold")
    drawn = np.array([model.frequency_response(OMEGA) for model in models]).view(float)
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    truth = np.ascontiguousarray(plant.frequency_response(OMEGA)).view(float)
    return float(np.mean((low <= truth) & (truth <= high)))


def simulated(seeds: int) -> Table:
    header = ["Kind", "Least squares", "Default", "Order chosen", "Right order", "Band", "Findings"]
    table, sound = Table("linear-simulated", [*header, "On a good fit"]), []
    for kind in KINDS:
        rows = []
        for plant, record, fresh in (case(kind, seed) for seed in range(seeds)):
            n = plant.n_states
            fits = [ps.fit_state_space(record, n, disturbance="white")]
            fits += [ps.fit_state_space(record, order) for order in (n, None)]
            _, given, chosen = fits
            rows.append(
                [
                    *(max(score(fit, fresh), 0) for fit in fits),
                    100 * (chosen.order - chosen.drift_states == n),
                    100 * coverage(given, plant) if kind in SOUND else 0,
                    100 * bool(given.findings),
                    100 * (bool(given.findings) and score(given, fresh) > 95),
                ]
            )
        *scores, right, band, findings, false = np.mean(rows, axis=0)
        if kind in SOUND:
            sound += rows
        cells = (
            [f"{right:.0f}%", table.verdict(f"{band:.0f}%", 90 <= round(band) <= 98)]
            if kind in SOUND
            else ["", ""]
        )
        cells += [f"{findings:.0f}%", f"{false:.0f}%"]
        table.add(kind, *(f"{value:.1f}" for value in scores), *cells)
    *scores, right, band, findings, false = np.mean(sound, axis=0)
    cells = [f"{right:.0f}%", f"{band:.0f}%", table.verdict(f"{findings:.1f}%", findings <= 1)]
    table.add(
        f"the first {len(SOUND)}", *(f"{value:.1f}" for value in scores), *cells, f"{false:.1f}%"
    )
    return table


def splits(file: str, nth: int, inputs: list[int], outputs: list[int]) -> Iterator[list[ps.Record]]:
    """The training and held-back parts, forward and reverse, of the standardised record."""
    columns = np.genfromtxt(DATA / file, delimiter="," if file.endswith("csv") else None)
    columns = columns[:, inputs + outputs]
    columns = scipy.stats.zscore(columns[~np.isnan(columns).any(axis=1)][::nth])
    record = ps.Record(columns[:, len(inputs) :], columns[:, : len(inputs)], dt=1)
    length = 2 * len(record) // 3
    yield [record[:length], record[length:]]
    yield [record[-length:], record[:-length]]


def measured() -> Table:
    header = ["Set", "Order", "Best of SIPPY", "Default", "Reversed: best of SIPPY", "Default"]
    table, pairs = Table("linear-measured", header), []
    for file, nth, inputs, outputs, order, peers in MEASURED:
        cells = []
        for peer, (training, held_back) in zip(
            peers, splits(file, nth, inputs, outputs), strict=True
        ):
            fit = ps.fit_state_space(training, order)
            value = score(fit, held_back)
            told = value > peer - 10 or bool(fit.findings)
            cells += [
                f"{peer:.1f}",
                table.verdict(f"{value:.1f}" + " †" * bool(fit.findings), told),
            ]
            pairs.append((peer, value))
        table.add(file.partition("/")[2].partition(".")[0], order, *cells)
    peer, value = np.maximum(pairs, 0).mean(axis=0)
    table.add(
        "mean of all 20", "", f"{peer:.1f}", table.verdict(f"{value:.1f}", value >= 58), "", ""
    )
    return table


def structures() -> Table:
    table = Table(
        "linear-structures", ["Record", "Order", "Modes found", "Held-back fit", "CPU, s"]
    )

    def add(name: str, record: ps.Record, known: list[float], held_back: ps.Record | None) -> None:
        start = time.process_time()
        fit = ps.fit_state_space(record)
        seconds, modes = time.process_time() - start, fit.model.modes()
        # The frame's damping must also be within a factor of two.
        kept = modes.frequency[(abs(np.log(abs(modes.damping) / 0.00212)) < 0.86) | bool(held_back)]
        count = sum(np.any(abs(kept / hz - 1) < 0.01) for hz in known)
        found = table.verdict(f"{count} of {len(known)}", count >= 0.9 * len(known))
        value = score(fit, held_back) if held_back else None
        cell = "" if value is None else table.verdict(f"{value:.1f}", value >= 89.8)
        table.add(name, fit.order, found, cell, seconds)

    frame = np.load(DATA / "oma" / "measurement_1.npy")[:, :5].astype(float)
    add(
        "steel frame, 32 Hz",
        ps.Record(scipy.signal.decimate(frame, 8, axis=0), dt=1 / 32),
        FRAME,
        None,
    )
    path = DATA / "f16" / "F16Data_FullMSine_Level1.csv"
    logged = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(5))
    for factor, columns in ((8, scipy.signal.decimate(logged, 8, axis=0)), (1, logged)):
        record, period = ps.Record(columns[:, 2:], columns[:, 0], dt=factor / 400), 8192 // factor
        add(
            f"F-16, {400 // factor} Hz", record[period : 3 * period], AIRCRAFT, record[8 * period :]
        )
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.IdentificationWarning)
    seeds = int(sys.argv[sys.argv.index("--seeds") + 1]) if "--seeds" in sys.argv else 30
    studies = {
        "simulated": lambda: simulated(seeds),
        "measured": measured,
        "structures": structures,
    }
    chosen = [name for name in studies if name in sys.argv] or [*studies][
        : 3 if DATA.is_dir() else 1
    ]
    report(*(studies[name]() for name in chosen))
