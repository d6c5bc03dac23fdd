"""What importing pysysid, and the first use of a name, bring in with them."""

import subprocess
import sys
from importlib.metadata import version

from promises.python_api import public_names
from promises.samples import RESULTS, sample

import pysysid as ps
from pysysid._base import Result

SCRIPT = """
import sys, numpy
before = set(sys.modules)
import pysysid as ps
print(*sorted(set(sys.modules) - before))
for name in ps.__all__:
    getattr(ps, name)
print(*sorted(sys.modules))
"""
HEAVY = {
    *(f"scipy.{part}" for part in ("linalg", "signal", "optimize", "sparse", "special", "stats")),
    *("scipy.fft", "scipy.integrate", "scipy.interpolate"),
    *("matplotlib", "pandas", "sympy", "cvxpy", "control", "tqdm", "dask"),
}


def test_modules_load_on_first_use():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    on_import, with_every_name = (set(line.split()) for line in done.stdout.splitlines())
    assert {name for name in on_import if name.startswith(("pysysid.", "scipy"))} == {
        "pysysid._config",
        "pysysid._native",
        "pysysid._native._cython",
        "pysysid._native.core",
    }
    assert "pysysid.identify.state_space" in with_every_name
    assert with_every_name & HEAVY == set()


def test_the_package_and_its_metadata_agree_on_the_version():
    assert ps.__version__ == version("pysysid")


def test_every_result_is_of_a_class_that_can_be_imported():
    public = public_names().values()
    kinds = {type(sample(name)) for name in RESULTS if isinstance(sample(name), Result)}
    assert len(kinds) > 20
    assert [cls.__name__ for cls in kinds if cls not in public] == []
