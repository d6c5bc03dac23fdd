"""`estimate_frequency_response`: its arguments, its units and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import warn
from ...records.even import on_even_clock
from ...records.frequency_response import FrequencyResponse
from ...records.record import Record, experiments
from ..estimation.excitation import check_excitation, excitation_problem
from ..estimation.feedback import Loop
from ..estimation.signals import Run, Signals
from .local import SPARE, Lines, Local, estimate_locally, narrowest
from .periodic import average, find_period, require_period
from .preparation import aligned, centred, filled

# An input is a pulse or a step if it does this share of its moving in this first part of a record.
BURST, EARLY = 0.8, 0.15
MOST_MISSING = 0.2
# A gain of this many standard errors is beyond doubt.
CLEAR = 5.0


def estimate_frequency_response(
    data: Record | Sequence[Record], *, period: int | None = None
) -> FrequencyResponse:
    """Estimate the response from each input to each output, with no model and no window.

    Periodic data are averaged over their periods. Other data go to the local rational method,
    which removes leakage, follows sharp resonances, and smooths as far as the data allow.

    Parameters
    ----------
    data : Record, or a list of them
        A list holds separate experiments, which may differ in length.
    period : int, optional
        The number of samples after which the inputs repeat. It is found if they do so to 3%.
        Only the harmonics that they excite are reported. First periods that hold a transient are
        left out.

    Returns
    -------
    FrequencyResponse
        With `std` and `coherence`, and the record's `dt`, `hold`, names and means. From several
        periods, `noise_std` and `distortion` split `std` into noise and nonlinearity.

    Warns
    -----
    IdentificationWarning
        If the data look closed-loop, if outputs are missing, if an input holds only a sine, or if
        no response stands out.

    Examples
    --------
    >>> plant = ps.TransferFunction([0.2], [1, -0.8], dt=0.1)
    >>> u = np.random.default_rng(0).standard_normal(500)
    >>> response = ps.estimate_frequency_response(ps.Record(plant.simulate(u), u, dt=0.1))
    >>> np.allclose(response.H, plant.frequency_response(response.omega), atol=1e-3)
    True
    """
    records = on_even_clock(experiments(data), "estimate_frequency_response")
    if not records[0].n_inputs:
        raise ValueError("data must have an input: a frequency response is output over input")
    if problem := excitation_problem(records, 0):
        raise ValueError(problem)
    signals = centred(Signals.of(records))
    measured = _measured_shares(signals, records[0].output_names)
    inputs = [run.u for run in _runs(signals)]
    if period is None:
        period = find_period(inputs)
    else:
        period = _checks.integer(period, "period, in samples,", 3)
        require_period(inputs, period)

    if period is None or period < 3:
        check_excitation(records, 2)
        (angles, local), distortion = _from_any_input(signals), None
    else:
        harmonics, local, distortion = average(_runs(filled(signals)), period)
        angles = 2 * np.pi * harmonics / period
    scale = signals.output_units.scale[:, None] / signals.input_units.scale
    # A filled value tells nothing new, and holds none of the noise that `std` is judged from.
    local = local._replace(variance=local.variance / measured[:, None] ** 2)
    is_known = not np.isnan(local.variance).any()
    response = FrequencyResponse(
        angles / records[0].dt,
        scale * local.H,
        std=scale * np.sqrt(local.variance) if is_known else None,
        distortion=None if distortion is None else scale * np.sqrt(distortion),
        coherence=local.signal / (local.signal + local.noise + 1e-300) if is_known else None,
        independence=local.independence if local.independence.min() < 1 else None,
        dt=records[0].dt,
        hold=records[0].hold,
        u0=signals.input_units.centre,
        y0=signals.output_units.centre,
        output_names=records[0].output_names,
        input_names=records[0].input_names,
    )
    return response[_informative(local)] if is_known else response


def _measured_shares(signals: Signals, names: Sequence[str]) -> Array:
    """Of each output, if they are enough."""
    missing = 1 - signals.counts / signals.samples
    if missing.max() > MOST_MISSING:
        raise ValueError(
            f"{missing.max():.0%} of output {names[int(missing.argmax())]!r} is NaN, and a "
            "spectrum needs every sample: pass the complete stretches as a list, or fit the record"
        )
    if signals.has_gaps:
        warn(
            f"{signals.samples * signals.p - signals.measured} output value(s) are NaN, and are "
            "filled in by a long ARX model of the rest, which cannot restore those just after a "
            "lone pulse or step"
        )
    return 1 - missing


def _runs(signals: Signals) -> list[Run]:
    """Without the constant input."""
    return [Run(u[:, :-1], y) for u, y in signals.runs]


def _from_any_input(signals: Signals) -> tuple[Array, Local]:
    """The frequencies in radians per sample, and the estimate there."""
    if not (from_rest := all(_is_burst(run.u) for run in signals.runs)):
        _check_loop(signals)
    signals, lags = aligned(signals, from_rest)
    spectra = list(map(_lines_from_rest if from_rest else _lines, _runs(signals)))
    angles, every = max((lines.omega for lines in spectra), key=len), 1 + from_rest
    if len(angles) < every * (needed := narrowest(spectra, 0, SPARE // 2)):
        raise ValueError(
            f"too few samples: with {signals.m} input(s), a response needs an experiment of "
            f"{2 * needed + 2}; the longest has {signals.longest}"
        )
    local, own = estimate_locally(spectra, every), slice(every - 1, None, every)
    H = local.H * np.exp(-1j * angles[:, None, None] * lags)
    return angles[own], local._replace(H=H, independence=every * local.independence).pick(own)


def _check_loop(signals: Signals) -> None:
    loop = Loop(signals.excerpt())
    if loop.has_feedback or loop.shows_only_controller():
        warn(
            "the data look closed-loop: the inputs follow earlier outputs, which pulls the "
            "response towards the inverse of the controller. Repeat a periodic signal at the set "
            "point and pass period, or fit the record itself"
        )


def _lines(run: Run, padding: int = 1) -> Lines:
    """Without zero frequency, which holds the offsets, or the Nyquist frequency."""
    size = padding * len(run.u)
    k = np.arange(1, (size + 1) // 2)
    U, Y = (np.fft.rfft(signal, size, axis=0)[k] / np.sqrt(len(signal)) for signal in run)
    return Lines(2 * np.pi * k / size, U, Y, np.ones(len(k)))


def _is_burst(u: Array) -> bool:
    """Such an input has a spectrum as smooth as a transient's, and could not be told from one."""
    moves = np.sum(np.diff(u, axis=0) ** 2, axis=1)
    return bool(moves[: int(EARLY * len(u))].sum() > BURST * moves.sum())


def _lines_from_rest(run: Run) -> Lines:
    """From rest, only the end has a transient. On a grid twice as fine, its sign alternates."""
    lines = _lines(run, 2)
    return lines._replace(transient=np.resize([1.0, -1.0], len(lines.omega)))


def _informative(local: Local) -> Any:
    """The lines at which some error is less than the greatest gain that is beyond doubt."""
    gains, std = abs(local.H), np.sqrt(local.variance)
    peaks = np.max(gains, axis=0, where=gains > CLEAR * std, initial=0.0)
    if peaks.any():
        return (std < peaks).any(axis=(1, 2))
    warn(
        "no response stands out from the noise: the inputs are too weak, or move together at each "
        "frequency. Excite more strongly, or record for longer"
    )
    return slice(None)
