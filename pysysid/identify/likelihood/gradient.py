"""A linear model's likelihood with its gradient and its Fisher information, from the core.

The core differentiates the filter's recursion exactly, given the derivatives of the sampled model's
entries. Those are differences of the model alone, or are known if it is affine in theta.
"""

import math
from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._native.score import Scorer
from ...filters.kalman.prior import prior_covariance
from ...models.dead_time import shifted
from ...models.motion import sampled_over
from ...models.state_space import StateSpace
from ...models.timeline import Timeline
from ...records.record import Record
from ..estimation.evidence import Evidence
from .differences import Differencer

# The derivatives of a time-varying model's entries may take this many numbers.
MOST_SLOPES = 4_000_000
# With more nonzero entries in A than this for each parameter, the filter's vector kernels are so
# much faster that differences of its likelihood cost no more.
COUPLINGS = 100

# From theta, the model on the records' clock, and each record's (x0, P0).
Setting = Callable[[Array], tuple[Any, list[tuple[Any, Any]]]]


class Local(NamedTuple):
    """The cost's gradient at a point, and the Fisher information, which is near its Hessian."""

    gradient: Array
    information: Array


class Unsuited(Exception):
    """The model has left the kind that the core takes, as when its delay moves away from zero."""


class Form(NamedTuple):
    """What two models must share for their entries to be compared."""

    is_discrete: bool
    lags: tuple[int, ...]
    diffuse: bytes
    steps: tuple[int, int]


class LinearLikelihood:
    """Of the records, less so many `leads` rows of each. Any error says that theta is invalid."""

    def __init__(
        self, setting: Setting, records: list[Record], leads: list[int], theta0: Array
    ) -> None:
        self._setting, self._records, self._leads = setting, records, leads
        self._differencer = Differencer(theta0)
        self._scorers: tuple[Form | None, list[Scorer]] = None, []
        self._last: tuple[bytes, Any] = b"", None
        self._affine: tuple[Form, Array, Array] | None = None

    @staticmethod
    def suits(model: Any, records: list[Record], k: int) -> bool:
        """Whether this pays, for a model on the records' clock that has k parameters."""
        size = (model.n_steps or 1) * (model.n_states + model.n_outputs + model.n_inputs) ** 2
        couplings = int(np.count_nonzero(model.A if model.A.ndim == 2 else model.A[0]))
        return size * k <= MOST_SLOPES and couplings <= COUPLINGS * k and _is_even(model, records)

    def take_as_affine(self) -> None:
        """For parameters that are variances, each entering the model in proportion."""
        sizes = self._differencer.sizes
        form, base = self._entries(0 * sizes)
        slopes = np.zeros((len(base), 1 + len(sizes)))
        for i, theta in enumerate(np.diag(sizes)):
            slopes[:, 1 + i] = (self._entries(theta)[1] - base) / theta[i]
        self._affine = form, base, slopes

    def cost(self, theta: Array) -> float:
        """Minus the log-likelihood. It is not finite where only the Kalman filter can give it."""
        try:
            form, entries = self._entries(theta)
        except Unsuited:
            return math.nan
        return sum(scorer.cost(entries) for scorer in self._scorers_for(form))

    def rescaled(self, variances: Array) -> tuple[float, Array]:
        """The cost at the likeliest multiple of all the model's variances, and that multiple.

        Both are exact unless some noise or prior stays as it is.
        """
        cost, (form, scorers) = self.cost(variances), self._scorers
        squares = sum(scorer.squares for scorer in scorers)
        if form is None or not (math.isfinite(cost) and squares > 0):
            return math.inf, variances
        count = max(self._count - len(scorers) * sum(form.diffuse), 1)
        scale = squares / count
        return cost + count * (1 - scale + math.log(scale)) / 2, scale * variances

    @cached_property
    def _count(self) -> float:
        pairs = zip(self._records, self._leads, strict=True)
        return Evidence.of(record.y[lead:] for record, lead in pairs).values

    def local(self, theta: Array, low: Array, high: Array) -> Local | None:
        """None where it cannot be had. No model is built outside the bounds."""
        try:
            (form, entries), k = self._entries(theta), len(theta)
        except Exception:  # an invalid theta too
            return None
        slopes = self._affine[2] if self._affine else self._differences(theta, low, high)
        found = Local(np.zeros(k), np.zeros((k, k)))
        cost = sum(scorer.add_slopes(entries, slopes, *found) for scorer in self._scorers_for(form))
        if not math.isfinite(cost + found.gradient @ found.information.diagonal()):
            return None
        if not self._affine:
            self._differencer.adapt(found.information)
        return found

    def _differences(self, theta: Array, low: Array, high: Array) -> Array:
        form, entries = self._entries(theta)

        def comparable(point: Array) -> Array:
            other_form, other = self._flattened(*self._setting(point))
            if other_form != form:
                raise Unsuited
            return other

        slopes = np.zeros((len(entries), 1 + len(theta)))
        slopes[:, 1:] = self._differencer.slopes(comparable, theta, entries, low, high).T
        return slopes

    def _entries(self, theta: Array) -> tuple[Form, Array]:
        if self._affine:
            form, base, slopes = self._affine
            return form, base + slopes[:, 1:] @ theta
        if self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), self._flattened(*self._setting(theta))
        return self._last[1]

    def _flattened(self, model: Any, priors: list[tuple[Any, Any]]) -> tuple[Form, Array]:
        """The model and its priors as the core takes them."""
        n, P0 = model.n_states, prior_covariance(priors[0][1], model)
        diffuse = b"\1" * n if P0 is None else np.isinf(P0.diagonal()).tobytes()
        P0 = np.zeros(n * n) if P0 is None else np.where(np.isinf(P0), 0.0, P0).ravel()
        if not _is_even(model, self._records):
            raise Unsuited
        M, W = _joint(model if model.dt else sampled_over(model, Timeline.of(self._records[0])))
        if lags := () if model._delay is None else model._lags:
            # Each input is u0 until it arrives. A further input, of one until then, supplies that.
            M = np.concatenate([M[..., :-1], M[..., n:-1] * model.u0, M[..., -1:]], axis=-1)
        starts = [np.zeros(n) if x0 is None else x0 for x0, _ in priors]
        steps = len(M) if M.ndim == 3 else 1, len(W) if W.ndim == 3 else 1
        form = Form(bool(model.dt), lags, diffuse, steps)
        return form, np.concatenate([M.ravel(), W.ravel(), P0, *starts])

    def _scorers_for(self, form: Form) -> list[Scorer]:
        if self._scorers[0] != form:
            scorers, diffuse = [], np.frombuffer(form.diffuse, np.uint8)
            for i, (record, lead) in enumerate(zip(self._records, self._leads, strict=True)):
                u = record.u if form.is_discrete else Timeline.of(record).coefficients
                if form.lags:
                    waits = np.arange(len(u))[:, None] < form.lags
                    u = np.hstack([shifted(u, form.lags, np.zeros(len(form.lags))), waits])
                if lead < len(record):
                    y, u = (np.ascontiguousarray(each[lead:]) for each in (record.y, u))
                    scorers.append(Scorer(y, u, diffuse, *form.steps, lead, i))
            self._scorers = form, scorers
        return self._scorers[1]


