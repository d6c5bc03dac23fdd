"""Feedback that places poles: from the state, through an observer, or by a compensator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ..._errors import DesignError
from ..base import Model, require_model
from ..connect import feed_back, with_state_feedback, with_state_output
from ..roesser import Roesser
from . import blocks
from .decoupling import Split, refusal, split_both_ways
from .observer import observer_law
from .search import Law, Poles, search


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
    """A feedback that places the poles, or that stabilises. Feedback is positive.

    With q inputs, p outputs and r controller states, horizontal ones first::

        next z = F z + H y + G u        u = N z + M y + v

    For a state feedback, x stands in place of y in this law, r is 0 and M is K.

    Attributes
    ----------
    controller : Roesser
        From y to u, for v = 0.
    closed_loop : Roesser
        From v to y. Each direction lists the plant's states, then the controller's. With
        placed poles it is separable: the block that the design cancels is set to exactly zero.
    error : float
        The largest error in a coefficient of the loop's characteristic polynomial, relative to
        the largest coefficient, with or without that rounding to zero.
    variant : "primal", "dual" or "lmi"
        The last is from `stabilize`, whose polynomial is that of A + B K times that of F.
    F, H, G, N, M : (r, r), (r, p), (r, q), (q, r), (q, p)
        G is zero for a compensator.
    K, T : (q, n), (r, n), or None for a compensator
        z tends to T x, and u to K x + v.
    torus_error : float
        The largest relative error in that polynomial's value on the unit torus, for the loop
        that these matrices close around the plant, with nothing set to zero and with the most
        that rounding can add. It is at most 0.01, so stable poles give a stable loop. Unstable
        poles are judged on a circle around them.

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> design = ps.twod.place_compensator(plant, [0.5], [0.2, 0.3, 0.4])
    >>> print(design.controller.n_h, design.controller.n_v, design.F.shape)
    0 1 (1, 1)
    >>> print(design.closed_loop.is_stable(), design.error < 1e-9)
    True True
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


def place_state_feedback(
    plant: Model, poles_h: ArrayLike, poles_v: ArrayLike, *, tolerance: float = 1e-6
) -> Placement:
    """A state feedback u = K x + v that gives A + B K these poles in each direction.

    Parameters
    ----------
    plant : a two-dimensional model
        The states are those of ``plant.to_roesser()``. C and D may be anything.
    poles_h, poles_v : (n_h,), (n_v,)
        Complex ones come in conjugate pairs, and any may be repeated.
    tolerance : float
        The largest acceptable ``.error``.

    Returns
    -------
    Placement

    Raises
    ------
    DesignError
        If the method does not apply or the loop misses the poles.

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 3. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> design = ps.twod.place_state_feedback(plant, [0.5], [0.6, 0.7])
    >>> print(design.K.shape, plant.is_stable(), design.closed_loop.is_stable())
    (2, 3) False True
    >>> print(*(np.sort(poles.real).round(3) for poles in design.closed_loop.poles))
    [0.5] [0.6 0.7]
    """
    plant = require_model(plant, "plant").to_roesser()
    _checks.integer(len(plant.A), "the number of the plant's states", 1)
    poles = Poles(poles_h=poles_h, poles_v=poles_v)
    design = _place(with_state_output(plant), poles, "state", _state_feedback, tolerance)
    seen = with_state_feedback(plant, design.M)
    loop = Roesser(design.closed_loop.A, seen.B, seen.C, seen.D, n_h=plant.n_h)
    return replace(design, closed_loop=loop, K=design.M)


