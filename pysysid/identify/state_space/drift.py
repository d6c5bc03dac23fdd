"""States for a drift in the outputs, which a filter with the plant's poles cannot follow."""

from dataclasses import replace

import numpy as np
import scipy

from ..._checks import Array
from ..predictor import Mask, Predictor
from .problem import NOISE_FREE, Estimate, Problem

# Errors drift if the means of so many parts of each run hold this share of their variance.
PARTS, DRIFTING = 16, 0.6
# The states must cut the variance of an output's prediction to this share.
WORTHWHILE = 0.8


def needs_drift(problem: Problem, estimate: Estimate, filtered: Array) -> Mask:
    """The outputs whose errors drift, or that the last value predicts better than the filter.

    `filtered` holds the mean squares of that filter's errors.
    """
    errors, runs = problem.errors(estimate.model, estimate.starts), problem.signals.runs
    needs = np.zeros(problem.signals.p, bool)
    for i in np.flatnonzero(filtered > NOISE_FREE**2):
        parts = [_known(part) for run in errors for part in np.array_split(run[:, i], PARTS)]
        parts = [part for part in parts if len(part) > 3]
        slow = sum(len(part) * part.mean() ** 2 for part in parts)
        changes = np.concatenate([np.diff(_known(run.y[:, i])) for run in runs])
        needs[i] = slow > DRIFTING * sum(part @ part for part in parts) or (
            changes @ changes < len(changes) * filtered[i] and len(changes) > 40
        )
    return needs


def with_drift(problem: Problem, estimate: Estimate, outputs: Mask) -> Estimate:
    """The estimate with a state for each of the `outputs`, as slow as the record is long."""
    model, count = estimate.model, int(outputs.sum())
    A = scipy.linalg.block_diag(model.A, (1 - 1 / problem.signals.longest) * np.eye(count))
    C = np.hstack([model.C, np.eye(model.p)[:, outputs]])
    larger = Predictor.of(A, np.pad(model.B, ((0, count), (0, 0))), C, model.D)
    return replace(estimate, model=larger, starts=np.pad(estimate.starts, ((0, 0), (0, count))))


def _known(values: Array) -> Array:
    return values[~np.isnan(values)]
