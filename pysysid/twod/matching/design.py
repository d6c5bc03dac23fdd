"""Chooses a route and a direction, and checks each solution in its closed loop."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ... import _checks, _limits
from ..._base import Result
from ..._checks import Array
from ..._errors import DesignError, warn
from .. import torus
from ..base import Model, require_model
from ..connect import close_loop, loop_terms, side_by_side
from ..realization import without_idle_states
from ..roesser import Roesser
from ..transfer_function import TransferFunction
from . import approximate, exact
from .equations import Compensators

# Frequencies at which no designed pole or zero is likely to lie.
_ANGLES = np.array([-2.83, -1.97, -1.09, -0.37, -0.053, 0.011, 0.19, 0.71, 1.49, 2.41, 3.07])
_PROBES = _ANGLES, _ANGLES / np.sqrt(1.1)


@dataclass(frozen=True, eq=False, repr=False)
class Match(Result):
    """The law u = G v + K y, under which the plant behaves as the target, from `match_model`.

    Attributes
    ----------
    G, K : TransferFunction
        Proper functions of one variable: (q, r) and (q, p) for a plant with q inputs and p
        outputs and a target with r inputs.
    direction : "vertical" or "horizontal"
        Whether that variable is z2 or z1.
    closed_loop : Roesser
        From v to y, with the states of the plant and `controller`, and nothing cancelled.
    internally_stable : bool
        Whether that loop is stable. If not, some signal in it grows although y matches.
    residual : float
        The largest difference between the loop's frequency response and the target's, at 121
        points, relative to the target's largest. A stable loop is also within 1% of the
        target's peak at points that crowd around the slow poles of both.
    exact : bool
        True if rational arithmetic found the solution; False if it is a least-squares fit, as
        the result of a search among many solutions is.
    controller : Roesser
        From the channels [v, y] to u: G and K side by side, unless `joint` let them share states.

    Examples
    --------
    Static gains double this plant's gain and move its pole from 0.5 to 0.25:

    >>> plant = ps.twod.TransferFunction([[0, 1]], [[1, -0.5]])
    >>> target = ps.twod.TransferFunction([[0, 2]], [[1, -0.25]])
    >>> match = ps.twod.match_model(plant, target)
    >>> print(match.G.num, match.K.num, match.direction, match.exact)
    [[2.]] [[-0.25]] vertical True
    >>> print(match.closed_loop.impulse((1, 4)).round(3))
    [[0.    2.    0.5   0.125]]
    """

    G: TransferFunction
    K: TransferFunction
    direction: str
    closed_loop: Roesser
    internally_stable: bool
    residual: float
    exact: bool
    controller: Roesser | None = None


def match_model(
    plant: Model,
    target: Model,
    *,
    direction: str = "auto",
    method: str = "auto",
    max_degree: int | None = None,
    tolerance: float = 1e-9,
    joint: bool = False,
) -> Match:
    """Compensators G and K in one direction for which (I - H K)^-1 H G is the target.

    H is the plant, under the law u = G v + K y. Where there are many solutions, they are searched
    for a stable loop. If none is found, an unstable one is returned with a warning.

    Parameters
    ----------
    plant, target : two-dimensional models with the same number of outputs
    direction : "auto", "vertical" or "horizontal"
        "auto" tries functions of z2, then of z1 unless it has an internally stable solution.
    method : "auto", "exact" or "approximate"
        "exact" reads each number as its decimal, or as a simple ratio such as 1/3, and needs
        SymPy. "approximate" fits by least squares. "auto" is exact unless some number looks
        rounded, being no such ratio and having over 14 digits.
    max_degree : int, optional
        Of the common denominator of G and K; 0 asks for static gains. The approximate route
        stops at 16 by default.
    tolerance : float
        The relative residual to which the approximate route must solve its equations. On either
        route the closed loop's ``.residual`` is at most 1000 times this.
    joint : bool
        Whether G and K may share their states, which many unstable plants need. Then build
        ``.controller``: it holds a shared unstable pole inside the loop, where G on its own
        would diverge.

    Returns
    -------
    Match

    Raises
    ------
    DesignError
        With the reason "inconsistent", "improper", "ill_posed", "degree" or "ill_conditioned".

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 5. https://hdl.handle.net/20.500.14094/D2001333

    Examples
    --------
    >>> plant = ps.twod.TransferFunction([[0, 0], [0, 1]], [[1, -0.5], [-0.25, 0.5]])
    >>> target = ps.twod.TransferFunction([[0, 0], [0, 2]], [[1, -0.5], [-0.25, 0.125]])
    >>> match = ps.twod.match_model(plant, target)
    >>> print(match.G.num, match.K.num, match.internally_stable)
    [[2.]] [[0.375]] True
    >>> np.allclose(match.closed_loop.impulse((8, 8)), target.impulse((8, 8)))
    True
    """
    plant, target = given_models(plant, target)
    _checks.choice(direction, "direction", ("auto", "vertical", "horizontal"))
    _checks.choice(method, "method", ("auto", "exact", "approximate"))
    if max_degree is not None:
        max_degree = _checks.integer(max_degree, "max_degree", 0, _limits.MATCH_DEGREE)
    tolerance = _checks.number(tolerance, "tolerance", above=0)
    joint = _checks.flag(joint, "joint")
    if method == "auto":
        method = "approximate" if _looks_rounded(plant) or _looks_rounded(target) else "exact"

    search = _DegreeSearch(method == "exact", max_degree, tolerance, joint)
    matches, failures = [], {}
    for way in ("vertical", "horizontal") if direction == "auto" else (direction,):
        try:
            matches.append(search.run(plant, target, way))
        except DesignError as error:
            failures[way] = error
        else:
            if matches[-1].internally_stable:
                return matches[-1]
    if matches:
        warn_if_unstable(matches[0], joint)
        return matches[0]
    details = " ".join(f"With {way} compensators, {error}." for way, error in failures.items())
    reason = next(iter(failures.values())).reason
    if search.exact and reason == "inconsistent":
        details += " If the data are rounded, pass method='approximate' and a tolerance."
    raise DesignError(f"the {method} method finds no match. {details}", reason)


def given_models(
    plant: object, target: object
) -> tuple[Roesser | TransferFunction, Roesser | TransferFunction]:
    first, second = _natural(plant, "plant"), _natural(target, "target")
    if first.n_outputs != second.n_outputs:
        raise ValueError(
            f"target must have {first.n_outputs} outputs, as the plant has; got {second.n_outputs}"
        )
    return first, second


def warn_if_unstable(match: Match, joint: bool) -> None:
    if not match.internally_stable:
        warn(
            "the matched loop is not internally stable: y follows the target on paper, but some "
            "signal in the loop grows. See closed_loop.stability()"
            + ("" if joint else ". With joint=True, G and K may share an unstable pole")
        )


def swapped(match: Match) -> Match:
    """From a vertical match of the swapped models."""
    parts = {k: getattr(match, k).swap() for k in ("G", "K", "closed_loop", "controller")}
    return replace(match, direction="horizontal", **parts)


def _natural(model: object, name: str) -> Roesser | TransferFunction:
    """The form in which the user's own numbers appear."""
    model = require_model(model, name)
    return model if isinstance(model, TransferFunction) else model.to_roesser()


