"""From an estimate to a `NonlinearModel` of the raw signals, with noises and a prior."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ..._errors import NumericalError
from ...filters.kalman import KalmanFilter
from ...filters.nonlinear import ExtendedKalmanFilter
from ...models.nonlinear import NonlinearModel, as_nonlinear
from ...models.state_space import StateSpace
from ...records.record import Record
from ..estimation.signals import Signals, Units
from ..predictor import Indices
from .problem import EXACT, Estimate, Problem
from .system import System

# The noises are fitted to this many samples, or to fewer if the filter's steps are slow.
NOISE_SAMPLES, NOISE_WORK = 3000, 2e7
# How far each variance may move from its first guess, as a logarithm.
NOISE_RANGE = 12.0
# From the wide prior, an extended filter's first linearisations are far off. Its errors in this
# share of a piece would pass for noise, so they do not count.
SETTLING = 1 / 8
# The prior has a record's initial state within this many standard deviations.
COVERED = 3.0


class Frame(NamedTuple):
    """What lies between a system and the raw signals: their units, and states that follow a drift.

    The last states are those of the `drifting` outputs, with the given `poles`.
    """

    inputs: Units
    outputs: Units
    drifting: Indices
    poles: Array

    def functions(self, system: System) -> dict[str, Any]:
        """The f and h of a `NonlinearModel`."""
        n, (M, W, _) = system.n, system.parts

        def image(x: Any, u: Any, rows: Array) -> Any:
            scaled = (u - self.inputs.centre) * (self.inputs.varies / self.inputs.scale)
            r = np.concatenate([x[:n], scaled, [1.0]])
            w = [system.unit(j, W[j] @ r) for j in range(system.h)]
            return rows @ np.concatenate([r, np.array(w, r.dtype)])

        def f(x: Any, u: Any) -> Any:
            return np.concatenate([image(x, u, M[:n]), self.poles * x[n:]])

        def h(x: Any, u: Any) -> Any:
            y = image(x, u, M[n:])
            for i, state in zip(self.drifting, x[n:], strict=True):
                y[i] = y[i] + state
            return self.outputs.centre + self.outputs.scale * y

        return {"f": f, "h": h}


def standard_system(model: StateSpace, order: int, signals: Signals) -> System:
    """The first `order` states of a linear model, for standardised signals."""
    (u_centre, u_scale, varies), (y_centre, y_scale, _) = signals.input_units, signals.output_units
    driven = np.vstack([model.B[:order], model.D])
    offsets = driven @ (u_centre - model.u0) + np.append(np.zeros(order), model.y0 - y_centre)
    M = np.column_stack(
        [np.vstack([model.A[:order], model.C])[:, :order], driven * u_scale * varies, offsets]
    )
    M[order:] /= y_scale[:, None]
    return System.linear(order, M)


def nonlinear_model(
    problem: Problem, estimate: Estimate, frame: Frame, records: Sequence[Record]
) -> NonlinearModel:
    """The states' prior is their spread over the data. Noise enters them all, and as inputs do."""
    system, path, added = estimate.system, problem.path(estimate), len(frame.poles)
    n, q, (M, W, _) = system.n, system.q, system.parts
    driven = (M[:n, :q] + M[:n, q:] * system.slopes(path.z).mean(axis=0) @ W)[:, n:-1]
    level, drift = estimate.variances.mean(), estimate.variances[frame.drifting]
    shapes = [level * np.diag(estimate.speeds**2), level * driven @ driven.T]
    shapes = [np.pad(shape, (0, added)) for shape in shapes]
    if added:
        shapes.append(np.diag(np.pad(drift * (1 - frame.poles**2), (n, 0))))
    mean, spread = _moments(path.r[:, :n], estimate.starts)
    model = NonlinearModel(
        **frame.functions(system),
        n_states=n + added,
        n_inputs=system.m - 1,
        dt=records[0].dt,
        Q=0,
        R=estimate.variances * frame.outputs.scale**2,
        prior=(np.pad(mean, (0, added)), scipy.linalg.block_diag(spread, np.diag(drift))),
        **_ranges(records),
    )
    return _with_noise(model, shapes, records)


