"""The gallery's examples of identification find the plants that they simulate."""

import runpy
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "picture.png")])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert (tmp_path / "picture.png").exists()
        return names

    return run


def test_step_test(run):
    assert_allclose(run("step_test")["fit"].parameters, [1 / 90, 0.6 / 90, 22.5], rtol=0.05)


def test_house(run):
    assert_allclose(run("house")["fit"].parameters, [18, 2, 4, 0.5], rtol=0.07)


def test_vibrating_structure(run):
    names = run("vibrating_structure")
    found, true = names["fit"].modes(), names["frame"].modes()
    assert_allclose(found.frequency, true.frequency, rtol=1e-3)
    assert_allclose(found.damping, true.damping, rtol=0.05)


def test_hardening_spring(run):
    names = run("hardening_spring")
    assert names["nonlinear"] > 95 > 80 > names["linear"]
