"""`fit_transfer_function`: its arguments, its units and its report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks, _limits
from ..._checks import Array
from ..._errors import warn
from ...models.responses import whole_samples
from ...models.transfer_function import TransferFunction
from ...records.even import on_even_clock
from ...records.frequency_response import FrequencyResponse
from ...records.record import Record, experiments
from ..estimation.evidence import Evidence
from ..estimation.excitation import excitation_problem, hold_problem
from ..estimation.fit import Fit, with_findings
from ..frequency.fit import refuse_options, transfer_function_of
from ..validation.findings import examine, on_loop, too_few_samples
from .problem import SLIGHT_GROWTH, Problem, Solution, likeliest
from .scales import Scales
from .search import StructureSearch, gain_from
from .uncertainty import input_matters, surplus_pairs, uncertainty_of

PLAIN = "not modelled: the fit is least squares"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransferFit(Fit):
    """A `Fit` with the further fields that `fit_transfer_function` describes."""

    noise_variance: float
    surplus: Array
    at_rest: bool
    _explained: float
    _disturbance: str = PLAIN

    def _model_at(self, parameters: Array) -> TransferFunction:
        names = np.array([name.partition("[")[0] for name in self._names])
        den, num, delay = (parameters[names == name] for name in ("den", "num", "delay"))
        changes = {"num": num, "den": np.append(1.0, den)}
        if delay.size:
            changes["delay"] = delay[0]
        return TransferFunction(**self.model._to_fields() | changes)

    def _examine(self) -> list[str]:
        measured = Evidence.of(record.y for record in self._records).values
        few = too_few_samples(measured, len(self._names) + 1, self._explained > 99.9999)
        return few + on_loop(self) + examine(self, None, "try more poles or zeros, or a delay")

    def _evidence(self) -> list[tuple[str, str]]:
        model = self.model
        rows = [("model", repr(model)), ("gain", f"{model.dc_gain().item():.5g}")]
        if model.delay:
            rows.append(("delay", f"{model.delay:.5g}"))
        rows += [
            ("disturbance", self._disturbance),
            ("start", "at rest" if self.at_rest else "from an estimated state"),
            ("fit", f"{self._explained:.1f}% (residual std {math.sqrt(self.noise_variance):.3g})"),
        ]
        return rows + [
            ("surplus", f"the pole {pole:.4g} and the zero {zero:.4g} may cancel, within error")
            for pole, zero in self.surplus
        ]


@with_findings
def fit_transfer_function(
    data: Record | Sequence[Record] | FrequencyResponse,
    n_poles: int | None = None,
    n_zeros: int | None = None,
    *,
    delay: float | str = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
    disturbance: str = "coloured",
    stable: bool | None = None,
) -> TransferFit:
    """Fit a transfer function, from no initial guess, beside a disturbance of any colour.

    The fit is by maximum likelihood if the model can be right, and otherwise by least squares.

    Parameters
    ----------
    data : Record, list of Record, or FrequencyResponse
        One input and one output, NaN where not measured. A single step is enough. Records in a
        list are separate experiments on one plant. A continuous fit follows their stamps and
        their `hold` exactly. A `FrequencyResponse` is weighted by its `std`, and gives a
        `FrequencyFit`.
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
    disturbance : "coloured" or "white"
        "white" gives the least simulation error of the structure that is chosen.
    stable : bool, optional
        For a frequency response: False allows unstable poles.

    Returns
    -------
    TransferFit
        `model` is a `TransferFunction` with its operating point. `parameters` is
        ``[den[1:], num]``, then a continuous delay if it was estimated, with `std` and
        `covariance`. Also `x0` (n_poles,), `at_rest`, `noise_variance`, and `surplus` (k, 2), the
        [pole, zero] pairs that cancel within the uncertainty.
    """
    if isinstance(data, FrequencyResponse):
        refuse_options("FrequencyResponse", u_before=u_before is not None)
        return transfer_function_of(data, n_poles, n_zeros, delay, continuous, stable)
    refuse_options("Record", stable=stable is not None)
    records = experiments(data)
    if not _checks.flag(continuous, "continuous"):
        records = on_even_clock(records, "a discrete fit")
    coloured = _checks.choice(disturbance, "disturbance", ("coloured", "white")) == "coloured"
    fit, warnings = fit_quietly(records, n_poles, n_zeros, delay, continuous, u_before, coloured)
    for message in warnings.values():
        warn(message)
    if isinstance(data, Record) and fit.x0 is not None:
        return replace(fit, x0=np.asarray(fit.x0)[0])
    return fit


def fit_quietly(
    records: list[Record],
    n_poles: int | None,
    n_zeros: int | None,
    delay: float | str = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
    coloured: bool = False,
) -> tuple[TransferFit, dict[str, str]]:
    """The fit, and what `fit_transfer_function` would warn of, by kind."""
    if (records[0].n_outputs, records[0].n_inputs) != (1, 1):
        raise ValueError(
            f"data must have one output and one input; got {records[0].n_outputs} and "
            f"{records[0].n_inputs}. fit_state_space and fit_arx take other shapes"
        )
    if n_poles is not None or n_zeros is not None:
        n_poles, n_zeros = _orders(n_poles, n_zeros)
    levels = _levels(records, u_before)
    units = Scales.of(records, levels, continuous)
    problem = Problem(units.experiments(records, levels), 0, continuous, finest=units.finest)
    unforced = not any(run.input.u.any() or run.input.level for run in problem.experiments)
    lag = _delay_in_samples(delay, units.dt, problem)
    best = StructureSearch(
        problem, n_poles, n_zeros, lag, u_before is not None and not unforced
    ).run(coloured)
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
        if continuous:
            chosen = n_zeros is None
            if hold := hold_problem(records, partial(_gain, best, units, levels, chosen)):
                warnings["hold"] = hold
    return _report(best, records, units, None if lag is None else delay), warnings


def _orders(n_poles: int | None, n_zeros: int | None) -> tuple[int | None, int]:
    if n_poles is None:
        return None, _checks.integer(n_zeros, "n_zeros", 0, _limits.POLES)
    return checked_orders(n_poles, n_zeros)


def checked_orders(n_poles: int, n_zeros: int | None) -> tuple[int, int]:
    """Both orders, where `n_zeros` defaults to one less than `n_poles`."""
    n_poles = _checks.integer(n_poles, "n_poles", 1, _limits.POLES)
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
        Record(np.append(np.nan, r.y), np.append(level, r.u), dt=1, input_names=r.input_names)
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


def _gain(
    best: Solution, units: Scales, levels: Array, chosen: bool, records: list[Record]
) -> float:
    return gain_from(units.experiments(records, levels), best, fewer_zeros=chosen)


def _warnings(best: Solution, lack: str | None) -> dict[str, str]:
    warnings = {}
    if lack:
        warnings["input"] = f"poor excitation: {lack}"
    elif not (input_matters(best) or input_matters(likeliest(best))):
        warnings["input"] = (
            "the input explains no more of the output than chance would: the excitation is too "
            "weak for the noise, or the delay is wrong"
        )
    if not best.converged:
        warnings["search"] = "the search did not converge; the data may show fewer poles"
    if best.growth > 0.9 * SLIGHT_GROWTH:
        warnings["stability"] = "the fitted model is unstable"
    return warnings


def _report(best: Solution, records: list[Record], units: Scales, delay: Any) -> TransferFit:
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
    model, states = _placed(TransferFunction(num, den, dt=dt, delay=delay), best, units)
    # States are powers of the variable times u / A, so they change units against the polynomials.
    x0 = units.u_scale * np.linalg.solve(to_user[1:, :n].T, states.T).T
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
        noise_variance=best.residual_variance * units.y_scale**2,
        surplus=surplus_pairs(num, den, uncertainty.least_covariance[: n + m + 1, : n + m + 1], dt),
        at_rest=problem.at_rest,
        _records=tuple(records),
        _disturbance=f"an autoregression of order {k}" if (k := problem.colour.order) else PLAIN,
        _explained=100 * (1 - math.sqrt(np.mean(best.residual**2)) / (problem.y.std() or 1.0)),
    )


def _placed(
    shape: TransferFunction, best: Solution, units: Scales
) -> tuple[TransferFunction, Array]:
    """The model with an operating point, and each experiment's initial state in the filter bank.

    The data fix only a line of equilibria. The point taken is the one at which the plant started
    at rest if there is one, and otherwise the one nearest to the means of the data.
    """
    problem, offset = best.problem, best.linear[len(best.b)]
    bank, fitted = problem.bank(best.a), problem.y - best.residual
    output = best.b @ bank.powers[: len(best.b)]

    def at(point: Array) -> TransferFunction:
        u0, y0 = point * [units.u_scale, units.y_scale] + [units.u_origin, units.y_origin]
        return TransferFunction(**shape._to_fields() | {"u0": u0, "y0": y0})

    def transient(point: Array) -> Array:
        """What the model leaves to its initial state, if it has that operating point."""
        inputs = [run.input.less(point[0]) for run in problem.experiments]
        signals = np.hstack([bank.run(replace(each, level=0.0), best.delay) for each in inputs])
        return fitted - point[1] - (output @ signals)[problem.used]

    if problem.at_rest:
        point = np.array([0.0, offset])
        if not any(run.input.level for run in problem.experiments):
            return at(point), np.zeros((len(problem.experiments), best.order))
    else:
        normal = np.array([-best.b[0], best.a[0]])
        size = math.hypot(*normal) or 1.0
        mean = np.mean(np.concatenate([run.input.u for run in problem.experiments]))
        point = np.array([mean, 0.0])
        point += (offset - normal @ point) / size * normal / size
        along = np.array([best.a[0], best.b[0]]) / size
        left = transient(point)
        slope = left - transient(point + along)
        move = np.linalg.lstsq(slope[:, None], left, rcond=None)[0].item()
        noise = 4 * best.order * best.residual_variance
        at_rest = np.sum((left - move * slope) ** 2) <= noise and abs(move) <= 2
        point += at_rest * move * along

    pieces, states = problem.by_experiment(transient(point)), []
    for run, piece in zip(problem.experiments, pieces, strict=True):
        silence, starts = run.input.constant(0.0), np.eye(best.order, 2 * best.order)
        free = np.array([output @ bank.run(silence, start=start) for start in starts])
        states.append(_combination(free.T, piece))
    return at(point), np.array(states)


def _combination(columns: Array, target: Array) -> Array:
    """The weights that make `target`, which is NaN where unknown."""
    known = ~np.isnan(target)
    norms = np.linalg.norm(columns[known], axis=0)
    norms[norms == 0] = 1.0
    return np.linalg.lstsq(columns[known] / norms, target[known], rcond=1e-12)[0] / norms
