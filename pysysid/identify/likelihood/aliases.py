"""Resonances above the Nyquist frequency, which the samples hardly tell from their aliases."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from ..._checks import Array
from ...models.linear import LinearModel
from ...records.record import Record
from .differences import moved

# A mode rings if this share of it outlasts a sample.
RINGING = 0.05
# A parameter goes as one of these powers of a frequency: a rate, a stiffness, a period or a mass.
POWERS = (1, 2, -1, -2)
# Of two fits, the one below the Nyquist frequency wins unless it loses this much log-likelihood.
PREFERENCE = 2.0


def below_nyquist(
    model_at: Callable[[Array], Any],
    theta: Array,
    bounds: tuple[Array, Array],
    records: list[Record],
) -> Array | None:
    """Parameters that put such resonances near their aliases; None if they can move none."""
    if not (dt := all(record.is_even for record in records) and records[0].dt):
        return None
    found = None
    while len(fast := _too_fast(model_at(theta), dt)):
        alias = abs(fast[0].real + 1j * np.angle(np.exp(fast[0] * dt)) / dt)
        ratio, misses = max(alias / abs(fast[0]), 1e-6), []
        for i, power in product(np.flatnonzero(theta).tolist(), POWERS):
            trial = moved(theta, i, (ratio**power - 1) * theta[i]).clip(*bounds)
            with suppress(Exception):  # `build` refuses this theta
                if len(_too_fast(model := model_at(trial), dt)) < len(fast):
                    misses.append((abs(abs(model.poles) - alias).min(), trial))
        if not misses:
            break
        found = theta = min(misses, key=lambda pair: pair[0])[1]
    return found


def alias_problem(
    model_at: Callable[[Array], Any],
    theta: Array,
    bounds: tuple[Array, Array],
    records: list[Record],
) -> str | None:
    """In words, that the fit has placed a resonance where it need not; None if it has not."""
    if below_nyquist(model_at, theta, bounds, records) is None:
        return None
    dt = records[0].dt or math.nan
    frequency = _too_fast(model_at(theta), dt)[0].imag / (2 * math.pi)
    return (
        f"the model has a resonance at a frequency of {frequency:.4g}, above the Nyquist "
        f"frequency of {0.5 / dt:.4g}, where another alias may fit as well: bound the parameter "
        "that sets it, or sample faster"
    )


def _too_fast(model: Any, dt: float) -> Any:
    """The upper poles of the modes that ring above the Nyquist frequency."""
    if not isinstance(model, LinearModel) or model.dt or getattr(model, "n_steps", None):
        return ()
    poles = model.poles
    return poles[(poles.imag * dt > math.pi) & (poles.real * dt > math.log(RINGING))]
