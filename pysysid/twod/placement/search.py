"""What all placements share: the lists of poles, the attempts, and the verdict on each."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ... import _checks, _limits
from ..._checks import Array
from ..._errors import DesignError
from .. import torus
from ..roesser import Roesser
from ..stability import MARGIN
from . import blocks
from .decoupling import Split

_CONJUGATE_TOLERANCE = 1e-10
# Designs to try while none has an error this good on the unit torus.
_ATTEMPTS, _GOOD = 6, 1e-5

Design = TypeVar("Design")


class Law(NamedTuple):
    """next z = F z + H y + T B u, with the output N z + M y; `order` states come first."""

    order: int
    F: Array
    H: Array
    N: Array
    M: Array
    K: Array | None = None
    T: Array | None = None

    def in_plant_terms(self, split: Split, units: Array) -> "Law":
        """From the units and the order of a split. `units` are those of the law's output."""
        states, outputs = split.scaled.states, split.scaled.outputs
        z = np.roll(np.arange(len(self.F)), -self.order if split.dual else 0)
        x = np.roll(np.arange(len(states)), split.plant.n_v if split.dual else 0)
        F, H = self.F[np.ix_(z, z)], self.H[z] / outputs
        N, M = units[:, None] * self.N[:, z], units[:, None] * self.M / outputs
        K = None if self.K is None else (units[:, None] * self.K / states)[:, x]
        T = None if self.T is None else (self.T / states)[np.ix_(z, x)]
        return Law(len(F) - self.order if split.dual else self.order, F, H, N, M, K, T)


class Poles:
    """Named lists of poles, which alternate between the directions."""

    def __init__(self, **lists: Any) -> None:
        self.names = ", ".join(lists)
        self.lists = [_conjugate_pairs(values, name) for name, values in lists.items()]
        self.lengths = tuple(map(len, self.lists))
        self.h, self.v = (np.concatenate(self.lists[start::2]) for start in (0, 1))

    def miscounted(self, needs: list[Any], bound: str = "") -> DesignError:
        return DesignError(
            f"({self.names}) must have {bound}the lengths "
            f"{' or '.join(dict.fromkeys(map(str, needs)))} for this plant; got {self.lengths}",
            "pole_count",
        )

    def check(
        self, model: Roesser, terms: Array, split: Split, tolerance: float
    ) -> tuple[Roesser, float, float]:
        """Refuse a model that misses the poles. The sums in its A have terms of size `terms`.

        Returns it with the cancelled block at exactly zero, and its errors in the coefficients
        and on the torus.
        """
        A = model.A.copy()
        A[split.in_order(slice(model.n_h), slice(model.n_h, None))] = 0.0
        separable = Roesser(A, model.B, model.C, model.D, n_h=model.n_h)
        wanted = np.outer(_monic(self.h), _monic(self.v))
        found = (each.characteristic_polynomial() for each in (model, separable))
        error = max(blocks.mismatch(polynomial, wanted) for polynomial in found)
        if not error <= tolerance:
            raise DesignError(
                f"the design misses the poles: its characteristic polynomial has the relative "
                f"error {error:.3g}, above the tolerance {tolerance:g}. The plant is close "
                "to uncontrollable or unobservable, or its order is too high",
                "ill_conditioned",
            )
        on_torus = torus.pole_error(model, terms, self.h, self.v, 2 * MARGIN)
        stable = (abs(np.append(self.h, self.v)) < 1 - 2 * MARGIN).all()
        if on_torus > torus.LIMIT or (stable and not separable.is_stable()):
            raise DesignError(
                f"rounding makes the design miss the poles, and may make it unstable: on the "
                f"unit torus its characteristic polynomial has the relative error {on_torus:.3g}. "
                "Spread the poles out, or move them away from the unit circle",
                "ill_conditioned",
            )
        return separable, error, on_torus


def search(
    splits: list[Split],
    poles: Poles,
    design: Callable[..., Law],
    finish: Callable[[Split, Law], tuple[Design, float]],
) -> Design:
    """The best of a few attempts with each split. `finish` gives a law's error, or refuses it."""
    passed, refusals = [], []
    for attempt, split in itertools.product(range(_ATTEMPTS), splits):
        try:
            result, error = finish(split, _about_centres(design, split, poles, attempt))
        except DesignError as refusal:
            refusals.append(refusal)
            continue
        passed.append((error, result))
        if error <= _GOOD:
            break
    if not passed:
        raise refusals[-1]
    return min(passed, key=lambda entry: entry[0])[1]


def _about_centres(design: Callable[..., Law], split: Split, poles: Poles, attempt: int) -> Law:
    """One attempt. All but the first write polynomials about the mean of each direction's poles.

    There the coefficients hold a cluster of poles to full relative accuracy.
    """
    pairs = zip(poles.lists[::2], poles.lists[1::2], strict=True)
    roots = [values for pair in pairs for values in split.in_order(*pair)]
    groups = split.in_order(poles.h.real, poles.v.real)
    centres = [float(group.mean()) if attempt and group.size else 0.0 for group in groups]
    phis = [_monic(values - centres[k % 2]) for k, values in enumerate(roots)]
    law = design(split, centres, attempt, *phis)
    shifts = np.where(np.arange(len(law.F)) < law.order, *centres)
    return law._replace(F=law.F + np.diag(shifts))


def _monic(roots: NDArray[Any]) -> Array:
    return np.atleast_1d(np.poly(roots).real)


def _conjugate_pairs(poles: Any, name: str) -> NDArray[Any]:
    """A vector of poles that are the roots of a real polynomial."""
    if np.iscomplexobj(poles):
        roots = _checks.vector(np.real(poles), name) + 1j * _checks.vector(np.imag(poles), name)
    else:
        roots = _checks.vector(poles, name)
    _checks.integer(len(roots), f"the length of {name}", 0, _limits.POLES)
    phi, bound = np.atleast_1d(np.poly(roots)), np.atleast_1d(np.poly(-abs(roots)))
    if not np.isfinite(bound).all():
        raise ValueError(f"{name} is too large: its polynomial overflows")
    if (abs(phi.imag) > _CONJUGATE_TOLERANCE * bound).any():
        raise ValueError(f"{name} must list each complex pole with its conjugate; got {roots}")
    return roots
