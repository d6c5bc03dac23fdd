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
    """T_t + velocity T_s = alpha T + beta U, as in a heat exchanger; the output is T.

    The scheme is implicit, upwind and of first order. It is stable for any steps if alpha < 0.
    In ``simulate(U, xh0, xv0)``, `xh0` (J,) is the inlet T(0, t) and `xv0` (I,) the profile
    T(s, 0). ``U[i, j]`` acts on the cell from i to i + 1.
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
    """T_st = alpha1 T_t + alpha2 T_s + alpha0 T + beta U; the output is T.

    The scheme is explicit and of first order; check ``is_stable()``. In
    ``simulate(U, xh0, xv0)``, `xh0` (J,) is T(0, t) and `xv0` (I,) is T(s, 0).
    """
    alpha0, beta = _checks.number(alpha0, "alpha0"), _checks.number(beta, "beta")
    alpha1, alpha2 = _checks.number(alpha1, "alpha1"), _checks.number(alpha2, "alpha2")
    ds, dt = _steps(ds, dt)
    A0 = alpha0 * ds * dt - alpha1 * ds - alpha2 * dt - 1
    return FornasiniMarchesini1(A0, 1 + alpha2 * dt, 1 + alpha1 * ds, beta * ds * dt, 1.0)


def heat(
    alpha: float, beta: float, ds: float, dt: float, *, cells: int, theta: float = 0.5
) -> HeatScheme:
    """T_t = alpha T_ss + beta U on a rod of `cells` cells, with given temperatures at both ends.

    `theta` weights the new time level: 0 is explicit, 1/2 is Crank-Nicolson, of second order,
    and 1 is fully implicit. From 1/2 up any steps are stable; an unstable choice warns.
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
