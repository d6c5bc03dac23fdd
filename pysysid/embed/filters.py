"""Recipes for the filters."""

from inspect import cleandoc
from typing import Any

import numpy as np

from .._blueprint import Blueprint
from ..hermite.terms import count
from ..models.nonlinear import NonlinearModel, c_source
from ..models.state_space import MATRICES
from ..tracing.source import c_number
from .recipe import Call, Recipe, Vector, array

NONLINEAR_METHODS = (
    ("PSI_EXTENDED", "An extended Kalman filter"),
    ("PSI_SECOND_ORDER", "A second-order filter"),
    ("PSI_UNSCENTED", "An unscented Kalman filter"),
)


def kalman_recipe(kf: Blueprint) -> Recipe:
    model, form, gate = (kf.options[name] for name in ("model", "form", "gate"))
    _require_discrete(model)
    if model.n_steps is not None:
        raise ValueError(
            "only a constant model can be exported; this one is time-varying. In C, the core's "
            "psi_kalman_set_dynamics() and psi_kalman_set_sensor() change a model at each step"
        )
    n, m, p = model.n_states, model.n_inputs, model.n_outputs
    given = {name: getattr(model, name) for name in MATRICES}
    given = {name: matrix for name, matrix in given.items() if matrix is not None and matrix.any()}
    arrays = given | {"u0": model.u0, "y0": model.y0, "state": kf.state}
    plain = int(not gate and given.keys().isdisjoint({"S", "input_cov"}))
    delayed = "waiting" in kf.options
    if delayed:  # as kalman_delay.h lays it out
        arrays["line"] = np.concatenate([model._lags, np.zeros(2 * m), kf.options["waiting"]])
    needed = f"psi_kalman_size({n}, {m}, {p})" + " + sizeof psi_export_line" * delayed
    start = [
        f"if ({needed} > bytes) return PSI_BAD_ARGUMENT;",
        f"psi_kalman_init(core, {n}, {m}, {p}, PSI_FORM_{form.upper()}, PSI_SIMD_AUTO);",
        *(f"psi_kalman_give(core, KALMAN_{name.upper()}, psi_export_{name});" for name in given),
        "psi_kalman_set_operating_point(core, psi_export_u0, psi_export_y0);",
        f"psi_kalman_set_gate(core, {c_number(gate or 0.0)});",
        *["memcpy(psi_delayed_line(core), psi_export_line, sizeof psi_export_line);"] * delayed,
        "return psi_kalman_set_state(core, psi_export_state);",
    ]
    calls = _calls(
        "psi_delayed" if delayed else "psi_kalman",
        """
        psi_kalman_estimate(core, x, P);
        if (loglik) *loglik = psi_kalman_loglik(core);
        """,
        " P is infinite where the measurements have yet to determine the state.",
    )
    if gate:
        comment = (
            "Sets flags (NAME_N_Y) to 1 for each entry of the last y that was ignored, being more "
            f"than {gate:g} standard deviations from its prediction, and to 0 for the others."
        )
        body = f"""
            if (!flags) return PSI_BAD_ARGUMENT;
            for (size_t i = 0; i < {p}; i++) flags[i] = psi_kalman_rejected(core, i);
            return PSI_OK;
        """
        calls.append(Call("rejected", "int *flags", comment, body, changes=False))
    return Recipe(
        title="A Kalman filter" + ", which holds u back by the dead time itself" * delayed,
        **_signals(model),
        calls=calls,
        core_type="psi_kalman",
        sources=["covariance.c", "kalman*.c", "kalman_kernels.h", *["kalman_delay.h"] * delayed],
        switches={
            "PSI_KALMAN_N": n,
            "PSI_KALMAN_M": m,
            "PSI_KALMAN_P": p,
            "PSI_KALMAN_PLAIN": plain,
        },
        size=kf.size,
        definitions=[array(name, values) for name, values in arrays.items()],
        start="\n".join(start),
    )


