"""What `pysysid fit` tells a user to doubt."""

import numpy as np
import pytest
from scipy.signal import lfilter

import pysysid as ps
from pysysid.cli import main
from pysysid.cli.validation import Split

RNG = np.random.default_rng(0)
U, NOISE, LATE = RNG.normal(size=300), 0.1 * RNG.normal(size=300), np.arange(300) >= 200
MODEL = ps.StateSpace(0.5, 1, dt=1)


def respond(u):
    return lfilter([0, 1], [1, -0.5], u) + NOISE


def report(tmp_path, capsys, *columns):
    path = tmp_path / "log.csv"
    np.savetxt(path, np.column_stack(columns), delimiter=",")
    inputs = map(str, range(1, len(columns)))
    assert main(["fit", str(path), "--dt=1", "--order=1", "--output=0", "--input", *inputs]) == 0
    out, err = capsys.readouterr()
    return " ".join(out.split()), err


def test_a_finding_is_printed_once_and_not_as_a_warning(tmp_path, capsys):
    out, err = report(tmp_path, capsys, respond(U), U, 2 * U)
    assert out.count("move together") == 1 and "Findings" in out and not err


def test_a_doubt_about_the_check_alone_is_not_lost(tmp_path, capsys):
    out, err = report(tmp_path, capsys, respond(U), U, np.where(LATE, U[::-1], 2 * U))
    assert "move together" in out.partition("the check's model alone")[2] and not err


def test_a_sound_log_gets_no_advice(tmp_path, capsys):
    out, err = report(tmp_path, capsys, respond(U), U)
    assert "Findings" not in out and "below 0%" not in out and not err


@pytest.mark.parametrize(
    ("y", "u", "advice"),
    [
        (respond(U[::-1]), U, "check that --input"),
        (respond(U * (np.arange(300) < 180)) + 0.05, U * (np.arange(300) < 180), "hardly moves"),
        (respond(np.clip(U + 8 * LATE, -4, 4)), U + 8 * LATE, "u1 left the range"),
        (respond(U) + 3 * LATE, U, "the level drifted"),
        (respond(np.where(LATE, -U, U)), U, "the plant changed"),
    ],
)
def test_a_negative_fit_is_explained(y, u, advice):
    text = " ".join(Split.of(ps.Record(y, u, dt=1)).scores(MODEL, None).split())
    assert "y1: below 0%" in text and advice in text
