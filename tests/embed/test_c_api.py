"""The core as C, C++, Fortran and Cython programs meet it. It is compiled once, unoptimized."""

import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps
from pysysid.cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses the GNU tools")

EXAMPLES = Path(__file__).parents[2] / "examples"
CORE = Path(ps.get_include()).parent
HEADERS = sorted((CORE / "include" / "pysysid").glob("*.h"))
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
MATHS = {
    *["acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "copysign"],
    *["cos", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "fabs", "floor", "fma", "fmax", "fmin"],
    *["fmod", "frexp", "hypot", "ilogb", "ldexp", "log", "log10", "log1p", "log2", "nearbyint"],
    *["pow", "remainder", "rint", "round", "sin", "sincos", "sinh", "sqrt", "tan", "tanh", "trunc"],
}
COMPILER_SUPPORT = {"_GLOBAL_OFFSET_TABLE_", "__cpu_model", "__stack_chk_fail", "__stack_chk_guard"}


def run(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def code_of(path):
    return re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.S)


def table_from(program):
    return np.loadtxt(io.StringIO(run(program)), delimiter=",", skiprows=1)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The prefix into which CMake has built and installed the core."""
    folder = tmp_path_factory.mktemp("core")
    options = ["-DCMAKE_BUILD_TYPE=None", "-DCMAKE_INSTALL_LIBDIR=lib"]
    run("cmake", "-S", CORE, "-B", folder / "build", f"-DCMAKE_INSTALL_PREFIX={folder}", *options)
    run("cmake", "--build", folder / "build", "--target", "install")
    return folder


@pytest.fixture(scope="module")
def library(installed):
    return installed / "lib" / "libpysysid.a"


def test_the_core_calls_only_maths_and_memory_copies(library):
    undefined = set(re.findall(r" U (\S+)", run("nm", library)))
    assert {"sqrt", "memcpy"} <= undefined
    foreign = {name for name in undefined if not name.startswith("psi_")}
    assert foreign - MATHS - COMPILER_SUPPORT <= {"memcmp", "memcpy", "memmove", "memset"}


def test_the_core_has_no_writable_data(library):
    # .data.rel.ro holds constant tables of addresses, which only the loader writes.
    pattern = r"^\.t?(?:data|bss)(?!\.rel\.ro)\S* +(\d+)"
    assert set(re.findall(pattern, run("size", "-A", library), re.M)) == {"0"}


def test_the_core_defines_every_declared_function_and_only_prefixed_names(library):
    defined = set(re.findall(r"^\w+ \w (\S+)", run("nm", "-g", "--defined-only", library), re.M))
    declared = {name for h in HEADERS for name in re.findall(r"\b(psi_\w+)\(", code_of(h))}
    assert "psi_kalman_step" in declared
    assert declared <= defined
    assert [name for name in defined if not name.startswith("psi_")] == []


def test_without_gnu_macros_the_core_uses_no_gnu_extension(tmp_path):
    for name in ("float", "limits", "math", "stddef", "stdint", "string"):
        (tmp_path / f"{name}.h").touch()
    flags = ["-E", "-P", "-undef", "-nostdinc", f"-I{tmp_path}", f"-I{ps.get_include()}"]
    code = run("gcc", *flags, *ps.get_sources())
    assert "psi_kalman_step" in code
    assert set(re.findall(r"\b(?:__\w+|_Pragma|pragma|typeof|M_PI\w*)", code)) == set()


@pytest.mark.parametrize("language", [("c", "c99"), ("c++", "c++11")], ids=lambda pair: pair[0])
def test_each_header_stands_alone(language, tmp_path):
    for header in HEADERS:
        (tmp_path / header.stem).write_text(f"#include <pysysid/{header.name}>\n" * 2)
    flags = [f"-std={language[1]}", *STRICT, "-fsyntax-only", f"-I{ps.get_include()}"]
    run("g++", "-x", language[0], *flags, *tmp_path.iterdir())


def test_cpp_links_to_every_function_through_the_one_header(library, tmp_path):
    names = sorted({name for h in HEADERS for name in re.findall(r"\b(psi_\w+)\(", code_of(h))})
    uses = "".join(f"auto *use_{name} = &{name};\n" for name in names)
    (tmp_path / "main.cpp").write_text(f"#include <pysysid/pysysid.h>\n{uses}int main() {{}}\n")
    run("g++", *STRICT, f"-I{ps.get_include()}", "main.cpp", library, cwd=tmp_path)


def test_the_pxd_declares_all_that_the_headers_do():
    pxd = " ".join(Path(ps.__file__).with_name("capi.pxd").read_text().split())
    # `from` is a keyword in Cython.
    code = re.sub(r"\bfrom\b", "source", "".join(map(code_of, HEADERS)))
    prototypes = [" ".join(found.split()) for found in re.findall(r"^PSI_API ([^;]+)", code, re.M)]
    assert len(prototypes) == len(re.findall(r"\bpsi_\w+\(", pxd))
    assert [prototype for prototype in prototypes if prototype not in pxd] == []
    members = " ".join(re.findall(r"\{([^{}]*)\}[ \w]*;", code))
    names = re.findall(r"[A-Za-z_]\w*", members) + re.findall(r"#define (PSI_(?!API)\w+)", code)
    assert set(names) - set(re.findall(r"\w+", pxd)) == set()


def test_config_prints_what_a_compiler_needs(capsys):
    assert main(["config", "--cflags", "--sources"]) == 0
    flag, *sources = capsys.readouterr().out.splitlines()
    assert Path(flag.removeprefix("-I"), "pysysid", "pysysid.h").is_file()
    assert sources == ps.get_sources() == sorted(map(str, CORE.glob("src/*/*.c")))


def test_no_two_files_share_a_name():
    """`cc -c` puts all objects in one folder, and the build names files without their folders."""
    names = [path.name for path in CORE.glob("src/**/*.[ch]")]
    assert len(set(names)) == len(names) > len(ps.get_sources())


def test_the_version_macros_are_the_packages_version():
    macros = run("gcc", "-E", "-dM", CORE / "include" / "pysysid" / "core.h")
    found = dict(re.findall(r"#define PSI_VERSION(\w*) (.+)", macros))
    assert found[""] == f'"{ps.__version__}"'
    assert [found["_MAJOR"], found["_MINOR"], found["_PATCH"]] == ps.__version__.split(".")[:3]


def test_intrinsics_and_floating_point_limits_each_have_one_place():
    def files_with(pattern):
        return [p.name for p in CORE.glob("src/*/*.[ch]") if re.search(pattern, code_of(p))]

    assert all(name.startswith("simd") for name in files_with(r"intrin\.h|_neon\.h|\b_(mm|MM)\d*_"))
    assert "simd_avx2.h" in files_with(r"intrin\.h")
    assert files_with(r"\bDBL_|\de-?\d{3}") == ["float_limits.h"]


def test_cmake_builds_from_the_folder_that_config_names(capsys, tmp_path):
    assert main(["config", "--cmake-dir"]) == 0
    folder = capsys.readouterr().out.strip()
    options = [f"-Dpysysid_DIR={folder}", "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON"]
    run("cmake", "-S", EXAMPLES / "c", "-B", tmp_path, *options)
    run("cmake", "--build", tmp_path, "--target", "cart.o")
    commands = (tmp_path / "compile_commands.json").read_text()
    assert [source for source in ps.get_sources() if source not in commands] == []


def test_the_c_example_matches_python(installed, tmp_path):
    options = [f"-DCMAKE_PREFIX_PATH={installed}", f"-DCMAKE_C_FLAGS=-std=c99 {' '.join(STRICT)}"]
    run("cmake", "-S", EXAMPLES / "c", "-B", tmp_path, *options)
    run("cmake", "--build", tmp_path)
    rows = table_from(tmp_path / "cart")
    model = ps.StateSpace(
        [[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], dt=0.1, Q=[0, 1e-4], R=4e-4
    )
    assert np.isnan(rows[:, 0]).sum() == 10
    expected = ps.KalmanFilter(model, P0=1.0).filter(rows[:, 0], rows[:, 1])
    assert_allclose(rows[:, 2:4], expected.x, atol=1e-9)
    assert abs(rows[-1, 4] - 1.0) < 0.1


def test_the_program_in_the_guide(library, tmp_path):
    guide = (EXAMPLES.parent / "docs" / "c-api.md").read_text(encoding="utf-8")
    (tmp_path / "main.c").write_text(re.search(r"```c\n(.*?)```", guide, re.S)[1])
    run("gcc", "-std=c99", *STRICT, f"-I{ps.get_include()}", "main.c", library, "-lm", cwd=tmp_path)
    assert run(tmp_path / "a.out") == "2.8\n"


def test_the_filters_agree_on_what_a_covariance_is(library, tmp_path):
    program = Path(__file__).with_name("covariances.c")
    run("gcc", "-std=c99", *STRICT, f"-I{ps.get_include()}", program, library, "-lm", cwd=tmp_path)
    run(tmp_path / "a.out")


def test_the_fortran_example_matches_python(library, tmp_path):
    sources = [EXAMPLES / "fortran" / name for name in ("pysysid_kalman.f90", "heater.f90")]
    run("gfortran", "-std=f2018", *STRICT, *sources, library, "-o", "heater", cwd=tmp_path)
    rows = table_from(tmp_path / "heater")
    model = ps.StateSpace(
        [[0.9, 0.1], [0.05, 0.92]], [[1], [0]], [[0, 1]], dt=1, Q=[0.01, 0], R=0.04
    )
    expected = ps.KalmanFilter(model, P0=100.0).filter(rows[:, 0], rows[:, 1])
    assert_allclose(rows[:, 2:4], expected.x, atol=1e-9)
    assert (abs(rows[:, 4:] - expected.x) < 4 * expected.std).all()


def test_the_cython_example_matches_python(library, tmp_path):
    shutil.copytree(EXAMPLES / "cython", tmp_path, dirs_exist_ok=True)
    # The example's own setup.py, linked to the core that is built already.
    build = "import runpy, pysysid; pysysid.get_sources = list; runpy.run_path('setup.py')"
    arguments = ["build_ext", "--inplace", "--link-objects", library]
    run(sys.executable, "-c", build, *arguments, cwd=tmp_path, env=os.environ | {"CFLAGS": "-O0"})
    script = (
        "from track_pendulums import *; np.savez('run', y=readings[0], x=track(readings[0]))\n"
        "try: track(np.array([0.0, np.inf]))\n"
        "except ValueError as error: print(error)"
    )
    output = run(sys.executable, "-c", script, cwd=tmp_path)
    errors = [float(found) for found in re.findall(r"RMS error (\S+)", output)]
    assert len(errors) == 4
    assert max(errors) < 0.02
    assert output.endswith("the data are not finite\n")

    def swing(x, u):
        rate = x[1] - 0.05 * 9.81 * np.sin(x[0])
        return [x[0] + 0.05 * rate, rate]

    model = ps.NonlinearModel(
        swing, lambda x, u: [np.sin(x[0])], n_states=2, dt=0.05, Q=[0, 1e-4], R=1e-3
    )
    with np.load(tmp_path / "run.npz") as found:
        expected = ps.UnscentedKalmanFilter(model, [0.5, 0.0], 0.1).filter(found["y"])
        assert_allclose(found["x"], expected.x, atol=1e-9)
