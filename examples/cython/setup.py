"""Builds pendulum.pyx with the C core in it: python setup.py build_ext --inplace"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import pysysid as ps

pendulum = Extension(
    "pendulum", ["pendulum.pyx", *ps.get_sources()], include_dirs=[ps.get_include()]
)
# Cython looks for pysysid/capi.pxd along sys.path, where an editable install does not appear.
search = [str(Path(ps.__file__).parents[1])]
setup(name="pendulum", ext_modules=cythonize(pendulum, include_path=search, build_dir="build"))
