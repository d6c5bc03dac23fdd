"""Recipes from plans. The calls are those of the float64 exports, with other bodies."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ...filters.kalman import KalmanFilter
from ...filters.nonlinear import ExtendedKalmanFilter, UnscentedKalmanFilter
from ...models.sensor import Sensor
from ...online.arx import RecursiveARX
from ...online.least_squares import RecursiveLeastSquares
from ...tracing.expression import Tape
from ...tracing.source import c_number, c_values
from ..recipe import Recipe, array
from . import estimators, filters, trial
from .plan import Plan, require_float_range

KINDS = (
    KalmanFilter,
    ExtendedKalmanFilter,
    UnscentedKalmanFilter,
    RecursiveLeastSquares,
    RecursiveARX,
)
ARRAY_TYPES = {np.dtype(np.uint8): "unsigned char", np.dtype(np.uintp): "size_t"}
START = "return psi_compact_start(core, bytes / sizeof *core, psi_export_state, {});"
RUN = "(&psi_export_model, core"

ADVICE = (
    "A float has 7 digits, so each {} must stay within about 10,000 of its standard deviations "
    "from zero. Move the origin{}, or export in float64"
)
FILTER_ADVICE = ADVICE.format("state, input and output", ", choose states that are less correlated")
UNSCENTED_ADVICE = ADVICE.format("state and output", ", use an alpha near 1")
REGRESSION_ADVICE = ADVICE.format("coefficient and output", " of the data, sample more slowly")

LOGLIK = """\
/* The log-likelihood costs a logarithm for each output, so it is kept only on request. */
#ifndef NAME_LOGLIK
#define NAME_LOGLIK 0
#endif
"""


def compact_recipe(
    usual: Callable[[], Recipe],
    source: Any,
    sensors: dict[str, Sensor],
    u0: Array | None,
    real: str,
    steady: bool,
) -> Recipe:
    """`source` does its own work, and `usual` gives its float64 recipe. `real` is a C type.

    `u0` is the operating point of a filter's inputs, if its model was given with one.
    """
    if steady and isinstance(source, KalmanFilter):
        return _steady(usual, source, real)
    if steady:
        raise ValueError(
            f"steady=True needs a Kalman filter on a StateSpace; got {type(source).__name__}"
        )
    if not isinstance(source, KINDS):
        raise ValueError(
            f"dtype='float32' needs one of {', '.join(kind.__name__ for kind in KINDS)}; got "
            f"{type(source).__name__}, which exports in float64"
        )
    if isinstance(source, (RecursiveLeastSquares, RecursiveARX)):
        return _regression(usual, source)
    return _filter(usual, source, sensors, u0)


def _filter(
    usual: Callable[[], Recipe], source: Any, sensors: dict[str, Sensor], u0: Array | None
) -> Recipe:
    is_linear = isinstance(source, KalmanFilter)
    plan = filters.kalman_plan(source) if is_linear else filters.nonlinear_plan(source, sensors)
    require_float_range(plan)
    advice = UNSCENTED_ADVICE if isinstance(source, UnscentedKalmanFilter) else FILTER_ADVICE
    trial.warn_of(trial.try_filter(plan, source, sensors.values(), u0), advice)

    dt = "0" if source.model.dt else "dt"
    bodies = {
        "step": f"step{RUN}, y, u, {dt}, estimate)",
        "correct": f"correct{RUN}, 0, y, u, NULL)",
        "predict": f"predict{RUN}, u, {dt}, NULL)",
        "correct_with": f"correct{RUN}, 0, y, u, R)",
        "predict_with": f"predict{RUN}, u, {dt}, Q)",
        **{f"correct_{key}": f"correct{RUN}, {i}, y, u, R)" for i, key in enumerate(sensors, 1)},
        "estimate": f"estimate{RUN}, x, P, loglik)",
        "set": f"set{RUN}, x, P)",
        "innovation": f"innovation{RUN}, innovation, cov)",
        "rejected": f"rejected{RUN}, flags)",
    }
    bodies = {verb: f"return psi_compact_{call};" for verb, call in bodies.items()}
    remarks = {"estimate": " loglik must be NULL unless NAME.c is compiled with -DNAME_LOGLIK."}
    asking = replace(plan, description=plan.description | {"keeps_loglik": "NAME_LOGLIK"})
    recipe = _recipe(usual(), asking, "float", "model", "compact_filter.h", bodies, remarks)
    return replace(recipe, definitions=[LOGLIK, *recipe.definitions])


def _steady(usual: Callable[[], Recipe], source: KalmanFilter, real: str) -> Recipe:
    plan = filters.steady_plan(source)
    if real == "float":
        require_float_range(plan)
        trial.warn_of(trial.try_steady(plan, source), FILTER_ADVICE)
    arguments = {
        "step": "y, u, estimate",
        "correct": "y, u",
        "predict": "u",
        "estimate": "x, P, loglik",
        "set": "x, P",
        "innovation": "innovation, cov",
    }
    bodies = {verb: f"return psi_steady_{verb}{RUN}, {rest});" for verb, rest in arguments.items()}
    remarks = {
        "step": " An output that is NaN corrects nothing, and the others keep their gains.",
        "estimate": " Here P is the constant limit, which holds while no output is missing, and "
        "loglik must be NULL.",
        "set": " Here P must be NULL.",
    }
    recipe = _recipe(usual(), plan, real, "steady", "compact_steady.h", bodies, remarks)
    return replace(recipe, title=recipe.title.replace("filter", "filter with constant gains", 1))


def _regression(usual: Callable[[], Recipe], source: Any) -> Recipe:
    is_arx = isinstance(source, RecursiveARX)
    plan = estimators.arx_plan(source) if is_arx else estimators.least_squares_plan(source)
    require_float_range(plan)
    trial.warn_of(trial.try_regression(plan, source), REGRESSION_ADVICE)
    recipe = usual()
    bodies = {
        "step": f"""
            if (!y{" || !u" * bool(recipe.u.length)}) return PSI_BAD_ARGUMENT;
            const psi_status status = psi_regression_step{"_arx" * is_arx}{RUN}, *y, u);
            return status ? status : psi_regression_estimate{RUN}, estimate, NULL);
        """,
        "estimate": f"return psi_regression_estimate{RUN}, theta, std);",
    }
    return _recipe(recipe, plan, "float", "regression", "compact_regression.h", bodies, {})


def _recipe(
    usual: Recipe,
    plan: Plan,
    real: str,
    struct: str,
    header: str,
    bodies: dict[str, str],
    remarks: dict[str, str],
) -> Recipe:
    """`usual` on the compact unit, with those of its calls that have `bodies`."""
    calls = [
        replace(
            call,
            parameters=call.parameters.replace("double", real),
            comment=call.comment + remarks.get(call.verb, ""),
            body=bodies[call.verb],
        )
        for call in usual.calls
        if call.verb in bodies
    ]
    definitions: list[str] = []
    members = _initializer(plan.description, "", real, definitions)
    definitions.append(f"static const psi_compact_{struct} psi_export_model = {members};\n")
    start = plan.state[: np.flatnonzero(plan.state).max(initial=0) + 1]  # the rest is zero
    switches: dict[str, int | str] = {"PSI_FLOAT32": 1} if real == "float" else {}
    switches |= {"PSI_COMPACT_KNOWN": "psi_export_model"}
    switches |= {f"PSI_COMPACT_{name}": size for name, size in plan.capacities.items()}
    return replace(
        usual,
        title=usual.title + ", in single precision" * (real == "float"),
        calls=calls,
        core_type="psi_real",
        sources=[header, *["function_table.h"] * any("psi_table" in text for text in definitions)],
        switches=switches,
        size=lambda _: len(plan.state),
        real=real,
        definitions=[*definitions, array("state", start, real)],
        start=START.format(len(start)),
    )


def _initializer(member: Any, name: str, real: str, definitions: list[str]) -> str:
    """C for a member of a description. What that refers to is added to `definitions`."""
    if isinstance(member, dict):
        parts = {
            key: _initializer(value, f"{name}_{key}".lstrip("_"), real, definitions)
            for key, value in member.items()
            if value is not None and not (isinstance(value, dict) and not value)
        }
        lines = "".join(f".{key} = {text},\n" for key, text in parts.items())
        return "{\n" + "".join(f"    {line}\n" for line in lines.splitlines()) + "}"
    if isinstance(member, list):
        each = (_initializer(s, f"sensor{i}", real, definitions) for i, s in enumerate(member))
        text = f"static const psi_compact_sensor psi_export_{name}[] = {{{', '.join(each)}}};\n"
    elif isinstance(member, Tape):
        text = c_values(member, f"psi_export_{name}", real)
    elif isinstance(member, np.ndarray):
        text = array(name, member, ARRAY_TYPES.get(member.dtype, real))
    elif isinstance(member, float):
        return c_number(member, real)
    else:
        return member if isinstance(member, str) else f"{member:d}"
    definitions.append(text)
    return f"psi_export_{name}"
