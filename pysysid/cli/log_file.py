"""The arguments that name a log and its columns, which `fit` and `filter` share."""

import argparse
import sys

from .. import _checks
from ..records.assemble import INPUT_APPLIES
from ..records.columns import Column
from ..records.csv.reader import read_csv
from ..records.record import HOLDS, Record
from ..records.timeline import CLOCKS

_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " "}
# Each is a flag here and a keyword of read_csv.
_OPTIONS = (
    *("outputs", "inputs", "time", "dt", "encoding", "delimiter", "decimal", "header"),
    *("skip_rows", "skip_footer", "skip_lines", "missing", "missing_inputs", "empty_rows"),
    *("short_rows", "day_first", "time_format", "time_zone", "clock", "hold"),
    "input_applies",
)


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the log, a text table; - is standard input")
    columns = parser.add_argument_group("columns", "COL is a name, or an index counted from 0.")
    for flag, text in (
        ("output", "the measured signals"),
        ("input", "the signals that drive them"),
    ):
        columns.add_argument(
            f"--{flag}",
            dest=f"{flag}s",
            metavar="COL",
            type=_column,
            nargs="+",
            action="extend",
            required=flag == "output",
            help=text,
        )
    clock = columns.add_mutually_exclusive_group(required=True)
    clock.add_argument("--time", metavar="COL", type=_column, help="numbers, or dates and times")
    clock.add_argument("--dt", type=float, help="the sample time, if there is no time column")
    add = parser.add_argument_group("time").add_argument
    add("--hold", choices=HOLDS, help="what the inputs do between samples; zero by default")
    add("--input-applies", choices=INPUT_APPLIES, help="after its row's stamp, or before it")
    add("--resample", metavar="DT", type=float, help="put the log on an even clock of this step")
    add("--clock", choices=CLOCKS, help="insist on an even clock, or on the stamps as they are")


def add_dialect_arguments(parser: argparse.ArgumentParser, timed: bool = True) -> None:
    """Unless the table is `timed`, without those for inputs, samples and dates."""
    group = parser.add_argument_group(
        "reading the file", "Needed only where a message asks for them."
    )
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as cp1251 or gbk")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first line, after --skip-rows, holds names",
    )
    add("--skip-rows", metavar="N", type=int, help="ignore the first N lines")
    add("--skip-footer", metavar="N", type=int, help="ignore the last N lines")
    add(
        "--skip-lines",
        metavar="LINE",
        type=int,
        nargs="+",
        action="extend",
        help="ignore these lines, counted from 1",
    )
    add("--missing", metavar="TEXT", nargs="+", action="extend", help="cells that mean no value")
    add("--short-rows", choices=["refuse", "pad"], help="what to do where a row has too few cells")
    if not timed:
        return
    add("--missing-inputs", choices=["refuse", "hold"], help="what to do where an input has none")
    add("--empty-rows", choices=["skip", "missing"], help="what a row of empty cells means")
    order = group.add_mutually_exclusive_group()
    for flag, value, month in (("day", True, "February"), ("month", False, "January")):
        order.add_argument(
            f"--{flag}-first",
            dest="day_first",
            action="store_const",
            const=value,
            help=f"01/02/2024 is in {month}",
        )
    add("--time-format", metavar="FORMAT", help="of the time column, such as %%H:%%M")
    add("--time-zone", metavar="ZONE", help="of stamps in local time, such as Europe/Berlin")


def read_log(arguments: argparse.Namespace) -> Record:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    step = arguments.resample
    step = None if step is None else _checks.number(step, "--resample", above=0)
    record = read_csv(sys.stdin.buffer if arguments.file == "-" else arguments.file, **options)
    return record if step is None else record.resample(step)


def _column(text: str) -> Column:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _delimiter(text: str) -> str:
    return _DELIMITERS.get(text, text)
