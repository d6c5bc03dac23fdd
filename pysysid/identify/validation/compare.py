"""How closely a model follows a record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ..._errors import NumericalError, import_extra, warn
from ...models.factors import spectral_radius
from ...models.linear import LinearModel
from ...models.nonlinear import NonlinearModel
from ...models.state_space import StateSpace
from ...models.timeline import Timeline
from ...records.frequency_response import FrequencyResponse
from ...records.record import Record
from ..estimation.signals import Units
from ..initial_state import MAX_GROWTH, fit_nonlinear_start, fit_start_near
from ..matching import on_clock, output_errors, records_for
from .linear_run import follow_linear
from .lists import listed, start_of_each
from .prediction import predict_nonlinear
from .ranges import outside, warn_if_outside


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """A model's outputs beside a record's, from `compare`.

    Attributes
    ----------
    fit : (n_outputs,)
        ``100 * (1 - norm(y - yhat) / norm(y - mean(y)))`` over the measured samples: 100 is
        perfect, and 0 is no better than the mean.
    rmse : (n_outputs,)
        The root-mean-square error, in the outputs' units.
    y : (T, n_outputs)
        The model's outputs, also where the record has gaps.
    x0 : (n_states,)
        The initial state, in the model's state-space form at the record's sample time. After it
        come the inputs that a dead time still holds, as `simulate` takes them.
    horizon : int or None
        How many steps ahead `y` was predicted; None for a simulation.
    model, record
        What was compared.
    outside : (T,) of bool, or None
        Where an input or an output lies outside the range that the model learnt; None for a model
        that has no such range.
    parts : tuple of Comparison
        One for each record of a list; otherwise empty. For a list, `fit` and `rmse` are over all
        the samples, `y` holds the records end to end, and `x0` and `record` have an entry for each.

    Examples
    --------
    >>> model = ps.StateSpace(0.5, 1, dt=1)
    >>> record = ps.Record([0.0, 1.1, 1.4, np.nan, 1.9], np.ones(5), dt=1)
    >>> result = ps.compare(model, record, x0=[0])
    >>> print(result.y[:, 0].round(3))
    [0.    1.    1.5   1.75  1.875]
    >>> print(result.fit.round(1), result.rmse.round(3))
    [89.7] [0.072]
    """

    fit: Array
    rmse: Array
    y: Array
    x0: Array
    horizon: int | None
    model: Any = field(repr=False)
    record: Any = field(repr=False)
    parts: tuple[Comparison, ...] = field(default=(), repr=False)
    outside: NDArray[np.bool_] | None = field(default=None, repr=False)

    def plot(self, *, split: int | None = None, title: str | None = None) -> Any:
        """Draw each output, measured and modelled, over the inputs; returns the figure.

        `split` is the first sample that was held back from the fit. The two parts are then
        marked, and each is compared on its own, as by ``compare(model, record[split:])``.
        """
        from ...plotting.comparison import plot_comparison, plot_end_to_end

        if self.parts:
            if split is not None:
                raise ValueError("split applies to one record, not a list: plot one of .parts")
            return plot_end_to_end(self, title)
        if split is None:
            return plot_comparison([self], title)
        if _checks.integer(split, "split", 1) >= len(self.record):
            raise ValueError(f"split must be below the {len(self.record)} samples; got {split}")
        parts = (self.record[:split], self.record[split:])
        return plot_comparison([compare(self.model, r, horizon=self.horizon) for r in parts], title)

    def to_frame(self) -> Any:
        """A pandas frame of T rows over time: each measured output by name, then NAME_model.

        For a list of records, the index is the experiment's number and the time.
        """
        pandas = import_extra("pandas", "pandas")
        if self.parts:
            frames = {k: part.to_frame() for k, part in enumerate(self.parts)}
            return pandas.concat(frames, names=["experiment"])
        names = self.record.output_names
        return pandas.DataFrame(
            np.hstack([self.record.y, self.y]),
            columns=[*names, *(f"{name}_model" for name in names)],
            index=pandas.Index(self.record.t, name="time"),
        )


def compare(
    model: LinearModel | NonlinearModel,
    record: Record | Sequence[Record] | FrequencyResponse,
    *,
    horizon: int | None = None,
    x0: ArrayLike | None = None,
) -> Comparison:
    """Run a model on a record's inputs and measure how well it gives the outputs.

    Parameters
    ----------
    model : StateSpace, TransferFunction, ModalModel or NonlinearModel
        A continuous model runs on the record's own times, with its `hold`. For a discrete one, an
        uneven record is resampled, with a warning.
    record : Record, a list of them, or FrequencyResponse
        Gaps in its outputs are left out of the fit. Each record of a list has its own initial
        state, and the fit is pooled, about the mean of them all. With a `FrequencyResponse`, `y`
        is the model's response, and an output's figures are over all the inputs.
    horizon : int, optional
        None simulates from the inputs alone. k predicts y[t] from the outputs up to t - k, by
        the model's Kalman filter (extended, for a nonlinear model). A model without `Q` and
        `R` has no use for past outputs, so its prediction is its simulation. k counts rows,
        also in an uneven record and where nothing was measured.
    x0 : (n_states,) or (n_records, n_states), optional
        The initial state. By default it is the one that fits best, each output weighted by
        its spread, together with the inputs from before the record that a dead time holds.

    Returns
    -------
    Comparison
        With `fit` in percent (n_outputs,), `rmse`, `y` (T, n_outputs), `x0` and `plot`.

    Warns
    -----
    IdentificationWarning
        If the data go well outside the range that a model of `fit_nonlinear` learnt.

    Examples
    --------
    A model whose pole is a little off simulates less well than the true one:

    >>> rng = np.random.default_rng(0)
    >>> plant, u = ps.StateSpace(0.9, 1, dt=1), rng.standard_normal(300)
    >>> record = ps.Record(plant.simulate(u) + rng.normal(0, 0.1, (300, 1)), u, dt=1)
    >>> print(ps.compare(plant, record).fit.round())
    [96.]
    >>> print(ps.compare(plant.replace(A=0.8), record).fit.round())
    [61.]
    """
    if isinstance(record, FrequencyResponse):
        from ..frequency.comparison import compare_response

        if horizon is not None or x0 is not None:
            raise ValueError("horizon and x0 apply to a record, not to a frequency response")
        return compare_response(model, record)
    records = listed(record)
    if horizon is not None:
        horizon = _checks.integer(horizon, "horizon", 1)
    if isinstance(record, Record):
        result = _compare_one(model, record, horizon, x0)
    else:
        starts = zip(records, start_of_each(x0, len(records)), strict=True)
        result = _pooled([_compare_one(model, each, horizon, start) for each, start in starts])
    for name in np.compress(np.isnan(result.fit), records[0].output_names):
        warn(f"output {str(name)!r} is constant or was not measured, so its fit is NaN")
    warn_if_outside(model, records)
    return result


def _pooled(parts: list[Comparison]) -> Comparison:
    counts = np.array([np.count_nonzero(~np.isnan(part.record.y), axis=0) for part in parts])
    shares = np.sqrt(counts / np.maximum(counts.sum(axis=0), 1))
    rmse = np.hypot.reduce(shares * np.nan_to_num([part.rmse for part in parts]), axis=0)
    rmse[~counts.any(axis=0)] = np.nan
    marks = [part.outside for part in parts if part.outside is not None]
    # How many inputs a dead time holds hangs on the clock.
    starts: Any = tuple(part.x0 for part in parts)
    return replace(
        parts[0],
        fit=_percent(rmse, Units.of([part.record.y for part in parts])),
        rmse=rmse,
        y=np.concatenate([part.y for part in parts]),
        x0=np.array(starts) if len(set(map(len, starts))) == 1 else starts,
        record=tuple(part.record for part in parts),
        parts=tuple(parts),
        outside=np.hstack(marks) if marks else None,
    )


def _percent(rmse: Array, units: Units) -> Array:
    return 100 * (1 - rmse / np.where(units.varies, units.scale, np.nan))


def _compare_one(model: Any, record: Record, horizon: int | None, x0: Any) -> Comparison:
    (record,) = records_for(model, [record])
    matched = on_clock(model, record)
    if np.isnan(record.y).all():
        raise ValueError("record must hold a measured output; got only NaN")
    ahead = horizon if matched._can_filter else None
    units = Units.of([record.y])
    if isinstance(matched, StateSpace):
        if ahead is None and matched.n_steps is None:
            _warn_if_unstable(matched, record)
        outputs, start = follow_linear(matched, record, ahead, x0, 1 / units.scale)
    else:
        given = None if x0 is None else _checks.vector(x0, "x0", matched.n_states).copy()
        outputs, start = _follow_nonlinear(matched, record, ahead, given, 1 / units.scale)
    if not np.isfinite(outputs).all():
        step = int(np.argmin(np.isfinite(outputs).all(axis=1)))
        raise NumericalError(f"the model's output overflows at step {step}", step)

    rmse = _rms(output_errors(matched, record.y, outputs))
    return Comparison(
        fit=_percent(rmse, units),
        rmse=rmse,
        y=outputs,
        x0=start,
        horizon=horizon,
        model=model,
        record=record,
        outside=outside(model, record),
    )


def _warn_if_unstable(model: StateSpace, record: Record) -> None:
    if model.dt:
        radius, steps = spectral_radius(model.A), float(len(record))
    else:
        step = Timeline.of(record).usual_step
        with np.errstate(over="ignore"):
            radius = np.exp(step * model.poles.real.max(initial=0.0))
        steps = 1 + (record.t[-1] - record.t[0]) / step
    if radius > max(MAX_GROWTH ** (1 / steps), 1 + 1e-4):
        warn(
            f"the model is unstable (a pole of modulus {radius:.6g}), so its simulation hangs "
            "on the last digits of x0; with Q and R it can be judged by horizon= instead"
        )


def _follow_nonlinear(
    model: NonlinearModel, record: Record, horizon: int | None, x0: Array | None, weights: Array
) -> tuple[Array, Array]:
    """The model's outputs (T, p) and its initial state."""
    u, y = model._drive(record), record.y

    def weighted_errors(start: Array, count: int) -> Array:
        errors = output_errors(model, y[:count], model._outputs(u[:count], start)) * weights
        return errors[~np.isnan(y[:count])]

    if x0 is None:
        # Noise drives the state away from any simulation, so a predictor starts from a short one.
        steps = len(y) if horizon is None else min(len(y), 8 * model.n_states)
        if model.prior is None:
            x0 = fit_nonlinear_start(weighted_errors, model.n_states, steps)
        else:
            R = model.R(model.prior[0], record.u[0]) if callable(model.R) else model.R
            noise = float(np.mean(np.sqrt(R.diagonal()) * weights))
            x0 = fit_start_near(model.prior, noise, weighted_errors, steps)
    if horizon is None:
        return model._outputs(u, x0, check=True), x0
    return predict_nonlinear(model, record, x0, horizon), x0


def _rms(values: Array) -> Array:
    """Each column's root mean square, at any magnitude; NaN for a column of NaN."""
    sizes, missing = np.abs(values), np.isnan(values)
    sizes[missing] = 0.0
    peak, counts = sizes.max(axis=0), len(values) - np.count_nonzero(missing, axis=0)
    sizes /= np.where(peak > 0, peak, 1.0)
    return peak * np.sqrt(np.vecdot(sizes.T, sizes.T) / np.where(counts, counts, np.nan))
