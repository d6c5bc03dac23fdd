"""Recipes for the online estimators."""

import textwrap
from typing import Any

from .._blueprint import Blueprint
from ..tracing.source import c_number
from .recipe import Call, Recipe, Vector, array

THETA_OF_FORM = {
    "direct": "the denominator's coefficients after its leading 1, then the numerator's, both "
    "descending in s",
    "cascade": "a, b and c of the sections (b_i s + c_i) / (s + a_i), the last being 1 / (s + a_n)",
    "factored": "the gain, the zeros and the poles",
}

WATCHING = (
    Call(
        "doubts",
        "int *doubts",
        "What the test of the errors holds against the estimate: 0, or a sum of 1 (theta or the "
        "offset moves more than its covariance allows), 2 (the errors follow the input), 4 (they "
        "are correlated), 8 (they are larger than R allows) and 16 (an offline fit disagreed "
        "before the export).",
        """
        if (!doubts) return PSI_BAD_ARGUMENT;
        *doubts = psi_transfer_doubts(core);
        return PSI_OK;
        """,
        changes=False,
    ),
    Call(
        "restart",
        "",
        "Starts again with the present estimate as a guess, good to about 30%, and ends any doubt.",
        """
        psi_transfer_restart(core);
        return PSI_OK;
        """,
    ),
)


def least_squares_recipe(rls: Blueprint) -> Recipe:
    options, n = rls.options, rls.options["n_parameters"]
    settings = f"""
        .n_parameters = {n}, .forgetting = {c_number(options["forgetting"])},
        .noise_variance = {c_number(options["R"] or -1.0)},
        .drift = psi_export_drift, .drift_rank = {len(options["drift_rows"])},
    """
    if not options["diffuse"]:
        settings += (
            "    .prior = psi_export_state /* not diffuse; the saved state holds the rest */"
        )
    return Recipe(
        title="Recursive least squares for y = u . theta + noise",
        u=Vector(n, "the regressor"),
        estimate=Vector(n, "theta, updated with this sample"),
        sources=["rls.c"],
        **_shared(rls, "psi_rls", settings, [array("drift", options["drift_rows"])]),
    )


def arx_recipe(arx: Blueprint) -> Recipe:
    options = arx.options
    settings = f"""
        .na = {options["na"]}, .nc = {options["nc"]}, .offset = {options["offset"]:d},
        .n_inputs = {options["n_given"]}, .nb = psi_export_nb, .nk = psi_export_nk,
        .forgetting = {c_number(options["forgetting"])}
    """
    reader = _reading("psi_rls", "psi_arx_regression(core)", arx)
    orders = [array(name, options[name], "size_t") for name in ("nb", "nk")]
    return Recipe(
        title="A recursive estimator of y[k] + a1 y[k-1] + ... = b1 u[k-nk] + ... + e[k] + "
        f"c1 e[k-1] + ..., with nk = {options['nk']}",
        u=Vector(options["n_given"], "the inputs at this sample"),
        estimate=Vector(len(options["names"]), f"theta after this sample: {_labels(arx)}"),
        sources=["rls.c", "rls_arx.c"],
        **_shared(arx, "psi_arx", settings, orders, reader=reader),
    )


def transfer_recipe(estimator: Blueprint) -> Recipe:
    options = estimator.options
    settings = f"""
        .form = PSI_TRANSFER_{options["form"].upper()}, .dt = {c_number(options["dt"])},
        .n_poles = {options["n_poles"]}, .n_zeros = {options["n_zeros"]},
        .euler = {options["discretization"] == "euler":d},
        .adapts_noise = {options["R"] is None:d},
        .offset_at_input = {options["offset_at_input"]:d}
    """
    constants, extras = [], f".monitors = 1, .delay = {c_number(options['delay'])}"
    if options["Q"] is not None:
        constants.append(array("Q", options["Q"]))
        extras += ", .Q = psi_export_Q"
    theta = f"theta after this sample, {THETA_OF_FORM[options['form']]}: {_labels(estimator)}"
    return Recipe(
        title="An estimator of a continuous transfer function",
        u=Vector(1, "the input, held from this sample to the next"),
        estimate=Vector(len(options["names"]), theta),
        sources=["transfer*.c"],
        **_shared(
            estimator, "psi_transfer", settings, constants, extras=extras, given="*u", more=WATCHING
        ),
    )


