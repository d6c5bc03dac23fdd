"""The version, and which instruction path the compiled core runs."""

import os

try:
    from ._native import core
except ImportError as error:
    raise ImportError(
        "pysysid's compiled core is not built for this Python. In the checkout, run "
        "`python -m pip install --editable .` (it needs a C compiler), or `make demo`."
    ) from error

VERSION = "0.1.0"
SIMD_CODES = {"auto": 0, "baseline": 1, "avx2": 2, "avx512": 3, "neon": 4}


def _choose_simd() -> int:
    wanted = os.environ.get("PYSYSID_SIMD") or "auto"
    if wanted not in SIMD_CODES:
        raise ValueError(f"PYSYSID_SIMD must be one of {', '.join(SIMD_CODES)}; got {wanted!r}")
    code = core.resolve_simd(SIMD_CODES[wanted])
    if wanted != "auto" and code != SIMD_CODES[wanted]:
        raise ValueError(f"PYSYSID_SIMD is {wanted!r}, which this processor or build cannot run")
    return code


# The psi_simd value for new objects. Read it as `_config.simd` at each use: tests switch it.
simd = _choose_simd()


def show_config() -> dict[str, str]:
    """Print the versions and the instruction set in use, and return them by name.

    The "simd" entry is "avx512", "avx2", "neon" or "baseline". To force one, set the environment
    variable ``PYSYSID_SIMD`` to it before importing pysysid.

    Examples
    --------
    >>> config = ps.show_config()  # doctest: +ELLIPSIS
    pysysid  ...
    simd     ...
    >>> list(config)
    ['pysysid', 'simd', 'python', 'numpy', 'scipy', 'platform']
    """
    import platform

    import numpy
    import scipy

    config = {
        "pysysid": VERSION,
        "simd": next(name for name, code in SIMD_CODES.items() if code == simd),
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "platform": f"{platform.system()} {platform.machine()}",
    }
    for name, value in config.items():
        print(f"{name:9}{value}")
    return config
