"""Estimate a cell's state of charge on a drive cycle, from a first guess that is far off.

python examples/battery_charge.py [DATA_FOLDER] [--plot FILE.png]

The logs are Kollmeyer's, of a Panasonic 18650PF cell at 25 C, in DATA_FOLDER/battery_drive. A slow
discharge gives the open-circuit voltage, the HWFET cycle two RC pairs, and US06 is the test.
Without them, a cell is simulated.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import scipy.io

import pysysid as ps

# Ohms, seconds, the noise density in each pair, and the variance of the voltage.
START = {"R0": 0.03, "R1": 0.01, "tau1": 10, "R2": 0.02, "tau2": 100, "Q": 1e-6, "R": 1e-5}


def circuit(theta: np.ndarray) -> ps.StateSpace:
    """The voltage over a resistor and two RC pairs, from the charging current."""
    R0, R1, tau1, R2, tau2, Q, R = theta
    A, B = np.diag([-1 / tau1, -1 / tau2]), [R1 / tau1, R2 / tau2]
    return ps.StateSpace(A, B, [[1, 1]], R0, dt=0, Q=Q, R=R)


def cell(table: np.ndarray, capacity: float, theta: np.ndarray) -> ps.NonlinearModel:
    """The states are the state of charge and the voltages of the two pairs."""
    rc = circuit(theta)
    return ps.NonlinearModel(
        lambda x, u: [u[0] / (3600 * capacity), *(rc.A @ x[1:] + rc.B @ u)],
        lambda x, u: np.interp(x[0], *table) + x[1] + x[2] + rc.D @ u,
        n_states=3,
        n_inputs=1,
        dt=0,
        Q=[1e-10, *rc.Q.diagonal()],
        R=lambda x, u: 0.02**2 + (0.02 * u[0]) ** 2,  # the circuit is least right under load
        bounds=[(0, 1), None, None],
    )


def read(folder: Path) -> tuple:
    """The voltage table, the capacity in Ah, and each cycle's record and true state of charge."""
    slow, *cycles = (
        scipy.io.loadmat(folder / f"{name}.mat", simplify_cells=True)["meas"]
        for name in ("c20_ocv", "hwfet", "us06")
    )
    charge, voltage = (slow[name][slow["Current"] < 0][::-1] for name in ("Ah", "Voltage"))
    capacity, grid = np.ptp(charge), np.linspace(0, 1, 51)
    table = np.array([grid, np.interp(grid, (charge - charge[0]) / capacity, voltage)])
    records = [ps.Record(c["Voltage"], c["Current"], t=c["Time"]) for c in cycles]
    return table, capacity, *zip(records, [1 + c["Ah"] / capacity for c in cycles], strict=True)


def simulate() -> tuple:
    rng, grid, cycles = np.random.default_rng(0), np.linspace(0, 1, 51), []
    table = np.array([grid, 3.3 + 0.6 * grid + 0.3 * grid**2 - 0.8 * np.exp(-25 * grid)])
    plant = cell(table, 3.0, np.array([0.025, 0.012, 6, 0.03, 150, 0, 0]))
    for load in (4.0, 5.0):
        t, current = np.cumsum(rng.uniform(0.8, 1.2, 1500)), rng.normal(-load, load, 100).repeat(15)
        states = plant.simulate_states(current, [1, 0, 0], t=t)
        voltage = plant.h(states, current) + 0.005 * rng.standard_normal((len(t), 1))
        cycles.append((ps.Record(voltage, current, t=t), states[:, 0]))
    return table, 3.0, *cycles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("PYSYSID_DATA", "."))
    parser.add_argument("--plot", metavar="FILE.png")
    arguments = parser.parse_args()
    folder = Path(arguments.folder, "battery_drive")
    print("Kollmeyer's cell" if folder.is_dir() else f"{folder} is absent, so a cell is simulated")
    table, capacity, (known, charge), (test, truth) = (
        read(folder) if folder.is_dir() else simulate()
    )

    # The resistances of a nearly empty cell are far higher, so those samples count as missing.
    excess = np.where(charge > 0.2, known.y[:, 0] - np.interp(charge, *table), np.nan)
    fit = ps.fit_parameters(
        circuit,
        list(START.values()),
        ps.Record(excess, known.u, t=known.t).resample(1.0),
        bounds=[(2 if "tau" in name else 0, None) for name in START],  # none under two samples
        names=list(START),
        x0=[0, 0],
        P0=0,
    )
    print(
        *(f"{name} = {value:.3g}" for name, value in zip(START, fit.parameters, strict=True)),
        sep=", ",
    )
    model = cell(table, capacity, fit.parameters)

    estimates = {}
    for label, each in {"bounded": model, "no bounds": model.replace(bounds=None)}.items():
        for guess in (0.5, 0.4):
            ekf = ps.ExtendedKalmanFilter(each, [guess, 0, 0], [0.3**2, 1e-4, 1e-4])
            estimates[label] = ekf.filter(test, keep="means").x[:, 0]
            error = np.sqrt(np.mean((estimates[label] - truth) ** 2))
            print(f"{label:9} from {guess}: RMS error {error:.2%}")

    if arguments.plot:
        import matplotlib.pyplot as plt

        figure, (top, middle, bottom) = plt.subplots(
            3, figsize=(8, 6), sharex=True, layout="constrained"
        )
        top.plot(test.t, test.y, color="0.4", linewidth=0.5)
        middle.plot(test.t, 100 * truth, color="0.75", linewidth=4, label="counted from full")
        for label, color in (("no bounds", "#D55E00"), ("bounded", "#0072B2")):
            middle.plot(test.t, 100 * estimates[label], color=color, label=f"{label}, from 40%")
        bottom.plot(test.t, 100 * (estimates["bounded"] - truth), color="#0072B2", linewidth=0.8)
        top.set(ylabel="voltage (V)")
        middle.set(ylabel="state of charge (%)")
        middle.legend()
        bottom.set(xlabel="time (s)", ylabel="bounded error (%)")
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
