"""Calls a user's `build` once on symbolic parameters, to learn how its model depends on them.

A private copy of `build` runs, in which the model classes only note their arguments. What the
parameters do not enter is taken from the real model at the starting values, which also checks
the trace.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..tracing.arrays import SymbolArray
from ..tracing.expression import Expression
from ..tracing.parametric import Parametric, copied
from ..tracing.rebind import rebound
from ..tracing.splines import taking_symbols
from ..tracing.symbol import Recording, Symbol, Untraceable
from ..tracing.trace import RELATIVE_TOLERANCE, flattened, probe_points
from .nonlinear import NonlinearModel
from .state_space import StateSpace

POSITIONAL = {NonlinearModel: "fh", StateSpace: "ABCD"}
# The arguments that may depend on the parameters.
TUNABLE = frozenset({*"fhABCDQRS", "u0", "y0", "input_cov"})


class SymbolicModel:
    """The `f` and `h` of ``build(theta)``, on a graph whose last states are theta.

    `model` is what `build` gave at `theta0`. Raises `Untraceable` if there is no such record.
    """

    def __init__(self, build: Callable[[Array], Any], theta0: Array, model: Any) -> None:
        self.model, self._theta0 = model, theta0
        n, m, k = model.n_states, model.n_inputs, len(theta0)
        self.graph = graph = Recording(n + k, m)
        leaves = np.empty(n + k + m, dtype=object)
        leaves[:] = [Symbol(graph, node) for node in range(len(leaves))]
        x, theta, u = (part.view(SymbolArray) for part in np.split(leaves, [n, n + k]))
        try:
            with taking_symbols(), np.errstate(all="ignore"):
                self._sketch = sketch = rebound(build, _stand_in)(theta)
                values = [self._nodes(flattened(each)) for each in sketch.equations(x, u, model)]
        except Exception as error:  # it works on numbers, so the symbols are at fault
            raise graph.refusal or Untraceable(f"{type(error).__name__}: {error}") from None
        if graph.refusal:
            raise graph.refusal
        self.f, self.h = (Parametric(graph, nodes, k) for nodes in values)
        points = probe_points(n, m)
        for traced, actual in zip((self.f, self.h), equations_at(model, *points), strict=True):
            if not _agree(traced.at(theta0).function(0).values(*points), actual):
                raise Untraceable("it gives another model on numbers than when traced")

    @cached_property
    def noises(self) -> Callable[[Array], list[Array]] | None:
        """Q and R as a function of theta; None unless they are all that a filter needs besides."""
        given = [self._sketch.arguments.get(name) for name in "QR"]
        if self.model._extras():
            return None
        arrays = [np.asarray(each, dtype=object) for each in given]
        sizes = self.model.n_states, self.model.n_outputs
        inputs = np.zeros((1, self.model.n_inputs))

        def noises(theta: Array) -> list[Array]:
            values = entries.values(np.append(np.zeros(sizes[0]), theta)[None], inputs)[0]
            parts = zip(np.split(values, [arrays[0].size]), arrays, "QR", sizes, strict=True)
            return [_checks.covariance(v.reshape(a.shape), name, n) for v, a, name, n in parts]

        try:
            nodes = self._nodes([*arrays[0].flat, *arrays[1].flat])
            entries = Expression(self.graph, nodes).function(0)
            Q, R = noises(self._theta0)
        except (Untraceable, ValueError):
            return None
        return noises if _agree(Q, self.model.Q) and _agree(R, self.model.R) else None

    @property
    def has_jumps(self) -> bool:
        """Whether f or h may jump, as dry friction does."""
        return self.f.has_jumps or self.h.has_jumps

    def at(self, theta: Array) -> NonlinearModel:
        """What `build` would give, for a filter to run. It needs `noises`."""
        assert self.noises is not None
        (Q, R), model = self.noises(theta), tuned(self.model, self.f, self.h, theta)
        model._set(Q=Q, R=R)
        return model

    def _nodes(self, items: Any) -> list[int]:
        return [Symbol(self.graph, 0).lift(item).node for item in items]


def try_tracing(build: Callable[[Array], Any], theta0: Array, model: Any) -> SymbolicModel | None:
    """`build` on symbolic parameters, if it gives a nonlinear model and that can be done."""
    if not (isinstance(model, NonlinearModel) and model.traced):
        return None
    try:
        return SymbolicModel(build, theta0, model)
    except Untraceable:
        return None


def tuned(model: NonlinearModel, f: Parametric, h: Parametric, theta: Array) -> NonlinearModel:
    """A private copy of `model` that runs these functions. It can simulate and filter, no more."""
    copy = model._copy_with(Q=model.Q, R=model.R)
    copy._set(_f=f.at(theta), _h=h.at(theta), _compiled={}, n_states=f.n_states)
    return copy


def equations_at(model: Any, x: Array, u: Array) -> tuple[Array, Array]:
    """The next states or the rates, as the model states them, and the outputs, for rows of x."""
    if isinstance(model, NonlinearModel):
        return model._f.function(0).values(x, u), model._h.function(0).values(x, u)
    u = u - model.u0
    return x @ model.A.T + u @ model.B.T, model.y0 + x @ model.C.T + u @ model.D.T


class _Sketch:
    """The arguments of a model's constructor, unchecked."""

    def __init__(self, kind: type, /, *given: Any, **named: Any) -> None:
        self.kind, self.arguments = kind, dict(zip(POSITIONAL[kind], given, strict=False)) | named
        for name in self.arguments.keys() - TUNABLE:
            items = np.asarray(self.arguments[name], dtype=object).flat
            if any(isinstance(item, Symbol) for item in items):
                raise Untraceable(f"{name} depends on theta")

    def __getattr__(self, name: str) -> Any:
        if name not in self.arguments:
            raise Untraceable(f"it uses the model's {name}")
        return self.arguments[name]

    def replace(self, **changes: Any) -> _Sketch:
        return _Sketch(self.kind, **self.arguments | changes)

    def discretize(self, dt: Any, **options: Any) -> _Sketch:
        """Sampling leaves a nonlinear model's `f` as it is."""
        if self.kind is StateSpace:
            raise Untraceable("it discretizes a linear model, which could stay continuous")
        return self.replace(dt=dt, Q=0 if np.array_equal(self.Q, 0) else None, **options)

    def equations(self, x: Any, u: Any, model: Any) -> list[Any]:
        """The values of f and h."""
        if self.kind is NonlinearModel:
            return [_called(self.arguments[name], x.copy(), u.copy()) for name in "fh"]

        def matrix(name: str) -> Any:
            given, actual = self.arguments.get(name), getattr(model, name)
            return actual if given is None else np.asarray(given, object).reshape(actual.shape)

        A, B, C, D, u0, y0 = map(matrix, (*"ABCD", "u0", "y0"))
        both = np.concatenate([x, u - u0])
        return [np.hstack([A, B]) @ both, y0 + np.hstack([C, D]) @ both]


def _called(function: Any, x: Any, u: Any) -> Any:
    if not isinstance(function, Expression):
        return function(x, u)
    graph, leaves = x[0].graph, {i: symbol.node for i, symbol in enumerate([*x, *u])}
    return [Symbol(graph, node) for node in copied(function.graph, function.values, graph, leaves)]


class _Package:
    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(sys.modules["pysysid"], name))


def _stand_in(value: Any) -> Any:
    if value is sys.modules["pysysid"]:
        return _Package()
    if value is NonlinearModel or value is StateSpace:
        return partial(_Sketch, value)
    if isinstance(value, NonlinearModel):
        return _Sketch(NonlinearModel, value._f, value._h, **value._settings())
    if isinstance(value, StateSpace):
        return _Sketch(StateSpace, **value._to_fields())
    # A `build` that keeps a log or a cache must not leave symbols in it.
    return value.copy() if type(value) in (list, dict, set) else value


def _agree(traced: Array, actual: Array) -> bool:
    if traced.shape != actual.shape:
        return False
    known = np.isfinite(actual)
    floor = 1e-13 * abs(actual[known]).max(initial=0.0)
    return np.allclose(traced[known], actual[known], RELATIVE_TOLERANCE, floor)
