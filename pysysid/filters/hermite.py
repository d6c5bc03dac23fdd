"""The Hermite filter, which carries the whole posterior density."""

import operator
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _config
from .._checks import Array
from .._native import hermite as native
from ..hermite.density import HermiteDensity
from ..hermite.terms import count
from ..models.nonlinear import NonlinearModel, as_nonlinear
from ..models.state_space import StateSpace
from ..records.record import Record
from .base import Filter, History
from .results import FilterResult

METHODS = ("fused", "series")

# An h that was not traced passes for affine if its second differences are this small.
AFFINE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HermiteResult(FilterResult):
    """A `FilterResult` that also holds the density after each measurement.

    Attributes
    ----------
    order : (T,) of int
        The order of that density; 2 is a Gaussian.
    fell_back : (T,) of bool
        Where the correction, or the prediction before it, broke down and used a lower order.
    """

    order: NDArray[np.intc] | None = None
    fell_back: NDArray[np.bool_] | None = None
    _coefficients: Array | None = None

    def density(self, k: int, *, series: int | None = None) -> HermiteDensity:
        """The density of the state after y[k]. A result of `filter_many` needs `series` too."""
        if self._coefficients is None:
            raise ValueError('this result holds no densities: run it with keep="all"')
        if (series is None) != (self.x.ndim == 2):
            raise ValueError(
                f"series must be given for a result of filter_many, and only then; got {series!r}"
            )
        at: tuple[int, ...] = (_position(k, "k", self.x.shape[-2]),)
        if series is not None:
            at = (_position(series, "series", len(self.x)), *at)
        return HermiteDensity._from_series(self.x[at], self.P[at], self._coefficients[at])

    def plot_density(self, state: int = 0) -> Any:
        """Draw how the density of one state moves over time; returns the matplotlib figure."""
        from ..plotting.density import plot_history

        self._require_one_series()
        if not len(self.x):
            raise ValueError("this result has no steps to plot")
        return plot_history(self, _position(state, "state", self.x.shape[1]))

    def _columns(self) -> dict[str, Array | None]:
        extra: dict[str, Any] = {"order": self.order, "fell_back": self.fell_back}
        return super()._columns() | {name: values[:, None] for name, values in extra.items()}


