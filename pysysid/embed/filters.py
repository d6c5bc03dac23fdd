"""The recipe for the Kalman filter."""

from typing import Any

import numpy as np

from .._blueprint import Blueprint
from ..models.state_space import MATRICES
from ..tracing.source import c_number
from . import verbs
from .recipe import Call, Recipe, array

# The Kalman filter's calls for a continuous model.
TIMED = """\
#define PSI_EXPORT_OVER(f, dt, call) (psi_kalman_set_interval(f, dt) ? PSI_BAD_INPUT : call)
#define psi_export_step(f, y, u, dt, x) PSI_EXPORT_OVER(f, dt, psi_kalman_step(f, y, u, x))
#define psi_export_correct psi_kalman_correct
#define psi_export_predict(f, u, dt) PSI_EXPORT_OVER(f, dt, psi_kalman_predict(f, u))
"""


def require_constant(model: Any) -> None:
    """Refuse a `StateSpace` that no export can follow."""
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


def kalman_recipe(kf: Blueprint) -> Recipe:
    model, form, gate = (kf.options[name] for name in ("model", "form", "gate"))
    require_constant(model)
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
