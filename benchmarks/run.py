"""Runs every bench_*.py, or the topics named, each in its own process.

python benchmarks/run.py [--write] [kalman ...]
"""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    here = Path(__file__).parent
    flags = [word for word in sys.argv[1:] if word.startswith("--")]
    topics = [word for word in sys.argv[1:] if word not in flags]
    scripts = [here / f"bench_{topic}.py" for topic in topics] or sorted(here.glob("bench_*.py"))
    failed = [path.name for path in scripts if subprocess.call([sys.executable, path, *flags])]
    if failed:
        print(f"\nmissed a target or failed: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
