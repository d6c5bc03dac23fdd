"""`fit_transfer_function`: its arguments, its units and its report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...models.responses import whole_samples
from ...models.transfer_function import TransferFunction
from ...records.record import Record, experiments
from ..estimation.evidence import Evidence
from ..estimation.excitation import excitation_problem
from ..estimation.fit import Fit, with_findings
from ..estimation.signals import Units
from .problem import SLIGHT_GROWTH, Experiment, Problem, Solution
from .search import StructureSearch
from .uncertainty import input_matters, surplus_pairs, uncertainty_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransferFit(Fit):
    """A `Fit` with the further fields that `fit_transfer_function` describes."""

    noise_variance: float
    surplus: Array
    at_rest: bool
    _explained: float

    def _model_at(self, parameters: Array) -> TransferFunction:
        names = np.array([name.partition("[")[0] for name in self._names])
        den, num, delay = (parameters[names == name] for name in ("den", "num", "delay"))
        changes = {"num": num, "den": np.append(1.0, den)}
        if delay.size:
            changes["delay"] = delay[0]
        return TransferFunction(**self.model._to_fields() | changes)

    def _evidence(self) -> list[tuple[str, str]]:
        model = self.model
        rows = [("model", repr(model)), ("gain", f"{model.dc_gain().item():.5g}")]
        if not model.dt and (lags := [p.real for p in model.poles if not p.imag and p.real < 0]):
            rows.append(("time constants", ", ".join(f"{-1 / p:.5g}" for p in lags[::-1])))
        if model.delay:
            rows.append(("delay", f"{model.delay:.5g}"))
        rows += [
            ("start", "at rest" if self.at_rest else "from an estimated state"),
            ("fit", f"{self._explained:.1f}% (residual std {math.sqrt(self.noise_variance):.3g})"),
        ]
        return rows + [
            ("surplus", f"the pole {pole:.4g} and the zero {zero:.4g} cancel")
            for pole, zero in self.surplus
        ]


@with_findings
def fit_transfer_function(
    data: Record | Sequence[Record],
    n_poles: int | None = None,
    n_zeros: int | None = None,
    *,
    delay: float | str = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
) -> TransferFit:
    """Fit a transfer function, from no initial guess, by least simulation error.

    Parameters
    ----------
    data : Record or list of Record
        One input, held between samples, and one output, NaN where not measured. A single step
        is enough. Records in a list are separate experiments on one plant.
    n_poles, n_zeros : int, optional
        Without `n_poles`, the data choose both, up to 8 poles. With it, `n_zeros` defaults to
        ``n_poles - 1``.
    delay : float or "auto"
        The dead time, in time units; "auto" estimates it. It may hold a fraction of a sample
        if the model is continuous.
    continuous : bool
        A model in s, or one in z.
    u_before : float or (n_experiments,), optional
        States that the plant was at rest under this input before the first sample. A log that
        starts at a step needs it.

    Returns
    -------
    TransferFit
        `model` is a `TransferFunction` with its operating point. `parameters` is
        ``[den[1:], num]``, then a continuous delay if it was estimated, with `std` and
        `covariance`. Also `x0` (n_poles,), `at_rest`, `noise_variance`, and `surplus` (k, 2), the
        [pole, zero] pairs that cancel within the uncertainty.
    """
    records = experiments(data)
    fit, warnings = fit_quietly(records, n_poles, n_zeros, delay, continuous, u_before)
    for message in warnings.values():
        warn(message)
    if isinstance(data, Record) and fit.x0 is not None:
        return replace(fit, x0=fit.x0[0])
    return fit


def fit_quietly(
    records: list[Record],
    n_poles: int | None,
    n_zeros: int | None,
    delay: float | str = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
) -> tuple[TransferFit, dict[str, str]]:
    """The fit, and what `fit_transfer_function` would warn of, by kind."""
    if (records[0].n_outputs, records[0].n_inputs) != (1, 1):
        raise ValueError(
            f"data must have one output and one input; got {records[0].n_outputs} and "
            f"{records[0].n_inputs}. fit_state_space and fit_arx take other shapes"
        )
    continuous = _checks.flag(continuous, "continuous")
    if n_poles is not None or n_zeros is not None:
        n_poles, n_zeros = _orders(n_poles, n_zeros)
    levels = _levels(records, u_before)
    units = _Units.of(records, levels)
    runs = [units.experiment(record, level) for record, level in zip(records, levels, strict=True)]
    problem = Problem(runs, 0, continuous)
    unforced = not any(run.u.any() or run.level for run in runs)
    lag = _delay_in_samples(delay, units.dt, problem)
    best = StructureSearch(
        problem, n_poles, n_zeros, lag, u_before is not None and not unforced
    ).run()
    if best is None:
        raise ValueError(
            f"too few samples: {len(problem.y)} measured cannot determine {n_poles or 1} pole(s) "
            "with the numerator, the offset and any delay"
        )
    if unforced:
        warnings = {"input": "poor excitation: the input is zero, so only the poles are estimated"}
    else:
        # A chosen order is credible only if the input could have shown a higher one.
        order = len(best.a) + (n_poles is None)
        warnings = _warnings(
            best, excitation_problem(_with_levels(records, levels, u_before), order)
        )
    return _report(best, records, units, None if lag is None else delay), warnings


def _orders(n_poles: int | None, n_zeros: int | None) -> tuple[int | None, int]:
    if n_poles is None:
        return None, _checks.integer(n_zeros, "n_zeros")
    return checked_orders(n_poles, n_zeros)


def checked_orders(n_poles: int, n_zeros: int | None) -> tuple[int, int]:
    """Both orders, where `n_zeros` defaults to one less than `n_poles`."""
    n_poles = _checks.integer(n_poles, "n_poles", 1)
    n_zeros = n_poles - 1 if n_zeros is None else _checks.integer(n_zeros, "n_zeros")
    if n_zeros > n_poles:
        raise ValueError(f"n_zeros must be at most n_poles, {n_poles}; got {n_zeros}")
    return n_poles, n_zeros


def _levels(records: list[Record], u_before: ArrayLike | None) -> Array:
    """Each experiment's input before its first sample."""
    if u_before is None:
        return np.array([record.u[0, 0] for record in records])
    levels = _checks.real_array(u_before, "u_before")
    if not levels.ndim:
        return np.full(len(records), levels)
    return _checks.vector(levels, "u_before", len(records))


