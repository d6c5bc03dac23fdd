"""Q and R as a function of the parameters that `fit_noise` searches over."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array


@dataclass(frozen=True)
class NoiseStructure:
    """The joint covariance of (w, v) from theta: the `noisy` variances, then angles.

    Within each of `blocks`, the rows of the correlations' Cholesky factor are unit vectors given
    by their spherical angles. Any angles are then valid, and a singular matrix is no edge.
    """

    model: Any
    own: Array
    noisy: NDArray[np.intp]
    blocks: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, model: Any) -> "NoiseStructure":
        n, p = model.n_states, model.n_outputs
        own = np.zeros((n + p, n + p))
        places = {"Q": own[:n, :n], "R": own[n:, n:], "S": own[:n, n:]}
        for name, place in places.items():
            if (given := getattr(model, name, None)) is not None:
                if callable(given) or given.ndim == 3:
                    raise ValueError(
                        f"fit_noise estimates constant covariances; got a time-varying {name}. "
                        "Remove it, or use fit_parameters"
                    )
                place[:] = given
        own[n:, :n] = own[:n, n:].T
        driven = np.diagonal(own)[:n] > 0
        noisy = np.concatenate([driven | ~driven.any(), np.ones(p, bool)])
        return cls(model, own, np.flatnonzero(noisy))

    @cached_property
    def has_cross_term(self) -> bool:
        return bool(self.own[: self.model.n_states, self.model.n_states :].any())

    @cached_property
    def is_uncorrelated(self) -> bool:
        return np.count_nonzero(self.own) == np.count_nonzero(self.own.diagonal())

    @property
    def has_angles(self) -> bool:
        return bool(self._pairs())

    def with_free_correlations(self, *, everywhere: bool) -> "NoiseStructure":
        w, v = self.noisy[: -self.model.n_outputs], self.noisy[-self.model.n_outputs :]
        blocks = (w, v) if everywhere or len(w) <= len(v) else (v,)
        return NoiseStructure(self.model, self.own, self.noisy, tuple(map(tuple, blocks)))

    def bounds(self) -> tuple[Array, Array]:
        low = np.concatenate([np.zeros(len(self.noisy)), np.full(len(self._pairs()), -math.inf)])
        return low, np.full(len(low), math.inf)

    def starting_angles(self) -> Array:
        angles = []
        for block in self.blocks:
            correlation = self._own_correlation[np.ix_(block, block)]
            factor = np.linalg.cholesky(0.999 * correlation + 0.001 * np.eye(len(block)))
            for i, row in enumerate(factor):
                angles += [math.atan2(np.linalg.norm(row[j + 1 :]), row[j]) for j in range(i)]
        return np.array(angles)

    def build(self, theta: Array) -> Any:
        """The model with these covariances. They are semidefinite by construction."""
        joint, n = self._joint(theta), self.model.n_states
        if not (math.isfinite(joint.sum()) and joint.diagonal().min() >= 0):
            raise ValueError(f"variances must be finite and not negative; got {theta}")
        cross = {"S": joint[:n, n:]} if self.has_cross_term else {}
        return self.model._copy_with(Q=joint[:n, :n], R=joint[n:, n:], **cross)

    def entries(self, theta: Array) -> Array:
        """The estimated entries of Q and R."""
        joint = self._joint(theta)
        return np.array([joint[place] for place in self._places()])

    def names(self) -> list[str]:
        n = self.model.n_states
        return [f"Q[{i},{j}]" if i < n else f"R[{i - n},{j - n}]" for i, j in self._places()]

    def _pairs(self) -> list[tuple[int, int]]:
        return [pair for block in self.blocks for pair in combinations(block, 2)]

    def _places(self) -> list[tuple[int, int]]:
        return [(i, i) for i in self.noisy] + self._pairs()

    @cached_property
    def _own_correlation(self) -> Array:
        std = np.sqrt(np.diagonal(self.own))
        std = np.where(std > 0, std, 1.0)
        correlation = self.own / np.outer(std, std)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def _joint(self, theta: Array) -> Array:
        variances = np.zeros(len(self.own))
        variances[self.noisy] = theta[: len(self.noisy)]
        if self.is_uncorrelated and not self.blocks:
            return np.diag(variances)
        std = np.sqrt(variances)
        joint = self._correlation(theta[len(self.noisy) :]) * (std[:, None] * std)
        joint.flat[:: len(joint) + 1] = variances
        return joint

    def _correlation(self, angles: Array) -> Array:
        correlation, remaining = self._own_correlation.copy(), iter(angles.tolist())
        for block in self.blocks:
            factor = np.zeros((len(block), len(block)))
            for i, row in enumerate(factor):
                length = 1.0
                for j, angle in enumerate(islice(remaining, i)):
                    row[j], length = length * math.cos(angle), length * math.sin(angle)
                row[i] = length
            correlation[np.ix_(block, block)] = factor @ factor.T
        return correlation