def _looks_rounded(model: Roesser | TransferFunction) -> bool:
    arrays = (model._system,) if isinstance(model, Roesser) else (model.num, model.den)
    return not all(exact.is_short(value) for array in arrays for value in array.flat)


@dataclass(frozen=True)
class _DegreeSearch:
    exact: bool
    max_degree: int | None
    tolerance: float
    joint: bool

    def run(
        self, plant: Roesser | TransferFunction, target: Roesser | TransferFunction, way: str
    ) -> Match:
        """The first internally stable solution in this direction, or else the first of all."""
        if way == "horizontal":
            return swapped(self.run(plant.swap(), target.swap(), "vertical"))
        candidates = self._candidates(plant, target)
        return first_stable(plant, target, candidates, self.joint, self.tolerance)

    def _candidates(
        self, plant: Roesser | TransferFunction, target: Model
    ) -> Iterator[tuple[Compensators, bool]]:
        """The simplest solutions and then the searched ones, each with whether it is exact."""
        options = self.max_degree, self.tolerance
        if self.exact:
            yield from ((each, True) for each in exact.candidates(plant, target, self.max_degree))
        else:
            yield from ((each, False) for each in approximate.candidates(plant, target, *options))
        searched = approximate.searched(plant, _realized(plant), target, *options)
        yield from ((each, False) for each in searched)


