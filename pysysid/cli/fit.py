"""Identify a model from a log.

A model of the first two thirds of the log is checked on the last third. The model that is
reported and saved is fitted to the whole log; a linear one has the same order.
"""

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

import pysysid as ps

from .._errors import heard_warnings
from ..identify.estimation.fit import Fit, finding_lines
from ..identify.nonlinear.fit import KINDS
from ..records.even import on_even_clock
from ..records.record import Record
from .log_file import add_dialect_arguments, add_log_arguments, read_log
from .results import check_destinations, prepare_picture, save_picture
from .validation import DEFAULT_HOLDOUT, Split
from .wording import in_flags

_TRANSFER_FLAGS = ("poles", "zeros", "delay", "discrete", "input_before", "noise", "integrator")
_STATE_SPACE_FLAGS = ("focus", "allow_unstable", "no_refine")
_NONLINEAR_FLAGS = ("nonlinear", "kind", "seed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log_arguments(parser)
    add = parser.add_argument
    add("--order", metavar="N", type=int, help="states or poles; by default the data choose")
    add(
        "--holdout",
        metavar="SHARE",
        type=float,
        default=DEFAULT_HOLDOUT,
        help="the share of the log to hold back, a third by default; 0 makes no check",
    )
    add("--save", metavar="MODEL.json", help="write the model")
    add("--plot", metavar="FILE.png", help="draw the check (.png, .pdf or .svg)")

    add = parser.add_argument_group("state-space model (the default)").add_argument
    add("--focus", choices=["simulation", "prediction"], help="the error to minimise")
    add("--allow-unstable", action="store_true", default=None, help="do not enforce stability")
    add("--no-refine", action="store_true", default=None, help="keep the subspace estimate")

    add = parser.add_argument_group(
        "transfer function",
        "For one output. Any of these selects it. A list such as 1,2 has a value for each input.",
    ).add_argument
    add("--transfer-function", action="store_true", help="fit a transfer function")
    add("--poles", metavar="N", type=_each(_order), help="the same as --order")
    add("--zeros", metavar="N", type=_each(_order), help="one less than the poles by default")
    add("--delay", metavar="TIME", type=_each(_delay), help="the dead time, or auto")
    add("--discrete", action="store_true", default=None, help="a model in z rather than s")
    add("--input-before", metavar="U", type=_each(float), help="the input at rest, before the log")
    add("--integrator", metavar="N", type=_each(_order), help="how many of the poles integrate")
    add("--noise", metavar="NC,ND", type=_noise, help="a Box-Jenkins noise model, or auto")

    add = parser.add_argument_group("nonlinear model", "Any of these selects it.").add_argument
    add("--nonlinear", action="store_true", default=None, help="fit a nonlinear black box")
    add("--kind", choices=KINDS, help="its form; by default the data choose")
    add("--seed", metavar="N", type=int, help="of the random starts; 0 by default")
    add_dialect_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    transfer, nonlinear = _wants_transfer_function(arguments), _wants_nonlinear(arguments)
    if not 0 <= arguments.holdout < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1; got {arguments.holdout:g}")
    check_destinations({"--save": arguments.save, "--plot": arguments.plot}, [arguments.file])
    if arguments.plot:
        prepare_picture(arguments.plot)

    record = read_log(arguments)
    if arguments.discrete or not transfer:
        record = on_even_clock(record, "a discrete model")
    split = Split.of(record, arguments.holdout)
    moves = _inputs_move(split.training)
    if not moves and _inputs_move(split.record) and arguments.input_before is None:
        raise ValueError("the inputs move only in the held-back part; pass --holdout 0")
    identify = _fit_transfer_function if transfer else _fit_state_space
    identify = _fit_nonlinear if nonlinear else identify
    with heard_warnings(muted=True):  # the report has them, as findings
        trial = identify(split.training, arguments, None)
        # The model to keep should not ignore a third of the experiment.
        fit = trial if split.at is None else identify(split.record, arguments, trial)
    # With no input to drive it, a simulation says nothing about a model.
    horizon = None if transfer or (moves and arguments.focus != "prediction") else 1
    name = "standard input" if arguments.file == "-" else os.path.basename(arguments.file)
    report = [
        f"{name}: {split.describe()}",
        in_flags(fit.summary()),
        split.scores(trial.model, horizon),
    ]
    if lines := finding_lines(_further_warnings(trial, fit), "Findings of the check's model alone"):
        report.append(in_flags("\n".join(lines[1:])))

    if arguments.save:
        ps.save(fit.model, arguments.save)
    if arguments.plot:
        kind = "transfer function" if transfer else "state-space model"
        kind = f"{fit.kind} model" if isinstance(fit, ps.NonlinearFit) else kind
        title = f"{name}: {kind} of order {fit.order}"
        save_picture(split.plot(trial.model, horizon, title), arguments.plot)
    if written := [path for path in (arguments.save, arguments.plot) if path]:
        report.append(f"Wrote {' and '.join(written)}")
    print("\n\n".join(report))


def _further_warnings(trial: Fit, fit: Fit) -> tuple[str, ...]:
    """Those of `trial` that differ from the findings of `fit` in more than their figures."""
    figures = re.compile(r"[-+]?\d[\d.e+-]*")
    told = {figures.sub("", finding) for finding in fit.findings}
    return tuple(text for text in trial._warnings or () if figures.sub("", text) not in told)


def _inputs_move(record: Record) -> bool:
    return bool(np.ptp(record.u, axis=0).any())


def _delay(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a time or auto; got {text!r}") from None


def _order(text: str) -> int | None:
    return None if text == "auto" else int(text)


def _each(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """Reads one value, or a list of them between commas."""

    def listed(text: str) -> Any:
        return list(map(read, text.split(","))) if "," in text else read(text)

    listed.__name__ = "number"  # argparse puts it in its messages
    return listed


def _noise(text: str) -> Any:
    try:
        return text if text == "auto" else tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NC,ND or auto; got {text!r}") from None


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> list[str]:
    return [name.replace("_", "-") for name in names if getattr(arguments, name) is not None]


def _wants_nonlinear(arguments: argparse.Namespace) -> bool:
    nonlinear = bool(_given(arguments, _NONLINEAR_FLAGS))
    others = _given(arguments, _TRANSFER_FLAGS + _STATE_SPACE_FLAGS)
    if nonlinear and (others := others + ["transfer-function"] * arguments.transfer_function):
        raise ValueError(f"--{others[0]} applies to a linear model, not a nonlinear one")
    return nonlinear


def _wants_transfer_function(arguments: argparse.Namespace) -> bool:
    transfer = arguments.transfer_function or bool(_given(arguments, _TRANSFER_FLAGS))
    if transfer and (others := _given(arguments, _STATE_SPACE_FLAGS)):
        raise ValueError(f"--{others[0]} applies to a state-space model, not a transfer function")
    if arguments.order is not None and arguments.poles not in (None, arguments.order):
        raise ValueError("--order and --poles are the same thing; give one of them")
    return transfer


def _fit_state_space(record: Record, arguments: argparse.Namespace, like: Fit | None) -> Fit:
    return ps.fit_state_space(
        record,
        like.order - like.drift_states if isinstance(like, ps.StateSpaceFit) else arguments.order,
        drift_states=arguments.order is None,
        refine=not arguments.no_refine,
        focus=arguments.focus or "simulation",
        stable=not arguments.allow_unstable,
    )


def _fit_nonlinear(record: Record, arguments: argparse.Namespace, like: Fit | None) -> Fit:
    """The whole log may support more than its first part, so the structure is chosen afresh."""
    kind, seed = arguments.kind or "auto", arguments.seed or 0
    return ps.fit_nonlinear(record, arguments.order, kind=kind, seed=seed)


def _fit_transfer_function(record: Record, arguments: argparse.Namespace, like: Fit | None) -> Fit:
    if record.n_outputs != 1 or not record.n_inputs:
        raise ValueError(
            "a transfer function needs one --output and at least one --input; "
            f"got {record.n_outputs} and {record.n_inputs}"
        )
    poles, zeros = arguments.order if arguments.poles is None else arguments.poles, arguments.zeros
    if isinstance(like, ps.TransferFit) and not isinstance(poles, int):
        poles, zeros = ([len(getattr(p, name)) - 1 for p in like.paths] for name in ("den", "num"))
    return ps.fit_transfer_function(
        record,
        poles,
        zeros,
        delay=arguments.delay or 0.0,
        continuous=not arguments.discrete,
        u_before=arguments.input_before,
        noise=arguments.noise,
        integrator=arguments.integrator,
    )
