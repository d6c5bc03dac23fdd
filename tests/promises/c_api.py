"""Programs that compile only while a release's C and Cython declarations hold."""

import re

C_PREAMBLE = """\
/* Written by freeze.py. HEADER is the header under test; a macro picks its declarations. */
#include HEADER
#define HOLDS(condition) _Static_assert(condition, #condition)
#define KEEPS(type, field) \\
    HOLDS(offsetof(type, field) == offsetof(struct old_##type, field) && \\
          __builtin_types_compatible_p(__typeof__(((type *)0)->field), \\
                                       __typeof__(((struct old_##type *)0)->field)))
"""


def field_names(declaration):
    if pointer := re.search(r"\(\*(\w+)\)", declaration):
        return [pointer[1]]
    return re.findall(r"(\w+)(?:\[\w*\])? *(?:,|$)", declaration)


def c_checks(header):
    """Enumerators keep their values, fields their types and places; a limit may rise."""
    code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.S)
    for name, value in re.findall(r"#define (PSI_(?!API)\w+) +(\S.*?) *$", code, re.M):
        yield f"HOLDS({name} {'>=' if '_MAX_' in name else '=='} {value});"
    for name in re.findall(r"#define (PSI_\w+)\(\w+\)", code):
        yield f"HOLDS(sizeof({name}(1)));"
    code = " ".join(re.sub(r"^#.*", "", code, flags=re.M).split())
    for body in re.findall(r"enum \{(.*?)\}", code):
        yield from (f"HOLDS({entry.strip().replace('=', '==')});" for entry in body.split(","))
    for name in re.findall(r"typedef (?:struct \w+|\w+ \{.*?\}) (\w+);", code):
        yield f"HOLDS(sizeof({name} *));"
    for tag, body, alias in re.findall(r"struct (\w*) ?\{(.*?)\} ?(\w*);", code):
        name, fields = alias or tag, [field.strip() for field in body.split(";")[:-1]]
        yield f"struct old_{name} {{"
        yield from (f"    {field};" for field in fields)
        yield "};"
        yield from (f"KEEPS({name}, {key});" for field in fields for key in field_names(field))
    for result, name, arguments in re.findall(r"PSI_API ([^;(]*?)(\w+)(\([^;]*\));", code):
        yield f"{result}(*old_{name}){arguments} = {name};"


def c_program(include):
    parts = [C_PREAMBLE]
    for header in sorted(include.glob("pysysid/*.h")):
        if lines := list(c_checks(header)):
            condition = f"#if defined(CHECK_{header.stem}) || defined(CHECK_pysysid)"
            parts.append("\n".join([condition, *lines, "#endif\n"]))
    return "\n".join(parts)


def cython_program(pxd):
    """Reads every constant and field, and calls every function by keyword, without the GIL."""
    text = re.sub(r",\n +", ", ", re.sub(r"#.*", "", pxd.read_text()))
    names = sorted(set(re.findall(r"\b(?:psi|PSI)_\w+", text)))
    lines = ["# Written by freeze.py.", *(f"from pysysid.capi cimport {name}" for name in names)]
    for name, body in re.findall(r"ctypedef struct (\w+):\n((?: {8}.*\n)+)", text):
        if body.strip() != "pass":
            lines.append(f"cdef void read_{name}({name} *s) noexcept nogil:")
            keys = [key for field in body.splitlines() for key in field_names(field)]
            lines += [f"    s.{key} = s.{key}" for key in keys]
    for result, name, arguments in re.findall(r"^ {4}(\w[\w ]*? \**)(\w+)\((.*)\)", text, re.M):
        passed = ", ".join(f"{key}={key}" for key in field_names(arguments))
        lines.append(f"cdef {result}call_{name}({arguments}) noexcept nogil:")
        lines.append(f"    {'' if result == 'void ' else 'return '}{name}({passed})")
    return "\n".join(lines) + "\n"
