import os
import sys
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from pysysid import _config
from pysysid._native import core

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public reference data, which cannot be redistributed with the project."""
    folder = Path(os.environ.get("PYSYSID_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data are absent: set PYSYSID_DATA to their folder")
    return folder


PATHS = [name for name, code in _config.SIMD_CODES.items() if core.resolve_simd(code) == code]


@pytest.fixture(params=[name for name in PATHS if name != "avx512"])
def simd(request, monkeypatch):
    """Runs a test once on each instruction path that every unit has."""
    monkeypatch.setattr(_config, "simd", _config.SIMD_CODES[request.param])
    return request.param


@pytest.fixture(params=PATHS)
def every_simd(request, monkeypatch):
    """The same with the wide path too, for many series or more than 12 states."""
    monkeypatch.setattr(_config, "simd", _config.SIMD_CODES[request.param])
    return request.param


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
