"""Builds each test_*.c, with the sources its first comment names, under ASan and UBSan."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CORE = HERE.parent.parent / "csrc"
FLAGS = [
    *["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-g1"],
    "-Os",  # one kernel for all sizes: the sanitizers take minutes over the fixed-size copies
    *["-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
]
COMPILE = [*os.environ.get("CC", "cc").split(), *FLAGS, f"-I{CORE / 'include'}"]
COUNT_ALLOCATIONS = "-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """The object file of a source, which is made once for all the programs."""
    folder = tmp_path_factory.mktemp("objects")

    @functools.cache
    def object_of(source):
        run(*COMPILE, "-c", source, "-o", target := folder / f"{source.stem}.o")
        return target

    return object_of


@pytest.mark.skipif(sys.platform != "linux", reason="needs the GNU linker's --wrap")
@pytest.mark.parametrize("program", sorted(HERE.glob("test_*.c")), ids=lambda path: path.stem)
def test_program(program, compiled, tmp_path):
    patterns = re.search(r"/\* sources:(.*?)\*/", program.read_text(), re.S)[1].split()
    sources = sorted({path for name in patterns for path in CORE.glob(f"src/*/{name}")})
    binary = tmp_path / program.stem
    run(*COMPILE, COUNT_ALLOCATIONS, *map(compiled, [program, *sources]), "-lm", "-o", binary)
    run(binary)
