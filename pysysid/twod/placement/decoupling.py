"""Splits a plant into two one-dimensional problems, or says why it does not split.

A static gain cancels A12. The inputs that do not touch xh then serve the vertical direction and
the outputs that do not show xv the horizontal one, so the loop stays block triangular. The dual
variant does the same with the directions swapped.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import Result
from ..._checks import Array
from ..base import Model, require_model
from ..roesser import Roesser
from ..scaling import equilibrate
from .blocks import RANK_TOLERANCE, Block

Indices = tuple[int | None, int | None]


@dataclass(frozen=True, eq=False, repr=False)
class Variant(Result):
    """The conditions for pole placement in one variant, primal or dual.

    The primal variant cancels A12 by static feedback, and the dual one A21. `Orders` holds both.

    Attributes
    ----------
    applies : bool
    reason, message : str or None
        The first condition that fails, as a code ("feedthrough", "coupled", "uncontrollable" or
        "unobservable"), and all that fail in words, with their residuals or ranks.
    residual : float
        The norm of what static feedback cannot cancel of A12 (primal) or A21 (dual).
    static_gain : (q, p)
        The least gain that cancels the rest.
    indices_h, indices_v : pairs, or None if the directions stay coupled
        The controllability and observability index of each direction; None where it lacks the
        property.
    compensator : (int, int) or None
        The least lengths of `poles_h` and `poles_v` for `place_compensator`.
    observer : (int, int, int, int) or None
        The lengths of the four lists for `place_observer`, in the order of its arguments.

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> orders = ps.twod.design_orders(plant)
    >>> print(orders.primal.applies, orders.primal.indices_v, orders.primal.compensator)
    True (2, 2) (1, 3)
    >>> print(orders.primal.static_gain[0, 1].round(3))  # cancels the 0.5 in A12
    -0.5
    """

    applies: bool
    reason: str | None
    message: str | None
    residual: float
    static_gain: Array
    indices_h: Indices | None = None
    indices_v: Indices | None = None
    compensator: tuple[int, ...] | None = None
    observer: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Orders(Result):
    """How many poles each design needs, from `design_orders`. It is true when the designs apply.

    Attributes
    ----------
    applies : bool
    compensator, observer : tuple of int, or None
        As in the first variant that applies; None if neither does.
    reason, message : str or None
        Why neither does: the primal variant's code, and both variants' failures in words.
    primal, dual : Variant
        The details. Where both apply, the designs accept the numbers of either.
    state_observer : (int, int) or None
        The lengths of the lists for `design_observer`, which needs less of the plant than the
        other designs do; None if it does not apply.

    Examples
    --------
    A coupled plant with one input and one output allows no pole placement:

    >>> plant = ps.twod.Roesser([[0.5, 0.4], [0.3, 0.4]], B=[1, 0], C=[1, 0], n_h=1)
    >>> orders = ps.twod.design_orders(plant)
    >>> print(bool(orders), orders.reason, orders.compensator)
    False coupled None
    """

    applies: bool
    compensator: tuple[int, ...] | None
    observer: tuple[int, ...] | None
    reason: str | None
    message: str | None
    primal: Variant
    dual: Variant
    state_observer: tuple[int, ...] | None = None

    def __bool__(self) -> bool:
        return self.applies

    def __repr__(self) -> str:
        if self.applies:
            return f"Orders(compensator={self.compensator}, observer={self.observer})"
        return f"Orders(applies=False, message={self.message!r})"


def design_orders(plant: Model) -> Orders:
    """How many poles the compensator and the observers need, or why they do not apply.

    The conditions are sufficient, not necessary. A plant with states in both directions needs
    at least two inputs and two outputs to meet them.

    Returns
    -------
    Orders

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapters 3 and 4. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> ps.twod.design_orders(plant)
    Orders(compensator=(1, 3), observer=(1, 2, 0, 1))
    """
    model = require_model(plant, "plant").to_roesser()
    splits = split_both_ways(model)
    primal, dual = (split.variant for split in splits)
    watched = split_for_observer(model) if len(model.A) else ()
    alone = next((split.state_observer() for split in watched if split.variant.applies), None)
    for each in (primal, dual):
        if each.applies:
            return Orders(True, each.compensator, each.observer, None, None, primal, dual, alone)
    message, reason = refusal("pole placement", *splits)
    return Orders(False, None, None, reason, message, primal, dual, alone)


def split_both_ways(plant: Roesser, means: str = "static feedback") -> tuple[Split, Split]:
    return Split(plant, False, means), Split(plant, True, means)


def split_for_observer(plant: Roesser) -> tuple[Split, Split]:
    """An observer may feed y into each of its states, as if the plant had B = I."""
    driven = Roesser(plant.A, np.eye(len(plant.A)), plant.C, n_h=plant.n_h)
    return split_both_ways(driven, "output injection")


def refusal(design: str, first: Split, second: Split) -> tuple[str, str]:
    """The message and the reason, when neither variant applies."""
    primal, dual, plant = first.variant, second.variant, first.plant
    message = f"{design} does not apply. Primal: {primal.message}. Dual: {dual.message}"
    if primal.reason == "feedthrough":
        message = f"{design} does not apply: {primal.message}"
    elif min(plant.D.shape) == 1 and min(plant.n_h, plant.n_v) > 0:
        message += f". Each direction needs an {'input' if plant.n_inputs == 1 else 'output'}"
        message += " of its own"
    message += ". twod.stabilize needs none of this, but does not choose the poles"
    return message, str(primal.reason)


class Split:
    """One variant, in equilibrated units, with the direction that is freed of the other first.

    u = Pa u_first + Pb u_second; the outputs of the two blocks are Qa y and Qb y.
    """

    def __init__(self, plant: Roesser, dual: bool, means: str) -> None:
        self.dual, self._means = dual, means
        self.plant = plant = plant.swap() if dual else plant
        self.scaled = equilibrate(plant.A, plant.B, plant.C)
        (A, B, C), n = self.scaled[:3], plant.n_h

        self.Pa, self.Pb = _row_space_and_kernel(B[:n])
        self.Qb, self.Qa = (basis.T for basis in _row_space_and_kernel(C[:, n:].T))
        self.Ms, left_over = self._cancel(A, B, C)
        closed = A + B @ self.Ms @ C
        # What cancels exactly must not come back as rank once a block is scaled by its own size.
        closed[abs(closed) <= RANK_TOLERANCE * 1e-4 * abs(B) @ abs(self.Ms) @ abs(C)] = 0.0
        self.first = Block(closed[:n, :n], B[:n] @ self.Pa, self.Qa @ C[:, :n])
        self.second = Block(closed[n:, n:], B[n:] @ self.Pb, self.Qb @ C[:, n:])
        self.variant = self._examine(left_over <= RANK_TOLERANCE * np.linalg.norm(A[:n, n:]))

    def in_order(self, first: object, second: object) -> tuple:
        """A (horizontal, vertical) pair as (first, second), or the other way round."""
        return (second, first) if self.dual else (first, second)

    def state_observer(self) -> tuple[int, ...]:
        """The order of an observer of all the states that y does not give."""
        return self.in_order(*(block.unmeasured().shape[1] for block in (self.first, self.second)))

    def _cancel(self, A: Array, B: Array, C: Array) -> tuple[Array, float]:
        """The least M that brings A12 + B1 M C2 closest to zero, and the norm that remains."""
        n = self.plant.n_h
        B1, A12, C2 = B[:n], A[:n, n:], C[:, n:]
        M = -_pseudoinverse(B1, self.Pa.shape[1]) @ A12 @ _pseudoinverse(C2, len(self.Qb))
        return M, float(np.linalg.norm(A12 + B1 @ M @ C2))

    def _examine(self, decoupled: bool) -> Variant:
        plant = self.plant
        gain, residual = self._cancel(plant.A, plant.B, plant.C)
        if plant.D.any():
            message = f"the plant must have D = 0; its norm is {np.linalg.norm(plant.D):.3g}"
            return Variant(False, "feedthrough", message, residual, gain)
        if not decoupled:
            coupling = "A21" if self.dual else "A12"
            message = f"{self._means} cannot cancel {coupling} (residual {residual:.3g})"
            return Variant(False, "coupled", message, residual, gain)

        faults = []
        indices: list[Any] = []
        names = self.in_order("horizontal", "vertical")
        for name, block in zip(names, (self.first, self.second), strict=True):
            size, found = len(block.A), []
            for code, system in (("uncontrollable", block), ("unobservable", block.dual())):
                rank, index = system.reach()
                found.append(index if rank == size else None)
                if rank < size:
                    faults.append((code, f"the {name} block is {code} (rank {rank} of {size})"))
            indices.append(found)
        along_h, along_v = self.in_order(*map(tuple, indices))
        if faults:
            message = "; ".join(text for _, text in faults)
            return Variant(False, faults[0][0], message, residual, gain, along_h, along_v)

        sizes = plant.n_h, plant.n_v
        totals = [size + max(min(pair) - 1, 0) for size, pair in zip(sizes, indices, strict=True)]
        unseen = self.first.unmeasured().shape[1]
        observer = self.in_order(*sizes) + self.in_order(unseen, max(indices[1][1] - 1, 0))
        compensator = self.in_order(*totals)
        return Variant(True, None, None, residual, gain, along_h, along_v, compensator, observer)


def _row_space_and_kernel(M: Array) -> tuple[Array, Array]:
    """Orthonormal columns for each."""
    _, sigma, Vt = np.linalg.svd(M)
    rank = np.sum(sigma > RANK_TOLERANCE)
    return Vt[:rank].T, Vt[rank:].T


def _pseudoinverse(M: Array, rank: int) -> Array:
    U, sigma, Vt = np.linalg.svd(M, full_matrices=False)
    rank = min(rank, int(np.count_nonzero(sigma)))
    return Vt[:rank].T / sigma[:rank] @ U[:, :rank].T