def first_stable(
    plant: Roesser | TransferFunction,
    target: Model,
    candidates: Iterable[tuple[Compensators, bool]],
    joint: bool,
    tolerance: float,
) -> Match:
    """The first vertical candidate whose loop matches and is stable, or else that matches."""
    realized = _realized(plant)
    wanted = target.frequency_response(*_PROBES)
    unstable, misses = [], []
    for (G, K, both), is_exact in candidates:
        if not _well_posed(realized.D @ K._num[0, 0] / K.den[0, 0], tolerance):
            continue
        apart = side_by_side(_realized(G), _realized(K))
        for controller in _realizations(apart, both) if joint else [apart]:
            loop = close_loop(realized, controller)
            found = loop.frequency_response(*_PROBES)
            residual = float(abs(found - wanted).max() / (abs(wanted).max() or 1.0))
            if residual <= 1e3 * tolerance:
                stable = loop.is_stable()
                match = Match(G, K, "vertical", loop, stable, residual, is_exact, controller)
                if not stable:
                    unstable.append(match)
                    continue
                residual = _near_poles(realized, controller, apart, target)
                if residual <= max(torus.LIMIT, 1e3 * tolerance):
                    return match
            misses.append(residual)
            break
    if unstable:
        return unstable[0]
    if not misses:
        raise DesignError("the loop is ill-posed: I - D K(infinity) is singular", "ill_posed")
    raise DesignError(
        f"the closed loop misses the target by the relative residual {min(misses):.3g}",
        "ill_conditioned",
    )


def _realizations(apart: Roesser, both: TransferFunction) -> Iterator[Roesser]:
    """G and K side by side, and then with their states shared, if that lowers the order."""
    yield apart
    if len((shared := _realized(both)).A) < len(apart.A):
        yield shared


def _near_poles(plant: Roesser, controller: Roesser, apart: Roesser, target: Model) -> float:
    """The error of a stable loop where slow poles show, which fixed frequencies pass by.

    It covers the loop's response, that with G and K `apart`, and what rounding can do to its poles.
    """
    loop = close_loop(plant, controller)
    angles = torus.probes_for(loop, target.to_roesser())
    wanted = target.frequency_response(*angles)
    found = (close_loop(plant, each).frequency_response(*angles) for each in {controller, apart})
    miss = max(abs(response - wanted).max() for response in found) / (abs(wanted).max() or 1.0)
    return max(float(miss), torus.product_error(loop, loop_terms(plant, controller), [loop], 1.0))


def _realized(model: Roesser | TransferFunction) -> Roesser:
    """A transfer matrix repeats its denominator for each channel; those copies are not modes."""
    if isinstance(model, TransferFunction) and model.num.ndim == 4:
        return without_idle_states(model.to_roesser())
    return model.to_roesser()


def _well_posed(loop_gain: Array, tolerance: float) -> bool:
    return bool(abs(np.linalg.eigvals(loop_gain) - 1).min() > min(1e3 * tolerance, 1e-3))
