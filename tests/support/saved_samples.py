"""An object of every type that can be saved, the mutable ones in mid-run.

Run as a script, it writes into tests/saved/version-N/ the samples that are missing there, and
until that version is released, those whose fields have changed and those named as arguments.
The files of a released version stand for the files that users hold, and are never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np

import pysysid as ps
from pysysid import storage, twod

FOLDER = Path(__file__).parents[1] / "saved"
CURRENT = FOLDER / f"version-{storage.FORMAT_VERSION}"

# Closed forms, since a random generator's stream may change with NumPy.
K = np.arange(600)
U = np.sign(np.sin(0.21 * K + 0.1)) + 0.5 * np.sin(0.0131 * K**2)
Y = ps.TransferFunction([0.2], [1, -0.8], dt=0.1).simulate(U)[:, 0] + 0.02 * np.sin(1.7 * K**2)
PAIRS = np.column_stack([Y, np.roll(Y, 1)])
IMAGE = U[:12].reshape(3, 4)


def linear(**changes):
    model = ps.StateSpace(
        [[0.9, 0.1], [0.0, 0.7]], [[0.0], [1.0]], [[1.0, 0.0]], 0.25, dt=0.1, Q=[0.01, 0.02], R=0.5
    )
    return model.replace(**changes)


def coupled():
    return linear(S=[[0.02], [0.0]], input_cov=0.1, u0=0.5, y0=-1.0)


def pendulum(**changes):
    def rate(x, u):
        return [x[1], u[0] - 2 * np.sin(x[0]) - 0.1 * np.where(x[1] > 0, 1, 2) * x[1]]

    options = {"n_states": 2, "n_inputs": 1, "dt": 0.1, "Q": 1e-2, "R": 0.1, "continuous": True}
    return ps.NonlinearModel(rate, lambda x, u: [x[0]], angles=[0], **options | changes)


def machine():
    """With all that a model may have beside f and h."""
    return pendulum(
        Q=lambda x, u: [0.01, 0.01 * (1 + x[1] ** 2)],
        R=lambda x, u: 0.1 + u[0] ** 2,
        input_cov=0.2,
        bounds=[(-0.1, None), None],
        normalize=lambda x: [x[0], np.tanh(x[1])],
    )


def sensor():
    def h(x, u):
        return [np.hypot(*(u - x)), np.arctan2(*(u - x))]

    return ps.Sensor(h, n_states=2, n_inputs=2, R=lambda x, u: [0.1 * u @ u, 0.01], angles=[1])


def quadratic():
    def f(x, u):
        return [0.8 * x[0] - 0.1 * x[0] ** 2 + 0.2 * u[0]]

    return ps.NonlinearModel(f, lambda x, u: x, n_states=1, n_inputs=1, dt=0.1, Q=0.05, R=0.2)


def skewed():
    return ps.HermiteDensity(0.0, 0.05, {(3,): 0.061, (4,): 0.0117})


def roesser():
    return twod.Roesser([[0.5, 0.2], [0.1, 0.3]], [[1.0], [0.5]], [[1.0, -1.0]], 0.25, n_h=1)


def after(steps, obj, y=Y, u=U):
    for k in range(steps):
        obj.step(y[k], u[k])
    return obj


def corrected(obj):
    """Between the two halves of a step."""
    after(3, obj).correct(Y[3], U[3])
    return obj


def rows():
    simulator = twod.RowSimulator(roesser(), 4)
    simulator.run(IMAGE)
    return simulator


def transfer(steps, **options):
    return after(steps, ps.TransferFunctionEstimator(1, dt=0.1, **options))


SAMPLES = {
    "Record": lambda: ps.Record(
        [1.5, np.nan, -0.0], [1, 2, 3], dt=0.1, output_names=["θ"], input_names=["valve"]
    )[1:],
    "Record-uneven": lambda: ps.Record(
        Y[:4], U[:4], t=np.datetime64("2024-03-31T01:59:59.5") + K[:4] ** 2, hold="linear"
    ),
    "FrequencyResponse": lambda: ps.FrequencyResponse(
        [2, 1, 3], [1 - 1j, np.nan, -0.5j], std=[0.1, 0.2, 0.3], distortion=0.05, dt=0.1, y0=1
    ),
    "StateSpace": coupled,
    "StateSpace-varying": lambda: ps.StateSpace(np.linspace(0.5, 1, 6).reshape(6, 1, 1), 1, dt=1),
    "TransferFunction": lambda: ps.TransferFunction([2, 1], [1, 3, 2], dt=0, delay=0.3, y0=1),
    "ModalModel": lambda: ps.ModalModel([-1, -2 + 3j, -2 - 3j], [[1, 2], [0.5j], [-0.5j]]),
    "NonlinearModel": pendulum,
    "NonlinearModel-stiff": lambda: pendulum(method="implicit").replace(
        h=lambda x, u: np.interp(x[0], [-2, 0, 3], [-1, 0, 2])
    ),
    "Sensor": sensor,
    "HermiteDensity": skewed,
    "StudentT": lambda: ps.StudentT(3, 0.5),
    "KalmanFilter": lambda: after(5, ps.KalmanFilter(linear(), [1, 0], 2.0, gate=4)),
    "KalmanFilter-delayed": lambda: after(
        5, ps.KalmanFilter(linear().replace(delay=3 * linear().dt), P0=[np.inf, 2.0])
    ),
    "KalmanFilter-diffuse": lambda: after(1, ps.KalmanFilter(linear())),
    "KalmanFilter-corrected": lambda: corrected(ps.KalmanFilter(coupled(), P0=1, form="sqrt")),
    "FixedLagSmoother": lambda: after(4, ps.FixedLagSmoother(ps.KalmanFilter(linear()), 2)),
    "ExtendedKalmanFilter": lambda: after(5, ps.ExtendedKalmanFilter(pendulum(), [0, 0], 1)),
    "ExtendedKalmanFilter-coupled": lambda: after(5, ps.ExtendedKalmanFilter(coupled(), [0, 0], 1)),
    "ExtendedKalmanFilter-machine": lambda: after(
        5, ps.ExtendedKalmanFilter(machine(), [0, 0], 1, gate=3, iterations=2)
    ),
    "FixedLagSmoother-nonlinear": lambda: after(
        4, ps.FixedLagSmoother(ps.UnscentedKalmanFilter(pendulum(), [0, 0], 1), 2)
    ),
    "SecondOrderFilter": lambda: corrected(ps.SecondOrderFilter(pendulum(), [0, 0], 1)),
    "UnscentedKalmanFilter": lambda: after(5, ps.UnscentedKalmanFilter(pendulum(), [0, 0], 1)),
    "HermiteFilter": lambda: after(5, ps.HermiteFilter(quadratic(), 0, 1, process_noise=skewed())),
    "HermiteFilter-series": lambda: corrected(ps.HermiteFilter(quadratic(), 0, 1, method="series")),
    "HermiteFilter-coupled": lambda: after(5, ps.HermiteFilter(coupled(), [0, 0], 1)),
    "ParticleFilter": lambda: after(
        5, ps.ParticleFilter(quadratic(), skewed(), particles=20, process_noise=ps.StudentT(4, 0.2))
    ),
    "ParticleFilter-machine": lambda: after(
        5, ps.ParticleFilter(machine(), [0, 0], 0.1, particles=12)
    ),
    "RecursiveLeastSquares": lambda: after(9, ps.RecursiveLeastSquares(1, drift=1e-3, P0=10.0)),
    "RecursiveARX": lambda: after(30, ps.RecursiveARX(1, 2, dt=0.1, nc=1, forgetting=0.98)),
    "CoefficientEstimator": lambda: after(9, ps.CoefficientEstimator(2, 1, dt=0.1), PAIRS),
    "TransferFunctionEstimator": lambda: transfer(500, drift=1e-6),
    "TransferFunctionEstimator-starting": lambda: transfer(5),
    "twod.Roesser": roesser,
    "twod.TransferFunction": lambda: twod.TransferFunction([[1, 2]], [[1, -0.5], [-0.2, 0.1]]),
    "twod.FornasiniMarchesini1": lambda: twod.pde.darboux(-1, -2, -3, 1, 0.1, 0.1),
    "twod.FornasiniMarchesini2": lambda: twod.pde.transport(-1, 1, 0.2, 0.1),
    "twod.HeatScheme": lambda: twod.pde.heat(1, 2, 0.1, 0.01, cells=3),
    "twod.RowSimulator": rows,
}


def use(obj):
    """What `obj` shows through its public interface, by name. Mutable objects take two steps."""
    if isinstance(obj, ps.Record):
        return {"y": obj.y, "u": obj.u, "t": obj.t, "name": ord(obj.output_names[0][0])}
    if isinstance(obj, ps.FrequencyResponse):
        return {"omega": obj.omega, "H": obj.H.view(float), "noise": obj.noise_std, "y0": obj.y0}
    if isinstance(obj, ps.Sensor):
        return {"h": obj.h([1, 2], [4, 6]), "R": obj.R([1, 2], [4, 6]), "angles": obj.angles}
    if isinstance(obj, (ps.HermiteDensity, ps.StudentT)):
        return {"pdf": obj.pdf([-0.2, 0.0, 0.3])}
    if isinstance(obj, twod.HeatScheme):
        return {"response": obj.to_state_space().A, "gain": obj.to_state_space().B}
    if isinstance(obj, twod.RowSimulator):
        return {"row": obj.row, "steps": [obj.step(row) for row in IMAGE[:2]]}
    if type(obj).__module__.startswith("pysysid.twod"):
        return {"response": obj.simulate(IMAGE)}
    if not hasattr(obj, "step"):
        noise = {name: getattr(obj, name, None) for name in ("Q", "R", "S", "input_cov")}
        response = obj.simulate(U[:6], dt=obj.dt or 0.1)
        return {"response": response} | {k: v for k, v in noise.items() if v is not None}

    y = PAIRS if isinstance(obj, ps.CoefficientEstimator) else Y
    names = [name for name in ("x", "P", "loglik", "theta", "std") if hasattr(obj, name)]
    seen = {f"{name} before": getattr(obj, name) for name in names}
    seen["steps"] = [obj.step(y[k], U[k]) for k in (500, 501)]
    return seen | {name: getattr(obj, name) for name in names}


def field_names(encoded, path=""):
    """The names of an encoded object's fields at every depth, such as ".model.A"."""
    if isinstance(encoded, list):
        return set().union(*(field_names(item, path) for item in encoded))
    if not isinstance(encoded, dict):
        return set()
    names = field_names(encoded.get("tuple"), path)
    for key, value in encoded.get("fields", encoded.get("dict", {})).items():
        names |= {f"{path}.{key}"} | field_names(value, f"{path}.{key}")
    return names


def changed_fields(name):
    """The fields that only one of a sample and its file of the current version has."""
    path = CURRENT / f"{name}.json"
    saved = json.loads(path.read_bytes())["object"] if path.exists() else None
    return field_names(saved) ^ field_names(storage._encode(SAMPLES[name]()))


def write_samples(named):
    records = FOLDER.parent.glob("promises/releases/*/format.txt")
    released = storage.FORMAT_VERSION in [int(path.read_text()) for path in records]
    CURRENT.mkdir(exist_ok=True)
    index = CURRENT.with_suffix(".json")
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name in SAMPLES:
        if name in expected and name not in named and not changed_fields(name):
            continue
        if name in expected and released:
            sys.exit(f"{CURRENT.name} is released: to change {name}, raise FORMAT_VERSION")
        obj = SAMPLES[name]()
        ps.save(obj, CURRENT / f"{name}.json")
        expected[name] = {key: np.asarray(value).tolist() for key, value in use(obj).items()}
        print("wrote", name)
    lines = (f"  {json.dumps(name)}: {json.dumps(expected[name])}" for name in sorted(expected))
    index.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_samples(sys.argv[1:])
