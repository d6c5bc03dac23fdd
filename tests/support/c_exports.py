"""Things to export, and a C program that runs their exports."""

import copy
import os
import platform
import shutil
import subprocess
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.signal

import pysysid as ps
from pysysid import _config
from pysysid._native import core
from support.nonlinear_models import noisy_record, pendulum_model, random_covariance

CC = os.environ.get("CC", "cc").split()
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wvla"]
AVX2 = ["-mavx2", "-mfma"]
HAS_AVX2 = (
    platform.machine() == "x86_64"
    and core.resolve_simd(_config.SIMD_CODES["avx2"]) == _config.SIMD_CODES["avx2"]
)
STEPS, WARM_UP = 10_000, 25

needs_compiler = pytest.mark.skipif(not shutil.which(CC[0]), reason="there is no C compiler")

# Runs rows of [y, u] from NAME.in, if it exists. A step moves the object and spoils the old copy.
RUNNER = """
#include "NAME.h"
static int run_NAME(void)
{
    static NAME_t f[2];
    double row[NAME_N_Y + NAME_N_U], estimate[NAME_N_ESTIMATE];
    double spread[NAME_N_ESTIMATE * NAME_N_ESTIMATE], loglik = 0;
    FILE *in = fopen("NAME.in", "rb"), *out = in ? fopen("NAME.out", "wb") : NULL;
    if (!in) return 0;
    int now = 0, status = NAME_init(f);
    while (!status && fread(row, sizeof row, 1, in)) {
        status = NAME_step(f + now, row, NAME_N_U ? row + NAME_N_Y : NULL, estimate);
        fwrite(estimate, sizeof estimate, 1, out);
        f[!now] = f[now];
        memset(f + now, 0xff, sizeof *f);
        now = !now;
    }
    if (status || (status = NAME_estimate(f + now, estimate, spread LOGLIK))) return status;
    fwrite(estimate, sizeof estimate, 1, out);
    fwrite(&loglik, sizeof loglik, 1, out);
    return !fwrite(spread, sizeof estimate, ROWS, out) || fclose(out);
}
"""


@dataclass
class Case:
    """A filter or an estimator, and the rows that follow those it has seen."""

    source: object
    y: np.ndarray
    u: np.ndarray

    @property
    def is_filter(self):
        return hasattr(self.source, "filter")


def under_way(source, y, u, seen=WARM_UP):
    """A case with gaps in y, whose first rows have been taken in already."""
    y = np.array(y).reshape(len(y), -1)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[-300:-280] = np.nan
    for k in range(seen):
        source.step(y[k], u[k])
    return Case(source, y[seen:], np.reshape(u, (len(y), -1))[seen:])


def linear(n, m, p, *, coupled=False):
    rng = np.random.default_rng(n)
    A, joint = rng.normal(size=(n, n)), random_covariance(rng, n + p) + 0.1 * np.eye(n + p)
    extras = {"S": joint[:n, n:], "input_cov": 0.1, "D": rng.normal(size=(p, m))}
    extras |= {"u0": rng.normal(size=m), "y0": rng.normal(size=p)}
    return ps.StateSpace(
        0.95 * A / abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=(n, m)),
        rng.normal(size=(p, n)),
        dt=0.1,
        Q=joint[:n, :n],
        R=joint[n:, n:],
        **(extras if coupled else {}),
    )


def on_noise(flt, seen=WARM_UP):
    rng, rows = np.random.default_rng(1), STEPS + seen
    y, u = rng.normal(size=(rows, flt.model.n_outputs)), rng.normal(size=(rows, flt.model.n_inputs))
    return under_way(flt, y, u, seen)


def on_own_record(flt, seen=WARM_UP):
    _, y, u = noisy_record(flt.model, flt.x, STEPS + seen, 2)
    return under_way(flt, y, u, seen)


