"""The extended, second-order and unscented filters beside dynamax and filterpy."""

import time
from collections.abc import Callable
from typing import Any

from harness import Table, race, report  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax
from filterpy import kalman as filterpy

import pysysid as ps

STEPS, FILTERPY_STEPS = 20_000, 500
DT, GRAVITY = 0.0125, 9.81
Q = 0.01 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]) + 1e-6 * np.eye(2)
R = np.array([[0.09]])
X0, P0 = np.array([1.4, 0.0]), 0.1 * np.eye(2)


def swing(x: Any, u: Any = None, xp: Any = np) -> Any:
    speed = x[1] - DT * (GRAVITY * xp.sin(x[0]) + 0.02 * x[1])
    return xp.array([x[0] + DT * speed, speed])


def sensor(x: Any, u: Any = None, xp: Any = np) -> Any:
    return xp.array([xp.sin(x[0])])


def quadrotor(x: Any, u: Any) -> Any:
    """Position, velocity, Euler angles and body rates; thrust and three torques."""
    velocity, (roll, pitch, yaw), rates = x[3:6], x[6:9], x[9:]
    (sr, sp, sy), (cr, cp, cy) = np.sin([roll, pitch, yaw]), np.cos([roll, pitch, yaw])
    up = np.array([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp])
    turning = np.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
    inertia = np.array([0.01, 0.012, 0.02])
    drag = 0.1 * np.linalg.norm(velocity) * velocity
    spin = (u[1:] - np.cross(rates, inertia * rates)) / inertia
    return np.concatenate([velocity, u[0] * up - drag - [0, 0, GRAVITY], turning @ rates, spin])


def quadrotor_by_hand(x: Any, u: Any) -> Any:
    k1 = quadrotor(x, u)
    k2 = quadrotor(x + DT / 2 * k1, u)
    k3 = quadrotor(x + DT / 2 * k2, u)
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + quadrotor(x + DT * k3, u))


def pendulum_record() -> np.ndarray:
    rng = np.random.default_rng(0)
    x, y = X0, np.empty((STEPS, 1))
    for k, w in enumerate(rng.multivariate_normal([0, 0], Q, STEPS)):
        y[k], x = sensor(x), swing(x) + w
    return y + 0.3 * rng.standard_normal(y.shape)


def dynamax_filters(y: np.ndarray) -> dict[str, Callable[[], Any]]:
    parameters = dynamax.ParamsNLGSSM(
        initial_mean=X0,
        initial_covariance=P0,
        dynamics_function=lambda x: swing(x, xp=jnp),
        dynamics_covariance=Q,
        emission_function=lambda x: sensor(x, xp=jnp),
        emission_covariance=R,
    )
    points = dynamax.UKFHyperParams(alpha=1.0, beta=2, kappa=0)
    extended = jax.jit(lambda y: dynamax.extended_kalman_filter(parameters, y))
    unscented = jax.jit(lambda y: dynamax.unscented_kalman_filter(parameters, y, points))
    data = jnp.asarray(y)
    return {
        "extended": lambda: jax.block_until_ready(extended(data)).filtered_means,
        "unscented": lambda: jax.block_until_ready(unscented(data)).filtered_means,
    }


def filterpy_extended(y: np.ndarray) -> np.ndarray:
    peer = filterpy.ExtendedKalmanFilter(2, 1)
    peer.x, peer.P, peer.Q, peer.R = X0, P0, Q, R
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x))
    means = []
    for row in y:
        peer.update(row, lambda x: np.array([[np.cos(x[0]), 0.0]]), sensor)
        means.append(peer.x)
        a, b = -DT * GRAVITY * np.cos(peer.x[0]), 1 - 0.02 * DT
        peer.F = np.array([[1 + DT * a, DT * b], [a, b]])
        peer.predict()
    return np.array(means)


def filterpy_unscented(y: np.ndarray) -> np.ndarray:
    points = filterpy.MerweScaledSigmaPoints(2, alpha=1.0, beta=2.0, kappa=0.0)
    peer = filterpy.UnscentedKalmanFilter(2, 1, DT, sensor, swing, points)
    peer.x, peer.P, peer.Q, peer.R = X0, P0, Q, R
    means = []
    for row in y:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(row)
        means.append(peer.x)
        peer.predict()
    return np.array(means)


def pendulum_table() -> Table:
    y = pendulum_record()
    model = ps.NonlinearModel(swing, sensor, n_states=2, dt=DT, Q=Q, R=R)
    ours = {
        "extended": ps.ExtendedKalmanFilter(model, X0, P0),
        "second-order": ps.SecondOrderFilter(model, X0, P0),
        "unscented": ps.UnscentedKalmanFilter(model, X0, P0),
    }
    jitted = dynamax_filters(y)
    plain = {"extended": filterpy_extended, "unscented": filterpy_unscented}
    short = y[:FILTERPY_STEPS]
    for name in jitted:
        # dynamax adds 1e-9 to the diagonal of what it inverts.
        np.testing.assert_allclose(ours[name].filter(y).x, jitted[name](), atol=1e-6)
        np.testing.assert_allclose(ours[name].filter(short).x, plain[name](short), atol=1e-10)

    seconds = race(
        {name: lambda f=f: f.filter(y) for name, f in ours.items()}
        | {f"dynamax {name}": run for name, run in jitted.items()}
        | {f"filterpy {name}": lambda run=run: run(short) for name, run in plain.items()},
        rounds=15,
    )
    header = ["Filter", "pysysid, ns a step", "dynamax", "filterpy", "Over dynamax"]
    table = Table("nonlinear-pendulum", header)
    for name, peer, target in [
        ("extended", "extended", 10),
        ("second-order", "extended", 5),
        ("unscented", "unscented", 10),
    ]:
        mine, theirs = seconds[name], seconds[f"dynamax {peer}"]
        table.add(
            name if name == peer else f"{name} (peers: {peer})",
            *(1e9 * t / STEPS for t in (mine, theirs)),
            1e9 * seconds[f"filterpy {peer}"] / FILTERPY_STEPS,
            table.ratio(theirs / mine, target),
        )
    return table


def quadrotor_table() -> Table:
    table = Table("nonlinear-quadrotor", ["Runge-Kutta", "Filter", "Build, s", "Step, us"])
    settings: Any = {"n_states": 12, "n_inputs": 4, "dt": DT, "Q": 1e-6, "R": 1e-2}
    rng = np.random.default_rng(0)
    y, u = 0.1 * rng.standard_normal((200, 6)), np.tile([GRAVITY, 0, 0, 0], (200, 1))
    for label, f, options in [
        ("4 substeps, by the model", quadrotor, {"continuous": True}),
        ("1 step, written out in f", quadrotor_by_hand, {}),
    ]:
        for kind in (ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter):
            start = time.perf_counter()
            model = ps.NonlinearModel(f, lambda x, u: x[[0, 1, 2, 6, 7, 8]], **settings, **options)
            flt = kind(model, np.full(12, 0.01), 1e-2)
            build = time.perf_counter() - start
            step = race({"": lambda flt=flt: flt.filter(y, u)})[""] / len(y)
            built = table.verdict(f"{build:.2g} (target 2)", build < 2)
            table.add(label, kind.__name__, built, 1e6 * step)
    return table


if __name__ == "__main__":
    report(pendulum_table(), quadrotor_table())
