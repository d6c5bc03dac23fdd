"""Builds each test_*.c, with the sources its first comment names, under ASan and UBSan."""

import os
import sys

import pytest
from support.c_exports import run
from support.c_programs import COUNT_ALLOCATIONS, INCLUDE, PROGRAMS, Compiler

FLAGS = [
    *["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-g1"],
    "-Os",  # one kernel for all sizes: the sanitizers take minutes over the fixed-size copies
    *["-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
]


@pytest.fixture(scope="module")
def compiler(tmp_path_factory):
    command = [*os.environ.get("CC", "cc").split(), *FLAGS, INCLUDE]
    return Compiler(command, tmp_path_factory.mktemp("objects"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs the GNU linker's --wrap")
@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name, compiler, tmp_path):
    compiler.link(PROGRAMS[name], tmp_path / name, COUNT_ALLOCATIONS)
    run(tmp_path / name)
