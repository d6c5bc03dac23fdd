"""`fit_transfer_function`, from its arguments to its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...records.even import on_even_clock
from ...records.frequency_response import FrequencyResponse
from ...records.record import Record, experiments
from ..estimation.excitation import excitation_problem, hold_problem
from ..estimation.fit import with_findings
from ..frequency.fit import refuse_options, transfer_function_of
from . import arguments
from .exchange import alike_pairs, are_confused
from .misfit import begins_at_a_step
from .orders import Wanted
from .path import SLIGHT_GROWTH
from .problem import Solution
from .refine import likeliest
from .report import report
from .result import TransferFit
from .scales import Scales
from .search import Search, gain_from
from .uncertainty import input_matters


@with_findings
def fit_transfer_function(
    data: Record | Sequence[Record] | FrequencyResponse,
    n_poles: int | Sequence[int | None] | None = None,
    n_zeros: int | Sequence[int | None] | None = None,
    *,
    delay: float | str | Sequence[float | str] = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
    noise: tuple[int, int] | str | None = None,
    integrator: int | Sequence[int | None] | None = None,
    stable: bool | None = None,
) -> TransferFit:
    """Fit a transfer function to each input, from no initial guess.

    With the disturbance, the model is::

        y = y0 + G1 (u1(t - delay1) - u01) + G2 (u2(t - delay2) - u02) + ... + C / D e

    `n_poles`, `n_zeros`, `delay` and `integrator` take one value, or a list of one for each input.

    Parameters
    ----------
    data : Record, list of Record, or FrequencyResponse
        One output, NaN where not measured, and one or more inputs. A single step is enough.
        Records in a list are separate experiments on one plant. A continuous fit follows their
        stamps and their `hold` exactly. A `FrequencyResponse` of one input is weighted by its
        `std`, and gives a `FrequencyFit`.
    n_poles, n_zeros : int, optional
        Without `n_poles`, the data choose both, up to 8 poles. With it, `n_zeros` defaults to
        ``n_poles - 1``.
    delay : float or "auto"
        The dead time, in time units; "auto" estimates it. It may hold a fraction of a sample
        if the model is continuous.
    continuous : bool
        A model in s, or one in z.
    u_before : float, (n_inputs,) or (n_experiments, n_inputs), optional
        States that the plant was at rest under these inputs before the first sample. A log that
        starts at a step needs it. With one input it may be (n_experiments,).
    noise : (nc, nd) or "auto", optional
        The orders of Box and Jenkins's noise model C / D, which is then fitted along with the
        plant by maximum likelihood. That is consistent in closed loop. (0, 0) is least squares.
        By default the disturbance is an autoregression if the model can be right, and otherwise
        the fit is least squares.
    integrator : bool or int, optional
        Whether one of the poles is at zero frequency, or how many. By default a pole that outlasts
        the record is put there if the data allow it.
    stable : bool, optional
        For a frequency response: False allows unstable poles.

    Returns
    -------
    TransferFit
        `paths` has a `TransferFunction` for each input. With `noise` or several inputs, `model` is
        a `StateSpace` that carries the noise, ready for a `KalmanFilter`; otherwise it is the one
        path. `parameters` is ``[den[1:], num]`` and any estimated continuous delay, input by input,
        then ``[C[1:], D[1:]]`` if `noise` was given.

    References
    ----------
    Ljung, L. (1999). *System Identification: Theory for the User*, 2nd edition. Prentice Hall.

    Examples
    --------
    A step test of a plant with the gain 2, the time constant 5 and the dead time 1.5:

    >>> u = 1.0 * (np.arange(100) >= 10)
    >>> y = ps.TransferFunction(2, [5, 1], dt=0, delay=1.5).simulate(u, dt=0.5)[:, 0]
    >>> y = y + np.random.default_rng(0).normal(0, 0.005, 100)
    >>> model = ps.fit_transfer_function(ps.Record(y, u, dt=0.5), 1, delay="auto").model
    >>> print(f"{model.dc_gain().item():.1f} {1 / model.den[1]:.1f} {model.delay:.1f}")
    2.0 5.0 1.5

    Two inputs and a drifting disturbance, to a model that a filter can run:

    >>> rng = np.random.default_rng(0)
    >>> u = np.repeat(rng.normal(size=(40, 2)), 10, axis=0)
    >>> plant = ps.StateSpace(np.diag([-0.2, -0.1]), np.eye(2), [0.4, -0.1], dt=0, delay=[3, 7.5])
    >>> y = plant.simulate(u, dt=1)[:, 0] + 0.01 * rng.normal(size=400).cumsum()
    >>> fit = ps.fit_transfer_function(ps.Record(y, u, dt=1), 1, delay="auto", noise=(0, 1))
    >>> [(round(path.dc_gain().item(), 1), round(path.delay, 1)) for path in fit.paths]
    [(2.0, 3.0), (-1.0, 7.5)]
    >>> estimate = ps.KalmanFilter(fit.model).filter(ps.Record(y, u, dt=1))
    """
    if isinstance(data, FrequencyResponse):
        refuse_options("FrequencyResponse", u_before=u_before is not None, noise=noise is not None)
        return transfer_function_of(data, n_poles, n_zeros, delay, continuous, stable, integrator)
    refuse_options("Record", stable=stable is not None)
    records = experiments(data)
    if not _checks.flag(continuous, "continuous"):
        records = on_even_clock(records, "a discrete fit")
    fit, warnings = fit_quietly(
        records, n_poles, n_zeros, delay, continuous, u_before, noise, integrator
    )
    for message in warnings.values():
        warn(message)
    if isinstance(data, Record) and fit.x0 is not None:
        return replace(fit, x0=np.asarray(fit.x0)[0])
    return fit


def fit_quietly(
    records: list[Record],
    n_poles: object,
    n_zeros: object,
    delay: object = 0.0,
    continuous: bool = True,
    u_before: ArrayLike | None = None,
    noise: object = None,
    integrator: object = False,
    *,
    plain: bool = False,
) -> tuple[TransferFit, dict[str, str]]:
    """The fit, and what `fit_transfer_function` would warn of, by kind.

    A `plain` fit is by least squares, and its model carries no noise.
    """
    if records[0].n_outputs != 1 or not (m := records[0].n_inputs):
        raise ValueError(
            f"data must have one output and at least one input; got {records[0].n_outputs} and "
            f"{records[0].n_inputs}. Fit each output by itself, or use fit_state_space"
        )
    given = {"n_poles": n_poles, "n_zeros": n_zeros, "delay": delay, "integrator": integrator}
    each = {name: arguments.for_each_input(value, name, m) for name, value in given.items()}
    orders, levels = arguments.checked_noise(noise), arguments.checked_levels(records, u_before)
    units = Scales.of(records, levels, continuous)
    data = units.data(records, levels)
    wanted = [
        arguments.checked_path(units.dt, data, *own) for own in zip(*each.values(), strict=True)
    ]
    excited = _with_levels(records, levels, u_before)
    arguments.require_distinct_inputs(excited, wanted)

    unforced = not any(u.u.any() or u.level for run in data.experiments for u in run.inputs)
    at_rest = u_before is not None and not unforced
    best = Search(data, wanted, (0, 0) if plain else orders, at_rest).run()
    if best is None:
        raise ValueError(
            f"too few samples: {data.evidence.values} measured cannot determine "
            f"{sum(own.fewest_poles for own in wanted)} pole(s) with the numerator, the offset and "
            "any delay" + " and noise model" * bool(orders)
        )
    if unforced:
        warnings = {"input": "poor excitation: the input is zero, so only the poles are estimated"}
    else:
        warnings = _warnings(best, excited, wanted)
        chosen = [own.n_zeros is None for own in wanted]

        def gain(others: list[Record]) -> float:
            return gain_from(units.data(others, levels), best, chosen=chosen)

        if continuous and (hold := hold_problem(records, gain)):
            warnings["hold"] = hold
    return report(best, records, units, wanted, each["delay"], orders is not None), warnings


def _with_levels(records: list[Record], levels: Array, u_before: object) -> list[Record]:
    """The records, with stated earlier inputs as a sample of their own."""
    if u_before is None:
        return records
    return [
        Record(np.append(np.nan, r.y), np.vstack([level, r.u]), dt=1, input_names=r.input_names)
        for r, level in zip(records, levels, strict=True)
    ]


def _warnings(best: Solution, records: list[Record], wanted: Sequence[Wanted]) -> dict[str, str]:
    warnings, names = {}, records[0].input_names
    idle = {j for j in range(len(names)) if not input_matters(best, j)}
    idle = {j for j in idle if not input_matters(likeliest(best), j)}
    for i, j in alike_pairs(best):
        if idle & {i, j} or (wanted[i] == wanted[j] and are_confused(best, i, j)):
            idle -= {i, j}
            warnings[f"inputs {i} and {j}"] = (
                f"inputs {names[i]!r} and {names[j]!r} move so nearly together that one could "
                "stand in for the other: trust only their joint effect, or add an experiment in "
                "which they move separately"
            )
    for j, path in enumerate(best.paths):
        kind = "input" + f" {names[j]!r}" * (len(names) > 1)
        # A chosen order is credible only if the input could have shown a higher one.
        order = path.order + (wanted[j].n_poles is None)
        if lack := excitation_problem(records, order, only=j):
            warnings[kind] = f"poor excitation: {lack}"
        elif j in idle:
            warnings[kind] = (
                f"the {kind} explains no more of the output than chance would: the excitation is "
                "too weak for the noise, or the delay is wrong"
            )
    if begins_at_a_step(best):
        warnings["start"] = (
            "the output sets off from rest before any input has moved, so the record seems to "
            "begin at a step. Give the earlier inputs as u_before: an estimated initial state also "
            "takes up what the model lacks, at the cost of the gains"
        )
    if not best.converged:
        warnings["search"] = "the search did not converge; the data may show fewer poles"
    if max(path.growth for path in best.paths) > 0.9 * SLIGHT_GROWTH:
        warnings["stability"] = "the fitted model is unstable"
    return warnings
