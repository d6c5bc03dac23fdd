"""Plans for the Kalman, extended and unscented filters, and for the one with constant gains."""

from typing import Any

import numpy as np

from ..._checks import Array
from ...filters.kalman import KalmanFilter, saved_state
from ...models.factors import covariance_factor, spectral_radius
from ...models.parts import Part
from ...models.sensor import Sensor
from ...models.state_space import StateSpace
from ...tracing.expression import Expression
from ..filters import require_constant
from ..nonlinear import require_traced
from .functions import affine, map_of, matrix_of
from .plan import ROUNDING, Plan, dead_time, packed_factor, packed_product, require_room

USED = 1  # KALMAN_USED
SLOWEST_DECAY = 1e-9  # of a constant-gain filter's error, in one step


def kalman_plan(kf: KalmanFilter) -> Plan:
    blueprint = kf._blueprint()
    model, options = blueprint.options["model"], blueprint.options
    require_constant(model)
    n, m, p = model.n_states, model.n_inputs, model.n_outputs
    require_room(states=n, inputs=m, outputs=p)
    saved = saved_state.to_fields(blueprint.state, model)
    stage = "posterior" if saved.get("corrected") else "prior"

    def part(name: str, *shape: int) -> Any:
        return saved.get(f"{stage}_{name}", np.zeros(shape))

    f, h = affine(model.A, model.B, model.u0), affine(model.C, model.D, model.u0, model.y0)
    Q = np.zeros((n, n)) if model.Q is None else model.Q
    errors, joint, R = _errors(model), _joint_noise(model), model.R
    description: dict[str, Any] = {}
    reading = np.zeros(0)
    if joint is not None:
        description["joint"], errors, R = packed_factor(joint), None, joint[:p, :p]
        used = saved.get("pending", 0) * saved.get("last_usage", np.zeros(p)) == USED
        reading = np.where(used, saved.get("last_reading", 0.0), np.nan)
    if not model.dt:
        description |= {"substeps": 1, "speed": spectral_radius(model.A)}
        description["density"] = Q if Q.any() else None

    rank, diffuse = int(part("n_diffuse")), np.zeros(0)
    if rank:
        rows = np.where(np.arange(n)[:, None] < rank, part("diffuse", n, n), 0.0)
        diffuse = np.concatenate([[rank, part("idle_steps"), 0], rows.ravel()])
    if part("factored"):
        factor = packed_product(part("U", n, n).T * np.sqrt(part("d", n)))
    else:
        factor = packed_factor(part("P", n, n))

    description["lags"], line = dead_time(options)
    description |= {
        "f": map_of(f, errors),
        "Q": {"factor": packed_factor(Q)} if joint is None else {},
        "diffuse": bool(rank),
        "gate": options["gate"] or 0.0,
    }
    belief = np.concatenate([kf.x, factor, [kf.loglik, 0], reading, diffuse])
    return _filter_plan(n, description, [_sensor(h, R, (), errors)], belief, line)


def nonlinear_plan(flt: Any, sensors: dict[str, Sensor]) -> Plan:
    blueprint = flt._blueprint()
    model, options, saved = blueprint.options["model"], blueprint.options, blueprint.state
    require_traced(model)
    n, errors, unscented = model.n_states, _errors(model), "alpha" in options
    for each in (model, *sensors.values()):
        require_room(states=n, inputs=each.n_inputs, outputs=each.n_outputs)
    if options["iterations"] > 1:
        raise ValueError(
            f"a float32 export cannot iterate its corrections; got iterations="
            f"{options['iterations']}. Make the filter with iterations=1, or export it in float64"
        )
    if model._is_implicit():
        raise ValueError(
            "a float32 export cannot take implicit steps. Use method='rk4' with enough substeps, "
            "or export it in float64"
        )

    sampled = unscented and not model._f.is_affine
    description = {
        "f": map_of(model._f, errors, sampled=sampled, sloped=not (sampled and model.dt)),
        "Q": _noise(model.Q, n),
        "gate": options["gate"] or 0.0,
    }
    if model.bounds is not None:
        is_beyond = abs(model.bounds) > np.finfo(np.float32).max
        description["bounds"] = np.where(is_beyond, np.copysign(np.inf, model.bounds), model.bounds)
    if model.normalize is not None:
        description["normalize"] = map_of(model.normalize._function)
    if model.continuous:
        description |= {"substeps": model.substeps, "interval": model.dt}
    if not model.dt and not callable(model.Q) and model.Q.any():
        description["density"] = model.Q
    if unscented:
        alpha, beta, kappa = (options[name] for name in ("alpha", "beta", "kappa"))
        square = alpha**2 * (n + kappa)
        description["spread"] = square**0.5
        description["recentred"] = (1 - ((n * beta + alpha**2 * kappa) / square) ** 0.5) / n

    listed = [
        _sensor(each._h, each.R, each.angles, errors if each is model else None, unscented)
        for each in (model, *sensors.values())
    ]
    factor = saved["factor"].T[np.triu_indices(n)]
    return _filter_plan(n, description, listed, np.r_[saved["x"], factor, saved["loglik"], 0])


