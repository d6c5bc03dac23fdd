"""A robot's log of odometry and landmarks, through the extended filter and a NumPy loop."""

import runpy

from harness import DATA, ROOT, Table, race, report  # isort: skip

import numpy as np

import pysysid as ps

example = runpy.run_path(str(ROOT / "examples" / "robot_landmarks.py"))
ROBOT, GATE = example["ROBOT"], 4
CAMERA = ps.Sensor(example["sighting"], n_states=3, n_inputs=2, R=ROBOT.R, angles=[1])


def numpy_loop(record: ps.Record, x: np.ndarray) -> np.ndarray:
    """The textbook filter, with Jacobians by hand and one midpoint step for each interval."""
    P, Q, R, poses = 1e-4 * np.eye(3), ROBOT.Q, ROBOT.R, []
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


def call_by_call(record: ps.Record, x0: np.ndarray) -> np.ndarray:
    ekf, poses = ps.ExtendedKalmanFilter(ROBOT, x0, 1e-4, gate=GATE), np.empty((len(record.t), 3))
    intervals, seen = np.diff(record.t, append=record.t[-1]), ~np.isnan(record.y[:, 0])
    for k, (u, dt, is_seen) in enumerate(zip(record.u, intervals.tolist(), seen, strict=True)):
        if is_seen:
            ekf.correct(record.y[k], u[2:], sensor=CAMERA)
        poses[k] = ekf.x
        ekf.predict(u, dt=dt)
    return poses


def robot_table() -> Table:
    folder = DATA / "mrclam6"
    odometry, sightings, truth = (
        example["read"](folder) if folder.is_dir() else example["simulate"]()
    )
    record = example["merged"](odometry, sightings)
    x0 = truth[np.searchsorted(truth[:, 0], record.t[0]), 1:]
    runs = {
        "NumPy loop": lambda: numpy_loop(record, x0),
        "`filter`, as in the example": lambda: example["locate"](record, x0, GATE),
        "`predict` and `correct`": lambda: call_by_call(record, x0),
    }
    expected, whole, by_call = (run() for run in runs.values())
    np.testing.assert_allclose(whole, expected, atol=0.01)  # the loop's step is the cruder
    np.testing.assert_allclose(by_call, whole, atol=1e-8)

    seconds, table = race(runs), Table("nonlinear-robot", ["Run", "ms", "Over NumPy"])
    for (name, time), target in zip(seconds.items(), (None, 20, None), strict=True):
        ratio = seconds["NumPy loop"] / time
        table.add(name, 1e3 * time, table.ratio(ratio, target) if target else f"{ratio:.3g}x")
    return table


if __name__ == "__main__":
    report(robot_table())
