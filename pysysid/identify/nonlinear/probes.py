"""Tries a model on inputs like those that it saw, for which there are no measurements."""

import math
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...models.factors import spectral_radius
from ..estimation.signals import EXCERPT
from .basis import REACH
from .problem import Estimate, Problem
from .system import IN_SERIES, System

# The pieces into which the inputs are cut to be shuffled, and the gain on each such shuffle.
SHUFFLES = ((4, 1.0), (8, 1.1), (16, 1.0), (32, 1.0), (6, 1.2), (12, 1.2))
BLEND = 16
# On a probe, a model may depart from the linear one by this many times what it does on the data.
DEPARTURE = 4.0
# A surge is the inputs times this gain. Curves feed on themselves if it takes their arguments
# beyond this multiple of the data's range.
SURGE, SWELL = 2.0, 3.0


class Probes:
    """The record's inputs, reversed, shuffled and amplified, with the linear model's responses."""

    def __init__(self, problem: Problem, linear: Estimate, rng: np.random.Generator) -> None:
        u = np.vstack([run.u for run in problem.signals.runs])[: 2 * EXCERPT]
        self._inputs = [np.ascontiguousarray(u[::-1])]
        self._inputs += [_amplified(_shuffled(u, pieces, rng), gain) for pieces, gain in SHUFFLES]
        self._surge, self._calm = _amplified(np.vstack([u, u[::-1]]), SURGE), u[:EXCERPT]
        self._linear = [_response(linear.system, each) for each in self._inputs]
        # What a plant remembers for the whole record, as an integrator does, adds up on new inputs.
        self._radius, self._error = spectral_radius(linear.system.A), np.sqrt(linear.variances)
        lasting = self._radius ** (len(u) / 4) * np.vstack(self._linear).std(axis=0)
        self._departure = DEPARTURE * self._error + lasting
        y = np.vstack([run.y for run in problem.signals.runs] + self._linear)
        low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
        self._centre = (low + high) / 2
        self._bound = 1.5 * (high - low) + self._departure / DEPARTURE

    def admitted(self, estimate: Estimate) -> Estimate | None:
        """The estimate, if need be with units that stop where the data do; None if it runs away."""
        system, seen = estimate.system, estimate.system.reach / REACH
        trials = [(system, SWELL * seen)]
        if seen < math.inf:
            trials.append((system.copy(reach=seen), math.inf))
        with np.errstate(all="ignore"):
            for trial, furthest in trials:
                if self._recovers(trial, furthest) and self._is_tame(trial):
                    return replace(estimate, system=trial)
        return None

    def passes(self, estimate: Estimate) -> bool:
        return self.admitted(estimate) is not None

    def _is_tame(self, system: System) -> bool:
        """Whether it stays near the linear model, and within a range's width of the outputs."""
        responses = (_response(system, u) for u in self._inputs)
        return all(
            (abs(y - self._centre) < self._bound).all()
            and (_rms(y - linear) < self._departure).all()
            for y, linear in zip(responses, self._linear, strict=True)
        )

    def _recovers(self, system: System, furthest: float) -> bool:
        """Whether it stays in proportion under a surge, and forgets the furthest states of that.

        One that does not has a second resting point or a limit cycle, which some rare input of the
        ordinary sort may find. Units in series can make neither. No unit's argument may pass
        `furthest`.
        """
        if system.kind in IN_SERIES or not system.h:
            return True
        mean, states = np.zeros(system.n), np.empty((len(self._surge), system.n))
        y = system.run(self._surge, mean, states)
        z = system.parts[1] @ np.hstack([states, self._surge]).T
        if not (abs(z).max() < furthest and (abs(y - self._centre) < SURGE * self._bound).all()):
            return False
        usual, half = system.run(self._calm, mean), len(self._calm) // 2
        for start in states[np.union1d(z.argmin(axis=1), z.argmax(axis=1))]:
            gap = system.run(self._calm, start) - usual
            remembered = 2 * self._radius ** (half / 2) * _rms(gap[:half])
            if not (_rms(gap[half:]) < self._error + remembered).all():
                return False
        return True


def _response(system: System, u: Array) -> Array:
    """From the mean state, without the first samples, in which two models' states differ."""
    return system.run(u, np.zeros(system.n))[len(u) // 10 :]


def _rms(y: Array) -> Array:
    return np.sqrt(np.mean(y**2, axis=0))


def _amplified(u: Array, gain: float) -> Array:
    """But for the last input, which is the constant."""
    return u * np.append(np.full(u.shape[1] - 1, gain), 1.0)


def _shuffled(u: Array, pieces: int, rng: np.random.Generator) -> Array:
    """Pieces of `u` in another order. Each fades into the next, so a smooth input stays so."""
    length = max(len(u) // pieces, 1)
    blend = min(BLEND, length // 4)
    starts = rng.integers(len(u) - length - blend + 1, size=pieces)
    cuts = np.array([u[start : start + length + blend] for start in starts])
    share = np.sin(np.pi / 2 * (np.arange(blend)[:, None] + 0.5) / max(blend, 1)) ** 2
    cuts[1:, :blend] += (1 - share) * (cuts[:-1, length:] - cuts[1:, :blend])
    return np.ascontiguousarray(cuts[:, :length].reshape(-1, u.shape[1]))
