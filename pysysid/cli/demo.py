"""Show the main job on a simulated plant.

Writes a log, identifies a model from it, and runs that model's filter through a sensor outage.
"""

import argparse
import io
import textwrap
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import pysysid as ps

from .._checks import Array
from .._errors import heard_warnings
from .._files import write_atomically
from ..filters.outputs import output_means
from ..records.record import Record
from .results import prepare_picture, save_picture
from .tables import write_csv
from .validation import Split

SAMPLES, DT = 900, 0.02
OUTPUTS, INPUTS = ["motor speed (rad/s)", "load speed (rad/s)"], ["voltage (V)"]
OUTAGE = slice(740, 800)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--directory",
        metavar="DIR",
        type=Path,
        default=Path("pysysid-demo"),
        help="where to write the log, model, report and pictures (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    folder = arguments.directory
    folder.mkdir(parents=True, exist_ok=True)
    log, saved = folder / "simulated.csv", folder / "model.json"
    plant = _plant()
    truth = _write_log(plant, log)

    record = ps.read_csv(log, time="time", inputs=INPUTS, outputs=OUTPUTS)
    split = Split.of(record)
    with heard_warnings(muted=True):  # the summary has them, as findings
        fit = ps.fit_state_space(split.training)
    ps.save(fit.model, saved)
    kalman, held = ps.KalmanFilter(fit.model), record[split.at :]
    kalman.filter(split.training, advance=True)
    result = kalman.filter(held)

    report = [
        "SIMULATED DATA: a motor that drives a load through a flexible shaft\n"
        f"{log.name}: {split.describe()}",
        fit.summary(),
        f"The simulated plant's true modes\n{textwrap.indent(str(plant.modes()), '  ')}",
        split.scores(fit.model, None),
        _filter_scores(truth[split.at :], held.y, output_means(fit.model, result.x, held.u)),
    ]
    write_atomically(folder / "report.txt", "\n\n".join(report).encode() + b"\n")
    written = [log.name, saved.name, "report.txt"]
    if find_spec("matplotlib"):
        prepare_picture(folder / "fit.png")
        title = f"Simulated drive: identified model of order {fit.order}"
        save_picture(split.plot(fit.model, None, title), folder / "fit.png")
        figure = result.plot(held)
        figure.suptitle("Simulated drive: the filter bridges a sensor outage", fontweight="bold")
        save_picture(figure, folder / "filter.png")
        written += ["fit.png", "filter.png"]
    else:
        report.append("No pictures: they need matplotlib, from pysysid's 'plot' extra.")
    print("\n\n".join([*report, f"Wrote {', '.join(written)} in {folder}"]))


def _plant() -> "ps.StateSpace":
    """Its states are the motor's speed, the load's speed and the twist of the shaft."""
    A = [[-4.0, 0.4, -90.0], [0.2, -0.8, 45.0], [1.0, -1.0, 0.0]]
    continuous = ps.StateSpace(A, [30.0, 0.0, 0.0], np.eye(2, 3), dt=0)
    return continuous.discretize(DT)


def _write_log(plant: "ps.StateSpace", path: Path) -> Array:
    """Log a run with noisy sensors and an unmeasured load torque; returns the true speeds."""
    rng = np.random.default_rng(0)
    voltage = np.repeat(rng.uniform(2, 10, SAMPLES // 30), 30).round(1)
    torque = rng.normal(0, 0.3, SAMPLES)
    disturbed = plant.replace(B=np.column_stack([plant.B, [0, 1, 0]]), D=None, u0=None)
    truth = disturbed.simulate(np.column_stack([voltage, torque]))
    measured = (truth + rng.normal(0, 1.5, truth.shape)).round(2)
    measured[OUTAGE] = np.nan
    record, text = Record(measured, voltage, dt=DT), io.StringIO()
    write_csv(text, record.t, INPUTS + OUTPUTS, [record.u, record.y])
    write_atomically(path, text.getvalue().encode())
    return truth


def _filter_scores(truth: Array, measured: Array, filtered: Array) -> str:
    sensor, estimate = (np.sqrt(np.nanmean((y - truth) ** 2, axis=0)) for y in (measured, filtered))
    lines = ["Kalman filter on the held-back part: RMS error from the simulation's true speeds"]
    for name, before, after in zip(OUTPUTS, sensor, estimate, strict=True):
        lines.append(f"  {name:19}   sensor {before:.2f}   filter {after:.2f}")
    return "\n".join(lines)
