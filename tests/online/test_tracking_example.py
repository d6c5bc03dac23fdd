import runpy
from pathlib import Path

import numpy as np

EXAMPLE = Path(__file__).parents[2] / "examples" / "track_changing_plant.py"


def test_the_example_follows_its_plant(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", [str(EXAMPLE), str(tmp_path / "history.png")])
    names = runpy.run_path(str(EXAMPLE))
    truth = np.column_stack([names["friction"], names["gain"]])
    assert np.abs(names["history"].theta[:, [0, 2]] / truth - 1)[500:].max() < 0.15
    assert (tmp_path / "history.png").stat().st_size
