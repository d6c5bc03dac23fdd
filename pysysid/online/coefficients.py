"""The matrices of a state equation, from measured states."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .._base import Layout
from .._checks import Array
from .._errors import warn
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
    drift : covariance (n_states + n_inputs) or (n_parameters)
        Of the random change in each row of [A B] from one sample to the next, where a row of C
        drifts as a row of A does; or of that in all of `theta`.
    feedthrough : bool
        Estimate [C D] in ``y = C x + D u + v``.
    transition : scalar, diagonal or matrix, of either size that `drift` may have
        The known part of the change: ``theta[k+1] = transition @ theta[k] + drift``. It must be
        invertible. `theta` is then the prediction for the next sample.

    References
    ----------
    Nishiya, T. (1983). An approach to the Kalman estimation problem by the least square method (in
    Japanese). *Bulletin of the Faculty of Engineering, Hosei University* 19, 93-109, section 5.4.
    https://doi.org/10.15002/00004089

    Examples
    --------
    >>> plant = ps.StateSpace([[0.9, 0.2], [-0.1, 0.7]], [1, 0.5], dt=0.1)
    >>> u = np.random.default_rng(0).standard_normal(50)
    >>> estimator = ps.CoefficientEstimator(2, 1, dt=0.1)
    >>> history = estimator.run(plant.simulate(u), u)
    >>> print(estimator.theta.reshape(2, 3).round(2))  # [A B]
    [[ 0.9  0.2  1. ]
     [-0.1  0.7  0.5]]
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
        transition: ArrayLike | None = None,
    ) -> None:
        n, m = _checks.integer(n_states, "n_states", 1), _checks.integer(n_inputs, "n_inputs")
        p = at_most(_checks.integer(n_outputs, "n_outputs"), "n_outputs", MAX_PARAMETERS)
        at_most(n + m, "n_states + n_inputs", MAX_PARAMETERS)
        feedthrough = _checks.flag(feedthrough, "feedthrough")
        self._widths = [n + m] * n + [n + m * feedthrough] * p
        drift, self._drift = kept_covariance(drift, "drift", self._size_of(drift, "drift"))
        self._transition = None
        if transition is not None:
            size = self._size_of(transition, "transition")
            transition, self._transition = _kept_transition(transition, size)
        self._options = {
            "n_states": n,
            "n_inputs": m,
            "dt": _checks.number(dt, "dt", above=0),
            "drift": drift,
            "n_outputs": p,
            "feedthrough": feedthrough,
            "transition": transition,
        }
        noises = [self._keep_noise(Q, "Q", n), self._keep_noise(R, "R", p)]
        self._variances = np.concatenate([np.diag(noise) for noise in noises])
        self._noise_matrix = self._tying_noise(noises)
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
        variances = np.split(np.array([self._noise_variance(i) for i in range(n + p)]), [n])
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

    def _size_of(self, value: ArrayLike, name: str) -> int:
        """The length of a row of [A B], unless the value is for all of theta."""
        row, count = self._widths[0], sum(self._widths)
        if count == row or _checks.real_array(value, name).shape[:1] != (count,):
            return row
        return at_most(count, f"the size of {name}", _limits.TIED_COEFFICIENTS)

    def _keep_noise(self, value: ArrayLike | None, name: str, size: int) -> Array:
        """The covariance, in which a negative variance asks for an estimate."""
        if value is None:
            self._options[name] = None
            return -np.eye(size)
        self._options[name], matrix = kept_covariance(value, name, size)
        if self._drift.any() and not np.diag(matrix).all():
            raise ValueError(
                f"{name} must have positive variances when there is drift; got {np.diag(matrix)}"
            )
        return matrix

    def _tying_noise(self, noises: list[Array]) -> Array | None:
        """The covariance of [w; v] if one filter must hold all the rows, and otherwise None.

        Constant rows with the same regressors and samples gain nothing from a correlation.
        """
        changes = [each for each in (self._drift, self._transition) if each is not None]
        is_known, count = (self._variances > 0).all(), sum(self._widths)
        moves = self._drift.any() or self._transition is not None
        if any(len(each) > self._widths[0] for each in changes):
            if not is_known:
                raise ValueError(
                    "a drift or a transition for all of theta ties the rows together, so Q and R "
                    "must be given, with positive variances"
                )
        elif not (moves and any(np.tril(noise, -1).any() for noise in noises)):
            return None
        elif not is_known or count > _limits.TIED_COEFFICIENTS:
            warn(
                "the rows are tracked apart, and the correlation in Q or R is not put to use: that "
                f"needs both given, and at most {_limits.TIED_COEFFICIENTS} coefficients"
            )
            return None
        return np.ascontiguousarray(scipy.linalg.block_diag(*(n for n in noises if n.size)))

    def _noise(self, name: str, estimated: Array) -> Any:
        if self._options[name] is not None:
            return self._options[name]
        return estimated if np.isfinite(estimated).all() else None

    def _regressions(self) -> list[tuple[float, Array, Array | None]]:
        """The noise variance, drift factor and transition of each."""

        def part(matrix: Array, widths: list[int]) -> Array:
            if len(matrix) == sum(widths):
                return matrix
            return np.ascontiguousarray(scipy.linalg.block_diag(*(matrix[:w, :w] for w in widths)))

        groups = [([w], noise) for w, noise in zip(self._widths, self._variances, strict=True)]
        return [
            (
                float(noise),
                factor_rows(part(self._drift, widths) / (abs(noise) or 1.0)),
                None if self._transition is None else part(self._transition, widths),
            )
            for widths, noise in (groups if self._noise_matrix is None else [(self._widths, 1.0)])
        ]

    def _begin(self) -> None:
        names = ("n_states", "n_inputs", "n_outputs", "feedthrough")
        n, m, p, feedthrough = (self._options[name] for name in names)
        self._build(n, m, p, feedthrough, self._regressions(), self._noise_matrix)

    def _work(self) -> int:
        sizes = self._widths if self._noise_matrix is None else [self._n_parameters]
        return sum((size + 4) ** 3 for size in sizes)

    def _layout(self) -> Layout:
        layout: Layout = {}
        if self._noise_matrix is None:
            for i, width in enumerate(self._widths):
                layout |= regression_layout(width, f"_{i}")
        else:
            layout = regression_layout(self._n_parameters)
        return layout | {"last_x": (self._options["n_states"],), "last_u": (self._n_given,)}

    def _restore(self, snapshot: dict[str, Any]) -> None:
        if self._noise_matrix is not None and "weights" not in snapshot:
            snapshot = snapshot | self._joined(snapshot)
        super()._restore(snapshot)

    def _joined(self, snapshot: dict[str, Any]) -> dict[str, Any]:
        """One regression from those of the rows, which files of version 1 hold apart."""
        count, first, weights = self._n_parameters, 0, []
        triangle = np.zeros((count, count + 1))
        for i, (width, variance) in enumerate(zip(self._widths, self._variances, strict=True)):
            rows, columns = np.triu_indices(width, 1, width + 1)
            places = first + rows, np.where(columns < width, first + columns, count)
            triangle[places] = _checks.vector(snapshot[f"triangle_{i}"], "triangle", len(rows))
            weights.append(_checks.vector(snapshot[f"weights_{i}"], "weights", width) / variance)
            first += width
        return {
            "weights": np.concatenate(weights),
            "weight_levels": np.zeros(count),
            "triangle": triangle[np.triu_indices(count, 1, count + 1)],
            "residual_sum": 0.0,
            "degrees_of_freedom": snapshot["degrees_of_freedom_0"],
        }

    def _export_options(self) -> dict[str, Any]:
        return self._options | {"regressions": self._regressions(), "noise": self._noise_matrix}


def _kept_transition(value: ArrayLike, size: int) -> tuple[Any, Array]:
    """A transition as the user gave it, for keeping, and as a matrix."""
    given = _checks.real_array(value, "transition")
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(
            "transition must be a scalar, or a diagonal or a square matrix for a row of [A B] or "
            f"for all of theta, such as ({size}, {size}); got shape {given.shape}"
        )
    matrix = np.array(given, order="C") if given.ndim == 2 else given * np.eye(size)
    # Eigenvalues, unlike singular values, do not depend on the coefficients' units.
    gains = np.abs(np.linalg.eigvals(matrix))
    if gains.min() <= 1e-8 * gains.max():
        raise ValueError(f"transition must be invertible; it has an eigenvalue of {gains.min():g}")
    return _checks.frozen(given) if given.ndim else float(given), matrix
