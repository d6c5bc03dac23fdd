"""Models from SciPy and python-control."""

import sys
from typing import Any

import numpy as np
import scipy

from .. import _checks
from .linear import LinearModel
from .sections import from_roots, from_sections
from .state_space import StateSpace
from .transfer_function import TransferFunction


def as_model(obj: Any, *, dt: float | None = None) -> LinearModel:
    """Convert a linear system of ``scipy.signal`` or python-control.

    A state-space system gives a `StateSpace`. Polynomials, or zeros and poles, give a
    `TransferFunction`; with several channels, a `StateSpace` that has separate states for each
    pair of channels. Zeros and poles that polynomials cannot hold to 0.1% give a `StateSpace` of
    second-order sections. An array (k, 6) of such sections, SciPy's "sos", counts as its zeros and
    poles, and needs `dt`. A linear model of this library is returned as it is.

    `dt` is for a system that leaves its sample time open. Without it, ``dt=True`` is taken as 1,
    as those libraries do when they simulate, and python-control's ``dt=None`` as continuous.

    Examples
    --------
    >>> import scipy.signal
    >>> model = ps.as_model(scipy.signal.lti([2], [1, 3, 2]))
    >>> print(type(model).__name__, model.den, model.dt)
    TransferFunction [1. 3. 2.] 0.0
    >>> sections = scipy.signal.butter(4, 0.2, output="sos")
    >>> print(ps.as_model(sections, dt=0.01).dc_gain().round(3))
    [[1.]]
    """
    if isinstance(obj, LinearModel):
        _sample_time(obj.dt, dt)
        return obj
    if isinstance(obj, np.ndarray) and obj.shape[1:] == (6,):
        if dt is None:
            raise ValueError("second-order sections need dt: their sample time, or 0 if analog")
        return from_sections(_checks.real_array(obj, "obj"), _sample_time(None, dt))
    # An object of either library means that the library is loaded already.
    signal, control = sys.modules.get("scipy.signal"), sys.modules.get("control")
    if signal and isinstance(obj, (signal.lti, signal.dlti)):
        dt = _sample_time(obj.dt or (True if isinstance(obj, signal.dlti) else 0.0), dt)
        if isinstance(obj, signal.StateSpace):
            return StateSpace(obj.A, obj.B, obj.C, obj.D, dt=dt)
        if isinstance(obj, signal.ZerosPolesGain):
            zeros = np.atleast_2d(obj.zeros)
            rows = zip(zeros, np.broadcast_to(np.ravel(obj.gain), len(zeros)), strict=True)
            return _from_channels([[from_roots(row, obj.poles, gain, dt)] for row, gain in rows])
        num, den = np.atleast_2d(obj.num), obj.den
        return _from_channels([[TransferFunction(row, den, dt=dt)] for row in num])
    if _is_a(obj, control, "StateSpace"):
        return StateSpace(obj.A, obj.B, obj.C, obj.D, dt=_sample_time(obj.dt, dt))
    if _is_a(obj, control, "TransferFunction"):
        dt = _sample_time(obj.dt, dt)
        return _from_channels(
            [
                [TransferFunction(num, den, dt=dt) for num, den in zip(*row, strict=True)]
                for row in zip(obj.num, obj.den, strict=True)
            ]
        )
    raise TypeError(
        "obj must be a state-space, transfer-function or zero-pole-gain system of scipy.signal "
        f"or python-control, or an array (k, 6) of sections; got {type(obj).__name__}"
    )


def _is_a(obj: Any, module: Any, name: str) -> bool:
    """`module` may be absent, or be a user's own that happens to be called "control"."""
    return isinstance(obj, getattr(module, name, ()))


def _sample_time(own: float | None, given: float | None) -> float:
    if given is None:
        return float(own or 0.0)
    given = _checks.number(given, "dt", minimum=0, above=0 if own is True else None)
    if own is not None and own is not True and own != given:
        raise ValueError(f"dt must be None, since the system has its own, {own:g}; got {given:g}")
    return given


def _from_channels(grid: list[list[LinearModel]]) -> LinearModel:
    """One model from a model for each output (row) and input (column)."""
    p, m = len(grid), len(grid[0])
    if p == m == 1:
        return grid[0][0]
    parts = [channel.to_state_space() for row in grid for channel in row]
    A, B, C, D = (
        scipy.linalg.block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD"
    )
    fan_out, add_up = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
    return StateSpace(A, B @ fan_out, add_up @ C, add_up @ D @ fan_out, dt=parts[0].dt)
