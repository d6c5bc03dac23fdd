"""What the user chose, and the compiled filters and simulations that follow from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base import Layout, pack
from ..._checks import Array
from ..._native.online import TransferCore
from ..._native.response import respond
from .forms import THETA_FORMS, ThetaForm


class Sampled(NamedTuple):
    """A discrete [A B; C D], and the effect on the state of an input that arrives mid-sample."""

    matrix: Array
    early: Array | None


@dataclass(frozen=True)
class Setting:
    """The estimator's options. `delay` is in samples."""

    form: ThetaForm
    dt: float
    euler: bool
    R: float | None
    drift: Array
    delay: float
    Q: Array | None

    @property
    def lag(self) -> int:
        """How many outputs at the start of a record depend on inputs from before it."""
        return math.ceil(self.delay)

    def build(self, core: TransferCore, offset_at_input: bool = False) -> TransferCore:
        """Make `core` this filter, with a state of zeros."""
        form, adapts = self.form, self.R is None
        shape = THETA_FORMS.index(form.name), form.n, form.m
        core._build(*shape, self.dt, self.euler, adapts, offset_at_input, self.delay, self.Q)
        return core

    @cached_property
    def layout(self) -> Layout:
        """The parts of the filter's state, as transfer.h describes them."""
        n, p = self.form.n, len(self.drift)
        layout: Layout = {
            "mean": (n + 1 + p,),
            "covariance": (n + 1 + p, n + 1 + p),
            "noise_variance": (),
            "least_noise_variance": (),
            "noise_samples": (),
            "origin": (2,),
            "vague_variances": (n + 1,),
            "drift": (p + 1, p + 1),
            "drift_ceiling": (p + 1,),
            "delayed_inputs": (self.lag and self.lag + 1,),
        }
        length = len(self.build(TransferCore())._state())
        return layout | {"monitor": (length - sum(map(math.prod, layout.values())),)}

    def blank(self) -> dict[str, Array]:
        """The parts of a state that has neither inputs under way nor a test of its errors."""
        return {name: np.zeros(self.layout[name]) for name in ("delayed_inputs", "monitor")}

    def packed(self, state: dict[str, Any]) -> Array:
        """A state for the compiled filter; what `blank` gives may be left out."""
        return pack(self.blank() | state, self.layout, nan_ok=True)

    def arrivals(self, u: Array) -> Array:
        """The input that the plant feels at samples `lag` to T, given T inputs."""
        return np.append(u, u[-1])[: len(u) + 1 - self.lag]

    def system(self, theta: Array) -> Sampled:
        """The plant over one sample."""
        first, *rest = (core._system(theta) for core in self._intervals)
        if not rest:
            return Sampled(first, None)
        # With `early` times the present input taken from the state, one input drives it again.
        A, early = rest[0][:-1, :-1], rest[0][:-1, -1]
        first[:-1] = A @ first[:-1]
        first[:-1, -1] += first[:-1, :-1] @ early
        return Sampled(first, early)

    def response(
        self, system: Sampled, linear: Array, u: Array, offset_at_input: bool
    ) -> tuple[Array, Array]:
        """The outputs, and the state after them, when `linear` is [first state, offset].

        `u` holds the `arrivals`, of which there is one more than of outputs.
        """
        matrix, early = system
        signals = np.empty((len(matrix), len(u)))
        signals[:-1, 0], signals[-1] = linear[:-1], u - offset_at_input * linear[-1]
        if early is not None:
            signals[:-1, 0] -= early * signals[-1, 0]
        respond(matrix[:-1], signals)
        if early is not None:
            signals[:-1] += np.outer(early, signals[-1])
        return matrix[-1] @ signals[:, :-1] + (not offset_at_input) * linear[-1], signals[:-1, -1]

    @cached_property
    def _intervals(self) -> list[TransferCore]:
        """A filter for each part of a sample over which the delayed input is constant."""
        shares = [share for share in (self.delay % 1, 1 - self.delay % 1) if share]
        return [replace(self, dt=s * self.dt, delay=0.0).build(TransferCore()) for s in shares]
