"""The examples of the nonlinear filters, on their simulated stand-ins and on the public logs."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"

both_sources = pytest.mark.parametrize("real", [False, True], ids=["simulated", "real"])


@pytest.fixture
def run(request, capsys, monkeypatch, tmp_path):
    def output(name, data=None):
        folder = request.getfixturevalue("data_dir") if data else tmp_path
        if data and not (folder / data).is_dir():
            pytest.skip(f"{data} is not in PYSYSID_DATA")
        monkeypatch.setattr(sys, "argv", [name, str(folder)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return output


def numbers(pattern, text):
    return np.array(re.findall(pattern, text), float)


def test_radar_tracking_beats_the_raw_scans(run):
    errors = numbers(r"filtered +(\S+) +smoothed +(\S+)", run("radar_tracking.py"))
    assert len(errors) == 3
    for filtered, smoothed in errors:  # 1.5 degrees at 5 km is 130 m
        assert smoothed < filtered < 130


@both_sources
def test_the_gate_halves_the_robots_error(run, real):
    ungated, gated = numbers(r"error (\S+) m", run("robot_landmarks.py", real and "mrclam6"))
    assert gated < min(0.196, ungated / 2)


@both_sources
def test_the_bicycle_is_within_the_limits_even_with_clutter(run, real):
    text = run("lidar_radar.py", real and "lidar_radar")
    clean, ungated, gated, limits = numbers(r"\d\.\d{3}", text).reshape(4, 4)
    assert (np.maximum(clean, gated) < limits).all()
    assert (ungated > limits).all()


@both_sources
def test_bounds_bring_the_state_of_charge_within_about_a_percent(run, real):
    errors = numbers(r"error (\S+)%", run("battery_charge.py", real and "battery_drive"))
    assert errors[:2].max() < 1.2 < errors[2:].min()
