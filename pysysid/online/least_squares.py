"""Recursive least squares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._native.online import MAX_PARAMETERS, LeastSquaresCore
from .base import (
    Estimator,
    History,
    at_most,
    checked_forgetting,
    factor_rows,
    kept_covariance,
    regression_layout,
)


class RecursiveLeastSquares(LeastSquaresCore, Estimator):
    """Estimates theta in ``y = regressor @ theta + noise``, one sample at a time.

    With the defaults, `theta` and `std` are those of ordinary least squares on the samples so
    far. The update is an orthogonal one, as accurate as a batch QR factorization.

    Parameters
    ----------
    n_parameters : int
    forgetting : float
        A sample that is k steps old has the weight ``forgetting**k``. Forgetting stops in any
        direction that the data leave unexcited, so nothing winds up.
    drift : covariance (n_parameters)
        Of the change in theta from one sample to the next.
    theta0 : (n_parameters,), optional
        The prior mean; zero by default. What the data do not determine stays there.
    P0 : covariance (n_parameters), or "diffuse"
        Of `theta0`. "diffuse" is exactly no prior information.
    R : float, optional
        The variance of the noise. Without it, the residuals give the variance for `std`, and
        `P0` and `drift` count in units of that variance.

    References
    ----------
    Ljung, L. (1999). *System Identification: Theory for the User*, 2nd edition. Prentice Hall.

    Examples
    --------
    The line y = 1 + 2 t, from noisy points as they arrive:

    >>> rng = np.random.default_rng(0)
    >>> rls = ps.RecursiveLeastSquares(2)
    >>> for t in np.linspace(0, 1, 200):
    ...     theta = rls.step(1 + 2 * t + rng.normal(0, 0.1), [1, t])
    >>> print(theta.round(2), rls.std.round(2))
    [1.01 1.98] [0.01 0.02]
    """

    def __init__(
        self,
        n_parameters: int,
        *,
        forgetting: float = 1.0,
        drift: ArrayLike = 0.0,
        theta0: ArrayLike | None = None,
        P0: ArrayLike | str = "diffuse",
        R: float | None = None,
    ) -> None:
        n = _checks.integer(n_parameters, "n_parameters", 1)
        at_most(n, "n_parameters", MAX_PARAMETERS)
        R = None if R is None else _checks.number(R, "R", above=0)
        drift, drift_matrix = kept_covariance(drift, "drift", n)
        self._drift, self._prior = factor_rows(drift_matrix / (R or 1.0)), None
        if isinstance(P0, str):
            _checks.choice(P0, "P0", ["diffuse"])
        else:
            P0, prior = kept_covariance(P0, "P0", n)
            self._prior = factor_rows(prior / (R or 1.0))
        theta0 = None if theta0 is None else _checks.frozen(_checks.vector(theta0, "theta0", n))
        self._options = {
            "n_parameters": n,
            "forgetting": checked_forgetting(forgetting),
            "drift": drift,
            "theta0": theta0,
            "P0": P0,
            "R": R,
        }
        self.reset()

    def run(self, y: ArrayLike, regressor: ArrayLike, *, std: bool = False) -> History:
        """`step` through `y` (T,) and `regressor` (T, n_parameters).

        Returns the history: `theta` (T, n_parameters), `error` (T, 1) and, if `std` is true, the
        standard deviations, which take longer than the updates.
        """
        y = _checks.series(y, "y", 1, nan_ok=True)
        has_gaps = bool(np.isnan(y).any())
        rows = _checks.series(regressor, "regressor", self._n_parameters, len(y), nan_ok=has_gaps)
        if has_gaps:  # only the rows without a y may hold NaN
            _checks.real_array(np.where(np.isnan(y), 0.0, rows), "regressor")
        return self._history(y, rows, _checks.flag(std, "std"))

    def _begin(self) -> None:
        options = self._options
        theta0 = (
            np.zeros(options["n_parameters"]) if options["theta0"] is None else options["theta0"]
        )
        self._build(options["forgetting"], options["R"] or -1.0, theta0, self._prior, self._drift)

    def _layout(self) -> dict[str, tuple[int, ...]]:
        return regression_layout(self._n_parameters)

    def _export_options(self) -> dict[str, Any]:
        return self._options | {"drift_rows": self._drift, "diffuse": self._prior is None}
