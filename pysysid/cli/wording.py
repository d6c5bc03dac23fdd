"""Rewrites the library's advice about keyword arguments as advice about flags."""

import re

_SPELLED_OUT = {
    "header=True": "--header",
    "header=False": "--no-header",
    "day_first=True": "--day-first",
    "day_first=False": "--month-first",
    "stable=False": "--allow-unstable",
    "focus='prediction'": "--focus prediction",
    "focus='simulation'": "--focus simulation",
    "refine=False": "--no-refine",
    "noise='auto'": "--noise auto",
    "u_before": "--input-before",
    "n_poles": "--poles",
    "n_zeros": "--zeros",
    "dt=...": "--dt",
    "record.resample(dt)": "--resample",
    "skip_rows and skip_footer": "--skip-rows and --skip-footer",
}
_PHRASE = re.compile(r"(?<![\w/'-])(?:" + "|".join(map(re.escape, _SPELLED_OUT)) + r")(?![\w'])")
_OPTION = re.compile(
    r"\b(encoding|delimiter|decimal|skip_rows|skip_footer|skip_lines|missing|missing_inputs"
    r"""|empty_rows|short_rows|time_format|time_zone|clock|hold|input_applies)="""
    r"""(?:\.\.\.|\[(\d[\d, .]*|'[^']*')\]|("[^"]*"|\d+))"""
)


def in_flags(message: str) -> str:
    """``pass skip_lines=[4] or header=True`` becomes ``pass --skip-lines 4 or --header``."""

    def flag(found: re.Match[str]) -> str:
        value = re.sub(r"(?<=\d), ", " ", found[2] or found[3] or "")
        return f"--{found[1].replace('_', '-')} {value}".rstrip()

    return _OPTION.sub(flag, _PHRASE.sub(lambda found: _SPELLED_OUT[found[0]], message))
