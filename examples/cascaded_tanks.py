"""Fit a grey-box model of two water tanks that overflow, and test it on a second record.

A pump fills the upper tank, which drains into the lower one, whose level is measured in volts.
The data are the cascaded tanks benchmark of Schoukens and Noel (2017), and are not distributed
with pysysid. Name the folder that holds cascaded_tanks/dataBenchmark.csv:

    python examples/cascaded_tanks.py [FOLDER] [--plot FILE.png]

FOLDER defaults to $PYSYSID_DATA. The structure, the starting values, the parameters and the
initial levels all come from the estimation record alone.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import pysysid as ps

DT = 4.0  # seconds
FULL = 10.0  # the level, in volts, at which a tank overflows
# Validation RMSE in volts, as reported by Forgione and Piga (2021).
PUBLISHED = {"best linear model": 0.75, "grey box with overflow": 0.18}

# name: (starting value, lower bound, upper bound).
PARAMETERS = {
    "pump gain": (0.03, 0, None),
    "upper outflow": (0.1, 0, None),
    "lower inflow": (0.2, 0, None),
    "lower outflow": (0.2, 0, None),
    "lower exponent": (0.2, 0, 2),
    "reading when empty": (2.0, None, None),
    "overflow gain": (1.0, 0, None),
    "first upper level": (7.0, 0, FULL),
    "first lower level": (5.0, 0, FULL),
}


def tanks(theta: np.ndarray) -> ps.NonlinearModel:
    pump, upper_out, lower_in, lower_out, lower_power, empty, spill = theta[:-2]

    def flow(level: float, power: float) -> float:
        return np.maximum(level / FULL, 1e-6) ** power

    def f(x: np.ndarray, u: np.ndarray) -> list[float]:
        # The states are the two levels, and the last input: the pump acts one sample late.
        # Torricelli's square root; only the measured tank can reveal an exponent of its own.
        between = flow(x[0], 0.5)
        upper = x[0] + DT * (pump * x[2] - upper_out * between)
        lower = x[1] + DT * (lower_in * between - lower_out * flow(x[1] - empty, lower_power))
        overflow = np.maximum(upper - FULL, 0.0)
        return [upper - overflow, np.minimum(lower + spill * overflow, FULL), u[0]]

    return ps.NonlinearModel(f, lambda x, u: [x[1]], n_states=3, n_inputs=1, dt=DT, Q=0, R=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("PYSYSID_DATA", "."))
    parser.add_argument("--plot", metavar="FILE.png", help="draw the validation record")
    arguments = parser.parse_args()
    path = Path(arguments.folder, "cascaded_tanks", "dataBenchmark.csv")
    if not path.is_file():
        parser.error(f"{path} does not exist: name the data folder, or set PYSYSID_DATA")
    estimation = ps.read_csv(path, outputs=["yEst"], inputs=["uEst"], dt=DT)
    validation = ps.read_csv(path, outputs=["yVal"], inputs=["uVal"], dt=DT)

    fit = ps.fit_parameters(
        tanks,
        [start for start, _, _ in PARAMETERS.values()],
        estimation,
        bounds=[(low, high) for _, low, high in PARAMETERS.values()],
        names=list(PARAMETERS),
        x0=lambda theta: [*theta[-2:], estimation.u[0, 0]],
        focus="simulation",
    )
    print(fit.summary())

    fitted, tested = (ps.compare(fit.model, each, x0=fit.x0) for each in (estimation, validation))
    rows = {"estimation record": fitted.rmse[0], "validation record": tested.rmse[0]}
    rows |= {f"published, {name}": rmse for name, rmse in PUBLISHED.items()}
    print("\nSimulation RMSE in volts")
    for label, rmse in rows.items():
        print(f"  {label:35}{rmse:.3g}")
    if arguments.plot:
        tested.plot(title="Cascaded tanks: validation record").savefig(arguments.plot)


if __name__ == "__main__":
    main()
