"""Exports with sensors, a gate, noises for one call and an uneven clock, beside Python."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.c_exports import CC, STRICT, linear, needs_compiler, run
from support.nonlinear_models import pendulum_model

import pysysid as ps

pytestmark = needs_compiler


class Export:
    """Calls an export by its verbs: arrays become pointers, and a float stays a number."""

    def __init__(self, source, folder, **options):
        ps.export_c(source, folder, name="f", **options)
        (folder / "own.c").write_text('#include "f.h"\nf_t memory;\n')
        run(*CC, *STRICT, "-shared", "-fPIC", "f.c", "own.c", "-lm", "-o", "f.so", cwd=folder)
        self.library, self.n = ctypes.CDLL(str(folder / "f.so")), source.model.n_states
        assert self("init") == 0

    def __call__(self, verb, *values):
        passed = [
            ctypes.c_double(v)
            if isinstance(v, float)
            else v
            if v is None
            else np.array(v, copy=None).ctypes
            for v in values
        ]
        memory = ctypes.byref(ctypes.c_char.in_dll(self.library, "memory"))
        return getattr(self.library, f"f_{verb}")(memory, *passed)

    def assert_is(self, f, *, corrected):
        p = len(f.innovation)
        x, P, loglik = np.empty(self.n), np.empty((self.n, self.n)), np.empty(1)
        assert self("estimate", x, P, loglik) == 0
        assert_allclose([*x, *P.flat, *loglik], [*f.x, *f.P.flat, f.loglik], rtol=1e-9, atol=1e-12)
        if corrected:
            innovation, cov, flags = np.empty(p), np.empty((p, p)), np.empty(p, np.intc)
            assert self("innovation", innovation, cov) == self("rejected", flags) == 0
            assert_allclose(
                [*innovation, *cov.flat], [*f.innovation, *f.innovation_cov.flat], 1e-9, 1e-12
            )
            assert flags.tolist() == f.rejected.tolist()


def drive(x, u):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def sighting(x, landmark):
    east, north = landmark - x[:2]
    return [np.hypot(east, north), np.arctan2(north, east) - x[2]]


ROBOT = ps.NonlinearModel(drive, lambda x, u: x[2], n_states=3, n_inputs=2, dt=0, Q=1e-3, R=0.01)
FULL = ROBOT.replace(
    Q=lambda x, u: 1e-3 * (1 + u[0] ** 2),
    R=lambda x, u: 0.01 + 1e-3 * u[1] ** 2,
    input_cov=[1e-3, 1e-2],
    bounds=[(None, 0.9), None, None],
    normalize=lambda x: [x[0], x[1], (x[2] + np.pi) % (2 * np.pi) - np.pi],
    angles=[0],
)
SENSORS = {
    "camera": ps.Sensor(
        sighting, n_states=3, n_inputs=2, R=lambda x, u: [1e-3 * u @ u, 1e-3], angles=[1]
    ),
    "beacons": ps.Sensor(lambda x, u: np.hypot(x[0] - np.arange(5), x[1] - 9), n_states=3, R=0.04),
}


@pytest.mark.parametrize(
    ("kind", "model", "iterations"),
    [(ps.ExtendedKalmanFilter, ROBOT.replace(substeps=1), 1), (ps.UnscentedKalmanFilter, FULL, 2)],
)
def test_two_sensors_a_gate_and_uneven_dt(kind, model, iterations, tmp_path):
    rng, f = np.random.default_rng(0), kind(model, [0, 0, 0], 1, gate=4, iterations=iterations)
    c = Export(f, tmp_path, sensors=SENSORS)
    f.x, f.P = truth, _ = np.array([0.1, -0.1, 0.0]), 0.1 * np.eye(3)
    assert c("set", f.x, f.P) == 0
    rejections = 0
    for _ in range(200):
        u, dt = np.array([0.5, 0.5]) + 0.1 * rng.normal(size=2), rng.uniform(0, 0.2)
        truth = ROBOT.simulate_states([u, u], truth, dt=dt)[1]
        f.predict(u, dt=dt)
        assert c("predict", u, dt) == 0
        label = rng.choice(list(SENSORS))
        sensor, data = SENSORS[label], rng.uniform(4, 6, SENSORS[label].n_inputs)
        y = sensor.h(truth, data) + rng.choice(
            [0.03, 5, np.nan], sensor.n_outputs, p=[0.9, 0.05, 0.05]
        )
        R = 0.1 * np.eye(len(y)) if rng.random() < 0.2 else None
        f.correct(y, data, sensor=sensor, R=R)
        assert c(f"correct_{label}", y, data, R) == 0
        c.assert_is(f, corrected=True)
        rejections += f.rejected.sum()
        if rng.random() < 0.2:
            f.step(truth[2:], u, dt=0.001)
            assert c("step", truth[2:], u, 0.001, None) == 0
            c.assert_is(f, corrected=True)
    assert 20 < rejections < 120


@pytest.mark.parametrize(
    "make",
    [
        lambda: ps.KalmanFilter(linear(2, 1, 1), gate=3, P0=1),
        lambda: ps.KalmanFilter(linear(2, 1, 1).replace(dt=0, input_cov=0.1), gate=3, P0=1),
        lambda: ps.SecondOrderFilter(pendulum_model(), [0.3, 0], 1, gate=3),
        lambda: ps.HermiteFilter(pendulum_model(h=lambda x, u: x[0]), [0.3, 0], 0.1, gate=3),
    ],
    ids=["kalman", "continuous", "second", "hermite"],
)
def test_every_export_has_the_verbs_of_its_filter(make, tmp_path):
    f, u, y = make(), np.array([0.5]), np.array([0.2])
    c, dt = Export(f, tmp_path), [] if f.model.dt else [0.3]
    timing, x, P = dict(zip(["dt"], dt, strict=False)), np.array([0.1, 0.2]), np.diag([0.2, 0.1])
    calls = [
        (lambda: f.step(y, u, **timing), "step", y, u, *dt, None),
        (lambda: setattr(f, "x", x), "set", x, None),
        (lambda: f.correct(500 * y, u), "correct", 500 * y, u),
        (lambda: setattr(f, "P", P), "set", None, P),
        (lambda: f.predict(u, **timing), "predict", u, *dt),
        (lambda: f.correct(y, u, R=0.2), "correct_with", y, u, P),
        (lambda: f.predict(u, Q=P, **timing), "predict_with", u, *dt, P),
    ]
    assert c("correct_with", y, u, -P) == c("predict_with", u, *dt, -P) == 3
    assert [c("set", x, -P), c("set", np.nan * x, P)] == [3, 2]
    assert not dt or c("predict", u, -1.0) == 2
    for call, verb, *values in calls * 2:
        call()
        assert c(verb, *values) == 0
        c.assert_is(f, corrected=verb.startswith(("correct", "step")))


@pytest.mark.filterwarnings("ignore:a Hermite series cannot hold")
@pytest.mark.parametrize("timed", [True, False])
def test_a_hermite_filter_with_any_likelihood(timed, tmp_path):
    prior = ps.HermiteDensity([0, 0, 0], 0.05, {(3, 0, 0): 0.02})
    if timed:
        options = {"measurement_noise": ps.StudentT(3, 0.1)}
        model, dt = ROBOT.replace(h=lambda x, u: np.sin(x[2]), substeps=1), [0.1]
    else:
        options = {"process_noise": ps.StudentT(5, [0.02, 0.02, 0.03])}
        model, dt = ROBOT.discretize(0.1).replace(R=lambda x, u: 0.01 * np.exp(x[0])), []
    f, u = ps.HermiteFilter(model, prior, gate=9, nodes=6, **options), np.array([0.5, 0.5])
    timing, y = dict(zip(["dt"], dt, strict=False)), np.array([0.1])
    f.step(y, u, **timing)
    c, reasons = Export(f, tmp_path, sensors=SENSORS), np.zeros(1, np.intc)
    for label, error in (("camera", 0.0), ("beacons", 0.1), ("beacons", 1.6)):
        sensor, data = SENSORS[label], np.full(SENSORS[label].n_inputs, 5.0)
        reading = sensor.h(f.x, data) + error
        f.correct(reading, data, sensor=sensor)
        assert c(f"correct_{label}", reading, data, None) == c("flagged", reasons) == 0
        assert reasons.any() == f.flagged == (error > 1 and timed)  # heavy tails explain a jump
        c.assert_is(f, corrected=True)
        f.step(y, u, **timing)
        assert c("step", y, u, *dt, None) == 0
        c.assert_is(f, corrected=True)


def test_a_linear_model_with_a_sensor(tmp_path):
    f = ps.ExtendedKalmanFilter(linear(3, 1, 1).replace(input_cov=0.1), [1, 0, 0], 1, gate=4)
    f.step(1.0, 0.0)
    c, y, u = Export(f, tmp_path, sensors=SENSORS), np.array([5.0, 0.9]), np.array([3.0, 4.0])
    f.predict(3.0)
    f.correct(y, u, sensor=SENSORS["camera"])
    assert c("predict", u) == c("correct_camera", y, u, None) == 0
    c.assert_is(f, corrected=True)


@pytest.mark.parametrize(
    ("source", "sensors", "error", "message"),
    [
        (ROBOT, list(SENSORS.values()), TypeError, "sensors must be a dict"),
        (ROBOT, {"a b": SENSORS["camera"]}, ValueError, "a sensor's name must be"),
        (ROBOT, {"with": SENSORS["camera"]}, ValueError, "a sensor's name must be"),
        (
            ROBOT,
            {"a": ps.Sensor(sighting, n_states=3, n_inputs=2, R=1, trace=False)},
            ValueError,
            "traced",
        ),
        (linear(2, 1, 1), SENSORS, ValueError, "must be for 2 states"),
        (linear(3, 1, 1, coupled=True), SENSORS, ValueError, "independent noises"),
    ],
)
def test_bad_sensors(source, sensors, error, message, tmp_path):
    f = ps.ExtendedKalmanFilter(source, np.zeros(source.n_states), 1)
    with pytest.raises(error, match=message):
        ps.export_c(f, tmp_path, name="f", sensors=sensors)
    assert not any(tmp_path.iterdir())
