import re
import runpy
from pathlib import Path


def test_radar_tracking_beats_the_raw_scans(capsys):
    script = Path(__file__).parents[2] / "examples" / "radar_tracking.py"
    runpy.run_path(str(script), run_name="__main__")
    errors = re.findall(r"filtered +(\S+) +smoothed +(\S+)", capsys.readouterr().out)
    assert len(errors) == 3
    for filtered, smoothed in errors:  # 1.5 degrees at 5 km is 130 m
        assert float(smoothed) < float(filtered) < 130
