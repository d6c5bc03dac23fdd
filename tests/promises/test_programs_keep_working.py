"""A program written against a release keeps working; and each check of that can fail."""

import argparse
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pysysid as ps
from promises import RELEASES, command_line, python_api
from pysysid import cli

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
FIRST = RELEASES[0]
PACKAGE = Path(ps.__file__).parent


@each_release
def test_python_names_and_signatures(release):
    old = (release / "python.txt").read_text().splitlines()
    assert python_api.breaks(old, python_api.describe()) == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("f(a, b=1, *, c=None, d=2)", True),
        ("f(a=0, b=1, d=2, c=None, **more)", True),
        ("g(a, b=1, *, c=None)", False),
        ("f", False),
        ("f(x, b=1, *, c=None)", False),
        ("f(a, d=2, b=1, *, c=None)", False),
        ("f(a, *, b=1, c=None)", False),
        ("f(a, /, b=1, *, c=None)", False),
        ("f(a, b=2, *, c=None)", False),
        ("f(a, b, *, c=None)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=None, d)", False),
    ],
)
def test_which_changes_of_a_signature_are_breaks(new, compatible):
    assert (python_api.breaks(["f(a, b=1, *, c=None)"], [new]) == []) == compatible


def test_a_member_may_move_to_a_base_class_but_not_vanish():
    class Before:
        size = property(len)

        def step(self, y, u=None): ...

    class Base:
        def step(this, y, u=None, *, dt=None): ...

    class After(Base):
        size = 3

    before, base, after = (list(python_api.describe_members("F", c)) for c in (Before, Base, After))
    assert python_api.breaks(before, after) == []
    assert python_api.breaks(before, base) == ["F.size"]


@each_release
def test_command_line(release):
    old = json.loads((release / "flags.json").read_text())
    assert command_line.breaks(old, command_line.describe(cli._parser())) == []


@pytest.mark.parametrize(
    ("changes", "broken"),
    [
        ({"--n": {"type": float, "default": 1}, "--new": {}}, []),
        ({"--form": {"choices": ["a", "b", "c"]}}, []),
        ({"--n": None}, ["--n"]),
        ({"--n": {"type": int, "default": 2}}, ["--n"]),
        ({"--n": {"type": int, "default": 1, "nargs": 2}}, ["--n"]),
        ({"--n": {"type": int, "default": 1, "required": True}}, ["--n"]),
        ({"--form": {"choices": ["a"]}}, ["--form"]),
        ({"--new": {"required": True}}, ["--new"]),
    ],
)
def test_which_changes_of_a_flag_are_breaks(changes, broken):
    def table(flags):
        parser = argparse.ArgumentParser()
        for flag, options in flags.items():
            if options is not None:
                parser.add_argument(flag, **options)
        return command_line.describe(parser)

    flags = {"--n": {"type": int, "default": 1}, "--form": {"choices": ["a", "b"]}}
    found = command_line.breaks(table(flags), table(flags | changes))
    assert found == [f"pysysid {flag}" for flag in broken]


def complaints(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True)
    return done.stderr or "failed" if done.returncode else ""


def compile_c(release, include, header):
    choice = [f"-DHEADER=<pysysid/{header}.h>", f"-DCHECK_{header}", f"-I{include}"]
    return complaints("gcc", "-std=c11", "-Werror", "-fsyntax-only", *choice, release / "headers.c")


def compile_cython(release, root, folder):
    options = ["-3", "-I", root, "-o", folder / "capi.c", "--module-name", "program"]
    return complaints(sys.executable, "-m", "cython", *options, release / "capi.pyx")


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text())
    assert count
    path.write_text(text)


@each_release
def test_c_headers(release):
    for header in sorted(set(re.findall(r"CHECK_(\w+)", (release / "headers.c").read_text()))):
        assert compile_c(release, ps.get_include(), header) == ""


@pytest.mark.parametrize(
    ("header", "pattern", "replacement", "compatible"),
    [
        ("function", r"\} psi_flow;", "int added; } psi_flow;", True),
        ("function", r"(PSI_FUNCTION_MAX_SIZE) \d+", r"\1 99999", True),
        ("function", r"(PSI_FUNCTION_MAX_SIZE) \d+", r"\1 9", False),
        ("function", "size_t substeps;", "int added; size_t substeps;", False),
        ("function", "size_t substeps;", "double substeps;", False),
        ("kalman", "psi_kalman_loglik", "psi_kalman_likelihood", False),
        ("kalman", "double sigmas", "float sigmas", False),
        ("core", "PSI_SINGULAR = 4", "PSI_SINGULAR = 44", False),
        ("pysysid", '#include "roesser.h"', "", False),
    ],
)
def test_which_changes_of_a_header_are_breaks(header, pattern, replacement, compatible, tmp_path):
    include = shutil.copytree(ps.get_include(), tmp_path / "include")
    edit(include / "pysysid" / f"{header}.h", pattern, replacement)
    assert (compile_c(FIRST, include, header) == "") == compatible


@each_release
def test_cython_declarations(release, tmp_path):
    assert compile_cython(release, PACKAGE.parent, tmp_path) == ""


def test_a_changed_cython_declaration_is_a_break(tmp_path):
    (tmp_path / "pysysid").mkdir()
    (tmp_path / "pysysid" / "__init__.py").touch()
    pxd = Path(shutil.copy(PACKAGE / "capi.pxd", tmp_path / "pysysid"))
    edit(pxd, "double sigmas", "double limit")
    edit(pxd, "size_t substeps", "size_t parts")
    found = compile_cython(FIRST, tmp_path, tmp_path)
    assert "sigmas" in found
    assert "substeps" in found
