"""What the front ends are given, checked and laid out as (T, p)."""

import numpy as np

from .... import _checks
from ...._checks import Array
from ...._errors import warn
from ....records.even import on_even_clock
from ....records.record import Record, same_clock
from .forms import Samples


def samples(w: object, dt: float | None, t0: float) -> tuple[Array, Samples, tuple[str, ...]]:
    """The values, from the first to the last that was measured; their times; and their names."""
    dt = None if dt is None else _checks.number(dt, "dt", above=0)
    t0 = _checks.number(t0, "t0")
    if isinstance(w, Record):
        record = on_even_clock(w, "realize_impulse", dt)
        if dt is not None and not same_clock(dt, record.dt):
            raise ValueError(f"dt must be left out, or be the record's {record.dt:g}; got {dt:g}")
        if np.ptp(record.u, axis=0).any():
            warn(
                "the record's inputs vary, but realize_impulse takes its outputs for a free "
                "response. Pass Record(y, dt=...) if they are one, or else use fit_state_space"
            )
        values, names = record.y, record.output_names
        dt, t0 = record.dt, record.t0 + t0
    else:
        values, names = _channels(w), ()
    if dt is None:
        raise TypeError("realize_impulse needs dt, the sample time, unless w is a Record")
    measured = ~np.isnan(values)
    if (fewest := measured.sum(axis=0).min()) < 2:
        raise ValueError(f"w has too few values: each channel must hold at least 2; got {fewest}")
    first, last = np.flatnonzero(measured.any(axis=1))[[0, -1]]
    return values[first : last + 1], Samples(dt, t0 + dt * int(first)), names


def _channels(w: object) -> Array:
    if isinstance(w, (list, tuple)) and any(isinstance(each, Record) for each in w):
        raise TypeError(
            "w must be one Record, not a list. Responses that share their poles can be the "
            "columns of one array, padded with NaN"
        )
    array = _checks.real_array(w, "w", nan_ok=True)
    if not 1 <= array.ndim <= 3 or array.shape[2:] not in ((), (1,)) or 0 in array.shape[1:]:
        raise ValueError(
            f"w must have shape (T,) or (T, outputs), time first; got shape {array.shape}. "
            "For several inputs, use realize_markov"
        )
    if array.ndim > 1 and array.shape[1] > max(len(array), 1):
        raise ValueError(
            f"w must have time first; got shape {array.shape}. Transpose it, or pass a Record if "
            "it does have more channels than samples"
        )
    return array.reshape(len(array), *array.shape[1:2] or [1])


def one_channel(values: object, name: str) -> Array:
    """Shape (T,), from that or from one channel as the models give it: (T, 1) or (T, 1, 1)."""
    array = _checks.real_array(values, name)
    if not 1 <= array.ndim <= 3 or any(size != 1 for size in array.shape[1:]):
        raise ValueError(f"{name} must be one channel, with shape (T,); got shape {array.shape}")
    if len(array) < 2:
        raise ValueError(f"{name} has too few values: it must hold at least 2; got {len(array)}")
    return array.reshape(-1)
