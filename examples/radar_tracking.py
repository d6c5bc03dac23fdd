"""Track a simulated turning aircraft from range and bearing, with each nonlinear filter.

The bearing wraps when the aircraft passes behind the radar, and a tenth of the scans are lost.
"""

import numpy as np

import pysysid as ps


def motion(x: np.ndarray, u: np.ndarray) -> list[float]:
    """The rate of change of position, speed, heading and turn rate."""
    _, _, speed, heading, turn_rate = x
    return [speed * np.cos(heading), speed * np.sin(heading), 0, turn_rate, 0]


def radar(x: np.ndarray, u: np.ndarray) -> list[float]:
    return [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]


def main() -> None:
    noise = np.array([30.0, np.radians(1.5)])
    model = ps.NonlinearModel(
        motion, radar, n_states=5, dt=0, Q=[0, 0, 0.05, 0, 1e-7], R=noise**2, angles=[1]
    ).discretize(2.0)

    rng = np.random.default_rng(0)
    truth = model.simulate_states(x0=[0, 5000, 120, np.pi, 0.02], steps=150)
    y = model.h(truth) + noise * rng.standard_normal((150, 2))
    y[rng.random(150) < 0.1] = np.nan

    def position_error(x: np.ndarray) -> float:
        return np.sqrt(np.mean(np.sum((x - truth)[:, :2] ** 2, axis=1)))

    x0, std0 = [100, 5100, 100, 3, 0], np.array([200, 200, 30, 0.3, 0.03])
    print("Root-mean-square error of position, in metres")
    for kind in (ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter):
        tracker = kind(model, x0, std0**2)
        filtered, smoothed = (position_error(r.x) for r in (tracker.filter(y), tracker.smooth(y)))
        print(f"{kind.__name__:22} filtered {filtered:5.1f}  smoothed {smoothed:5.1f}")


if __name__ == "__main__":
    main()
