"""Draws the pictures in docs/nonlinear-identification.md, beside this file, from its examples."""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def main() -> None:
    page = (HERE.parent / "nonlinear-identification.md").read_text(encoding="utf-8")
    example: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), example)
    for name, figure in (("fit", example["comparison"]), ("curve", example["curve"])):
        figure.savefig(HERE / f"valve-{name}.png", dpi=75, metadata={"Software": None})


if __name__ == "__main__":
    main()
