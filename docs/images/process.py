"""Draws the picture in docs/process-models.md, beside this file, from that page's first example."""

import re
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def main() -> None:
    page = (HERE.parent / "process-models.md").read_text(encoding="utf-8")
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], example)
    example["page"].savefig(HERE / "process-page.png", dpi=75, metadata={"Software": None})


if __name__ == "__main__":
    main()
