"""Exported C: its step beside a fixed-size Eigen loop, and its size on Cortex-M.

`speed` needs g++ and Eigen (libeigen3-dev), and `size` needs the ziglang package. Name either
to run it alone. Objects are kept in build/benchmarks, so only the first run is long.
"""

import ctypes
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from harness import ROOT, Table, race, report

# isort: split
import cortex_m
import numpy as np
from kalman_problems import Problem, Run, agree, problem

import pysysid as ps

HERE, BUILD = Path(__file__).parent, ROOT / "build" / "benchmarks" / "export"
SIZES = [(2, 1), (4, 2), (6, 3), (12, 6), (32, 8)]
FLAGS = ["-O2", "-O3 -march=native"]


def build(target: Path, inputs: list[Path], *command: Any) -> Path:
    if not target.exists() or any(i.stat().st_mtime > target.stat().st_mtime for i in inputs):
        subprocess.run([*command, "-o", target], check=True)
    return target


def loops(task: Problem, flags: str) -> dict[str, Run]:
    """Both loops, compiled with the same flags. Each returns the final prediction."""
    model = task.model
    folder = BUILD / f"{model.n_states}x{model.n_outputs}{flags.replace(' ', '')}"
    header, source, core = ps.export_c(task.filter(), folder, name="exported")
    driver, shared = HERE / "export_steps.cpp", [*flags.split(), "-fPIC", "-c"]
    eigen = ["-DNDEBUG", "-w", "-I/usr/include/eigen3", f"-I{folder}"]
    objects = [
        build(folder / "exported.o", [header, source, core], "cc", *shared, source),
        build(folder / "driver.o", [header, driver], "c++", *shared, *eigen, driver),
    ]
    library = ctypes.CDLL(str(build(folder / "steps.so", objects, "c++", "-shared", *objects)))
    pointers = [M.ctypes.data for M in (model.A, model.C, model.Q, model.R, task.y)]
    fields = np.array([*pointers, model.n_states, model.n_outputs, len(task.y)], np.uintp)

    def runner(function: Any) -> Run:
        last = np.empty(model.n_states)
        return lambda: (function(fields.ctypes, last.ctypes), last)[1]

    return {"export": runner(library.run_export), "eigen": runner(library.run_eigen)}


def speed() -> Table:
    tasks = [problem(n, p) for n, p in SIZES]
    table = Table("export-speed", ["ns a step; states, outputs", *(task.label for task in tasks)])
    for flags in FLAGS:
        times = []
        for task in tasks:
            contenders, python = loops(task, flags), task.filter()
            python.filter(task.y, keep="loglik", advance=True)
            for run in contenders.values():
                agree(run(), python.x)
            rounds = 15 + 2000 // task.model.n_states**2
            times.append({k: 1e9 * t / len(task.y) for k, t in race(contenders, rounds).items()})
        table.add(f"**export**, `{flags}`", *(ns["export"] for ns in times))
        table.add("Eigen", *(ns["eigen"] for ns in times))
        table.add("speed-up", *(table.ratio(ns["eigen"] / ns["export"], 1) for ns in times))
    return table


def samples() -> dict[str, Any]:
    pendulum = ps.NonlinearModel(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * (u[0] - 9.81 * np.sin(x[0]))],
        lambda x, u: x[0],
        **{"n_states": 2, "n_inputs": 1, "dt": 0.05, "Q": 1e-3, "R": 0.01},
    )
    scalar = ps.NonlinearModel(lambda x, u: np.sin(x), lambda x, u: x, n_states=1, dt=1, Q=1, R=1)
    return {
        "Kalman, 2 states, 1 output": problem(2, 1).filter(),
        "Kalman, 6 states, 3 outputs": problem(6, 3).filter(),
        "extended, pendulum": ps.ExtendedKalmanFilter(pendulum, [0, 0], 1),
        "second-order, pendulum": ps.SecondOrderFilter(pendulum, [0, 0], 1),
        "unscented, pendulum": ps.UnscentedKalmanFilter(pendulum, [0, 0], 1),
        "Hermite, order 4, 1 state": ps.HermiteFilter(scalar, [0], 1),
        "Hermite, order 4, pendulum": ps.HermiteFilter(pendulum, [0, 0], 1),
        "least squares, 4 parameters": ps.RecursiveLeastSquares(4),
        "ARX, na = nb = 2": ps.RecursiveARX(2, 2, dt=1),
        "transfer function, 2 poles": ps.TransferFunctionEstimator(2, dt=0.1, initial=[1, 2, 1, 2]),
    }


def size() -> Table:
    columns = ["flash, M0", "flash, M7", "`NAME_t`", "stack, init", "stack, step"]
    table = Table("export-size", ["bytes", *columns])
    for i, (label, sample) in enumerate(samples().items()):
        header, source, _ = ps.export_c(sample, BUILD / f"size{i}", name="exported")
        flash = [cortex_m.flash(source, cpu) for cpu in cortex_m.TARGETS]
        memory = int(re.findall(r"bytes\[(\d+)\]", header.read_text())[-1]) + 8  # and the flag
        stacks = [cortex_m.stack(source, "cortex_m7", f"exported_{v}") for v in ("init", "step")]
        cells = [f"{depth:,}" + " +" * recurses for depth, recurses in stacks]
        table.add(label, *(f"{count:,}" for count in (*flash, memory)), *cells)
    return table


if __name__ == "__main__":
    parts = {"size": size, "speed": speed}
    report(*(parts[name]() for name in [name for name in parts if name in sys.argv] or parts))
