"""The covariance of estimated parameters, and the rule for an infinite standard error."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from .descent import Quadratic


class Uncertainty(NamedTuple):
    """Parameters scatter as `factor` (k, r) times standard normal values.

    `loose` (k, f) holds the directions that the data leave open, each scaled by the least
    standard deviation that it could have.
    """

    factor: Array
    loose: Array

    @classmethod
    def of(
        cls, quadratic: Quadratic, variance: float, scatter: Array | None = None
    ) -> "Uncertainty":
        """For least squares, about its minimum, with errors of that `variance`.

        Errors that are not white have a correlation C, and `scatter` is then J' C J: the result
        is the sandwich estimate.
        """
        root = quadratic.inverse_root()
        if scatter is not None:
            values, vectors = np.linalg.eigh(root.T @ scatter @ root)
            root = root @ (vectors * np.sqrt(abs(values)))
        # Errors of zero still leave an open direction open.
        deviation = math.sqrt(variance) or 1e-100
        return cls(deviation * root, deviation * quadratic.flat)

    def mapped(self, slopes: Array) -> "Uncertainty":
        """Of other quantities, given their derivatives (j, k) by the parameters."""
        return Uncertainty(slopes @ self.factor, slopes @ self.loose)

    @property
    def least_covariance(self) -> Array:
        """A finite covariance, in which the open directions are merely vast."""
        return self.factor @ self.factor.T + self.loose @ self.loose.T

    @property
    def covariance(self) -> Array:
        """With an infinite variance, and no correlations, for each undetermined parameter.

        Those are the ones that owe more to the open directions than to all the others.
        """
        undetermined = abs(self.loose).sum(axis=1) > np.hypot.reduce(self.factor, axis=1, initial=0)
        known = np.where(undetermined[:, None], 0.0, self.factor)
        return known @ known.T + np.diag(np.where(undetermined, math.inf, 0.0))
