"""Tries a model on inputs like those that it saw, for which there are no measurements."""

import math
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...models.factors import spectral_radius
from ..estimation.signals import EXCERPT
from .basis import REACH
from .problem import Estimate, Problem

# The pieces into which the inputs are cut to be shuffled, and the gain on each such shuffle.
SHUFFLES = ((4, 1.0), (8, 1.1), (16, 1.0), (32, 1.0), (6, 1.2), (12, 1.2))
BLEND = 16
# On a probe, a model may depart from the linear one by this many times what it does on the data.
DEPARTURE = 4.0


class Probes:
    """The record's inputs, reversed, shuffled and amplified, with the linear model's responses."""

    def __init__(self, problem: Problem, linear: Estimate, rng: np.random.Generator) -> None:
        u = np.vstack([run.u for run in problem.signals.runs])[: 2 * EXCERPT]
        self._inputs = [np.ascontiguousarray(u[::-1])]
        for pieces, gain in SHUFFLES:
            self._inputs.append(_shuffled(u, pieces, rng))
            self._inputs[-1][:, :-1] *= gain
        self._linear = self._responses(linear)
        # What a plant remembers for the whole record, as an integrator does, adds up on new inputs.
        lasting = spectral_radius(linear.system.A) ** (len(u) / 4)
        spread = np.vstack(self._linear).std(axis=0)
        self._spread = np.sqrt(linear.variances) + lasting * spread / DEPARTURE
        y = np.vstack([run.y for run in problem.signals.runs] + self._linear)
        self._low, self._high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)

    def admitted(self, estimate: Estimate) -> Estimate | None:
        """The estimate, if need be with units that stop where the data do; None if it runs away."""
        if self._is_tame(estimate):
            return estimate
        held = replace(estimate, system=estimate.system.copy(reach=estimate.system.reach / REACH))
        return held if held.system.reach < math.inf and self._is_tame(held) else None

    def passes(self, estimate: Estimate) -> bool:
        return self.admitted(estimate) is not None

    def _is_tame(self, estimate: Estimate) -> bool:
        """Whether it stays near the linear model, and within a range's width of the outputs."""
        width = self._high - self._low + self._spread
        with np.errstate(all="ignore"):
            return all(
                ((y > self._low - width) & (y < self._high + width)).all()
                and (np.sqrt(np.mean((y - linear) ** 2, axis=0)) < DEPARTURE * self._spread).all()
                for y, linear in zip(self._responses(estimate), self._linear, strict=True)
            )

    def _responses(self, estimate: Estimate) -> list[Array]:
        """From the mean state, without the first samples, in which two models' states differ."""
        start = np.zeros(estimate.system.n)
        return [estimate.system.run(u, start)[len(u) // 10 :] for u in self._inputs]


def _shuffled(u: Array, pieces: int, rng: np.random.Generator) -> Array:
    """Pieces of `u` in another order. Each fades into the next, so a smooth input stays so."""
    length = max(len(u) // pieces, 1)
    blend = min(BLEND, length // 4)
    starts = rng.integers(len(u) - length - blend + 1, size=pieces)
    cuts = np.array([u[start : start + length + blend] for start in starts])
    share = np.sin(np.pi / 2 * (np.arange(blend)[:, None] + 0.5) / max(blend, 1)) ** 2
    cuts[1:, :blend] += (1 - share) * (cuts[:-1, length:] - cuts[1:, :blend])
    return np.ascontiguousarray(cuts[:, :length].reshape(-1, u.shape[1]))
