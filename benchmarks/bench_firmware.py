"""Exports on an emulated Cortex-M4F, beside a textbook dense filter in float32.

It needs the tools of examples/firmware. Every figure is a count, and the same on any machine.
"""

from pathlib import Path
from typing import Any

from harness import ROOT, Table, report

# isort: split
import emulated
import numpy as np
from kalman_problems import problem

import pysysid as ps
from pysysid.embed.recipe import array
from pysysid.models.nonlinear import as_nonlinear
from pysysid.tracing.expression import Expression
from pysysid.tracing.source import c_values

BUILD = ROOT / "build" / "benchmarks" / "firmware"
STEPS = 200


def pendulum() -> ps.NonlinearModel:
    return ps.NonlinearModel(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * (u[0] - 9.81 * np.sin(x[0]) - x[1])],
        lambda x, u: x[0],
        **{"n_states": 2, "n_inputs": 1, "dt": 0.05, "Q": 1e-3, "R": 0.01},
    )


def inertial(dt: float = 0.01) -> ps.NonlinearModel:
    """Position, velocity, Euler angles and six biases, with fixes of the first two."""

    def strapdown(x: Any, u: Any) -> Any:
        (sr, sp, sy), (cr, cp, cy) = np.sin(x[6:9]), np.cos(x[6:9])
        force, rates = u[:3] - x[9:12], u[3:] - x[12:]
        level = [force[0], cr * force[1] - sr * force[2], sr * force[1] + cr * force[2]]
        ahead, up = cp * level[0] + sp * level[2], cp * level[2] - sp * level[0]
        acceleration = [cy * ahead - sy * level[1], sy * ahead + cy * level[1], up - 9.81]
        yaw = (sr * rates[1] + cr * rates[2]) / cp
        turning = [rates[0] + sp * yaw, cr * rates[1] - sr * rates[2], yaw]
        return x + dt * np.array([*x[3:6], *acceleration, *turning, *[0.0] * 6])

    Q, R = np.repeat([1e-6, 1e-4, 1e-6, 1e-8, 1e-10], 3), np.repeat([1.0, 0.01], 3)
    return ps.NonlinearModel(
        strapdown, lambda x, u: x[:6], n_states=15, n_inputs=6, dt=dt, Q=Q, R=R
    )


def record(model: Any) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    u = 0.3 * rng.normal(size=(STEPS, model.n_inputs))
    u += [0, 0, 9.81, 0, 0, 0] if model.n_inputs == 6 else 2
    noise = rng.multivariate_normal(np.zeros(model.n_outputs), model.R, STEPS)
    return as_nonlinear(model).simulate(u) + noise, u


def textbook(model: Any, folder: Path) -> Path:
    """The baseline's source. Its Jacobians are exact, and share terms with the values."""
    model = as_nonlinear(model)
    n, p = model.n_states, model.n_outputs
    text = f"#include <math.h>\n#define N {n}\n#define P {p}\n"
    for name, g in {"dynamics": model._f, "sensor": model._h}.items():
        values, jacobian = g._derivatives(1)[0]
        text += c_values(Expression(g.graph, values + jacobian).tape(0), name, "float")
    text += (array("Q", model.Q, "float") + array("R", model.R, "float")).replace("psi_export_", "")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "textbook.h").write_text(
        f"typedef struct {{ float numbers[{n + n * n}]; }} textbook_t;\n"
        "int textbook_init(textbook_t *);\n"
        "int textbook_step(textbook_t *, const float *, const float *, float *);\n"
    )
    (folder / "textbook.c").write_text(f'{text}#include "textbook_ekf.h"\n')
    return folder / "textbook.c"


class Task:
    """One model and its record. Each way to filter it must end where Python does."""

    def __init__(self, table: Table, key: str, model: Any) -> None:
        self.table, self.model, self.folder = table, model, BUILD / key
        self.y, self.u = record(model)
        self.filter = ps.ExtendedKalmanFilter(model, np.zeros(model.n_states), 1.0)
        self.exact = self.filter.filter(self.y, self.u)

    def baseline(self, label: str) -> int:
        return self.add(f"{label}: textbook", textbook(self.model, self.folder), "float")[0]

    def export(self, label: str, flt: Any = None, **options: Any) -> list[int]:
        source = ps.export_c(flt or self.filter, self.folder, name="exported", **options)[1]
        return self.add(label, source, "float" if options else "double")

    def add(self, label: str, source: Path, real: str) -> list[int]:
        """A row of the table. Returns its instructions, state, stack and flash."""
        x, std = self.exact.x[-1], np.sqrt(self.exact.P[-1].diagonal())
        cost = emulated.run(source, source.stem, real, self.y, self.u, len(x), "-O2")
        assert (abs(cost.x - x) < 0.01 * std).all(), label
        figures = [*cost[:3], emulated.flash(source, source.stem, "-Os")]
        self.table.add(label, *(f"{figure:,}" for figure in figures), "")
        return figures

    def judge(self, *verdicts: str) -> None:
        self.table.rows[-1][-1] = "; ".join(verdicts)


def main() -> Table:
    emulated.require_tools()
    columns = ["instructions a step", "state, bytes", "stack, bytes", "flash at `-Os`, bytes"]
    table = Table("firmware", ["", *columns, "targets"])

    task = Task(table, "linear", problem(4, 2).model)
    baseline = task.baseline("linear, 4 states, 2 outputs")
    task.export("float64")
    count, state, _, flash = task.export("**float32**", dtype="float32")
    small = table.verdict("400 of state", state <= 400), table.verdict("6 kB", flash <= 6000)
    task.judge(table.ratio(baseline / count, 2), *small)
    task.export("float32, diffuse start", ps.KalmanFilter(task.model), dtype="float32")
    task.export("float32, steady", dtype="float32", steady=True)

    task = Task(table, "pendulum", pendulum())
    baseline = task.baseline("pendulum")
    task.export("float64")
    task.judge(table.ratio(baseline / task.export("**float32**", dtype="float32")[0], 1))

    task = Task(table, "inertial", inertial())
    baseline = task.baseline("inertial, 15 states, 6 outputs")
    task.export("float64")
    count, state, stack, _ = task.export("**float32**", dtype="float32")
    small = (table.verdict("6 kB with stack", state + stack <= 6000),)
    task.judge(table.ratio(baseline / count, 2), *small)

    cart = ps.StateSpace([[1, 0.1], [0, 1]], C=[[1, 0]], dt=0.1, Q=[1e-5, 1e-3], R=0.01)
    Task(table, "cart", cart).export(
        "two integrators: float32, steady", dtype="float32", steady=True
    )
    return table


if __name__ == "__main__":
    report(main())