def nonlinear_recipe(flt: Blueprint) -> Recipe:
    model, settings = flt.options["model"], flt.options
    _require_discrete(model)
    if model._extras() or settings["gate"] or settings["iterations"] > 1:
        raise ValueError("only a filter with no gate, iterations or extras can be exported")
    functions = _functions(model, settings["derivatives"])
    method, title = NONLINEAR_METHODS[settings["method"]]
    x, factor, loglik = (flt.state[name] for name in ("x", "factor", "loglik"))
    arrays = {"Q": model.Q, "R": model.R, "x": x, "factor": factor}
    spread = [name for name in ("alpha", "beta", "kappa") if name in settings]
    options = "".join(f", .{name} = {c_number(settings[name])}" for name in spread)
    return Recipe(
        title=title,
        **_signals(model),
        calls=_calls("psi_nonlinear", "psi_nonlinear_estimate(core, x, P, loglik);"),
        core_type="psi_nonlinear",
        sources=[*_flow(model), "covariance.c", "nonlinear*.c", "nonlinear_kernels.h"],
        switches={
            "PSI_NONLINEAR_N": model.n_states,
            "PSI_NONLINEAR_P": model.n_outputs,
            "PSI_NONLINEAR_EXTRAS": 0,
        },
        size=flt.size,
        definitions=[*functions, *(array(name, values) for name, values in arrays.items())],
        start=f"""
            psi_function f, h;
            const psi_nonlinear_options setup = {{
                .f = &f, .h = &h, .Q = psi_export_Q, .R = psi_export_R, .angles = psi_export_angles,
                .method = {method}{options}
            }};
            psi_status status = psi_export_functions(&f, &h);
            if (status != PSI_OK) return status;
            /* Any covariance will do for the prior, which the saved state replaces. */
            status = psi_nonlinear_init(core, bytes, &setup, psi_export_x, setup.Q, PSI_SIMD_AUTO);
            if (status != PSI_OK) return status;
            return psi_nonlinear_restore(core, psi_export_x, psi_export_factor, {c_number(loglik)});
        """,
    )


def hermite_recipe(flt: Blueprint) -> Recipe:
    settings, state = flt.options, flt.state
    model, order, automatic = settings["model"], settings["max_order"], settings["order"] == "auto"
    functions, n = _functions(model, 1), model.n_states
    predicted, gate = state["input"] is not None, c_number(settings["gate"] or 0.0)
    arrays = {
        "mean": state["mean"],
        "factor": state["factor"],
        "coefficients": np.concatenate([np.eye(1, count(n, 2))[0], state["coefficients"]]),
        "input": state["input"] if predicted else [],
    }
    orders = {}
    for name, noise in zip("wv", settings["noises"], strict=True):
        arrays[f"{name}_mean"], arrays[f"{name}_cov"], orders[name], arrays[name] = noise

    calls = _calls(
        "psi_hermite",
        """
        psi_hermite_state state;
        psi_hermite_get_state(core, &state);
        psi_hermite_estimate(core, x, P);
        if (loglik) *loglik = state.loglik;
        """,
    )
    comment = (
        "Writes c (NAME_N_COEFFICIENTS) of the current density, N(x; m, P) sum c_a He_a(z), where "
        "m and P are as from NAME_estimate(), z = L^-1 (x - m), and L is the lower Cholesky factor "
        "of P. The multi-indices a ascend in total degree, and within a degree descend in "
        "lexicographic order: 00, 10, 01, 20, 11, 02, 30, ... for two states."
    )
    body = "return c ? psi_hermite_coefficients(core, c) : PSI_BAD_ARGUMENT;"
    return Recipe(
        title=f"A Hermite filter of order {'up to ' * automatic}{order}",
        **_signals(model),
        calls=[*calls, Call("coefficients", "double *c", comment, body)],
        lengths={"COEFFICIENTS": Vector(count(n, order), "the terms of the density's series")},
        core_type="psi_hermite",
        sources=[*_flow(model), "covariance.c", "hermite*.c", "hermite_kernels.h"],
        size=flt.size,
        definitions=[*functions, *(array(name, values) for name, values in arrays.items())],
        start=f"""
            psi_function f, h;
            const psi_hermite_options config = {{
                .f = &f, .h = &h, .angles = psi_export_angles,
                .prior = {{.cov = psi_export_w_cov}}, /* any will do: the saved state replaces it */
                .process_noise = {{
                    psi_export_w_mean, psi_export_w_cov, {orders["w"]}, psi_export_w
                }},
                .measurement_noise = {{
                    psi_export_v_mean, psi_export_v_cov, {orders["v"]}, psi_export_v
                }},
                .method = PSI_HERMITE_{settings["method"].upper()},
                .order = {0 if automatic else order}, .nodes = {settings["nodes"] or 0},
                .degree = {settings["degree"]}
            }};
            const psi_hermite_state state = {{
                .mean = psi_export_mean, .factor = psi_export_factor,
                .order = {state["order"]}, .coefficients = psi_export_coefficients,
                .predicted = {predicted:d}, .input = psi_export_input,
                .loglik = {c_number(state["loglik"])}
            }};
            psi_status status = psi_export_functions(&f, &h);
            if (status == PSI_OK) status = psi_hermite_init(core, bytes, &config, PSI_SIMD_AUTO);
            if (status == PSI_OK) status = psi_hermite_set_gate(core, {gate});
            return status == PSI_OK ? psi_hermite_set_state(core, &state) : status;
        """,
    )


