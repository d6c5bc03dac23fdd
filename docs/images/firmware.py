"""Draws the gallery's picture of examples/firmware: its export, compiled for this machine."""

import ctypes
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pysysid as ps

HERE = Path(__file__).resolve().parent
EXAMPLE = HERE.parents[1] / "examples" / "firmware" / "export_filter.py"


def run_in_c(folder: str, y: np.ndarray) -> np.ndarray:
    shared = f"{folder}/pendulum.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", f"{folder}/pendulum.c", "-o", shared, "-lm"], check=True
    )
    library, memory = ctypes.CDLL(shared), (ctypes.c_double * 4096)()
    u, estimates = np.zeros(1, np.float32), np.zeros((len(y), 2), np.float32)
    library.pendulum_init(memory)
    for measured, estimate in zip(y, estimates, strict=True):
        library.pendulum_step(memory, measured.ctypes, u.ctypes, estimate.ctypes)
    return estimates


def main() -> None:
    t = 0.02 * np.arange(300)
    u = np.zeros(len(t))
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = [folder]
        model = runpy.run_path(str(EXAMPLE))["model"]
        y = model.simulate(u, [1, 0]) + np.random.default_rng(0).normal(0, 0.02, (len(t), 1))
        y = y.astype(np.float32)
        single = run_in_c(folder, y)
    double = ps.ExtendedKalmanFilter(model, [0, 0], 1).filter(y, u).x

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
    top.plot(t, y, ".", color="0.6", label="measured")
    top.plot(t, single[:, 0], label="float32 export")
    top.set(ylabel="angle, rad")
    top.legend(loc="upper right", ncols=2)
    bottom.plot(t, 1e6 * (single - double)[:, 0])
    bottom.set(xlabel="time, s", ylabel="export less Python, µrad")
    figure.savefig(HERE / "firmware.png", dpi=72, metadata={"Software": None})


if __name__ == "__main__":
    main()