def coefficients_recipe(estimator: Blueprint) -> Recipe:
    options, constants, rows, transitions = estimator.options, [], [], []
    for i, (variance, drift, transition) in enumerate(options["regressions"]):
        constants.append(array(f"drift{i}", drift))
        fields = [
            f".n_parameters = {drift.shape[1]}, .forgetting = 1",
            f".noise_variance = {c_number(variance)}",
            f".drift = psi_export_drift{i}, .drift_rank = {len(drift)}",
        ]
        if transition is not None:
            constants.append(array(f"transition{i}", transition))
        transitions.append("NULL" if transition is None else f"psi_export_transition{i}")
        rows.append("    {" + ",\n     ".join(fields) + "},\n")
    constants.append(f"static const psi_rls_options psi_export_rows[] = {{\n{''.join(rows)}}};\n")
    listed = "".join(f"    {name},\n" for name in transitions)
    constants.append(f"static const double *const psi_export_transitions[] = {{\n{listed}}};\n")
    extras = ".transitions = psi_export_transitions"
    if options["noise"] is not None:
        constants.append(array("noise", options["noise"]))
        extras += ", .noise = psi_export_noise"
    n, m, p = options["n_states"], options["n_inputs"], options["n_outputs"]
    settings = f"""
        .n_states = {n}, .n_inputs = {m}, .n_outputs = {p},
        .feedthrough = {options["feedthrough"]:d}, .rows = psi_export_rows
    """
    shared = _shared(
        estimator,
        "psi_coefficients",
        settings,
        constants,
        extras=extras,
        measured="y",
        reader="psi_coefficients_estimate(core, theta, std);",
    )
    shared["y"] = Vector(n + p, "the state, then the outputs; NaN where not measured")
    return Recipe(
        title="An estimator of the matrices in x[k+1] = A x + B u and y = C x + D u",
        u=Vector(m, "the inputs at this sample"),
        estimate=Vector(len(options["names"]), f"theta after this sample: {_labels(estimator)}"),
        sources=["rls.c", "rls_coefficients.c"],
        **shared,
    )


def _labels(estimator: Blueprint) -> str:
    return ", ".join(estimator.options["names"])


def _reading(holder: str, address: str, estimator: Blueprint) -> str:
    """A `reader` for the object at that address, of the type `holder`."""
    n = len(estimator.options["names"])
    return (
        f"if (theta) memcpy(theta, {holder}_theta({address}), {n} * sizeof *theta);\n"
        f"if (std) {holder}_std({address}, std);"
    )


def _shared(
    estimator: Blueprint,
    core: str,
    settings: str,
    constants: list[str],
    *,
    extras: str = "",
    measured: str = "*y",
    given: str = "u",
    reader: str | None = None,
    more: tuple[Call, ...] = (),
) -> dict[str, Any]:
    """The fields of a recipe that follow from the C estimator's name and its options.

    `settings` and `extras` are the fields of its two structs of options. `reader` is C that writes
    `theta` and `std`, unless they are NULL. `more` is further calls.
    """
    body = textwrap.indent(reader or _reading(core, "core", estimator), "    ")
    head = f"static void psi_export_read({core} *core, double *theta, double *std)"
    step = Call(
        "step",
        "const double *y, const double *u, double *estimate",
        "Takes in one sample, and writes the estimate unless that is NULL.",
        f"""
        if (!y{" || !u" * bool(estimator.options["n_given"])}) return PSI_BAD_ARGUMENT;
        const psi_status status = {core}_step(core, {measured}, {given}, NULL);
        if (status == PSI_OK) psi_export_read(core, estimate, NULL);
        return status;
        """,
    )
    read = Call(
        "estimate",
        "double *theta, double *std",
        "The current theta and its standard deviations (NAME_N_ESTIMATE each), which are infinite "
        "where the data say nothing. Either may be NULL.",
        """
        psi_export_read(core, theta, std);
        return PSI_OK;
        """,
    )
    fields = "".join(f"    {line.strip()}\n" for line in settings.strip().splitlines())
    declared = f"const {core}_options options = {{\n{fields}}};\n"
    suffix, passed = ("_with", "&options, &extras") if extras else ("", "&options")
    if extras:
        declared += f"const {core}_extras extras = {{{extras}}};\n"
    return {
        "y": Vector(1, "the measured output; NaN if it was not measured"),
        "dt": estimator.options.get("dt"),
        "calls": [step, read, *more],
        "core_type": core,
        "size": estimator.size,
        "definitions": [*constants, array("state", estimator.state), f"{head}\n{{\n{body}\n}}\n"],
        "start": (
            f"{declared}if ({core}_size{suffix}({passed}) > bytes) return PSI_BAD_ARGUMENT;\n"
            f"const psi_status status = {core}_init{suffix}(core, {passed});\n"
            f"return status == PSI_OK ? {core}_set_state(core, psi_export_state) : status;"
        ),
    }
