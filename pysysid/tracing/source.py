"""Straight-line C99 for a traced function, behind the core's psi_function interface."""

import math
import re
import textwrap
from collections.abc import Iterator

import numpy as np

from .._native import function as native
from .expression import NAMES, Expression, Tape
from .graph import LOOK_UPS

# In float, each number and each function of <math.h> ends with an f.
_SUFFIXED = re.compile(r"\d\.\d+|\b(?!isnan|psi_)\w+(?=\()")
FORMULAS = {"double": [formula for _, _, formula in native.operations()]}
FORMULAS["float"] = [_SUFFIXED.sub(r"\g<0>f", formula) for formula in FORMULAS["double"]]
STAGES = ("value", "jacobian", "hessian")

TEMPLATE = """\
{tables}\
static psi_status {name}_evaluate(const psi_function *self, const double *x, const double *u,
    const double *scale, double *value, double *jacobian, double *hessian, double *work)
{{
    (void)self, (void)x, (void)u, (void)scale, (void)jacobian, (void)hessian, (void)work;
{body}
}}

static psi_status {name}_evaluate_many(const psi_function *self, size_t count, const double *x,
    const double *u, double *values, double *work)
{{
    for (size_t k = 0; k < count; k++) {{
        for (size_t j = 0; j < {n}; j++) work[j] = x[j * count + k];
        {name}_evaluate(self, work, u, NULL, work + {n}, NULL, NULL, NULL);
        for (size_t i = 0; i < {p}; i++) values[i * count + k] = work[{n} + i];
    }}
    return PSI_OK;
}}
{index_table}
static const psi_function {name} = {{
    .n_states = {n}, .n_inputs = {m}, .n_values = {p}, .order = {order}, .affine = {affine},
    .n_hessian = {n_hessian}, .hessian_index = {index}, .work = {work},
    .evaluate = {name}_evaluate, .evaluate_many = {name}_evaluate_many
}};
"""


def c_number(value: float, real: str = "double") -> str:
    """A C expression for exactly this double, or if `real` is "float", for the nearest float."""
    suffix, infinity = ("f", "INFINITY") if real == "float" else ("", "HUGE_VAL")
    if math.isfinite(value):
        nearest = float(np.float32(value)) if suffix else value
        return re.sub(r"\.?0*p", "p", nearest.hex()) + suffix
    return "NAN" if math.isnan(value) else "-" * bool(value < 0) + infinity


def c_values(tape: Tape, name: str, real: str) -> str:
    """Defines ``static void name(x, u, value)`` for a tape of order 0, in the C type `real`."""
    tables, preamble = _tables(tape, name, real)
    (statements,) = _stages(tape, real)
    body = "".join(f"    {line}\n" for line in ["(void)x, (void)u;", *preamble, *statements])
    parameters = f"const {real} *x, const {real} *u, {real} *value"
    return f"{tables}static inline void {name}({parameters})\n{{\n{body}}}\n"


def c_function(expression: Expression, name: str, order: int) -> str:
    """Defines ``static const psi_function name``, with derivatives up to `order`.

    The text needs <math.h> and pysysid/function.h, and function_table.h if it looks values up. It
    needs n_states + n_values doubles of work.
    """
    tape = expression.tape(order)
    entries = "".join(f"    {i}, {j}, {k},\n" for i, j, k in tape.hessian_index.tolist())
    tables, preamble = _tables(tape, name, "double")
    return TEMPLATE.format(
        name=name,
        tables=tables,
        body="\n".join(f"    {line}" for line in preamble + _statements(tape)),
        n=tape.n_states,
        m=tape.n_inputs,
        p=tape.n_values,
        order=order,
        affine=int(expression.is_affine),
        n_hessian=len(tape.hessian_index),
        index_table=f"\nstatic const int {name}_index[] = {{\n{entries}}};\n" if entries else "",
        index=f"{name}_index" if entries else "NULL",
        work=tape.n_states + tape.n_values,
    )


