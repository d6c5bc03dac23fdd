"""A robot's log of odometry and landmarks, through the extended filter and a NumPy loop."""

import runpy

from harness import DATA, ROOT, Table, race, report  # isort: skip

import numpy as np

import pysysid as ps

example = runpy.run_path(str(ROOT / "examples" / "robot_landmarks.py"))
ROBOT, CAMERA, GATE = example["ROBOT"], example["CAMERA"], 4


def merged(odometry: np.ndarray, sightings: np.ndarray) -> ps.Record:
    """A row for each event. The inputs are the odometry that holds, and the landmark in view."""
    t = np.concatenate([sightings[:, 0], odometry[:, 0]])
    held = odometry[np.searchsorted(odometry[:, 0], t, "right") - 1, 1:]
    nothing = np.tile([np.nan, np.nan, 1e3, 1e3], (len(odometry), 1))
    rows, order = np.vstack([sightings[:, 1:], nothing]), np.argsort(t, kind="stable")
    return ps.Record(rows[order, :2], np.c_[held, rows[:, 2:]][order], t=t[order])


def numpy_loop(record: ps.Record, x: np.ndarray) -> np.ndarray:
    """The textbook filter, with Jacobians by hand and one midpoint step for each interval."""
    P, Q, R, poses = 1e-4 * np.eye(3), ROBOT.Q, CAMERA.R, []
    intervals = np.diff(record.t, append=record.t[-1])
    for y, (speed, turn, *landmark), dt in zip(record.y, record.u, intervals, strict=True):
        if not np.isnan(y[0]):
            east, north = landmark - x[:2]
            r = np.hypot(east, north)
            H = np.array([[-east / r, -north / r, 0], [north / r**2, -east / r**2, -1]])
            v, S = y - [r, np.arctan2(north, east) - x[2]], H @ P @ H.T + R
            v[1] = (v[1] + np.pi) % (2 * np.pi) - np.pi
            used = abs(v) <= GATE * np.sqrt(S.diagonal())
            K = P @ H[used].T @ np.linalg.inv(S[used][:, used])
            x, P = x + K @ v[used], P - K @ H[used] @ P
        poses.append(x)
        heading = x[2] + turn * dt / 2
        move = dt * np.array([speed * np.cos(heading), speed * np.sin(heading), turn])
        F = np.array([[1, 0, -move[1]], [0, 1, move[0]], [0, 0, 1]])
        x, P = x + move, F @ P @ F.T + Q * dt
    return np.array(poses)


def midpoint(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The loop's own step, for a discrete model whose last input is the interval."""
    return x + u[4] * np.array(example["drive"]([*x[:2], x[2] + u[1] * u[4] / 2], u))


def robot_table() -> Table:
    folder = DATA / "mrclam6"
    odometry, sightings, truth = (
        example["read"](folder) if folder.is_dir() else example["simulate"]()
    )
    record, x0 = (
        merged(odometry, sightings),
        truth[np.searchsorted(truth[:, 0], odometry[0, 0]), 1:],
    )
    camera = {"h": lambda x, u: example["sighting"](x, u[2:4]), "R": CAMERA.R, "angles": [1]}
    continuous = ROBOT.replace(f=example["drive"], n_inputs=4, **camera)
    discrete = ps.NonlinearModel(
        midpoint, n_states=3, n_inputs=5, dt=1, Q=lambda x, u: u[4] * ROBOT.Q.diagonal(), **camera
    )
    exact, same = (ps.ExtendedKalmanFilter(m, x0, 1e-4, gate=GATE) for m in (continuous, discrete))
    u = np.c_[record.u, np.diff(record.t, append=record.t[-1])]
    runs = {
        "NumPy loop": lambda: numpy_loop(record, x0),
        "`filter`, the loop's step": lambda: same.filter(record.y, u, keep="means").x,
        "`filter`, Runge-Kutta": lambda: exact.filter(record, keep="means").x,
        "`predict` and `correct`, Runge-Kutta": lambda: example["locate"](
            odometry, sightings, x0, GATE
        ),
    }
    expected, *found = (run() for run in runs.values())
    np.testing.assert_allclose(found[0], expected, atol=1e-8)
    np.testing.assert_allclose(found[1], expected, atol=0.01)
    np.testing.assert_allclose(found[2], found[1][np.isnan(record.y[:, 0])], atol=1e-8)

    seconds, table = race(runs), Table("nonlinear-robot", ["Run", "ms", "Over NumPy"])
    for (name, time), target in zip(seconds.items(), (None, 20, None, None), strict=True):
        ratio = seconds["NumPy loop"] / time
        table.add(name, 1e3 * time, table.ratio(ratio, target) if target else f"{ratio:.3g}x")
    return table


if __name__ == "__main__":
    report(robot_table())