def steady_plan(kf: KalmanFilter) -> Plan:
    blueprint = kf._blueprint()
    model, options = blueprint.options["model"], blueprint.options
    if model.n_steps is not None or not model.dt:
        raise ValueError(
            "steady=True needs a constant, discrete model"
            + ". Make the filter from model.discretize(dt)" * (not model.dt)
        )
    if options["gate"]:
        raise ValueError(
            "steady=True cannot have a gate: its limit would never widen, so one jump of the state "
            "could lock out every later reading"
        )
    n, m, p = model.n_states, model.n_inputs, model.n_outputs
    require_room(states=n, inputs=m, outputs=p)
    limit = model.steady_state()
    if spectral_radius(model.A - limit.predictor_gain @ model.C) > 1 - SLOWEST_DECAY:
        raise ValueError(
            "steady=True would never correct a mode that neither decays nor has process noise, "
            "since its gain tends to zero. Add noise to Q there, or export the whole filter"
        )

    def tidied(gain: Array) -> Array:
        effects = abs(gain) * np.sqrt(limit.innovation_cov.diagonal())
        return np.where(effects > ROUNDING * effects.max(axis=1, keepdims=True), gain, 0.0)

    revealed = np.zeros((n, p))  # of the process noise, by the innovation
    if _joint_noise(model) is not None:
        revealed = tidied(limit.predictor_gain - model.A @ limit.gain)
    lags, line = dead_time(options)
    description = {
        **{"n": n, "p": p, "n_inputs": m, "lags": lags},
        "h": affine(model.C, model.D, model.u0, model.y0).tape(0),
        "correct": affine(np.c_[np.eye(n), tidied(limit.gain)], 0 * model.B, model.u0).tape(0),
        "predict": affine(np.c_[model.A, revealed], model.B, model.u0).tape(0),
        **{"P_pred": limit.P_pred, "P": limit.P, "innovation_cov": limit.innovation_cov},
    }
    saved = saved_state.to_fields(blueprint.state, model)
    pending = np.r_[np.zeros(p), 0]
    if saved.get("pending"):  # as the innovation that would leave this residual
        residual = saved.get("last_reading", 0.0) - model.C @ kf.x
        residual[saved.get("last_usage", np.zeros(p)) != USED] = 0
        pending = np.r_[np.linalg.pinv(np.eye(p) - model.C @ limit.gain) @ residual, 1]
    return Plan(description, np.r_[kf.x, pending, line], {"N": n, "P": p, "M": max(m, 1)})


def _errors(model: Any) -> Array | None:
    """A row for each independent error in u."""
    if model.input_cov is None:
        return None
    rows = covariance_factor(model.input_cov).T
    return rows[rows.any(axis=1)]


def _joint_noise(model: StateSpace) -> Array | None:
    """The covariance of (v, w) with the errors in u, if the two are correlated."""
    n, p = model.n_states, model.n_outputs
    Q = np.zeros((n, n)) if model.Q is None else model.Q
    S = np.zeros((n, p)) if model.S is None else model.S
    joint = np.block([[np.asarray(model.R), S.T], [S, Q]])
    if model.input_cov is not None:
        through = np.vstack([model.D, model.B])
        joint += through @ model.input_cov @ through.T
    if not model.dt and joint[:p, p:].any():
        raise ValueError(
            "a float32 export of a continuous model cannot have an input_cov that reaches both the "
            "state and the outputs. Make the filter from model.discretize(dt)"
        )
    return joint if joint[:p, p:].any() else None


def _noise(covariance: Any, size: int) -> dict[str, Any]:
    if isinstance(covariance, Part):
        assert isinstance(covariance._function, Expression)
        return {"varying": matrix_of(covariance._function, size)}
    return {"factor": packed_factor(covariance)}


def _sensor(
    h: Any, R: Any, angles: tuple[int, ...], errors: Array | None, unscented: bool = False
) -> dict[str, Any]:
    p, sampled = h.n_values, unscented and not h.is_affine
    if callable(R):
        is_diagonal, is_exact = R._function.n_values <= p, False
    else:
        is_diagonal = not (R - np.diag(R.diagonal())).any()
        is_exact = not covariance_factor(R).any(axis=0).all()
    mapped = map_of(h, errors, sampled=sampled, sloped=is_exact or not sampled)
    return {
        **{"p": p, "n_inputs": h.n_inputs, "h": mapped, "R": _noise(R, p)},
        "independent": is_diagonal and not sampled and not mapped.get("n_errors"),
        "angles": np.isin(range(p), angles).astype(np.uint8) if angles else None,
    }


def _filter_plan(
    n: int,
    description: dict[str, Any],
    sensors: list[dict[str, Any]],
    belief: Array,
    line: Array | tuple[()] = (),
) -> Plan:
    most = max(sensor["p"] for sensor in sensors)
    maps = [description["f"], description.get("normalize", {}), *(each["h"] for each in sensors)]
    tapes = [g[name] for g in maps for name in ("evaluate", "sample") if name in g]
    # An integrator carries n rows each for L, the unit vectors and a density's covariance.
    blocks = 1 + description.get("diffuse", False) + (not description.get("interval"))
    capacities = {
        "N": n,
        "P": most,
        "M": max(sensors[0]["n_inputs"], 1),
        "RESULTS": max(tape.n_values for tape in tapes),
        "ROWS": 1 + blocks * n + description["f"].get("n_errors", 0),
        "BELIEF": len(belief),
    }
    head = {"n": n, "n_sensors": len(sensors), "most_outputs": most, "sensors": sensors}
    report = np.zeros(1 + most * (most + 2))
    return Plan(head | description, np.concatenate([belief, report, line]), capacities)
