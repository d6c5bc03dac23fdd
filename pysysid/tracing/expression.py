"""A traced function: what it computes, its derivatives as a tape, and its stored form."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._native import function as native
from .derivatives import Differentiator
from .graph import ARITY, CODES, LOOK_UPS, Graph

NAMES = list(CODES)


@dataclass(frozen=True, eq=False)
class Tape:
    """The Python twin of the core's psi_tape: see csrc/src/function/tape.h."""

    n_states: int
    n_inputs: int
    n_values: int
    lengths: list[int]
    constants: Array
    instructions: NDArray[np.intc]
    results: NDArray[np.intc]
    hessian_index: NDArray[np.intc]
    tables: list[Array]


class Expression:
    """The nodes of a graph that are a function's values."""

    def __init__(self, graph: Graph, values: list[int]) -> None:
        self.graph, self.values = graph, values
        self.n_states, self.n_inputs, self.n_values = graph.n_states, graph.n_inputs, len(values)
        nodes = graph.ancestors(values)
        self.uses_input = any(graph.names[node] == "input" for node in nodes)
        self.degree = self._polynomial_degree(nodes)
        self.is_affine = self.degree in (0, 1)
        self._compiled: dict[int, native.Function] = {}
        self._growing = threading.Lock()  # differentiation adds nodes to the graph

    def function(self, order: int, angles: tuple[int, ...] = ()) -> native.Function:
        """The compiled function, with derivatives up to `order`, which `angles` cannot upset."""
        if order not in self._compiled:
            self._compiled[order] = native.TapeFunction(self.tape(order), self.is_affine)
        return self._compiled[order]

    def has_constant_slope(self) -> bool:
        """Whether the Jacobian is the same at every x and u."""
        if not self.is_affine:
            return False
        with self._growing:
            return all(node in self.graph.constants for node in self._derivatives(1)[0][1])

    def tape(self, order: int) -> Tape:
        """Instructions for the values, then the Jacobian, then the Hessians, up to `order`."""
        graph = self.graph
        with self._growing:
            stages, hessian_index = self._derivatives(order)
        needed = [graph.ancestors(roots) for roots in stages]
        constants = sorted({node for nodes in needed for node in nodes if node in graph.constants})
        leaves = [*range(graph.n_states + graph.n_inputs), *constants]
        registers = {node: register for register, node in enumerate(leaves)}
        instructions: list[int] = []
        lengths = []
        for nodes in needed:
            for node in nodes:
                if node not in registers:
                    operands = [registers[operand] for operand in graph.operands[node]]
                    instructions += (CODES[graph.names[node]], *operands, 0, 0)[:4]
                    registers[node] = len(registers)
            lengths.append(len(registers) - len(leaves))
        return Tape(
            n_states=graph.n_states,
            n_inputs=graph.n_inputs,
            n_values=self.n_values,
            lengths=lengths,
            constants=np.array([graph.constants[node] for node in constants]),
            instructions=np.array(instructions, np.intc).reshape(-1, 4),
            results=np.array([registers[node] for roots in stages for node in roots], np.intc),
            hessian_index=np.array(hessian_index, np.intc).reshape(-1, 3),
            tables=list(graph.tables),
        )

    def to_fields(self) -> dict[str, Any]:
        """The tape of the values. Operations go by name, so that their codes may change."""
        tape = self.tape(0)
        named = ((NAMES[code], rest) for code, *rest in tape.instructions.tolist())
        return {
            "constants": tape.constants,
            "instructions": [[name, *operands[: ARITY[name]]] for name, operands in named],
            "results": tape.results.tolist(),
        } | ({"tables": tape.tables} if tape.tables else {})

    @classmethod
    def from_fields(cls, fields: dict[str, Any], n_states: int, n_inputs: int) -> "Expression":
        """Rebuild the graph of a stored tape, checking every instruction."""
        graph = Graph(n_states, n_inputs)
        nodes = list(range(n_states + n_inputs))

        def read(registers: Any, place: str) -> list[int]:
            if not isinstance(registers, list):
                raise ValueError(f"{place} must be a list of registers; got {registers!r}")
            for register in registers:
                if type(register) is not int or not 0 <= register < len(nodes):
                    raise ValueError(
                        f"{place} must name registers from 0 to {len(nodes) - 1}; got {register!r}"
                    )
            return [nodes[register] for register in registers]

        if fields.keys() - {"tables"} != {"constants", "instructions", "results"}:
            raise ValueError(f"a tape has constants, instructions and results; got {list(fields)}")
        constants = _numbers(fields["constants"], "the tape's constants")
        graph.tables = [_numbers(table, "a table") for table in fields.get("tables", ())]
        numbers = {float(i) for i, table in enumerate(graph.tables) if len(table)}
        nodes += [graph.constant(float(value)) for value in constants]
        for i, row in enumerate(fields["instructions"]):
            place = f"the tape's instruction {i}"
            if not (isinstance(row, list) and row and ARITY.get(str(row[0])) == len(row) - 1):
                raise ValueError(f"{place} must be a known operation and its operands; got {row!r}")
            operands = read(row[1:], place)
            if row[0] in LOOK_UPS and graph.constants.get(operands[1]) not in numbers:
                raise ValueError(f"{place} must name one of the tape's tables; got {row!r}")
            nodes.append(graph.apply(row[0], *operands))
        return cls(graph, read(fields["results"], "the tape's results"))

    def _derivatives(self, order: int) -> tuple[list[list[int]], list[tuple[int, int, int]]]:
        """The nodes of each order, and the (value, j, k) of each Hessian entry."""
        graph, states, values = self.graph, range(self.graph.n_states), range(self.n_values)
        if order == 0:
            return [self.values], []
        differentiator = Differentiator(graph)
        columns = [differentiator.derivatives(self.values, j) for j in states]
        jacobian = [column[i] for i in values for column in columns]
        if order == 1:
            return [self.values, jacobian], []
        entries: dict[tuple[int, int, int], int] = {}
        for k in states:
            slopes = {
                (i, j, k): node
                for j in states[k:]
                for i, node in enumerate(columns[j])
                if graph.states[node] >> k & 1
            }
            bends = differentiator.derivatives(list(slopes.values()), k)
            entries |= {at: b for at, b in zip(slopes, bends, strict=True) if b != graph.zero}
        index = sorted(entries)
        return [self.values, jacobian, [entries[at] for at in index]], index

    def _polynomial_degree(self, nodes: list[int]) -> int | None:
        """The degree in x as written (terms that cancel count), or None if not a polynomial."""
        graph = self.graph
        degrees: dict[int, int] = {}
        for node in nodes:
            name, operands = graph.names[node], graph.operands[node]
            of = [degrees[operand] for operand in operands]
            exponent = graph.constants.get(operands[1], math.nan) if name == "power" else math.nan
            if not graph.states[node] or name == "state":
                degrees[node] = int(name == "state")
            elif name == "multiply":
                degrees[node] = sum(of)
            elif exponent > 0 and exponent.is_integer():
                degrees[node] = of[0] * int(exponent)
            elif (
                name in ("add", "subtract", "negative")
                or (name == "divide" and not of[1])
                or (name == "where" and not of[0])
            ):
                degrees[node] = max(of)
            else:
                return None
        return max((degrees[node] for node in self.values), default=0)


def _numbers(field: Any, name: str) -> Array:
    vector = np.asarray(field)
    if vector.ndim != 1 or vector.dtype.kind not in "fi":
        raise ValueError(f"{name} must be a vector of numbers; got {vector}")
    return vector.astype(float)
