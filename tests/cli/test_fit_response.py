"""`pysysid fit-response`: each way to write a response gives the same model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps
from pysysid.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    w = np.geomspace(100, 0.1, 20)
    H = 6 / (2 + 1j * w)
    columns = {"f": w / 2 / np.pi, "w": w, "re": H.real, "im": H.imag, "minus": -H.imag}
    columns |= {"mag": abs(H), "dB": 20 * np.log10(abs(H)), "rad": np.angle(H)}
    columns |= {"deg": np.angle(H, deg=True), "sd": 0.01 * abs(H)}
    table = np.column_stack([*columns.values()])
    np.savetxt("h.csv", table, delimiter=",", header=",".join(columns), comments="")
    return lambda flags: main(["fit-response", "h.csv", "--save", "m.json", *flags.split()])


@pytest.mark.parametrize(
    "flags",
    [
        "--hz f --real re --imag im",
        "--rad-per-s 1 --real re --minus-imag minus --state-space",
        "--hz f --db dB --degrees deg --std sd --poles 1",
        "--rad-per-s w --magnitude mag --radians rad",
    ],
)
def test_each_notation(command, flags, capsys):
    assert command(flags) == 0 and "0.31831" in capsys.readouterr().out
    assert_allclose(ps.load("m.json").frequency_response([2]).item(), 6 / (2 + 2j))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hz f --real re", "give --real with --imag"),
        ("--hz f --real re --imag im --degrees deg", "give --real with --imag"),
        ("--hz f --real re mag --imag im", "one column for each output"),
        ("--hz f --magnitude dB --degrees deg", "pass it as --db"),
    ],
)
def test_no_unit_is_guessed(command, flags, message, capsys):
    assert command(flags) == 1 and message in capsys.readouterr().err
