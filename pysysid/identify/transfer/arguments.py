"""The checks of `fit_transfer_function`'s arguments, most of which may differ between inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _checks, _limits
from ..._checks import Array
from ...models.responses import whole_samples
from ...records.record import Record
from ..estimation.excitation import tied_inputs
from .data import Data
from .orders import Wanted
from .problem import Noise


def for_each_input(value: Any, name: str, count: int) -> list[Any]:
    """One value for all, or a sequence with one for each."""
    if isinstance(value, (str, bytes)) or not np.iterable(value):
        return [value] * count
    if not isinstance(value, (Sequence, np.ndarray)) or len(value) != count:
        raise ValueError(
            f"{name} must be one value, or a list with one for each of the {count} input(s); "
            f"got {value!r}"
        )
    return list(value)


def checked_orders(n_poles: int, n_zeros: int | None) -> tuple[int, int]:
    """Both orders, where `n_zeros` defaults to one less than `n_poles`."""
    n_poles = _checks.integer(n_poles, "n_poles", 1, _limits.POLES)
    n_zeros = n_poles - 1 if n_zeros is None else _checks.integer(n_zeros, "n_zeros")
    if n_zeros > n_poles:
        raise ValueError(f"n_zeros must be at most n_poles, {n_poles}; got {n_zeros}")
    return n_poles, n_zeros


def checked_path(
    dt: float, data: Data, n_poles: Any, n_zeros: Any, delay: Any, integrator: Any
) -> Wanted:
    """What the arguments ask of one input, whose data are in units of `dt`."""
    if n_poles is not None:
        n_poles, n_zeros = checked_orders(n_poles, n_zeros)
    elif n_zeros is not None:
        n_zeros = _checks.integer(n_zeros, "n_zeros", 0, _limits.POLES)
    if isinstance(integrator, (bool, np.bool_)):
        integrator = int(integrator)
    if integrator is not None:
        integrator = _checks.integer(integrator, "integrator", 0, _limits.POLES)
        if n_poles and integrator > n_poles:
            raise ValueError(
                f"n_poles counts the integrators, so it must be at least {integrator}; "
                f"got {n_poles}"
            )
    return Wanted(n_poles, n_zeros, _delay_in_samples(delay, dt, data), integrator)


def _delay_in_samples(delay: float | str, dt: float, data: Data) -> float | None:
    if isinstance(delay, str):
        _checks.choice(delay, "delay", ["auto"])
        return None
    time = _checks.number(delay, "delay", minimum=0)
    if time >= (data.length - 1) * dt:
        raise ValueError(
            f"delay must be shorter than the record, {(data.length - 1) * dt:g}; got {time:g}"
        )
    count, rest = whole_samples(np.array(time), dt)
    if rest and not data.continuous:
        raise ValueError(
            f"delay is in time units and, for a discrete model, must be a multiple of dt={dt:g}; "
            f"got {time:g}"
        )
    return float(count + rest)


def checked_noise(noise: Any) -> Noise:
    if noise is None or (isinstance(noise, str) and noise == "auto"):
        return None if noise is None else "auto"
    if isinstance(noise, str) or not np.iterable(noise) or len(orders := list(noise)) != 2:
        raise ValueError(f"noise must be the two orders (nc, nd), or 'auto'; got {noise!r}")
    nc, nd = (_checks.integer(n, "each order in noise", 0, _limits.POLES) for n in orders)
    return nc, nd


def checked_levels(records: list[Record], u_before: Any) -> Array:
    """Each experiment's inputs before its first sample, shape (n_experiments, n_inputs)."""
    if u_before is None:
        return np.array([record.u[0] for record in records])
    levels, shape = _checks.real_array(u_before, "u_before"), (len(records), records[0].n_inputs)
    if levels.ndim == 1 and shape[1] == 1:
        return _checks.vector(levels, "u_before", len(records))[:, None]
    if levels.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"u_before must be a number, or have shape {shape[1:]} or {shape}: one value for each "
            f"input, or a row of them for each experiment; got shape {levels.shape}"
        )
    return np.full(shape, levels)


def require_distinct_inputs(records: list[Record], wanted: Sequence[Wanted]) -> None:
    """Refuse inputs that move together, unless their given delays set them apart."""
    tied = tied_inputs(records)
    delays = {wanted[j].delay for j in tied}
    if None in delays or len(delays) < len(tied):
        listed = " and ".join(repr(records[0].input_names[j]) for j in tied)
        raise ValueError(
            f"poor excitation: inputs {listed} move together, so their effects cannot be told "
            "apart. Leave one out, or add an experiment in which they move separately"
        )
