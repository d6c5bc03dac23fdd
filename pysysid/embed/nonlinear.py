"""The recipe for the extended, second-order and unscented filters."""

from typing import Any

import numpy as np

from .._blueprint import Blueprint
from ..models.nonlinear import NonlinearModel, c_source
from ..models.parts import Part
from ..models.sensor import Sensor
from ..tracing.source import c_function, c_number
from . import verbs
from .recipe import Call, Recipe, Vector, array

METHODS = (
    ("PSI_EXTENDED", "An extended Kalman filter"),
    ("PSI_SECOND_ORDER", "A second-order filter"),
    ("PSI_UNSCENTED", "An unscented Kalman filter"),
)

# The filter's calls for a continuous model with m inputs, whose f takes u and then the interval.
TIMED = """\
static const double *psi_export_inputs(double *inputs, const double *u, double dt)
{{
    const size_t m = {m};
    if (m && !u) return NULL;
    if (m) psi_copy(inputs, u, m);
    inputs[m] = dt < 0.0 ? NAN : dt;
    return inputs;
}}

#define PSI_EXPORT_INPUTS(u, dt) psi_export_inputs((double[{m} + 1]){{0.0}}, u, dt)
#define psi_export_step(f, y, u, dt, x) psi_nonlinear_step(f, y, PSI_EXPORT_INPUTS(u, dt), x)
#define psi_export_correct(f, y, u) psi_nonlinear_correct(f, y, PSI_EXPORT_INPUTS(u, 0.0))
#define psi_export_predict(f, u, dt) psi_nonlinear_predict(f, PSI_EXPORT_INPUTS(u, dt))
"""


def nonlinear_recipe(flt: Blueprint) -> Recipe:
    settings, model, order = flt.options, flt.options["model"], flt.options["derivatives"]
    sensors: dict[str, Sensor] = settings.get("sensors", {})
    method, title = METHODS[settings["method"]]
    n, p, timed = model.n_states, model.n_outputs, not model.dt
    Q, R = (np.zeros((k, k)) if callable(M) else M for M, k in ((model.Q, n), (model.R, p)))
    arrays = {"Q": Q, "R": R, "x": flt.state["x"], "factor": flt.state["factor"]}
    definitions = [array(name, values) for name, values in arrays.items()]
    definitions += functions(model, order, "psi_export_Q" if timed and Q.any() else "NULL")
    if timed:
        definitions.append(TIMED.format(m=model.n_inputs))

    extras = _extras(model, settings, definitions)
    has_extras = bool(extras)
    if sensors:
        definitions += sensor_table(list(sensors.values()), order)
        extras |= {"sensors": "psi_export_sensors", "n_sensors": len(sensors)}
    # The C function of a sparse covariance may need more scratch than its tape.
    noises = (model.Q, model.R, *(sensor.R for sensor in sensors.values()))
    slack = sum(16 * (n + M._function.n_values + 4) for M in noises if callable(M))
    spread = [name for name in ("alpha", "beta", "kappa") if name in settings]
    start = [
        "psi_function f, h;",
        "const psi_nonlinear_options setup = {",
        "    .f = &f, .h = &h, .Q = psi_export_Q, .R = psi_export_R, .angles = psi_export_angles,",
        f"    .method = {method}" + "".join(f", .{k} = {c_number(settings[k])}" for k in spread),
        "};",
        "psi_status status = psi_export_functions(&f, &h);",
    ]
    if model.input_cov is not None:
        start += ["psi_function wide_f, wide_h;"]
        start += ["if (status == PSI_OK) status = psi_export_wide_functions(&wide_f, &wide_h);"]
    start += ["if (status != PSI_OK) return status;"]
    start += ["h.n_inputs = f.n_inputs; /* it reads the first of them */"] * timed
    if extras:
        members = (f"    .{name} = {value}," for name, value in extras.items())
        start += ["const psi_nonlinear_extras extras = {", *members, "};"]
    start += [
        "/* Any covariance will do for the prior, which the saved state replaces. */",
        f"status = psi_nonlinear_init_with(core, bytes, &setup, {'&extras' if extras else 'NULL'}, "
        "psi_export_x, setup.Q,",
        "                                 PSI_SIMD_AUTO);",
        "if (status != PSI_OK) return status;",
        *["psi_nonlinear_set_timed(core, f.n_inputs, 1);"] * timed,
        "psi_nonlinear_set_exact(core);",
        "return psi_nonlinear_restore(core, psi_export_x, psi_export_factor, "
        f"{c_number(flt.state['loglik'])});",
    ]
    return Recipe(
        title=title,
        **verbs.signals(model),
        calls=filter_calls(model, sensors, settings["gate"]),
        lengths=sensor_lengths(sensors),
        core_type="psi_nonlinear",
        sources=[*integrator(model), "covariance.c", "nonlinear*.c", "nonlinear_kernels.h"],
        switches={
            "PSI_NONLINEAR_N": n,
            "PSI_NONLINEAR_P": p,
            "PSI_NONLINEAR_EXTRAS": int(has_extras),
        },
        size=lambda lanes: flt.size(lanes) + slack,
        definitions=definitions,
        start="\n".join(start),
    )


