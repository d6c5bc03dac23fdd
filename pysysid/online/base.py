"""What every online estimator shares."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Result, Stored, pack, unpack
from .._blueprint import Blueprint
from .._checks import Array
from .._errors import import_extra, warn
from .._native.online import EstimatorCore
from ..models.factors import covariance_factor
from ..records.even import on_even_clock
from ..records.record import Record, same_clock

# Roughly the operations between two returns to Python, where Ctrl-C acts.
BLOCK_OPERATIONS = 2**26


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History(Result):
    """An online estimator's values at each sample of a record, from its `run`.

    Attributes
    ----------
    theta : (T, n_parameters)
        The estimate after each sample, labelled by `parameter_names`.
    error : (T, n_measured)
        Each measurement less its prediction from earlier samples; NaN where it is missing.
    std : (T, n_parameters) or None
        The standard deviations of `theta`, if they were asked for.
    parameter_names : tuple of str
        A label for each column of `theta`.
    dt : float or None
        The sample time, if the estimator has one.

    Examples
    --------
    A regression on a constant is a running mean:

    >>> history = ps.RecursiveLeastSquares(1, R=1).run([2, 4, 9], np.ones((3, 1)), std=True)
    >>> print(history.theta[:, 0].round(2), history.std[:, 0].round(2))
    [2. 3. 5.] [1.   0.71 0.58]
    """

    theta: Array
    error: Array
    std: Array | None
    parameter_names: tuple[str, ...] = field(repr=False)
    dt: float | None

    def plot(self, truth: ArrayLike | None = None) -> Any:
        """Draw each coefficient over time, with its 2-sigma band; returns the matplotlib figure.

        `truth`, (n_parameters,) or (T, n_parameters), is drawn beside the estimates.
        """
        from ..plotting.history import plot_history

        if truth is None:
            return plot_history(self, None)
        values = _checks.real_array(truth, "truth")
        length, count = self.theta.shape
        if values.shape == (count,):
            values = np.broadcast_to(values, self.theta.shape)
        return plot_history(self, _checks.series(values, "truth", count, length))

    def to_frame(self, index: Any = None) -> Any:
        """A pandas frame of T rows: each parameter by name, then NAME_std, then error1, ..."""
        pandas = import_extra("pandas", "pandas")
        columns = dict(zip(self.parameter_names, self.theta.T, strict=True))
        if self.std is not None:
            columns |= {f"{name}_std": std for name, std in zip(columns, self.std.T, strict=True)}
        columns |= {f"error{i}": error for i, error in enumerate(self.error.T, 1)}
        return pandas.DataFrame(columns, index=index)


class Estimator(EstimatorCore, Stored):
    """Records, storage and resetting, for a subclass of one of the compiled estimators.

    A subclass's constructor keeps its checked arguments in `_options`, then calls `reset`.
    """

    _options: dict[str, Any]

    @property
    def theta(self) -> Array:
        """The current estimate, shape (n_parameters,)."""
        return self._theta()

    @property
    def std(self) -> Array:
        """Standard deviations of `theta`, (n_parameters,); infinite where the data say nothing."""
        return self._std()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of `theta`."""
        return tuple(f"theta[{i}]" for i in range(self._n_parameters))

    def reset(self) -> None:
        """Forget every sample."""
        self._begin()
        self._samples = 0

    def __repr__(self) -> str:
        shown = {k: v for k, v in self._options.items() if isinstance(v, (int, float, str, list))}
        options = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({options}; {self._samples} samples)"

    def _begin(self) -> None:
        """Build the compiled estimator from `_options`."""
        raise NotImplementedError

    def _layout(self) -> dict[str, tuple[int, ...]]:
        """The name and shape of each part of the compiled state, in order."""
        raise NotImplementedError

    def _history(self, y: Array, u: Array, std: bool) -> History:
        """Run through checked arrays. A failure or Ctrl-C leaves the estimator as it was."""
        shape = (len(y), self._n_parameters)
        theta, error, spread = np.empty(shape), np.empty(y.shape), np.empty(shape) if std else None
        before = self._snapshot()
        try:
            self._fill(y, u, theta, error, spread)
        except RuntimeError:  # another thread has the estimator, and what it holds is not ours
            raise
        except BaseException:
            self._restore(before)
            raise
        names, dt = self.parameter_names, self._options.get("dt")
        return History(theta=theta, error=error, std=spread, parameter_names=names, dt=dt)

    def _fill(self, y: Array, u: Array, theta: Array, error: Array, std: Array | None) -> None:
        size = max(1, BLOCK_OPERATIONS // self._work())
        for start in range(0, len(y), size):
            rows = slice(start, start + size)
            spread = None if std is None else std[rows]
            self._run(y[rows], u[rows], theta[rows], error[rows], spread)

    def _work(self) -> int:
        """A bound on the operations in one step."""
        return (self._n_parameters + 4) ** 3

    def _record_arrays(self, y: Any, u: Any, name: str = "y", size: int = 1) -> tuple[Array, Array]:
        if isinstance(y, (list, tuple)) and y and isinstance(y[0], Record):
            raise TypeError(
                f"{name} must be an array or one Record; got a list of Records. An estimator "
                "follows one unbroken experiment, and the fit_ functions take separate ones"
            )
        if isinstance(y, Record):
            if u is not None:
                raise ValueError(
                    f"u must be None when {name} is a Record, which has its own inputs"
                )
            y = on_even_clock(y, type(self).__name__, dt := self._options["dt"])
            if not same_clock(y.dt, dt):
                raise ValueError(f"the record has dt={y.dt:g} but the estimator has dt={dt:g}")
            y, u = y.y, y.u
        y = _checks.series(y, name, size, nan_ok=True)
        return y, _checks.series(u, "u", self._n_given, len(y))

    def _parts(self) -> dict[str, Array]:
        return unpack(self._state(), self._layout())

    def _snapshot(self) -> dict[str, Any]:
        """All that changes from sample to sample, by name."""
        return {"samples": self._samples} | self._parts()

    def _restore(self, snapshot: dict[str, Any]) -> None:
        samples = _checks.integer(snapshot["samples"], "samples")
        self._set_state(pack(snapshot, self._layout(), nan_ok=True))
        self._samples = samples

    def _to_fields(self) -> dict[str, Any]:
        return self._options | {"state": self._snapshot()}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        estimator = cls(**{name: value for name, value in fields.items() if name != "state"})
        estimator._restore(fields["state"])
        return estimator

    def _blueprint(self) -> Blueprint:
        sizes = {"n_given": self._n_given, "names": self.parameter_names}
        return Blueprint(type(self), self._export_options() | sizes, self._state(), self._bytes)

    def _export_options(self) -> dict[str, Any]:
        return self._options


def regression_layout(n: int, suffix: str = "") -> dict[str, tuple[int, ...]]:
    """The state of a least-squares problem with n unknowns, as least_squares.h describes it."""
    shapes = {
        "weights": (n,),
        "weight_levels": (n,),
        "triangle": (n * (n + 1) // 2,),
        "residual_sum": (),
        "degrees_of_freedom": (),
    }
    return {name + suffix: shape for name, shape in shapes.items()}


def factor_rows(covariance: Array) -> Array:
    """F, (rank, n), such that F' F is `covariance`."""
    diagonal = np.diag(np.diag(covariance))
    is_diagonal = np.array_equal(covariance, diagonal)
    rows = np.sqrt(diagonal) if is_diagonal else covariance_factor(covariance).T
    return np.ascontiguousarray(rows[rows.any(axis=1)])


def kept_covariance(value: ArrayLike, name: str, size: int) -> tuple[Any, Array]:
    """A covariance as the user gave it, for keeping, and as a matrix."""
    matrix = _checks.covariance(value, name, size)
    given = _checks.real_array(value, name)
    return _checks.frozen(given) if given.ndim else float(given), matrix


def checked_forgetting(value: float) -> float:
    """A forgetting factor, in (0, 1]."""
    forgetting = _checks.number(value, "forgetting", above=0)
    if forgetting > 1:
        raise ValueError(f"forgetting must be at most 1; got {forgetting:g}")
    return forgetting


def at_most(value: int, name: str, limit: int) -> int:
    """A size within what the core lays out."""
    if value > limit:
        raise ValueError(f"{name} must be at most {limit}; got {value}")
    return value


def warn_if_undetermined(estimator: Estimator) -> None:
    """Warn of the coefficients that the samples so far leave open."""
    labelled = zip(estimator.parameter_names, estimator.std, strict=True)
    if open_names := [name for name, std in labelled if std == np.inf]:
        listed = ", ".join(open_names[:6]) + ", ..." * (len(open_names) > 6)
        warn(
            f"too few samples or poor excitation: the {estimator._samples} so far do not "
            f"determine {listed}"
        )