def _with_levels(records: list[Record], levels: Array, u_before: object) -> list[Record]:
    """The records, with a stated earlier input as a sample of its own."""
    if u_before is None:
        return records
    return [
        Record(np.append(np.nan, r.y), np.append(level, r.u), dt=r.dt, input_names=r.input_names)
        for r, level in zip(records, levels, strict=True)
    ]


def _delay_in_samples(delay: float | str, dt: float, problem: Problem) -> float | None:
    if isinstance(delay, str):
        _checks.choice(delay, "delay", ["auto"])
        return None
    time = _checks.number(delay, "delay", minimum=0)
    if time >= (problem.length - 1) * dt:
        raise ValueError(
            f"delay must be shorter than the record, {(problem.length - 1) * dt:g}; got {time:g}"
        )
    count, rest = whole_samples(np.array(time), dt)
    if rest and not problem.continuous:
        raise ValueError(
            f"delay is in time units and, for a discrete model, must be a multiple of dt={dt:g}; "
            f"got {time:g}"
        )
    return float(count + rest)


@dataclass(frozen=True)
class _Units:
    """The origins and scales that bring the data to about one."""

    dt: float
    u_origin: float
    u_scale: float
    y_origin: float
    y_scale: float

    @classmethod
    def of(cls, records: list[Record], levels: Array) -> _Units:
        for i, record in enumerate(records):
            if np.isnan(record.y).all():
                place = f"data[{i}]" if len(records) > 1 else "data"
                raise ValueError(f"too few samples: every output in {place} is missing")
        u = Units.of([levels[:, None], *(record.u for record in records)], by_range=True)
        y = Units.of([record.y for record in records], by_range=True)
        if not u.varies[0] and levels[0]:
            raise ValueError(
                f"poor excitation: the input is constant at {levels[0]:g}, so its effect cannot be "
                "told from the operating point. If it is a step, give its earlier value as u_before"
            )
        if not y.varies[0]:
            count = Evidence.of(record.y for record in records).values
            raise ValueError(f"the output must vary; got {count} sample(s), all {y.centre[0]:g}")
        return cls(records[0].dt, levels[0], u.scale[0], y.centre[0], y.scale[0])

    def experiment(self, record: Record, level: float) -> Experiment:
        return Experiment(
            (record.y[:, 0] - self.y_origin) / self.y_scale,
            (record.u[:, 0] - self.u_origin) / self.u_scale,
            (level - self.u_origin) / self.u_scale,
        )


def _warnings(best: Solution, lack: str | None) -> dict[str, str]:
    warnings = {}
    if lack:
        warnings["input"] = f"poor excitation: {lack}"
    elif not input_matters(best):
        warnings["input"] = (
            "the input explains no more of the output than chance would: the excitation is too "
            "weak for the noise, or the delay is wrong"
        )
    if not best.converged:
        warnings["search"] = "the search did not converge; the data may show fewer poles"
    if best.growth > 0.9 * SLIGHT_GROWTH:
        warnings["stability"] = "the fitted model is unstable"
    return warnings


