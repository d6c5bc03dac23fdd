"""Builds each pyx/NAME.pyx into pysysid._native.NAME, and ships the C core's files beside them.

A module's first line, ``# sources: PATTERN ...``, names the C files that it needs, in
whichever folder of csrc/src.
PYSYSID_ONLY="NAME ..." limits an in-place build to those modules. PYSYSID_JOBS limits how many
compilers run at once; by default there is one for each core.
"""

import copy
import hashlib
import os
import re
import shutil
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.modified import newer_group

INCLUDE_DIRS = ["csrc/include", "csrc/src"]
# Kernels ask for fused multiply-adds by name, so a step rounds alike wherever it is inlined.
GNU_FLAGS = [
    *["-O2", "-ftree-vectorize", "-fpeel-loops", "-g0"],
    *["-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"],
]
MSVC_FLAGS = ["/std:c11"]  # for `restrict`
DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}
DIRECTIVES["auto_pickle"] = False  # `Stored` does that
SHARED = "pysysid._native._cython"  # holds Cython's memory views, which would double each module
JOBS = int(os.environ.get("PYSYSID_JOBS") or os.cpu_count() or 1)


def sources_of(module: Path) -> list[Path]:
    patterns = module.read_text(encoding="utf-8").splitlines()[0].removeprefix("# sources:").split()
    return sorted({path for name in patterns for path in Path("csrc/src").glob(f"*/{name}")})


def headers_of(source: Path, found: set[Path]) -> set[Path]:
    """Add to `found` the project's headers that `source` includes, directly or not."""
    for name in re.findall(r'^#\s*include "(.+)"', source.read_text(encoding="utf-8"), re.M):
        for header in (Path(folder, name).resolve() for folder in (source.parent, *INCLUDE_DIRS)):
            if header.exists() and header not in found:
                found.add(header)
                headers_of(header, found)
    return found


def slowest_first(source: str) -> tuple[bool, int]:
    """The vector files are short, but instantiate their kernels for many sizes."""
    return not source.endswith(("_vector.c", "_wide.c")), -os.path.getsize(source)


class BuildExt(build_ext):
    """Compiles each stale C file once, however many modules share it, and on all cores."""

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        self.flags = MSVC_FLAGS if msvc else GNU_FLAGS
        if msvc and not self.compiler.initialized:
            self.compiler.initialize()  # or the threads would race to do it
        modules = cythonize(
            self.extensions,
            build_dir="build/cython",
            include_path=["pyx", "."],
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            nthreads=JOBS if len(self.extensions) > 1 else 0,
        )
        sources = sorted({path for module in modules for path in module.sources}, key=slowest_first)
        with ThreadPoolExecutor(JOBS) as pool:
            objects = dict(zip(sources, pool.map(self.object_of, sources), strict=True))

        self.force = True  # linking is quick, and the last link may have used other objects
        for extension, module in zip(self.extensions, modules, strict=True):
            linked = copy.copy(extension)
            linked.sources, linked.extra_objects = [], [objects[path] for path in module.sources]
            linked.libraries = [] if msvc else ["m"]
            self.build_extension(linked)

    def object_of(self, source: str) -> str:
        folder = self.object_folder()
        (target,) = self.compiler.object_filenames([source], output_dir=folder)
        if self.force or newer_group([source, *headers_of(Path(source), set())], target):
            os.makedirs(os.path.dirname(target), exist_ok=True)
            self.compiler.compile(
                [source],
                output_dir=folder,
                macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
                include_dirs=[*INCLUDE_DIRS, numpy.get_include()],
                debug=self.debug,
                extra_postargs=self.flags,
            )
        return target

    def object_folder(self) -> str:
        """One for each way of compiling. Not `build_temp`, which pip discards after one use."""
        command = getattr(self.compiler, "compiler_so", None)
        recipe = [
            command,
            self.flags,
            self.debug,
            self.plat_name,
            sysconfig.get_config_var("SOABI"),
        ]
        return f"build/objects-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:8]}"


class BuildPy(build_py):
    """Copies csrc into the package, where `pysysid.get_include` looks for it."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            target = Path(self.build_lib, "pysysid", "csrc")
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree("csrc", target, ignore=shutil.ignore_patterns("build*", ".*"))


def extensions() -> list[Extension]:
    only = os.environ.get("PYSYSID_ONLY", "").split()
    modules = [
        Extension(
            f"pysysid._native.{path.stem}",
            [source.as_posix() for source in (path, *sources_of(path))],
        )
        for path in sorted(Path("pyx").glob("*.pyx"))
        if not only or path.stem in only
    ]
    return [*modules, Extension(SHARED, ["build/cython/_cython.c"])]  # Cython writes that file


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_ext": BuildExt, "build_py": BuildPy})
