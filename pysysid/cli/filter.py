"""Run a saved model's filter over a log.

Writes CSV on standard output: the time, the estimated outputs, and the states x1, x2, ...
"""

import argparse
import io
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import pysysid as ps

from .._checks import Array
from .._errors import warn
from ..filters.base import Filter
from ..filters.outputs import output_means, output_variances
from ..identify.matching import records_for
from ..identify.starts import split_at
from ..identify.validation.ranges import warn_if_outside
from ..models.dead_time import acting_inputs, rows_in_dead_time
from ..models.linear import LinearModel
from ..models.timeline import is_plain
from ..records.record import Record, same_clock
from .log_file import add_dialect_arguments, add_log_arguments, read_log
from .results import check_destinations, prepare_picture, save_picture
from .tables import write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.json", help="a saved model, or any saved filter")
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
    if isinstance(saved, ps.NonlinearModel) and saved.prior is not None:
        saved = _extended_filter(saved, record, arguments)
    estimator = _filter_for(saved, record, arguments)
    warn_if_outside(estimator.model, [record])
    if arguments.smooth and not hasattr(estimator, "smooth"):
        raise ValueError(f"a {type(estimator).__name__} has no smoother; leave out --smooth")
    # A diffuse start does not know the inputs from before the log, so it is made after they end.
    model = estimator.model
    lead = 0 if isinstance(saved, Filter) else rows_in_dead_time(model, record)
    result = _estimate(estimator, record, lead, arguments)
    if arguments.plot:
        save_picture(result.plot(record), arguments.plot)

    outputs = output_means(model, result.x, acting_inputs(model, record))
    measured = ~np.isnan(record.y[:lead])
    outputs[:lead][measured] = record.y[:lead][measured]
    waiting = _waiting_inputs(saved, model, record)
    suffix = "smoothed" if arguments.smooth else "filtered"
    names = [f"{name}_{suffix}" for name in record.output_names]
    names += [f"x{i + 1}" for i in range(model.n_states + waiting.shape[1])]
    blocks = [outputs, result.x, waiting]
    if arguments.std:
        names += [f"{name}_std" for name in names]
        variances = output_variances(model, result.x, result.P, record.u)
        if lead:
            noise = np.diagonal(model.R[:lead] if model.R.ndim == 3 else model.R, 0, -2, -1)
            variances[:lead] = np.where(measured, noise, np.inf)
        unknown = _windows(np.inf, np.zeros(len(record)), waiting.shape[1])
        blocks += [np.sqrt(variances), result.std, unknown]
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    write_csv(sys.stdout, record.t, names, blocks)


def _estimate(estimator: Any, record: Record, lead: int, arguments: argparse.Namespace) -> Any:
    """The states on every row, of which the first `lead` know nothing."""
    before, rest = split_at(record, lead)
    if rest is None:
        raise ValueError("the log must be longer than the model's dead time")
    if before is not None:
        estimator._pass_over(before)
    keep = "all" if arguments.std or arguments.plot else "means"
    result = estimator.smooth(rest) if arguments.smooth else estimator.filter(rest, keep=keep)
    if not lead:
        return result
    x, P = np.pad(result.x, [(lead, 0), (0, 0)]), result.P
    if P is not None:
        P = np.concatenate([np.tile(np.diag(np.full(x.shape[1], np.inf)), (lead, 1, 1)), P])
    return replace(result, x=x, P=P, t=record.t)


def _waiting_inputs(saved: Any, model: Any, record: Record) -> Array:
    """The further states (T, any) that `to_state_space` gives a sampled transfer function."""
    if isinstance(saved, ps.TransferFunction) and model.dt:
        return _windows(0.0, record.u[:, 0] - saved.u0, model._lags[0])
    return np.empty((len(record), 0))


def _windows(before: float, values: Array, length: int) -> Array:
    """A view of the `length` values that precede each one, oldest first."""
    return sliding_window_view(np.pad(values, (length, 0), constant_values=before), length)[:-1]


def _extended_filter(model: Any, record: Record, arguments: argparse.Namespace) -> Filter:
    """From the model's own prior."""
    _require_same_clock(model, record, arguments.model)
    _require_match(model, record, arguments.model)
    x0, P0 = model.prior
    if arguments.fit_noise:
        model, arguments.fit_noise = ps.fit_noise(model, record, x0=x0, P0=P0).model, False
    return ps.ExtendedKalmanFilter(model, x0, P0)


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
    model = saved._realization()
    if is_plain(record) and not (isinstance(saved, ps.StateSpace) and saved.delay.any()):
        model = saved._sampled(record.dt)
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
