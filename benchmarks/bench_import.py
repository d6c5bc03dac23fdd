"""What importing pysysid adds to importing NumPy, each time in a new interpreter."""

import subprocess
import sys
from importlib.util import find_spec

from harness import Table, report

TARGET_MS = 150
TIMER = "import numpy, time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
PEERS = ["filterpy.kalman", "statsmodels.tsa.statespace.mlemodel"]


def added_ms(statement: str, rounds: int) -> float:
    command = [sys.executable, "-c", TIMER.format(statement)]
    return 1e3 * min(float(subprocess.check_output(command)) for _ in range(rounds))


def main() -> None:
    table = Table("import", ["After `import numpy`", "ms"])
    ms = added_ms("import pysysid", 7)
    table.add("`import pysysid`", table.verdict(f"{ms:.1f} (target {TARGET_MS})", ms < TARGET_MS))
    peers = [f"import {name}" for name in PEERS if find_spec(name.partition(".")[0])]
    for statement in ["from pysysid import KalmanFilter", "from pysysid import *", *peers]:
        table.add(f"`{statement}`", added_ms(statement, 3))
    report(table)


if __name__ == "__main__":
    main()