def _report(best: Solution, records: list[Record], units: _Units, delay: Any) -> TransferFit:
    """The solution in the user's units. `delay` is None if it was estimated."""
    problem, n, m = best.problem, len(best.a), best.problem.n_zeros
    if problem.continuous:
        to_user = np.diag(units.dt ** -np.arange(n, -1, -1.0))[::-1]
    else:  # column j holds (z - 1)^j
        to_user = scipy.linalg.invpascal(n + 1, kind="upper", exact=False)[::-1]
    to_num = to_user[n - m :, : m + 1] * units.y_scale / units.u_scale
    den, num = to_user @ np.append(best.a, 1.0), to_num @ best.b
    delay = best.delay * units.dt if delay is None else delay

    timed = int(problem.fits_delay and problem.continuous)
    chosen = [*range(n), *range(n + timed, n + timed + m + 1), *range(n, n + timed)]
    scaling = scipy.linalg.block_diag(to_user[1:, :n], to_num, units.dt * np.eye(timed))
    uncertainty = uncertainty_of(best).mapped(
        scaling @ np.eye(n + timed + len(best.linear))[chosen]
    )
    names = [f"den[{i + 1}]" for i in range(n)] + [f"num[{i}]" for i in range(m + 1)]

    dt = 0.0 if problem.continuous else units.dt
    model, x0 = _placed(TransferFunction(num, den, dt=dt, delay=delay), best, records, units)
    return TransferFit(
        model=model,
        order=n,
        method=f"{'Discrete' if dt else 'Continuous'} transfer function, by output error",
        x0=x0,
        parameters=np.concatenate([den[1:], num, [model.delay] * timed]),
        parameter_names=(*names, *["delay"] * timed),
        covariance=uncertainty.covariance,
        converged=best.converged,
        loglik=Evidence.of([problem.y]).loglik(best.cost / len(problem.y) * units.y_scale**2),
        noise_variance=best.variance * units.y_scale**2,
        surplus=surplus_pairs(num, den, uncertainty.least_covariance[: n + m + 1, : n + m + 1], dt),
        at_rest=problem.at_rest,
        _records=tuple(records),
        _explained=100 * (1 - math.sqrt(best.cost / len(problem.y)) / (problem.y.std() or 1.0)),
    )


def _placed(
    shape: TransferFunction, best: Solution, records: list[Record], units: _Units
) -> tuple[TransferFunction, Array]:
    """The model with an operating point, and each experiment's initial state.

    The data fix only a line of equilibria. The point taken is the one at which the plant started
    at rest if there is one, and otherwise the one nearest to the means of the data.
    """
    problem, offset = best.problem, best.linear[len(best.b)]
    fitted = units.y_origin + units.y_scale * (problem.y - best.residual)

    def at(point: Array) -> TransferFunction:
        u0, y0 = point * [units.u_scale, units.y_scale] + [units.u_origin, units.y_origin]
        return TransferFunction(**shape._to_fields() | {"u0": u0, "y0": y0})

    def transient(model: TransferFunction) -> Array:
        outputs = np.concatenate([model.simulate(r.u, dt=units.dt)[:, 0] for r in records])
        return fitted - outputs[problem.used]

    if problem.at_rest:
        model = at(np.array([0.0, offset]))
        if not any(run.level for run in problem.experiments):
            return model, np.zeros((len(records), len(best.a)))
    else:
        normal = np.array([-best.b[0], best.a[0]])
        size = math.hypot(*normal) or 1.0
        point = np.array([np.mean(np.concatenate([run.u for run in problem.experiments])), 0.0])
        point += (offset - normal @ point) / size * normal / size
        along = np.array([best.a[0], best.b[0]]) / size
        left = transient(at(point))
        slope = left - transient(at(point + along))
        move = np.linalg.lstsq(slope[:, None], left, rcond=None)[0].item()
        noise = 4 * len(best.a) * best.variance * units.y_scale**2
        at_rest = np.sum((left - move * slope) ** 2) <= noise and abs(move) <= 2
        model = at(point + at_rest * move * along)

    left = np.full(len(problem.used), np.nan)
    left[problem.used] = transient(model)
    pieces = np.split(left, np.cumsum([len(record) for record in records])[:-1])
    return model, np.array([_initial_state(shape, piece, units.dt) for piece in pieces])


def _initial_state(shape: TransferFunction, transient: Array, dt: float) -> Array:
    """The state whose free response is `transient`, which is NaN where unknown."""
    known = ~np.isnan(transient)
    states = np.eye(len(shape.den) - 1)
    free = np.hstack([shape.simulate(x0=x, dt=dt, steps=len(known))[known] for x in states])
    norms = np.linalg.norm(free, axis=0)
    norms[norms == 0] = 1.0
    return np.linalg.lstsq(free / norms, transient[known], rcond=1e-12)[0] / norms
