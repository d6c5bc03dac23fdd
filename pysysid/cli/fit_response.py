"""Identify a model from a measured frequency response or impedance spectrum.

The flag that names a column also states its unit, so that none is guessed. Several columns after a
flag are several outputs of one input. The model's time is in seconds.
"""

import argparse
import os
import sys
from typing import Any

import numpy as np

import pysysid as ps

from .._errors import heard_warnings, warn
from .fit import _delay
from .log_file import _column, add_dialect_arguments
from .results import check_destinations, prepare_picture, save_picture
from .wording import in_flags

# Of each group, one flag may be given. With each go its help, and what makes its numbers standard.
_GROUPS: dict[str, dict[str, tuple[str, Any]]] = {
    "frequency": {
        "hz": ("the frequency in Hz", lambda x: 2 * np.pi * x),
        "rad_per_s": ("the frequency in radians per second", np.positive),
    },
    "real": {"real": ("the real part", np.positive)},
    "imag": {
        "imag": ("the imaginary part", np.positive),
        "minus_imag": ("minus the imaginary part, as impedance analysers write it", np.negative),
    },
    "gain": {
        "magnitude": ("the gain as a plain ratio", np.positive),
        "db": ("the gain in decibels: 20 log10 of the ratio", lambda x: 10 ** (x / 20)),
    },
    "phase": {
        "degrees": ("the phase in degrees; a lag is negative", np.radians),
        "radians": ("the phase in radians; a lag is negative", np.positive),
    },
    "std": {"std": ("the RMS of the complex error, as a plain ratio; for weights", np.positive)},
}
_DIALECT = (
    *("encoding", "delimiter", "decimal", "header", "skip_rows", "skip_footer", "skip_lines"),
    *("missing", "short_rows"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a text table; - is standard input")
    columns = parser.add_argument_group(
        "columns",
        "COL is a name, or an index counted from 0. Give the frequency, and either the real and "
        "the imaginary part or the gain and the phase.",
    )
    for group, flags in _GROUPS.items():
        add = columns.add_mutually_exclusive_group(required=group == "frequency").add_argument
        for name, (text, _) in flags.items():
            count: Any = 1 if group == "frequency" else "+"
            add(f"--{name.replace('_', '-')}", metavar="COL", type=_column, nargs=count, help=text)
    add = parser.add_argument_group(
        "model", "A transfer function for one output, and a state space for several."
    ).add_argument
    add("--order", "--poles", metavar="N", type=int, help="poles; by default the data choose")
    add("--zeros", metavar="N", type=int, help="of a transfer function")
    add("--state-space", action="store_true", help="a state space for one output too")
    add("--delay", metavar="TIME", type=_delay, default=0.0, help="the dead time, or auto")
    add("--dt", type=float, default=0.0, help="fit a model in z, with this sample time")
    add("--allow-unstable", action="store_true", help="do not enforce stability")
    add("--save", metavar="MODEL.json", help="write the model")
    add("--plot", metavar="FILE.png", help="draw data, model and errors (.png, .pdf or .svg)")
    add_dialect_arguments(parser, timed=False)


def run(arguments: argparse.Namespace) -> None:
    check_destinations({"--save": arguments.save, "--plot": arguments.plot}, [arguments.file])
    if arguments.plot:
        prepare_picture(arguments.plot)
    data = _read(arguments)
    options = {"delay": arguments.delay, "stable": not arguments.allow_unstable}
    fit: Any
    with heard_warnings(muted=True):  # the report has them, as findings
        if data.n_outputs == 1 and not arguments.state_space:
            orders = arguments.order, arguments.zeros
            fit = ps.fit_transfer_function(data, *orders, continuous=not data.dt, **options)
        elif arguments.zeros is None:
            fit = ps.fit_state_space(data, arguments.order, **options)
        else:
            raise ValueError("--zeros applies to a transfer function, not a state-space model")
    name = "standard input" if arguments.file == "-" else os.path.basename(arguments.file)
    report = [f"{name}: the model's time is in seconds, so cycles per time unit are Hz"]
    report.append(in_flags(fit.summary()))
    if arguments.save:
        ps.save(fit.model, arguments.save)
    if arguments.plot:
        save_picture(fit.plot(unit="Hz" if arguments.hz else "rad/s"), arguments.plot)
    if written := [path for path in (arguments.save, arguments.plot) if path]:
        report.append(f"Wrote {' and '.join(written)}")
    print("\n\n".join(report))


def _read(arguments: argparse.Namespace) -> ps.FrequencyResponse:
    given = {g: name for g, flags in _GROUPS.items() for name in flags if getattr(arguments, name)}
    if given.keys() - {"frequency", "std"} not in ({"real", "imag"}, {"gain", "phase"}):
        raise ValueError(
            "give --real with --imag or --minus-imag, or else --magnitude or --db with --degrees "
            "or --radians"
        )
    columns = [getattr(arguments, name) for name in given.values()]
    if len(counts := {len(each) for each in columns[1:]}) > 1:
        raise ValueError(
            f"each part needs one column for each output; got {sorted(counts)} columns"
        )
    options = {name: value for name in _DIALECT if (value := getattr(arguments, name)) is not None}
    source = sys.stdin.buffer if arguments.file == "-" else arguments.file
    wanted = [column for each in columns for column in each]
    table = ps.read_csv(source, outputs=wanted, dt=1, empty_rows="skip", **options).y
    blocks = np.split(table, np.cumsum([len(each) for each in columns[:-1]]), axis=1)
    with np.errstate(over="ignore"):
        parts = {g: _GROUPS[g][given[g]][1](block) for g, block in zip(given, blocks, strict=True)}
    if (lacking := np.isnan(parts["frequency"][:, 0])).any():
        raise ValueError(f"row {lacking.argmax() + 1} of the data has no frequency")
    if "gain" in parts and (parts["gain"] < 0).any():
        raise ValueError("--magnitude holds a negative gain; if it is in decibels, pass it as --db")
    if "real" in parts:
        H = parts["real"] + 1j * parts["imag"]
    else:
        H = parts["gain"] * np.exp(1j * parts["phase"])
        _check_phase(parts["phase"], given["phase"])
    std = parts["std"][..., None] if "std" in parts else None
    return ps.FrequencyResponse(parts["frequency"][:, 0], H[..., None], std=std, dt=arguments.dt)


def _check_phase(phase: np.ndarray, flag: str) -> None:
    steps = abs(np.angle(np.exp(1j * np.diff(phase, axis=0))))
    if flag == "radians" and (abs(phase) > 20).any() and np.mean(steps > 0.5) > 0.4:
        warn("the phase is large and leaps from row to row; if it is in degrees, use --degrees")
