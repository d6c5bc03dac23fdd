"""The entries of a fitted state-space model that count as its parameters, and their covariance."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._checks import Array
from ..estimation.disturbance import NO_COLOUR, Allowance, Disturbance, segments, stretches
from ..estimation.uncertainty import Uncertainty
from ..predictor import Mask, Predictor
from .problem import Estimate, Linearised, Problem


class Entries:
    """The free entries of A, B, C and D. Holding n^2 of the others fixes the states' basis."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.problem, self.estimate = problem, estimate

    @cached_property
    def _free(self) -> Mask:
        return self.problem.free_entries(self.estimate.model)

    @cached_property
    def _shown(self) -> dict[str, tuple[int, float]]:
        """By name, each one's place among the free entries, and its factor to raw units."""
        model, signals = self.estimate.model, self.problem.signals
        places = Predictor(
            np.where(self._free, self._free.cumsum().reshape(self._free.shape), 0.0), model.n
        )
        inputs, outputs = signals.input_units.scale, signals.output_units.scale[:, None]
        blocks = places.A, places.B[:, :-1], places.C, places.D[:, :-1]
        factors = np.ones(1), 1 / inputs, outputs, outputs / inputs
        return {
            f"{name}[{i},{j}]": (int(block[i, j]) - 1, np.broadcast_to(factor, block.shape)[i, j])
            for name, block, factor in zip("ABCD", blocks, factors, strict=True)
            for i, j in np.argwhere(block)
        }

    def names(self) -> tuple[str, ...]:
        return tuple(self._shown)

    def values(self) -> Array:
        return self._to_raw() @ self.estimate.model.theta[self._free]

    def covariance(self) -> Array:
        return self.uncertainty.mapped(self._to_raw()).covariance

    @cached_property
    def local(self) -> Linearised:
        return Linearised(
            self.problem, self.estimate, self._free, self.problem.weights(self.estimate)
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Of all the free entries: a sandwich around the errors' own colour and correlation.

        It holds whichever disturbances the fit assumed.
        """
        problem, estimate, local = self.problem, self.estimate, self.local
        signals, weights, model = problem.signals, problem.weights(estimate), estimate.model
        errors = [weights * run for run in problem.errors(model, estimate.starts)]
        actual = [
            Disturbance.of([run[:, i] for run in errors], Allowance()) for i in range(model.p)
        ]
        assumed = estimate.disturbances or [NO_COLOUR] * model.p
        whites = [
            [_filtered(run[part], run[part], actual, 1) for part in segments(len(run))]
            for run in errors
        ]
        white = np.vstack([part for run in whites for part in run])
        values, vectors = np.linalg.eigh(
            white.T @ white / np.sqrt(np.outer(signals.counts, signals.counts))
        )
        mixing = (vectors * np.sqrt(abs(values) / (values.mean() or 1.0))).T

        scatter = np.zeros((len(local.quadratic.vectors),) * 2)
        for k, (run, x0) in enumerate(zip(signals.runs, estimate.starts, strict=True)):
            following = np.vstack([np.eye(len(scatter)), local.start_slopes(k)])
            blocks = model.derivatives(run.u, run.y, x0, local.mask, weights)
            for (part, block), own in zip(blocks, whites[k], strict=True):
                y = run.y[part]
                rows = _filtered(_filtered(block @ following, y, assumed, 2), y, actual, -1)
                if signals.has_gaps:  # closing them up leaves errors of uneven size
                    rows = np.einsum("ki,kij->kj", own / np.sqrt(values.mean() or 1.0), rows)
                else:
                    rows = (mixing @ rows).reshape(-1, len(scatter))
                scatter += rows.T @ rows
        spare = max(signals.measured - problem.n_parameters(model.n), 1)
        return Uncertainty.of(local.quadratic, values.mean() * signals.measured / spare, scatter)

    def _to_raw(self) -> Array:
        places, factors = zip(*self._shown.values(), strict=True)
        return np.eye(self._free.sum())[list(places)] * np.array(factors)[:, None]


def _filtered(rows: Array, y: Array, disturbances: Sequence[Disturbance], power: int) -> Array:
    """A segment (samples, p, ...), each output filtered by its disturbance; 0 in the gaps of y."""
    result = np.zeros(rows.shape)
    for i, disturbance in enumerate(disturbances):
        for stretch in stretches(y[:, i]):
            result[stretch, i] = disturbance.filtered(rows[stretch, i], power)
    return result
