import shutil
import subprocess
import sys
from pathlib import Path

import pysysid


def test_importing_an_unbuilt_checkout_says_how_to_build_it(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(pysysid.__file__).parent, tmp_path / "pysysid", ignore=compiled)
    # -S keeps the installed copy out of sight.
    command = [sys.executable, "-S", "-c", "import pysysid"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    message = done.stderr.splitlines()[-1]
    assert message.startswith("ImportError: pysysid's compiled core is not built")
    assert "pip install --editable ." in message