def place_compensator(
    plant: Model, poles_h: ArrayLike, poles_v: ArrayLike, *, tolerance: float = 1e-6
) -> Placement:
    """A dynamic output feedback that gives the loop these poles in each direction.

    Parameters
    ----------
    plant : a two-dimensional model with D = 0
    poles_h, poles_v : vectors
        The poles of plant and compensator together; ``design_orders(plant).compensator`` says
        how few will do, and each further one adds a state to the compensator. Complex ones come
        in conjugate pairs, and any may be repeated.
    tolerance : float
        The largest acceptable ``.error``.

    Returns
    -------
    Placement

    Raises
    ------
    DesignError
        If the method does not apply or the loop misses the poles.

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 4. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> ps.twod.design_orders(plant).compensator
    (1, 3)
    >>> design = ps.twod.place_compensator(plant, [0.5], [0.2, 0.3, 0.4])
    >>> print(*(np.sort(poles.real).round(3) for poles in design.closed_loop.poles))
    [0.5] [0.2 0.3 0.4]
    """
    poles = Poles(poles_h=poles_h, poles_v=poles_v)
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

    Returns
    -------
    Placement

    Raises
    ------
    DesignError
        If the method does not apply or the loop misses the poles.

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 3. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> ps.twod.design_orders(plant).observer
    (1, 2, 0, 1)
    >>> design = ps.twod.place_observer(plant, [0.5], [0.6, 0.7], [], [0.3])
    >>> print(*(np.sort(poles.real).round(3) for poles in design.closed_loop.poles))
    [0.5] [0.3 0.6 0.7]
    """
    poles = Poles(
        poles_h=poles_h,
        poles_v=poles_v,
        observer_poles_h=observer_poles_h,
        observer_poles_v=observer_poles_v,
    )
    return _place(plant, poles, "observer", _observer, tolerance)


def _place(
    plant: Model, poles: Poles, kind: str, design: Callable[..., Law], tolerance: float
) -> Placement:
    """Design with each variant that takes this many poles, until a loop passes its check."""
    model = require_model(plant, "plant").to_roesser()
    tolerance = _checks.number(tolerance, "tolerance", above=0)
    splits = split_both_ways(model)
    # With every state measured, the least compensator has no states.
    field = "compensator" if kind == "state" else kind
    needs = {split: getattr(split.variant, field) for split in splits if split.variant.applies}
    if not needs:
        raise DesignError(*refusal("pole placement", *splits))
    fitting = [split for split, need in needs.items() if need == poles.lengths]
    if kind == "compensator" and not fitting:
        fitting = [
            split for split, need in needs.items() if np.all(np.less_equal(need, poles.lengths))
        ]
    if not fitting:
        raise poles.miscounted(list(needs.values()), "at least " * (kind == "compensator"))

    def finish(split: Split, law: Law) -> tuple[Placement, float]:
        n_h, F, H, N, M, K, T = law.in_plant_terms(split, split.scaled.inputs)
        G = np.zeros_like(N.T) if T is None else T @ model.B
        controller, loop, terms = feed_back(model, F, H, G, N, M, n_h=n_h)
        loop, error, on_torus = poles.check(loop, terms, split, tolerance)
        variant = "dual" if split.dual else "primal"
        return Placement(controller, loop, error, variant, F, H, G, N, M, K, T, on_torus), on_torus

    return search(fitting, poles, design, finish)


def _compensator(
    split: Split, centres: list[float], seed: int, phi_first: Array, phi_second: Array
) -> Law:
    F1, H1, N1, M1 = blocks.compensator(split.first.shifted(centres[0]), phi_first, seed)
    F2, H2, N2, M2 = blocks.compensator(split.second.shifted(centres[1]), phi_second, seed)
    Pa, Pb, Qa, Qb = split.Pa, split.Pb, split.Qa, split.Qb
    H, N = np.vstack([H1 @ Qa, H2 @ Qb]), np.hstack([Pa @ N1, Pb @ N2])
    M = split.Ms + Pa @ M1 @ Qa + Pb @ M2 @ Qb
    return Law(len(F1), scipy.linalg.block_diag(F1, F2), H, N, M)


def _observer(split: Split, centres: list[float], seed: int, *polynomials: Array) -> Law:
    phi_first, phi_second, f_first, f_second = polynomials
    first, second = split.first.shifted(centres[0]), split.second.shifted(centres[1])
    K1 = blocks.state_feedback(first.A, first.B, phi_first, seed)
    T1 = blocks.reduced_observer(first, f_first, seed)
    K2, T2, F22, N2 = blocks.functional_observer(second, phi_second, f_second, seed)
    K = split.Ms @ split.scaled.C + np.hstack([split.Pa @ K1, split.Pb @ K2])
    return observer_law(split, centres, K, T1, T2, F22, split.Pb @ N2)


def _state_feedback(split: Split, centres: list[float], seed: int, *polynomials: Array) -> Law:
    """The case in which y gives every state, so that the observer has none."""
    return _observer(split, centres, seed, *polynomials, np.ones(1), np.ones(1))
