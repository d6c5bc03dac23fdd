"""The recipe for the particle filter, whose calls in the core are named as the nonlinear ones."""

from dataclasses import replace
from typing import Any

from .._blueprint import Blueprint
from ..filters.particle.parts import Parts
from ..models.nonlinear import c_source
from ..noises.description import Noise
from ..tracing.source import c_number
from . import nonlinear, verbs
from .recipe import Call, Recipe, Vector, array, initialised

SOURCES = [
    *["covariance.c", "hermite_terms.c", "likelihood*.c", "likelihood_kernels.h"],
    *["particle*.c", "particle_kernels.h"],
]
STATE_ARRAYS = ("x", "weights", "log_weights", "mean", "noise", "factors")

OWN_CALLS = [
    Call(
        "ess",
        "double *ess",
        "The effective sample size of the last correction. Below about 7, the particles "
        "have degenerated: the estimate may be wrong, and its covariance too small.",
        "if (!ess) return PSI_BAD_ARGUMENT;\n*ess = psi_particle_ess(core);\nreturn PSI_OK;",
        changes=False,
    ),
    Call(
        "particles",
        "double *x, double *weights",
        "The current density, as weights (NAME_N_PARTICLES) and points x, which has a row of that "
        "length for each state.",
        "return psi_particle_sample(core, x, weights);",
    ),
]


def particle_recipe(flt: Blueprint) -> Recipe:
    parts: Parts = flt.options["parts"]
    model, sensors, timed = parts.model, flt.options.get("sensors", {}), not parts.dt
    definitions = nonlinear.functions(model, int(timed or model._is_implicit()))
    if timed:
        definitions.append(_renamed(nonlinear.TIMED.format(m=model.n_inputs)))
    options = _options(parts, definitions)
    if sensors:
        definitions += nonlinear.sensor_table(list(sensors.values()), 0)
        options |= {"sensors": "psi_export_sensors", "n_sensors": len(sensors)}
    state = _state(flt.state, definitions)
    makers = ["psi_export_functions(&f, &h)"]
    makers += ["psi_export_wide_functions(&wide_f, &wide_h)"] * (parts.input_cov is not None)
    start = [
        "psi_function f, h" + ", wide_f, wide_h" * (parts.input_cov is not None) + ";",
        *initialised("psi_particle_options options", options),
        *initialised("psi_particle_state state", state),
        "psi_status status = PSI_OK;",
        *(f"if (status == PSI_OK) status = {call};" for call in makers),
        "if (status == PSI_OK)",
        f"    status = psi_particle_make(core, bytes, &options, {timed:d}, PSI_SIMD_AUTO);",
        "return status == PSI_OK ? psi_particle_set_state(core, &state) : status;",
    ]
    calls = nonlinear.filter_calls(model, sensors, parts.gate)
    # The C function of a sparse covariance may need more scratch than its tape.
    noises = (model.Q, model.R, *(sensor.R for sensor in sensors.values()))
    slack = sum(8 * (model.n_states + M._function.n_values) for M in noises if callable(M))
    width = Vector(len(flt.state["weights"]), "particles, and any that pad them with no weight")
    return Recipe(
        title=f"A filter of {parts.particles:,} particles",
        **verbs.signals(model),
        calls=[*(replace(call, body=_renamed(call.body)) for call in calls), *OWN_CALLS],
        lengths=nonlinear.sensor_lengths(sensors) | {"PARTICLES": width},
        core_type="psi_particle",
        sources=[*nonlinear.integrator(model), *SOURCES],
        size=lambda lanes: flt.size(lanes) + slack,
        definitions=definitions,
        start="\n".join(start),
    )


def _renamed(text: str) -> str:
    return text.replace("psi_nonlinear", "psi_particle")


def _options(parts: Parts, definitions: list[str]) -> dict[str, Any]:
    """The members of psi_particle_options, but for sensors. What they name gets defined."""
    model = parts.model
    options: dict[str, Any] = {
        "f": "&f",
        "h": "&h",
        "prior": "{.cov = psi_export_w_cov} /* any will do: the saved state replaces it */",
        "process_noise": _density("w", parts.process_noise, definitions),
        "measurement_noise": _density("v", parts.measurement_noise, definitions),
        "particles": parts.particles,
        "seed": f"{parts.seed}ULL",
        "angles": "psi_export_angles",
        "gate": c_number(parts.gate),
    }
    for name, part in {
        "varying_Q": model.Q,
        "varying_R": model.R,
        "normalize": model.normalize,
    }.items():
        if getattr(parts, name) is not None:
            definitions.append(nonlinear.exported_function(name, part._function, 0))
            options[name] = f"&psi_export_{name}"
    for name in ("bounds", "input_cov"):
        if getattr(parts, name) is not None:
            definitions.append(array(name, getattr(parts, name)))
            options[name] = f"psi_export_{name}"
    if any(parts.circular):
        definitions.append(array("circular", list(parts.circular), "unsigned char"))
        options["circular"] = "psi_export_circular"
    if parts.input_cov is not None:
        definitions.append(c_source(model._by_input, "psi_export_wide", int(model._is_implicit())))
        options["f_by_input"] = "&wide_f" if parts.f_by_input else "NULL"
        options["h_by_input"] = "&wide_h" if parts.h_by_input else "NULL"
    return options


def _density(name: str, noise: Noise, definitions: list[str]) -> str:
    series: Any = [] if noise.coefficients is None else noise.coefficients
    arrays = {f"{name}_mean": noise.mean, f"{name}_cov": noise.cov, name: series}
    definitions += [array(label, values) for label, values in arrays.items()]
    mean, cov, coefficients = (f"psi_export_{label}" for label in arrays)
    return f"{{{mean}, {cov}, {c_number(noise.dof)}, {noise.order}, {coefficients}}}"


def _state(state: dict[str, Any], definitions: list[str]) -> dict[str, Any]:
    """The members of psi_particle_state."""
    given = [name for name in STATE_ARRAYS if state[name] is not None]
    definitions += [array(name, state[name].ravel()) for name in given]
    members = {name: f"psi_export_{name}" for name in given}
    members |= {name: c_number(state[name]) for name in ("ess", "variety", "loglik")}
    return members | {"gaussian": int(state["gaussian"]), "draws": f"{state['draws']}ULL"}
