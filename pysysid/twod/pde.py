"""Difference schemes for three partial differential equations.

The solution is T(s, t), and the grid point (i, j) stands for s = i ds, t = j dt.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import NumericalError, warn
from ..models.state_space import StateSpace
from .base import require_grid
from .fornasini import FornasiniMarchesini1, FornasiniMarchesini2

__all__ = ["darboux", "heat", "transport"]


def transport(
    alpha: float, beta: float, ds: float, dt: float, *, velocity: float = 1.0
) -> FornasiniMarchesini2:
    """Discretise ``T_t + velocity T_s = alpha T + beta U``, as in a heat exchanger.

    The output is T, and the point (i, j) stands for s = i ds, t = j dt.

    The scheme is implicit, upwind and of first order. It is stable for any steps if alpha < 0.
    In ``simulate(U, xh0, xv0)``, `xh0` (J,) is the inlet T(0, t) and `xv0` (I,) the profile
    T(s, 0). ``U[i, j]`` acts on the cell from i to i + 1.

    Returns
    -------
    FornasiniMarchesini2

    Examples
    --------
    Water enters a pipe at 20 degrees, and steam at 100 heats it along the way:

    >>> pipe = ps.twod.pde.transport(-0.5, 0.5, ds=0.05, dt=0.1)
    >>> T = pipe.simulate(np.full((41, 100), 100.0), np.full(100, 20.0), np.full(41, 20.0))
    >>> print(T[::10, -1].round(1))
    [20.  37.5 51.2 61.9 70.2]
    """
    alpha, beta = _checks.number(alpha, "alpha"), _checks.number(beta, "beta")
    ds, dt = _steps(ds, dt)
    travel = _checks.number(velocity, "velocity", minimum=0) * dt
    c = ds + travel - alpha * ds * dt
    if c <= 0:
        raise ValueError(
            f"alpha must be less than 1 / dt + velocity / ds = {(ds + travel) / (ds * dt):g}; "
            f"got {alpha:g}. Take smaller steps"
        )
    return FornasiniMarchesini2(ds / c, travel / c, 0.0, beta * ds * dt / c, 1.0)


def darboux(
    alpha0: float, alpha1: float, alpha2: float, beta: float, ds: float, dt: float
) -> FornasiniMarchesini1:
    """Discretise ``T_st = alpha1 T_t + alpha2 T_s + alpha0 T + beta U``; the output is T.

    The point (i, j) stands for s = i ds, t = j dt. The scheme is explicit and of first order; check
    ``is_stable()``. In ``simulate(U, xh0, xv0)``, `xh0` (J,) is T(0, t) and `xv0` (I,) is T(s, 0).

    Returns
    -------
    FornasiniMarchesini1

    Examples
    --------
    With ``T_st = 1`` and zero edges, the solution is s t:

    >>> model = ps.twod.pde.darboux(0, 0, 0, 1, ds=0.5, dt=1)
    >>> print(model.simulate(np.ones((3, 4))))
    [[0.  0.  0.  0. ]
     [0.  0.5 1.  1.5]
     [0.  1.  2.  3. ]]
    """
    alpha0, beta = _checks.number(alpha0, "alpha0"), _checks.number(beta, "beta")
    alpha1, alpha2 = _checks.number(alpha1, "alpha1"), _checks.number(alpha2, "alpha2")
    ds, dt = _steps(ds, dt)
    A0 = alpha0 * ds * dt - alpha1 * ds - alpha2 * dt - 1
    return FornasiniMarchesini1(A0, 1 + alpha2 * dt, 1 + alpha1 * ds, beta * ds * dt, 1.0)


def heat(
    alpha: float, beta: float, ds: float, dt: float, *, cells: int, theta: float = 0.5
) -> HeatScheme:
    """Discretise ``T_t = alpha T_ss + beta U`` on a rod with given temperatures at both ends.

    The rod has `cells` cells of length `ds`, and `dt` is the time step.

    `theta` weights the new time level: 0 is explicit, 1/2 is Crank-Nicolson, of second order,
    and 1 is fully implicit. From 1/2 up any steps are stable; an unstable choice warns.

    Returns
    -------
    HeatScheme

    Examples
    --------
    A half sine on a rod of length 1 decays as exp(-pi**2 t):

    >>> rod = ps.twod.pde.heat(1.0, 0.0, ds=0.025, dt=0.0025, cells=40)
    >>> T = rod.simulate(np.sin(np.pi * np.linspace(0, 1, 41)), steps=40)
    >>> print(f"{T[20, -1]:.3f} {np.exp(-0.1 * np.pi**2):.3f}")
    0.373 0.373
    """
    scheme = HeatScheme(alpha, beta, ds, dt, cells=cells, theta=theta)
    if not scheme.is_stable():
        warn(
            f"the scheme is unstable at alpha dt / ds**2 = {scheme.ratio:.4g}: keep that at most "
            f"{0.5 / (1 - 2 * scheme.theta):.4g}, or take theta >= 0.5"
        )
    return scheme


def _steps(ds: float, dt: float) -> tuple[float, float]:
    return _checks.number(ds, "ds", above=0), _checks.number(dt, "dt", above=0)


class HeatScheme(Immutable, Stored):
    """The theta scheme for heat flow in a rod, as `pde.heat` makes it from the same arguments.

    Heat flows both ways along s, so this is no recursion over a quarter plane. Each time step
    is one pass along the rod, and the whole rod is the state of a one-dimensional system.

    Examples
    --------
    A cold rod whose left end is held at 100 settles to a straight line:

    >>> rod = ps.twod.pde.heat(1.0, 0.0, ds=0.25, dt=0.02, cells=4)
    >>> print(rod.simulate(0.0, steps=200, left=100.0)[:, -1].round(1))
    [100.  75.  50.  25.   0.]
    >>> print(f"{rod.ratio:.2f}", rod.is_stable(), rod.to_state_space().n_states)
    0.32 True 3
    """

    alpha: float
    beta: float
    ds: float
    dt: float
    cells: int
    theta: float
    _field_names = ("alpha", "beta", "ds", "dt", "cells", "theta")

    def __init__(
        self, alpha: float, beta: float, ds: float, dt: float, *, cells: int, theta: float = 0.5
    ) -> None:
        ds, dt = _steps(ds, dt)
        self._set(alpha=_checks.number(alpha, "alpha", above=0), beta=_checks.number(beta, "beta"))
        self._set(ds=ds, dt=dt, cells=_checks.integer(cells, "cells", 2, _limits.SAMPLES))
        self._set(theta=_checks.number(theta, "theta", minimum=0))
        if self.theta > 1:
            raise ValueError(f"theta must be at most 1; got {self.theta:g}")

    @property
    def ratio(self) -> float:
        """alpha dt / ds**2."""
        return self.alpha * self.dt / self.ds**2

    def is_stable(self) -> bool:
        """Whether every mode of the scheme decays."""
        fastest = 4 * np.cos(np.pi / (2 * self.cells)) ** 2
        return bool((1 - 2 * self.theta) * self.ratio * fastest < 2)

    def simulate(
        self,
        initial: ArrayLike,
        steps: int,
        *,
        left: ArrayLike = 0.0,
        right: ArrayLike = 0.0,
        u: ArrayLike = 0.0,
    ) -> Array:
        """The temperatures T[i, j], of shape (cells + 1, steps + 1).

        Parameters
        ----------
        initial : scalar or (cells + 1,)
            T(s, 0). Its two end values give way to `left` and `right`.
        steps : int
        left, right : scalars or (steps + 1,)
            The temperatures of the ends.
        u : scalar or (cells + 1, steps + 1)
            The source U.
        """
        shape = self.cells + 1, _checks.integer(steps, "steps") + 1
        require_grid("cells and steps", *shape)
        T = np.empty(shape, order="F")
        T[:, 0] = _field(initial, "initial", shape[:1])
        T[0], T[-1] = _field(left, "left", shape[1:]), _field(right, "right", shape[1:])
        source, r, theta = _field(u, "u", shape)[1:-1], self.ratio, self.theta

        bands = np.outer([-theta * r, 1 + 2 * theta * r], np.ones(self.cells - 1))
        factor = scipy.linalg.cholesky_banded(bands)
        with np.errstate(over="ignore", invalid="ignore"):
            for j in range(steps):
                known = T[1:-1, j] + (1 - theta) * r * np.diff(T[:, j], 2)
                known += self.beta * self.dt * (source[:, j : j + 2] @ [1 - theta, theta])
                known[0] += theta * r * T[0, j + 1]
                known[-1] += theta * r * T[-1, j + 1]
                T[1:-1, j + 1] = scipy.linalg.lapack.dpbtrs(factor, known)[0]
                if not np.isfinite(T[:, j + 1]).all():
                    raise NumericalError(f"the temperatures overflow at step {j + 1}", j + 1)
        return T

    def to_state_space(self) -> StateSpace:
        """The scheme as a model in time, for filters and one-dimensional design.

        The inputs are (left, right, U), with U the same along the rod, and the outputs are the
        cells - 1 inner temperatures. The state is those temperatures less ``D @ u``.
        """
        _checks.integer(self.cells, "cells, for a state space,", 2, _limits.GRID_STATES)
        n, r, theta = self.cells - 1, self.ratio, self.theta
        I = np.eye(n)
        curvature = np.eye(n, k=1) - 2 * I + np.eye(n, k=-1)
        forcing = np.column_stack([r * I[0], r * I[-1], np.full(n, self.beta * self.dt)])
        implicit = I - theta * r * curvature
        A = np.linalg.solve(implicit, I + (1 - theta) * r * curvature)
        G = np.linalg.solve(implicit, forcing)
        return StateSpace(A, theta * A @ G + (1 - theta) * G, I, theta * G, dt=self.dt)

    def __repr__(self) -> str:
        body = ", ".join(f"{name}={value:g}" for name, value in self._to_fields().items())
        return f"HeatScheme({body})"


def _field(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = _checks.real_array(value, name)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} must be a scalar or have shape {shape}; got shape {array.shape}")
    return np.broadcast_to(array, shape)
