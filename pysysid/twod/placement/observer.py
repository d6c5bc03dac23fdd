"""Observers: of the state, of a given K x, and the part of `place_observer` that is one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ..._errors import DesignError
from .. import torus
from ..base import Model, require_model
from ..roesser import Roesser
from ..scaling import equilibrate, power_of_two
from ..stability import MARGIN
from . import blocks
from .decoupling import Split, refusal, split_for_observer
from .search import Law, Poles, search


@dataclass(frozen=True, eq=False, repr=False)
class Observer(Result):
    """An estimate of K x, from `design_observer`.

    For a plant with n states, q inputs and p outputs::

        next z = F z + H (y - D u) + G u        estimate = N z + M (y - D u)

    Attributes
    ----------
    model : Roesser
        From the channels [u, y] to the estimate. It is separable, and its r states are z.
    error : float
        The largest error in a coefficient of its characteristic polynomial, relative to the
        largest coefficient.
    variant : "primal" or "dual"
    F, H, G, N, M : (r, r), (r, p), (r, q), (k, r), (k, p)
    K, T : (k, n), (r, n)
        z tends to T x, and the estimate to K x.
    torus_error : float
        The largest relative error on the unit torus, with the most that rounding can add, in that
        polynomial or in the response of the estimate to x. It is at most 0.01.

    Examples
    --------
    From rest, the observer gives the states that the outputs do not show:

    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> observer = ps.twod.design_observer(plant, [], [0.3])
    >>> u = np.random.default_rng(0).standard_normal((8, 8, 2))
    >>> estimate = observer.model.simulate(np.dstack([u, plant.simulate(u)]))
    >>> np.allclose(estimate, ps.twod.Roesser(A, B, np.eye(3), n_h=1).simulate(u))
    True
    """

    model: Roesser
    error: float
    variant: str
    F: Array
    H: Array
    G: Array
    N: Array
    M: Array
    K: Array
    T: Array
    torus_error: float

    def __repr__(self) -> str:
        return f"Observer(model={self.model!r}, error={self.error:.3g}, variant={self.variant!r})"


def design_observer(
    plant: Model,
    poles_h: ArrayLike,
    poles_v: ArrayLike,
    *,
    K: ArrayLike | None = None,
    tolerance: float = 1e-6,
) -> Observer:
    """An observer of the state, or of K x, whose error has these poles in each direction.

    Parameters
    ----------
    plant : a two-dimensional model
        The states are those of ``plant.to_roesser()``.
    poles_h, poles_v : vectors, which may be empty
        ``design_orders(plant).state_observer`` says how many serve for any K. If K needs only one
        combination of the unmeasured states of the second direction, as a single row does, that
        direction may have one fewer than its observability index instead.
    K : (k, n), optional
        The identity by default.
    tolerance : float
        The largest acceptable ``.error``.

    Returns
    -------
    Observer

    Raises
    ------
    DesignError
        If the method does not apply or the observer misses the poles.

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 3. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> A, B = [[0.6, 0.5, 0], [0, 1, 0.3], [0.2, -0.3, 1]], [[1, 0], [0, 0], [0, 1]]
    >>> plant = ps.twod.Roesser(A, B, C=np.eye(2, 3), n_h=1)
    >>> ps.twod.design_orders(plant).state_observer
    (0, 1)
    >>> observer = ps.twod.design_observer(plant, [], [0.3])
    >>> print(observer.F.round(3), observer.model.n_inputs, observer.model.n_outputs)
    [[0.3]] 4 3
    """
    model = require_model(plant, "plant").to_roesser()
    n = len(model.A)
    wanted = np.eye(n) if K is None else _checks.matrix(K, "K", None, n)
    if not wanted.size:
        raise ValueError(f"there is nothing to estimate: K has the shape {wanted.shape}")
    tolerance = _checks.number(tolerance, "tolerance", above=0)
    poles = Poles(poles_h=poles_h, poles_v=poles_v)
    splits = split_for_observer(model)
    if not any(split.variant.applies for split in splits):
        raise DesignError(*refusal("an observer", *splits))

    rows = {split: _Rows(split, wanted) for split in splits if split.variant.applies}
    fitting = [split for split in rows if poles.lengths in rows[split].orders]
    if not fitting:
        raise poles.miscounted([need for each in rows.values() for need in each.orders])

    def design(split: Split, centres: list[float], seed: int, f1: Array, f2: Array) -> Law:
        T1 = blocks.reduced_observer(split.first.shifted(centres[0]), f1, seed)
        T2, F22, N2 = rows[split].observe(split.second.shifted(centres[1]), f2, seed)
        return observer_law(split, centres, rows[split].K, T1, T2, F22, N2)

    def finish(split: Split, law: Law) -> tuple[Observer, float]:
        law = law.in_plant_terms(split, rows[split].units)
        observer = _assemble(model, wanted, split, law, poles, tolerance)
        return observer, observer.torus_error

    return search(fitting, poles, design, finish)


def observer_law(
    split: Split, centres: list[float], K: Array, T1: Array, T2: Array, F22: Array, N2: Array
) -> Law:
    """Solve T A = F T + H C and K = N T + M C, given the columns for the second direction."""
    A, _, C = split.scaled[:3]
    A = A - np.diag(np.repeat(centres, [split.plant.n_h, split.plant.n_v]))
    T, order = scipy.linalg.block_diag(T1, T2), len(T1)
    known = np.vstack([np.zeros((order, len(T2))), F22, N2])
    rest = np.vstack([T @ A, K]) - known @ T[order:]
    found = blocks.solve(np.vstack([T[:order], C]).T, rest.T).T
    F, N = np.split(np.hstack([found[:, :order], known]), [len(T)])
    H, M = np.split(found[:, order:], [len(T)])
    return Law(order, F, H, N, M, K, T)


class _Rows:
    """K in the units and the order of a split, and the orders of the observers that supply it."""

    def __init__(self, split: Split, K: Array) -> None:
        n, second = split.plant.n_h, split.second
        K = np.roll(K, -split.plant.n_v if split.dual else 0, axis=1) * split.scaled.states
        self.units = power_of_two(abs(K).max(axis=1))
        self.K = K / self.units[:, None]
        self._K2, V = self.K[:, n:], second.unmeasured()
        U, sigma, Vt = np.linalg.svd(self._K2 @ V, full_matrices=False)
        self.orders = [split.state_observer()]
        if len(sigma) and (sigma[1:] <= blocks.RANK_TOLERANCE).all():
            self._row, self._weights = V @ Vt[0], U[:, :1] * sigma[0]
            index = second.dual().reach()[1]
            self.orders.append(split.in_order(split.first.unmeasured().shape[1], index - 1))

    def observe(self, block: blocks.Block, f: Array, seed: int) -> tuple[Array, Array, Array]:
        """(T, F, N) for the second direction, with the characteristic polynomial f."""
        order = len(f) - 1
        if order < block.unmeasured().shape[1]:
            T, F, last = blocks.observer_of_row(block.A, block.C, self._row, f)
            return T, F, self._weights * last
        T = blocks.reduced_observer(block, f, seed)
        found = blocks.solve(np.vstack([T, block.C]).T, np.vstack([T @ block.A, self._K2]).T).T
        return T, found[:order, :order], found[order:, :order]


def _assemble(
    plant: Roesser, K: Array, split: Split, law: Law, poles: Poles, tolerance: float
) -> Observer:
    """The observer as it will run beside the plant, if it passes its checks."""
    n_h, F, H, N, M, _, T = law
    assert T is not None
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    model = Roesser(F, np.hstack([T @ B - H @ D, H]), N, np.hstack([-M @ D, M]), n_h=n_h)
    model, error, on_torus = poles.check(model, abs(F), split, tolerance)

    # What is left of the two identities drives the estimate's error from x.
    units = equilibrate(A, B, C).states
    left = Roesser(F, (F @ T + H @ C - T @ A) * units, N, (N @ T + M @ C - K) * units, n_h=n_h)
    terms = abs(F) @ abs(T) + abs(H) @ abs(C) + abs(T) @ abs(A), abs(N) @ abs(T) + abs(M) @ abs(C)
    peaks = torus.peaks(left, terms[0] * units, terms[1] * units, poles.h, poles.v, 2 * MARGIN)
    sizes = abs(K * units).max(axis=1)
    bias = float((peaks / np.where(sizes > 0, sizes, np.inf)).max())
    if not bias <= torus.LIMIT:
        raise DesignError(
            f"rounding makes the estimate miss K x, by the relative error {bias:.3g} on the unit "
            "torus. Spread the poles out, or move them away from the unit circle",
            "ill_conditioned",
        )
    variant = "dual" if split.dual else "primal"
    return Observer(model, error, variant, F, H, T @ B, N, M, K.copy(), T, max(on_torus, bias))
