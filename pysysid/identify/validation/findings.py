"""What to doubt in a linear fit, judged from its model, its uncertainty and its errors."""

import numpy as np

from ..._errors import NumericalError
from ...models.linear import LinearModel
from ...records.record import Record
from ..estimation.feedback import ONLY_CONTROLLER, Loop
from ..estimation.fit import Fit
from ..estimation.signals import Signals, Units
from .compare import compare
from .dependence import FALSE_ALARM, TESTED, dependence
from .residuals import residuals

# With fewer measured values than this for each parameter, an inexact fit is doubtful.
VALUES_PER_PARAMETER = 3
# Errors that the inputs explain matter from this share of the output's spread.
MATERIAL = 0.03
# The spread of the intervals, as a share of their mean, up to which a clock counts as even.
JITTER = 0.2


def too_few_samples(measured: float, n_parameters: int, exact: bool = False) -> list[str]:
    """The finding, if there is one. Data without noise need only one value to spare."""
    if measured > n_parameters and (exact or measured >= VALUES_PER_PARAMETER * n_parameters):
        return []
    return [
        f"few samples: {measured} measured values for {n_parameters} parameters, so the model may "
        "be fitting noise; use a longer record or a lower order"
    ]


def examine(fit: Fit, horizon: int | None, advice: str, poles: list[str]) -> list[str]:
    """The findings that all linear fits share.

    `horizon` picks the errors that the fit minimised, as in `compare`. `advice` says how to let
    the model follow more of them. `poles` are the findings of `on_poles`.
    """
    found = poles
    if any(np.ptp(record.u, axis=0).any() for record in fit._records):
        found = (found or _on_gains(fit._plant)) + _on_errors(fit, horizon, advice)
    return found


def on_loop(fit: Fit) -> list[str]:
    """The finding that the data show only a controller, for a fit that has not looked itself."""
    even = _testable(fit)
    return [ONLY_CONTROLLER] if even and Loop(Signals.of(even)).shows_only_controller() else []


def on_innovations(fit: Fit, advice: str) -> list[str]:
    """The finding that a fitted noise model leaves its filter's innovations correlated."""
    try:
        p_value = residuals(fit.model, [record[:TESTED] for record in fit._records]).p_value
    except ValueError:  # too few to test
        return []
    return [f"the innovations are not white (p = {p_value:.1g}): {advice}"] * (
        p_value < FALSE_ALARM
    )


def on_poles(fit: Fit, hidden_states: int = 0) -> list[str]:
    """The `hidden_states` are slow ones that are known, or that the inputs do not drive."""
    if not fit._records:
        return []
    modes = fit.modes()
    duration = max(record.t[-1] - record.t[0] for record in fit._records)
    interval = duration / max(map(len, fit._records))
    rates = 2 * np.pi * modes.frequency
    std = np.zeros(len(modes)) if modes.frequency_std is None else 2 * np.pi * modes.frequency_std
    lasting = (rates * duration < 1.5) | ((rates * duration < 5) & (rates < 2 * std))
    if np.count_nonzero(lasting) > hidden_states:
        return [
            "the plant integrates, or has a time constant too long for this record to tell from "
            "an integrator: its rate of change is known, but its steady gain is not. If it should "
            "settle, record for longer"
        ]
    # A mode that is over within a sample hardly shows, wherever it is.
    if (loose := (std > rates) & ~lasting & (abs(modes.time_constant) > 2 * interval)).any():
        return [
            f"the data leave {np.count_nonzero(loose)} mode(s) open, the slowest with a time "
            f"constant near {modes.time_constant[loose].max():.3g}: try a lower order, or excite "
            "the plant at that speed"
        ]
    return []


def _testable(fit: Fit) -> list[Record]:
    """The start of each record whose clock is even but for jitter: the tests count lags in rows."""
    heads = (record[:TESTED] for record in fit._records)
    return [r for r in heads if r.is_even or np.std(steps := np.diff(r.t)) < JITTER * steps.mean()]


def _on_gains(fit: Fit) -> list[str]:
    """A gain is open if its error exceeds it, and rivals the output's whole spread."""
    first = fit._records[0]
    inputs, outputs = (Units.of([getattr(r, name) for r in fit._records]) for name in "uy")
    try:
        std = fit._std_of(LinearModel.dc_gain)
    except (ValueError, NumericalError):
        return []
    gains, scale = abs(fit.model.dc_gain()), inputs.scale / outputs.scale[:, None]
    loose = (std * scale > 0.5 * np.maximum((gains * scale).max(axis=1, keepdims=True), 1)) & (
        std > gains / 2
    )
    if not (loose := loose & inputs.varies).any():
        return []
    i, j = np.argwhere(loose)[0]
    others = f" (and {loose.sum() - 1} more)" * int(loose.sum() > 1)
    return [
        f"the data leave the steady gain from {first.input_names[j]!r} to "
        f"{first.output_names[i]!r} open{others}: do not rely on the model for slow inputs, or "
        "add steps that are held until the output settles"
    ]


def _on_errors(fit: Fit, horizon: int | None, advice: str) -> list[str]:
    records = [record for record in _testable(fit) if not np.isnan(record.y).all()]
    if not records:
        return []
    signals = Signals.of(records)
    try:
        modelled = [compare(fit.model, record, horizon=horizon).y for record in records]
    except NumericalError:
        return []
    outputs = [signals.output_units.standardised(y) for y in modelled]
    errors = [run.y - y for run, y in zip(signals.runs, outputs, strict=True)]
    linear, curved = dependence([run.u[:, :-1] for run in signals.runs], outputs, errors)
    found, names = [], records[0].output_names
    if linear.max() > MATERIAL:
        found.append(
            f"the errors in {names[linear.argmax()]!r} still depend on earlier inputs, by "
            f"{linear.max():.0%} of its spread: {advice}"
        )
    if curved.max() > MATERIAL:
        found.append(
            f"the errors in {names[curved.argmax()]!r} depend on the signals' levels, by "
            f"{curved.max():.0%} of its spread: the plant is nonlinear, so use the model only in "
            "the range of this record"
        )
    return found
