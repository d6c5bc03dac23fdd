"""Locate a wheeled robot from its odometry and a camera that now and then misreads a landmark.

python examples/robot_landmarks.py [DATA_FOLDER] [--plot FILE.png]

The log is robot 3 in set 6 of the UTIAS multi-robot data (Leung, Halpern, Barfoot and Liu, 2011),
in DATA_FOLDER/mrclam6. Without it, a run is simulated. To take such readings one at a time as they
arrive, see "Several sensors" in docs/nonlinear.md.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import pysysid as ps


def drive(x: np.ndarray, u: np.ndarray) -> list[float]:
    """The rate of position and heading, from speed and turn rate."""
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def sighting(x: np.ndarray, u: np.ndarray) -> list[float]:
    """The range and bearing of the landmark whose position ends `u`."""
    east, north = u[-2:] - x[:2]
    return [np.hypot(east, north), np.arctan2(north, east) - x[2]]


Q, R = [1e-4, 1e-4, 1e-3], [0.2**2, 0.02**2]
ROBOT = ps.NonlinearModel(
    drive, sighting, n_states=3, n_inputs=4, dt=0, Q=Q, R=R, angles=[1], substeps=1
)


def read(folder: Path) -> tuple[np.ndarray, ...]:
    """Odometry (t, speed, turn rate), sightings (t, range, bearing, x, y) and the true poses."""
    names = ("Odometry", "Measurement", "Groundtruth")
    odometry, seen, truth = (np.loadtxt(folder / f"Robot3_{name}.dat") for name in names)
    barcodes = dict(np.loadtxt(folder / "Barcodes.dat"))
    places = {barcodes[row[0]]: row[1:3] for row in np.loadtxt(folder / "Landmark_Groundtruth.dat")}
    sightings = [[t, *y, *places[code]] for t, code, *y in seen if code in places]
    return odometry, np.array(sightings), truth


def simulate() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.01, 0.09, 6000))
    u = np.column_stack([np.full(len(t), 0.1), 0.05 + 0.1 * np.sin(t / 7)])
    places = rng.choice([(x, y) for x in (-5, -2, 2, 5) for y in (-5, 5)], len(t))
    poses, rows = ROBOT.simulate_states(np.c_[u, places], [0, -2, 0], t=t), np.arange(5, len(t), 10)
    y = ROBOT.h(poses, np.c_[u, places])[rows] + np.sqrt(R) * rng.standard_normal((len(rows), 2))
    places = places[rows]
    places[rng.random(len(rows)) < 0.02] *= -1
    odometry = u + [0.04, 0.14] * rng.standard_normal(u.shape)
    return np.c_[t, odometry], np.c_[t[rows], y, places], np.c_[t, poses]


def merged(odometry: np.ndarray, sightings: np.ndarray) -> ps.Record:
    """A row for each event. Its inputs are the odometry that holds, and a landmark."""
    t = np.r_[sightings[:, 0], odometry[:, 0]]
    held = odometry[np.searchsorted(odometry[1:, 0], t, "right"), 1:]
    unseen = np.tile([np.nan, np.nan, *sightings[0, 3:]], (len(odometry), 1))
    rows, order = np.r_[sightings[:, 1:], unseen], np.argsort(t, kind="stable")
    return ps.Record(rows[order, :2], np.c_[held, rows[:, 2:]][order], t=t[order])


def locate(log: ps.Record, x0: np.ndarray, gate: float | None) -> np.ndarray:
    return ps.ExtendedKalmanFilter(ROBOT, x0, 1e-4, gate=gate).filter(log, keep="means").x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("PYSYSID_DATA", "."))
    parser.add_argument("--plot", metavar="FILE.png")
    arguments = parser.parse_args()
    folder = Path(arguments.folder, "mrclam6")
    print("The UTIAS log" if folder.is_dir() else f"{folder} is absent, so the run is simulated")
    odometry, sightings, truth = read(folder) if folder.is_dir() else simulate()

    log = merged(odometry, sightings)
    true = np.column_stack([np.interp(log.t, truth[:, 0], column) for column in truth.T[1:]])
    gates = {"no gate": None, "gate=4": 4}
    paths = {label: locate(log, true[0], gate) for label, gate in gates.items()}
    errors = {label: np.hypot(*(path - true)[:, :2].T) for label, path in paths.items()}
    for label, error in errors.items():
        print(f"{label:8} RMS error {np.sqrt(np.mean(error**2)):.3f} m")

    if arguments.plot:
        import matplotlib.pyplot as plt

        figure, (plan, chart) = plt.subplots(
            1, 2, figsize=(10, 4.5), width_ratios=[2, 3], layout="constrained"
        )
        plan.plot(*true.T[:2], color="0.75", linewidth=3, label="true")
        for (label, path), color in zip(paths.items(), ("#D55E00", "#0072B2"), strict=True):
            plan.plot(*path.T[:2], color=color, linewidth=0.8, label=label)
            chart.plot(log.t - log.t[0], errors[label], color=color, linewidth=0.8)
        plan.plot(*np.unique(sightings[:, 3:], axis=0).T, "k^", markersize=4, label="landmarks")
        plan.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        chart.set(xlabel="time (s)", ylabel="error in position (m)")
        chart.legend(*plan.get_legend_handles_labels())
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
