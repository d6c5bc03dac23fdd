from .._checks import Array

def run(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    u0: Array,
    y0: Array,
    u: Array,
    x: Array,
    y: Array,
    work: Array,
) -> int: ...
