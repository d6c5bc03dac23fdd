"""The table of moved names, tried on a copy of the package in which things have moved."""

import shutil
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pysysid as ps
from promises import RELEASES
from pysysid._moved import MOVED

SCRIPT = """
import pickle, sys
import pysysid._moved
pysysid._moved.MOVED |= {rows}
for path in sys.argv[1:]:
    try:
        cls = type(pickle.load(open(path, "rb")))
        print(cls.__module__, cls.__name__)
    except (ImportError, AttributeError):
        print("lost")
"""


def test_every_row_leads_somewhere():
    assert [new for new in MOVED.values() if resolve_name(f"pysysid.{new}") is None] == []


def test_pickles_follow_a_moved_package_module_and_class(tmp_path):
    package = shutil.copytree(Path(ps.__file__).parent, tmp_path / "pysysid")
    twod = package / "twod"
    (twod / "placement").rename(twod / "poles")
    (twod / "inverse.py").rename(twod / "inversion.py")
    changes = {".placement": ".poles", ".inverse ": ".inversion ", "Reduction": "Approximation"}
    for source in twod.rglob("*.py"):
        text = source.read_text(encoding="utf-8")
        for old, new in changes.items():
            text = text.replace(old, new)
        source.write_text(text, encoding="utf-8")
    rows = {
        "twod.placement": "twod.poles",
        "twod.inverse": "twod.inversion",
        "twod.reduction.Reduction": "twod.reduction.Approximation",
    }

    def classes(rows):
        names = ["place_observer", "invert", "reduce"]
        paths = [RELEASES[0] / "pickles" / f"twod.{name}.pickle" for name in names]
        command = [sys.executable, "-c", SCRIPT.format(rows=rows), *paths]
        return subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()

    assert classes({}) == ["lost"] * 3
    assert classes(rows) == [
        "pysysid.twod.poles.design Placement",
        "pysysid.twod.inversion Inverse",
        "pysysid.twod.reduction Approximation",
    ]