def linear_model(linear: StateSpace, starts: Array, records: Sequence[Record]) -> NonlinearModel:
    """The same outputs. Its two noises are uncorrelated, so their sizes are fitted again."""
    kalman = KalmanFilter(linear)
    # The first estimates from a diffuse start are wild.
    states = np.vstack([kalman.filter(r, keep="means").x[len(r) // 10 :] for r in records])
    mean, spread = _moments(states, starts)
    Q, R = np.asarray(linear.Q), np.asarray(linear.R)
    floor = np.diag((EXACT * Units.of([record.y for record in records]).scale) ** 2)
    model = plain_linear(linear).replace(R=R + floor, prior=(mean, spread + Q), **_ranges(records))
    return _with_noise(model, [Q, np.diag(Q.diagonal())], records)


def plain_linear(linear: StateSpace) -> NonlinearModel:
    return as_nonlinear(linear.replace(S=None))


def _moments(states: Array, starts: Array) -> tuple[Array, Array]:
    """The states' mean, and a covariance about it that also covers the initial ones."""
    mean = states.mean(axis=0)
    return mean, np.sum([x.T @ x / len(x) for x in (states - mean, (starts - mean) / COVERED)], 0)


def _ranges(records: Sequence[Record]) -> dict[str, Any]:
    u, y = (np.vstack([getattr(record, name) for record in records]) for name in "uy")
    return {
        name: np.column_stack([np.nanmin(values, axis=0), np.nanmax(values, axis=0)])
        for name, values in (("input_range", u), ("output_range", y))
    }


def _with_noise(
    model: NonlinearModel, shapes: list[Array], records: Sequence[Record]
) -> NonlinearModel:
    """Q as a mixture of `shapes`, and R scaled output by output, by the filter's likelihood."""
    samples = int(np.clip(NOISE_WORK / model.n_states**3, 600, NOISE_SAMPLES))
    parts, k, prior = _liveliest(records, samples), len(shapes), model.prior
    heads = [part[:count] for part in parts if (count := int(SETTLING * len(part))) > 1]
    assert prior is not None

    def trial(logs: Array) -> NonlinearModel:
        sizes = np.exp(np.clip(logs, -NOISE_RANGE, NOISE_RANGE))
        R = model.R * np.sqrt(np.outer(sizes[k:], sizes[k:]))
        return model._copy_with(Q=np.tensordot(sizes[:k], shapes, 1), R=R)

    def deviance(logs: Array) -> float:
        kalman = ExtendedKalmanFilter(trial(logs), *prior)
        try:
            return 2 * (loglik(kalman, heads) - loglik(kalman, parts))
        except NumericalError:
            return math.inf

    size = k + model.n_outputs
    guesses = [np.where(np.arange(size) < k, q, r) for q, r in ((-5.0, 0.0), (-1, -1), (0, -4))]
    first = min(guesses, key=deviance)
    options = {"initial_simplex": first + 2 * np.eye(size + 1, size), "maxfev": 30 * size}
    with np.errstate(all="ignore"):
        found = scipy.optimize.minimize(
            deviance, first, method="Nelder-Mead", options=options | {"xatol": 0.5, "fatol": 1.0}
        )
    best = trial(found.x)
    return model.replace(Q=best.Q, R=best.R)


def loglik(kalman: ExtendedKalmanFilter, records: Sequence[Record]) -> float:
    """Of separate experiments."""
    return sum(kalman.filter(record, keep="loglik").loglik for record in records)


def _liveliest(records: Sequence[Record], samples: int) -> list[Record]:
    """Pieces with about that many samples, where the most is measured and the outputs move most."""
    units = Units.of([record.y for record in records])
    pieces = [
        record[start : start + samples]
        for record in records
        for start in range(0, max(len(record) - samples // 2, 1), samples)
    ]
    pieces.sort(key=lambda piece: -np.nansum(np.minimum(units.standardised(piece.y) ** 2, 1)))
    return pieces[: np.searchsorted(np.cumsum([len(piece) for piece in pieces]), samples) + 1]
