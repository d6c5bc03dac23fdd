"""Track a turning bicycle with a lidar and a radar, through false returns.

python examples/lidar_radar.py [DATA_FOLDER] [--plot FILE.png]

The log is Udacity's, in DATA_FOLDER/lidar_radar. Without it, a like one is simulated.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import pysysid as ps

LIMITS = [0.09, 0.10, 0.40, 0.30]  # Udacity's, on the RMS errors of x, y, vx and vy
Log = list[tuple[float, ps.Sensor, np.ndarray]]


def turning(x: np.ndarray, u: np.ndarray) -> list[float]:
    """The rate of position, speed, heading and turn rate."""
    return [x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), 0, x[4], 0]


def echo(x: np.ndarray, u: np.ndarray) -> list[float]:
    """Range, bearing and range rate."""
    bearing = np.arctan2(x[1], x[0])
    return [np.hypot(x[0], x[1]), bearing, x[2] * np.cos(x[3] - bearing)]


LIDAR = ps.Sensor(lambda x, u: x[:2], n_states=5, R=0.15**2)
RADAR = ps.Sensor(echo, n_states=5, R=[0.3**2, 0.03**2, 0.3**2], angles=[1])
BICYCLE = ps.NonlinearModel(turning, echo, n_states=5, dt=0, Q=[0, 0, 0.03, 0, 0.015], R=RADAR.R)


def read(path: Path) -> tuple[Log, np.ndarray]:
    """Each reading with its time and sensor, and the true x, y, vx and vy."""
    log, truth = [], []
    for kind, *words in map(str.split, path.read_text().splitlines()):
        sensor, numbers = LIDAR if kind == "L" else RADAR, np.array(words, float)
        y, (microseconds, *true) = np.split(numbers, [sensor.n_outputs])
        log.append((microseconds / 1e6, sensor, y))
        truth.append(true[:4])
    return log, np.array(truth)


def simulate(rng: np.random.Generator) -> tuple[Log, np.ndarray]:
    t = 0.05 * np.arange(500)
    steered = BICYCLE.replace(f=lambda x, u: [*turning(x, u)[:4], u[0]], n_inputs=1, h=echo, R=1)
    states = steered.simulate_states(0.14 * np.cos(t / 4), [0.6, 0.6, 5.2, 0, 0], t=t)
    log = [
        (time, sensor, rng.multivariate_normal(sensor.h(x), sensor.R))
        for time, sensor, x in zip(t, [LIDAR, RADAR] * 250, states, strict=True)
    ]
    return log, cartesian(states)


def with_clutter(log: Log, rng: np.random.Generator, share: float = 0.03) -> Log:
    """A share of the readings after the first come from something else within 25 m."""
    false = rng.choice(np.arange(1, len(log)), round(share * len(log)), replace=False)
    return [
        (t, sensor, sensor.h([*rng.uniform(-25, 25, 2), 0, 0, 0]) if k in false else y)
        for k, (t, sensor, y) in enumerate(log)
    ]


def cartesian(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x[:, :2], x[:, 2] * np.cos(x[:, 3]), x[:, 2] * np.sin(x[:, 3])])


def track(log: Log, gate: float | None) -> np.ndarray:
    """Start from the first reading, which is the lidar's."""
    now, _, first = log[0]
    P0 = [0.15**2, 0.15**2, 25, 0.5, 0.1]
    ukf = ps.UnscentedKalmanFilter(BICYCLE, [*first, 0, 0, 0], P0, gate=gate)
    states = [ukf.x]
    for t, sensor, y in log[1:]:
        ukf.predict(dt=t - now)
        ukf.correct(y, sensor=sensor)
        states.append(ukf.x)
        now = t
    return cartesian(np.array(states))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("PYSYSID_DATA", "."))
    parser.add_argument("--plot", metavar="FILE.png")
    arguments = parser.parse_args()
    path, rng = Path(arguments.folder, "lidar_radar", "lidar_radar.txt"), np.random.default_rng(0)
    print("Udacity's log" if path.is_file() else f"{path} is absent, so the run is simulated")
    log, truth = read(path) if path.is_file() else simulate(rng)

    cluttered = with_clutter(log, rng)
    tracks = {
        "clean, gate=4": track(log, 4),
        "clutter, no gate": track(cluttered, None),
        "clutter, gate=4": track(cluttered, 4),
    }
    rows = {label: np.sqrt(np.mean((x - truth) ** 2, axis=0)) for label, x in tracks.items()}
    print(f"{'RMS error':18}", *(f"{name:>6}" for name in ("x", "y", "vx", "vy")))
    for label, errors in (rows | {"Udacity's limits": LIMITS}).items():
        print(f"{label:18}", *(f"{error:6.3f}" for error in errors))

    if arguments.plot:
        import matplotlib.pyplot as plt

        figure, plan = plt.subplots(figsize=(7, 5.5), layout="constrained")
        returns = [
            y if sensor is LIDAR else y[0] * np.array([np.cos(y[1]), np.sin(y[1])])
            for _, sensor, y in cluttered
        ]
        plan.plot(*np.transpose(returns), ".", color="0.55", markersize=4, label="returns")
        for label, color in (("clutter, no gate", "#D55E00"), ("clutter, gate=4", "#0072B2")):
            plan.plot(*tracks[label].T[:2], color=color, linewidth=1.2, label=label)
        plan.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        figure.legend(loc="outside upper center", ncols=3)
        figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