def require_traced(model: NonlinearModel) -> None:
    if not model.traced:
        raise ValueError(
            "only a traced model can be exported; this one calls back into its functions. Write "
            "them with NumPy's functions (np.sin, not math.sin; np.where, not if), without "
            "trace=False"
        )


def functions(model: NonlinearModel, order: int, density: str = "NULL") -> list[str]:
    """Defines psi_export_functions() and psi_export_angles. `density` is a continuous model's Q."""
    require_traced(model)
    return [c_source(model, "psi_export", order, density), _angles("angles", model)]


def integrator(model: NonlinearModel) -> list[str]:
    """The files of the core that a model's functions need."""
    steps = ["function_flow.c", *["function_timed.c"] * (model._is_implicit() or not model.dt)]
    return ["function_table.h", *steps * model.continuous]


def _extras(model: NonlinearModel, settings: Any, definitions: list[str]) -> dict[str, Any]:
    """The members of psi_nonlinear_extras, but for sensors. What they name gets defined."""
    extras: dict[str, Any] = {}
    if settings["gate"]:
        extras["gate"] = c_number(settings["gate"])
    if settings["iterations"] > 1:
        extras["iterations"] = settings["iterations"]
    parts = {
        "varying_Q": (model.Q, 0),
        "varying_R": (model.R, 0),
        "normalize": (model.normalize, 1),
    }
    for name, (part, order) in parts.items():
        if isinstance(part, Part):
            definitions.append(exported_function(name, part._function, order))
            extras[name] = f"&psi_export_{name}"
    for name in ("bounds", "input_cov"):
        if getattr(model, name) is not None:
            definitions.append(array(name, getattr(model, name)))
            extras[name] = f"psi_export_{name}"
    if model.input_cov is not None:
        definitions.append(c_source(model._by_input, "psi_export_wide", 1))
        extras["f_by_input"] = "&wide_f"
        extras["h_by_input"] = "&wide_h" if model._h.uses_input else "NULL"
    return extras


def sensor_table(sensors: list[Sensor], order: int) -> list[str]:
    """Defines psi_export_sensors."""
    definitions, rows = [], ""
    for i, sensor in enumerate(sensors):
        definitions += [exported_function(f"h{i}", sensor._h, order), _angles(f"angles{i}", sensor)]
        if callable(sensor.R):
            definitions.append(exported_function(f"R{i}", sensor.R._function, 0))
        else:
            definitions.append(array(f"R{i}", sensor.R))
        noise = ".varying_R = &" if callable(sensor.R) else ".R = "
        rows += f"    {{.h = &psi_export_h{i}, {noise}psi_export_R{i}, "
        rows += f".angles = psi_export_angles{i}}},\n"
    return [*definitions, f"static const psi_sensor psi_export_sensors[] = {{\n{rows}}};\n"]


def exported_function(name: str, expression: Any, order: int) -> str:
    return c_function(expression, f"psi_export_{name}", order)


def _angles(name: str, owner: NonlinearModel | Sensor) -> str:
    return array(name, [i in owner.angles for i in range(owner.n_outputs)], "unsigned char")


def sensor_lengths(sensors: dict[str, Sensor]) -> dict[str, Vector]:
    return {
        f"{letter}_{label}": Vector(length, f"{what} of the sensor {label}")
        for label, sensor in sensors.items()
        for letter, length, what in (
            ("Y", sensor.n_outputs, "outputs"),
            ("U", sensor.n_inputs, "inputs"),
        )
    }


def filter_calls(
    model: NonlinearModel, sensors: dict[str, Sensor], gate: float | None
) -> list[Call]:
    timed, most = not model.dt, max([model.n_outputs, *(s.n_outputs for s in sensors.values())])
    now, onward = ("PSI_EXPORT_INPUTS(u, 0.0)", "PSI_EXPORT_INPUTS(u, dt)") if timed else "uu"
    return [
        *verbs.stepping("psi_export" if timed else "psi_nonlinear", timed=timed),
        *verbs.with_noise(
            f"return psi_nonlinear_correct_with(core, NULL, y, {now}, R);",
            f"return psi_nonlinear_predict_with(core, {onward}, Q);",
            timed=timed,
        ),
        *(
            Call(
                f"correct_{label}",
                "const double *y, const double *u, const double *R",
                f"Corrects with the sensor {label}: its y (NAME_N_Y_{label}) and its own u "
                f"(NAME_N_U_{label}). R, unless NULL, replaces the covariance of its noise.",
                f"return psi_nonlinear_correct_with(core, psi_export_sensors + {i}, y, u, R);",
            )
            for i, label in enumerate(sensors)
        ),
        *verbs.access("psi_nonlinear", "psi_nonlinear_estimate(core, x, P, loglik);", most),
        *verbs.gating(gate, most, "p = psi_nonlinear_innovation(core, NULL, NULL, rejected);"),
    ]
