"""The C tests and the exports on other machines, under emulators. `make platforms` runs this."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from support import c_exports
from support.c_exports import run
from support.c_programs import COUNT_ALLOCATIONS, INCLUDE, PROGRAMS, Compiler

import pysysid as ps

SHORT = os.environ.get("PYSYSID_PLATFORMS") == "short"
ROWS = 400


@dataclass(frozen=True)
class Platform:
    compiler: str
    emulator: str  # which takes the program last
    link: str = ""
    suffix: str = ""


PLATFORMS = {
    "aarch64": Platform("aarch64-linux-gnu-gcc", "qemu-aarch64", "-static"),
    "windows": Platform("x86_64-w64-mingw32-gcc", "wine", suffix=".exe"),
    "cortex_m4": Platform(
        "arm-none-eabi-gcc -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard",
        "qemu-system-arm -M mps2-an386 -nographic -monitor none -serial none -semihosting -kernel",
        f"--specs=rdimon.specs -Wl,--section-start=.vectors=0 {Path(__file__).parent}/cortex_m.c",
    ),
}
# The short form compiles for size, which leaves out the kernels of fixed size.
FLAGS = [*c_exports.STRICT, "-Os" if SHORT else "-O2", "-ffp-contract=off", "-fno-math-errno"]
SHORT_PROGRAMS = {"aarch64": ["core", "elementary", "kalman", "many"]}  # the rest run "core"
SHORT_EXPORTS = ["kalman", "nonlinear", "rls"]


def on(name, *values):
    """A platform's tests stay in one process, which has its object files."""
    return pytest.param(name, *values, marks=pytest.mark.xdist_group(name))


@pytest.fixture(scope="module")
def platform(request, tmp_path_factory):
    """Builds sources into a program in a folder, and runs it there."""
    target, folder = PLATFORMS[request.param], tmp_path_factory.mktemp(request.param)
    compiler = Compiler([*target.compiler.split(), *FLAGS, INCLUDE], folder)
    wine = {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}

    def build_and_run(sources, where, *flags):
        program = where / f"program{target.suffix}"
        compiler.link(sources, program, *target.link.split(), *flags)
        run(*target.emulator.split(), program, cwd=where, env=os.environ | wine)

    return build_and_run


@pytest.mark.parametrize(
    ("platform", "name"),
    [
        on(target, name)
        for target in PLATFORMS
        for name in (SHORT_PROGRAMS.get(target, ["core"]) if SHORT else PROGRAMS)
    ],
    indirect=["platform"],
)
def test_program(platform, name, tmp_path):
    platform(PROGRAMS[name], tmp_path, COUNT_ALLOCATIONS)


@pytest.mark.parametrize("platform", [*map(on, PLATFORMS)], indirect=True)
def test_exports(platform, tmp_path):
    cases = {
        name: c_exports.CASES[name]() for name in (SHORT_EXPORTS if SHORT else c_exports.CASES)
    }
    cases = {name: replace(case, y=case.y[:ROWS], u=case.u[:ROWS]) for name, case in cases.items()}
    for name, case in cases.items():
        ps.export_c(case.source, tmp_path, name=name)
        c_exports.write_rows(tmp_path, name, case)
    c_exports.write_runner(tmp_path, cases)
    platform(sorted(tmp_path.glob("*.c")), tmp_path)
    for name, case in cases.items():
        c_exports.assert_wrote_estimates(tmp_path, name, case)
