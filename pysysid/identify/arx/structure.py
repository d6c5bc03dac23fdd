"""The orders of an ARX or ARMAX model, and the model that its coefficients make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks, _limits
from ..._checks import Array
from ...models.state_space import StateSpace

Orders = int | Sequence[int]


@dataclass(frozen=True)
class ARXStructure:
    """``A(q) y[k] = sum of B_i(q) u_i[k - nk_i] + C(q) e[k]``, with theta = [a, b by input, c]."""

    na: int
    nb: tuple[int, ...]
    nk: tuple[int, ...]
    nc: int

    @classmethod
    def checked(
        cls, na: int, nb: Orders, nk: Orders, nc: int, n_inputs: int | None
    ) -> "ARXStructure":
        """From a user's arguments. Without `n_inputs`, the orders tell how many there are."""
        if n_inputs is None:
            lengths = [len(orders) for orders in (nb, nk) if _is_sequence(orders)]  # type: ignore[arg-type]
            n_inputs = lengths[0] if lengths else min(_checks.integer(nb, "nb"), 1)
        elif not n_inputs and not _is_sequence(nb) and _checks.integer(nb, "nb"):
            raise ValueError(f"nb must be 0 when there are no inputs; got {nb}")
        structure = cls(
            _checks.integer(na, "na", 0, _limits.COEFFICIENTS),
            _per_input(nb, "nb", n_inputs, _limits.COEFFICIENTS),
            _per_input(nk, "nk", n_inputs, _limits.SAMPLES),
            _checks.integer(nc, "nc", 0, _limits.COEFFICIENTS),
        )
        if not structure.n_parameters:
            raise ValueError("at least one of na, nb and nc must be positive; got all zero")
        return structure

    @property
    def n_parameters(self) -> int:
        """The length of theta."""
        return self.na + sum(self.nb) + self.nc

    @property
    def input_terms(self) -> list[tuple[int, int]]:
        """The input and the lag of each coefficient b."""
        orders = enumerate(zip(self.nb, self.nk, strict=True))
        return [(i, lag) for i, (nb, nk) in orders for lag in range(nk, nk + nb)]

    @property
    def oldest_input(self) -> int:
        """The longest lag of any input."""
        return max((lag for _, lag in self.input_terms), default=0)

    @property
    def excitation_order(self) -> int:
        """The number of poles of a full model that asks as much of each input."""
        return (self.na + max(self.nb, default=0) + 1) // 2

    def names(self) -> tuple[str, ...]:
        """A label for each entry of theta."""
        several = len(self.nb) > 1
        return (
            *(f"a{j + 1}" for j in range(self.na)),
            *(f"b{j + 1}" + f"[{i}]" * several for i, nb in enumerate(self.nb) for j in range(nb)),
            *(f"c{j + 1}" for j in range(self.nc)),
        )

    def split(self, theta: Array) -> list[Array]:
        """a, b and c, then whatever follows them."""
        return np.split(theta, np.cumsum([self.na, sum(self.nb), self.nc]))

    def model(self, theta: Array, variance: float | None, dt: float) -> StateSpace:
        """The observer canonical form, with its noise if the `variance` of e is known."""
        n = max(self.na, self.nc, self.oldest_input, 1)
        a, b, c, _ = self.split(theta)
        a, c = np.pad(a, (0, n - self.na))[:, None], np.pad(c, (0, n - self.nc))[:, None]
        by_lag = np.zeros((n + 1, len(self.nb)))
        for (i, lag), value in zip(self.input_terms, b, strict=True):
            by_lag[lag, i] = value
        A, D, K = np.eye(n, k=1) - a * np.eye(1, n), by_lag[:1], c - a
        noise: dict[str, Any] = {}
        if variance is not None:
            noise = {"Q": variance * (K @ K.T), "R": variance, "S": variance * K}
        return StateSpace(A, by_lag[1:] - a * D, np.eye(1, n), D, dt=dt, **noise)

    def operating_point(self, theta: Array, constant: float) -> tuple[Array, float]:
        """A u0 and y0 that stand for a `constant` added to the right side of the equation."""
        a, b, _, _ = self.split(theta)
        inputs = np.array([i for i, _ in self.input_terms], dtype=int)
        gains, leak = np.bincount(inputs, b, len(self.nb)), 1 + a.sum()
        if abs(leak) > 1e-8:
            return np.zeros(len(gains)), constant / leak
        # An integrator is at rest only under one input, whatever its output.
        return -constant * gains / (gains @ gains or 1.0), 0.0


def _is_sequence(value: Any) -> bool:
    return isinstance(value, (list, tuple, range)) or getattr(value, "ndim", 0) > 0


def _per_input(orders: Any, name: str, n_inputs: int, most: int) -> tuple[int, ...]:
    if not _is_sequence(orders):
        return (_checks.integer(orders, name, 0, most),) * n_inputs
    if len(orders) != n_inputs:
        raise ValueError(
            f"{name} must be an integer or hold {n_inputs}, one for each input; got {len(orders)}"
        )
    return tuple(_checks.integer(order, f"{name}[{i}]", 0, most) for i, order in enumerate(orders))
