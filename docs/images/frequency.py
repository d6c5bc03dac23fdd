"""Draws the picture in docs/frequency-responses.md, beside this file, from its first example."""

import re
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def main() -> None:
    page = (HERE.parent / "frequency-responses.md").read_text(encoding="utf-8")
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], example)
    example["page"].savefig(HERE / "frequency-page.png", dpi=72, metadata={"Software": None})


if __name__ == "__main__":
    main()
