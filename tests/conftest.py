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


@pytest.fixture(params=["baseline", "avx2"])
def simd(request, monkeypatch):
    """Runs a test once on each instruction path."""
    code = _config.SIMD_CODES[request.param]
    if core.resolve_simd(code) != code:
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setattr(_config, "simd", code)
    return request.param


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
