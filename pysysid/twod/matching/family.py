"""All matching compensators of one degree (Corollary 5.2), for a choice of the user's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._base import Result
from ..._checks import Array
from ..base import Model
from ..roesser import Roesser
from ..transfer_function import TransferFunction
from . import approximate
from .design import Match, first_stable, given_models, swapped, warn_if_unstable


@dataclass(frozen=True, eq=False, repr=False)
class MatchFamily(Result):
    """The compensators of one degree that match a target, from `match_family`.

    For any weights c::

        [G K] = (num[0] + c[0] num[1] + c[1] num[2] + ...) / (den[0] + c[0] den[1] + ...)

    Attributes
    ----------
    num, den : (n_free + 1, degree + 1, q, r + p), (n_free + 1, degree + 1)
        The second axis ascends in the delay. Every denominator of the family starts with 1.
    direction : "vertical" or "horizontal"
        Whether that delay is 1 / z2 or 1 / z1.

    Examples
    --------
    Choose the member whose denominator is 1 - 0.1 / z2:

    >>> plant = ps.twod.TransferFunction([[0, 1]], [[1, -0.5]])
    >>> target = ps.twod.TransferFunction([[0, 1]], [[1, -0.25]])
    >>> family = ps.twod.match_family(plant, target, degree=1)
    >>> weights = np.linalg.lstsq(family.den[1:, 1:].T, -0.1 - family.den[0, 1:])[0]
    >>> match = family.match(weights)
    >>> print(match.K.den.round(3), match.internally_stable)
    [[ 1.  -0.1]] True
    """

    num: Array
    den: Array
    direction: str
    _plant: Roesser | TransferFunction
    _target: Roesser | TransferFunction
    _tolerance: float

    @property
    def n_free(self) -> int:
        """The number of weights; 0 if there is only one solution."""
        return len(self.den) - 1

    def match(self, weights: ArrayLike, *, joint: bool = False) -> Match:
        """The member with these (n_free,) weights, checked as `match_model` checks its own.

        It warns if the loop is unstable, and raises `DesignError` if it is ill-posed or misses
        the target. `joint` lets G and K share their states.
        """
        c = np.append(1.0, _checks.vector(weights, "weights", self.n_free))
        joint = _checks.flag(joint, "joint")
        both = TransferFunction(np.tensordot(c, self.num, 1)[None], [c @ self.den])
        member = approximate.separated(both, self._target.n_inputs, self._tolerance)
        match = first_stable(self._plant, self._target, [(member, False)], joint, self._tolerance)
        warn_if_unstable(match, joint)
        return match if self.direction == "vertical" else swapped(match)


def match_family(
    plant: Model,
    target: Model,
    degree: int,
    *,
    direction: str = "vertical",
    tolerance: float = 1e-9,
) -> MatchFamily:
    """All G and K, over a common denominator of this degree, that match the plant to the target.

    Parameters
    ----------
    plant, target : two-dimensional models with the same number of outputs
    degree : int
        At most 16. The family includes the solutions of lower degree.
    direction : "vertical" or "horizontal"
        Whether G and K are functions of z2 or of z1.
    tolerance : float
        The relative residual to which least squares must solve the equations.

    Returns
    -------
    MatchFamily

    Raises
    ------
    DesignError
        With the reason "inconsistent" or "degree".

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 5. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    Static gains match in one way only, and a higher degree leaves a choice:

    >>> plant = ps.twod.TransferFunction([[0, 1]], [[1, -0.5]])
    >>> target = ps.twod.TransferFunction([[0, 1]], [[1, -0.25]])
    >>> [ps.twod.match_family(plant, target, degree).n_free for degree in (0, 1)]
    [0, 2]
    """
    plant, target = given_models(plant, target)
    degree = _checks.integer(degree, "degree", 0, approximate.DEFAULT_MAX_DEGREE)
    _checks.choice(direction, "direction", ("vertical", "horizontal"))
    tolerance = _checks.number(tolerance, "tolerance", above=0)
    if direction == "horizontal":
        plant, target = plant.swap(), target.swap()
    num, den = approximate.family(plant, target, degree, tolerance)
    return MatchFamily(num, den, direction, plant, target, tolerance)
