"""Plans for recursive least squares and ARX."""

from typing import Any

import numpy as np

from ..._base import unpack
from ..._checks import Array
from ...online.arx import RecursiveARX
from ...online.base import regression_layout
from ...online.least_squares import RecursiveLeastSquares
from .plan import Plan, require_room

# A weight above the first stands for infinity, and in float32 the second does.
UNBOUNDED, UNBOUNDED_FLOAT = 1e180, 1e30
# A smaller share of a column's sum of squares is below the rounding of float32.
UNRESOLVED = 1e-15


def least_squares_plan(rls: RecursiveLeastSquares) -> Plan:
    options = rls._blueprint().options
    drift = options["drift_rows"]
    members = {
        "noise_variance": options["R"] or -1.0,
        "diffuse": options["diffuse"],
        "drift_rank": len(drift),
        "drift": drift if len(drift) else None,
    }
    return _plan(rls, members)


def arx_plan(arx: RecursiveARX) -> Plan:
    options = arx._blueprint().options
    na, nb, nk, nc = (options[name] for name in ("na", "nb", "nk", "nc"))
    shape = {"na": na, "nc": nc, "n_inputs": len(nb), "n_parameters": len(arx.theta)}
    members = {
        "noise_variance": -1.0,
        "diffuse": True,
        "arx": shape | {"n_lags": na + nc + sum(nb) + sum(nk)},
        "orders": np.column_stack([nb, nk]).astype(float) if nb else None,
    }
    return _plan(arx, members)


def triangle_of(estimator: Any) -> tuple[dict[str, Array], Array, Array]:
    """The parts of its regression, their U (n, n), and the rest of its state."""
    n, state = len(estimator.theta), estimator._blueprint().state
    length = 2 * n + n * (n + 1) // 2 + 2
    parts = unpack(state[:length], regression_layout(n))
    rows = np.eye(n, n + 1)
    rows[np.triu_indices(n, 1, n + 1)] = parts["triangle"]
    return parts, rows[:, :n], state[length:]


def _plan(estimator: Any, members: dict[str, Any]) -> Plan:
    theta, n = estimator.theta, len(estimator.theta)
    require_room(parameters=n)
    parts, U, lags = triangle_of(estimator)
    d, levels = (
        np.where(parts[name] < UNBOUNDED, parts[name], UNBOUNDED_FLOAT)
        for name in ("weights", "weight_levels")
    )
    if members["diffuse"]:
        unresolved = d < UNRESOLVED * (d @ U**2)
        d[unresolved], levels[unresolved], U[unresolved] = 0, 0, np.eye(n)[unresolved]
    triangle = np.c_[U, np.zeros(n)][np.triu_indices(n, 1, n + 1)]
    sums = parts["residual_sum"], parts["degrees_of_freedom"]
    description = {"n": n, "forgetting": estimator._blueprint().options["forgetting"], **members}
    state = np.concatenate([theta, np.zeros(n), d, levels, triangle, sums, lags])
    return Plan(description, state, {"N": n, "P": 1, "M": 1})
