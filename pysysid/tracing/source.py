"""Straight-line C99 for a traced function, behind the core's psi_function interface."""

import math
import re
import textwrap

from .._native import function as native
from .expression import NAMES, Expression, Tape
from .graph import LOOK_UPS

FORMULAS = [formula for _, _, formula in native.operations()]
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


def c_number(value: float) -> str:
    """A C expression for exactly this double."""
    if math.isfinite(value):
        return re.sub(r"\.?0*p", "p", value.hex())
    return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def c_function(expression: Expression, name: str, order: int) -> str:
    """Defines ``static const psi_function name``, with derivatives up to `order`.

    The text needs <math.h> and pysysid/function.h, and function_table.h if it looks values up. It
    needs n_states + n_values doubles of work.
    """
    tape = expression.tape(order)
    entries = "".join(f"    {i}, {j}, {k},\n" for i, j, k in tape.hessian_index.tolist())
    tables = _tables(tape, name)
    preamble = [f"const psi_table *const tables = {name}_tables;"] if tables else []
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


def _tables(tape: Tape, name: str) -> str:
    """Defines ``name_tables``, if any instruction reads one."""
    if LOOK_UPS.isdisjoint(NAMES[code] for code in tape.instructions[:, 0].tolist()):
        return ""
    text, heads = "", ""
    for i, table in enumerate(tape.tables):
        values = textwrap.fill(", ".join(map(c_number, table.tolist())), 96, break_on_hyphens=False)
        text += f"static const double {name}_table{i}[] = {{\n"
        text += f"{textwrap.indent(values, '    ')}\n}};\n"
        heads += f"    {{{len(table)}, {name}_table{i}}},\n"
    return f"{text}static const psi_table {name}_tables[] = {{\n{heads}}};\n\n"


def _statements(tape: Tape) -> list[str]:
    names = [f"x[{j}]" for j in range(tape.n_states)] + [f"u[{j}]" for j in range(tape.n_inputs)]
    lines = []
    for i, value in enumerate(tape.constants.tolist()):
        lines.append(f"const double k{i} = {c_number(value)}; /* {value!r} */")
        names.append(f"k{i}")

    counts = tape.n_values, tape.n_values * tape.n_states, len(tape.hessian_index)
    results, first = iter(tape.results.tolist()), 0
    for stage, count, length in zip(STAGES, counts, tape.lengths, strict=False):
        if stage != "value":
            lines.append(f"if (!{stage}) return PSI_OK;")
        for i, (code, *operands) in enumerate(tape.instructions[first:length].tolist(), first):
            formula = re.sub(r"\b[abc]\b", r"{\g<0>}", FORMULAS[code])
            arguments = {letter: names[r] for letter, r in zip("abc", operands, strict=True)}
            lines.append(f"const double t{i} = {formula.format(**arguments)};")
            names.append(f"t{i}")
        lines += [f"{stage}[{i}] = {names[next(results)]};" for i in range(count)]
        first = length
    beyond = STAGES[len(tape.lengths) :]
    status = f"{beyond[0]} ? PSI_BAD_ARGUMENT : PSI_OK" if beyond else "PSI_OK"
    return [*lines, f"return {status};"]
