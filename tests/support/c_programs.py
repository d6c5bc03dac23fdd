"""The programs in tests/c, and a compiler that makes each object file once."""

import re
from pathlib import Path

from support.c_exports import run

ROOT = Path(__file__).parent.parent.parent
INCLUDE = f"-I{ROOT / 'csrc' / 'include'}"
COUNT_ALLOCATIONS = "-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc"


def sources_of(program):
    """The program, and the core's files that its first comment names."""
    patterns = re.search(r"/\* sources:(.*?)\*/", program.read_text(), re.S)[1].split()
    return [
        program,
        *sorted({path for name in patterns for path in ROOT.glob(f"csrc/src/*/{name}")}),
    ]


PROGRAMS = {
    path.stem.removeprefix("test_"): sources_of(path)
    for path in sorted(ROOT.glob("tests/c/test_*.c"))
}


class Compiler:
    def __init__(self, command, folder):
        self.command, self.folder, self.objects = command, folder, {}

    def object_of(self, source):
        if source not in self.objects:
            target = self.folder / f"{len(self.objects)}-{source.stem}.o"
            run(*self.command, "-c", source, "-o", target)
            self.objects[source] = target
        return self.objects[source]

    def link(self, sources, program, *flags):
        run(*self.command, *map(self.object_of, sources), *flags, "-lm", "-o", program)
