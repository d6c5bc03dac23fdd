"""The matrices of a state equation, from measured states."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._native.online import MAX_PARAMETERS, CoefficientCore
from ..models.state_space import StateSpace
from ..records.record import Record
from .base import (
    Estimator,
    History,
    at_most,
    factor_rows,
    kept_covariance,
    regression_layout,
    warn_if_undetermined,
)


class CoefficientEstimator(CoefficientCore, Estimator):
    """Estimates A and B in ``x[k+1] = A x + B u + w`` from measured states, by a Kalman filter.

    With outputs, it also estimates C in ``y = C x + v``. `theta` holds the rows of [A B], one
    after another, and then those of C. The start is exactly diffuse, so without drift the
    estimate is that of least squares.

    Parameters
    ----------
    n_states, n_inputs, n_outputs : int
    dt : float
        The sample time.
    Q, R : covariances of w (n_states) and v (n_outputs), or None
        They scale `std`, and weigh the noise against `drift`. None estimates each variance from
        the residuals; `drift` then counts in units of that variance.
    drift : covariance (n_states + n_inputs)
        Of the change in each row of [A B] from one sample to the next. A row of C drifts as a row
        of A does. Rows are tracked apart, so a correlation in `Q` or `R` is not put to use.
    feedthrough : bool
        Estimate [C D] in ``y = C x + D u + v``.
    """

    def __init__(
        self,
        n_states: int,
        n_inputs: int = 0,
        *,
        dt: float,
        Q: ArrayLike | None = 1.0,
        drift: ArrayLike = 0.0,
        n_outputs: int = 0,
        R: ArrayLike | None = 1.0,
        feedthrough: bool = False,
    ) -> None:
        n, m = _checks.integer(n_states, "n_states", 1), _checks.integer(n_inputs, "n_inputs")
        p = at_most(_checks.integer(n_outputs, "n_outputs"), "n_outputs", MAX_PARAMETERS)
        at_most(n + m, "n_states + n_inputs", MAX_PARAMETERS)
        drift, self._drift = kept_covariance(drift, "drift", n + m)
        feedthrough = _checks.flag(feedthrough, "feedthrough")
        self._widths = [n + m] * n + [n + m * feedthrough] * p
        self._options = {
            "n_states": n,
            "n_inputs": m,
            "dt": _checks.number(dt, "dt", above=0),
            "drift": drift,
            "n_outputs": p,
            "feedthrough": feedthrough,
        }
        self._noises = self._keep_noise(Q, "Q", n) + self._keep_noise(R, "R", p)
        self.reset()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of `theta`."""
        n = self._options["n_states"]
        return tuple(
            f"{'ABCD'[2 * (i >= n) + (j >= n)]}[{i - n * (i >= n)},{j - n * (j >= n)}]"
            for i, width in enumerate(self._widths)
            for j in range(width)
        )

    @property
    def model(self) -> StateSpace:
        """The current estimate as a discrete `StateSpace`, with `Q` and, given outputs, `R`.

        Warns if the samples so far do not determine it.
        """
        warn_if_undetermined(self)
        n, m, p = (self._options[name] for name in ("n_states", "n_inputs", "n_outputs"))
        dynamics, outputs = np.split(self.theta, [n * (n + m)])
        A, B = np.hsplit(dynamics.reshape(n, n + m), [n])
        variances = np.split(self._noise_variances(), [n])
        model = StateSpace(A, B, dt=self._options["dt"], Q=self._noise("Q", variances[0]))
        if not p:
            return model
        C, D = np.hsplit(outputs.reshape(p, -1), [n])
        return model.replace(C=C, D=D if D.size else None, R=self._noise("R", variances[1]))

    def run(
        self,
        x: ArrayLike | Record,
        u: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        std: bool = False,
    ) -> History:
        """`step` through `x` (T, n_states), `u` (T, n_inputs) and `y` (T, n_outputs).

        A `Record` gives `x` as its outputs, and `u`. Returns the history: `theta`
        (T, n_parameters), `error` (T, n_states + n_outputs) and, if `std` is true, the standard
        deviations. An error is NaN where the state that predicts it is unknown, as at the start.
        """
        x, u = self._record_arrays(x, u, "x", self._options["n_states"])
        y = _checks.series(y, "y", self._options["n_outputs"], len(x), nan_ok=True)
        return self._history(np.hstack([x, y]), u, _checks.flag(std, "std"))

    def _keep_noise(self, value: ArrayLike | None, name: str, size: int) -> list[float]:
        """Each row's variance; negative asks for an estimate."""
        if value is None:
            self._options[name] = None
            return [-1.0] * size
        self._options[name], matrix = kept_covariance(value, name, size)
        if self._drift.any() and not np.diag(matrix).all():
            raise ValueError(
                f"{name} must have positive variances when there is drift; got {np.diag(matrix)}"
            )
        return np.diag(matrix).tolist()

    def _noise(self, name: str, estimated: Array) -> Any:
        if self._options[name] is not None:
            return self._options[name]
        return estimated if np.isfinite(estimated).all() else None

    def _begin(self) -> None:
        drifts = [
            factor_rows(self._drift[:width, :width] / (abs(noise) or 1.0))
            for width, noise in zip(self._widths, self._noises, strict=True)
        ]
        n, m = self._options["n_states"], self._options["n_inputs"]
        self._build(n, m, self._options["feedthrough"], self._noises, drifts)

    def _work(self) -> int:
        return sum((width + 4) ** 3 for width in self._widths)

    def _layout(self) -> dict[str, tuple[int, ...]]:
        layout: dict[str, tuple[int, ...]] = {}
        for i, width in enumerate(self._widths):
            layout |= regression_layout(width, f"_{i}")
        return layout | {"last_x": (self._options["n_states"],), "last_u": (self._n_given,)}
