"""A model whose parameters are states, so that a filter can estimate them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..tracing.callback import Callback
from ..tracing.expression import Expression
from ..tracing.graph import Graph
from ..tracing.parametric import copied
from ..tracing.symbol import Symbol, Untraceable
from . import parts
from .nonlinear import NonlinearModel, needs_kalman, untraced_silently, warn_if_untraced
from .state_space import StateSpace
from .symbolic import SymbolicModel, equations_at


def augment(
    build: Callable[[Array], Any], theta0: ArrayLike, *, drift: ArrayLike = 0.0
) -> NonlinearModel:
    """The model that `build` makes, with its k parameters as further states after its n own.

    Parameters
    ----------
    build : callable
        As for `fit_parameters`: ``build(theta)`` gives a `NonlinearModel`, or a constant
        `StateSpace` with `Q` and `R` and no delay.
    theta0 : (k,)
        Where `build` is tried. The noise covariances keep the values that they have there.
    drift : float or (k,)
        Each parameter is a random walk, with this standard deviation after one unit of time.

    Returns
    -------
    NonlinearModel
        With n + k states. Start its filter from ``[*x0, *theta0]``.

    Examples
    --------
    >>> def lag(theta):
    ...     return ps.StateSpace(theta[0], 1.0, dt=1, Q=1e-6, R=1e-4)
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> record = ps.Record(lag([0.8]).simulate(u), u, dt=1)
    >>> ekf = ps.ExtendedKalmanFilter(ps.augment(lag, [0.5]), [0, 0.5], 0.1)
    >>> round(float(ekf.filter(record).x[-1, 1]), 2)
    0.8
    """
    if not callable(build):
        raise TypeError(f"build must be a function of theta; got {type(build).__name__}")
    theta = _checks.vector(theta0, "theta0").copy()
    if not (k := len(theta)):
        raise ValueError("theta0 must hold at least one parameter; got none")
    rates = _checks.real_array(drift, "drift")
    if rates.shape not in ((), (k,)) or (rates < 0).any():
        raise ValueError(f"drift must be a number or have shape ({k},), not negative; got {rates}")
    model = build(theta.copy())
    settings = _settings(model)
    n, walk = model.n_states, np.eye(k) * rates**2 * (model.dt or 1.0)
    f, h = _equations(build, theta, model, settings["continuous"])
    Q, R, normalize, bounds = (settings[name] for name in ("Q", "R", "normalize", "bounds"))
    if callable(Q):
        size, Q = n + k, _widened(Q, k, lambda values, _: _beside(values, n, walk))
        Q = parts.VaryingCovariance(Q, size)
    else:
        Q = scipy.linalg.block_diag(Q, walk)
    if callable(R):
        R = parts.VaryingCovariance(_widened(R, k, lambda values, _: values), model.n_outputs)
    if normalize is not None:
        normalize = parts.Normalizer(_widened(normalize, k, lambda values, rest: values + rest))
    bounds = None if bounds is None else [*bounds, *[None] * k]
    changes = {"n_states": n + k, "Q": Q, "R": R, "normalize": normalize, "bounds": bounds}
    settings.pop("prior", None)  # it says nothing of theta
    return NonlinearModel(f, h, **settings | changes)


def _settings(model: Any) -> dict[str, Any]:
    """The arguments, but for f and h, that make `model` as a `NonlinearModel`."""
    if isinstance(model, NonlinearModel):
        return model._settings()
    if not isinstance(model, StateSpace):
        raise TypeError(
            f"build(theta) must give a NonlinearModel or a StateSpace; got {type(model).__name__}"
        )
    if not model._can_filter:
        raise ValueError("build(theta) must give a model with Q and R, which a filter needs")
    if needs_kalman(model):
        raise ValueError("augment needs a constant model, with no delay and no correlated noises")
    kept = ("n_inputs", "n_outputs", "dt", "R", "input_cov")
    Q = np.zeros(model.A.shape) if model.Q is None else model.Q
    rest = {"Q": Q, "continuous": not model.dt, "normalize": None, "bounds": None}
    return {name: getattr(model, name) for name in kept} | rest


def _equations(build: Any, theta0: Array, model: Any, continuous: bool) -> tuple[Any, Any]:
    """f and h of the states and the parameters: traced, or else calling `build` at every step."""
    n, m, k = model.n_states, model.n_inputs, len(theta0)
    try:
        traced = SymbolicModel(build, theta0, model)
    except Untraceable as error:
        warn_if_untraced("model", [f"build cannot be traced: {error}"])
    else:
        graph = traced.graph
        kept = [graph.zero] * k if continuous else list(range(n, n + k))
        return Expression(graph, traced.f.values + kept), _alone(graph, traced.h.values)

    @lru_cache(maxsize=2 * k + 2)
    def model_at(theta: bytes) -> Any:
        with untraced_silently():
            return build(np.frombuffer(theta).copy())

    def values(z: Array, u: Array) -> tuple[Array, Array]:
        return equations_at(model_at(z[n:].tobytes()), z[None, :n], u[None])

    def f(z: Array, u: Array) -> Array:
        return np.append(values(z, u)[0], z[n:] * (not continuous))

    def h(z: Array, u: Array) -> Array:
        return values(z, u)[1][0]

    return Callback(f, "f", n + k, m, n + k), Callback(h, "h", n + k, m, model.n_outputs)


def _alone(source: Graph, values: list[int]) -> Expression:
    """On a graph of its own, which it may grow while another thread grows `source`."""
    graph, leaves = Graph(source.n_states, source.n_inputs), source.n_states + source.n_inputs
    return Expression(graph, copied(source, values, graph, {i: i for i in range(leaves)}))


def _widened(part: parts.Part, k: int, extend: Callable[[list[Any], list[Any]], list[Any]]) -> Any:
    """A part's function, for k more states. ``extend(values, those states)`` gives its values."""
    g = part._function
    n, m = g.n_states, g.n_inputs
    if isinstance(g, Callback):
        count = len(extend([0.0] * g.n_values, [0.0] * k))
        return Callback(
            lambda z, u: extend([*part._values(z[:n], u)], [*z[n:]]), g.name, n + k, m, count
        )
    graph = Graph(n + k, m)
    nodes = copied(g.graph, g.values, graph, {i: i + k * (i >= n) for i in range(n + m)})
    values = extend(*([Symbol(graph, i) for i in each] for each in (nodes, range(n, n + k))))
    return Expression(graph, [Symbol(graph, 0).lift(value).node for value in values])


def _beside(values: list[Any], n: int, walk: Array) -> list[Any]:
    """A covariance's entries, in any of its forms, with `walk` further down the diagonal."""
    if len(values) < n * n or n == 1:
        return [*values * (n // len(values)), *walk.diagonal()]
    whole = scipy.linalg.block_diag(np.zeros((n, n)), walk).astype(object)
    whole[:n, :n] = np.array(values, object).reshape(n, n)
    return list(whole.flat)
