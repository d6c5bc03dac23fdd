"""The recipe for the Hermite filter, whose calls in the core are named as the nonlinear ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._blueprint import Blueprint
from ..hermite.terms import count
from ..models.sensor import Sensor
from ..noises.description import Noise
from ..tracing.source import c_number
from . import nonlinear, verbs
from .recipe import Call, Recipe, Vector, array, initialised

SOURCES = [
    "covariance.c",
    "hermite*.c",
    "hermite_kernels.h",
    "likelihood*.c",
    "likelihood_kernels.h",
]

READ = """
    psi_hermite_state state;
    psi_hermite_get_state(core, &state);
    psi_hermite_estimate(core, x, P);
    if (loglik) *loglik = state.loglik;
"""

OWN_CALLS = [
    Call(
        "coefficients",
        "double *c",
        "Writes c (NAME_N_COEFFICIENTS) of the current density, N(x; m, P) sum c_a He_a(z), where "
        "m and P are as from NAME_estimate(), z = L^-1 (x - m), and L is the lower Cholesky factor "
        "of P. The multi-indices a ascend in total degree, and within a degree descend in "
        "lexicographic order: 00, 10, 01, 20, 11, 02, 30, ... for two states.",
        "return c ? psi_hermite_coefficients(core, c) : PSI_BAD_ARGUMENT;",
    ),
    Call(
        "flagged",
        "int *reasons",
        "Straight after a correction or a step: 0, unless a short series could not hold the "
        "posterior, so that the estimate may be wrong. It is then the sum of 1 for separate modes "
        "or very long tails, 2 for a reading far out, and 4 for a variance that has collapsed.",
        "if (!reasons) return PSI_BAD_ARGUMENT;\n"
        "*reasons = (int)psi_hermite_flags(core) & ~PSI_HERMITE_FELL_BACK;\n"
        "return PSI_OK;",
        changes=False,
    ),
]


def hermite_recipe(flt: Blueprint) -> Recipe:
    parts, sensors = flt.options, flt.options.get("sensors", {})
    model, order, timed = parts["model"], parts["max_order"], parts["timed"]
    builds_noise = timed and parts["builds_noise"]
    definitions: list[str] = []
    noises = [_noise("w", parts["process_noise"], definitions)]
    noises += [_noise("v", parts["measurement_noise"], definitions)]
    definitions += nonlinear.functions(model, 1, "psi_export_w_cov" if builds_noise else "NULL")
    definitions += [_renamed(nonlinear.TIMED.format(m=model.n_inputs))] * timed
    options = {
        "f": "&f",
        "h": "&h",
        "angles": "psi_export_angles",
        "prior": "{.cov = psi_export_w_cov} /* any will do: the saved state replaces it */",
        "process_noise": noises[0],
        "measurement_noise": noises[1],
        "method": "PSI_HERMITE_SERIES" if parts["series"] else "PSI_HERMITE_FUSED",
        **{name: parts[name] for name in ("order", "degree", "nodes")},
    }
    start = [
        "psi_function f, h;",
        *initialised("psi_hermite_options config", options),
        *initialised("psi_hermite_extras extras", _extras(parts, sensors, definitions)),
        *initialised("psi_hermite_state state", _state(flt.state, definitions)),
        "psi_status status = psi_export_functions(&f, &h);",
        "if (status != PSI_OK) return status;",
        *["h.n_inputs = f.n_inputs; /* it reads the first of them */"] * timed,
        "status = psi_hermite_init_with(core, bytes, &config, &extras, PSI_SIMD_AUTO);",
        "if (status != PSI_OK) return status;",
        *[f"psi_hermite_set_timed(core, {builds_noise:d});"] * timed,
        f"psi_hermite_set_gate(core, {c_number(parts['gate'])});",
        "return psi_hermite_set_state(core, &state);",
    ]
    # The C function of a sparse covariance may need more scratch than its tape.
    covs = (model.Q, model.R, *(sensor.R for sensor in sensors.values()))
    slack = sum(32 * (model.n_states + M._function.n_values + 4) for M in covs if callable(M))
    terms = Vector(count(model.n_states, order), "the terms of the density's series")
    return Recipe(
        title=f"A Hermite filter of order {'up to ' * (not parts['order'])}{order}",
        **verbs.signals(model),
        calls=_calls(model, sensors, parts["gate"]),
        lengths=nonlinear.sensor_lengths(sensors) | {"COEFFICIENTS": terms},
        core_type="psi_hermite",
        sources=[*nonlinear.integrator(model), *SOURCES],
        switches={"PSI_HERMITE_INTEGRATES": int(parts["integrates"] or bool(sensors))},
        size=lambda lanes: flt.size(lanes) + slack,
        definitions=definitions,
        start="\n".join(start),
    )


def _calls(model: Any, sensors: dict[str, Sensor], gate: float) -> list[Call]:
    """A continuous model's noise is part of its compiled f, so no call can replace it."""
    calls = {call.verb: call for call in nonlinear.filter_calls(model, sensors, gate)}
    calls["estimate"] = verbs.access("psi_hermite", READ, 0)[0]
    if not model.dt:
        del calls["predict_with"]
    return [*(replace(call, body=_renamed(call.body)) for call in calls.values()), *OWN_CALLS]


def _renamed(text: str) -> str:
    return text.replace("psi_nonlinear", "psi_hermite")


def _noise(name: str, noise: Noise, definitions: list[str]) -> str:
    """A psi_hermite_density, whose arrays get defined."""
    series: Any = [] if noise.coefficients is None else noise.coefficients
    arrays = {f"{name}_mean": noise.mean, f"{name}_cov": noise.cov, name: series}
    definitions += [array(label, values) for label, values in arrays.items()]
    mean, cov, coefficients = (f"psi_export_{label}" for label in arrays)
    return f"{{{mean}, {cov}, {noise.order}, {coefficients}}}"


def _extras(parts: Any, sensors: dict[str, Sensor], definitions: list[str]) -> dict[str, Any]:
    """The members of psi_hermite_extras. What they name gets defined."""
    extras: dict[str, Any] = {
        "nonlinear_h": int(parts["nonlinear_h"]),
        "measurement_dof": c_number(parts["measurement_noise"].dof),
        "process_dof": c_number(parts["process_noise"].dof),
    }
    for name, noise in {"varying_Q": parts["model"].Q, "varying_R": parts["model"].R}.items():
        if callable(noise):
            definitions.append(nonlinear.exported_function(name, noise._function, 0))
            extras[name] = f"&psi_export_{name}"
    if sensors:
        definitions += nonlinear.sensor_table(list(sensors.values()), 1)
        extras |= {"sensors": "psi_export_sensors", "n_sensors": len(sensors)}
    return extras


def _state(state: dict[str, Any], definitions: list[str]) -> dict[str, Any]:
    """The members of psi_hermite_state."""
    predicted, leading = state["input"] is not None, np.eye(1, count(len(state["mean"]), 2))[0]
    arrays = {
        "mean": state["mean"],
        "factor": state["factor"],
        "coefficients": np.concatenate([leading, state["coefficients"]]),
        "input": state["input"] if predicted else [],
    }
    definitions += [array(name, values) for name, values in arrays.items()]
    members: dict[str, Any] = {name: f"psi_export_{name}" for name in arrays}
    members |= {"order": state["order"], "predicted": int(predicted)}
    return members | {"loglik": c_number(state["loglik"])}
