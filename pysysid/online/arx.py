"""ARX and ARMAX models, one sample at a time."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import warn
from .._native.online import MAX_DELAY, MAX_PARAMETERS, ARXCore
from ..identify.arx import ARXStructure, Orders, input_problem
from ..models.state_space import StateSpace
from ..records.record import Record
from .base import (
    Estimator,
    History,
    at_most,
    checked_forgetting,
    regression_layout,
    warn_if_undetermined,
)

# A first run of this many samples for each coefficient is long enough to judge its input.
SAMPLES_TO_JUDGE = 20


class RecursiveARX(ARXCore, Estimator):
    """Estimates an ARX or ARMAX model, one sample at a time.

    The model is the difference equation::

        y[k] + a1 y[k-1] + ... = b1 u[k-nk] + b2 u[k-nk-1] + ... + e[k] + c1 e[k-1] + ...

    `theta` is [a, b input by input, c], then the constant term if `offset` is true. Equations
    that need a missing output, or data from before the first sample, are left out.

    Parameters
    ----------
    na, nb, nc : int
        How many coefficients a, b and c. With `nc`, the residuals stand in for e (extended least
        squares).
    nk : int
        The lag of the first input term, in samples.
    dt : float
        The sample time.
    forgetting : float
        As in `RecursiveLeastSquares`.
    n_inputs : int, optional
        For several inputs, give this, or `nb` or `nk` as a sequence with one entry for each.
    offset : bool
        Add a constant to the right side, for data that are not measured from an equilibrium.

    References
    ----------
    Ljung, L. (1999). *System Identification: Theory for the User*, 2nd edition. Prentice Hall.

    Examples
    --------
    The input's coefficient falls from 1 to 0.5 halfway, and the estimate follows it:

    >>> u = np.random.default_rng(0).standard_normal(600)
    >>> y = ps.StateSpace(0.8, 1, dt=1).simulate(u * np.repeat([1, 0.5], 300))[:, 0]
    >>> arx = ps.RecursiveARX(1, 1, dt=1, forgetting=0.95)
    >>> history = arx.run(y, u)
    >>> print(arx.parameter_names, history.theta[299].round(2), arx.theta.round(2))
    ('a1', 'b1') [-0.8  1. ] [-0.8  0.5]
    """

    def __init__(
        self,
        na: int,
        nb: Orders,
        nk: Orders = 1,
        *,
        dt: float,
        nc: int = 0,
        forgetting: float = 1.0,
        n_inputs: int | None = None,
        offset: bool = False,
    ) -> None:
        if n_inputs is not None:
            at_most(_checks.integer(n_inputs, "n_inputs"), "n_inputs", MAX_PARAMETERS)
        self._structure = structure = ARXStructure.checked(na, nb, nk, nc, n_inputs)
        at_most(structure.n_parameters, "na + nb + nc", MAX_PARAMETERS - 1)
        at_most(max(structure.nk, default=0), "nk", MAX_DELAY)
        self._options = {
            "na": structure.na,
            "nb": list(structure.nb),
            "nk": list(structure.nk),
            "dt": _checks.number(dt, "dt", above=0),
            "nc": structure.nc,
            "forgetting": checked_forgetting(forgetting),
            "offset": _checks.flag(offset, "offset"),
        }
        self.reset()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of `theta`."""
        return self._structure.names() + ("offset",) * self._options["offset"]

    @property
    def model(self) -> StateSpace:
        """The current estimate as a discrete `StateSpace`, with its noise and operating point.

        Warns if the samples so far do not determine it.
        """
        warn_if_undetermined(self)
        theta, variance = self.theta, self.noise_variance
        known = variance if math.isfinite(variance) else None
        model = self._structure.model(theta, known, self._options["dt"])
        if not self._options["offset"]:
            return model
        u0, y0 = self._structure.operating_point(theta, theta[-1])
        return model.replace(u0=u0, y0=y0)

    def run(
        self, y: ArrayLike | Record, u: ArrayLike | None = None, *, std: bool = False
    ) -> History:
        """`step` through `y` (T,) and `u` (T, n_inputs), or a `Record`.

        Returns the history: `theta` (T, n_parameters), `error` (T, 1) and, if `std` is true, the
        standard deviations. Warns if a long first run has inputs that vary but excite too little.
        """
        y, u = self._record_arrays(y, u)
        is_first = not self._samples and len(y) >= SAMPLES_TO_JUDGE * self._n_parameters
        history = self._history(y, u, _checks.flag(std, "std"))
        if is_first and np.ptp(u, axis=0).all():
            record = Record(y, u, dt=self._options["dt"])
            if lack := input_problem(self._structure, [record]):
                warn(f"poor excitation: {lack}")
        return history

    def _begin(self) -> None:
        names = ("na", "nb", "nk", "nc", "offset", "forgetting")
        self._build(*(self._options[name] for name in names))

    def _layout(self) -> dict[str, tuple[int, ...]]:
        structure = self._structure
        return regression_layout(self._n_parameters) | {
            "past_outputs": (structure.na,),
            "past_inputs": (sum(structure.nb) + sum(structure.nk),),
            "past_residuals": (structure.nc,),
            "equations_to_skip": (),
            "gap": (),
        }