class HermiteFilter(native.HermiteCore, Filter):
    """Tracks the posterior density of a nonlinear or non-Gaussian model as a `HermiteDensity`.

    Parameters
    ----------
    model : NonlinearModel or StateSpace
        Discrete, with h affine in x.
    x0, P0 : (n,), and a covariance
        The Gaussian prior, at the first measurement.
    order : int or "auto"
        The highest degree of the series, from 2 to 10. "auto" keeps, at each step, the terms
        that add enough divergence without making the density negative. The filter needs
        ``(order + 1) ** n <= 120_000``.
    method : {"fused", "series"}
        "fused" takes any f and truncates once a step. "series" is the analytic recursion for
        a polynomial f, which also truncates each prediction and is far less accurate.
    process_noise, measurement_noise : HermiteDensity, optional
        The densities of w (n) and v (p), in place of the model's `Q` and `R`.
    nodes : int, optional
        Quadrature nodes along each axis, from order + 1 to 128.

    A half step whose series breaks down is repeated at a lower order. `fallbacks` counts
    those, and the `fell_back` of a result marks them.
    """

    _result_type = HermiteResult
    _settings: dict[str, Any]

    def __init__(
        self,
        model: NonlinearModel | StateSpace,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        order: int | str = 4,
        method: str = "fused",
        process_noise: HermiteDensity | None = None,
        measurement_noise: HermiteDensity | None = None,
        nodes: int | None = None,
    ) -> None:
        method = _checks.choice(method, "method", METHODS)
        plain, w, v = _split_noise(model, process_noise, measurement_noise)
        n = plain.n_states
        order, nodes = _check_size(n, order, nodes)
        prior = HermiteDensity(_checks.vector(x0, "x0", n), _checks.covariance(P0, "P0", n))
        _require_affine_output(plain, prior)
        degree = _polynomial_degree(plain) if method == "series" else 1
        angle = np.isin(np.arange(plain.n_outputs), plain.angles).astype(np.uint8)

        options = method == "series", 0 if order == "auto" else int(order), degree, nodes or 0
        if not self._create(plain._functions(1), angle, prior, w, v, *options, _config.simd):
            raise ValueError(
                f"this filter is too large: its tables must fit in {native.MAX_BYTES >> 20} MiB; "
                f"got {n} states, {plain.n_outputs} outputs, order {order!r}, noises of order "
                f"{w.order} and {v.order}"
                + (f", and f of degree {degree}. Try method='fused'" if degree > 1 else "")
            )
        self._model = model
        self._settings = {
            "x0": prior.mean,
            "P0": prior.cov,
            "order": order,
            "method": method,
            "process_noise": process_noise,
            "measurement_noise": measurement_noise,
            "nodes": nodes,
        }

    @property
    def order(self) -> int | str:
        """The order that was asked for: a number, or "auto"."""
        return self._settings["order"]

    @property
    def method(self) -> str:
        """Either "fused" or "series"."""
        return self._settings["method"]

    @property
    def density(self) -> HermiteDensity:
        """The current density of the state: a prediction after `predict` or `step`."""
        return HermiteDensity._from_series(self.x, self.P, self._coefficients())

    def filter(
        self,
        y: ArrayLike | Record,
        u: ArrayLike | None = None,
        *,
        keep: str = "all",
        advance: bool = False,
    ) -> HermiteResult:
        """Filter a record, `y` (T, n_outputs) and `u` (T, n_inputs), from the current estimate.

        The filter moves only if `advance`. Beside the usual fields the result has `order` and
        `fell_back`, unless `keep` is "loglik", and `density(k)` if `keep` is "all".
        """
        return cast(HermiteResult, super().filter(y, u, keep=keep, advance=advance))

    def __repr__(self) -> str:
        return f"HermiteFilter({self.model!r}, order={self.order!r}, method={self.method!r})"

    def _fork(self) -> Self:
        fork = type(self).__new__(type(self))
        fork.__dict__.update(self.__dict__)
        fork._duplicate(self)
        return fork

    def _adopt(self, fork: Self) -> None:
        self._set_state(fork._get_state() | {"loglik": self.loglik + fork.loglik})

    def _run_series(self, Y: Array, U: Array, history: History, loglik: Array) -> None:
        self._fork()._run_each(self, Y, U, history, loglik)

    def _block_rows(self) -> int:
        if not getattr(self.model, "traced", True):
            return 1
        n, p, order = self.model.n_states, self.model.n_outputs, self._max_order
        nodes = (self._settings["nodes"] or max(order + 1, 20 // n)) ** n
        noises = self._settings["process_noise"], self._settings["measurement_noise"]
        noise_degree = sum(noise.order for noise in noises if noise and noise.order > 2)
        terms = count(n + p, order + noise_degree) if noise_degree else count(n, order) + p * p
        return max(1, 2**21 // (nodes * terms))

    def _new_history(self, shape: tuple[int, ...], keep: str) -> History:
        history = super()._new_history(shape, keep)
        if keep != "loglik":
            history |= {"order": np.empty(shape, np.intc), "fell_back": np.empty(shape, bool)}
        if keep == "all":
            terms = count(self.model.n_states, self._max_order)
            history["_coefficients"] = np.empty((*shape, terms))
        return history

    def _to_fields(self) -> dict[str, Any]:
        return {"model": self.model, **self._settings, "state": self._get_state()}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        restored = cls(**{name: value for name, value in fields.items() if name != "state"})
        restored._set_state(restored._checked_state(fields["state"]))
        return restored

    def _checked_state(self, state: dict[str, Any]) -> dict[str, Any]:
        n, order = self.model.n_states, _checks.integer(state["order"], "order", 2)
        if order > self._max_order:
            raise ValueError(f"order must be at most {self._max_order}; got {order}")
        factor = _checks.matrix(state["factor"], "factor", n, n)
        if np.triu(factor, 1).any() or factor.diagonal().min() < 0:
            raise ValueError("factor must be lower triangular, with no negative diagonal entry")
        u, terms = state["input"], count(n, order) - count(n, 2)
        if u is not None and self.method == "series":
            raise ValueError("input must be None for method='series'")
        return {
            "mean": _checks.vector(state["mean"], "mean", n),
            "factor": factor,
            "order": order,
            "coefficients": _checks.vector(state["coefficients"], "coefficients", terms),
            "input": None if u is None else _checks.vector(u, "input", self.model.n_inputs),
            "fell_back": bool(state["fell_back"]),
            "steps": _checks.integer(state["steps"], "steps"),
            "fallbacks": _checks.integer(state["fallbacks"], "fallbacks"),
            "loglik": _checks.number(state["loglik"], "loglik"),
        }

    __reduce__ = Filter.__reduce__


def _position(value: Any, name: str, length: int) -> int:
    """An index that may count from the end."""
    try:
        position = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}") from None
    if not -length <= position < length:
        raise IndexError(f"{name} must be from {-length} to {length - 1}; got {position}")
    return position % length


def _split_noise(
    model: Any, w: Any, v: Any
) -> tuple[NonlinearModel, HermiteDensity, HermiteDensity]:
    """The model as two functions, and the densities of its two noises."""
    changes = {}
    if isinstance(model, (NonlinearModel, StateSpace)):
        for noise, name, replaces, dims in (
            (w, "process_noise", "Q", model.n_states),
            (v, "measurement_noise", "R", model.n_outputs),
        ):
            if noise is not None:
                changes[replaces] = _check_noise(noise, name, dims).cov
    plain = as_nonlinear(model.replace(**changes) if changes else model)
    return plain, _with_cov(w, plain.Q), _with_cov(v, plain.R)


def _check_noise(noise: Any, name: str, dims: int) -> HermiteDensity:
    if not isinstance(noise, HermiteDensity):
        raise TypeError(f"{name} must be a HermiteDensity or None; got {type(noise).__name__}")
    if noise.n_dims != dims:
        raise ValueError(f"{name} must have {dims} dimensions; got {noise.n_dims}")
    if noise.order > native.MAX_ORDER:
        raise ValueError(f"{name} must have order at most {native.MAX_ORDER}; got {noise.order}")
    return noise


def _with_cov(noise: HermiteDensity | None, cov: Array) -> HermiteDensity:
    """The noise, with the Gaussian error that a model's `input_cov` adds to it."""
    if noise is None:
        return HermiteDensity(np.zeros(len(cov)), cov)
    return noise if np.array_equal(noise.cov, cov) else noise._image(list(range(len(cov))), cov)


def _check_size(n: int, order: Any, nodes: Any) -> tuple[int | str, int | None]:
    if isinstance(order, str):
        _checks.choice(order, "order, if not an integer,", ["auto"])
        highest = native.automatic_order(n)
    else:
        highest = order = _checks.integer(order, "order", 2)
    if highest > native.MAX_ORDER:
        raise ValueError(f"order must be at most {native.MAX_ORDER}; got {order}")
    if (highest + 1) ** n > native.MAX_GRID:
        raise ValueError(
            f"order {highest} is past the limit for {n} states: (order + 1) ** n_states must be at "
            f"most {native.MAX_GRID:,}. Lower the order, or use UnscentedKalmanFilter"
        )
    if nodes is not None:
        nodes = _checks.integer(nodes, "nodes", highest + 1)
        if nodes > native.MAX_NODES or nodes**n > native.MAX_GRID:
            raise ValueError(
                f"nodes must be at most {native.MAX_NODES}, and nodes ** n_states at most "
                f"{native.MAX_GRID:,}; got {nodes} for {n} states"
            )
    return order, nodes


def _polynomial_degree(model: NonlinearModel) -> int:
    degree = model._degrees()[0]
    if degree is None:
        cause = "is not one" if model.traced else "is not one, or was not traced"
        raise ValueError(
            f"method='series' needs f to be a polynomial in x; this f {cause}. Use method='fused'"
        )
    return min(max(degree, 1), 2**30)


def _require_affine_output(model: NonlinearModel, prior: HermiteDensity) -> None:
    degree = model._degrees()[1]
    if degree is None and not model.traced and _looks_affine(model, prior):
        return
    if degree is None or degree > 1:
        raise ValueError(
            "HermiteFilter needs h to be affine (linear plus a constant) in x; this h is not. "
            "Make the measured quantity a state, or use UnscentedKalmanFilter"
        )


def _looks_affine(model: NonlinearModel, prior: HermiteDensity) -> bool:
    """Try h on lines through the prior's mean, near and far: all that a callback allows."""
    rng = np.random.default_rng(0)
    scale = np.sqrt(prior.cov.diagonal()) + abs(prior.mean)
    reach = np.repeat([0.1, 1.0, 10.0, 1000.0], 3)[:, None] * np.where(scale > 0, scale, 1.0)
    steps = reach * rng.standard_normal(reach.shape)
    u = rng.uniform(0.5, 1.0, (len(steps), model.n_inputs))
    try:
        with np.errstate(all="ignore"):
            back, middle, ahead = (model.h(prior.mean + t * steps, u) for t in (-1, 0, 2))
            bend, size = 2 * back - 3 * middle + ahead, abs(back) + abs(middle) + abs(ahead)
    except (ArithmeticError, ValueError):  # an affine function is defined everywhere
        return False
    return bool(np.isfinite(size).all() and (abs(bend) <= AFFINE_TOLERANCE * size).all())
