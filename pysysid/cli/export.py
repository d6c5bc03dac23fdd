"""Write a saved model's filter as C.

Makes NAME.h, NAME.c and NAME.core.h in DIRECTORY, and lists them. NAME.h describes the calls.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import pysysid as ps

from ..embed.names import name_fault
from ..models.linear import LinearModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.json", help="a saved model, filter or estimator")
    add("directory", metavar="DIRECTORY", help="where to write; made if need be")
    add("--name", help="a C identifier for the files and functions; by default, from MODEL")
    add("--dt", type=float, help="the sample time, for a continuous model")
    add("--dtype", choices=["float64", "float32"], default="float64", help="of every number")
    add("--steady", action="store_true", help="a Kalman filter with constant gains")


def run(arguments: argparse.Namespace) -> None:
    name = _name_from(arguments.model) if arguments.name is None else arguments.name
    if fault := name_fault(name):
        raise ValueError(f"--name {fault}")
    source = _filter_for(ps.load(arguments.model), arguments.model, arguments.dt)
    options = {"name": name, "dtype": arguments.dtype, "steady": arguments.steady}
    for path in ps.export_c(source, arguments.directory, **options):
        print(path)


def _name_from(path: str) -> str:
    """motor-2.json gives motor_2, and 2.json gives model_2."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    return next(
        name for name in (stem, f"model_{stem}".rstrip("_"), "model") if not name_fault(name)
    )


def _filter_for(saved: Any, path: str, dt: float | None) -> Any:
    kind = type(saved).__name__
    if isinstance(saved, ps.NonlinearModel):
        if saved.prior is None:
            raise ValueError(
                f"{path} holds a {kind}, which needs a prior: save a filter made from it"
            )
        saved = ps.ExtendedKalmanFilter(saved, *saved.prior)
    if not isinstance(saved, LinearModel):
        from ..embed.export import RECIPES  # slow to import, and the other commands need none

        if not isinstance(saved, tuple(RECIPES)):
            raise ValueError(f"{path} holds a {kind}, which cannot be exported")
        if dt is not None:
            raise ValueError(f"--dt needs a saved linear model; {path} holds a {kind}")
        return saved
    if not isinstance(saved, ps.StateSpace) or not saved._can_filter:
        raise ValueError(
            f"{path} holds a {kind} without the noise covariances Q and R that a filter needs. "
            "Fit a state-space model, or estimate them in Python with fit_noise"
        )
    if dt is None and not saved.dt:
        raise ValueError(f"{path} holds a continuous model; give the sample time with --dt")
    return ps.KalmanFilter(saved if dt is None else saved.discretize(dt))
