"""Markov parameters from input-output records, directly or through an observer.

An observer's Markov parameters die out quickly even where the plant's do not, so a regression on
a few past inputs and outputs determines a pulse response of any length (Juang, Phan, Horta and
Longman's OKID).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from .... import _checks, _limits
from ...._checks import Array
from ...._errors import warn
from ....records.even import on_even_clock
from ....records.record import Record, experiments
from ...estimation.correlation import lagged_sums
from ...estimation.excitation import check_excitation
from ...estimation.signals import Units
from .observer import NEGLIGIBLE, Indices, Observer, Regression, usable_rows

# The automatic observer has at most this many regressors, and at least this many rows for each.
MAX_REGRESSORS = 240
ROWS_PER_REGRESSOR = 3
# About this many rows of a long record are enough to choose its length.
ROWS_FOR_CHOICE = 20_000
BLOCK_ELEMENTS = 1 << 20
# An error above this share of the response's size is reported. So many parameters are judged.
DOUBTFUL = 0.1
JUDGED_LENGTH = 10_000


def estimate_markov(
    data: Record | Sequence[Record],
    length: int,
    *,
    observer: int | None = None,
    at_rest: bool = False,
) -> Array:
    """Estimate the first `length` Markov parameters, the response to a unit pulse, from records.

    Warns if the estimated error exceeds a tenth of the response's size.

    Parameters
    ----------
    data : Record, or a list of them
        Separate experiments may differ in initial state and operating point. A sample whose
        regression needs an output that was not measured is left out.
    length : int
        How many parameters: h[0] = D, then h[k] = C A**(k-1) B. The response need not have died
        out by then.
    observer : int, optional
        How many past samples the observer uses; by default, Akaike's criterion chooses. 0 is a
        plain regression on `length` inputs, for a response that dies out within them.
    at_rest : bool
        Whether inputs and outputs were zero before each record, with no offset. The first
        samples then count too, as they must when they hold the pulse or step of a test.

    Returns
    -------
    (length, n_outputs, n_inputs) array
        As `realize_markov` takes it.

    References
    ----------
    Juang, J.-N., Phan, M., Horta, L. G. and Longman, R. W. (1993). Identification of
    observer/Kalman filter Markov parameters: theory and experiments. *Journal of Guidance, Control,
    and Dynamics* 16(2), 320-329.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u = rng.standard_normal(1000)
    >>> y = ps.StateSpace(0.6, 1, 1, 2, dt=1).simulate(u) + rng.normal(0, 0.01, (1000, 1))
    >>> print(ps.estimate_markov(ps.Record(y, u, dt=1), 4)[:, 0, 0].round(2))
    [2.   1.   0.6  0.36]
    """
    records = on_even_clock(experiments(data), "estimate_markov")
    length = _checks.integer(length, "length", 1, _limits.MARKOV_LENGTH)
    if not records[0].n_inputs:
        raise ValueError("data must have inputs; for a free response, use realize_impulse")
    lags = (
        None if observer is None else _checks.integer(observer, "observer", 0, _limits.COEFFICIENTS)
    )
    signals = _Regressors(records, at_rest)
    if lags is None:
        model = _automatic(signals, length)
    else:
        model = signals.regression(lags or length - 1, lags).solve()
    checked = [_after_rest(record) for record in records] if at_rest else records
    h = model.pulse_response(length)
    if check_excitation(checked, 2) is None:
        _check_accuracy(model, h)
    return h * signals.output_units[:, None] / signals.input_units


def _check_accuracy(model: Observer, h: Array) -> None:
    if not model.is_determined:
        warn(
            "poor excitation: the inputs do not determine every lag of the regression, so many "
            "responses fit equally well. If the test begins with a pulse or a step on a plant at "
            "rest, pass at_rest=True"
        )
    elif (error := model.relative_error(h[:JUDGED_LENGTH])) > DOUBTFUL:
        share = f"about {error:.0%} of" if error < 1 else "as much as"
        warn(
            f"the data are too few or too noisy: the pulse response may be wrong by {share} its "
            "size. Record for longer, or ask for a shorter length; fit_state_space with a given "
            "order needs fewer samples"
        )


class _Regressors:
    """The records in units of their own size, about their means unless they start at rest."""

    def __init__(self, records: list[Record], at_rest: bool) -> None:
        self.at_rest = at_rest
        self.n_inputs, self.n_outputs = records[0].n_inputs, records[0].n_outputs
        inputs, self.input_units = _scaled([record.u for record in records], at_rest)
        outputs, self.output_units = _scaled([record.y for record in records], at_rest)
        if not any(np.nan_to_num(y).any() for y in outputs):
            raise ValueError("data must have an output that varies; got all zeros or constants")
        self.runs = list(zip(inputs, outputs, strict=True))

    def spare_rows(self, input_lags: int, output_lags: int, rows_each: float = 1) -> float:
        """How many rows are left when each unknown has taken `rows_each`."""
        counts = [len(rows) for *_, rows in self._padded(input_lags, output_lags)]
        unknowns = (input_lags + 1) * self.n_inputs + output_lags * self.n_outputs
        return sum(counts) - rows_each * unknowns - (0 if self.at_rest else len(counts))

    def regression(self, input_lags: int, output_lags: int, stride: int = 1) -> Regression:
        """Factor each `stride`-th row, a block at a time so that memory does not grow."""
        if (spare := self.spare_rows(input_lags, output_lags)) < 0:
            raise ValueError(
                f"data has too few samples: a regression on {input_lags} past inputs and "
                f"{output_lags} past outputs needs {-spare:.0f} more complete ones"
            )
        m, p = self.n_inputs, self.n_outputs
        columns = [(lag, i) for lag in range(input_lags + 1) for i in range(m)]
        columns += [(lag, m + i) for lag in range(1, output_lags + 1) for i in range(p)]
        lags, channels = np.array([*sorted(columns), *((0, m + i) for i in range(p))]).T
        offsets = 0 if self.at_rest else 1
        width = offsets + len(lags)
        step = max(4 * width, BLOCK_ELEMENTS // width)
        total, count = np.zeros((len(lags), len(lags))), 0
        for u, y, usable in self._padded(input_lags, output_lags):
            rows = usable[::stride]
            signals, R = np.hstack([u, y]), np.zeros((width, width))
            for block in np.split(rows, range(step, len(rows), step)):
                lagged = signals[block[:, None] - lags, channels]
                R = _triangle(R, np.hstack([np.ones((len(block), offsets)), lagged]))
            # Dropping the first row and column takes out this experiment's own offset.
            total, count = _triangle(total, R[offsets:, offsets:]), count + len(rows) - offsets
        return Regression(total, count, lags[:-p], channels[:-p] < m, p)

    def _padded(self, input_lags: int, output_lags: int) -> list[tuple[Array, Array, Indices]]:
        """Each run, with any zeros before it, and the samples that have all their regressors."""
        rest = ((max(input_lags, output_lags) if self.at_rest else 0, 0), (0, 0))
        runs = [(np.pad(u, rest), np.pad(y, rest)) for u, y in self.runs]
        padded = [(u, y, usable_rows(y, input_lags, output_lags)) for u, y in runs]
        return [run for run in padded if len(run[2])]


def _automatic(signals: _Regressors, length: int) -> Observer:
    """Akaike's choice of observer, with more input lags if a late response is left over."""
    most = MAX_REGRESSORS // (signals.n_inputs + signals.n_outputs) or 1
    enough = signals.spare_rows(0, 0) / 4
    while most > 1 and (
        signals.spare_rows(most, most, ROWS_PER_REGRESSOR if most > 8 else 1.25) < 0
        or (most > 4 and signals.spare_rows(most, most, 0) < enough)
    ):
        most = min(most - 1, int(0.85 * most))
    stride = max(1, int(signals.spare_rows(most, most)) // ROWS_FOR_CHOICE)
    lags = signals.regression(most, most, stride).akaike_lags()
    model = signals.regression(lags, lags).solve()
    if _leaves_late_response(signals, model, length):
        if signals.spare_rows(length - 1, lags, 1.1) >= 0:
            return signals.regression(length - 1, lags).solve()
        warn(
            f"the response lasts longer than the observer's {lags} lags can follow, and the data "
            f"are too few for {length}; the later Markov parameters are doubtful"
        )
    return model


def _leaves_late_response(signals: _Regressors, model: Observer, length: int) -> bool:
    """Whether the errors correlate with inputs older than the observer sees, as after a delay."""
    seen = len(model.b)
    if length <= seen:
        return False
    cross = np.zeros((length - seen, signals.n_outputs, signals.n_inputs))
    error_power, input_power, count = 0.0, 0.0, 0
    for u, y in signals.runs:
        errors = model.errors(u, y)
        for i, j in np.ndindex(cross.shape[1:]):
            cross[:, i, j] += lagged_sums(errors[:, i], u[:, j], length - 1)[length - 1 + seen :]
        error_power += np.sum(errors**2, axis=0)
        input_power += np.sum(u**2, axis=0)
        count += len(u)
    variance = np.outer(np.maximum(error_power, count * NEGLIGIBLE**2), input_power) / count
    # Chance correlations are normal, and this bound on the largest is seldom passed.
    return bool(np.any(cross**2 > (2 * np.log(cross.size) + 12) * variance))


def _triangle(R: Array, rows: Array) -> Array:
    """The triangular factor of R with more rows beneath it."""
    return scipy.linalg.lapack.dtpqrt(0, min(32, len(R)), R, rows)[0]


def _scaled(runs: list[Array], at_rest: bool) -> tuple[list[Array], Array]:
    """The runs over each channel's range, and that range."""
    runs = runs if at_rest else [run - Units.of([run]).centre for run in runs]
    scale = Units.of([np.zeros_like(runs[0][:1]), *runs], by_range=True).scale
    return [run / scale for run in runs], scale


def _after_rest(record: Record) -> Record:
    """The record with one sample of rest before it, so that an opening step shows."""
    before = ((1, 0), (0, 0))
    y, u = np.pad(record.y, before), np.pad(record.u, before)
    return Record(y, u, dt=record.dt, input_names=record.input_names)
