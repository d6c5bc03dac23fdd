"""What each release promised, recorded by freeze.py, and the tests that hold us to it."""

from pathlib import Path

FOLDER = Path(__file__).parent / "releases"
RELEASES = sorted(FOLDER.glob("[0-9]*"))
