"""Recipes for the Kalman and Hermite filters."""

from typing import Any

import numpy as np

from .._blueprint import Blueprint
from ..hermite.terms import count
from ..models.state_space import MATRICES
from ..tracing.source import c_number
from . import nonlinear, verbs
from .recipe import Call, Recipe, Vector, array

# The Kalman filter's calls for a continuous model.
TIMED = """\
#define PSI_EXPORT_OVER(f, dt, call) (psi_kalman_set_interval(f, dt) ? PSI_BAD_INPUT : call)
#define psi_export_step(f, y, u, dt, x) PSI_EXPORT_OVER(f, dt, psi_kalman_step(f, y, u, x))
#define psi_export_correct psi_kalman_correct
#define psi_export_predict(f, u, dt) PSI_EXPORT_OVER(f, dt, psi_kalman_predict(f, u))
"""


def kalman_recipe(kf: Blueprint) -> Recipe:
    model, form, gate = (kf.options[name] for name in ("model", "form", "gate"))
    if not model.dt and model._delay is not None:
        raise ValueError(
            "a dead time can be exported only in whole samples; this model has dt=0. Make the "
            "filter from model.discretize(dt)"
        )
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
    coupled = "S" in given or {"D", "input_cov"} <= given.keys()
    start = [
        f"if ({needed} > bytes) return PSI_BAD_ARGUMENT;",
        f"psi_kalman_init(core, {n}, {m}, {p}, PSI_FORM_{form.upper()}, PSI_SIMD_AUTO);",
        *(f"psi_kalman_give(core, KALMAN_{name.upper()}, psi_export_{name});" for name in given),
        "psi_kalman_set_operating_point(core, psi_export_u0, psi_export_y0);",
        f"psi_kalman_set_gate(core, {c_number(gate or 0.0)});",
        *["memcpy(psi_delayed_line(core), psi_export_line, sizeof psi_export_line);"] * delayed,
        "return psi_kalman_set_state(core, psi_export_state);",
    ]
    core = "psi_delayed" if delayed else "psi_kalman" if model.dt else "psi_export"
    arrays |= {"Q": given.get("Q", np.zeros((n, n))), "R": model.R}
    return Recipe(
        title="A Kalman filter" + ", which holds u back by the dead time itself" * delayed,
        **verbs.signals(model),
        calls=_kalman_calls(core, model, gate, coupled=coupled),
        core_type="psi_kalman",
        sources=[
            "covariance.c",
            "kalman*.c",
            "kalman_kernels.h",
            "kalman_access.h",
            *["kalman_delay.h"] * delayed,
        ],
        switches={
            "PSI_KALMAN_N": n,
            "PSI_KALMAN_M": m,
            "PSI_KALMAN_P": p,
            "PSI_KALMAN_PLAIN": plain,
            "PSI_KALMAN_TIMED": int(not model.dt),
        },
        size=kf.size,
        definitions=[array(*each) for each in arrays.items()] + [TIMED] * (not model.dt),
        start="\n".join(start),
    )


def _kalman_calls(core: str, model: Any, gate: float | None, *, coupled: bool) -> list[Call]:
    """Noises that are `coupled` cannot be replaced one at a time."""
    timed, p = not model.dt, model.n_outputs

    def replacing(name: str, setter: str, call: str) -> str:
        return f"""
            psi_status status = psi_kalman_set_{setter}(core, NULL, NULL, {name});
            if (status == PSI_OK) status = {core}_{call};
            psi_kalman_give(core, KALMAN_{name}, psi_export_{name});
            return status;
        """

    with_noise = verbs.with_noise(
        replacing("R", "sensor", "correct(core, y, u)"),
        replacing("Q", "dynamics", f"predict(core, u{', dt' * timed})"),
        timed=timed,
    )
    read = """
        psi_kalman_estimate(core, x, P);
        if (loglik) *loglik = psi_kalman_loglik(core);
    """
    remark = " P is infinite where the measurements have yet to determine the state."
    flags = "for (size_t i = 0; i < p; i++) rejected[i] = psi_kalman_rejected(core, i) != 0;"
    return [
        *verbs.stepping(core, timed=timed),
        *([] if coupled else with_noise),
        *verbs.access("psi_kalman", read, p, remark),
        *verbs.gating(gate, p, flags),
    ]


def hermite_recipe(flt: Blueprint) -> Recipe:
    settings, state = flt.options, flt.state
    model, order, automatic = settings["model"], settings["max_order"], settings["order"] == "auto"
    functions, n = nonlinear.functions(model, 1), model.n_states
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

    read = """
        psi_hermite_state state;
        psi_hermite_get_state(core, &state);
        psi_hermite_estimate(core, x, P);
        if (loglik) *loglik = state.loglik;
    """
    flags, p = "psi_hermite_innovation(core, NULL, NULL, rejected);", model.n_outputs
    calls = verbs.stepping("psi_hermite") + verbs.access("psi_hermite", read, p)
    calls += verbs.gating(settings["gate"], p, flags)
    comment = (
        "Writes c (NAME_N_COEFFICIENTS) of the current density, N(x; m, P) sum c_a He_a(z), where "
        "m and P are as from NAME_estimate(), z = L^-1 (x - m), and L is the lower Cholesky factor "
        "of P. The multi-indices a ascend in total degree, and within a degree descend in "
        "lexicographic order: 00, 10, 01, 20, 11, 02, 30, ... for two states."
    )
    body = "return c ? psi_hermite_coefficients(core, c) : PSI_BAD_ARGUMENT;"
    return Recipe(
        title=f"A Hermite filter of order {'up to ' * automatic}{order}",
        **verbs.signals(model),
        calls=[*calls, Call("coefficients", "double *c", comment, body)],
        lengths={"COEFFICIENTS": Vector(count(n, order), "the terms of the density's series")},
        core_type="psi_hermite",
        sources=[*nonlinear.integrator(model), "covariance.c", "hermite*.c", "hermite_kernels.h"],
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