def _require_discrete(model: Any) -> None:
    if not model.dt:
        raise ValueError(
            "only a discrete model can be exported; this one has dt=0. Make the filter from "
            "model.discretize(dt)"
        )


def _functions(model: NonlinearModel, order: int) -> list[str]:
    """Defines psi_export_functions() and psi_export_angles."""
    if not model.traced:
        raise ValueError(
            "only a traced model can be exported; this one calls back into f or h. Write them "
            "with NumPy's functions (np.sin, not math.sin; np.where, not if), without trace=False"
        )
    angles = [i in model.angles for i in range(model.n_outputs)]
    return [c_source(model, "psi_export", order), array("angles", angles, "unsigned char")]


def _flow(model: NonlinearModel) -> list[str]:
    steps = ["function_flow.c", *["function_timed.c"] * model._is_implicit()]
    return ["function_table.h", *steps * model.continuous]


def _signals(model: Any) -> dict[str, Any]:
    return {
        "y": Vector(model.n_outputs, "the measured outputs; NaN for any that was not measured"),
        "u": Vector(model.n_inputs, "the inputs, applied from this sample to the next"),
        "estimate": Vector(model.n_states, "the state at this sample, corrected with y"),
        "dt": model.dt,
    }


def _calls(core: str, read: str, remark: str = "") -> list[Call]:
    """The verbs of every filter. `read` fills x, P and loglik."""
    return [
        Call(
            "step",
            "const double *y, const double *u, double *estimate",
            "One sample: corrects with y and u, writes the estimate unless that is NULL, then "
            "predicts the next sample with u.",
            f"return {core}_step(core, y, u, estimate);",
        ),
        Call(
            "correct",
            "const double *y, const double *u",
            "The first half of a step. Unless u reaches y within the same sample, any finite u "
            "will do here, so a controller can choose u from the corrected state.",
            f"return {core}_correct(core, y, u);",
        ),
        Call("predict", "const double *u", "The second half.", f"return {core}_predict(core, u);"),
        Call(
            "estimate",
            "double *x, double *P, double *loglik",
            "The current state x (NAME_N_ESTIMATE), its covariance P (that many squared), and the "
            "log-likelihood of the measurements so far. Any may be NULL. After NAME_step() or "
            f"NAME_predict(), x and P are the prediction for the next sample.{remark}",
            f"{cleandoc(read)}\nreturn PSI_OK;",
            changes=False,
        ),
    ]
