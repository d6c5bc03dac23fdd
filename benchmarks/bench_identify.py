"""fit_state_space: speed beside SIPPY and nfoursid, and on long records."""

import subprocess
import sys

from harness import Table, race, report  # isort: split

import numpy as np
import scipy

import pysysid as ps

ORDER = 6


def simulated(samples: int, process_noise: float = 0.0) -> tuple[ps.StateSpace, ps.Record]:
    """A plant with three resonances, two inputs and two outputs, and a noisy record of it."""
    rng = np.random.default_rng(0)
    poles = [0.95 * np.exp(0.2j), 0.9 * np.exp(0.7j), 0.8 * np.exp(1.5j)]
    A = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in poles))
    plant = ps.StateSpace(A, rng.normal(size=(ORDER, 2)), rng.normal(size=(2, ORDER)), dt=1)
    u = rng.normal(size=(samples, 2))
    y = plant.simulate(u) + 0.3 * rng.normal(size=(samples, 2))
    if process_noise:
        disturbed = ps.StateSpace(A, np.eye(ORDER), plant.C, dt=1)
        y += disturbed.simulate(process_noise * rng.normal(size=(samples, ORDER)))
    return plant, ps.Record(y, u, dt=1)


def check_poles(name: str, A: np.ndarray, plant: ps.StateSpace) -> None:
    error = np.abs(np.sort_complex(np.linalg.eigvals(A)) - plant.poles).max()
    if error > 0.01:
        raise SystemExit(f"{name} misses the plant's poles by {error:.3g}")


def race_peers(process_noise: float) -> dict[str, float]:
    """The seconds that each contender takes."""
    import pandas
    from nfoursid.nfoursid import NFourSID
    from sippy_unipi import system_identification

    plant, record = simulated(5000, process_noise)
    frame = pandas.DataFrame(np.hstack([record.y, record.u]), columns=["y1", "y2", "u1", "u2"])

    def sippy() -> np.ndarray:
        y, u = record.y.T.copy(), record.u.T.copy()
        return system_identification(y, u, "N4SID", SS_fixed_order=ORDER).A

    def nfoursid() -> np.ndarray:
        method = NFourSID(frame, ["y1", "y2"], ["u1", "u2"], num_block_rows=20)
        method.subspace_identification()
        return method.system_identification(rank=ORDER)[0].a

    contenders = {
        "refine=False": lambda: ps.fit_state_space(record, ORDER, refine=False).model.A,
        "refine=True": lambda: ps.fit_state_space(record, ORDER).model.A,
        "SIPPY": sippy,
        "nfoursid": nfoursid,
    }
    for name, run in contenders.items():
        check_poles(name, run(), plant)
    slowest = {"nfoursid": contenders.pop("nfoursid")}
    return race(contenders, rounds=7) | race(slowest, rounds=1)


def speed() -> Table:
    table = Table("identify", ["5,000 samples, 2 x 2, order 6", "Noise", "ms", "Over SIPPY N4SID"])
    for noise, level in (("sensor", 0.0), ("sensor and process", 0.3)):
        times = race_peers(level)
        for name, seconds in times.items():
            ratio = times["SIPPY"] / seconds
            cell = table.ratio(ratio, 10) if name == "refine=False" else f"{ratio:.3g}x"
            label = f"`fit_state_space({name})`" if "=" in name else name
            table.add(label, noise, 1e3 * seconds, cell)
    return table


def long_records() -> Table:
    plant, record = simulated(1_000_000)
    tenth = record[:100_000]
    header = ["2 x 2, order 6", "100,000 samples, s", "1,000,000, s", "Ratio", "Peak memory"]
    table = Table("identify-long", header)
    for refine in (False, True):
        check_poles("a long fit", ps.fit_state_space(tenth, ORDER, refine=refine).model.A, plant)
        times = race(
            {
                "short": lambda refine=refine: ps.fit_state_space(tenth, ORDER, refine=refine),
                "long": lambda refine=refine: ps.fit_state_space(record, ORDER, refine=refine),
            },
            rounds=2,
        )
        child = [sys.executable, __file__, "--memory", str(refine)]
        megabytes = float(subprocess.run(child, capture_output=True, check=True).stdout)
        ratio = times["long"] / times["short"]
        table.add(
            f"`refine={refine}`",
            times["short"],
            times["long"],
            table.at_most(ratio, 12),
            table.verdict(f"{megabytes:.0f} MB (under 500)", megabytes < 500),
        )
    return table


def peak_megabytes(refine: bool) -> float:
    """The peak resident size of this process on Linux, with Python and the record counted in."""
    ps.fit_state_space(simulated(1_000_000)[1], ORDER, refine=refine)
    with open("/proc/self/status", encoding="ascii") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-6


if __name__ == "__main__":
    if "--memory" in sys.argv:
        print(peak_megabytes(sys.argv[-1] == "True"))
    else:
        report(speed(), long_records())
