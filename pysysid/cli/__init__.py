"""The ``pysysid`` command.

Each command is a module whose docstring is its help, with ``add_arguments(parser)`` and
``run(arguments)``. It reports a fault by raising; `main` turns that into one line.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._config import VERSION
from . import config, demo, export, filter, fit, fit_response
from .wording import in_flags

COMMANDS = {
    "demo": demo,
    "fit": fit,
    "fit-response": fit_response,
    "filter": filter,
    "export": export,
    "config": config,
}

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        self.exit(MISUSED)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the program's own, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            COMMANDS[arguments.command].run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has all it wants.
        _discard_output()
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        _say("error", f"{place}{error.strerror or error}")
        _flush_or_discard_output()
        return FAILED
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        _say("error", in_flags(str(error)) or "out of memory")
        return FAILED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pysysid", description="From a measured log to a model and a running filter."
    )
    parser.add_argument("--version", action="version", version=f"pysysid {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        text = module.__doc__ or ""
        # No abbreviations: a new option would break the scripts that use them.
        command = commands.add_parser(
            name, help=text.partition("\n")[0], description=text, allow_abbrev=False
        )
        module.add_arguments(command)
    return parser


def _say(kind: str, message: str) -> None:
    print(f"pysysid: {kind}: {' '.join(message.splitlines())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", in_flags(str(message)))


def _flush_or_discard_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()


def _discard_output() -> None:
    """Or Python would try to write it again on exit, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