def _is_even(model: Any, records: list[Record]) -> bool:
    """Whether one discrete model serves all the records, with any delay as a shift of u."""
    if model.dt:
        return model._delay is None or model.input_cov is None
    first = records[0]
    is_alike = all((each.dt, each.hold) == (first.dt, first.hold) for each in records)
    return is_alike and first.is_even and model._delay is None


def _joint(model: StateSpace) -> tuple[Array, Array]:
    """M and W of ``[x[t+1]; y[t]] = M [x[t]; u[t]; 1] + e`` with cov e = W."""
    n, size = model.n_states, model.n_states + model.n_outputs
    A, B, C, D, Q, R, S = attrgetter(*"ABCDQRS")(model)

    def steps(*parts: Any) -> tuple[int, ...]:
        return max([each.shape[:-2] for each in parts if each is not None])

    M = np.zeros((*steps(A, B, C, D), size, n + model.n_inputs + 1))
    M[..., :n, :n], M[..., n:, :n], M[..., n:, -1] = A, C, model.y0
    driven = M[..., n:-1]
    if model.n_inputs:
        driven[..., :n, :], driven[..., n:, :] = B, D
        M[..., -1] -= driven @ model.u0
    W = np.zeros((*steps(Q, R, S), size, size))
    W[..., :n, :n], W[..., n:, n:] = 0.0 if Q is None else Q, R
    if S is not None:
        W[..., :n, n:], W[..., n:, :n] = S, S.swapaxes(-1, -2)
    if model.input_cov is not None:
        W = W + driven @ model.input_cov @ driven.swapaxes(-1, -2)
    return M, W
