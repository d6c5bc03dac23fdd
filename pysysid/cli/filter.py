"""Run a saved model's filter over a log.

Writes CSV on standard output: the time, the estimated outputs, and the states x1, x2, ...
"""

import argparse
import io
import sys
from typing import Any

import numpy as np

import pysysid as ps

from .._errors import warn
from ..filters.base import Filter
from ..filters.outputs import output_means, output_variances
from ..identify.matching import records_for
from ..models.dead_time import acting_inputs
from ..models.linear import LinearModel
from ..models.timeline import is_plain
from ..records.record import Record, same_clock
from .log_file import add_dialect_arguments, add_log_arguments, read_log
from .results import check_destinations, prepare_picture, save_picture
from .tables import write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.json", help="a saved linear model, or any saved filter")
    add_log_arguments(parser)
    add("--smooth", action="store_true", help="estimate each state from the whole log")
    add("--std", action="store_true", help="add the standard deviation of each column")
    add("--fit-noise", action="store_true", help="estimate the model's Q and R from this log")
    add("--plot", metavar="FILE.png", help="draw the estimated outputs over the measurements")
    add_dialect_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    check_destinations({"--plot": arguments.plot}, [arguments.model, arguments.file])
    if arguments.plot:
        prepare_picture(arguments.plot)
    saved = ps.load(arguments.model)
    log = read_log(arguments)
    (record,) = records_for(saved.model if isinstance(saved, Filter) else saved, [log])
    estimator = _filter_for(saved, record, arguments)
    if not arguments.smooth:
        needs_covariances = arguments.std or arguments.plot
        result = estimator.filter(record, keep="all" if needs_covariances else "means")
    elif hasattr(estimator, "smooth"):
        result = estimator.smooth(record)
    else:
        raise ValueError(f"a {type(estimator).__name__} has no smoother; leave out --smooth")
    if arguments.plot:
        save_picture(result.plot(record), arguments.plot)

    model, suffix = result.model, "smoothed" if arguments.smooth else "filtered"
    names = [f"{name}_{suffix}" for name in record.output_names]
    names += [f"x{i + 1}" for i in range(model.n_states)]
    blocks = [output_means(model, result.x, acting_inputs(model, record)), result.x]
    if arguments.std:
        names += [f"{name}_std" for name in names]
        blocks += [np.sqrt(output_variances(model, result.x, result.P, record.u)), result.std]
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    write_csv(sys.stdout, record.t, names, blocks)


def _filter_for(saved: Any, record: Record, arguments: argparse.Namespace) -> Any:
    path, kind = arguments.model, type(saved).__name__
    if isinstance(saved, Filter):
        if arguments.fit_noise:
            raise ValueError(f"--fit-noise needs a saved model; {path} holds a {kind}")
        _require_match(saved.model, record, path)
        return saved
    if not isinstance(saved, LinearModel):
        hint = ", which needs a prior: save a filter made from it" * (kind == "NonlinearModel")
        raise ValueError(f"expected a linear model or a filter; {path} holds a {kind}{hint}")

    _require_same_clock(saved, record, path)
    _require_match(saved._realization(), record, path)
    model: Any = saved
    if saved._delay is None:
        model = saved._sampled(record.dt) if is_plain(record) else saved.to_state_space()
    if not isinstance(saved, ps.StateSpace) and not arguments.fit_noise:
        warn(f"a {kind} has no noise model, so Q and R are estimated from this log")
    elif not arguments.fit_noise:
        if not model._can_filter:
            raise ValueError(f"{path} lacks Q or R; pass --fit-noise to estimate them from the log")
        return ps.KalmanFilter(model)
    return ps.KalmanFilter(ps.fit_noise(model, record).model)


def _require_same_clock(model: Any, record: Record, path: str) -> None:
    if model.dt and not same_clock(model.dt, record.dt):
        raise ValueError(f"{path} has dt = {model.dt:g}, but the log has dt = {record.dt:g}")


def _require_match(model: Any, record: Record, path: str) -> None:
    if (model.n_outputs, model.n_inputs) != (record.n_outputs, record.n_inputs):
        raise ValueError(
            f"{path} has {model.n_outputs} output(s) and {model.n_inputs} input(s), but --output "
            f"and --input give {record.n_outputs} and {record.n_inputs}"
        )
