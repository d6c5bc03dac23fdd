"""Print what a compiler needs to build the C core into a program.

For example: cc -O2 $(pysysid config --cflags --sources) main.c -lm
"""

import argparse

from .._config import show_config
from ..embed.paths import core_directory, get_include, get_sources


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cflags", action="store_true", help="the compiler's flags")
    parser.add_argument("--sources", action="store_true", help="the C files, one to a line")
    parser.add_argument(
        "--cmake-dir", action="store_true", help="the folder for add_subdirectory, or pysysid_DIR"
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.cflags:
        print(f"-I{get_include()}")
    if arguments.sources:
        print(*get_sources(), sep="\n")
    if arguments.cmake_dir:
        print(core_directory())
    if not (arguments.cflags or arguments.sources or arguments.cmake_dir):
        show_config()