def on_plant(estimator, seen=WARM_UP, inputs=1):
    """(s + 2) / (s^2 + 1.4 s + 2), sampled every 0.1, under the first input."""
    rng = np.random.default_rng(3)
    u = np.repeat(rng.normal(size=((STEPS + seen) // 5, inputs)), 5, axis=0)
    num, den, _ = scipy.signal.cont2discrete(([1, 2], [1, 1.4, 2]), 0.1)
    y = scipy.signal.lfilter(num[0], den, u[:, 0]) + 0.02 * rng.normal(size=len(u))
    return under_way(estimator, y, u, seen)


def regression(estimator, seen=WARM_UP):
    rng, n = np.random.default_rng(4), len(estimator.theta)
    rows = rng.normal(size=(STEPS + seen, n))
    return under_way(estimator, rows @ np.arange(1, n + 1) + rng.normal(size=len(rows)), rows, seen)


def on_states(**options):
    """A `CoefficientEstimator` with two states and an output, which C takes as one vector."""
    estimator = ps.CoefficientEstimator(2, 1, dt=1, n_outputs=1, drift=1e-4, **options)
    rows = np.random.default_rng(5).normal(size=(1000, 4)) + 1
    case = under_way(estimator, rows[:, :3], rows[:, 3:], seen=0)
    estimator.run(rows[:9, :2], rows[:9, 3], rows[:9, 2])
    return case


def half_stepped():
    """Exported between a correction and its prediction, which the correlated noise links."""
    case = on_noise(ps.KalmanFilter(linear(3, 2, 2, coupled=True), form="sqrt", gate=2.0))
    case.source.correct([0.3, np.nan], [1.0, -1.0])
    return case


def turning_model():
    """Continuous, with a bearing that wraps."""
    return ps.NonlinearModel(
        lambda x, u: [-0.1 * x[0] - x[1], x[0] - 0.1 * x[1], -np.tanh(x[2])],
        lambda x, u: [x[0] + 0.1 * x[2] ** 2, x[1], 3 + x[2] + 0.1 * np.sin(x[0])],
        **{"n_states": 3, "dt": 0.1, "Q": 0.01, "R": [0.1, 0.1, 0.02], "angles": [2]},
        continuous=True,
        substeps=2,
    )


def wrapped(case):
    case.y[:, 2] = (case.y[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return case


def scalar_model(f):
    return ps.NonlinearModel(f, lambda x, u: x + u, n_states=1, n_inputs=1, dt=1, Q=0.1, R=0.2)


def hermite(**options):
    model = scalar_model(lambda x, u: 0.8 * x + 0.5 * np.sin(x) * np.cos(u))
    return ps.HermiteFilter(model, [0.2], 0.5, **options)


def skewed(variance):
    return ps.HermiteDensity([0.05], variance, {(3,): 0.03, (4,): 0.01})


# Several of the names are also prefixes inside the core.
CASES = {
    "kalman": lambda: on_noise(ps.KalmanFilter(linear(5, 1, 2, coupled=True))),
    "diffuse": lambda: on_noise(ps.KalmanFilter(linear(4, 0, 1)), seen=2),
    "delayed": lambda: on_noise(
        ps.KalmanFilter(linear(2, 3, 1, coupled=True).replace(delay=[0.7, 0, 4]))
    ),
    "gated": half_stepped,
    "stand_in": lambda: on_noise(ps.UnscentedKalmanFilter(linear(2, 1, 1), [1, 2], 3.0)),
    "nonlinear": lambda: on_own_record(ps.ExtendedKalmanFilter(pendulum_model(), [0.3, 0], 0.1)),
    "second": lambda: wrapped(on_own_record(ps.SecondOrderFilter(turning_model(), [1, 0, 0], 1))),
    "unscented": lambda: on_own_record(
        ps.UnscentedKalmanFilter(pendulum_model(), [0.3, 0], 0.1, alpha=0.7, beta=1.5, kappa=1)
    ),
    "hermite": lambda: on_own_record(hermite(order=5, process_noise=skewed(0.1), nodes=12)),
    "series": lambda: on_own_record(
        ps.HermiteFilter(
            scalar_model(lambda x, u: 0.5 * x - 0.02 * x**2),
            *([0.2], 0.5),
            **{"order": "auto", "method": "series", "measurement_noise": skewed(0.2)},
        )
    ),
    "rls": lambda: regression(
        ps.RecursiveLeastSquares(3, forgetting=0.99, drift=1e-4, P0=4.0, theta0=[1, 0, 1], R=2.0)
    ),
    "fresh_rls": lambda: regression(ps.RecursiveLeastSquares(5), seen=0),
    "arx": lambda: on_plant(
        ps.RecursiveARX(2, [2, 1], [1, 3], dt=0.1, nc=1, forgetting=0.999, offset=True), inputs=2
    ),
    "rows": lambda: on_states(transition=[1, 0.999, 1], Q=None),
    "tied": lambda: on_states(transition=np.linspace(0.99, 1, 8), Q=[[1, 0.6], [0.6, 0.5]]),
    "transfer": lambda: on_plant(ps.TransferFunctionEstimator(2, dt=0.1, drift=1e-8), seen=500),
    "factored": lambda: on_plant(
        ps.TransferFunctionEstimator(
            1, dt=0.1, form="factored", discretization="euler", initial=[1, -1], R=0.1
        )
    ),
}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, check=False, timeout=300, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def write_runner(folder, cases):
    """main.c, which runs each export that has rows waiting."""
    text = "#include <stdio.h>\n#include <string.h>\n"
    for name, case in cases.items():
        runner = RUNNER.replace(" LOGLIK", ", &loglik" * case.is_filter)
        runner = runner.replace("ROWS", "NAME_N_ESTIMATE" if case.is_filter else "1")
        text += runner.replace("NAME", name)
    calls = " || ".join(f"run_{name}()" for name in cases)
    text += f"int main(void) {{ return {calls}; }}\n"
    (folder / "main.c").write_text(text)


def build(folder, *flags):
    """What `cc -I. *.c -lm` does, keeping the objects."""
    run(*CC, *STRICT, *flags, "-I.", "-c", *sorted(folder.glob("*.c")), cwd=folder)
    run(*CC, *flags, *sorted(folder.glob("*.o")), "-lm", cwd=folder)
    return folder / "a.out"


def write_rows(folder, name, case):
    np.hstack([case.y, case.u]).tofile(folder / f"{name}.in")


def assert_agrees(program, name, case):
    write_rows(program.parent, name, case)
    run(program, cwd=program.parent)
    (program.parent / f"{name}.in").unlink()
    assert_wrote_estimates(program.parent, name, case)


def assert_wrote_estimates(folder, name, case):
    """Every estimate, and the final state with its spread, is within 1e-9 of Python's."""
    twin = copy.deepcopy(case.source)
    if case.is_filter:
        history = twin.filter(case.y, case.u, keep="means", advance=True).x
        expected = [history, twin.x, [twin.loglik], twin.P]
    elif isinstance(twin, ps.CoefficientEstimator):
        expected = [
            twin.run(case.y[:, :2], case.u, case.y[:, 2]).theta,
            twin.theta,
            [0.0],
            twin.std,
        ]
    else:
        expected = [[twin.step(*row) for row in zip(case.y, case.u, strict=True)], twin.theta]
        expected += [[0.0], twin.std]
    written = np.fromfile(folder / f"{name}.out")
    parts = np.split(written, np.cumsum([np.size(part) for part in expected])[:-1])
    for got, wanted in zip(parts, map(np.ravel, expected), strict=True):
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-9 * np.median(abs(wanted)))
