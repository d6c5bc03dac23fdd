"""Names for the parts of the C filter's state vector, as they are saved.

csrc/src/kalman/kalman_state.c gives their order, and kalman_internal.h their meaning.
"""

from typing import Any

import numpy as np

from ..._base import pack, unpack
from ..._checks import Array
from ...models.state_space import StateSpace


def _shapes(model: StateSpace) -> dict[str, tuple[int, ...]]:
    n, p = model.n_states, model.n_outputs
    scalars = ("step", "interval", "deviance", "determinant", "corrected", "pending")
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(scalars, ())
    shapes |= {"variance_floor": (n,), "last_usage": (p,), "last_reading": (p,)}
    belief: dict[str, tuple[int, ...]] = dict.fromkeys(("factored", "n_diffuse", "idle_steps"), ())
    belief |= {"x": (n,), "P": (n, n), "U": (n, n), "d": (n,), "diffuse": (n, n)}
    for stage in ("prior", "posterior"):
        shapes |= {f"{stage}_{name}": shape for name, shape in belief.items()}
    return shapes


def to_fields(state: Array, model: StateSpace) -> dict[str, Any]:
    """The parts by name, leaving out those that are all zero."""
    parts = unpack(state, _shapes(model)).items()
    return {name: a if a.ndim else float(a) for name, a in parts if a.view(np.uint64).any()}


def from_fields(fields: dict[str, Any], model: StateSpace) -> Array:
    """The inverse of `to_fields`."""
    shapes = _shapes(model)
    if not isinstance(fields, dict) or not fields.keys() <= shapes.keys():
        raise ValueError(f"state must be a mapping with keys from {list(shapes)}")
    state = pack({name: np.zeros(shape) for name, shape in shapes.items()} | fields, shapes)
    if (fields.get("interval", 0.0) < 0) != (model.dt > 0):
        raise ValueError("interval must be negative for a discrete model, and only for one")
    return state
