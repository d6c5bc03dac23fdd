"""What a filter costs on a Cortex-M4F, from QEMU and the board of examples/firmware.

The instructions are counts. QEMU does not model cycles, so they are never times.
"""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pysysid.embed.recipe import array

HERE = Path(__file__).resolve().parent
BOARD = HERE.parent / "examples" / "firmware"
TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
GCC = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
FLAGS = "-ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs -Wl,--gc-sections"
QEMU = "qemu-system-arm -M mps2-an386 -icount shift=0 -semihosting -display none -monitor none"


class Cost(NamedTuple):
    instructions: int  # a step, with the loop around it
    state: int  # bytes, as is the stack
    stack: int
    x: np.ndarray  # the last estimate


def require_tools() -> None:
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise SystemExit(f"this needs {' and '.join(missing)}: see docs/firmware.md")


def run(
    source: Path, name: str, real: str, y: np.ndarray, u: np.ndarray, n: int, level: str
) -> Cost:
    """Steps the filter `name` of a C file, whose header is beside it, through y and u."""
    folder, sizes = source.parent, {"STEPS": len(y), "N_Y": y.shape[1], "N_U": u.shape[1]}
    names = {f"filter_{part}": f"{name}_{part}" for part in ("t", "init", "step")}
    macros = sizes | names | {"N_ESTIMATE": n, "real": real, "rows": "psi_export_rows"}
    text = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    rows = array("rows", np.hstack([y, u]), real)
    (folder / "subject.h").write_text(f'#include "{name}.h"\n{text}{rows}')
    program, script = folder / "steps.elf", BOARD / "mps2-an386.ld"
    sources = [BOARD / "startup.c", BOARD / "board.c", HERE / "firmware_steps.c", source]
    _gcc(
        level,
        f"-I{BOARD}",
        f"-I{folder}",
        f"-I{HERE}",
        "-T",
        script,
        *sources,
        "-lm",
        "-o",
        program,
    )
    command = [*QEMU.split(), "-serial", "none", "-kernel", program]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    values = [float(value) for value in re.findall(r": (\S+)", done.stdout + done.stderr)]
    return Cost(*map(int, values[:3]), np.array(values[3:]))


def flash(source: Path, name: str, level: str) -> int:
    """The bytes of init and step, with all that they take from the C and maths libraries."""
    program = source.with_suffix(".elf")
    roots = f"-Wl,--entry={name}_step,--undefined={name}_init"
    _gcc(level, f"-I{HERE}", roots, source, "-lm", "-o", program)
    sizes = subprocess.check_output(["arm-none-eabi-size", program], text=True).splitlines()[1]
    return sum(map(int, sizes.split()[:2]))


def _gcc(*arguments: object) -> None:
    subprocess.run([*GCC.split(), *FLAGS.split(), *map(str, arguments)], check=True)
