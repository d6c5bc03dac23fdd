"""Builds each pyx/NAME.pyx into pysysid._native.NAME.

A module's first line, ``# sources: PATTERN ...``, names the files of csrc/src that it needs.
PYSYSID_ONLY="NAME ..." limits an in-place build to those modules.
"""

import os
import re
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

INCLUDE_DIRS = ["csrc/include", "csrc/src"]
# Kernels ask for fused multiply-adds by name, so a step rounds alike wherever it is inlined.
GNU_FLAGS = ["-O2", "-ftree-vectorize", "-fpeel-loops", "-g0", "-ffp-contract=off", "-fno-math-errno"]


def sources_of(module: Path) -> list[Path]:
    patterns = module.read_text(encoding="utf-8").splitlines()[0].removeprefix("# sources:").split()
    return sorted(path for pattern in patterns for path in Path("csrc/src").glob(pattern))


def headers_of(source: Path, found: set[Path]) -> set[Path]:
    """Add to `found` the project's headers that `source` includes, directly or not."""
    for name in re.findall(r'^#\s*include "(.+)"', source.read_text(encoding="utf-8"), re.M):
        for header in (Path(folder, name) for folder in INCLUDE_DIRS):
            if header.exists() and header not in found:
                found.add(header)
                headers_of(header, found)
    return found


class BuildExt(build_ext):
    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type != "msvc":
            ext.extra_compile_args = [*GNU_FLAGS, "-fvisibility=hidden"]
            ext.libraries = ["m"]
        headers: set[Path] = set()
        for source in ext.sources:
            headers_of(Path(source), headers)
        ext.depends = sorted(map(str, headers))
        super().build_extension(ext)


def extensions() -> list[Extension]:
    only = os.environ.get("PYSYSID_ONLY", "").split()
    modules = [
        Extension(
            f"pysysid._native.{path.stem}",
            [source.as_posix() for source in (path, *sources_of(path))],
            include_dirs=[*INCLUDE_DIRS, numpy.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        )
        for path in sorted(Path("pyx").glob("*.pyx"))
        if not only or path.stem in only
    ]
    directives = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}
    return cythonize(
        modules, build_dir="build/cython", include_path=["pyx"], compiler_directives=directives
    )


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildExt})
