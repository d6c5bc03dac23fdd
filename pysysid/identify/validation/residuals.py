"""Tests of whether a model has left anything predictable in its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ...models.dead_time import rows_in_dead_time
from ...models.timeline import excerpt
from ...records.record import Record
from ..estimation.correlation import Channel, autocorrelation, cross_correlation, whiteness
from ..matching import on_clock, output_errors, records_for
from ..starts import default_filter, default_prior
from .compare import compare
from .lists import listed

FEWEST_SAMPLES = 8
# Variation this small beside a signal's size is rounding.
FLAT = 1e-13
# Covariance entries to hold at once while filtering.
BLOCK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(Result):
    """A model's errors on a record, and their correlations up to lag L, from `residuals`.

    Attributes
    ----------
    kind : {"innovation", "simulation"}
        Errors of the prediction one step ahead, or of a simulation.
    errors : (T, n_outputs)
        In the outputs' units; NaN where not measured or, at the start, not yet predictable.
        Those of a list of records stand end to end, and `record` is then a tuple.
    p_value : float
        How likely white errors are to look this correlated or more, over all outputs.
    output_p_values : (n_outputs,)
        The same for each output; NaN for one that was never measured.
    lags : (L + 1,)
        0 to L, in samples.
    autocorrelation, autocorrelation_band : (L + 1, n_outputs)
        White errors stay within plus or minus the band at a share `confidence` of the lags.
    cross_lags : (2 L + 1,)
        -L to L. At a positive lag the input comes first.
    cross_correlation, cross_correlation_band : (2 L + 1, n_outputs, n_inputs)
        The band is for errors unrelated to the input, white or not.
    confidence : float
        The level of the bands.
    record : Record
        What the model was tested on.

    Examples
    --------
    The model leaves out an echo of the input, and the cross-correlation shows its lag:

    >>> u = np.random.default_rng(0).standard_normal(500)
    >>> y = ps.TransferFunction([1, 0, 0, 0.3], [1, 0, 0, 0, 0], dt=1).simulate(u)
    >>> tests = ps.residuals(ps.TransferFunction(1, [1, 0], dt=1), ps.Record(y, u, dt=1))
    >>> print(tests.kind, tests.cross_lags[tests.cross_correlation[:, 0, 0].argmax()])
    simulation 4
    """

    kind: str
    p_value: float
    output_p_values: Array
    errors: Array
    lags: NDArray[np.intp]
    autocorrelation: Array
    autocorrelation_band: Array
    cross_lags: NDArray[np.intp]
    cross_correlation: Array
    cross_correlation_band: Array
    confidence: float
    record: Any = field(repr=False)

    def plot(self) -> Any:
        """Draw the correlations in their bands, a row for each output; returns the figure."""
        from ...plotting.residuals import plot_residuals

        return plot_residuals(self)

    def __repr__(self) -> str:
        return (
            f"Residuals({self.kind!r}, p_value={self.p_value:.3g}, {len(self.errors)} samples, "
            f"{len(self.lags) - 1} lags)"
        )


def residuals(
    model: Any,
    record: Record | Sequence[Record],
    *,
    lags: int | None = None,
    confidence: float = 0.95,
) -> Residuals:
    """Test a model's errors for whiteness, and for correlation with the inputs.

    With `Q` and `R`, the errors are the innovations of the model's Kalman filter (extended, for
    a nonlinear model), each divided by its standard deviation before it is tested. Otherwise they
    are the errors of the simulation that `compare` makes. Their mean is taken out.

    Parameters
    ----------
    model : StateSpace, TransferFunction, ModalModel or NonlinearModel
    record : Record, or a list of them
        It may have gaps. If it is uneven, lags count each output's own measurements. On the data
        that the model was fitted to, the tests are lenient. A list is tested as a whole, and no
        lag reaches from one record into the next.
    lags : int, optional
        The longest lag; by default 25, or a fifth of a shorter record.
    confidence : float
        The level of the bands.

    Returns
    -------
    Residuals
        With `p_value`, `errors` (T, n_outputs), the correlations, their bands and `plot()`.

    References
    ----------
    Ljung, G. M. and Box, G. E. P. (1978). On a measure of lack of fit in time series models.
    *Biometrika* 65(2), 297-303.

    Examples
    --------
    The true model leaves white errors, and one with a wrong pole does not:

    >>> rng = np.random.default_rng(0)
    >>> plant, u = ps.StateSpace(0.9, 1, dt=1), rng.standard_normal(300)
    >>> record = ps.Record(plant.simulate(u) + rng.normal(0, 0.1, (300, 1)), u, dt=1)
    >>> print(f"{ps.residuals(plant, record).p_value:.2f}")
    0.91
    >>> print(f"{ps.residuals(plant.replace(A=0.8), record).p_value:.2f}")
    0.00
    """
    records = listed(record)
    if not 0 < (confidence := _checks.number(confidence, "confidence")) < 1:
        raise ValueError(f"confidence must lie between 0 and 1; got {confidence:g}")
    records = [records_for(model, [each])[0] for each in records]
    longest = max(map(len, records))
    if lags is not None and _checks.integer(lags, "lags", 1) >= longest:
        raise ValueError(f"lags must be below the {longest} samples; got {lags}")
    kinds, errors, scales = zip(*(_errors(model, each) for each in records), strict=True)
    sequences = [_in_sequence(e / s, r) for e, s, r in zip(errors, scales, records, strict=True)]
    counts = np.array([np.count_nonzero(~np.isnan(standard), axis=0) for standard, _ in sequences])
    if (count := counts.sum(axis=0).max()) < FEWEST_SAMPLES:
        raise ValueError(f"record must give at least {FEWEST_SAMPLES} residuals; got {count}")
    lags = int(lags or np.clip(counts.max() // 5, 1, 25))

    sizes = np.concatenate([abs(r.y) / scale for r, scale in zip(records, scales, strict=True)])
    joined = _spaced([standard for standard, _ in sequences], lags)
    floors = FLAT * np.fmax.reduce(sizes, initial=0.0)
    outputs = [Channel(*each) for each in zip(joined.T, floors, strict=True)]
    auto, auto_std = np.empty((2, lags + 1, len(outputs)))
    cross, cross_std = np.empty((2, 2 * lags + 1, len(outputs), records[0].n_inputs))
    p_values = np.full(len(outputs), np.nan)
    for i, e in enumerate(outputs):
        auto[:, i], auto_std[:, i] = autocorrelation(e, lags)
        if e.count:
            p_values[i] = whiteness(auto[:, i], auto_std[:, i], e.count)
        for j, u in enumerate(_spaced([inputs[i] for _, inputs in sequences], lags).T):
            driver = Channel(u, FLAT * np.fmax.reduce(abs(u), initial=0.0))
            cross[:, i, j], cross_std[:, i, j] = cross_correlation(e, driver, lags)
    auto[0] = 1.0
    width = scipy.special.ndtri((1 + confidence) / 2)
    return Residuals(
        kind=kinds[0],
        p_value=_simes(p_values[~np.isnan(p_values)]),
        output_p_values=p_values,
        errors=np.concatenate(errors),
        lags=np.arange(lags + 1),
        autocorrelation=auto,
        autocorrelation_band=width * auto_std,
        cross_lags=np.arange(-lags, lags + 1),
        cross_correlation=cross,
        cross_correlation_band=width * cross_std,
        confidence=confidence,
        record=records[0] if isinstance(record, Record) else tuple(records),
    )


def _errors(model: Any, record: Record) -> tuple[str, Array, Array]:
    """Their kind, the errors (T, p), and the scale that each is tested in."""
    matched = on_clock(model, record, "model")
    if matched._can_filter:
        return "innovation", *_innovations(matched, record)
    errors = output_errors(matched, record.y, compare(matched, record).y)
    return "simulation", errors, np.ones(errors.shape)


def _spaced(runs: list[Array], lags: int) -> Array:
    """The runs end to end, with a gap between them that no lag spans."""
    gap = np.full((lags, runs[0].shape[1]), np.nan)
    return np.concatenate([piece for run in runs for piece in (gap, run)][1:])


def _in_sequence(errors: Array, record: Record) -> tuple[Array, list[Array]]:
    """The errors (any, p) in the order that lags count in, and the inputs beside each output.

    On an even clock a lag is a time. On stamps it counts an output's own measurements.
    """
    if record.is_even:
        return errors, [record.u] * record.n_outputs
    measured = ~np.isnan(record.y)
    packed = np.full((record.n_outputs, measured.sum(axis=0).max(), 1 + record.n_inputs), np.nan)
    for i, rows in enumerate(measured.T):
        packed[i, : rows.sum()] = np.column_stack([errors[rows, i], record.u[rows]])
    return packed[..., 0].T, list(packed[..., 1:])


def _innovations(model: Any, record: Record) -> tuple[Array, Array]:
    """The innovations (T, p) and their standard deviations, from a vague prior."""
    make_filter = default_filter(model)
    running = make_filter(model, *default_prior(make_filter, model, record))
    errors, variances = np.full((2, *record.y.shape), np.nan)
    if lead := rows_in_dead_time(model, record):
        running._pass_over(excerpt(record, slice(lead)))
    length = max(1, BLOCK_ENTRIES // (model.n_states + model.n_outputs) ** 2)
    for start in range(lead, len(record), length):
        rows = slice(start, start + length)
        run = running.filter(excerpt(record, rows), advance=True)
        errors[rows], variances[rows] = run.innovation, run.innovation_cov.diagonal(0, 1, 2)
    errors[np.isinf(variances)] = np.nan
    return errors, np.sqrt(np.where((variances > 0) & np.isfinite(variances), variances, np.nan))


def _simes(p_values: Array) -> float:
    """Simes's p-value for "all of these hold", which allows for outputs that are correlated."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))
