"""Draws the one-page plots of three guides, beside this file, from each guide's first example."""

import re
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
PICTURES = [  # the guide, its picture, and dots an inch
    ("frequency-responses.md", "frequency-page.png", 72),
    ("process-models.md", "process-page.png", 75),
    ("uncertainty.md", "uncertainty-page.png", 75),
]


def main() -> None:
    for guide, picture, dpi in PICTURES:
        text = (HERE.parent / guide).read_text(encoding="utf-8")
        example: dict[str, Any] = {}
        exec(re.findall(r"```python\n(.*?)```", text, re.S)[0], example)
        example["page"].savefig(HERE / picture, dpi=dpi, metadata={"Software": None})


if __name__ == "__main__":
    main()
