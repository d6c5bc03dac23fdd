"""Expression graphs in which equal subexpressions are one node."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .._native import function as native

CODES = {name: code for code, (name, _, _) in enumerate(native.operations())}
ARITY = {name: operands for name, operands, _ in native.operations()}
COMMUTATIVE = frozenset({"add", "multiply", "chain"})
LOOK_UPS = frozenset({"search", "entry"})  # their second operand is the number of a table

# Whole powers up to this one become products, which are far cheaper than pow().
LARGEST_EXPANDED_POWER = 16


class Graph:
    """A growing list of nodes, each named by its index and placed after its operands.

    The first nodes are the states and then the inputs.
    """

    def __init__(self, n_states: int, n_inputs: int) -> None:
        self.n_states, self.n_inputs = n_states, n_inputs
        self.names = ["state"] * n_states + ["input"] * n_inputs
        self.operands: list[tuple[int, ...]] = [()] * len(self.names)
        self.states = [1 << j for j in range(n_states)] + [0] * n_inputs  # bit j: depends on x[j]
        self.constants: dict[int, float] = {}
        self.tables: list[Array] = []
        self._known: dict[object, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def constant(self, value: float) -> int:
        """The node of a number."""
        key = value.hex()  # tells the two zeros apart, and finds NaN again
        if key not in self._known:
            self.constants[self._append(key, "constant", (), 0)] = value
        return self._known[key]

    def table(self, values: ArrayLike) -> int:
        """The node of a table's number. Equal tables are one."""
        content = np.asarray(values, float).tobytes()
        if content not in self._known:
            self._known[content] = self.constant(float(len(self.tables)))
            self.tables.append(np.frombuffer(content))
        return self._known[content]

    def apply(self, name: str, *operands: int) -> int:
        """The node of an operation, or of something simpler with the same value."""
        if name in COMMUTATIVE and operands[0] > operands[1]:
            operands = operands[::-1]
        key = (name, operands)
        node = self._known.get(key)
        if node is None and not self.constants.keys().isdisjoint(operands):
            node = self._simplified(name, operands)
        if node is not None:
            return node
        states = 0
        for operand in operands:
            states |= self.states[operand]
        return self._append(key, name, operands, states)

    def ancestors(self, roots: Iterable[int], *, state: int | None = None) -> list[int]:
        """The roots and all that they need, in order; with `state`, those that depend on it."""
        bit = 0 if state is None else 1 << state
        found: set[int] = set()
        pending = list(roots)
        while pending:
            node = pending.pop()
            if node not in found and self.states[node] & bit == bit:
                found.add(node)
                pending += self.operands[node]
        return sorted(found)

    def _append(self, key: object, name: str, operands: tuple[int, ...], states: int) -> int:
        self._known[key] = node = len(self.names)
        self.names.append(name)
        self.operands.append(operands)
        self.states.append(states)
        return node

    def _simplified(self, name: str, operands: tuple[int, ...]) -> int | None:
        if name in LOOK_UPS:
            return None
        values = [self.constants.get(operand) for operand in operands]
        if None not in values:
            return self.constant(native.apply(CODES[name], *values))
        first, second = values[:2]
        if name == "where":
            return None if first is None else operands[1 if first else 2]
        value, other = (first, operands[1]) if second is None else (second, operands[0])
        assert value is not None
        if name in ("multiply", "chain"):
            return self._scaled(name, other, value)
        if (name, value) in (("add", 0), ("minimum", math.inf), ("maximum", -math.inf)):
            return other
        if (name, value) == ("subtract", 0):
            return other if first is None else self.apply("negative", other)
        if (name, second) == ("divide", 1):
            return other
        if name == "power" and second is not None:
            return self._raised(other, second)
        return None

    def _scaled(self, name: str, node: int, factor: float) -> int | None:
        if factor == 0:
            return self.zero
        if abs(factor) == 1:
            return node if factor > 0 else self.apply("negative", node)
        if name == "chain" and math.isfinite(factor):
            return self.apply("multiply", node, self.constant(factor))
        return None

    def _raised(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not exponent.is_integer() or abs(exponent) > LARGEST_EXPANDED_POWER:
            return None
        product = self.one
        for digit in f"{int(abs(exponent)):b}":
            product = self.apply("multiply", product, product)
            if digit == "1":
                product = self.apply("multiply", product, base)
        return self.apply("divide", self.one, product) if exponent < 0 else product
