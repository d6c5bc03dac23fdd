"""Progress of long computations, shown only on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

QUIET_SECONDS = 1.0


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each unit of work.

    Nothing shows in the first second. With tqdm it is a bar, and otherwise a counter.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda: None
    elif find_spec("tqdm"):
        from tqdm import tqdm

        with tqdm(desc=label, total=total, delay=QUIET_SECONDS, leave=False) as bar:
            yield bar.update
    else:
        yield from _counter(label, total)


def _counter(label: str, total: int | None) -> Iterator[Callable[[], object]]:
    due, done, line = time.monotonic() + QUIET_SECONDS, 0, ""

    def advance() -> None:
        nonlocal due, done, line
        done += 1
        if time.monotonic() >= due:
            due = time.monotonic() + 0.1
            line = f"{label}: {done}" + (f"/{total}" if total else "")
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        if line:
            print("\r" + " " * len(line) + "\r", end="", file=sys.stderr, flush=True)
