"""The two designs: a functional observer, and a dynamic compensator."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ..._errors import DesignError
from .. import torus
from ..base import Model, require_model
from ..connect import assemble
from ..roesser import Roesser
from ..stability import MARGIN
from . import blocks
from .decoupling import Split, split_both_ways, summarize

_CONJUGATE_TOLERANCE = 1e-10
# Designs to try while none has an error this good on the unit torus.
_ATTEMPTS, _GOOD = 6, 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
    """An output feedback that places the poles of both directions. Feedback is positive.

    With q inputs, p outputs and r controller states, horizontal ones first::

        next z = F z + H y + G u        u = N z + M y + v

    Attributes
    ----------
    controller : Roesser
        From y to u, for v = 0.
    closed_loop : Roesser
        From v to y. Each direction lists the plant's states, then the controller's. It is
        separable: the block that the design cancels is set to exactly zero.
    error : float
        The largest error in a coefficient of the loop's characteristic polynomial, relative to
        the largest coefficient, with or without that rounding to zero.
    variant : "primal" or "dual"
    F, H, G, N, M : (r, r), (r, p), (r, q), (q, r), (q, p)
        G is zero for a compensator.
    K, T : (q, n), (r, n), or None for a compensator
        z tends to T x, and u to K x + v.
    torus_error : float
        The largest relative error in that polynomial's value on the unit torus, for the loop
        that these matrices close around the plant, with nothing set to zero and with the most
        that rounding can add. It is at most 0.01, so stable poles give a stable loop. Unstable
        poles are judged on a circle around them.
    """

    controller: Roesser
    closed_loop: Roesser
    error: float
    variant: str
    F: Array
    H: Array
    G: Array
    N: Array
    M: Array
    K: Array | None = None
    T: Array | None = None
    torus_error: float | None = None

    def __repr__(self) -> str:
        return (
            f"Placement(controller={self.controller!r}, closed_loop={self.closed_loop!r}, "
            f"error={self.error:.3g}, variant={self.variant!r})"
        )


class _Law(NamedTuple):
    """A control law in the units and the order of a `Split`; `order` states come first."""

    order: int
    F: Array
    H: Array
    N: Array
    M: Array
    K: Array | None = None
    T: Array | None = None


def place_compensator(
    plant: Model, poles_h: ArrayLike, poles_v: ArrayLike, *, tolerance: float = 1e-6
) -> Placement:
    """A dynamic output feedback that gives the loop these poles in each direction.

    Parameters
    ----------
    plant : a two-dimensional model with D = 0
    poles_h, poles_v : vectors
        The poles of plant and compensator together; ``design_orders(plant).compensator`` says
        how many. Complex ones come in conjugate pairs, and any may be repeated.
    tolerance : float
        The largest acceptable ``.error``.

    Raises `DesignError` if the method does not apply or the loop misses the poles.
    """
    poles = {"poles_h": poles_h, "poles_v": poles_v}
    return _place(plant, poles, "compensator", _compensator, tolerance)


def place_observer(
    plant: Model,
    poles_h: ArrayLike,
    poles_v: ArrayLike,
    observer_poles_h: ArrayLike,
    observer_poles_v: ArrayLike,
    *,
    tolerance: float = 1e-6,
) -> Placement:
    """A state feedback u = K x + v with these poles, and an observer that supplies K x from y.

    Parameters
    ----------
    plant : a two-dimensional model with D = 0
    poles_h, poles_v : (n_h,), (n_v,)
        The poles of A + B K. Complex ones come in conjugate pairs, and any may be repeated.
    observer_poles_h, observer_poles_v : vectors, which may be empty
        ``design_orders(plant).observer`` gives the lengths of all four.
    tolerance : float
        The largest acceptable ``.error``.

    Raises `DesignError` if the method does not apply or the loop misses the poles.
    """
    poles = {"poles_h": poles_h, "poles_v": poles_v}
    poles |= {"observer_poles_h": observer_poles_h, "observer_poles_v": observer_poles_v}
    return _place(plant, poles, "observer", _observer, tolerance)


def _place(
    plant: Model, poles: dict[str, Any], kind: str, design: Callable[..., _Law], tolerance: float
) -> Placement:
    """Design with each variant that takes this many poles, until a loop passes its check."""
    plant = require_model(plant, "plant").to_roesser()
    tolerance = _checks.number(tolerance, "tolerance", above=0)
    roots = [_conjugate_pairs(values, name) for name, values in poles.items()]
    stable = bool((abs(np.concatenate(roots)) < 1 - 2 * MARGIN).all())
    splits = split_both_ways(plant)
    orders = summarize(*splits)
    if not orders:
        raise DesignError(str(orders.message), str(orders.reason))

    given = tuple(map(len, roots))
    needs = {split: getattr(split.variant, kind) for split in splits if split.variant.applies}
    failure = DesignError(
        f"({', '.join(poles)}) must have the lengths "
        f"{' or '.join(dict.fromkeys(map(str, needs.values())))} for this plant; got {given}",
        "pole_count",
    )
    # The lists alternate between the directions.
    wanted = [np.concatenate(roots[start::2]) for start in (0, 1)]
    fitting = [split for split, need in needs.items() if need == given]
    passed = []
    for attempt, split in itertools.product(range(_ATTEMPTS), fitting):
        ordered = [r for k in range(0, len(roots), 2) for r in split.in_order(*roots[k : k + 2])]
        try:
            law = _design_about_centres(design, split, ordered, attempt)
            placement, error = _close(plant, split, law, *wanted)
            _verify(placement, error, stable, tolerance)
        except DesignError as refusal:
            failure = refusal
            continue
        passed.append((error, placement))
        if error <= _GOOD:
            break
    if not passed:
        raise failure
    return min(passed, key=lambda entry: entry[0])[1]


def _design_about_centres(
    design: Callable[..., _Law], split: Split, roots: list[NDArray[Any]], attempt: int
) -> _Law:
    """One attempt. All but the first write polynomials about the mean of each direction's poles.

    There the coefficients hold a cluster of poles to full relative accuracy.
    """
    groups = (np.concatenate(roots[start::2]).real for start in (0, 1))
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
    phi, bound = np.atleast_1d(np.poly(roots)), np.atleast_1d(np.poly(-abs(roots)))
    if not np.isfinite(bound).all():
        raise ValueError(f"{name} is too large: its polynomial overflows")
    if (abs(phi.imag) > _CONJUGATE_TOLERANCE * bound).any():
        raise ValueError(f"{name} must list each complex pole with its conjugate; got {roots}")
    return roots


def _compensator(
    split: Split, centres: list[float], seed: int, phi_first: Array, phi_second: Array
) -> _Law:
    F1, H1, N1, M1 = blocks.compensator(split.first.shifted(centres[0]), phi_first, seed)
    F2, H2, N2, M2 = blocks.compensator(split.second.shifted(centres[1]), phi_second, seed)
    Pa, Pb, Qa, Qb = split.Pa, split.Pb, split.Qa, split.Qb
    H, N = np.vstack([H1 @ Qa, H2 @ Qb]), np.hstack([Pa @ N1, Pb @ N2])
    M = split.Ms + Pa @ M1 @ Qa + Pb @ M2 @ Qb
    return _Law(len(F1), scipy.linalg.block_diag(F1, F2), H, N, M)


def _observer(split: Split, centres: list[float], seed: int, *polynomials: Array) -> _Law:
    phi_first, phi_second, f_first, f_second = polynomials
    first, second = split.first.shifted(centres[0]), split.second.shifted(centres[1])
    A, _, C = split.scaled[:3]
    A = A - np.diag(np.repeat(centres, [len(first.A), len(second.A)]))
    K1 = blocks.state_feedback(first.A, first.B, phi_first, seed)
    T1 = blocks.reduced_observer(first, f_first, seed)
    K2, T2, F22, N2 = blocks.functional_observer(second, phi_second, f_second, seed)
    K = split.Ms @ C + np.hstack([split.Pa @ K1, split.Pb @ K2])
    T, order = scipy.linalg.block_diag(T1, T2), len(T1)

    # T A = F T + H C and K = N T + M C, where the columns for the second direction are known.
    known = np.vstack([np.zeros((order, len(T2))), F22, split.Pb @ N2])
    rest = np.vstack([T @ A, K]) - known @ T[order:]
    found = blocks.solve(np.vstack([T[:order], C]).T, rest.T).T
    F, N = np.split(np.hstack([found[:, :order], known]), [len(T)])
    H, M = np.split(found[:, order:], [len(T)])
    return _Law(order, F, H, N, M, K, T)


def _close(
    plant: Roesser, split: Split, law: _Law, poles_h: NDArray[Any], poles_v: NDArray[Any]
) -> tuple[Placement, float]:
    """Bring the law back to the plant's units and order, and close the loop around the plant."""
    states, inputs, outputs = split.scaled.states, split.scaled.inputs, split.scaled.outputs
    z = np.roll(np.arange(len(law.F)), -law.order if split.dual else 0)
    x = np.roll(np.arange(len(plant.A)), plant.n_h if split.dual else 0)
    F, H = law.F[np.ix_(z, z)], law.H[z] / outputs
    N, M = inputs[:, None] * law.N[:, z], inputs[:, None] * law.M / outputs
    K = None if law.K is None else (inputs[:, None] * law.K / states)[:, x]
    T = None if law.T is None else (law.T / states)[np.ix_(z, x)]
    A, B, C = plant.A, plant.B, plant.C
    G = np.zeros_like(N.T) if T is None else T @ B

    n_h = len(F) - law.order if split.dual else law.order
    controller = Roesser(F + G @ N, H + G @ M, N, M, n_h=n_h)
    seen = np.hstack([C, np.zeros_like(H.T)])
    loop, terms = (
        assemble(_loop_matrix(*parts), np.vstack([B, G]), seen, plant.D, plant, controller)
        for parts in ((A, B, C, F, H, G, N, M), map(abs, (A, B, C, F, H, G, N, M)))
    )
    wanted = np.outer(_monic(poles_h), _monic(poles_v))
    error = blocks.mismatch(loop.characteristic_polynomial(), wanted)
    on_torus = torus.pole_error(loop, terms.A, poles_h, poles_v, 2 * MARGIN)

    separable = loop.A.copy()
    separable[split.in_order(slice(loop.n_h), slice(loop.n_h, None))] = 0.0
    loop = Roesser(separable, loop.B, loop.C, n_h=loop.n_h)
    error = max(error, blocks.mismatch(loop.characteristic_polynomial(), wanted))
    variant = "dual" if split.dual else "primal"
    return Placement(controller, loop, error, variant, F, H, G, N, M, K, T, on_torus), on_torus


def _loop_matrix(*matrices: Array) -> Array:
    A, B, C, F, H, G, N, M = matrices
    return np.block([[A + B @ M @ C, B @ N], [(H + G @ M) @ C, F + G @ N]])


def _verify(placement: Placement, torus_error: float, stable: bool, tolerance: float) -> None:
    if not placement.error <= tolerance:
        raise DesignError(
            f"the closed loop misses the poles: its characteristic polynomial has the relative "
            f"error {placement.error:.3g}, above the tolerance {tolerance:g}. The plant is close "
            "to uncontrollable or unobservable, or its order is too high",
            "ill_conditioned",
        )
    if torus_error > torus.LIMIT or (stable and not placement.closed_loop.is_stable()):
        raise DesignError(
            f"rounding makes the closed loop miss the poles, and may make it unstable: on the "
            f"unit torus its characteristic polynomial has the relative error {torus_error:.3g}. "
            "Spread the poles out, or move them away from the unit circle",
            "ill_conditioned",
        )
