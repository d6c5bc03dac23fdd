"""The Kalman benchmarks' problems, and each peer set up to solve them."""

import ctypes
import functools
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from harness import ROOT

import pysysid as ps

Run = Callable[[], Any]


@dataclass
class Problem:
    """A random stable model with x0 = 0 and P0 = I. `y` is `whole` less 10% of its rows."""

    model: ps.StateSpace
    y: np.ndarray
    whole: np.ndarray

    @property
    def label(self) -> str:
        return f"{self.model.n_states}, {self.model.n_outputs}"

    def filter(self, **options: Any) -> ps.KalmanFilter:
        return ps.KalmanFilter(self.model, P0=1.0, **options)


def problem(n: int, p: int, steps: int | None = None) -> Problem:
    rng = np.random.default_rng(100 * n + p)
    A, G, H = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(p, p))
    model = ps.StateSpace(
        0.95 * A / abs(np.linalg.eigvals(A)).max(),
        C=rng.normal(size=(p, n)),
        dt=1,
        Q=G @ G.T / n + 0.1 * np.eye(n),
        R=H @ H.T / p + 0.5 * np.eye(p),
    )
    whole = rng.normal(size=(steps or (20_000 if n < 32 else 4_000), p))
    return Problem(model, np.where(rng.random((len(whole), 1)) < 0.1, np.nan, whole), whole)


def agree(theirs: Any, ours: Any) -> None:
    np.testing.assert_allclose(np.ravel(theirs), np.ravel(ours), rtol=1e-6, atol=1e-6)


def statsmodels_smoother(task: Problem, y: np.ndarray) -> Any:
    from statsmodels.tsa.statespace import kalman_smoother as sm

    model, n = task.model, task.model.n_states
    smoother = sm.KalmanSmoother(model.n_outputs, n)
    smoother.bind(np.ascontiguousarray(y))
    smoother["transition"], smoother["design"], smoother["selection"] = model.A, model.C, np.eye(n)
    smoother["state_cov"], smoother["obs_cov"] = model.Q, model.R
    smoother.initialize_known(np.zeros(n), np.eye(n))
    smoother.smoother_output = sm.SMOOTHER_STATE | sm.SMOOTHER_STATE_COV  # no more than ours gives
    return smoother


def dynamax_run(task: Problem) -> Run:
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    model, n = task.model, task.model.n_states
    matrices = (np.zeros(n), np.eye(n), model.A, model.Q, model.C, model.R)
    parameters = inference.make_lgssm_params(*map(jnp.asarray, matrices))
    jitted, y = jax.jit(inference.lgssm_filter), jnp.asarray(task.whole)
    return lambda: jax.block_until_ready(jitted(parameters, y)).filtered_means[-1]


def kalman_py_run(task: Problem) -> Run:
    import jax.numpy as jnp
    import kalman_py

    model, n = task.model, task.model.n_states
    peer = kalman_py.KalmanFilter(model.A, model.C, model.Q, model.R, np.zeros(n), np.eye(n))
    y = jnp.asarray(task.whole)
    return lambda: np.asarray(peer.filter(y, backend="jax").means)[-1]


def fast_kalman_filter(task: Problem) -> Any:
    import kalman

    model, n = task.model, task.model.n_states
    peer = kalman.LinearKalmanFilter(n, model.n_outputs)
    peer.x, peer.P = [0.0] * n, np.eye(n).ravel().tolist()
    peer.F, peer.Q, peer.H, peer.R = (
        M.ravel().tolist() for M in (model.A, model.Q, model.C, model.R)
    )
    return peer


def fast_kalman_run(task: Problem) -> Run:
    peer = fast_kalman_filter(task)

    def run() -> Any:
        peer.update_many(task.whole)
        return peer.x

    return run


def filterpy_filter(task: Problem) -> Any:
    from filterpy.kalman import KalmanFilter

    model = task.model
    peer = KalmanFilter(model.n_states, model.n_outputs)
    peer.F, peer.H, peer.Q, peer.R = model.A, model.C, model.Q, model.R
    return peer


@functools.cache
def _native_library() -> ctypes.CDLL:
    """Eigen gets -march=native; the core gets the flags that it ships with."""
    folder = ROOT / "build" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    core, include = ROOT / "csrc" / "src", f"-I{ROOT / 'csrc' / 'include'}"
    sources = [*core.glob("common/*.c"), *core.glob("kalman/*.c")]
    driver, library = Path(__file__).with_name("kalman_steps.cpp"), folder / "kalman_steps.so"

    def build(target: Path, inputs: list[Path], *command: Any) -> Path:
        if not target.exists() or any(i.stat().st_mtime > target.stat().st_mtime for i in inputs):
            subprocess.run([*command, "-fPIC", include, "-o", target], check=True)
        return target

    flags = [
        "-O2",
        "-ftree-vectorize",
        "-fpeel-loops",
        "-ffp-contract=off",
        "-fno-math-errno",
        "-fvisibility=hidden",
    ]
    headers = [*core.glob("common/*.h"), *core.glob("kalman/*.h")]
    objects = [build(folder / f"{s.stem}.o", [s, *headers], "cc", *flags, "-c", s) for s in sources]
    eigen = ["-O3", "-march=native", "-DNDEBUG", "-w", "-I/usr/include/eigen3"]
    objects.append(build(folder / "driver.o", [driver], "c++", *eigen, "-c", driver))
    return ctypes.CDLL(str(build(library, objects, "c++", "-shared", *objects)))


def native_run(task: Problem, which: str, latency: np.ndarray | None = None) -> Run:
    """The loop "eigen" or "core" of kalman_steps.cpp, which returns the final prediction."""
    model, n = task.model, task.model.n_states
    pointers = [M.ctypes.data for M in (model.A, model.C, model.Q, model.R, task.y)]
    fields = np.array([*pointers, n, model.n_outputs, len(task.y)], np.uintp)
    last = np.empty(n)
    arrays = (fields, last) if which == "eigen" else (fields, np.eye(n), last, latency)
    function = getattr(_native_library(), f"run_{which}")

    def run() -> np.ndarray:
        function(*(None if array is None else array.ctypes for array in arrays))
        return last

    return run