def c_model(
    f: Expression,
    h: Expression,
    prefix: str,
    order: int,
    flow: tuple[float, int, bool] | None,
    density: str = "NULL",
) -> str:
    """Defines ``static psi_status PREFIX_functions(psi_function *f, psi_function *h)``.

    `flow` is the sample time, the substeps and whether they are implicit, if `f` is a rate. The
    text then needs the core's function_flow.c as well, and function_timed.c for implicit steps or
    a sample time of 0. With that, the inputs end with the interval, and `density` names Q.
    """
    parts = [c_function(f, f"{prefix}_f", order), c_function(h, f"{prefix}_h", order)]
    make_f = f"*f = {prefix}_f;\n    return PSI_OK;"
    if flow:
        dt, substeps, implicit = flow
        kind, degree, fields = "flow", "", f"&{prefix}_f, {c_number(dt)}, {substeps}"
        if implicit or not dt:
            kind, degree = "timed", ", 0"
            fields = f".flow = {{{fields}}}, .Q = {density}, .implicit = {implicit:d}"
        parts.append(f"static const psi_{kind} {prefix}_flow = {{{fields}}};\n")
        make_f = f"return psi_function_from_{kind}(f, &{prefix}_flow{degree});"
    parts.append(
        f"static psi_status {prefix}_functions(psi_function *f, psi_function *h)\n"
        f"{{\n    *h = {prefix}_h;\n    {make_f}\n}}\n"
    )
    return "\n".join(parts)


def _tables(tape: Tape, name: str, real: str) -> tuple[str, list[str]]:
    """Defines ``name_tables``, if any instruction reads one; and the statement that names them."""
    if LOOK_UPS.isdisjoint(NAMES[code] for code in tape.instructions[:, 0].tolist()):
        return "", []
    text, heads = "", ""
    for i, table in enumerate(tape.tables):
        numbers = ", ".join(c_number(value, real) for value in table.tolist())
        values = textwrap.fill(numbers, 96, break_on_hyphens=False)
        text += f"static const {real} {name}_table{i}[] = {{\n"
        text += f"{textwrap.indent(values, '    ')}\n}};\n"
        heads += f"    {{{len(table)}, {name}_table{i}}},\n"
    text += f"static const psi_table {name}_tables[] = {{\n{heads}}};\n\n"
    return text, [f"const psi_table *const tables = {name}_tables;"]


def _statements(tape: Tape) -> list[str]:
    lines, *derivatives = _stages(tape, "double")
    for stage, statements in zip(STAGES[1:], derivatives, strict=False):
        lines += [f"if (!{stage}) return PSI_OK;", *statements]
    beyond = STAGES[len(tape.lengths) :]
    status = f"{beyond[0]} ? PSI_BAD_ARGUMENT : PSI_OK" if beyond else "PSI_OK"
    return [*lines, f"return {status};"]


def _stages(tape: Tape, real: str) -> Iterator[list[str]]:
    """The statements that give the values, and then those for each order of derivative."""
    names = [f"x[{j}]" for j in range(tape.n_states)] + [f"u[{j}]" for j in range(tape.n_inputs)]
    lines = []
    for i, value in enumerate(tape.constants.tolist()):
        lines.append(f"const {real} k{i} = {c_number(value, real)}; /* {value!r} */")
        names.append(f"k{i}")

    counts = tape.n_values, tape.n_values * tape.n_states, len(tape.hessian_index)
    results, first = iter(tape.results.tolist()), 0
    for stage, count, length in zip(STAGES, counts, tape.lengths, strict=False):
        for i, (code, *operands) in enumerate(tape.instructions[first:length].tolist(), first):
            formula = re.sub(r"\b[abc]\b", r"{\g<0>}", FORMULAS[real][code])
            arguments = {letter: names[r] for letter, r in zip("abc", operands, strict=True)}
            lines.append(f"const {real} t{i} = {formula.format(**arguments)};")
            names.append(f"t{i}")
        yield lines + [f"{stage}[{i}] = {names[next(results)]};" for i in range(count)]
        lines, first = [], length
