"""What a C file needs on a Cortex-M processor, from the output of Zig's Clang."""

import re
import subprocess
import sys
from pathlib import Path

# Linux is named only for its C headers: nothing is linked.
TARGETS = {"cortex_m0": "thumb-linux-musleabi", "cortex_m7": "thumb-linux-musleabihf"}
FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -Os -g0 -fno-pic -fno-stack-protector"


def _compile(source: Path, cpu: str, mode: str, target: Path) -> Path:
    machine = ["-target", TARGETS[cpu], f"-mcpu={cpu}", "-Wno-unused-command-line-argument"]
    command = [sys.executable, "-m", "ziglang", "cc", *machine, *FLAGS.split(), mode]
    subprocess.run([*command, source, "-o", target], check=True)
    return target


def flash(source: Path, cpu: str) -> int:
    """Bytes of code and constants."""
    listing = subprocess.check_output(
        ["readelf", "-SW", _compile(source, cpu, "-c", source.with_suffix(".o"))], text=True
    )
    sections = re.findall(r"\] \.(text|rodata|data|bss)\S* +\w+ +\w+ \w+ (\w+)", listing)
    if any(kind in ("data", "bss") and int(size, 16) for kind, size in sections):
        raise SystemExit(f"{source} has writable globals")
    return sum(int(size, 16) for _, size in sections)


def stack(source: Path, cpu: str, entry: str) -> tuple[int, bool]:
    """Bytes in the deepest chain of calls from `entry`, and whether a function on one recurses.

    A call through a pointer may reach any function whose address is taken.
    """
    text = _compile(source, cpu, "-S", source.with_suffix(".s")).read_text()
    bodies = dict(
        re.findall(r"^([\w.]+):[^\n]*\n(?:\.L.*\n)*\t\.fnstart((?s:.*?))\.fnend", text, re.M)
    )
    pointed_to = set(re.findall(r"(?:\.long\t|:lower16:)([\w.]+)", text)) & bodies.keys()
    recurses = False

    def depth(name: str, callers: frozenset[str]) -> int:
        nonlocal recurses
        body = bodies[name]
        callees = set(re.findall(r"^\tb[\w.]*\t([\w.]+)$", body, re.M)) & bodies.keys()
        recurses |= name in callees
        if re.search(r"^\tbl?x\tr\d+$", body, re.M):
            callees |= pointed_to
        callers |= {name}
        return _frame(body) + max((depth(f, callers) for f in callees - callers), default=0)

    return depth(entry, frozenset()), recurses


def _frame(body: str) -> int:
    """From the unwinding directives, which list the saved registers and the space after them."""
    saved = re.findall(r"\.(v?)save\t\{(.*)\}", body)
    registers = sum((8 if wide else 4) * len(names.split(",")) for wide, names in saved)
    return registers + sum(map(int, re.findall(r"\.pad\t#(\d+)", body)))
