"""The entries of a fitted state-space model that count as its parameters, and their covariance."""

from functools import cached_property

import numpy as np
import scipy

from ..._checks import Array
from ..estimation.evidence import Colour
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

    @cached_property
    def covariance(self) -> Array:
        """A sandwich around an autoregression of each output's errors, which may be correlated."""
        problem, estimate, mask = self.problem, self.estimate, self._free
        weights, model = problem.weights(estimate), estimate.model
        local = Linearised(problem, estimate, mask, weights)
        errors = [weights * run for run in problem.errors(model, estimate.starts)]
        colours = [Colour.of([run[:, i] for run in errors]) for i in range(model.p)]
        joined = np.nan_to_num(np.concatenate(errors)).T
        white = np.array(
            [np.convolve(joined[i], c.polynomial)[: joined.shape[1]] for i, c in enumerate(colours)]
        )
        counts = problem.signals.counts
        values, vectors = np.linalg.eigh(white @ white.T / np.sqrt(np.outer(counts, counts)))
        mixing = (vectors * np.sqrt(abs(values) / (values.mean() or 1.0))).T

        scatter = np.zeros((np.count_nonzero(mask),) * 2)
        for k, (run, x0) in enumerate(zip(problem.signals.runs, estimate.starts, strict=True)):
            following = np.vstack([np.eye(len(scatter)), local.start_slopes(k)])
            memory = [np.zeros((colour.order, len(scatter))) for colour in colours]
            for block in model.derivatives(run.u, run.y, x0, mask, weights):
                rows = (block @ following).transpose(1, 0, 2)
                for i, colour in enumerate(colours):
                    if colour.order:
                        rows[i], memory[i] = scipy.signal.lfilter(
                            [1.0], colour.polynomial, rows[i], axis=0, zi=memory[i]
                        )
                mixed = np.tensordot(mixing, rows, 1).reshape(-1, len(scatter))
                scatter += mixed.T @ mixed
        spare = max(problem.signals.measured - problem.n_parameters(model.n), 1)
        variance = values.mean() * problem.signals.measured / spare
        uncertainty = Uncertainty.of(local.quadratic, variance, scatter)
        return uncertainty.mapped(self._to_raw()).covariance

    def _to_raw(self) -> Array:
        places, factors = zip(*self._shown.values(), strict=True)
        return np.eye(self._free.sum())[list(places)] * np.array(factors)[:, None]
