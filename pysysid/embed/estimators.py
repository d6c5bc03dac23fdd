"""Recipes for the online estimators."""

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
    orders = [array(name, options[name], "size_t") for name in ("nb", "nk")]
    return Recipe(
        title="A recursive estimator of y[k] + a1 y[k-1] + ... = b1 u[k-nk] + ... + e[k] + "
        f"c1 e[k-1] + ..., with nk = {options['nk']}",
        u=Vector(options["n_given"], "the inputs at this sample"),
        estimate=Vector(len(options["names"]), f"theta after this sample: {_labels(arx)}"),
        sources=["rls.c", "rls_arx.c"],
        **_shared(arx, "psi_arx", settings, orders, reader=("psi_rls", "psi_arx_regression(core)")),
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
    theta = f"theta after this sample, {THETA_OF_FORM[options['form']]}: {_labels(estimator)}"
    return Recipe(
        title="An estimator of a continuous transfer function",
        u=Vector(1, "the input, held from this sample to the next"),
        estimate=Vector(len(options["names"]), theta),
        sources=["transfer*.c"],
        **_shared(estimator, "psi_transfer", settings, [], given="*u"),
    )


def _labels(estimator: Blueprint) -> str:
    return ", ".join(estimator.options["names"])


def _shared(
    estimator: Blueprint,
    core: str,
    settings: str,
    constants: list[str],
    *,
    given: str = "u",
    reader: tuple[str, str] | None = None,
) -> dict[str, Any]:
    """The fields of a recipe that follow from the C estimator's name and its options.

    `reader` is the type and the address of the object that holds theta, if `core` does not.
    """
    holder, address = reader or (core, "core")
    theta, n = f"{holder}_theta({address})", len(estimator.options["names"])
    step = Call(
        "step",
        "const double *y, const double *u, double *estimate",
        "Takes in one sample, and writes the estimate unless that is NULL.",
        f"""
        if (!y{" || !u" * bool(estimator.options["n_given"])}) return PSI_BAD_ARGUMENT;
        const psi_status status = {core}_step(core, *y, {given}, NULL);
        if (status == PSI_OK && estimate)
            memcpy(estimate, {theta}, {n} * sizeof *estimate);
        return status;
        """,
    )
    read = Call(
        "estimate",
        "double *theta, double *std",
        "The current theta and its standard deviations (NAME_N_ESTIMATE each), which are infinite "
        "where the data say nothing. Either may be NULL.",
        f"""
        if (theta) memcpy(theta, {theta}, {n} * sizeof *theta);
        if (std) {holder}_std({address}, std);
        return PSI_OK;
        """,
    )
    fields = "".join(f"    {line.strip()}\n" for line in settings.strip().splitlines())
    return {
        "y": Vector(1, "the measured output; NaN if it was not measured"),
        "dt": estimator.options.get("dt"),
        "calls": [step, read],
        "core_type": core,
        "size": estimator.size,
        "definitions": [*constants, array("state", estimator.state)],
        "start": (
            f"const {core}_options options = {{\n{fields}}};\n"
            f"if ({core}_size(&options) > bytes) return PSI_BAD_ARGUMENT;\n"
            f"const psi_status status = {core}_init(core, &options);\n"
            f"return status == PSI_OK ? {core}_set_state(core, psi_export_state) : status;"
        ),
    }
